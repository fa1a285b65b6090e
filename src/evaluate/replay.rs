//! Feeds a bag to the node's own pipeline, and collects what comes out.

use super::stream::Stream;
use super::truth::{TruthChoice, TruthReader};
use super::{Diagnosis, FrameRecord, OdometrySample, Refusals, Run, Sample, causes};
use crate::advice::note_tags;
use crate::error::{Result, bail};
use crate::estimate::{Observation, Reason};
use crate::findings::Finding;
use crate::findings::phrases::CloudReason;
use crate::floor::{Lost, Odometry, OdometrySource};
use crate::formats::messages::{Message, OdometryMessage};
use crate::formats::settings::config::CovarianceMode;
use crate::geometry::history::Stamped;
use crate::geometry::{Stamp, seconds};
use crate::pipeline::status::Status;
use crate::pipeline::{Capture, Ending, Input, Output, Place, Purpose, Role};
use crate::scans::job::Registered;
use crate::setup::Setup;
use std::collections::BTreeSet;
use std::fmt::Display;
use std::ops::ControlFlow;
use std::time::Instant;

pub struct Replayed {
    /// One for the images and then one for the clouds, where the bag has them.
    pub runs: Vec<Run>,
    /// With the calibration and the mount that the bag gave.
    pub setup: Setup,
}

/// `progress` is told of each measurement.
pub fn replay(
    stream: &Stream,
    setup: &Setup,
    truth: &TruthChoice,
    progress: &dyn Fn(),
) -> Result<Replayed> {
    let mut truth = TruthReader::new(truth, Some(stream.bag), None)?;
    let mut pipeline = stream.pipeline(setup, Purpose::Replay)?;
    let mut collector = Collector::new(setup, progress);
    stream.read(
        &truth.topics.clone(),
        |record| truth.take(record),
        |received, message| {
            if message.role == Role::Filtered {
                collector.note_filtered(message.bytes);
            }
            collector.started = Instant::now();
            pipeline.feed(received, Input::Message(message), &mut |output| collector.take(output));
            ControlFlow::Continue(())
        },
    );
    let ending = pipeline.finish(&mut |output| collector.take(output));
    let mut runs = collector.into_runs(stream, &ending)?;
    let mut of_the_truth = Vec::new();
    let truth = truth.finish(&mut of_the_truth)?;
    for run in &mut runs {
        run.findings.splice(..0, stream.bag.warnings());
        run.findings.extend_from_slice(&of_the_truth);
        run.truth.clone_from(&truth);
    }
    Ok(Replayed { runs, setup: ending.setup })
}

/// What one sensor has given so far.
#[derive(Default)]
struct Collected {
    run: Run,
    /// The measurements that had no calibration or no mount, and the first one's reason.
    unusable: usize,
    first_unusable: Option<String>,
}

impl Collected {
    fn note_refusal(
        &mut self,
        place: Place,
        name: &'static str,
        text: &dyn Display,
        is_usable: bool,
    ) {
        let first = || Refusals { frames: 0, example: text.to_string(), first_frame: place };
        self.run.reasons.entry(name).or_insert_with(first).frames += 1;
        if !is_usable {
            self.unusable += 1;
            self.first_unusable.get_or_insert_with(|| text.to_string());
        }
    }
}

struct Collector<'a> {
    setup: &'a Setup,
    progress: &'a dyn Fn(),
    images: Collected,
    clouds: Collected,
    unfixed: BTreeSet<&'static str>,
    /// The finding that the last status gave as its message.
    last_worst: Option<Finding>,
    /// When the pipeline began on what comes out next.
    started: Instant,
}

impl<'a> Collector<'a> {
    fn new(setup: &'a Setup, progress: &'a dyn Fn()) -> Self {
        Self {
            setup,
            progress,
            images: Collected::default(),
            clouds: Collected::default(),
            unfixed: BTreeSet::new(),
            last_worst: None,
            started: Instant::now(),
        }
    }

    fn take(&mut self, output: Output) {
        let elapsed_ms = self.started.elapsed().as_secs_f64() * 1e3;
        let sensor = match output {
            Output::Pose { place, stamp, observation } => {
                note_tags(&mut self.images.run.tags, &observation.tags);
                self.images.run.samples.push(sample(stamp, place, observation, self.setup));
                &mut self.images
            }
            Output::Refusal { place, refusal } => {
                let reason = &refusal.reason;
                let is_usable = !matches!(reason, Reason::NoCalibration(_) | Reason::NoMount(_));
                self.images.note_refusal(place, reason.name(), refusal, is_usable);
                &mut self.images
            }
            Output::CloudPose { registered } => {
                self.note_cloud(registered);
                &mut self.clouds
            }
            Output::CloudRefusal { place, reason } => {
                let is_usable = !matches!(reason, CloudReason::NoMount(_));
                self.clouds.note_refusal(place, reason.name(), reason, is_usable);
                &mut self.clouds
            }
            Output::Odometry { place, stamp, outcome } => {
                return self.note_odometry(place, stamp, outcome, elapsed_ms);
            }
            Output::Frame { capture, .. } => return self.note_frame(capture),
            Output::Status(status) => return self.note_status(status),
            _ => return,
        };
        sensor.run.solve_ms.push(elapsed_ms);
        (self.progress)();
        self.started = Instant::now();
    }

    fn note_filtered(&mut self, bytes: &[u8]) {
        if let Ok(filtered) = OdometryMessage::decode(bytes)
            && let Some(value) = filtered.pose.checked()
        {
            self.images.run.filtered.push(Stamped { stamp: filtered.header.stamp(), value });
        }
    }

    fn note_cloud(&mut self, Registered { stamp, found, mount, .. }: &Registered) {
        self.unfixed.extend(&found.unfixed);
        let run = &mut self.clouds.run;
        run.mount = Some(mount.clone());
        run.samples.push(Sample {
            setup_terms: Some(Box::new(found.setup_terms)),
            ..Sample::plain(*stamp, found.pose, found.covariance)
        });
    }

    /// The pose of this frame, which is the last one, if it had one.
    fn pose_at(&self, place: Place) -> Option<&Sample> {
        self.images.run.samples.last().filter(|last| last.frame == Some(place))
    }

    fn note_odometry(
        &mut self,
        frame: Place,
        stamp: Stamp,
        outcome: Result<&Odometry, Lost>,
        elapsed_ms: f64,
    ) {
        let tags = self.pose_at(frame).map_or(0, |sample| sample.tags);
        let run = &mut self.images.run;
        if let Some(solve_ms) = run.solve_ms.last_mut() {
            *solve_ms += elapsed_ms;
        }
        run.odometry.push(OdometrySample { frame, stamp, tags, outcome: outcome.cloned() });
    }

    fn note_frame(&mut self, &Capture { place, stamp, .. }: &Capture) {
        let odometry = self.images.run.odometry.last();
        let source = if self.pose_at(place).is_some() {
            Some(OdometrySource::Fix)
        } else if odometry.is_some_and(|last| last.frame == place && last.outcome.is_ok()) {
            Some(OdometrySource::Floor)
        } else {
            None
        };
        self.images.run.timeline.push(FrameRecord { stamp, place, source });
    }

    /// Keeps all that was ever found, each with its latest figures.
    fn note_status(&mut self, status: Status) {
        let run = &mut self.images.run;
        run.findings.retain(|earlier| !status.findings.iter().any(|now| now.repeats(earlier)));
        run.findings.extend_from_slice(&status.findings);
        let worst = status.worst();
        let has_changed = match &self.last_worst {
            Some(last) => !worst.is_some_and(|worst| worst.repeats(last)),
            None => worst.is_some() || run.diagnostics.is_empty(),
        };
        if has_changed {
            run.diagnostics.push(Diagnosis {
                t: seconds(status.time),
                level: status.level(),
                message: status.message(),
                id: worst.map(|worst| worst.kind().id),
            });
        }
        self.last_worst = worst.cloned();
        run.provenance = Some(status.provenance);
    }

    fn into_runs(mut self, stream: &Stream, ending: &Ending) -> Result<Vec<Run>> {
        let bag = stream.bag.path.display();
        let images = &mut self.images.run;
        images.name = bag.to_string();
        images.mount = Some(ending.setup.camera.mount.clone());
        images.set_up_is_suspect = !ending.camera_fits;
        images.findings.retain(|earlier| !ending.findings.iter().any(|all| all.repeats(earlier)));
        images.findings.extend_from_slice(&ending.findings);
        let clouds = &mut self.clouds.run;
        clouds.name = format!("{bag}, {}", stream.clouds.map_or("", |topic| &topic.name));
        clouds.mount.get_or_insert_with(|| self.setup.cloud.mount.clone());
        if !self.unfixed.is_empty() {
            clouds.findings.push(Finding::AxesUnfixed { axes: self.unfixed.into_iter().collect() });
        }
        let mut runs = Vec::new();
        for (sensor, topic) in [(self.images, stream.images), (self.clouds, stream.clouds)] {
            let Some(topic) = topic else { continue };
            let frames = sensor.run.solve_ms.len();
            if let Some(reason) = sensor.first_unusable.filter(|_| sensor.unusable == frames) {
                bail!("{bag}, {}: {reason}", topic.name);
            }
            runs.push(Run { frames: Some(frames), ..sensor.run });
        }
        Ok(runs)
    }
}

fn sample(stamp: Stamp, place: Place, observation: &Observation, setup: &Setup) -> Sample {
    let uncertainty = &observation.uncertainty;
    let of_setup = &uncertainty.setup;
    Sample {
        stamp,
        map_from_body: observation.map_from_body,
        covariance: if setup.itemized { uncertainty.own.sum() } else { observation.covariance },
        tags: observation.tag_ids().count(),
        residual_px: observation.residual_px,
        tracked: observation.tracked,
        causes_m: match setup.config.covariance.mode {
            CovarianceMode::Fixed => Default::default(),
            CovarianceMode::Adaptive => causes::sizes(uncertainty),
        },
        setup_terms: setup
            .itemized
            .then(|| Box::new([of_setup.lens, of_setup.map, of_setup.clock])),
        frame: Some(place),
    }
}
