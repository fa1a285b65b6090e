//! What goes into the odometer, and what comes out.

use super::feature::Imager;
use super::kalman::BodyTwist;
use crate::camera::frame::Frame;
use crate::geometry::{Plane, Pose, Stamp, stack, turned};
use crate::inertial::ImuSample;
use nalgebra::{Matrix6, Vector3, Vector6};

/// An IMU's recent readings in the body's axes, and its position in the body's frame.
#[derive(Clone, Copy)]
pub struct ImuFeed<'a> {
    pub samples: &'a [ImuSample],
    pub position: Vector3<f64>,
}

/// A frame, and what is known of it.
pub struct FloorView<'a> {
    pub frame: &'a Frame<'a>,
    pub imager: Imager<'a>,
    pub body_from_camera: Pose,
    pub stamp: Stamp,
    /// A gyro's rate, in the body's frame.
    pub rate: Option<Vector3<f64>>,
    /// An IMU that is not known to be wrong.
    pub imu: Option<ImuFeed<'a>>,
}

impl FloorView<'_> {
    /// The camera's twist in its own frame, from the body's in its own.
    pub(super) fn camera_twist(&self, of_body: &Vector6<f64>) -> Vector6<f64> {
        let rate = of_body.fixed_rows::<3>(3).into_owned();
        let velocity = of_body.xyz() + rate.cross(&self.body_from_camera.translation.vector);
        turned(&self.body_from_camera.rotation.inverse(), &stack(velocity, rate))
    }
}

/// An absolute pose. Its covariances, like all here, are along and about the map's axes.
#[derive(Clone, Copy)]
pub struct Fix {
    pub map_from_body: Pose,
    /// Of the frame's own errors, and of those that all frames share.
    pub own: Matrix6<f64>,
    pub shared: Matrix6<f64>,
    /// Roughly, the plane of what gave it.
    pub plane: Plane,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OdometrySource {
    Fix,
    Floor,
}

#[derive(Clone, Debug)]
pub struct Odometry {
    pub source: OdometrySource,
    pub map_from_body: Pose,
    pub covariance: Matrix6<f64>,
    pub twist: BodyTwist,
    /// The twist as the camera alone shows it. There is none where the frame leaves a direction
    /// unmeasured, so that the pose along it is only predicted.
    pub seen_twist: Option<BodyTwist>,
}

/// Why a frame with no absolute pose has no odometry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Lost {
    #[error("there is no recent pose to follow the floor from; bring a tag into view")]
    NoStart,
    #[error("the floor has too little texture to follow")]
    Bare,
    #[error("nothing of the floor was found again; the image may be dark, covered or blurred")]
    Dark,
    #[error("the floor has only lines in one direction, and the speed along them is unknown")]
    OnlyLines,
    #[error(
        "what is in view does not move as the floor should; it may be a shadow, a reflection, a \
         step or an obstacle, or be blurred"
    )]
    Disagrees,
    #[error(
        "the IMU contradicts the motion in the image; it may be that of a shadow, a reflection, a \
         step or an obstacle"
    )]
    Contradicted,
    #[error("two motions fit the image, as over tiles after lost frames; an IMU would decide")]
    Ambiguous,
}
