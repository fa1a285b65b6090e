//! Registration as settings configure it, for the node and the command line alike.

use super::Setup;
use crate::cloud::{Model, Options, Refusal};
use crate::error::{Context, Result};
use crate::formats::cloud;
use crate::formats::settings::config::CloudConfig;
use crate::geometry::Pose;
use crate::geometry::covariance::{isotropic, propagate, widen};
use nalgebra::{Matrix6, Vector3};
use std::path::Path;

pub fn load_model(path: &Path, config: &CloudConfig) -> Result<Model> {
    let cloud = cloud::read(path)?;
    let model = if cloud.triangles.is_empty() {
        Model::of_points(cloud.points, cloud.normals, config.model_points as usize)
    } else {
        Model::of_triangles(cloud.triangles.into_iter())
    };
    model.in_file(path)
}

pub struct CloudPose {
    /// The body in the map.
    pub pose: Pose,
    pub covariance: Matrix6<f64>,
    /// The axes that the shape does not fix.
    pub unfixed: Vec<&'static str>,
    pub points: usize,
    pub residual_m: f64,
}

/// The pose of a body that carries the scan's sensor at `mount`, from a `guess` at it.
pub fn register(
    model: &Model,
    setup: &Setup,
    scan: &[Vector3<f64>],
    mount: &Pose,
    guess: &Pose,
) -> Result<CloudPose, Refusal> {
    let config = &setup.config.cloud;
    let options = Options { most_points: config.scan_points as usize, least_overlap: config.min_overlap };
    let found = model.register(scan, &(guess * mount), &options)?;
    let pose = found.model_from_scan / mount;
    let (own, unfixed) = found.covariance(&pose, setup.config.covariance.angles);
    Ok(CloudPose {
        pose,
        covariance: widen(&own, &setup.cloud.scale.into(), &setup.cloud.floor.into()),
        unfixed,
        points: found.points,
        residual_m: found.residual_m,
    })
}

/// The same for the set-up's own sensor, with the uncertainty of its mount.
pub fn register_mounted(
    model: &Model,
    setup: &Setup,
    scan: &[Vector3<f64>],
    guess: &Pose,
) -> Result<CloudPose, Refusal> {
    let mut found = register(model, setup, scan, &setup.cloud.mount.body_from_sensor, guess)?;
    let (config, [sigma_m, sigma_rad]) = (&setup.config.covariance, setup.cloud.mount_uncertainty());
    if config.setup {
        found.covariance +=
            propagate(&config.angles.world_jacobian(&found.pose), &isotropic(sigma_m, sigma_rad));
    }
    Ok(found)
}
