//! Gauss–Newton, with Levenberg–Marquardt damping whenever a step fails to lower the cost.

use super::small::{self, product};
use nalgebra::{SMatrix, SVector};
use std::ops::{AddAssign, SubAssign};

/// A problem's cost at a state, and its linearisation there.
pub struct Linearization<L> {
    pub cost: f64,
    pub linear: L,
}

/// Where a step leads, and the fall in cost that the linearisation predicts.
pub struct Stepped<S> {
    pub to: S,
    pub gain: f64,
}

/// A least-squares problem. Steps are taken in the tangent space of the state.
pub trait Problem {
    type State;
    /// The problem linearised at a state.
    type Linear;

    /// The cost at `state` and its linearisation; `None` where the state is impossible.
    fn linearize(&self, state: &Self::State) -> Option<Linearization<Self::Linear>>;

    /// The state after one damped step, and the fall in cost that the linearisation predicts.
    fn step(
        &self,
        state: &Self::State,
        linear: &Self::Linear,
        damping: f64,
    ) -> Option<Stepped<Self::State>>;
}

pub struct Solution<P: Problem> {
    pub state: P::State,
    pub cost: f64,
    /// The linearisation before the last, negligible, step.
    pub linear: P::Linear,
}

/// Steps from `start` until the cost would fall by less than `tolerance`.
pub fn minimize<P: Problem>(problem: &P, start: P::State, tolerance: f64) -> Option<Solution<P>> {
    const MOST_STEPS: usize = 60;
    const FIRST_DAMPING: f64 = 1e-6;
    let Linearization { cost, linear } =
        problem.linearize(&start).filter(|Linearization { cost, .. }| cost.is_finite())?;
    let mut best = Solution { state: start, cost, linear };
    let mut damping = 0.0;
    for _ in 0..MOST_STEPS {
        if let Some(Stepped { to: state, gain }) = problem.step(&best.state, &best.linear, damping)
        {
            if gain < tolerance {
                return Some(Solution { state, cost: (best.cost - gain).max(0.0), ..best });
            }
            if let Some(Linearization { cost, linear }) =
                problem.linearize(&state).filter(|Linearization { cost, .. }| *cost < best.cost)
            {
                best = Solution { state, cost, linear };
                damping = if damping > FIRST_DAMPING { damping / 10.0 } else { 0.0 };
                continue;
            }
        }
        damping = (damping * 10.0).max(FIRST_DAMPING);
    }
    Some(best)
}

/// JᵀJ, Jᵀr and rᵀr over `N` unknowns, summed in place.
#[derive(Clone, Copy, Debug)]
pub struct NormalEquations<const N: usize> {
    pub hessian: SMatrix<f64, N, N>,
    pub gradient: SVector<f64, N>,
    pub squares: f64,
}

impl<const N: usize> Default for NormalEquations<N> {
    fn default() -> Self {
        Self { hessian: SMatrix::zeros(), gradient: SVector::zeros(), squares: 0.0 }
    }
}

/// A step, and the fall in the sum of squares that it predicts.
pub struct DampedStep<const N: usize> {
    pub step: SVector<f64, N>,
    pub gain: f64,
}

impl<const N: usize> NormalEquations<N> {
    /// Adds `M` residuals of variance `1 / weight`.
    #[inline(always)]
    pub fn add<const M: usize>(
        &mut self,
        jacobian: &SMatrix<f64, M, N>,
        residual: &SVector<f64, M>,
        weight: f64,
    ) {
        let weighted = jacobian.transpose() * weight;
        self.hessian += product(&weighted, jacobian);
        self.gradient += product(&weighted, residual);
        self.squares += residual.norm_squared() * weight;
    }

    /// The damped step, and the fall in the sum of squares that it predicts.
    pub fn solve(&self, damping: f64) -> Option<DampedStep<N>> {
        let mut hessian = self.hessian;
        for index in 0..N {
            hessian[(index, index)] *= 1.0 + damping;
        }
        let step = -small::solve(&hessian, &self.gradient)?;
        let gain = self.squares - self.squares_after(&step);
        gain.is_finite().then_some(DampedStep { step, gain })
    }

    pub fn squares_after(&self, step: &SVector<f64, N>) -> f64 {
        self.squares + step.dot(&(self.gradient * 2.0 + product(&self.hessian, step)))
    }

    pub fn covariance(&self) -> Option<SMatrix<f64, N, N>> {
        small::inverse(&self.hessian)
    }
}

impl<const N: usize> AddAssign<&Self> for NormalEquations<N> {
    fn add_assign(&mut self, other: &Self) {
        self.hessian += other.hessian;
        self.gradient += other.gradient;
        self.squares += other.squares;
    }
}

impl<const N: usize> SubAssign<&Self> for NormalEquations<N> {
    fn sub_assign(&mut self, other: &Self) {
        self.hessian -= other.hessian;
        self.gradient -= other.gradient;
        self.squares -= other.squares;
    }
}

/// A robust loss, and the weight that minimises it by reweighting.
#[derive(Clone, Copy)]
pub struct Robust {
    pub loss: f64,
    pub weight: f64,
}

/// Huber's loss of a sum of `squares`, which grows only linearly in the residual beyond `knee`
/// (also a sum of squares), and the weight that minimises it by reweighting.
pub fn huber(squares: f64, knee: f64) -> Robust {
    if squares <= knee {
        Robust { loss: squares, weight: 1.0 }
    } else {
        Robust { loss: 2.0 * (squares * knee).sqrt() - knee, weight: (knee / squares).sqrt() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use nalgebra::{Matrix1, Vector1};

    /// Undamped Gauss–Newton on atan(x) diverges from any start beyond 1.4.
    struct Arctangent;

    impl Problem for Arctangent {
        type State = f64;
        type Linear = NormalEquations<1>;

        fn linearize(&self, x: &f64) -> Option<Linearization<Self::Linear>> {
            let mut normal = NormalEquations::default();
            normal.add(&Matrix1::new(1.0 / (1.0 + x * x)), &Vector1::new(x.atan()), 1.0);
            Some(Linearization { cost: normal.squares, linear: normal })
        }

        fn step(&self, x: &f64, normal: &Self::Linear, damping: f64) -> Option<Stepped<f64>> {
            normal.solve(damping).map(|DampedStep { step, gain }| Stepped { to: x + step[0], gain })
        }
    }

    #[test]
    fn damping_rescues_a_start_from_which_gauss_newton_diverges() {
        assert!(minimize(&Arctangent, 5.0, 1e-20).unwrap().state.abs() < 1e-9);
    }

    #[test]
    fn the_huber_weight_is_the_slope_of_its_loss() {
        for squares in [0.5, 30.0] {
            let slope = (huber(squares + 1e-6, 4.0).loss - huber(squares - 1e-6, 4.0).loss) / 2e-6;
            assert!((slope - huber(squares, 4.0).weight).abs() < 1e-6);
        }
    }
}
