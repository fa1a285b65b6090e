//! A point of the map, as the body sees it. A distant pad leaves the body's place in the map
//! uncertain by metres, since its tilt is; but the pad's direction and range are known well.

use super::{CovarianceOptions, OwnTerms, Term};
use crate::estimate::fit::Fit;
use crate::estimate::model::tag_observation::{TagObservation, used};
use crate::estimate::search::pnp::middle;
use crate::geometry::Pose;
use crate::geometry::covariance::{Angles, propagate};
use nalgebra::{Matrix6, Point3};

#[derive(Clone, Copy, Debug)]
pub struct Target {
    /// It has the map's axes.
    pub body_from_target: Pose,
    /// Along and about the body's axes.
    pub covariance: Matrix6<f64>,
}

/// Takes the body's error, in [`Angles::World`], to the target's.
fn jacobian(map_from_body: &Pose, point: &Point3<f64>) -> Matrix6<f64> {
    let to_body = map_from_body.rotation.inverse().to_rotation_matrix().into_inner();
    let mut jacobian = Matrix6::zeros();
    jacobian.fixed_view_mut::<3, 3>(0, 0).copy_from(&-to_body);
    jacobian
        .fixed_view_mut::<3, 3>(0, 3)
        .copy_from(&(to_body * (point.coords - map_from_body.translation.vector).cross_matrix()));
    jacobian.fixed_view_mut::<3, 3>(3, 3).copy_from(&-to_body);
    jacobian
}

impl Target {
    /// The `own` terms and the sum of the `others` are those of the body's pose.
    pub fn of(
        point: &Point3<f64>,
        fit: &Fit,
        observations: &[TagObservation],
        own: &OwnTerms,
        others: Term,
        options: &CovarianceOptions,
    ) -> Option<Self> {
        let seen_from = |camera_from_map: &Pose| {
            options.body_from_camera * camera_from_map * Pose::from(point.coords)
        };
        let camera_from_map = fit.unknowns.camera_from_map;
        let body_from_target = seen_from(&fit.unknowns.camera_from_map);
        let map_from_body = (options.body_from_camera * camera_from_map).inverse();
        // The arc is about the tags, so the target sags only by its own distance from them.
        let pivot = middle(&camera_from_map, used(observations).map(|observed| &observed.tag));
        let sag = (camera_from_map * point - pivot).norm_squared() / pivot.coords.norm_squared();
        let linear =
            OwnTerms { mirror: Term::zeros(), arc: own.arc * sag, ..own.clone() }.sum() + others;
        let to_target = jacobian(&map_from_body, point)
            * options.angles.world_jacobian(&map_from_body).try_inverse()?;
        let mirror = fit.rival.map_or(Default::default(), |rival| {
            Angles::World.error(&seen_from(&rival.camera_from_map), &body_from_target)
                * rival.probability().sqrt()
        });
        Some(Self {
            body_from_target,
            covariance: propagate(&to_target, &linear) + mirror * mirror.transpose(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geometry::{numeric::assert_jacobian, pose_from_rpy};

    #[test]
    fn the_bodys_error_becomes_the_targets() {
        let pose = pose_from_rpy([1.0, 2.0, 5.0], [0.2, -0.1, 2.0]);
        let point = Point3::new(0.3, -0.4, 0.1);
        let target = |pose: Pose| pose.inverse() * Pose::from(point.coords);
        assert_jacobian(&jacobian(&pose, &point), |step| {
            Angles::World.error(&target(crate::geometry::moved(&pose, step)), &target(pose))
        });
    }
}
