//! What the solver publishes.

use super::guard::c_text;
use crate::error::{Context, Result};
use crate::estimate::Observation;
use crate::formats::messages::split_stamp;
use crate::formats::settings::config::Config;
use crate::geometry::covariance::row_major;
use crate::geometry::{self, Stamp, pose_parts};
use crate::map::{Tag, TagMap};
use crate::pad::Pad;
use nalgebra::{Matrix6, Point3};
use r2r::geometry_msgs::msg::{
    Point, Pose, PoseWithCovariance, PoseWithCovarianceStamped, Quaternion, Transform, TransformStamped,
    Vector3,
};
use r2r::sensor_msgs::msg::Image;
use r2r::std_msgs::msg::{ColorRGBA, Header};
use r2r::tf2_msgs::msg::TFMessage;
use r2r::visualization_msgs::msg::{Marker, MarkerArray};
use r2r::{Node, Publisher, QosProfile};

/// Each keeps only its last few messages, so a stalled subscriber never holds the solver up.
pub struct Publishers {
    pose: Publisher<PoseWithCovarianceStamped>,
    pad: Option<Publisher<PoseWithCovarianceStamped>>,
    tf: Publisher<TFMessage>,
    debug: Publisher<Image>,
    map: Publisher<MarkerArray>,
}

impl Publishers {
    pub fn new(node: &mut Node, with_pad: bool) -> r2r::Result<Self> {
        let reliable = |depth| QosProfile::default().reliable().keep_last(depth);
        Ok(Self {
            pose: node.create_publisher("pnp/pose", reliable(10))?,
            pad: with_pad.then(|| node.create_publisher("pnp/pad", reliable(10))).transpose()?,
            tf: node.create_publisher("/tf", reliable(100))?,
            debug: node.create_publisher("pnp/debug_image", reliable(1))?,
            map: node.create_publisher("pnp/map", reliable(1).transient_local())?,
        })
    }

    pub fn pose(&self, stamp: Stamp, observation: &Observation, config: &Config) -> Result<()> {
        let message =
            with_covariance(stamp, &config.frames.map, &observation.map_from_body, &observation.covariance);
        self.pose.publish(&message).about("publishing the pose")
    }

    /// Broadcasts each child's name and `parent_from_child`.
    pub fn transforms(
        &self,
        stamp: Stamp,
        parent: &str,
        children: impl IntoIterator<Item = (String, geometry::Pose)>,
    ) -> Result<()> {
        let transforms = children.into_iter().map(|(child, parent_from_child)| {
            let Pose { position: Point { x, y, z }, orientation } = pose(&parent_from_child);
            let transform = Transform { translation: Vector3 { x, y, z }, rotation: orientation };
            TransformStamped { header: header(stamp, parent), child_frame_id: c_text(&child), transform }
        });
        self.tf.publish(&TFMessage { transforms: transforms.collect() }).about("publishing /tf")
    }

    pub fn pad(&self, stamp: Stamp, pad: &Pad, config: &Config) -> Result<()> {
        let (body_from_pad, covariance) = pad.pose();
        let message = with_covariance(stamp, &config.frames.body, &body_from_pad, &covariance);
        self.pad.iter().try_for_each(|publisher| publisher.publish(&message)).about("publishing the pad")
    }

    pub fn wants_debug_image(&self) -> bool {
        self.debug.get_inter_process_subscription_count().is_ok_and(|count| count > 0)
    }

    pub fn debug_image(&self, stamp: Stamp, frame_id: &str, rgb: Vec<u8>, width: usize) -> Result<()> {
        let (width, height) = (width as u32, (rgb.len() / 3 / width) as u32);
        let image = Image {
            header: header(stamp, frame_id),
            height,
            width,
            encoding: "rgb8".into(),
            is_bigendian: 0,
            step: 3 * width,
            data: rgb,
        };
        self.debug.publish(&image).about("publishing the debug image")
    }

    /// The tags as squares, with their ids.
    pub fn map(&self, map: &TagMap, config: &Config) -> Result<()> {
        /// RViz slows down with more text than this.
        const MOST_LABELS: usize = 600;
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
        markers.extend(map.tags().iter().filter(|_| map.tags().len() <= MOST_LABELS).map(label));
        self.map.publish(&MarkerArray { markers }).about("publishing the map")
    }
}

pub fn with_covariance(
    stamp: Stamp,
    frame_id: &str,
    frame_from_child: &geometry::Pose,
    covariance: &Matrix6<f64>,
) -> PoseWithCovarianceStamped {
    PoseWithCovarianceStamped {
        header: header(stamp, frame_id),
        pose: PoseWithCovariance { pose: pose(frame_from_child), covariance: row_major(covariance) },
    }
}

pub fn header(stamp: Stamp, frame_id: &str) -> Header {
    let (sec, nanosec) = split_stamp(stamp);
    Header { stamp: r2r::builtin_interfaces::msg::Time { sec, nanosec }, frame_id: c_text(frame_id) }
}

fn point(point: &Point3<f64>) -> Point {
    Point { x: point.x, y: point.y, z: point.z }
}

fn pose(pose: &geometry::Pose) -> Pose {
    let (position, [x, y, z, w]) = pose_parts(pose);
    Pose { position: point(&position.into()), orientation: Quaternion { x, y, z, w } }
}
