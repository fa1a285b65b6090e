//! Names set-up mistakes from the residuals of many frames, with the setting to change.

use super::misfit::WRONG_RADIAL;
use super::observation::{Observation, Verdict};
use std::collections::BTreeMap;

/// An error in the tags' size beyond what printers and exposure give.
const WRONG_SIZE: f64 = 0.025;
/// A tag must have been seen in this many frames to be accused.
const FEWEST_SIGHTINGS: f64 = 10.0;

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
        rejected >= FEWEST_SIGHTINGS && rejected > 3.0 * self.used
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
    pub tags: BTreeMap<u32, TagRecord>,
    tested: f64,
    radial: Tally,
    size: Tally,
}

impl Advisor {
    pub fn note(&mut self, observation: &Observation) {
        let misfit = &observation.misfit;
        self.tested += f64::from(misfit.tested);
        for (tally, value, limit) in
            [(&mut self.radial, misfit.radial, WRONG_RADIAL), (&mut self.size, misfit.size, WRONG_SIZE)]
        {
            if value.abs() > limit {
                *tally = Tally { frames: tally.frames + 1.0, sum: tally.sum + value };
            }
        }
        for tag in &observation.tags {
            let record = self.tags.entry(tag.id).or_default();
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

    /// Keeps only `share` of the weight of what was noted, so that advice follows the present.
    #[cfg(feature = "ros")]
    pub fn fade(&mut self, share: f64) {
        let (radial, size) = (&mut self.radial, &mut self.size);
        let totals = [&mut self.tested, &mut radial.frames, &mut radial.sum, &mut size.frames, &mut size.sum];
        let tags = self
            .tags
            .values_mut()
            .flat_map(|tag| [&mut tag.used, &mut tag.moved, &mut tag.misread, &mut tag.squares_px2]);
        totals.into_iter().chain(tags).for_each(|value| *value *= share);
    }

    /// `undistorted` says that the camera's model has no distortion.
    pub fn advice(&self, undistorted: bool) -> Vec<String> {
        let usual =
            |tally: Tally| (tally.frames > 0.5 * self.tested.max(1.0)).then(|| tally.sum / tally.frames);
        if let Some(radial) = usual(self.radial) {
            let cure = if undistorted {
                "the images look raw, but no distortion is applied: set camera.rectified to false, with a calibration that has the coefficients"
            } else {
                "if the images are already rectified, set camera.rectified to true (--rectified); if not, calibrate the camera again"
            };
            // A wrong lens bends the tags and their spacing too, so nothing else can be judged.
            return vec![format!(
                "the lens model does not fit the images (k1 is off by {radial:+.2}); {cure}"
            )];
        }
        let mut advice = Vec::from_iter(usual(self.size).map(|size| {
            format!("the tag size does not fit the spacing: the tags look {:+.1}% of their size in the map; measure both, and correct map.file", size * 100.0)
        }));
        for (id, tag) in self.tags.iter().filter(|(_, tag)| tag.is_suspect()) {
            let fault = if tag.moved > tag.misread {
                format!("it is {:.1} px out of place", tag.residual_px())
            } else {
                "another tag lies in its place".into()
            };
            advice.push(format!("tag {id} keeps disagreeing with the map ({fault}); put it right, or correct map.file with `pnp_obs survey --map`"));
        }
        advice
    }
}
