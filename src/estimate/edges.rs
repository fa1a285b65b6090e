//! Measures how far a tag's edges lie from where a warp puts them, along their normals.
//!
//! A blurred edge is a ramp through mid-grey, so the grey at the expected place says how far away
//! the edge is: distance = blur·Φ⁻¹(grey), once the neighbouring cells' share is taken out.
//! Distances are regressed on the warp's modes and on one more unknown for each axis: how much
//! exposure has fattened the black, which moves opposite edges in opposite directions.

use super::cells::Reading;
use super::regression::{Rows, moments, total};
use super::stencil::{MAX_BATCHES, Stencil};
use super::warp::Warp;
use crate::camera::Camera;
use crate::camera::frame::Frame;
use crate::camera::lens::Lanes;
use crate::geometry::solver::NormalEquations;
use nalgebra::Matrix2;
use wide::f32x8;

/// The modes that the features 1, a, b and the two quadratic ones stand for, for each axis.
const MODES_OF_AXIS: [[usize; 5]; 2] = [[0, 2, 3, 6, 7], [1, 4, 5, 6, 7]];
/// The fewest samples along each axis that can place a tag.
const FEWEST_SAMPLES: f64 = 4.0;
/// The narrowest that an edge can be, in pixels, after sampling has smoothed it.
const LEAST_BLUR_PX: f64 = 0.55;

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
    pub reading: Reading,
    /// Pixels for a step along each of the tag's axes.
    pub axes: Matrix2<f64>,
}

impl Edges<'_> {
    /// `stride` stands in for the blur, in tag coordinates, while the edges are out of reach.
    pub fn measure(&self, warp: &Warp, stride: f64, rows: &mut [Rows; MAX_BATCHES]) -> Option<Measurement> {
        let mut measurement = Measurement { normal: NormalEquations::default(), samples: 0.0, blur: [0.0; 2] };
        for (axis, modes) in MODES_OF_AXIS.into_iter().enumerate() {
            let rows = &mut rows[..self.stencil.edges[axis].as_slice().len()];
            let least = LEAST_BLUR_PX / self.axes.column(axis).norm();
            let blur = self.sample(warp, axis, rows).unwrap_or(stride).min(self.stencil.family.cell_width()).max(least);
            let samples = reject_outliers(rows);
            if samples < FEWEST_SAMPLES {
                return None;
            }
            // Eliminates the fattening, the last feature. Its weak prior matters only where all
            // the visible edges face one way.
            const FATTENING_PRIOR: f64 = 0.02;
            let (products, projections, squares) = moments(rows);
            let inverse = 1.0 / (products.m66 + FATTENING_PRIOR);
            let normal = &mut measurement.normal;
            for (i, mode) in modes.into_iter().enumerate() {
                let shared = products[(i, 5)] * inverse;
                normal.gradient[mode] -= (projections[i] - shared * projections[5]) / blur;
                for (j, other) in modes.into_iter().enumerate() {
                    normal.hessian[(mode, other)] += (products[(i, j)] - shared * products[(5, j)]) / (blur * blur);
                }
            }
            normal.squares += squares - projections[5] * projections[5] * inverse;
            measurement.samples += samples - 1.0;
            measurement.blur[axis] = blur;
        }
        Some(measurement)
    }

    /// Fills `rows` with each edge's distance. Returns the blur, if enough samples are on a ramp.
    #[inline(always)]
    fn sample(&self, warp: &Warp, axis: usize, rows: &mut [Rows]) -> Option<f64> {
        let (reading, project) = (&self.reading, warp.projector(self.camera));
        let [mid, contrast] = [reading.mid, reading.contrast].map(f32x8::uniform);
        let (shading, along) = (reading.shading.map(f32x8::uniform), [0, 1].map(|row| f32x8::uniform(self.axes[(row, axis)])));
        let aside = reading.spill[1 - axis];
        // A Gaussian's tail beyond one cell, from its tail beyond half a cell.
        let far = f32x8::uniform(5.5 * reading.spill[axis].powi(3) * (1.0 - 2.0 * aside));
        let aside = f32x8::uniform(aside);
        let [mut visible, mut on_ramp, mut unit_slopes, mut slopes] = [f32x8::ZERO; 4];
        for (edge, row) in self.stencil.edges[axis].as_slice().iter().zip(rows) {
            let samples = self.frame.sample(project(edge.position));
            let [a, b] = edge.position;
            let brighter = shading[0] * a + shading[1] * b;
            let height = (1.0 + aside * (edge.continuation - 2.0)).fast_max(f32x8::splat(0.3));
            let local_contrast = (contrast + brighter).fast_max(contrast * 0.3);
            let expected = mid + brighter * 0.5 + local_contrast * (aside * edge.beside + far * edge.beyond);
            let per_grey = 1.0 / (local_contrast * height);
            // From -1 for black to 1 for white.
            let z = ((samples.value - expected) * per_grey * 2.0).fast_max(-f32x8::ONE).fast_min(f32x8::ONE);
            let z2 = z * z;
            // Series in z for Φ⁻¹ and for the Gaussian's density there.
            let distance = z * (1.2533 + z2 * (0.3 + z2 * 0.25));
            let unit_slope = 0.3989 - z2 * (0.3133 + z2 * 0.06);
            let live = edge.sign.abs() & samples.inside;
            let ramp = live & z2.simd_lt(f32x8::splat(0.6));
            visible += live;
            on_ramp += ramp;
            unit_slopes += ramp * unit_slope;
            slopes += ramp * edge.sign * per_grey * (samples.gradient[0] * along[0] + samples.gradient[1] * along[1]);
            let own = edge.position[axis];
            *row = Rows { columns: [f32x8::ONE, a, b, own * a, own * b, edge.sign, -edge.sign * distance], weight: live * height * height };
        }
        let slopes = total(slopes);
        (total(on_ramp) > 0.3 * total(visible) && slopes > 0.0).then(|| total(unit_slopes) / slopes)
    }
}

/// Applies Tukey's weights, which give covered and scribbled edges no say.
/// Returns how many samples that leaves.
#[inline(always)]
fn reject_outliers(rows: &mut [Rows]) -> f64 {
    /// Takes the squared mean root of the residuals, which a third of outliers hardly moves, to
    /// about five standard deviations.
    const CUTOFF: f64 = 7.5;
    const LEAST_CUTOFF: f64 = 0.1;
    let sum = |rows: &[Rows], term: &dyn Fn(&Rows) -> f32x8| total(rows.iter().map(|row| row.weight * term(row)).sum());
    let weight = sum(rows, &|_| f32x8::ONE).max(f64::MIN_POSITIVE);
    let fattening = f32x8::uniform(sum(rows, &|row| row.columns[5] * row.columns[6]) / weight);
    let residual = |row: &Rows| row.columns[6] - fattening * row.columns[5];
    let typical = (sum(rows, &|row| residual(row).abs().sqrt()) / weight).powi(2);
    let per_cutoff = f32x8::uniform(1.0 / (CUTOFF * typical).max(LEAST_CUTOFF));
    let mut kept = f32x8::ZERO;
    for row in rows {
        let share = residual(row) * per_cutoff;
        let root = (1.0 - share * share).fast_max(f32x8::ZERO);
        row.weight *= root * root;
        kept += (root * root) & row.weight.simd_gt(f32x8::ZERO);
    }
    total(kept)
}
