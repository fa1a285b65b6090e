//! Walks with no images: each tag's corners are projected, and given noise.

use super::*;
use crate::camera::calibration::Calibration;
use crate::estimate::search::Detection;
use crate::geometry::Pose;
use crate::geometry::pose_from_rpy;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rayon::prelude::*;
use std::f64::consts::{PI, TAU};
use std::sync::Arc;

const SIZE: f64 = 0.15;

/// Once round a ring of tags and a little more, at 6 Hz. Some walks are far from the tags, some
/// have a lifted origin, and every fifth has a tag of another size that nobody has mentioned.
fn walk(seed: u64) -> (Vec<Tag>, Vec<SurveyView>) {
    let mut random = SmallRng::seed_from_u64(seed);
    let count = random.random_range(10..24);
    let height = random.random_range(1.1..2.2);
    let radius = 0.32 * f64::from(count) / TAU;
    let mut noise = |sigma: f64| sigma * random.sample::<f64, _>(StandardNormal);
    let mut tag = |id: u32| {
        let bearing = TAU * f64::from(id) / f64::from(count);
        let lift = if id == 0 && seed.is_multiple_of(3) { 0.004 } else { 0.0 };
        let size = if id == 4 && seed.is_multiple_of(5) { 0.88 * SIZE } else { SIZE };
        Tag {
            id,
            size,
            map_from_tag: pose_from_rpy(
                [
                    radius * bearing.cos() + noise(0.03),
                    radius * bearing.sin() + noise(0.03),
                    lift / 2.0,
                ],
                [lift / SIZE, 0.0, noise(2.0)],
            ),
        }
    };
    let tags: Vec<Tag> = (0..count).map(&mut tag).collect();
    let camera = Arc::new(Calibration::nanoplus().camera(false).unwrap());
    let view = |index: u32| {
        let t = f64::from(index) / 6.0;
        let bearing = TAU * f64::from(index) / f64::from(5 * count);
        let place = [
            radius * bearing.cos() + 0.1 * (2.0 * t).sin(),
            radius * bearing.sin(),
            height + 0.2 * t.sin(),
        ];
        let camera_from_map = pose_from_rpy(
            place,
            [PI + 0.15 * (1.7 * t).sin(), 0.15 * (1.3 * t).sin(), bearing + PI / 2.0],
        )
        .inverse();
        let mut see = |tag: &Tag| {
            let corners = tag.corners().map(|corner| {
                camera
                    .project(&(camera_from_map * corner).coords)
                    .filter(|pixel| camera.contains(pixel))
            });
            let corners = corners
                .into_iter()
                .map(|corner| Some(corner?.map(|value| value + noise(0.1))))
                .collect::<Option<Vec<_>>>()?;
            Detection::new(tag.id, corners.try_into().ok()?, &camera)
        };
        let seen = tags.iter().filter_map(&mut see).collect();
        let camera = Arc::clone(&camera);
        SurveyView {
            stamp: (1e9 * t) as i64,
            camera,
            readout_motion: Default::default(),
            seen,
            twice: Default::default(),
            left_out: Vec::new(),
            body_from_camera: Pose::identity(),
            camera_from_map: None,
        }
    };
    let views = (0..6 * count).map(view).collect();
    (tags, views)
}

#[test]
fn no_survey_passes_with_a_tag_far_from_where_it_claims() {
    let outcome = |seed: u64| {
        let (tags, views) = walk(seed);
        let family = Family::tag36h11();
        let (sizes, sheets, uncertainty) = Default::default();
        let request = Request {
            family,
            tag_size: Some(SIZE),
            sizes,
            earlier: None,
            sheets,
            uncertainty,
            held: Default::default(),
            origin: None,
            planar: false,
            min_views: 3,
            lens: None,
        };
        let survey = survey(views, &request).ok().filter(|survey| survey.fault.is_none())?;
        // The floor under tag 0, turned as that tag is.
        let frame = pose_from_rpy(
            [tags[0].centre().x, tags[0].centre().y, 0.0],
            [0.0, 0.0, tags[0].map_from_tag.rotation.euler_angles().2],
        );
        let sigmas = |tag: &Tag| {
            (frame * tag.centre() - tags[tag.id as usize].centre()).norm()
                / survey.map.sigmas_m[&tag.id]
        };
        survey.map.tags()[1..].iter().map(sigmas).reduce(f64::max)
    };
    let outcomes: Vec<Option<f64>> = (0..200).into_par_iter().map(outcome).collect();
    let worst = outcomes.iter().flatten().copied().fold(0.0, f64::max);
    let passed = |sound: bool| {
        outcomes
            .iter()
            .enumerate()
            .filter(|(seed, outcome)| outcome.is_some() && seed.is_multiple_of(5) != sound)
            .count()
    };
    println!(
        "{} of 160 sound walks and {} of 40 others pass; the worst tag is {worst:.1} σ off",
        passed(true),
        passed(false)
    );
    assert!(worst < 5.0 && passed(true) >= 152);
}
