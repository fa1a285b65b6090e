//! What goes into the pipeline, and what comes out.

use super::intake::Place;
use super::status::Status;
use crate::camera::frame::Frame;
use crate::estimate::Observation;
use crate::estimate::covariance::Target;
use crate::findings::Finding;
use crate::findings::phrases::CloudReason;
use crate::findings::phrases::Refusal;
use crate::floor::{Lost, Odometry};
use crate::formats::image::Transport;
use crate::formats::messages::Header;
use crate::geometry::{Pose, Stamp};
use crate::inertial::harm::Harm;
use crate::locator::calibration::CalibrationChoice;
use crate::overlay::Overlay;
use crate::pad::Pad;
use crate::scans::job::{Registered, ScanJob};
use crate::setup::Setup;
use crate::setup::sensor::SensorKind;
use std::sync::Arc;

/// What the pipeline is driven for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Clouds leave as [`Output::ScanJob`], so that no image waits for one.
    Flight,
    Replay,
    /// No tags are looked for. It gives the frames with their calibration, and the landing circle.
    Frames,
}

/// The camera's topics, for the diagnostics to name until messages come on them.
#[derive(Clone, Copy, Default)]
pub struct TopicNames<'a> {
    pub images: &'a str,
    pub info: &'a str,
}

/// What a topic carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Image(Transport),
    /// The CameraInfo beside the images, or the one that the user has named.
    CameraInfo,
    /// Any other, which may be another camera's.
    OtherCameraInfo,
    Cloud,
    Tf,
    StaticTf,
    Imu,
    Twist,
    /// The output of the filter downstream.
    Filtered,
}

/// A message as it is on the wire.
#[derive(Clone, Copy)]
pub struct Serialized<'a> {
    pub role: Role,
    pub topic: &'a str,
    pub bytes: &'a [u8],
}

pub enum Input<'a> {
    Message(Serialized<'a>),
    /// A measurement with this stamp was replaced by a newer one before its turn.
    Dropped(SensorKind, Stamp),
    Settings(Arc<Setup>),
    /// The answer to an [`Output::ScanJob`].
    Registered(Place, Box<Result<Registered, CloudReason>>),
    /// Time has passed. It holds the time on ROS's clock.
    Tick(Stamp),
}

/// An image that could be read, and whose stamp and mount are in order.
pub struct Capture<'a> {
    pub place: Place,
    pub header: &'a Header,
    pub frame: Frame<'a>,
    /// The header's stamp with the set offset. Velocities come from these, which a correction
    /// never moves.
    pub camera_stamp: Stamp,
    /// That with the gyro's correction, under which its pose is published.
    pub stamp: Stamp,
    pub body_from_camera: Pose,
    /// The camera's clock has started again since the image before.
    pub has_restarted: bool,
}

/// What is known to be wrong with a frame's outputs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hazard {
    Mount {
        angle_rad: f64,
    },
    Clock {
        offset_s: f64,
    },
    /// The map's z does not point up, as an autopilot takes it to.
    TiltedMap {
        angle_rad: f64,
    },
}

impl Hazard {
    pub fn harm(&self) -> Harm {
        match *self {
            Self::Mount { angle_rad } | Self::TiltedMap { angle_rad } => Harm::of_turn(angle_rad),
            Self::Clock { offset_s } => Harm::of_delay(offset_s),
        }
    }
}

/// How far a vehicle may be steered by a frame's outputs.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Clearance {
    /// The worst one, unless it is slight.
    pub hazard: Option<Hazard>,
    /// What the stamps seem to lack by their times of arrival, until the gyro has measured it.
    pub guessed_offset: Option<Stamp>,
}

pub struct ChildFrame {
    pub name: String,
    pub parent_from_child: Pose,
}

/// Each `stamp` is the one to publish under.
pub enum Output<'a> {
    /// These settings hold for all later outputs.
    Settings(&'a Arc<Setup>),
    /// It comes before the outputs of the frame that it is about.
    Clearance(Clearance),
    Pose {
        place: Place,
        stamp: Stamp,
        observation: &'a Observation,
    },
    Refusal {
        place: Place,
        refusal: &'a Refusal,
    },
    Target {
        stamp: Stamp,
        target: &'a Target,
    },
    Odometry {
        place: Place,
        stamp: Stamp,
        outcome: Result<&'a Odometry, Lost>,
    },
    /// `pad` is the landing circle, if it is in view.
    Pad {
        stamp: Stamp,
        pad: Option<&'a Pad>,
        has_velocity: bool,
    },
    /// It comes after the frame's other outputs. The overlay is made only if it is called for.
    Frame {
        capture: &'a Capture<'a>,
        calibration: &'a CalibrationChoice,
        overlay: &'a dyn Fn() -> Overlay,
    },
    Transforms {
        stamp: Stamp,
        parent: &'a str,
        children: &'a [ChildFrame],
    },
    /// A cloud to register elsewhere.
    ScanJob(Place, Box<ScanJob>),
    CloudPose {
        registered: &'a Registered,
    },
    CloudRefusal {
        place: Place,
        reason: &'a CloudReason,
    },
    Status(Status),
}

/// What is known once a recording has ended.
pub struct Ending {
    /// The settings, with the calibration and the mount that the recording gave.
    pub setup: Setup,
    /// The lens, the shutter and the tags' size are above suspicion.
    pub camera_fits: bool,
    /// Those about the recording as a whole.
    pub findings: Vec<Finding>,
}

pub type Sink<'a> = dyn FnMut(Output) + 'a;
