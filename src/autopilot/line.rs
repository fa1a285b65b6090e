//! What the line to the autopilot can carry.

use crate::formats::settings::config::MavlinkConfig;
use crate::formats::settings::url::Url;

/// The lengths of the whole frames.
pub const ODOMETRY_BYTES: f64 = 245.0;
const TARGET_BYTES: f64 = 72.0;
pub const HIGHRES_IMU_BYTES: f64 = 75.0;
pub const RAW_IMU_BYTES: f64 = 41.0;
/// The share of a serial line that we may take in each direction. The rest is for other traffic.
const LINE_SHARE: f64 = 0.6;
/// A byte on a serial line takes a start bit and a stop bit too.
const BITS_A_BYTE: f64 = 10.0;
/// ArduPilot drops a sample that comes under 20 ms after the last.
const QUICKEST_PERIOD_S: f64 = 0.021;
/// A quadrotor's turns need no more.
const ENOUGH_IMU_HZ: f64 = 100.0;

#[derive(Clone, Copy)]
pub struct Line {
    bytes_a_second: f64,
    /// Of the estimates of one frame.
    frame_bytes: f64,
}

impl Line {
    pub fn new(config: &MavlinkConfig) -> Self {
        Self {
            bytes_a_second: match config.url {
                Some(Url::Serial(_, baud)) => f64::from(baud) / BITS_A_BYTE,
                _ => f64::INFINITY,
            },
            frame_bytes: f64::from(config.odometry) * ODOMETRY_BYTES
                + f64::from(config.target) * TARGET_BYTES,
        }
    }

    /// An autopilot's own USB port ignores the baud rate.
    pub fn over_usb(self) -> Self {
        Self { bytes_a_second: f64::INFINITY, ..self }
    }

    /// How long a frame is on the wire.
    pub fn transit_s(&self, bytes: f64) -> f64 {
        bytes / self.bytes_a_second
    }

    /// The least time between two frames whose estimates are sent.
    pub fn least_period_s(&self) -> f64 {
        QUICKEST_PERIOD_S.max(self.frame_bytes / (LINE_SHARE * self.bytes_a_second))
    }

    pub fn imu_rate_hz(&self) -> f64 {
        ENOUGH_IMU_HZ.min(LINE_SHARE * self.bytes_a_second / HIGHRES_IMU_BYTES)
    }
}
