//! The simulated IMU.

use crate::formats::messages::{self, Header, Imu, TfMessage, TransformStamped};
use crate::geometry::{Pose, Stamp, pose_from_rpy, pose_parts};
use nalgebra::Vector3;
use std::f64::consts::PI;

/// Standard deviations at each sample, in rad/s and m/s².
pub const GYRO_NOISE: f64 = 0.005;
pub const ACCELEROMETER_NOISE: f64 = 0.05;
const ATTITUDE_SIGMA_RAD: f64 = 0.01;
/// On each axis, as an uncalibrated MEMS part has.
const GYRO_BIAS: f64 = 0.01;
const ACCELEROMETER_BIAS: f64 = 0.2;
const OWN_FRAME: &str = "imu_link";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum ImuKind {
    /// With orientation and no bias, as an autopilot gives
    Fused,
    /// With no orientation, and biases of 0.01 rad/s and 0.2 m/s²
    Raw,
    /// Raw, and upside down in a frame of its own that is on /tf_static
    RawUpsideDown,
}

impl ImuKind {
    fn body_from_imu(self) -> Option<Pose> {
        (self == Self::RawUpsideDown).then(|| pose_from_rpy([0.0; 3], [PI, 0.0, 0.0]))
    }

    pub fn static_transform(self, stamp: Stamp, body: &str) -> Option<TfMessage> {
        let header = Header::new(stamp, body);
        let transform = messages::PoseMessage::new(&self.body_from_imu()?);
        Some(TfMessage {
            transforms: vec![TransformStamped {
                header,
                child_frame_id: OWN_FRAME.into(),
                transform,
            }],
        })
    }

    /// `header`, the angular `rate` and the specific `force` are in the body's frame.
    pub fn message(
        self,
        header: Header,
        map_from_body: &Pose,
        rate: Vector3<f64>,
        force: Vector3<f64>,
    ) -> Imu {
        let diagonal = |sigma: f64| {
            std::array::from_fn(|index| if index % 4 == 0 { sigma * sigma } else { 0.0 })
        };
        let mut imu = Imu {
            header,
            orientation: pose_parts(map_from_body).orientation,
            orientation_covariance: diagonal(ATTITUDE_SIGMA_RAD),
            angular_velocity: rate.into(),
            angular_velocity_covariance: diagonal(GYRO_NOISE),
            linear_acceleration: force.into(),
            linear_acceleration_covariance: diagonal(ACCELEROMETER_NOISE),
        };
        if self != Self::Fused {
            let to_imu = self.body_from_imu().unwrap_or_default().rotation.inverse();
            imu.angular_velocity = (to_imu * rate).add_scalar(GYRO_BIAS).into();
            imu.linear_acceleration = (to_imu * force).add_scalar(ACCELEROMETER_BIAS).into();
            // A first variance of -1 says that there is no orientation.
            imu.orientation = [0.0, 0.0, 0.0, 1.0];
            imu.orientation_covariance[0] = -1.0;
        }
        if self.body_from_imu().is_some() {
            imu.header.frame_id = OWN_FRAME.into();
        }
        imu
    }
}
