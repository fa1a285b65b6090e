//! Reads a tag's cells: whether they are the mapped tag's, how they are lit, and how blurred.
//!
//! The grey at a cell's centre is fitted as
//!
//! ```text
//! mid + own·colour + Σ spill·neighbours + Σ shading·position·(colour + ½)
//! ```
//!
//! with sums over the tag's two axes.

use super::regression::{Rows, moments, total};
use super::stencil::{MAX_BATCHES, Stencil};
use super::warp::Warp;
use crate::camera::Camera;
use crate::camera::frame::Frame;
use crate::camera::lens::Lanes;
use nalgebra::{Matrix6, Vector6};
use wide::f32x8;

/// With fewer cells in the image, a tag is not worth reading.
const FEWEST_CELLS: f64 = 10.0;
/// The least difference between black and white cells, in grey levels.
const LEAST_CONTRAST: f64 = 4.0;
/// The share of wrong cells that glare or a cover may explain. Two tags of tag36h11 differ in more.
const MOST_WRONG: f64 = 0.25;
/// A cell this far from its fit, as a share of the contrast, is left out of the fit.
const OUTLYING: f64 = 0.4;

#[derive(Clone, Copy, Debug)]
pub struct Reading {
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
    Absent { cells: f64 },
    /// A tag's border is there around other bits; this many are in the image.
    OtherTag { bits: f64 },
}

pub fn read(frame: &Frame, camera: &Camera, stencil: &Stencil, warp: &Warp, rows: &mut [Rows; MAX_BATCHES]) -> Result<Reading, Miss> {
    let (cells, project) = (stencil.cells.as_slice(), warp.projector(camera));
    let rows = &mut rows[..cells.len()];
    let mut visible = [f32x8::ZERO; MAX_BATCHES];
    let [mut count, mut bits, mut sum_a, mut sum_b] = [f32x8::ZERO; 4];
    for ((cell, row), visible) in cells.iter().zip(rows.iter_mut()).zip(&mut visible) {
        let samples = frame.sample(project(cell.position));
        let ([a, b], white) = (cell.position, cell.colour + 0.5);
        *visible = (cell.colour.abs() * 2.0) & samples.inside;
        let columns = [f32x8::ONE, cell.colour, cell.neighbours[0], cell.neighbours[1], a * white, b * white, samples.value];
        *row = Rows { columns, weight: *visible };
        count += *visible;
        bits += *visible * cell.is_bit;
        sum_a += *visible * a;
        sum_b += *visible * b;
    }
    let (count, bits) = (total(count), total(bits));
    if count < FEWEST_CELLS {
        return Err(Miss::OutOfView);
    }

    let absent = Miss::Absent { cells: count };
    let mut refits = 0;
    let (fit, wrong, wrong_bits) = loop {
        let fit = regress(rows).filter(|fit| fit[1] >= LEAST_CONTRAST).ok_or(absent)?;
        let [mut wrong, mut wrong_bits, mut changed] = [f32x8::ZERO; 3];
        let outlying = f32x8::uniform(OUTLYING * (fit[1] + 2.0 * (fit[2] + fit[3]).max(0.0)));
        for ((cell, row), visible) in cells.iter().zip(rows.iter_mut()).zip(&visible) {
            let residual = (0..6).fold(row.columns[6], |rest, index| rest - row.columns[index] * fit[index] as f32);
            let flipped = (residual * cell.colour).simd_lt(f32x8::uniform(-fit[1] / 4.0));
            wrong += *visible & flipped;
            wrong_bits += (*visible * cell.is_bit) & flipped;
            let weight = *visible & !flipped & residual.abs().simd_lt(outlying);
            changed += (weight - row.weight).abs();
            row.weight = weight;
        }
        if total(changed) == 0.0 || refits == 2 {
            break (fit, total(wrong), total(wrong_bits));
        }
        refits += 1;
    };
    if wrong_bits > MOST_WRONG * bits || wrong > MOST_WRONG * count {
        let border_fits = wrong - wrong_bits <= 0.1 * (count - bits);
        return Err(if border_fits { Miss::OtherTag { bits } } else { absent });
    }

    // A cell keeps (1 - 2·spill) of itself along each axis, and gets `spill` of each neighbour.
    const MOST_SPILL: f64 = 0.22;
    let spill = [fit[2], fit[3]].map(|neighbour| (neighbour.max(0.0) / (fit[1] + 2.0 * neighbour.max(0.0))).min(MOST_SPILL));
    // A right bit doubles the odds. A wrong one, which glare gives one time in 32, divides them by 16.
    const WRONG_BIT: f64 = 4.0;
    Ok(Reading {
        mid: fit[0],
        contrast: fit[1] / ((1.0 - 2.0 * spill[0]) * (1.0 - 2.0 * spill[1])),
        shading: [fit[4], fit[5]],
        spill,
        centre: [total(sum_a) / count, total(sum_b) / count],
        evidence: (bits - wrong_bits) - WRONG_BIT * wrong_bits,
    })
}

fn regress(rows: &[Rows]) -> Option<Vector6<f64>> {
    // Holds blur and shading near zero where too few cells show to reveal them.
    let ridge = Matrix6::from_diagonal(&Vector6::new(0.0, 1e-3, 0.1, 0.1, 0.2, 0.2));
    let (products, projections, _) = moments(rows);
    Some((products + ridge).cholesky()?.solve(&projections))
}
