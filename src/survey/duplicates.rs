//! Finds ids that are there twice, which no one map can hold.

use super::Request;
use super::views::SurveyView;
use crate::estimate::search::Detection;
use crate::geometry::statistics::median;
use std::collections::{BTreeMap, BTreeSet};

/// A misread id comes singly. A duplicate shows in so many frames, and this share of its id's.
const SEVERAL_FRAMES: usize = 3;
const SHARE_OF_FRAMES: f64 = 0.1;
/// A tag that seems this much nearer than the others in view is larger than its id should be.
const NEARER: f64 = 0.6;

pub fn duplicate_ids(views: &[SurveyView], request: &Request) -> BTreeSet<u32> {
    let mut frames = BTreeMap::<u32, usize>::new();
    let mut signs = BTreeMap::<u32, usize>::new();
    for view in views {
        for id in view.seen.iter().map(|seen| seen.id).chain(view.twice.iter().copied()) {
            *frames.entry(id).or_default() += 1;
        }
        for id in view.twice.iter().copied().chain(too_large_for_their_sheet(view, request)) {
            *signs.entry(id).or_default() += 1;
        }
    }
    signs.retain(|id, count| {
        *count >= SEVERAL_FRAMES && *count as f64 >= SHARE_OF_FRAMES * frames[id] as f64
    });
    signs.into_keys().collect()
}

/// A sheet's small tags and their large duplicates are seldom readable in one frame.
fn too_large_for_their_sheet(view: &SurveyView, request: &Request) -> Vec<u32> {
    let on_a_sheet = |id| request.sheets.iter().flatten().find(|tag| tag.id == id);
    let depth_m = |seen: &Detection, size: f64| {
        let sides = (0..4).map(|index| (seen.rays[index] - seen.rays[(index + 1) % 4]).norm());
        size / sides.fold(0.0, f64::max)
    };
    let others = view.seen.iter().filter(|seen| on_a_sheet(seen.id).is_none());
    let usual_m = median(others.filter_map(|seen| Some(depth_m(seen, request.size_of(seen.id)?))));
    let is_too_large = |seen: &&Detection| {
        on_a_sheet(seen.id).is_some_and(|tag| depth_m(seen, tag.size) < NEARER * usual_m)
    };
    view.seen.iter().filter(is_too_large).map(|seen| seen.id).collect()
}
