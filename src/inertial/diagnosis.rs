//! What best explains a gyro's readings: a mount and a clock, or a mistake in its driver.

use super::turns::{self, FARTHEST_OFFSET_S, GyroAlignment, TurnFit};
use super::{ImuSample, Recording};
use nalgebra::Vector3;

/// In rad/s. Slower turns are hardly more than the poses' noise, and than a gyro's bias.
const SLOWEST: f64 = 0.05;
/// A hand's wave is faster than this.
const BRISK: f64 = 0.3;
/// From further off than this, a fit that starts at the set-up may not reach the best one.
const FAR_RAD: f64 = 0.5;
/// A smaller correction of the mount hides no mistake.
const NEAR_RAD: f64 = 0.03;
/// An explanation yields only to one that leaves this share of its misfit, or less. A rhythmic
/// motion fits at other offsets too, and one in a plane fits with an axis reversed.
const FAR_BETTER: f64 = 0.5;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum GyroFault {
    Degrees,
    /// With the axis in the body's frame, unless they all are reversed.
    Reversed(Option<Vector3<f64>>),
    /// No mount and no clock make the gyro's turns the camera's.
    Unexplained,
}

/// With too little motion it has neither.
#[derive(Default)]
pub struct GyroDiagnosis {
    pub fit: Option<TurnFit>,
    pub fault: Option<GyroFault>,
}

/// `offset_s` is the clock offset that has held so far.
pub fn diagnose(recording: Recording, offset_s: f64) -> GyroDiagnosis {
    let start = GyroAlignment { offset_s, ..Default::default() };
    let Some(near) = turns::refine(&[recording], start).filter(|near| near.rate > SLOWEST) else {
        return GyroDiagnosis::default();
    };
    if near.is_tight() && near.alignment.correction.angle() < NEAR_RAD {
        return GyroDiagnosis { fit: Some(near), fault: None };
    }
    let fit = search_beyond(near, recording);
    let with_factor = |factor: f64| {
        let scale = |sample: &ImuSample| ImuSample { rate: sample.rate * factor, ..*sample };
        let imu: Vec<ImuSample> = recording.imu.iter().map(scale).collect();
        search_for_better(Recording { imu: &imu, ..recording }, &fit, FAR_BETTER)
            .filter(TurnFit::is_convincing)
    };
    // A reflection is a half turn about its axis, with every sign reversed.
    if let Some(reversed) = with_factor(-1.0) {
        let turn = reversed.alignment.correction;
        let axis = turn.axis().filter(|_| turn.angle() > FAR_RAD).map(|axis| *axis);
        return GyroDiagnosis { fit: None, fault: Some(GyroFault::Reversed(axis)) };
    }
    if fit.explains() {
        return GyroDiagnosis { fit: fit.is_convincing().then_some(fit), fault: None };
    }
    match with_factor(1f64.to_radians()) {
        Some(scaled) => GyroDiagnosis { fit: Some(scaled), fault: Some(GyroFault::Degrees) },
        None => {
            let is_plain = fit.rate > BRISK && fit.duration_s > 2.0 * FARTHEST_OFFSET_S;
            GyroDiagnosis { fit: None, fault: is_plain.then_some(GyroFault::Unexplained) }
        }
    }
}

fn search_beyond(near: TurnFit, recording: Recording) -> TurnFit {
    let is_far_already = near.alignment.correction.angle() > FAR_RAD;
    if near.is_tight() && !is_far_already {
        return near;
    }
    let share = if is_far_already { 1.0 } else { FAR_BETTER };
    search_for_better(recording, &near, share).unwrap_or(near)
}

/// At a far offset the readings may cover only the quiet part of the poses, which fits anything.
fn search_for_better(recording: Recording, fit: &TurnFit, share: f64) -> Option<TurnFit> {
    let is_better = |far: &TurnFit| far.unexplained_share() < share * fit.unexplained_share();
    turns::search(&[recording]).filter(|far| far.rate > SLOWEST && is_better(far))
}
