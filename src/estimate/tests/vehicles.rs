//! Vehicles whose lens, map, mount and clock are as wrong as the default uncertainties say.

use crate::camera::calibration::Calibration;
use crate::formats::settings::Settings;
use crate::geometry::covariance::{Angles, nees};
use crate::geometry::statistics::mean;
use crate::geometry::{Pose, pose_from_rpy, seconds};
use crate::map::TagMap;
use crate::map::grid::Grid;
use crate::setup::Setup;
use crate::simulate::ordinary;
use crate::testing::{PERIOD, TestRig};
use rayon::prelude::*;

const VEHICLES: u64 = 100;

/// The NEES of each vehicle's second frame, when it knows its speed: hovering, and at 3 m/s.
fn scores(height: f64, seed: u64) -> [Option<f64>; 2] {
    let mut claimed = Setup::new(&Settings::default()).unwrap();
    // Tags of a size that suits the height.
    let size = 0.152 * height.powf(0.85);
    claimed.map =
        TagMap::new(claimed.map.family, Grid::even(12, 9, size, size).tags()).unwrap().into();
    let actual = ordinary::draw(&claimed, seed).unwrap();
    let late_s = seconds(actual.camera.time_offset);
    let camera = |calibration: &Calibration| calibration.camera(false).unwrap();
    let floor = actual.map.tags().to_vec();
    let place = claimed.map.middle + nalgebra::Vector3::new(size, 0.0, height);
    let at = |speed: f64, time_s: f64| {
        Pose::translation(speed * time_s, 0.0, 0.0)
            * pose_from_rpy(place.into(), [0.05, -0.08, seed as f64])
    };
    let poses: Vec<Pose> = [0.0, 3.0]
        .iter()
        .flat_map(|speed| [-seconds(PERIOD), 0.0].map(|time_s| at(*speed, time_s + late_s)))
        .collect();
    let frames =
        TestRig { camera: camera(&actual.calibration), setup: actual, floor, ..TestRig::new() }
            .film(&poses);
    let rig = TestRig { setup: claimed, ..TestRig::new() };
    [0, 2].map(|first| {
        let seen = rig.solve(&frames[first..first + 2]).remove(1).ok()?;
        nees(&Angles::Rpy.error(&seen.map_from_body, &at(0.0, 0.0)), &seen.covariance)
    })
}

#[test]
fn the_defaults_are_honest_at_every_height_and_speed() {
    for height in [0.3, 1.0, 10.0] {
        let all: Vec<_> = (0..VEHICLES).into_par_iter().map(|seed| scores(height, seed)).collect();
        for (index, name) in ["hovering", "at 3 m/s"].into_iter().enumerate() {
            let solved: Vec<f64> = all.iter().filter_map(|both| both[index]).collect();
            let score = mean(solved.iter().copied());
            println!("{height} m, {name}: {} solved, mean NEES {score:.2}", solved.len());
            assert!(solved.len() >= 98 && (4.0..9.0).contains(&score));
        }
    }
}
