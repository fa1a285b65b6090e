//! Frame in, observation or reason out. It knows nothing of ROS, files or clocks.
//!
//! docs/method.md explains the whole. From the pixels upward: [`cells`], [`edges`] and [`shift`]
//! read one tag, [`align`] settles it, [`register`] does that for all in view, and [`fit`] finds
//! the pose. [`detect`] and [`pnp`] make the first guess when there is no prediction.

pub mod align;
mod cells;
pub mod detect;
mod edges;
mod fit;
mod misfit;
mod observation;
mod outliers;
pub mod pnp;
mod register;
mod regression;
mod shift;
mod sighting;
mod spread;
mod stencil;
#[cfg(test)]
mod tests;
pub mod warp;

pub use fit::LoneTag;
pub use misfit::WRONG_RADIAL;
pub use observation::{Observation, Reason, Verdict};

use crate::camera::Camera;
use crate::camera::frame::Frame;
use crate::error::Result;
use crate::geometry::covariance::{Angles, body_jacobian, is_positive_definite, propagate, sigmas, widen};
use crate::geometry::statistics::rms;
use crate::geometry::trajectory::blend;
use crate::geometry::{Pose, Stamp, nanoseconds};
use crate::map::TagMap;
use detect::{Detection, Detector};
use fit::Fit;
use nalgebra::{Matrix6, Vector6};
use observation::SeenTag;
use pnp::Match;
use register::{Registrar, View};
use std::sync::Arc;
use warp::Warp;

/// A tag size that is wrong by more than this share gives no pose.
const WORST_SIZE_ERROR: f64 = 0.04;

#[derive(Clone, Debug)]
pub struct Options {
    pub body_from_camera: Pose,
    pub tracking: bool,
    pub angles: Angles,
    /// Published in place of the adaptive covariance.
    pub fixed_covariance: Option<Matrix6<f64>>,
    pub scale: Vector6<f64>,
    pub floor: Vector6<f64>,
    pub lone_tag: LoneTag,
    pub max_sigma_m: f64,
}

pub struct Estimator {
    map: Arc<TagMap>,
    options: Options,
    detector: Detector,
    registrar: Registrar,
    /// The last two poses, as `map_from_camera`, the newer first.
    history: [Option<(Stamp, Pose)>; 2],
    observation: Observation,
}

impl Estimator {
    pub fn new(map: Arc<TagMap>, options: Options) -> Result<Self> {
        let (detector, registrar) = (Detector::new(map.family)?, Registrar::new(&map));
        Ok(Self {
            map,
            options,
            detector,
            registrar,
            history: [None; 2],
            observation: Observation::default(),
        })
    }

    /// The pose from `frame`, which must be of the camera's size. `stamp` serves only to predict.
    pub fn estimate(&mut self, frame: &Frame, camera: &Camera, stamp: Stamp) -> Result<&Observation, Reason> {
        let map = Arc::clone(&self.map);
        let view = View { frame, camera, map: &map };
        let tracked = self.predict(stamp).and_then(|guess| self.track(&view, &guess));
        self.observation.tracked = tracked.is_some();
        let fit = match tracked {
            Some(fit) => fit,
            None => self.search(&view)?,
        };
        self.history = [Some((stamp, fit.unknowns.camera_from_map.inverse())), self.history[0]];
        self.observe(&fit)
    }

    /// The last that [`Estimator::estimate`] gave.
    pub fn observation(&self) -> &Observation {
        &self.observation
    }

    /// Forgets earlier frames, and says where to look in the next one, if anywhere.
    pub fn restart(&mut self, map_from_body: Option<&Pose>) {
        self.history = [map_from_body.map(|pose| (0, pose * self.options.body_from_camera)), None];
    }

    /// `camera_from_map` at `stamp`, at constant velocity.
    fn predict(&self, stamp: Stamp) -> Option<Pose> {
        const LONGEST_S: f64 = 0.25;
        /// Beyond this many times the last interval, jitter in the stamps outweighs the velocity.
        const MOST_INTERVALS: f64 = 3.0;
        let (last_stamp, last) = self.history[0].filter(|_| self.options.tracking)?;
        let recent = |from: Stamp, to: Stamp| {
            to.checked_sub(from).filter(|gap| (1..nanoseconds(LONGEST_S)).contains(gap))
        };
        let onward = self.history[1].and_then(|(earlier_stamp, earlier)| {
            let intervals = recent(last_stamp, stamp)? as f64 / recent(earlier_stamp, last_stamp)? as f64;
            Some(blend(&earlier, &last, 1.0 + intervals.min(MOST_INTERVALS)))
        });
        let mut map_from_camera = onward.unwrap_or(last);
        map_from_camera.rotation.renormalize();
        Some(map_from_camera.inverse())
    }

    /// The fit around a prediction, if at least half of the tags that it promises are there.
    fn track(&mut self, view: &View, guess: &Pose) -> Option<Fit> {
        let fit = self.register(view, guess, &[]).ok()?;
        // Through a wrong lens the outer tags are not where the map puts them. Only a search finds
        // them all, and without them the answer would depend on the prediction.
        let lens_fits = fit.misfit.radial.abs() < misfit::WRONG_RADIAL;
        (lens_fits && 2 * self.registrar.used().count() >= self.registrar.expected).then_some(fit)
    }

    /// Searches the whole image, quickly at first and then thoroughly.
    fn search(&mut self, view: &View) -> Result<Fit, Reason> {
        let mut outcome = Err(Reason::Blank);
        if !is_blank(view.frame) {
            for decimation in Detector::decimations(view.frame) {
                let detections = self.detector.find(view.frame, view.camera, *decimation);
                outcome = self.solve(view, &detections);
                if outcome.is_ok() {
                    break;
                }
            }
        }
        outcome
    }

    /// The fit that most of the tags bear out.
    fn solve(&mut self, view: &View, detections: &[Detection]) -> Result<Fit, Reason> {
        const MOST_GUESSES: usize = 3;
        let matches: Vec<Match> =
            detections.iter().filter_map(|seen| Some((*view.map.get(seen.id)?, *seen))).collect();
        if matches.is_empty() {
            return Err(detections
                .first()
                .map_or(Reason::NoTags, |stranger| Reason::UnmappedTags(stranger.id)));
        }
        let (mut tried, mut first_reason) = (vec![false; matches.len()], None);
        for _ in 0..MOST_GUESSES {
            let Some((guess, group)) = pnp::solve(&matches, &tried, view.camera) else { break };
            tried.iter_mut().zip(&group).for_each(|(tried, member)| *tried |= member);
            let members: Vec<Match> =
                matches.iter().zip(&group).filter(|(_, member)| **member).map(|(seen, _)| *seen).collect();
            match self.register(view, &guess, &members) {
                Ok(fit)
                    if self.registrar.used().count()
                        > matches.iter().filter(|seen| !self.explains(seen)).count() =>
                {
                    return Ok(fit);
                }
                outcome => _ = first_reason.get_or_insert(outcome.err().unwrap_or(Reason::TagsDisagree)),
            }
        }
        let wrong_size = pnp::size_ratio(&matches, view.camera)
            .filter(|ratio| (ratio - 1.0).abs() > 2.0 * WORST_SIZE_ERROR);
        Err(wrong_size.map(Reason::TagSize).or(first_reason).unwrap_or(Reason::Unproven))
    }

    /// Whether the last registration used a detection's tag, in the place where it was detected.
    fn explains(&self, (tag, seen): &Match) -> bool {
        let centre = |warp: &Warp| warp.ray([0.0, 0.0]).normalize();
        let near = |warp: &Warp| {
            (centre(warp) - centre(&seen.warp)).norm()
                < (seen.rays[0].normalize() - centre(&seen.warp)).norm()
        };
        self.registrar.used().any(|sighting| sighting.tag.id == tag.id && near(&sighting.alignment.warp))
    }

    fn register(&mut self, view: &View, guess: &Pose, detected: &[Match]) -> Result<Fit, Reason> {
        let fit = self.registrar.register(view, guess, detected, &self.options.lone_tag)?;
        if fit.misfit.size.abs() > WORST_SIZE_ERROR {
            return Err(Reason::TagSize(1.0 + fit.misfit.size));
        }
        Ok(fit)
    }

    /// Moves a fit to the body frame.
    fn observe(&mut self, fit: &Fit) -> Result<&Observation, Reason> {
        let (options, observation) = (&self.options, &mut self.observation);
        let body_pose = |camera_from_map: &Pose| (options.body_from_camera * camera_from_map).inverse();
        let map_from_body = body_pose(&fit.unknowns.camera_from_map);
        let jacobian = options.angles.world_jacobian(&map_from_body)
            * body_jacobian(&fit.unknowns.camera_from_map, &options.body_from_camera);
        let mut covariance = propagate(&jacobian, &fit.covariance);
        if let Some(rival) = &fit.rival {
            let offset = options.angles.error(&body_pose(rival), &map_from_body);
            covariance += offset * offset.transpose();
        }
        let [sigma_m, _] = sigmas(&covariance);
        let lens_bias = jacobian * fit.misfit.lens_bias;
        covariance += lens_bias * lens_bias.transpose();
        observation.covariance =
            options.fixed_covariance.unwrap_or_else(|| widen(&covariance, &options.scale, &options.floor));
        if sigma_m > options.max_sigma_m
            || !is_positive_definite(&covariance)
            || !is_positive_definite(&observation.covariance)
        {
            return Err(Reason::Uncertain(sigma_m));
        }

        observation.tags.clear();
        observation.tags.extend(self.registrar.sightings.iter().map(|sighting| {
            SeenTag {
                id: sighting.tag.id,
                verdict: if sighting.used { Verdict::Used } else { Verdict::Moved },
                warp: sighting.alignment.warp,
                residual_px: sighting
                    .residual(&fit.unknowns)
                    .map_or(f64::NAN, |(residual, _)| sighting.residual_px(&residual)),
            }
        }));
        let misread = |tag| SeenTag {
            verdict: Verdict::Misread,
            warp: fit.unknowns.warp(tag),
            residual_px: f64::NAN,
            id: tag.id,
        };
        observation.tags.extend(self.registrar.misread.iter().map(misread));
        observation.tags.sort_unstable_by_key(|tag| tag.id);
        observation.residual_px = rms(observation
            .tags
            .iter()
            .filter(|tag| tag.verdict == Verdict::Used)
            .map(|tag| tag.residual_px));
        observation.map_from_body = map_from_body;
        observation.camera_from_map = fit.unknowns.camera_from_map;
        observation.misfit = fit.misfit;
        Ok(observation)
    }
}

/// Whether a frame has too little contrast to hold a readable tag.
fn is_blank(frame: &Frame) -> bool {
    const LEAST_RANGE: u8 = 8;
    let (darkest, brightest) = frame
        .rows()
        .step_by(3)
        .flatten()
        .fold((u8::MAX, 0), |(low, high), grey| (low.min(*grey), high.max(*grey)));
    brightest - darkest < LEAST_RANGE
}
