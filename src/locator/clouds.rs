//! Registration as settings configure it, for the node and the command line alike.

use super::Setup;
use super::sweep::{self, Moment, Twist};
use crate::cloud::{Model, Options, Refusal, Registration, Scan};
use crate::error::{Context, Result};
use crate::formats::cloud;
use crate::formats::settings::config::{CloudConfig, Unit};
use crate::geometry::covariance::{isotropic, propagate, widen};
use crate::geometry::{Pose, Stamp, motion};
use nalgebra::{Matrix6, Vector6};
use std::path::Path;

pub fn load_model(path: &Path, config: &CloudConfig) -> Result<Model> {
    let mut cloud = cloud::read(path)?;
    let points = cloud.points.iter_mut().chain(cloud.triangles.as_flattened_mut());
    for point in points {
        *point *= config.model_unit.metres();
    }
    let model = if cloud.triangles.is_empty() {
        Model::of_points(cloud.points, cloud.normals, config.model_points as usize)
    } else {
        Model::of_triangles(cloud.triangles)
    };
    model.in_file(path)
}

/// Names a model whose unit was not given, and is probably not the metre.
pub fn unit_warning(model: &Model, config: &CloudConfig) -> Option<String> {
    model.suspect_size().filter(|_| config.model_unit == Unit::Unknown).map(|size| {
        format!(
            "the model is {size:.0} units across, so it is probably in millimetres; set \
             cloud.model_unit to mm, or to m if it is that large"
        )
    })
}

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

fn options(config: &CloudConfig, twist: Vector6<f64>) -> Options {
    Options { most_points: config.scan_points as usize, least_overlap: config.min_overlap, twist }
}

/// The pose of a sensor that stood still, from a `guess` at it.
pub fn register(
    model: &Model,
    setup: &Setup,
    scan: &Scan,
    guess: &Pose,
) -> Result<CloudPose, Refusal> {
    let found = model.register(scan, guess, &options(&setup.config.cloud, Vector6::zeros()))?;
    Ok(cloud_pose(&found, found.model_from_scan, scan, &Twist::default(), setup))
}

/// The body's pose at `stamp`, from the set-up's own sensor, which may move during its sweep. It
/// starts from a `guess` at the body, the sensor's `earlier` moment, and its twist by the
/// `odometry`. It also returns this scan's moment, for the next.
pub fn register_mounted(
    model: &Model,
    setup: &Setup,
    (stamp, scan): (Stamp, &Scan),
    guess: &Pose,
    (earlier, odometry): (Option<Moment>, Option<Vector6<f64>>),
) -> Result<(CloudPose, Moment), Refusal> {
    let mount = &setup.cloud.mount.body_from_sensor;
    let register =
        |guess: &Pose, twist| model.register(scan, guess, &options(&setup.config.cloud, twist));
    let odometry = odometry.map(|twist| sweep::at_the_sensor(&twist, mount));
    let (found, moment) = sweep::follow(stamp, scan, guess * mount, earlier, odometry, register)?;
    let at_the_stamp = found.model_from_scan * motion(&(moment.twist.value * -scan.middle_s()));
    let mut found = cloud_pose(&found, at_the_stamp / mount, scan, &moment.twist, setup);
    let config = &setup.config.covariance;
    let [sigma_m, sigma_rad] = setup.cloud.mount_uncertainty();
    if config.setup {
        found.covariance +=
            propagate(&config.angles.world_jacobian(&found.pose), &isotropic(sigma_m, sigma_rad));
    }
    Ok((found, moment))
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
    let (own, unfixed) = found.covariance(&pose, angles);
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
        covariance: widen(&own, &setup.cloud.scale.into(), &setup.cloud.floor.into())
            + setup_terms.iter().sum::<Matrix6<f64>>() * share,
        setup_terms,
        unfixed,
        points: found.points,
        residual_m: found.residual_m,
    }
}
