//! The twist that a series of poses shows, by a Kalman filter at constant velocity. It learns how
//! lively the flight is, and no accelerometer has a say in it.

use super::kalman::{BodyTwist, Kalman, POSE, RATE, SURPRISE, TWIST};
use crate::geometry::covariance::{Angles, isotropic};
use crate::geometry::{Plane, Pose, Stamp, moved, seconds, stack, turned};
use nalgebra::{Matrix3, Matrix6, SMatrix, SVector, Vector3, Vector6};

/// Spectral densities of the acceleration in gentle flight, in m²/s³ and rad²/s³. Livelier flight
/// raises them.
const GENTLE_NOISE: [f64; 2] = [0.1, 0.5];
/// In m/s and rad/s, until a second pose shows the twist.
const ANY_SPEED: f64 = 3.0;
/// It covers the bias and the vibration of a MEMS gyro, in rad/s.
const RAW_RATE_SIGMA: f64 = 0.05;
/// A lively spell is remembered for about this long.
const LIVELY_FOR_S: f64 = 0.3;

/// One pose of the series.
pub struct Waypoint<'a> {
    pub stamp: Stamp,
    pub map_from_body: Pose,
    /// Of the errors that it does not share with the one before.
    pub covariance: &'a Matrix6<f64>,
    /// A gyro's rate, in the body's frame.
    pub rate: Option<Vector3<f64>>,
    pub floor: &'a Plane,
}

#[derive(Clone)]
pub struct Differentiator {
    pub stamp: Stamp,
    pub pose: Pose,
    pub twist: Vector6<f64>,
    pub kalman: Kalman<12>,
    /// The process noise that recent changes of velocity have shown.
    liveliness: [f64; 2],
}

impl Differentiator {
    pub fn new(first: &Waypoint) -> Self {
        let mut kalman = Kalman { covariance: SMatrix::zeros() };
        kalman.add_noise(POSE, first.covariance);
        kalman.add_noise(TWIST, &isotropic(ANY_SPEED, ANY_SPEED));
        Self {
            stamp: first.stamp,
            pose: first.map_from_body,
            twist: Vector6::zeros(),
            kalman,
            liveliness: [0.0; 2],
        }
    }

    /// The filter after one more pose. One that surprises it shows how much its noise lacked.
    pub fn after(&self, next: &Waypoint) -> Self {
        let mut filter = self.predicted(next, 1.0);
        let Some(surprise) = filter.observe_pose(next) else { return Self::new(next) };
        if surprise > SURPRISE / 2.0 {
            filter = self.predicted(next, surprise);
            filter.observe_pose(next);
        }
        filter.adapt(self);
        filter
    }

    /// Jumps to a pose, and keeps the twist.
    pub fn jump_to(&mut self, next: &Waypoint) {
        *self = self.predicted(next, 1.0);
        self.twist = turned(&(next.map_from_body.rotation / self.pose.rotation), &self.twist);
        self.pose = next.map_from_body;
        self.kalman.replace(POSE, next.covariance);
    }

    pub fn body_twist(&self) -> BodyTwist {
        self.kalman.body_twist(&self.pose, &self.twist)
    }

    /// The spectral density of the acceleration over the next `dt`, which `jolt` multiplies. A
    /// vehicle that nears the `floor` must stop before it gets there, which adds to it.
    pub fn noise(&self, dt: f64, jolt: f64, floor: &Plane) -> Matrix6<f64> {
        let closing = (-floor.normal.dot(&self.twist.xyz())).max(0.0);
        let room = floor.distance(&self.pose).max(closing * dt).max(f64::EPSILON);
        let stop = stack(floor.normal, Vector3::zeros()) * (closing.powi(3) / room).sqrt();
        let sigma = |part: usize| (jolt * (GENTLE_NOISE[part] + self.liveliness[part])).sqrt();
        isotropic(sigma(0), sigma(1)) + stop * stop.transpose()
    }

    fn predicted(&self, next: &Waypoint, jolt: f64) -> Self {
        let dt = seconds(next.stamp - self.stamp);
        let mut filter = self.clone();
        filter.stamp = next.stamp;
        filter.pose = moved(&self.pose, self.twist * dt);
        filter.kalman.coast(dt, &self.noise(dt, jolt, next.floor));
        if let Some(rate) = next.rate {
            let innovation = filter.pose.rotation * rate - filter.twist.fixed_rows::<3>(3);
            let noise = Matrix3::identity() * RAW_RATE_SIGMA.powi(2);
            if let Some(correction) = filter.kalman.observe_part(RATE, &innovation, &noise) {
                filter.apply(&correction.step);
            }
        }
        filter
    }

    /// Returns the normalised innovation squared.
    fn observe_pose(&mut self, next: &Waypoint) -> Option<f64> {
        let innovation = Angles::World.error(&next.map_from_body, &self.pose);
        let correction = self.kalman.observe_part(POSE, &innovation, next.covariance)?;
        self.apply(&correction.step);
        correction.surprise.is_finite().then_some(correction.surprise)
    }

    fn apply(&mut self, step: &SVector<f64, 12>) {
        self.pose = moved(&self.pose, step.fixed_rows::<6>(POSE).into());
        self.twist += step.fixed_rows::<6>(TWIST);
    }

    /// Learns the process noise from the change of twist since `earlier`.
    fn adapt(&mut self, earlier: &Self) {
        let dt = seconds(self.stamp - earlier.stamp);
        let change = self.twist - earlier.twist;
        let share = (dt / LIVELY_FOR_S).min(1.0);
        for part in 0..2 {
            // While the twist was unknown, its change shows no acceleration.
            let variance = |filter: &Self| filter.kalman.block::<3>(TWIST + 3 * part).trace();
            if variance(earlier) < 2.0 * variance(self) {
                let shown = change.fixed_rows::<3>(3 * part).norm_squared() / dt;
                self.liveliness[part] += share * (shown - self.liveliness[part]);
            }
        }
    }
}
