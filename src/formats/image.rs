//! Turns ROS images and image files into grey frames.

use super::messages::{CompressedImage, Header, Image, Message};
use super::pixels::{self, luma};
use super::text::{self, MEGABYTE};
use crate::camera::frame::{Frame, MAX_PIXELS, MAX_SIDE_PX};
use crate::error::{Context, Result, bail, error};
use image::metadata::Orientation;
use image::{DynamicImage, GrayImage, ImageDecoder, ImageEncoder, ImageReader};
use std::borrow::Cow;
use std::io::Cursor;
use std::path::Path;

pub const LARGEST_FILE: u64 = 256 * MEGABYTE;
/// The format of a photograph's message is this, and then its EXIF orientation.
pub const TURNED: &str = "exif ";

/// The two kinds of image message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Raw,
    Compressed,
}

/// A grey image of a usable size. A mono8 message is borrowed, not copied.
#[derive(Clone, Debug)]
pub struct Grey<'a> {
    pixels: Cow<'a, [u8]>,
    width: usize,
    height: usize,
    stride: usize,
    /// How a viewer would turn it.
    exif: u8,
}

/// An image message. Its header may be sound even if its pixels are not.
pub struct GreyMessage<'a> {
    pub header: Header,
    pub grey: Result<Grey<'a>>,
}

/// An image file.
pub struct GreyFile {
    pub stored: Grey<'static>,
    /// As a viewer shows it, if its EXIF orientation makes that another image.
    pub shown: Option<Grey<'static>>,
}

impl<'a> Grey<'a> {
    /// From rows with no padding.
    pub fn new(pixels: Vec<u8>, width: usize, height: usize) -> Result<Self> {
        Self { pixels: pixels.into(), width, height, stride: width, exif: 1 }.checked()
    }

    pub fn copy_of(frame: &Frame) -> Self {
        Self {
            pixels: frame.packed().into(),
            width: frame.width,
            height: frame.height,
            stride: frame.width,
            exif: 1,
        }
    }

    pub fn into_owned(self) -> Grey<'static> {
        Grey { pixels: self.pixels.into_owned().into(), ..self }
    }

    pub fn into_memory(self) -> Vec<u8> {
        if let Cow::Owned(memory) = self.pixels { memory } else { Vec::new() }
    }

    fn checked(self) -> Result<Self> {
        check_size(self.width, self.height)?;
        match Frame::new(&self.pixels, self.width, self.height, self.stride) {
            Some(_) => Ok(self),
            None => bail!(
                "the image has too few bytes for {}x{} pixels; check the camera driver",
                self.width,
                self.height
            ),
        }
    }

    pub fn frame(&self) -> Frame<'_> {
        Frame::new(&self.pixels, self.width, self.height, self.stride)
            .expect("the size was checked")
    }

    pub fn from_file(path: &Path) -> Result<GreyFile> {
        let bytes = text::read_bytes(path, LARGEST_FILE)?;
        let stored = Grey::decompress(&bytes, Vec::new()).in_file(path)?;
        let exif = exif_orientation(&bytes);
        let shown = if exif > 1 { Some(stored.turned(exif)?) } else { None };
        Ok(GreyFile { stored, shown })
    }

    /// A photograph stays as the sensor took it, unless only the turned one has the calibration's
    /// `size`.
    pub fn fitted_to(self, size: [usize; 2]) -> Result<Self> {
        let is_on_its_side =
            self.exif > 4 && size == [self.height, self.width] && self.width != self.height;
        if is_on_its_side { self.turned(self.exif) } else { Ok(self) }
    }

    fn turned(&self, exif: u8) -> Result<Self> {
        let grey =
            GrayImage::from_raw(self.width as u32, self.height as u32, self.frame().packed());
        let mut image = DynamicImage::from(grey.unwrap_or_default());
        image.apply_orientation(Orientation::from_exif(exif).unwrap_or(Orientation::NoTransforms));
        let width = image.width() as usize;
        let height = image.height() as usize;
        Self::new(image.into_bytes(), width, height)
    }

    /// `memory` is that of an earlier image, from [`Grey::into_memory`], or else empty.
    pub fn from_message(bytes: &'a [u8], transport: Transport, memory: Vec<u8>) -> GreyMessage<'a> {
        let decoded = match transport {
            Transport::Raw => Image::decode(bytes).map(|image| {
                let grey = Self::convert(&image, memory);
                GreyMessage { header: image.header, grey }
            }),
            Transport::Compressed => CompressedImage::decode(bytes).map(|image| {
                let exif = image.format.strip_prefix(TURNED).and_then(|exif| exif.parse().ok());
                let grey = Self::decompress(image.data, memory);
                let grey = grey.map(|grey| Self { exif: exif.unwrap_or(1), ..grey });
                GreyMessage { header: image.header, grey }
            }),
        };
        decoded.unwrap_or_else(|error| GreyMessage {
            header: Header::decode(bytes).unwrap_or_default(),
            grey: Err(error),
        })
    }

    /// Only the luma of a sound JPEG, by libjpeg-turbo.
    fn decode_luma(bytes: &[u8], mut memory: Vec<u8>) -> Option<Self> {
        /// A progressive JPEG has about ten scans. One with thousands would take minutes.
        const MOST_SCANS: u32 = 100;
        let mut decoder = turbojpeg::Decompressor::new().ok()?;
        decoder.set_scan_limit(MOST_SCANS).ok()?;
        let turbojpeg::DecompressHeader { width, height, .. } = decoder.read_header(bytes).ok()?;
        check_size(width, height).ok()?;
        memory.resize(width * height, 0);
        let format = turbojpeg::PixelFormat::GRAY;
        decoder
            .decompress(
                bytes,
                turbojpeg::Image { pixels: &mut memory[..], width, pitch: width, height, format },
            )
            .ok()?;
        Self::new(memory, width, height).ok()
    }

    /// Other formats, and a JPEG that is damaged in any way, go to a decoder that makes what it can
    /// of them.
    fn decompress(bytes: &[u8], memory: Vec<u8>) -> Result<Self> {
        /// USB cameras leave the standard Huffman tables out of their frames. The decoder supplies
        /// them only to a JPEG that starts so.
        const MOTION_JPEG: &[u8] = b"\xff\xd8\xff\xe0\x00\x08AVI1\x00\x00";
        if let Some(grey) =
            bytes.starts_with(&MOTION_JPEG[..2]).then(|| Self::decode_luma(bytes, memory)).flatten()
        {
            return Ok(grey);
        }
        Self::decode(bytes).or_else(|error| match bytes.strip_prefix(&MOTION_JPEG[..2]) {
            Some(rest) => Self::decode(&[MOTION_JPEG, rest].concat()).map_err(|_| error),
            None => Err(error),
        })
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        let unreadable = |cause: &dyn std::fmt::Display| {
            error!("the image cannot be decoded ({cause}); give a whole PNG, JPEG or PGM")
        };
        let reader = ImageReader::new(Cursor::new(bytes))
            .with_guessed_format()
            .map_err(|cause| unreadable(&cause))?;
        let decoder = reader.into_decoder().map_err(|cause| unreadable(&cause))?;
        let width = decoder.dimensions().0 as usize;
        let height = decoder.dimensions().1 as usize;
        check_size(width, height)?;
        let pixels = match DynamicImage::from_decoder(decoder)
            .map_err(|cause| unreadable(&cause))?
        {
            DynamicImage::ImageLuma8(grey) => grey.into_raw(),
            DynamicImage::ImageLuma16(deep) => {
                let data = &Vec::from_iter(deep.iter().flat_map(|word| word.to_le_bytes()));
                let encoding = "mono16".into();
                let step = 2 * deep.width();
                let raw = Image {
                    width: deep.width(),
                    encoding,
                    step,
                    ..Image::mono8(Header::default(), 2 * width, data)
                };
                Grey::convert(&raw, Vec::new())?.into_memory()
            }
            colour => {
                colour.into_rgb8().chunks_exact(3).map(|rgb| luma(rgb[0], rgb[1], rgb[2])).collect()
            }
        };
        Self::new(pixels, width, height)
    }

    fn convert(image: &Image<'a>, mut memory: Vec<u8>) -> Result<Self> {
        let width = image.width as usize;
        let height = image.height as usize;
        check_size(width, height)?;
        if pixels::to_grey(image, &mut memory)? {
            return Self::new(memory, width, height);
        }
        Self { pixels: image.data.into(), width, height, stride: image.step as usize, exif: 1 }
            .checked()
    }
}

/// From 1, for an image that is stored as it is shown, to 8.
pub fn exif_orientation(file: &[u8]) -> u8 {
    let decoder = ImageReader::new(Cursor::new(file))
        .with_guessed_format()
        .ok()
        .and_then(|reader| reader.into_decoder().ok());
    decoder.and_then(|mut decoder| decoder.orientation().ok()).map_or(1, Orientation::to_exif)
}

pub(super) fn check_size(width: usize, height: usize) -> Result<()> {
    if width.min(height) < 16 {
        bail!("the image is {width}x{height}, too small to hold a tag; check the camera driver");
    }
    if width.max(height) > MAX_SIDE_PX || width * height > MAX_PIXELS {
        bail!(
            "the image is {width}x{height}, over the limit of {MAX_SIDE_PX} px a side or {} \
             megapixels; scale it down",
            MAX_PIXELS >> 20
        );
    }
    Ok(())
}

/// A PNG file of grey or RGB pixels, whichever their count implies.
pub fn png(pixels: &[u8], width: usize, height: usize) -> Result<Vec<u8>> {
    let colour = if pixels.len() == width * height {
        image::ExtendedColorType::L8
    } else {
        image::ExtendedColorType::Rgb8
    };
    let mut file = Vec::new();
    image::codecs::png::PngEncoder::new(&mut file)
        .write_image(pixels, width as u32, height as u32, colour)
        .about("PNG")?;
    Ok(file)
}
