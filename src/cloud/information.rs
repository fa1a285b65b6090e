//! What a scan's points say of its pose. Each informs only along its normal, as in *Accurate
//! Covariance Estimation for Pose Data from Iterative Closest Point Algorithm*.
//!
//! A step is a translation and then a turn about the [`Pivot`], along the model's axes.

use super::Surfel;
use crate::geometry::small::{self, whitening};
use crate::geometry::solver::NormalEquations;
use crate::geometry::statistics::{mean, rms};
use crate::geometry::{motion_jacobian, stack};
use nalgebra::{Matrix6, Vector1, Vector3, Vector6};

/// Noise in the normals seems to inform every direction. One is fixed only if it has this many
/// times as much.
const FIXED_BEYOND_NOISE: f64 = 3.0;
/// No normal is taken to be truer than this, so that a facet or a ripple fixes nothing.
const LEAST_TILT_RAD2: f64 = 0.015 * 0.015;
/// Neighbouring points share errors, so the scan counts as this many independent parts.
pub const PARTS: usize = 32;
/// A part is left out only this far, or the one that alone fixes a direction would leave none.
const LEFT_OUT: f64 = 0.8;

/// The middle of the scan in the model's frame, and its points' root mean square distance from
/// that.
#[derive(Clone, Copy)]
pub struct Pivot {
    pub centre: Vector3<f64>,
    pub radius_m: f64,
}

impl Pivot {
    pub fn of(points: &[Vector3<f64>]) -> Option<Self> {
        let centre = points.iter().sum::<Vector3<f64>>() / points.len() as f64;
        let radius_m = rms(points.iter().map(|point| (point - centre).norm()));
        (1e-9..1e12).contains(&radius_m).then_some(Self { centre, radius_m })
    }

    /// About how far a step moves the points.
    pub fn moved_m(&self, step: &Vector6<f64>) -> f64 {
        step.xyz().norm().hypot(step.rows(3, 3).norm() * self.radius_m)
    }
}

/// A point of the scan, with the model near it.
pub struct PointPair {
    /// The point's place in the sample.
    pub index: usize,
    /// Along the normal, and its derivative.
    pub residual_m: f64,
    pub slope: Vector6<f64>,
    /// The same, together with how far the point lies past the model's edge.
    pub distance_m: f64,
    pub tilt_rad2: f64,
    pub roughness_m2: f64,
    pub weight: f64,
    arm: Vector3<f64>,
}

impl PointPair {
    pub(super) fn new(index: usize, point: &Vector3<f64>, patch: &Surfel, pivot: &Pivot) -> Self {
        let offset = point - patch.point;
        let arm = point - pivot.centre;
        let residual_m = patch.normal.dot(&offset);
        let past_edge_m = ((offset - patch.normal * residual_m).norm() - patch.reach_m).max(0.0);
        Self {
            index,
            residual_m,
            slope: stack(patch.normal, arm.cross(&patch.normal)),
            distance_m: (residual_m * residual_m + past_edge_m * past_edge_m).sqrt(),
            tilt_rad2: patch.tilt_rad2,
            roughness_m2: patch.roughness_m2,
            weight: 1.0,
            arm,
        }
    }

    pub fn is_used(&self) -> bool {
        self.weight > 0.0
    }

    /// The point, moved onto the model along the normal.
    pub fn foot(&self) -> Vector3<f64> {
        self.arm - self.slope.xyz() * self.residual_m
    }
}

pub struct CloudInformation {
    pub pivot: Pivot,
    normal: NormalEquations<6>,
    /// What noise in the normals would seem to say.
    spurious: Matrix6<f64>,
    /// As columns, with zeros for the others: the directions that are fixed, each of information 1;
    /// and those that are not, each of which moves the points by a metre.
    fixed: Matrix6<f64>,
    unfixed: Matrix6<f64>,
}

pub struct CloudUncertainty {
    /// The covariance of a step in the directions that are fixed, and the others as columns.
    pub fixed: Matrix6<f64>,
    pub unfixed: Matrix6<f64>,
    /// How far noise may have turned those.
    pub noise_rad: f64,
    pub centre: Vector3<f64>,
    pub radius_m: f64,
}

fn sum(pairs: &[PointPair]) -> NormalEquations<6> {
    let mut normal = NormalEquations::default();
    for pair in pairs.iter() {
        normal.add(&pair.slope.transpose(), &Vector1::new(pair.residual_m), pair.weight);
    }
    normal
}

pub struct Independent {
    pub covariance: Matrix6<f64>,
    pub variance: f64,
}

impl CloudInformation {
    pub fn of(pairs: &[PointPair], pivot: Pivot) -> Option<Self> {
        let normal = sum(pairs);
        let mut spurious = NormalEquations::<6>::default();
        for pair in pairs {
            spurious.add(
                &motion_jacobian(&pair.arm),
                &Vector3::zeros(),
                pair.weight * (pair.tilt_rad2 + LEAST_TILT_RAD2),
            );
        }
        let to_steps = whitening(&spurious.hessian)?.transpose();
        let eigen = (to_steps.transpose() * normal.hessian * to_steps)
            .try_symmetric_eigen(f64::EPSILON, 1000)?;
        let mut fixed = Matrix6::zeros();
        let mut unfixed = Matrix6::zeros();
        for (index, (step, ratio)) in
            (to_steps * eigen.eigenvectors).column_iter().zip(&eigen.eigenvalues).enumerate()
        {
            if *ratio > FIXED_BEYOND_NOISE {
                fixed.set_column(index, &(step / ratio.sqrt()));
            } else {
                unfixed.set_column(index, &(step / pivot.moved_m(&step.into())));
            }
        }
        (fixed != Matrix6::zeros()).then_some(Self {
            pivot,
            normal,
            spurious: spurious.hessian,
            fixed,
            unfixed,
        })
    }

    /// Of the information, in the directions that are fixed.
    pub fn inverse(&self) -> Matrix6<f64> {
        self.fixed * self.fixed.transpose()
    }

    /// Gauss–Newton's.
    pub fn step(&self) -> Vector6<f64> {
        -self.inverse() * self.normal.gradient
    }

    pub fn fixes_all(&self) -> bool {
        self.unfixed == Matrix6::zeros()
    }

    /// Of the surfaces that face one way, the share that is used; for the way where it is least.
    pub fn agreement(&self, pairs: &[PointPair]) -> f64 {
        let mut used = self.spurious.fixed_view::<3, 3>(0, 0) * FIXED_BEYOND_NOISE;
        let mut all = used;
        // What lies past the model's edge is no part of it, and contradicts nothing.
        let is_over_model =
            |pair: &&PointPair| pair.is_used() || pair.distance_m < 1.5 * pair.residual_m.abs();
        for pair in pairs.iter().filter(is_over_model) {
            let normal = pair.slope.xyz();
            let own = normal * normal.transpose() / (1.0 + pair.tilt_rad2 / LEAST_TILT_RAD2).sqrt();
            all += own;
            used += own * f64::from(pair.is_used());
        }
        whitening(&all).map_or(0.0, |whitening| {
            (whitening * used * whitening.transpose()).symmetric_eigenvalues().min()
        })
    }

    /// The covariance if the points erred independently: the information's inverse, times the noise
    /// that the residuals show.
    pub fn independent(&self, pairs: &[PointPair], least_m: f64) -> Independent {
        let (weights, pulls) = pairs.iter().fold((0.0, 0.0), |(weights, pulls), pair| {
            (weights + pair.weight, pulls + (pair.weight * pair.residual_m).powi(2))
        });
        Independent { covariance: self.fixed, variance: (pulls / weights).max(least_m * least_m) }
    }

    /// That, widened in each direction in which leaving out parts of the scan moves the fit by
    /// more. The `pairs` must be in an order that keeps neighbours together.
    pub fn uncertainty(&self, pairs: &[PointPair], least_m: f64) -> CloudUncertainty {
        let Independent { covariance: directions, variance: variance_m2 } =
            self.independent(pairs, least_m);
        let moved = |part: &[PointPair]| {
            let part = sum(part);
            let rest =
                Matrix6::identity() - directions.transpose() * part.hessian * directions * LEFT_OUT;
            let step =
                small::solve(&rest, &(directions.transpose() * part.gradient)).unwrap_or_default();
            step * step.transpose()
        };
        let mut scatter = pairs
            .chunks(pairs.len().div_ceil(PARTS))
            .map(moved)
            .sum::<Matrix6<f64>>()
            .symmetric_eigen();
        scatter.eigenvalues.apply(|value| *value = value.max(variance_m2));
        let tilts = pairs.iter().filter(|pair| pair.is_used()).map(|pair| pair.tilt_rad2);
        CloudUncertainty {
            fixed: directions * scatter.recompose() * directions.transpose(),
            unfixed: self.unfixed,
            noise_rad: (FIXED_BEYOND_NOISE * (mean(tilts) / PARTS as f64).sqrt()).max(1e-6),
            centre: self.pivot.centre,
            radius_m: self.pivot.radius_m,
        }
    }
}
