//! Looks for the tags that should be in view and are not, and remembers which pieces of the map lie
//! elsewhere. Such a tag is left out. A sheet is needed for landing, so it is used where it lies.

use super::displacement::{Displacement, Viewpoint};
use crate::camera::frame::Frame;
use crate::error::Result;
use crate::estimate::align::tag::TagAligner;
use crate::estimate::model::warp::Warp;
use crate::estimate::search::{Finder, Match};
use crate::estimate::{Observation, TagVerdict, WRONG_RADIAL};
use crate::findings::Finding;
use crate::findings::phrases::{MapOrigin, SheetFault, TagFault};
use crate::geometry::{MILLISECOND, Pose, Stamp};
use crate::map::{Tag, TagMap};
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

/// A search costs as much as several tracked frames. A piece whose standing it leaves as it was is
/// looked for ever less often, from the first of these periods to the second.
const LOOK_PERIODS: [Stamp; 2] = [100 * MILLISECOND, 3200 * MILLISECOND];
/// Where a look finds none of the missing tags, something covers them, and the next waits this
/// long.
const AFTER_A_VAIN_LOOK: Stamp = 1200 * MILLISECOND;
/// A piece's standing changes after so many looks in a row that say so.
const LOOKS_TO_JUDGE: u32 = 3;
/// So many looks at a piece are averaged.
const MOST_AVERAGED: u32 = 8;
/// A search reads a tag whose cells are this wide.
const READABLE_CELL_PX: f64 = 2.0;
/// A sheet is laid down and printed to within these.
const SHEET_SHIFT_M: f64 = 0.005;
const SHEET_TURN_RAD: f64 = 0.026;
const SHEET_SCALE: f64 = 0.025;

/// What the looks have shown of one piece.
#[derive(Default)]
struct PieceRecord {
    /// Where it lies, once that is known not to be its place.
    elsewhere: Option<Displacement>,
    /// The mean of the last looks that found it astray, and how many in a row have.
    astray: Option<Displacement>,
    astray_looks: u32,
    right_looks: u32,
    last_look: Stamp,
    period: Stamp,
    shift_tolerance_m: f64,
}

impl PieceRecord {
    fn note(&mut self, found: Displacement, is_astray: bool) {
        if is_astray {
            self.right_looks = 0;
            self.astray_looks = MOST_AVERAGED.min(self.astray_looks + 1);
            let share = 1.0 / f64::from(self.astray_looks);
            self.astray = Some(self.astray.map_or(found, |mean| mean.towards(&found, share)));
        } else {
            self.astray_looks = 0;
            self.right_looks = LOOKS_TO_JUDGE.min(self.right_looks + 1);
        }
        if self.astray_looks >= LOOKS_TO_JUDGE {
            self.elsewhere = self.astray;
        } else if self.right_looks >= LOOKS_TO_JUDGE {
            self.elsewhere = None;
        } else if is_astray != self.elsewhere.is_some() {
            self.period = LOOK_PERIODS[0];
        }
    }
}

pub struct Inspector {
    /// As its file has it.
    map: Arc<TagMap>,
    finder: Finder,
    aligner: TagAligner,
    /// By the id that stands for each piece.
    records: BTreeMap<u32, PieceRecord>,
    /// No look is taken in this time.
    pause: Range<Stamp>,
}

impl Inspector {
    pub fn new(map: Arc<TagMap>) -> Result<Self> {
        Ok(Self {
            finder: Finder::new(map.family)?,
            aligner: TagAligner::new(map.family),
            map,
            records: BTreeMap::new(),
            pause: 0..0,
        })
    }

    /// Returns whether the [`Inspector::working_map`] has changed.
    pub fn inspect(
        &mut self,
        frame: &Frame,
        from: &Viewpoint,
        observation: &Observation,
        stamp: Stamp,
    ) -> bool {
        // Through a wrong lens, right tags seem to be astray.
        if self.pause.contains(&stamp) || observation.misfit.radial.abs() > WRONG_RADIAL / 2.0 {
            return false;
        }
        self.pause = stamp..stamp.saturating_add(LOOK_PERIODS[0]);
        let due = self.due(from, observation, stamp);
        let Some(cell_px) = due.values().copied().reduce(f64::min) else { return false };
        self.finder.find_usual(frame, from.camera, cell_px);
        if !self.finder.found.iter().any(|seen| due.contains_key(&self.map.piece_of(seen.id))) {
            self.pause.end = stamp.saturating_add(AFTER_A_VAIN_LOOK);
        }
        let mut has_changed = false;
        for piece in due.into_keys() {
            let matches = self.matches_of(piece, frame, from);
            has_changed |= self.judge(piece, &matches, from, observation, stamp);
        }
        has_changed
    }

    /// The pieces that should be in view, are missing or are sheets, and that two others can judge.
    /// Each comes with the width of its narrowest cells, in pixels.
    fn due(&self, from: &Viewpoint, observation: &Observation, stamp: Stamp) -> BTreeMap<u32, f64> {
        let map = &*self.map;
        let camera = from.camera;
        let most_radii = 2.0 * camera.focal_px() / (map.family.cells as f64 * READABLE_CELL_PX);
        let map_from_camera = from.camera_from_map.inverse();
        let mut due = BTreeMap::new();
        for tag in map.in_view(&map_from_camera, camera.corner_radius(), most_radii) {
            if is_in_its_place(tag, observation) && map.sheet_with(tag.id).is_none() {
                continue;
            }
            let piece = map.piece_of(tag.id);
            let others = observation.tag_ids().filter(|id| map.piece_of(*id) != piece);
            let has_waited = |it: &PieceRecord| stamp.abs_diff(it.last_look) >= it.period as u64;
            let warp = Warp::of_tag(&from.camera_from_map, tag);
            let Some(corners) = warp.whole_corners(camera) else { continue };
            let cell_px = (corners[0] - corners[1]).norm() / 2.0 * map.family.cell_width();
            if cell_px > READABLE_CELL_PX
                && self.records.get(&piece).is_none_or(has_waited)
                && map.count_pieces(others) >= 2
            {
                let narrowest = due.entry(piece).or_insert(cell_px);
                *narrowest = cell_px.min(*narrowest);
            }
        }
        due
    }

    /// The piece's tags in the last search, but for any id that is there twice.
    fn matches_of(&mut self, piece: u32, frame: &Frame, from: &Viewpoint) -> Vec<Match> {
        let found = &self.finder.found;
        let mut matches = Vec::new();
        for rough in found.iter().filter(|seen| self.map.piece_of(seen.id) == piece) {
            if found.iter().filter(|other| other.id == rough.id).count() == 1
                && let Some(tag) = self.map.get(rough.id)
                && let Some(seen) = self.aligner.sharpen(frame, from.camera, rough)
            {
                matches.push(Match { tag: *tag, seen });
            }
        }
        matches
    }

    fn judge(
        &mut self,
        piece: u32,
        matches: &[Match],
        from: &Viewpoint,
        observation: &Observation,
        stamp: Stamp,
    ) -> bool {
        /// Fewer tags of a sheet do not show its scale.
        const FEWEST_OF_A_SHEET: usize = 3;
        /// A tag's outline is half a cell off at these.
        const TAG_SHARE: f64 = 1.0 / 16.0;
        const TAG_TURN_RAD: f64 = 0.1;
        let Some(tag) = self.map.get(piece) else { return false };
        let is_sheet = self.map.sheet_with(piece).is_some();
        let frame = piece_frame(&self.map, tag);
        let least_m = if is_sheet { SHEET_SHIFT_M } else { TAG_SHARE * tag.size };
        let tolerance_m = least_m.max(pose_error_m(&self.map, piece, &frame, from, observation));
        let record = self.records.entry(piece).or_default();
        record.last_look = stamp;
        record.period = (2 * record.period).clamp(LOOK_PERIODS[0], LOOK_PERIODS[1]);
        let found = Displacement::measure(matches, &frame, from);
        let Some(found) = found.filter(|_| !is_sheet || matches.len() >= FEWEST_OF_A_SHEET) else {
            return false;
        };
        // One that is known to be astray must come well back.
        let share = if record.elsewhere.is_some() { 0.5 } else { 1.0 };
        let is_astray = if is_sheet {
            sheet_fault(&found, tolerance_m, share) != SheetFault::default()
        } else {
            found.shift_m() > share * tolerance_m || found.turn_rad().abs() > share * TAG_TURN_RAD
        };
        let earlier = record.elsewhere;
        record.note(found, is_astray);
        if is_astray {
            record.shift_tolerance_m = tolerance_m;
        }
        if is_sheet {
            record.elsewhere != earlier
        } else {
            record.elsewhere.is_some() != earlier.is_some()
        }
    }

    fn elsewhere(&self, id: u32) -> Option<&Displacement> {
        self.records.get(&self.map.piece_of(id))?.elsewhere.as_ref()
    }

    pub fn leaves_out(&self, id: u32) -> bool {
        self.elsewhere(id).is_some() && self.map.sheet_with(id).is_none()
    }

    /// The map to find poses in.
    pub fn working_map(&self) -> Result<TagMap> {
        let mut sigmas_m = self.map.sigmas_m.clone();
        let mut tags = Vec::new();
        for tag in self.map.tags().iter().filter(|tag| !self.leaves_out(tag.id)) {
            let Some(displacement) = self.elsewhere(tag.id) else {
                tags.push(*tag);
                continue;
            };
            tags.push(displacement.applied(tag, &piece_frame(&self.map, tag)));
            // It is now known only as well as one that was laid down with a ruler.
            sigmas_m.remove(&tag.id);
        }
        let mut map = self.map.with_tags(tags)?;
        map.sigmas_m = sigmas_m;
        Ok(map)
    }

    pub fn findings(&self, origin: MapOrigin) -> Vec<Finding> {
        let mut findings = Vec::new();
        for (id, record) in &self.records {
            let (Some(found), Some(tag)) = (&record.elsewhere, self.map.get(*id)) else {
                continue;
            };
            findings.push(match self.map.sheet_with(*id) {
                Some(ids) => Finding::SheetDisagrees {
                    first_id: ids[0],
                    fault: sheet_fault(found, record.shift_tolerance_m, 0.5),
                },
                None => {
                    let position = found.centre(&tag.map_from_tag).into();
                    let shift_m = found.shift_m();
                    let fault =
                        TagFault::Elsewhere { position, shift_m, turn_rad: found.turn_rad() };
                    Finding::TagDisagrees { id: *id, fault, map: origin }
                }
            });
        }
        findings
    }
}

/// The fit rejects tags that are far nearer to their places than a look could tell.
fn is_in_its_place(tag: &Tag, observation: &Observation) -> bool {
    const NEAR_PX: f64 = 3.0;
    let index = observation.tags.binary_search_by_key(&tag.id, |seen| seen.id);
    index
        .map(|index| &observation.tags[index])
        .is_ok_and(|seen| seen.verdict == TagVerdict::Used || seen.residual_px < NEAR_PX)
}

/// Its origin is the piece's centre, and its axes are those of the tag that stands for it.
fn piece_frame(map: &TagMap, tag: &Tag) -> Pose {
    let holder = map.sheet_of(tag);
    Pose::from_parts(map.piece_centre(holder).into(), holder.map_from_tag.rotation)
}

/// The parts of a displacement that are beyond this `share` of their tolerances.
fn sheet_fault(found: &Displacement, tolerance_m: f64, share: f64) -> SheetFault {
    SheetFault {
        turn_rad: Some(found.turn_rad()).filter(|turn| turn.abs() > share * SHEET_TURN_RAD),
        shift_m: Some(found.shift_m()).filter(|shift_m| *shift_m > share * tolerance_m),
        scale: Some(found.scale()).filter(|scale| (scale - 1.0).abs() > share * SHEET_SCALE),
    }
}

/// How far the pose may misplace a right piece: by a pixel and some times its residual, and the
/// more the further the piece is outside the tags that gave the pose.
fn pose_error_m(
    map: &TagMap,
    piece: u32,
    map_from_piece: &Pose,
    from: &Viewpoint,
    observation: &Observation,
) -> f64 {
    const RESIDUALS: f64 = 4.0;
    let centre = map_from_piece.translation.vector;
    let others = observation.tag_ids().filter(|id| map.piece_of(*id) != piece);
    let places = Vec::from_iter(others.filter_map(|id| Some(map.get(id)?.centre().coords)));
    let nearest = places.iter().map(|place| (place - centre).norm()).fold(f64::MAX, f64::min);
    let span = places.iter().map(|place| (place - places[0]).norm()).fold(0.0, f64::max);
    let seen = (from.camera_from_map * map_from_piece).translation.vector;
    let pixel_m = seen.norm_squared() / seen.z.abs() / from.camera.focal_px();
    (1.0 + RESIDUALS * observation.residual_px) * (1.0 + nearest / span) * pixel_m
}
