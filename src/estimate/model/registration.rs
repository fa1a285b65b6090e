//! The least-squares problem of a pose: the observations' χ², under Huber's loss.

use super::tag_observation::{TagObservation, Unknowns, used};
use crate::geometry::solver::{
    DampedStep, Linearization, NormalEquations, Problem, Robust, Stepped, huber,
};
use crate::geometry::{Pose, stack, step_of};
use nalgebra::{Matrix6, Vector3};

/// About how far printers and rulers leave tags from their mapped size, as a share of it.
pub const TYPICAL_TAG_SCALE: f64 = 0.01;
/// The 99% point of χ² for a tag's eight modes.
const KNEE_CHI2: f64 = 20.1;
/// One standard deviation.
const TAG_SCALE_KNEE_CHI2: f64 = 1.0;
/// How far a prediction is off on a lively flight at 50 Hz.
const GUESS_SIGMA_M: f64 = 1.0 / 20.0;
const GUESS_SIGMA_RAD: f64 = 1.0 / 30.0;

pub struct PoseProblem<'a> {
    pub observations: &'a [TagObservation],
    /// The standard deviation of the tags' scale.
    pub tag_scale: f64,
    /// A guess at `camera_from_map`, to hold the pose where few tags do not.
    pub prior: Option<&'a Pose>,
}

#[derive(Clone, Copy)]
pub struct Linearized {
    pub at: Unknowns,
    pub normal: NormalEquations<7>,
}

/// The loss of a tag with this χ², and the share of its weight that it keeps.
pub fn robust(chi2: f64) -> Robust {
    huber(chi2, KNEE_CHI2)
}

impl Problem for PoseProblem<'_> {
    type State = Unknowns;
    type Linear = Linearized;

    fn linearize(&self, unknowns: &Unknowns) -> Option<Linearization<Linearized>> {
        // A size that was measured wrongly is off by far more than a printer leaves.
        let Robust { loss: mut cost, weight } =
            huber(unknowns.tag_scale_prior(self.tag_scale).squares, TAG_SCALE_KNEE_CHI2);
        let mut normal = unknowns.tag_scale_prior(self.tag_scale / weight.sqrt());
        for observed in used(self.observations) {
            let tag = observed.linearize(unknowns)?;
            let Robust { loss, weight } = robust(tag.squares);
            normal.hessian += tag.hessian * weight;
            normal.gradient += tag.gradient * weight;
            cost += loss;
        }
        if let Some(prior) = self.prior {
            let sigmas = stack(Vector3::repeat(GUESS_SIGMA_M), Vector3::repeat(GUESS_SIGMA_RAD));
            let whitening = Matrix6::from_diagonal(&sigmas.map(f64::recip));
            let residual = whitening * step_of(&(unknowns.camera_from_map / prior));
            normal.add(&whitening.insert_column(6, 0.0), &residual, 1.0);
            cost += residual.norm_squared();
        }
        Some(Linearization { cost, linear: Linearized { at: *unknowns, normal } })
    }

    fn step(
        &self,
        unknowns: &Unknowns,
        linear: &Linearized,
        damping: f64,
    ) -> Option<Stepped<Unknowns>> {
        linear
            .normal
            .solve(damping)
            .map(|DampedStep { step, gain }| Stepped { to: unknowns.moved(&step), gain })
    }
}
