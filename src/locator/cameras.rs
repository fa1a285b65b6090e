//! Which calibration holds: the file, else CameraInfo, else the built-in camera at its own size.

use crate::camera::Camera;
use crate::camera::calibration::Calibration;
use crate::camera::frame::Frame;
use crate::camera::lens::Lens;
use crate::error::Result;
use crate::estimate::Reason;
use crate::formats::messages::{CameraInfo, Message};
use std::path::Path;

#[derive(Clone, Debug, PartialEq)]
enum Source {
    BuiltIn,
    Info,
    File(String),
}

#[derive(Clone, Debug)]
pub struct Cameras {
    /// A CameraInfo that cannot be used leaves none: another camera's would give a wrong pose.
    camera: Result<Camera>,
    source: Source,
    rectified: bool,
    /// What the last usable CameraInfo said.
    info: Option<Calibration>,
    /// The last CameraInfo came from a driver with no calibration.
    uncalibrated: bool,
}

const UNCALIBRATED: &str =
    "CameraInfo is ignored, because the camera is uncalibrated (K is zero); calibrate it, or set camera.file";

impl Cameras {
    pub fn new(camera: Camera, file: Option<&Path>, rectified: bool) -> Self {
        let source = file.map_or(Source::BuiltIn, |path| Source::File(path.display().to_string()));
        Self { camera: Ok(camera), source, rectified, info: None, uncalibrated: false }
    }

    /// Takes a serialised CameraInfo, whatever its stamp. Returns whether the camera is now known.
    pub fn offer(&mut self, bytes: &[u8]) -> bool {
        if let Ok(info) = CameraInfo::decode(bytes) {
            self.adopt(info.calibration());
        }
        self.source != Source::BuiltIn
    }

    /// Keeps what CameraInfo told an `earlier` set-up, since it may not be sent again.
    #[cfg(feature = "ros")]
    pub fn inherit(&mut self, earlier: &Self) {
        if let Some(info) = &earlier.info {
            self.adopt(info.clone());
        }
    }

    fn adopt(&mut self, calibration: Calibration) {
        let from_file = matches!(self.source, Source::File(_));
        let usable = calibration.matrix.m11 != 0.0
            || (self.rectified && calibration.rectified_matrix.is_some_and(|p| p.m11 != 0.0));
        self.uncalibrated = !usable && !from_file;
        if usable && self.info.as_ref() != Some(&calibration) {
            if !from_file {
                (self.camera, self.source) = (calibration.camera(self.rectified), Source::Info);
            }
            self.info = Some(calibration);
        }
    }

    pub fn for_frame(&self, frame: &Frame) -> Result<&Camera, Reason> {
        let camera =
            self.camera.as_ref().map_err(|error| Reason::NoCalibration(format!("CameraInfo: {error}")))?;
        if (camera.width, camera.height) == (frame.width, frame.height) {
            return Ok(camera);
        }
        let cure = self.complaint().unwrap_or("pass this camera's calibration with camera.file (--camera)");
        let sizes = format!(
            "is for {}x{} images, but the image is {}x{}",
            camera.width, camera.height, frame.width, frame.height
        );
        Err(Reason::NoCalibration(format!("{} {sizes}; {cure}", self.source())))
    }

    pub fn source(&self) -> &str {
        match &self.source {
            Source::BuiltIn => "the built-in Nano+ calibration",
            Source::Info => "CameraInfo",
            Source::File(path) => path,
        }
    }

    /// What is wrong with CameraInfo, though there may be poses all the same.
    pub fn complaint(&self) -> Option<&'static str> {
        self.uncalibrated.then_some(UNCALIBRATED)
    }

    pub fn is_undistorted(&self) -> bool {
        self.camera.as_ref().is_ok_and(|camera| camera.lens == Lens::Pinhole)
    }
}
