//! The motion that most of the matched patches agree on, by RANSAC under the filter's prior.

use super::homography::{WarpMatrix, WarpStep};
use crate::geometry::small::{product, solve};
use crate::geometry::solver::NormalEquations;
use nalgebra::{SMatrix, Vector2};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

/// A patch whose χ² is above this moves in another way. One in 400 good ones is.
pub const PATCH_GATE: f64 = 12.0;
/// Fewer patches might agree by chance.
pub const LEAST_PATCHES: usize = 3;
/// The prior decides between two motions if its χ² for them differs by this: odds of 400 to 1.
const DECISIVE: f64 = 12.0;
/// With 40% of the patches on the floor, 19 searches in 20 draw three of those together.
const TRIALS: usize = 45;

/// A match's whitened reprojection error, as `residual + jacobian * warp`.
#[derive(Clone, Copy)]
pub struct Flow {
    pub jacobian: SMatrix<f64, 2, 8>,
    pub residual: Vector2<f64>,
    /// The derivatives of the patch's shift in pixels: of all of it, and of what the match can see.
    pub pixel_jacobian: SMatrix<f64, 2, 8>,
    pub seen_jacobian: SMatrix<f64, 2, 8>,
    pub is_proven: bool,
}

impl Flow {
    fn squares(&self, warp: &WarpStep) -> f64 {
        (self.residual + product(&self.jacobian, warp)).norm_squared()
    }

    pub fn agrees(&self, warp: &WarpStep) -> bool {
        self.squares(warp) < PATCH_GATE
    }
}

pub fn support(flows: &[Flow], warp: &WarpStep) -> usize {
    flows.iter().filter(|flow| flow.agrees(warp)).count()
}

pub fn sum<'a>(flows: impl IntoIterator<Item = &'a Flow>) -> NormalEquations<8> {
    let mut normal = NormalEquations::default();
    for flow in flows {
        normal.add(&flow.jacobian, &flow.residual, 1.0);
    }
    normal
}

/// What is known of the warp before the frame is seen. Its mean is zero.
pub struct WarpPrior {
    pub information: WarpMatrix,
    /// It allows no warp whose χ² is above this.
    pub gate: f64,
}

impl WarpPrior {
    fn squares(&self, warp: &WarpStep) -> f64 {
        warp.dot(&product(&self.information, warp))
    }

    /// Whether it rules out the `rival` in favour of the `best`.
    pub fn decides(&self, best: &WarpStep, rival: &WarpStep) -> bool {
        self.squares(rival) > self.squares(best) + DECISIVE
    }

    fn fit<'a>(&self, flows: impl IntoIterator<Item = &'a Flow>) -> Option<WarpStep> {
        let normal = sum(flows);
        let warp = -solve(&(self.information + normal.hessian), &normal.gradient)?;
        (self.squares(&warp) < self.gate).then_some(warp)
    }

    fn refit(&self, flows: &[Flow], warp: WarpStep) -> WarpStep {
        self.fit(flows.iter().filter(|flow| flow.agrees(&warp))).unwrap_or(warp)
    }

    /// The warp of least cost that it allows, or else `start`.
    pub fn consensus(&self, flows: &[Flow], start: WarpStep) -> WarpStep {
        let cost = |warp: &WarpStep| {
            let misfit: f64 = flows.iter().map(|flow| flow.squares(warp).min(PATCH_GATE)).sum();
            misfit + self.squares(warp)
        };
        let mut best = start;
        let mut least_cost = cost(&best);
        let mut random = SmallRng::seed_from_u64(0);
        for trial in 0..=TRIALS {
            let drawn = match trial {
                0 => self.fit(flows),
                _ => self.fit(flows.sample(&mut random, 3)),
            };
            if let Some(drawn) = drawn
                && cost(&drawn) < least_cost
            {
                best = self.refit(flows, drawn);
                least_cost = cost(&best);
            }
            if 10 * support(flows, &best) >= 9 * flows.len() {
                break;
            }
        }
        self.refit(flows, best)
    }

    /// The flows that agree with `best`. If the others agree on a motion that is about as likely,
    /// only those are left that fit both, so that nothing is claimed where the two differ.
    pub fn undisputed(&self, flows: &[Flow], best: &WarpStep) -> Vec<Flow> {
        let (agreeing, others): (Vec<Flow>, Vec<Flow>) =
            flows.iter().partition(|flow| flow.agrees(best));
        if others.len() <= LEAST_PATCHES {
            return agreeing;
        }
        let rival = self.consensus(&others, *best);
        let rival = self.refit(flows, rival);
        let for_the_rival = support(&others, &rival);
        let against_it = agreeing.len() - support(&agreeing, &rival);
        let is_disputed = for_the_rival > LEAST_PATCHES
            && 2 * for_the_rival >= against_it
            && !self.decides(best, &rival);
        agreeing.into_iter().filter(|flow| !is_disputed || flow.agrees(&rival)).collect()
    }
}
