//! The pose that fits the aligned tags, and its covariance as the frame's own residuals imply it.

use super::misfit::Misfit;
use super::pnp::mirror;
use super::sighting::{Shared, Sighting};
use super::{outliers, spread};
use crate::geometry::solver::{NormalEquations, Problem, Solution, huber, minimize};
use crate::geometry::{Pose, motion, step_of};
use nalgebra::{Matrix6, Vector6};

/// A fit stops when a step would lower χ² by less than this: a step of a third of σ or less, after
/// which next to nothing is left.
const TOLERANCE: f64 = 0.1;

pub struct Fit {
    pub camera_from_map: Pose,
    /// Of the step in `motion(step) * camera_from_map`.
    pub covariance: Matrix6<f64>,
    /// The mirrored planar solution, if the image does not rule it out.
    pub rival: Option<Pose>,
    pub misfit: Misfit,
}

/// Moves a `predicted` pose to agree with the few tags found so far, to say where the rest are.
pub fn guide(sightings: &[Sighting], predicted: &Pose, start: &Pose) -> Pose {
    let problem = Registration { sightings, prior: Some(predicted) };
    minimize(&problem, *start, 1.0).map_or(*start, |solution| solution.state)
}

/// Rejects the tags that do not fit, learns the errors of the rest, and fits them.
/// `lone_tag_px` is the shape error to expect where there are too few tags to learn it.
pub fn refine(sightings: &mut [Sighting], start: &Pose, lone_tag_px: f64, scratch: &mut Scratch) -> Option<Fit> {
    let solve = |sightings: &[Sighting], start: Pose| minimize(&Registration { sightings, prior: None }, start, TOLERANCE).map(Settled::from);
    let mut best = solve(sightings, *start)?;
    if outliers::reject(sightings, &best.pose, best.cost, &mut scratch.outliers) {
        best = solve(sightings, best.pose)?;
    }
    // Few tags tell less about their errors, so it takes more rounds to forget the typical ones.
    const FEW: usize = 6;
    let used = sightings.iter().filter(|sighting| sighting.used).count();
    let may_mirror = used <= 3 || is_compact(sightings, &best.pose);
    let mut shared = Shared::TYPICAL;
    let mut rival = None;
    for round in 0..=if used <= FEW { 3 } else { 1 } {
        if round > 0 {
            shared = spread::learn(sightings, &best.pose, &best.normal.covariance()?, &shared, lone_tag_px, &mut scratch.spread)?;
            best = solve(sightings, best.pose)?;
        }
        if may_mirror {
            rival = solve(sightings, mirror(&best.pose, sightings.iter().filter(|sighting| sighting.used).map(|sighting| &sighting.tag)));
            if let Some(rival) = rival.as_mut().filter(|rival| rival.cost < best.cost) {
                std::mem::swap(rival, &mut best);
            }
        }
    }

    /// A rival whose χ² is worse by more than this is at least 100,000 times less likely.
    const RULED_OUT: f64 = 25.0;
    let excess = (best.cost / (8 * used - 6) as f64).max(1.0);
    Some(Fit {
        camera_from_map: best.pose,
        covariance: best.normal.covariance()? * excess,
        rival: rival.filter(|rival| rival.cost - best.cost < RULED_OUT * excess).map(|rival| rival.pose),
        misfit: Misfit::of(sightings, &best.pose),
    })
}

/// Whether the tags fill so small an angle that perspective may not tell the planar solutions apart.
fn is_compact(sightings: &[Sighting], camera_from_map: &Pose) -> bool {
    const NARROW_RAD: f64 = 0.25;
    let mut directions = sightings.iter().filter(|sighting| sighting.used).map(|sighting| (camera_from_map * sighting.tag.centre()).coords.normalize());
    directions.next().is_some_and(|first| directions.all(|other| (other - first).norm() < NARROW_RAD))
}

/// Memory that fits reuse.
#[derive(Default)]
pub struct Scratch {
    outliers: Vec<outliers::Entry>,
    spread: Vec<spread::Entry>,
}

struct Settled {
    pose: Pose,
    cost: f64,
    normal: NormalEquations<6>,
}

impl From<Solution<Registration<'_>>> for Settled {
    fn from(solution: Solution<Registration>) -> Self {
        Self { pose: solution.state, cost: solution.cost, normal: solution.linear }
    }
}

/// The tags' χ² as a function of `camera_from_map`, under Huber's loss.
struct Registration<'a> {
    sightings: &'a [Sighting],
    prior: Option<&'a Pose>,
}

impl Problem for Registration<'_> {
    type State = Pose;
    type Linear = NormalEquations<6>;

    fn linearize(&self, camera_from_map: &Pose) -> Option<(f64, Self::Linear)> {
        /// The 99% point of χ² for a tag's eight modes.
        const KNEE: f64 = 20.1;
        let (mut cost, mut normal) = (0.0, NormalEquations::default());
        for sighting in self.sightings.iter().filter(|sighting| sighting.used) {
            let tag = sighting.linearize(camera_from_map)?;
            let (loss, weight) = huber(tag.squares, KNEE);
            normal.hessian += tag.hessian * weight;
            normal.gradient += tag.gradient * weight;
            cost += loss;
        }
        if let Some(prior) = self.prior {
            // A prediction is good to about 5 cm and 2°.
            let whitening = Matrix6::from_diagonal(&Vector6::new(20.0, 20.0, 20.0, 30.0, 30.0, 30.0));
            let residual = whitening * step_of(&(camera_from_map / prior));
            normal.add(&whitening, &residual, 1.0);
            cost += residual.norm_squared();
        }
        Some((cost, normal))
    }

    fn step(&self, camera_from_map: &Pose, normal: &Self::Linear, damping: f64) -> Option<(Pose, f64)> {
        normal.solve(damping).map(|(step, gain)| (motion(&step) * camera_from_map, gain))
    }
}
