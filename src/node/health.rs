//! What `/diagnostics` says: the solver notes each frame here, and the main task reports.

use super::clouds::CloudHealth;
use super::filter::FilterWatch;
use super::guard::c_text;
use crate::estimate::Observation;
use crate::geometry::Stamp;
use crate::locator::cameras::Cameras;
use crate::locator::stamps::Gaps;
use crate::locator::{Provenance, Setup};
use r2r::diagnostic_msgs::msg::{DiagnosticStatus, KeyValue};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// After this long with no image the camera counts as stopped, and with one image the solver as stuck.
const SILENCE: Duration = Duration::from_secs(2);
pub const OK: u8 = 0;
const WARN: u8 = 1;
const ERROR: u8 = 2;

/// The frames since the last report.
#[derive(Default)]
struct Window {
    received: u32,
    missed: u64,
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
    pub dropped: u64,
    gaps: Gaps,
    poses: u64,
    reasons: BTreeMap<&'static str, u64>,
    last_reason: Option<String>,
    /// The last frame that was solved or refused had no pose.
    failing: bool,
    pub image_topic: String,
    pub info_topic: String,
    pub provenance: Provenance,
    pub advice: Vec<String>,
    pub warnings: Vec<String>,
    pub filter: FilterWatch,
    pub restarts: u64,
    pub pad: Option<&'static str>,
    pub clouds: Option<CloudHealth>,
}

impl Health {
    /// `displaced` says that the frame before it was never solved.
    pub fn note_arrival(&mut self, topic: &str, stamp: Stamp, displaced: bool) {
        if self.received == 0 {
            topic.clone_into(&mut self.image_topic);
        }
        self.window.missed += self.gaps.note(stamp);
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
        (self.poses, self.failing) = (self.poses + 1, false);
    }

    pub fn note_refusal(&mut self, name: &'static str, reason: String) {
        self.window.refused += 1;
        *self.reasons.entry(name).or_default() += 1;
        (self.last_reason, self.failing) = (Some(reason), true);
    }

    pub fn note_sources(&mut self, setup: &Setup, cameras: &Cameras) {
        self.provenance = setup.provenance(cameras, &self.image_topic, &self.info_topic);
    }

    /// The status since the last report.
    pub fn report(&mut self, node: &str) -> DiagnosticStatus {
        let (level, message) = self.verdict();
        let (window, started) = (std::mem::take(&mut self.window), self.window_start.replace(Instant::now()));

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
            ("missed", self.gaps.missed),
            ("poses", self.poses),
            ("clock_restarts", self.restarts),
        ];
        let pair = |key: &str, value: String| KeyValue { key: key.into(), value: c_text(&value) };
        let mut values: Vec<KeyValue> = figures.map(|(key, value)| pair(key, format!("{value:.3}"))).into();
        values.extend(counts.map(|(key, count)| pair(key, count.to_string())));
        values.extend(self.provenance.rows().map(|(name, source)| pair(name, source.into())));
        values.extend(
            self.reasons.iter().map(|(name, count)| pair(&format!("no_pose.{name}"), count.to_string())),
        );
        values.extend(self.last_reason.iter().map(|reason| pair("last_reason", reason.to_string())));
        if let Some(clouds) = &self.clouds {
            values.push(pair("cloud", clouds.state(SILENCE).unwrap_or_else(|fault| fault)));
            values.extend(
                [("cloud_poses", clouds.poses), ("cloud_dropped", clouds.dropped)]
                    .map(|(key, count)| pair(key, count.to_string())),
            );
        }
        values.extend(self.pad.map(|pad| pair("pad", pad.into())));
        values.extend(self.warnings.iter().map(|warning| pair("warning", warning.clone())));
        values.extend(self.advice.iter().map(|advice| pair("advice", advice.clone())));
        DiagnosticStatus {
            level,
            name: format!("{}: pose", node.trim_start_matches('/')),
            message: c_text(&message),
            hardware_id: node.into(),
            values,
        }
    }

    /// The worst that is true.
    fn verdict(&self) -> (u8, String) {
        let (window, reason) = (&self.window, self.last_reason.as_deref().unwrap_or_default());
        let clouds = self.clouds.as_ref().map(|clouds| clouds.state(SILENCE));
        // A vehicle may have no camera at all.
        if let (None, Some(state)) = (self.last_image, clouds.clone()) {
            return state.map_or_else(|fault| (ERROR, fault), |state| (OK, state));
        }
        let fault = match self.last_image {
            _ if self.busy_since.is_some_and(|since| since.elapsed() > SILENCE) => {
                Some("the solver is stuck on one frame".into())
            }
            None => {
                let topic = &self.image_topic;
                return (
                    WARN,
                    format!(
                        "no image has come yet on {topic}; check the camera, the topic's name and camera.qos"
                    ),
                );
            }
            Some(last) if last.elapsed() > SILENCE => {
                Some("no image is coming: the camera has stopped".into())
            }
            _ if self.failing && window.solved == 0 => Some(format!("no pose: {reason}")),
            _ => self.filter.parting(),
        };
        let warning = (self.advice.iter().chain(&self.warnings).next().cloned())
            .or_else(|| (window.refused > 0).then(|| format!("some frames have no pose: {reason}")))
            .or(clouds.and_then(Result::err))
            .or_else(|| Gaps::warning(window.missed, window.received.into()));
        match (fault, warning) {
            (Some(fault), _) => (ERROR, fault),
            (_, Some(warning)) => (WARN, warning),
            _ => (OK, "poses are being published".into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::node::guard::contain;
    use crate::node::inbox::Inbox;

    #[test]
    fn a_stuck_solver_is_an_error_though_images_come() {
        let mut health = Health::default();
        health.note_arrival("/image", 1, false);
        health.note_pose(&Observation::default(), Duration::ZERO);
        assert_eq!(health.report("/pnp_node").level, OK);
        health.busy_since = Instant::now().checked_sub(2 * SILENCE);
        let status = health.report("/pnp_node");
        assert_eq!((status.level, status.message.as_str()), (ERROR, "the solver is stuck on one frame"));
    }

    #[test]
    fn a_panic_becomes_an_error_in_the_diagnostics_even_with_the_lock_held() {
        let inbox = Inbox::default();
        let fault = contain(|| -> crate::error::Result<()> {
            let mut health = inbox.health();
            health.note_arrival("/image", 1, false);
            panic!("index {} is out of range", 7);
        });
        inbox.health().note_refusal("solver_fault", fault.unwrap_err().to_string());
        assert!(inbox.health().report("/pnp_node").message.ends_with("index 7 is out of range"));
    }
}
