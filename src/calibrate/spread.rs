//! Fits the scale and floor that make predicted covariances match the errors that were seen.

use crate::evaluate::score::Consistency;
use crate::geometry::covariance::{nees, widen};
use crate::geometry::statistics::{mean, rms};
use nalgebra::{Matrix6, SVector, Vector6};

/// An error, and the covariance that the fit alone predicted for it.
pub type Case = (Vector6<f64>, Matrix6<f64>);

#[derive(Clone, Copy, Debug)]
pub struct Spread {
    pub scale: Vector6<f64>,
    pub floor: Vector6<f64>,
}

impl Spread {
    pub fn apply(&self, cases: &[Case]) -> Vec<Case> {
        cases
            .iter()
            .map(|(error, covariance)| (*error, widen(covariance, &self.scale, &self.floor)))
            .collect()
    }

    /// The paper's C: on each axis, the root of the geometric mean of seen over predicted variance.
    pub fn per_axis(cases: &[Case]) -> Self {
        Self {
            scale: Vector6::from_fn(|axis, _| (mean(log_ratios(cases, axis)) / 2.0).exp()),
            floor: Vector6::zeros(),
        }
    }

    /// One scale for all axes and a floor for each, by maximum likelihood. One scale keeps the
    /// strong correlation of position with tilt, which a scale for each axis bends.
    pub fn with_floor(cases: &[Case]) -> Self {
        const MOST_CASES: usize = 2000;
        let cases: Vec<Case> =
            cases.iter().step_by(cases.len().div_ceil(MOST_CASES).max(1)).copied().collect();
        let of = |logs: &SVector<f64, 7>| Self {
            scale: Vector6::repeat(logs[6].exp()),
            floor: logs.fixed_rows::<6>(0).map(f64::exp),
        };
        let cost = |logs: &SVector<f64, 7>| surprise(&of(logs).apply(&cases));
        let mut logs = SVector::from_fn(|axis, _| {
            if axis == 6 {
                0.0
            } else {
                (0.3 * rms(cases.iter().map(|(error, _)| error[axis]))).max(1e-9).ln()
            }
        });
        let mut least = cost(&logs);
        // A pattern search: the likelihood is no sum of squares, and seven numbers are few.
        for stride in [1.0, 1.0, 0.5, 0.5, 0.25, 0.25, 0.1, 0.1, 0.03] {
            for step in
                (0..7).flat_map(|axis| [-stride, stride].map(|stride| SVector::<f64, 7>::ith(axis, stride)))
            {
                while let Some(lower) = Some(cost(&(logs + step))).filter(|cost| *cost < least - 1e-4) {
                    (logs, least) = (logs + step, lower);
                }
            }
        }
        of(&logs)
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
        let all: Vec<f64> = cases.iter().filter_map(|(error, covariance)| nees(error, covariance)).collect();
        Self {
            consistency: Consistency::of(&all),
            rmsle: rms((0..6).flat_map(|axis| log_ratios(cases, axis))),
            surprise: surprise(cases),
        }
    }
}

/// The mean negative log-likelihood, less a constant. Both too wide and too narrow raise it.
pub fn surprise(cases: &[Case]) -> f64 {
    let one = |(error, covariance): &Case| {
        covariance
            .cholesky()
            .map_or(f64::INFINITY, |factor| (error.dot(&factor.solve(error)) + factor.ln_determinant()) / 2.0)
    };
    mean(cases.iter().map(one))
}

/// The paper repeats each pose 100 times. A flight does not, so frames of like prediction are binned.
fn log_ratios(cases: &[Case], axis: usize) -> Vec<f64> {
    const BIN: usize = 40;
    let mut pairs: Vec<(f64, f64)> =
        cases.iter().map(|(error, covariance)| (covariance[(axis, axis)], error[axis].powi(2))).collect();
    pairs.sort_by(|a, b| a.0.total_cmp(&b.0));
    let size = pairs.len().div_ceil((pairs.len() / BIN).max(1)).max(1);
    pairs
        .chunks(size)
        .map(|bin| mean(bin.iter().map(|(predicted, seen)| seen / predicted)).max(1e-12).ln())
        .collect()
}
