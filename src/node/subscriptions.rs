//! What the node listens to. Messages stay serialised, and go straight to the solver's inbox.
//!
//! r2r queues ten messages for each subscription and then drops the newest, so the thread that
//! spins also drains them, and none ever waits.

use super::arguments::IMAGE_TOPIC;
use super::solver::{Arrival, Inbox};
use crate::formats::image::Transport;
use crate::formats::messages::{
    CameraInfo, CompressedImage, Header, Image, Message, Odometry, TwistStamped, decode_twist,
};
use crate::formats::settings::config::Config;
use crate::geometry::Stamp;
use futures::stream::{BoxStream, SelectAll};
use futures::{FutureExt, StreamExt};
use r2r::{Node, QosProfile};
use std::collections::VecDeque;
use std::time::Instant;

/// A message's type and bytes.
type Messages = SelectAll<BoxStream<'static, (&'static str, Vec<u8>)>>;

pub struct Subscriptions {
    messages: Messages,
    /// The last images, to know one that comes both raw and compressed.
    recent: VecDeque<(Stamp, Transport)>,
    /// TwistStamped wins over Odometry, once there is any.
    has_twist: bool,
}

fn subscribe(node: &mut Node, config: &Config, compressed_topic: &str) -> r2r::Result<Messages> {
    let sensor = QosProfile::sensor_data;
    let images = if config.camera.qos == "reliable" { sensor().reliable() } else { sensor() };
    let wanted = [
        (true, "camera/camera_info", CameraInfo::TYPE, sensor()),
        // A CameraInfo that was latched before the node started reaches only a subscription like this.
        (true, "camera/camera_info", CameraInfo::TYPE, sensor().reliable().transient_local().keep_last(1)),
        (config.camera.transport != "compressed", IMAGE_TOPIC, Image::TYPE, images.clone()),
        (config.camera.transport != "raw", compressed_topic, CompressedImage::TYPE, images),
        (config.pad.enabled, "velocity", TwistStamped::TYPE, sensor().keep_last(50)),
        (config.pad.enabled, "odometry/filtered", Odometry::TYPE, sensor().keep_last(50)),
    ];
    let stream = |(_, topic, kind, qos): (bool, &str, &'static str, QosProfile)| {
        Ok(node.subscribe_raw(topic, kind, qos)?.map(move |bytes| (kind, bytes)).boxed())
    };
    wanted.into_iter().filter(|(needed, ..)| *needed).map(stream).collect()
}

impl Subscriptions {
    pub fn new(node: &mut Node, config: &Config, compressed_topic: &str) -> r2r::Result<Self> {
        Ok(Self {
            messages: subscribe(node, config, compressed_topic)?,
            recent: VecDeque::new(),
            has_twist: false,
        })
    }

    /// Passes on all that the last spin brought.
    pub fn drain(&mut self, inbox: &Inbox) {
        while let Some((kind, bytes)) = self.messages.next().now_or_never().flatten() {
            self.route(kind, bytes, inbox);
        }
    }

    fn route(&mut self, kind: &str, bytes: Vec<u8>, inbox: &Inbox) {
        match kind {
            CameraInfo::TYPE => inbox.post(|mail| mail.info = Some(bytes)),
            Image::TYPE => self.image(bytes, Transport::Raw, inbox),
            CompressedImage::TYPE => self.image(bytes, Transport::Compressed, inbox),
            Odometry::TYPE if self.has_twist => {}
            _ => {
                self.has_twist = kind == TwistStamped::TYPE;
                inbox.post(|mail| mail.velocities.extend(decode_twist(kind, &bytes)));
            }
        }
    }

    fn image(&mut self, bytes: Vec<u8>, transport: Transport, inbox: &Inbox) {
        const REMEMBERED: usize = 32;
        let stamp = Header::decode(&bytes).map_or(0, |header| header.stamp());
        if self.recent.iter().any(|(earlier, by)| *earlier == stamp && *by != transport) {
            return;
        }
        self.recent.truncate(REMEMBERED);
        self.recent.push_front((stamp, transport));
        let displaced =
            inbox.post(|mail| mail.frame.replace(Arrival { bytes, transport, at: Instant::now() }));
        inbox.health().note_arrival(displaced.is_some());
    }
}
