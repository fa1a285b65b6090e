use crate::camera::calibration::Calibration;
use crate::estimate::model::Alignment;
use crate::estimate::model::readout_motion::ReadoutMotion;
use crate::estimate::model::tag_observation::{TagObservation, Unknowns};
use crate::estimate::model::warp::{ModeMatrix, Modes, Warp, modes_moving_corners};
use crate::estimate::search::pnp::Reprojection;
use crate::estimate::search::{Detection, Match};
use crate::geometry::numeric::assert_jacobian;
use crate::geometry::solver::Problem;
use crate::geometry::{Pose, motion, pose_from_rpy};
use crate::map::Tag;
use nalgebra::{Vector1, Vector2, Vector4};

fn scene() -> (Pose, Tag) {
    let tag =
        Tag { id: 0, size: 0.2, map_from_tag: pose_from_rpy([0.3, 0.1, 0.0], [0.2, 0.1, 1.0]) };
    (pose_from_rpy([0.1, 0.0, 1.2], [3.0, 0.1, 0.4]), tag)
}

fn observed(warp: Warp) -> TagObservation {
    let alignment = Alignment {
        warp,
        unit_covariance: ModeMatrix::identity(),
        edge_metric: ModeMatrix::identity(),
        squares: 1.0,
        freedom: 1.0,
        half_px: 20.0,
        evidence: 0.0,
        unbowed: 0.0,
        moved_px: 0.0,
    };
    TagObservation::new(scene().1, alignment).unwrap()
}

#[test]
fn of_a_tags_modes_by_pose_and_tag_scale() {
    let unknowns = Unknowns { camera_from_map: scene().0, tag_scale: 0.02 };
    let observed = observed(
        unknowns
            .warp(&scene().1)
            .moved(&Modes::from([0.1, -0.2, 0.05, 0.02, -0.03, 0.04, 0.01, -0.02])),
    );
    assert_jacobian(&observed.residual(&unknowns).unwrap().jacobian, |step| {
        observed.residual(&unknowns.moved(&step)).unwrap().residual
    });
}

#[test]
fn of_a_tags_modes_by_radial_distortion() {
    let warp = Warp::of_tag(&scene().0, &scene().1);
    assert_jacobian(&observed(warp).radial_jacobian(), |k: Vector1<f64>| {
        modes_moving_corners(|corner| {
            let ideal = warp.ray(corner).xy() / warp.ray(corner).z;
            let bent = warp.0.try_inverse().unwrap()
                * (ideal * (1.0 + k.x * ideal.norm_squared())).push(1.0);
            bent.xy() / bent.z - Vector2::from(corner)
        })
    });
}

#[test]
fn of_the_reprojection_cost() {
    let (pose, tag) = scene();
    let camera = Calibration::nanoplus().camera(false).unwrap();
    let mut corners = Warp::of_tag(&pose, &tag)
        .corners(&camera)
        .unwrap()
        .map(|corner| corner + Vector2::new(0.5, -0.3));
    corners[0].x += 5.0;
    let problem = Reprojection {
        matches: &[Match { tag, seen: Detection::new(0, corners, &camera).unwrap() }],
        camera: &camera,
    };
    let gradient = problem.linearize(&pose).unwrap().linear.gradient.transpose() * 2.0;
    assert_jacobian(&gradient, |step| {
        Vector1::new(problem.linearize(&(motion(&step) * pose)).unwrap().cost)
    });
}

#[test]
fn of_a_tags_modes_by_the_lens() {
    let warp = Warp::of_tag(&scene().0, &scene().1);
    let fisheye = Calibration::new(
        [512, 512],
        [190.0, 191.0, 255.0, 257.0],
        "equidistant",
        &[0.003, 0.001, -0.002, 0.0],
    );
    for calibration in [Calibration::nanoplus(), fisheye] {
        let camera = calibration.camera(false).unwrap();
        assert_jacobian(&observed(warp).lens_jacobian(&camera), |change: Vector4<f64>| {
            let changed = calibration.changed((-change).into()).camera(false).unwrap();
            modes_moving_corners(|corner| {
                let ray = changed.unproject(&camera.project(&warp.ray(corner)).unwrap()).unwrap();
                let moved = warp.0.try_inverse().unwrap() * ray;
                moved.xy() / moved.z - Vector2::from(corner)
            })
        });
    }
}

#[test]
fn of_a_tags_modes_by_the_motion_during_a_rolling_shutter() {
    let unknowns = Unknowns::at(scene().0);
    let camera = Calibration::nanoplus().camera(false).unwrap();
    let seen = observed(unknowns.warp(&scene().1));
    assert_jacobian(&seen.readout_jacobian(&camera, 0.5, &unknowns).unwrap(), |step| {
        let [velocity, acceleration] = [0, 6].map(|start| step.fixed_rows::<6>(start).into());
        let mut seen = seen.clone();
        seen.undo_readout(
            &camera,
            &ReadoutMotion { readout_s: 0.5, velocity, acceleration },
            &unknowns,
        )
        .unwrap();
        seen.residual(&unknowns).unwrap().residual
    });
}
