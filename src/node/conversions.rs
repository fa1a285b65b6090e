//! Our values as the ROS messages that are published.

use super::guard::c_text;
use crate::camera::frame::Frame;
use crate::floor;
use crate::formats::messages::{RosTime, split_stamp};
use crate::formats::settings::config::FramesConfig;
use crate::geometry::covariance::row_major;
use crate::geometry::{self, PoseParts, Stamp, pose_parts};
use crate::inertial::ImuSample;
use crate::map::Tag;
use crate::pipeline::ChildFrame;
use crate::setup::Setup;
use nalgebra::{Matrix3, Matrix6, Point3};
use r2r::geometry_msgs::msg::{
    Point, Pose, PoseWithCovariance, PoseWithCovarianceStamped, Quaternion, Transform,
    TransformStamped, Twist, TwistWithCovariance, Vector3,
};
use r2r::nav_msgs::msg::Odometry;
use r2r::sensor_msgs::msg::{Image, Imu};
use r2r::std_msgs::msg::{ColorRGBA, Header};
use r2r::tf2_msgs::msg::TFMessage;
use r2r::visualization_msgs::msg::{Marker, MarkerArray};

pub fn odometry(stamp: Stamp, frames: &FramesConfig, found: &floor::Odometry) -> Odometry {
    let PoseWithCovarianceStamped { header, pose } =
        with_covariance(stamp, &frames.map, &found.map_from_body, &found.covariance);
    let [vx, vy, vz, wx, wy, wz] = found.twist.value.into();
    let twist = TwistWithCovariance {
        twist: Twist {
            linear: Vector3 { x: vx, y: vy, z: vz },
            angular: Vector3 { x: wx, y: wy, z: wz },
        },
        covariance: row_major(&found.twist.covariance),
    };
    Odometry { header, child_frame_id: c_text(&frames.body), pose, twist }
}

/// `data` is a drawing over the `frame`.
pub fn rgb_image(header: Header, frame: &Frame, data: Vec<u8>) -> Image {
    let width = frame.width as u32;
    let height = frame.height as u32;
    Image { header, height, width, encoding: "rgb8".into(), is_bigendian: 0, step: 3 * width, data }
}

/// The tags as squares, with their ids.
pub fn markers(Setup { map, config, .. }: &Setup) -> MarkerArray {
    /// RViz slows down with more text than this.
    const MOST_MARKER_LABELS: usize = 600;
    const TRIANGLE_LIST: i32 = 11;
    const TEXT_VIEW_FACING: i32 = 9;
    const DELETE_ALL: i32 = 3;
    let marker = |ns: &str, type_, size, grey| Marker {
        header: header(0, &config.frames.map),
        ns: ns.into(),
        type_,
        pose: pose(&geometry::Pose::identity()),
        scale: Vector3 { x: size, y: size, z: size },
        color: ColorRGBA { r: grey, g: grey, b: grey, a: 1.0 },
        ..Marker::default()
    };
    let triangles = |tag: &Tag| [0, 1, 2, 0, 2, 3].map(|corner| point(&tag.corners()[corner]));
    let label = |tag: &Tag| {
        let above = geometry::Pose::from(tag.centre() + tag.normal() * (0.2 * tag.size));
        Marker {
            id: tag.id as i32,
            pose: pose(&above),
            text: tag.id.to_string(),
            ..marker("ids", TEXT_VIEW_FACING, 0.5 * tag.size, 1.0)
        }
    };
    let mut markers = vec![
        Marker { action: DELETE_ALL, ..marker("", 0, 1.0, 0.0) },
        Marker {
            points: map.tags().iter().flat_map(triangles).collect(),
            ..marker("tags", TRIANGLE_LIST, 1.0, 0.05)
        },
    ];
    markers.extend(map.tags().iter().filter(|_| map.tags().len() <= MOST_MARKER_LABELS).map(label));
    MarkerArray { markers }
}

pub fn transforms(stamp: Stamp, parent: &str, children: &[ChildFrame]) -> TFMessage {
    let transforms = children.iter().map(|ChildFrame { name, parent_from_child }| {
        let Pose { position: Point { x, y, z }, orientation } = pose(parent_from_child);
        let transform = Transform { translation: Vector3 { x, y, z }, rotation: orientation };
        TransformStamped { header: header(stamp, parent), child_frame_id: c_text(name), transform }
    });
    TFMessage { transforms: transforms.collect() }
}

pub fn with_covariance(
    stamp: Stamp,
    frame_id: &str,
    frame_from_child: &geometry::Pose,
    covariance: &Matrix6<f64>,
) -> PoseWithCovarianceStamped {
    PoseWithCovarianceStamped {
        header: header(stamp, frame_id),
        pose: PoseWithCovariance {
            pose: pose(frame_from_child),
            covariance: row_major(covariance),
        },
    }
}

/// It has no orientation. The variances allow for a MEMS part's bias and a quadrotor's vibration.
pub fn imu_message(sample: &ImuSample, frame_id: &str) -> Imu {
    const IMU_SIGMAS: [f64; 2] = [0.02, 0.5];
    let [angular_velocity_covariance, linear_acceleration_covariance] =
        IMU_SIGMAS.map(|sigma| Matrix3::from_diagonal_element(sigma * sigma).as_slice().to_vec());
    let [angular_velocity, linear_acceleration] = [sample.rate, sample.force.unwrap_or_default()]
        .map(|it| Vector3 { x: it.x, y: it.y, z: it.z });
    Imu {
        header: header(sample.stamp, frame_id),
        orientation: pose(&geometry::Pose::identity()).orientation,
        orientation_covariance: [&[-1.0][..], &[0.0; 8]].concat(),
        angular_velocity,
        angular_velocity_covariance,
        linear_acceleration,
        linear_acceleration_covariance,
    }
}

pub fn header(stamp: Stamp, frame_id: &str) -> Header {
    let RosTime { sec, nanosec } = split_stamp(stamp);
    Header {
        stamp: r2r::builtin_interfaces::msg::Time { sec, nanosec },
        frame_id: c_text(frame_id),
    }
}

fn point(point: &Point3<f64>) -> Point {
    Point { x: point.x, y: point.y, z: point.z }
}

fn pose(pose: &geometry::Pose) -> Pose {
    let PoseParts { position, orientation: [x, y, z, w] } = pose_parts(pose);
    Pose { position: point(&position.into()), orientation: Quaternion { x, y, z, w } }
}
