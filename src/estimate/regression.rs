//! Weighted linear regression on six features, eight samples at a time.

use super::stencil::MAX_BATCHES;
use crate::camera::lanes::{Eight, load, splat, total};
use fearless_simd::prelude::*;
use nalgebra::{Matrix6, Vector6};

/// Eight samples. The last column is the value to be explained.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
pub struct Rows {
    pub columns: [Eight; 7],
    pub weight: Eight,
}

/// Room for the samples of any tag.
pub type Table = [Rows; MAX_BATCHES];

/// XᵀWX, XᵀWy and yᵀWy.
#[inline(always)]
pub fn moments<S: Simd>(simd: S, rows: &[Rows]) -> (Matrix6<f64>, Vector6<f64>, f64) {
    let mut sums = [[0.0; 7]; 7];
    add_products::<S, 0>(simd, rows, &mut sums);
    add_products::<S, 1>(simd, rows, &mut sums);
    add_products::<S, 2>(simd, rows, &mut sums);
    add_products::<S, 3>(simd, rows, &mut sums);
    add_products::<S, 4>(simd, rows, &mut sums);
    add_products::<S, 5>(simd, rows, &mut sums);
    add_products::<S, 6>(simd, rows, &mut sums);
    let six = |line: &[f64; 7]| [line[0], line[1], line[2], line[3], line[4], line[5]];
    (Matrix6::from([0, 1, 2, 3, 4, 5].map(|line| six(&sums[line]))), six(&sums[6]).into(), sums[6][6])
}

/// Sums column `I` times each column up to it: few enough sums to stay in registers.
#[inline(always)]
fn add_products<S: Simd, const I: usize>(simd: S, rows: &[Rows], sums: &mut [[f64; 7]; 7]) {
    let mut lanes = [splat(simd, 0.0); 7];
    for row in rows {
        let weighted = load(simd, &row.columns[I]) * load(simd, &row.weight);
        for (sum, column) in lanes.iter_mut().zip(&row.columns).take(I + 1) {
            *sum = weighted.mul_add(load(simd, column), *sum);
        }
    }
    for (j, sum) in lanes.into_iter().enumerate().take(I + 1) {
        sums[I][j] = total(sum);
        sums[j][I] = sums[I][j];
    }
}
