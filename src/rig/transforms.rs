//! What tf says of where the sensors are on the body.

use crate::findings::Finding;
use crate::formats::settings::config::FramesConfig;
use crate::geometry::frames::{FrameTree, bare};
use crate::geometry::{Pose, Stamp};
use crate::setup::mount::{Mount, MountSource};
use crate::setup::sensor::{Sensor, SensorKind};

/// More than a URDF drawn with a ruler is off by.
const MOUNTS_APART_M: f64 = 0.02;
const MOUNTS_APART_RAD: f64 = 0.05;

/// The tree of frames, as seen from the body.
#[derive(Clone, Copy)]
pub struct Transforms<'a> {
    pub tree: &'a FrameTree,
    pub frames: &'a FramesConfig,
}

impl Transforms<'_> {
    /// Whether tf ties a frame to the body by another way than through the world.
    pub fn is_on_board(&self, frame: &str) -> bool {
        let fork = self.tree.fork(&self.frames.body, frame);
        fork.is_some_and(|fork| fork != &*self.frames.map && fork != &*self.frames.odom)
    }

    pub fn body_from(&self, frame: &str, stamp: Stamp) -> Option<Pose> {
        self.tree.between(&self.frames.body, frame, Some(stamp))
    }

    /// The latest stamp at which the way from the body to `frame` is known.
    pub fn newest(&self, frame: &str) -> Option<Stamp> {
        self.tree.newest(&self.frames.body, frame)
    }

    /// The mount for a measurement in `frame`: the one that was given, or else that of tf at its
    /// `stamp`, or else the Nano+'s for a camera that tf does not know.
    pub fn mount(&self, sensor: &Sensor, frame: &str, stamp: Stamp) -> Option<Mount> {
        // A measurement that claims the body's own frame says nothing of its mount.
        if sensor.mount.is_given() || bare(frame) == &*self.frames.body {
            Some(sensor.mount.clone())
        } else if self.is_on_board(frame) {
            self.own_mount(frame, stamp)
        } else {
            (sensor.kind == SensorKind::Camera).then(|| sensor.mount.clone())
        }
    }

    fn own_mount(&self, frame: &str, stamp: Stamp) -> Option<Mount> {
        let is_optical = |frame: &&str| frame.contains("optical");
        let optical = if is_optical(&frame) {
            None
        } else {
            self.tree.children(frame).filter(is_optical).min()
        };
        let source = MountSource::Tf {
            body: self.frames.body.to_string(),
            sensor: frame.into(),
            optical: optical.map(String::from),
            moves: self.newest(frame)? != Stamp::MAX,
        };
        Some(Mount { body_from_sensor: self.body_from(frame, stamp)?, source })
    }

    /// Whether the mount follows `/tf`, which has not reached this `stamp` yet.
    pub fn is_awaited(&self, sensor: &Sensor, frame: &str, stamp: Stamp) -> bool {
        !sensor.mount.is_given()
            && self.is_on_board(frame)
            && self.newest(frame).is_some_and(|newest| newest < stamp)
    }

    /// What tf says against the mount that is in use for the camera's `frame`.
    pub fn disagreement(&self, ours: &Mount, frame: &str) -> Option<Finding> {
        let body = self.frames.body.to_string();
        if !self.is_on_board(frame) {
            let is_elsewhere =
                ours.source == MountSource::BuiltIn && self.tree.parent(frame).is_some();
            return is_elsewhere.then(|| Finding::CameraNotOnBody { frame: frame.into(), body });
        }
        if !ours.is_given() || bare(frame) == body {
            return None;
        }
        let theirs = self.own_mount(frame, self.newest(frame)?)?;
        let apart = ours.body_from_sensor.inv_mul(&theirs.body_from_sensor);
        if apart.translation.vector.norm() <= MOUNTS_APART_M
            && apart.rotation.angle() <= MOUNTS_APART_RAD
        {
            return None;
        }
        if ours.source == MountSource::Kalibr {
            let ours = ours.to_string();
            return Some(Finding::KalibrMountDiffers { ours, theirs: theirs.to_string(), body });
        }
        theirs.moves().then(|| Finding::MovingMountIgnored {
            ours: ours.to_string(),
            theirs: theirs.to_string(),
        })
    }
}
