//! Aligns one tag with the image: read its cells, move onto its edges, and again until it settles.

use super::cells::{self, Miss};
use super::edges::{self, Edges};
use super::shift;
use super::stencil::{Stencil, Stencils};
use crate::camera::Camera;
use crate::camera::frame::Frame;
use crate::estimate::model::warp::{LocalWarp, ModeMatrix, Warp};
use crate::estimate::model::{Alignment, LEAST_VARIANCE};
use crate::estimate::search::Detection;
use crate::geometry::small;
use crate::map::family::Family;
use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};
use fearless_simd_macros::simd;

/// Narrower cells cannot be told apart.
pub const LEAST_CELL_PX: f64 = 1.2;
/// On cells this narrow, neighbouring samples overlap so much that each is worth half.
const OVERLAPPING_CELL_PX: f64 = 1.3;
/// The cells are read again once the tag has moved by this share of a cell.
const STALE: f64 = 0.05;
/// A tag settles in two or three passes from a fair start, and in eight from half a cell away.
const MOST_PASSES: i32 = 12;
/// While the edges are out of reach of the blur, the first pass takes the blur to be this share of
/// a cell, and each later one this share of the last.
const FIRST_STRIDE: f64 = 0.12;
const STRIDE_DECAY: f64 = 0.7;
/// However noisy the tag, its last step moves the edges by less than this share of their blur. A
/// guided tag may stop sooner, since what is left comes from no guess.
const SETTLED_BLURS: f64 = 0.03;
const GUIDED_SETTLED_BLURS: f64 = 0.08;
/// What a step leaves undone comes from the guess, so all tags share it and it does not average
/// out. The last step must be of the size that noise gives: at most this χ².
const NOISY_STEP: f64 = 60.0;
/// Tukey's weights, taken about the start, leave such a step about a tenth short.
const LAST_STEP_GAIN: f64 = 1.1;
/// Edges that scatter by more than this many widths of their blur are not the tag's.
const MOST_SCATTER: f64 = 0.8;
/// A part of a tag with fewer cells would match somewhere by chance.
const FEWEST_CELLS_TO_SEARCH: f64 = 16.0;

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
    fn settled(self) -> f64 {
        if self == Self::Guided { GUIDED_SETTLED_BLURS } else { SETTLED_BLURS }
    }
}

#[derive(Default)]
struct Tables {
    cell_rows: cells::CellTable,
    edge_rows: edges::EdgeTable,
}

pub struct TagAligner {
    level: Level,
    stencils: Stencils,
    tables: Tables,
}

impl TagAligner {
    pub fn new(family: &'static Family) -> Self {
        Self { level: Level::new(), stencils: Stencils::new(family), tables: Default::default() }
    }

    /// A detection with its corners placed by its edges, unless it is cut or those do not fit.
    pub fn sharpen(
        &mut self,
        frame: &Frame,
        camera: &Camera,
        tag: &Detection,
    ) -> Option<Detection> {
        let alignment = self.align(frame, camera, tag.id, &tag.warp, Prior::Rough).ok()?;
        Detection::new(tag.id, alignment.warp.whole_corners(camera)?, camera)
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
        let mut settle = |start: &Warp| {
            dispatch!(self.level, simd => {
                settle(simd, frame, camera, stencil, start, prior, &mut self.tables)
            })
        };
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
        let found = dispatch!(self.level, simd => {
            shift::search(simd, frame, camera, stencil, expected, shifts)
        })
        .ok_or(miss)?;
        let alignment = settle(&found).map_err(|_| miss)?;
        // The best of a few hundred places would match about this many bits by chance.
        const CHANCE_BITS: f64 = 7.0;
        Ok(Alignment {
            evidence: alignment.evidence - CHANCE_BITS,
            moved_px: f64::INFINITY,
            ..alignment
        })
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
    Tables { cell_rows, edge_rows }: &mut Tables,
) -> Result<Alignment, Miss> {
    /// Keeps modes that no visible edge constrains from drifting: they count as known to about a
    /// fifth of the tag, at the usual noise.
    const DAMPING: f64 = 0.03;
    let cell = stencil.family.cell_width();
    let mut warp = start.rounded();
    let reading = cells::read(simd, frame, camera, stencil, &warp, cell_rows)?;
    let LocalWarp { axes, .. } = warp.local(camera, reading.centre).ok_or(Miss::OutOfView)?;
    let area = axes.determinant().abs();
    let cell_px = area * cell / axes.column(0).norm().max(axes.column(1).norm());
    if cell_px < LEAST_CELL_PX {
        return Err(Miss::OutOfView);
    }
    let mut edges = Edges { frame, camera, stencil, reading, axes };
    let mut moved = 0.0;
    let mut unread = 0.0;
    for pass in 0..MOST_PASSES {
        if unread > STALE * cell {
            edges.reading = cells::read(simd, frame, camera, stencil, &warp, cell_rows)?;
            unread = 0.0;
        }
        let measured = edges
            .measure(simd, &warp, FIRST_STRIDE * cell * STRIDE_DECAY.powi(pass), edge_rows)
            .ok_or(Miss::OutOfView)?;
        let information = measured.normal.hessian + ModeMatrix::identity() * DAMPING;
        let unit_covariance = small::inverse(&information).ok_or(Miss::OutOfView)?;
        let step = -small::product(&unit_covariance, &measured.normal.gradient);
        let explained = -step.dot(&measured.normal.gradient);
        let step_in_blurs = (explained / measured.samples).sqrt();
        let distance = step_in_blurs * (measured.blur[0] + measured.blur[1]) / 2.0;
        moved += distance;
        unread += distance;
        let squares = (measured.normal.squares - explained).max(0.0);
        let freedom = (measured.samples - 8.0).max(0.0);
        let variance = squares / freedom.max(1.0);
        let settled = step_in_blurs < prior.settled()
            && explained < NOISY_STEP * variance.max(LEAST_VARIANCE);
        warp = warp.moved(&(step * if settled { LAST_STEP_GAIN } else { 1.0 }));
        if settled && variance < MOST_SCATTER.powi(2) {
            let unbowed = edges.bowing(&warp, measured.blur).unwrap_or_default();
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
                moved_px: moved * area.sqrt(),
            });
        }
    }
    Err(Miss::Absent { cells: FEWEST_CELLS_TO_SEARCH })
}
