//! The estimator as settings configure it, with its choice of camera and its guard on stamps.
//! The node and the command line both go through here, so a replay predicts the flight.

pub mod advice;
pub mod cameras;
pub mod clouds;
pub mod imu;
pub mod mount;
pub mod overlay;
mod readout;
mod setup;
pub mod stamps;
pub mod tags;

pub use setup::{Provenance, Setup};

use crate::camera::frame::Frame;
use crate::error::Result;
use crate::estimate::{Estimator, Inertial, Observation, Reason, SeenTag, Up};
use crate::formats::image::Decoded;
use crate::formats::settings::Settings;
use crate::geometry::Stamp;
use crate::map::TagMap;
use cameras::Cameras;
use imu::{Reading, Readings};
use nalgebra::UnitQuaternion;
use overlay::Overlay;
use stamps::{Order, Stamps};
use std::sync::Arc;
use tags::TagPose;

/// Gives the body's pose and covariance for each frame of one camera.
///
/// ```
/// use pnp_obs::{Frame, Locator, Reason, Settings};
///
/// let mut settings = Settings::default();
/// settings.set("camera.rectified", "true")?;
/// let mut locator = Locator::new(&settings)?;
///
/// let covered_lens = vec![0; 376 * 240];
/// let frame = Frame::new(&covered_lens, 376, 240, 376).unwrap();
/// match locator.locate(&frame, 1_000_000_000) {
///     Ok(observation) => println!("{}", observation.map_from_body),
///     Err(reason) => assert_eq!(reason, Reason::Blank),
/// }
/// # Ok::<(), pnp_obs::Error>(())
/// ```
pub struct Locator {
    pub(crate) estimator: Estimator,
    pub(crate) cameras: Cameras,
    pub(crate) stamps: Stamps,
    pub(crate) imu: Readings,
    /// The turn from the body to the camera, and the doubt of the IMU's tilt.
    tilt: (UnitQuaternion<f64>, f64),
    map: Arc<TagMap>,
    time_offset: Stamp,
    /// With `map.inverted`, the memory for each frame's negative.
    negative: Option<Vec<u8>>,
}

impl Locator {
    /// Loads the calibration and the map that the settings name.
    pub fn new(settings: &Settings) -> Result<Self> {
        let mut locator = Self::with(&Setup::new(settings)?)?;
        locator.estimator.take_time();
        Ok(locator)
    }

    pub(crate) fn with(setup: &Setup) -> Result<Self> {
        let estimator = Estimator::new(Arc::clone(&setup.map), setup.options())?;
        Ok(Self {
            estimator,
            cameras: setup.cameras.clone(),
            stamps: Stamps::default(),
            imu: Readings::default(),
            tilt: (setup.mount.body_from_camera.rotation.inverse(), setup.config.imu.tilt_sigma_rad),
            map: Arc::clone(&setup.map),
            time_offset: setup.time_offset,
            negative: setup.config.map.inverted.then(Vec::new),
        })
    }

    /// The pose from one frame. Its stamp, in nanoseconds, says how far the camera may have moved.
    ///
    /// The first frame, and any that comes half a second after the last, is searched thoroughly if
    /// need be. In a quicker stream that search is spread over many frames.
    pub fn locate(&mut self, frame: &Frame, stamp_ns: i64) -> Result<&Observation, Reason> {
        let frame = &self.negative.as_mut().map_or(*frame, |memory| frame.negative(memory));
        let (to_camera, sigma_rad) = self.tilt;
        let Reading { up, rate } = self.imu.at(stamp_ns);
        let up = up.map(|up| Up { direction: to_camera * up, sigma_rad });
        self.estimator.imu = Inertial { up, rate: rate.map(|rate| to_camera * rate) };
        self.cameras.adapt(frame);
        self.estimator.estimate(frame, self.cameras.for_frame(frame)?, stamp_ns)
    }

    /// The last pose that [`Locator::locate`] gave.
    pub(crate) fn observation(&self) -> &Observation {
        self.estimator.observation()
    }

    /// The tags that the last pose rests on.
    pub(crate) fn tag_poses(&self) -> Vec<TagPose> {
        self.cameras
            .camera()
            .map_or(Vec::new(), |camera| tags::tag_poses(self.observation(), camera, &self.map))
    }

    /// The mapped tags that were seen in the last frame, which was refused for this `reason`.
    pub(crate) fn refused_tags(&self, reason: &Reason) -> Vec<SeenTag> {
        match reason {
            Reason::BadImage(_) | Reason::BadStamp(_) | Reason::NoCalibration(_) | Reason::Fault(_) => {
                Vec::new()
            }
            _ => self.estimator.refused_tags(),
        }
    }

    /// A drawing of what was seen in the last frame, given its `refusal` if it had no pose.
    pub(crate) fn overlay(&self, refusal: Option<&Reason>) -> Overlay {
        match (refusal, self.cameras.camera()) {
            (None, Some(camera)) => Overlay::of_pose(self.observation(), camera, &self.map),
            (Some(reason), camera) => Overlay::of_refusal(reason, &self.refused_tags(reason), camera),
            _ => Overlay::default(),
        }
    }

    /// Checks a decoded message, and returns its frame and the stamp of its pose.
    pub(crate) fn admit<'a>(&mut self, decoded: &'a Decoded) -> Result<(Frame<'a>, Stamp), Reason> {
        let (stamp, grey) = decoded.as_ref().map_err(|error| Reason::BadImage(error.to_string()))?;
        if self.stamps.admit(*stamp)? == Order::Restarted {
            self.estimator.restart(None);
        }
        self.cameras.adapt(&grey.frame());
        Ok((grey.frame(), stamp + self.time_offset))
    }
}
