//! Fit. In: one frame's sightings, and a start. Out: the pose that fits them, with the sizes of
//! their errors as the residuals show them; or a reason, if they do not prove it.

pub mod levels;
mod lone;
mod mirror;
mod misfit;
mod outliers;
mod proof;
mod shutter;

pub use lone::LoneTag;
pub use mirror::Up;
pub use misfit::{Misfit, WRONG_RADIAL};
pub use shutter::Readout;

use crate::camera::Camera;
use crate::estimate::align::Found;
use crate::estimate::model::registration::{Linearized, Registration, TYPICAL_GROWTH};
use crate::estimate::model::roll::Roll;
use crate::estimate::model::sighting::{Sighting, Unknowns, used};
use crate::estimate::model::{Reason, View, WORST_SIZE_ERROR};
use crate::estimate::search::pnp;
use crate::geometry::solver::minimize;
use crate::geometry::{Pose, Stamp};
use levels::{FEW, Levels, Memory};
use lone::is_lone;
use mirror::{Earlier, Rival, Witnesses};
use nalgebra::{Matrix6, Vector3};
use shutter::Shutter;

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
    /// The standard deviation that was assumed for the growth of a lone tag.
    pub lone_growth: Option<f64>,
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
    fn excess(&self, sightings: &[Sighting]) -> f64 {
        ((self.chi2 + 6.0) / (8 * used(sightings).count()) as f64).max(1.0)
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
    witnesses: Witnesses,
    outliers: Vec<outliers::Entry>,
    residuals: Vec<levels::Entry>,
}

impl Fitter {
    pub fn new(lone_tag: LoneTag, readout: Option<Readout>) -> Self {
        Self {
            lone_tag,
            shutter: readout.map(Shutter::new),
            memory: Memory::default(),
            witnesses: Witnesses::default(),
            outliers: Vec::new(),
            residuals: Vec::new(),
        }
    }

    /// Says when the next frame was taken, and what the IMU says of it. Returns the motion to expect in it.
    pub fn begin(&mut self, stamp: Stamp, imu: Inertial) -> Option<Roll> {
        (self.witnesses.stamp, self.witnesses.up) = (stamp, imu.up);
        self.shutter.as_mut().map(|shutter| shutter.begin(stamp, imu.rate))
    }

    /// Remembers what a frame's accepted fit has shown.
    pub fn note(&mut self, fit: &Fit) {
        self.shutter.iter_mut().for_each(Shutter::accept);
        if fit.lone_growth.is_none() {
            self.memory.note(&fit.levels);
        }
        let (camera_from_map, variance_rad2) = (fit.unknowns.camera_from_map, tilt_variance(&fit.linear));
        let is_distinct = |rival: &Rival| {
            rival.camera_from_map.rotation.angle_to(&camera_from_map.rotation).powi(2) > variance_rad2
        };
        let lead = fit.rival.filter(is_distinct).map_or(f64::INFINITY, |rival| rival.lead);
        self.witnesses.earlier =
            Some(Earlier { stamp: self.witnesses.stamp, camera_from_map, variance_rad2, lead });
    }

    pub fn forget(&mut self) {
        (self.memory, self.witnesses) = Default::default();
        self.shutter.iter_mut().for_each(Shutter::forget);
    }

    /// Clears `used` on the sightings that do not fit.
    pub fn fit(&mut self, found: &mut Found, start: &Unknowns, view: &View) -> Result<Fit, Reason> {
        let sightings = &mut found.sightings;
        let fit = match self.shutter {
            Some(_) => self.rolling(sightings, view.camera, *start),
            None => self.still(sightings, *start),
        };
        let fit = fit.ok_or(Reason::Unproven)?;
        proof::check(found, view.map)?;
        if fit.misfit.size.abs() > WORST_SIZE_ERROR {
            return Err(Reason::TagSize(1.0 + fit.misfit.size));
        }
        Ok(fit)
    }

    fn still(&mut self, sightings: &mut [Sighting], start: Unknowns) -> Option<Fit> {
        let first = self.without_outliers(sightings, start)?;
        self.with_learned_errors(sightings, first)
    }

    /// Takes the motion out of the sightings and fits them: at typical errors, and then at the learned ones.
    fn rolling(&mut self, sightings: &mut [Sighting], camera: &Camera, start: Unknowns) -> Option<Fit> {
        let mut round = |start: Unknowns| {
            let (start, doubt) = self.shutter.as_mut()?.solve(sightings, camera, start)?;
            sightings.iter_mut().try_for_each(Sighting::reset)?;
            Some(Fit { shutter: Some(doubt), ..self.still(sightings, start)? })
        };
        let first = round(start)?;
        round(first.unknowns)
    }

    /// The fit, at typical errors, of the tags that agree.
    fn without_outliers(&mut self, sightings: &mut [Sighting], start: Unknowns) -> Option<Settled> {
        sightings.first()?;
        let all = self.settle(sightings, start, tolerance(sightings))?;
        if outliers::reject(sightings, &all.unknowns, all.chi2, &mut self.outliers) {
            return self.settle(sightings, all.unknowns, tolerance(sightings));
        }
        Some(all)
    }

    /// Learns the errors from the residuals and fits again, in turn.
    fn with_learned_errors(&mut self, sightings: &mut [Sighting], mut best: Settled) -> Option<Fit> {
        let (count, is_lone) = (used(sightings).count(), is_lone(sightings));
        let may_mirror =
            count <= MOST_TAGS_TO_MIRROR || is_compact(sightings, &best.unknowns.camera_from_map);
        let least = self.lone_tag.least(sightings);
        // New weights move a fit of many tags so little that one step is exact.
        let tolerance = if sightings.len() > FEW { f64::INFINITY } else { TOLERANCE_OF_FEW };
        let (mut levels, mut rival) = (Levels::TYPICAL, None);
        for _ in 0..if count <= FEW { ROUNDS_FOR_FEW } else { ROUNDS_FOR_MANY } {
            let covariance = best.linear.normal.covariance()?;
            levels = levels.learn(
                sightings,
                &best.unknowns,
                &covariance,
                &least,
                &self.memory,
                &mut self.residuals,
            )?;
            best = self.settle(sightings, best.unknowns, tolerance)?;
            rival = may_mirror.then(|| self.rival(sightings, &mut best)).flatten();
        }
        Some(Fit {
            unknowns: best.unknowns,
            excess: best.excess(sightings),
            linear: best.linear,
            levels,
            lone_growth: is_lone.then_some(self.lone_tag.growth),
            rival,
            shutter: None,
            misfit: Misfit::of(sightings, &best.unknowns),
        })
    }

    /// Fits the mirror image of `best`. Leaves the likelier of the two there, and returns the other.
    fn rival(&self, sightings: &[Sighting], best: &mut Settled) -> Option<Rival> {
        let camera_from_map =
            pnp::mirror(&best.unknowns.camera_from_map, used(sightings).map(|sighting| &sighting.tag));
        let rival =
            self.settle(sightings, Unknowns { camera_from_map, ..best.unknowns }, tolerance(sightings))?;
        let excess = best.excess(sightings).min(rival.excess(sightings));
        let solutions = [&best.unknowns.camera_from_map, &rival.unknowns.camera_from_map];
        let lead =
            self.witnesses.lead(solutions, (rival.chi2 - best.chi2) / excess, tilt_variance(&best.linear));
        let other = if lead < 0.0 { std::mem::replace(best, rival) } else { rival };
        Some(Rival { camera_from_map: other.unknowns.camera_from_map, lead: lead.abs() })
    }

    fn settle(&self, sightings: &[Sighting], start: Unknowns, tolerance: f64) -> Option<Settled> {
        let growth =
            if is_lone(sightings) { self.lone_tag.growth } else { self.lone_tag.growth.max(TYPICAL_GROWTH) };
        let solution = minimize(&Registration { sightings, growth, prior: None }, start, tolerance)?;
        Some(Settled { unknowns: solution.state, chi2: solution.cost, linear: solution.linear })
    }
}

fn tolerance(sightings: &[Sighting]) -> f64 {
    if sightings.len() > FEW { TOLERANCE_OF_MANY } else { TOLERANCE_OF_FEW }
}

fn is_compact(sightings: &[Sighting], camera_from_map: &Pose) -> bool {
    let mut directions =
        used(sightings).map(|sighting| (camera_from_map * sighting.tag.centre()).coords.normalize());
    directions.next().is_some_and(|first| directions.all(|other| (other - first).norm() < NARROW_RAD))
}
