//! Follows the camera's clock offset, which may drift or step, from one fit to the next.

use super::turns::{OFFSET, SPAN_S, TurnFit};
use super::verdict::Verdict;
use super::{ImuSample, PoseSample};
use crate::geometry::{MILLISECOND, Stamp, nanoseconds, rotation_vector, seconds};
use nalgebra::Vector3;

/// A right clock is beyond so many standard deviations once in a thousand vehicles, or less.
const CLOCK_SIGMAS: f64 = 3.5;
/// An estimate loses its worth by this much a second, so that a newer one can follow a drift.
const AGEING: f64 = 0.001;

#[derive(Default)]
pub struct ClockOffset {
    /// The correction is in seconds, and is to be added to the poses' stamps.
    pub verdict: Verdict<f64>,
    /// How far the verdict may be off, beyond what the set-up allows for anyway.
    pub sigma_s: f64,
    /// When a fit last settled the verdict.
    pub measured: Option<Stamp>,
}

impl ClockOffset {
    pub fn correction_s(&self) -> f64 {
        self.verdict.correction().unwrap_or(0.0)
    }

    /// The set offset is right if it is within about `allowed_s`.
    pub fn judge(&mut self, fit: &TurnFit, allowed_s: f64, now: Stamp) {
        let offset_s = fit.alignment.offset_s;
        let sigma_s = fit.covariance[(OFFSET, OFFSET)].sqrt();
        let rules_out =
            |other_s: f64| (offset_s - other_s).abs() > CLOCK_SIGMAS * allowed_s.hypot(sigma_s);
        let age_s = self.measured.map_or(0.0, |then| seconds(now - then));
        let is_following = self.verdict.correction().is_some();
        if is_following
            && sigma_s > self.sigma_s + AGEING * age_s
            && !rules_out(self.correction_s())
        {
            return;
        }
        let is_close = sigma_s < allowed_s;
        let is_small = offset_s.abs() < CLOCK_SIGMAS / 2.0 * allowed_s;
        if is_close && is_small {
            self.verdict = Verdict::Right;
            self.sigma_s = 0.0;
        } else if is_following || rules_out(0.0) {
            self.verdict = Verdict::Wrong(offset_s);
            self.sigma_s = sigma_s;
        } else {
            self.sigma_s = self.sigma_s.min(sigma_s.hypot(offset_s));
            if is_close {
                self.verdict = Verdict::Right;
            }
        }
        if is_close || self.verdict.correction().is_some() {
            self.measured = Some(now);
        }
    }
}

/// How far the clock has stepped between two poses, if it has. The camera has then turned about the
/// gyro's axis, but for a longer or a shorter time than the stamps say.
pub fn step_between(poses: [&PoseSample; 2], imu: &[ImuSample], fit: &TurnFit) -> Option<f64> {
    /// So many times what the fit left unexplained of a turn is no noise.
    const STEP_SIGMAS: f64 = 5.0;
    /// A driver that stamps on arrival jitters by less.
    const LEAST_STEP_S: f64 = 0.012;
    let [earlier, later] = poses;
    let [from, to] = poses.map(|pose| pose.stamp + nanoseconds(fit.alignment.offset_s));
    let span_s = seconds(to - from);
    if span_s > 2.0 * SPAN_S {
        return None;
    }
    let felt = (mean_rate(imu, from, to)? - fit.alignment.bias) * span_s;
    let seen = rotation_vector(&(earlier.attitude.inverse() * later.attitude));
    // The fit's own correction is arbitrary about an axis that the vehicle has kept turning about.
    let excess = seen - felt;
    let noise =
        (fit.unexplained * SPAN_S).hypot((earlier.variance_rad2 + later.variance_rad2).sqrt());
    let axis = felt.try_normalize(STEP_SIGMAS * noise)?;
    let along = excess.dot(&axis);
    let step_s = along / felt.norm() * span_s;
    let is_step = along.abs() > (STEP_SIGMAS * noise).max(excess.cross(&axis).norm());
    (is_step && step_s.abs() > LEAST_STEP_S).then_some(step_s)
}

/// Between two stamps. The last reading may stand in for those that have not come yet.
fn mean_rate(imu: &[ImuSample], from: Stamp, to: Stamp) -> Option<Vector3<f64>> {
    const FARTHEST: Stamp = 40 * MILLISECOND;
    const STEPS: Stamp = 16;
    let rate_at = |step: Stamp| {
        let stamp = from + (to - from) * (2 * step + 1) / (2 * STEPS);
        let next = imu.partition_point(|reading| reading.stamp <= stamp);
        let before = imu.get(next.checked_sub(1)?)?;
        let after = imu.get(next).unwrap_or(before);
        let share = (stamp - before.stamp) as f64 / (after.stamp - before.stamp).max(1) as f64;
        (after.stamp.max(stamp) - before.stamp < FARTHEST)
            .then(|| before.rate.lerp(&after.rate, share))
    };
    Some((0..STEPS).map(rate_at).sum::<Option<Vector3<f64>>>()? / STEPS as f64)
}
