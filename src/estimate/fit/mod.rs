//! Fit. In: one frame's observations, and a start. Out: the pose that fits them, with the sizes of
//! their errors as the residuals show them; or a reason, if they do not prove it.

pub mod levels;
mod lone;
mod mirror;
mod misfit;
mod outliers;
mod shutter;
mod verification;

pub use lone::LoneTag;
pub use mirror::Up;
pub use misfit::{Misfit, WRONG_RADIAL};
pub use shutter::Readout;

use crate::camera::Camera;
use crate::estimate::align::Found;
use crate::estimate::model::readout_motion::ReadoutMotion;
use crate::estimate::model::registration::{Linearized, PoseProblem, TYPICAL_TAG_SCALE};
use crate::estimate::model::tag_observation::{TagObservation, Unknowns, used};
use crate::estimate::model::{Reason, View, WORST_SIZE_ERROR};
use crate::estimate::search::pnp;
use crate::geometry::solver::minimize;
use crate::geometry::{Pose, Stamp};
use levels::{FEW_FOR_LEVELS, Levels, Memory};
use lone::is_lone;
use mirror::{Earlier, Priors, Rival};
use nalgebra::{Matrix6, Vector3};
use shutter::{Shutter, Unrolled};

/// A step that lowers χ² by less than this is the last. The fit of many tags is so nearly linear
/// that such a step is exact.
const TOLERANCE_OF_FEW: f64 = 0.1;
const TOLERANCE_OF_MANY: f64 = 10.0;
/// Each round of learning forgets more of the typical errors that the first fit assumed.
const ROUNDS_FOR_FEW: usize = 3;
const ROUNDS_FOR_MANY: usize = 2;
/// So many tags may lie along one line, and tags within this angle may be too close together, for
/// perspective to tell the two planar solutions apart.
const MOST_TAGS_TO_MIRROR: usize = 3;
const NARROW_RAD: f64 = 0.25;

/// What an IMU says of a frame, in the camera's axes.
#[derive(Clone, Copy, Default)]
pub struct Inertial {
    pub up: Option<Up>,
    /// In rad/s.
    pub rate: Option<Vector3<f64>>,
}

pub struct Fit {
    pub unknowns: Unknowns,
    /// How many times too large χ² still is, or 1.
    pub excess: f64,
    pub linear: Linearized,
    pub levels: Levels,
    /// The standard deviation that was assumed for the tag scale of a lone tag.
    pub lone_tag_scale: Option<f64>,
    /// The mirrored planar solution, where there is one.
    pub rival: Option<Rival>,
    pub misfit: Misfit,
    /// The covariance of the pose's step from the motion during a rolling shutter.
    pub shutter: Option<Matrix6<f64>>,
}

/// A minimum of χ².
struct Settled {
    unknowns: Unknowns,
    chi2: f64,
    linear: Linearized,
}

impl Settled {
    /// The fit lowers χ² by one for each of the pose's six unknowns, and a tag has eight modes.
    fn excess(&self, observations: &[TagObservation]) -> f64 {
        ((self.chi2 + 6.0) / (8 * used(observations).count()) as f64).max(1.0)
    }
}

/// The variance of the attitude about one of the two axes that it knows least.
fn tilt_variance(linear: &Linearized) -> f64 {
    linear
        .normal
        .covariance()
        .map_or(f64::INFINITY, |covariance| covariance.fixed_view::<3, 3>(3, 3).trace() / 2.0)
}

pub struct Fitter {
    lone_tag: LoneTag,
    shutter: Option<Shutter>,
    memory: Memory,
    priors: Priors,
    outliers: Vec<outliers::Ranked>,
    residuals: Vec<levels::ModeEntry>,
}

impl Fitter {
    pub fn new(lone_tag: LoneTag, readout: Option<Readout>) -> Self {
        Self {
            lone_tag,
            shutter: readout.map(Shutter::new),
            memory: Memory::default(),
            priors: Priors::default(),
            outliers: Vec::new(),
            residuals: Vec::new(),
        }
    }

    /// Says when the next frame was taken, and what the IMU says of it. Returns the motion to
    /// expect in it.
    pub fn begin(&mut self, stamp: Stamp, imu: Inertial) -> Option<ReadoutMotion> {
        self.priors.stamp = stamp;
        self.priors.up = imu.up;
        self.shutter.as_mut().map(|shutter| shutter.begin(stamp, imu.rate))
    }

    /// Remembers what a frame's accepted fit has shown.
    pub fn note(&mut self, fit: &Fit) {
        if let Some(shutter) = &mut self.shutter {
            shutter.accept();
        }
        if fit.lone_tag_scale.is_none() {
            self.memory.note(&fit.levels);
        }
        let camera_from_map = fit.unknowns.camera_from_map;
        let variance_rad2 = tilt_variance(&fit.linear);
        let is_distinct = |rival: &Rival| {
            rival.camera_from_map.rotation.angle_to(&camera_from_map.rotation).powi(2)
                > variance_rad2
        };
        let log_odds = fit.rival.filter(is_distinct).map_or(f64::INFINITY, |rival| rival.log_odds);
        self.priors.earlier =
            Some(Earlier { stamp: self.priors.stamp, camera_from_map, variance_rad2, log_odds });
    }

    pub fn forget(&mut self) {
        self.memory = Memory::default();
        self.priors = Priors::default();
        if let Some(shutter) = &mut self.shutter {
            shutter.forget();
        }
    }

    /// Clears `used` on the observations that do not fit.
    pub fn fit(&mut self, found: &mut Found, start: &Unknowns, view: &View) -> Result<Fit, Reason> {
        let observations = &mut found.observations;
        let fit = match self.shutter {
            Some(_) => self.rolling(observations, view.camera, *start),
            None => self.still(observations, *start),
        };
        let fit = fit.ok_or(Reason::Unproven)?;
        verification::check(found, view.map)?;
        if fit.misfit.size.abs() > WORST_SIZE_ERROR {
            return Err(Reason::TagSize(1.0 + fit.misfit.size));
        }
        Ok(fit)
    }

    fn still(&mut self, observations: &mut [TagObservation], start: Unknowns) -> Option<Fit> {
        let first = self.without_outliers(observations, start)?;
        self.with_learned_errors(observations, first)
    }

    /// Takes the motion out of the observations and fits them: at typical errors, and then at the
    /// learned ones.
    fn rolling(
        &mut self,
        observations: &mut [TagObservation],
        camera: &Camera,
        start: Unknowns,
    ) -> Option<Fit> {
        let mut round = |start: Unknowns| {
            let Unrolled { unknowns: start, covariance: uncertainty } =
                self.shutter.as_mut()?.solve(observations, camera, start)?;
            observations.iter_mut().try_for_each(TagObservation::reset)?;
            Some(Fit { shutter: Some(uncertainty), ..self.still(observations, start)? })
        };
        let first = round(start)?;
        round(first.unknowns)
    }

    /// The fit, at typical errors, of the tags that agree.
    fn without_outliers(
        &mut self,
        observations: &mut [TagObservation],
        start: Unknowns,
    ) -> Option<Settled> {
        observations.first()?;
        let all = self.settle(observations, start, tolerance(observations))?;
        if outliers::reject(observations, &all.unknowns, all.chi2, &mut self.outliers) {
            return self.settle(observations, all.unknowns, tolerance(observations));
        }
        Some(all)
    }

    /// Learns the errors from the residuals and fits again, in turn.
    fn with_learned_errors(
        &mut self,
        observations: &mut [TagObservation],
        mut best: Settled,
    ) -> Option<Fit> {
        let count = used(observations).count();
        let is_lone = is_lone(observations);
        let may_mirror = count <= MOST_TAGS_TO_MIRROR
            || is_compact(observations, &best.unknowns.camera_from_map);
        let least = self.lone_tag.least(observations);
        // New weights move a fit of many tags so little that one step is exact.
        let tolerance =
            if observations.len() > FEW_FOR_LEVELS { f64::INFINITY } else { TOLERANCE_OF_FEW };
        let mut levels = Levels::TYPICAL;
        let mut rival = None;
        for _ in 0..if count <= FEW_FOR_LEVELS { ROUNDS_FOR_FEW } else { ROUNDS_FOR_MANY } {
            let covariance = best.linear.normal.covariance()?;
            levels = levels.learn(
                observations,
                &best.unknowns,
                &covariance,
                &least,
                &self.memory,
                &mut self.residuals,
            )?;
            best = self.settle(observations, best.unknowns, tolerance)?;
            rival = may_mirror.then(|| self.rival(observations, &mut best)).flatten();
        }
        Some(Fit {
            unknowns: best.unknowns,
            excess: best.excess(observations),
            linear: best.linear,
            levels,
            lone_tag_scale: is_lone.then_some(self.lone_tag.tag_scale),
            rival,
            shutter: None,
            misfit: Misfit::of(observations, &best.unknowns),
        })
    }

    /// Fits the mirror image of `best`. Leaves the likelier of the two there, and returns the
    /// other.
    fn rival(&self, observations: &[TagObservation], best: &mut Settled) -> Option<Rival> {
        let camera_from_map = pnp::mirror(
            &best.unknowns.camera_from_map,
            used(observations).map(|observed| &observed.tag),
        );
        let rival = self.settle(
            observations,
            Unknowns { camera_from_map, ..best.unknowns },
            tolerance(observations),
        )?;
        let excess = best.excess(observations).min(rival.excess(observations));
        let solutions = [&best.unknowns.camera_from_map, &rival.unknowns.camera_from_map];
        let log_odds = self.priors.log_odds(
            solutions,
            (rival.chi2 - best.chi2) / excess,
            tilt_variance(&best.linear),
        );
        let other = if log_odds < 0.0 { std::mem::replace(best, rival) } else { rival };
        Some(Rival { camera_from_map: other.unknowns.camera_from_map, log_odds: log_odds.abs() })
    }

    fn settle(
        &self,
        observations: &[TagObservation],
        start: Unknowns,
        tolerance: f64,
    ) -> Option<Settled> {
        let tag_scale = if is_lone(observations) {
            self.lone_tag.tag_scale
        } else {
            self.lone_tag.tag_scale.max(TYPICAL_TAG_SCALE)
        };
        let solution =
            minimize(&PoseProblem { observations, tag_scale, prior: None }, start, tolerance)?;
        Some(Settled { unknowns: solution.state, chi2: solution.cost, linear: solution.linear })
    }
}

fn tolerance(observations: &[TagObservation]) -> f64 {
    if observations.len() > FEW_FOR_LEVELS { TOLERANCE_OF_MANY } else { TOLERANCE_OF_FEW }
}

fn is_compact(observations: &[TagObservation], camera_from_map: &Pose) -> bool {
    let mut directions = used(observations)
        .map(|observed| (camera_from_map * observed.tag.centre()).coords.normalize());
    directions
        .next()
        .is_some_and(|first| directions.all(|other| (other - first).norm() < NARROW_RAD))
}
