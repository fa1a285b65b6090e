//! The estimator as the settings configure it. The node and the public `Locator` both use this, so
//! they give and refuse the same poses.

use super::displacement::Viewpoint;
use super::inspector::Inspector;
use crate::camera::Camera;
use crate::camera::frame::Frame;
use crate::error::Result;
use crate::estimate::covariance::Target;
use crate::estimate::model::readout_motion::ReadoutMotion;
use crate::estimate::{Conditions, Estimator, Observation, Reason, SeenTag, TagVerdict};
use crate::findings::Finding;
use crate::findings::phrases::{MapOrigin, Refusal};
use crate::geometry::{Pose, Stamp};
use crate::map::TagMap;
use crate::setup::Setup;
use std::sync::Arc;

pub struct TagLocator {
    estimator: Estimator,
    inspector: Inspector,
    readout_s: f64,
    /// With `map.inverted`, the buffer for each frame's negative.
    negative: Option<Vec<u8>>,
    /// The tags' size over that in the map, once a frame has shown it to be wrong. A frame of few
    /// tags cannot show that, so it is refused on the other frame's word.
    wrong_tag_size: Option<f64>,
}

impl TagLocator {
    pub fn new(setup: &Setup) -> Result<Self> {
        Ok(Self {
            estimator: Estimator::new(Arc::clone(&setup.map), setup.estimator_options())?,
            inspector: Inspector::new(Arc::clone(&setup.map))?,
            readout_s: setup.readout_s(),
            negative: setup.config.map.inverted.then(Vec::new),
            wrong_tag_size: None,
        })
    }

    /// Starts afresh only if something that it reads has changed.
    pub fn adopt(&mut self, old: &Setup, new: &Setup) -> Result<()> {
        if !new.has_map_of(old) || !new.has_lens_of(old) {
            *self = Self::new(new)?;
        } else if new.estimator_options() != old.estimator_options() {
            let map = Arc::new(self.inspector.working_map()?);
            self.estimator = Estimator::new(map, new.estimator_options())?;
            self.readout_s = new.readout_s();
        }
        Ok(())
    }

    pub fn locate(
        &mut self,
        frame: &Frame,
        camera: &Camera,
        conditions: &Conditions,
    ) -> Result<&Observation, Reason> {
        let frame = match &mut self.negative {
            Some(buffer) => frame.negative(buffer),
            None => *frame,
        };
        let outcome = self.estimator.estimate(&frame, camera, conditions);
        match outcome {
            Err(Reason::TagSize(ratio)) => self.wrong_tag_size = Some(ratio),
            Ok(observation) if observation.misfit.size_is_right => self.wrong_tag_size = None,
            Err(Reason::UnmappedTags(id)) if self.inspector.leaves_out(id) => {
                return Err(Reason::MovedTag(id));
            }
            _ => {}
        }
        let observation = outcome?;
        match self.wrong_tag_size {
            Some(ratio) => Err(Reason::TagSize(ratio)),
            None => Ok(observation),
        }
    }

    /// Looks for misplaced tags in the frame that has just had a pose. No pose waits for this.
    pub fn inspect(&mut self, frame: &Frame, camera: &Camera, stamp: Stamp) {
        let observation = self.estimator.observation();
        let Some(velocity) = observation.velocity else { return };
        let frame = match &self.negative {
            Some(buffer) => Frame::new(buffer, frame.width, frame.height, frame.width),
            None => Some(*frame),
        };
        let readout = ReadoutMotion { readout_s: self.readout_s, velocity, ..Default::default() };
        let from = Viewpoint { camera, camera_from_map: observation.camera_from_map, readout };
        if frame.is_some_and(|frame| self.inspector.inspect(&frame, &from, observation, stamp))
            && let Ok(map) = self.inspector.working_map()
        {
            self.estimator.amend_map(Arc::new(map));
        }
    }

    pub fn findings(&self, origin: MapOrigin) -> Vec<Finding> {
        self.inspector.findings(origin)
    }

    /// Without the tags that have been found out of place.
    pub fn map(&self) -> &TagMap {
        self.estimator.map()
    }

    /// The last pose that [`TagLocator::locate`] gave.
    pub fn observation(&self) -> &Observation {
        self.estimator.observation()
    }

    /// The landing target in the last frame, which may have had no pose.
    pub fn target(&self) -> Option<&Target> {
        if self.wrong_tag_size.is_some() { None } else { self.estimator.target() }
    }

    /// The mapped tags that were seen in the last frame, which had no pose.
    pub fn refused_tags(&self) -> Vec<SeenTag> {
        self.estimator.refused_tags()
    }

    /// The `reason` that the last frame was refused for, with its tags.
    pub fn refusal(&self, reason: Reason, map: MapOrigin) -> Refusal {
        let mut refusal = Refusal { map, ..Refusal::unsolved(reason) };
        for tag in self.refused_tags() {
            match tag.verdict {
                TagVerdict::Used => refusal.fitting.push(tag.id),
                TagVerdict::Moved | TagVerdict::Misread => refusal.rejected.push(tag.id),
            }
        }
        refusal
    }

    /// Lets the next frame have a whole search, however long it takes.
    pub fn take_time(&mut self) {
        self.estimator.take_time();
    }

    /// Forgets earlier frames, and says where to look in the next one, if anywhere.
    pub fn restart(&mut self, map_from_camera: Option<&Pose>) {
        self.estimator.restart(map_from_camera);
    }
}
