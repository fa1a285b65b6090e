//! A bag's images, decoded one after another, with the calibration that held for each.

use crate::camera::frame::Frame;
use crate::error::{Result, bail};
use crate::estimate::Reason;
use crate::formats::bag::{self, Bag, Record, Topic};
use crate::formats::image::{Decoded, Grey, Transport};
use crate::formats::messages::{CameraInfo, CompressedImage, Image, Message};
use crate::geometry::Stamp;
use crate::locator::{Locator, Setup};
use rayon::prelude::*;
use std::ops::ControlFlow;

const IMAGE_TYPES: [&str; 2] = [Image::TYPE, CompressedImage::TYPE];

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
    /// The image topic that is `named`, or else the only one, if there is any.
    pub fn find(bag: &'a Bag, named: Option<&str>) -> Result<Option<Self>> {
        let mut candidates = bag.of_kinds(&IMAGE_TYPES);
        candidates.retain(|topic| !topic.name.ends_with("pnp/debug_image"));
        let images = match named {
            Some(name) => Some(bag.named(name, &IMAGE_TYPES)?),
            None => bag.only(&candidates, "--image-topic")?,
        };
        let Some(images) = images else { return Ok(None) };
        // A camera's CameraInfo is the one that shares most of its name.
        let shared = |topic: &&Topic| {
            topic.name.split('/').zip(images.name.split('/')).take_while(|(a, b)| a == b).count()
        };
        let mut infos = bag.of_kinds(&[CameraInfo::TYPE]);
        let most = infos.iter().map(shared).max();
        infos.retain(|topic| Some(shared(topic)) == most);
        if infos.len() > 1 {
            bag.warn(format!(
                "{}: none of {} clearly belongs to {}; pass its calibration with --camera",
                bag.path.display(),
                bag::list(infos.drain(..)),
                images.name
            ));
        }
        Ok(Some(Self { bag, images, info: infos.first().copied() }))
    }

    pub fn require(bag: &'a Bag, named: Option<&str>) -> Result<Self> {
        match Self::find(bag, named)? {
            Some(footage) => Ok(footage),
            None => bail!(
                "{}: it has no Image or CompressedImage messages; record the camera too. Its topics are: {}",
                bag.path.display(),
                bag::list(&bag.topics)
            ),
        }
    }

    /// A locator that knows the bag's first calibration, even if that came after the first image.
    pub fn locator(&self, setup: &Setup) -> Result<Locator> {
        let mut locator = Locator::with(setup)?;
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
