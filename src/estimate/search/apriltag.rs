//! The search of a whole image for tags, by libapriltag.

use super::Detection;
use crate::camera::Camera;
use crate::camera::frame::Frame;
use crate::error::{Context, Result};
use crate::map::family::Family;
use nalgebra::Vector2;
use std::mem::ManuallyDrop;

pub struct Detector(apriltag::Detector);

impl Detector {
    pub fn new(family: &Family) -> Result<Self> {
        // Each corrected bit multiplies libapriltag's table by the bits of a tag. One found tag
        // leads to all the others, so the memory of more is not worth it.
        const MOST_CODES_TO_CORRECT: usize = 3000;
        let corrected_bits = usize::from(family.count() <= MOST_CODES_TO_CORRECT && family.bit_count() > 16);
        let family: apriltag::Family = family.name.parse().about("libapriltag")?;
        let builder = apriltag::Detector::builder().add_family_bits(family, corrected_bits);
        Ok(Self(builder.build().about("libapriltag")?))
    }

    /// The decimations worth trying on a frame, quickest first.
    pub fn decimations(frame: &Frame) -> &'static [u8] {
        match frame.width.min(frame.height) {
            ..200 => &[1],
            200..700 => &[2, 1],
            _ => &[4, 1],
        }
    }

    /// The tags in `frame`, largest first.
    pub fn find(&mut self, frame: &Frame, camera: &Camera, decimation: u8) -> Vec<Detection> {
        // libapriltag has pixel centres at halves; we have them at whole numbers.
        let corners = |tag: &apriltag::Detection| tag.corners().map(|[u, v]| Vector2::new(u - 0.5, v - 0.5));
        let found = detect(&mut self.0, frame, decimation);
        let mut tags: Vec<_> =
            found.iter().filter_map(|tag| Detection::new(tag.id() as u32, corners(tag), camera)).collect();
        let diagonal = |tag: &Detection| (tag.corners[0] - tag.corners[2]).norm();
        tags.sort_by(|a, b| diagonal(b).total_cmp(&diagonal(a)));
        tags
    }
}

/// Runs libapriltag on the frame's own pixels. That saves a copy, and Debian's build of the library
/// does not export the functions that would make an image for it.
pub fn detect(detector: &mut apriltag::Detector, frame: &Frame, decimation: u8) -> Vec<apriltag::Detection> {
    detector.set_decimation(decimation.into());
    detector.set_sigma(0.0);
    let (pixels, stride) = frame.raw();
    let mut view = apriltag_sys::image_u8_t {
        width: frame.width as i32,
        height: frame.height as i32,
        stride: stride as i32,
        buf: pixels.as_ptr().cast_mut(),
    };
    // SAFETY: `view` outlives the image, which is never dropped and so frees nothing. A frame holds
    // all the rows that `view` describes, and with no blur libapriltag only reads them.
    let image = ManuallyDrop::new(unsafe { apriltag::Image::from_raw(&raw mut view) });
    detector.detect(&image)
}
