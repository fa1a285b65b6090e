//! `map → odom` (REP 105): each pose, less the odometry's own at the same stamp.

use crate::formats::settings::config::FramesConfig;
use crate::geometry::frames::FrameTree;
use crate::geometry::{Pose, Stamp};
use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// How long a pose waits for the odometry to reach its stamp.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct OdomCorrections {
    /// Each pose's arrival, stamp and `map_from_body`.
    waiting: VecDeque<(Instant, Stamp, Pose)>,
    /// The last pose to leave was given up on.
    failing: bool,
}

impl OdomCorrections {
    pub fn note_pose(&mut self, stamp: Stamp, map_from_body: Pose) {
        self.waiting.push_back((Instant::now(), stamp, map_from_body));
    }

    /// The stamp and `map_from_odom` of the oldest pose that the odometry covers.
    pub fn next_ready(&mut self, tree: &FrameTree, frames: &FramesConfig) -> Option<(Stamp, Pose)> {
        while self.waiting.pop_front_if(|(since, ..)| since.elapsed() > PATIENCE).is_some() {
            self.failing = true;
        }
        let (index, ready) =
            self.waiting.iter().enumerate().find_map(|(index, (_, stamp, map_from_body))| {
                Some((
                    index,
                    (*stamp, map_from_body * tree.between(&frames.body, &frames.odom, Some(*stamp))?),
                ))
            })?;
        self.waiting.drain(..=index);
        self.failing = false;
        Some(ready)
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
