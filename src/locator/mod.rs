//! The estimator as settings configure it, with its choice of camera and its guard on stamps.
//! The node and the command line both go through here, so a replay predicts the flight.

pub mod cameras;
pub mod overlay;
pub mod stamps;

use crate::camera::calibration::Calibration;
use crate::camera::frame::Frame;
use crate::error::{Context, Result};
use crate::estimate::{Estimator, LoneTag, Observation, Options, Reason};
use crate::formats;
use crate::formats::image::Decoded;
use crate::formats::settings::Settings;
use crate::formats::settings::config::Config;
use crate::geometry::covariance::Angles;
use crate::geometry::{Stamp, nanoseconds};
use crate::map::TagMap;
use crate::pad::PadTracker;
use cameras::Cameras;
use nalgebra::Matrix6;
use overlay::Overlay;
use stamps::{Order, Stamps};
use std::path::Path;
use std::sync::Arc;

/// Settings with their files loaded and checked. Unlike a [`Locator`], it can cross threads.
#[derive(Clone, Debug)]
pub struct Setup {
    pub config: Config,
    pub map: Arc<TagMap>,
    pub options: Options,
    /// From `camera.file`, or else the built-in one.
    pub calibration: Calibration,
    pub cameras: Cameras,
    /// Added to each image's stamp.
    pub time_offset: Stamp,
}

impl Setup {
    pub fn new(settings: &Settings) -> Result<Self> {
        let config = settings.config();
        let file = Some(Path::new(&config.camera.file)).filter(|_| !config.camera.file.is_empty());
        let calibration = file.map_or(Ok(Calibration::nanoplus()), |path| {
            formats::calibration::read(path, &config.camera.name)
        })?;
        let camera = calibration.camera(config.camera.rectified).about(&config.camera.file)?;
        let mount_is_default = config.mount == Settings::default().config().mount;
        let covariance = &config.covariance;
        let options = Options {
            body_from_camera: calibration
                .body_from_camera
                .filter(|_| mount_is_default)
                .unwrap_or(config.mount.pose()),
            tracking: config.tracking.enabled,
            angles: if covariance.angles == "world" { Angles::World } else { Angles::Rpy },
            fixed_covariance: (covariance.mode == "fixed")
                .then(|| Matrix6::from_row_slice(&covariance.fixed))
                .map(|r| (r + r.transpose()) / 2.0),
            scale: covariance.scale.into(),
            floor: covariance.floor.into(),
            lone_tag: LoneTag { shape_px: covariance.lone_tag_px, growth: covariance.lone_tag_size },
            max_sigma_m: config.limits.max_sigma_m,
        };
        let time_offset_s = calibration
            .time_offset_s
            .filter(|_| config.camera.time_offset_s == 0.0)
            .unwrap_or(config.camera.time_offset_s);
        Ok(Self {
            map: Arc::new(formats::map::read(&config.map)?),
            cameras: Cameras::new(camera, file, config.camera.rectified),
            time_offset: nanoseconds(time_offset_s),
            options,
            calibration,
            config,
        })
    }

    pub fn pad_tracker(&self) -> PadTracker {
        PadTracker::new(self.options.body_from_camera, self.config.pad.radius, self.config.pad.velocity_sigma)
    }
}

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
    time_offset: Stamp,
}

impl Locator {
    /// Loads the calibration and the map that the settings name.
    pub fn new(settings: &Settings) -> Result<Self> {
        Self::with(&Setup::new(settings)?)
    }

    pub(crate) fn with(setup: &Setup) -> Result<Self> {
        let estimator = Estimator::new(Arc::clone(&setup.map), setup.options.clone())?;
        Ok(Self {
            estimator,
            cameras: setup.cameras.clone(),
            stamps: Stamps::default(),
            time_offset: setup.time_offset,
        })
    }

    /// The pose from one frame. Its stamp, in nanoseconds, only helps to predict where to look.
    pub fn locate(&mut self, frame: &Frame, stamp_ns: i64) -> Result<&Observation, Reason> {
        self.estimator.estimate(frame, self.cameras.for_frame(frame)?, stamp_ns)
    }

    /// [`Locator::locate`], with a drawing of what it saw.
    pub(crate) fn overlay(
        &mut self,
        frame: &Frame,
        stamp: Stamp,
        map: &TagMap,
    ) -> (Result<&Observation, Reason>, Overlay) {
        let outcome = self
            .cameras
            .for_frame(frame)
            .and_then(|camera| Ok((self.estimator.estimate(frame, camera, stamp)?, camera)));
        let overlay = Overlay::new(outcome.as_ref().copied(), map);
        (outcome.map(|(observation, _)| observation), overlay)
    }

    /// Checks a decoded message, and returns its frame and the stamp of its pose.
    pub(crate) fn admit<'a>(&mut self, decoded: &'a Decoded) -> Result<(Frame<'a>, Stamp), Reason> {
        let (stamp, grey) = decoded.as_ref().map_err(|error| Reason::BadImage(error.to_string()))?;
        if self.stamps.admit(*stamp)? == Order::Restarted {
            self.estimator.restart(None);
        }
        Ok((grey.frame(), stamp + self.time_offset))
    }
}
