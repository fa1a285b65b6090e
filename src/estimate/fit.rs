//! The pose that fits the aligned tags, and its covariance as the frame's own residuals imply it.

use super::misfit::Misfit;
use super::outliers;
use super::pnp::{middle, mirror};
use super::sighting::{Shared, Sighting, Unknowns, used};
use super::spread::{self, FEW};
use crate::geometry::covariance::off_the_tangent;
use crate::geometry::solver::{NormalEquations, Problem, Solution, huber, minimize};
use crate::geometry::{Pose, step_of};
use nalgebra::{Matrix6, Vector6};

/// Between tags, their growth is all but free.
const LOOSE_GROWTH: f64 = 0.05;

/// The errors to assume for a tag that is alone in view, since its own edges cannot reveal them.
/// `shape_px` holds for a pair too.
#[derive(Clone, Copy, Debug)]
pub struct LoneTag {
    pub shape_px: f64,
    pub growth: f64,
}

pub struct Fit {
    pub unknowns: Unknowns,
    /// Of the step in `motion(step) * camera_from_map`.
    pub covariance: Matrix6<f64>,
    /// The mirrored planar solution, if the image does not rule it out.
    pub rival: Option<Pose>,
    pub misfit: Misfit,
}

/// Moves a `predicted` pose to agree with the few tags found so far, to say where the rest are.
pub fn guide(sightings: &[Sighting], predicted: &Pose, start: &Unknowns) -> Unknowns {
    let problem = Registration { sightings, growth: outliers::TYPICAL_GROWTH, prior: Some(predicted) };
    minimize(&problem, *start, 1.0).map_or(*start, |solution| solution.state)
}

/// Rejects the tags that do not fit, learns the errors of the rest, and fits them.
pub fn refine(
    sightings: &mut [Sighting],
    start: &Unknowns,
    lone_tag: &LoneTag,
    scratch: &mut Scratch,
) -> Option<Fit> {
    // A step that lowers χ² by less than the tolerance is the last.
    let many = sightings.len() > FEW;
    let solve_to = |sightings: &[Sighting], start: Unknowns, tolerance: f64| {
        let growth = if is_lone(sightings) { lone_tag.growth } else { LOOSE_GROWTH };
        minimize(&Registration { sightings, growth, prior: None }, start, tolerance).map(Settled::from)
    };
    let solve =
        |sightings: &[Sighting], start: Unknowns| solve_to(sightings, start, if many { 10.0 } else { 0.1 });
    let mut best = solve(sightings, *start)?;
    if outliers::reject(sightings, &best.unknowns, best.cost, &mut scratch.outliers) {
        best = solve(sightings, best.unknowns)?;
    }
    let count = used(sightings).count();
    let may_mirror = count <= 3 || is_compact(sightings, &best.unknowns.camera_from_map);
    // Two tags reveal hardly more of their errors than one: the pose absorbs seven of their 16 modes.
    let least_shape_px = if count <= 2 || is_lone(sightings) { lone_tag.shape_px } else { 0.0 };
    let (mut shared, mut rival) = (Shared::TYPICAL, None);
    // Each round forgets more of the typical errors that the first assumed.
    for round in 0..=if count <= FEW { 3 } else { 2 } {
        if round > 0 {
            shared = spread::learn(
                sightings,
                &best.unknowns,
                &best.normal.covariance()?,
                &shared,
                least_shape_px,
                &mut scratch.spread,
            )?;
            // New weights move a fit of many tags so little that one step is exact.
            best = solve_to(sightings, best.unknowns, if many { f64::INFINITY } else { 0.1 })?;
        }
        if may_mirror {
            let tags = used(sightings).map(|sighting| &sighting.tag);
            rival = solve(
                sightings,
                Unknowns { camera_from_map: mirror(&best.unknowns.camera_from_map, tags), ..best.unknowns },
            );
            if let Some(rival) = rival.as_mut().filter(|rival| rival.cost < best.cost) {
                std::mem::swap(rival, &mut best);
            }
        }
    }

    /// A rival whose χ² is worse by more than this is at least 100,000 times less likely.
    const RULED_OUT: f64 = 25.0;
    // Whatever χ² is still too large by widens the whole, with a few degrees of freedom for doubt.
    let excess = ((best.cost + 6.0) / (8 * count) as f64).max(1.0);
    let mut covariance = best.normal.covariance()?.fixed_view::<6, 6>(0, 0) * excess;
    covariance.m33 += bowing_doubt_m(sightings, &best.unknowns).powi(2);
    let pivot = middle(&best.unknowns.camera_from_map, used(sightings).map(|sighting| &sighting.tag));
    covariance += off_the_tangent(&pivot.coords, &covariance);
    Some(Fit {
        unknowns: best.unknowns,
        covariance,
        rival: rival
            .filter(|rival| rival.cost - best.cost < RULED_OUT * excess)
            .map(|rival| rival.unknowns.camera_from_map),
        misfit: Misfit::of(sightings, &best.unknowns),
    })
}

/// Undoing the bowing moves all tags outward alike, as a change in range would, so an error in it
/// does not average out. It is good to about half of itself.
fn bowing_doubt_m(sightings: &[Sighting], unknowns: &Unknowns) -> f64 {
    let (mut moved, mut outward) = (0.0, f64::MIN_POSITIVE);
    for sighting in used(sightings) {
        let centre = (unknowns.camera_from_map * sighting.tag.centre()).coords;
        moved += sighting.alignment.unbowed * sighting.tag.size / 2.0 * centre.z;
        outward += centre.xy().norm() + sighting.tag.size / 2.0;
    }
    0.5 * moved / outward
}

/// Whether, beside the best-seen tag, too little shows to check it against.
fn is_lone(sightings: &[Sighting]) -> bool {
    const FEWEST_OTHER_SAMPLES: f64 = 10.0;
    let samples = || used(sightings).map(|sighting| sighting.alignment.freedom);
    samples().sum::<f64>() - samples().fold(0.0, f64::max) < FEWEST_OTHER_SAMPLES
}

/// Whether the tags fill so small an angle that perspective may not tell the planar solutions apart.
fn is_compact(sightings: &[Sighting], camera_from_map: &Pose) -> bool {
    const NARROW_RAD: f64 = 0.25;
    let mut directions =
        used(sightings).map(|sighting| (camera_from_map * sighting.tag.centre()).coords.normalize());
    directions.next().is_some_and(|first| directions.all(|other| (other - first).norm() < NARROW_RAD))
}

/// Memory that fits reuse.
#[derive(Default)]
pub struct Scratch {
    outliers: Vec<outliers::Entry>,
    spread: Vec<spread::Entry>,
}

struct Settled {
    unknowns: Unknowns,
    cost: f64,
    normal: NormalEquations<7>,
}

impl From<Solution<Registration<'_>>> for Settled {
    fn from(solution: Solution<Registration>) -> Self {
        Self { unknowns: solution.state, cost: solution.cost, normal: solution.linear }
    }
}

/// The tags' χ², under Huber's loss.
struct Registration<'a> {
    sightings: &'a [Sighting],
    /// The standard deviation of the tags' growth.
    growth: f64,
    prior: Option<&'a Pose>,
}

impl Problem for Registration<'_> {
    type State = Unknowns;
    type Linear = NormalEquations<7>;

    fn linearize(&self, unknowns: &Unknowns) -> Option<(f64, Self::Linear)> {
        /// The 99% point of χ² for a tag's eight modes.
        const KNEE: f64 = 20.1;
        let mut normal = unknowns.growth_prior(self.growth);
        let mut cost = normal.squares;
        for sighting in used(self.sightings) {
            let tag = sighting.linearize(unknowns)?;
            let (loss, weight) = huber(tag.squares, KNEE);
            normal.hessian += tag.hessian * weight;
            normal.gradient += tag.gradient * weight;
            cost += loss;
        }
        if let Some(prior) = self.prior {
            // A prediction is good to about 5 cm and 2°.
            let whitening = Matrix6::from_diagonal(&Vector6::new(20.0, 20.0, 20.0, 30.0, 30.0, 30.0));
            let residual = whitening * step_of(&(unknowns.camera_from_map / prior));
            normal.add(&whitening.insert_column(6, 0.0), &residual, 1.0);
            cost += residual.norm_squared();
        }
        Some((cost, normal))
    }

    fn step(&self, unknowns: &Unknowns, normal: &Self::Linear, damping: f64) -> Option<(Unknowns, f64)> {
        normal.solve(damping).map(|(step, gain)| (unknowns.moved(&step), gain))
    }
}
