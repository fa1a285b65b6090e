//! What `/diagnostics` says: the solver notes each frame here, and the main task reports.

use super::publishers::c_text;
use crate::estimate::advice::Advisor;
use crate::estimate::{Observation, Reason};
use crate::locator::Locator;
use r2r::diagnostic_msgs::msg::{DiagnosticStatus, KeyValue};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// After this long with no image the camera counts as stopped, and with one image the solver as stuck.
const SILENCE: Duration = Duration::from_secs(2);
const OK: u8 = 0;
const WARN: u8 = 1;
const ERROR: u8 = 2;

/// The frames since the last report.
#[derive(Default)]
struct Window {
    received: u32,
    solved: u32,
    tracked: u32,
    refused: u32,
    tags: usize,
    residual_px: f64,
    latency: Duration,
    worst_latency: Duration,
}

#[derive(Default)]
pub struct Health {
    window: Window,
    window_start: Option<Instant>,
    last_image: Option<Instant>,
    pub busy_since: Option<Instant>,
    received: u64,
    dropped: u64,
    poses: u64,
    reasons: BTreeMap<&'static str, u64>,
    last_reason: Option<Reason>,
    /// The last frame that was solved or refused had no pose.
    failing: bool,
    pub advisor: Advisor,
    camera: String,
    undistorted: bool,
    complaint: Option<&'static str>,
    restarts: u64,
    pub pad: Option<&'static str>,
}

impl Health {
    /// `displaced` says that the frame before it was never solved.
    pub fn note_arrival(&mut self, displaced: bool) {
        self.last_image = Some(Instant::now());
        self.window.received += 1;
        self.received += 1;
        self.dropped += u64::from(displaced);
    }

    pub fn note_pose(&mut self, observation: &Observation, latency: Duration) {
        let window = &mut self.window;
        window.solved += 1;
        window.tracked += u32::from(observation.tracked);
        window.tags += observation.tag_ids().count();
        window.residual_px += observation.residual_px;
        window.latency += latency;
        window.worst_latency = window.worst_latency.max(latency);
        self.advisor.note(observation);
        (self.poses, self.failing) = (self.poses + 1, false);
    }

    pub fn note_refusal(&mut self, reason: Reason) {
        self.window.refused += 1;
        *self.reasons.entry(reason.name()).or_default() += 1;
        (self.last_reason, self.failing) = (Some(reason), true);
    }

    pub fn note_camera(&mut self, locator: &Locator) {
        locator.cameras.source().clone_into(&mut self.camera);
        (self.undistorted, self.complaint, self.restarts) =
            (locator.cameras.is_undistorted(), locator.cameras.complaint(), locator.stamps.restarts);
    }

    /// The status since the last report.
    pub fn report(&mut self, node: &str) -> DiagnosticStatus {
        /// Advice follows about the last ten reports.
        const MEMORY: f64 = 0.9;
        let mut advice = self.advisor.advice(self.undistorted);
        advice.extend(self.complaint.map(String::from));
        let (level, message) = self.verdict(&advice);
        let (window, started) = (std::mem::take(&mut self.window), self.window_start.replace(Instant::now()));
        self.advisor.fade(if window.solved > 0 { MEMORY } else { 1.0 });

        let span_s = started.map_or(f64::INFINITY, |started| started.elapsed().as_secs_f64());
        let mean = |sum: f64| sum / f64::from(window.solved.max(1));
        let figures = [
            ("image_rate_hz", f64::from(window.received) / span_s),
            ("pose_rate_hz", f64::from(window.solved) / span_s),
            ("latency_ms", mean(window.latency.as_secs_f64() * 1e3)),
            ("worst_latency_ms", window.worst_latency.as_secs_f64() * 1e3),
            ("tags_used", mean(window.tags as f64)),
            ("residual_px", mean(window.residual_px)),
            ("tracked_share", mean(window.tracked.into())),
        ];
        let counts = [
            ("frames", self.received),
            ("dropped", self.dropped),
            ("poses", self.poses),
            ("clock_restarts", self.restarts),
        ];
        let pair = |key: &str, value: String| KeyValue { key: key.into(), value: c_text(&value) };
        let mut values: Vec<KeyValue> = figures.map(|(key, value)| pair(key, format!("{value:.3}"))).into();
        values.extend(counts.map(|(key, count)| pair(key, count.to_string())));
        values.push(pair("calibration", self.camera.clone()));
        values.extend(
            self.reasons.iter().map(|(name, count)| pair(&format!("no_pose.{name}"), count.to_string())),
        );
        values.extend(self.last_reason.iter().map(|reason| pair("last_reason", reason.to_string())));
        values.extend(self.pad.map(|pad| pair("pad", pad.into())));
        values.extend(advice.into_iter().map(|advice| pair("advice", advice)));
        DiagnosticStatus {
            level,
            name: format!("{}: pose", node.trim_start_matches('/')),
            message: c_text(&message),
            hardware_id: node.into(),
            values,
        }
    }

    fn verdict(&self, advice: &[String]) -> (u8, String) {
        let reason = self.last_reason.as_ref().map_or(String::new(), Reason::to_string);
        match self.last_image {
            _ if self.busy_since.is_some_and(|since| since.elapsed() > SILENCE) => {
                (ERROR, "the solver is stuck on one frame".into())
            }
            None => (WARN, "no image has come yet; check the camera, the topic's name and camera.qos".into()),
            Some(last) if last.elapsed() > SILENCE => {
                (ERROR, "no image is coming: the camera has stopped".into())
            }
            _ if self.failing && self.window.solved == 0 => (ERROR, format!("no pose: {reason}")),
            _ if !advice.is_empty() => (WARN, advice[0].clone()),
            _ if self.window.refused > 0 => (WARN, format!("some frames have no pose: {reason}")),
            _ => (OK, "poses are being published".into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stuck_solver_is_an_error_though_images_come() {
        let mut health = Health::default();
        health.note_arrival(false);
        health.note_pose(&Observation::default(), Duration::ZERO);
        assert_eq!(health.report("/pnp_node").level, OK);
        health.busy_since = Instant::now().checked_sub(2 * SILENCE);
        let status = health.report("/pnp_node");
        assert_eq!((status.level, status.message.as_str()), (ERROR, "the solver is stuck on one frame"));
    }
}
