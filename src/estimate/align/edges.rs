//! Measures how far a tag's edges lie from where a warp puts them, along their normals.
//!
//! A blurred edge is a ramp through mid-grey, so the grey at the expected place says how far away
//! the edge is: distance = blur·Φ⁻¹(grey), once the neighbouring cells' share is taken out.
//! Distances are regressed on the warp's modes, and on what else moves an edge:
//!
//! - *Edge bias.* Exposure makes the black grow or shrink, which moves opposite edges in opposite
//!   directions. Uneven light and uneven blur make it vary across the tag.
//! - *Ripple.* A sharp edge that runs nearly along the pixel grid seems shifted by a few
//!   hundredths of a pixel, one way or the other according to its phase on the grid.

use super::cells::CellReading;
use super::regression::{self, eliminate, moments};
use super::stencil::{EdgeBatch, Stencil};
use crate::camera::Camera;
use crate::camera::frame::Frame;
use crate::camera::lanes::{load, only, splat, total};
use crate::estimate::model::LEAST_VARIANCE;
use crate::estimate::model::warp::{Modes, Warp};
use crate::geometry::solver::NormalEquations;
use fearless_simd::prelude::*;
use fearless_simd_macros::simd;
use nalgebra::{Matrix2, Matrix6, SMatrix, Vector2};

/// The modes that the features 1, a, b and the two quadratic ones stand for, for each axis.
const MODES_OF_AXIS: [[usize; 5]; 2] = [[0, 2, 3, 6, 7], [1, 4, 5, 6, 7]];
/// The fewest samples along each axis that can place a tag.
const FEWEST_SAMPLES: f64 = 4.0;
/// About how many of them the edge bias and the ripple use up.
const NUISANCE_FREEDOM: f64 = 2.0;
/// The narrowest that an edge can be, in pixels, after sampling has smoothed it.
const LEAST_BLUR_PX: f64 = 0.55;
/// Neither shading nor the neighbouring cells are believed to leave less than this share of an
/// edge's height.
const LEAST_HEIGHT: f32 = 0.3;
/// A sample is on the ramp while the square of its grey, from -1 to 1, is below this: 1.2 blurs
/// from the edge.
const RAMP_END: f32 = 0.6;
/// With a smaller share of the samples on a ramp, their slopes do not tell the blur.
const FEWEST_ON_RAMP: f64 = 0.3;
/// Series in z, fitted over -1 to 1: Φ⁻¹((1 + z) / 2) in odd powers, and the Gaussian's density
/// there in even ones.
const PROBIT: [f32; 3] = [1.2533, 0.3, 0.25];
const DENSITY: [f32; 3] = [0.3989, 0.3133, 0.06];
/// A Gaussian's tail beyond one cell is about this times the cube of its tail beyond half a cell.
const FAR_TAIL: f32 = 5.5;
/// 6·√3, which gives the cubic through 0, ½ and 1 the height of a sine.
const CUBIC_SINE: f32 = 10.4;

/// Three features of the edge bias, the ripple, five features of the modes, and the distance.
type EdgeRows = regression::Rows<10>;
pub type EdgeTable = regression::Table<10>;
const SIGN: usize = 0;
const DISTANCE: usize = 9;

/// The samples of one tag. Residuals are in widths of the blur.
pub struct Measurement {
    pub normal: NormalEquations<8>,
    pub samples: f64,
    /// The standard deviation of the blur across each axis's edges, in tag coordinates.
    pub blur: [f64; 2],
}

/// The image and what is known of one tag in it.
pub struct Edges<'a> {
    pub frame: &'a Frame<'a>,
    pub camera: &'a Camera,
    pub stencil: &'a Stencil,
    pub reading: CellReading,
    /// Pixels for a step along each of the tag's axes.
    pub axes: Matrix2<f64>,
}

impl Edges<'_> {
    /// `stride` stands in for the blur, in tag coordinates, while the edges are out of reach.
    #[simd]
    pub fn measure<S: Simd>(
        &self,
        simd: S,
        warp: &Warp,
        stride: f64,
        table: &mut EdgeTable,
    ) -> Option<Measurement> {
        let mut measurement =
            Measurement { normal: NormalEquations::default(), samples: 0.0, blur: [0.0; 2] };
        for (axis, modes) in MODES_OF_AXIS.into_iter().enumerate() {
            let rows = &mut table[..self.stencil.edges[axis].as_slice().len()];
            let least = LEAST_BLUR_PX / self.axes.column(axis).norm();
            let blur = self
                .sample(simd, warp, axis, rows)
                .unwrap_or(stride)
                .min(self.stencil.family.cell_width())
                .max(least);
            let samples = reject_outliers(simd, self.stencil.edges[axis].as_slice(), rows);
            if samples < FEWEST_SAMPLES {
                return None;
            }
            let sums = moments(simd, rows);
            let sums: Matrix6<f64> = eliminate(&sums, self.priors(axis, blur, &sums))?;
            let normal = &mut measurement.normal;
            let per_blur = 1.0 / blur;
            for (i, mode) in modes.into_iter().enumerate() {
                normal.gradient[mode] -= sums[(i, 5)] * per_blur;
                for (j, other) in modes.into_iter().enumerate() {
                    normal.hessian[(mode, other)] += sums[(i, j)] * (per_blur * per_blur);
                }
            }
            normal.squares += sums.m66;
            measurement.samples += samples - NUISANCE_FREEDOM;
            measurement.blur[axis] = blur;
        }
        Some(measurement)
    }

    /// How firmly the edge bias, its two slopes and the ripple are held at zero, in samples' worth.
    #[inline(always)]
    fn priors(&self, axis: usize, blur: f64, sums: &SMatrix<f64, 10, 10>) -> [f64; 4] {
        /// It matters only where all the visible edges face one way.
        const EDGE_BIAS_PRIOR: f64 = 0.02;
        /// Most of a slope has been taken out already, as the cells' shading.
        const SLOPE: f64 = 0.4;
        /// The ripple's height in widths of a blur of one pixel, as measured on rendered frames.
        /// It fades quickly with more blur, and as the edges turn away from the grid.
        const RIPPLE: f64 = 0.023;
        /// Of the scatter about the mean edge bias.
        const NOISE_SHARE: f64 = 0.5;
        let along_grid = self.axes.column(1 - axis).normalize().amax();
        let blur_px = blur * self.axes.column(axis).norm();
        let ripple = RIPPLE * along_grid.powi(7) / blur_px.powi(3);
        let mean = |column: usize| sums[(column, DISTANCE)] / sums[(SIGN, SIGN)];
        let noise = (NOISE_SHARE * (mean(DISTANCE) - mean(SIGN).powi(2))).max(LEAST_VARIANCE);
        [EDGE_BIAS_PRIOR, SLOPE, SLOPE, noise / (ripple * ripple)]
    }

    /// The lens bows each edge, and blur draws a bowed edge toward the inside of its curve, by
    /// half the blur's variance times the curvature. This is the shift that undoes that.
    pub fn bowing(&self, warp: &Warp, blur: [f64; 2]) -> Option<Modes> {
        let centre = Vector2::from(self.reading.centre);
        let to_tag = self.axes.try_inverse()?;
        let pixel = |offset: Vector2<f64>| self.camera.project(&warp.ray((centre + offset).into()));
        let middle = pixel(Vector2::zeros())?;
        let mut shift = Modes::zeros();
        for axis in 0..2 {
            let along = Vector2::ith(1 - axis, blur[1 - axis]);
            shift[axis] = (to_tag * (middle - (pixel(along)? + pixel(-along)?) / 2.0))[axis];
        }
        Some(shift)
    }

    /// Fills `rows` with each edge's distance. Returns the blur, if enough samples are on a ramp.
    #[inline(always)]
    fn sample<S: Simd>(
        &self,
        simd: S,
        warp: &Warp,
        axis: usize,
        rows: &mut [EdgeRows],
    ) -> Option<f64> {
        let CellReading { mid, contrast, shading, spill, .. } = self.reading;
        let mid = mid as f32;
        let contrast = contrast as f32;
        let shading = [shading[0] as f32, shading[1] as f32];
        let along = self.axes.column(axis).into_owned().cast::<f32>();
        let aside = spill[1 - axis] as f32;
        // The image axis that these edges cross more squarely.
        let across = self.axes.column(1 - axis).iamin();
        let far = FAR_TAIL * spill[axis].powi(3) as f32 * (1.0 - 2.0 * aside);
        let [mut visible, mut on_ramp, mut unit_slopes, mut slopes] = [splat(simd, 0.0); 4];
        for (edge, row) in self.stencil.edges[axis].as_slice().iter().zip(rows) {
            let a = load(simd, &edge.position[0]);
            let b = load(simd, &edge.position[1]);
            let sign = load(simd, &edge.sign);
            let pixel = warp.project(self.camera, a, b);
            let samples = self.frame.sample(pixel);
            // Close to sin(2π·phase).
            let phase = only(samples.inside, pixel[across].fract());
            let ripple = phase * (1.0 - phase) * (1.0 - phase - phase) * CUBIC_SINE;
            let brighter = a * shading[0] + b * shading[1];
            let local_contrast = (brighter + contrast).max(LEAST_HEIGHT * contrast);
            let spilled = load(simd, &edge.beside) * aside + load(simd, &edge.beyond) * far;
            let height = ((load(simd, &edge.continuation) - 2.0) * aside + 1.0).max(LEAST_HEIGHT);
            let per_grey = 1.0 / (local_contrast * height);
            // From -1 for black to 1 for white.
            let z = ((samples.value - (brighter * 0.5 + mid + local_contrast * spilled))
                * per_grey
                * 2.0)
                .max(-1.0)
                .min(1.0);
            let z2 = z * z;
            let distance = z * (PROBIT[0] + z2 * (PROBIT[1] + z2 * PROBIT[2]));
            let unit_slope = DENSITY[0] - z2 * (DENSITY[1] + z2 * DENSITY[2]);
            let live = only(samples.inside, sign.abs());
            let ramp = only(z2.simd_lt(RAMP_END), live);
            visible += live;
            on_ramp += ramp;
            unit_slopes += ramp * unit_slope;
            slopes += ramp
                * sign
                * per_grey
                * (samples.gradient[0] * along.x + samples.gradient[1] * along.y);
            let own = load(simd, &edge.position[axis]);
            let columns = [
                edge.sign,
                (sign * a).into(),
                (sign * b).into(),
                ripple.into(),
                [1.0; 8],
                a.into(),
                b.into(),
                (own * a).into(),
                (own * b).into(),
                (-sign * distance).into(),
            ];
            *row = EdgeRows {
                columns,
                weight: (live * load(simd, &edge.trust) * height * height).into(),
            };
        }
        let slopes = total(slopes);
        (total(on_ramp) > FEWEST_ON_RAMP * total(visible) && slopes > 0.0)
            .then(|| total(unit_slopes) / slopes)
    }
}

/// Applies Tukey's weights, which give covered and scribbled edges no say.
/// Returns how many samples that leaves.
#[inline(always)]
fn reject_outliers<S: Simd>(simd: S, edges: &[EdgeBatch], rows: &mut [EdgeRows]) -> f64 {
    /// Takes the squared mean root of the residuals, which a third of outliers hardly moves, to
    /// about five standard deviations.
    const CUTOFF: f64 = 7.5;
    /// In widths of the blur. Even in a perfect image, the model of an edge is only this good.
    const LEAST_CUTOFF: f64 = 0.1;
    let [mut weights, mut edge_bias, mut roots, mut kept] = [splat(simd, 0.0); 4];
    for row in rows.iter() {
        weights += load(simd, &row.weight);
        edge_bias += load(simd, &row.weight)
            * load(simd, &row.columns[SIGN])
            * load(simd, &row.columns[DISTANCE]);
    }
    let per_weight = 1.0 / total(weights).max(f64::MIN_POSITIVE);
    let edge_bias = splat(simd, total(edge_bias) * per_weight);
    for row in rows.iter() {
        roots += load(simd, &row.weight)
            * (load(simd, &row.columns[DISTANCE]) - edge_bias * load(simd, &row.columns[SIGN]))
                .abs()
                .sqrt();
    }
    let per_cutoff =
        splat(simd, 1.0 / (CUTOFF * (total(roots) * per_weight).powi(2)).max(LEAST_CUTOFF));
    for (row, edge) in rows.iter_mut().zip(edges) {
        let share = (load(simd, &row.columns[DISTANCE])
            - edge_bias * load(simd, &row.columns[SIGN]))
            * per_cutoff;
        let root = (1.0 - share * share).max(0.0);
        let weight = load(simd, &row.weight);
        row.weight = (weight * root * root).into();
        kept += only(weight.simd_gt(0.0), root * root * load(simd, &edge.trust));
    }
    total(kept)
}
