//! Our own search: quick and rough, since one proven tag leads registration to all the others.
//!
//! A pass takes one level of the [`Pyramid`], finds its dark [`blobs`], keeps those that are a
//! [`quad`], and has [`decode`] read them. Once its memory has grown to the frame, it allocates
//! nothing.

mod blobs;
pub mod decode;
mod quad;

use crate::camera::frame::Frame;
use crate::camera::pyramid::Pyramid;
use crate::map::family::Family;
use blobs::Blobs;
use fearless_simd::{Level, dispatch};
pub use quad::Quad;

/// In an image with a shorter side than this, few tags are both whole and wide enough to find.
const LEAST_SIDE_PX: usize = 56;
/// Shares of the way from the local black to the local white, below which a pixel is dark.
const MIDDLE: f32 = 0.5;
/// This parts squares that touch at a corner, where the grey is the middle one.
const BELOW_CORNERS: f32 = 0.3;
/// This keeps a thin border whole where blur has made it grey.
const ABOVE_BLUR: f32 = 0.7;
/// This lies between black in the light and white in a shadow that takes 70% of it.
const BELOW_SHADOWS: f32 = 0.17;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pass {
    /// The image is halved this many times.
    pub level: usize,
    threshold: f32,
    /// It looks for squares that are white inside.
    pub bright: bool,
}

impl Pass {
    fn is_for_shadows(&self) -> bool {
        self.threshold.min(1.0 - self.threshold) < (BELOW_SHADOWS + BELOW_CORNERS) / 2.0
    }
}

/// The passes at the threshold that suits the family, the coarsest and so the quickest first.
pub fn usual_passes(frame: &Frame, family: &Family) -> impl Iterator<Item = Pass> + use<> {
    passes(frame, if family.has_corner_squares() { BELOW_CORNERS } else { MIDDLE }, family.reversed)
}

/// The passes for tags at the edge of a shadow.
pub fn shadow_passes(frame: &Frame, family: &Family) -> impl Iterator<Item = Pass> + use<> {
    let threshold = if family.reversed { 1.0 - BELOW_SHADOWS } else { BELOW_SHADOWS };
    passes(frame, threshold, family.reversed)
}

/// The passes for small, blurred tags.
pub fn blur_passes(frame: &Frame, family: &Family) -> impl Iterator<Item = Pass> + use<> {
    passes(frame, if family.reversed { 1.0 - ABOVE_BLUR } else { ABOVE_BLUR }, family.reversed)
}

/// The passes that find the squares of any family, inverted or not.
pub fn open_passes(frame: &Frame) -> impl Iterator<Item = Pass> + use<> {
    passes(frame, BELOW_CORNERS, false).chain(passes(frame, MIDDLE, true))
}

fn passes(frame: &Frame, threshold: f32, bright: bool) -> impl Iterator<Item = Pass> + use<> {
    (0..Pyramid::levels(frame, LEAST_SIDE_PX)).rev().map(move |level| Pass {
        level,
        threshold,
        bright,
    })
}

#[derive(Default)]
pub struct QuickSearch {
    pyramid: Pyramid,
    blobs: Blobs,
}

impl QuickSearch {
    pub fn begin(&mut self, frame: &Frame) {
        self.pyramid.build(frame, LEAST_SIDE_PX);
    }

    /// Gives `visit` each quad in the frame that [`QuickSearch::begin`] was given.
    pub fn quads(&mut self, frame: &Frame, pass: Pass, mut visit: impl FnMut(Quad)) {
        // Corners are placed in the next finer image, if there is one.
        let finer = pass.level.saturating_sub(1);
        let coarse = self.pyramid.level(frame, pass.level);
        let fine = self.pyramid.level(frame, finer);
        dispatch!(Level::new(), simd => self.blobs.find(simd, &coarse, pass));
        for rough in self.blobs.outlines().filter_map(Quad::around) {
            let rough = rough.enlarged(pass.level - finer);
            let zoom = (1 << (pass.level - finer)) as f32;
            if let Some(quad) =
                dispatch!(Level::new(), simd => rough.on_edges(simd, &fine, zoom, pass.bright))
            {
                visit(quad.enlarged(finer));
            }
        }
    }
}
