//! Which calibration holds: the file, else CameraInfo, else the built-in camera at its own size.

use crate::camera::Camera;
use crate::camera::calibration::Calibration;
use crate::camera::frame::Frame;
use crate::error::Result;
use crate::estimate::Reason;
use crate::formats::messages::{CameraInfo, Message};
use crate::formats::settings::config::CameraConfig;

#[derive(Clone, Debug, PartialEq)]
enum Source {
    BuiltIn,
    Info,
    File(String),
}

#[derive(Clone, Debug)]
pub struct Cameras {
    calibration: Calibration,
    /// A CameraInfo that cannot be used leaves none: another camera's would give a wrong pose.
    camera: Result<Camera>,
    source: Source,
    pub rectified: bool,
    scaled: bool,
    /// The last CameraInfo came from a driver with no calibration.
    uncalibrated: bool,
}

const UNCALIBRATED: &str = "CameraInfo is ignored, because the camera is uncalibrated (K is zero); calibrate it, or set \
     camera.file";

/// Where image_transport puts the CameraInfo of an image topic.
pub fn sibling_info_topic(image_topic: &str) -> String {
    let raw = image_topic.strip_suffix("/compressed").unwrap_or(image_topic);
    format!("{}camera_info", &raw[..raw.rfind('/').map_or(0, |slash| slash + 1)])
}

impl Cameras {
    /// `calibration` is that of `config.file`, or else the built-in one.
    pub fn new(calibration: Calibration, config: &CameraConfig) -> Self {
        Self {
            camera: calibration.camera(config.rectified),
            calibration,
            source: config
                .file
                .as_ref()
                .map_or(Source::BuiltIn, |path| Source::File(path.display().to_string())),
            rectified: config.rectified,
            scaled: config.scaled,
            uncalibrated: false,
        }
    }

    /// Takes a serialised CameraInfo, whatever its stamp.
    pub fn offer(&mut self, bytes: &[u8]) {
        if let (Ok(info), Source::BuiltIn | Source::Info) =
            (CameraInfo::decode(bytes), &self.source)
        {
            let calibration = info.calibration();
            self.uncalibrated = calibration.matrix.m11 == 0.0
                && !(self.rectified && calibration.projection().is_some());
            if !self.uncalibrated
                && (self.source != Source::Info || self.calibration != calibration)
            {
                self.camera = calibration.camera(self.rectified);
                self.source = Source::Info;
                self.calibration = calibration;
            }
        }
    }

    /// With `camera.scaled`, follows the size of the frames.
    pub fn adapt(&mut self, frame: &Frame) {
        if self.scaled
            && self.for_frame(frame).is_err()
            && let Some(scaled) = self.scaled_to(frame)
        {
            self.camera = scaled.camera(self.rectified);
        }
    }

    fn scaled_to(&self, frame: &Frame) -> Option<Calibration> {
        self.calibration.scaled_to([frame.width, frame.height]).filter(|_| self.is_given())
    }

    pub fn is_given(&self) -> bool {
        self.source != Source::BuiltIn
    }

    pub fn for_frame(&self, frame: &Frame) -> Result<&Camera, Reason> {
        let camera = self
            .camera
            .as_ref()
            .map_err(|error| Reason::NoCalibration(format!("CameraInfo: {error}")))?;
        if (camera.width, camera.height) == (frame.width, frame.height) {
            return Ok(camera);
        }
        let cure = if self.uncalibrated {
            UNCALIBRATED
        } else if self.scaled_to(frame).is_some() {
            "if the images were only scaled, and not cropped, set camera.scaled; else pass their \
             own calibration with camera.file (--camera)"
        } else {
            "pass this camera's calibration with camera.file (--camera), or make one with \
             `pnp_obs survey --camera-out`"
        };
        let sizes = format!(
            "is for {}x{} images, but the image is {}x{}",
            camera.width, camera.height, frame.width, frame.height
        );
        Err(Reason::NoCalibration(format!("{} {sizes}; {cure}", self.source())))
    }

    pub fn camera(&self) -> Option<&Camera> {
        self.camera.as_ref().ok()
    }

    pub fn calibration(&self) -> &Calibration {
        &self.calibration
    }

    pub fn source(&self) -> &str {
        match &self.source {
            Source::BuiltIn => "the built-in Nano+ calibration",
            Source::Info => "CameraInfo",
            Source::File(path) => path,
        }
    }

    /// What is wrong with the calibration, though there may be poses all the same.
    pub fn warning(&self) -> Option<String> {
        let calibration = &self.calibration;
        if self.uncalibrated {
            Some(UNCALIBRATED.into())
        } else if self.rectified && calibration.projection().is_none() && calibration.distorts() {
            Some(format!(
                "camera.rectified is set, but {} has distortion and no P (projection_matrix), so \
                 K stands in for it; the range is wrong unless the images were rectified to K. \
                 Give the rectified images' own calibration, or use the raw images",
                self.source()
            ))
        } else {
            None
        }
    }
}
