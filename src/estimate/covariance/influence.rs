//! How each kind of error in the tags reaches the fit.
//!
//! The fit's covariance is P = H⁻¹, with H = Σ Jᵀ·C⁻¹·J over the tags. Where each tag's C is a sum of
//! parts Cₖ, P is the sum of P·Hₖ·P, with Hₖ = Σ Jᵀ·C⁻¹·Cₖ·C⁻¹·J.

use super::SetupDoubt;
use crate::estimate::model::View;
use crate::estimate::model::registration::robust;
use crate::estimate::model::sighting::{Shared, Sighting, Unknowns, used};
use crate::geometry::small::product;
use crate::geometry::{Pose, stack};
use crate::map::Tag;
use fearless_simd::{Level, dispatch};
use nalgebra::{Matrix6, SMatrix, Vector3};

pub type Information = SMatrix<f64, 7, 7>;

#[derive(Default)]
pub struct Influence {
    /// Hₖ for a variance of 1 in every tag's shift, stretch and bend.
    shift: Information,
    stretch: Information,
    bend: Information,
    pub cover: Information,
    /// Hₖ for the tags' being misplaced and uneven, each sheet by itself.
    pub map: Information,
    /// The gradient of χ² for a unit of each of `Camera::ray_shifts`.
    pub lens: SMatrix<f64, 7, 4>,
}

impl Influence {
    /// The last two are left at zero without a `setup`.
    pub fn of(
        sightings: &[Sighting],
        unknowns: &Unknowns,
        view: &View,
        setup: Option<&SetupDoubt>,
    ) -> Option<Self> {
        let mut sums = Self::default();
        let sheet_of = |sighting: &Sighting| *view.map.sheet_of(&sighting.tag);
        let has_nested = used(sightings).any(|sighting| sheet_of(sighting).id != sighting.tag.id);
        for (index, first) in used(sightings).enumerate() {
            // The first tag of a sheet brings all the others on it.
            let (sheet, mut pull) = (sheet_of(first), SMatrix::<f64, 7, 6>::zeros());
            let is_on_it = |sighting: &&Sighting| sheet_of(sighting).id == sheet.id;
            if has_nested && used(sightings).take(index).any(|earlier| is_on_it(&earlier)) {
                continue;
            }
            let later = has_nested.then(|| used(sightings).skip(index + 1).filter(is_on_it));
            for sighting in [first].into_iter().chain(later.into_iter().flatten()) {
                pull += dispatch!(Level::new(), _ => sums.add(sighting, &sheet, unknowns, view, setup))?;
            }
            dispatch!(Level::new(), _ => sums.map += product(&pull, &pull.transpose()));
        }
        Some(sums)
    }

    pub fn shared(&self, variances: &Shared) -> Information {
        self.shift * variances.shift + self.stretch * variances.stretch + self.bend * variances.bend
    }

    /// Returns the gradient of χ² for each way in which the tag's `sheet` may be misplaced.
    #[inline(always)]
    fn add(
        &mut self,
        sighting: &Sighting,
        sheet: &Tag,
        unknowns: &Unknowns,
        view: &View,
        setup: Option<&SetupDoubt>,
    ) -> Option<SMatrix<f64, 7, 6>> {
        let (residual, jacobian) = sighting.residual(unknowns)?;
        let (_, weight) = robust(sighting.whiten(&residual).norm_squared());
        // Jᵀ·C⁻¹, a column for each mode.
        let pull = sighting.weighted(&jacobian).transpose();
        self.shift += squared(&pull, Shared::SHIFT_MODES, weight / sighting.to_level.shift);
        self.stretch += squared(&pull, Shared::STRETCH_MODES, weight / sighting.to_level.stretch);
        self.bend += squared(&pull, Shared::BEND_MODES, weight / sighting.to_level.bend);
        if sighting.cover_variance > 0.0 {
            let cover = sighting.cover_covariance() * weight;
            self.cover += product(&product(&pull, &cover), &pull.transpose());
        }
        let Some(setup) = setup else { return Some(SMatrix::zeros()) };
        self.lens += product(&pull, &sighting.lens_jacobian(view.camera)) * weight;
        if view.map.sigmas_m.contains_key(&sighting.tag.id) {
            return Some(SMatrix::zeros());
        }
        let steps = misplacements(&(unknowns.camera_from_map * sheet.map_from_tag), sheet.size, setup);
        Some(product(&pull, &product(&jacobian.fixed_columns::<6>(0).into(), &steps)) * weight)
    }
}

/// The steps of the camera that would move a tag as one standard deviation of each of its six errors does.
#[inline(always)]
fn misplacements(camera_from_tag: &Pose, size: f64, setup: &SetupDoubt) -> Matrix6<f64> {
    let (axes, sigmas) = (camera_from_tag.rotation.to_rotation_matrix(), setup.tag_sigmas(size));
    let step = |index: usize| {
        let axis = axes.matrix().column(index % 3) * sigmas[index];
        if index < 3 {
            stack(axis, Vector3::zeros())
        } else {
            stack(camera_from_tag.translation.vector.cross(&axis), axis)
        }
    };
    Matrix6::from_columns(&[0, 1, 2, 3, 4, 5].map(step))
}

#[inline(always)]
fn squared<const N: usize>(pull: &SMatrix<f64, 7, 8>, modes: [usize; N], weight: f64) -> Information {
    let columns = SMatrix::<f64, 7, N>::from(modes.map(|mode| pull.data.0[mode]));
    product(&columns, &(columns.transpose() * weight))
}
