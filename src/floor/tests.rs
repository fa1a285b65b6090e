//! Things in view that are not the floor. Each flight has true poses at first, and then none.

use super::*;
use crate::formats::image::Grey;
use crate::geometry::covariance::{Angles, nees};
use crate::geometry::{Pose, pose_from_rpy, seconds};
use crate::testing::{PERIOD, TestRig};
use nalgebra::{Point3, Vector2, Vector3};

const WITH_POSES: usize = 20;
const FRAMES: usize = 110;

fn flight(speed: f64) -> Vec<Pose> {
    let pose = |t: f64| {
        pose_from_rpy(
            [3.1 + speed * t, 1.3 + 0.05 * (3.0 * t).sin(), 0.8],
            [0.04 * (2.0 * t).sin(), 0.03 * (3.0 * t).cos(), 0.1 * t],
        )
    };
    (0..FRAMES).map(|index| pose(seconds(index as Stamp * PERIOD))).collect()
}

/// The frames off the end of the mat, with each pixel changed by a function of the frame's index,
/// the pixel and its grey.
fn film(
    rig: &TestRig,
    poses: &[Pose],
    change: impl Fn(usize, Vector2<f64>, u8) -> u8,
) -> Vec<Grey<'static>> {
    let changed = |(index, grey): (usize, &Grey)| {
        let pixels = grey.frame().packed();
        let width = rig.camera.width;
        let pixels = pixels
            .iter()
            .enumerate()
            .map(|(at, grey)| change(index, Vector2::new(at % width, at / width).cast(), *grey));
        Grey::new(pixels.collect(), width, rig.camera.height).unwrap()
    };
    rig.film(poses).iter().enumerate().map(changed).collect()
}

/// Asserts that all odometry is right, and returns the outcomes of the frames that had no pose.
#[track_caller]
fn follow(rig: &TestRig, poses: &[Pose], frames: &[Grey]) -> Vec<Result<Odometry, Lost>> {
    let mut odometer = Odometer::default();
    let plane = Plane { point: Point3::origin(), normal: Vector3::z() };
    let mut outcomes = Vec::new();
    for (index, (truth, grey)) in poses.iter().zip(frames).enumerate() {
        let body_from_camera = rig.setup.camera.mount.body_from_sensor;
        let readout_s = rig.optics.readout_s;
        let view = FloorView {
            frame: &grey.frame(),
            imager: Imager { camera: &rig.camera, readout_s },
            body_from_camera,
            imu: None,
            stamp: index as Stamp * PERIOD,
            rate: None,
        };
        if index < WITH_POSES {
            odometer.fix(
                &view,
                &Fix {
                    map_from_body: *truth,
                    own: isotropic(3e-4, 3e-4),
                    shared: Matrix6::zeros(),
                    plane,
                },
            );
            continue;
        }
        let outcome = odometer.follow(&view, |plane| *plane);
        if let Ok(odometry) = &outcome {
            let error = Angles::World.error(&odometry.map_from_body, truth);
            assert!(
                nees(&error, &odometry.covariance).unwrap() < 25.0 && error.xyz().norm() < 0.1,
                "frame {index}: {error}"
            );
        }
        outcomes.push(outcome);
    }
    outcomes
}

fn textured() -> TestRig {
    TestRig { scribbles: true, ..TestRig::new() }
}

/// The vehicle's own: a cross with four rotors, which stays where it is in the image.
fn shadow(_: usize, pixel: Vector2<f64>, grey: u8) -> u8 {
    let offset = (pixel - Vector2::new(200.0, 110.0)).abs();
    let is_shaded = (offset - Vector2::repeat(50.0)).norm() < 35.0
        || ((offset.x - offset.y).abs() < 12.0 && offset.x < 50.0);
    if is_shaded { grey / 3 } else { grey }
}

#[test]
fn a_textured_floor_is_followed_under_a_shadow_a_reflection_and_moving_feet() {
    let rig = textured();
    let poses = flight(0.7);
    let reflection = |_, pixel: Vector2<f64>, grey: u8| {
        (grey / 2).saturating_add(
            (200.0 * (-(pixel - Vector2::new(120.0, 90.0)).norm_squared() / 2000.0).exp()) as u8,
        )
    };
    let feet = |index: usize, pixel: Vector2<f64>, grey| {
        let on_shoe = pixel - Vector2::new(4.0 * index as f64 - 60.0, 150.0);
        let laces = 80.0 + 60.0 * (on_shoe.x / 3.0).sin() * (on_shoe.y / 4.0).sin();
        if on_shoe.x.abs() < 70.0 && (on_shoe.y.abs() - 40.0).abs() < 28.0 {
            laces as u8
        } else {
            grey
        }
    };
    let changes: [&dyn Fn(usize, Vector2<f64>, u8) -> u8; 4] =
        [&|_, _, grey| grey, &shadow, &reflection, &feet];
    for change in changes {
        let outcomes = follow(&rig, &poses, &film(&rig, &poses, change));
        let last = outcomes.iter().map(|outcome| outcome.as_ref().unwrap()).next_back().unwrap();
        assert!(outcomes.iter().all(Result::is_ok));
        assert!(
            (last.map_from_body.translation.vector - poses[FRAMES - 1].translation.vector).norm()
                < 0.01
        );
    }
}

#[test]
fn a_bare_floor_gives_a_reason_even_under_the_vehicles_own_shadow() {
    for (speed, change) in
        [(0.7, (|_, _, grey| grey) as fn(_, _, _) -> _), (0.7, shadow), (1.5, shadow)]
    {
        let rig = TestRig::new();
        let poses = flight(speed);
        let outcomes = follow(&rig, &poses, &film(&rig, &poses, change));
        assert!(
            outcomes[0].is_ok()
                && matches!(outcomes.last(), Some(Err(Lost::Bare | Lost::Disagrees)))
        );
    }
}

#[test]
fn the_top_of_a_box_or_a_wall_is_not_taken_for_the_floor() {
    let rig = textured();
    let poses = flight(0.7);
    let mount = rig.setup.camera.mount.body_from_sensor;
    let rays: Vec<_> = (0..240 * 376)
        .map(|at| rig.camera.unproject(&Vector2::new(at % 376, at / 376).cast()))
        .collect();
    // Each surface has the floor's own texture, and lies beyond x = 3.9 m.
    let wall = pose_from_rpy([4.9, -9.0, 0.0], [0.0, -std::f64::consts::FRAC_PI_2, 0.0]);
    for map_from_surface in
        [Pose::translation(0.0, -9.0, 0.1), Pose::translation(0.0, -9.0, 0.4), wall]
    {
        let seen =
            rig.film(&Vec::from_iter(poses.iter().map(|pose| map_from_surface.inv_mul(pose))));
        let surface = Plane {
            point: map_from_surface * Point3::origin(),
            normal: map_from_surface * Vector3::z(),
        };
        let frames = film(&rig, &poses, |index, pixel, grey| {
            let camera = poses[index] * mount;
            let column = pixel.x as usize;
            let row = pixel.y as usize;
            let origin = camera * Point3::origin();
            let ray = camera * rays[row * 376 + column].unwrap_or_default();
            let range = surface.normal.dot(&(surface.point - origin)) / surface.normal.dot(&ray);
            let hit = (range > 0.0).then(|| origin + ray * range);
            if hit.is_some_and(|hit| hit.x > 3.9 && hit.z > 0.0) {
                seen[index].frame().row(row)[column]
            } else {
                grey
            }
        });
        assert!(follow(&rig, &poses, &frames)[..25].iter().all(Result::is_ok));
    }
}
