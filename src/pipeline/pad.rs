//! Looks for the landing circle, with `pad.enabled`.

use super::ports::{Capture, Output, Sink};
use super::status::Status;
use crate::camera::Camera;
use crate::geometry::history::Stamped;
use crate::pad::PadTracker;
use crate::setup::Setup;
use nalgebra::Vector6;

pub struct PadStage {
    tracker: Option<PadTracker>,
    /// Whether the last frame showed the circle.
    is_in_view: Option<bool>,
}

impl PadStage {
    pub fn new(setup: &Setup) -> Self {
        let config = &setup.config.pad;
        let tracker = config.enabled.then(|| PadTracker::new(config.radius, config.velocity_sigma));
        Self { tracker, is_in_view: None }
    }

    pub fn adopt(&mut self, old: &Setup, new: &Setup) {
        if new.config.pad != old.config.pad
            || !new.has_lens_of(old)
            || new.camera.mount != old.camera.mount
        {
            *self = Self::new(new);
        }
    }

    pub fn add_twist(&mut self, twist: &Stamped<Vector6<f64>>) {
        if let Some(tracker) = &mut self.tracker {
            tracker.add_velocity(twist.stamp, twist.value);
        }
    }

    pub fn observe(&mut self, capture: &Capture, camera: &Camera, sink: &mut Sink) {
        let Some(tracker) = &mut self.tracker else { return };
        let stamp = capture.stamp;
        let pad = tracker.observe(&capture.frame, camera, &capture.body_from_camera, stamp);
        self.is_in_view = Some(pad.is_some());
        sink(Output::Pad { stamp, pad: pad.as_ref(), has_velocity: tracker.has_velocity() });
    }

    pub fn report(&self, status: &mut Status) {
        let has_velocity = self.tracker.as_ref().is_some_and(PadTracker::has_velocity);
        let state = match self.is_in_view {
            None => return,
            Some(false) => "not in view",
            Some(true) if has_velocity => "in view",
            Some(true) => "in view, but no velocity is coming, so its scale cannot be learned",
        };
        status.add("pad", state);
    }
}
