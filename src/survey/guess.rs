//! A first lens, from no calibration and no map: the one through which the tags look most like
//! squares.

use super::intrinsics::{DISTORTION, Intrinsics, LensModel};
use super::views::SurveyView;
use crate::estimate::search::{Detection, Match, pnp};
use crate::geometry::Pose;
use crate::geometry::statistics::mean;
use crate::map::Tag;
use rayon::prelude::*;

/// The focal lengths that are tried run from a third of the ordinary one to four times.
const FOCAL_STEP: f64 = 1.2;
/// No distortion, the barrel of a wide lens, and a fisheye.
const SHAPES: [(LensModel, [f64; 2]); 3] = [
    (LensModel::PlumbBob, [0.0; 2]),
    (LensModel::PlumbBob, [-0.25, 0.07]),
    (LensModel::Equidistant, [0.0; 2]),
];
const MOST_TRIED_TAGS: usize = 200;
/// Costs of a tag in px²: what noise alone leaves, and one that the lens cannot show at all.
const NOISE: f64 = 0.02;
const LOST_COST: f64 = 100.0;
/// Tags that are all seen head-on fit every focal length, and then the ordinary one wins.
const ORDINARINESS: f64 = 0.01;

pub fn first_lens(views: &[SurveyView], size: [usize; 2]) -> Intrinsics {
    let all: Vec<&Detection> = views.iter().flat_map(|view| &view.seen).collect();
    let some = || all.iter().step_by(all.len().div_ceil(MOST_TRIED_TAGS).max(1));
    let usual = Intrinsics::ordinary(size);
    let trial = |(step, (model, distortion)): (i32, (LensModel, [f64; 2]))| {
        let mut lens = Intrinsics { model, ..usual };
        lens.values[0] *= FOCAL_STEP.powi(step);
        lens.values.rows_mut(DISTORTION.start, 2).copy_from_slice(&distortion);
        let camera = lens.camera()?;
        let cost = |seen: &&Detection| {
            let tag = Tag { id: 0, size: 1.0, map_from_tag: Pose::identity() };
            let matches = [Match { tag, seen: Detection::new(0, seen.corners, &camera)? }];
            Some(
                pnp::refine(&matches, &camera, *pnp::planar_solutions(&matches, &camera).first()?)?
                    .cost,
            )
        };
        let surprise = mean(some().map(|seen| (cost(seen).unwrap_or(LOST_COST) + NOISE).ln()));
        Some((surprise + ORDINARINESS * (f64::from(step) * FOCAL_STEP.ln()).powi(2), lens))
    };
    let trials: Vec<_> = (-6..=8).flat_map(|step| SHAPES.map(|shape| (step, shape))).collect();
    trials
        .into_par_iter()
        .filter_map(trial)
        .min_by(|a, b| a.0.total_cmp(&b.0))
        .map_or(usual, |(_, lens)| lens)
}
