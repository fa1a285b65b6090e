//! The motion that most of the matched patches agree on, by RANSAC under the filter's prior.

use super::filter::{SURPRISE, Step, StepCovariance};
use crate::geometry::small::{inverse, product, solve};
use crate::geometry::solver::NormalEquations;
use nalgebra::{SMatrix, Vector2};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

/// A patch whose χ² is above this moves in another way. One in 400 good ones is.
pub const GATE: f64 = 12.0;

/// A match's whitened reprojection error, as `residual + jacobian * step`.
#[derive(Clone, Copy)]
pub struct Flow {
    pub jacobian: SMatrix<f64, 2, 12>,
    pub residual: Vector2<f64>,
}

impl Flow {
    fn squares(&self, step: &Step) -> f64 {
        (self.residual + product(&self.jacobian, step)).norm_squared()
    }

    pub fn agrees(&self, step: &Step) -> bool {
        self.squares(step) < GATE
    }
}

/// The step of least cost, if the `prior` allows it. `last` is that of a coarser level.
pub fn step(flows: &[Flow], prior: &StepCovariance, last: &Step) -> Step {
    /// With 40% of the patches on the floor, 19 searches in 20 draw three of those together.
    const TRIALS: usize = 45;
    let fit = |flows: &mut dyn Iterator<Item = &Flow>| {
        let normal = sum(flows);
        let step = -solve(&(prior + normal.hessian), &normal.gradient)?;
        Some(step).filter(|step| step.dot(&(prior * step)) < SURPRISE)
    };
    let refit =
        |step: Step| fit(&mut flows.iter().filter(|flow| flow.agrees(&step))).unwrap_or(step);
    let cost = |step: &Step| {
        flows.iter().map(|flow| flow.squares(step).min(GATE)).sum::<f64>()
            + step.dot(&(prior * step))
    };
    let mut best = (cost(last), *last);
    let mut random = SmallRng::seed_from_u64(0);
    for trial in 0..=TRIALS {
        let drawn = if trial == 0 {
            fit(&mut flows.iter())
        } else {
            fit(&mut flows.sample(&mut random, 3))
        };
        if let Some(step) = drawn.filter(|step| cost(step) < best.0).map(refit) {
            best = (cost(&step), step);
        }
        if 10 * flows.iter().filter(|flow| flow.agrees(&best.1)).count() >= 9 * flows.len() {
            break;
        }
    }
    refit(best.1)
}

/// The final step and its covariance, from the flows that agree with `step`.
pub fn posterior(
    flows: &[Flow],
    prior: &StepCovariance,
    step: &Step,
) -> Option<(Step, StepCovariance)> {
    /// Patches share the errors of the lens, so they count as no more than this many.
    const INDEPENDENT: f64 = 15.0;
    /// One mark on the floor gives about so many, on different levels.
    const OVERLAP: f64 = 4.0;
    let agreeing = || flows.iter().filter(|flow| flow.agrees(step));
    let normal = sum(&mut agreeing());
    let count = agreeing().count() as f64;
    let weight =
        (INDEPENDENT / count).min(1.0 / OVERLAP) / (normal.squares_after(step) / count).max(1.0);
    let covariance = inverse(&(prior + normal.hessian * weight))?;
    Some((-covariance * normal.gradient * weight, covariance))
}

fn sum(flows: &mut dyn Iterator<Item = &Flow>) -> NormalEquations<12> {
    let mut normal = NormalEquations::default();
    for flow in flows {
        normal.add(&flow.jacobian, &flow.residual, 1.0);
    }
    normal
}
