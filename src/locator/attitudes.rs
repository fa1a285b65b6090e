//! Which way is up in the body's frame over time, from the orientation of an IMU.

use crate::formats::messages::{Imu, Message};
use crate::geometry::frames::FrameTree;
use crate::geometry::{Stamp, pose_from};
use nalgebra::Vector3;
use std::collections::VecDeque;

/// A quadrotor tilts by a few degrees in this long, and an IMU sends several messages.
const FARTHEST: u64 = 50_000_000;

#[derive(Default)]
pub struct Attitudes {
    /// In order of time.
    ups: VecDeque<(Stamp, Vector3<f64>)>,
    /// How many to keep, where they come without end.
    pub most: Option<usize>,
}

impl Attitudes {
    /// Takes a serialised Imu, if it has an orientation. One whose frame is not in the `tree` is taken
    /// to be in the `body`'s.
    pub fn add(&mut self, bytes: &[u8], tree: &FrameTree, body: &str) {
        // A first variance of -1 says that there is no orientation.
        let Some(imu) = Imu::decode(bytes).ok().filter(|imu| imu.orientation_covariance[0] >= 0.0) else {
            return;
        };
        let Some(world_from_imu) = pose_from([0.0; 3], imu.orientation) else { return };
        let (stamp, body_from_imu) =
            (imu.header.stamp(), tree.between(body, &imu.header.frame_id, None).unwrap_or_default());
        if let Some(most) = self.most {
            // They come in order, unless the clock has started again.
            let kept = if self.ups.back().is_some_and(|(last, _)| *last > stamp) { 0 } else { most };
            self.ups.drain(..self.ups.len().saturating_sub(kept));
        }
        let up = body_from_imu.rotation * world_from_imu.rotation.inverse() * Vector3::z();
        self.ups.insert(self.ups.partition_point(|(other, _)| *other <= stamp), (stamp, up));
    }

    pub fn up_at(&self, stamp: Stamp) -> Option<Vector3<f64>> {
        let next = self.ups.partition_point(|(time, _)| *time < stamp);
        let around = self.ups.range(next.saturating_sub(1)..self.ups.len().min(next + 1));
        let (time, up) = around.min_by_key(|(time, _)| time.abs_diff(stamp))?;
        (time.abs_diff(stamp) <= FARTHEST).then_some(*up)
    }

    pub fn is_empty(&self) -> bool {
        self.ups.is_empty()
    }
}

pub const NO_ATTITUDE: &str = "imu.enabled is set, but no Imu message with an orientation has come; check its topic, or turn the setting off";
