//! What an IMU has felt between two stamps, summed in the body's axes at the first of them.

use super::ImuSample;
use crate::geometry::{MILLISECOND, Stamp, seconds};
use nalgebra::{UnitQuaternion, Vector3};

/// Readings that are further apart, or further from a stamp, miss too much of a quadrotor's motion.
pub const WIDEST_GAP: Stamp = 60 * MILLISECOND;

/// A rate and a specific force: a reading, or the biases of one.
#[derive(Clone, Copy, Debug, Default)]
pub struct Felt {
    pub rate: Vector3<f64>,
    pub force: Vector3<f64>,
}

#[derive(Clone, Debug, Default)]
pub struct Increment {
    pub span_s: f64,
    pub turn: UnitQuaternion<f64>,
    /// The specific force, integrated once and twice.
    pub velocity: Vector3<f64>,
    pub position: Vector3<f64>,
    /// The rates at the two ends.
    pub first_rate: Vector3<f64>,
    pub last_rate: Vector3<f64>,
    /// The variance of one reading on one axis, from noise and vibration, and the time between two.
    pub rate_variance: f64,
    pub force_variance: f64,
    pub period_s: f64,
}

impl Increment {
    /// `None` unless the `samples` cover the span. They may end a little before it does.
    pub fn between(samples: &[ImuSample], from: Stamp, to: Stamp, bias: &Felt) -> Option<Self> {
        let index_after = |stamp: Stamp| samples.partition_point(|sample| sample.stamp <= stamp);
        let felt_at = |stamp: Stamp| {
            let next = index_after(stamp);
            let before = samples.get(next.checked_sub(1)?)?;
            let after = samples.get(next).unwrap_or(before);
            let gap = after.stamp.max(stamp) - before.stamp;
            let share = (stamp - before.stamp) as f64 / gap.max(1) as f64;
            (gap <= WIDEST_GAP).then_some(Felt {
                rate: before.rate.lerp(&after.rate, share) - bias.rate,
                force: before.force?.lerp(&after.force?, share) - bias.force,
            })
        };
        let mut then = from;
        let mut earlier = felt_at(from)?;
        let mut sum = Self { first_rate: earlier.rate, ..Self::default() };
        let inside = samples.get(index_after(from)..index_after(to))?;
        for stamp in inside.iter().map(|sample| sample.stamp).chain([to]) {
            let later = felt_at(stamp)?;
            sum.add(&earlier, &later, seconds(stamp - then));
            then = stamp;
            earlier = later;
        }
        sum.measure_scatter(&samples[index_after(from - WIDEST_GAP)..index_after(to)])?;
        Some(sum)
    }

    fn add(&mut self, earlier: &Felt, later: &Felt, dt: f64) {
        let turn = self.turn * UnitQuaternion::new((earlier.rate + later.rate) * (dt / 2.0));
        let gained = (self.turn * earlier.force + turn * later.force) * (dt / 2.0);
        self.position += (self.velocity + gained / 2.0) * dt;
        self.velocity += gained;
        self.turn = turn;
        self.span_s += dt;
        self.last_rate = later.rate;
    }

    /// Second differences hold little of the flight, and six times the variance of white noise.
    fn measure_scatter(&mut self, samples: &[ImuSample]) -> Option<()> {
        let count = samples.len().checked_sub(2).filter(|count| *count > 0)? as f64;
        for three in samples.windows(3) {
            let rate = three[0].rate - three[1].rate * 2.0 + three[2].rate;
            let force = three[0].force? - three[1].force? * 2.0 + three[2].force?;
            self.rate_variance += rate.norm_squared() / (3.0 * 6.0 * count);
            self.force_variance += force.norm_squared() / (3.0 * 6.0 * count);
        }
        self.period_s = seconds(samples.last()?.stamp - samples[0].stamp) / (count + 1.0);
        Some(())
    }
}
