//! Grey images, and reading them between pixels, eight points at a time.

use nalgebra::Vector2;
use wide::{f32x8, i32x8};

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
pub(crate) struct Samples {
    pub value: f32x8,
    pub gradient: [f32x8; 2],
    pub inside: f32x8,
}

impl<'a> Frame<'a> {
    /// Rows are `stride` bytes apart. `None` if `pixels` is too short, or a side is under 16 px
    /// (too small to hold a tag) or over 16,384 px.
    pub fn new(pixels: &'a [u8], width: usize, height: usize, stride: usize) -> Option<Self> {
        let sides = 16..=MAX_SIDE_PX;
        let needed = stride.checked_mul(height.checked_sub(1)?)?.checked_add(width)?;
        let fits = stride >= width && needed <= pixels.len().min(i32::MAX as usize);
        (sides.contains(&width) && sides.contains(&height) && fits).then_some(Self { pixels, width, height, stride })
    }

    pub(crate) fn rows(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let width = self.width;
        self.pixels.chunks(self.stride).take(self.height).map(move |row| &row[..width])
    }

    /// The bytes, and how many lie between rows.
    pub(crate) fn raw(&self) -> (&'a [u8], usize) {
        (self.pixels, self.stride)
    }

    /// The pixels with no padding.
    pub(crate) fn packed(&self) -> Vec<u8> {
        self.rows().collect::<Vec<_>>().concat()
    }

    /// The nearest pixels, and the mask of the points that are inside.
    #[inline(always)]
    pub(crate) fn nearest(&self, points: [f32x8; 2]) -> (f32x8, f32x8) {
        let (inside, [u, v]) = self.confine(points);
        let offsets = self.offsets((u + 0.5).fast_trunc_int(), (v + 0.5).fast_trunc_int());
        (f32x8::from_i32x8(i32x8::new(offsets.map(|offset| self.pixels[offset as usize].into()))), inside)
    }

    /// Reads through a cubic B-spline over 4×4 pixels. It smooths noise, and unlike bilinear
    /// interpolation it puts an edge in the same place whatever its phase on the pixel grid.
    #[inline(always)]
    pub(crate) fn sample(&self, points: [f32x8; 2]) -> Samples {
        let (inside, [u, v]) = self.confine(points);
        let (column, row) = (u.fast_trunc_int(), v.fast_trunc_int());
        let (across, across_slope) = spline(u - f32x8::from_i32x8(column));
        let (down, down_slope) = spline(v - f32x8::from_i32x8(row));
        let mut words = [[0; 8]; 4];
        for (lane, offset) in self.offsets(column - 1, row - 1).into_iter().enumerate() {
            for (line, words) in words.iter_mut().enumerate() {
                let start = offset as usize + line * self.stride;
                let four = &self.pixels[start..start + 4];
                words[lane] = i32::from_le_bytes([four[0], four[1], four[2], four[3]]);
            }
        }
        let (mut value, mut gradient) = (f32x8::ZERO, [f32x8::ZERO; 2]);
        for (line, words) in words.into_iter().enumerate() {
            let byte = |shift: i32| f32x8::from_i32x8((i32x8::new(words) >> shift) & i32x8::splat(0xff));
            let grey = [byte(0), byte(8), byte(16), byte(24)];
            let weigh = |weights: &[f32x8; 4]| (grey[0] * weights[0] + grey[1] * weights[1]) + (grey[2] * weights[2] + grey[3] * weights[3]);
            let level = weigh(&across);
            value += level * down[line];
            gradient[0] += weigh(&across_slope) * down[line];
            gradient[1] += level * down_slope[line];
        }
        Samples { value, gradient, inside }
    }

    /// [`Frame::sample`] at eight evenly spaced points from `start` to `end`, if all are inside.
    pub(crate) fn profile(&self, start: &Vector2<f64>, end: &Vector2<f64>) -> Option<[f32; 8]> {
        let share = f32x8::new([0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0]) / 7.0;
        let samples = self.sample([0, 1].map(|axis| share * (end[axis] - start[axis]) as f32 + start[axis] as f32));
        samples.inside.all().then(|| samples.value.to_array())
    }

    /// The mask of the points inside the margin, and the points with all others moved inside.
    #[inline(always)]
    fn confine(&self, [u, v]: [f32x8; 2]) -> (f32x8, [f32x8; 2]) {
        let low = f32x8::splat(MARGIN_PX);
        let within = |value: f32x8, side: usize| value.simd_ge(low) & value.simd_le(f32x8::splat(side as f32 - 1.0 - MARGIN_PX));
        let inside = within(u, self.width) & within(v, self.height);
        (inside, [(u & inside).fast_max(low), (v & inside).fast_max(low)])
    }

    #[inline(always)]
    fn offsets(&self, column: i32x8, row: i32x8) -> [i32; 8] {
        (row * i32x8::splat(self.stride as i32) + column).to_array()
    }
}

/// The weights of the cubic B-spline for four pixels, `t` past the second, and their slopes.
#[inline(always)]
fn spline(t: f32x8) -> ([f32x8; 4], [f32x8; 4]) {
    let s = 1.0 - t;
    let (half_s2, half_t2) = (s * s * 0.5, t * t * 0.5);
    let inner = |half_x2: f32x8, x: f32x8| half_x2 * (x - 2.0) + 2.0 / 3.0;
    let inner_slope = |half_x2: f32x8, x: f32x8| half_x2 * 3.0 - (x + x);
    (
        [half_s2 * s * (1.0 / 3.0), inner(half_t2, t), inner(half_s2, s), half_t2 * t * (1.0 / 3.0)],
        [-half_s2, inner_slope(half_t2, t), -inner_slope(half_s2, s), half_t2],
    )
}
