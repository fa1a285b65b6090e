//! Takes poses that were estimated earlier: a topic of a bag, or a file.

use super::truth::{POSE_TYPES, RecordedPose, TruthChoice, TruthReader, decode_pose};
use super::{Run, Sample};
use crate::error::Result;
use crate::findings::Finding;
use crate::formats::bag::{Bag, Topic};
use crate::formats::messages::{Header, Message};
use crate::formats::track;
use crate::geometry::history::Stamped;
use crate::geometry::statistics::median;
use crate::geometry::{Stamp, seconds};
use crate::pipeline::Place;
use nalgebra::Matrix6;
use std::collections::HashMap;
use std::path::Path;

/// `time_offset` is what the node added to each image's stamp.
pub fn from_bag(
    bag: &Bag,
    topic: &str,
    images: Option<&Topic>,
    truth: &TruthChoice,
    time_offset: Stamp,
) -> Result<Run> {
    let scored = bag.named(topic, &POSE_TYPES)?;
    let mut truth = TruthReader::new(truth, Some(bag), Some(scored))?;
    let topics: Vec<&Topic> =
        [scored].into_iter().chain(images).chain(truth.topics.clone()).collect();
    let mut run =
        Run { name: format!("{}, {}", bag.path.display(), scored.name), ..Run::default() };
    let mut frames = HashMap::new();
    let mut frame_count = 0;
    let mut invalid = 0;
    bag.for_each(&topics, |record| {
        if truth.topics.contains(&record.topic) {
            truth.take(&record);
        }
        if Some(record.topic) == images {
            frames.extend(Header::decode(record.bytes).map(|header| {
                (
                    header.stamp() + time_offset,
                    Place { index: frame_count, received: record.received },
                )
            }));
            frame_count += 1;
        } else if record.topic == scored {
            let Ok(RecordedPose { stamp, pose: Some(pose), covariance }) = decode_pose(&record)
            else {
                return invalid += 1;
            };
            run.samples.push(Sample::plain(stamp, pose, covariance));
            run.latency_ms.push(seconds(record.received.saturating_sub(stamp)) * 1e3);
        }
    });
    for sample in &mut run.samples {
        sample.frame = frames.get(&sample.stamp).copied();
    }
    // A filter publishes on its own clock, so its poses answer no frames.
    let answers_frames =
        2 * run.samples.iter().filter(|sample| sample.frame.is_some()).count() >= run.samples.len();
    run.frames = Some(frame_count)
        .filter(|count| answers_frames && *count >= run.samples.len() && images.is_some());
    // Beyond this, the recorder's clock was not the camera's.
    const LONGEST_LATENCY_MS: f64 = 5000.0;
    if !(f64::MIN_POSITIVE..LONGEST_LATENCY_MS).contains(&median(run.latency_ms.iter().copied())) {
        run.latency_ms.clear();
    }
    run.findings = bag.warnings();
    finish(run, invalid, truth)
}

pub fn from_file(path: &Path, truth: &TruthChoice) -> Result<Run> {
    let rows = track::read(path)?;
    let samples: Vec<Sample> = rows
        .iter()
        .filter_map(|Stamped { stamp, value: pose }| {
            Some(Sample::plain(*stamp, (*pose)?, Matrix6::zeros()))
        })
        .collect();
    let invalid = rows.len() - samples.len();
    finish(
        Run { name: path.display().to_string(), samples, ..Run::default() },
        invalid,
        TruthReader::new(truth, None, None)?,
    )
}

fn finish(mut run: Run, invalid: usize, truth: TruthReader) -> Result<Run> {
    if invalid > 0 {
        run.findings.push(Finding::PosesInvalid { count: invalid });
    }
    run.truth = truth.finish(&mut run.findings)?;
    Ok(run)
}
