//! Settings with their files loaded and checked. Nothing here changes while a vehicle flies: new
//! settings make a new [`Setup`].

#[cfg(feature = "tools")]
pub mod model;
pub mod mount;
pub mod sensor;

use crate::camera::calibration::{Calibration, LensUncertainty};
#[cfg(feature = "tools")]
use crate::cloud::CloudModel;
use crate::error::{Context, Result, bail};
use crate::estimate::covariance::{CovarianceOptions, KnownError, SetupUncertainty};
use crate::estimate::{EstimatorOptions, LoneTag, Readout, search};
use crate::findings::Finding;
use crate::findings::phrases::MapOrigin;
use crate::formats;
use crate::formats::settings::Settings;
use crate::formats::settings::config::{Config, CovarianceMode, SearchMethod, UncertaintyConfig};
use crate::geometry::Pose;
use crate::map::TagMap;
use sensor::Sensor;
use std::path::PathBuf;
use std::sync::Arc;

#[derive(Clone, Debug)]
pub struct Setup {
    pub config: Config,
    pub map: Arc<TagMap>,
    /// From `cloud.model`.
    #[cfg(feature = "tools")]
    pub model: Option<Arc<CloudModel>>,
    pub camera: Sensor,
    pub cloud: Sensor,
    pub calibration: Calibration,
    pub calibration_source: CalibrationSource,
    /// A replay keeps each pose's terms apart, to calibrate them.
    pub itemized: bool,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum CalibrationSource {
    #[error("the built-in Nano+ calibration")]
    BuiltIn,
    #[error("CameraInfo")]
    Info,
    #[error("{}", .0.display())]
    File(PathBuf),
    #[error("the surveyed camera")]
    Survey,
}

impl Setup {
    pub fn new(settings: &Settings) -> Result<Self> {
        let config = &settings.config;
        check_mavlink(config)?;
        let mut calibration = Calibration::nanoplus();
        let mut calibration_source = CalibrationSource::BuiltIn;
        if let Some(path) = &config.camera.file {
            calibration = formats::calibration::read(path, &config.camera.name)?;
            calibration.camera(config.camera.rectified).in_file(path)?;
            calibration_source = CalibrationSource::File(path.clone());
        }
        let map = formats::map::read(&config.map)?;
        Ok(Self {
            config: config.clone(),
            map: Arc::new(map),
            #[cfg(feature = "tools")]
            model: model::of_settings(&config.cloud)?,
            camera: Sensor::camera(config, &calibration),
            cloud: Sensor::cloud(&config.cloud),
            calibration,
            calibration_source,
            itemized: false,
        })
    }

    pub fn estimator_options(&self) -> EstimatorOptions {
        let covariance = &self.config.covariance;
        EstimatorOptions {
            tracking: self.config.tracking.enabled,
            search: match self.config.search.method {
                SearchMethod::Quick => search::Method::Quick,
                SearchMethod::LibAprilTag => search::Method::LibAprilTag,
            },
            lone_tag: LoneTag {
                shape_px: covariance.lone_tag_px,
                tag_scale: covariance.lone_tag_size,
            },
            readout: self.readout(),
        }
    }

    /// For a frame that was taken through this mount.
    pub fn covariance_options(
        &self,
        body_from_camera: &Pose,
        known_error: KnownError,
    ) -> CovarianceOptions {
        let covariance = &self.config.covariance;
        let target = &self.config.target;
        CovarianceOptions {
            body_from_camera: *body_from_camera,
            angles: covariance.angles,
            setup: covariance.setup.then(|| self.uncertainty_through(body_from_camera)),
            scale: self.camera.scale.into(),
            extra_sigmas: self.camera.extra_sigmas.into(),
            fixed: (covariance.mode == CovarianceMode::Fixed).then_some(covariance.fixed.0),
            max_sigma_m: self.config.limits.max_sigma_m,
            known_error,
            target: target.enabled.then(|| target.position.into()),
        }
    }

    pub fn uncertainty(&self) -> SetupUncertainty {
        self.uncertainty_through(&self.camera.mount.body_from_sensor)
    }

    /// The settings' uncertainties. Those of the lens that are at their defaults yield to the
    /// camera file's.
    fn uncertainty_through(&self, body_from_camera: &Pose) -> SetupUncertainty {
        let given = &self.config.doubt;
        let usual = UncertaintyConfig::default();
        let lens = |given: f64, usual: f64, surveyed: fn(LensUncertainty) -> f64| match self
            .calibration
            .uncertainty
        {
            Some(uncertainty) if given == usual => surveyed(uncertainty),
            _ => given,
        };
        let [mount_m, mount_rad] = self.camera.mount_uncertainty(body_from_camera);
        SetupUncertainty {
            focal: lens(given.focal, usual.focal, |lens| lens.focal),
            centre_px: lens(given.centre_px, usual.centre_px, |lens| lens.centre_px),
            distortion: lens(given.distortion, usual.distortion, |lens| lens.distortion),
            placement_m: given.placement_m,
            flatness_m: given.flatness_m,
            map_scale: given.map_scale,
            mount_m,
            mount_rad,
            clock_s: given.clock_s,
            exposure_s: given.exposure_s,
        }
    }

    /// That of the settings, or else of the camera file; `None` for a global shutter.
    pub fn readout(&self) -> Option<Readout> {
        let given_s = self.config.camera.readout_s;
        if given_s != 0.0 {
            return Some(Readout { seconds: given_s, sigma_s: 0.0 });
        }
        let seconds = self.calibration.readout_s.filter(|seconds| *seconds != 0.0)?;
        let sigma_s = self.calibration.uncertainty.map_or(0.0, |lens| lens.readout_s);
        Some(Readout { seconds, sigma_s })
    }

    pub fn readout_s(&self) -> f64 {
        self.readout().map_or(0.0, |readout| readout.seconds)
    }

    pub fn map_origin(&self) -> MapOrigin {
        if self.config.map.file.is_some() { MapOrigin::File } else { MapOrigin::BuiltIn }
    }

    /// Whether both have the same tags, read in the same way.
    pub fn has_map_of(&self, other: &Self) -> bool {
        self.map == other.map && self.config.map.inverted == other.config.map.inverted
    }

    pub fn has_clock_of(&self, other: &Self) -> bool {
        self.camera.time_offset == other.camera.time_offset
            && self.config.camera.stamps == other.config.camera.stamps
    }

    /// Whether both take the images through the same lens.
    pub fn has_lens_of(&self, other: &Self) -> bool {
        self.calibration == other.calibration
            && self.calibration_source == other.calibration_source
            && self.config.camera.rectified == other.config.camera.rectified
            && self.config.camera.scaled == other.config.camera.scaled
    }

    /// What was doubtful in the files.
    pub fn findings(&self) -> Vec<Finding> {
        let mut findings = Vec::new();
        findings.extend(self.map.unknown_key.clone().map(Finding::UnknownMapKey));
        #[cfg(feature = "tools")]
        if let Some(model) = &self.model {
            findings.extend(model::check_unit(model, &self.config.cloud));
        }
        findings
    }
}

fn check_mavlink(config: &Config) -> Result<()> {
    let [latitude, longitude, _] = config.mavlink.origin;
    if latitude.abs() > 90.0 || longitude.abs() > 180.0 {
        bail!(
            "mavlink.origin: {latitude}, {longitude} is no place on Earth; give the latitude and \
             the longitude in degrees, and then the altitude"
        );
    }
    if config.mavlink.target && !config.target.enabled {
        bail!(
            "mavlink.target is set, but there is no target; set target.enabled and \
             target.position too"
        );
    }
    Ok(())
}
