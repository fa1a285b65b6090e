//! The covariance of an error-state Kalman filter whose state starts with a pose and a twist.
//!
//! Errors and velocities are along and about the map's axes.

use crate::geometry::Pose;
use crate::geometry::small::{inverse, product};
use nalgebra::{Matrix6, SMatrix, SVector, Vector6};
use std::ops::AddAssign;

/// Where each part starts in the state.
pub const POSE: usize = 0;
pub const ATTITUDE: usize = 3;
pub const TWIST: usize = 6;
pub const RATE: usize = 9;
/// A measurement whose normalised innovation squared is above this does not fit the motion so far.
pub const SURPRISE: f64 = 40.0;

/// A velocity and a rate of turn in the body's frame.
#[derive(Clone, Copy, Debug)]
pub struct BodyTwist {
    pub value: Vector6<f64>,
    pub covariance: Matrix6<f64>,
}

/// What a measurement changes in the state, and its normalised innovation squared.
pub struct Correction<const N: usize> {
    pub step: SVector<f64, N>,
    pub surprise: f64,
}

#[derive(Clone)]
pub struct Kalman<const N: usize> {
    pub covariance: SMatrix<f64, N, N>,
}

impl<const N: usize> Kalman<N> {
    pub fn block<const M: usize>(&self, at: usize) -> SMatrix<f64, M, M> {
        self.covariance.fixed_view::<M, M>(at, at).into()
    }

    pub fn add_noise<const M: usize>(&mut self, at: usize, noise: &SMatrix<f64, M, M>) {
        self.covariance.fixed_view_mut::<M, M>(at, at).add_assign(noise);
    }

    /// Makes one part independent of the others.
    pub fn replace<const M: usize>(&mut self, at: usize, covariance: &SMatrix<f64, M, M>) {
        self.covariance.fixed_rows_mut::<M>(at).fill(0.0);
        self.covariance.fixed_columns_mut::<M>(at).fill(0.0);
        self.add_noise(at, covariance);
    }

    /// The part at `to` becomes a linear function of the part at `from`, which may overlap it.
    pub fn assign<const R: usize, const C: usize>(
        &mut self,
        to: usize,
        jacobian: &SMatrix<f64, R, C>,
        from: usize,
    ) {
        let source: SMatrix<f64, N, C> = self.covariance.fixed_columns::<C>(from).into();
        let cross = product(&source, &jacobian.transpose());
        let own = product(jacobian, &cross.fixed_rows::<C>(from).into()).symmetric_part();
        self.covariance.fixed_columns_mut::<R>(to).copy_from(&cross);
        self.covariance.fixed_rows_mut::<R>(to).tr_copy_from(&cross);
        self.covariance.fixed_view_mut::<R, R>(to, to).copy_from(&own);
    }

    /// Moves on at constant velocity. `noise` is the spectral density of the acceleration.
    pub fn coast(&mut self, dt: f64, noise: &Matrix6<f64>) {
        let covariance = &mut self.covariance;
        let rows = covariance.fixed_rows::<6>(TWIST) * dt;
        covariance.fixed_rows_mut::<6>(POSE).add_assign(rows);
        let columns = covariance.fixed_columns::<6>(TWIST) * dt;
        covariance.fixed_columns_mut::<6>(POSE).add_assign(columns);
        for (row, column, factor) in [
            (POSE, POSE, dt * dt / 3.0),
            (POSE, TWIST, dt / 2.0),
            (TWIST, POSE, dt / 2.0),
            (TWIST, TWIST, 1.0),
        ] {
            covariance.fixed_view_mut::<6, 6>(row, column).add_assign(noise * (factor * dt));
        }
    }

    /// Takes a measurement of the part at `at`.
    pub fn observe_part<const M: usize>(
        &mut self,
        at: usize,
        innovation: &SVector<f64, M>,
        noise: &SMatrix<f64, M, M>,
    ) -> Option<Correction<N>> {
        let cross = self.covariance.fixed_columns::<M>(at).into();
        self.correct(&cross, innovation, &(self.block(at) + noise))
    }

    pub fn observe<const M: usize>(
        &mut self,
        jacobian: &SMatrix<f64, M, N>,
        innovation: &SVector<f64, M>,
        noise: &SMatrix<f64, M, M>,
    ) -> Option<Correction<N>> {
        let cross = product(&self.covariance, &jacobian.transpose());
        self.correct(&cross, innovation, &(product(jacobian, &cross) + noise))
    }

    fn correct<const M: usize>(
        &mut self,
        cross: &SMatrix<f64, N, M>,
        innovation: &SVector<f64, M>,
        spread: &SMatrix<f64, M, M>,
    ) -> Option<Correction<N>> {
        let weight = inverse(spread)?;
        let gain = product(cross, &weight);
        self.covariance -= product(&gain, &cross.transpose());
        self.covariance.fill_upper_triangle_with_lower_triangle();
        let surprise = innovation.dot(&product(&weight, innovation));
        Some(Correction { step: product(&gain, innovation), surprise })
    }

    /// The state's `twist` in the frame of the body at `pose`.
    pub fn body_twist(&self, pose: &Pose, twist: &Vector6<f64>) -> BodyTwist {
        let to_body = pose.rotation.inverse().to_rotation_matrix().into_inner();
        let mut jacobian = SMatrix::<f64, 6, 12>::zeros();
        for part in [0, 3] {
            let by_attitude = to_body * twist.fixed_rows::<3>(part).cross_matrix();
            jacobian.fixed_view_mut::<3, 3>(part, ATTITUDE).copy_from(&by_attitude);
            jacobian.fixed_view_mut::<3, 3>(part, TWIST + part).copy_from(&to_body);
        }
        let spread = product(&jacobian, &self.block::<12>(POSE));
        BodyTwist {
            value: jacobian.fixed_columns::<6>(TWIST) * twist,
            covariance: product(&spread, &jacobian.transpose()).symmetric_part(),
        }
    }
}
