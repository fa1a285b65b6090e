//! Random and corrupted frames, between good ones that keep the tracker expectant.

use crate::camera::calibration::Calibration;
use crate::camera::frame::Frame;
use crate::geometry::pose_from_rpy;
use crate::map::family::Family;
use crate::map::{Tag, TagMap};
use crate::testing::{PERIOD, TestRig, distance, position_sigma};
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rayon::prelude::*;

/// Small frames, so that a million take minutes.
const WIDTH: usize = 128;
const HEIGHT: usize = 96;
const KINDS: u32 = 12;
const KINDS_WITHOUT_TAGS: u32 = 7;

/// The first kinds leave no mapped tag in the frame; the others only damage it.
fn corrupt(kind: u32, good: &[u8], unmapped: &[u8], random: &mut SmallRng) -> Vec<u8> {
    let grey = random.random::<u8>();
    let block = random.random_range(2..12);
    let mut pixels = good.to_vec();
    match kind {
        0 => pixels.fill_with(|| random.random_range(grey / 2..=grey)),
        1 => pixels.fill(grey),
        2 => {
            let cells: Vec<u8> =
                (0..WIDTH * HEIGHT).map(|_| if random.random() { 220 } else { 30 }).collect();
            for (index, pixel) in pixels.iter_mut().enumerate() {
                *pixel = cells[index / WIDTH / block * WIDTH + index % WIDTH / block]
            }
        }
        3 => {
            for pixel in pixels.iter_mut() {
                *pixel = !*pixel;
            }
        }
        4 => {
            let mut rows: Vec<&[u8]> = good.chunks(WIDTH).collect();
            rows.shuffle(random);
            pixels = rows.concat();
        }
        5 => pixels = unmapped.to_vec(),
        6 => {
            for row in pixels.chunks_mut(WIDTH) {
                row.reverse();
            }
        }
        7 => pixels[random.random_range(0..WIDTH * HEIGHT)..].fill(grey),
        8 => pixels[random.random_range(0..WIDTH * HEIGHT)..].fill_with(|| random.random()),
        9 => {
            let (sin, cos) = random.random_range(0.0..std::f64::consts::TAU).sin_cos();
            let depth = |index: usize| (index % WIDTH) as f64 * cos + (index / WIDTH) as f64 * sin;
            let edge = depth(random.random_range(0..WIDTH * HEIGHT));
            for index in (0..WIDTH * HEIGHT).filter(|index| depth(*index) > edge) {
                pixels[index] = grey;
            }
        }
        10 => {
            for _ in 0..200 * block {
                pixels[random.random_range(0..WIDTH * HEIGHT)] = random.random();
            }
        }
        _ => {
            for pixel in pixels.iter_mut() {
                *pixel = (*pixel / block as u8).saturating_add(grey / 2 + random.random_range(0..8))
            }
        }
    }
    pixels
}

fn survive(frames: u64, family: &str) {
    const VIEWS: usize = 200;
    const BATCH: u64 = 500;
    let mut rig = TestRig::new();
    let family = Family::named(family).unwrap();
    // Half of the ids are left for unmapped tags. A small family makes a small mat.
    let count = (family.count() / 2).min(rig.floor.len());
    let centre = nalgebra::Point3::new(1.7, 1.3, 0.0);
    if count < rig.floor.len() {
        rig.floor
            .sort_by(|a, b| (a.centre() - centre).norm().total_cmp(&(b.centre() - centre).norm()));
        rig.floor =
            rig.floor.iter().zip(0..count as u32).map(|(tag, id)| Tag { id, ..*tag }).collect();
    }
    if family.has_corner_squares() {
        for tag in &mut rig.floor {
            tag.size = 0.304 / 1.3;
        }
    }
    rig.setup.map = TagMap::new(family, rig.floor.clone()).unwrap().into();
    rig.camera = Calibration::new(
        [WIDTH, HEIGHT],
        [140.0, 140.0, 64.0, 48.0],
        "plumb_bob",
        &[-0.2, 0.05, 0.0, 0.0],
    )
    .camera(false)
    .unwrap();
    let poses: Vec<_> = (0..VIEWS)
        .map(|index| index as f64)
        .map(|step| {
            pose_from_rpy(
                [1.7 + step.sin(), 1.3 + 0.8 * (1.7 * step).cos(), 0.8],
                [0.1, 0.1 * step.cos(), step],
            )
        })
        .collect();
    let good = rig.film(&poses);
    rig.floor = rig.floor.iter().map(|tag| Tag { id: tag.id + count as u32, ..*tag }).collect();
    let unmapped = rig.film(&poses);
    (0..frames / BATCH).into_par_iter().for_each(|batch| {
        let mut estimator = rig.estimator();
        let mut random = SmallRng::seed_from_u64(batch);
        for _ in 0..BATCH {
            let view = random.random_range(0..VIEWS);
            let kind = random.random_range(0..KINDS);
            let pixels = corrupt(
                kind,
                &good[view].frame().packed(),
                &unmapped[view].frame().packed(),
                &mut random,
            );
            rig.restart(&mut estimator, &poses[view]);
            if let Ok(observation) = rig.estimate(
                &mut estimator,
                &Frame::new(&pixels, WIDTH, HEIGHT, WIDTH).unwrap(),
                PERIOD,
            ) {
                assert!(
                    kind >= KINDS_WITHOUT_TAGS,
                    "a pose from kind {kind} of view {view} in batch {batch}"
                );
                let error = distance(observation, &poses[view]);
                let sigma = position_sigma(observation);
                assert!(
                    error < 0.02 + 5.0 * sigma,
                    "{error} m off with σ {sigma}, from kind {kind} of view {view} in batch {batch}"
                );
            }
        }
    });
}

#[test]
fn garbage_gives_no_panic_and_no_wrong_pose() {
    survive(50_000, "tag36h11");
}

#[test]
fn nor_does_it_over_a_kalibr_grid() {
    survive(20_000, "aprilgrid");
}

#[test]
fn nor_over_markers_of_only_sixteen_bits() {
    survive(20_000, "DICT_4X4_50");
}

#[test]
#[ignore = "takes minutes; scripts/soak runs it"]
fn a_million_frames_of_garbage_give_no_panic_and_no_wrong_pose() {
    survive(1_000_000, "tag36h11");
}
