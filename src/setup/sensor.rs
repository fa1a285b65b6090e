//! What a camera and a depth sensor have in common: a mount, a clock, and a calibrated covariance.

use super::mount::{Mount, MountSource};
use crate::camera::calibration::Calibration;
use crate::formats::settings::config::{CloudConfig, Config, MountConfig};
use crate::geometry::{Pose, Stamp, nanoseconds};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SensorKind {
    Camera,
    Cloud,
}

#[derive(Clone, Debug)]
pub struct Sensor {
    pub kind: SensorKind,
    /// The mount that the settings and their files give, or else the default.
    pub mount: Mount,
    /// Added to each stamp.
    pub time_offset: Stamp,
    /// The standard deviations of the mount, in metres and radians.
    pub mount_sigmas: [f64; 2],
    /// Factors on a measurement's own standard deviations.
    pub scale: [f64; 6],
    /// Standard deviations that are added after that: the setting `floor`.
    pub extra_sigmas: [f64; 6],
}

impl Sensor {
    /// Settings that are at their defaults count as not given, since users copy config/pnp.yaml
    /// whole.
    pub fn camera(config: &Config, calibration: &Calibration) -> Self {
        let of_settings = |source| Mount { body_from_sensor: config.mount.pose(), source };
        let mount = match calibration.body_from_camera {
            _ if config.mount != MountConfig::default() => of_settings(MountSource::Settings),
            Some(body_from_sensor) => Mount { body_from_sensor, source: MountSource::Kalibr },
            None => of_settings(MountSource::BuiltIn),
        };
        let time_offset_s = match calibration.time_offset_s {
            Some(of_file_s) if config.camera.time_offset_s == 0.0 => of_file_s,
            _ => config.camera.time_offset_s,
        };
        Self {
            kind: SensorKind::Camera,
            mount,
            time_offset: nanoseconds(time_offset_s),
            mount_sigmas: [config.doubt.mount_m, config.doubt.mount_rad],
            scale: config.covariance.scale,
            extra_sigmas: config.covariance.floor,
        }
    }

    pub fn cloud(config: &CloudConfig) -> Self {
        let body_from_sensor = config.orientation.at(config.position);
        let is_unset = body_from_sensor == Pose::identity();
        let source = if is_unset { MountSource::Unset } else { MountSource::Settings };
        Self {
            kind: SensorKind::Cloud,
            mount: Mount { body_from_sensor, source },
            time_offset: nanoseconds(config.time_offset_s),
            mount_sigmas: config.mount_doubt,
            scale: config.scale,
            extra_sigmas: config.floor,
        }
    }

    /// A body that is the sensor's own frame has no mount to be wrong.
    pub fn mount_uncertainty(&self, body_from_sensor: &Pose) -> [f64; 2] {
        if *body_from_sensor == Pose::identity() { [0.0; 2] } else { self.mount_sigmas }
    }
}
