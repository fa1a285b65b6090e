//! What a camera and a depth sensor have in common: a mount, a clock, and a calibrated covariance.

use super::mount::{Mount, Source};
use crate::camera::calibration::Calibration;
use crate::formats::settings::config::{CloudConfig, Config, FramesConfig, MountConfig};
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
    /// Settings that are at their defaults count as not given, since users copy config/pnp.yaml
    /// whole.
    pub fn camera(config: &Config, calibration: &Calibration) -> Self {
        let mount = match calibration.body_from_camera {
            _ if config.mount != MountConfig::default() => {
                Mount::new(config.mount.pose(), Source::Settings)
            }
            Some(pose) => Mount::new(pose, Source::Kalibr),
            None => Mount::new(config.mount.pose(), Source::BuiltIn),
        };
        let given_s = config.camera.time_offset_s;
        Self {
            kind: Kind::Camera,
            configured: mount.clone(),
            mount,
            time_offset: nanoseconds(
                calibration.time_offset_s.filter(|_| given_s == 0.0).unwrap_or(given_s),
            ),
            mount_sigmas: [config.doubt.mount_m, config.doubt.mount_rad],
            scale: config.covariance.scale,
            floor: config.covariance.floor,
        }
    }

    pub fn cloud(config: &CloudConfig) -> Self {
        let pose = config.orientation.at(config.position);
        let mount = Mount::new(
            pose,
            if pose == Pose::identity() { Source::Unset } else { Source::Settings },
        );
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

    /// The mount for a measurement in `frame`: the one that was given, or else that of tf at its
    /// `stamp`, or else the Nano+'s for a camera that tf does not know.
    pub fn mount_in(
        &self,
        tree: &FrameTree,
        frames: &FramesConfig,
        frame: &str,
        stamp: Stamp,
    ) -> Option<Mount> {
        // A measurement that claims the body's own frame says nothing of its mount.
        if self.configured.is_given() || bare(frame) == &*frames.body {
            Some(self.configured.clone())
        } else if is_on_board(tree, frames, frame) {
            Mount::from_tf(tree, &frames.body, frame, stamp)
        } else {
            (self.kind == Kind::Camera).then(|| self.configured.clone())
        }
    }

    /// Whether the mount follows `/tf`, which has not reached this `stamp` yet.
    pub fn awaits_tf(
        &self,
        tree: &FrameTree,
        frames: &FramesConfig,
        frame: &str,
        stamp: Stamp,
    ) -> bool {
        !self.configured.is_given()
            && is_on_board(tree, frames, frame)
            && tree.newest(&frames.body, frame).is_some_and(|newest| newest < stamp)
    }

    /// What tf says against the mount that is in use for the camera's `frame`.
    pub fn disagreement(
        &self,
        tree: &FrameTree,
        frames: &FramesConfig,
        frame: &str,
    ) -> Option<String> {
        /// More than a URDF drawn with a ruler is off by.
        const APART_M: f64 = 0.02;
        const APART_RAD: f64 = 0.05;
        let body = &*frames.body;
        let ours = &self.mount;
        if !is_on_board(tree, frames, frame) {
            return (ours.is_built_in() && tree.parent(frame).is_some()).then(|| {
                format!(
                    "tf does not connect the images' frame {frame} to {body}, so the built-in \
                     Nano+ mount is used; add the missing transform, or set frames.body"
                )
            });
        }
        let newest = tree.newest(body, frame).filter(|_| ours.is_given() && bare(frame) != body)?;
        let theirs = Mount::from_tf(tree, body, frame, newest)?;
        let apart = ours.body_from_sensor.inv_mul(&theirs.body_from_sensor);
        let differs =
            apart.translation.vector.norm() > APART_M || apart.rotation.angle() > APART_RAD;
        let cure = if ours.is_from_kalibr() {
            format!(
                "Kalibr's mount is relative to its IMU, so unless that IMU is {body}, use the \
                 camchain that has no T_cam_imu"
            )
        } else {
            "to follow /tf, remove mount.position and mount.orientation from the settings".into()
        };
        (differs && (ours.is_from_kalibr() || theirs.moves()))
            .then(|| format!("the mount from {ours} differs from that of {theirs}; {cure}"))
    }

    /// A body that is the sensor's own frame has no mount to be wrong.
    pub fn mount_uncertainty(&self) -> [f64; 2] {
        if self.mount.body_from_sensor == Pose::identity() { [0.0; 2] } else { self.mount_sigmas }
    }
}

/// Whether tf ties a frame to the body by another way than through the world.
pub fn is_on_board(tree: &FrameTree, frames: &FramesConfig, frame: &str) -> bool {
    tree.fork(&frames.body, frame).is_some_and(|fork| fork != &*frames.map && fork != &*frames.odom)
}
