//! The covariance. In: a fit, its observations, and what is known of the set-up. Out: the
//! uncertainty about the body's pose, as a sum of named terms; or a reason, if the frame's own is
//! too great.
//!
//! [`terms`] has one function for each row of the table in docs/method.md.

mod influence;
mod sums;
mod target;
mod terms;

pub use sums::{OwnTerms, SetupTerms, Term};
pub use target::Target;

use crate::estimate::fit::Fit;
use crate::estimate::model::tag_observation::TagObservation;
use crate::estimate::model::{Reason, View};
use crate::geometry::Pose;
use crate::geometry::covariance::{Angles, is_positive_definite, position_sigma};
use nalgebra::{Matrix6, Point3, Vector6};
use terms::Solved;

/// Over a clock's error the twist changes too: by about this much a second, in m/s and rad/s.
pub const USUAL_ACCELERATION: f64 = 2.0;
/// Along and about each axis, in m/s and rad/s, until two poses have shown it.
pub const USUAL_SPEED: f64 = 1.0;

#[derive(Clone, Debug)]
pub struct CovarianceOptions {
    pub body_from_camera: Pose,
    pub angles: Angles,
    /// Factors on the standard deviations of the frame's own terms.
    pub scale: Vector6<f64>,
    pub setup: Option<SetupUncertainty>,
    /// Standard deviations that are added to all else: `covariance.floor`.
    pub extra_sigmas: Vector6<f64>,
    /// Published in place of the sum.
    pub fixed: Option<Matrix6<f64>>,
    pub max_sigma_m: f64,
    pub known_error: KnownError,
    /// A point of the map to give in the body frame too.
    pub target: Option<Point3<f64>>,
}

/// How far the mount and the clock have been shown to be off. It widens every covariance, even a
/// fixed one.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct KnownError {
    pub mount_rad: f64,
    pub clock_s: f64,
}

/// Standard deviations of what no frame can see. The settings under `doubt` explain each.
#[derive(Clone, Debug, Default)]
pub struct SetupUncertainty {
    pub focal: f64,
    pub centre_px: f64,
    pub distortion: f64,
    pub placement_m: f64,
    pub flatness_m: f64,
    pub map_scale: f64,
    pub mount_m: f64,
    pub mount_rad: f64,
    pub clock_s: f64,
    pub exposure_s: f64,
}

impl SetupUncertainty {
    /// Along and about a tag's own axes. Its opposite sides differ by as much as its centre is off.
    pub fn tag_sigmas(&self, size: f64) -> [f64; 6] {
        let along = self.placement_m;
        let out = self.flatness_m;
        [along, along, out, out / size, out / size, along / size]
    }

    /// A stamp may mark any moment of the exposure.
    pub fn stamp_sigma_s(&self) -> f64 {
        self.clock_s.hypot(self.exposure_s / 12f64.sqrt())
    }
}

#[derive(Clone, Debug, Default)]
pub struct Uncertainty {
    pub own: OwnTerms,
    pub setup: SetupTerms,
    /// What covers a [`KnownError`].
    pub known_error: Term,
    pub published: Term,
    pub target: Option<Target>,
    /// The standard deviation of position, if only the target is certain enough to be given.
    pub too_wide_m: Option<f64>,
}

impl Uncertainty {
    /// `velocity` is the camera's step in a second, if it is known.
    pub fn of(
        fit: &Fit,
        observations: &[TagObservation],
        view: &View,
        velocity: Option<Vector6<f64>>,
        options: &CovarianceOptions,
    ) -> Result<Self, Reason> {
        let solved = Solved::new(fit, observations, view, options).ok_or(Reason::Unproven)?;
        let unscaled = OwnTerms {
            wrong_lens: terms::wrong_lens(&solved),
            noise: terms::noise(&solved),
            cover: terms::cover(&solved),
            tag: terms::tag(&solved),
            neighbours: terms::neighbours(&solved),
            lone_tag: terms::lone_tag(&solved),
            excess: terms::excess(&solved),
            bowing: terms::bowing(&solved),
            arc: terms::arc(&solved),
            shutter: terms::shutter(&solved),
            mirror: terms::mirror(&solved),
        };
        // A wrong lens, which advice names, refuses no frame.
        let sigma_m = position_sigma(&(unscaled.sum() - unscaled.wrong_lens));
        let own = unscaled.scaled(&options.scale);
        let target_with = |others: Term| {
            Target::of(options.target.as_ref()?, fit, observations, &own, others, options)
        };
        let has_target = target_with(-own.wrong_lens)
            .is_some_and(|target| position_sigma(&target.covariance) <= options.max_sigma_m);
        let too_wide_m = (sigma_m > options.max_sigma_m).then_some(sigma_m);
        if (too_wide_m.is_some() && !has_target) || !is_positive_definite(&own.sum()) {
            return Err(Reason::Uncertain(sigma_m));
        }
        let mut setup =
            SetupTerms { extra: terms::extra(&options.extra_sigmas), ..Default::default() };
        if let Some(uncertainty) = &options.setup {
            setup.lens = terms::lens(&solved, uncertainty);
            setup.map = terms::map(&solved, uncertainty, view.map, &own.tag);
            setup.mount = terms::mount(&solved, uncertainty);
            setup.clock = terms::clock(&solved, uncertainty, velocity);
        }
        let known_error = terms::known_error(options, velocity);
        let target = if has_target { target_with(setup.sum() + known_error) } else { None };
        let published = options.fixed.unwrap_or_else(|| own.sum() + setup.sum()) + known_error;
        Ok(Self { own, setup, known_error, published, target, too_wide_m })
    }
}
