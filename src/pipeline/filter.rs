//! Watches for the filter downstream to stop following the poses, which it does in silence.

use crate::estimate::Observation;
use crate::findings::Finding;
use crate::formats::messages::{Message, OdometryMessage};
use crate::formats::settings::config::FramesConfig;
use crate::geometry::covariance::sigmas;
use crate::geometry::frames::bare;
use crate::geometry::{MILLISECOND, Pose, SECOND, Stamp, seconds};

/// A filter that follows its poses is nearer than this, beyond their own uncertainty.
const FOLLOWING: Separation = Separation { distance_m: 0.2, angle_rad: 0.3 };
/// That uncertainty counts so many times its standard deviation.
const ALLOWED_SIGMAS: f64 = 5.0;
/// A pose is compared with the filter's output for this long. The vehicle moves on meanwhile.
const FRESH: Stamp = 200 * MILLISECOND;
/// Whatever is wrong for less than this is a filter that is catching up.
const SETTLING: Stamp = SECOND;

#[derive(Clone, Copy, Default)]
struct Separation {
    distance_m: f64,
    angle_rad: f64,
}

impl Separation {
    const ENDLESS: Self = Self { distance_m: f64::INFINITY, angle_rad: f64::INFINITY };

    fn between(one: &Pose, other: &Pose) -> Self {
        Self {
            distance_m: (one.translation.vector - other.translation.vector).norm(),
            angle_rad: one.rotation.angle_to(&other.rotation),
        }
    }

    fn plus(self, other: Self, factor: f64) -> Self {
        Self {
            distance_m: self.distance_m + factor * other.distance_m,
            angle_rad: self.angle_rad + factor * other.angle_rad,
        }
    }

    fn exceeds(self, other: Self) -> bool {
        self.distance_m > other.distance_m || self.angle_rad > other.angle_rad
    }
}

/// The last pose that the filter was given.
struct Latest {
    given: Stamp,
    stamp: Stamp,
    map_from_body: Pose,
    allowed: Separation,
}

struct Parted {
    since: Stamp,
    until: Stamp,
    apart: Separation,
}

#[derive(Default)]
pub struct FilterWatch {
    latest: Option<Latest>,
    parted: Option<Parted>,
    /// When the filter was last heard.
    heard: Option<Stamp>,
    /// When it was last given a pose or the floor's velocity.
    supported: Option<Stamp>,
}

impl FilterWatch {
    pub fn note_pose(&mut self, stamp: Stamp, observation: &Observation, now: Stamp) {
        let map_from_body = observation.map_from_body;
        let [distance_m, angle_rad] = sigmas(&observation.covariance);
        let mut allowed = FOLLOWING.plus(Separation { distance_m, angle_rad }, ALLOWED_SIGMAS);
        if let Some(last) = &self.latest
            && last.stamp < stamp
        {
            let moved = Separation::between(&last.map_from_body, &map_from_body);
            allowed = allowed.plus(moved, seconds(FRESH) / seconds(stamp - last.stamp));
        }
        self.latest = Some(Latest { given: now, stamp, map_from_body, allowed });
        self.note_support(now);
    }

    pub fn note_support(&mut self, now: Stamp) {
        self.supported = Some(now);
    }

    /// Odometry of other frames than the poses' is another filter's, and is left alone.
    pub fn note_output(&mut self, bytes: &[u8], frames: &FramesConfig, now: Stamp) {
        let Ok(odometry) = OdometryMessage::decode(bytes) else { return };
        let is = |frame: &str, ours: &str| frame.is_empty() || bare(frame) == ours;
        if !is(&odometry.header.frame_id, &frames.map)
            || !is(&odometry.child_frame_id, &frames.body)
        {
            return;
        }
        self.heard = Some(now);
        let Some(latest) = self.latest.as_ref().filter(|latest| now - latest.given < FRESH) else {
            return;
        };
        let apart = match odometry.pose.checked() {
            Some(pose) => Separation::between(&pose, &latest.map_from_body),
            None => Separation::ENDLESS,
        };
        let since = self.parted.as_ref().map_or(now, |parted| parted.since);
        self.parted = apart.exceeds(latest.allowed).then_some(Parted { since, until: now, apart });
    }

    pub fn findings(&self, now: Stamp) -> Vec<Finding> {
        let mut findings = Vec::new();
        if let Some(parted) = &self.parted
            && parted.until - parted.since > SETTLING
            && now - parted.until < SETTLING
        {
            let Separation { distance_m, angle_rad } = parted.apart;
            findings.push(Finding::FilterParted { distance_m, angle_rad });
        }
        if self.heard.is_some_and(|heard| now - heard < SETTLING) {
            match self.supported.map(|then| now - then) {
                None => findings.push(Finding::FilterNotStarted),
                Some(..SETTLING) => {}
                Some(age) => findings.push(Finding::FilterDrifting { age_s: seconds(age) }),
            }
        }
        findings
    }
}
