//! Each cause of doubt, as a covariance of the body's pose. The first five are what the tags were
//! weighed by, and add up to the fit's own covariance.

use super::influence::{Influence, Information};
use crate::estimate::fit::Fit;
use crate::estimate::model::sighting::{Sighting, used};
use crate::estimate::search::pnp::middle;
use crate::geometry::Pose;
use crate::geometry::covariance::{Angles, body_jacobian, off_the_tangent};
use crate::geometry::small::product;
use nalgebra::{Matrix6, SMatrix, Vector6};

/// A mirrored solution whose χ² is worse by more than this is at least 100,000 times less likely.
const RULED_OUT_CHI2: f64 = 25.0;
/// Undoing the bowing is good to about this share of itself, on rendered frames.
const BOWING_DOUBT: f64 = 0.5;
/// The fit lowers χ² by one for each of the pose's unknowns.
const POSE_FREEDOM: f64 = 6.0;
const MODES: f64 = 8.0;

type Term = Matrix6<f64>;

/// A fit, and what carries its errors to the body.
pub struct Solved<'a> {
    fit: &'a Fit,
    sightings: &'a [Sighting],
    influence: Influence,
    /// Of the step in `motion(step) * camera_from_map`.
    covariance: Matrix6<f64>,
    /// Takes that step to the body's error.
    to_body: Matrix6<f64>,
    /// Takes a gradient of χ² to the body's error.
    gain: SMatrix<f64, 6, 7>,
    body_from_camera: &'a Pose,
    angles: Angles,
}

impl<'a> Solved<'a> {
    pub fn new(
        fit: &'a Fit,
        sightings: &'a [Sighting],
        body_from_camera: &'a Pose,
        angles: Angles,
    ) -> Option<Self> {
        let (camera_from_map, covariance) = (&fit.unknowns.camera_from_map, fit.linear.normal.covariance()?);
        let to_body = angles.world_jacobian(&(body_from_camera * camera_from_map).inverse())
            * body_jacobian(camera_from_map, body_from_camera);
        Some(Self {
            fit,
            sightings,
            influence: Influence::of(sightings, &fit.linear.at)?,
            covariance: covariance.fixed_view::<6, 6>(0, 0).into(),
            to_body,
            gain: product(&to_body, &covariance.fixed_rows::<6>(0).into()),
            body_from_camera,
            angles,
        })
    }

    fn through_the_fit(&self, information: &Information) -> Term {
        product(&product(&self.gain, information), &self.gain.transpose())
    }

    fn through_the_mount(&self, covariance: &Matrix6<f64>) -> Term {
        product(&product(&self.to_body, covariance), &self.to_body.transpose())
    }

    /// The information that holds a lone tag's size.
    fn lone_growth(&self) -> Information {
        self.fit
            .lone_growth
            .map_or(Information::zeros(), |sigma| self.fit.linear.at.growth_prior(sigma).hessian)
    }

    /// How many times too large χ² still is.
    fn excess(&self) -> f64 {
        ((self.fit.chi2 + POSE_FREEDOM) / (MODES * used(self.sightings).count() as f64)).max(1.0)
    }
}

fn covering(error: Vector6<f64>) -> Term {
    error * error.transpose()
}

/// The scatter of each tag's samples about its own alignment: what the next four leave of the fit's.
pub fn noise(solved: &Solved) -> Term {
    let others =
        solved.influence.cover + solved.influence.shared(&solved.fit.levels.total) + solved.lone_growth();
    solved.through_the_mount(&solved.covariance) - solved.through_the_fit(&others)
}

/// Scatter beyond noise, which a cover, glare or a shadow gives to many samples together.
pub fn cover(solved: &Solved) -> Term {
    solved.through_the_fit(&solved.influence.cover)
}

/// What a tag's samples share, as the scatter of the tags about the pose shows it.
pub fn tag(solved: &Solved) -> Term {
    solved.through_the_fit(&solved.influence.shared(&solved.fit.levels.seen))
}

/// What neighbouring tags share, which the pose absorbs.
pub fn neighbours(solved: &Solved) -> Term {
    let levels = &solved.fit.levels;
    solved.through_the_fit(&solved.influence.shared(&levels.with_unseen.less(&levels.seen)))
}

/// The errors of shape and size that one or two tags cannot reveal.
pub fn lone_tag(solved: &Solved) -> Term {
    let levels = &solved.fit.levels;
    solved.through_the_fit(
        &(solved.influence.shared(&levels.total.less(&levels.with_unseen)) + solved.lone_growth()),
    )
}

/// Whatever χ² is still too large by widens the whole.
pub fn excess(solved: &Solved) -> Term {
    solved.through_the_mount(&solved.covariance) * (solved.excess() - 1.0)
}

/// Undoing the pull of blur on edges that the lens has bowed moves all tags outward alike, as a change
/// in range would, so an error in it does not average out.
pub fn bowing(solved: &Solved) -> Term {
    let (mut moved, mut outward) = (0.0, f64::MIN_POSITIVE);
    for sighting in used(solved.sightings) {
        let centre = (solved.fit.unknowns.camera_from_map * sighting.tag.centre()).coords;
        moved += sighting.alignment.unbowed * sighting.tag.size / 2.0 * centre.z;
        outward += centre.xy().norm() + sighting.tag.size / 2.0;
    }
    covering(solved.to_body.column(2) * (BOWING_DOUBT * moved / outward))
}

/// A camera whose tilt is in doubt lies on an arc about the tags, and not on its tangent.
pub fn arc(solved: &Solved) -> Term {
    let pivot =
        middle(&solved.fit.unknowns.camera_from_map, used(solved.sightings).map(|sighting| &sighting.tag));
    solved.through_the_mount(&off_the_tangent(&pivot.coords, &(solved.covariance * solved.excess())))
}

/// The mirrored planar solution, unless the image rules it out.
pub fn mirror(solved: &Solved) -> Term {
    let (fit, body) =
        (solved.fit, |camera_from_map: &Pose| (solved.body_from_camera * camera_from_map).inverse());
    let rival = fit.rival.filter(|(_, chi2)| chi2 - fit.chi2 < RULED_OUT_CHI2 * solved.excess());
    rival.map_or(Term::zeros(), |(rival, _)| {
        covering(solved.angles.error(&body(&rival), &body(&fit.unknowns.camera_from_map)))
    })
}

/// The error from a radial distortion that the residuals show and the calibration lacks.
pub fn lens(solved: &Solved) -> Term {
    covering(solved.to_body * solved.fit.misfit.lens_bias)
}

/// Mount, map and clock, which no frame can see.
pub fn floor(sigmas: &Vector6<f64>) -> Term {
    Term::from_diagonal(&sigmas.component_mul(sigmas))
}
