//! Errors that move a whole scan, so that no residual shows them, and the step that each would give
//! the fit.

use super::information::{CloudInformation, PointPair};
use super::scan::ScanPoint;
use crate::geometry::{Pose, motion_jacobian};
use nalgebra::{Matrix6, SMatrix, Vector3, Vector6};

/// The cosine of the widest angle that a depth camera sees from the middle of its view.
const WIDEST_VIEW: f64 = 0.4;

/// Steps of the fit, for an error of 1 in each cause.
pub struct Sensitivity {
    /// The scan has a narrow view and no times, as that of a depth camera has.
    pub is_from_a_camera: bool,
    /// For a metre added to every range, and for every range doubled.
    pub offset: Vector6<f64>,
    pub scale: Vector6<f64>,
    /// For errors that grow with the square of the range, in six smooth patterns across the view.
    pub bend: Matrix6<f64>,
    /// For a wrong twist during the sweep.
    pub twist: Matrix6<f64>,
}

impl Sensitivity {
    /// `ahead` is from [`view_axis`], and the `pairs` are of these `points`.
    pub fn of(
        information: &CloudInformation,
        pairs: &[PointPair],
        points: &[ScanPoint],
        pose: &Pose,
        ahead: Option<Vector3<f64>>,
    ) -> Self {
        let axis = ahead.unwrap_or(Vector3::z());
        let across = axis.cross(&Vector3::ith(axis.iamin(), 1.0)).normalize();
        let mut gradients = SMatrix::<f64, 6, 14>::zeros();
        for pair in pairs.iter().filter(|pair| pair.is_used()) {
            let ScanPoint { at, time_s, .. } = points[pair.index];
            let normal = pose.rotation.inverse() * pair.slope.xyz();
            let range_m = at.norm();
            let ray = at.try_normalize(0.0).unwrap_or(axis);
            let x = ray.dot(&across);
            let y = ray.dot(&axis.cross(&across));
            let along = normal.dot(&ray);
            let patterns = Vector6::new(
                1.0,
                2.0 * x,
                2.0 * y,
                4.0 * (x * x + y * y),
                4.0 * (x * x - y * y),
                8.0 * x * y,
            );
            let mut residuals = SMatrix::<f64, 1, 14>::zeros();
            residuals[0] = along;
            residuals[1] = along * range_m;
            residuals
                .fixed_columns_mut::<6>(2)
                .copy_from(&(patterns.transpose() * (along * range_m * range_m)));
            residuals
                .fixed_columns_mut::<6>(8)
                .copy_from(&(normal.transpose() * motion_jacobian(&at) * time_s));
            gradients += pair.slope * pair.weight * residuals;
        }
        let steps = information.inverse() * gradients;
        Self {
            is_from_a_camera: ahead.is_some(),
            offset: steps.column(0).into(),
            scale: steps.column(1).into(),
            bend: steps.fixed_columns::<6>(2).into(),
            twist: steps.fixed_columns::<6>(8).into(),
        }
    }
}

/// The middle of the view, if all the points lie in a depth camera's.
pub fn view_axis(points: &[ScanPoint]) -> Option<Vector3<f64>> {
    let rays = || points.iter().filter_map(|point| point.at.try_normalize(0.0));
    rays()
        .sum::<Vector3<f64>>()
        .try_normalize(0.0)
        .filter(|axis| rays().all(|ray| ray.dot(axis) > WIDEST_VIEW))
}
