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

/// One image of the bag.
pub struct Shot<'a> {
    pub index: usize,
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
        let shared = |topic: &&Topic| topic.name.split('/').zip(images.name.split('/')).take_while(|(a, b)| a == b).count();
        let mut infos = bag.of_kinds(&[CameraInfo::TYPE]);
        let most = infos.iter().map(shared).max();
        infos.retain(|topic| Some(shared(topic)) == most);
        if infos.len() > 1 {
            bag.warn(format!("{}: none of {} clearly belongs to {}; pass its calibration with --camera", bag.path.display(), bag::list(infos.drain(..)), images.name));
        }
        Ok(Some(Self { bag, images, info: infos.first().copied() }))
    }

    pub fn require(bag: &'a Bag, named: Option<&str>) -> Result<Self> {
        match Self::find(bag, named)? {
            Some(footage) => Ok(footage),
            None => bail!("{}: it has no Image or CompressedImage messages; record the camera too. Its topics are: {}", bag.path.display(), bag::list(&bag.topics)),
        }
    }

    /// A locator that knows the bag's first calibration, even if that came after the first image.
    pub fn locator(&self, setup: &Setup) -> Result<Locator> {
        let mut locator = Locator::with(setup)?;
        if let Some(info) = self.info {
            self.bag.read(&[info], |record| if locator.cameras.offer(record.bytes) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) });
        }
        Ok(locator)
    }

    /// Gives `visit` each image whose index is `wanted`, in order, and `other` the messages of the
    /// `also` topics. Memory does not grow with the bag.
    pub fn play(&self, locator: &mut Locator, wanted: impl Fn(usize) -> bool, also: &[&Topic], mut other: impl FnMut(Record), mut visit: impl FnMut(&mut Locator, Shot)) {
        /// Compressed images are decoded on all cores, this many messages at a time.
        const BATCH: usize = 32;
        let mut show = |locator: &mut Locator, index: usize, decoded: &Decoded| {
            let frame = locator.admit(decoded);
            visit(locator, Shot { index, frame });
        };
        let mut waiting = Vec::new();
        let (raw, mut count) = (self.images.kind == Image::TYPE, 0);
        let topics: Vec<&Topic> = [self.images].into_iter().chain(self.info).chain(also.iter().copied()).collect();
        self.bag.for_each(&topics, |record| {
            let index = std::ptr::eq(record.topic, self.images).then_some(count);
            count += usize::from(index.is_some());
            match index {
                None if self.info.is_none_or(|info| !std::ptr::eq(record.topic, info)) => other(record),
                Some(index) if !wanted(index) => {}
                Some(index) if raw => show(locator, index, &Grey::from_message(record.bytes, Transport::Raw)),
                None if raw => _ = locator.cameras.offer(record.bytes),
                _ => waiting.push((index, record.bytes.into())),
            }
            if waiting.len() == BATCH {
                flush(locator, std::mem::take(&mut waiting), &mut show);
            }
        });
        flush(locator, waiting, &mut show);
    }
}

/// Compressed images have their index. CameraInfo has none, and keeps its place among them.
fn flush(locator: &mut Locator, waiting: Vec<(Option<usize>, Vec<u8>)>, show: &mut impl FnMut(&mut Locator, usize, &Decoded)) {
    let decoded: Vec<_> = waiting.par_iter().map(|(index, bytes)| index.map(|index| (index, Grey::from_message(bytes, Transport::Compressed)))).collect();
    for (image, (_, bytes)) in decoded.into_iter().zip(&waiting) {
        match image {
            Some((index, image)) => show(locator, index, &image),
            None => _ = locator.cameras.offer(bytes),
        }
    }
}
