//! The IMU's recent readings, and what they say of the camera at a frame's stamp: which way is up,
//! and how fast it turns.

use super::intake::DISCOVERY;
use crate::estimate::{Inertial, Up};
use crate::formats::messages::{Imu, Message};
use crate::geometry::frames::FrameTree;
use crate::geometry::{Pose, Stamp, pose_from};
use crate::inertial::{ImuSample, check};
use crate::locator::Setup;
use crate::locator::sensor::is_on_board;
use nalgebra::Vector3;
use std::collections::VecDeque;

/// A quadrotor tilts by a few degrees in this long, and an IMU sends several messages.
const FARTHEST: u64 = 50_000_000;
/// Its rate changes far sooner.
const FARTHEST_RATE: u64 = 10_000_000;
/// The check's window and its reach in time, for an IMU of up to 2 kHz.
const KEPT: Stamp = check::WINDOW + 1_000_000_000;
const MOST_READINGS: usize = 12_000;

/// In the IMU's own frame.
#[derive(Clone, Copy)]
struct Reading {
    stamp: Stamp,
    up: Option<Vector3<f64>>,
    rate: Option<Vector3<f64>>,
    force: Option<Vector3<f64>>,
}

#[derive(Default)]
pub struct Readings {
    /// In order of time.
    all: VecDeque<Reading>,
    /// The IMU's frame, and when it was first heard.
    frame: String,
    since: Stamp,
    /// When the last one was received.
    heard: Stamp,
    /// Its driver leaves the orientation at the message's default.
    orientation_is_unset: bool,
}

impl Readings {
    /// Takes a serialised Imu.
    pub fn add(&mut self, bytes: &[u8], now: Stamp) {
        let Ok(imu) = Imu::decode(bytes) else { return };
        let stamp = imu.header.stamp();
        if self.all.is_empty() || self.frame != imu.header.frame_id {
            *self = Self { frame: imu.header.frame_id, since: now, ..Self::default() };
        }
        self.orientation_is_unset =
            imu.orientation == [0.0, 0.0, 0.0, 1.0] && imu.orientation_covariance == [0.0; 9];
        // A first variance of -1 says that there is no such measurement.
        let world_from_imu = pose_from([0.0; 3], imu.orientation)
            .filter(|_| imu.orientation_covariance[0] >= 0.0 && !self.orientation_is_unset);
        let [rate, force] = [
            (imu.angular_velocity, imu.angular_velocity_covariance),
            (imu.linear_acceleration, imu.linear_acceleration_covariance),
        ]
        .map(|(values, covariance)| {
            Some(Vector3::from(values)).filter(|it| covariance[0] >= 0.0 && it.norm().is_finite())
        });
        match self.all.back().map(|last| last.stamp - stamp) {
            // One that is repeated or a little late is dropped. A longer step back is a clock that
            // has started again.
            Some(0..DISCOVERY) => return,
            Some(DISCOVERY..) => self.all.clear(),
            _ => {}
        }
        let stale = self.all.partition_point(|reading| reading.stamp < stamp - KEPT);
        self.all.drain(..stale.max(self.all.len().saturating_sub(MOST_READINGS)));
        self.heard = now;
        self.all.push_back(Reading {
            stamp,
            up: world_from_imu.map(|pose| pose.rotation.inverse() * Vector3::z()),
            rate,
            force,
        });
    }

    /// The readings after a stamp, in the body's axes, and where the IMU is on the body. `None` if
    /// that is not known.
    pub fn since(
        &self,
        stamp: Stamp,
        tree: &FrameTree,
        setup: &Setup,
    ) -> Option<(Vec<ImuSample>, Vector3<f64>)> {
        let Pose { rotation, translation } =
            self.body_from_imu(self.all.back()?.stamp, tree, setup)?;
        let sample = |reading: &Reading| {
            Some(ImuSample {
                stamp: reading.stamp,
                rate: rotation * reading.rate?,
                force: reading.force.map(|force| rotation * force),
            })
        };
        let first = self.all.partition_point(|reading| reading.stamp <= stamp);
        Some((self.all.range(first..).filter_map(sample).collect(), translation.vector))
    }

    /// What the IMU's clock shows `now`, while it is being heard.
    pub fn clock(&self, now: Stamp) -> Option<Stamp> {
        self.all
            .back()
            .filter(|_| now - self.heard < DISCOVERY)
            .map(|last| last.stamp + (now - self.heard))
    }

    /// Whether a frame that has `waited` so long should wait on for the reading after its stamp.
    pub fn is_awaited(&self, stamp: Stamp, waited: Stamp) -> bool {
        let is_behind =
            |last: &Reading| last.stamp < stamp && last.stamp.abs_diff(stamp) <= FARTHEST;
        waited < FARTHEST as Stamp && self.all.back().is_none_or(is_behind)
    }

    /// An IMU that names no frame is in the body's, as robot_localization takes it. So is Kalibr's.
    fn body_from_imu(&self, stamp: Stamp, tree: &FrameTree, setup: &Setup) -> Option<Pose> {
        if is_on_board(tree, &setup.config.frames, &self.frame) {
            tree.between(&setup.config.frames.body, &self.frame, Some(stamp))
        } else {
            (self.frame.is_empty() || setup.camera.mount.is_from_kalibr()).then(Pose::identity)
        }
    }

    pub fn at(&self, stamp: Stamp, tree: &FrameTree, setup: &Setup) -> Inertial {
        let next = self.all.partition_point(|reading| reading.stamp < stamp);
        let near = |index: usize| {
            self.all.get(index).filter(|reading| reading.stamp.abs_diff(stamp) <= FARTHEST)
        };
        let before = next.checked_sub(1).and_then(near);
        let after = near(next);
        let nearest =
            before.into_iter().chain(after).min_by_key(|reading| reading.stamp.abs_diff(stamp));
        let Some(nearest) = nearest.filter(|_| setup.config.imu.enabled) else {
            return Inertial::default();
        };
        let Some(body_from_imu) = self.body_from_imu(stamp, tree, setup) else {
            return Inertial::default();
        };
        let to_camera =
            setup.camera.mount.body_from_sensor.rotation.inverse() * body_from_imu.rotation;
        let between = before.zip(after).and_then(|(from, to)| {
            Some(
                from.rate?
                    .lerp(&to.rate?, (stamp - from.stamp) as f64 / (to.stamp - from.stamp) as f64),
            )
        });
        let rate =
            between.or(nearest.rate.filter(|_| nearest.stamp.abs_diff(stamp) <= FARTHEST_RATE));
        Inertial {
            up: nearest.up.map(|up| Up {
                direction: to_camera * up,
                sigma_rad: setup.config.imu.tilt_sigma_rad,
            }),
            // A gimbal adds a turn of its own.
            rate: rate.filter(|_| !setup.camera.mount.moves()).map(|rate| to_camera * rate),
        }
    }

    pub fn warning(&self, tree: &FrameTree, setup: &Setup, now: Stamp) -> Option<String> {
        let frame = &self.frame;
        let body = &*setup.config.frames.body;
        let rolling = setup.readout().is_some();
        let is_useful =
            |reading: &Reading| reading.up.is_some() || (rolling && reading.rate.is_some());
        let is_lost = now.saturating_sub(self.since) > DISCOVERY
            && !is_on_board(tree, &setup.config.frames, frame)
            && self.body_from_imu(0, tree, setup).is_none();
        let warning = if is_lost {
            format!(
                "the IMU's frame {frame} has no transform to {body}, so it is left out, here and \
                 by a filter; put one on /tf_static"
            )
        } else if !setup.config.imu.enabled {
            return None;
        } else if self.orientation_is_unset {
            format!(
                "the IMU in the frame {frame:?} leaves its orientation unset (the identity, with \
                 no covariance), so its tilt is not used; run an attitude filter, such as \
                 imu_filter_madgwick"
            )
        } else if !self.all.iter().any(is_useful) {
            let wanted = if rolling { "" } else { " with an orientation" };
            format!(
                "imu.enabled is set, but no Imu message{wanted} has come; check its topic, or \
                 turn the setting off"
            )
        } else {
            return None;
        };
        Some(warning)
    }
}
