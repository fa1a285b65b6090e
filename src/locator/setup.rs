//! Settings with their files loaded and checked, and the words for where each part came from.

use super::cameras::Cameras;
use super::clouds::{load_model, unit_warning};
use super::mount::Mount;
use super::sensor::Sensor;
use crate::camera::calibration::{Calibration, LensUncertainty};
use crate::cloud::Model;
use crate::error::{Context, Result, bail};
use crate::estimate::covariance::SetupUncertainty;
use crate::estimate::{LoneTag, Options, Readout, Reason, SeenTag, Verdict, covariance, search};
use crate::formats;
use crate::formats::settings::Settings;
use crate::formats::settings::config::{Config, CovarianceMode, SearchMethod, UncertaintyConfig};
use crate::map::TagMap;
use crate::pad::PadTracker;
use std::sync::Arc;

const BUILT_IN_MAP: &str = "the built-in Nano+ mat";

/// Unlike a [`super::Locator`], it can cross threads.
#[derive(Clone, Debug)]
pub struct Setup {
    pub config: Config,
    pub map: Arc<TagMap>,
    /// From `cloud.model`.
    pub model: Option<Arc<Model>>,
    pub camera: Sensor,
    pub cloud: Sensor,
    /// From `camera.file`, or else the built-in one.
    pub calibration: Calibration,
    pub cameras: Cameras,
    /// A replay keeps each pose's terms apart, to calibrate them.
    pub itemized: bool,
}

/// What is in use, and where it came from.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize)]
pub struct Provenance {
    pub image_topic: String,
    pub camera_info_topic: String,
    pub calibration: String,
    pub mount: String,
    pub map: String,
}

impl Provenance {
    pub fn rows(&self) -> [(&'static str, &str); 5] {
        [
            ("image_topic", &self.image_topic),
            ("camera_info_topic", &self.camera_info_topic),
            ("calibration", &self.calibration),
            ("mount", &self.mount),
            ("map", &self.map),
        ]
    }
}

impl Setup {
    pub fn new(settings: &Settings) -> Result<Self> {
        let config = &settings.config;
        let camera = &settings.config.camera;
        let [latitude, longitude, _] = config.mavlink.origin;
        if latitude.abs() > 90.0 || longitude.abs() > 180.0 {
            bail!(
                "mavlink.origin: {latitude}, {longitude} is no place on Earth; give the latitude \
                 and the longitude in degrees, and then the altitude"
            );
        }
        if config.mavlink.target && !config.target.enabled {
            bail!(
                "mavlink.target is set, but there is no target; set target.enabled and \
                 target.position too"
            );
        }
        let calibration = match &camera.file {
            Some(path) => {
                let calibration = formats::calibration::read(path, &camera.name)?;
                calibration.camera(camera.rectified).in_file(path)?;
                calibration
            }
            None => Calibration::nanoplus(),
        };
        Ok(Self {
            config: config.clone(),
            map: Arc::new(formats::map::read(&config.map)?),
            model: config
                .cloud
                .model
                .as_ref()
                .map(|path| load_model(path, &config.cloud).map(Arc::new))
                .transpose()?,
            camera: Sensor::camera(config, &calibration),
            cloud: Sensor::cloud(&config.cloud),
            cameras: Cameras::new(calibration.clone(), camera),
            itemized: false,
            calibration,
        })
    }

    pub fn options(&self) -> Options {
        let covariance = &self.config.covariance;
        Options {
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
            covariance: covariance::Options {
                body_from_camera: self.camera.mount.body_from_sensor,
                angles: covariance.angles,
                setup: covariance.setup.then(|| self.uncertainty()),
                scale: self.camera.scale.into(),
                floor: self.camera.floor.into(),
                fixed: (covariance.mode == CovarianceMode::Fixed).then_some(covariance.fixed.0),
                max_sigma_m: self.config.limits.max_sigma_m,
                fault: Default::default(),
                target: self.config.target.enabled.then(|| self.config.target.position.into()),
            },
        }
    }

    /// The settings' uncertainties. Those of the lens that are at their defaults yield to the
    /// camera file's.
    pub fn uncertainty(&self) -> SetupUncertainty {
        let given = &self.config.doubt;
        let usual = UncertaintyConfig::default();
        let lens = |setting: fn(&UncertaintyConfig) -> f64,
                    surveyed: fn(LensUncertainty) -> f64| {
            self.calibration
                .uncertainty
                .filter(|_| setting(given) == setting(&usual))
                .map_or(setting(given), surveyed)
        };
        let [mount_m, mount_rad] = self.camera.mount_uncertainty();
        SetupUncertainty {
            focal: lens(|uncertainty| uncertainty.focal, |uncertainty| uncertainty.focal),
            centre_px: lens(
                |uncertainty| uncertainty.centre_px,
                |uncertainty| uncertainty.centre_px,
            ),
            distortion: lens(
                |uncertainty| uncertainty.distortion,
                |uncertainty| uncertainty.distortion,
            ),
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
        let surveyed = self.calibration.readout_s.map(|seconds| Readout {
            seconds,
            sigma_s: self.calibration.uncertainty.map_or(0.0, |uncertainty| uncertainty.readout_s),
        });
        let given = Readout { seconds: self.config.camera.readout_s, sigma_s: 0.0 };
        [Some(given), surveyed].into_iter().flatten().find(|readout| readout.seconds != 0.0)
    }

    pub fn readout_s(&self) -> f64 {
        self.readout().map_or(0.0, |readout| readout.seconds)
    }

    pub fn pad_tracker(&self) -> Option<PadTracker> {
        let pad = &self.config.pad;
        let mount = self.camera.mount.body_from_sensor;
        pad.enabled.then(|| PadTracker::new(mount, pad.radius, pad.velocity_sigma))
    }

    pub fn provenance(&self, image_topic: &str, camera_info_topic: &str) -> Provenance {
        let map = self
            .config
            .map
            .file
            .as_ref()
            .map_or(BUILT_IN_MAP.into(), |path| path.display().to_string());
        Provenance {
            image_topic: image_topic.into(),
            camera_info_topic: camera_info_topic.into(),
            calibration: self.cameras.source().into(),
            mount: self.camera.mount.to_string(),
            map: format!("{map} ({} of {})", self.map.tags().len(), self.map.family.name),
        }
    }

    /// The Nano+'s mount stands in for that of another camera.
    pub fn is_a_guess(&self, mount: &Mount) -> bool {
        mount.is_built_in() && !self.cameras.calibration().is_like_nanoplus()
    }

    /// What may make poses wrong, though no frame can show it.
    pub fn warnings(&self) -> Vec<String> {
        let mount = self.is_a_guess(&self.camera.mount).then(|| {
            format!(
                "this camera is not the Nano+'s, but has the built-in Nano+ mount; set \
                 mount.position and mount.orientation, or put the images' frame under {} on \
                 /tf_static",
                &*self.config.frames.body
            )
        });
        self.cameras.warning().into_iter().chain(mount).chain(self.map.warning.clone()).collect()
    }

    pub fn model_warning(&self) -> Option<String> {
        unit_warning(self.model.as_ref()?, &self.config.cloud)
    }

    /// The text of a reason, with the `tags` of its frame. One that blames the map says so when the
    /// user gave none.
    pub fn explain(&self, reason: &Reason, tags: &[SeenTag]) -> String {
        let ids = |name: &str, kept: bool| {
            let ids: Vec<_> = tags
                .iter()
                .filter(|tag| (tag.verdict == Verdict::Used) == kept)
                .map(|tag| tag.id.to_string())
                .collect();
            if ids.is_empty() { String::new() } else { format!(" ({name}: {})", ids.join(", ")) }
        };
        self.naming_the_map(reason.to_string())
            + &ids("tags that fit", true)
            + &ids("tags rejected", false)
    }

    pub(super) fn naming_the_map(&self, complaint: String) -> String {
        let blames_map = complaint.contains("map.file") || complaint.contains("map.family");
        match self.config.map.file {
            None if blames_map => format!("{complaint} (the map in use is {BUILT_IN_MAP})"),
            _ => complaint,
        }
    }
}
