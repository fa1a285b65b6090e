//! Runs the node's registration over a bag's point clouds.

use super::footage::{Place, frame_id, static_transforms};
use super::truth::{TruthChoice, TruthReader};
use super::{Refusals, Run, Sample};
use crate::cloud::Model;
use crate::error::{Context, Result};
use crate::formats::bag::{Bag, Topic};
use crate::formats::messages::{Header, Message, PointCloud2};
use crate::locator::Setup;
use crate::locator::clouds::{CloudLocator, mount_in};
use std::collections::BTreeSet;
use std::time::Instant;

pub struct Scans<'a> {
    bag: &'a Bag,
    pub topic: &'a Topic,
    model: &'a Model,
}

impl<'a> Scans<'a> {
    /// The topic that is `named`, or else the only one, if the set-up has a model.
    pub fn find(bag: &'a Bag, named: Option<&str>, setup: &'a Setup) -> Result<Option<Self>> {
        let Some(model) = &setup.model else { return Ok(None) };
        let topic = match named {
            Some(name) => Some(bag.named(name, &[PointCloud2::TYPE])?),
            None => bag.only(&bag.of_kinds(&[PointCloud2::TYPE]), "--cloud-topic")?,
        };
        if topic.is_none() {
            bag.warn(format!(
                "{}: cloud.model is set, but it has no PointCloud2 messages",
                bag.path.display()
            ));
        }
        Ok(topic.map(|topic| Self { bag, topic, model }))
    }

    /// The set-up with the sensor in the camera's place, as scores and `calibrate` need it.
    pub fn as_the_camera(&self, setup: &Setup) -> Result<Setup> {
        let frame = frame_id(self.bag, self.topic).unwrap_or_default();
        let mut own = Setup {
            mount: mount_in(setup, &static_transforms(self.bag), &frame).in_file(&self.bag.path)?,
            ..setup.clone()
        };
        own.time_offset = crate::geometry::nanoseconds(setup.config.cloud.time_offset_s);
        Ok(own)
    }

    /// `setup` is from [`Scans::as_the_camera`], and `tags` are the bag's poses from tags.
    pub fn replay(
        &self,
        setup: &Setup,
        truth: &TruthChoice,
        tags: &[Sample],
        progress: impl Fn(),
    ) -> Result<Run> {
        let mut truth = TruthReader::new(truth, Some(self.bag), None)?;
        let (mut locator, mut unfixed) = (CloudLocator::default(), BTreeSet::new());
        let mut run =
            Run { name: format!("{}, {}", self.bag.path.display(), self.topic.name), ..Run::default() };
        self.bag.for_each(&[&[self.topic], &truth.topics[..]].concat(), |record| {
            if record.topic != self.topic {
                return truth.take(&record);
            }
            let now = Header::decode(record.bytes).unwrap_or_default().stamp();
            let earlier = tags[..tags.partition_point(|sample| sample.stamp <= now)]
                .last()
                .map(|sample| (sample.stamp, sample.map_from_body));
            let (place, started) =
                (Place { index: run.solve_ms.len(), received: record.received }, Instant::now());
            match locator.locate(self.model, setup, &setup.mount.body_from_camera, record.bytes, earlier) {
                Ok((stamp, found)) => {
                    run.samples.push(Sample::plain(stamp, found.pose, found.covariance));
                    unfixed.extend(found.unfixed);
                }
                Err(refusal) => {
                    let first = || Refusals { frames: 0, example: refusal.to_string(), first_frame: place };
                    run.reasons.entry(refusal.name()).or_insert_with(first).frames += 1;
                }
            }
            run.solve_ms.push(started.elapsed().as_secs_f64() * 1e3);
            progress();
        });
        (run.frames, run.warnings) = (Some(run.solve_ms.len()), self.bag.warnings());
        if !unfixed.is_empty() {
            run.warnings
                .push(format!("in some scans the shape does not fix {}", Vec::from_iter(unfixed).join(", ")));
        }
        run.truth = truth.finish(&mut run.warnings)?;
        Ok(run)
    }
}
