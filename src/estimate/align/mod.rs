//! Align. In: a frame, and a guess at the pose. Out: an observation of each mapped tag that is
//! there.
//!
//! The guess only says where to look: each tag is placed by its own pixels. [`cells`] reads it,
//! [`edges`] measures it, [`shift`] finds it if it has strayed, and [`tag`] repeats those until it
//! settles.

mod candidates;
mod cells;
mod edges;
mod regression;
mod shift;
mod stencil;
pub mod tag;

use crate::estimate::model::View;
use crate::estimate::model::registration::{PoseProblem, TYPICAL_TAG_SCALE};
use crate::estimate::model::tag_observation::{TagObservation, Unknowns, used};
use crate::estimate::model::warp::Warp;
use crate::estimate::search::Guess;
use crate::geometry::Pose;
use crate::geometry::solver::minimize;
use crate::map::family::Family;
use crate::map::{Tag, TagMap};
use candidates::{Candidate, GUIDING_TAGS};
use cells::Miss;
use tag::{Prior, TagAligner};

/// A tag that is found nearer than this to its place shows that the guess will do for now.
const CLOSE_PX: f64 = 0.5;
/// A change of χ² below this moves the guess by less than a standard deviation.
const GUIDE_TOLERANCE: f64 = 1.0;

/// What is there, of the tags that a guess puts in view.
#[derive(Default)]
pub struct Found {
    pub observations: Vec<TagObservation>,
    /// Mapped tags in whose place another tag lies.
    pub misread: Vec<Tag>,
    /// How many bits those others show.
    pub misread_bits: f64,
    /// How many pieces of the map should have a tag wholly in view.
    pub expected: usize,
}

impl Found {
    pub fn clear(&mut self) {
        self.observations.clear();
        self.misread.clear();
        self.misread_bits = 0.0;
    }

    pub fn used(&self) -> impl Iterator<Item = &TagObservation> {
        used(&self.observations)
    }

    pub fn used_pieces(&self, map: &TagMap) -> usize {
        map.count_pieces(self.used().map(|observed| observed.tag.id))
    }

    /// A sheet was laid down once, however many tags it has. Beside a tag that is well seen, it
    /// counts as its own best one, so that it can neither outvote nor outweigh the others.
    fn thin_the_sheets(&mut self, map: &TagMap) {
        /// Half of a whole tag's.
        const WELL_SEEN_SAMPLES: f64 = 35.0;
        let worth = |it: &TagObservation| it.alignment.half_px * it.alignment.freedom;
        for ids in &map.sheets {
            let is_on_it = |observed: &TagObservation| ids.contains(&observed.tag.id);
            let is_other =
                |it: &TagObservation| !is_on_it(it) && it.alignment.freedom > WELL_SEEN_SAMPLES;
            let on_it = self.observations.iter().filter(|observed| is_on_it(observed));
            if let Some(best) =
                on_it.max_by(|a, b| worth(a).total_cmp(&worth(b))).map(|it| it.tag.id)
                && self.observations.iter().any(is_other)
            {
                self.observations.retain(|it| !is_on_it(it) || it.tag.id == best);
            }
        }
    }
}

pub struct Aligner {
    each: TagAligner,
    candidates: Vec<Candidate>,
    pub found: Found,
}

impl Aligner {
    pub fn new(family: &'static Family) -> Self {
        Self { each: TagAligner::new(family), candidates: Vec::new(), found: Found::default() }
    }

    /// Fills [`Aligner::found`], and returns the guess as the first tags have corrected it.
    pub fn align(&mut self, view: &View, guess: &Guess) -> Unknowns {
        let found = &mut self.found;
        let mut corrected = Unknowns::at(guess.camera_from_map);
        found.clear();
        found.expected = candidates::list(view, &guess.camera_from_map, &mut self.candidates);
        for (tried, Candidate { tag, .. }) in self.candidates.iter().enumerate() {
            let detected = guess.detected.iter().find(|detected| detected.tag.id == tag.id);
            let expected = match detected {
                Some(detected) => detected.seen.warp,
                None => expected_warp(view, &corrected, tag),
            };
            let prior = match detected {
                Some(_) => Prior::Rough,
                None => prior_after(tried, found.observations.len()),
            };
            match self.each.align(view.frame, view.camera, tag.id, &expected, prior) {
                Ok(alignment) => {
                    found.observations.extend(TagObservation::new(*tag, alignment));
                    if let (Some(readout_motion), Some(observed)) =
                        (&view.readout_motion, found.observations.last_mut())
                    {
                        observed.undo_readout(view.camera, readout_motion, &corrected);
                    }
                    let count = found.observations.len();
                    if count == GUIDING_TAGS
                        || (count <= 2 * GUIDING_TAGS && alignment.moved_px > CLOSE_PX)
                    {
                        corrected = guide(&found.observations, &guess.camera_from_map, corrected);
                    }
                }
                Err(Miss::OtherTag { bits }) => {
                    found.misread.push(*tag);
                    found.misread_bits += bits;
                }
                Err(Miss::Absent { .. } | Miss::OutOfView) => {}
            }
        }
        found.thin_the_sheets(view.map);
        corrected
    }
}

fn expected_warp(view: &View, unknowns: &Unknowns, tag: &Tag) -> Warp {
    let still = unknowns.warp(tag);
    let rolled = view.readout_motion.and_then(|motion| motion.during_readout(view.camera, &still));
    rolled.unwrap_or(still)
}

/// How well the next tag's place is known, once so many have been `tried` and `found`.
fn prior_after(tried: usize, found: usize) -> Prior {
    match found {
        ..2 if tried < GUIDING_TAGS => Prior::Predicted,
        ..GUIDING_TAGS => Prior::Rough,
        _ => Prior::Guided,
    }
}

/// Moves a `guessed` pose to agree with the few tags found so far, to say where the rest are.
fn guide(observations: &[TagObservation], guessed: &Pose, start: Unknowns) -> Unknowns {
    let problem = PoseProblem { observations, tag_scale: TYPICAL_TAG_SCALE, prior: Some(guessed) };
    minimize(&problem, start, GUIDE_TOLERANCE).map_or(start, |solution| solution.state)
}
