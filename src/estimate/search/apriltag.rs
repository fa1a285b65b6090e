//! The thorough search, by libapriltag.

use crate::camera::frame::{Frame, RawRows};
use crate::error::{Result, bail};
use crate::map::family::Family;
use nalgebra::Vector2;
use std::mem::ManuallyDrop;

/// A tile is two sevenths of the frame each way, and they overlap by half, so a tag of up to a
/// seventh of the frame is whole in one.
const STEPS: usize = 7;
const TILES_ACROSS: usize = STEPS - 1;
/// The shorter side of a decimated image stays above this.
const LEAST_DECIMATED_PX: usize = 100;

/// A part of a search.
#[derive(Clone, Copy, PartialEq)]
pub enum Piece {
    /// The whole frame, at every so many pixels.
    Decimated(u8),
    /// So many sevenths from the left and from the top.
    Tile([usize; 2]),
}

impl Piece {
    fn coarse(frame: &Frame) -> Option<Self> {
        let side = frame.width.min(frame.height);
        (side >= 2 * LEAST_DECIMATED_PX)
            .then_some(Self::Decimated(if side < 7 * LEAST_DECIMATED_PX { 2 } else { 4 }))
    }

    /// A whole search, the quickest first.
    pub fn whole(frame: &Frame) -> impl Iterator<Item = Self> + use<> {
        Self::coarse(frame).into_iter().chain([Self::Decimated(1)])
    }

    /// Pieces of a twelfth of its cost, which together cover it, round and round. Every so often
    /// one is the whole frame, decimated, for larger tags.
    pub fn nth(frame: &Frame, turn: usize) -> Self {
        const WHOLE_EVERY: usize = 10;
        /// It has no factor in common with the count of tiles, so each turn looks far from the
        /// last.
        const STRIDE: usize = 17;
        if turn.is_multiple_of(WHOLE_EVERY) {
            return Self::Decimated(
                (frame.width.min(frame.height) / LEAST_DECIMATED_PX + 2).min(8) as u8,
            );
        }
        let index = (turn - turn / WHOLE_EVERY) * STRIDE % TILES_ACROSS.pow(2);
        Self::Tile([index % TILES_ACROSS, index / TILES_ACROSS])
    }
}

pub struct Detector {
    // Declared<Config> before the family that it points to, so that it is dropped first.
    detector: apriltag::Detector,
    _family: Box<RawFamily>,
}

/// A family as libapriltag takes it, and the memory that it points to.
struct RawFamily {
    raw: apriltag_sys::apriltag_family_t,
    _codes: Vec<u64>,
    _bits: [Vec<u32>; 2],
}

impl Detector {
    pub fn new(family: &Family) -> Result<Self> {
        // Each corrected bit multiplies libapriltag's table by the bits of a tag. One found tag
        // leads to all the others, so the memory of more is not worth it.
        const MOST_CODES_TO_CORRECT: usize = 3000;
        let corrected_bits = if family.count() <= MOST_CODES_TO_CORRECT {
            family.corrected_bits().min(1)
        } else {
            0
        };
        let mut codes = family.codes().to_vec();
        let mut bits = family.library_bits();
        let raw = apriltag_sys::apriltag_family_t {
            ncodes: codes.len() as u32,
            codes: codes.as_mut_ptr(),
            width_at_border: family.cells_at_border as i32,
            total_width: family.cells as i32,
            reversed_border: family.reversed,
            nbits: family.bit_count() as u32,
            bit_x: bits[0].as_mut_ptr(),
            bit_y: bits[1].as_mut_ptr(),
            h: family.distance,
            name: c"".as_ptr().cast_mut(),
            impl_: std::ptr::null_mut(),
        };
        let mut family = Box::new(RawFamily { raw, _codes: codes, _bits: bits });
        // SAFETY: the detector is checked and has one owner. The family is boxed, describes memory
        // that it owns, and outlives the detector, which frees only the table that it has put in
        // `impl_`.
        let detector = unsafe {
            let detector = apriltag_sys::apriltag_detector_create();
            if detector.is_null() {
                bail!("libapriltag could not make a detector; free some memory");
            }
            apriltag_sys::apriltag_detector_add_family_bits(
                detector,
                &raw mut family.raw,
                corrected_bits as i32,
            );
            apriltag::Detector::from_raw(detector)
        };
        Ok(Self { detector, _family: family })
    }

    /// Gives `visit` each tag's id and corners.
    pub fn find(
        &mut self,
        frame: &Frame,
        piece: Piece,
        mut visit: impl FnMut(u32, [Vector2<f64>; 4]),
    ) {
        let (corner, window, decimation) = match piece {
            Piece::Decimated(decimation) => ([0; 2], Some(*frame), decimation),
            Piece::Tile([column, row]) => {
                let corner = [column * frame.width / STEPS, row * frame.height / STEPS];
                (
                    corner,
                    frame.window(corner, [2 * frame.width / STEPS, 2 * frame.height / STEPS]),
                    1,
                )
            }
        };
        // libapriltag has pixel centres at halves; we have them at whole numbers.
        let origin = Vector2::from(corner).cast::<f64>().add_scalar(-0.5);
        for tag in
            window.map_or(Vec::new(), |window| detect(&mut self.detector, &window, decimation))
        {
            visit(tag.id() as u32, tag.corners().map(|corner| origin + Vector2::from(corner)));
        }
    }
}

/// Runs libapriltag on the frame's own pixels. That saves a copy, and Debian's build of the library
/// does not export the functions that would make an image for it.
pub fn detect(
    detector: &mut apriltag::Detector,
    frame: &Frame,
    decimation: u8,
) -> Vec<apriltag::Detection> {
    detector.set_decimation(decimation.into());
    detector.set_sigma(0.0);
    let RawRows { bytes: pixels, stride } = frame.raw();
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
