//! Runs the node's own estimator over a bag.

use super::footage::{Footage, Place};
use super::truth::{TruthChoice, TruthReader};
use super::{Refusals, Run, Sample, causes};
use crate::error::{Result, bail, counted};
use crate::estimate::covariance::sum;
use crate::estimate::{Observation, Reason};
use crate::formats::image::Grey;
use crate::formats::settings::config::CovarianceMode;
use crate::geometry::{Pose, Stamp};
use crate::locator::Setup;
use crate::locator::overlay::Overlay;
use crate::locator::stamps::Gaps;
use std::time::Instant;

/// `progress` is told of each frame.
pub fn replay(footage: &Footage, setup: &Setup, truth: &TruthChoice, progress: impl Fn()) -> Result<Run> {
    let mut truth = TruthReader::new(truth, Some(footage.bag), None)?;
    let mut locator = footage.locator(setup)?;
    let mut run = Run { name: footage.bag.path.display().to_string(), ..Run::default() };
    let mut gaps = Gaps::default();
    footage.play(
        &mut locator,
        &truth.topics.clone(),
        |record| truth.take(&record),
        |locator, shot| {
            shot.frame.iter().for_each(|(_, stamp)| _ = gaps.note(*stamp));
            let started = Instant::now();
            let outcome = shot.frame.and_then(|(frame, stamp)| locator.locate(&frame, stamp).map(|_| stamp));
            run.solve_ms.push(started.elapsed().as_secs_f64() * 1e3);
            match outcome {
                Ok(stamp) => {
                    let observation = locator.observation();
                    run.advisor.note(observation, &locator.cameras, &setup.map);
                    run.samples.push(sample(stamp, shot.place, observation, setup));
                }
                Err(reason) => {
                    run.reasons
                        .entry(reason.name())
                        .or_insert_with(|| Refusals {
                            frames: 0,
                            example: setup.explain(&reason, &locator.refused_tags(&reason)),
                            first_frame: shot.place,
                        })
                        .frames += 1
                }
            }
            progress();
        },
    );
    if let Some(refusals) = run
        .reasons
        .get(Reason::NoCalibration(String::new()).name())
        .filter(|refusals| refusals.frames == run.solve_ms.len())
    {
        bail!("{}, {}: {}", run.name, footage.images.name, refusals.example);
    }
    run.frames = Some(run.solve_ms.len());
    run.advice = run.advisor.advice(setup, &locator.cameras);
    run.provenance = Some(footage.provenance(setup, &locator));
    run.warnings = footage.bag.warnings();
    run.warnings.extend(setup.warnings(&locator.cameras));
    run.warnings.extend(Gaps::warning(gaps.missed, run.solve_ms.len() as u64));
    if locator.stamps.restarts > 0 {
        run.warnings
            .push(format!("the images' clock started again {}", counted(locator.stamps.restarts, "time")));
    }
    run.truth = truth.finish(&mut run.warnings)?;
    Ok(run)
}

fn sample(stamp: Stamp, place: Place, observation: &Observation, setup: &Setup) -> Sample {
    let doubt = &observation.doubt;
    let term = |wanted: &str| sum(doubt.setup.iter().filter(|(name, _)| *name == wanted));
    Sample {
        stamp,
        map_from_body: observation.map_from_body,
        covariance: if setup.itemized { sum(&doubt.own) } else { observation.covariance },
        tags: observation.tag_ids().count(),
        residual_px: observation.residual_px,
        tracked: observation.tracked,
        causes_m: if setup.config.covariance.mode == CovarianceMode::Fixed {
            Default::default()
        } else {
            causes::sizes(doubt)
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
pub fn pictures(footage: &Footage, setup: &Setup, wanted: &[(Place, Option<Pose>)]) -> Result<Vec<Picture>> {
    let (mut locator, mut pictures) = (footage.locator(setup)?, Vec::new());
    let places: Vec<Place> = wanted.iter().map(|(place, _)| *place).collect();
    footage.revisit(&mut locator, &places, |locator, place, frame| {
        locator
            .estimator
            .restart(wanted.iter().find(|(other, _)| *other == place).and_then(|(_, pose)| pose.as_ref()));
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
