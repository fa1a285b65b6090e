//! Frame in, observation or reason out. It knows nothing of ROS, files or clocks.
//!
//! The stages are those of docs/method.md. Each uses only [`model`] and the stages before it.

pub mod model;

mod predict;

pub mod search;

pub mod align;

mod fit;

pub mod covariance;

mod observation;
#[cfg(test)]
mod tests;

pub use fit::{Inertial, LoneTag, Readout, Up, WRONG_RADIAL};
pub use model::Reason;
pub use observation::{Observation, SeenTag, TagVerdict};

use crate::camera::Camera;
use crate::camera::frame::Frame;
use crate::error::Result;
use crate::geometry::{Pose, Stamp};
use crate::map::TagMap;
use align::Aligner;
use covariance::{CovarianceOptions, Uncertainty};
use fit::{Fit, Fitter};
use model::View;
use predict::Motion;
use search::{Guess, Searcher};
use std::sync::Arc;

#[derive(Clone, Debug, PartialEq)]
pub struct EstimatorOptions {
    pub tracking: bool,
    pub search: search::Method,
    pub lone_tag: LoneTag,
    /// Of a rolling shutter.
    pub readout: Option<Readout>,
}

/// What is known of a frame beside its pixels.
pub struct Conditions<'a> {
    /// It serves only to predict.
    pub stamp: Stamp,
    pub imu: Inertial,
    pub covariance: &'a CovarianceOptions,
}

struct Estimate {
    fit: Fit,
    uncertainty: Uncertainty,
}

pub struct Estimator {
    map: Arc<TagMap>,
    tracking: bool,
    motion: Motion,
    searcher: Searcher,
    aligner: Aligner,
    fitter: Fitter,
    observation: Observation,
}

impl Estimator {
    pub fn new(map: Arc<TagMap>, options: EstimatorOptions) -> Result<Self> {
        Ok(Self {
            tracking: options.tracking,
            motion: Motion::default(),
            searcher: Searcher::new(map.family, options.search)?,
            aligner: Aligner::new(map.family),
            fitter: Fitter::new(options.lone_tag, options.readout),
            observation: Observation::default(),
            map,
        })
    }

    /// The pose from `frame`, which must be of the camera's size.
    pub fn estimate(
        &mut self,
        frame: &Frame,
        camera: &Camera,
        conditions: &Conditions,
    ) -> Result<&Observation, Reason> {
        let stamp = conditions.stamp;
        self.observation.uncertainty.target = None;
        let readout_motion = self.fitter.begin(stamp, conditions.imu);
        let view = View { frame, camera, map: &Arc::clone(&self.map), readout_motion };
        let predicted = if self.tracking { self.motion.predict(stamp) } else { None };
        let tracked = predicted.and_then(|pose| self.track(&view, conditions, pose));
        self.observation.tracked = tracked.is_some();
        let outcome = tracked.map_or_else(|| self.search(&view, conditions), Ok);
        self.searcher.note(stamp, outcome.is_ok());
        let Estimate { fit, uncertainty } = outcome?;
        self.observation.velocity = self.motion.velocity(stamp, &fit.unknowns.camera_from_map);
        self.motion.note(stamp, &fit.unknowns.camera_from_map);
        self.fitter.note(&fit);
        let body_from_camera = &conditions.covariance.body_from_camera;
        self.observation.fill(&fit, &self.aligner.found, uncertainty, body_from_camera);
        match self.observation.uncertainty.too_wide_m {
            Some(sigma_m) => Err(Reason::Uncertain(sigma_m)),
            None => Ok(&self.observation),
        }
    }

    /// Aligns the mapped tags around a guess, fits the pose to them, and finds its covariance.
    fn register(
        &mut self,
        view: &View,
        conditions: &Conditions,
        guess: &Guess,
    ) -> Result<Estimate, Reason> {
        let start = self.aligner.align(view, guess);
        let fit = self.fitter.fit(&mut self.aligner.found, &start, view)?;
        let velocity = self.motion.velocity(conditions.stamp, &fit.unknowns.camera_from_map);
        let observations = &self.aligner.found.observations;
        let uncertainty =
            Uncertainty::of(&fit, observations, view, velocity, conditions.covariance)?;
        Ok(Estimate { fit, uncertainty })
    }

    /// The estimate around a prediction, if at least half of the pieces that it promises are there.
    fn track(
        &mut self,
        view: &View,
        conditions: &Conditions,
        camera_from_map: Pose,
    ) -> Option<Estimate> {
        let guess = Guess { camera_from_map, detected: Vec::new() };
        let estimate = self.register(view, conditions, &guess).ok()?;
        // Through a wrong lens the outer tags are not where the map puts them. Only a search finds
        // them all, and without them the answer would depend on the prediction.
        let lens_fits = estimate.fit.misfit.radial.abs() < WRONG_RADIAL;
        let found = &self.aligner.found;
        let pieces = found.used_pieces(view.map);
        let is_borne_out = lens_fits && 2 * pieces >= found.expected;
        let is_disputed = pieces == 1 && self.lone_sheet_is_disputed(view, &camera_from_map);
        (is_borne_out && !is_disputed).then_some(estimate)
    }

    /// If a sheet was laid down wrongly, other tags come into view where no prediction looks.
    fn lone_sheet_is_disputed(&mut self, view: &View, camera_from_map: &Pose) -> bool {
        let Some(tag) = self.aligner.found.used().next().map(|it| it.tag) else { return false };
        let Some(ids) = view.map.sheet_with(tag.id) else { return false };
        let holder = view.map.sheet_of(&tag);
        let view_m = (camera_from_map * tag.centre()).z * view.camera.corner_radius();
        let sees_beyond = view_m > (holder.centre() - view.map.piece_centre(holder)).norm();
        sees_beyond
            && ids.len() < view.map.tags().len()
            && self.searcher.finds_other_than(holder.id, view)
    }

    /// The first estimate that most of the detected tags bear out, from the quickest search that
    /// gives one.
    fn search(&mut self, view: &View, conditions: &Conditions) -> Result<Estimate, Reason> {
        self.aligner.found.clear();
        self.searcher.begin(view, conditions.stamp)?;
        while let Some(guess) = self.searcher.next_guess(view) {
            let outcome = self.register(view, conditions, &guess);
            let found = &self.aligner.found;
            match outcome {
                Ok(estimate)
                    if self.searcher.accepts(&found.observations, found.expected, view.map) =>
                {
                    return Ok(estimate);
                }
                Ok(_) => {
                    self.searcher.note_failure(Reason::TagsDisagree, &found.observations, view.map)
                }
                Err(reason @ Reason::Uncertain(_)) => {
                    self.searcher.note_failure(reason, &found.observations, view.map)
                }
                Err(reason) => {
                    self.searcher.note_failure(reason, &found.observations, view.map);
                    self.searcher.drop_phantom(view.map.family);
                }
            }
        }
        Err(self.searcher.reason(view))
    }

    /// Lets the next frame have a whole search, however long it takes.
    pub fn take_time(&mut self) {
        self.searcher.take_time();
    }

    pub fn map(&self) -> &TagMap {
        &self.map
    }

    /// Goes on with the same map, in which some tags have been moved or left out.
    pub fn amend_map(&mut self, map: Arc<TagMap>) {
        self.map = map;
    }

    /// The last that [`Estimator::estimate`] gave.
    pub fn observation(&self) -> &Observation {
        &self.observation
    }

    /// The target in the last frame, which may have had no pose.
    pub fn target(&self) -> Option<&covariance::Target> {
        self.observation.uncertainty.target.as_ref()
    }

    /// The mapped tags that were seen in the last frame, which had no pose.
    pub fn refused_tags(&self) -> Vec<SeenTag> {
        observation::refused_tags(&self.aligner.found, self.searcher.matches())
    }

    /// Forgets earlier frames, and says where to look in the next one, if anywhere.
    pub fn restart(&mut self, map_from_camera: Option<&Pose>) {
        self.motion = Motion::default();
        self.fitter.forget();
        if let Some(pose) = map_from_camera {
            self.motion.note(0, &pose.inverse());
        }
    }
}
