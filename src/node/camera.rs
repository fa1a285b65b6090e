//! The camera's side of the node: its images, each once, and the CameraInfo that belongs to them.

use super::feed::{Delivery, Feed};
use super::inbox::{Arrival, Inbox};
use super::topics::Topics;
use crate::formats::image::Transport;
use crate::formats::messages::{CameraInfo, CompressedImage, Header, Image, Message};
use crate::formats::settings::config::{CameraConfig, Transports};
use crate::geometry::Stamp;
use r2r::Node;
use std::collections::VecDeque;
use std::time::Instant;

pub struct CameraFeeds {
    images: Vec<(Transport, Feed)>,
    info: Feed,
    /// It is dropped as soon as the images' own CameraInfo comes.
    stray: Option<Stray>,
    /// The last images, to know one that comes by two ways.
    recent: VecDeque<(Stamp, (Transport, Delivery))>,
}

/// A CameraInfo that is used only if it is in the images' frame, and they have no other.
struct Stray {
    feed: Feed,
    waiting: Option<(Header, Vec<u8>)>,
}

impl CameraFeeds {
    pub fn new(node: &mut Node, config: &CameraConfig, topics: Topics, inbox: &Inbox) -> r2r::Result<Self> {
        let forms = [
            (Transports::Raw, Transport::Raw, topics.raw, Image::TYPE),
            (Transports::Compressed, Transport::Compressed, topics.compressed, CompressedImage::TYPE),
        ];
        let mut images = Vec::new();
        for (setting, transport, topic, kind) in forms {
            if [Transports::Auto, setting].contains(&config.transport) {
                images.push((transport, Feed::of_images(node, topic, kind, config.qos)?));
            }
        }
        let mut info_feed =
            |topic| Feed::new(node, topic, CameraInfo::TYPE, [Delivery::BestEffort, Delivery::Latched]);
        let (info, stray) = (info_feed(topics.info)?, topics.stray_info.map(info_feed).transpose()?);
        let mut health = inbox.health();
        health.image_topic.clone_from(&images[0].1.topic.resolved);
        health.info_topic = format!("{} (none has come)", info.topic.resolved);
        Ok(Self {
            images,
            info,
            stray: stray.map(|feed| Stray { feed, waiting: None }),
            recent: VecDeque::new(),
        })
    }

    pub fn follow(&mut self, node: &mut Node) {
        let others = self
            .images
            .iter_mut()
            .map(|(_, feed)| feed)
            .chain(self.stray.as_mut().map(|stray| &mut stray.feed));
        others.chain([&mut self.info]).for_each(|feed| feed.follow(node));
    }

    pub fn drain(&mut self, node: &mut Node, inbox: &Inbox) {
        while let Some((_, bytes)) = self.info.take() {
            self.stray = None;
            post_info(&self.info, bytes, inbox);
        }
        if let Some(stray) = &mut self.stray {
            while let Some((_, bytes)) = stray.feed.take() {
                stray.waiting = Header::decode(&bytes).ok().map(|header| (header, bytes));
            }
        }
        for index in 0..self.images.len() {
            while let Some((delivery, bytes)) = self.images[index].1.take() {
                let (transport, header) = (self.images[index].0, Header::decode(&bytes).unwrap_or_default());
                if self.is_new(header.stamp(), (transport, delivery)) {
                    self.consider_stray(node, &header.frame_id, inbox);
                    let displaced = inbox
                        .post(|mail| mail.frame.replace(Arrival { bytes, transport, at: Instant::now() }));
                    inbox.health().note_arrival(
                        &self.images[index].1.topic.resolved,
                        header.stamp(),
                        displaced.is_some(),
                    );
                }
            }
        }
    }

    /// A stamp that comes twice by the same way is the camera's fault, and the solver names it.
    fn is_new(&mut self, stamp: Stamp, way: (Transport, Delivery)) -> bool {
        const REMEMBERED: usize = 32;
        let is_new =
            self.recent.contains(&(stamp, way)) || self.recent.iter().all(|(earlier, _)| *earlier != stamp);
        self.recent.truncate(REMEMBERED);
        self.recent.push_front((stamp, way));
        is_new
    }

    fn consider_stray(&mut self, node: &mut Node, image_frame: &str, inbox: &Inbox) {
        if let Some(stray) = &mut self.stray
            && let Some((_, bytes)) = stray.waiting.take_if(|(header, _)| header.frame_id == image_frame)
        {
            self.info.follow(node);
            if !self.info.has_publisher {
                post_info(&stray.feed, bytes, inbox);
            }
        }
    }
}

fn post_info(feed: &Feed, bytes: Vec<u8>, inbox: &Inbox) {
    inbox.post(|mail| mail.info = Some(bytes));
    inbox.health().info_topic.clone_from(&feed.topic.resolved);
}
