//! Names set-up mistakes from the residuals of many frames, with the setting to change.

use super::Setup;
use super::cameras::Cameras;
use super::readout::ReadoutTest;
use crate::camera::Camera;
use crate::estimate::search::Detection;
use crate::estimate::search::pnp;
use crate::estimate::{Observation, SeenTag, Verdict, WRONG_RADIAL};
use crate::geometry::{Stamp, seconds};
use crate::map::TagMap;
use std::collections::BTreeMap;

/// An error in the tags' size beyond what printers and exposure give.
const WRONG_SIZE: f64 = 0.025;
/// A tag must have been seen in this many frames to be accused.
const FEWEST_OBSERVATIONS: f64 = 10.0;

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
            Verdict::Used => record.used += 1.0,
            Verdict::Moved => record.moved += 1.0,
            Verdict::Misread => record.misread += 1.0,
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
    pub fn note(&mut self, observation: &Observation, Setup { cameras, map, .. }: &Setup) {
        /// Trying both ways costs about as much as a tracked frame.
        const TRY_EVERY: u64 = 50;
        if self.noted.is_multiple_of(TRY_EVERY)
            && let Some(other_way) = fits_only_the_other_way(observation, cameras, map)
        {
            self.tried_both_ways += 1.0;
            self.other_way += f64::from(other_way);
        }
        const TEST_READOUT_EVERY: u64 = 3;
        if self.noted.is_multiple_of(TEST_READOUT_EVERY)
            && let Some(camera) = cameras.camera()
        {
            self.readout.note(observation, camera, map);
        }
        self.noted += 1;
        let misfit = &observation.misfit;
        self.tested += f64::from(misfit.tested);
        for (tally, value, limit) in [
            (&mut self.radial, misfit.radial, WRONG_RADIAL),
            (&mut self.size, misfit.size, WRONG_SIZE),
        ] {
            if value.abs() > limit {
                *tally = Tally { frames: tally.frames + 1.0, sum: tally.sum + value };
            }
        }
        // A tag that the border cuts is seen only in part, and where the lens is known worst, so
        // its rejection proves nothing.
        let is_whole = |tag: &SeenTag| {
            cameras.camera().and_then(|camera| tag.warp.whole_corners(camera)).is_some()
        };
        note_tags(
            &mut self.tags,
            observation.tags.iter().filter(|tag| tag.verdict == Verdict::Used || is_whole(tag)),
        );
    }

    /// Lets advice follow about the last five seconds of poses. Nothing fades while there are none.
    pub fn fade_until(&mut self, stamp: Stamp) {
        const MEMORY_S: f64 = 5.0;
        const LONGEST_STEP_S: f64 = 0.1;
        let step_s = seconds(stamp.saturating_sub(std::mem::replace(&mut self.faded, stamp)));
        let share = (-step_s.clamp(0.0, LONGEST_STEP_S) / MEMORY_S).exp();
        let radial = &mut self.radial;
        let size = &mut self.size;
        let totals = [&mut self.tested, &mut self.other_way, &mut self.tried_both_ways]
            .into_iter()
            .chain([&mut radial.frames, &mut radial.sum, &mut size.frames, &mut size.sum]);
        let tags = self.tags.values_mut().flat_map(|tag| {
            [&mut tag.used, &mut tag.moved, &mut tag.misread, &mut tag.squares_px2]
        });
        for value in totals.chain(tags).chain(self.readout.totals()) {
            *value *= share;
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

    pub fn advice(&self, setup: &Setup) -> Vec<String> {
        let shutter = self.readout.other_than(setup.readout_s()).map(|likely_s| {
            format!(
                "the residuals follow the motion, as with a rolling shutter; set camera.readout_s \
                 to about {likely_s:.3}, or find it with `pnp_obs survey --camera-out`"
            )
        });
        // A wrong lens or shutter bends the tags and their spacing too, so then the map cannot be
        // judged.
        let faults = shutter
            .or_else(|| self.lens_advice(&setup.cameras))
            .map_or_else(|| self.map_advice(), |lens| vec![lens]);
        faults
            .into_iter()
            .map(|fault| setup.naming_the_map(fault))
            .chain(setup.camera.mount.advice())
            .collect()
    }

    fn lens_advice(&self, cameras: &Cameras) -> Option<String> {
        let cure = match (self.is_the_other_way(), cameras.rectified) {
            (true, true) => "the images are raw: set camera.rectified to false",
            (true, false) => {
                "the images are already rectified: set camera.rectified to true (--rectified)"
            }
            _ if cameras.rectified || !cameras.calibration().distorts() => {
                "the images look raw, but no distortion is applied: set camera.rectified to \
                 false, with a calibration that has the coefficients"
            }
            _ => {
                "if the images are already rectified, set camera.rectified to true (--rectified); \
                 if not, calibrate the camera again"
            }
        };
        let radial = self.usual(self.radial).map(|radial| format!(" (k1 is off by {radial:+.2})"));
        (radial.is_some() || self.is_the_other_way()).then(|| {
            format!("the lens model does not fit the images{}; {cure}", radial.unwrap_or_default())
        })
    }

    fn map_advice(&self) -> Vec<String> {
        let mut advice = Vec::from_iter(self.usual(self.size).map(|size| {
            format!(
                "the tag size does not fit the spacing: the tags look {:+.1}% of their size in \
                 the map; measure both, and correct map.file",
                size * 100.0
            )
        }));
        for (id, tag) in self.tags.iter().filter(|(_, tag)| tag.is_suspect()) {
            let fault = if tag.moved > tag.misread {
                format!("it is {:.1} px out of place", tag.residual_px())
            } else {
                "another tag lies in its place".into()
            };
            advice.push(format!(
                "tag {id} keeps disagreeing with the map ({fault}); put it right, or correct \
                 map.file with `pnp_obs survey --map`"
            ));
        }
        advice
    }
}

/// Whether the tags' corners fit far better with `camera.rectified` the other way. A test of k1
/// alone can miss that, since P and K differ too, and the pose absorbs most of both.
fn fits_only_the_other_way(
    observation: &Observation,
    cameras: &Cameras,
    map: &TagMap,
) -> Option<bool> {
    /// For the ten degrees of freedom of two tags, chance gives such a ratio of costs once in
    /// fifty.
    const FAR_BETTER: f64 = 4.0;
    let ours = cameras.camera()?;
    let other = cameras.calibration().camera(!cameras.rectified).ok()?;
    let whole: Vec<_> = observation
        .used()
        .filter_map(|seen| map.get(seen.id).copied().zip(seen.warp.whole_corners(ours)))
        .collect();
    let cost = |camera: &Camera| {
        let matches = whole
            .iter()
            .map(|(tag, corners)| Some((*tag, Detection::new(tag.id, *corners, camera)?)));
        Some(
            pnp::refine(
                &matches.collect::<Option<Vec<_>>>()?,
                camera,
                observation.camera_from_map,
            )?
            .0,
        )
    };
    (whole.len() >= 2).then_some(cost(ours)? > FAR_BETTER * cost(&other)?)
}
