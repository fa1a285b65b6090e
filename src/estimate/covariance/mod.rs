//! The covariance. In: a fit, its sightings and the mount. Out: the doubt about the body's pose, as
//! a sum of named terms; or a reason, if it is too great.
//!
//! [`terms`] has one function for each row of the table in docs/method.md.

mod influence;
mod terms;

use crate::estimate::fit::Fit;
use crate::estimate::model::Reason;
use crate::estimate::model::sighting::Sighting;
use crate::geometry::Pose;
use crate::geometry::covariance::{Angles, is_positive_definite, sigmas};
use nalgebra::{Matrix6, Vector6};
use terms::Solved;

#[derive(Clone, Debug)]
pub struct Options {
    pub angles: Angles,
    /// Factors on the standard deviations of every term but the floor.
    pub scale: Vector6<f64>,
    pub floor: Vector6<f64>,
    /// Published in place of the sum.
    pub fixed: Option<Matrix6<f64>>,
    pub max_sigma_m: f64,
}

const TERMS: usize = 11;

/// Covariances of the body's pose, over x, y, z and the three angles of the options.
#[derive(Clone, Debug, Default)]
pub struct Doubt {
    pub terms: [(&'static str, Matrix6<f64>); TERMS],
    pub published: Matrix6<f64>,
}

impl Doubt {
    pub fn of(
        fit: &Fit,
        sightings: &[Sighting],
        body_from_camera: &Pose,
        options: &Options,
    ) -> Result<Self, Reason> {
        let solved = Solved::new(fit, sightings, body_from_camera, options.angles).ok_or(Reason::Unproven)?;
        let mut terms = [
            ("noise", terms::noise(&solved)),
            ("cover", terms::cover(&solved)),
            ("tag", terms::tag(&solved)),
            ("neighbours", terms::neighbours(&solved)),
            ("lone_tag", terms::lone_tag(&solved)),
            ("excess", terms::excess(&solved)),
            ("bowing", terms::bowing(&solved)),
            ("arc", terms::arc(&solved)),
            ("mirror", terms::mirror(&solved)),
            ("lens", terms::lens(&solved)),
            ("floor", terms::floor(&options.floor)),
        ];
        // The last two are faults of the set-up, which advice names. They refuse no frame.
        let [sigma_m, _] = sigmas(&sum(&terms[..TERMS - 2]));
        let factors = options.scale * options.scale.transpose();
        terms[..TERMS - 1].iter_mut().for_each(|(_, term)| term.component_mul_assign(&factors));
        if sigma_m > options.max_sigma_m || !is_positive_definite(&sum(&terms[..TERMS - 1])) {
            return Err(Reason::Uncertain(sigma_m));
        }
        Ok(Self { published: options.fixed.unwrap_or_else(|| sum(&terms)), terms })
    }
}

/// Exactly symmetric.
fn sum(terms: &[(&str, Matrix6<f64>)]) -> Matrix6<f64> {
    let total: Matrix6<f64> = terms.iter().map(|(_, term)| term).sum();
    (total + total.transpose()) / 2.0
}
