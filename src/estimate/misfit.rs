//! Tests a fit's residuals for the two patterns that a wrong set-up leaves in them.

use super::sighting::Sighting;
use super::warp::Modes;
use crate::geometry::Pose;
use crate::geometry::solver::NormalEquations;
use nalgebra::{SMatrix, Vector6};

/// What the frame says of the lens and of the tags' size. A value is zero unless the frame shows
/// it beyond doubt.
#[derive(Clone, Copy, Debug, Default)]
pub struct Misfit {
    /// The k, in x·(1 + k·r²), that the image has and the calibration lacks.
    pub radial: f64,
    /// How much larger the tags are than mapped, relative to their spacing: 0.01 is 1%.
    pub size: f64,
    /// The step that the pose would take if the lens were corrected.
    pub lens_bias: Vector6<f64>,
    /// There were enough tags to tell.
    pub tested: bool,
}

impl Misfit {
    /// Takes one Gauss–Newton step with both as further unknowns.
    pub fn of(sightings: &[Sighting], camera_from_map: &Pose) -> Self {
        /// The square of the standard errors from zero at which an unknown counts.
        const BEYOND_DOUBT: f64 = 36.0;
        const FEWEST_TAGS: usize = 3;
        let (mut normal, mut count) = (NormalEquations::<8>::default(), 0);
        for sighting in sightings.iter().filter(|sighting| sighting.used) {
            let Some((residual, pose_jacobian)) = sighting.residual(camera_from_map) else { continue };
            let mut jacobian = SMatrix::<f64, 8, 8>::zeros();
            jacobian.fixed_columns_mut::<6>(0).copy_from(&pose_jacobian);
            jacobian.set_column(6, &sighting.radial_jacobian());
            jacobian.set_column(7, &Modes::from([0.0, 0.0, 1.0, 0.0, 0.0, 1.0, 0.0, 0.0]));
            normal += &sighting.normal_equations(&residual, &jacobian);
            count += 1;
        }
        let Some(covariance) = normal.covariance().filter(|_| count >= FEWEST_TAGS) else {
            return Self::default();
        };
        let step = -covariance * normal.gradient;
        let variance = normal.squares_after(&step) / (8 * count - 8) as f64;
        let certain = |index: usize| {
            let clear = step[index].powi(2) > BEYOND_DOUBT * variance * covariance[(index, index)];
            if clear { step[index] } else { 0.0 }
        };
        let lens_bias = covariance.fixed_view::<6, 1>(0, 6) * (certain(6) / covariance[(6, 6)]);
        Self { radial: certain(6), size: certain(7), lens_bias, tested: true }
    }
}
