//! Where a sensor sits on the body, and where that is known from.

use crate::findings::Finding;
use crate::geometry::Pose;
use crate::geometry::covariance::rpy;
use std::fmt;

/// More than on any vehicle that flies over a mat, and less than a mount written in centimetres.
const LONGEST_MOUNT_M: f64 = 1.5;

#[derive(Clone, Debug, PartialEq)]
pub struct Mount {
    pub body_from_sensor: Pose,
    pub source: MountSource,
}

#[derive(Clone, Debug, PartialEq)]
pub enum MountSource {
    Settings,
    /// Kalibr's mount is relative to the IMU, which so becomes the body.
    Kalibr,
    Tf {
        body: String,
        sensor: String,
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
    pub fn moves(&self) -> bool {
        matches!(self.source, MountSource::Tf { moves: true, .. })
    }

    /// Whether the user gave it, so that it wins over tf.
    pub fn is_given(&self) -> bool {
        matches!(self.source, MountSource::Settings | MountSource::Kalibr)
    }

    /// What is implausible about it.
    pub fn finding(&self) -> Option<Finding> {
        if let MountSource::Tf { sensor, optical: Some(optical), .. } = &self.source {
            let frame = sensor.clone();
            return Some(Finding::NotOpticalFrame { frame, optical: optical.clone() });
        }
        let length_m = self.body_from_sensor.translation.vector.norm();
        (length_m > LONGEST_MOUNT_M)
            .then(|| Finding::MountTooLong { origin: self.source.to_string(), length_m })
    }
}

impl fmt::Display for MountSource {
    fn fmt(&self, text: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Settings | Self::Unset => write!(text, "the settings"),
            Self::Kalibr => write!(text, "the Kalibr file"),
            Self::Tf { body, sensor, moves: true, .. } => write!(text, "/tf, {body} to {sensor}"),
            Self::Tf { body, sensor, .. } => write!(text, "/tf_static, {body} to {sensor}"),
            Self::BuiltIn => write!(text, "the built-in Nano+ mount"),
        }
    }
}

impl fmt::Display for Mount {
    fn fmt(&self, text: &mut fmt::Formatter) -> fmt::Result {
        let source = &self.source;
        if self.moves() {
            return write!(text, "{source}, at each measurement's stamp");
        }
        let [x, y, z] = self.body_from_sensor.translation.vector.into();
        let [roll, pitch, yaw] = rpy(&self.body_from_sensor).map(f64::to_degrees).into();
        write!(text, "{source} (xyz {x:.3} {y:.3} {z:.3} m, rpy {roll:.1} {pitch:.1} {yaw:.1}°)")
    }
}
