//! Finds a tag that is some cells from where it was expected, by sliding its pattern over the
//! image.

use super::stencil::Stencil;
use crate::camera::Camera;
use crate::camera::frame::{Frame, NearestPixels};
use crate::camera::lanes::{COUNTING, load, only, splat, total};
use crate::estimate::model::warp::{Modes, Warp};
use crate::map::family::MAX_CELLS;
use fearless_simd::f32x8;
use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

/// Shifts tried along each axis, half a cell apart: to nearly half a tag either way, or a whole
/// one.
pub const NEAR: usize = 16;
pub const FAR: usize = 32;

const SIDE: usize = (FAR + 2 * (MAX_CELLS - 1)).next_multiple_of(8);

/// The warp at which the pattern fits best, among `shifts` × `shifts`.
#[simd]
pub fn search<S: Simd>(
    simd: S,
    frame: &Frame,
    camera: &Camera,
    stencil: &Stencil,
    warp: &Warp,
    shifts: usize,
) -> Option<Warp> {
    let family = stencil.family;
    let step = family.cell_width() / 2.0;
    let first_shift = -step * (shifts - 1) as f64 / 2.0;
    let first = family.coordinate(0.0) + first_shift;
    let side = shifts + 2 * (family.cells - 1);
    let mut patch = [[0.0; SIDE]; SIDE];
    for (row, line) in patch[..side].iter_mut().enumerate() {
        for (batch, greys) in line[..side.next_multiple_of(8)].chunks_exact_mut(8).enumerate() {
            let a = (load(simd, &COUNTING) + (8 * batch) as f32) * step as f32 + first as f32;
            let NearestPixels { value: grey, inside } =
                frame.nearest(warp.project(camera, a, splat(simd, first + step * row as f64)));
            only(inside, grey + 1.0).store_slice(greys);
        }
    }
    normalize(simd, patch[..side].as_flattened_mut())?;

    let mut scores = [[0.0; FAR]; FAR];
    for (up, batch) in
        (0..shifts).step_by(4).flat_map(|up| (0..shifts).step_by(8).map(move |batch| (up, batch)))
    {
        // Four rows of shifts at once, so that no sum waits for the one before.
        let mut sums = [splat(simd, 0.0); 4];
        for (row, colours) in stencil.colours[..family.cells].iter().enumerate() {
            for (column, colour) in colours[..family.cells].iter().enumerate() {
                for (line, sum) in patch[up + 2 * row..][..4].iter().zip(&mut sums) {
                    *sum = f32x8::from_slice(simd, &line[batch + 2 * column..][..8])
                        .mul_add(*colour, *sum);
                }
            }
        }
        for (line, sum) in scores[up..].iter_mut().zip(sums) {
            sum.store_slice(&mut line[batch..][..8]);
        }
    }

    let inner = (1..shifts - 1).flat_map(|up| (1..shifts - 1).map(move |right| (right, up)));
    let (right, up) = inner
        .reduce(|best, (x, y)| if scores[y][x] > scores[best.1][best.0] { (x, y) } else { best })?;
    let mut shift = Modes::zeros();
    shift[0] = first_shift
        + step
            * (right as f64
                + peak([scores[up][right - 1], scores[up][right], scores[up][right + 1]]));
    shift[1] = first_shift
        + step
            * (up as f64 + peak([scores[up - 1][right], scores[up][right], scores[up + 1][right]]));
    Some(warp.moved(&shift))
}

/// Takes greys from 1 up to the range from -1 for dark to 1 for bright. Zero, for outside, stays.
#[inline(always)]
fn normalize<S: Simd>(simd: S, patch: &mut [f32]) -> Option<()> {
    let mean = mean_below(simd, patch, f64::INFINITY)?;
    let dark = mean_below(simd, patch, mean)?;
    /// Most of a mat is white, so mid-grey lies this share of the way from the mean to the dark.
    const TOWARD_DARK: f64 = 0.3;
    /// About 1 / (1 - TOWARD_DARK), which takes the dark to -1.
    const GAIN: f64 = 1.4;
    let mid = splat(simd, mean + TOWARD_DARK * (dark - mean));
    let gain = splat(simd, GAIN / (mean - dark));
    for values in patch.chunks_exact_mut(8) {
        let grey = f32x8::from_slice(simd, values);
        only(grey.simd_gt(0.0), ((grey - mid) * gain).max(-1.0).min(1.0)).store_slice(values);
    }
    Some(())
}

#[inline(always)]
fn mean_below<S: Simd>(simd: S, patch: &[f32], limit: f64) -> Option<f64> {
    let [mut sum, mut count] = [splat(simd, 0.0); 2];
    for values in patch.chunks_exact(8) {
        let grey = f32x8::from_slice(simd, values);
        let chosen = only(grey.simd_lt(splat(simd, limit)), grey);
        sum += chosen;
        count += chosen.min(1.0);
    }
    Some(total(sum) / total(count)).filter(|mean| mean.is_finite())
}

/// Where a peak with straight flanks lies, relative to the middle of three samples.
fn peak([before, at, after]: [f32; 3]) -> f64 {
    f64::from((after - before) / (2.0 * (at - before.min(after))).max(1e-6)).clamp(-1.0, 1.0)
}
