//! Reads a tag's cells: whether they are the mapped tag's, how they are lit, and how blurred.
//!
//! The grey at a cell's centre is fitted as
//!
//! ```text
//! mid + own·colour + Σ spill·neighbours + Σ shading·position·(colour + ½)
//! ```
//!
//! with sums over the tag's two axes.

use super::regression::{self, moments};
use super::stencil::{CellBatch, MAX_BATCHES, Stencil};
use crate::camera::Camera;
use crate::camera::frame::Frame;
use crate::camera::lanes::{load, only, splat, total};
use crate::estimate::model::warp::Warp;
use crate::geometry::small;
use crate::geometry::statistics::mean;
use fearless_simd::f32x8;
use fearless_simd::prelude::*;
use fearless_simd_macros::simd;
use nalgebra::{Matrix6, Vector6};

/// With fewer cells in the image, a tag is not worth reading.
const FEWEST_CELLS: f64 = 10.0;
/// The least difference between black and white cells, in grey levels.
const LEAST_CELL_CONTRAST: f64 = 4.0;
/// The share of wrong cells that glare or a cover may explain.
const MOST_WRONG: f64 = 0.25;
/// And the share of the bits in which the family's nearest two codes differ, so that no other tag
/// passes.
const MOST_OF_DISTANCE: f64 = 0.82;
/// A cell this far from its fit, as a share of the contrast, is left out of the fit.
const OUTLYING_GREY: f64 = 0.4;
/// The fit is made again without such cells, up to this many times.
const MOST_REFITS: usize = 2;
/// In cells' worth. They hold blur and shading near zero where too few cells show to estimate them.
const CONTRAST_RIDGE: f64 = 1e-3;
const SPILL_RIDGE: f64 = 0.1;
const SHADING_RIDGE: f64 = 0.2;

/// Six features, and the grey.
type CellRows = regression::Rows<7>;
pub type CellTable = regression::Table<7>;

#[derive(Clone, Copy, Debug)]
pub struct CellReading {
    /// The grey halfway between black and white, at the tag's centre.
    pub mid: f64,
    /// White minus black, as it would be with no blur.
    pub contrast: f64,
    /// The change in contrast along each axis.
    pub shading: [f64; 2],
    /// The share of the blur that falls more than half a cell to one side, along each axis.
    pub spill: [f64; 2],
    /// The middle of the visible cells.
    pub centre: [f64; 2],
    /// Log₂ of the odds that the bits are this tag's rather than any other's.
    pub evidence: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Miss {
    OutOfView,
    /// Nothing like a tag is there; this many of its cells are in the image.
    Absent {
        cells: f64,
    },
    /// A tag's border is there around other bits; this many are in the image.
    OtherTag {
        bits: f64,
    },
}

#[simd]
pub fn read<S: Simd>(
    simd: S,
    frame: &Frame,
    camera: &Camera,
    stencil: &Stencil,
    warp: &Warp,
    table: &mut CellTable,
) -> Result<CellReading, Miss> {
    let cells = stencil.cells.as_slice();
    let rows = &mut table[..cells.len()];
    let mut visible = [splat(simd, 0.0); MAX_BATCHES];
    let [mut count, mut bits, mut sum_a, mut sum_b] = [splat(simd, 0.0); 4];
    for ((cell, row), visible) in cells.iter().zip(rows.iter_mut()).zip(&mut visible) {
        let a = load(simd, &cell.position[0]);
        let b = load(simd, &cell.position[1]);
        let colour = load(simd, &cell.colour);
        let samples = frame.sample(warp.project(camera, a, b));
        let white = colour + 0.5;
        *visible = only(samples.inside, colour.abs() * 2.0);
        let columns = [
            [1.0; 8],
            cell.colour,
            cell.neighbours[0],
            cell.neighbours[1],
            (a * white).into(),
            (b * white).into(),
            samples.value.into(),
        ];
        *row = CellRows { columns, weight: (*visible).into() };
        count += *visible;
        bits += *visible * load(simd, &cell.is_bit);
        sum_a += *visible * a;
        sum_b += *visible * b;
    }
    let count = total(count);
    let bits = total(bits);
    if count < FEWEST_CELLS {
        return Err(Miss::OutOfView);
    }

    let miss = |rows: &[CellRows]| {
        if is_some_tag(cells, rows, &visible) {
            Miss::OtherTag { bits }
        } else {
            Miss::Absent { cells: count }
        }
    };
    let mut refits = 0;
    let (fit, wrong, wrong_bits) = loop {
        let fit = regress(simd, rows)
            .filter(|fit| fit[1] >= LEAST_CELL_CONTRAST)
            .ok_or_else(|| miss(rows))?;
        let [wrong, wrong_bits, changed] = judge(simd, cells, &visible, &fit, rows);
        if changed == 0.0 || refits == MOST_REFITS {
            break (fit, wrong, wrong_bits);
        }
        refits += 1;
    };
    let family = stencil.family;
    let most_wrong_bits =
        MOST_WRONG.min(MOST_OF_DISTANCE * f64::from(family.distance) / family.bit_count() as f64);
    if wrong_bits > most_wrong_bits * bits || wrong > MOST_WRONG * count {
        return Err(miss(rows));
    }

    /// That of a blur of 0.65 cells. With more, a cell keeps under a third of its own colour.
    const MOST_SPILL: f64 = 0.22;
    // A cell keeps (1 - 2·spill) of itself along each axis, and gets `spill` of each neighbour.
    let spill = [fit[2], fit[3]].map(|neighbour| {
        (neighbour.max(0.0) / (fit[1] + 2.0 * neighbour.max(0.0))).min(MOST_SPILL)
    });
    // A right bit doubles the odds. A wrong one, which glare gives one time in 32, divides them by
    // 16.
    const WRONG_BIT: f64 = 4.0;
    Ok(CellReading {
        mid: fit[0],
        contrast: fit[1] / ((1.0 - 2.0 * spill[0]) * (1.0 - 2.0 * spill[1])),
        shading: [fit[4], fit[5]],
        spill,
        centre: [total(sum_a) / count, total(sum_b) / count],
        evidence: (bits - wrong_bits) - WRONG_BIT * wrong_bits,
    })
}

/// Whether the border is there, around a mix of black and white bits.
fn is_some_tag<S: Simd>(cells: &[CellBatch], rows: &[CellRows], visible: &[f32x8<S>]) -> bool {
    /// In grey levels. Noise alone on a plain floor stays below it.
    const LEAST_RANGE: f32 = 20.0;
    /// Shares of the cells. Every code has more than this of either colour.
    const LEAST_BORDER_RIGHT: f64 = 0.9;
    const LEAST_MIX: f64 = 0.2;
    let lanes = || {
        cells.iter().zip(rows).zip(visible).flat_map(|((cell, row), visible)| {
            (0..8).filter(move |lane| visible[*lane] > 0.0).map(move |lane| {
                (cell.is_bit[lane] > 0.0, cell.colour[lane] > 0.0, row.columns[6][lane])
            })
        })
    };
    let (darkest, brightest) =
        lanes().fold((f32::MAX, 0f32), |(low, high), (.., grey)| (low.min(grey), high.max(grey)));
    let looks_white = |grey: f32| 2.0 * grey > darkest + brightest;
    let border_right = mean(
        lanes()
            .filter(|(is_bit, ..)| !is_bit)
            .map(|(_, white, grey)| f64::from(looks_white(grey) == white)),
    );
    let bits_white =
        mean(lanes().filter(|(is_bit, ..)| *is_bit).map(|(.., grey)| f64::from(looks_white(grey))));
    brightest - darkest > LEAST_RANGE
        && border_right >= LEAST_BORDER_RIGHT
        && (LEAST_MIX..1.0 - LEAST_MIX).contains(&bits_white)
}

#[inline(always)]
fn regress<S: Simd>(simd: S, rows: &[CellRows]) -> Option<Vector6<f64>> {
    let ridge = Matrix6::from_diagonal(&Vector6::new(
        0.0,
        CONTRAST_RIDGE,
        SPILL_RIDGE,
        SPILL_RIDGE,
        SHADING_RIDGE,
        SHADING_RIDGE,
    ));
    let sums = moments(simd, rows);
    small::solve(&(sums.fixed_view::<6, 6>(0, 0) + ridge), &sums.fixed_view::<6, 1>(0, 6).into())
}

/// Leaves the cells that do not fit out of the next regression. Counts the cells and the bits that
/// look more like the other colour, and the weights that changed.
#[inline(always)]
fn judge<S: Simd>(
    simd: S,
    cells: &[CellBatch],
    visible: &[f32x8<S>],
    fit: &Vector6<f64>,
    rows: &mut [CellRows],
) -> [f64; 3] {
    let [mut wrong, mut wrong_bits, mut changed] = [splat(simd, 0.0); 3];
    let outlying = splat(simd, OUTLYING_GREY * (fit[1] + 2.0 * (fit[2] + fit[3]).max(0.0)));
    for ((cell, row), visible) in cells.iter().zip(rows).zip(visible) {
        let mut residual = load(simd, &row.columns[6]);
        for (column, factor) in row.columns.iter().zip(fit) {
            residual = load(simd, column).mul_add(-*factor as f32, residual);
        }
        let flipped = only(
            (residual * load(simd, &cell.colour)).simd_lt(splat(simd, -fit[1] / 4.0)),
            *visible,
        );
        let weight = only(residual.abs().simd_lt(outlying), *visible - flipped);
        wrong += flipped;
        wrong_bits += flipped * load(simd, &cell.is_bit);
        changed += (weight - load(simd, &row.weight)).abs();
        row.weight = weight.into();
    }
    [total(wrong), total(wrong_bits), total(changed)]
}
