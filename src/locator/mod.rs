//! The estimator as settings configure it, with its choice of calibration and mount.

pub mod advice;
pub mod cameras;
pub mod clouds;
pub mod mount;
mod odometry;
pub mod overlay;
mod readout;
pub mod sensor;
mod setup;
pub mod sweep;
pub mod tags;

pub use setup::{Provenance, Setup};

use crate::camera::frame::Frame;
use crate::error::Result;
use crate::estimate::{Estimator, Observation, Reason, SeenTag};
use crate::floor::Odometer;
use crate::formats::settings::Settings;
use mount::Mount;
use overlay::Overlay;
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
    /// With the calibration and the mount of the last frame.
    pub(crate) setup: Setup,
    pub(crate) odometer: Odometer,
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
            setup: setup.clone(),
            odometer: Odometer::default(),
            negative: setup.config.map.inverted.then(Vec::new),
        })
    }

    /// The estimator works in the camera's frame, so it carries on through a change of mount.
    pub(crate) fn remount(&mut self, mount: Mount) {
        if mount != self.setup.camera.mount {
            self.setup.camera.mount = mount;
            self.estimator.options = self.setup.options();
        }
    }

    /// The pose from one frame. Its stamp, in nanoseconds, says how far the camera may have moved.
    ///
    /// The first frame, and any that comes half a second after the last, is searched thoroughly if
    /// need be. In a quicker stream that search is spread over many frames.
    pub fn locate(&mut self, frame: &Frame, stamp_ns: i64) -> Result<&Observation, Reason> {
        let frame = &self.negative.as_mut().map_or(*frame, |memory| frame.negative(memory));
        self.setup.cameras.adapt(frame);
        self.estimator.forget_target();
        self.estimator.estimate(frame, self.setup.cameras.for_frame(frame)?, stamp_ns)
    }

    /// The last pose that [`Locator::locate`] gave.
    pub(crate) fn observation(&self) -> &Observation {
        self.estimator.observation()
    }

    /// The tags that the last pose rests on.
    pub(crate) fn tag_poses(&self) -> Vec<TagPose> {
        self.setup.cameras.camera().map_or(Vec::new(), |camera| {
            tags::tag_poses(self.observation(), camera, &self.setup.map)
        })
    }

    /// The mapped tags that were seen in the last frame, which was refused for this `reason`.
    pub(crate) fn refused_tags(&self, reason: &Reason) -> Vec<SeenTag> {
        match reason {
            Reason::BadImage(_)
            | Reason::BadStamp(_)
            | Reason::NoCalibration(_)
            | Reason::NoMount(_)
            | Reason::Fault(_) => Vec::new(),
            _ => self.estimator.refused_tags(),
        }
    }

    /// A drawing of what was seen in the last frame, given its `refusal` if it had no pose.
    pub(crate) fn overlay(&self, refusal: Option<&Reason>) -> Overlay {
        match (refusal, self.setup.cameras.camera()) {
            (None, Some(camera)) => Overlay::of_pose(self.observation(), camera, &self.setup.map),
            (Some(reason), camera) => {
                Overlay::of_refusal(reason, &self.refused_tags(reason), camera)
            }
            _ => Overlay::default(),
        }
    }
}
