//! Weighted linear regression on a few features, eight samples at a time.

use super::stencil::MAX_BATCHES;
use crate::camera::lanes::{Eight, load, splat, total};
use crate::geometry::small::{product, whitening};
use fearless_simd::prelude::*;
use nalgebra::SMatrix;

/// Eight samples of `N` columns. The last column is the value to be explained.
#[derive(Clone, Copy)]
#[repr(align(32))]
pub struct Rows<const N: usize> {
    pub columns: [Eight; N],
    pub weight: Eight,
}

impl<const N: usize> Default for Rows<N> {
    fn default() -> Self {
        Self { columns: [[0.0; 8]; N], weight: [0.0; 8] }
    }
}

/// Room for the samples of any tag.
pub type Table<const N: usize> = [Rows<N>; MAX_BATCHES];

/// The weighted sum of each column times each other: XᵀWX, bordered by XᵀWy and yᵀWy.
#[inline(always)]
pub fn moments<S: Simd, const N: usize>(simd: S, rows: &[Rows<N>]) -> SMatrix<f64, N, N> {
    const { assert!(N <= 10) };
    let mut sums = SMatrix::zeros();
    add_products::<S, N, 0>(simd, rows, &mut sums);
    add_products::<S, N, 1>(simd, rows, &mut sums);
    add_products::<S, N, 2>(simd, rows, &mut sums);
    add_products::<S, N, 3>(simd, rows, &mut sums);
    add_products::<S, N, 4>(simd, rows, &mut sums);
    add_products::<S, N, 5>(simd, rows, &mut sums);
    add_products::<S, N, 6>(simd, rows, &mut sums);
    add_products::<S, N, 7>(simd, rows, &mut sums);
    add_products::<S, N, 8>(simd, rows, &mut sums);
    add_products::<S, N, 9>(simd, rows, &mut sums);
    sums
}

/// Solves for the first `K` features, which are of no interest, and returns the sums of what they
/// leave of the last `M` columns. `priors` weigh the beliefs that they are zero.
#[inline(always)]
pub fn eliminate<const N: usize, const K: usize, const M: usize>(
    sums: &SMatrix<f64, N, N>,
    priors: [f64; K],
) -> Option<SMatrix<f64, M, M>> {
    const { assert!(K + M == N) };
    let whitening =
        whitening(&(sums.fixed_view::<K, K>(0, 0) + SMatrix::from_diagonal(&priors.into())))?;
    let explained = product(&whitening, &sums.fixed_view::<K, M>(0, K).into());
    Some(sums.fixed_view::<M, M>(K, K) - product(&explained.transpose(), &explained))
}

/// Sums column `I`, if there is one, times each column up to it: few enough sums to stay in
/// registers.
#[inline(always)]
fn add_products<S: Simd, const N: usize, const I: usize>(
    simd: S,
    rows: &[Rows<N>],
    sums: &mut SMatrix<f64, N, N>,
) {
    if I >= N {
        return;
    }
    let mut lanes = [splat(simd, 0.0); N];
    for row in rows {
        let weighted = load(simd, &row.columns[I]) * load(simd, &row.weight);
        for (sum, column) in lanes.iter_mut().zip(&row.columns).take(I + 1) {
            *sum = weighted.mul_add(load(simd, column), *sum);
        }
    }
    for (j, sum) in lanes.into_iter().enumerate().take(I + 1) {
        sums.data.0[I][j] = total(sum);
        sums.data.0[j][I] = sums.data.0[I][j];
    }
}
