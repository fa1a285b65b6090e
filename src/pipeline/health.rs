//! Counts what became of a camera's images, and says how that stream is doing.

use super::stamps::{Gaps, too_many_missed};
use super::status::Status;
use crate::estimate::{Observation, Reason};
use crate::findings::Finding;
use crate::findings::phrases::Refusal;
use crate::floor::{Lost, Odometry, OdometrySource};
use crate::geometry::{MILLISECOND, SECOND, Stamp, seconds};
use std::collections::BTreeMap;

const REPORT_PERIOD: Stamp = 500 * MILLISECOND;
/// After this long with no image, the camera counts as stopped.
const CAMERA_SILENCE: Stamp = 2 * SECOND;
/// The share of the recent counts that each report keeps, so that they span about three seconds.
const KEPT_BY_A_REPORT: f64 = 0.85;
/// Fewer frames are lost to one hiccup of the system.
const FEWEST_DROPPED: f64 = 8.0;
/// A node that drops more of its frames is overloaded.
const MOST_DROPPED_SHARE: f64 = 0.1;

/// The frames since the last report.
#[derive(Default)]
struct Window {
    received: u32,
    missed: u64,
    solved: u32,
    tracked: u32,
    refused: u32,
    /// Of those, the ones with odometry from the floor.
    followed: u32,
    targets: u32,
    tags: usize,
    residual_px: f64,
}

#[derive(Default)]
pub struct Health {
    image_topic: String,
    window: Window,
    window_start: Option<Stamp>,
    last_image: Option<Stamp>,
    received: u64,
    dropped: u64,
    received_lately: f64,
    dropped_lately: f64,
    gaps: Gaps,
    poses: u64,
    reasons: BTreeMap<&'static str, u64>,
    last_refusal: Option<Refusal>,
    /// What the last frame's estimate came from, if it had one.
    source: Option<OdometrySource>,
    /// Why the odometry last had none.
    lost: Option<Lost>,
}

impl Health {
    pub fn new(image_topic: &str) -> Self {
        Self { image_topic: image_topic.into(), ..Self::default() }
    }

    /// That of the first image that was not dropped.
    pub fn image_topic(&self) -> &str {
        &self.image_topic
    }

    pub fn has_had_images(&self) -> bool {
        self.last_image.is_some()
    }

    pub fn note_image(&mut self, topic: &str, stamp: Stamp, now: Stamp) {
        if self.received == self.dropped {
            self.image_topic = topic.into();
        }
        self.count_image(stamp, now);
    }

    pub fn note_drop(&mut self, stamp: Stamp, now: Stamp) {
        self.count_image(stamp, now);
        self.dropped += 1;
        self.dropped_lately += 1.0;
    }

    fn count_image(&mut self, stamp: Stamp, now: Stamp) {
        self.window.missed += self.gaps.note(stamp);
        self.window.received += 1;
        self.received += 1;
        self.received_lately += 1.0;
        self.last_image = Some(now);
    }

    pub fn note_pose(&mut self, observation: &Observation) {
        self.window.solved += 1;
        self.window.tracked += u32::from(observation.tracked);
        self.window.tags += observation.tag_ids().count();
        self.window.residual_px += observation.residual_px;
        self.poses += 1;
        self.source = Some(OdometrySource::Fix);
    }

    pub fn note_refusal(&mut self, refusal: Refusal) {
        *self.reasons.entry(refusal.reason.name()).or_default() += 1;
        if refusal.reason == Reason::Repeated {
            return;
        }
        self.window.refused += 1;
        self.last_refusal = Some(refusal);
        self.source = None;
    }

    pub fn note_odometry(&mut self, outcome: Result<&Odometry, Lost>) {
        self.lost = outcome.err();
        if outcome.is_ok_and(|odometry| odometry.source == OdometrySource::Floor) {
            self.window.followed += 1;
            self.source = Some(OdometrySource::Floor);
        }
    }

    pub fn note_target(&mut self) {
        self.window.targets += 1;
    }

    pub fn is_due(&mut self, now: Stamp) -> bool {
        now.saturating_sub(*self.window_start.get_or_insert(now)) >= REPORT_PERIOD
    }

    /// Why there is no estimate from this camera at all.
    pub fn outage(&self, now: Stamp) -> Option<Finding> {
        let Some(last_image) = self.last_image else {
            return Some(Finding::NoImageYet { topic: self.image_topic.clone() });
        };
        if now.saturating_sub(last_image) > CAMERA_SILENCE {
            return Some(Finding::CameraStopped);
        }
        let is_frozen =
            self.last_refusal.as_ref().is_some_and(|last| last.reason == Reason::Frozen);
        if is_frozen && self.source.is_none() {
            return Some(Finding::CameraFrozen { topic: self.image_topic.clone() });
        }
        let is_blind = self.source.is_none() && self.window.solved + self.window.targets == 0;
        if is_blind { self.last_refusal.clone().map(Finding::NoPose) } else { None }
    }

    /// What costs some of the frames.
    fn losses(&self) -> Vec<Finding> {
        let mut findings = Vec::new();
        if self.dropped_lately > FEWEST_DROPPED.max(MOST_DROPPED_SHARE * self.received_lately) {
            let dropped_share = self.dropped_lately / self.received_lately;
            findings.push(Finding::Overloaded { dropped_share });
        }
        match &self.last_refusal {
            Some(refusal) if self.window.followed > 0 && self.source.is_some() => {
                findings.push(Finding::FollowingFloor(refusal.clone()));
            }
            Some(refusal) if self.window.refused > 0 => {
                findings.push(Finding::SomeRefused(refusal.clone()));
            }
            None if self.poses == 0 => findings.push(Finding::ImagesWaiting),
            _ => {}
        }
        let missed = self.window.missed;
        let received = self.window.received.into();
        if too_many_missed(missed, received) {
            findings.push(Finding::FramesMissed { missed, received, is_of_whole_run: false });
        }
        findings
    }

    /// What to say if too many frames have been lost since the start.
    pub fn all_losses(&self) -> Option<Finding> {
        let missed = self.gaps.missed;
        let received = self.received;
        too_many_missed(missed, received).then_some(Finding::FramesMissed {
            missed,
            received,
            is_of_whole_run: true,
        })
    }

    /// Adds the frames since the last report to a `status`, and starts the next window.
    pub fn report(&mut self, status: &mut Status) {
        let now = status.time;
        if self.outage(now).is_none() {
            status.findings.extend(self.losses());
        }
        self.received_lately *= KEPT_BY_A_REPORT;
        self.dropped_lately *= KEPT_BY_A_REPORT;
        let start = self.window_start.replace(now).unwrap_or(now);
        std::mem::take(&mut self.window).report(now.saturating_sub(start), status);
        status.add("frames", self.received);
        status.add("dropped", self.dropped);
        status.add("missed", self.gaps.missed);
        status.add("poses", self.poses);
        let is_current =
            self.last_image.is_some_and(|last| now.saturating_sub(last) < REPORT_PERIOD);
        let source = match self.source {
            Some(OdometrySource::Fix) if is_current => "tags",
            Some(OdometrySource::Floor) if is_current => "floor",
            _ => "blind",
        };
        status.add("source", source);
        if let Some(lost) = self.lost {
            status.add("no_odometry", lost);
        }
        for (name, count) in &self.reasons {
            status.add(format_args!("no_pose.{name}"), count);
        }
        if let Some(refusal) = &self.last_refusal {
            status.add("last_reason", refusal);
        }
    }
}

impl Window {
    fn report(&self, span: Stamp, status: &mut Status) {
        let rate_hz = |count: u32| f64::from(count) / seconds(span.max(1));
        let mean = |sum: f64| sum / f64::from(self.solved.max(1));
        let mut add = |key: &str, value: f64| status.add(key, format_args!("{value:.3}"));
        add("image_rate_hz", rate_hz(self.received));
        add("pose_rate_hz", rate_hz(self.solved));
        add("target_rate_hz", rate_hz(self.targets));
        add("tags_used", mean(self.tags as f64));
        add("residual_px", mean(self.residual_px));
        add("tracked_share", mean(self.tracked.into()));
    }
}
