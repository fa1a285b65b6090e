//! Fit. In: one frame's sightings, and a start. Out: the pose that fits them, with the sizes of
//! their errors as the residuals show them; or a reason, if they do not prove it.

pub mod levels;
mod misfit;
mod outliers;
mod proof;

pub use misfit::{Misfit, WRONG_RADIAL};

use crate::estimate::align::Found;
use crate::estimate::model::registration::{Linearized, Registration};
use crate::estimate::model::sighting::{Sighting, Unknowns, used};
use crate::estimate::model::{Reason, WORST_SIZE_ERROR};
use crate::estimate::search::pnp::mirror;
use crate::geometry::Pose;
use crate::geometry::solver::minimize;
use crate::map::family::Family;
use levels::{FEW, Levels};

/// Between tags, their growth is all but free: five times what is typical.
const LOOSE_GROWTH: f64 = 0.05;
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

/// The errors to assume for a tag that is alone in view, since its own edges cannot reveal them.
/// `shape_px` holds for a pair too.
#[derive(Clone, Copy, Debug)]
pub struct LoneTag {
    pub shape_px: f64,
    pub growth: f64,
}

pub struct Fit {
    pub unknowns: Unknowns,
    pub chi2: f64,
    pub linear: Linearized,
    pub levels: Levels,
    /// The standard deviation that was assumed for the growth of a lone tag.
    pub lone_growth: Option<f64>,
    /// The mirrored planar solution and its χ², where there is one.
    pub rival: Option<(Pose, f64)>,
    pub misfit: Misfit,
}

/// A minimum of χ².
struct Settled {
    unknowns: Unknowns,
    chi2: f64,
    linear: Linearized,
}

pub struct Fitter {
    family: &'static Family,
    lone_tag: LoneTag,
    outliers: Vec<outliers::Entry>,
    residuals: Vec<levels::Entry>,
}

impl Fitter {
    pub fn new(family: &'static Family, lone_tag: LoneTag) -> Self {
        Self { family, lone_tag, outliers: Vec::new(), residuals: Vec::new() }
    }

    /// Clears `used` on the sightings that do not fit.
    pub fn fit(&mut self, found: &mut Found, start: &Unknowns) -> Result<Fit, Reason> {
        let sightings = &mut found.sightings;
        let first = self.without_outliers(sightings, *start);
        let fit =
            first.and_then(|first| self.with_learned_errors(sightings, first)).ok_or(Reason::Unproven)?;
        proof::check(found, self.family)?;
        if fit.misfit.size.abs() > WORST_SIZE_ERROR {
            return Err(Reason::TagSize(1.0 + fit.misfit.size));
        }
        Ok(fit)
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
        // Two tags reveal hardly more of their errors than one: the pose absorbs seven of their 16 modes.
        let least_shape_px = if count <= 2 || is_lone { self.lone_tag.shape_px } else { 0.0 };
        // New weights move a fit of many tags so little that one step is exact.
        let tolerance = if sightings.len() > FEW { f64::INFINITY } else { TOLERANCE_OF_FEW };
        let (mut levels, mut rival) = (Levels::TYPICAL, None);
        for _ in 0..if count <= FEW { ROUNDS_FOR_FEW } else { ROUNDS_FOR_MANY } {
            let covariance = best.linear.normal.covariance()?;
            levels =
                levels.learn(sightings, &best.unknowns, &covariance, least_shape_px, &mut self.residuals)?;
            best = self.settle(sightings, best.unknowns, tolerance)?;
            rival = may_mirror.then(|| self.rival(sightings, &mut best)).flatten();
        }
        Some(Fit {
            unknowns: best.unknowns,
            chi2: best.chi2,
            linear: best.linear,
            levels,
            lone_growth: is_lone.then_some(self.lone_tag.growth),
            rival: rival.map(|rival| (rival.unknowns.camera_from_map, rival.chi2)),
            misfit: Misfit::of(sightings, &best.unknowns),
        })
    }

    /// Fits the mirror image of `best`. Leaves the better of the two there, and returns the other.
    fn rival(&self, sightings: &[Sighting], best: &mut Settled) -> Option<Settled> {
        let camera_from_map =
            mirror(&best.unknowns.camera_from_map, used(sightings).map(|sighting| &sighting.tag));
        let rival =
            self.settle(sightings, Unknowns { camera_from_map, ..best.unknowns }, tolerance(sightings))?;
        Some(if rival.chi2 < best.chi2 { std::mem::replace(best, rival) } else { rival })
    }

    fn settle(&self, sightings: &[Sighting], start: Unknowns, tolerance: f64) -> Option<Settled> {
        let growth = if is_lone(sightings) { self.lone_tag.growth } else { LOOSE_GROWTH };
        let solution = minimize(&Registration { sightings, growth, prior: None }, start, tolerance)?;
        Some(Settled { unknowns: solution.state, chi2: solution.cost, linear: solution.linear })
    }
}

fn tolerance(sightings: &[Sighting]) -> f64 {
    if sightings.len() > FEW { TOLERANCE_OF_MANY } else { TOLERANCE_OF_FEW }
}

/// Whether, beside the best-seen tag, too little shows to check it against.
fn is_lone(sightings: &[Sighting]) -> bool {
    /// A seventh of a whole tag's.
    const FEWEST_OTHER_SAMPLES: f64 = 10.0;
    let samples = || used(sightings).map(|sighting| sighting.alignment.freedom);
    samples().sum::<f64>() - samples().fold(0.0, f64::max) < FEWEST_OTHER_SAMPLES
}

fn is_compact(sightings: &[Sighting], camera_from_map: &Pose) -> bool {
    let mut directions =
        used(sightings).map(|sighting| (camera_from_map * sighting.tag.centre()).coords.normalize());
    directions.next().is_some_and(|first| directions.all(|other| (other - first).norm() < NARROW_RAD))
}
