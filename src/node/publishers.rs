//! Where the pipeline's outputs go. A message that cannot be published is lost, as one is on a
//! network.

use super::conversions::{self, header, with_covariance};
use super::link::LinkHandle;
use super::queue::Queue;
use super::registrar::Registrar;
use crate::autopilot::Offer;
use crate::floor::OdometrySource;
use crate::geometry::seconds;
use crate::geometry::statistics::mean;
use crate::overlay::Overlay;
use crate::pipeline::status::Status;
use crate::pipeline::{Capture, Output};
use crate::setup::Setup;
use r2r::geometry_msgs::msg::PoseWithCovarianceStamped;
use r2r::nav_msgs::msg::Odometry;
use r2r::sensor_msgs::msg::Image;
use r2r::tf2_msgs::msg::TFMessage;
use r2r::visualization_msgs::msg::MarkerArray;
use r2r::{Node, Publisher, QosProfile};
use std::sync::Arc;
use tokio::sync::mpsc::UnboundedSender;

/// Each keeps only its last few messages, so a stalled subscriber never holds the solver up.
pub struct Publishers {
    setup: Arc<Setup>,
    pose: Publisher<PoseWithCovarianceStamped>,
    odometry: Publisher<Odometry>,
    /// The same, but only of frames that have no pose. A filter that fuses both counts each frame
    /// once.
    floor_odometry: Publisher<Odometry>,
    pad: Option<Publisher<PoseWithCovarianceStamped>>,
    cloud: Option<Publisher<PoseWithCovarianceStamped>>,
    target: Publisher<PoseWithCovarianceStamped>,
    link: Option<LinkHandle>,
    tf: Publisher<TFMessage>,
    debug: Publisher<Image>,
    map: Publisher<MarkerArray>,
    registrar: Registrar,
    statuses: UnboundedSender<Status>,
    /// From each image's arrival to its pose, since the last status.
    latencies_ms: Vec<f64>,
}

impl Publishers {
    pub fn new(
        node: &mut Node,
        setup: Arc<Setup>,
        registrar: Registrar,
        statuses: UnboundedSender<Status>,
        link: Option<LinkHandle>,
    ) -> r2r::Result<Self> {
        let reliable = |depth| QosProfile::default().reliable().keep_last(depth);
        let pad = setup.config.pad.enabled.then(|| node.create_publisher("pnp/pad", reliable(100)));
        let has_clouds = setup.model.is_some();
        let cloud = has_clouds.then(|| node.create_publisher("pnp/cloud_pose", reliable(10)));
        let map = node.create_publisher("pnp/map", reliable(1).transient_local())?;
        map.publish(&conversions::markers(&setup))?;
        Ok(Self {
            setup,
            pose: node.create_publisher("pnp/pose", reliable(100))?,
            odometry: node.create_publisher("pnp/odometry", reliable(100))?,
            floor_odometry: node.create_publisher("pnp/floor_odometry", reliable(100))?,
            pad: pad.transpose()?,
            cloud: cloud.transpose()?,
            target: node.create_publisher("pnp/target", reliable(100))?,
            link,
            tf: node.create_publisher("/tf", reliable(100))?,
            debug: node.create_publisher("pnp/debug_image", reliable(1))?,
            map,
            registrar,
            statuses,
            latencies_ms: Vec::new(),
        })
    }

    pub fn send(&mut self, output: Output, queue: &Queue) {
        self.offer_to_the_autopilot(&output);
        let frames = &self.setup.config.frames;
        match output {
            Output::Pose { place, stamp, observation } => {
                let pose = &observation.map_from_body;
                let message = with_covariance(stamp, &frames.map, pose, &observation.covariance);
                _ = self.pose.publish(&message);
                self.latencies_ms.push(seconds(queue.now() - place.received) * 1e3);
            }
            Output::Odometry { stamp, outcome: Ok(found), .. } => {
                let message = conversions::odometry(stamp, frames, found);
                _ = self.odometry.publish(&message);
                if found.source == OdometrySource::Floor {
                    _ = self.floor_odometry.publish(&message);
                }
            }
            Output::Target { stamp, target } => {
                let pose = &target.body_from_target;
                let message = with_covariance(stamp, &frames.body, pose, &target.covariance);
                _ = self.target.publish(&message);
            }
            Output::CloudPose { registered } => {
                let found = &registered.found;
                let message =
                    with_covariance(registered.stamp, &frames.map, &found.pose, &found.covariance);
                if let Some(publisher) = &self.cloud {
                    _ = publisher.publish(&message);
                }
            }
            Output::Pad { stamp, pad: Some(pad), .. } => {
                let message =
                    with_covariance(stamp, &frames.body, &pad.pose(), &pad.pose_covariance());
                if let Some(publisher) = &self.pad {
                    _ = publisher.publish(&message);
                }
            }
            Output::Transforms { stamp, parent, children } => {
                _ = self.tf.publish(&conversions::transforms(stamp, parent, children));
            }
            Output::Frame { capture, overlay, .. } => self.draw(capture, overlay),
            Output::ScanJob(place, job) => self.registrar.register(place, job),
            Output::Settings(setup) => self.adopt(setup),
            Output::Status(status) => self.report(status),
            _ => {}
        }
    }

    fn offer_to_the_autopilot(&self, output: &Output) {
        let Some(link) = &self.link else { return };
        match *output {
            Output::Odometry { stamp, outcome: Ok(found), .. } => {
                let angles = self.setup.config.covariance.angles;
                link.offer(Offer::Odometry { stamp, odometry: Box::new(found.clone()), angles });
            }
            Output::Target { stamp, target } => {
                link.offer(Offer::Target { stamp, target: Box::new(*target) });
            }
            Output::Clearance(clearance) => link.offer(Offer::Clearance(clearance)),
            _ => {}
        }
    }

    fn draw(&self, capture: &Capture, overlay: &dyn Fn() -> Overlay) {
        if self.debug.get_inter_process_subscription_count().is_ok_and(|count| count > 0)
            && let Ok(data) = overlay().draw(&capture.frame, 1)
        {
            let header = header(capture.header.stamp(), &capture.header.frame_id);
            _ = self.debug.publish(&conversions::rgb_image(header, &capture.frame, data));
        }
    }

    fn adopt(&mut self, setup: &Arc<Setup>) {
        if setup.map != self.setup.map || setup.config.frames.map != self.setup.config.frames.map {
            _ = self.map.publish(&conversions::markers(setup));
        }
        self.setup = Arc::clone(setup);
    }

    fn report(&mut self, mut status: Status) {
        let latencies_ms = std::mem::take(&mut self.latencies_ms);
        let worst_ms = latencies_ms.iter().copied().fold(0.0, f64::max);
        status.add("latency_ms", format_args!("{:.3}", mean(latencies_ms).max(0.0)));
        status.add("worst_latency_ms", format_args!("{worst_ms:.3}"));
        if let Some(link) = &self.link {
            link.add_to(&mut status);
        }
        _ = self.statuses.send(status);
    }
}
