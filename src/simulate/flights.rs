//! The built-in flights, for a camera that looks down at a map near z = 0.

use crate::geometry::history::Stamped;
use crate::geometry::trajectory::Trajectory;
use crate::geometry::{Pose, Stamp, nanoseconds, pose_from_rpy, seconds};
use crate::map::{Tag, TagMap};
use nalgebra::Vector3;
use std::f64::consts::TAU;

/// Simulated flights start on a clock like a real one, so that stamps need all their digits.
const START: Stamp = 1_700_000_000_000_000_000;
/// Fine enough that the corners between samples do not show in an exposure.
const SAMPLE_PERIOD: Stamp = 1_000_000;
/// Sensors take every so many of those samples.
pub const SENSOR_STRIDE: usize = 5;

/// The camera's height while the vehicle is on the ground.
pub const ON_THE_GROUND_M: f64 = 0.05;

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
    /// From the ground to the ground, on the map's take-off sheet if it has one.
    Ground,
}

#[derive(Clone, Copy, Debug)]
pub struct FlightPlan {
    pub flight: Flight,
    pub duration_s: f64,
    pub height_m: f64,
    pub yaw_rad: f64,
}

impl FlightPlan {
    /// `map_from_body` over time.
    pub fn track(&self, map: &TagMap, body_from_camera: &Pose) -> Trajectory {
        let corners = || map.tags().iter().map(|tag| tag.centre().coords);
        let low = corners().reduce(|a, b| a.inf(&b)).unwrap_or_default();
        let high = corners().reduce(|a, b| a.sup(&b)).unwrap_or_default();
        let middle = |sheet: Vec<Tag>| {
            sheet.iter().map(|tag| tag.centre().coords).sum::<Vector3<f64>>() / sheet.len() as f64
        };
        let lens =
            pose_from_rpy([0.0; 3], [0.0, 0.0, self.yaw_rad]) * body_from_camera.translation.vector;
        let rest = map.sheets().next().map_or((low + high) / 2.0, middle)
            + Vector3::z() * ON_THE_GROUND_M
            - lens;
        let stamps = (0..=nanoseconds(self.duration_s)).step_by(SAMPLE_PERIOD as usize);
        Trajectory::new(
            stamps
                .map(|stamp| Stamped {
                    stamp: START + stamp,
                    value: self.pose(seconds(stamp), (low + high) / 2.0, (high - low) / 2.0, rest),
                })
                .collect(),
        )
    }

    fn pose(
        &self,
        time: f64,
        centre: Vector3<f64>,
        half_extent: Vector3<f64>,
        rest: Vector3<f64>,
    ) -> Pose {
        let wave = |amplitude: f64, period_s: f64| amplitude * (TAU * time / period_s).sin();
        let reach = (half_extent * 0.5).map(|half| half.min(0.8));
        let height = self.height_m;
        let progress = time / self.duration_s;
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
            Flight::Ground => {
                // From 0 to 1 and back, smoothly, between these shares of the flight and their
                // mirror images.
                let swell = |from: f64, to: f64| {
                    let share =
                        ((progress.min(1.0 - progress) - from) / (to - from)).clamp(0.0, 1.0);
                    share * share * (3.0 - 2.0 * share)
                };
                let up = swell(0.05, 0.3);
                let away = swell(0.2, 0.5);
                let aside = Vector3::new(wave(0.5 * reach.x, 6.0), wave(0.5 * reach.y, 4.0), 0.0);
                let way = (centre - rest).xy().push(0.0).cap_magnitude(1.5) + aside;
                let offset =
                    rest - centre + way * away + Vector3::z() * (height + centre.z - rest.z) * up;
                (
                    offset.into(),
                    [wave(0.06 * up, 2.3), wave(0.06 * up, 3.1), wave(0.3 * away, 10.0)],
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
