//! What the node listens to. Messages stay serialised, and go straight to the solver's queue.
//!
//! r2r queues ten messages for each subscription and then drops the newest, so the thread that
//! spins also drains them, and none ever waits.

use super::clock::{Clock, Tick};
use super::feed::{Delivered, Delivery, Feed};
use super::queue::{Queue, Queued};
use super::receipts::{Receipt, Receipts};
use super::topics::{TopicName, Topics};
use crate::formats::image::Transport;
use crate::formats::messages::{
    CameraInfo, CompressedImage, Header, Image, Imu, Message, OdometryMessage, PointCloud2,
    TfMessage, TwistStamped,
};
use crate::formats::settings::config::{Config, Qos, Transports};
use crate::pipeline::Role;
use r2r::Node;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How long a new publisher, or a request to stop, may go unnoticed.
const LOOK_EVERY: Duration = Duration::from_millis(50);
/// How many messages the middleware keeps: of a sensor, and of the rest of the vehicle.
const SENSOR_DEPTH: usize = 5;
const VEHICLE_DEPTH: usize = 100;

pub struct Subscriptions {
    /// Images come last, after what they need.
    feeds: Vec<(Role, Feed)>,
    /// `/clock`, with `use_sim_time`.
    ticks: Option<Feed>,
    clock: Arc<Clock>,
    last_look: Instant,
    receipts: Receipts,
    takes_raw: bool,
}

impl Subscriptions {
    pub fn new(
        node: &mut Node,
        config: &Config,
        topics: &Topics,
        clock: &Arc<Clock>,
    ) -> r2r::Result<Self> {
        use Delivery::{BestEffort, Latched, Reliable};
        let mut feeds = Vec::new();
        let mut vehicle = |role, name, kind, delivery| -> r2r::Result<()> {
            let feed = Feed::new(node, TopicName::plain(name), kind, [delivery; 2], VEHICLE_DEPTH)?;
            feeds.push((role, feed));
            Ok(())
        };
        vehicle(Role::StaticTf, "/tf_static", TfMessage::TYPE, Latched)?;
        vehicle(Role::Tf, "/tf", TfMessage::TYPE, BestEffort)?;
        vehicle(Role::Imu, "imu/data", Imu::TYPE, BestEffort)?;
        vehicle(Role::Filtered, "odometry/filtered", OdometryMessage::TYPE, BestEffort)?;
        if config.pad.enabled {
            vehicle(Role::Twist, "velocity", TwistStamped::TYPE, BestEffort)?;
        }

        let mut sensor = |role, topic: &TopicName, kind, limits| -> r2r::Result<()> {
            feeds.push((role, Feed::new(node, topic.clone(), kind, limits, SENSOR_DEPTH)?));
            Ok(())
        };
        sensor(Role::CameraInfo, &topics.info, CameraInfo::TYPE, [BestEffort, Latched])?;
        if let Some(topic) = &topics.other_info {
            sensor(Role::OtherCameraInfo, topic, CameraInfo::TYPE, [BestEffort, Latched])?;
        }
        if config.cloud.model.is_some() {
            sensor(Role::Cloud, &topics.points, PointCloud2::TYPE, [BestEffort, Reliable])?;
        }
        // An image that was latched long ago is of no use.
        let limits = match config.camera.qos {
            Qos::Auto => [BestEffort, Reliable],
            Qos::BestEffort => [BestEffort; 2],
            Qos::Reliable => [Reliable; 2],
        };
        let takes_raw = config.camera.transport != Transports::Compressed;
        if takes_raw {
            sensor(Role::Image(Transport::Raw), &topics.raw, Image::TYPE, limits)?;
        }
        if config.camera.transport != Transports::Raw {
            let role = Role::Image(Transport::Compressed);
            sensor(role, &topics.compressed, CompressedImage::TYPE, limits)?;
        }

        let mut ticks = None;
        if clock.is_simulated() {
            let topic = TopicName::plain("/clock");
            ticks = Some(Feed::new(node, topic, Tick::TYPE, [BestEffort; 2], VEHICLE_DEPTH)?);
        }
        let clock = Arc::clone(clock);
        Ok(Self {
            feeds,
            ticks,
            clock,
            last_look: Instant::now(),
            receipts: Receipts::default(),
            takes_raw,
        })
    }

    /// Waits for messages, and passes them on.
    pub fn spin(&mut self, node: &mut Node, queue: &Queue) {
        node.spin_once(LOOK_EVERY);
        while let Some(tick) = self.ticks.as_mut().and_then(Feed::take) {
            self.clock.tick(&tick.bytes);
        }
        for (role, feed) in &mut self.feeds {
            let role = *role;
            while let Some(Delivered { delivery, bytes }) = feed.take() {
                if role == Role::Image(Transport::Compressed) && self.takes_raw && is_empty(&bytes)
                {
                    continue;
                }
                if matches!(role, Role::Image(_)) {
                    let stamp = Header::decode(&bytes).unwrap_or_default().stamp();
                    if !self.receipts.admit(Receipt { stamp, role, delivery }) {
                        continue;
                    }
                }
                queue.push(Queued::Message {
                    role,
                    topic: Arc::clone(&feed.topic.resolved),
                    bytes,
                });
            }
        }
        if self.last_look.elapsed() >= LOOK_EVERY {
            for (_, feed) in &mut self.feeds {
                feed.follow(node);
            }
            self.last_look = Instant::now();
        }
    }
}

/// camera_ros sends such a message beside each raw image that it cannot compress.
fn is_empty(compressed: &[u8]) -> bool {
    CompressedImage::decode(compressed).is_ok_and(|image| image.data.is_empty())
}
