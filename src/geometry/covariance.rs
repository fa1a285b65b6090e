//! What the six error axes of a pose mean, and how a covariance moves between frames.

use super::{Pose, motion_jacobian, rotation_vector, stack};
use nalgebra::{Matrix3, Matrix6, Vector3, Vector6};
use std::f64::consts::{PI, TAU};

/// The meaning of the last three axes of a pose's error and covariance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Angles {
    /// Fixed-axis roll, pitch and yaw, as robot_localization reads them.
    Rpy,
    /// Small rotations about the map's axes, as tf2 and MAVROS read them.
    World,
}

impl Angles {
    /// `estimate` minus `truth`, with angles in (-π, π].
    pub fn error(self, estimate: &Pose, truth: &Pose) -> Vector6<f64> {
        let turn = match self {
            Self::Rpy => {
                (rpy(estimate) - rpy(truth)).map(|angle| PI - (PI - angle).rem_euclid(TAU))
            }
            Self::World => rotation_vector(&(estimate.rotation / truth.rotation)),
        };
        stack(estimate.translation.vector - truth.translation.vector, turn)
    }

    /// Takes a small error in [`Angles::World`] at `pose` to this convention.
    pub fn world_jacobian(self, pose: &Pose) -> Matrix6<f64> {
        /// Roll and yaw are undefined at 90° of pitch; this keeps their variance huge but finite.
        const LEAST_COSINE: f64 = 1e-3;
        let mut jacobian = Matrix6::identity();
        if self == Self::Rpy {
            let angles = rpy(pose);
            let (sin_yaw, cos_yaw) = angles.z.sin_cos();
            let roll = Vector3::new(cos_yaw, sin_yaw, 0.0) / angles.y.cos().max(LEAST_COSINE);
            let pitch = Vector3::new(-sin_yaw, cos_yaw, 0.0);
            let yaw = roll * angles.y.sin() + Vector3::z();
            let rates = Matrix3::from_columns(&[roll, pitch, yaw]).transpose();
            jacobian.fixed_view_mut::<3, 3>(3, 3).copy_from(&rates);
        }
        jacobian
    }
}

pub fn rpy(pose: &Pose) -> Vector3<f64> {
    let (roll, pitch, yaw) = pose.rotation.euler_angles();
    Vector3::new(roll, pitch, yaw)
}

/// Takes the step in `motion(step) * camera_from_map` to the body's error in [`Angles::World`].
/// The lever arm of the mount turns the camera's rotation into the body's translation.
pub fn body_jacobian(camera_from_map: &Pose, body_from_camera: &Pose) -> Matrix6<f64> {
    let to_map = -camera_from_map.rotation.inverse().to_rotation_matrix().into_inner();
    let body_in_camera = body_from_camera.inverse().translation.vector;
    let mut jacobian = Matrix6::zeros();
    jacobian.fixed_rows_mut::<3>(0).copy_from(&(to_map * motion_jacobian(&body_in_camera)));
    jacobian.fixed_view_mut::<3, 3>(3, 3).copy_from(&to_map);
    jacobian
}

/// J·P·Jᵀ, exactly symmetric.
pub fn propagate(jacobian: &Matrix6<f64>, covariance: &Matrix6<f64>) -> Matrix6<f64> {
    let product = jacobian * covariance * jacobian.transpose();
    (product + product.transpose()) / 2.0
}

/// A camera whose tilt is uncertain lies on an arc about the `pivot` that it sees, and a covariance
/// describes only the arc's tangent. These bound the mean squares of the rest, along and about the
/// line of sight. Both `covariance` and the result are of a step in the camera's frame.
pub fn off_the_tangent(pivot: &Vector3<f64>, covariance: &Matrix6<f64>) -> Matrix6<f64> {
    let sight = pivot.normalize();
    let turns = covariance.fixed_view::<3, 3>(3, 3);
    let tilt_variance = turns.trace() - sight.dot(&(turns * sight));
    let along = stack(*pivot, Vector3::zeros());
    let about = stack(Vector3::zeros(), sight);
    (along * along.transpose() * 0.75 + about * about.transpose() * 0.25) * tilt_variance.powi(2)
}

/// C·P·Cᵀ with a diagonal C, plus the variances of some `extra` standard deviations.
pub fn widen(
    covariance: &Matrix6<f64>,
    scale: &Vector6<f64>,
    extra: &Vector6<f64>,
) -> Matrix6<f64> {
    covariance.component_mul(&(scale * scale.transpose()))
        + Matrix6::from_diagonal(&extra.component_mul(extra))
}

/// The same standard deviation along each axis, and about each.
pub fn isotropic(sigma_m: f64, sigma_rad: f64) -> Matrix6<f64> {
    Matrix6::from_diagonal(&stack(
        Vector3::repeat(sigma_m * sigma_m),
        Vector3::repeat(sigma_rad * sigma_rad),
    ))
}

/// Takes a small shift and a small turn about a `pivot` to the same motion about the origin.
pub fn lever_arm(pivot: &Vector3<f64>) -> Matrix6<f64> {
    let mut jacobian = Matrix6::identity();
    jacobian.fixed_view_mut::<3, 3>(0, 3).copy_from(&pivot.cross_matrix());
    jacobian
}

/// The root mean square error of position, and of angle.
pub fn sigmas(covariance: &Matrix6<f64>) -> [f64; 2] {
    [0, 3].map(|start| covariance.fixed_view::<3, 3>(start, start).trace().max(0.0).sqrt())
}

/// The root mean square error of position.
pub fn position_sigma(covariance: &Matrix6<f64>) -> f64 {
    covariance.fixed_view::<3, 3>(0, 0).trace().max(0.0).sqrt()
}

/// The direction in which the standard deviation is largest.
pub struct LeastKnown {
    pub sigma: f64,
    pub axis: Vector3<f64>,
}

pub fn least_known(covariance: &Matrix3<f64>) -> LeastKnown {
    let eigen = covariance.symmetric_eigen();
    let worst = eigen.eigenvalues.imax();
    LeastKnown {
        sigma: eigen.eigenvalues[worst].sqrt(),
        axis: eigen.eigenvectors.column(worst).into(),
    }
}

pub fn is_positive_definite(covariance: &Matrix6<f64>) -> bool {
    covariance.iter().all(|value| value.is_finite()) && covariance.cholesky().is_some()
}

/// The normalised estimation error squared, eᵀ·P⁻¹·e, if P is a covariance.
pub fn nees(error: &Vector6<f64>, covariance: &Matrix6<f64>) -> Option<f64> {
    Some(error.dot(&covariance.cholesky()?.solve(error))).filter(|nees| nees.is_finite())
}

/// The 36 numbers of a covariance in ROS's row-major order.
pub fn row_major(covariance: &Matrix6<f64>) -> Vec<f64> {
    covariance.transpose().as_slice().to_vec()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geometry::{motion, numeric::assert_jacobian, pose_from_rpy};

    #[test]
    fn a_camera_step_becomes_the_body_error_in_both_conventions() {
        let body_from_camera = pose_from_rpy([0.3, -0.1, -0.2], [3.0, 0.2, -0.8]);
        for yaw in [0.0, PI / 2.0, PI, -2.0] {
            let map_from_body = pose_from_rpy([1.0, 2.0, 1.5], [0.4, -0.5, yaw]);
            let camera_from_map = (map_from_body * body_from_camera).inverse();
            for angles in [Angles::Rpy, Angles::World] {
                let analytic = angles.world_jacobian(&map_from_body)
                    * body_jacobian(&camera_from_map, &body_from_camera);
                assert_jacobian(&analytic, |step| {
                    let moved = (body_from_camera * motion(&step) * camera_from_map).inverse();
                    angles.error(&moved, &map_from_body)
                });
            }
        }
    }

    #[test]
    fn the_sag_of_an_arc_is_what_sampling_gives() {
        use rand::{RngExt, SeedableRng, rngs::SmallRng};
        let pivot = Vector3::new(0.3, 0.0, 1.2);
        let axis = Vector3::y();
        let sigma = 0.1;
        let sight = pivot.normalize();
        let mut random = SmallRng::seed_from_u64(1);
        let sampled = crate::geometry::statistics::mean((0..50_000).map(|_| {
            let turn =
                Pose::rotation(axis * sigma * random.sample::<f64, _>(rand_distr::StandardNormal));
            (turn * pivot - pivot).dot(&sight).powi(2)
        }));
        let tilt = stack(Vector3::zeros(), axis * sigma);
        let predicted =
            off_the_tangent(&pivot, &(tilt * tilt.transpose())).fixed_view::<3, 3>(0, 0).trace();
        assert!((sampled / predicted - 1.0).abs() < 0.06, "{sampled} against {predicted}");
    }

    #[test]
    fn the_covariance_stays_finite_at_ninety_degrees_of_pitch() {
        let jacobian = Angles::Rpy.world_jacobian(&pose_from_rpy([0.0; 3], [0.0, PI / 2.0, 0.3]));
        assert!(is_positive_definite(&propagate(&jacobian, &Matrix6::identity())));
    }
}
