//! Notices that something else broadcasts our link below the map too, as a second vehicle does.

use crate::findings::Finding;
use crate::formats::settings::config::FramesConfig;
use crate::geometry::history::Stamped;
use crate::geometry::{Pose, SECOND, Stamp};
use nalgebra::Vector3;

/// Links are counted over this long, and more signs than these are no accident.
const COUNTED_FOR: Stamp = 2 * SECOND;
const MOST_SIGNS: i32 = 8;
/// No vehicle goes this far and back between three transforms.
const LEAP_M: f64 = 0.2;

#[derive(Default)]
pub struct RivalWatch {
    /// The last two positions that were heard, the newer first.
    heard: [Option<Vector3<f64>>; 2],
    /// Since the stamp, how many more links were heard than sent, and how many leapt back.
    surplus: Stamped<i32>,
    leaps: i32,
    has_sent: bool,
    has_rival: bool,
}

/// The frame that stands directly below the map.
pub fn below_the_map(frames: &FramesConfig) -> &str {
    if frames.odom.is_empty() { &frames.body } else { &frames.odom }
}

impl RivalWatch {
    pub fn note_sent(&mut self) {
        self.surplus.value -= 1;
        self.has_sent = true;
    }

    /// Our own are heard too. If a filter broadcasts for us, only leaps can show a second one.
    pub fn note_heard(&mut self, map_from_child: &Pose) {
        let position = map_from_child.translation.vector;
        if let [Some(last), Some(earlier)] = self.heard {
            let leap_m = (position - last).norm();
            self.leaps += i32::from(leap_m > LEAP_M.max(2.0 * (position - earlier).norm()));
        }
        self.heard = [Some(position), self.heard[0]];
        self.surplus.value += 1;
    }

    pub fn finding(&mut self, frames: &FramesConfig, now: Stamp) -> Option<Finding> {
        if now.abs_diff(self.surplus.stamp) >= COUNTED_FOR.unsigned_abs() {
            let has_rival =
                self.leaps > MOST_SIGNS || (self.has_sent && self.surplus.value > MOST_SIGNS);
            *self =
                Self { has_rival, surplus: Stamped { stamp: now, value: 0 }, ..Self::default() };
        }
        self.has_rival.then(|| Finding::TwoBroadcasters {
            parent: frames.map.to_string(),
            child: below_the_map(frames).into(),
        })
    }
}
