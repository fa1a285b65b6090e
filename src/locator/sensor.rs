//! What a camera and a depth sensor have in common: a mount, a clock, and a calibrated covariance.

use super::mount::{Mount, Source};
use crate::camera::calibration::Calibration;
use crate::formats::settings::config::{CloudConfig, Config, MountConfig};
use crate::geometry::frames::{FrameTree, bare};
use crate::geometry::{Pose, Stamp, nanoseconds};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Camera,
    Cloud,
}

#[derive(Clone, Debug)]
pub struct Sensor {
    pub kind: Kind,
    /// The mount at the last measurement.
    pub mount: Mount,
    /// The mount that the settings and their files give, or else the default.
    configured: Mount,
    /// Added to each stamp.
    pub time_offset: Stamp,
    /// The standard deviations of the mount, in metres and radians.
    pub mount_sigmas: [f64; 2],
    /// Factors on a measurement's own standard deviations, and what is added to them.
    pub scale: [f64; 6],
    pub floor: [f64; 6],
}

impl Sensor {
    /// Settings that are at their defaults count as not given, since users copy config/pnp.yaml whole.
    pub fn camera(config: &Config, calibration: &Calibration) -> Self {
        let mount = match calibration.body_from_camera {
            _ if config.mount != MountConfig::default() => Mount::new(config.mount.pose(), Source::Settings),
            Some(pose) => Mount::new(pose, Source::Kalibr),
            None => Mount::new(config.mount.pose(), Source::BuiltIn),
        };
        let given_s = config.camera.time_offset_s;
        Self {
            kind: Kind::Camera,
            configured: mount.clone(),
            mount,
            time_offset: nanoseconds(calibration.time_offset_s.filter(|_| given_s == 0.0).unwrap_or(given_s)),
            mount_sigmas: [config.doubt.mount_m, config.doubt.mount_rad],
            scale: config.covariance.scale,
            floor: config.covariance.floor,
        }
    }

    pub fn cloud(config: &CloudConfig) -> Self {
        let pose = config.orientation.at(config.position);
        let mount = Mount::new(pose, if pose == Pose::identity() { Source::Unset } else { Source::Settings });
        Self {
            kind: Kind::Cloud,
            configured: mount.clone(),
            mount,
            time_offset: nanoseconds(config.time_offset_s),
            mount_sigmas: config.mount_doubt,
            scale: config.scale,
            floor: config.floor,
        }
    }

    /// The mount for a measurement in `frame`: the one that was given, or else that of tf, or else the
    /// Nano+'s for a camera. A measurement that claims the `body`'s own frame says nothing of its mount.
    pub fn mount_in(&self, tree: &FrameTree, body: &str, frame: &str) -> Option<Mount> {
        if self.configured.is_given() || bare(frame) == bare(body) {
            return Some(self.configured.clone());
        }
        Mount::from_tf(tree, body, frame)
            .or_else(|| (self.kind == Kind::Camera).then(|| self.configured.clone()))
    }

    /// A body that is the sensor's own frame has no mount to be wrong.
    pub fn mount_uncertainty(&self) -> [f64; 2] {
        if self.mount.body_from_sensor == Pose::identity() { [0.0; 2] } else { self.mount_sigmas }
    }
}
