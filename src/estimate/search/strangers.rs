//! When no mapped tag is found: what is there instead, and which setting would read it.

use super::quick::decode::Cells;
use super::quick::{QuickSearch, open_passes};
use crate::camera::frame::Frame;
use crate::estimate::model::Reason;
use crate::map::family::Family;
use std::collections::BTreeMap;

/// Log₂ of the odds against chance that are needed. One marker of DICT_4X4_50 just gives them.
const LEAST_EVIDENCE: f64 = 8.0;

/// A way to read the frame.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Reading {
    /// Among all families.
    family: usize,
    inverted: bool,
    mirrored: bool,
}

/// `quick` must have begun on `frame`.
pub fn name(
    quick: &mut QuickSearch,
    frame: &Frame,
    ours: &Family,
    all: &[&'static Family],
) -> Option<Reason> {
    let mut evidence: BTreeMap<Reading, BTreeMap<u32, f64>> = BTreeMap::new();
    for pass in open_passes(frame) {
        quick.quads(frame, pass, |quad| {
            for (index, family) in all.iter().enumerate() {
                let inverted = family.reversed != pass.bright;
                let Some(cells) = Cells::read(frame, quad, family, pass) else { continue };
                for mirrored in [false, true] {
                    if let Some(tag) = cells.decode(mirrored) {
                        let tags = evidence.entry(Reading { family: index, inverted, mirrored }).or_default();
                        tags.insert(tag.id, family.odds_against_chance(tag.wrong_bits).log2());
                    }
                }
            }
        });
    }
    // Of equals the first is the usual name, but a Kalibr grid explains more than its tags alone.
    let score = |(reading, tags): (&Reading, &BTreeMap<u32, f64>)| {
        let family = all[reading.family];
        (tags.values().sum::<f64>(), (family == ours, family.has_corner_squares()), *reading)
    };
    let scores = evidence.iter().rev().map(score);
    let (bits, _, best) = scores.max_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)))?;
    describe(best, all[best.family], ours).filter(|_| bits >= LEAST_EVIDENCE).map(Reason::OtherTags)
}

fn describe(reading: Reading, family: &Family, ours: &Family) -> Option<String> {
    let mut faults = Vec::new();
    if family != ours {
        let (theirs, ours) = (family.name, ours.name);
        faults.push(format!(
            "the tags in view are {theirs}{}, not {ours}; set map.family, or the family in map.file, to {theirs}",
            if family.border_cells() == 2 { ", with a border of two cells" } else { "" }
        ));
    }
    if reading.mirrored {
        faults.push("the image is mirrored; turn off the flip in the camera's driver".into());
    }
    if reading.inverted {
        faults.push("the tags in view are inverted, white for black; change map.inverted".into());
    }
    (!faults.is_empty()).then(|| faults.join("; and "))
}
