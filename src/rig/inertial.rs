//! The IMU's readings in the axes of the body and of a camera.

use super::imu::{ImuDriver, ImuReading};
use crate::estimate::{Inertial, Up};
use crate::geometry::history::Stamped;
use crate::geometry::{MILLISECOND, Pose, Stamp};
use crate::inertial::ImuSample;
use crate::setup::mount::Mount;
use nalgebra::Vector3;

/// A quadrotor tilts by a few degrees in this long, and an IMU sends several messages.
pub const FARTHEST_READING: Stamp = 50 * MILLISECOND;
/// Its rate changes far sooner.
const FARTHEST_RATE: Stamp = 10 * MILLISECOND;

/// An IMU whose place on the body is known.
#[derive(Clone, Copy)]
pub struct MountedImu<'a> {
    pub driver: &'a ImuDriver,
    pub body_from_imu: Pose,
}

impl MountedImu<'_> {
    /// The readings after a stamp, in the body's axes.
    pub fn samples_after(&self, stamp: Stamp) -> Vec<ImuSample> {
        let to_body = self.body_from_imu.rotation;
        let sample = |reading: &Stamped<ImuReading>| {
            Some(ImuSample {
                stamp: reading.stamp,
                rate: to_body * reading.value.rate?,
                force: reading.value.force.map(|force| to_body * force),
            })
        };
        self.driver.readings.after(stamp).filter_map(sample).collect()
    }

    /// Which way is up for a camera at `stamp`, and how fast it turns.
    pub fn at_the_camera(&self, stamp: Stamp, mount: &Mount, tilt_sigma_rad: f64) -> Inertial {
        let to_camera = mount.body_from_sensor.rotation.inverse() * self.body_from_imu.rotation;
        let up = self.nearest(stamp, FARTHEST_READING).and_then(|reading| reading.up);
        // A gimbal adds a turn of its own.
        let rate = if mount.moves() { None } else { self.rate(stamp) };
        Inertial {
            up: up.map(|up| Up { direction: to_camera * up, sigma_rad: tilt_sigma_rad }),
            rate: rate.map(|rate| to_camera * rate),
        }
    }

    fn nearest(&self, stamp: Stamp, farthest: Stamp) -> Option<&ImuReading> {
        let nearest = self.driver.readings.nearest(stamp)?;
        ((nearest.stamp - stamp).abs() <= farthest).then_some(&nearest.value)
    }

    /// In the IMU's own axes.
    pub fn rate(&self, stamp: Stamp) -> Option<Vector3<f64>> {
        if let [Some(before), Some(after)] = self.driver.readings.around(stamp)
            && (stamp - before.stamp).max(after.stamp - stamp) <= FARTHEST_READING
            && let Some(from) = before.value.rate
            && let Some(to) = after.value.rate
        {
            let share = (stamp - before.stamp) as f64 / (after.stamp - before.stamp) as f64;
            return Some(from.lerp(&to, share));
        }
        self.nearest(stamp, FARTHEST_RATE)?.rate
    }
}
