//! A bag's images, decoded one after another, with the calibration that held for each.

use crate::camera::frame::Frame;
use crate::error::{Result, bail};
use crate::estimate::Reason;
use crate::formats::bag::{self, Bag, Record, Topic};
use crate::formats::image::{Decoded, Grey, Transport};
use crate::formats::messages::{CameraInfo, CompressedImage, Header, Image, Imu, Message, TfMessage};
use crate::geometry::Stamp;
use crate::geometry::frames::FrameTree;
use crate::locator::cameras::sibling_info_topic;
use crate::locator::imu::Readings;
use crate::locator::{Locator, Provenance, Setup};
use rayon::prelude::*;
use std::ops::ControlFlow;

const IMAGE_TYPES: [&str; 2] = [Image::TYPE, CompressedImage::TYPE];

/// The topics that the user has named.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct CameraTopics {
    /// The Image or CompressedImage topic, if the bag has several
    #[arg(long, value_name = "TOPIC")]
    pub image_topic: Option<String>,
    /// The images' CameraInfo, if it is neither their sibling nor in their frame
    #[arg(long, value_name = "TOPIC")]
    pub camera_info_topic: Option<String>,
}

pub struct Footage<'a> {
    pub bag: &'a Bag,
    pub images: &'a Topic,
    info: Option<&'a Topic>,
}

/// Which of a bag's images one is, and when it was recorded, by which it can be found again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub index: usize,
    pub received: Stamp,
}

/// One image of the bag.
pub struct Shot<'a> {
    pub place: Place,
    /// The frame and the stamp of its pose, unless the image or its stamp is bad.
    pub frame: Result<(Frame<'a>, Stamp), Reason>,
}

impl<'a> Footage<'a> {
    /// The image topic that is `named`, or else that of the set-up's camera, or the only one, if there is any.
    pub fn find(bag: &'a Bag, named: &CameraTopics, setup: &Setup) -> Result<Option<Self>> {
        let mut candidates = bag.of_kinds(&IMAGE_TYPES);
        candidates.retain(|topic| !topic.name.ends_with("pnp/debug_image"));
        let own = of_camera(&candidates, setup);
        let images = match &named.image_topic {
            Some(name) => Some(bag.named(name, &IMAGE_TYPES)?),
            None => {
                bag.only(if own.is_empty() { &candidates } else { &own }, "--image-topic or camera.name")?
            }
        };
        let Some(images) = images else { return Ok(None) };
        if !own.is_empty() && !own.contains(&images) {
            bag.warn(format!(
                "the images are {}, but the calibration is that of {}; set camera.name",
                images.name, own[0].name
            ));
        }
        let info = match &named.camera_info_topic {
            Some(name) => Some(bag.named(name, &[CameraInfo::TYPE])?),
            None => info_of(bag, images),
        };
        Ok(Some(Self { bag, images, info }))
    }

    pub fn require(bag: &'a Bag, named: &CameraTopics, setup: &Setup) -> Result<Self> {
        match Self::find(bag, named, setup)? {
            Some(footage) => Ok(footage),
            None => bail!(
                "{}: it has no Image or CompressedImage messages; record the camera too. Its topics are: {}",
                bag.path.display(),
                bag::list(&bag.topics)
            ),
        }
    }

    /// The set-up with the bag's own mount, unless the user gave one.
    pub fn mounted(&self, setup: &Setup) -> Setup {
        let (tree, frame) =
            (static_transforms(self.bag), frame_id(self.bag, self.images).unwrap_or_default());
        Setup { mount: setup.mount_in(&tree, &frame), ..setup.clone() }
    }

    /// Of the bag's `imu/data`, or else of its first Imu topic that is of use.
    fn imu(&self, setup: &Setup) -> Readings {
        let (tree, mut topics) = (static_transforms(self.bag), self.bag.of_kinds(&[Imu::TYPE]));
        topics.sort_by_key(|topic| !topic.name.ends_with("imu/data"));
        let read = |topic: &Topic| {
            let mut readings = Readings::default();
            self.bag
                .for_each(&[topic], |record| readings.add(record.bytes, &tree, &setup.config.frames.body));
            readings
        };
        let rolling = setup.readout().is_some();
        let readings = topics
            .into_iter()
            .map(read)
            .find(|readings| readings.warning(rolling).is_none())
            .unwrap_or_default();
        readings
            .warning(rolling)
            .into_iter()
            .for_each(|warning| self.bag.warn(format!("{}: {warning}", self.bag.path.display())));
        readings
    }

    pub fn provenance(&self, setup: &Setup, locator: &Locator) -> Provenance {
        setup.provenance(&locator.cameras, &self.images.name, self.info.map_or("none", |info| &info.name))
    }

    /// A locator that knows the bag's first calibration, even if that came after the first image.
    pub fn locator(&self, setup: &Setup) -> Result<Locator> {
        let mut locator = Locator::with(setup)?;
        if setup.config.imu.enabled {
            locator.imu = self.imu(setup);
        }
        if let Some(info) = self.info {
            self.bag.read(&[info], None, |record| {
                if locator.cameras.offer(record.bytes) {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                }
            });
        }
        Ok(locator)
    }

    /// Gives `visit` each image in order, and `other` the messages of the `also` topics.
    /// Memory does not grow with the bag.
    pub fn play(
        &self,
        locator: &mut Locator,
        also: &[&Topic],
        mut other: impl FnMut(Record),
        mut visit: impl FnMut(&mut Locator, Shot),
    ) {
        /// Compressed images are decoded on all cores, this many messages at a time.
        const BATCH: usize = 32;
        let mut show = |locator: &mut Locator, place: Place, decoded: &Decoded| {
            let frame = locator.admit(decoded);
            visit(locator, Shot { place, frame });
        };
        let mut waiting = Vec::new();
        let (raw, mut count) = (self.images.kind == Image::TYPE, 0);
        let topics: Vec<&Topic> =
            [self.images].into_iter().chain(self.info).chain(also.iter().copied()).collect();
        self.bag.for_each(&topics, |record| {
            let place = std::ptr::eq(record.topic, self.images)
                .then_some(Place { index: count, received: record.received });
            count += usize::from(place.is_some());
            match place {
                None if self.info.is_none_or(|info| !std::ptr::eq(record.topic, info)) => other(record),
                Some(place) if raw => show(locator, place, &Grey::from_message(record.bytes, Transport::Raw)),
                None if raw => _ = locator.cameras.offer(record.bytes),
                _ => waiting.push((place, record.bytes.into())),
            }
            if waiting.len() == BATCH {
                flush(locator, std::mem::take(&mut waiting), &mut show);
            }
        });
        flush(locator, waiting, &mut show);
    }

    /// Gives `visit` the images at these `places`, reading little else.
    pub fn revisit(
        &self,
        locator: &mut Locator,
        places: &[Place],
        mut visit: impl FnMut(&mut Locator, Place, &Frame),
    ) {
        let transport = if self.images.kind == Image::TYPE { Transport::Raw } else { Transport::Compressed };
        let (topics, moments): (Vec<_>, Vec<_>) = (
            [self.images].into_iter().chain(self.info).collect(),
            places.iter().map(|place| place.received).collect(),
        );
        // A recorder whose clock stood still leaves no way to tell its images apart.
        let (mut seen, mut found) = (vec![0; places.len()], Vec::new());
        self.bag.read(&topics, Some(&moments), |record| {
            if record.topic != self.images {
                locator.cameras.offer(record.bytes);
            } else if let Some(index) = moments.iter().position(|moment| *moment == record.received) {
                seen[index] += 1;
                let decoded =
                    (seen[index] == 1).then(|| Grey::from_message(record.bytes, transport).ok()).flatten();
                found.extend(
                    decoded.map(|(_, grey)| (index, Grey::copy_of(&grey.frame()), locator.cameras.clone())),
                );
            }
            ControlFlow::<()>::Continue(())
        });
        for (index, grey, cameras) in found.into_iter().filter(|(index, ..)| seen[*index] == 1) {
            locator.cameras = cameras;
            visit(locator, places[index], &grey.frame());
        }
    }
}

/// The topics that bear a name of the set-up's camera, as a whole or as one or more of their parts.
fn of_camera<'a>(topics: &[&'a Topic], setup: &Setup) -> Vec<&'a Topic> {
    let enclosed = |name: &str| format!("/{}/", name.trim_matches('/').to_lowercase());
    let bearing = |name: &String| {
        topics
            .iter()
            .copied()
            .filter(|topic| enclosed(&topic.name).contains(&enclosed(name)))
            .collect::<Vec<_>>()
    };
    let names = setup.calibration.names.iter().chain([&setup.config.camera.name]);
    names.map(bearing).find(|topics| !topics.is_empty()).unwrap_or_default()
}

/// The images' sibling, or else the only CameraInfo that is in their frame. Any other is another camera's.
fn info_of<'a>(bag: &'a Bag, images: &Topic) -> Option<&'a Topic> {
    let infos = bag.of_kinds(&[CameraInfo::TYPE]);
    let sibling = infos.iter().find(|info| info.name == sibling_info_topic(&images.name));
    if sibling.is_some() || infos.is_empty() {
        return sibling.copied();
    }
    let frame = frame_id(bag, images);
    if let [only] = infos.iter().filter(|info| frame_id(bag, info) == frame).collect::<Vec<_>>()[..] {
        return Some(only);
    }
    bag.warn(format!(
        "{}: none of {} clearly belongs to {}; name it with --camera-info-topic, or pass its calibration with --camera",
        bag.path.display(),
        bag::list(infos),
        images.name
    ));
    None
}

pub fn static_transforms(bag: &Bag) -> FrameTree {
    let (mut tree, mut topics) = (FrameTree::default(), bag.of_kinds(&[TfMessage::TYPE]));
    topics.retain(|topic| topic.name.ends_with("tf_static"));
    if !topics.is_empty() {
        bag.for_each(&topics, |record| TfMessage::add_to(&mut tree, record.bytes, true));
    }
    tree
}

/// The frame of a topic's first message.
pub fn frame_id(bag: &Bag, topic: &Topic) -> Option<String> {
    bag.read(&[topic], None, |record| match Header::decode(record.bytes) {
        Ok(header) => ControlFlow::Break(header.frame_id),
        Err(_) => ControlFlow::Continue(()),
    })
}

/// Compressed images have their place. CameraInfo has none, and keeps its turn among them.
fn flush(
    locator: &mut Locator,
    waiting: Vec<(Option<Place>, Vec<u8>)>,
    show: &mut impl FnMut(&mut Locator, Place, &Decoded),
) {
    let decoded: Vec<_> = waiting
        .par_iter()
        .map(|(place, bytes)| place.map(|place| (place, Grey::from_message(bytes, Transport::Compressed))))
        .collect();
    for (image, (_, bytes)) in decoded.into_iter().zip(&waiting) {
        match image {
            Some((place, image)) => show(locator, place, &image),
            None => _ = locator.cameras.offer(bytes),
        }
    }
}
