//! What the node listens to. Messages stay serialised, and go straight to the solver's queue.
//!
//! r2r queues ten messages for each subscription and then drops the newest, so the thread that
//! spins also drains them, and none ever waits.

use super::clock::{Clock, Tick};
use super::feed::{Delivery, Feed};
use super::queue::{Queue, Queued};
use super::topics::{Topic, Topics};
use crate::formats::image::Transport;
use crate::formats::messages::{
    CameraInfo, CompressedImage, Header, Image, Imu, Message, Odometry, PointCloud2, TfMessage,
    TwistStamped,
};
use crate::formats::settings::config::{Config, Qos, Transports};
use crate::geometry::Stamp;
use crate::pipeline::Role;
use r2r::Node;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How long a new publisher, or a request to stop, may go unnoticed.
const LOOK_EVERY: Duration = Duration::from_millis(50);
/// How many messages the middleware keeps: of a sensor, and of the rest of the vehicle.
const DEPTHS: [usize; 2] = [5, 100];

pub struct Subscriptions {
    /// Images come last, after what they need.
    feeds: Vec<(Role, Feed)>,
    clock: Option<(Feed, Arc<Clock>)>,
    last_look: Instant,
    /// The last images, to know one that comes by two ways.
    recent: VecDeque<(Stamp, (Role, Delivery))>,
}

impl Subscriptions {
    pub fn new(
        node: &mut Node,
        config: &Config,
        topics: &Topics,
        clock: &Arc<Clock>,
    ) -> r2r::Result<Self> {
        use Delivery::{BestEffort, Latched, Reliable};
        let [few, many] = DEPTHS;
        let mut wanted = vec![
            (Role::StaticTf, Topic::plain("/tf_static"), TfMessage::TYPE, [Latched; 2], many),
            (Role::Tf, Topic::plain("/tf"), TfMessage::TYPE, [BestEffort; 2], many),
            (Role::Imu, Topic::plain("imu/data"), Imu::TYPE, [BestEffort; 2], many),
            (
                Role::Filtered,
                Topic::plain("odometry/filtered"),
                Odometry::TYPE,
                [BestEffort; 2],
                many,
            ),
            (Role::CameraInfo, topics.info.clone(), CameraInfo::TYPE, [BestEffort, Latched], few),
        ];
        if let Some(topic) = topics.other_info.clone() {
            wanted.push((
                Role::OtherCameraInfo,
                topic,
                CameraInfo::TYPE,
                [BestEffort, Latched],
                few,
            ));
        }
        if config.pad.enabled {
            wanted.push((
                Role::Twist,
                Topic::plain("velocity"),
                TwistStamped::TYPE,
                [BestEffort; 2],
                many,
            ));
        }
        if config.cloud.model.is_some() {
            wanted.push((
                Role::Cloud,
                topics.points.clone(),
                PointCloud2::TYPE,
                [BestEffort, Reliable],
                few,
            ));
        }
        // An image that was latched long ago is of no use.
        let limits = match config.camera.qos {
            Qos::Auto => [BestEffort, Reliable],
            Qos::BestEffort => [BestEffort; 2],
            Qos::Reliable => [Reliable; 2],
        };
        if config.camera.transport != Transports::Compressed {
            wanted.push((
                Role::Image(Transport::Raw),
                topics.raw.clone(),
                Image::TYPE,
                limits,
                few,
            ));
        }
        if config.camera.transport != Transports::Raw {
            wanted.push((
                Role::Image(Transport::Compressed),
                topics.compressed.clone(),
                CompressedImage::TYPE,
                limits,
                few,
            ));
        }
        let feed = |(role, topic, kind, limits, depth)| {
            Ok((role, Feed::new(node, topic, kind, limits, depth)?))
        };
        let feeds = wanted.into_iter().map(feed).collect::<r2r::Result<_>>()?;
        let ticks = clock
            .is_simulated()
            .then(|| Feed::new(node, Topic::plain("/clock"), Tick::TYPE, [BestEffort; 2], many));
        let clock = ticks.transpose()?.map(|ticks| (ticks, Arc::clone(clock)));
        Ok(Self { feeds, clock, last_look: Instant::now(), recent: VecDeque::new() })
    }

    /// Waits for messages, and passes them on.
    pub fn spin(&mut self, node: &mut Node, queue: &Queue) {
        const REMEMBERED: usize = 32;
        node.spin_once(LOOK_EVERY);
        if let Some((ticks, clock)) = &mut self.clock {
            for (_, bytes) in std::iter::from_fn(|| ticks.take()) {
                clock.tick(&bytes);
            }
        }
        for (role, feed) in &mut self.feeds {
            while let Some((delivery, bytes)) = feed.take() {
                let mut is_new = true;
                if matches!(role, Role::Image(_)) {
                    // A stamp that comes twice by the same way is the camera's fault, and the
                    // pipeline names it.
                    let seen =
                        (Header::decode(&bytes).unwrap_or_default().stamp(), (*role, delivery));
                    is_new = self.recent.contains(&seen)
                        || self.recent.iter().all(|(stamp, _)| *stamp != seen.0);
                    self.recent.truncate(REMEMBERED);
                    self.recent.push_front(seen);
                }
                if is_new {
                    queue.push(Queued::Message(*role, Arc::clone(&feed.topic.resolved), bytes));
                }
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
