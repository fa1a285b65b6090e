//! Weighted linear regression on six features, eight samples at a time.

use nalgebra::{Matrix6, Vector6};
use wide::f32x8;

/// Eight samples. The last column is the value to be explained.
#[derive(Clone, Copy, Default)]
pub struct Rows {
    pub columns: [f32x8; 7],
    pub weight: f32x8,
}

/// XᵀWX, XᵀWy and yᵀWy.
#[inline(always)]
pub fn moments(rows: &[Rows]) -> (Matrix6<f64>, Vector6<f64>, f64) {
    let mut sums = [[0.0; 7]; 7];
    add_products::<0>(rows, &mut sums);
    add_products::<1>(rows, &mut sums);
    add_products::<2>(rows, &mut sums);
    add_products::<3>(rows, &mut sums);
    add_products::<4>(rows, &mut sums);
    add_products::<5>(rows, &mut sums);
    add_products::<6>(rows, &mut sums);
    (Matrix6::from_fn(|i, j| sums[i][j]), Vector6::from_fn(|i, _| sums[6][i]), sums[6][6])
}

/// Sums column `I` times each column up to it: few enough sums to stay in registers.
#[inline(always)]
fn add_products<const I: usize>(rows: &[Rows], sums: &mut [[f64; 7]; 7]) {
    let mut lanes = [f32x8::ZERO; 7];
    for row in rows {
        let weighted = row.columns[I] * row.weight;
        for (sum, column) in lanes.iter_mut().zip(&row.columns).take(I + 1) {
            *sum += weighted * *column;
        }
    }
    for (j, sum) in lanes.into_iter().enumerate().take(I + 1) {
        sums[I][j] = total(sum);
        sums[j][I] = sums[I][j];
    }
}

#[inline(always)]
pub fn total(lanes: f32x8) -> f64 {
    lanes.reduce_add().into()
}
