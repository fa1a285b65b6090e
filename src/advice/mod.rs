//! Names set-up mistakes from the residuals of many frames, with the setting to change.

mod readout;

use crate::camera::Camera;
use crate::estimate::search::{Detection, Match, pnp};
use crate::estimate::{Observation, SeenTag, TagVerdict, WRONG_RADIAL};
use crate::findings::Finding;
use crate::findings::phrases::{LensCure, TagFault};
use crate::geometry::{Stamp, seconds};
use crate::locator::calibration::CalibrationChoice;
use crate::map::TagMap;
use crate::setup::Setup;
use readout::ReadoutTest;
use std::collections::BTreeMap;

/// An error in the tags' size beyond what printers and exposure give.
const WRONG_SIZE: f64 = 0.025;
/// A tag must have been seen in this many frames to be accused.
const FEWEST_OBSERVATIONS: f64 = 10.0;
/// In frames. Trying the lens both raw and rectified costs about as much as a tracked frame, and
/// the test of the readout a tenth of that.
const TRY_BOTH_WAYS_EVERY: u64 = 50;
const TEST_READOUT_EVERY: u64 = 3;
/// Advice follows the poses of about this long, so that it goes once its fault has been mended.
const ADVICE_MEMORY_S: f64 = 5.0;
/// A longer gap between poses counts as this long, so that nothing fades while there are none.
const LONGEST_FADE_S: f64 = 0.1;

/// How one tag has fared.
#[derive(Clone, Copy, Debug, Default)]
pub struct TagRecord {
    pub used: f64,
    pub moved: f64,
    pub misread: f64,
    squares_px2: f64,
}

impl TagRecord {
    /// The root mean square residual, in the frames where the tag could be aligned.
    pub fn residual_px(&self) -> f64 {
        (self.squares_px2 / (self.used + self.moved)).sqrt()
    }

    fn fade(&mut self, share: f64) {
        self.used *= share;
        self.moved *= share;
        self.misread *= share;
        self.squares_px2 *= share;
    }

    /// It was rejected in most of many frames.
    pub fn is_suspect(&self) -> bool {
        let rejected = self.moved + self.misread;
        rejected >= FEWEST_OBSERVATIONS && rejected > 3.0 * self.used
    }
}

pub fn note_tags<'a>(
    records: &mut BTreeMap<u32, TagRecord>,
    tags: impl IntoIterator<Item = &'a SeenTag>,
) {
    for tag in tags {
        let record = records.entry(tag.id).or_default();
        match tag.verdict {
            TagVerdict::Used => record.used += 1.0,
            TagVerdict::Moved => record.moved += 1.0,
            TagVerdict::Misread => record.misread += 1.0,
        }
        if tag.residual_px.is_finite() {
            record.squares_px2 += tag.residual_px.powi(2);
        }
    }
}

/// How many frames showed a fault, and the sum of its sizes.
#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    frames: f64,
    sum: f64,
}

impl Tally {
    fn note(&mut self, size: f64, limit: f64) {
        if size.abs() > limit {
            self.frames += 1.0;
            self.sum += size;
        }
    }

    fn fade(&mut self, share: f64) {
        self.frames *= share;
        self.sum *= share;
    }
}

#[derive(Clone, Debug, Default)]
pub struct Advisor {
    tags: BTreeMap<u32, TagRecord>,
    tested: f64,
    radial: Tally,
    size: Tally,
    /// Of the frames that were tried both raw and rectified, those that fit only the other way.
    other_way: f64,
    tried_both_ways: f64,
    readout: ReadoutTest,
    noted: u64,
    faded: Stamp,
}

impl Advisor {
    pub fn note(&mut self, observation: &Observation, choice: &CalibrationChoice, map: &TagMap) {
        let Some(camera) = choice.camera() else { return };
        if self.noted.is_multiple_of(TRY_BOTH_WAYS_EVERY)
            && let Some(other_way) = fits_only_the_other_way(observation, choice, map)
        {
            self.tried_both_ways += 1.0;
            self.other_way += f64::from(other_way);
        }
        if self.noted.is_multiple_of(TEST_READOUT_EVERY) {
            self.readout.note(observation, camera, map);
        }
        self.noted += 1;
        let misfit = &observation.misfit;
        self.tested += f64::from(misfit.tested);
        self.radial.note(misfit.radial, WRONG_RADIAL);
        self.size.note(misfit.size, WRONG_SIZE);
        // A tag that the border cuts is seen only in part, and where the lens is known worst, so
        // its rejection proves nothing.
        let counts = |tag: &&SeenTag| {
            tag.verdict == TagVerdict::Used || tag.warp.whole_corners(camera).is_some()
        };
        note_tags(&mut self.tags, observation.tags.iter().filter(counts));
    }

    pub fn fade_until(&mut self, stamp: Stamp) {
        let step_s = seconds(stamp.saturating_sub(self.faded)).clamp(0.0, LONGEST_FADE_S);
        let share = (-step_s / ADVICE_MEMORY_S).exp();
        self.faded = stamp;
        self.tested *= share;
        self.other_way *= share;
        self.tried_both_ways *= share;
        self.radial.fade(share);
        self.size.fade(share);
        self.readout.fade(share);
        for tag in self.tags.values_mut() {
            tag.fade(share);
        }
    }

    /// The mean size of a fault that most frames show.
    fn usual(&self, tally: Tally) -> Option<f64> {
        (tally.frames > 0.5 * self.tested.max(1.0)).then(|| tally.sum / tally.frames)
    }

    fn is_the_other_way(&self) -> bool {
        self.other_way > 0.5 * self.tried_both_ways
    }

    /// Whether the lens, the shutter and the tags' size are above suspicion.
    pub fn camera_and_size_fit(&self, setup: &Setup) -> bool {
        self.readout.other_than(setup.readout_s()).is_none()
            && !self.is_the_other_way()
            && self.usual(self.radial).or(self.usual(self.size)).is_none()
    }

    /// A wrong lens or shutter bends the tags and their spacing too, so then the map is not judged.
    pub fn findings(&self, setup: &Setup, choice: &CalibrationChoice) -> Vec<Finding> {
        if let Some(readout_s) = self.readout.other_than(setup.readout_s()) {
            return vec![Finding::RollingShutter { readout_s }];
        }
        let radial = self.usual(self.radial);
        if radial.is_some() || self.is_the_other_way() {
            return vec![Finding::WrongLens { radial, cure: self.lens_cure(choice) }];
        }
        self.map_findings(setup)
    }

    fn lens_cure(&self, choice: &CalibrationChoice) -> LensCure {
        if self.is_the_other_way() {
            if choice.is_rectified() { LensCure::Raw } else { LensCure::Rectified }
        } else if choice.is_rectified() || !choice.calibration().distorts() {
            LensCure::AddDistortion
        } else {
            LensCure::RectifiedOrCalibrate
        }
    }

    fn map_findings(&self, setup: &Setup) -> Vec<Finding> {
        let map = setup.map_origin();
        let mut findings = Vec::new();
        if let Some(excess) = self.usual(self.size) {
            findings.push(Finding::WrongTagSize { excess, map });
        }
        let singles = self.tags.iter().filter(|(id, _)| setup.map.sheet_with(**id).is_none());
        for (id, tag) in singles.filter(|(_, tag)| tag.is_suspect()) {
            let fault = if tag.moved > tag.misread {
                TagFault::Moved { residual_px: tag.residual_px() }
            } else {
                TagFault::Misread
            };
            findings.push(Finding::TagDisagrees { id: *id, fault, map });
        }
        findings
    }
}

/// Whether the tags' corners fit far better with `camera.rectified` the other way. A test of k1
/// alone can miss that, since P and K differ too, and the pose absorbs most of both.
fn fits_only_the_other_way(
    observation: &Observation,
    choice: &CalibrationChoice,
    map: &TagMap,
) -> Option<bool> {
    /// For the ten degrees of freedom of two tags, chance gives such a ratio of costs once in
    /// fifty.
    const FAR_BETTER: f64 = 4.0;
    let ours = choice.camera()?;
    let other = choice.calibration().camera(!choice.is_rectified()).ok()?;
    let whole: Vec<_> = observation
        .used()
        .filter_map(|seen| map.get(seen.id).copied().zip(seen.warp.whole_corners(ours)))
        .collect();
    if whole.len() < 2 {
        return None;
    }
    let cost = |camera: &Camera| {
        let mut matches = Vec::new();
        for (tag, corners) in &whole {
            matches.push(Match { tag: *tag, seen: Detection::new(tag.id, *corners, camera)? });
        }
        Some(pnp::refine(&matches, camera, observation.camera_from_map)?.cost)
    };
    Some(cost(ours)? > FAR_BETTER * cost(&other)?)
}
