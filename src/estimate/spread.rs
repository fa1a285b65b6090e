//! Learns a frame's errors from its own residuals, at two levels.
//!
//! The scatter of samples about their own tag gives the noise, which averages out. The scatter of
//! tags about the pose, beyond what that noise explains, gives the errors that a tag's samples
//! share, which do not. Each is a moment estimate that allows for what the fit has absorbed.

use super::edges::LEAST_VARIANCE;
use super::sighting::{Scatter, Shared, Sighting, Unknowns, used};
use super::warp::Modes;
use crate::geometry::small::product;
use nalgebra::SMatrix;

/// An error that comes from the mat, the lens or a rolling shutter is alike in neighbouring tags.
/// The pose absorbs about this many times as much of its variance as is left to see.
const ABSORBED: f64 = 3.0;

/// With this many tags or fewer, the fit is less linear and tells less about its own errors.
pub const FEW: usize = 6;

/// One tag's modes, in px².
pub struct Entry {
    squared_residual: Modes,
    noise: Modes,
    /// The share of each mode's error that the fit leaves in the residual.
    freedom: Modes,
}

/// Weighs the used sightings by what their residuals show, and returns the shared errors.
/// `covariance` is that of the fit under `previous`.
pub fn learn(
    sightings: &mut [Sighting],
    unknowns: &Unknowns,
    covariance: &SMatrix<f64, 7, 7>,
    previous: &Shared,
    least_shape_px: f64,
    entries: &mut Vec<Entry>,
) -> Option<Shared> {
    let (squares, freedom) = used(sightings).fold((0.0, 0.0), |(squares, freedom), sighting| {
        (squares + sighting.alignment.squares, freedom + sighting.alignment.freedom)
    });
    let variance = (squares / freedom.max(1.0)).max(LEAST_VARIANCE);
    // Few tags cannot tell a noisy image from a cover over all of them.
    let noisy = if used(sightings).count() > FEW { 2.0 * variance } else { 0.0 };
    let scatter = Scatter { variance, most_from_noise: noisy.max(Scatter::TYPICAL.most_from_noise) };

    entries.clear();
    for sighting in used(sightings) {
        let (residual, jacobian) = sighting.residual(unknowns)?;
        let to_px2 = sighting.alignment.half_px.powi(2);
        let fitted = product(&jacobian, covariance).component_mul(&jacobian).column_sum() * to_px2;
        entries.push(Entry {
            squared_residual: residual.component_mul(&residual) * to_px2,
            noise: sighting.alignment.unit_covariance.diagonal()
                * (sighting.sample_variance(&scatter) * to_px2),
            freedom: Modes::from_fn(|mode, _| {
                (1.0 - fitted[mode] / (sighting.noise[mode] + previous.of_mode(mode))).max(0.0)
            }),
        });
    }

    let shift = Component::of(entries, &Shared::SHIFT_MODES, previous.shift);
    let stretch = Component::of(entries, &Shared::STRETCH_MODES, previous.stretch);
    let bend = Component::of(entries, &Shared::BEND_MODES, previous.bend);
    // The pose absorbs the shifts of up to three tags, and the stretch of two. Until more show,
    // their bending speaks for those: real tags are shifted about three times as far as they are bent.
    let least = least_shape_px * least_shape_px;
    let evident = (bend.variance * bend.physical_share() * (1.0 + ABSORBED)).max(least);
    let shared = Shared {
        shift: shift.or(9.0 * evident),
        stretch: stretch.or(evident).max(least),
        bend: bend.with_unseen().max(least),
    };
    for sighting in sightings.iter_mut().filter(|sighting| sighting.used) {
        sighting.weigh(&scatter, &shared)?;
    }
    Some(shared)
}

/// What some modes of all the tags share.
struct Component {
    /// Beyond the noise.
    variance: f64,
    noise: f64,
    freedom: f64,
}

impl Component {
    fn of(entries: &[Entry], modes: &[usize], start: f64) -> Self {
        let mut component = Self { variance: start, noise: 0.0, freedom: 0.0 };
        for _ in 0..3 {
            let [mut squares, mut noise, mut weights, mut heaviest] = [0.0f64; 4];
            for entry in entries {
                for &mode in modes {
                    let weight = (entry.noise[mode] + component.variance).powi(-2);
                    squares += weight * entry.squared_residual[mode];
                    noise += weight * entry.freedom[mode] * entry.noise[mode];
                    weights += weight * entry.freedom[mode];
                    heaviest = heaviest.max(weight);
                }
            }
            if weights < 0.05 * heaviest {
                return Self { variance: 0.0, noise: 0.0, freedom: 0.0 };
            }
            // Cutting an estimate off at zero biases it upward, the more so the fewer its degrees
            // of freedom. So only what stands out from chance counts.
            let (freedom, noise) = (weights / heaviest, noise / weights);
            let chance = noise * (0.4 / freedom.sqrt() + 3.0 / freedom).min(2.0);
            component = Self { variance: (squares / weights - noise - chance).max(0.0), noise, freedom };
        }
        component
    }

    /// Near 1 for an error that stands well clear of the noise, and of what sampling itself leaves.
    fn physical_share(&self) -> f64 {
        const SAMPLING_PX: f64 = 0.02;
        self.variance / (self.variance + 2.0 * self.noise + SAMPLING_PX * SAMPLING_PX)
    }

    /// The variance, with the part that residuals cannot show.
    fn with_unseen(&self) -> f64 {
        self.variance * (1.0 + ABSORBED * self.physical_share())
    }

    /// The same, or the `fallback` as far as there are too few degrees of freedom to tell.
    fn or(&self, fallback: f64) -> f64 {
        const FALLBACK_FREEDOM: f64 = 2.0;
        (self.with_unseen() * self.freedom + fallback * FALLBACK_FREEDOM) / (self.freedom + FALLBACK_FREEDOM)
    }
}
