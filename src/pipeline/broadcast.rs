//! The transforms that go to `/tf`. `map → odom` (REP 105) is each pose, less the odometry's own at
//! its stamp.
//!
//! tf2 does not extrapolate, so that link is stamped ahead of the present, and repeated while no
//! pose comes.

use super::{Output, Sink};
use crate::formats::settings::config::FramesConfig;
use crate::geometry::frames::{FrameTree, bare};
use crate::geometry::{Pose, Stamp, nanoseconds};
use crate::locator::Locator;
use std::collections::{BTreeMap, VecDeque};

/// How long a pose waits for the odometry to reach its stamp. Stamps that are further apart are of
/// two clocks.
const PATIENCE: Stamp = 1_000_000_000;
const REPEAT_PERIOD: Stamp = 50_000_000;

#[derive(Default)]
pub struct Broadcaster {
    /// When each pose was found, its stamp and its `map_from_body`.
    waiting: VecDeque<(Stamp, Stamp, Pose)>,
    /// The last pose to leave was given up on.
    failing: bool,
    /// The last `map_from_odom` that was sent, and its stamp.
    correction: Option<(Stamp, Pose)>,
    /// The time on the sensors' clock, as far as it is known.
    present: Stamp,
    /// The parent that each frame has been given.
    parents: BTreeMap<String, String>,
}

impl Broadcaster {
    pub fn note_image(&mut self, stamp: Stamp) {
        if stamp < self.present - PATIENCE {
            self.present = stamp;
            self.correction = None;
        }
        self.present = self.present.max(stamp);
    }

    /// Takes the time of another clock, which is ignored unless it is the sensors' too.
    pub fn note_time(&mut self, time: Stamp) {
        if (self.present..self.present.saturating_add(PATIENCE)).contains(&time) {
            self.present = time;
        }
    }

    /// Takes the `locator`'s last pose.
    pub fn note_pose(
        &mut self,
        stamp: Stamp,
        image_frame: &str,
        now: Stamp,
        locator: &Locator,
        sink: &mut Sink,
    ) {
        let config = &locator.setup.config;
        let map_from_body = locator.observation().map_from_body;
        if !config.frames.odom.is_empty() {
            self.waiting.push_back((now, stamp, map_from_body));
        } else if config.tf.publish {
            self.send(
                stamp,
                &config.frames.map,
                &[(config.frames.body.to_string(), map_from_body)],
                locator,
                sink,
            );
        }
        if config.tf.tags {
            let family = locator.setup.map.family.name;
            let tags = locator.tag_poses().into_iter();
            let tags: Vec<_> =
                tags.map(|tag| (format!("{family}:{}", tag.id), tag.camera_from_tag)).collect();
            self.send(stamp, bare(image_frame), &tags, locator, sink);
        }
    }

    /// Broadcasts `map → odom` from the newest pose that the odometry covers, or else repeats the
    /// last.
    pub fn correct_odometry(
        &mut self,
        tree: &FrameTree,
        now: Stamp,
        locator: &Locator,
        sink: &mut Sink,
    ) {
        let frames = &locator.setup.config.frames;
        let tf = &locator.setup.config.tf;
        if frames.odom.is_empty() {
            return;
        }
        while self.waiting.pop_front_if(|(since, ..)| now - *since > PATIENCE).is_some() {
            self.failing = true;
        }
        if let Some(newest) = tree.newest(&frames.body, &frames.odom) {
            self.note_time(newest);
        }
        let ahead = self.present + nanoseconds(tf.tolerance_s);
        let covered = |(index, (_, stamp, map_from_body)): (usize, &(Stamp, Stamp, Pose))| {
            Some((index, map_from_body * tree.between(&frames.body, &frames.odom, Some(*stamp))?))
        };
        let (stamp, map_from_odom) =
            match (self.waiting.iter().enumerate().rev().find_map(covered), self.correction) {
                (Some((index, fresh)), last) => {
                    self.waiting.drain(..=index);
                    self.failing = false;
                    // tf2 drops a second transform with the same stamp.
                    (last.map_or(ahead, |(sent, _)| ahead.max(sent + 1)), fresh)
                }
                (None, Some((sent, last))) if ahead - sent >= REPEAT_PERIOD => (ahead, last),
                _ => return,
            };
        self.correction = Some((stamp, map_from_odom));
        self.send(stamp, &frames.map, &[(frames.odom.to_string(), map_from_odom)], locator, sink);
    }

    fn send(
        &mut self,
        stamp: Stamp,
        parent: &str,
        children: &[(String, Pose)],
        locator: &Locator,
        sink: &mut Sink,
    ) {
        self.parents.extend(children.iter().map(|(child, _)| (child.clone(), parent.into())));
        sink(Output::Transforms(stamp, parent, children), locator);
    }

    /// Whether this link is one that we broadcast, and so hear again.
    pub fn is_ours(&self, parent: &str, child: &str) -> bool {
        self.parents.get(child).is_some_and(|ours| ours == parent)
    }

    pub fn warnings(
        &self,
        tree: &FrameTree,
        frames: &FramesConfig,
    ) -> impl Iterator<Item = String> {
        let map = &*frames.map;
        let body = &*frames.body;
        let odom = &*frames.odom;
        let failing = self.failing.then(|| {
            format!(
                "{map} -> {odom} is not updated, because /tf has no {odom} -> {body} at the \
                 images' stamps; check the odometry, its clock and frames.odom"
            )
        });
        let second_parent = self.parents.iter().find_map(|(child, ours)| {
            let theirs = tree.parent(child).filter(|theirs| theirs != ours)?;
            let cure = match child {
                _ if child == body => {
                    format!("set frames.odom to {theirs}, or turn tf.publish off")
                }
                _ if child == odom => "stop the other broadcaster, or clear frames.odom".into(),
                _ => "turn tf.tags on for one camera only".into(),
            };
            Some(format!(
                "the frame {child} has two parents, {ours} from this node and {theirs} from \
                 another; {cure}"
            ))
        });
        failing.into_iter().chain(second_parent)
    }
}
