//! Which calibration holds: the file, else CameraInfo, else the built-in camera at its own size.

use crate::camera::Camera;
use crate::camera::calibration::Calibration;
use crate::camera::frame::Frame;
use crate::error::Result;
use crate::estimate::Reason;
use crate::findings::Finding;
use crate::setup::mount::{Mount, MountSource};
use crate::setup::{CalibrationSource, Setup};
use std::sync::Arc;

#[derive(Clone, Debug)]
pub struct CalibrationChoice {
    calibration: Calibration,
    source: CalibrationSource,
    /// A CameraInfo that cannot be used leaves none: another camera's would give a wrong pose.
    camera: Result<Arc<Camera>>,
    rectified: bool,
    scaled: bool,
    /// The last CameraInfo came from a driver with no calibration.
    uncalibrated: bool,
}

impl CalibrationChoice {
    pub fn new(setup: &Setup) -> Self {
        let config = &setup.config.camera;
        Self {
            calibration: setup.calibration.clone(),
            source: setup.calibration_source.clone(),
            camera: setup.calibration.camera(config.rectified).map(Arc::new),
            rectified: config.rectified,
            scaled: config.scaled,
            uncalibrated: false,
        }
    }

    /// Takes the calibration of a CameraInfo, whatever its stamp.
    pub fn offer(&mut self, offered: &Calibration) {
        if !matches!(self.source, CalibrationSource::BuiltIn | CalibrationSource::Info) {
            return;
        }
        let has_projection = self.rectified && offered.projection().is_some();
        self.uncalibrated = offered.matrix.m11 == 0.0 && !has_projection;
        let is_new = self.source != CalibrationSource::Info || self.calibration != *offered;
        if is_new && !self.uncalibrated {
            self.calibration = offered.clone();
            self.source = CalibrationSource::Info;
            self.camera = offered.camera(self.rectified).map(Arc::new);
        }
    }

    /// With `camera.scaled`, follows the size of the frames.
    pub fn adapt(&mut self, frame: &Frame) {
        if self.scaled
            && self.camera_for(frame).is_err()
            && let Some(scaled) = self.scaled_to(frame)
        {
            self.camera = scaled.camera(self.rectified).map(Arc::new);
        }
    }

    fn scaled_to(&self, frame: &Frame) -> Option<Calibration> {
        if !self.is_given() {
            return None;
        }
        self.calibration.scaled_to([frame.width, frame.height])
    }

    pub fn camera_for(&self, frame: &Frame) -> Result<&Arc<Camera>, Reason> {
        let camera = match &self.camera {
            Ok(camera) => camera,
            Err(error) => return Err(Reason::NoCalibration(format!("CameraInfo: {error}"))),
        };
        if [camera.width, camera.height] == [frame.width, frame.height] {
            return Ok(camera);
        }
        let cure = if self.uncalibrated {
            &Finding::Uncalibrated.to_string()
        } else if self.scaled_to(frame).is_some() {
            "if the images were only scaled, and not cropped, set camera.scaled; else pass their \
             own calibration with camera.file (--camera)"
        } else {
            "pass this camera's calibration with camera.file (--camera), or make one with \
             `pnp_obs survey --camera-out`"
        };
        Err(Reason::NoCalibration(format!(
            "{} is for {}x{} images, but the image is {}x{}; {cure}",
            self.source, camera.width, camera.height, frame.width, frame.height
        )))
    }

    pub fn camera(&self) -> Option<&Camera> {
        self.camera.as_deref().ok()
    }

    pub fn calibration(&self) -> &Calibration {
        &self.calibration
    }

    pub fn source(&self) -> &CalibrationSource {
        &self.source
    }

    pub fn is_given(&self) -> bool {
        self.source != CalibrationSource::BuiltIn
    }

    pub fn is_rectified(&self) -> bool {
        self.rectified
    }

    /// Whether the Nano+'s mount stands in for that of another camera.
    pub fn is_guessing(&self, mount: &Mount) -> bool {
        mount.source == MountSource::BuiltIn && !self.calibration.is_like_nanoplus()
    }

    /// What may make poses through this `mount` wrong, though no frame can show it.
    pub fn findings(&self, mount: &Mount, body_frame: &str) -> Vec<Finding> {
        let mut findings = Vec::new();
        let lacks_projection =
            self.calibration.projection().is_none() && self.calibration.distorts();
        if self.uncalibrated {
            findings.push(Finding::Uncalibrated);
        } else if self.rectified && lacks_projection {
            findings.push(Finding::NoProjection { calibration: self.source.to_string() });
        }
        if self.is_guessing(mount) {
            findings.push(Finding::BuiltInMount { body: body_frame.into() });
        }
        findings.extend(mount.finding());
        findings
    }
}
