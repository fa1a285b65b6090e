//! Each cause of uncertainty, as a covariance of the body's pose. Four are what the tags were
//! weighed by, and add up to the inverse of the fit's Hessian: `noise`, `cover`, `tag` and
//! `lone_tag`.

use super::influence::{Influence, Information};
use super::sums::Term;
use super::{CovarianceOptions, KnownError, SetupUncertainty, USUAL_ACCELERATION, USUAL_SPEED};
use crate::estimate::fit::Fit;
use crate::estimate::model::View;
use crate::estimate::model::tag_observation::{TagObservation, used};
use crate::estimate::search::pnp::middle;
use crate::geometry::Pose;
use crate::geometry::covariance::{
    body_jacobian, isotropic, lever_arm, off_the_tangent, position_sigma, propagate,
};
use crate::geometry::small::product;
use crate::geometry::stack;
use crate::geometry::statistics::rms;
use crate::map::TagMap;
use nalgebra::{Matrix6, SMatrix, Vector3, Vector4, Vector6};

/// Undoing the bowing is good to about this share of itself, on rendered frames.
const BOWING_UNCERTAINTY: f64 = 0.5;

/// A fit, and what carries its errors to the body.
pub struct Solved<'a> {
    fit: &'a Fit,
    observations: &'a [TagObservation],
    influence: Influence,
    /// Of the step in `motion(step) * camera_from_map`, as the tags were weighed.
    covariance: Matrix6<f64>,
    /// Takes a gradient of χ² to that step, and that step to the body's error.
    gain: SMatrix<f64, 6, 7>,
    to_body: Matrix6<f64>,
    options: &'a CovarianceOptions,
}

impl<'a> Solved<'a> {
    pub fn new(
        fit: &'a Fit,
        observations: &'a [TagObservation],
        view: &View,
        options: &'a CovarianceOptions,
    ) -> Option<Self> {
        let camera_from_map = &fit.unknowns.camera_from_map;
        let covariance = fit.linear.normal.covariance()?;
        let to_body =
            options.angles.world_jacobian(&(options.body_from_camera * camera_from_map).inverse())
                * body_jacobian(camera_from_map, &options.body_from_camera);
        Some(Self {
            fit,
            observations,
            influence: Influence::of(observations, &fit.linear.at, view, options.setup.as_ref())?,
            covariance: covariance.fixed_view::<6, 6>(0, 0).into(),
            gain: covariance.fixed_rows::<6>(0).into(),
            to_body,
            options,
        })
    }

    fn as_a_step(&self, information: &Information) -> Matrix6<f64> {
        product(&product(&self.gain, information), &self.gain.transpose())
    }

    fn through_the_fit(&self, information: &Information) -> Term {
        self.through_the_mount(&self.as_a_step(information))
    }

    fn through_the_mount(&self, covariance: &Matrix6<f64>) -> Term {
        product(&product(&self.to_body, covariance), &self.to_body.transpose())
    }

    /// The information that holds a lone tag's size.
    fn lone_tag_scale(&self) -> Information {
        self.fit
            .lone_tag_scale
            .map_or(Information::zeros(), |sigma| self.fit.linear.at.tag_scale_prior(sigma).hessian)
    }

    fn unseen(&self) -> Information {
        self.influence.shared(&self.fit.levels.total.less(&self.fit.levels.weighed))
    }
}

fn covering(error: Vector6<f64>) -> Term {
    error * error.transpose()
}

/// The scatter of each tag's samples about its own alignment: what the other three leave of the
/// fit's.
pub fn noise(solved: &Solved) -> Term {
    let others = solved.influence.cover
        + solved.influence.shared(&solved.fit.levels.weighed)
        + solved.lone_tag_scale();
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
    solved.through_the_fit(&solved.unseen())
}

/// The errors of shape and size that one or two tags cannot show.
pub fn lone_tag(solved: &Solved) -> Term {
    let levels = &solved.fit.levels;
    solved.through_the_fit(
        &(solved.influence.shared(&levels.weighed.less(&levels.seen)) + solved.lone_tag_scale()),
    )
}

/// Whatever χ² is still too large by widens the whole.
pub fn excess(solved: &Solved) -> Term {
    solved.through_the_mount(&solved.covariance) * (solved.fit.excess - 1.0)
}

/// Undoing the pull of blur on edges that the lens has bowed moves all tags outward alike, as a
/// change in range would, so an error in it does not average out.
pub fn bowing(solved: &Solved) -> Term {
    let mut moved = 0.0;
    let mut outward = f64::MIN_POSITIVE;
    for observed in used(solved.observations) {
        let centre = (solved.fit.unknowns.camera_from_map * observed.tag.centre()).coords;
        moved += observed.alignment.unbowed * observed.tag.size / 2.0 * centre.z;
        outward += centre.xy().norm() + observed.tag.size / 2.0;
    }
    covering(solved.to_body.column(2) * (BOWING_UNCERTAINTY * moved / outward))
}

/// A camera whose tilt is uncertain lies on an arc about the tags, and not on its tangent.
pub fn arc(solved: &Solved) -> Term {
    let pivot = middle(
        &solved.fit.unknowns.camera_from_map,
        used(solved.observations).map(|observed| &observed.tag),
    );
    solved.through_the_mount(&off_the_tangent(
        &pivot.coords,
        &(solved.covariance * solved.fit.excess + solved.as_a_step(&solved.unseen())),
    ))
}

/// The camera's velocity during a rolling shutter is not known exactly, and nor is the readout
/// time.
pub fn shutter(solved: &Solved) -> Term {
    solved.fit.shutter.as_ref().map_or(Term::zeros(), |step| solved.through_the_mount(step))
}

/// The way to the mirrored planar solution, by the probability that that is the right one.
pub fn mirror(solved: &Solved) -> Term {
    let body =
        |camera_from_map: &Pose| (solved.options.body_from_camera * camera_from_map).inverse();
    solved.fit.rival.map_or(Term::zeros(), |rival| {
        let way = solved
            .options
            .angles
            .error(&body(&rival.camera_from_map), &body(&solved.fit.unknowns.camera_from_map));
        covering(way) * rival.probability()
    })
}

/// The error from a radial distortion that the residuals show and the calibration lacks.
pub fn wrong_lens(solved: &Solved) -> Term {
    covering(solved.to_body * solved.fit.misfit.lens_bias)
}

/// The calibration's focal length, centre and distortion, each through this frame's tags.
pub fn lens(solved: &Solved, setup: &SetupUncertainty) -> Term {
    let sigmas = Vector4::new(setup.focal, setup.centre_px, setup.centre_px, setup.distortion);
    let gradients = solved.influence.lens * nalgebra::Matrix4::from_diagonal(&sigmas);
    solved.through_the_fit(&product(&gradients, &gradients.transpose()))
}

/// Each tag's placement and flatness, and the scale of the whole map about its middle. Misplaced
/// tags scatter about the pose, so what the frame's own terms have `shown` of that is not counted
/// again.
pub fn map(solved: &Solved, setup: &SetupUncertainty, map: &TagMap, shown: &Term) -> Term {
    let placement = solved.through_the_fit(&solved.influence.map);
    let shown_share = (position_sigma(shown) / position_sigma(&placement).max(f64::MIN_POSITIVE))
        .powi(2)
        .min(1.0);
    let from_middle = solved.fit.unknowns.camera_from_map.inverse().translation.vector - map.middle;
    placement * (1.0 - shown_share)
        + covering(stack(from_middle * setup.map_scale, Vector3::zeros()))
        + surveyed(solved, map)
}

/// A survey's errors are alike in neighbouring tags, so those in view shift and tilt together.
fn surveyed(solved: &Solved, map: &TagMap) -> Term {
    if map.sigmas_m.is_empty() {
        return Term::zeros();
    }
    let tags = || used(solved.observations).map(|observed| &observed.tag);
    let sigma_m =
        rms(tags().map(|tag| map.sigmas_m.get(&tag.id).copied().unwrap_or(0.0))) / 3f64.sqrt();
    let about_them = lever_arm(&middle(&solved.fit.unknowns.camera_from_map, tags()).coords);
    solved.through_the_mount(&propagate(&about_them, &isotropic(sigma_m, sigma_m / map.radius)))
}

pub fn mount(solved: &Solved, setup: &SetupUncertainty) -> Term {
    solved.through_the_mount(&isotropic(setup.mount_m, setup.mount_rad))
}

/// The stamp's error, times the camera's `velocity` as a step in a second.
pub fn clock(solved: &Solved, setup: &SetupUncertainty, velocity: Option<Vector6<f64>>) -> Term {
    let speeds = velocity.map_or(isotropic(USUAL_SPEED, USUAL_SPEED), covering);
    solved.through_the_mount(&speeds) * setup.stamp_sigma_s().powi(2)
}

/// A known fault is too large to be linear, so it is covered alike along every axis.
pub fn known_error(options: &CovarianceOptions, velocity: Option<Vector6<f64>>) -> Term {
    let KnownError { mount_rad, clock_s } = options.known_error;
    let lever_m = options.body_from_camera.translation.vector.norm();
    let [moved, turned] = [0, 3].map(|part| {
        (velocity.map_or(USUAL_SPEED, |velocity| velocity.fixed_rows::<3>(part).norm())
            + USUAL_ACCELERATION * clock_s)
            * clock_s
    });
    isotropic(moved.hypot(mount_rad * lever_m), turned.hypot(mount_rad))
}

/// Whatever else the user knows of.
pub fn extra(sigmas: &Vector6<f64>) -> Term {
    Term::from_diagonal(&sigmas.component_mul(sigmas))
}
