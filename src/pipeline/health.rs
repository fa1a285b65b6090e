//! What `/diagnostics` says.

use super::stamps::Gaps;
use crate::cloud::Refusal;
use crate::estimate::Observation;
use crate::floor::{Lost, Source};
use crate::geometry::{Stamp, seconds};
use crate::locator::Provenance;
use crate::locator::sensor::Kind;
use std::collections::BTreeMap;

const REPORT_PERIOD: Stamp = 500_000_000;
/// After this long with no measurement, a sensor counts as stopped.
const SILENCE: Stamp = 2_000_000_000;

/// The numbers are those of `diagnostic_msgs/DiagnosticStatus`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Level {
    #[default]
    Ok = 0,
    Warn = 1,
    Error = 2,
}

/// What the other parts of the pipeline have to say.
#[derive(Clone, Debug, Default)]
pub struct Findings {
    pub provenance: Provenance,
    pub fault: Option<String>,
    pub imu_check: String,
    /// The filter downstream has nothing to go on.
    pub filter: Option<String>,
    pub advice: Vec<String>,
    pub warnings: Vec<String>,
    pub restarts: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Status {
    /// When it was made, on the clock of the inputs' receipt.
    pub time: Stamp,
    pub level: Level,
    pub message: String,
    pub values: Vec<(String, String)>,
    pub findings: Findings,
    /// What to say if too many frames have been lost since the start.
    pub losses: Option<String>,
}

/// The start of a line, without its figures, by which to know it again when they change.
pub fn gist(line: &str) -> String {
    let words = line.split([';', '(']).next().map(str::trim_end).unwrap_or(line);
    // The id in "tag 7 keeps disagreeing" is no figure.
    let (subject, rest) = words.split_at(words.find(" keeps ").unwrap_or(0));
    subject.to_string()
        + &rest.replace(|letter: char| letter.is_ascii_digit() || "+-".contains(letter), "")
}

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
struct CloudHealth {
    poses: u64,
    dropped: u64,
    /// When the last one came, and the axes that it left unfixed or why it had no pose.
    last: Option<(Stamp, Result<Vec<&'static str>, Refusal>)>,
}

#[derive(Default)]
pub struct Health {
    window: Window,
    window_start: Option<Stamp>,
    last_image: Option<Stamp>,
    received: u64,
    dropped: u64,
    /// The same two counts over about the last three seconds.
    lately: [f64; 2],
    gaps: Gaps,
    poses: u64,
    reasons: BTreeMap<&'static str, u64>,
    last_reason: Option<String>,
    /// The last frame that was solved or refused had no pose.
    failing: bool,
    /// What the last frame's odometry came from, or why it had none.
    odometry: Option<Result<Source, Lost>>,
    pub image_topic: String,
    pub pad: Option<&'static str>,
    clouds: Option<CloudHealth>,
}

impl Health {
    pub fn new(image_topic: &str, has_clouds: bool) -> Self {
        Self {
            image_topic: image_topic.into(),
            clouds: has_clouds.then(Default::default),
            ..Self::default()
        }
    }

    pub fn note_image(&mut self, topic: &str, stamp: Stamp, now: Stamp) {
        if self.received == self.dropped {
            topic.clone_into(&mut self.image_topic);
        }
        self.window.missed += self.gaps.note(stamp);
        self.window.received += 1;
        self.lately[0] += 1.0;
        self.last_image = Some(now);
        self.received += 1;
    }

    pub fn note_drop(&mut self, kind: Kind, stamp: Stamp, now: Stamp) {
        match kind {
            Kind::Camera => {
                self.note_image(&self.image_topic.clone(), stamp, now);
                self.dropped += 1;
                self.lately[1] += 1.0;
            }
            Kind::Cloud => self.clouds.get_or_insert_default().dropped += 1,
        }
    }

    pub fn note_pose(&mut self, observation: &Observation) {
        let window = &mut self.window;
        window.solved += 1;
        window.tracked += u32::from(observation.tracked);
        window.tags += observation.tag_ids().count();
        window.residual_px += observation.residual_px;
        self.poses += 1;
        self.failing = false;
    }

    pub fn note_refusal(&mut self, name: &'static str, reason: String) {
        self.window.refused += 1;
        *self.reasons.entry(name).or_default() += 1;
        self.last_reason = Some(reason);
        self.failing = true;
    }

    pub fn note_odometry(&mut self, outcome: Result<Source, Lost>) {
        self.window.followed += u32::from(outcome == Ok(Source::Floor));
        self.odometry = Some(outcome);
    }

    pub fn note_target(&mut self) {
        self.window.targets += 1;
    }

    pub fn note_cloud(&mut self, outcome: Result<Vec<&'static str>, Refusal>, now: Stamp) {
        let clouds = self.clouds.get_or_insert_default();
        clouds.poses += u64::from(outcome.is_ok());
        clouds.last = Some((now, outcome));
    }

    pub fn is_due(&mut self, now: Stamp) -> bool {
        now.saturating_sub(*self.window_start.get_or_insert(now)) >= REPORT_PERIOD
    }

    /// The status since the last report.
    pub fn report(&mut self, findings: Findings, now: Stamp) -> Status {
        let (level, message) = self.verdict(&findings, now);
        let message = match &findings.filter {
            Some(filter) if level == Level::Error => format!("{message}; {filter}"),
            _ => message,
        };
        /// The share of the recent counts that each report keeps.
        const KEPT: f64 = 0.85;
        self.lately = self.lately.map(|count| count * KEPT);
        let window = std::mem::take(&mut self.window);
        let span_s =
            seconds(now.saturating_sub(self.window_start.replace(now).unwrap_or(now)).max(1));
        let mean = |sum: f64| sum / f64::from(window.solved.max(1));
        let figures = [
            ("image_rate_hz", f64::from(window.received) / span_s),
            ("pose_rate_hz", f64::from(window.solved) / span_s),
            ("target_rate_hz", f64::from(window.targets) / span_s),
            ("tags_used", mean(window.tags as f64)),
            ("residual_px", mean(window.residual_px)),
            ("tracked_share", mean(window.tracked.into())),
        ];
        let counts = [
            ("frames", self.received),
            ("dropped", self.dropped),
            ("missed", self.gaps.missed),
            ("poses", self.poses),
            ("clock_restarts", findings.restarts),
        ];
        let mut values = Vec::new();
        let mut add =
            |key: &str, value: &dyn std::fmt::Display| values.push((key.into(), value.to_string()));
        for (key, value) in figures.iter() {
            add(key, &format_args!("{value:.3}"));
        }
        for (key, count) in counts.iter() {
            add(key, count);
        }
        let is_current =
            self.last_image.is_some_and(|last| now.saturating_sub(last) < REPORT_PERIOD);
        let source = match self.odometry {
            _ if is_current && !self.failing && self.poses > 0 => "tags",
            Some(Ok(Source::Floor)) if is_current => "floor",
            _ => "blind",
        };
        add("source", &source);
        add("imu_check", &findings.imu_check);
        for lost in self.odometry.and_then(Result::err).iter() {
            add("no_odometry", lost);
        }
        if let Some(filter) = &findings.filter {
            add("filter", filter);
        }
        for (name, source) in findings.provenance.rows().iter() {
            add(name, source);
        }
        for (name, count) in &self.reasons {
            add(&format!("no_pose.{name}"), count);
        }
        if let Some(reason) = &self.last_reason {
            add("last_reason", reason);
        }
        if let Some(clouds) = &self.clouds {
            add("cloud", &clouds.state(now).unwrap_or_else(|fault| fault));
            add("cloud_poses", &clouds.poses);
            add("cloud_dropped", &clouds.dropped);
        }
        if let Some(pad) = &self.pad {
            add("pad", pad);
        }
        for warning in &findings.warnings {
            add("warning", warning);
        }
        for advice in &findings.advice {
            add("advice", advice);
        }
        Status {
            time: now,
            level,
            message,
            values,
            findings,
            losses: Gaps::warning(self.gaps.missed, self.received),
        }
    }

    fn overload(&self) -> Option<String> {
        /// Fewer are lost to one hiccup of the system.
        const FEWEST: f64 = 8.0;
        let [received, dropped] = self.lately;
        (dropped > FEWEST.max(received / 10.0)).then(|| {
            format!(
                "the node cannot keep up, and drops {:.0}% of the frames; lower the camera's rate \
                 or resolution, send mono8, or free a core for it",
                100.0 * dropped / received
            )
        })
    }

    /// The worst that is true.
    fn verdict(&self, findings: &Findings, now: Stamp) -> (Level, String) {
        let window = &self.window;
        let reason = self.last_reason.as_deref().unwrap_or_default();
        let clouds = self.clouds.as_ref().map(|clouds| clouds.state(now));
        let on_floor = window.followed > 0 && self.odometry.is_some_and(|outcome| outcome.is_ok());
        let fault = match (self.last_image, clouds.clone()) {
            // A vehicle may have no camera at all.
            (None, Some(state)) => {
                return state
                    .map_or_else(|fault| (Level::Error, fault), |state| (Level::Ok, state));
            }
            (None, None) => {
                let cure = "check the camera, the topic's name and camera.qos";
                return (
                    Level::Warn,
                    format!("no image has come yet on {}; {cure}", self.image_topic),
                );
            }
            (Some(last), _) if now.saturating_sub(last) > SILENCE => {
                Some("no image is coming: the camera has stopped".into())
            }
            _ if self.failing && window.solved == 0 && !on_floor && window.targets == 0 => {
                Some(format!("no pose: {reason}"))
            }
            _ => findings.fault.clone(),
        };
        let warning = (findings.advice.iter().chain(&findings.warnings).next().cloned())
            .or_else(|| self.overload())
            .or_else(|| {
                on_floor.then(|| format!("odometry is following the floor, because {reason}"))
            })
            .or_else(|| (window.refused > 0).then(|| format!("some frames have no pose: {reason}")))
            .or(clouds.and_then(Result::err))
            .or_else(|| Gaps::warning(window.missed, window.received.into()));
        match (fault, warning) {
            (Some(fault), _) => (Level::Error, fault),
            (_, Some(warning)) => (Level::Warn, warning),
            _ if self.poses == 0 => (
                Level::Warn,
                "the first images are waiting for their CameraInfo or their mount".into(),
            ),
            _ => (Level::Ok, "poses are being published".into()),
        }
    }
}

impl CloudHealth {
    /// What they give, or why they give nothing.
    fn state(&self, now: Stamp) -> Result<String, String> {
        const WORKING: &str = "poses from clouds are being published";
        match self.last.as_ref().filter(|(time, _)| now.saturating_sub(*time) < SILENCE) {
            None => Err("no cloud is coming on points".into()),
            Some((_, Err(reason))) => Err(format!("no pose from the clouds: {reason}")),
            Some((_, Ok(unfixed))) if unfixed.is_empty() => Ok(WORKING.into()),
            Some((_, Ok(unfixed))) => {
                Ok(format!("{WORKING}, but the shape does not fix {}", unfixed.join(", ")))
            }
        }
    }
}
