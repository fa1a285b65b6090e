//! Where the pipeline's outputs go.

use super::guard::c_text;
use super::link;
use super::queue::Queue;
use crate::autopilot::Estimate;
use crate::error::{Context, Result};
use crate::floor::Source;
use crate::formats::messages::split_stamp;
use crate::geometry::covariance::row_major;
use crate::geometry::statistics::mean;
use crate::geometry::{self, Stamp, pose_parts, seconds};
use crate::inertial::ImuSample;
use crate::locator::{Locator, Setup};
use crate::map::{Tag, TagMap};
use crate::pipeline::health::Status;
use crate::pipeline::{Output, Scan};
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
use r2r::{Node, Publisher, QosProfile};
use std::sync::Arc;
use std::sync::mpsc::Sender;
use tokio::sync::mpsc::UnboundedSender;

/// Each keeps only its last few messages, so a stalled subscriber never holds the solver up.
pub struct Publishers {
    pose: Publisher<PoseWithCovarianceStamped>,
    odometry: Publisher<Odometry>,
    /// The same, but only of frames that have no pose. A filter that fuses both counts each frame
    /// once.
    floor_odometry: Publisher<Odometry>,
    pad: Option<Publisher<PoseWithCovarianceStamped>>,
    cloud: Option<Publisher<PoseWithCovarianceStamped>>,
    target: Publisher<PoseWithCovarianceStamped>,
    link: Option<link::Handle>,
    tf: Publisher<TFMessage>,
    debug: Publisher<Image>,
    map: Publisher<MarkerArray>,
    /// The map that is shown. New settings always bring a new one.
    shown: Option<Arc<TagMap>>,
    scans: Sender<Box<Scan>>,
    statuses: UnboundedSender<Status>,
    /// From each image's arrival to its pose, since the last status.
    latencies_ms: Vec<f64>,
}

impl Publishers {
    pub fn new(
        node: &mut Node,
        setup: &Setup,
        scans: Sender<Box<Scan>>,
        statuses: UnboundedSender<Status>,
        link: Option<link::Handle>,
    ) -> r2r::Result<Self> {
        let reliable = |depth| QosProfile::default().reliable().keep_last(depth);
        Ok(Self {
            pose: node.create_publisher("pnp/pose", reliable(100))?,
            odometry: node.create_publisher("pnp/odometry", reliable(100))?,
            floor_odometry: node.create_publisher("pnp/floor_odometry", reliable(100))?,
            pad: setup
                .config
                .pad
                .enabled
                .then(|| node.create_publisher("pnp/pad", reliable(100)))
                .transpose()?,
            cloud: setup
                .model
                .as_ref()
                .map(|_| node.create_publisher("pnp/cloud_pose", reliable(10)))
                .transpose()?,
            target: node.create_publisher("pnp/target", reliable(100))?,
            link,
            tf: node.create_publisher("/tf", reliable(100))?,
            debug: node.create_publisher("pnp/debug_image", reliable(1))?,
            map: node.create_publisher("pnp/map", reliable(1).transient_local())?,
            shown: None,
            scans,
            statuses,
            latencies_ms: Vec::new(),
        })
    }

    /// A message that cannot be published is lost, as one is on a network.
    pub fn send(&mut self, output: Output, locator: &Locator, queue: &Queue) {
        let frames = &locator.setup.config.frames;
        if let Some(link) = &self.link {
            match output {
                Output::Odometry(_, stamp, Ok(found)) => link.offer(Estimate::Odometry(
                    stamp,
                    Box::new(found.clone()),
                    locator.setup.config.covariance.angles,
                )),
                Output::Target(stamp, target) => {
                    link.offer(Estimate::Target(stamp, Box::new(*target)))
                }
                Output::Hazard(hazard) => link.offer(Estimate::Hazard(hazard)),
                _ => {}
            }
        }
        match output {
            Output::Pose(place, stamp, seen) => {
                _ = self.pose.publish(&with_covariance(
                    stamp,
                    &frames.map,
                    &seen.map_from_body,
                    &seen.covariance,
                ));
                self.latencies_ms.push(seconds(queue.now() - place.received) * 1e3);
            }
            Output::Odometry(_, stamp, Ok(found)) => {
                let PoseWithCovarianceStamped { header, pose } =
                    with_covariance(stamp, &frames.map, &found.map_from_body, &found.covariance);
                let [linear, angular] = [0, 3].map(|at| Vector3 {
                    x: found.twist[at],
                    y: found.twist[at + 1],
                    z: found.twist[at + 2],
                });
                let twist = TwistWithCovariance {
                    twist: Twist { linear, angular },
                    covariance: row_major(&found.twist_covariance),
                };
                let message =
                    Odometry { header, child_frame_id: c_text(&frames.body), pose, twist };
                _ = self.odometry.publish(&message);
                if found.source == Source::Floor {
                    _ = self.floor_odometry.publish(&message);
                }
            }
            Output::Target(stamp, target) => {
                _ = self.target.publish(&with_covariance(
                    stamp,
                    &frames.body,
                    &target.body_from_target,
                    &target.covariance,
                ))
            }
            Output::CloudPose(stamp, found) => {
                let message = with_covariance(stamp, &frames.map, &found.pose, &found.covariance);
                if let Some(cloud) = &self.cloud {
                    _ = cloud.publish(&message);
                }
            }
            Output::Pad(stamp, Some(pad), _) => {
                let (body_from_pad, covariance) = pad.pose();
                let message = with_covariance(stamp, &frames.body, &body_from_pad, &covariance);
                if let Some(pad) = &self.pad {
                    _ = pad.publish(&message);
                }
            }
            Output::Transforms(stamp, parent, children) => {
                _ = self.tf.publish(&transforms(stamp, parent, children))
            }
            Output::Frame(_, source, frame, refusal)
                if self
                    .debug
                    .get_inter_process_subscription_count()
                    .is_ok_and(|count| count > 0) =>
            {
                let Ok(data) = locator.overlay(refusal).draw(frame, 1) else { return };
                let header = header(source.stamp(), &source.frame_id);
                let width = frame.width as u32;
                let height = frame.height as u32;
                let encoding = "rgb8".into();
                let step = 3 * width;
                _ = self.debug.publish(&Image {
                    header,
                    height,
                    width,
                    encoding,
                    is_bigendian: 0,
                    step,
                    data,
                });
            }
            Output::Scan(scan) => _ = self.scans.send(scan),
            Output::Status(mut status) => {
                let all = std::mem::take(&mut self.latencies_ms);
                let worst = all.iter().copied().fold(0.0, f64::max);
                for (key, value) in
                    [("latency_ms", mean(all).max(0.0)), ("worst_latency_ms", worst)]
                {
                    status.values.push((key.into(), format!("{value:.3}")));
                }
                if let Some(link) = &self.link {
                    link.add_to(&mut status);
                }
                _ = self.statuses.send(status);
            }
            _ => {}
        }
    }

    /// The tags as squares, with their ids, unless they are shown already.
    pub fn show_map(&mut self, Setup { map, config, .. }: &Setup) -> Result<()> {
        if self.shown.replace(Arc::clone(map)).is_some_and(|shown| Arc::ptr_eq(&shown, map)) {
            return Ok(());
        }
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

fn transforms(stamp: Stamp, parent: &str, children: &[(String, geometry::Pose)]) -> TFMessage {
    let transforms = children.iter().map(|(child, parent_from_child)| {
        let Pose { position: Point { x, y, z }, orientation } = pose(parent_from_child);
        let transform = Transform { translation: Vector3 { x, y, z }, rotation: orientation };
        TransformStamped { header: header(stamp, parent), child_frame_id: c_text(child), transform }
    });
    TFMessage { transforms: transforms.collect() }
}

fn with_covariance(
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
    const SIGMAS: [f64; 2] = [0.02, 0.5];
    let [angular_velocity_covariance, linear_acceleration_covariance] =
        SIGMAS.map(|sigma| Matrix3::from_diagonal_element(sigma * sigma).as_slice().to_vec());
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
    let (sec, nanosec) = split_stamp(stamp);
    Header {
        stamp: r2r::builtin_interfaces::msg::Time { sec, nanosec },
        frame_id: c_text(frame_id),
    }
}

fn point(point: &Point3<f64>) -> Point {
    Point { x: point.x, y: point.y, z: point.z }
}

fn pose(pose: &geometry::Pose) -> Pose {
    let (position, [x, y, z, w]) = pose_parts(pose);
    Pose { position: point(&position.into()), orientation: Quaternion { x, y, z, w } }
}
