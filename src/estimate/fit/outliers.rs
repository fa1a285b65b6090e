//! Rejects whole tags that disagree with the rest, with no random choice.
//!
//! Tags are taken out one at a time, worst first, down to a bare majority, and then let back in
//! while each adds no more to χ² than those inside lead one to expect. Unlike a test of each tag
//! against all the others, this is not fooled when several tags have moved.

use crate::estimate::model::registration::TYPICAL_TAG_SCALE;
use crate::estimate::model::tag_observation::{TagObservation, Unknowns};
use crate::geometry::solver::{DampedStep, NormalEquations};

/// A tag that adds less than this to χ², at typical errors, is within about a pixel and stays.
const HARMLESS_CHI2: f64 = 12.0;
/// A tag goes when it adds this many times the χ² of the average tag inside.
const OUTLYING: f64 = 14.0;
/// Among this few tags, one can pull the fit onto itself, and only leaving it out shows that.
const FEW_TO_LEAVE_OUT: usize = 8;
/// The pose itself absorbs the errors of about this many tags, but never of all.
const ABSORBED_TAGS: f64 = 2.0;
const FEWEST_FREE_TAGS: f64 = 0.5;

pub struct Ranked {
    index: usize,
    normal: NormalEquations<7>,
    /// The χ² that the tags before this one in the list have without it, and with it.
    costs: [f64; 2],
}

/// Clears `used` on the outliers, and returns whether there were any. `cost` is χ² with all tags.
pub fn reject(
    observations: &mut [TagObservation],
    unknowns: &Unknowns,
    cost: f64,
    entries: &mut Vec<Ranked>,
) -> bool {
    if cost < HARMLESS_CHI2 || observations.len() < 3 {
        return false;
    }
    entries.clear();
    let entry = |(index, observed): (usize, &TagObservation)| {
        Some(Ranked { index, normal: observed.linearize(unknowns)?, costs: [0.0; 2] })
    };
    entries.extend(observations.iter().enumerate().filter_map(entry));
    // With its tag scale held, no tag can hide a move along the line to its neighbour.
    let mut inside = unknowns.tag_scale_prior(TYPICAL_TAG_SCALE);
    for entry in entries.iter() {
        inside += &entry.normal;
    }

    let mut count = entries.len();
    while count > entries.len() / 2 + 1 {
        let Some(DampedStep { step, gain }) = inside
            .solve(0.0)
            .filter(|DampedStep { gain, .. }| inside.squares - gain > HARMLESS_CHI2)
        else {
            break;
        };
        let cost_without = |entry: &Ranked| {
            let mut others = inside;
            others -= &entry.normal;
            others.solve(0.0).map_or(f64::INFINITY, |DampedStep { gain, .. }| others.squares - gain)
        };
        let badness = |entry: &Ranked| {
            if count <= FEW_TO_LEAVE_OUT {
                -cost_without(entry)
            } else {
                entry.normal.squares_after(&step)
            }
        };
        let Some((_, worst)) =
            entries[..count].iter().map(badness).zip(0..).max_by(|a, b| a.0.total_cmp(&b.0))
        else {
            break;
        };
        count -= 1;
        entries.swap(worst, count);
        entries[count].costs = [cost_without(&entries[count]), inside.squares - gain];
        inside -= &entries[count].normal;
    }

    let outlying = |position: &usize| {
        let [without, with] = entries[*position].costs;
        with - without
            > HARMLESS_CHI2
                .max(OUTLYING * without / (*position as f64 - ABSORBED_TAGS).max(FEWEST_FREE_TAGS))
    };
    let first = (count..entries.len()).find(outlying).unwrap_or(entries.len());
    for entry in entries[first..].iter() {
        observations[entry.index].used = false;
    }
    first < entries.len()
}
