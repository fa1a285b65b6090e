//! What an IMU says of the body over time: which way is up, and how fast it turns.

use crate::formats::messages::{Imu, Message};
use crate::geometry::frames::FrameTree;
use crate::geometry::{Stamp, pose_from};
use nalgebra::Vector3;
use std::collections::VecDeque;

/// A quadrotor tilts by a few degrees in this long, and an IMU sends several messages.
const FARTHEST: u64 = 50_000_000;
/// Its rate changes far sooner.
const FARTHEST_RATE: u64 = 10_000_000;

/// In the body's frame.
#[derive(Clone, Copy, Default)]
pub struct Reading {
    pub up: Option<Vector3<f64>>,
    pub rate: Option<Vector3<f64>>,
}

#[derive(Default)]
pub struct Readings {
    /// In order of time.
    all: VecDeque<(Stamp, Reading)>,
    /// How many to keep, where they come without end.
    pub most: Option<usize>,
}

impl Readings {
    /// Takes a serialised Imu. One whose frame is not in the `tree` is taken to be in the `body`'s.
    pub fn add(&mut self, bytes: &[u8], tree: &FrameTree, body: &str) {
        let Ok(imu) = Imu::decode(bytes) else { return };
        let (stamp, body_from_imu) =
            (imu.header.stamp(), tree.between(body, &imu.header.frame_id, None).unwrap_or_default());
        // A first variance of -1 says that there is no such measurement.
        let world_from_imu =
            pose_from([0.0; 3], imu.orientation).filter(|_| imu.orientation_covariance[0] >= 0.0);
        let rate = Some(Vector3::from(imu.angular_velocity))
            .filter(|rate| imu.angular_velocity_covariance[0] >= 0.0 && rate.norm().is_finite());
        let reading = Reading {
            up: world_from_imu.map(|pose| body_from_imu.rotation * pose.rotation.inverse() * Vector3::z()),
            rate: rate.map(|rate| body_from_imu.rotation * rate),
        };
        if let Some(most) = self.most {
            // They come in order, unless the clock has started again.
            let kept = if self.all.back().is_some_and(|(last, _)| *last > stamp) { 0 } else { most };
            self.all.drain(..self.all.len().saturating_sub(kept));
        }
        self.all.insert(self.all.partition_point(|(other, _)| *other <= stamp), (stamp, reading));
    }

    pub fn at(&self, stamp: Stamp) -> Reading {
        let next = self.all.partition_point(|(time, _)| *time < stamp);
        let near = |index: usize| self.all.get(index).filter(|(time, _)| time.abs_diff(stamp) <= FARTHEST);
        let (before, after) = (next.checked_sub(1).and_then(near), near(next));
        let Some((time, nearest)) =
            before.into_iter().chain(after).min_by_key(|(time, _)| time.abs_diff(stamp))
        else {
            return Reading::default();
        };
        let between = before.zip(after).and_then(|((start, from), (end, to))| {
            Some(from.rate?.lerp(&to.rate?, (stamp - start) as f64 / (end - start) as f64))
        });
        Reading {
            up: nearest.up,
            rate: between.or(nearest.rate.filter(|_| time.abs_diff(stamp) <= FARTHEST_RATE)),
        }
    }

    /// What to say if it has nothing that is of use, with or without a `rolling` shutter.
    pub fn warning(&self, rolling: bool) -> Option<String> {
        let is_useful =
            |(_, reading): &(Stamp, Reading)| reading.up.is_some() || (rolling && reading.rate.is_some());
        let wanted = if rolling { "" } else { " with an orientation" };
        (!self.all.iter().any(is_useful))
            .then(|| format!("imu.enabled is set, but no Imu message{wanted} has come; check its topic, or turn the setting off"))
    }
}
