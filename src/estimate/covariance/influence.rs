//! How each kind of error in the tags reaches the fit.
//!
//! The fit's covariance is P = H⁻¹, with H = Σ Jᵀ·C⁻¹·J over the tags. Where each tag's C is a sum of
//! parts Cₖ, P is the sum of P·Hₖ·P, with Hₖ = Σ Jᵀ·C⁻¹·Cₖ·C⁻¹·J.

use crate::estimate::model::registration::robust;
use crate::estimate::model::sighting::{Shared, Sighting, Unknowns, used};
use crate::geometry::small::product;
use fearless_simd::{Level, dispatch};
use nalgebra::SMatrix;

pub type Information = SMatrix<f64, 7, 7>;

#[derive(Default)]
pub struct Influence {
    /// Hₖ for a variance of 1 px² in every tag's shift, stretch and bend.
    shift: Information,
    stretch: Information,
    bend: Information,
    pub cover: Information,
}

impl Influence {
    pub fn of(sightings: &[Sighting], unknowns: &Unknowns) -> Option<Self> {
        let mut sums = Self::default();
        for sighting in used(sightings) {
            dispatch!(Level::new(), _ => sums.add(sighting, unknowns))?;
        }
        Some(sums)
    }

    pub fn shared(&self, variances: &Shared) -> Information {
        self.shift * variances.shift + self.stretch * variances.stretch + self.bend * variances.bend
    }

    #[inline(always)]
    fn add(&mut self, sighting: &Sighting, unknowns: &Unknowns) -> Option<()> {
        let (residual, jacobian) = sighting.residual(unknowns)?;
        let (_, weight) = robust(sighting.whiten(&residual).norm_squared());
        // Jᵀ·C⁻¹, a column for each mode.
        let pull = sighting.weighted(&jacobian).transpose();
        let per_px2 = weight / sighting.alignment.half_px.powi(2);
        self.shift += squared(&pull, Shared::SHIFT_MODES, per_px2);
        self.stretch += squared(&pull, Shared::STRETCH_MODES, per_px2);
        self.bend += squared(&pull, Shared::BEND_MODES, per_px2);
        if sighting.cover_variance > 0.0 {
            let cover = sighting.cover_covariance() * weight;
            self.cover += product(&product(&pull, &cover), &pull.transpose());
        }
        Some(())
    }
}

#[inline(always)]
fn squared<const N: usize>(pull: &SMatrix<f64, 7, 8>, modes: [usize; N], weight: f64) -> Information {
    let columns = SMatrix::<f64, 7, N>::from(modes.map(|mode| pull.data.0[mode]));
    product(&columns, &(columns.transpose() * weight))
}
