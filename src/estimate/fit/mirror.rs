//! Which of the two mirrored planar solutions is meant, and how surely.
//!
//! The frame's own χ² speaks, and so may earlier frames and the IMU. Those two only choose: either
//! solution is a fit of this frame alone.

use crate::geometry::{Pose, Stamp, seconds};
use nalgebra::Vector3;

/// An attitude that is five standard deviations off says nothing more by being further.
const MOST_TILT_CHI2: f64 = 25.0;
/// How fast a lively quadrotor turns, as a standard deviation in rad/s.
const TURN_RATE: f64 = 3.0;

/// The other solution.
#[derive(Clone, Copy)]
pub struct Rival {
    pub camera_from_map: Pose,
    /// Twice the logarithm of the odds against it.
    pub log_odds: f64,
}

impl Rival {
    pub fn probability(&self) -> f64 {
        1.0 / (1.0 + (self.log_odds / 2.0).exp())
    }
}

/// Which way is up in the camera's frame, by the IMU.
#[derive(Clone, Copy)]
pub struct Up {
    pub direction: Vector3<f64>,
    pub sigma_rad: f64,
}

/// What an earlier frame proved.
pub struct Earlier {
    pub stamp: Stamp,
    pub camera_from_map: Pose,
    /// Of its attitude, were it the right solution.
    pub variance_rad2: f64,
    pub log_odds: f64,
}

#[derive(Default)]
pub struct Priors {
    pub stamp: Stamp,
    pub up: Option<Up>,
    pub earlier: Option<Earlier>,
}

impl Priors {
    /// Twice the log odds for the first solution, given its advantage in χ². `variance_rad2` is
    /// that of either one's attitude.
    pub fn log_odds(&self, solutions: [&Pose; 2], advantage_chi2: f64, variance_rad2: f64) -> f64 {
        let tilts = self.up.map_or([0.0; 2], |up| {
            let tilt = |pose: &Pose| (pose.rotation * Vector3::z()).angle(&up.direction);
            solutions.map(|pose| {
                (tilt(pose).powi(2) / (up.sigma_rad.powi(2) + variance_rad2)).min(MOST_TILT_CHI2)
            })
        });
        let now = advantage_chi2 + tilts[1] - tilts[0];
        let before = self.earlier.as_ref().map_or(0.0, |earlier| {
            let turned = TURN_RATE * seconds(self.stamp.saturating_sub(earlier.stamp));
            let turns = solutions
                .map(|pose| pose.rotation.angle_to(&earlier.camera_from_map.rotation).powi(2));
            let log_odds =
                (turns[1] - turns[0]) / (earlier.variance_rad2 + variance_rad2 + turned * turned);
            log_odds.abs().min(earlier.log_odds).copysign(log_odds)
        });
        // A tag's errors last from frame to frame, so frames that agree count once, and not twice.
        if now * before > 0.0 { now.abs().max(before.abs()).copysign(now) } else { now + before }
    }
}
