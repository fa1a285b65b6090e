//! What is known of the autopilot since it last started: its kind, its clock, its parameters and
//! its own pose.

use super::parameters::Parameters;
use super::{Kind, messages};
use crate::formats::settings::config::MavlinkConfig;
use crate::geometry::{Pose, Stamp, pose_from};
use crate::inertial::{GRAVITY, ImuSample};
use mavlink::dialects::common::{MavFrame, MavMessage};
use nalgebra::Vector3;
use std::collections::VecDeque;

const SECOND: Stamp = 1_000_000_000;

pub struct Peer {
    /// Its system and its component.
    pub address: [u8; 2],
    pub kind: Kind,
    /// The last time that it was heard, and that it sent HIGHRES_IMU.
    pub heard: Stamp,
    highres_heard: Option<Stamp>,
    pub has_origin: bool,
    pub parameters: Parameters,
    /// The last two seconds of IMU readings: each one's time on the autopilot's clock, and when it
    /// came.
    readings: VecDeque<(Stamp, Stamp)>,
    /// The last second of its own estimates, in its own frames, with when each came.
    poses: VecDeque<(Stamp, Pose)>,
}

impl Peer {
    pub fn new(address: [u8; 2], kind: Kind, config: &MavlinkConfig, now: Stamp) -> Self {
        let parameters = Parameters::new(kind, config);
        Self {
            address,
            kind,
            heard: now,
            highres_heard: None,
            has_origin: false,
            parameters,
            readings: VecDeque::new(),
            poses: VecDeque::new(),
        }
    }

    /// Whether a message shows that its clock has started again.
    pub fn has_rebooted(&self, message: &MavMessage) -> bool {
        self.reading(message)
            .zip(self.readings.back())
            .is_some_and(|(reading, (last, _))| reading.stamp < last - SECOND)
    }

    /// Takes a message of the autopilot's. An IMU reading is returned, in ROS's axes and on ROS's
    /// clock.
    pub fn take(&mut self, message: &MavMessage, now: Stamp) -> Option<ImuSample> {
        self.heard = now;
        match message {
            MavMessage::PARAM_VALUE(parameter) => self.parameters.note(parameter),
            MavMessage::GPS_GLOBAL_ORIGIN(_) => self.has_origin = true,
            MavMessage::HIGHRES_IMU(_) => self.highres_heard = Some(now),
            MavMessage::ODOMETRY(own) if own.frame_id == MavFrame::MAV_FRAME_LOCAL_NED => {
                let [w, x, y, z] = own.q.map(f64::from);
                self.poses.retain(|(then, _)| (now - SECOND..=now).contains(then));
                self.poses.extend(
                    pose_from([own.x, own.y, own.z].map(f64::from), [x, y, z, w])
                        .map(|pose| (now, pose)),
                );
            }
            _ => {}
        }
        let reading = self
            .reading(message)
            .filter(|reading| self.readings.back().is_none_or(|(last, _)| reading.stamp > *last))?;
        self.readings.retain(|(_, came)| (now - 2 * SECOND..=now).contains(came));
        self.readings.push_back((reading.stamp, now));
        // The reading that came soonest tells the clocks apart best. Two seconds are too short for
        // them to drift.
        let apart = self.readings.iter().map(|(made, came)| came - made).min()?;
        Some(ImuSample { stamp: reading.stamp + apart, ..reading })
    }

    /// On the autopilot's clock.
    fn reading(&self, message: &MavMessage) -> Option<ImuSample> {
        let (time_usec, rate, force) = match message {
            MavMessage::HIGHRES_IMU(imu) => (
                imu.time_usec,
                [imu.xgyro, imu.ygyro, imu.zgyro].map(f64::from),
                [imu.xacc, imu.yacc, imu.zacc].map(f64::from),
            ),
            // Only ArduPilot gives these units, and boards with little flash give nothing better.
            MavMessage::RAW_IMU(imu)
                if self.kind == Kind::ArduPilot
                    && self.highres_heard.is_none_or(|then| self.heard - then > SECOND) =>
            {
                (
                    imu.time_usec,
                    [imu.xgyro, imu.ygyro, imu.zgyro].map(|rate| f64::from(rate) / 1e3),
                    [imu.xacc, imu.yacc, imu.zacc].map(|force| f64::from(force) / 1e3 * GRAVITY),
                )
            }
            _ => return None,
        };
        let [rate, force] = [rate, force].map(|values| messages::flipped(Vector3::from(values)));
        let stamp =
            Stamp::try_from(time_usec).ok().filter(|time_usec| *time_usec < Stamp::MAX / 4000)?
                * 1000;
        (rate + force).norm().is_finite().then_some(ImuSample { stamp, rate, force: Some(force) })
    }

    pub fn imu_rate_hz(&self, now: Stamp) -> f64 {
        self.readings.iter().filter(|(_, came)| now - came < SECOND).count() as f64
    }

    /// Its own estimate at about this time.
    pub fn pose_near(&self, stamp: Stamp) -> Option<&Pose> {
        let nearest = self.poses.iter().min_by_key(|(then, _)| then.abs_diff(stamp))?;
        (nearest.0.abs_diff(stamp) < SECOND as u64 / 10).then_some(&nearest.1)
    }
}
