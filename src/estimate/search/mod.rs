//! Search. In: a frame for which there is no good prediction. Out: guesses at the pose, each from a
//! group of detected tags that agree; or the reason for none.

pub mod apriltag;
mod detection;
pub mod pnp;

pub use detection::{Detection, Match};

use crate::camera::Camera;
use crate::camera::frame::Frame;
use crate::error::Result;
use crate::estimate::model::sighting::{Sighting, used};
use crate::estimate::model::warp::Warp;
use crate::estimate::model::{Reason, View, WORST_SIZE_ERROR};
use crate::geometry::Pose;
use crate::map::family::Family;
use apriltag::Detector;

/// Each guess costs a registration, and a frame with more groups than this has no majority.
const MOST_GUESSES: usize = 3;
/// In grey levels. A frame with less between its darkest and brightest pixel holds no readable tag.
const LEAST_RANGE: u8 = 8;

/// Where to look for tags.
pub struct Guess {
    pub camera_from_map: Pose,
    /// These are looked for where they were detected, and all others where the pose puts them.
    pub detected: Vec<Match>,
}

pub struct Searcher {
    detector: Detector,
}

impl Searcher {
    pub fn new(family: &Family) -> Result<Self> {
        Ok(Self { detector: Detector::new(family)? })
    }

    /// The decimations worth trying on a frame, quickest first.
    pub fn passes(frame: &Frame) -> &'static [u8] {
        if is_blank(frame) { &[] } else { Detector::decimations(frame) }
    }

    pub fn sweep(&mut self, view: &View, decimation: u8) -> Sweep {
        let detections = self.detector.find(view.frame, view.camera, decimation);
        let matches: Vec<Match> =
            detections.iter().filter_map(|seen| Some((*view.map.get(seen.id)?, *seen))).collect();
        let (tried, first_id) = (vec![false; matches.len()], detections.first().map(|seen| seen.id));
        Sweep { matches, tried, first_id, guesses: 0, failure: None }
    }
}

/// What one pass over the image found, and which of it has been tried.
pub struct Sweep {
    matches: Vec<Match>,
    tried: Vec<bool>,
    /// Of the largest tag, mapped or not.
    first_id: Option<u32>,
    guesses: usize,
    failure: Option<Reason>,
}

impl Sweep {
    /// From the largest group that a tag not yet tried starts.
    pub fn next_guess(&mut self, camera: &Camera) -> Option<Guess> {
        self.guesses += 1;
        if self.guesses > MOST_GUESSES {
            return None;
        }
        let (camera_from_map, group) = pnp::solve(&self.matches, &self.tried, camera)?;
        self.tried.iter_mut().zip(&group).for_each(|(tried, member)| *tried |= member);
        let members = self.matches.iter().zip(group).filter(|(_, member)| *member);
        Some(Guess { camera_from_map, detected: members.map(|(seen, _)| *seen).collect() })
    }

    /// Whether a fit used more tags than it left detections unexplained.
    pub fn bears_out(&self, sightings: &[Sighting]) -> bool {
        let explained = |(tag, seen): &&Match| {
            used(sightings).any(|sighting| sighting.tag.id == tag.id && is_at(&sighting.alignment.warp, seen))
        };
        used(sightings).count() > self.matches.len() - self.matches.iter().filter(explained).count()
    }

    pub fn note_failure(&mut self, reason: Reason) {
        self.failure.get_or_insert(reason);
    }

    /// Why no guess gave a pose.
    pub fn reason(self, camera: &Camera) -> Reason {
        if self.matches.is_empty() {
            return self.first_id.map_or(Reason::NoTags, Reason::UnmappedTags);
        }
        // Ranges from rough corners are only half as good as a fit.
        let is_wrong = |ratio: &f64| (ratio - 1.0).abs() > 2.0 * WORST_SIZE_ERROR;
        let wrong_size = pnp::size_ratio(&self.matches, camera).filter(is_wrong);
        wrong_size.map(Reason::TagSize).or(self.failure).unwrap_or(Reason::Unproven)
    }
}

/// Whether a tag's centre is within a detection.
fn is_at(warp: &Warp, seen: &Detection) -> bool {
    let [centre, detected] = [warp, &seen.warp].map(|warp| warp.ray([0.0, 0.0]).normalize());
    (centre - detected).norm() < (seen.rays[0].normalize() - detected).norm()
}

fn is_blank(frame: &Frame) -> bool {
    /// No readable cell fits between so many rows.
    const ROW_STEP: usize = 3;
    let greys = frame.rows().step_by(ROW_STEP).flatten();
    let (darkest, brightest) =
        greys.fold((u8::MAX, 0), |(low, high), grey| (low.min(*grey), high.max(*grey)));
    brightest - darkest < LEAST_RANGE
}
