//! The transforms that go to `/tf`. `map → odom` (REP 105) is each pose, less the odometry's own at
//! its stamp.
//!
//! tf2 does not extrapolate, so that link is stamped ahead of the present, and repeated while no
//! pose comes.

use super::ports::{Capture, ChildFrame, Output, Sink};
use super::rivals::RivalWatch;
use crate::camera::Camera;
use crate::estimate::Observation;
use crate::findings::Finding;
use crate::findings::phrases::ParentCure;
use crate::geometry::frames::bare;
use crate::geometry::history::Stamped;
use crate::geometry::{MILLISECOND, Pose, SECOND, Stamp, nanoseconds};
use crate::locator::tag_poses::tag_poses;
use crate::rig::transforms::Transforms;
use crate::setup::Setup;
use std::collections::{BTreeMap, VecDeque};

/// How long a pose waits for the odometry to reach its stamp. Stamps that are further apart are of
/// two clocks.
const ODOMETRY_PATIENCE: Stamp = SECOND;
/// A quarter of the default `tf.tolerance_s`, so that a lost message leaves no gap.
const REPEAT_PERIOD: Stamp = 50 * MILLISECOND;

/// A pose that waits for the odometry.
struct Uncovered {
    /// When its image was received.
    since: Stamp,
    map_from_body: Stamped<Pose>,
}

#[derive(Default)]
pub struct Broadcaster {
    waiting: VecDeque<Uncovered>,
    /// The last pose to leave was given up on.
    failing: bool,
    /// The last `map_from_odom` that was sent.
    correction: Option<Stamped<Pose>>,
    /// The time on the sensors' clock, as far as it is known.
    present: Stamp,
    /// The parent that each frame has been given.
    parents: BTreeMap<String, String>,
    pub rivals: RivalWatch,
}

impl Broadcaster {
    pub fn adopt(&mut self, old: &Setup, new: &Setup) {
        if new.config.frames != old.config.frames {
            *self = Self::default();
        } else if new.config.tf != old.config.tf {
            self.parents.clear();
        }
    }

    pub fn note_image(&mut self, stamp: Stamp) {
        if stamp < self.present - ODOMETRY_PATIENCE {
            self.present = stamp;
            self.correction = None;
        }
        self.present = self.present.max(stamp);
    }

    /// Takes the time of another clock, which is ignored unless it is the sensors' too.
    pub fn note_time(&mut self, time: Stamp) {
        if (self.present..self.present.saturating_add(ODOMETRY_PATIENCE)).contains(&time) {
            self.present = time;
        }
    }

    pub fn note_pose(
        &mut self,
        observation: &Observation,
        capture: &Capture,
        camera: &Camera,
        setup: &Setup,
        sink: &mut Sink,
    ) {
        let frames = &setup.config.frames;
        let map_from_body = Stamped { stamp: capture.stamp, value: observation.map_from_body };
        if !frames.odom.is_empty() {
            self.waiting.push_back(Uncovered { since: capture.place.received, map_from_body });
        } else if setup.config.tf.publish {
            self.send_below_the_map(&frames.body, map_from_body, setup, sink);
        }
        if !setup.config.tf.tags {
            return;
        }
        let mut children = Vec::new();
        for tag in tag_poses(observation, camera, &setup.map) {
            let name = format!("{}:{}", setup.map.family.name, tag.id);
            children.push(ChildFrame { name, parent_from_child: tag.camera_from_tag });
        }
        self.send(capture.stamp, bare(&capture.header.frame_id), &children, sink);
    }

    /// Broadcasts `map → odom` from the newest pose that the odometry covers, or else repeats the
    /// last.
    pub fn correct_odometry(
        &mut self,
        transforms: Transforms,
        setup: &Setup,
        now: Stamp,
        sink: &mut Sink,
    ) {
        let odom = &*setup.config.frames.odom;
        if odom.is_empty() {
            return;
        }
        let covered = self.take_covered(transforms);
        while self.waiting.pop_front_if(|pose| now - pose.since > ODOMETRY_PATIENCE).is_some() {
            self.failing = true;
        }
        if let Some(newest) = transforms.newest(odom) {
            self.note_time(newest);
        }
        let ahead = self.present + nanoseconds(setup.config.tf.tolerance_s);
        let correction = if let Some(value) = covered {
            // tf2 drops a second transform with the same stamp.
            let stamp = self.correction.map_or(ahead, |sent| ahead.max(sent.stamp + 1));
            Stamped { stamp, value }
        } else if let Some(sent) = self.correction
            && ahead - sent.stamp >= REPEAT_PERIOD
        {
            Stamped { stamp: ahead, ..sent }
        } else {
            return;
        };
        self.correction = Some(correction);
        self.send_below_the_map(odom, correction, setup, sink);
    }

    /// `map_from_odom` by the newest pose that the odometry covers. The older ones are dropped.
    fn take_covered(&mut self, transforms: Transforms) -> Option<Pose> {
        for index in (0..self.waiting.len()).rev() {
            let pose = self.waiting[index].map_from_body;
            if let Some(body_from_odom) = transforms.body_from(&transforms.frames.odom, pose.stamp)
            {
                self.waiting.drain(..=index);
                self.failing = false;
                return Some(pose.value * body_from_odom);
            }
        }
        None
    }

    fn send_below_the_map(
        &mut self,
        name: &str,
        pose: Stamped<Pose>,
        setup: &Setup,
        sink: &mut Sink,
    ) {
        self.rivals.note_sent();
        let child = ChildFrame { name: name.into(), parent_from_child: pose.value };
        self.send(pose.stamp, &setup.config.frames.map, &[child], sink);
    }

    fn send(&mut self, stamp: Stamp, parent: &str, children: &[ChildFrame], sink: &mut Sink) {
        for child in children {
            self.parents.insert(child.name.clone(), parent.into());
        }
        sink(Output::Transforms { stamp, parent, children });
    }

    /// Whether this link is one that we broadcast, and so hear again.
    pub fn is_ours(&self, parent: &str, child: &str) -> bool {
        self.parents.get(child).is_some_and(|ours| ours == parent)
    }

    pub fn findings(&self, transforms: Transforms) -> Vec<Finding> {
        let frames = transforms.frames;
        let mut findings = Vec::new();
        if self.failing {
            findings.push(Finding::NoOdomTransform {
                map: frames.map.to_string(),
                odom: frames.odom.to_string(),
                body: frames.body.to_string(),
            });
        }
        findings.extend(self.second_parent(transforms));
        findings
    }

    fn second_parent(&self, Transforms { tree, frames }: Transforms) -> Option<Finding> {
        self.parents.iter().find_map(|(child, ours)| {
            let theirs = tree.parent(child).filter(|theirs| theirs != ours)?.to_string();
            let cure = if *child == *frames.body {
                ParentCure::NameOdom(theirs.clone())
            } else if *child == *frames.odom {
                ParentCure::ClearOdom
            } else {
                ParentCure::OneCamera
            };
            Some(Finding::TwoParents { child: child.clone(), ours: ours.clone(), theirs, cure })
        })
    }
}
