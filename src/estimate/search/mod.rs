//! Search. In: a frame for which there is no good prediction. Out: guesses at the pose, each from a
//! group of detected tags that agree; or the reason for none.
//!
//! It works through the passes of its [`plan`] only until a guess has been accepted.

pub mod apriltag;
mod detection;
mod finder;
mod other_families;
mod plan;
pub mod pnp;
mod quick;

pub use detection::{Detection, Match};
pub use finder::Finder;
pub use other_families::OtherFamilies;
pub use plan::Method;

use crate::camera::Camera;
use crate::camera::frame::Frame;
use crate::error::Result;
use crate::estimate::model::tag_observation::{TagObservation, used};
use crate::estimate::model::{Reason, View, WORST_SIZE_ERROR};
use crate::geometry::{Pose, Stamp};
use crate::map::TagMap;
use crate::map::family::Family;

use plan::Plan;
use std::collections::BTreeSet;

/// Each guess costs a registration, and a frame with more groups than this has no majority.
const MOST_GUESSES: usize = 3;
/// So few tags may give a pose that is too rough to lead to the rest.
const FEW_TAGS: usize = 2;
/// In grey levels. A frame with less between its darkest and brightest pixel holds no readable tag.
const LEAST_FRAME_RANGE: u8 = 8;

/// Log₂ of the odds against chance before tags are said to be missing from the map. A tiled floor
/// passes for two 4×4 markers.
const UNMAPPED_BITS: f64 = 16.0;

/// Where to look for tags.
pub struct Guess {
    pub camera_from_map: Pose,
    /// These are looked for where they were detected, and all others where the pose puts them.
    pub detected: Vec<Match>,
}

pub struct Searcher {
    method: Method,
    finder: Finder,
    plan: Plan,
    passes_run: usize,
    /// The mapped ones among the finder's tags, largest first.
    matches: Vec<Match>,
    round: Round,
    other_families: OtherFamilies,
}

/// The guesses from one set of matches.
#[derive(Default)]
struct Round {
    tried: Vec<bool>,
    guesses: usize,
    failure: Option<Reason>,
    /// The match that made the last guess, if it was alone in that.
    lone: Option<usize>,
    /// A fit was put off until so many passes have run.
    postponed: Option<usize>,
}

impl Searcher {
    pub fn new(family: &'static Family, method: Method) -> Result<Self> {
        Ok(Self {
            method,
            finder: Finder::new(family)?,
            plan: Plan::default(),
            passes_run: 0,
            matches: Vec::new(),
            round: Round::default(),
            other_families: OtherFamilies::new(),
        })
    }

    /// Lets the next frame have a whole search, however long it takes.
    pub fn take_time(&mut self) {
        self.plan.unhurried = true;
    }

    /// Takes the outcome of every frame, searched or not.
    pub fn note(&mut self, stamp: Stamp, has_fit: bool) {
        self.plan.note(stamp, has_fit);
        if has_fit {
            self.other_families.reason = None;
            self.matches.clear();
        }
    }

    /// The mapped tags that were detected, in a frame that has had no fit.
    pub fn matches(&self) -> &[Match] {
        &self.matches
    }

    pub fn begin(&mut self, view: &View, stamp: Stamp) -> Result<(), Reason> {
        self.matches.clear();
        if is_blank(view.frame) {
            return Err(Reason::Blank);
        }
        self.plan.make(view.frame, stamp, view.map.family, self.method);
        self.finder.begin(view.frame);
        self.passes_run = 0;
        self.round = Round::default();
        Ok(())
    }

    pub fn next_guess(&mut self, view: &View) -> Option<Guess> {
        loop {
            if let Some(guess) = self.guess_from_matches(view.camera) {
                return Some(guess);
            }
            let pass = *self.plan.passes.get(self.passes_run)?;
            let known = self.finder.found.len();
            self.finder.run(view.frame, view.camera, pass);
            self.passes_run += 1;
            let fresh = self.finder.found[known..]
                .iter()
                .filter_map(|seen| Some(Match { tag: *view.map.get(seen.id)?, seen: *seen }));
            let earlier = self.matches.len();
            self.matches.extend(fresh);
            let has_waited = self.round.postponed == Some(self.passes_run);
            if self.matches.len() > earlier || has_waited {
                self.matches.sort_by(|a, b| b.seen.diagonal_px().total_cmp(&a.seen.diagonal_px()));
                self.give_each_sheet_one_vote(view.map);
                self.round = Round { tried: vec![false; self.matches.len()], ..Round::default() };
            }
        }
    }

    /// Beside other tags, only the largest of a sheet's stays.
    fn give_each_sheet_one_vote(&mut self, map: &TagMap) {
        for ids in &map.sheets {
            let is_on_it = |found: &Match| ids.contains(&found.tag.id);
            if !self.matches.iter().all(is_on_it) {
                let mut has_voted = false;
                self.matches.retain(|it| !is_on_it(it) || !std::mem::replace(&mut has_voted, true));
            }
        }
    }

    /// Whether the frame shows a mapped tag that is not on this piece.
    pub fn finds_other_than(&mut self, piece: u32, view: &View) -> bool {
        self.finder.find_usual(view.frame, view.camera, 0.0);
        let is_other = |id| view.map.get(id).is_some() && view.map.piece_of(id) != piece;
        self.finder.found.iter().any(|seen| is_other(seen.id))
    }

    /// From the largest group that a tag not yet tried starts.
    fn guess_from_matches(&mut self, camera: &Camera) -> Option<Guess> {
        let round = &mut self.round;
        if round.guesses == MOST_GUESSES || !round.tried.contains(&false) {
            return None;
        }
        let Some(pnp::Consensus { camera_from_map, members: group }) =
            pnp::solve(&self.matches, &round.tried, camera)
        else {
            round.guesses = MOST_GUESSES;
            return None;
        };
        round.guesses += 1;
        for (tried, member) in round.tried.iter_mut().zip(&group) {
            *tried |= member;
        }
        round.lone = group
            .iter()
            .position(|member| *member)
            .filter(|first| !group[first + 1..].contains(&true));
        let members = self.matches.iter().zip(group).filter(|(_, member)| *member);
        Some(Guess { camera_from_map, detected: members.map(|(seen, _)| *seen).collect() })
    }

    /// Whether a fit used more pieces of the map than it left detections unexplained.
    fn bears_out(&self, observations: &[TagObservation], map: &TagMap) -> bool {
        let used_ids = || used(observations).map(|observed| observed.tag.id);
        let is_explained = |Match { tag, seen }: &&Match| match map.sheet_with(tag.id) {
            Some(ids) => used_ids().any(|id| ids.contains(&id)),
            None => used(observations)
                .any(|observed| observed.tag.id == tag.id && seen.covers(&observed.alignment.warp)),
        };
        map.count_pieces(used_ids())
            > self.matches.len() - self.matches.iter().filter(is_explained).count()
    }

    /// Whether the detections bear a fit out. One that has under half of the `expected` pieces
    /// waits for a better guess, and one of few tags for any others, or duplicate ids, that can be
    /// found.
    pub fn accepts(
        &mut self,
        observations: &[TagObservation],
        expected: usize,
        map: &TagMap,
    ) -> bool {
        let count = map.count_pieces(used(observations).map(|observed| observed.tag.id));
        let passes_needed = match count {
            _ if 2 * count < expected => self.plan.passes.len(),
            ..=FEW_TAGS => self.plan.whole_sweep,
            _ => 0,
        };
        let must_wait = self.passes_run < passes_needed;
        self.round.postponed = self.round.postponed.or(must_wait.then_some(passes_needed));
        self.bears_out(observations, map) && !must_wait
    }

    /// A floor's texture can read as a marker of few bits. If the last guess came from such a
    /// marker alone, and could not be verified, it no longer stands against another of its id.
    pub fn drop_phantom(&mut self, family: &Family) {
        let Some(lone) = self.round.lone.take() else { return };
        let duplicates =
            self.matches.iter().filter(|found| found.tag.id == self.matches[lone].tag.id).count();
        if duplicates > 1 && family.odds_against_chance(0).log2() < UNMAPPED_BITS {
            self.matches.remove(lone);
            self.round = Round { tried: vec![false; self.matches.len()], ..Round::default() };
        }
    }

    pub fn note_failure(&mut self, reason: Reason, observations: &[TagObservation], map: &TagMap) {
        let is_disputed =
            matches!(reason, Reason::Uncertain(_)) && !self.bears_out(observations, map);
        self.round.failure.get_or_insert(if is_disputed { Reason::TagsDisagree } else { reason });
    }

    /// Why no guess gave a pose.
    pub fn reason(&mut self, view: &View) -> Reason {
        // Among many markers of another kind, a few read as ours by chance.
        if self.plan.looks_for_other_families {
            self.other_families.look(&mut self.finder.quick, view.frame, view.map.family);
        }
        if let Some(reason) = &self.other_families.reason {
            return reason.clone();
        }
        if self.matches.is_empty() {
            let ids: BTreeSet<u32> = self.finder.found.iter().map(|seen| seen.id).collect();
            let evidence = ids.len() as f64 * view.map.family.odds_against_chance(0).log2();
            let largest =
                self.finder.found.iter().max_by(|a, b| a.diagonal_px().total_cmp(&b.diagonal_px()));
            return largest
                .filter(|_| evidence >= UNMAPPED_BITS)
                .map(|seen| Reason::UnmappedTags(seen.id))
                .unwrap_or(Reason::NoTags);
        }
        if pnp::fit_only_upside_down(&self.matches, view.camera) {
            return Reason::OtherTags(
                "the tags in view are upside down against the map, as AprilTags drawn by OpenCV \
                 are; change map.upright, or turn them in map.file"
                    .into(),
            );
        }
        // Ranges from rough corners are only half as good as a fit.
        let is_wrong = |ratio: &f64| (ratio - 1.0).abs() > 2.0 * WORST_SIZE_ERROR;
        let wrong_size = pnp::size_ratio(&self.matches).filter(is_wrong);
        wrong_size.map(Reason::TagSize).or(self.round.failure.take()).unwrap_or(Reason::Unproven)
    }
}

fn is_blank(frame: &Frame) -> bool {
    /// No readable tag fits between so many rows.
    const ROW_STEP: usize = 3;
    let mut darkest = u8::MAX;
    let mut brightest = 0;
    frame.rows().step_by(ROW_STEP).all(|row| {
        for grey in row {
            darkest = darkest.min(*grey);
            brightest = brightest.max(*grey);
        }
        brightest - darkest < LEAST_FRAME_RANGE
    })
}
