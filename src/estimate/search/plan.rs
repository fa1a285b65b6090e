//! Which passes a frame gets. A frame with time, or one just after a pose, gets all of ours. Where
//! there have been no tags for a while, the costly parts take turns, so that no frame takes long:
//! the finest pass for shadows, the look for other families, and the pieces into which
//! libapriltag's search is cut.

use super::apriltag::Piece;
use super::quick::{self, blur_passes, shadow_passes, usual_passes};
use crate::camera::frame::Frame;
use crate::geometry::Stamp;
use crate::map::family::Family;

/// Of frames in a row with no pose, one in so many gets a piece in place of our finest pass, and
/// the next but one the finest pass for shadows. At 50 Hz all pieces have had their turn in 3.2 s.
const TURNS: usize = 4;
/// So many frames after a pose, tags are likely to be there still.
const HOPEFUL: usize = 3;
/// And one in so many is searched for tags of other kinds instead.
const OTHER_FAMILIES_EVERY: usize = 50;
/// A frame that comes this long after the last is a photograph, with time for a whole search.
const UNHURRIED: Stamp = 500_000_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Method {
    /// Our own search, with libapriltag behind it.
    Quick,
    /// libapriltag alone, over the whole of every frame.
    LibAprilTag,
}

#[derive(Clone, Copy, PartialEq)]
pub enum SearchStep {
    Quick(quick::Pass),
    Thorough(Piece),
}

#[derive(Default)]
pub struct Plan {
    pub passes: Vec<SearchStep>,
    /// After so many passes, all that this frame has time to find has been seen.
    pub whole_sweep: usize,
    pub looks_for_other_families: bool,
    /// The next frame has time for a whole search, whatever its stamp.
    pub unhurried: bool,
    /// How many frames in a row have had no pose, and the stamp of the last frame.
    failures: usize,
    last_stamp: Option<Stamp>,
}

impl Plan {
    pub fn make(&mut self, frame: &Frame, stamp: Stamp, family: &Family, method: Method) {
        let unhurried = self.unhurried
            || self.last_stamp.is_some_and(|last| last.abs_diff(stamp) >= UNHURRIED as u64);
        // Just after a pose, the tags are known to be of our kind.
        let is_due = self.failures.is_multiple_of(OTHER_FAMILIES_EVERY)
            && (self.failures > 0 || self.last_stamp.is_none());
        self.looks_for_other_families = unhurried || is_due;
        self.passes.clear();
        if method == Method::Quick {
            let has_time = unhurried || self.failures < HOPEFUL;
            let turn = self.failures % TURNS;
            self.passes.extend(
                usual_passes(frame, family)
                    .filter(|pass| has_time || pass.level > 0 || (turn > 0 && !is_due))
                    .map(SearchStep::Quick),
            );
            self.whole_sweep = self.passes.len();
            self.passes.extend(
                shadow_passes(frame, family)
                    .filter(|pass| has_time || pass.level > 0 || (turn == TURNS / 2 && !is_due))
                    .map(SearchStep::Quick),
            );
            self.passes
                .extend(blur_passes(frame, family).map(SearchStep::Quick).filter(|_| unhurried));
        }
        if unhurried || method == Method::LibAprilTag {
            self.passes.extend(Piece::whole(frame).map(SearchStep::Thorough));
            self.whole_sweep = self.passes.len();
        } else if self.failures.is_multiple_of(TURNS) && !is_due {
            self.passes.push(SearchStep::Thorough(Piece::nth(frame, self.failures / TURNS)));
        }
    }

    /// Takes the outcome of every frame, searched or not.
    pub fn note(&mut self, stamp: Stamp, has_fit: bool) {
        self.failures = if has_fit { 0 } else { self.failures + 1 };
        self.last_stamp = Some(stamp);
        self.unhurried = false;
    }
}
