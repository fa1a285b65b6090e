//! The settings as typed values. config/pnp.yaml explains each.

use crate::geometry::{Pose, pose_from};
use serde::Deserialize;

#[derive(Clone, Debug, Deserialize)]
#[cfg_attr(
    not(any(feature = "ros", feature = "internals")),
    expect(dead_code, reason = "only the node reads some settings")
)]
pub struct Config {
    pub camera: CameraConfig,
    pub mount: Placement,
    pub map: MapConfig,
    pub tracking: Tracking,
    pub covariance: Covariance,
    pub limits: Limits,
    pub frames: Frames,
    pub tf: Tf,
    pub pad: Pad,
    pub truth: Placement,
}

#[derive(Clone, Debug, Deserialize)]
#[cfg_attr(
    not(any(feature = "ros", feature = "internals")),
    expect(dead_code, reason = "only the node subscribes")
)]
pub struct CameraConfig {
    pub file: String,
    pub name: String,
    pub rectified: bool,
    pub time_offset_s: f64,
    pub transport: String,
    pub qos: String,
}

#[derive(Clone, Debug, Deserialize, PartialEq)]
pub struct Placement {
    position: [f64; 3],
    orientation: [f64; 4],
}

impl Placement {
    pub fn pose(&self) -> Pose {
        pose_from(self.position, self.orientation).expect("the quaternion was checked when it was set")
    }
}

#[derive(Clone, Debug, Deserialize)]
pub struct MapConfig {
    pub file: String,
    pub family: String,
    pub tag_size: f64,
    pub bundle: String,
    pub upright: String,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Tracking {
    pub enabled: bool,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Covariance {
    pub mode: String,
    pub angles: String,
    pub floor: [f64; 6],
    pub scale: [f64; 6],
    pub lone_tag_px: f64,
    pub lone_tag_size: f64,
    pub fixed: Vec<f64>,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Limits {
    pub max_sigma_m: f64,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Frames {
    pub map: String,
    pub body: String,
}

#[derive(Clone, Debug, Deserialize)]
#[cfg_attr(
    not(any(feature = "ros", feature = "internals")),
    expect(dead_code, reason = "only the node broadcasts")
)]
pub struct Tf {
    pub publish: bool,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Pad {
    #[cfg_attr(
        not(any(feature = "ros", feature = "internals")),
        expect(dead_code, reason = "the command line has a verb instead")
    )]
    pub enabled: bool,
    pub radius: f64,
    pub velocity_sigma: [f64; 2],
}
