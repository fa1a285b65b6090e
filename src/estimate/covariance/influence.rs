//! How each kind of error in the tags reaches the fit.
//!
//! The fit's covariance is P = H⁻¹, with H = Σ Jᵀ·C⁻¹·J over the tags. Where each tag's C is a sum
//! of parts Cₖ, P is the sum of P·Hₖ·P, with Hₖ = Σ Jᵀ·C⁻¹·Cₖ·C⁻¹·J.

use super::SetupUncertainty;
use crate::estimate::model::View;
use crate::estimate::model::registration::{TYPICAL_TAG_SCALE, robust};
use crate::estimate::model::tag_observation::{
    Shared, TagObservation, TagResidual, Unknowns, used,
};
use crate::geometry::small::product;
use crate::geometry::solver::Robust;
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
        observations: &[TagObservation],
        unknowns: &Unknowns,
        view: &View,
        setup: Option<&SetupUncertainty>,
    ) -> Option<Self> {
        let mut sums = Self::default();
        let sheet_of = |observed: &TagObservation| *view.map.sheet_of(&observed.tag);
        let has_nested =
            used(observations).any(|observed| sheet_of(observed).id != observed.tag.id);
        for (index, first) in used(observations).enumerate() {
            // The first tag of a sheet brings all the others on it.
            let sheet = sheet_of(first);
            let mut pull = SMatrix::<f64, 7, 7>::zeros();
            let is_on_it = |observed: &&TagObservation| sheet_of(observed).id == sheet.id;
            if has_nested && used(observations).take(index).any(|earlier| is_on_it(&earlier)) {
                continue;
            }
            let later = has_nested.then(|| used(observations).skip(index + 1).filter(is_on_it));
            for observed in [first].into_iter().chain(later.into_iter().flatten()) {
                pull += dispatch!(Level::new(), _ => {
                    sums.add(observed, &sheet, unknowns, view, setup)
                })?;
            }
            dispatch!(Level::new(), _ => sums.map += product(&pull, &pull.transpose()));
        }
        Some(sums)
    }

    pub fn shared(&self, variances: &Shared) -> Information {
        self.shift * variances.shift + self.stretch * variances.stretch + self.bend * variances.bend
    }

    /// Returns the gradient of χ² for each way in which the tag's `sheet` may be misplaced or
    /// misprinted.
    #[inline(always)]
    fn add(
        &mut self,
        observed: &TagObservation,
        sheet: &Tag,
        unknowns: &Unknowns,
        view: &View,
        setup: Option<&SetupUncertainty>,
    ) -> Option<SMatrix<f64, 7, 7>> {
        let TagResidual { residual, jacobian } = observed.residual(unknowns)?;
        let Robust { weight, .. } = robust(observed.whiten(&residual).norm_squared());
        // Jᵀ·C⁻¹, a column for each mode.
        let pull = observed.weighted(&jacobian).transpose();
        self.shift += squared(&pull, Shared::SHIFT_MODES, weight / observed.to_level.shift);
        self.stretch += squared(&pull, Shared::STRETCH_MODES, weight / observed.to_level.stretch);
        self.bend += squared(&pull, Shared::BEND_MODES, weight / observed.to_level.bend);
        if observed.cover_variance > 0.0 {
            let cover = observed.cover_covariance() * weight;
            self.cover += product(&product(&pull, &cover), &pull.transpose());
        }
        let Some(setup) = setup else { return Some(SMatrix::zeros()) };
        self.lens += product(&pull, &observed.lens_jacobian(view.camera)) * weight;
        if view.map.sigmas_m.contains_key(&observed.tag.id) {
            return Some(SMatrix::zeros());
        }
        let camera_from_sheet = unknowns.camera_from_map * sheet.map_from_tag;
        let mut steps = misplacements(&camera_from_sheet, sheet.size, setup).insert_column(6, 0.0);
        if sheet.id != observed.tag.id && view.map.sheet_with(sheet.id).is_some() {
            // A sheet that is printed too small looks like one that is further away.
            let centre = unknowns.camera_from_map * view.map.piece_centre(sheet);
            steps.set_column(6, &stack(centre.coords * TYPICAL_TAG_SCALE, Vector3::zeros()));
        }
        Some(product(&pull, &product(&jacobian.fixed_columns::<6>(0).into(), &steps)) * weight)
    }
}

/// The steps of the camera that would move a tag as one standard deviation of each of its six
/// errors does.
#[inline(always)]
fn misplacements(camera_from_tag: &Pose, size: f64, setup: &SetupUncertainty) -> Matrix6<f64> {
    let axes = camera_from_tag.rotation.to_rotation_matrix();
    let sigmas = setup.tag_sigmas(size);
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
fn squared<const N: usize>(
    pull: &SMatrix<f64, 7, 8>,
    modes: [usize; N],
    weight: f64,
) -> Information {
    let columns = SMatrix::<f64, 7, N>::from(modes.map(|mode| pull.data.0[mode]));
    product(&columns, &(columns.transpose() * weight))
}
