//! The Cholesky factor L of a sparse system in blocks of six. Each row is stored from its first
//! block on, which is all that can fill in. On a survey's bands, this is several times as fast as a
//! factor of single numbers.

use crate::geometry::small::{product, whitening};
use nalgebra::{Matrix6, SMatrix};
use std::collections::BTreeMap;

pub struct Skyline(Vec<Row>);

struct Row {
    first: usize,
    /// Those left of the diagonal, and the inverse of the one on it.
    blocks: Vec<Matrix6<f64>>,
    inverse: Matrix6<f64>,
}

impl Skyline {
    /// `rows` are the lower triangle, by column. `None` unless it is positive definite.
    pub fn factor(rows: &[BTreeMap<usize, Matrix6<f64>>]) -> Option<Self> {
        let mut done: Vec<Row> = Vec::with_capacity(rows.len());
        for (index, given) in rows.iter().enumerate() {
            let first = *given.keys().next()?;
            let mut diagonal = *given.get(&index)?;
            let mut blocks: Vec<Matrix6<f64>> = Vec::with_capacity(index - first);
            for (column, above) in done.iter().enumerate().skip(first) {
                let mut block = given.get(&column).copied().unwrap_or_default();
                // Both rows end at this column.
                for (own, other) in blocks.iter().rev().zip(above.blocks.iter().rev()) {
                    block -= product(own, &other.transpose());
                }
                block = product(&block, &above.inverse.transpose());
                diagonal -= product(&block, &block.transpose());
                blocks.push(block);
            }
            let inverse = whitening(&diagonal)?;
            done.push(Row { first, blocks, inverse });
        }
        Some(Self(done))
    }

    /// L⁻¹ times a right side that is zero before the block `start`, from that block on.
    fn forward<const C: usize>(
        &self,
        start: usize,
        right: &[SMatrix<f64, 6, C>],
    ) -> Vec<SMatrix<f64, 6, C>> {
        let mut solved: Vec<SMatrix<f64, 6, C>> = Vec::with_capacity(self.0.len() - start);
        for row in &self.0[start..] {
            let mut rest = right.get(solved.len()).copied().unwrap_or_else(SMatrix::zeros);
            for (block, known) in row.blocks.iter().rev().zip(solved.iter().rev()) {
                rest -= product(block, known);
            }
            solved.push(product(&row.inverse, &rest));
        }
        solved
    }

    pub fn solve(&self, right: &[SMatrix<f64, 6, 1>]) -> Vec<SMatrix<f64, 6, 1>> {
        let mut solved = self.forward(0, right);
        for (index, row) in self.0.iter().enumerate().rev() {
            let known = row.inverse.tr_mul(&solved[index]);
            solved[index] = known;
            for (block, rest) in row.blocks.iter().zip(&mut solved[row.first..]) {
                *rest -= block.tr_mul(&known);
            }
        }
        solved
    }

    /// The square of the system's inverse that starts at the block `start` on its diagonal.
    pub fn inverse_at<const C: usize>(&self, start: usize) -> SMatrix<f64, C, C> {
        let unit =
            |block: usize| SMatrix::from_fn(|row, column| f64::from(6 * block + row == column));
        let columns = self.forward::<C>(start, &Vec::from_iter((0..C / 6).map(unit)));
        columns.iter().map(|block| product(&block.transpose(), block)).sum()
    }
}

#[test]
fn it_agrees_with_a_dense_inverse() {
    use nalgebra::DMatrix;
    let is_kept = |row: usize, column: usize| {
        row.abs_diff(column) <= 1 || [row, column] == [4, 1] || row == 6
    };
    let mut dense = DMatrix::from_fn(42, 42, |row, column| {
        ((7 * row + 3 * column) as f64).sin() * f64::from(is_kept(row / 6, column / 6))
            + 20.0 * f64::from(row == column)
    });
    dense.fill_upper_triangle_with_lower_triangle();
    let blocks = |row: usize| {
        let kept = (0..=row).filter(|column| is_kept(row, *column));
        kept.map(|column| (column, dense.fixed_view::<6, 6>(6 * row, 6 * column).into())).collect()
    };
    let factor = Skyline::factor(&Vec::from_iter((0..7).map(blocks))).unwrap();
    let inverse = dense.clone().try_inverse().unwrap();
    let solved = factor.solve(&[SMatrix::repeat(1.0); 7]);
    assert!(
        solved
            .iter()
            .flatten()
            .zip(&inverse.column_sum())
            .all(|(ours, dense)| (ours - dense).abs() < 1e-12)
    );
    assert!((factor.inverse_at::<6>(2) - inverse.fixed_view::<6, 6>(12, 12)).norm() < 1e-12);
    assert!((factor.inverse_at::<12>(5) - inverse.fixed_view::<12, 12>(30, 30)).norm() < 1e-12);
    assert!(Skyline::factor(&[[(0, -Matrix6::identity())].into()]).is_none());
}
