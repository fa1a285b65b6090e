//! Pairs each point with the model, moves the scan, and again; then judges whether it has found the
//! model.

use super::clutter::NearInClutter;
use super::information::{CloudInformation, PARTS, Pivot, PointPair};
use super::scan::{Scan, ScanPoint, gather_neighbours, sample};
use super::sensor::{Sensitivity, view_axis};
use super::{CloudModel, CloudOptions, FEWEST_POINTS, Registration};
use crate::findings::phrases::CloudReason;
use crate::geometry::solver::huber;
use crate::geometry::statistics::{median, rms};
use crate::geometry::{Pose, motion};
use nalgebra::Vector3;
use std::cell::LazyCell;

/// In standard deviations: the limit for outliers, and where a pair's pull stops growing.
const OUTLYING_SIGMAS: f64 = 6.0;
const KNEE: f64 = 2.0;
/// A Gaussian's standard deviation over its median size.
const MEDIAN_TO_SIGMA: f64 = 1.4826;
/// The limit narrows by at most this factor a step, or a floor that fits would shut out the walls
/// that do not yet.
const NARROWING: f64 = 0.6;
/// A normal that is this uncertain counts half.
const UNCERTAIN_TILT_RAD2: f64 = 0.1 * 0.1;
/// The scan is first brought near with so few of its points.
const FIRST_POINTS: usize = 500;
const MOST_STEPS: usize = 60;
/// A step that moves the points by less than this share of their noise is the last: of the few, and
/// of all.
const SETTLED: [f64; 2] = [0.2, 0.03];
/// Shares of the scan's radius: what single precision leaves, a misfit that is harmless, and noise
/// that leaves no shape.
const FINEST_NOISE: f64 = 1e-7;
const HARMLESS: f64 = 0.003;
const SHAPELESS: f64 = 0.25;
/// Noise differs from one point to the next. A wrong fit's residuals are this many times smoother.
const TOO_SMOOTH: f64 = 3.0;
/// Of the surfaces that face any one way, this share must fit.
const LEAST_AGREEMENT: f64 = 0.3;

/// Among clutter, the points on the model are sought in a sample so many times larger.
const OVERSAMPLING: usize = 5;

struct Progress {
    pose: Pose,
    sigma_m: f64,
    /// How far the last step moved the points.
    moved_m: f64,
}

pub fn register(
    model: &CloudModel,
    scan: &Scan,
    guess: &Pose,
    options: &CloudOptions,
) -> Result<Registration, CloudReason> {
    let in_order = |mut points: Vec<ScanPoint>| {
        gather_neighbours(&mut points, 2, |point| point.at);
        points
    };
    let whole = in_order(scan.deskewed(options.most_points, &options.twist));
    let more = LazyCell::new(|| scan.deskewed(OVERSAMPLING * options.most_points, &options.twist));
    let nearby = |pose: &Pose| in_order(model.bounds.nearby(&more, pose, options.most_points));
    let mut noise_m = f64::INFINITY;
    let mut attempt = |first: &[ScanPoint]| {
        let mut progress = Progress { pose: *guess, sigma_m: f64::INFINITY, moved_m: 0.0 };
        settle(model, &sample(first, FIRST_POINTS), &mut progress, SETTLED[0]).ok_or_else(lost)?;
        noise_m = noise_m.min(progress.sigma_m);
        let near =
            model.is_among_clutter(&whole, &progress.pose, noise_m).then(|| nearby(&progress.pose));
        refine(model, near.as_deref(), &whole, progress, options, scan.times_s.is_empty())
    };
    // Points outside the bounds are clutter, or else they are the model's and the guess is far off.
    match model.is_among_clutter(&whole, guess, 0.0).then(|| attempt(&nearby(guess))) {
        Some(Ok(found)) => Ok(found),
        _ => attempt(&whole),
    }
}

fn lost() -> CloudReason {
    CloudReason::NotFound("the scan and the model have no surface in common".into())
}

/// Fits the points that are `near` the model among clutter, or else the `whole` sample, and judges
/// the fit.
fn refine(
    model: &CloudModel,
    near: Option<&[ScanPoint]>,
    whole: &[ScanPoint],
    mut progress: Progress,
    options: &CloudOptions,
    is_untimed: bool,
) -> Result<Registration, CloudReason> {
    let points = near.unwrap_or(whole);
    let LastStep { mut pairs, information } =
        settle(model, points, &mut progress, SETTLED[1]).ok_or_else(lost)?;
    let mut overlap =
        pairs.iter().filter(|pair| pair.is_used()).count() as f64 / points.len() as f64;
    if near.is_some() {
        let limit_m = OUTLYING_SIGMAS * progress.sigma_m;
        overlap = model.bounds.overlap(
            &mut pairs,
            &information,
            [points, whole],
            &progress.pose,
            limit_m,
        );
    }
    judge(&pairs, &information, &progress, overlap, options).map_err(CloudReason::NotFound)?;
    let ahead = view_axis(whole).filter(|_| is_untimed);
    let sensitivity = Sensitivity::of(&information, &pairs, points, &progress.pose, ahead);
    // By their places on the model, or heavy noise would sort them by their residuals.
    let part = pairs.len() / PARTS;
    gather_neighbours(&mut pairs, part, PointPair::foot);
    let used = || pairs.iter().filter(|pair| pair.is_used());
    Ok(Registration {
        model_from_scan: progress.pose,
        points: used().count(),
        residual_m: rms(used().map(|pair| pair.residual_m)),
        sensitivity,
        uncertainty: information.uncertainty(&pairs, FINEST_NOISE * information.pivot.radius_m),
    })
}

struct LastStep {
    pairs: Vec<PointPair>,
    information: CloudInformation,
}

/// Returns the pairs of the last step.
fn settle(
    model: &CloudModel,
    points: &[ScanPoint],
    progress: &mut Progress,
    settled: f64,
) -> Option<LastStep> {
    let mut last = None;
    for _ in 0..MOST_STEPS {
        let placed: Vec<Vector3<f64>> = points
            .iter()
            .map(|point| progress.pose.transform_point(&point.at.into()).coords)
            .collect();
        let pivot = Pivot::of(&placed)?;
        let pose = progress.pose;
        let pair = |(index, placed): (usize, &Vector3<f64>)| {
            let NearInClutter { patch, faces_alike } = match points[index].normal {
                Some(normal) => model.near_in_clutter(
                    placed,
                    &(pose.rotation * normal),
                    &pose.translation.vector,
                )?,
                None => NearInClutter { patch: model.near(placed)?, faces_alike: true },
            };
            let mut pair = PointPair::new(index, placed, &patch, &pivot);
            pair.weight = f64::from(faces_alike);
            Some(pair)
        };
        let mut pairs: Vec<PointPair> = placed.iter().enumerate().filter_map(pair).collect();
        if pairs.len() < FEWEST_POINTS / 2 {
            return None;
        }
        let is_narrowing = narrow(progress, &pairs, &pivot);
        for pair in pairs.iter_mut() {
            weigh(pair, progress.sigma_m);
        }
        let information = CloudInformation::of(&pairs, pivot)?;
        let step = information.step();
        progress.pose =
            Pose::from(pivot.centre) * motion(&step) * Pose::from(-pivot.centre) * progress.pose;
        progress.moved_m = pivot.moved_m(&step);
        last = Some(LastStep { pairs, information });
        if !is_narrowing && progress.moved_m < settled * progress.sigma_m {
            break;
        }
    }
    last
}

/// Takes the noise from the pairs that are still inside the limit. Returns whether it is held above
/// that.
fn narrow(progress: &mut Progress, pairs: &[PointPair], pivot: &Pivot) -> bool {
    let alike = || pairs.iter().filter(|pair| pair.is_used());
    let inside = alike().filter(|pair| pair.distance_m < OUTLYING_SIGMAS * progress.sigma_m);
    let shown = (MEDIAN_TO_SIGMA * median(inside.map(|pair| pair.residual_m.abs())))
        .max(FINEST_NOISE * pivot.radius_m);
    let held = if progress.sigma_m.is_finite() {
        (NARROWING * progress.sigma_m).max(progress.moved_m / 2.0)
    } else {
        rms(alike().map(|pair| pair.distance_m))
    };
    progress.sigma_m = shown.max(held);
    held > shown
}

fn weigh(pair: &mut PointPair, sigma_m: f64) {
    let trust = sigma_m * sigma_m
        / (sigma_m * sigma_m + pair.roughness_m2)
        / (1.0 + pair.tilt_rad2 / UNCERTAIN_TILT_RAD2);
    let robust = huber((pair.residual_m / sigma_m).powi(2), KNEE * KNEE).weight;
    pair.weight *= if pair.distance_m < OUTLYING_SIGMAS * sigma_m { trust * robust } else { 0.0 };
}

fn judge(
    pairs: &[PointPair],
    information: &CloudInformation,
    progress: &Progress,
    overlap: f64,
    options: &CloudOptions,
) -> Result<(), String> {
    let used: Vec<f64> =
        pairs.iter().filter(|pair| pair.is_used()).map(|pair| pair.residual_m.abs()).collect();
    let smoothness = median(used.iter().copied())
        / median(used.chunks_exact(2).map(|two| (two[0] - two[1]).abs()));
    let share = progress.sigma_m / information.pivot.radius_m;
    if overlap < options.least_overlap {
        Err(format!(
            "only {:.0}% of the scan lies on it, which is under cloud.min_overlap",
            100.0 * overlap
        ))
    } else if share > SHAPELESS || (share > HARMLESS && smoothness > TOO_SMOOTH) {
        Err(format!(
            "the scan stays {:.3} m from it, which is more than its own noise",
            progress.sigma_m
        ))
    } else if information.agreement(pairs) < LEAST_AGREEMENT {
        Err("some surfaces fit, but most of those that face another way do not".into())
    } else if progress.moved_m > progress.sigma_m {
        Err("the fit does not settle".into())
    } else {
        Ok(())
    }
}
