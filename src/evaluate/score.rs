//! Errors against truth, and their statistics. docs/replay.md defines each.

use super::Run;
use crate::geometry::covariance::{Angles, nees, widen};
use crate::geometry::rotation_vector;
use crate::geometry::statistics::{mean, quantile, rms};
use nalgebra::{Matrix6, Vector6};
use serde::Serialize;

/// The points of χ² with six degrees of freedom below which 95% and 99% fall.
pub const GATE_95: f64 = 12.591587;
pub const GATE_99: f64 = 16.811894;

/// One pose that has a truth.
#[derive(Clone, Debug)]
pub struct Scored {
    /// Its index among the run's samples.
    pub sample: usize,
    /// Estimate minus truth, in the covariance's axes.
    pub error: Vector6<f64>,
    pub angle_rad: f64,
    pub nees: Option<f64>,
}

impl Scored {
    pub fn distance_m(&self) -> f64 {
        self.error.xyz().norm()
    }
}

/// `truth_noise` is the standard deviations of the truth's own errors.
pub fn score(run: &Run, angles: Angles, truth_noise: &Vector6<f64>) -> Vec<Scored> {
    let scored = |(index, sample): (usize, &super::Sample)| {
        let truth = run.truth.as_ref()?.at(sample.stamp)?;
        let error = angles.error(&sample.map_from_body, &truth);
        let covariance = widen(&sample.covariance, &Vector6::repeat(1.0), truth_noise);
        let angle_rad = rotation_vector(&(sample.map_from_body.rotation / truth.rotation)).norm();
        Some(Scored {
            sample: index,
            error,
            angle_rad,
            nees: nees(&error, &covariance).filter(|_| sample.covariance.m11 != 0.0),
        })
    };
    run.samples.iter().enumerate().filter_map(scored).collect()
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Statistics {
    pub mean: f64,
    pub rms: f64,
    pub median: f64,
    pub p99: f64,
    pub max: f64,
}

impl Statistics {
    pub fn of(values: impl IntoIterator<Item = f64>) -> Option<Self> {
        let mut values: Vec<f64> = values.into_iter().collect();
        values.sort_unstable_by(f64::total_cmp);
        let all = || values.iter().copied();
        Some(Self {
            max: *values.last()?,
            mean: mean(all()),
            rms: rms(all()),
            median: quantile(all(), 0.5),
            p99: quantile(all(), 0.99),
        })
    }
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Consistency {
    pub nees: Statistics,
    pub inside_95: f64,
    pub inside_99: f64,
}

impl Consistency {
    pub fn of(nees: &[f64]) -> Option<Self> {
        let inside = |gate: f64| mean(nees.iter().map(|nees| f64::from(*nees <= gate)));
        Some(Self {
            nees: Statistics::of(nees.iter().copied())?,
            inside_95: inside(GATE_95),
            inside_99: inside(GATE_99),
        })
    }
}

/// The covariance R of the errors, as rows. Both forms divide by N - 1, as the two PnP studies of
/// the Nano+ flights do.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Residuals {
    pub about_mean: [[f64; 6]; 6],
    pub about_zero: [[f64; 6]; 6],
}

impl Residuals {
    pub fn of(errors: &[Vector6<f64>]) -> Option<Self> {
        let about = |centre: Vector6<f64>| {
            let scatter: Matrix6<f64> =
                errors.iter().map(|error| (error - centre) * (error - centre).transpose()).sum();
            (scatter / (errors.len() - 1) as f64).into()
        };
        (errors.len() > 1)
            .then(|| Self { about_mean: about(bias(errors)), about_zero: about(Vector6::zeros()) })
    }

    /// Gives each bag the same say, however long it is.
    pub fn average(all: &[Self]) -> Option<Self> {
        let average = |pick: fn(&Self) -> [[f64; 6]; 6]| {
            (all.iter().map(|one| Matrix6::from(pick(one))).sum::<Matrix6<f64>>()
                / all.len() as f64)
                .into()
        };
        (!all.is_empty()).then(|| Self {
            about_mean: average(|one| one.about_mean),
            about_zero: average(|one| one.about_zero),
        })
    }
}

fn bias(errors: &[Vector6<f64>]) -> Vector6<f64> {
    errors.iter().sum::<Vector6<f64>>() / errors.len() as f64
}

#[derive(Clone, Debug, Serialize)]
pub struct Accuracy {
    /// How many poses have a truth.
    pub compared: usize,
    pub position_m: Statistics,
    pub angle_deg: Statistics,
    /// The mean error in x, y, z (m) and the three angles (rad).
    pub bias: [f64; 6],
    pub r: Option<Residuals>,
    pub consistency: Option<Consistency>,
}

impl Accuracy {
    pub fn of<'a>(scored: impl Iterator<Item = &'a Scored> + Clone) -> Option<Self> {
        let errors: Vec<_> = scored.clone().map(|one| one.error).collect();
        Some(Self {
            compared: errors.len(),
            position_m: Statistics::of(scored.clone().map(Scored::distance_m))?,
            angle_deg: Statistics::of(scored.clone().map(|one| one.angle_rad.to_degrees()))?,
            bias: bias(&errors).into(),
            r: Residuals::of(&errors),
            consistency: Consistency::of(&scored.filter_map(|one| one.nees).collect::<Vec<_>>()),
        })
    }
}
