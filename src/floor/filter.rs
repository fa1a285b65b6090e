//! A Kalman filter of the body's pose and twist at constant velocity, with a clone of the
//! keyframe's pose.
//!
//! Errors and velocities are along and about the map's axes.

use super::Plane;
use crate::geometry::covariance::{Angles, isotropic};
use crate::geometry::small::{inverse, product};
use crate::geometry::{Pose, moved, stack};
use nalgebra::{Matrix3, Matrix6, SMatrix, SVector, Vector3, Vector6};
use std::ops::AddAssign;

/// Where each part starts in the state.
const KEY: usize = 0;
const POSE: usize = 6;
const TWIST: usize = 12;
/// Spectral densities of the acceleration in gentle flight, in m²/s³ and rad²/s³. Livelier flight
/// raises them.
const LEAST_NOISE: [f64; 2] = [0.1, 0.5];
/// A pose whose normalised innovation squared is above this does not fit the motion so far.
pub const SURPRISE: f64 = 40.0;

/// A change of the keyframe's pose and of the present one.
pub type Step = SVector<f64, 12>;
pub type StepCovariance = SMatrix<f64, 12, 12>;

#[derive(Clone)]
pub struct Filter {
    /// Both are `map_from_body`.
    pub key: Pose,
    pub pose: Pose,
    pub twist: Vector6<f64>,
    covariance: SMatrix<f64, 18, 18>,
    /// The process noise that recent changes of velocity have shown.
    noise: [f64; 2],
}

impl Filter {
    pub fn new(pose: Pose, covariance: &Matrix6<f64>) -> Self {
        /// In m/s and rad/s, until a second frame shows the twist.
        const ANY_SPEED: f64 = 3.0;
        let mut filter = Self {
            key: pose,
            pose,
            twist: Vector6::zeros(),
            covariance: SMatrix::zeros(),
            noise: [0.0; 2],
        };
        filter.replace(POSE, covariance);
        filter.replace(TWIST, &isotropic(ANY_SPEED, ANY_SPEED));
        filter
    }

    /// `jolt` multiplies the process noise. A vehicle that nears the `floor` must stop before it
    /// gets there, which adds noise along the floor's normal.
    pub fn predict(&mut self, dt: f64, jolt: f64, floor: &Plane) {
        let closing = (-floor.normal.dot(&self.twist.xyz())).max(0.0);
        let stop = stack(floor.normal, Vector3::zeros())
            * (closing.powi(3) / floor.distance(&self.pose).max(closing * dt).max(f64::EPSILON))
                .sqrt();
        let [linear, angular] =
            [0, 1].map(|part| (jolt * (LEAST_NOISE[part] + self.noise[part])).sqrt());
        let noise = isotropic(linear, angular) + stop * stop.transpose();
        self.pose = moved(&self.pose, self.twist * dt);
        let covariance = &mut self.covariance;
        let rows = covariance.fixed_rows::<6>(POSE) + covariance.fixed_rows::<6>(TWIST) * dt;
        covariance.fixed_rows_mut::<6>(POSE).copy_from(&rows);
        let columns =
            covariance.fixed_columns::<6>(POSE) + covariance.fixed_columns::<6>(TWIST) * dt;
        covariance.fixed_columns_mut::<6>(POSE).copy_from(&columns);
        for (row, column, factor) in [
            (POSE, POSE, dt * dt / 3.0),
            (POSE, TWIST, dt / 2.0),
            (TWIST, POSE, dt / 2.0),
            (TWIST, TWIST, 1.0),
        ] {
            covariance.fixed_view_mut::<6, 6>(row, column).add_assign(noise * (factor * dt));
        }
    }

    /// Learns the process noise from the change of twist since `earlier`, which was `dt` seconds
    /// ago.
    pub fn adapt(&mut self, earlier: &Self, dt: f64) {
        const MEMORY_S: f64 = 0.3;
        let change = self.twist - earlier.twist;
        let share = (dt / MEMORY_S).min(1.0);
        for part in 0..2 {
            // While the twist was unknown, its change shows no acceleration.
            let variance =
                |filter: &Self| filter.block(TWIST).fixed_view::<3, 3>(3 * part, 3 * part).trace();
            if variance(earlier) < 2.0 * variance(self) {
                self.noise[part] += share
                    * (change.fixed_rows::<3>(3 * part).norm_squared() / dt - self.noise[part]);
            }
        }
    }

    /// Returns the normalised innovation squared.
    pub fn observe_pose(&mut self, pose: &Pose, covariance: &Matrix6<f64>) -> f64 {
        self.observe(POSE, Angles::World.error(pose, &self.pose), covariance)
    }

    /// Takes a gyro's rate, in the body's frame.
    pub fn observe_rate(&mut self, rate: &Vector3<f64>) {
        /// It covers the bias and the vibration of a MEMS gyro, in rad/s.
        const GYRO_SIGMA: f64 = 0.05;
        let innovation = self.pose.rotation * rate - self.twist.fixed_rows::<3>(3);
        self.observe(TWIST + 3, innovation, &(Matrix3::identity() * GYRO_SIGMA.powi(2)));
    }

    fn observe<const M: usize>(
        &mut self,
        at: usize,
        innovation: SVector<f64, M>,
        noise: &SMatrix<f64, M, M>,
    ) -> f64 {
        let Some(weight) = inverse(&(self.covariance.fixed_view::<M, M>(at, at) + noise)) else {
            return f64::INFINITY;
        };
        let cross: SMatrix<f64, 18, M> = self.covariance.fixed_columns::<M>(at).into();
        let gain = product(&cross, &weight);
        let step = product(&gain, &innovation);
        (self.key, self.pose) = self.poses_after(&step.fixed_rows::<12>(KEY).into());
        self.twist += step.fixed_rows::<6>(TWIST);
        self.covariance -= product(&gain, &cross.transpose());
        self.covariance.fill_upper_triangle_with_lower_triangle();
        innovation.dot(&product(&weight, &innovation))
    }

    pub fn poses_after(&self, step: &Step) -> (Pose, Pose) {
        (
            moved(&self.key, step.fixed_rows::<6>(KEY).into()),
            moved(&self.pose, step.fixed_rows::<6>(POSE).into()),
        )
    }

    /// The inverse of the covariance of both poses.
    pub fn prior(&self) -> Option<StepCovariance> {
        inverse(&self.covariance.fixed_view::<12, 12>(KEY, KEY).into())
    }

    /// Takes a better estimate of both poses, and moves the twist with them. The keyframe stays as
    /// it was (a Schmidt update): every frame is matched to the same pixels of it, which must not
    /// count twice.
    pub fn accept(&mut self, prior: &StepCovariance, step: &Step, posterior: &StepCovariance) {
        let cross: SMatrix<f64, 6, 12> = self.covariance.fixed_view::<6, 12>(TWIST, KEY).into();
        let regression = cross * prior;
        let twist = self.block(TWIST)
            + regression * (posterior * regression.transpose() - cross.transpose());
        let key = self.block(KEY);
        self.covariance.fixed_view_mut::<12, 12>(KEY, KEY).copy_from(posterior);
        self.covariance.fixed_view_mut::<6, 6>(KEY, KEY).copy_from(&key);
        self.covariance.fixed_view_mut::<6, 12>(TWIST, KEY).copy_from(&(regression * posterior));
        self.covariance.fixed_view_mut::<6, 6>(TWIST, TWIST).copy_from(&twist);
        self.covariance.fill_upper_triangle_with_lower_triangle();
        self.pose = self.poses_after(step).1;
        self.twist += regression * step;
    }

    /// The present frame becomes the keyframe.
    pub fn clone_pose(&mut self) {
        self.key = self.pose;
        for axis in 0..6 {
            self.covariance.set_row(KEY + axis, &self.covariance.row(POSE + axis).into_owned());
            self.covariance
                .set_column(KEY + axis, &self.covariance.column(POSE + axis).into_owned());
        }
    }

    /// An earlier frame becomes the keyframe. The last poses erred alike, so the filter has trusted
    /// their mean too much, and the pose gets `widening` added to its covariance.
    pub fn set_key(&mut self, pose: Pose, covariance: &Matrix6<f64>, widening: &Matrix6<f64>) {
        self.key = pose;
        self.replace(KEY, covariance);
        let widened = self.block(POSE) + widening;
        self.covariance.fixed_view_mut::<6, 6>(POSE, POSE).copy_from(&widened);
    }

    /// Jumps to a pose, and keeps the twist.
    pub fn set_pose(&mut self, pose: Pose, covariance: &Matrix6<f64>) {
        let turn = pose.rotation / self.pose.rotation;
        self.twist =
            stack(turn * self.twist.xyz(), turn * self.twist.fixed_rows::<3>(3).into_owned());
        self.pose = pose;
        self.replace(POSE, covariance);
    }

    pub fn pose_covariance(&self) -> Matrix6<f64> {
        self.block(POSE)
    }

    /// The twist in the body's frame, and its covariance.
    pub fn body_twist(&self) -> (Vector6<f64>, Matrix6<f64>) {
        let to_body = self.pose.rotation.inverse().to_rotation_matrix().into_inner();
        let mut jacobian = SMatrix::<f64, 6, 12>::zeros();
        for part in [0, 3] {
            let by_attitude = to_body * self.twist.fixed_rows::<3>(part).cross_matrix();
            jacobian.fixed_view_mut::<3, 3>(part, 3).copy_from(&by_attitude);
            jacobian.fixed_view_mut::<3, 3>(part, 6 + part).copy_from(&to_body);
        }
        let spread = product(&jacobian, &self.covariance.fixed_view::<12, 12>(POSE, POSE).into());
        (
            jacobian.fixed_columns::<6>(6) * self.twist,
            product(&spread, &jacobian.transpose()).symmetric_part(),
        )
    }

    fn block(&self, at: usize) -> Matrix6<f64> {
        self.covariance.fixed_view::<6, 6>(at, at).into()
    }

    /// Makes one part independent of the others.
    fn replace(&mut self, at: usize, covariance: &Matrix6<f64>) {
        self.covariance.fixed_rows_mut::<6>(at).fill(0.0);
        self.covariance.fixed_columns_mut::<6>(at).fill(0.0);
        self.covariance.fixed_view_mut::<6, 6>(at, at).copy_from(covariance);
    }
}
