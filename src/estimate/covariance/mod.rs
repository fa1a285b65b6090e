//! The covariance. In: a fit, its observations, and what is known of the set-up. Out: the
//! uncertainty about the body's pose, as a sum of named terms; or a reason, if the frame's own is
//! too great.
//!
//! [`terms`] has one function for each row of the table in docs/method.md.

mod influence;
mod target;
mod terms;

pub use target::Target;

use crate::estimate::fit::Fit;
use crate::estimate::model::tag_observation::TagObservation;
use crate::estimate::model::{Reason, View};
use crate::geometry::Pose;
use crate::geometry::covariance::{Angles, is_positive_definite, sigmas};
use nalgebra::{Matrix6, Point3, Vector6};
use terms::Solved;

/// Over a clock's error the twist changes too: by about this much a second, in m/s and rad/s.
pub const USUAL_ACCELERATION: f64 = 2.0;
/// Along and about each axis, in m/s and rad/s, until two poses have shown it.
pub const USUAL_SPEED: f64 = 1.0;

#[derive(Clone, Debug)]
pub struct Options {
    pub body_from_camera: Pose,
    pub angles: Angles,
    /// Factors on the standard deviations of the frame's own terms.
    pub scale: Vector6<f64>,
    pub setup: Option<SetupUncertainty>,
    pub floor: Vector6<f64>,
    /// Published in place of the sum.
    pub fixed: Option<Matrix6<f64>>,
    pub max_sigma_m: f64,
    pub fault: Fault,
    /// A point of the map to give in the body frame too.
    pub target: Option<Point3<f64>>,
}

/// How far the mount and the clock have been shown to be off. It widens every covariance, even a
/// fixed one.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Fault {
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

/// A covariance of the body's pose, over x, y, z and the three angles of the options.
pub type Term = (&'static str, Matrix6<f64>);

#[derive(Clone, Debug, Default)]
pub struct Uncertainty {
    /// What the frame shows.
    pub own: [Term; 11],
    /// What it cannot show.
    pub setup: [Term; 5],
    /// What covers a [`Fault`].
    pub fault: Matrix6<f64>,
    pub published: Matrix6<f64>,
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
        options: &Options,
    ) -> Result<Self, Reason> {
        let solved = Solved::new(fit, observations, view, options).ok_or(Reason::Unproven)?;
        let mut own = [
            ("wrong_lens", terms::wrong_lens(&solved)),
            ("noise", terms::noise(&solved)),
            ("cover", terms::cover(&solved)),
            ("tag", terms::tag(&solved)),
            ("neighbours", terms::neighbours(&solved)),
            ("lone_tag", terms::lone_tag(&solved)),
            ("excess", terms::excess(&solved)),
            ("bowing", terms::bowing(&solved)),
            ("arc", terms::arc(&solved)),
            ("shutter", terms::shutter(&solved)),
            ("mirror", terms::mirror(&solved)),
        ];
        // A wrong lens, which advice names, refuses no frame.
        let [sigma_m, _] = sigmas(&sum(&own[1..]));
        let factors = options.scale * options.scale.transpose();
        for (_, term) in own.iter_mut() {
            term.component_mul_assign(&factors);
        }
        let target_of = |terms: &mut dyn Iterator<Item = &Term>| {
            Target::of(options.target.as_ref()?, fit, observations, terms, options)
        };
        let has_target = target_of(&mut own[1..].iter())
            .is_some_and(|target| sigmas(&target.covariance)[0] <= options.max_sigma_m);
        let too_wide_m = Some(sigma_m).filter(|sigma_m| *sigma_m > options.max_sigma_m);
        if (too_wide_m.is_some() && !has_target) || !is_positive_definite(&sum(&own)) {
            return Err(Reason::Uncertain(sigma_m));
        }
        let uncertainties = options.setup.clone().unwrap_or_default();
        let setup = [
            ("lens", terms::lens(&solved, &uncertainties)),
            (
                "map",
                options.setup.as_ref().map_or(Matrix6::zeros(), |uncertainties| {
                    terms::map(
                        &solved,
                        uncertainties,
                        view.map,
                        &sum(own.iter().filter(|(name, _)| *name == "tag")),
                    )
                }),
            ),
            ("mount", terms::mount(&solved, &uncertainties)),
            ("clock", terms::clock(&solved, &uncertainties, velocity)),
            ("floor", terms::floor(&options.floor)),
        ];
        let fault = terms::fault(options, velocity);
        let target = target_of(&mut own.iter().chain(&setup).chain([&("fault", fault)]))
            .filter(|_| has_target);
        Ok(Self {
            published: options.fixed.unwrap_or_else(|| sum(&own) + sum(&setup)) + fault,
            own,
            setup,
            fault,
            target,
            too_wide_m,
        })
    }

    pub fn terms(&self) -> impl Iterator<Item = &Term> {
        self.own.iter().chain(&self.setup)
    }
}

/// Exactly symmetric.
pub fn sum<'a>(terms: impl IntoIterator<Item = &'a Term>) -> Matrix6<f64> {
    let total: Matrix6<f64> = terms.into_iter().map(|(_, term)| term).sum();
    (total + total.transpose()) / 2.0
}
