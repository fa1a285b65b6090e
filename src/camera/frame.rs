//! Grey images, and reading them between pixels, eight points at a time.

use super::lanes::{COUNTING, Eight, load, splat};
use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, f32x8, i32x8, mask32x8};
use nalgebra::Vector2;

/// The limits on an image: a side, and all pixels.
pub const MAX_SIDE_PX: usize = 16_384;
pub const MAX_PIXELS: usize = 64 << 20;

/// Points this near the border are not read: rectifiers and codecs make up the outermost pixels.
const MARGIN_PX: f32 = 3.0;

/// A borrowed 8-bit grey image.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    pixels: &'a [u8],
    pub(crate) width: usize,
    pub(crate) height: usize,
    stride: usize,
}

/// The smoothed image at eight points. Lanes outside it hold anything; `inside` masks them.
pub(crate) struct Samples<S: Simd> {
    pub value: f32x8<S>,
    pub gradient: [f32x8<S>; 2],
    pub inside: mask32x8<S>,
}

/// The pixels nearest to some points, and which of those are in the image.
pub struct NearestPixels<S: Simd> {
    pub value: f32x8<S>,
    pub inside: mask32x8<S>,
}

struct Confined<S: Simd> {
    inside: mask32x8<S>,
    points: [f32x8<S>; 2],
}

pub struct RawRows<'a> {
    pub bytes: &'a [u8],
    pub stride: usize,
}

impl<'a> Frame<'a> {
    /// Rows are `stride` bytes apart. `None` if `pixels` is too short, or a side is under 16 px
    /// (too small to hold a tag) or over 16,384 px.
    pub fn new(pixels: &'a [u8], width: usize, height: usize, stride: usize) -> Option<Self> {
        let sides = 16..=MAX_SIDE_PX;
        let needed = stride.checked_mul(height.checked_sub(1)?)?.checked_add(width)?;
        let fits = stride >= width && needed <= pixels.len().min(i32::MAX as usize);
        (sides.contains(&width) && sides.contains(&height) && fits).then_some(Self {
            pixels,
            width,
            height,
            stride,
        })
    }

    pub(crate) fn rows(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let width = self.width;
        self.pixels.chunks(self.stride).take(self.height).map(move |row| &row[..width])
    }

    #[inline(always)]
    pub(crate) fn row(&self, row: usize) -> &'a [u8] {
        &self.pixels[row * self.stride..][..self.width]
    }

    /// The part of this `size` whose top-left pixel is at `corner`, unless it is too small.
    pub(crate) fn window(
        &self,
        [left, top]: [usize; 2],
        [width, height]: [usize; 2],
    ) -> Option<Self> {
        Self::new(&self.pixels[top * self.stride + left..], width, height, self.stride)
    }

    /// With black and white swapped, in `memory`.
    pub(crate) fn negative<'b>(&self, memory: &'b mut Vec<u8>) -> Frame<'b> {
        memory.clear();
        for row in self.rows() {
            memory.extend(row.iter().map(|grey| !grey));
        }
        Frame { pixels: memory, width: self.width, height: self.height, stride: self.width }
    }

    /// The bytes, and how many lie between rows.
    pub(crate) fn raw(&self) -> RawRows<'a> {
        RawRows { bytes: self.pixels, stride: self.stride }
    }

    /// The pixels with no padding.
    pub(crate) fn packed(&self) -> Vec<u8> {
        self.rows().collect::<Vec<_>>().concat()
    }

    /// The nearest pixels, and the mask of the points that are inside.
    #[inline(always)]
    pub(crate) fn nearest<S: Simd>(&self, points: [f32x8<S>; 2]) -> NearestPixels<S> {
        let Confined { inside, points: [u, v] } = self.confine(points);
        let offsets =
            (v + 0.5).to_int::<i32x8<S>>() * self.stride as i32 + (u + 0.5).to_int::<i32x8<S>>();
        // SAFETY: the points are confined to 3 px inside, so three more pixels follow each.
        NearestPixels { value: (unsafe { self.gather(offsets) } & 0xff).to_float(), inside }
    }

    /// Reads through a cubic B-spline over 4×4 pixels. It smooths noise, and unlike bilinear
    /// interpolation it puts an edge in the same place whatever its phase on the pixel grid.
    #[inline(always)]
    pub(crate) fn sample<S: Simd>(&self, points: [f32x8<S>; 2]) -> Samples<S> {
        let Confined { inside, points: [u, v] } = self.confine(points);
        let column: i32x8<S> = u.to_int();
        let row: i32x8<S> = v.to_int();
        let Spline { weights: across, slopes: across_slope } =
            spline(u - column.to_float::<f32x8<S>>());
        let Spline { weights: down, slopes: down_slope } = spline(v - row.to_float::<f32x8<S>>());
        let corner = (row - 1) * self.stride as i32 + (column - 1);
        let zero = splat(u.simd, 0.0);
        let mut value = zero;
        let mut gradient = [zero; 2];
        for line in 0..4 {
            // SAFETY: the points are confined to 3 px inside, and the 4×4 block reaches only 2.
            let words = unsafe { self.gather(corner + (line * self.stride) as i32) };
            let mut level = zero;
            let mut slope = zero;
            for byte in 0..4 {
                let grey: f32x8<S> = ((words >> (8 * byte as u32)) & 0xff).to_float();
                level = grey.mul_add(across[byte], level);
                slope = grey.mul_add(across_slope[byte], slope);
            }
            value = level.mul_add(down[line], value);
            gradient = [
                slope.mul_add(down[line], gradient[0]),
                level.mul_add(down_slope[line], gradient[1]),
            ];
        }
        Samples { value, gradient, inside }
    }

    /// [`Frame::sample`] at eight evenly spaced points from `start` to `end`, if all are inside.
    pub(crate) fn profile(&self, start: &Vector2<f64>, end: &Vector2<f64>) -> Option<Eight> {
        let step = (end - start).cast::<f32>() / 7.0;
        let start = start.cast::<f32>();
        dispatch!(Level::new(), simd => {
            let steps = load(simd, &COUNTING);
            let samples = self.sample([steps * step.x + start.x, steps * step.y + start.y]);
            samples.inside.all_true().then_some(samples.value.into())
        })
    }

    /// The mask of the points inside the margin, and the points with all others moved inside.
    #[inline(always)]
    fn confine<S: Simd>(&self, [u, v]: [f32x8<S>; 2]) -> Confined<S> {
        let low = splat(u.simd, MARGIN_PX.into());
        let right = self.width as f32 - 1.0 - MARGIN_PX;
        let bottom = self.height as f32 - 1.0 - MARGIN_PX;
        let inside = u.simd_ge(low) & u.simd_le(right) & v.simd_ge(low) & v.simd_le(bottom);
        Confined { inside, points: [inside.select(u, low), inside.select(v, low)] }
    }

    /// The four pixels from each offset on, as a word. Checking 32 bounds took as long as reading.
    ///
    /// # Safety
    /// Each offset must be that of a pixel with three more after it in its row.
    #[inline(always)]
    unsafe fn gather<S: Simd>(&self, offsets: i32x8<S>) -> i32x8<S> {
        let mut words = [0; 8];
        for (word, offset) in words.iter_mut().zip(<[i32; 8]>::from(offsets)) {
            debug_assert!(offset as usize + 4 <= self.pixels.len());
            // SAFETY: `new` checked that every row lies in `pixels`, and the caller keeps to a row.
            *word = i32::from_le(unsafe {
                self.pixels.as_ptr().add(offset as u32 as usize).cast::<i32>().read_unaligned()
            });
        }
        i32x8::from_slice(offsets.simd, &words)
    }
}

struct Spline<S: Simd> {
    weights: [f32x8<S>; 4],
    slopes: [f32x8<S>; 4],
}

/// The weights of the cubic B-spline for four pixels, `t` past the second, and their slopes.
#[inline(always)]
fn spline<S: Simd>(t: f32x8<S>) -> Spline<S> {
    let s = 1.0 - t;
    let half_s2 = s * s * 0.5;
    let half_t2 = t * t * 0.5;
    Spline {
        weights: [
            half_s2 * s * (1.0 / 3.0),
            half_t2 * (t - 2.0) + 2.0 / 3.0,
            half_s2 * (s - 2.0) + 2.0 / 3.0,
            half_t2 * t * (1.0 / 3.0),
        ],
        slopes: [-half_s2, half_t2 * 3.0 - (t + t), (s + s) - half_s2 * 3.0, half_t2],
    }
}
