//! Finds a tag that is some cells from where it was expected, by sliding its pattern over the image.

use super::regression::total;
use super::stencil::Stencil;
use super::warp::{Modes, Warp};
use crate::camera::Camera;
use crate::camera::frame::Frame;
use crate::camera::lens::Lanes;
use crate::map::family::{Cell, MAX_CELLS};
use wide::f32x8;

/// Shifts tried along each axis, half a cell apart: to nearly half a tag either way, or a whole one.
pub const NEAR: usize = 16;
pub const FAR: usize = 32;

const SIDE: usize = (FAR + 2 * (MAX_CELLS - 1)).next_multiple_of(8);

/// The warp at which the pattern fits best, among `SHIFTS` × `SHIFTS`.
pub fn search<const SHIFTS: usize>(frame: &Frame, camera: &Camera, stencil: &Stencil, warp: &Warp) -> Option<Warp> {
    let family = stencil.family;
    let step = family.cell_width() / 2.0;
    let first_shift = -step * (SHIFTS - 1) as f64 / 2.0;
    let side = SHIFTS + 2 * (family.cells - 1);
    let patch = resample(frame, warp.projector(camera), family.coordinate(0.0) + first_shift, step, side)?;

    let mut scores = [[0.0; SHIFTS]; SHIFTS];
    for (up, scores) in scores.iter_mut().enumerate() {
        for row in 0..family.cells {
            for column in 0..family.cells {
                let cell = stencil.bitmap.at(column as isize, row as isize);
                let sign = if cell == Cell::Paper { 0.0 } else { f32::from(cell.is_white()) - 0.5 };
                for (score, grey) in scores.iter_mut().zip(&patch[up + 2 * row][2 * column..][..SHIFTS]) {
                    *score += sign * grey;
                }
            }
        }
    }

    let inner = (1..SHIFTS - 1).flat_map(|up| (1..SHIFTS - 1).map(move |right| (right, up)));
    let (right, up) = inner.reduce(|best, (x, y)| if scores[y][x] > scores[best.1][best.0] { (x, y) } else { best })?;
    let mut shift = Modes::zeros();
    shift[0] = first_shift + step * (right as f64 + peak([scores[up][right - 1], scores[up][right], scores[up][right + 1]]));
    shift[1] = first_shift + step * (up as f64 + peak([scores[up - 1][right], scores[up][right], scores[up + 1][right]]));
    Some(warp.moved(&shift))
}

/// The image on a square grid in tag coordinates, from -1 for dark to 1 for bright; 0 outside it.
fn resample(frame: &Frame, project: impl Fn([f32x8; 2]) -> [f32x8; 2], first: f64, step: f64, side: usize) -> Option<[[f32; SIDE]; SIDE]> {
    let batches = side.div_ceil(8);
    let mut grid = [(f32x8::ZERO, f32x8::ZERO); SIDE * SIDE / 8];
    let grid = &mut grid[..side * batches];
    let lanes = f32x8::new([0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0]) * step as f32;
    for (row, line) in grid.chunks_mut(batches).enumerate() {
        for (batch, cell) in line.iter_mut().enumerate() {
            let at = |index: usize| f32x8::uniform(first + step * index as f64);
            *cell = frame.nearest(project([at(8 * batch) + lanes, at(row)]));
        }
    }
    let mean_below = |limit: f64| {
        let (sum, count) = grid.iter().fold((f32x8::ZERO, f32x8::ZERO), |(sum, count), (grey, inside)| {
            let chosen = *inside & grey.simd_lt(f32x8::uniform(limit));
            (sum + (*grey & chosen), count + (f32x8::ONE & chosen))
        });
        Some(total(sum) / total(count)).filter(|mean| mean.is_finite())
    };
    let mean = mean_below(256.0)?;
    let dark = mean_below(mean)?;
    // Most of a mat is white, so mid-grey lies well below the mean.
    let (mid, gain) = (f32x8::uniform(0.7 * mean + 0.3 * dark), f32x8::uniform(1.4 / (mean - dark)));
    let mut patch = [[0.0; SIDE]; SIDE];
    for (line, values) in grid.chunks(batches).zip(&mut patch) {
        for ((grey, inside), values) in line.iter().zip(values.chunks_exact_mut(8)) {
            values.copy_from_slice((((*grey - mid) * gain).fast_max(-f32x8::ONE).fast_min(f32x8::ONE) & *inside).as_array());
        }
    }
    Some(patch)
}

/// Where a peak with straight flanks lies, relative to the middle of three samples.
fn peak([before, at, after]: [f32; 3]) -> f64 {
    f64::from((after - before) / (2.0 * (at - before.min(after))).max(1e-6)).clamp(-1.0, 1.0)
}
