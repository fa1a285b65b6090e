//! A pose from each frame of one camera, as the settings configure it.

pub mod calibration;
mod displacement;
mod inspector;
pub mod tag_poses;
pub mod tags;
#[cfg(test)]
mod tests;

use crate::camera::frame::Frame;
use crate::error::Result;
use crate::estimate::covariance::{CovarianceOptions, KnownError};
use crate::estimate::{Conditions, Inertial, Observation, Reason};
use crate::formats::settings::Settings;
use crate::setup::Setup;
use calibration::CalibrationChoice;
use tags::TagLocator;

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
    pub(crate) calibration: CalibrationChoice,
    pub(crate) tags: TagLocator,
    covariance: CovarianceOptions,
}

impl Locator {
    /// Loads the calibration and the map that the settings name.
    pub fn new(settings: &Settings) -> Result<Self> {
        let mut locator = Self::with(&Setup::new(settings)?)?;
        locator.tags.take_time();
        Ok(locator)
    }

    pub(crate) fn with(setup: &Setup) -> Result<Self> {
        let body_from_camera = &setup.camera.mount.body_from_sensor;
        Ok(Self {
            calibration: CalibrationChoice::new(setup),
            tags: TagLocator::new(setup)?,
            covariance: setup.covariance_options(body_from_camera, KnownError::default()),
        })
    }

    /// The pose from one frame. Its stamp, in nanoseconds, says how far the camera may have moved.
    ///
    /// The first frame, and any that comes half a second after the last, is searched thoroughly if
    /// need be. In a quicker stream that search is spread over many frames.
    pub fn locate(&mut self, frame: &Frame, stamp_ns: i64) -> Result<&Observation, Reason> {
        self.calibration.adapt(frame);
        let camera = self.calibration.camera_for(frame)?;
        let conditions =
            Conditions { stamp: stamp_ns, imu: Inertial::default(), covariance: &self.covariance };
        self.tags.locate(frame, camera, &conditions)?;
        self.tags.inspect(frame, camera, stamp_ns);
        Ok(self.tags.observation())
    }
}
