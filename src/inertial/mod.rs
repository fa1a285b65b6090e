//! Compares a camera's poses with an IMU on the same body. The gyro gives the mount's orientation
//! and the clock offset ([`turns`]), the accelerometer gives the mount's position and gravity
//! ([`forces`]), and [`check`] watches both in flight. It knows nothing of ROS, files or tags.

pub mod check;
pub mod diagnosis;
pub mod forces;
pub mod harm;
pub mod increment;
pub mod offset;
#[cfg(test)]
mod tests;
pub mod turns;
pub mod verdict;

use crate::geometry::statistics::median;
use crate::geometry::{Stamp, seconds};
use nalgebra::{UnitQuaternion, Vector3};
use std::ops::Range;

pub const GRAVITY: f64 = 9.80665;

/// One reading, in the body's axes.
#[derive(Clone, Copy, Debug)]
pub struct ImuSample {
    pub stamp: Stamp,
    pub rate: Vector3<f64>,
    /// The specific force, if the IMU gives it.
    pub force: Option<Vector3<f64>>,
}

/// One frame's pose in the map.
#[derive(Clone, Copy, Debug)]
pub struct PoseSample {
    pub stamp: Stamp,
    /// The camera's own, which no mount has touched.
    pub position: Vector3<f64>,
    /// The body's, through the mount that is to be judged.
    pub attitude: UnitQuaternion<f64>,
    /// Along and about an axis, from the frame's own errors.
    pub variance_m2: f64,
    pub variance_rad2: f64,
}

/// Both are in order of time.
#[derive(Clone, Copy)]
pub struct Recording<'a> {
    pub poses: &'a [PoseSample],
    pub imu: &'a [ImuSample],
}

impl Recording<'_> {
    /// The index of the first pose that is `span_s` after pose `from`, unless there is a gap in the
    /// poses.
    fn after(&self, from: usize, span_s: f64) -> Option<usize> {
        let since = |pose: &PoseSample| seconds(pose.stamp - self.poses[from].stamp);
        let next = from + self.poses[from..].iter().position(|pose| since(pose) >= span_s)?;
        (since(&self.poses[next]) < span_s + 0.25).then_some(next)
    }
}

/// The gyro's rates, summed.
struct Gyro<'a> {
    samples: &'a [ImuSample],
    bias: Vector3<f64>,
    /// At each sample: the turn since the first, and how many gaps there have been.
    sums: Vec<(UnitQuaternion<f64>, u32)>,
}

impl<'a> Gyro<'a> {
    fn new(samples: &'a [ImuSample], bias: Vector3<f64>) -> Self {
        /// A few lost samples are bridged. More than so many are a gap.
        const MOST_PERIODS: f64 = 4.5;
        let periods = || samples.windows(2).map(|pair| seconds(pair[1].stamp - pair[0].stamp));
        let longest_s = MOST_PERIODS * median(periods());
        let mut sum = (UnitQuaternion::identity(), 0);
        let mut sums = vec![sum];
        for (pair, period_s) in samples.windows(2).zip(periods()) {
            sum.0 *= UnitQuaternion::new(((pair[0].rate + pair[1].rate) / 2.0 - bias) * period_s);
            sum.1 += u32::from(period_s > longest_s);
            sums.push(sum);
        }
        Self { samples, bias, sums }
    }

    /// The indices from the sample before `from` to the one after `to`, if no gap lies between
    /// them.
    fn covering(&self, from: Stamp, to: Stamp) -> Option<Range<usize>> {
        let [first, last] =
            [from, to].map(|stamp| self.samples.partition_point(|sample| sample.stamp <= stamp));
        let first = first.checked_sub(1).filter(|_| last < self.samples.len())?;
        (self.sums[first].1 == self.sums[last].1).then_some(first..last + 1)
    }

    /// The turn since the first sample, at a `stamp` between this sample and the next.
    fn at(&self, index: usize, stamp: Stamp) -> UnitQuaternion<f64> {
        let before = &self.samples[index];
        let after = &self.samples[index + 1];
        let rate = before
            .rate
            .lerp(&after.rate, (stamp - before.stamp) as f64 / (after.stamp - before.stamp) as f64);
        let turn = ((before.rate + rate) / 2.0 - self.bias) * seconds(stamp - before.stamp);
        self.sums[index].0 * UnitQuaternion::new(turn)
    }
}
