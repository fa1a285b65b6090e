//! Monte Carlo. Each trial moves the pose a little, so that the pixel grid falls anew.

use crate::geometry::covariance::{Angles, is_positive_definite};
use crate::geometry::small::whitening;
use crate::geometry::statistics::mean;
use crate::geometry::{Pose, pose_from_rpy};
use crate::testing::{TestRig, above};
use nalgebra::{Matrix6, Vector6};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

fn jittered(pose: &Pose, trials: usize, seed: u64) -> Vec<Pose> {
    let mut random = SmallRng::seed_from_u64(seed);
    let mut within = move |most: f64| std::array::from_fn(|_| random.random_range(-most..most));
    (0..trials).map(|_| pose * pose_from_rpy(within(0.01), within(0.02))).collect()
}

/// Each trial's error and covariance.
fn trials(
    rig: &TestRig,
    frames: &[crate::formats::image::Grey],
    poses: &[Pose],
) -> Vec<(Vector6<f64>, Matrix6<f64>)> {
    let cases: Vec<_> = rig
        .solve(frames)
        .into_iter()
        .zip(poses)
        .filter_map(|(seen, truth)| {
            seen.ok().map(|seen| {
                (
                    rig.setup.config.covariance.angles.error(&seen.map_from_body, truth),
                    seen.covariance,
                )
            })
        })
        .collect();
    assert!(cases.len() * 10 >= poses.len() * 9, "{} of {} solved", cases.len(), poses.len());
    assert!(
        cases.iter().all(|(_, covariance)| *covariance == covariance.transpose()
            && is_positive_definite(covariance))
    );
    cases
}

/// The extreme eigenvalues of the whitened errors' covariance: both 1 if all 36 entries are right.
fn extremes(cases: &[(Vector6<f64>, Matrix6<f64>)]) -> (f64, f64) {
    let whitened = cases.iter().map(|(error, covariance)| whitening(covariance).unwrap() * error);
    let eigenvalues = (whitened.map(|error| error * error.transpose()).sum::<Matrix6<f64>>()
        / cases.len() as f64)
        .symmetric_eigenvalues();
    (eigenvalues.min(), eigenvalues.max())
}

#[test]
fn the_whole_matrix_holds_at_every_yaw_in_both_conventions() {
    let mut rig = TestRig::new();
    // A long lever arm and a tilted body make every term of the transform count.
    rig.setup.camera.mount.body_from_sensor.translation.vector = [0.2, -0.1, -0.1].into();
    rig.optics.noise = 6.0;
    for yaw in [0f64, 90.0, 180.0] {
        let poses = jittered(&above(1.0, [0.15, -0.2, yaw.to_radians()]), 200, 3);
        let frames = rig.film(&poses);
        let [rpy, world] = [Angles::Rpy, Angles::World].map(|angles| {
            rig.setup.config.covariance.angles = angles;
            trials(&rig, &frames, &poses)
        });
        for (name, (least, most)) in [("rpy", extremes(&rpy)), ("world", extremes(&world))] {
            println!("yaw {yaw}°, {name}: eigenvalues {least:.2} to {most:.2}");
            assert!(least > 0.4 && most < 2.0, "yaw {yaw}, {name}: {least} to {most}");
        }
        let crossed: Vec<_> = rpy
            .iter()
            .zip(&world)
            .map(|((error, _), (_, covariance))| (*error, *covariance))
            .collect();
        assert!(
            yaw == 0.0 || extremes(&crossed).1 > 10.0,
            "this test must be able to tell the conventions apart"
        );
    }
}

/// Seen over predicted variance on each axis, with one tag, four and all: in a first run, and in
/// an independent second.
fn variance_ratios(noise: f64, height: f64) -> [[Vector6<f64>; 2]; 3] {
    const TRIALS: usize = 32;
    const FIRST_RUN: usize = 7;
    let mut rig = TestRig::new();
    // Rendered tags are flawless, so a lone one is assumed to be.
    let covariance = &mut rig.setup.config.covariance;
    rig.optics.noise = noise;
    covariance.lone_tag_px = 0.0;
    covariance.lone_tag_size = 0.0;
    let mut runs: [[Vec<_>; 2]; 3] = Default::default();
    // Part of a tag's error comes from its pattern, so the trials are over nine places on the mat.
    for (seed, place) in
        (0..9).map(|index| (index, [index % 3, index / 3].map(|step| 0.3 * step as f64 - 0.3)))
    {
        // Tilted enough to rule out a lone tag's mirrored pose, which is covered on purpose
        // elsewhere.
        let pose = Pose::translation(place[0], place[1], 0.0) * above(height, [0.2, -0.2, 0.4]);
        let poses = jittered(&pose, TRIALS, seed);
        let frames = rig.film(&poses);
        let mut tags = rig.floor.clone();
        let camera_from_map = (pose * rig.setup.camera.mount.body_from_sensor).inverse();
        tags.sort_by_key(|tag| ((camera_from_map * tag.centre()).coords.xy().norm() * 1e6) as u64);
        for (count, [first, second]) in [1, 4, tags.len()].into_iter().zip(&mut runs) {
            rig.map(tags[..count].to_vec());
            let cases = trials(&rig, &frames, &poses);
            first.extend_from_slice(&cases[..FIRST_RUN]);
            second.extend_from_slice(&cases[FIRST_RUN..]);
        }
    }
    let ratios = |cases: Vec<(Vector6<f64>, Matrix6<f64>)>| {
        Vector6::from_fn(|axis, _| {
            mean(
                cases
                    .iter()
                    .map(|(error, covariance)| error[axis].powi(2) / covariance[(axis, axis)]),
            )
        })
    };
    runs.map(|pair| pair.map(ratios))
}

#[test]
fn each_variance_is_within_a_factor_of_two_over_noise_height_and_tag_count() {
    let ratios: Vec<[Vector6<f64>; 2]> = [2.0, 4.0, 8.0]
        .into_iter()
        .flat_map(|noise| {
            [0.7, 1.2, 1.7].into_iter().flat_map(move |height| variance_ratios(noise, height))
        })
        .collect();
    // The first run gives one scale for each axis, and the second is judged.
    let scale =
        Vector6::from_fn(|axis, _| mean(ratios.iter().map(|[first, _]| first[axis].ln())).exp());
    let range = |scale: Vector6<f64>| {
        ratios
            .iter()
            .map(|[_, second]| second.component_div(&scale))
            .fold((1f64, 1f64), |(least, most), ratio| {
                (least.min(ratio.min()), most.max(ratio.max()))
            })
    };
    let bare = range(Vector6::repeat(1.0));
    let scaled = range(scale);
    println!(
        "seen over predicted variance: {bare:.2?} as it is, and {scaled:.2?} with the scale {:.2?}",
        scale.as_slice()
    );
    assert!([bare, scaled].iter().all(|(least, most)| *least > 0.5 && *most < 2.0));
}

#[test]
fn each_cause_shows_in_its_own_term_and_the_terms_add_up() {
    let largest = |rig: &TestRig| {
        let seen = rig.locate(&above(1.3, [0.2, -0.2, 0.4])).unwrap();
        let mut terms = Vec::from(seen.uncertainty.own.named());
        terms.extend(seen.uncertainty.setup.named());
        let size = seen.covariance.amax();
        let sum: Matrix6<f64> = terms.iter().map(|named| named.term).sum();
        assert!((sum - seen.covariance).amax() < 1e-9 * size);
        assert!(terms.iter().all(|named| named.term.symmetric_eigenvalues().min() > -1e-6 * size));
        terms.iter().max_by(|a, b| a.term.trace().total_cmp(&b.term.trace())).unwrap().name
    };
    let mut rig = TestRig::new();
    let mut random = SmallRng::seed_from_u64(1);
    rig.optics.noise = 6.0;
    assert_eq!(largest(&rig), "noise");
    rig.optics.noise = 2.0;
    for tag in &mut rig.floor {
        let mut within = |most: f64| std::array::from_fn(|_| random.random_range(-most..most));
        tag.map_from_tag *= pose_from_rpy(within(0.001), within(0.01));
    }
    assert_eq!(largest(&rig), "neighbours");
    rig.map(vec![rig.floor[53]]);
    assert_eq!(largest(&rig), "lone_tag");
    rig.setup.camera.extra_sigmas = [1.0; 6];
    assert_eq!(largest(&rig), "floor");
}
