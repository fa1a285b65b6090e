//! What is known of the autopilot since it last started: its clock, its parameters and its own
//! pose.

use super::following::Following;
use super::identity::{Address, Firmware};
use super::line::{HIGHRES_IMU_BYTES, Line, RAW_IMU_BYTES};
use super::messages;
use super::parameters::AutopilotParameters;
use crate::formats::settings::config::MavlinkConfig;
use crate::geometry::history::History;
use crate::geometry::latency::QuickestArrival;
use crate::geometry::{MILLISECOND, Pose, SECOND, Stamp, nanoseconds, pose_from};
use crate::inertial::{GRAVITY, ImuSample};
use mavlink::dialects::common::{MavFrame, MavMessage, MavModeFlag};
use nalgebra::Vector3;

/// An autopilot sends a heartbeat every second. After this long with nothing, it is gone.
const AUTOPILOT_SILENCE: Stamp = 3 * SECOND;
/// More than a second holds at the highest rate that an autopilot sends at.
const MOST_POSES: usize = 1024;
/// By this long after it was first heard, it has been asked for its IMU twice.
const IMU_DUE: Stamp = 5 * SECOND;
/// Fewer readings a second cannot follow a vehicle's turns.
const SLOWEST_IMU_HZ: f64 = 15.0;
/// Its own pose serves to place a target that was seen this near in time.
const NEAREST_POSE: Stamp = 100 * MILLISECOND;

pub struct Peer {
    pub address: Address,
    pub firmware: Firmware,
    /// The last time that it was heard, and that it sent HIGHRES_IMU.
    pub heard: Stamp,
    highres_heard: Option<Stamp>,
    first_heard: Stamp,
    pub has_origin: bool,
    pub is_armed: bool,
    pub parameters: AutopilotParameters,
    pub following: Following,
    /// Of its IMU's readings.
    readings: QuickestArrival,
    /// By when it came, each of its own estimates, in its own frames.
    poses: History<Pose>,
}

impl Peer {
    pub fn new(address: Address, firmware: Firmware, config: &MavlinkConfig, now: Stamp) -> Self {
        Self {
            address,
            firmware,
            heard: now,
            highres_heard: None,
            first_heard: now,
            has_origin: false,
            is_armed: false,
            following: Following::default(),
            parameters: AutopilotParameters::new(firmware, config),
            readings: QuickestArrival::default(),
            poses: History::new(SECOND, MOST_POSES),
        }
    }

    /// Forgets all that a reboot may have changed. It may still be flying, as its heartbeat will
    /// tell.
    pub fn start_again(&mut self, config: &MavlinkConfig, now: Stamp) {
        let fresh = Self::new(self.address, self.firmware, config, now);
        *self = Self { heard: self.heard, is_armed: self.is_armed, ..fresh };
    }

    pub fn is_silent(&self, now: Stamp) -> bool {
        now - self.heard > AUTOPILOT_SILENCE
    }

    /// Whether a message shows that its clock has started again.
    pub fn has_rebooted(&self, message: &MavMessage) -> bool {
        let Some(last) = self.readings.last_sent() else { return false };
        self.reading(message).is_some_and(|reading| reading.stamp < last - SECOND)
    }

    /// Takes a message of the autopilot's. An IMU reading is returned, in ROS's axes and stamped by
    /// ROS's clock with the time at which its rate held.
    pub fn take(&mut self, message: &MavMessage, line: Line, now: Stamp) -> Option<ImuSample> {
        if now < self.heard {
            // Our own clock has stepped back.
            self.readings = QuickestArrival::default();
            self.poses.clear();
        }
        self.heard = now;
        match message {
            MavMessage::HEARTBEAT(beat) => {
                self.is_armed = beat.base_mode.contains(MavModeFlag::MAV_MODE_FLAG_SAFETY_ARMED);
            }
            MavMessage::LOCAL_POSITION_NED(own) => self.following.note_its_own(own, now),
            MavMessage::PARAM_VALUE(parameter) => self.parameters.note(parameter),
            MavMessage::GPS_GLOBAL_ORIGIN(_) => self.has_origin = true,
            MavMessage::HIGHRES_IMU(_) => self.highres_heard = Some(now),
            MavMessage::ODOMETRY(own) if own.frame_id == MavFrame::MAV_FRAME_LOCAL_NED => {
                let [w, x, y, z] = own.q.map(f64::from);
                if let Some(pose) = pose_from([own.x, own.y, own.z].map(f64::from), [x, y, z, w]) {
                    self.poses.push(now, pose);
                }
            }
            _ => {}
        }
        let reading = self.reading(message)?;
        if self.readings.last_sent().is_some_and(|last| reading.stamp <= last) {
            return None;
        }
        let is_raw = matches!(message, MavMessage::RAW_IMU(_));
        let transit_s = line.transit_s(if is_raw { RAW_IMU_BYTES } else { HIGHRES_IMU_BYTES });
        let delay = nanoseconds(transit_s + self.parameters.gyro_delay_s());
        Some(ImuSample { stamp: self.readings.on_our_clock(reading.stamp, now) - delay, ..reading })
    }

    /// On the autopilot's clock.
    fn reading(&self, message: &MavMessage) -> Option<ImuSample> {
        // Only ArduPilot gives RAW_IMU in known units, and small boards give nothing better.
        let takes_raw = self.firmware == Firmware::ArduPilot
            && self.highres_heard.is_none_or(|then| self.heard - then > SECOND);
        match message {
            MavMessage::HIGHRES_IMU(imu) => {
                let rate = Vector3::new(imu.xgyro, imu.ygyro, imu.zgyro).cast();
                let force = Vector3::new(imu.xacc, imu.yacc, imu.zacc).cast();
                sample(imu.time_usec, rate, force)
            }
            MavMessage::RAW_IMU(imu) if takes_raw => {
                let rate = Vector3::new(imu.xgyro, imu.ygyro, imu.zgyro).map(f64::from) / 1e3;
                let force = Vector3::new(imu.xacc, imu.yacc, imu.zacc).map(f64::from) / 1e3;
                sample(imu.time_usec, rate, force * GRAVITY)
            }
            _ => None,
        }
    }

    pub fn imu_rate_hz(&self, now: Stamp) -> f64 {
        self.readings.count_after(now - SECOND) as f64
    }

    pub fn withholds_its_imu(&self, now: Stamp) -> bool {
        now - self.first_heard > IMU_DUE && self.imu_rate_hz(now) < SLOWEST_IMU_HZ
    }

    /// Its own estimate at about this time.
    pub fn pose_near(&self, stamp: Stamp) -> Option<&Pose> {
        let nearest = self.poses.nearest(stamp)?;
        (nearest.stamp.abs_diff(stamp) < NEAREST_POSE.unsigned_abs()).then_some(&nearest.value)
    }
}

/// From MAVLink's axes. `None` unless it is finite, with a time that our sums cannot overflow on.
fn sample(time_usec: u64, rate: Vector3<f64>, force: Vector3<f64>) -> Option<ImuSample> {
    let time_usec = Stamp::try_from(time_usec).ok().filter(|time| *time < Stamp::MAX / 4000)?;
    (rate + force).norm().is_finite().then(|| ImuSample {
        stamp: time_usec * 1000,
        rate: messages::flipped(rate),
        force: Some(messages::flipped(force)),
    })
}
