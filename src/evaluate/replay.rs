//! Feeds a bag to the node's own pipeline, and collects what comes out.

use super::stream::Stream;
use super::truth::{TruthChoice, TruthReader};
use super::{Diagnosis, OdometrySample, Refusals, Run, Sample, causes};
use crate::error::{Result, bail, counted};
use crate::estimate::Observation;
use crate::estimate::covariance::sum;
use crate::formats::image::Grey;
use crate::formats::messages::{Message, Odometry};
use crate::formats::settings::config::CovarianceMode;
use crate::geometry::{Pose, Stamp, seconds};
use crate::locator::advice::note_tags;
use crate::locator::overlay::Overlay;
use crate::locator::sensor::Kind;
use crate::locator::{Locator, Setup};
use crate::pipeline::health::{Status, gist};
use crate::pipeline::{Input, Output, Place, Role};
use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::time::Instant;

/// A run for the images and one for the clouds, where the bag has them, and the set-up at its end.
/// `progress` is told of each measurement.
pub fn replay(
    stream: &Stream,
    setup: &Setup,
    truth: &TruthChoice,
    progress: impl Fn(),
) -> Result<(Vec<Run>, Setup)> {
    let mut truth = TruthReader::new(truth, Some(stream.bag), None)?;
    let mut pipeline = stream.pipeline(setup)?;
    let mut collector = Collector::default();
    stream.read(
        &truth.topics.clone(),
        |record| truth.take(record),
        |received, input| {
            if let Input::Message(Role::Filtered, _, bytes) = input
                && let Ok(filtered) = Odometry::decode(bytes)
            {
                collector
                    .images
                    .filtered
                    .extend(filtered.pose.checked().map(|pose| (filtered.header.stamp(), pose)));
            }
            collector.started = Some(Instant::now());
            pipeline.feed(received, input, &mut |output, locator| {
                collector.take(output, locator, &progress)
            });
            ControlFlow::Continue(())
        },
    );
    pipeline.finish(&mut |output, locator| collector.take(output, locator, &progress));

    collector.images.set_up_is_suspect =
        !pipeline.advisor.camera_and_size_fit(&pipeline.locator.setup);
    let mut runs = collector.into_runs(stream, &pipeline.locator.setup)?;
    let mut warnings = Vec::new();
    let truth = truth.finish(&mut warnings)?;
    for run in &mut runs {
        run.warnings =
            [stream.bag.warnings(), std::mem::take(&mut run.warnings), warnings.clone()].concat();
        run.truth.clone_from(&truth);
    }
    Ok((runs, pipeline.locator.setup))
}

#[derive(Default)]
struct Collector {
    images: Run,
    clouds: Run,
    unfixed: BTreeSet<&'static str>,
    last_status: Status,
    /// When the pipeline began on the measurement that comes out next.
    started: Option<Instant>,
}

impl Collector {
    fn take(&mut self, output: Output, Locator { setup, .. }: &Locator, progress: impl Fn()) {
        let elapsed = self.started.map(|started| started.elapsed()).unwrap_or_default();
        let run = match output {
            Output::Pose(place, stamp, observation) => {
                note_tags(&mut self.images.tags, &observation.tags);
                self.images.samples.push(sample(stamp, place, observation, setup));
                &mut self.images
            }
            Output::CloudPose(stamp, found) => {
                self.unfixed.extend(&found.unfixed);
                let setup_terms = Some(Box::new(found.setup_terms));
                self.clouds.samples.push(Sample {
                    setup_terms,
                    ..Sample::plain(stamp, found.pose, found.covariance)
                });
                &mut self.clouds
            }
            Output::Refusal(kind, first_frame, name, text) => {
                let run = if kind == Kind::Camera { &mut self.images } else { &mut self.clouds };
                run.reasons
                    .entry(name)
                    .or_insert_with(|| Refusals { frames: 0, example: text.into(), first_frame })
                    .frames += 1;
                run
            }
            Output::Odometry(frame, stamp, outcome) => {
                let tags = self
                    .images
                    .samples
                    .last()
                    .filter(|last| last.frame == Some(frame))
                    .map_or(0, |last| last.tags);
                if let Some(time) = self.images.solve_ms.last_mut() {
                    *time += elapsed.as_secs_f64() * 1e3;
                }
                return self.images.odometry.push(OdometrySample {
                    frame,
                    stamp,
                    tags,
                    outcome: outcome.cloned(),
                });
            }
            Output::Frame(place, header, _, refusal) => {
                return self.images.timeline.push((
                    header.stamp() + setup.camera.time_offset,
                    place,
                    refusal.is_none(),
                ));
            }
            Output::Status(status) => return self.note_status(status),
            _ => return,
        };
        run.solve_ms.push(elapsed.as_secs_f64() * 1e3);
        progress();
        self.started = Some(Instant::now());
    }

    /// Keeps all that was ever said, each in its latest words.
    fn note_status(&mut self, status: Status) {
        let run = &mut self.images;
        let findings = &status.findings;
        for (kept, said) in
            [(&mut run.advice, &findings.advice), (&mut run.warnings, &findings.warnings)]
        {
            kept.retain(|earlier| said.iter().all(|remark| gist(remark) != gist(earlier)));
            kept.extend_from_slice(said);
        }
        if (status.level, gist(&status.message))
            != (self.last_status.level, gist(&self.last_status.message))
        {
            run.diagnostics.push(Diagnosis {
                t: seconds(status.time),
                level: status.level,
                message: status.message.clone(),
            });
        }
        self.last_status = status;
    }

    fn into_runs(mut self, stream: &Stream, setup: &Setup) -> Result<Vec<Run>> {
        let bag = stream.bag.path.display();
        let Status { findings, losses, .. } = self.last_status;
        self.images.name = bag.to_string();
        self.images.provenance = Some(findings.provenance);
        self.images.warnings.extend(losses);
        if findings.restarts > 0 {
            self.images.warnings.push(format!(
                "the images' clock started again {}",
                counted(findings.restarts, "time")
            ));
        }
        self.clouds.name = format!("{bag}, {}", stream.clouds.map_or("", |topic| &topic.name));
        if !self.unfixed.is_empty() {
            self.clouds.warnings.push(format!(
                "in some scans the shape does not fix {}",
                Vec::from_iter(self.unfixed).join(", ")
            ));
        }
        let mut runs = Vec::new();
        for (run, topic, sensor) in [
            (self.images, stream.images, &setup.camera),
            (self.clouds, stream.clouds, &setup.cloud),
        ] {
            let (Some(topic), frames) = (topic, run.solve_ms.len()) else { continue };
            let mut unusable =
                ["no_calibration", "no_mount"].iter().filter_map(|name| run.reasons.get(name));
            if let Some(refusals) = unusable.find(|refusals| refusals.frames == frames) {
                bail!("{bag}, {}: {}", topic.name, refusals.example);
            }
            runs.push(Run { frames: Some(frames), sensor: Some(sensor.clone()), ..run });
        }
        Ok(runs)
    }
}

fn sample(stamp: Stamp, place: Place, observation: &Observation, setup: &Setup) -> Sample {
    let uncertainty = &observation.uncertainty;
    let term = |wanted: &str| sum(uncertainty.setup.iter().filter(|(name, _)| *name == wanted));
    Sample {
        stamp,
        map_from_body: observation.map_from_body,
        covariance: if setup.itemized { sum(&uncertainty.own) } else { observation.covariance },
        tags: observation.tag_ids().count(),
        residual_px: observation.residual_px,
        tracked: observation.tracked,
        causes_m: if setup.config.covariance.mode == CovarianceMode::Fixed {
            Default::default()
        } else {
            causes::sizes(uncertainty)
        },
        setup_terms: setup.itemized.then(|| Box::new(["lens", "map", "clock"].map(term))),
        frame: Some(place),
    }
}

/// A frame with what the estimator saw in it.
pub struct Picture {
    pub frame: Place,
    pub grey: Grey<'static>,
    pub overlay: Overlay,
}

/// Reads the `wanted` frames again, each with its pose if it had one. Keeping them all during the
/// replay, in case they turned out the worst, would make memory grow with the bag.
pub fn pictures(
    stream: &Stream,
    setup: &Setup,
    wanted: &[(Place, Option<Pose>)],
) -> Result<Vec<Picture>> {
    let mut locator = Locator::with(setup)?;
    let mut pictures = Vec::new();
    let places: Vec<Place> = wanted.iter().map(|(place, _)| *place).collect();
    stream.revisit(&places, |place, frame| {
        locator.estimator.restart(
            wanted.iter().find(|(other, _)| *other == place).and_then(|(_, pose)| pose.as_ref()),
        );
        locator.estimator.take_time();
        let refusal = locator.locate(frame, 0).err();
        pictures.push(Picture {
            frame: place,
            grey: Grey::copy_of(frame),
            overlay: locator.overlay(refusal.as_ref()),
        });
    });
    Ok(pictures)
}
