//! The truth for a flight: from a topic, a `/tf` frame or a file, with its faults taken out.

use crate::error::{Result, bail};
use crate::findings::Finding;
use crate::formats::bag::{Bag, Record, Topic};
use crate::formats::messages::{
    Message, OdometryMessage, PoseStamped, PoseWithCovarianceStamped, TfMessage, TransformStamped,
};
use crate::formats::track;
use crate::geometry::history::Stamped;
use crate::geometry::trajectory::{Matching, Trajectory};
use crate::geometry::{Pose, Stamp, seconds};
use nalgebra::Matrix6;
use std::collections::BTreeMap;
use std::path::PathBuf;

pub const POSE_TYPES: [&str; 4] = [
    PoseStamped::TYPE,
    TransformStamped::TYPE,
    OdometryMessage::TYPE,
    PoseWithCovarianceStamped::TYPE,
];

/// Where the user says that the truth is, and how to read it.
#[derive(Clone, Debug)]
pub struct TruthChoice {
    pub source: TruthSource,
    /// Metres in the truth's unit of length.
    pub scale: f64,
    /// `None` suits the truth's own rate.
    pub matching: Option<Matching>,
    pub map_from_mocap: Pose,
}

#[derive(Clone, Debug)]
pub enum TruthSource {
    /// The bag's only topic of a pose type, if it has one.
    Find,
    Topic(String),
    /// A frame of `/tf`, in the root of its tree.
    Frame(String),
    File(PathBuf),
    None,
}

#[derive(Clone)]
pub struct Truth {
    pub source: String,
    /// `map_from_body` over time.
    pub track: Trajectory,
    pub matching: Matching,
}

impl Truth {
    pub fn at(&self, stamp: Stamp) -> Option<Pose> {
        self.track.at(stamp, self.matching)
    }
}

pub struct RecordedPose {
    pub stamp: Stamp,
    pub pose: Option<Pose>,
    pub covariance: Matrix6<f64>,
}

/// The stamp, pose and covariance in a message of one of [`POSE_TYPES`].
pub fn decode_pose(record: &Record) -> Result<RecordedPose> {
    let (header, pose, covariance) = match record.topic.kind.as_str() {
        PoseStamped::TYPE => {
            PoseStamped::decode(record.bytes).map(|message| (message.header, message.pose, None))
        }
        TransformStamped::TYPE => TransformStamped::decode(record.bytes)
            .map(|message| (message.header, message.transform, None)),
        OdometryMessage::TYPE => OdometryMessage::decode(record.bytes)
            .map(|message| (message.header, message.pose, Some(message.covariance))),
        _ => PoseWithCovarianceStamped::decode(record.bytes)
            .map(|message| (message.header, message.pose, Some(message.covariance))),
    }?;
    Ok(RecordedPose {
        stamp: header.stamp(),
        pose: pose.checked(),
        covariance: covariance.map_or(Matrix6::zeros(), |covariance| covariance.matrix()),
    })
}

/// One frame of `/tf`.
#[derive(Default)]
struct TruthLink {
    parent: String,
    samples: Vec<Stamped<Option<Pose>>>,
    is_static: bool,
}

/// Collects the truth while a bag is read for other things.
pub struct TruthReader<'a> {
    choice: &'a TruthChoice,
    pub topics: Vec<&'a Topic>,
    samples: Vec<Stamped<Option<Pose>>>,
    links: BTreeMap<String, TruthLink>,
}

impl<'a> TruthReader<'a> {
    /// `scored` is a topic that cannot be the truth.
    pub fn new(
        choice: &'a TruthChoice,
        bag: Option<&'a Bag>,
        scored: Option<&Topic>,
    ) -> Result<Self> {
        let mut reader =
            Self { choice, topics: Vec::new(), samples: Vec::new(), links: BTreeMap::new() };
        match (&choice.source, bag) {
            (TruthSource::File(path), _) => reader.samples = track::read(path)?,
            (TruthSource::Topic(name), Some(bag))
                if bag.named(name, &[TfMessage::TYPE]).is_ok() =>
            {
                bail!(
                    "{}: {name} holds many frames; name the vehicle's with --truth-frame",
                    bag.path.display()
                )
            }
            (TruthSource::Topic(name), Some(bag)) => {
                reader.topics.push(bag.named(name, &POSE_TYPES)?)
            }
            (TruthSource::Frame(_), Some(bag)) => reader.topics = bag.of_kinds(&[TfMessage::TYPE]),
            (TruthSource::Find, Some(bag)) => {
                // What the node and its filter published is never the truth.
                let is_ours = |topic: &Topic| {
                    [
                        "pnp/pose",
                        "pnp/odometry",
                        "pnp/floor_odometry",
                        "pnp/cloud_pose",
                        "pnp/pad",
                        "pnp/target",
                        "odometry/filtered",
                    ]
                    .iter()
                    .any(|name| topic.name.ends_with(name))
                };
                let candidates: Vec<_> = bag
                    .of_kinds(&POSE_TYPES)
                    .into_iter()
                    .filter(|topic| Some(*topic) != scored && !is_ours(topic))
                    .collect();
                reader.topics.extend(bag.only(&candidates, "--truth-topic")?);
            }
            _ => {}
        }
        Ok(reader)
    }

    pub fn take(&mut self, record: &Record) {
        if record.topic.kind != TfMessage::TYPE {
            let value = decode_pose(record).ok();
            let stamp = value.as_ref().map_or(record.received, |recorded| recorded.stamp);
            self.samples.push(Stamped { stamp, value: value.and_then(|recorded| recorded.pose) });
            return;
        }
        for transform in
            TfMessage::decode(record.bytes).into_iter().flat_map(|message| message.transforms)
        {
            let link = self
                .links
                .entry(transform.child_frame_id.trim_start_matches('/').into())
                .or_default();
            link.parent = transform.header.frame_id.trim_start_matches('/').into();
            link.is_static = record.topic.name.ends_with("tf_static");
            link.samples.push(Stamped {
                stamp: transform.header.stamp(),
                value: transform.transform.checked(),
            });
        }
    }

    pub fn finish(mut self, findings: &mut Vec<Finding>) -> Result<Option<Truth>> {
        let source = match (&self.choice.source, self.topics.first()) {
            (TruthSource::File(path), _) => path.display().to_string(),
            (TruthSource::Frame(frame), _) => {
                self.samples = self.chain(frame.trim_start_matches('/'))?;
                format!("the /tf frame {frame}")
            }
            (_, Some(topic)) => topic.name.clone(),
            _ => return Ok(None),
        };
        let in_map = |mut pose: Pose| {
            pose.translation.vector *= self.choice.scale;
            self.choice.map_from_mocap * pose
        };
        let valid: Vec<_> = self
            .samples
            .iter()
            .filter_map(|Stamped { stamp, value: pose }| {
                Some(Stamped { stamp: *stamp, value: in_map((*pose)?) })
            })
            .collect();
        let lost = self.samples.len() - valid.len();
        let all = Trajectory::new(valid);
        let track = thawed(&all);
        if lost > 0 {
            findings.push(Finding::TruthInvalid { truth: source.clone(), count: lost });
        }
        let frozen = all.samples().len() - track.samples().len();
        if frozen > 0 {
            findings.push(Finding::TruthFrozen { truth: source.clone(), count: frozen });
        }
        Ok(Some(Truth {
            source,
            matching: self.choice.matching.unwrap_or(all.usual_matching()),
            track,
        }))
    }

    /// The poses of `frame` in the root of its tree, at the stamps of its busiest link.
    fn chain(&self, frame: &str) -> Result<Vec<Stamped<Option<Pose>>>> {
        let links: Vec<&TruthLink> =
            std::iter::successors(self.links.get(frame), |link| self.links.get(&link.parent))
                .take(self.links.len())
                .collect();
        let Some(busiest) = links.iter().max_by_key(|link| link.samples.len()) else {
            bail!(
                "/tf has no frame {frame:?} with a parent; give --truth-frame one of {:?}",
                self.links.keys().collect::<Vec<_>>()
            );
        };
        let track_of = |link: &&TruthLink| {
            let track = Trajectory::new(
                link.samples
                    .iter()
                    .filter_map(|Stamped { stamp, value: pose }| {
                        Some(Stamped { stamp: *stamp, value: (*pose)? })
                    })
                    .collect(),
            );
            (
                if link.is_static {
                    Matching::Nearest { max_offset: Stamp::MAX }
                } else {
                    track.usual_matching()
                },
                track,
            )
        };
        let tracks: Vec<_> = links.iter().map(track_of).collect();
        let pose_at = |stamp| {
            tracks.iter().try_fold(Pose::identity(), |pose, (matching, track)| {
                Some(track.at(stamp, *matching)? * pose)
            })
        };
        Ok(busiest
            .samples
            .iter()
            .map(|Stamped { stamp, .. }| Stamped { stamp: *stamp, value: pose_at(*stamp) })
            .collect())
    }
}

/// A tracker that loses the body may repeat its last pose. Drops such repeats, where the body was
/// moving just before: one that really stops does so gradually.
fn thawed(track: &Trajectory) -> Trajectory {
    const MOVING_M_S: f64 = 0.05;
    /// Vicon's drivers repeat a sample now and then, which is only jitter.
    const JITTER_S: f64 = 0.04;
    let moving = |[from, to]: [&Stamped<Pose>; 2]| {
        (to.value.translation.vector - from.value.translation.vector).norm()
            > MOVING_M_S * seconds(to.stamp - from.stamp)
    };
    let samples = track.samples();
    let mut kept = Vec::new();
    let mut start = 0;
    for run in samples.chunk_by(|a, b| a.value == b.value) {
        let frozen = start >= 2
            && seconds(run[run.len() - 1].stamp - run[0].stamp) > JITTER_S
            && moving([&samples[start - 2], &samples[start - 1]])
            && moving([&samples[start - 1], &run[0]]);
        kept.extend(if frozen { &run[..1] } else { run });
        start += run.len();
    }
    Trajectory::new(kept)
}
