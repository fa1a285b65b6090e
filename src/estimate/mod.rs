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
pub use observation::{Observation, SeenTag, Verdict};

use crate::camera::Camera;
use crate::camera::frame::Frame;
use crate::error::Result;
use crate::geometry::{Pose, Stamp};
use crate::map::TagMap;
use align::Aligner;
use covariance::Uncertainty;
use fit::{Fit, Fitter};
use model::View;
use predict::Motion;
use search::{Guess, Searcher};
use std::sync::Arc;

#[derive(Clone, Debug)]
pub struct Options {
    pub tracking: bool,
    pub search: search::Method,
    pub lone_tag: LoneTag,
    /// Of a rolling shutter.
    pub readout: Option<Readout>,
    pub covariance: covariance::Options,
}

pub struct Estimator {
    map: Arc<TagMap>,
    pub options: Options,
    motion: Motion,
    searcher: Searcher,
    aligner: Aligner,
    fitter: Fitter,
    observation: Observation,
    /// What the IMU says of the next frame.
    pub imu: Inertial,
}

impl Estimator {
    pub fn new(map: Arc<TagMap>, options: Options) -> Result<Self> {
        Ok(Self {
            motion: Motion::default(),
            searcher: Searcher::new(map.family, options.search)?,
            aligner: Aligner::new(map.family),
            fitter: Fitter::new(options.lone_tag, options.readout),
            observation: Observation::default(),
            imu: Inertial::default(),
            map,
            options,
        })
    }

    /// The pose from `frame`, which must be of the camera's size. `stamp` serves only to predict.
    pub fn estimate(
        &mut self,
        frame: &Frame,
        camera: &Camera,
        stamp: Stamp,
    ) -> Result<&Observation, Reason> {
        let readout_motion = self.fitter.begin(stamp, std::mem::take(&mut self.imu));
        let view = View { frame, camera, map: &Arc::clone(&self.map), readout_motion };
        let predicted = self.motion.predict(stamp).filter(|_| self.options.tracking);
        let tracked = predicted.and_then(|pose| self.track(&view, stamp, pose));
        self.observation.tracked = tracked.is_some();
        let solution = tracked.map_or_else(|| self.search(&view, stamp), Ok);
        self.searcher.note(stamp, solution.is_ok());
        let (fit, uncertainty) = solution?;
        self.observation.velocity = self.motion.velocity(stamp, &fit.unknowns.camera_from_map);
        self.motion.note(stamp, &fit.unknowns.camera_from_map);
        self.fitter.note(&fit);
        self.observation.fill(
            &fit,
            &self.aligner.found,
            uncertainty,
            &self.options.covariance.body_from_camera,
        );
        self.observation
            .uncertainty
            .too_wide_m
            .map_or(Ok(&self.observation), |sigma_m| Err(Reason::Uncertain(sigma_m)))
    }

    /// Aligns the mapped tags around a guess, fits the pose to them, and finds its covariance.
    fn register(
        &mut self,
        view: &View,
        stamp: Stamp,
        guess: &Guess,
    ) -> Result<(Fit, Uncertainty), Reason> {
        let start = self.aligner.align(view, guess);
        let fit = self.fitter.fit(&mut self.aligner.found, &start, view)?;
        let velocity = self.motion.velocity(stamp, &fit.unknowns.camera_from_map);
        let uncertainty = Uncertainty::of(
            &fit,
            &self.aligner.found.observations,
            view,
            velocity,
            &self.options.covariance,
        )?;
        Ok((fit, uncertainty))
    }

    /// The solution around a prediction, if at least half of the tags that it promises are there.
    fn track(
        &mut self,
        view: &View,
        stamp: Stamp,
        camera_from_map: Pose,
    ) -> Option<(Fit, Uncertainty)> {
        let (fit, uncertainty) =
            self.register(view, stamp, &Guess { camera_from_map, detected: Vec::new() }).ok()?;
        // Through a wrong lens the outer tags are not where the map puts them. Only a search finds
        // them all, and without them the answer would depend on the prediction.
        let lens_fits = fit.misfit.radial.abs() < WRONG_RADIAL;
        (lens_fits && 2 * self.aligner.found.used().count() >= self.aligner.found.expected)
            .then_some((fit, uncertainty))
    }

    /// The first solution that most of the detected tags bear out, from the quickest search that
    /// gives one.
    fn search(&mut self, view: &View, stamp: Stamp) -> Result<(Fit, Uncertainty), Reason> {
        self.aligner.found.clear();
        self.searcher.begin(view, stamp)?;
        while let Some(guess) = self.searcher.next_guess(view) {
            let outcome = self.register(view, stamp, &guess);
            let found = &self.aligner.found;
            match outcome {
                Ok(solution) if self.searcher.accepts(&found.observations, found.expected) => {
                    return Ok(solution);
                }
                Ok(_) => self.searcher.note_failure(Reason::TagsDisagree, &found.observations),
                Err(reason @ Reason::Uncertain(_)) => {
                    self.searcher.note_failure(reason, &found.observations)
                }
                Err(reason) => {
                    self.searcher.note_failure(reason, &found.observations);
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

    /// The last that [`Estimator::estimate`] gave.
    pub fn observation(&self) -> &Observation {
        &self.observation
    }

    pub fn forget_target(&mut self) {
        self.observation.uncertainty.target = None;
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
    pub fn restart(&mut self, map_from_body: Option<&Pose>) {
        self.motion = Motion::default();
        self.fitter.forget();
        if let Some(pose) = map_from_body {
            self.motion.note(0, &(pose * self.options.covariance.body_from_camera).inverse());
        }
    }
}
