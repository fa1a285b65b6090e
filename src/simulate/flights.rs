//! The built-in flights, for a camera that looks down at a map near z = 0.

use crate::geometry::trajectory::Trajectory;
use crate::geometry::{Pose, Stamp, nanoseconds, pose_from_rpy, seconds};
use crate::map::Tag;
use nalgebra::Vector3;
use std::f64::consts::TAU;

/// Simulated flights start on a clock like a real one, so that stamps need all their digits.
const START: Stamp = 1_700_000_000_000_000_000;
/// Fine enough that the corners between samples do not show in an exposure.
const SAMPLE_PERIOD: Stamp = 1_000_000;
/// Sensors take every so many of those samples.
pub const SENSOR_STRIDE: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Flight {
    /// A gentle figure of eight.
    Tour,
    /// Quick tilts and turns about every axis, as `calibrate` needs.
    Lively,
    /// Still, but for the noise.
    Hover,
    /// Back and forth over the whole map, as `survey` needs.
    Sweep,
    /// A descent from 3.6 m to 1.4 m over a landing circle.
    Approach,
}

#[derive(Clone, Copy, Debug)]
pub struct Plan {
    pub flight: Flight,
    pub duration_s: f64,
    pub height_m: f64,
    pub yaw_rad: f64,
}

impl Plan {
    /// `map_from_body` over time.
    pub fn track(&self, tags: &[Tag]) -> Trajectory {
        let corners = || tags.iter().map(|tag| tag.centre().coords);
        let (low, high) = (
            corners().reduce(|a, b| a.inf(&b)).unwrap_or_default(),
            corners().reduce(|a, b| a.sup(&b)).unwrap_or_default(),
        );
        let stamps = (0..=nanoseconds(self.duration_s)).step_by(SAMPLE_PERIOD as usize);
        Trajectory::new(
            stamps
                .map(|stamp| {
                    (START + stamp, self.pose(seconds(stamp), (low + high) / 2.0, (high - low) / 2.0))
                })
                .collect(),
        )
    }

    fn pose(&self, time: f64, centre: Vector3<f64>, half_extent: Vector3<f64>) -> Pose {
        let wave = |amplitude: f64, period_s: f64| amplitude * (TAU * time / period_s).sin();
        let (reach, height, progress) =
            ((half_extent * 0.5).map(|half| half.min(0.8)), self.height_m, time / self.duration_s);
        let (offset, [roll, pitch, yaw]) = match self.flight {
            Flight::Tour => (
                [wave(reach.x, 12.0), wave(reach.y, 6.0), height + wave(0.15 * height, 9.0)],
                [wave(0.06, 2.3), wave(0.06, 3.1), wave(0.3, 10.0)],
            ),
            Flight::Lively => (
                [wave(reach.x, 5.3), wave(reach.y, 3.7), height + wave(0.2 * height, 4.1)],
                [wave(0.3, 1.9), wave(0.3, 2.3), wave(1.3, 7.0)],
            ),
            Flight::Hover => ([0.0, 0.0, height], [0.0; 3]),
            Flight::Sweep => {
                let laps = (half_extent.y / (0.5 * height)).ceil().max(1.0);
                let along = half_extent.x * (TAU * laps * progress).sin();
                (
                    [along, half_extent.y * (2.0 * progress - 1.0), height],
                    [wave(0.1, 2.3), wave(0.1, 3.1), wave(0.5, 10.0)],
                )
            }
            Flight::Approach => {
                let left = 1.0 - progress;
                let position =
                    [0.5 * left + wave(0.08, 3.3), -0.2 * left + wave(0.08, 4.1), 1.4 + 2.2 * left];
                return pose_from_rpy(
                    position,
                    [wave(0.04, 2.3), wave(0.04, 3.1), self.yaw_rad + wave(0.2, 10.0)],
                );
            }
        };
        pose_from_rpy((centre + Vector3::from(offset)).into(), [roll, pitch, self.yaw_rad + yaw])
    }
}
