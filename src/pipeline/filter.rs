//! Watches for the filter downstream to stop following the poses, which it does in silence.

use crate::estimate::Observation;
use crate::formats::messages::Odometry;
use crate::formats::settings::config::FramesConfig;
use crate::geometry::covariance::sigmas;
use crate::geometry::frames::bare;
use crate::geometry::{Pose, Stamp, seconds};

/// A filter that follows its poses is nearer than this in position and angle, beyond their own
/// uncertainty.
const NEAR: [f64; 2] = [0.2, 0.3];
/// A pose is compared with the filter's output for this long. The vehicle moves on meanwhile.
const FRESH: Stamp = 200_000_000;
/// Whatever is wrong for less than this is a filter that is catching up.
const SETTLING: Stamp = 1_000_000_000;

#[derive(Default)]
pub struct FilterWatch {
    latest: Option<Latest>,
    parted: Option<Parted>,
    /// When the filter was last heard, and when it was last given a pose or the floor's velocity.
    heard: Option<Stamp>,
    supported: Option<Stamp>,
}

struct Latest {
    at: Stamp,
    stamp: Stamp,
    map_from_body: Pose,
    /// How far the filter may be, in position and angle.
    allowed: [f64; 2],
}

struct Parted {
    since: Stamp,
    until: Stamp,
    apart: [f64; 2],
}

fn apart(one: &Pose, other: &Pose) -> [f64; 2] {
    [
        (one.translation.vector - other.translation.vector).norm(),
        one.rotation.angle_to(&other.rotation),
    ]
}

impl FilterWatch {
    pub fn note_pose(&mut self, stamp: Stamp, observation: &Observation, now: Stamp) {
        const SIGMAS: f64 = 5.0;
        let map_from_body = observation.map_from_body;
        let sigma = sigmas(&observation.covariance);
        let rates =
            self.latest.as_ref().filter(|last| last.stamp < stamp).map_or([0.0; 2], |last| {
                apart(&last.map_from_body, &map_from_body)
                    .map(|moved| moved / seconds(stamp - last.stamp))
            });
        let allowed =
            [0, 1].map(|part| NEAR[part] + SIGMAS * sigma[part] + rates[part] * seconds(FRESH));
        self.latest = Some(Latest { at: now, stamp, map_from_body, allowed });
    }

    /// Odometry of other frames than the poses' is another filter's, and is left alone.
    pub fn note_odometry(&mut self, odometry: &Odometry, frames: &FramesConfig, now: Stamp) {
        let is = |frame: &str, ours: &str| frame.is_empty() || bare(frame) == ours;
        if !is(&odometry.header.frame_id, &frames.map)
            || !is(&odometry.child_frame_id, &frames.body)
        {
            return;
        }
        self.heard = Some(now);
        let Some(latest) = self.latest.as_ref().filter(|latest| now - latest.at < FRESH) else {
            return;
        };
        let apart = odometry
            .pose
            .checked()
            .map_or([f64::INFINITY; 2], |pose| apart(&pose, &latest.map_from_body));
        let is_far = apart[0] > latest.allowed[0] || apart[1] > latest.allowed[1];
        let since = self.parted.as_ref().map_or(now, |parted| parted.since);
        self.parted = is_far.then_some(Parted { since, until: now, apart });
    }

    pub fn note_support(&mut self, now: Stamp) {
        self.supported = Some(now);
    }

    /// Says so if the filter is publishing with nothing from this node to go on.
    pub fn state(&self, now: Stamp) -> Option<String> {
        self.heard.filter(|heard| now - heard < SETTLING)?;
        match self.supported.map(|then| now - then) {
            None => Some(
                "odometry/filtered rests on no pose from this node yet; do not fly on it".into(),
            ),
            Some(..SETTLING) => None,
            Some(age) => Some(format!(
                "odometry/filtered has rested on no pose from this node for {:.1} s, and may be \
                 drifting",
                seconds(age)
            )),
        }
    }

    pub fn parting(&self, now: Stamp) -> Option<String> {
        let parted = self
            .parted
            .as_ref()
            .filter(|it| it.until - it.since > SETTLING && now - it.until < SETTLING)?;
        Some(format!(
            "odometry/filtered has parted from the poses, by {:.2} m and {:.0}°; check that the \
             filter takes pnp/pose, and remove its pose0_rejection_threshold",
            parted.apart[0],
            parted.apart[1].to_degrees()
        ))
    }
}
