//! What the node listens to. Messages stay serialised, and go straight to the solver's inbox.
//!
//! r2r queues ten messages for each subscription and then drops the newest, so the thread that
//! spins also drains them, and none ever waits.

use super::camera::CameraFeeds;
use super::clock::Tick;
use super::feed::{Delivery, Feed};
use super::inbox::Inbox;
use super::topics::Topics;
use crate::formats::messages::{
    Header, Imu, Message, Odometry, PointCloud2, TfMessage, TwistStamped, decode_twist,
};
use crate::formats::settings::config::Config;
use futures::stream::{BoxStream, SelectAll};
use futures::{FutureExt, StreamExt};
use r2r::Node;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

/// How long a new publisher, or a request to stop, may go unnoticed.
const LOOK_EVERY: Duration = Duration::from_millis(50);

/// What comes from the rest of the vehicle.
#[derive(Clone, Copy)]
enum Input {
    Tf,
    StaticTf,
    Imu,
    Filtered,
    Velocity,
    Clock,
}

pub struct Subscriptions {
    camera: CameraFeeds,
    clouds: Option<Feed>,
    others: SelectAll<BoxStream<'static, (Input, Vec<u8>)>>,
    last_look: Instant,
    /// The landing circle takes its velocity from Odometry until a TwistStamped comes.
    wants_odometry_twist: bool,
}

impl Subscriptions {
    pub fn new(node: &mut Node, config: &Config, topics: Topics, inbox: &Inbox) -> r2r::Result<Self> {
        let mut wanted = vec![
            (Input::StaticTf, "/tf_static", TfMessage::TYPE, Delivery::Latched),
            (Input::Tf, "/tf", TfMessage::TYPE, Delivery::BestEffort),
            (Input::Imu, "imu/data", Imu::TYPE, Delivery::BestEffort),
            (Input::Filtered, "odometry/filtered", Odometry::TYPE, Delivery::BestEffort),
        ];
        wanted.extend(config.pad.enabled.then_some((
            Input::Velocity,
            "velocity",
            TwistStamped::TYPE,
            Delivery::BestEffort,
        )));
        wanted.extend(inbox.clock.is_simulated().then_some((
            Input::Clock,
            "/clock",
            Tick::TYPE,
            Delivery::BestEffort,
        )));
        let stream = |(input, topic, kind, delivery): (Input, &str, &str, Delivery)| {
            let messages = node.subscribe_raw(topic, kind, delivery.profile().keep_last(100))?;
            Ok(messages.map(move |bytes| (input, bytes)).boxed())
        };
        let limits = [Delivery::BestEffort, Delivery::Reliable];
        let others = wanted.into_iter().map(stream).collect::<r2r::Result<_>>()?;
        let clouds = config
            .cloud
            .model
            .as_ref()
            .map(|_| Feed::new(node, topics.points.clone(), PointCloud2::TYPE, limits))
            .transpose()?;
        Ok(Self {
            clouds,
            others,
            camera: CameraFeeds::new(node, &config.camera, topics, inbox)?,
            last_look: Instant::now(),
            wants_odometry_twist: config.pad.enabled,
        })
    }

    /// Waits for messages, and passes them on.
    pub fn spin(&mut self, node: &mut Node, inbox: &Inbox) {
        node.spin_once(LOOK_EVERY);
        while let Some((input, bytes)) = self.others.next().now_or_never().flatten() {
            self.route(input, bytes, inbox);
        }
        self.camera.drain(node, inbox);
        while let Some((_, bytes)) = self.clouds.as_mut().and_then(Feed::take) {
            inbox.post(|mail| mail.cloud = Some(bytes));
        }
        if self.last_look.elapsed() >= LOOK_EVERY {
            self.clouds.iter_mut().for_each(|feed| feed.follow(node));
            self.camera.follow(node);
            self.last_look = Instant::now();
        }
    }

    fn route(&mut self, input: Input, bytes: Vec<u8>, inbox: &Inbox) {
        match input {
            Input::Clock => inbox.clock.tick(&bytes),
            Input::Tf => inbox.post(|mail| mail.transforms.push(bytes)),
            Input::StaticTf => inbox.post(|mail| mail.static_transforms.push(bytes)),
            Input::Imu => {
                inbox.health().filter.note_imu(Header::decode(&bytes).unwrap_or_default().frame_id);
                if inbox.wants_imu.load(Ordering::Relaxed) {
                    inbox.post(|mail| mail.imu.push(bytes));
                }
            }
            Input::Filtered => {
                Odometry::decode(&bytes)
                    .iter()
                    .for_each(|odometry| inbox.health().filter.note_odometry(odometry));
                if self.wants_odometry_twist {
                    inbox.post(|mail| mail.velocities.extend(decode_twist(Odometry::TYPE, &bytes)));
                }
            }
            Input::Velocity => {
                self.wants_odometry_twist = false;
                inbox.post(|mail| mail.velocities.extend(decode_twist(TwistStamped::TYPE, &bytes)));
            }
        }
    }
}
