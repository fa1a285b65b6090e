//! What is assumed of one tag or a pair, whose residuals cannot show their errors.

use crate::estimate::model::tag_observation::{Shared, TagObservation, used};

/// As shares of a print's error in size: how far it is stretched along one axis, and how far it is
/// bent otherwise. Set on the even photographs of the room.
const STRETCH_PER_SCALE: f64 = 0.45;
const BEND_PER_SCALE: f64 = 0.15;
/// Tags that are worth fewer equal ones than this are as good as one.
const LONE_WORTH: f64 = 1.3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LoneTag {
    pub shape_px: f64,
    pub tag_scale: f64,
}

impl LoneTag {
    /// The least errors of shape, in the units of the levels. Two tags show hardly more of their
    /// errors than one, since the pose absorbs seven of their 16 modes; nor do far smaller ones.
    pub fn least(&self, observations: &[TagObservation]) -> Shared {
        // What a tag's shape says of the tilt grows as its area.
        let weight = |observed: &TagObservation| {
            observed.alignment.half_px.powi(4) * observed.alignment.freedom.max(1.0)
        };
        let sum = |of: &dyn Fn(&TagObservation) -> f64| {
            used(observations).map(|observed| weight(observed) * of(observed)).sum::<f64>()
        };
        let worth = sum(&|_| 1.0).powi(2) / sum(&weight);
        if used(observations).count() > 2 && worth > LONE_WORTH {
            return Shared::NONE;
        }
        // All have the same printer and the same lens, so their errors do not average out.
        let level = |share: f64| {
            let own = |observed: &TagObservation| {
                ((self.shape_px / observed.alignment.half_px).powi(2)
                    + (share * self.tag_scale).powi(2))
                    * observed.to_level.bend
            };
            worth * sum(&own) / sum(&|_| 1.0)
        };
        Shared { shift: 0.0, stretch: level(STRETCH_PER_SCALE), bend: level(BEND_PER_SCALE) }
    }
}

/// Whether, beside the best-seen tag, too little shows to check it against.
pub fn is_lone(observations: &[TagObservation]) -> bool {
    /// A seventh of a whole tag's.
    const FEWEST_OTHER_SAMPLES: f64 = 10.0;
    let samples = || used(observations).map(|observed| observed.alignment.freedom);
    samples().sum::<f64>() - samples().fold(0.0, f64::max) < FEWEST_OTHER_SAMPLES
}
