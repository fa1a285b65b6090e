//! What the agreeing patches say of the warp, direction by direction.
//!
//! A patch on a line says nothing along that line. But each sees the line's angle with an error of
//! its own, so that many of them seem to fix the motion along it, and so does one that is not
//! floor. A direction therefore counts only if it is seen beyond those errors even without its best
//! few patches.

use super::consensus::{Flow, sum};
use super::homography::{ViewPair, WarpMatrix, WarpStep};
use crate::geometry::small::{inverse, product, whitening};
use nalgebra::Vector3;

/// The error in the angle of one patch's line, and of all their lines together, with a margin.
const LINE_SIGMA_RAD: f64 = 0.1;
const LINES_SIGMA_RAD: f64 = 0.04;
/// So many supporters of a direction may be false, or this share of the patches if that is fewer.
/// One that has not been proven to be floor counts for less.
const FALSE_SUPPORTERS: f64 = 2.5;
const FALSE_SHARE: f64 = 0.125;
const UNPROVEN_WORTH: f64 = 0.3;
/// Patches share the errors of the lens, so they count as no more than this many.
const INDEPENDENT_PATCHES: f64 = 8.0;
/// One mark on the floor gives about so many, on different levels.
const PATCHES_A_MARK: f64 = 4.0;
/// It keeps matrices invertible, as a share of their size.
const RIDGE: f64 = 1e-9;

/// `directions * warp` was measured as `values`. The row of a direction that was not seen is zero.
pub struct FloorEvidence {
    pub directions: WarpMatrix,
    pub values: WarpStep,
    pub covariance: WarpMatrix,
    pub seen: usize,
}

impl FloorEvidence {
    /// `prior` is the covariance of the warp.
    pub fn of(flows: &[Flow], prior: &WarpMatrix) -> Option<Self> {
        let count = flows.len() as f64;
        let Observability { of_corners, as_matched } = Observability::of(flows);
        // In these coordinates, a unit warp moves the patches by one pixel, and `shares` are the
        // parts of that which they can see.
        let scale = whitening(&with_ridge(of_corners))?;
        let shares = (scale * as_matched * scale.transpose()).try_symmetric_eigen(1e-9, 200)?;
        let to_warp = scale.transpose() * shares.eigenvectors;
        let mut directions = to_warp.transpose() * with_ridge(of_corners);

        let normal = sum(flows);
        let unscaled = inverse(&with_ridge(to_warp.transpose() * normal.hessian * to_warp))?;
        let mut values = -unscaled * to_warp.tr_mul(&normal.gradient);
        let scatter = (normal.squares_after(&(to_warp * values)) / count).max(1.0);
        let mut covariance = unscaled * scatter * PATCHES_A_MARK.max(count / INDEPENDENT_PATCHES);

        let mut seen = 8;
        let mut unseen_px2 = 0.0;
        for (index, direction) in to_warp.column_iter().enumerate() {
            if !is_witnessed(flows, &direction.into()) {
                let row = directions.row(index);
                unseen_px2 += (row * prior).dot(&row);
                seen -= 1;
                directions.row_mut(index).fill(0.0);
                values[index] = 0.0;
                covariance.row_mut(index).fill(0.0);
                covariance.column_mut(index).fill(0.0);
                covariance[(index, index)] = 1.0;
            }
        }
        // A motion along lines whose angle is uncertain may look like one across them.
        covariance += WarpMatrix::identity() * (LINES_SIGMA_RAD.powi(2) * unseen_px2);
        Some(Self { directions, values, covariance, seen })
    }

    /// The axis of the map along which a shift over the floor goes unseen, if there is one.
    pub fn blind_axis(&self, views: &ViewPair) -> Option<Vector3<f64>> {
        /// One mark among parallel lines shows more than this share of a shift along them.
        const LEAST_SHARE: f64 = 0.1;
        let along = views.ground.axes();
        let seen = self.directions * views.jacobians().by_now.fixed_columns::<3>(0) * along;
        let eigen = seen.tr_mul(&seen).symmetric_eigen();
        let is_blind = eigen.eigenvalues.min() < LEAST_SHARE * eigen.eigenvalues.max();
        is_blind.then(|| along * eigen.eigenvectors.column(eigen.eigenvalues.imin()))
    }
}

/// `direction` is a warp that moves the patches by one pixel.
fn is_witnessed(flows: &[Flow], direction: &WarpStep) -> bool {
    let squares = |flow: &Flow| product(&flow.seen_jacobian, direction).norm_squared();
    let mut supporters: Vec<_> = flows.iter().map(|flow| (squares(flow), flow.is_proven)).collect();
    supporters.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
    let count = flows.len() as f64;
    let mut doubted = FALSE_SUPPORTERS.min(FALSE_SHARE * count);
    let mut sum_px2 = 0.0;
    for (squares, is_proven) in supporters {
        doubted -= if is_proven { 1.0 } else { UNPROVEN_WORTH };
        if doubted < 0.0 {
            sum_px2 += squares;
        }
    }
    sum_px2 > count * LINE_SIGMA_RAD.powi(2)
}

/// The mean square of the patches' shifts in pixels, as quadratic forms of the warp: of all of each
/// shift, and of the part that its match can see.
struct Observability {
    of_corners: WarpMatrix,
    as_matched: WarpMatrix,
}

impl Observability {
    fn of(flows: &[Flow]) -> Self {
        let mut of_corners = WarpMatrix::zeros();
        let mut as_matched = WarpMatrix::zeros();
        for flow in flows {
            of_corners += product(&flow.pixel_jacobian.transpose(), &flow.pixel_jacobian);
            as_matched += product(&flow.seen_jacobian.transpose(), &flow.seen_jacobian);
        }
        let count = flows.len() as f64;
        Self { of_corners: of_corners / count, as_matched: as_matched / count }
    }
}

fn with_ridge(matrix: WarpMatrix) -> WarpMatrix {
    matrix + WarpMatrix::identity() * (RIDGE * matrix.trace())
}
