//! What an IMU says of the camera at a frame's stamp: which way is up, and how fast it turns.

use super::intake::DISCOVERY;
use crate::estimate::{Inertial, Up};
use crate::formats::messages::{Imu, Message};
use crate::geometry::frames::FrameTree;
use crate::geometry::{Stamp, pose_from};
use crate::locator::Setup;
use nalgebra::Vector3;
use std::collections::VecDeque;

/// A quadrotor tilts by a few degrees in this long, and an IMU sends several messages.
const FARTHEST: u64 = 50_000_000;
/// Its rate changes far sooner.
const FARTHEST_RATE: u64 = 10_000_000;
/// Two seconds of the quickest IMU, which is more than any image waits or is late by.
const MOST_READINGS: usize = 2000;

/// In the IMU's own frame.
#[derive(Clone, Copy)]
struct Reading {
    stamp: Stamp,
    up: Option<Vector3<f64>>,
    rate: Option<Vector3<f64>>,
}

#[derive(Default)]
pub struct Readings {
    /// In order of time.
    all: VecDeque<Reading>,
    /// The IMU's frame, and when it was first heard.
    frame: String,
    since: Stamp,
}

impl Readings {
    /// Takes a serialised Imu.
    pub fn add(&mut self, bytes: &[u8], now: Stamp) {
        let Ok(imu) = Imu::decode(bytes) else { return };
        let stamp = imu.header.stamp();
        if self.all.is_empty() || self.frame != imu.header.frame_id {
            *self = Self { all: VecDeque::new(), frame: imu.header.frame_id, since: now };
        }
        // A first variance of -1 says that there is no such measurement.
        let world_from_imu =
            pose_from([0.0; 3], imu.orientation).filter(|_| imu.orientation_covariance[0] >= 0.0);
        let rate = Some(Vector3::from(imu.angular_velocity))
            .filter(|rate| imu.angular_velocity_covariance[0] >= 0.0 && rate.norm().is_finite());
        // They come in order, unless the clock has started again.
        let kept = if self.all.back().is_some_and(|last| last.stamp > stamp) { 0 } else { MOST_READINGS };
        self.all.drain(..self.all.len().saturating_sub(kept));
        self.all.push_back(Reading {
            stamp,
            up: world_from_imu.map(|pose| pose.rotation.inverse() * Vector3::z()),
            rate,
        });
    }

    /// Whether a frame that has `waited` so long should wait on for the reading after its stamp.
    pub fn is_awaited(&self, stamp: Stamp, waited: Stamp) -> bool {
        let is_behind = |last: &Reading| last.stamp < stamp && last.stamp.abs_diff(stamp) <= FARTHEST;
        waited < FARTHEST as Stamp && self.all.back().is_none_or(is_behind)
    }

    /// An IMU with no frame is taken to be in the body's, as robot_localization takes it.
    pub fn at(&self, stamp: Stamp, tree: &FrameTree, setup: &Setup) -> Inertial {
        let next = self.all.partition_point(|reading| reading.stamp < stamp);
        let near =
            |index: usize| self.all.get(index).filter(|reading| reading.stamp.abs_diff(stamp) <= FARTHEST);
        let (before, after) = (next.checked_sub(1).and_then(near), near(next));
        let nearest = before.into_iter().chain(after).min_by_key(|reading| reading.stamp.abs_diff(stamp));
        let Some(nearest) = nearest.filter(|_| setup.config.imu.enabled) else { return Inertial::default() };
        let body_from_imu = tree.between(&setup.config.frames.body, &self.frame, None).unwrap_or_default();
        let to_camera = setup.camera.mount.body_from_sensor.rotation.inverse() * body_from_imu.rotation;
        let between = before.zip(after).and_then(|(from, to)| {
            Some(from.rate?.lerp(&to.rate?, (stamp - from.stamp) as f64 / (to.stamp - from.stamp) as f64))
        });
        let rate = between.or(nearest.rate.filter(|_| nearest.stamp.abs_diff(stamp) <= FARTHEST_RATE));
        Inertial {
            up: nearest
                .up
                .map(|up| Up { direction: to_camera * up, sigma_rad: setup.config.imu.tilt_sigma_rad }),
            rate: rate.map(|rate| to_camera * rate),
        }
    }

    pub fn warnings(&self, tree: &FrameTree, setup: &Setup, now: Stamp) -> impl Iterator<Item = String> {
        let (frame, body, rolling) = (&self.frame, &*setup.config.frames.body, setup.readout().is_some());
        let is_useful = |reading: &Reading| reading.up.is_some() || (rolling && reading.rate.is_some());
        let useless = (setup.config.imu.enabled && !self.all.iter().any(is_useful)).then(|| {
            let wanted = if rolling { "" } else { " with an orientation" };
            format!("imu.enabled is set, but no Imu message{wanted} has come; check its topic, or turn the setting off")
        });
        let is_lost = !frame.is_empty()
            && now.saturating_sub(self.since) > DISCOVERY
            && tree.fork(body, frame).is_none();
        let lost = is_lost.then(|| format!("the IMU's frame {frame} has no transform to {body}, so a filter ignores it; put one on /tf_static"));
        useless.into_iter().chain(lost)
    }
}
