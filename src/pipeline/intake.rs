//! Measurements that wait for their calibration, their mount or their IMU reading.

use super::stamps::Stamps;
use crate::formats::messages::{Header, Message};
use crate::geometry::Stamp;
use crate::locator::cameras::Cameras;
use std::collections::{BTreeMap, VecDeque};

/// A CameraInfo or a transform may be discovered, or recorded, this much later than the first
/// measurement. Until then, measurements wait for what would otherwise be guessed.
pub const DISCOVERY: Stamp = 1_000_000_000;

/// Which of a sensor's measurements one is, and when it was received, by which it can be found
/// again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Place {
    pub index: usize,
    pub received: Stamp,
}

pub struct Arrival<T> {
    pub place: Place,
    pub header: Header,
    pub content: T,
}

/// One sensor's measurements, in order of arrival.
pub struct Intake<T> {
    pub waiting: VecDeque<Arrival<T>>,
    pub stamps: Stamps,
    count: usize,
    /// When the first was received.
    started: Stamp,
}

impl<T> Default for Intake<T> {
    fn default() -> Self {
        Self { waiting: VecDeque::new(), stamps: Stamps::default(), count: 0, started: 0 }
    }
}

impl<T> Intake<T> {
    pub fn next_place(&mut self, received: Stamp) -> Place {
        self.started = if self.count == 0 { received } else { self.started };
        self.count += 1;
        Place { index: self.count - 1, received }
    }

    /// How long the sensor has been heard for.
    pub fn age(&self, time: Stamp) -> Stamp {
        time.saturating_sub(self.started)
    }

    /// Whether the oldest has to go, ready or not, to keep memory bounded.
    pub fn is_full(&self) -> bool {
        /// A little over [`DISCOVERY`] at 60 Hz.
        const MOST_WAITING: usize = 64;
        self.waiting.len() > MOST_WAITING
    }
}

/// Which CameraInfo holds: the images' own, or else the only one that is in their frame.
#[derive(Default)]
pub struct Infos {
    pub topic: String,
    pub image_frame: String,
    /// The last that was taken. It may not be sent again when the settings change.
    taken: Vec<u8>,
    has_own: bool,
    /// By topic, the frame and the bytes of the last of each other.
    others: BTreeMap<String, (String, Vec<u8>)>,
}

impl Infos {
    pub fn new(topic: &str) -> Self {
        Self { topic: topic.into(), ..Self::default() }
    }

    pub fn add(&mut self, topic: &str, bytes: &[u8], is_own: bool, cameras: &mut Cameras) {
        if is_own {
            self.topic = topic.into();
            self.taken = bytes.into();
            self.has_own = true;
            self.others.clear();
            self.offer_again(cameras);
        } else if let Some(header) = Header::decode(bytes).ok().filter(|_| !self.has_own) {
            self.others.insert(topic.into(), (header.frame_id, bytes.into()));
            self.choose(cameras);
        }
    }

    pub fn note_image(&mut self, frame: &str, cameras: &mut Cameras) {
        if self.image_frame != frame {
            self.image_frame = frame.into();
            self.choose(cameras);
        }
    }

    fn choose(&mut self, cameras: &mut Cameras) {
        let mut fitting = self.others.iter().filter(|(_, (frame, _))| *frame == self.image_frame);
        if let (Some((topic, (_, bytes))), None) = (fitting.next(), fitting.next()) {
            self.topic = topic.clone();
            self.taken = bytes.clone();
            self.offer_again(cameras);
        }
    }

    pub fn offer_again(&self, cameras: &mut Cameras) {
        cameras.offer(&self.taken);
    }

    pub fn has_come(&self) -> bool {
        !self.taken.is_empty()
    }

    pub fn warning(&self, cameras: &Cameras) -> Option<String> {
        (!self.others.is_empty() && !self.has_come() && !cameras.is_given()).then(|| {
            format!(
                "none of {} clearly belongs to the images; name their CameraInfo \
                 (--camera-info-topic, or a remapping), or set camera.file (--camera)",
                self.others.keys().cloned().collect::<Vec<_>>().join(", ")
            )
        })
    }
}
