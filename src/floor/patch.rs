//! Finds a small patch of one image in another, by Lucas–Kanade with a free gain and offset.

use crate::camera::frame::Frame;
use crate::camera::lanes::{COUNTING, load};
use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};
use nalgebra::{Matrix2, SVector, Vector2};

/// From a patch's centre to its outermost samples, and on to where an image may be read.
pub const REACH_PX: f64 = 3.5 + 3.0;
const SAMPLES: usize = 64;

type Values = SVector<f32, SAMPLES>;

/// 8×8 grey levels and their gradients along the patch's own axes, each less its mean.
pub struct Patch {
    grey: Values,
    gradient: [Values; 2],
}

/// Where a patch was found.
#[derive(Clone, Copy)]
pub struct PatchMatch {
    pub centre: Vector2<f64>,
    /// Takes an error of that place to units of its standard deviation. Along an edge it gives
    /// zero.
    pub whitening: Matrix2<f64>,
}

impl Patch {
    /// The columns of `axes` are the steps between its samples. `None` if it is not all in the
    /// image.
    pub fn read(image: &Frame, centre: &Vector2<f64>, axes: &Matrix2<f64>) -> Option<Self> {
        let centre = centre.cast::<f32>();
        let axes = axes.cast::<f32>();
        let mut rows = [[[0.0; 8]; 8]; 3];
        dispatch!(Level::new(), simd => {
            let across = load(simd, &COUNTING) - 3.5;
            for (row, down) in COUNTING.into_iter().enumerate() {
                let start = centre + axes.column(1) * (down - 3.5);
                let points = [across * axes.m11 + start.x, across * axes.m21 + start.y];
                let samples = image.sample(points);
                samples.inside.all_true().then_some(())?;
                let [du, dv] = samples.gradient;
                rows[0][row] = samples.value.into();
                rows[1][row] = (du * axes.m11 + dv * axes.m21).into();
                rows[2][row] = (du * axes.m12 + dv * axes.m22).into();
            }
            Some(())
        })?;
        let [grey, across, down] = rows.map(|rows| {
            let values = Values::from_column_slice(rows.as_flattened());
            values.add_scalar(-values.dot(&Values::repeat(1.0 / SAMPLES as f32)))
        });
        Some(Self { grey, gradient: [across, down] })
    }

    /// The structure tensor, as a mean over the samples, in (grey levels a pixel)².
    pub fn texture(&self) -> Matrix2<f64> {
        products(&self.gradient, &self.gradient) / SAMPLES as f64
    }

    /// Looks within a few pixels of `start`. No match is better than `least_sigma_px`.
    pub fn find(
        &self,
        image: &Frame,
        start: &Vector2<f64>,
        least_sigma_px: f64,
    ) -> Option<PatchMatch> {
        const MOST_STEPS: usize = 8;
        const SETTLED_PX: f64 = 0.05;
        /// A step goes no further than the gradients hold.
        const LONGEST_STEP_PX: f64 = 1.5;
        /// As a share of the texture. It keeps a patch from sliding along an edge.
        const DAMPING: f64 = 0.04;
        const LEAST_CORRELATION: f32 = 0.8;
        let mut centre = *start;
        for _ in 0..MOST_STEPS {
            let seen = Self::read(image, &centre, &Matrix2::identity())?;
            let gain = (self.grey.dot(&self.grey) / seen.grey.dot(&seen.grey)).sqrt();
            let residual = seen.grey * gain - self.grey;
            let theirs = seen.gradient.map(|gradient| gradient * gain);
            let mean = [0, 1].map(|axis| (theirs[axis] + self.gradient[axis]) * 0.5);
            let hessian = products(&mean, &mean);
            let slope = Vector2::from(mean.map(|gradient| f64::from(gradient.dot(&residual))));
            let step = (hessian + Matrix2::identity() * (DAMPING * hessian.trace()))
                .try_inverse()?
                * slope;
            centre -= step.cap_magnitude(LONGEST_STEP_PX);
            if step.norm() < SETTLED_PX {
                let squares = residual.dot(&residual);
                let correlation = 1.0 - 0.5 * squares / self.grey.dot(&self.grey);
                (correlation > LEAST_CORRELATION).then_some(())?;
                let whitening = self.whitening(&theirs, squares.into(), least_sigma_px);
                return (whitening != Matrix2::zeros()).then_some(PatchMatch { centre, whitening });
            }
        }
        None
    }

    /// Noise has gradients too, but not the same in both images, so only their cross products
    /// count.
    fn whitening(&self, theirs: &[Values; 2], squares: f64, least_sigma_px: f64) -> Matrix2<f64> {
        /// The spline that images are read through spreads each pixel's noise over about so many
        /// samples.
        const CORRELATED: f64 = 4.0;
        /// An edge that seems to bend by less than this share of its strength may only be jagged.
        const STRAIGHT: f64 = 0.07;
        /// A search ends near its start whatever the truth, so a looser match only repeats the
        /// guess.
        const LOOSEST_MATCH_PX: f64 = 0.35;
        let difference = [0, 1].map(|axis| theirs[axis] - self.gradient[axis]);
        let shared = products(&self.gradient, theirs).symmetric_part();
        let spurious = products(&difference, &difference).trace() / 4.0 + STRAIGHT * shared.trace();
        let variance = CORRELATED * squares / SAMPLES as f64;
        let eigen = shared.symmetric_eigen();
        let weights = eigen.eigenvalues.map(|strength| {
            let sigma_px = (variance / (strength - spurious)).sqrt();
            let is_seen = strength > spurious && sigma_px < LOOSEST_MATCH_PX;
            if is_seen { sigma_px.hypot(least_sigma_px).recip() } else { 0.0 }
        });
        Matrix2::from_diagonal(&weights) * eigen.eigenvectors.transpose()
    }
}

fn products(left: &[Values; 2], right: &[Values; 2]) -> Matrix2<f64> {
    Matrix2::from_fn(|row, column| left[row].dot(&right[column]).into())
}
