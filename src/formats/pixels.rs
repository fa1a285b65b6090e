//! Turns the pixels of a raw image into grey ones. A large frame is megabytes, so each is read
//! once, in loops that the compiler vectorises, into memory that is used again for the next.

use super::messages::Image;
use super::text::quoted;
use crate::error::{Result, bail};
use fearless_simd::{Level, dispatch};

#[derive(Clone, Copy)]
enum Layout {
    /// The grey is this sample of each pixel.
    Grey(usize),
    Colour {
        red: usize,
    },
    Bayer,
}

struct PixelFormat {
    layout: Layout,
    channels: usize,
    depth: usize,
}

/// An encoding's layout, samples in a pixel, and bytes in a sample.
fn layout_of(encoding: &str) -> Result<PixelFormat> {
    let name = encoding.to_lowercase();
    let (base, depth) = name
        .strip_suffix("16")
        .map_or((name.strip_suffix('8').unwrap_or(&name), 1), |base| (base, 2));
    Ok(match base {
        "mono" | "8uc1" | "nv12" | "nv21" | "nv24" => {
            PixelFormat { layout: Layout::Grey(0), channels: 1, depth }
        }
        "16uc1" => PixelFormat { layout: Layout::Grey(0), channels: 1, depth: 2 },
        "yuyv" | "yuv422_yuy2" => PixelFormat { layout: Layout::Grey(0), channels: 2, depth: 1 },
        "uyvy" | "yuv422" => PixelFormat { layout: Layout::Grey(1), channels: 2, depth: 1 },
        "rgb" | "rgba" => {
            PixelFormat { layout: Layout::Colour { red: 0 }, channels: base.len(), depth }
        }
        "bgr" | "bgra" => {
            PixelFormat { layout: Layout::Colour { red: 2 }, channels: base.len(), depth }
        }
        "8uc3" => PixelFormat { layout: Layout::Colour { red: 2 }, channels: 3, depth: 1 },
        "bayer_rggb" | "bayer_bggr" | "bayer_gbrg" | "bayer_grbg" => {
            PixelFormat { layout: Layout::Bayer, channels: 1, depth }
        }
        _ => bail!(
            "the image encoding {} is unknown; send mono, rgb, bgr, Bayer or YUV 4:2:2",
            quoted(encoding)
        ),
    })
}

/// Fills `grey` with rows that have no padding. Returns false instead if the image's own bytes are
/// grey already.
pub fn to_grey(image: &Image, grey: &mut Vec<u8>) -> Result<bool> {
    let width = image.width as usize;
    let height = image.height as usize;
    let stride = image.step as usize;
    let PixelFormat { layout, channels, depth } = layout_of(&image.encoding)?;
    let row_bytes = width * channels * depth;
    if stride < row_bytes || image.data.len() < stride * (height - 1) + row_bytes {
        bail!(
            "the {width}x{height} {} image has a step of {stride} and {} bytes, which is too few; \
             check the camera driver",
            image.encoding,
            image.data.len()
        );
    }
    if matches!((layout, channels, depth), (Layout::Grey(_), 1, 1)) {
        return Ok(false);
    }
    grey.resize(width * height, 0);
    let row = |index: usize| &image.data[index * stride..][..row_bytes];
    let is_big = image.is_bigendian != 0;
    let mut narrowed = vec![0; width * channels];
    dispatch!(Level::new(), _ => {
        // Cameras put 10, 12 or 16 bits into a 16-bit sample. A few rows nearly always show how
        // many.
        let mut used = 0;
        if depth == 2 {
            for index in (0..height).step_by(height / 8) {
                used |= narrow(row(index), is_big, 0, &mut narrowed);
            }
        }
        let mut shift = u32::MAX;
        while shift != 8u32.saturating_sub(used.leading_zeros()) {
            shift = 8u32.saturating_sub(used.leading_zeros());
            for (index, greys) in grey.chunks_exact_mut(width).enumerate() {
                if depth == 2 {
                    used |= narrow(row(index), is_big, shift, &mut narrowed);
                }
                let samples = if depth == 2 { &narrowed } else { row(index) };
                convert_row(samples, layout, channels, greys);
            }
        }
        if matches!(layout, Layout::Bayer) {
            demosaic(grey, width);
        }
    });
    Ok(true)
}

/// Keeps eight bits of each sample, from this `shift` up. Returns the bits that any sample has.
#[inline(always)]
fn narrow(samples: &[u8], is_big_endian: bool, shift: u32, narrowed: &mut [u8]) -> u16 {
    let mut used = 0;
    for (byte, pair) in narrowed.iter_mut().zip(samples.as_chunks::<2>().0) {
        let word =
            if is_big_endian { u16::from_be_bytes(*pair) } else { u16::from_le_bytes(*pair) };
        *byte = (word >> (shift % 16)) as u8;
        used |= word;
    }
    used
}

#[inline(always)]
fn convert_row(samples: &[u8], layout: Layout, channels: usize, greys: &mut [u8]) {
    #[inline(always)]
    fn each<const N: usize>(samples: &[u8], greys: &mut [u8], grey_of: impl Fn(&[u8; N]) -> u8) {
        for (grey, pixel) in greys.iter_mut().zip(samples.as_chunks::<N>().0) {
            *grey = grey_of(pixel);
        }
    }
    match (layout, channels) {
        (Layout::Grey(0), 2) => each(samples, greys, |pair| u16::from_le_bytes(*pair) as u8),
        (Layout::Grey(_), 2) => each(samples, greys, |pair| (u16::from_le_bytes(*pair) >> 8) as u8),
        (Layout::Colour { red: 0 }, 3) => each::<3>(samples, greys, |it| luma(it[0], it[1], it[2])),
        (Layout::Colour { .. }, 3) => each::<3>(samples, greys, |it| luma(it[2], it[1], it[0])),
        (Layout::Colour { red: 0 }, _) => {
            each(samples, greys, |&[red, green, blue, _]| luma(red, green, blue))
        }
        (Layout::Colour { .. }, _) => {
            each(samples, greys, |&[blue, green, red, _]| luma(red, green, blue))
        }
        _ => greys.copy_from_slice(samples),
    }
}

#[inline(always)]
pub fn luma(red: u8, green: u8, blue: u8) -> u8 {
    ((77 * u16::from(red) + 150 * u16::from(green) + 29 * u16::from(blue) + 128) >> 8) as u8
}

/// Weights of 1, 2, 1 each way give (red + 2·green + blue) / 4 at every pixel, whatever the
/// pattern.
#[inline(always)]
fn demosaic(pixels: &mut [u8], width: usize) {
    let mean = |one: u8, other: u8| ((u16::from(one) + u16::from(other) + 1) >> 1) as u8;
    // Past a border, the mosaic goes on as its mirror image.
    let mut above = pixels[width..2 * width].to_vec();
    let mut column_means = vec![0; width + 2];
    for start in (0..pixels.len()).step_by(width) {
        let (row, rest) = pixels[start..].split_at_mut(width);
        let below = rest.get(..width).unwrap_or(&above);
        for (((blend, up), own), down) in
            column_means[1..].iter_mut().zip(&above).zip(&*row).zip(below)
        {
            *blend = mean(mean(*up, *down), *own);
        }
        above.copy_from_slice(row);
        column_means[0] = column_means[2];
        column_means[width + 1] = column_means[width - 1];
        for (((grey, left), own), right) in
            row.iter_mut().zip(&column_means).zip(&column_means[1..]).zip(&column_means[2..])
        {
            *grey = mean(mean(*left, *right), *own);
        }
    }
}
