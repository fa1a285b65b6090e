//! Poses, their errors and covariances, and the Gauss–Newton solver.
//!
//! A pose named `a_from_b` takes points in frame b to frame a, so that
//! `map_from_body * body_from_camera` can be checked by eye.

pub mod covariance;
pub mod frames;
pub mod history;
pub mod latency;
pub mod small;
pub mod solver;
pub mod statistics;
pub mod trajectory;

use nalgebra::{
    Isometry3, Matrix3, Matrix3x6, Point3, Quaternion, Rotation3, UnitQuaternion, Vector3, Vector6,
};

pub type Pose = Isometry3<f64>;

/// A time in nanoseconds. Seconds since 1970 in an `f64` would lose them.
pub type Stamp = i64;

pub const SECOND: Stamp = 1_000_000_000;
pub const MILLISECOND: Stamp = 1_000_000;

#[derive(Clone, Copy, Debug)]
pub struct Plane {
    pub point: Point3<f64>,
    /// Of length 1.
    pub normal: Vector3<f64>,
}

impl Plane {
    /// How far a pose's origin is from it.
    pub fn distance(&self, pose: &Pose) -> f64 {
        self.normal.dot(&(pose.translation.vector - self.point.coords)).abs()
    }
}

/// A pose as files and messages hold it.
#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct PoseParts {
    pub position: [f64; 3],
    /// The quaternion's x, y, z and w, with w not negative.
    pub orientation: [f64; 4],
}

pub fn seconds(stamp: Stamp) -> f64 {
    stamp as f64 * 1e-9
}

pub fn nanoseconds(seconds: f64) -> Stamp {
    (seconds * 1e9).round() as Stamp
}

/// A pose from a position and an x, y, z, w quaternion, unless they are not finite or it is zero.
pub fn pose_from(position: [f64; 3], [x, y, z, w]: [f64; 4]) -> Option<Pose> {
    let quaternion = Quaternion::new(w, x, y, z);
    let finite = position.iter().all(|value| value.is_finite()) && quaternion.norm().is_finite();
    let rotation = UnitQuaternion::try_new(quaternion, 1e-6).filter(|_| finite)?;
    Some(Pose::from_parts(position.into(), rotation))
}

/// A pose from a position and fixed-axis roll, pitch and yaw.
pub fn pose_from_rpy(position: [f64; 3], [roll, pitch, yaw]: [f64; 3]) -> Pose {
    Pose::from_parts(position.into(), UnitQuaternion::from_euler_angles(roll, pitch, yaw))
}

pub fn pose_parts(pose: &Pose) -> PoseParts {
    let quaternion = pose.rotation.coords * 1f64.copysign(pose.rotation.w);
    PoseParts { position: pose.translation.vector.into(), orientation: quaternion.into() }
}

/// The rigid motion of a solver's step: a translation, then a rotation vector.
pub fn motion(step: &Vector6<f64>) -> Pose {
    Pose::new(step.fixed_rows::<3>(0).into(), step.fixed_rows::<3>(3).into())
}

/// A pose after a small shift, and a small turn about its own origin.
pub fn moved(pose: &Pose, step: Vector6<f64>) -> Pose {
    let mut rotation = UnitQuaternion::new(step.fixed_rows::<3>(3)) * pose.rotation;
    rotation.renormalize_fast();
    Pose::from_parts((pose.translation.vector + step.xyz()).into(), rotation)
}

/// The inverse of [`motion`].
pub fn step_of(motion: &Pose) -> Vector6<f64> {
    stack(motion.translation.vector, rotation_vector(&motion.rotation))
}

/// The derivative of `motion(step) * point` at a step of zero.
pub fn motion_jacobian(point: &Vector3<f64>) -> Matrix3x6<f64> {
    let mut jacobian = Matrix3x6::identity();
    jacobian.fixed_columns_mut::<3>(3).copy_from(&-point.cross_matrix());
    jacobian
}

/// Axis times angle. Unlike nalgebra's `scaled_axis`, it keeps its precision at tiny angles.
pub fn rotation_vector(rotation: &UnitQuaternion<f64>) -> Vector3<f64> {
    let half_sine = rotation.imag().norm();
    if half_sine == 0.0 {
        return Vector3::zeros();
    }
    rotation.imag() * (2.0 * half_sine.atan2(rotation.w.abs()) / half_sine).copysign(rotation.w)
}

/// The rotation R that best takes vectors a to vectors b, from the sum of b·aᵀ (Kabsch).
pub fn nearest_rotation(products: &Matrix3<f64>) -> Option<UnitQuaternion<f64>> {
    let svd = products.try_svd(true, true, f64::EPSILON, 1000)?;
    let u = svd.u?;
    let v_t = svd.v_t?;
    let signs = Vector3::new(1.0, 1.0, (u * v_t).determinant().signum());
    Some(Rotation3::from_matrix_unchecked(u * Matrix3::from_diagonal(&signs) * v_t).into())
}

/// A twist in other axes.
pub fn turned(rotation: &UnitQuaternion<f64>, twist: &Vector6<f64>) -> Vector6<f64> {
    stack(rotation * twist.xyz(), rotation * twist.fixed_rows::<3>(3).into_owned())
}

pub fn stack(top: Vector3<f64>, bottom: Vector3<f64>) -> Vector6<f64> {
    Vector6::new(top.x, top.y, top.z, bottom.x, bottom.y, bottom.z)
}

#[cfg(test)]
pub mod numeric {
    use nalgebra::{SMatrix, SVector};

    /// Asserts that `analytic` is the derivative of `function` at zero, by central differences.
    #[track_caller]
    pub fn assert_jacobian<const M: usize, const N: usize>(
        analytic: &SMatrix<f64, M, N>,
        function: impl Fn(SVector<f64, N>) -> SVector<f64, M>,
    ) {
        const STEP: f64 = 1e-6;
        let numeric = SMatrix::<f64, M, N>::from_fn(|row, column| {
            let step = SVector::from_fn(|index, _| if index == column { STEP } else { 0.0 });
            (function(step)[row] - function(-step)[row]) / (2.0 * STEP)
        });
        let close = (numeric - analytic).amax() < 1e-6 * numeric.amax().max(1.0);
        assert!(close, "analytic {analytic} numeric {numeric}");
    }

    #[test]
    fn a_motion_and_its_jacobian_agree() {
        let point = nalgebra::Point3::new(0.3, -0.2, 1.4);
        assert_jacobian(&super::motion_jacobian(&point.coords), |step| {
            (super::motion(&step) * point).coords
        });
        let step = nalgebra::Vector6::new(1.0, 2.0, 3.0, -2.0, 0.5, 1e-9);
        assert!((super::step_of(&super::motion(&step)) - step).norm() < 1e-12);
    }
}
