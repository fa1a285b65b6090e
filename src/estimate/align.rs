//! Aligns one tag with the image: read its cells, move onto its edges, and again until it settles.

use super::cells::{self, Miss};
use super::edges::Edges;
use super::regression::Table;
use super::shift;
use super::stencil::{Stencil, Stencils};
use super::warp::{ModeMatrix, Warp};
use crate::camera::Camera;
use crate::camera::frame::Frame;
use crate::geometry::small;
use crate::map::family::Family;
use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};
use fearless_simd_macros::simd;

/// Narrower cells cannot be told apart.
pub const LEAST_CELL_PX: f64 = 1.2;
/// On cells this narrow, neighbouring samples overlap so much that each is worth half.
const OVERLAPPING_CELL_PX: f64 = 2.0;
/// On cells this narrow, neighbouring edges add this many times an edge's own bowing to it, as
/// measured on rendered frames.
const CROWDED_CELL_PX: f64 = 2.5;
const CROWDED_BOWING: f64 = 4.0;
/// The cells are read again once the tag has moved by this share of a cell.
const STALE: f64 = 0.05;
const MOST_PASSES: i32 = 12;
/// Edges that scatter by more than this many widths of their blur are not the tag's.
const MOST_SCATTER: f64 = 0.8;
/// A part of a tag with fewer cells would match somewhere by chance.
const FEWEST_CELLS_TO_SEARCH: f64 = 16.0;

/// What a tag's own pixels say of where it is, with no help from the pose.
#[derive(Clone, Copy, Debug)]
pub struct Alignment {
    pub warp: Warp,
    /// The covariance of the warp's modes, were the samples' variance 1.
    pub unit_covariance: ModeMatrix,
    /// As a quadratic form on modes, the mean square by which they move the visible edges.
    pub edge_metric: ModeMatrix,
    /// The samples' squared residuals, and their degrees of freedom.
    pub squares: f64,
    pub freedom: f64,
    /// Pixels in one unit of tag coordinates: half the tag's side.
    pub half_px: f64,
    /// Log₂ of the odds that this is the mapped tag.
    pub evidence: f64,
    /// How many of its cells are covered, glared or scribbled on.
    pub spoilt_cells: f64,
    /// How far the tag was moved to undo the bowing of its edges, in tag coordinates.
    pub unbowed: f64,
    /// How far the tag was from where it was expected.
    pub moved_px: f64,
}

/// How well the tag's place is known beforehand.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Prior {
    /// From earlier frames alone: it may be a whole tag off.
    Predicted,
    /// From its detected corners, or from the first few tags of this frame.
    Rough,
    /// From enough tags of this frame to fix the pose.
    Guided,
}

impl Prior {
    /// Alignment has settled when a step moves the edges by less than this share of their blur.
    /// A step leaves under a tenth of itself undone, and of a guided one that is harmless.
    fn settled(self) -> f64 {
        if self == Self::Guided { 0.08 } else { 0.03 }
    }
}

pub struct Aligner {
    level: Level,
    stencils: Stencils,
    rows: Table,
}

impl Aligner {
    pub fn new(family: &'static Family) -> Self {
        Self { level: Level::new(), stencils: Stencils::new(family), rows: Default::default() }
    }

    pub fn align(
        &mut self,
        frame: &Frame,
        camera: &Camera,
        id: u32,
        expected: &Warp,
        prior: Prior,
    ) -> Result<Alignment, Miss> {
        let stencil = self.stencils.get(id);
        let mut settle = |start: &Warp| dispatch!(self.level, simd => settle(simd, frame, camera, stencil, start, prior, &mut self.rows));
        let miss = match settle(expected) {
            Ok(alignment) => return Ok(alignment),
            Err(miss @ (Miss::Absent { cells } | Miss::OtherTag { bits: cells }))
                if cells >= FEWEST_CELLS_TO_SEARCH =>
            {
                miss
            }
            Err(_) => return Err(Miss::OutOfView),
        };
        let shifts = if prior == Prior::Predicted { shift::FAR } else { shift::NEAR };
        let found =
            dispatch!(self.level, simd => shift::search(simd, frame, camera, stencil, expected, shifts))
                .ok_or(miss)?;
        let alignment = settle(&found).map_err(|_| miss)?;
        // The best of a few hundred places would match about this many bits by chance.
        const CHANCE_BITS: f64 = 7.0;
        Ok(Alignment { evidence: alignment.evidence - CHANCE_BITS, moved_px: f64::INFINITY, ..alignment })
    }
}

#[simd]
fn settle<S: Simd>(
    simd: S,
    frame: &Frame,
    camera: &Camera,
    stencil: &Stencil,
    start: &Warp,
    prior: Prior,
    rows: &mut Table,
) -> Result<Alignment, Miss> {
    /// Keeps modes that no visible edge constrains from drifting: they count as known to about a
    /// fifth of the tag, at the usual noise.
    const DAMPING: f64 = 0.03;
    let cell = stencil.family.cell_width();
    let mut warp = *start;
    let reading = cells::read(simd, frame, camera, stencil, &warp, rows)?;
    let (_, axes) = warp.local(camera, reading.centre).ok_or(Miss::OutOfView)?;
    let area = axes.determinant().abs();
    let cell_px = area * cell / axes.column(0).norm().max(axes.column(1).norm());
    if cell_px < LEAST_CELL_PX {
        return Err(Miss::OutOfView);
    }
    let mut edges = Edges { frame, camera, stencil, reading, axes };
    let (mut moved, mut unread) = (0.0, 0.0);
    for pass in 0..MOST_PASSES {
        if unread > STALE * cell {
            (edges.reading, unread) = (cells::read(simd, frame, camera, stencil, &warp, rows)?, 0.0);
        }
        let measured =
            edges.measure(simd, &warp, 0.12 * cell * 0.7f64.powi(pass), rows).ok_or(Miss::OutOfView)?;
        let information = measured.normal.hessian + ModeMatrix::identity() * DAMPING;
        let unit_covariance = small::inverse(&information).ok_or(Miss::OutOfView)?;
        let step = -small::product(&unit_covariance, &measured.normal.gradient);
        warp = warp.moved(&step);
        let explained = -step.dot(&measured.normal.gradient);
        let step_in_blurs = (explained / measured.samples).sqrt();
        let distance = step_in_blurs * (measured.blur[0] + measured.blur[1]) / 2.0;
        (moved, unread) = (moved + distance, unread + distance);
        let (squares, freedom) =
            ((measured.normal.squares - explained).max(0.0), (measured.samples - 8.0).max(0.0));
        if step_in_blurs < prior.settled() && squares < MOST_SCATTER.powi(2) * freedom.max(1.0) {
            let crowding = (CROWDED_CELL_PX / cell_px).powi(4);
            let unbowed = edges.bowing(&warp, measured.blur).unwrap_or_default()
                * (1.0 + CROWDED_BOWING * crowding.min(2.0));
            return Ok(Alignment {
                warp: warp.moved(&unbowed),
                unit_covariance: unit_covariance * (1.0 + (OVERLAPPING_CELL_PX / cell_px).powi(6)),
                unbowed: unbowed.xy().norm(),
                edge_metric: measured.normal.hessian
                    * (measured.blur[0] * measured.blur[1] / measured.samples),
                squares,
                freedom,
                half_px: area.sqrt(),
                evidence: edges.reading.evidence,
                spoilt_cells: edges.reading.spoilt,
                moved_px: moved * area.sqrt(),
            });
        }
    }
    Err(Miss::Absent { cells: FEWEST_CELLS_TO_SEARCH })
}
