//! The parts of messages that depend on a value.

use crate::estimate::Reason;
use std::fmt::{self, Display};

/// Whose map is in use. A message that blames the map says so when the user gave none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MapOrigin {
    #[error("")]
    File,
    #[error(" (the map in use is the built-in Nano+ mat)")]
    BuiltIn,
}

/// Why a frame has no pose, and the mapped tags that were seen in it.
#[derive(Clone, Debug, PartialEq)]
pub struct Refusal {
    pub reason: Reason,
    pub fitting: Vec<u32>,
    pub rejected: Vec<u32>,
    pub map: MapOrigin,
}

impl Refusal {
    /// Of a frame that the estimator never saw.
    pub fn unsolved(reason: Reason) -> Self {
        Self { reason, fitting: Vec::new(), rejected: Vec::new(), map: MapOrigin::File }
    }
}

impl Display for Refusal {
    fn fmt(&self, text: &mut fmt::Formatter) -> fmt::Result {
        write!(text, "{}", self.reason)?;
        if self.reason.blames_the_map() {
            write!(text, "{}", self.map)?;
        }
        if !self.fitting.is_empty() {
            write!(text, " (tags that fit: {})", listed(&self.fitting))?;
        }
        if !self.rejected.is_empty() {
            write!(text, " (tags rejected: {})", listed(&self.rejected))?;
        }
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LensCure {
    #[error("the images are raw: set camera.rectified to false")]
    Raw,
    #[error("the images are already rectified: set camera.rectified to true (--rectified)")]
    Rectified,
    #[error(
        "the images look raw, but no distortion is applied: set camera.rectified to false, with a \
         calibration that has the coefficients"
    )]
    AddDistortion,
    #[error(
        "if the images are already rectified, set camera.rectified to true (--rectified); if not, \
         calibrate the camera again"
    )]
    RectifiedOrCalibrate,
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum TagFault {
    #[error("it is {residual_px:.1} px out of place")]
    Moved { residual_px: f64 },
    #[error("another tag lies in its place")]
    Misread,
    #[error(
        "it lies at {:.2?}, {} from its place and turned by {:.0}°, and is left out",
        position.map(|metres| (metres * 100.0).round() / 100.0 + 0.0),
        length(*shift_m),
        turn_rad.to_degrees().abs()
    )]
    Elsewhere { position: [f64; 3], shift_m: f64, turn_rad: f64 },
}

/// How a take-off sheet differs from the map. A turn is anticlockwise, as seen from above it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct SheetFault {
    pub turn_rad: Option<f64>,
    pub shift_m: Option<f64>,
    pub scale: Option<f64>,
}

impl Display for SheetFault {
    fn fmt(&self, text: &mut fmt::Formatter) -> fmt::Result {
        let parts = [
            self.turn_rad.map(|turn| format!("turned by {:.1}°", turn.to_degrees())),
            self.shift_m.map(|shift_m| format!("shifted by {}", length(shift_m))),
            self.scale.map(|scale| format!("printed at {:.0}%", 100.0 * scale)),
        ];
        let parts = Vec::from_iter(parts.into_iter().flatten());
        write!(
            text,
            "{}",
            if parts.is_empty() { "out of place".into() } else { parts.join(" and ") }
        )
    }
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum MountCure {
    /// A wrong lens or shutter skews the camera's turns too.
    #[error("follow the other advice first, since that fault may be the cause")]
    OtherAdviceFirst,
    #[error(
        "no mount explains the gyro well, so check the gyro's axes and rock the vehicle more \
         briskly, or run `pnp_obs calibrate`"
    )]
    Calibrate,
    #[error("correct its transform on /tf")]
    Transform,
    #[error("set mount.orientation to {0:.4?}, or run `pnp_obs calibrate`")]
    Orientation([f64; 4]),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum GyroCure {
    #[error("the gyro's rates are in degrees a second; make its driver send rad/s")]
    Radians,
    #[error("the gyro's {0} axis has the wrong sign; reverse it in the IMU's driver")]
    Reverse(char),
    #[error("all three of the gyro's axes have the wrong sign; reverse them in the IMU's driver")]
    ReverseAll,
    #[error(
        "the gyro's axes are left-handed; find the one with the wrong sign, or the two that are \
         swapped, in the IMU's driver"
    )]
    RightHanded,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParentCure {
    #[error("set frames.odom to {0}, or turn tf.publish off")]
    NameOdom(String),
    #[error("stop the other broadcaster, or clear frames.odom")]
    ClearOdom,
    #[error("turn tf.tags on for one camera only")]
    OneCamera,
}

/// What a survey's views could not fix, and the motion that would.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LensPart {
    #[error("the focal length; tilt the camera more, by 30° each way")]
    Focal,
    #[error("the image's centre; tilt the camera more, and turn it about its axis")]
    Centre,
    #[error("the distortion; fill the image's corners with tags")]
    Distortion,
}

/// A parameter of the autopilot, with the value that it should have.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{name} to {right} (it is {value})")]
pub struct WrongParameter {
    pub name: &'static str,
    pub value: f32,
    pub right: f64,
}

pub const ROCK_THE_VEHICLE: &str = "hold the vehicle over the tags, and rock it briskly \
                                    about each of its three axes for ten seconds";

pub fn listed(items: &[impl Display]) -> String {
    items.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
}

/// A length in the unit that suits it.
pub fn length(metres: f64) -> String {
    match metres.abs() {
        ..0.000_005 => "0.00 mm".into(),
        0.000_005..0.01 => format!("{:.2} mm", metres * 1e3),
        0.01..1.0 => format!("{:.1} cm", metres * 1e2),
        _ => format!("{metres:.2} m"),
    }
}

/// Of stamps that need this offset added.
pub fn early_or_late(offset_s: f64) -> String {
    let side = if offset_s < 0.0 { "late" } else { "early" };
    format!("{:.0} ms {side}", offset_s.abs() * 1e3)
}

/// The turns that show what turns about the body's `axis` cannot.
pub fn other_turns(axis: usize) -> &'static str {
    ["pitch and yaw", "roll and yaw", "roll and pitch"][axis]
}

pub fn k1_error(radial: Option<f64>) -> String {
    radial.map_or(String::new(), |radial| format!(" (k1 is off by {radial:+.2})"))
}

/// Why a scan has no pose.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum CloudReason {
    #[error("{0}")]
    BadCloud(String),
    #[error(
        "no static transform leads from {0}; put that frame under the body's on /tf_static, or \
         set cloud.position and cloud.orientation"
    )]
    NoMount(String),
    #[error("the scan has too few valid points ({0}); check the sensor and its range")]
    TooFewPoints(usize),
    #[error("the model was not found: {0}; give a closer guess, and check cloud.model_unit")]
    NotFound(String),
}

impl CloudReason {
    pub fn name(&self) -> &'static str {
        match self {
            Self::BadCloud(_) => "bad_cloud",
            Self::NoMount(_) => "no_mount",
            Self::TooFewPoints(_) => "too_few_points",
            Self::NotFound(_) => "model_not_found",
        }
    }
}
