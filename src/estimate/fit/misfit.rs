//! Tests a fit's residuals for the two patterns that a wrong set-up leaves in them.

use crate::estimate::model::WORST_SIZE_ERROR;
use crate::estimate::model::tag_observation::{TagObservation, TagResidual, Unknowns, used};
use crate::geometry::solver::NormalEquations;
use nalgebra::Vector6;

/// A radial distortion k, in x·(1 + k·r²), beyond what a fair calibration leaves.
pub const WRONG_RADIAL: f64 = 0.12;

/// What the frame says of the lens and of the tags' size. A value is zero unless the frame shows
/// it significantly.
#[derive(Clone, Copy, Debug, Default)]
pub struct Misfit {
    /// The k, in x·(1 + k·r²), that the image has and the calibration lacks.
    pub radial: f64,
    /// How much larger the tags are than mapped, relative to their spacing: 0.01 is 1%.
    pub size: f64,
    /// The frame rules out a size that is wrong by [`WORST_SIZE_ERROR`].
    pub size_is_right: bool,
    /// The step that the pose would take if the lens were corrected.
    pub lens_bias: Vector6<f64>,
    /// There were enough tags to tell.
    pub tested: bool,
}

impl Misfit {
    /// Takes one Gauss–Newton step with the radial distortion as one more unknown.
    pub fn of(observations: &[TagObservation], unknowns: &Unknowns) -> Self {
        /// The square of the standard errors from zero at which an unknown counts.
        const SIGNIFICANT: f64 = 36.0;
        const FEWEST_TAGS: usize = 2;
        let mut normal = NormalEquations::<8>::default();
        let mut count = 0;
        for observed in used(observations) {
            let Some(TagResidual { residual, jacobian }) = observed.residual(unknowns) else {
                continue;
            };
            let mut jacobian = jacobian.insert_column(7, 0.0);
            jacobian.set_column(7, &observed.radial_jacobian());
            normal += &observed.normal_equations(&residual, &jacobian);
            count += 1;
        }
        let Some(covariance) = normal.covariance().filter(|_| count >= FEWEST_TAGS) else {
            return Self::default();
        };
        let step = -covariance * normal.gradient;
        let variance = normal.squares_after(&step) / (8 * count - 8) as f64;
        let certain = |index: usize, value: f64| {
            if value * value > SIGNIFICANT * variance * covariance[(index, index)] {
                value
            } else {
                0.0
            }
        };
        let size = certain(6, unknowns.tag_scale + step[6]);
        let radial = certain(7, step[7]);
        Self {
            radial,
            size,
            size_is_right: (unknowns.tag_scale + step[6]).abs()
                + 3.0 * (variance * covariance[(6, 6)]).sqrt()
                < WORST_SIZE_ERROR,
            lens_bias: covariance.fixed_view::<6, 1>(0, 7) * (radial / covariance[(7, 7)]),
            tested: true,
        }
    }
}
