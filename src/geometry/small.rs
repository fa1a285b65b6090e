//! Linear algebra on small fixed sizes, as plain loops that the compiler undoes and vectorises.
//! nalgebra's general routines took a third of a tracked frame; these take a tenth.

use nalgebra::{SMatrix, SVector};

/// The inverse W of the Cholesky factor of a positive definite matrix A, so that Wᵀ·W = A⁻¹.
/// For a covariance, W·e has independent entries of variance 1.
#[inline(always)]
pub fn whitening<const N: usize>(matrix: &SMatrix<f64, N, N>) -> Option<SMatrix<f64, N, N>> {
    // Gaussian elimination on [A | I]. A is symmetric, so its columns serve as its rows.
    let mut rows = matrix.data.0;
    let mut inverse_rows = SMatrix::<f64, N, N>::identity().data.0;
    let mut scales = [0.0; N];
    for pivot in 0..N {
        let row = rows[pivot];
        let inverse_row = inverse_rows[pivot];
        scales[pivot] = 1.0 / row[pivot];
        for below in pivot + 1..N {
            let factor = row[below] * scales[pivot];
            for column in 0..N {
                rows[below][column] -= factor * row[column];
                inverse_rows[below][column] -= factor * inverse_row[column];
            }
        }
    }
    let roots = scales.map(f64::sqrt);
    scales
        .iter()
        .all(|scale| *scale > 0.0 && scale.is_finite())
        .then(|| SMatrix::from_fn(|row, column| inverse_rows[row][column] * roots[row]))
}

/// A⁻¹·b for a positive definite A.
#[inline(always)]
pub fn solve<const N: usize>(
    matrix: &SMatrix<f64, N, N>,
    vector: &SVector<f64, N>,
) -> Option<SVector<f64, N>> {
    let whitening = whitening(matrix)?;
    Some(product(&whitening.transpose(), &product(&whitening, vector)))
}

/// A⁻¹ for a positive definite A.
#[inline(always)]
pub fn inverse<const N: usize>(matrix: &SMatrix<f64, N, N>) -> Option<SMatrix<f64, N, N>> {
    whitening(matrix).map(|whitening| product(&whitening.transpose(), &whitening))
}

#[inline(always)]
pub fn product<const R: usize, const K: usize, const C: usize>(
    left: &SMatrix<f64, R, K>,
    right: &SMatrix<f64, K, C>,
) -> SMatrix<f64, R, C> {
    let mut result = SMatrix::<f64, R, C>::zeros();
    for (sums, factors) in result.data.0.iter_mut().zip(&right.data.0) {
        let mut column = [0.0; R];
        for (terms, factor) in left.data.0.iter().zip(factors) {
            for row in 0..R {
                column[row] += terms[row] * factor;
            }
        }
        *sums = column;
    }
    result
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(64))]

        #[test]
        fn they_agree_with_nalgebra(entries in proptest::collection::vec(-1.0..1.0, 80)) {
            let tall = SMatrix::<f64, 10, 8>::from_column_slice(&entries);
            let matrix = tall.transpose() * tall;
            let vector = tall.row(0).transpose();
            let expected = matrix.try_inverse().unwrap();
            prop_assert!((product(&tall.transpose(), &tall) - matrix).norm() < 1e-12);
            prop_assert!((inverse(&matrix).unwrap() - expected).norm() < 1e-8 * expected.norm());
            let solution = solve(&matrix, &vector).unwrap();
            prop_assert!((solution - expected * vector).norm() < 1e-8 * expected.norm());
            prop_assert!(whitening(&-matrix).is_none());
            prop_assert!(whitening(&(matrix * f64::NAN)).is_none());
        }
    }
}
