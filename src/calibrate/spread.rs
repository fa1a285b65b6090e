//! Fits the scale, the uncertainties and the `covariance.floor` that make predicted covariances
//! match the errors that were seen.

use crate::evaluate::alignment::dependence;
use crate::evaluate::score::Consistency;
use crate::geometry::covariance::{nees, widen};
use crate::geometry::statistics::{mean, rms};
use nalgebra::{Matrix6, SVector, Vector3, Vector6};

/// An error, and the covariance that is claimed for it.
#[derive(Clone, Copy)]
pub struct Case {
    pub error: Vector6<f64>,
    pub covariance: Matrix6<f64>,
}

/// An error, and the parts that its covariance can be made of.
#[derive(Clone, Copy)]
pub struct Evidence {
    pub error: Vector6<f64>,
    /// What the frame itself shows.
    pub own: Matrix6<f64>,
    /// The lens's, the map's and the clock's, or the three of a cloud's sensor, at their default
    /// uncertainties.
    pub causes: [Matrix6<f64>; 3],
    /// The standard deviations of the truth's own noise.
    pub truth_noise: Vector6<f64>,
}

#[derive(Clone, Copy, Debug)]
pub struct Spread {
    pub scale: Vector6<f64>,
    pub extra_sigmas: Vector6<f64>,
    /// Factors on the default uncertainties.
    pub causes: Vector3<f64>,
}

impl Spread {
    pub fn apply(&self, evidence: &[Evidence]) -> Vec<Case> {
        let case = |one: &Evidence| {
            let causes =
                one.causes.iter().zip(&self.causes).map(|(term, factor)| term * (factor * factor));
            let extra_sigmas = self.extra_sigmas.zip_map(&one.truth_noise, f64::hypot);
            Case {
                error: one.error,
                covariance: widen(&one.own, &self.scale, &extra_sigmas)
                    + causes.sum::<Matrix6<f64>>(),
            }
        };
        evidence.iter().map(case).collect()
    }

    /// A standard deviation that is itself uncertain by `sigma` gives another flight a variance
    /// that is larger by its square.
    pub fn expected(self, sigma: &Self) -> Self {
        Self {
            scale: self.scale.zip_map(&sigma.scale, f64::hypot),
            extra_sigmas: self.extra_sigmas.zip_map(&sigma.extra_sigmas, f64::hypot),
            causes: self.causes.zip_map(&sigma.causes, f64::hypot),
        }
    }

    /// The C of *Accurate Covariance Estimation for Pose Data from Iterative Closest Point
    /// Algorithm*: on each axis, the root of the geometric mean of seen over predicted variance.
    pub fn per_axis(evidence: &[Evidence]) -> Self {
        let cases = &evidence
            .iter()
            .map(|one| Case { error: one.error, covariance: one.own })
            .collect::<Vec<Case>>();
        Self {
            scale: Vector6::from_fn(|axis, _| (mean(log_ratios(cases, axis)) / 2.0).exp()),
            extra_sigmas: Vector6::zeros(),
            causes: Vector3::zeros(),
        }
    }

    /// One scale for all axes, a factor for each cause and a `covariance.floor` for each axis, by
    /// maximum likelihood. One scale keeps the strong correlation of position with tilt, which a
    /// scale for each axis bends.
    pub fn with_extra(cases: &[Evidence]) -> Self {
        /// Of their logarithms. A flight that cannot tell them from the `covariance.floor` leaves
        /// them near 1, since another flight, higher up or over fewer tags, will depend on them.
        const SCALE_SPREAD: f64 = 0.3;
        const CAUSE_SPREAD: f64 = 2.0;
        const MOST_CASES: usize = 1000;
        let cases: Vec<Evidence> =
            cases.iter().step_by(cases.len().div_ceil(MOST_CASES).max(1)).copied().collect();
        let errors: Vec<_> = cases.iter().map(|one| one.error).collect();
        let independent = cases.len() as f64 / dependence(&errors);
        let of = |logs: &SVector<f64, 10>| Self {
            scale: Vector6::repeat(logs[6].exp()),
            extra_sigmas: logs.fixed_rows::<6>(0).map(f64::exp),
            causes: logs.fixed_rows::<3>(7).map(f64::exp),
        };
        let cost = |logs: &SVector<f64, 10>| {
            let strain = (logs[6] / SCALE_SPREAD).powi(2)
                + logs.rows(7, 3).norm_squared() / CAUSE_SPREAD.powi(2);
            surprise(&of(logs).apply(&cases)) + strain / 2.0 / independent
        };
        let mut logs = SVector::from_fn(|axis, _| {
            if axis >= 6 {
                0.0
            } else {
                (0.3 * rms(cases.iter().map(|one| one.error[axis]))).max(1e-9).ln()
            }
        });
        let mut least = cost(&logs);
        // A pattern search: the likelihood is no sum of squares, and ten numbers are few.
        for stride in [1.0, 1.0, 0.5, 0.5, 0.25, 0.25, 0.1, 0.1, 0.03] {
            for step in (0..10).rev().flat_map(|axis| {
                [-stride, stride].map(|stride| SVector::<f64, 10>::ith(axis, stride))
            }) {
                while let Some(lower) =
                    Some(cost(&(logs + step))).filter(|cost| *cost < least - 1e-4)
                {
                    logs += step;
                    least = lower;
                }
            }
        }
        of(&logs)
    }
}

/// From the scatter of fits to each quarter of the cases.
pub fn standard_error(cases: &[Evidence], form: fn(&[Evidence]) -> Spread) -> Spread {
    let parts: Vec<Spread> = cases.chunks(cases.len().div_ceil(4)).map(form).collect();
    let of = |pick: &dyn Fn(&Spread) -> f64| {
        let centre = mean(parts.iter().map(pick));
        rms(parts.iter().map(|part| pick(part) - centre)) / (parts.len() as f64 - 1.0).sqrt()
    };
    Spread {
        scale: Vector6::from_fn(|axis, _| of(&|part| part.scale[axis])),
        extra_sigmas: Vector6::from_fn(|axis, _| of(&|part| part.extra_sigmas[axis])),
        causes: Vector3::from_fn(|cause, _| of(&|part| part.causes[cause])),
    }
}

/// How well covariances describe their errors.
#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct Grade {
    pub consistency: Option<Consistency>,
    /// The root mean square, over axes and bins, of ln(seen variance / predicted variance).
    pub rmsle: f64,
    pub surprise: f64,
}

impl Grade {
    pub fn of(cases: &[Case]) -> Self {
        let all: Vec<f64> =
            cases.iter().filter_map(|Case { error, covariance }| nees(error, covariance)).collect();
        Self {
            consistency: Consistency::of(&all),
            rmsle: rms((0..6).flat_map(|axis| log_ratios(cases, axis))),
            surprise: surprise(cases),
        }
    }
}

/// The mean negative log-likelihood, less a constant. Both too wide and too narrow raise it.
pub fn surprise(cases: &[Case]) -> f64 {
    let one = |Case { error, covariance }: &Case| {
        covariance.cholesky().map_or(f64::INFINITY, |factor| {
            (error.dot(&factor.solve(error)) + factor.ln_determinant()) / 2.0
        })
    };
    mean(cases.iter().map(one))
}

/// A test bench repeats each pose many times. A flight does not, so frames of like prediction are
/// binned.
fn log_ratios(cases: &[Case], axis: usize) -> Vec<f64> {
    const BIN: usize = 40;
    let mut pairs: Vec<(f64, f64)> = cases
        .iter()
        .map(|Case { error, covariance }| (covariance[(axis, axis)], error[axis].powi(2)))
        .collect();
    pairs.sort_by(|a, b| a.0.total_cmp(&b.0));
    let size = pairs.len().div_ceil((pairs.len() / BIN).max(1)).max(1);
    pairs
        .chunks(size)
        .map(|bin| mean(bin.iter().map(|(predicted, seen)| seen / predicted)).max(1e-12).ln())
        .collect()
}
