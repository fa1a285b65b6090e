//! The IMU's recent readings, in its own frame.
//!
//! Two drivers may share one topic. Each frame id has its own readings, and the busiest is used.

use crate::formats::messages::{Imu, Message};
use crate::geometry::history::{History, Stamped};
use crate::geometry::{SECOND, Stamp, pose_from};
use crate::inertial::check;
use nalgebra::Vector3;

/// The check's window and its reach in time.
const KEPT_SPAN: Stamp = check::WINDOW + 3 * SECOND / 2;
/// That span, for an IMU of up to 2 kHz.
const MOST_READINGS: usize = 13_000;
/// An IMU that has sent nothing for this long has stopped. One whose stamp steps back by this much
/// has a clock that has started again.
const IMU_SILENCE: Stamp = SECOND;
/// A second driver is named for this long after its last message, so that a slow one is not missed.
const NAMED_FOR: Stamp = 5 * SECOND;
/// It bounds the memory, whatever frame ids come.
const MOST_DRIVERS: usize = 4;
/// The share of its count that a driver keeps at each message, so that the last hundred count.
const KEPT_COUNT: f64 = 0.99;
/// Another driver takes over once it is so many times as busy, so that equals never take turns.
const BUSIER: f64 = 2.0;

/// Readings that follow each other in this share of the mean interval came in one burst.
const BURST_SHARE: f64 = 0.25;
/// No driver holds more readings back, or for longer.
const LONGEST_BURST: usize = 32;
pub const LONGEST_BURST_SPAN: Stamp = SECOND / 10;

/// Each part is absent unless the driver gives it.
#[derive(Clone, Copy, PartialEq)]
pub struct ImuReading {
    pub up: Option<Vector3<f64>>,
    pub rate: Option<Vector3<f64>>,
    pub force: Option<Vector3<f64>>,
}

/// The messages of one frame id.
pub struct ImuDriver {
    pub frame: String,
    pub readings: History<ImuReading>,
    /// It leaves the orientation at the message's default.
    pub orientation_is_unset: bool,
    /// When the first message and the last were received.
    pub first_heard: Stamp,
    last_heard: Stamp,
    recent_count: f64,
    /// The stamp of the last reading before the present burst, and how many that burst has.
    burst: Stamped<usize>,
}

impl ImuDriver {
    fn new(frame: String, now: Stamp) -> Self {
        Self {
            frame,
            readings: History::new(KEPT_SPAN, MOST_READINGS),
            orientation_is_unset: false,
            first_heard: now,
            last_heard: now,
            recent_count: 0.0,
            burst: Stamped { stamp: Stamp::MIN, value: 0 },
        }
    }

    fn add(&mut self, imu: &Imu, now: Stamp) {
        self.recent_count += 1.0;
        self.orientation_is_unset =
            imu.orientation == [0.0, 0.0, 0.0, 1.0] && imu.orientation_covariance == [0.0; 9];
        let stamp = imu.header.stamp();
        match self.readings.last().map(|last| last.stamp - stamp) {
            // It is a little late.
            Some(1..IMU_SILENCE) => return,
            Some(IMU_SILENCE..) => self.readings.clear(),
            _ => {}
        }
        // A first variance of -1 says that there is no such measurement.
        let measured = |values: [f64; 3], covariance: [f64; 9]| {
            let vector = Vector3::from(values);
            (covariance[0] >= 0.0 && vector.norm().is_finite()).then_some(vector)
        };
        let has_orientation = imu.orientation_covariance[0] >= 0.0 && !self.orientation_is_unset;
        let world_from_imu =
            if has_orientation { pose_from([0.0; 3], imu.orientation) } else { None };
        let reading = ImuReading {
            up: world_from_imu.map(|pose| pose.rotation.inverse() * Vector3::z()),
            rate: measured(imu.angular_velocity, imu.angular_velocity_covariance),
            force: measured(imu.linear_acceleration, imu.linear_acceleration_covariance),
        };
        if self.readings.last() != Some(&Stamped { stamp, value: reading }) {
            self.push(stamp, reading, now);
        }
    }

    /// Over USB, readings are stamped as they arrive, several at once. Only the last of those has
    /// its own time, so the others are spread evenly before it.
    fn push(&mut self, stamp: Stamp, reading: ImuReading, now: Stamp) {
        let last = self.readings.last().map_or(Stamp::MIN, |last| last.stamp);
        let interval = self.readings.mean_interval().unwrap_or(0);
        if stamp.saturating_sub(last) > (interval as f64 * BURST_SHARE) as Stamp {
            self.burst = Stamped { stamp: last, value: 0 };
        } else if self.burst.value == LONGEST_BURST {
            return;
        }
        self.burst.value += 1;
        let count = self.burst.value;
        let span = stamp.saturating_sub(self.burst.stamp).min(LONGEST_BURST_SPAN);
        self.readings.push(stamp, reading);
        self.readings.spread_last(count, (span / count as Stamp).min(2 * interval).max(1));
        self.last_heard = now;
    }

    /// What its clock shows `now`, while it is being heard.
    pub fn clock(&self, now: Stamp) -> Option<Stamp> {
        let silence = now - self.last_heard;
        let Stamped { stamp, .. } = self.readings.last()?;
        (silence < IMU_SILENCE).then(|| stamp + silence)
    }
}

#[derive(Default)]
pub struct ImuTopic {
    /// The one in use comes first.
    drivers: Vec<ImuDriver>,
}

impl ImuTopic {
    /// Takes a serialised Imu.
    pub fn add(&mut self, bytes: &[u8], now: Stamp) {
        let Ok(imu) = Imu::decode(bytes) else { return };
        for driver in &mut self.drivers {
            driver.recent_count *= KEPT_COUNT;
        }
        let frame = &imu.header.frame_id;
        let known = self.drivers.iter().position(|driver| driver.frame == *frame);
        let index = known.unwrap_or_else(|| {
            self.drivers.truncate(MOST_DRIVERS - 1);
            self.drivers.push(ImuDriver::new(frame.clone(), now));
            self.drivers.len() - 1
        });
        self.drivers[index].add(&imu, now);
        if self.drivers[index].recent_count > BUSIER * self.drivers[0].recent_count {
            self.drivers.swap(0, index);
        }
    }

    pub fn in_use(&self) -> Option<&ImuDriver> {
        self.drivers.first()
    }

    /// Another driver that has been heard lately.
    pub fn left_out(&self, now: Stamp) -> Option<&ImuDriver> {
        self.drivers.iter().skip(1).find(|driver| now - driver.last_heard < NAMED_FOR)
    }
}
