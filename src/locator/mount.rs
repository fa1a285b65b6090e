//! Where a sensor sits on the body, and where that is known from.

use crate::geometry::covariance::rpy;
use crate::geometry::frames::FrameTree;
use crate::geometry::{Pose, Stamp};
use std::fmt;

#[derive(Clone, Debug, PartialEq)]
pub struct Mount {
    pub body_from_sensor: Pose,
    source: Source,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Source {
    Settings,
    Kalibr,
    Tf {
        body: String,
        camera: String,
        /// A frame below the image's own, which by its name should have been the image's.
        optical: Option<String>,
        /// A link on the way is on `/tf`, as a gimbal's is.
        moves: bool,
    },
    BuiltIn,
    /// A depth sensor has no default.
    Unset,
}

impl Mount {
    pub fn new(body_from_sensor: Pose, source: Source) -> Self {
        Self { body_from_sensor, source }
    }

    /// The mount of the `camera` frame at a `stamp`, if tf ties it to the `body` then.
    pub fn from_tf(tree: &FrameTree, body: &str, camera: &str, stamp: Stamp) -> Option<Self> {
        let body_from_sensor = tree.between(body, camera, Some(stamp))?;
        let moves = tree.newest(body, camera)? != Stamp::MAX;
        let optical = tree
            .children(camera)
            .filter(|child| child.contains("optical") && !camera.contains("optical"));
        let source = Source::Tf {
            body: body.into(),
            camera: camera.into(),
            optical: optical.min().map(String::from),
            moves,
        };
        Some(Self { body_from_sensor, source })
    }

    pub fn is_built_in(&self) -> bool {
        self.source == Source::BuiltIn
    }

    pub fn moves(&self) -> bool {
        matches!(self.source, Source::Tf { moves: true, .. })
    }

    /// Kalibr's mount is relative to the IMU, which so becomes the body.
    pub fn is_from_kalibr(&self) -> bool {
        self.source == Source::Kalibr
    }

    pub fn is_given(&self) -> bool {
        matches!(self.source, Source::Settings | Source::Kalibr)
    }

    /// What is implausible about it.
    pub fn advice(&self) -> Option<String> {
        /// More than on any vehicle that flies over a mat, and less than a mount written in
        /// centimetres.
        const LONGEST_M: f64 = 1.5;
        let length = self.body_from_sensor.translation.vector.norm();
        match &self.source {
            Source::Tf { camera, optical: Some(optical), .. } => Some(format!(
                "the mount is that of {camera}, the images' frame, but {optical} seems to be the \
                 optical one; make the driver name that frame, or set mount.position and \
                 mount.orientation"
            )),
            source if length > LONGEST_M => Some(format!(
                "the mount from {source} puts the camera {length:.1} m from the body; check that \
                 it is in metres, or set mount.position"
            )),
            _ => None,
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, text: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Settings | Self::Unset => write!(text, "the settings"),
            Self::Kalibr => write!(text, "the Kalibr file"),
            Self::Tf { body, camera, moves: true, .. } => write!(text, "/tf, {body} to {camera}"),
            Self::Tf { body, camera, .. } => write!(text, "/tf_static, {body} to {camera}"),
            Self::BuiltIn => write!(text, "the built-in Nano+ mount"),
        }
    }
}

impl fmt::Display for Mount {
    fn fmt(&self, text: &mut fmt::Formatter) -> fmt::Result {
        if self.moves() {
            return write!(text, "{}, at each measurement's stamp", self.source);
        }
        let position = self.body_from_sensor.translation;
        let angles = rpy(&self.body_from_sensor).map(f64::to_degrees);
        write!(
            text,
            "{} (xyz {:.3} {:.3} {:.3} m, rpy {:.1} {:.1} {:.1}°)",
            self.source, position.x, position.y, position.z, angles.x, angles.y, angles.z
        )
    }
}
