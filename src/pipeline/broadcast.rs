//! The transforms that go to `/tf`. `map → odom` (REP 105) is each pose, less the odometry's own at its stamp.

use super::{Output, Sink};
use crate::formats::settings::config::FramesConfig;
use crate::geometry::frames::FrameTree;
use crate::geometry::{Pose, Stamp};
use crate::locator::Locator;
use std::collections::VecDeque;

/// How long a pose waits for the odometry to reach its stamp.
const PATIENCE: Stamp = 1_000_000_000;

#[derive(Default)]
pub struct Broadcaster {
    /// When each pose was found, its stamp and its `map_from_body`.
    waiting: VecDeque<(Stamp, Stamp, Pose)>,
    /// The last pose to leave was given up on.
    failing: bool,
}

impl Broadcaster {
    /// Takes the `locator`'s last pose.
    pub fn note_pose(
        &mut self,
        stamp: Stamp,
        image_frame: &str,
        now: Stamp,
        locator: &Locator,
        sink: &mut Sink,
    ) {
        let (config, map_from_body) = (&locator.setup.config, locator.observation().map_from_body);
        if !config.frames.odom.is_empty() {
            self.waiting.push_back((now, stamp, map_from_body));
        } else if config.tf.publish {
            let body = (config.frames.body.to_string(), map_from_body);
            sink(Output::Transforms(stamp, &config.frames.map, &[body]), locator);
        }
        if config.tf.tags {
            let (family, tags) = (locator.setup.map.family.name, locator.tag_poses().into_iter());
            let tags: Vec<_> =
                tags.map(|tag| (format!("{family}:{}", tag.id), tag.camera_from_tag)).collect();
            sink(Output::Transforms(stamp, image_frame, &tags), locator);
        }
    }

    /// Broadcasts `map → odom` for each pose that the odometry now covers.
    pub fn correct_odometry(&mut self, tree: &FrameTree, now: Stamp, locator: &Locator, sink: &mut Sink) {
        let frames = &locator.setup.config.frames;
        while self.waiting.pop_front_if(|(since, ..)| now - *since > PATIENCE).is_some() {
            self.failing = true;
        }
        let ready = |(index, (_, stamp, map_from_body)): (usize, &(Stamp, Stamp, Pose))| {
            Some((index, *stamp, map_from_body * tree.between(&frames.body, &frames.odom, Some(*stamp))?))
        };
        while let Some((index, stamp, map_from_odom)) = self.waiting.iter().enumerate().find_map(ready) {
            self.waiting.drain(..=index);
            self.failing = false;
            sink(Output::Transforms(stamp, &frames.map, &[(frames.odom.clone(), map_from_odom)]), locator);
        }
    }

    pub fn warning(&self, FramesConfig { map, body, odom }: &FramesConfig) -> Option<String> {
        let (map, body): (&str, &str) = (map, body);
        self.failing.then(|| {
            format!(
                "{map} -> {odom} is not broadcast, because /tf has no {odom} -> {body} at the images' stamps; check the odometry, its clock and frames.odom"
            )
        })
    }
}
