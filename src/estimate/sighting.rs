//! One aligned tag as a measurement of the pose: its residual, Jacobian and weight.

use super::align::Alignment;
use super::warp::{ModeMatrix, Modes, Warp, modes_moving_corners, modes_of};
use crate::geometry::Pose;
use crate::geometry::solver::NormalEquations;
use crate::map::Tag;
use nalgebra::{Matrix3, SMatrix, Vector3};

/// The variances, in px², of the errors that all the samples of one tag share: misplacement,
/// misprinting, curled paper, and what the lens model misses just there.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shared {
    pub shift: f64,
    pub shape: f64,
}

impl Shared {
    /// About what real mats and lenses have. Every fit starts from it, and then learns better.
    pub const TYPICAL: Self = Self { shift: 0.3 * 0.3, shape: 0.15 * 0.15 };

    pub fn of_mode(&self, mode: usize) -> f64 {
        if mode < 2 { self.shift } else { self.shape }
    }
}

#[derive(Clone, Debug)]
pub struct Sighting {
    pub tag: Tag,
    pub alignment: Alignment,
    /// It counts in the fit.
    pub used: bool,
    /// The variance of each mode from the samples' noise alone, in px².
    pub noise: Modes,
    tag_from_ray: Matrix3<f64>,
    /// Turns the residual into eight independent numbers of variance 1.
    whitening: ModeMatrix,
}

impl Sighting {
    pub fn new(tag: Tag, alignment: Alignment) -> Option<Self> {
        let tag_from_ray = alignment.warp.0.try_inverse()?;
        let mut sighting = Self { tag, alignment, used: true, noise: Modes::zeros(), tag_from_ray, whitening: ModeMatrix::zeros() };
        /// The variance of a sample in a fair image, until the frame's own is known.
        const TYPICAL_SAMPLE_VARIANCE: f64 = 0.1 * 0.1;
        sighting.weigh(TYPICAL_SAMPLE_VARIANCE, &Shared::TYPICAL)?;
        Some(sighting)
    }

    /// The variance of this tag's samples, given that of the frame's as a whole.
    pub fn sample_variance(&self, frame_variance: f64) -> f64 {
        /// The frame's variance counts as this many of the tag's own samples.
        const FRAME_FREEDOM: f64 = 20.0;
        /// Tukey's weights shrink the residuals' variance, and cost a little efficiency.
        const TUKEY_CORRECTION: f64 = 1.2;
        let Alignment { squares, freedom, .. } = self.alignment;
        TUKEY_CORRECTION * (squares + FRAME_FREEDOM * frame_variance) / (freedom + FRAME_FREEDOM)
    }

    pub fn weigh(&mut self, frame_variance: f64, shared: &Shared) -> Option<()> {
        let half_px = self.alignment.half_px;
        let mut covariance = self.alignment.unit_covariance * self.sample_variance(frame_variance);
        self.noise = covariance.diagonal() * (half_px * half_px);
        for mode in 0..8 {
            covariance[(mode, mode)] += shared.of_mode(mode) / (half_px * half_px);
        }
        self.whitening = covariance.cholesky()?.l().solve_lower_triangular(&ModeMatrix::identity())?;
        Some(())
    }

    /// The modes that take the aligned tag to where `camera_from_map` puts it, and their
    /// derivative with respect to the step in `motion(step) * camera_from_map`.
    pub fn residual(&self, camera_from_map: &Pose) -> Option<(Modes, SMatrix<f64, 8, 6>)> {
        let predicted = Warp::of_tag(camera_from_map, &self.tag).0;
        let scale = self.tag_from_ray.row(2).dot(&predicted.column(2).transpose());
        let inverse = self.tag_from_ray / scale;
        let relative = inverse * predicted;
        let mut jacobian = SMatrix::<f64, 8, 6>::zeros();
        for axis in 0..3 {
            let (next, last) = ((axis + 1) % 3, (axis + 2) % 3);
            // A translation moves the warp's last column, and a rotation turns all three.
            let translated = inverse.column(axis) * Vector3::z().transpose();
            let turned = inverse.column(last) * predicted.row(next) - inverse.column(next) * predicted.row(last);
            jacobian.set_column(axis, &modes_of(&(translated - relative * translated.m33)));
            jacobian.set_column(axis + 3, &modes_of(&(turned - relative * turned.m33)));
        }
        (scale > 0.0).then(|| (modes_of(&(relative - Matrix3::identity())), jacobian))
    }

    pub fn normal_equations<const N: usize>(&self, residual: &Modes, jacobian: &SMatrix<f64, 8, N>) -> NormalEquations<N> {
        let mut normal = NormalEquations::default();
        normal.add(&(self.whitening * jacobian), &(self.whitening * residual), 1.0);
        normal
    }

    pub fn linearize(&self, camera_from_map: &Pose) -> Option<NormalEquations<6>> {
        self.residual(camera_from_map).map(|(residual, jacobian)| self.normal_equations(&residual, &jacobian))
    }

    /// The derivative of the residual with respect to a radial distortion k, in x·(1 + k·r²),
    /// that the calibration lacks.
    pub fn radial_jacobian(&self) -> Modes {
        /// Corners of a cut tag can lie far outside the image, where no lens model holds.
        const MOST_RADIUS_SQUARED: f64 = 4.0;
        modes_moving_corners(|corner| {
            let ray = self.alignment.warp.ray(corner);
            let radius_squared = (ray.xy().norm_squared() / (ray.z * ray.z)).min(MOST_RADIUS_SQUARED);
            let moved = self.tag_from_ray * (ray.xy() * radius_squared).push(0.0);
            moved.xy() - nalgebra::Vector2::from(corner) * moved.z
        })
    }

    /// The root mean square displacement of the tag's corners by `residual`, leaving out what its
    /// visible edges cannot measure.
    pub fn residual_px(&self, residual: &Modes) -> f64 {
        let measured = |(mode, noise): (&f64, &f64)| mode * mode / (1.0 + noise);
        residual.iter().zip(&self.noise).map(measured).sum::<f64>().sqrt() * self.alignment.half_px
    }
}
