//! Turns ROS images and image files into grey frames.

use super::messages::{CompressedImage, Header, Image, Message};
use super::text::{self, MEGABYTE, quoted};
use crate::camera::frame::{Frame, MAX_PIXELS, MAX_SIDE_PX};
use crate::error::{Context, Result, bail, error};
use image::metadata::Orientation;
use image::{DynamicImage, GrayImage, ImageDecoder, ImageEncoder, ImageReader};
use opencv::core::{Mat, MatTraitConstManual};
use opencv::imgproc;
use std::borrow::Cow;
use std::io::Cursor;
use std::path::Path;

pub const LARGEST_FILE: u64 = 256 * MEGABYTE;
/// The format of a photograph's message is this, and then the EXIF orientation to give it.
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
}

impl<'a> Grey<'a> {
    /// From rows with no padding.
    pub fn new(pixels: Vec<u8>, width: usize, height: usize) -> Result<Self> {
        Self { pixels: pixels.into(), width, height, stride: width }.checked()
    }

    pub fn copy_of(frame: &Frame) -> Self {
        Self { pixels: frame.packed().into(), width: frame.width, height: frame.height, stride: frame.width }
    }

    pub fn into_owned(self) -> Grey<'static> {
        Grey { pixels: self.pixels.into_owned().into(), ..self }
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
        Frame::new(&self.pixels, self.width, self.height, self.stride).expect("the size was checked")
    }

    /// As it is stored, and as a viewer shows it if its EXIF orientation makes that another image.
    pub fn from_file(path: &Path) -> Result<(Self, Option<Self>)> {
        let bytes = text::read_bytes(path, LARGEST_FILE)?;
        let stored = Self::decompress(&bytes).in_file(path)?;
        let shown = Some(exif_orientation(&bytes))
            .filter(|turn| *turn > 1)
            .map(|turn| stored.turned(turn))
            .transpose()?;
        Ok((stored, shown))
    }

    fn turned(&self, exif: u8) -> Result<Self> {
        let grey = GrayImage::from_raw(self.width as u32, self.height as u32, self.frame().packed());
        let mut image = DynamicImage::from(grey.unwrap_or_default());
        image.apply_orientation(Orientation::from_exif(exif).unwrap_or(Orientation::NoTransforms));
        let (width, height) = (image.width() as usize, image.height() as usize);
        Self::new(image.into_bytes(), width, height)
    }

    pub fn from_message(bytes: &'a [u8], transport: Transport) -> (Header, Result<Self>) {
        let decoded = match transport {
            Transport::Raw => Image::decode(bytes).map(|image| (image.header.clone(), Self::convert(&image))),
            Transport::Compressed => CompressedImage::decode(bytes).map(|image| {
                let turn = image
                    .format
                    .strip_prefix(TURNED)
                    .and_then(|exif| exif.parse().ok())
                    .filter(|turn| *turn > 1);
                let grey = Self::decompress(image.data);
                (
                    image.header,
                    if let Some(turn) = turn { grey.and_then(|grey| grey.turned(turn)) } else { grey },
                )
            }),
        };
        decoded.unwrap_or_else(|error| (Header::decode(bytes).unwrap_or_default(), Err(error)))
    }

    fn decompress(bytes: &[u8]) -> Result<Self> {
        /// USB cameras leave the standard Huffman tables out of their frames. The decoder supplies
        /// them only to a JPEG that starts so.
        const MOTION_JPEG: &[u8] = b"\xff\xd8\xff\xe0\x00\x08AVI1\x00\x00";
        Self::decode(bytes).or_else(|error| match bytes.strip_prefix(&MOTION_JPEG[..2]) {
            Some(rest) => Self::decode(&[MOTION_JPEG, rest].concat()).map_err(|_| error),
            None => Err(error),
        })
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        let unreadable = |cause: &dyn std::fmt::Display| {
            error!("the image cannot be decoded ({cause}); give a whole PNG, JPEG or PGM")
        };
        let reader =
            ImageReader::new(Cursor::new(bytes)).with_guessed_format().map_err(|cause| unreadable(&cause))?;
        let decoder = reader.into_decoder().map_err(|cause| unreadable(&cause))?;
        let (width, height) = (decoder.dimensions().0 as usize, decoder.dimensions().1 as usize);
        check_size(width, height)?;
        let pixels = match DynamicImage::from_decoder(decoder).map_err(|cause| unreadable(&cause))? {
            DynamicImage::ImageLuma8(grey) => grey.into_raw(),
            DynamicImage::ImageLuma16(deep) => narrow(deep.as_raw()),
            colour => colour.into_rgb8().chunks_exact(3).map(|rgb| luma(rgb[0], rgb[1], rgb[2])).collect(),
        };
        Self::new(pixels, width, height)
    }

    fn convert(image: &Image<'a>) -> Result<Self> {
        let (width, height, stride) = (image.width as usize, image.height as usize, image.step as usize);
        let (layout, channels, depth) = layout_of(&image.encoding)?;
        check_size(width, height)?;
        let row_bytes = width * channels * depth;
        if stride < row_bytes || image.data.len() < stride * (height - 1) + row_bytes {
            bail!(
                "the {width}x{height} {} image has a step of {stride} and {} bytes, which is too few; check the camera driver",
                image.encoding,
                image.data.len()
            );
        }
        let samples = if depth == 1 {
            Self { pixels: image.data.into(), width: row_bytes, height, stride }
        } else {
            let word = if image.is_bigendian == 0 { u16::from_le_bytes } else { u16::from_be_bytes };
            let rows =
                image.data.chunks(stride).take(height).flat_map(|row| row[..row_bytes].chunks_exact(2));
            let words: Vec<u16> = rows.map(|pair| word([pair[0], pair[1]])).collect();
            Self { pixels: narrow(&words).into(), width: width * channels, height, stride: width * channels }
        };
        let pixels = || {
            samples
                .pixels
                .chunks(samples.stride)
                .take(height)
                .flat_map(|row| row[..samples.width].chunks_exact(channels))
        };
        match layout {
            Layout::Grey(_) if channels == 1 => samples.checked(),
            Layout::Grey(offset) => Self::new(pixels().map(|pixel| pixel[offset]).collect(), width, height),
            Layout::Colour { red } => Self::new(
                pixels().map(|pixel| luma(pixel[red], pixel[1], pixel[2 - red])).collect(),
                width,
                height,
            ),
            Layout::Bayer(code) => Self::new(
                demosaic(&samples.checked()?.frame().packed(), width, height, code).about("OpenCV")?,
                width,
                height,
            ),
        }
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

enum Layout {
    /// The grey is this sample of each pixel.
    Grey(usize),
    Colour {
        red: usize,
    },
    Bayer(i32),
}

/// An encoding's layout, samples in a pixel, and bytes in a sample.
fn layout_of(encoding: &str) -> Result<(Layout, usize, usize)> {
    let name = encoding.to_lowercase();
    let (base, depth) =
        name.strip_suffix("16").map_or((name.strip_suffix('8').unwrap_or(&name), 1), |base| (base, 2));
    Ok(match base {
        "mono" | "8uc1" | "nv12" | "nv21" | "nv24" => (Layout::Grey(0), 1, depth),
        "16uc1" => (Layout::Grey(0), 1, 2),
        "yuyv" | "yuv422_yuy2" => (Layout::Grey(0), 2, 1),
        "uyvy" | "yuv422" => (Layout::Grey(1), 2, 1),
        "rgb" | "rgba" => (Layout::Colour { red: 0 }, base.len(), depth),
        "bgr" | "bgra" => (Layout::Colour { red: 2 }, base.len(), depth),
        "8uc3" => (Layout::Colour { red: 2 }, 3, 1),
        // OpenCV names a pattern by the second row's second and third pixels.
        "bayer_rggb" => (Layout::Bayer(imgproc::COLOR_BayerBG2GRAY), 1, depth),
        "bayer_bggr" => (Layout::Bayer(imgproc::COLOR_BayerRG2GRAY), 1, depth),
        "bayer_gbrg" => (Layout::Bayer(imgproc::COLOR_BayerGR2GRAY), 1, depth),
        "bayer_grbg" => (Layout::Bayer(imgproc::COLOR_BayerGB2GRAY), 1, depth),
        _ => bail!(
            "the image encoding {} is unknown; send mono, rgb, bgr, Bayer or YUV 4:2:2",
            quoted(encoding)
        ),
    })
}

fn check_size(width: usize, height: usize) -> Result<()> {
    if width.min(height) < 16 {
        bail!("the image is {width}x{height}, too small to hold a tag; check the camera driver");
    }
    if width.max(height) > MAX_SIDE_PX || width * height > MAX_PIXELS {
        bail!(
            "the image is {width}x{height}, over the limit of {MAX_SIDE_PX} px a side or {} megapixels; scale it down",
            MAX_PIXELS >> 20
        );
    }
    Ok(())
}

fn luma(red: u8, green: u8, blue: u8) -> u8 {
    ((77 * u16::from(red) + 150 * u16::from(green) + 29 * u16::from(blue) + 128) >> 8) as u8
}

/// The top 8 of the bits that are in use: cameras put 10, 12 or 16 into a 16-bit sample.
fn narrow(words: &[u16]) -> Vec<u8> {
    let shift = 8u32.saturating_sub(words.iter().fold(0, |all, word| all | word).leading_zeros());
    words.iter().map(|word| (word >> shift) as u8).collect()
}

fn demosaic(mosaic: &[u8], width: usize, height: usize, code: i32) -> opencv::Result<Vec<u8>> {
    let mut grey = Mat::default();
    imgproc::cvt_color_def(
        &Mat::new_rows_cols_with_data(height as i32, width as i32, mosaic)?,
        &mut grey,
        code,
    )?;
    Ok(grey.data_bytes()?.into())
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
