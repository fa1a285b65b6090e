//! Registration as settings configure it, for the node and the command line alike.

pub mod job;
pub mod sweep;

use crate::cloud::{CloudModel, CloudOptions, FrameCovariance, Registration, Scan};
use crate::findings::phrases::CloudReason;
use crate::formats::settings::config::CloudConfig;
use crate::geometry::Pose;
use crate::geometry::covariance::{isotropic, propagate, widen};
use crate::setup::Setup;
use nalgebra::{Matrix6, Vector6};
use sweep::Twist;

pub struct CloudPose {
    /// The body in the map.
    pub pose: Pose,
    pub covariance: Matrix6<f64>,
    /// What the errors of range, the bending and an untimed sweep add. With an itemized set-up,
    /// `covariance` lacks them.
    pub setup_terms: [Matrix6<f64>; 3],
    /// The axes that the shape does not fix.
    pub unfixed: Vec<&'static str>,
    pub points: usize,
    pub residual_m: f64,
}

fn registration_options(config: &CloudConfig, twist: Vector6<f64>) -> CloudOptions {
    CloudOptions { most_points: config.scan_points, least_overlap: config.min_overlap, twist }
}

/// The pose of a sensor that stood still, from a `guess` at it.
pub fn register(
    model: &CloudModel,
    setup: &Setup,
    scan: &Scan,
    guess: &Pose,
) -> Result<CloudPose, CloudReason> {
    let found = model.register(
        scan,
        guess,
        &registration_options(&setup.config.cloud, Vector6::zeros()),
    )?;
    Ok(cloud_pose(&found, found.model_from_scan, scan, &Twist::default(), setup))
}

fn cloud_pose(
    found: &Registration,
    pose: Pose,
    scan: &Scan,
    twist: &Twist,
    setup: &Setup,
) -> CloudPose {
    let config = &setup.config.cloud;
    let angles = setup.config.covariance.angles;
    let sensitivity = &found.sensitivity;
    let to_frame = found.to_frame(&pose, angles);
    let FrameCovariance { covariance: own, unfixed } = found.covariance(&pose, angles);
    let own = own
        + propagate(&(to_frame * sensitivity.twist), &isotropic(twist.sigmas[0], twist.sigmas[1]));
    let covering = |step: Vector6<f64>| propagate(&to_frame, &(step * step.transpose()));
    let setup_terms = if sensitivity.is_from_a_camera {
        let bend =
            propagate(&(to_frame * sensitivity.bend * config.bend_doubt), &Matrix6::identity());
        [covering(sensitivity.scale * config.scale_doubt), bend, Matrix6::zeros()]
    } else {
        let sweep_s = if scan.times_s.is_empty() { config.sweep_s } else { 0.0 };
        let sweep =
            propagate(&angles.world_jacobian(&pose), &twist.untimed(sweep_s, found.radius_m()));
        [covering(sensitivity.offset * config.range_doubt_m), Matrix6::zeros(), sweep]
    };
    let share = f64::from(setup.config.covariance.setup && !setup.itemized);
    CloudPose {
        pose,
        covariance: widen(&own, &setup.cloud.scale.into(), &setup.cloud.extra_sigmas.into())
            + setup_terms.iter().sum::<Matrix6<f64>>() * share,
        setup_terms,
        unfixed,
        points: found.points,
        residual_m: found.residual_m,
    }
}
