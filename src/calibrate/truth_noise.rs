//! How much of the errors is the truth's own noise.
//!
//! From pose to pose, the truth is motion plus its noise, and the error is our noise less that one.
//! Neither noise follows the motion or the other, so all that the two share is the truth's noise.
//! Second differences leave little of the motion, and make the noise's variance six times as large.

use crate::evaluate::alignment::{Pair, TruthAlignment};
use crate::geometry::covariance::Angles;
use crate::geometry::statistics::{mean, rms};
use crate::geometry::{Pose, nanoseconds};
use nalgebra::Vector6;

/// In standard errors. A noise that stands out less is taken to be none.
const BEYOND_CHANCE: f64 = 4.0;

/// Standard deviations on each axis.
pub fn estimate(
    pairs: &[Pair],
    alignment: &TruthAlignment,
    mount: &Pose,
    angles: Angles,
) -> Vector6<f64> {
    let truth = |Pair { sample, truth }: &Pair| {
        Some(
            alignment.map_from_truth
                * truth.at(sample.stamp.saturating_add(nanoseconds(alignment.offset_s)))?,
        )
    };
    let shared = |three: &[Pair]| {
        let [first, second] =
            [0, 1].map(|index| three[index + 1].sample.stamp - three[index].sample.stamp);
        let is_even = first.abs_diff(second) < first.unsigned_abs() / 4;
        let [before, now, after] =
            [truth(&three[0])?, truth(&three[1])?, truth(&three[2]).filter(|_| is_even)?];
        let errors = [0, 1, 2].map(|index| alignment.error(three[index], mount, angles));
        let bend = angles.error(&after, &now) - angles.error(&now, &before);
        Some(-bend.component_mul(&(errors[0] - errors[1] * 2.0 + errors[2])) / 6.0)
    };
    let products: Vec<Vector6<f64>> = pairs.windows(3).filter_map(shared).collect();
    Vector6::from_fn(|axis, _| {
        let variance = mean(products.iter().map(|product| product[axis]));
        let standard_error = rms(products.iter().map(|product| product[axis] - variance))
            / (products.len() as f64).sqrt();
        // A motion that jerks at the very moments of the frames passes for more noise than the
        // whole error holds.
        let whole = rms(pairs
            .iter()
            .filter(|pair| alignment.covers(pair))
            .map(|pair| alignment.error(*pair, mount, angles)[axis]));
        if variance > BEYOND_CHANCE * standard_error { variance.sqrt().min(whole) } else { 0.0 }
    })
}
