//! Poses over time, and the pose between two samples.

use super::history::Stamped;
use super::statistics::median;
use super::{Pose, Stamp, motion, nanoseconds, rotation_vector, seconds, stack};
use nalgebra::{Vector3, Vector6};

/// How to find the pose at a time that has no sample.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Matching {
    /// Linear in position and slerp in rotation, between samples at most this far apart.
    Interpolate { max_gap: Stamp },
    /// The nearest sample, if it is at most this far away.
    Nearest { max_offset: Stamp },
}

impl Matching {
    /// Interpolation between any two samples.
    pub const ALWAYS: Self = Self::Interpolate { max_gap: Stamp::MAX };
}

/// Poses in strictly rising order of time.
#[derive(Clone, Debug, Default)]
pub struct Trajectory {
    samples: Vec<Stamped<Pose>>,
}

#[derive(Clone, Copy, Default)]
pub struct TimeSpan {
    pub first: Stamp,
    pub last: Stamp,
}

impl Trajectory {
    /// Sorts the samples, and keeps the first of those with one stamp.
    pub fn new(mut samples: Vec<Stamped<Pose>>) -> Self {
        samples.sort_by_key(|Stamped { stamp, .. }| *stamp);
        samples.dedup_by_key(|Stamped { stamp, .. }| *stamp);
        Self { samples }
    }

    pub fn samples(&self) -> &[Stamped<Pose>] {
        &self.samples
    }

    /// The first and last stamps.
    pub fn span(&self) -> Option<TimeSpan> {
        Some(TimeSpan { first: self.samples.first()?.stamp, last: self.samples.last()?.stamp })
    }

    /// Interpolation that bridges jitter and a few lost samples, but no real gap.
    pub fn usual_matching(&self) -> Matching {
        const BRIDGED_PERIODS: f64 = 4.5;
        let period_s = median(
            self.samples
                .windows(2)
                .map(|pair| seconds(pair[1].stamp.saturating_sub(pair[0].stamp))),
        );
        Matching::Interpolate {
            max_gap: nanoseconds((BRIDGED_PERIODS * period_s).clamp(0.05, 0.5)),
        }
    }

    pub fn at(&self, stamp: Stamp, matching: Matching) -> Option<Pose> {
        let next = self.samples.partition_point(|Stamped { stamp: time, .. }| *time < stamp);
        let before = self.samples[..next].last();
        let after = self.samples.get(next);
        match matching {
            Matching::Nearest { max_offset } => {
                let Stamped { stamp: time, value: pose } = before
                    .into_iter()
                    .chain(after)
                    .min_by_key(|Stamped { stamp: time, .. }| time.abs_diff(stamp))?;
                (time.abs_diff(stamp) <= max_offset.unsigned_abs()).then_some(*pose)
            }
            Matching::Interpolate { max_gap } => {
                let Stamped { stamp: end, value: to } = after?;
                if *end == stamp {
                    return Some(*to);
                }
                let Stamped { stamp: start, value: from } = before?;
                let gap = end.checked_sub(*start).filter(|gap| *gap <= max_gap)?;
                Some(blend(from, to, (stamp - start) as f64 / gap as f64))
            }
        }
    }

    /// The linear and angular velocity in the moving frame, averaged over `window` about `stamp`.
    pub fn twist(&self, stamp: Stamp, window: Stamp) -> Option<Vector6<f64>> {
        let TimeSpan { first, last } = self.span()?;
        let start = (stamp - window / 2).max(first);
        let end = (stamp + window / 2).min(last);
        let [from, now, to] = [start, stamp, end].map(|time| self.at(time, Matching::ALWAYS));
        let from = from?;
        let back = now?.rotation.inverse();
        let to = to?;
        let linear = back * (to.translation.vector - from.translation.vector);
        let angular = back * rotation_vector(&(to.rotation / from.rotation));
        (end > start).then(|| stack(linear, angular) / seconds(end - start))
    }
}

/// The pose at `share` of the way from one pose to another; above 1 it extrapolates.
pub fn blend(from: &Pose, to: &Pose, share: f64) -> Pose {
    let turn = rotation_vector(&(to.rotation / from.rotation)) * share;
    let position = from.translation.vector.lerp(&to.translation.vector, share);
    Pose::from_parts(
        position.into(),
        motion(&stack(Vector3::zeros(), turn)).rotation * from.rotation,
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geometry::pose_from_rpy;

    #[test]
    fn interpolation_takes_the_short_way_and_crosses_no_gap_or_end() {
        let sample =
            |stamp, x, yaw| Stamped { stamp, value: pose_from_rpy([x, 0.0, 0.0], [0.0, 0.0, yaw]) };
        let track = Trajectory::new(vec![
            sample(10, 1.0, -3.0),
            sample(0, 0.0, 3.0),
            sample(100, 2.0, 0.0),
        ]);
        let matching = Matching::Interpolate { max_gap: 20 };
        let middle = track.at(5, matching).unwrap();
        assert!((middle.translation.x - 0.5).abs() < 1e-12);
        assert!((middle.rotation.angle() - std::f64::consts::PI).abs() < 1e-6);
        assert_eq!(
            [-1, 50, 100, 101].map(|stamp| track.at(stamp, matching).is_some()),
            [false, false, true, false]
        );
        let nearest = |stamp| {
            track.at(stamp, Matching::Nearest { max_offset: 5 }).map(|pose| pose.translation.x)
        };
        assert_eq!([8, 50, 103].map(nearest), [Some(1.0), None, Some(2.0)]);
    }
}
