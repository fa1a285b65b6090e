//! Finds the mapped tags around a guessed pose, proves that they are those tags, and fits them.
//!
//! The guess only says where to look. Each tag is aligned by its own pixels, and the fit sees
//! nothing but the alignments.

use super::Reason;
use super::align::{Aligner, LEAST_CELL_PX, Prior};
use super::cells::Miss;
use super::fit::{self, Fit, LoneTag};
use super::pnp::Match;
use super::sighting::{Sighting, Unknowns, used};
use super::warp::Warp;
use crate::camera::Camera;
use crate::camera::frame::Frame;
use crate::geometry::Pose;
use crate::map::{Tag, TagMap};
use nalgebra::Vector2;

/// A pose needs odds of 2²⁰ to 1 that its tags are the mapped ones, and not those a pitch away.
const PROOF_BITS: f64 = 20.0;
/// Taken off each tag's evidence, since some of many slivers would match by chance.
const CHANCE_BITS: f64 = 2.0;
/// The first tags are chosen far apart, and each corrects the guess for the rest.
const GUIDING_TAGS: usize = 4;

struct Candidate {
    tag: Tag,
    pixel: Vector2<f64>,
    /// How far inside the image its centre is, in half tags; negative outside.
    depth: f64,
}

impl Candidate {
    fn is_whole(&self) -> bool {
        self.depth > 1.5
    }
}

pub struct Registrar {
    aligner: Aligner,
    candidates: Vec<Candidate>,
    scratch: fit::Scratch,
    pub sightings: Vec<Sighting>,
    /// Mapped tags in whose place another tag lies.
    pub misread: Vec<Tag>,
    /// How many mapped tags should be wholly in view.
    pub expected: usize,
}

impl Registrar {
    pub fn new(map: &TagMap) -> Self {
        let aligner = Aligner::new(map.family);
        Self {
            aligner,
            candidates: Vec::new(),
            scratch: Default::default(),
            sightings: Vec::new(),
            misread: Vec::new(),
            expected: 0,
        }
    }

    /// `detected` tags are looked for where they were detected, and all others by the map.
    pub fn register(
        &mut self,
        view: &View,
        guess: &Pose,
        detected: &[Match],
        lone_tag: &LoneTag,
    ) -> Result<Fit, Reason> {
        self.list_candidates(view, guess);
        let (start, contradiction) = self.align_candidates(view, guess, detected);
        if self.sightings.is_empty() {
            return Err(Reason::Unproven);
        }
        let fit =
            fit::refine(&mut self.sightings, &start, lone_tag, &mut self.scratch).ok_or(Reason::Unproven)?;
        let evidence: f64 =
            self.used().map(|sighting| (sighting.alignment.evidence - CHANCE_BITS).max(0.0)).sum();
        let needed = PROOF_BITS.min(view.map.family.bit_count() as f64 - CHANCE_BITS);
        if evidence - contradiction < needed {
            return Err(if contradiction > 0.0 { Reason::TagsDisagree } else { Reason::Unproven });
        }
        Ok(fit)
    }

    pub fn used(&self) -> impl Iterator<Item = &Sighting> {
        used(&self.sightings)
    }

    fn list_candidates(&mut self, View { camera, map, .. }: &View, camera_from_map: &Pose) {
        // A tag whose centre is this many half tags outside may show, if the guess is a little off.
        const FARTHEST_OUTSIDE: f64 = 1.6;
        let most_radii = 2.0 * camera.focal_px() / (map.family.cells as f64 * LEAST_CELL_PX);
        let candidate = |tag: &Tag| {
            let warp = Warp::of_tag(camera_from_map, tag);
            // The centre of a cut tag may lie beyond the lens model, while a corner shows.
            let (pixel, axes) = warp
                .local(camera, [0.0, 0.0])
                .or_else(|| crate::map::CORNERS.into_iter().find_map(|corner| warp.local(camera, corner)))?;
            let inside_px =
                pixel.min().min(camera.width as f64 - pixel.x).min(camera.height as f64 - pixel.y);
            let half_px = axes.determinant().abs().sqrt();
            let readable = half_px * map.family.cell_width() > LEAST_CELL_PX;
            (readable && inside_px > -FARTHEST_OUTSIDE * half_px).then_some(Candidate {
                tag: *tag,
                pixel,
                depth: inside_px / half_px,
            })
        };
        self.candidates.clear();
        self.candidates.extend(
            map.in_view(&camera_from_map.inverse(), camera.corner_radius() * 1.05, most_radii)
                .filter_map(candidate),
        );
        self.candidates.sort_unstable_by(|a, b| b.depth.total_cmp(&a.depth));
        self.expected = self.candidates.iter().take_while(|candidate| candidate.is_whole()).count();

        // After the most central tag comes, each time, the whole one farthest from those before.
        for next in 1..GUIDING_TAGS.min(self.expected) {
            let (chosen, rest) = self.candidates[..self.expected].split_at_mut(next);
            let gap = |candidate: &Candidate| {
                chosen
                    .iter()
                    .map(|other| (other.pixel - candidate.pixel).norm_squared())
                    .fold(f64::INFINITY, f64::min)
            };
            let farthest = rest.iter().map(gap).zip(0..).max_by(|a, b| a.0.total_cmp(&b.0));
            rest.swap(0, farthest.map_or(0, |(_, index)| index));
        }
    }

    /// Returns the corrected guess, and the bits that speak against it.
    fn align_candidates(
        &mut self,
        View { frame, camera, .. }: &View,
        guess: &Pose,
        detected: &[Match],
    ) -> (Unknowns, f64) {
        /// A tag that is found nearer than this to its place shows that the guess will do for now.
        const CLOSE_PX: f64 = 0.5;
        self.sightings.clear();
        self.misread.clear();
        let (mut corrected, mut contradiction) = (Unknowns::at(*guess), 0.0);
        for (tried, Candidate { tag, .. }) in self.candidates.iter().enumerate() {
            let seen = detected.iter().find(|(other, _)| other.id == tag.id);
            let expected = seen.map_or_else(|| corrected.warp(tag), |(_, seen)| seen.warp);
            let prior = match self.sightings.len() {
                _ if seen.is_some() => Prior::Rough,
                ..2 if tried < GUIDING_TAGS => Prior::Predicted,
                ..GUIDING_TAGS => Prior::Rough,
                _ => Prior::Guided,
            };
            match self.aligner.align(frame, camera, tag.id, &expected, prior) {
                Ok(alignment) => {
                    self.sightings.extend(Sighting::new(*tag, alignment));
                    let count = self.sightings.len();
                    if count == GUIDING_TAGS || (count <= 2 * GUIDING_TAGS && alignment.moved_px > CLOSE_PX) {
                        corrected = fit::guide(&self.sightings, guess, &corrected);
                    }
                }
                Err(Miss::OtherTag { bits }) => {
                    self.misread.push(*tag);
                    contradiction += bits / 2.0;
                }
                Err(Miss::Absent { .. } | Miss::OutOfView) => {}
            }
        }
        (corrected, contradiction)
    }
}

/// A frame, the camera that took it, and the map that it shows.
pub struct View<'a> {
    pub frame: &'a Frame<'a>,
    pub camera: &'a Camera,
    pub map: &'a TagMap,
}
