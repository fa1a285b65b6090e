//! The ROS messages that we read and write, in their CDR serialisation. No ROS is needed.

use crate::camera::calibration::Calibration;
use crate::error::{Result, bail, error};
use crate::geometry::{self, PoseParts, Stamp, pose_from, pose_parts};
use byteorder::{BigEndian, LittleEndian};
use nalgebra::{Matrix3, Matrix3x4, Matrix6};
use serde::{Deserialize, Serialize};

pub trait Message<'a>: Serialize + Deserialize<'a> {
    const TYPE: &'static str;

    fn decode(bytes: &'a [u8]) -> Result<Self> {
        let decoded = match bytes {
            [0, 1, _, _, body @ ..] => cdr_encoding::from_bytes::<Self, LittleEndian>(body),
            [0, 0, _, _, body @ ..] => cdr_encoding::from_bytes::<Self, BigEndian>(body),
            _ => bail!(
                "a {} message is not in CDR; record with the default serialisation",
                Self::TYPE
            ),
        };
        decoded
            .map(|(message, _)| message)
            .map_err(|_| error!("a {} message is damaged or cut short", Self::TYPE))
    }

    fn encode(&self) -> Result<Vec<u8>> {
        let mut bytes = vec![0, 1, 0, 0];
        cdr_encoding::to_writer::<_, LittleEndian, _>(&mut bytes, self)
            .map_err(|cause| error!("{}: {cause}", Self::TYPE))?;
        Ok(bytes)
    }
}

macro_rules! message_types {
    ($($name:ty => $ros:literal,)*) => {
        $(impl<'a> Message<'a> for $name {
            const TYPE: &'static str = $ros;
        })*
    };
}

message_types! {
    Header => "std_msgs/msg/Header",
    Image<'a> => "sensor_msgs/msg/Image",
    CompressedImage<'a> => "sensor_msgs/msg/CompressedImage",
    CameraInfo => "sensor_msgs/msg/CameraInfo",
    PointCloud2<'a> => "sensor_msgs/msg/PointCloud2",
    Imu => "sensor_msgs/msg/Imu",
    PoseStamped => "geometry_msgs/msg/PoseStamped",
    PoseWithCovarianceStamped => "geometry_msgs/msg/PoseWithCovarianceStamped",
    TransformStamped => "geometry_msgs/msg/TransformStamped",
    TwistStamped => "geometry_msgs/msg/TwistStamped",
    OdometryMessage => "nav_msgs/msg/Odometry",
    TfMessage => "tf2_msgs/msg/TFMessage",
}

/// Every stamped message starts with one, so it can be decoded from any of them.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Header {
    sec: i32,
    nanosec: u32,
    pub frame_id: String,
}

impl Header {
    pub fn new(stamp: Stamp, frame_id: &str) -> Self {
        let RosTime { sec, nanosec } = split_stamp(stamp);
        Self { sec, nanosec, frame_id: frame_id.into() }
    }

    pub fn stamp(&self) -> Stamp {
        Stamp::from(self.sec) * 1_000_000_000 + Stamp::from(self.nanosec)
    }
}

pub struct RosTime {
    pub sec: i32,
    pub nanosec: u32,
}

pub fn split_stamp(stamp: Stamp) -> RosTime {
    RosTime {
        sec: stamp.div_euclid(1_000_000_000) as i32,
        nanosec: stamp.rem_euclid(1_000_000_000) as u32,
    }
}

#[derive(Deserialize, Serialize)]
pub struct Image<'a> {
    pub header: Header,
    pub height: u32,
    pub width: u32,
    pub encoding: String,
    pub is_bigendian: u8,
    pub step: u32,
    #[serde(with = "serde_bytes")]
    pub data: &'a [u8],
}

impl<'a> Image<'a> {
    pub fn mono8(header: Header, width: usize, data: &'a [u8]) -> Self {
        let height = (data.len() / width) as u32;
        let width = width as u32;
        Self { header, height, width, encoding: "mono8".into(), is_bigendian: 0, step: width, data }
    }
}

#[derive(Deserialize, Serialize)]
pub struct CompressedImage<'a> {
    pub header: Header,
    pub format: String,
    #[serde(with = "serde_bytes")]
    pub data: &'a [u8],
}

#[derive(Deserialize, Serialize)]
pub struct PointCloud2<'a> {
    pub header: Header,
    pub height: u32,
    pub width: u32,
    pub fields: Vec<PointField>,
    pub is_bigendian: bool,
    pub point_step: u32,
    pub row_step: u32,
    #[serde(with = "serde_bytes")]
    pub data: &'a [u8],
    is_dense: bool,
}

#[derive(Deserialize, Serialize)]
pub struct PointField {
    pub name: String,
    pub offset: u32,
    pub datatype: u8,
    count: u32,
}

#[derive(Default, Deserialize, Serialize)]
pub struct CameraInfo {
    pub header: Header,
    height: u32,
    width: u32,
    distortion_model: String,
    d: Vec<f64>,
    k: [f64; 9],
    r: [f64; 9],
    p: [f64; 12],
    binning: [u32; 2],
    roi_offset: [u32; 2],
    roi_height: u32,
    roi_width: u32,
    do_rectify: bool,
}

impl CameraInfo {
    /// Describes raw images, or rectified ones as those of a lens with no distortion.
    pub fn new(header: Header, calibration: &Calibration, rectified: bool) -> Self {
        let projection = calibration.projection().unwrap_or(calibration.matrix);
        let matrix = if rectified { projection } else { calibration.matrix };
        let fisheye =
            ["equidistant", "fisheye"].contains(&calibration.model.to_lowercase().as_str());
        let (model, d) = match calibration.distortion.clone() {
            _ if rectified => ("plumb_bob", vec![0.0; 5]),
            d if fisheye => ("equidistant", d),
            d if d.len() > 5 => ("rational_polynomial", d),
            d => ("plumb_bob", (0..5).map(|index| d.get(index).copied().unwrap_or(0.0)).collect()),
        };
        Self {
            header,
            height: calibration.height as u32,
            width: calibration.width as u32,
            distortion_model: model.into(),
            d,
            k: std::array::from_fn(|index| matrix[(index / 3, index % 3)]),
            r: std::array::from_fn(|index| f64::from(index % 4 == 0)),
            p: std::array::from_fn(|index| {
                projection.get((index / 4, index % 4)).copied().unwrap_or(0.0)
            }),
            ..Self::default()
        }
    }

    /// The calibration of the images as they are sent, after any cropping and binning.
    pub fn calibration(&self) -> Calibration {
        let [x_bin, y_bin] = self.binning.map(|bin| f64::from(bin.max(1)));
        let shift = |bin: f64, offset: u32| (0.5 - f64::from(offset)) / bin - 0.5;
        let crop = Matrix3::new(
            1.0 / x_bin,
            0.0,
            shift(x_bin, self.roi_offset[0]),
            0.0,
            1.0 / y_bin,
            shift(y_bin, self.roi_offset[1]),
            0.0,
            0.0,
            1.0,
        );
        let side = |roi: u32, whole: u32, bin: f64| {
            (f64::from(if roi == 0 { whole } else { roi }) / bin) as usize
        };
        let size =
            [side(self.roi_width, self.width, x_bin), side(self.roi_height, self.height, y_bin)];
        Calibration {
            matrix: crop * Matrix3::from_row_slice(&self.k),
            rectified_matrix: Some(crop * Matrix3x4::from_row_slice(&self.p).fixed_columns::<3>(0)),
            ..Calibration::new(size, [0.0; 4], &self.distortion_model, &self.d)
        }
    }
}

#[derive(Default, Deserialize, Serialize)]
pub struct Imu {
    pub header: Header,
    pub orientation: [f64; 4],
    pub orientation_covariance: [f64; 9],
    pub angular_velocity: [f64; 3],
    pub angular_velocity_covariance: [f64; 9],
    pub linear_acceleration: [f64; 3],
    pub linear_acceleration_covariance: [f64; 9],
}

/// A Pose or a Transform, which are laid out alike.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub struct PoseMessage(pub [f64; 3], pub [f64; 4]);

impl PoseMessage {
    pub fn new(pose: &geometry::Pose) -> Self {
        let PoseParts { position, orientation } = pose_parts(pose);
        Self(position, orientation)
    }

    /// `None` if a tracker sent NaN or zeros because it lost the body.
    pub fn checked(self) -> Option<geometry::Pose> {
        pose_from(self.0, self.1)
    }
}

#[derive(Clone, Copy, Deserialize, Serialize)]
pub struct CovarianceMessage([[f64; 6]; 6]);

impl CovarianceMessage {
    pub fn matrix(self) -> Matrix6<f64> {
        Matrix6::from(self.0).transpose()
    }
}

#[derive(Deserialize, Serialize)]
pub struct PoseStamped {
    pub header: Header,
    pub pose: PoseMessage,
}

#[derive(Deserialize, Serialize)]
pub struct PoseWithCovarianceStamped {
    pub header: Header,
    pub pose: PoseMessage,
    pub covariance: CovarianceMessage,
}

#[derive(Deserialize, Serialize)]
pub struct TransformStamped {
    pub header: Header,
    pub child_frame_id: String,
    pub transform: PoseMessage,
}

#[derive(Deserialize, Serialize)]
pub struct TfMessage {
    pub transforms: Vec<TransformStamped>,
}

#[derive(Deserialize, Serialize)]
pub struct TwistStamped {
    pub header: Header,
    /// Linear, then angular.
    pub twist: [f64; 6],
}

#[derive(Deserialize, Serialize)]
pub struct OdometryMessage {
    pub header: Header,
    pub child_frame_id: String,
    pub pose: PoseMessage,
    pub covariance: CovarianceMessage,
    pub twist: [f64; 6],
    twist_covariance: CovarianceMessage,
}
