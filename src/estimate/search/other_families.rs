//! When no mapped tag is found: what is there instead, and which setting would read it.

use super::quick::decode::{Cells, Decoded};
use super::quick::{Pass, Quad, QuickSearch, open_passes};
use crate::camera::frame::Frame;
use crate::estimate::model::Reason;
use crate::map::family::Family;
use std::collections::BTreeMap;

/// Log₂ of the odds against chance that are needed. Floors, text and other dictionaries' markers
/// pass for single 4×4 markers, so it takes two of DICT_4X4_50, or one larger tag.
const LEAST_EVIDENCE: f64 = 12.0;

/// A way to read the frame.
#[derive(Clone, Copy, PartialEq)]
struct Interpretation {
    family: &'static Family,
    inverted: bool,
    mirrored: bool,
}

pub struct OtherFamilies {
    /// Families that differ only in their codes share one look at a quad's cells.
    by_layout: Vec<Vec<&'static Family>>,
    /// What the last look found.
    pub reason: Option<Reason>,
}

struct ReadAs {
    reading: Interpretation,
    tag: Decoded,
}

impl OtherFamilies {
    pub fn new() -> Self {
        let mut by_layout: Vec<Vec<&Family>> = Vec::new();
        for family in Family::all() {
            match by_layout.iter_mut().find(|alike| {
                alike[0].layout() == family.layout() && alike[0].cells == family.cells
            }) {
                Some(alike) => alike.push(family),
                None => by_layout.push(vec![family]),
            }
        }
        Self { by_layout, reason: None }
    }

    /// What a frame shows instead of our family's tags, if anything.
    pub fn in_frame(frame: &Frame, ours: &Family) -> Option<Reason> {
        let mut others = Self::new();
        let mut quick = QuickSearch::default();
        quick.begin(frame);
        others.look(&mut quick, frame, ours);
        others.reason
    }

    /// `quick` must have begun on `frame`.
    pub fn look(&mut self, quick: &mut QuickSearch, frame: &Frame, ours: &Family) {
        // For each reading, log₂ of the odds against chance of each id that it has given.
        let mut evidence: Vec<(Interpretation, BTreeMap<u32, f64>)> = Vec::new();
        let mut most_quads = 0;
        for pass in open_passes(frame) {
            let mut quads = 0;
            quick.quads(frame, pass, |quad| {
                quads += 1;
                for ReadAs { reading, tag } in self.readings(frame, quad, pass) {
                    let index = evidence
                        .iter()
                        .position(|(other, _)| *other == reading)
                        .unwrap_or(evidence.len());
                    evidence.resize(evidence.len().max(index + 1), (reading, BTreeMap::new()));
                    evidence[index]
                        .1
                        .insert(tag.id, reading.family.odds_against_chance(tag.wrong_bits).log2());
                }
            });
            most_quads = most_quads.max(quads);
        }
        // The more quads there are for each tag that is read, the likelier it is that some read so
        // by chance.
        let odds = |tags: &BTreeMap<u32, f64>| {
            let tries = (f64::from(most_quads) / tags.len() as f64).max(1.0);
            tags.values().map(|bits| bits - 2.0 * tries.log2()).sum::<f64>()
        };
        // Of equals the first has the usual name, but a Kalibr grid explains more than its tags
        // alone.
        let preference = |reading: &Interpretation| {
            (reading.family == ours, reading.family.has_corner_squares())
        };
        let scores = evidence.iter().rev().map(|(reading, tags)| (odds(tags), *reading));
        let best =
            scores.max_by(|a, b| a.0.total_cmp(&b.0).then(preference(&a.1).cmp(&preference(&b.1))));
        let best = best.filter(|(bits, _)| *bits >= LEAST_EVIDENCE);
        self.reason = best.and_then(|(_, reading)| describe(reading, ours)).map(Reason::OtherTags);
    }

    fn readings(&self, frame: &Frame, quad: Quad, pass: Pass) -> Vec<ReadAs> {
        let mut readings = Vec::new();
        for alike in &self.by_layout {
            let Some(cells) = Cells::read(frame, quad, alike[0], pass) else { continue };
            for (family, mirrored) in
                alike.iter().flat_map(|family| [(*family, false), (*family, true)])
            {
                let reading =
                    Interpretation { family, inverted: family.reversed != pass.bright, mirrored };
                readings.extend(cells.decode(family, mirrored).map(|tag| ReadAs { reading, tag }));
            }
        }
        readings
    }
}

fn describe(reading: Interpretation, ours: &Family) -> Option<String> {
    let family = reading.family;
    let mut faults = Vec::new();
    if family != ours {
        let theirs = family.name;
        let ours = ours.name;
        faults.push(format!(
            "the tags in view are {theirs}{}, not {ours}; set map.family, or the family in \
             map.file, to {theirs}",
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
