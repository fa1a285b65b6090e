//! Aligns one tag with the image: read its cells, move onto its edges, and again until it settles.

use super::cells::{self, Miss};
use super::edges::Edges;
use super::regression::Rows;
use super::shift;
use super::stencil::{MAX_BATCHES, Stencil, Stencils};
use super::warp::{ModeMatrix, Warp};
use crate::camera::Camera;
use crate::camera::frame::Frame;
use crate::map::family::Family;

/// Narrower cells cannot be told apart.
pub const LEAST_CELL_PX: f64 = 1.2;
/// Alignment has settled when a step moves the edges by less than this share of their blur.
const SETTLED: f64 = 0.06;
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
    /// The samples' squared residuals, and their degrees of freedom.
    pub squares: f64,
    pub freedom: f64,
    /// Pixels in one unit of tag coordinates: half the tag's side.
    pub half_px: f64,
    /// Log₂ of the odds that this is the mapped tag.
    pub evidence: f64,
    /// How far the tag was from where it was expected.
    pub moved_px: f64,
}

/// How far to look for a tag that is not where it was expected.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    Near,
    Far,
}

pub struct Aligner {
    stencils: Stencils,
    rows: [Rows; MAX_BATCHES],
}

impl Aligner {
    pub fn new(family: &'static Family) -> Self {
        Self { stencils: Stencils::new(family), rows: Default::default() }
    }

    pub fn align(&mut self, frame: &Frame, camera: &Camera, id: u32, expected: &Warp, reach: Reach) -> Result<Alignment, Miss> {
        let stencil = self.stencils.get(id);
        let miss = match settle(frame, camera, stencil, expected, &mut self.rows) {
            Ok(alignment) => return Ok(alignment),
            Err(miss @ (Miss::Absent { cells } | Miss::OtherTag { bits: cells })) if cells >= FEWEST_CELLS_TO_SEARCH => miss,
            Err(_) => return Err(Miss::OutOfView),
        };
        let search = if reach == Reach::Far { shift::search::<{ shift::FAR }> } else { shift::search::<{ shift::NEAR }> };
        let found = search(frame, camera, stencil, expected).ok_or(miss)?;
        let alignment = settle(frame, camera, stencil, &found, &mut self.rows).map_err(|_| miss)?;
        // The best of a few hundred places would match about this many bits by chance.
        const CHANCE_BITS: f64 = 7.0;
        Ok(Alignment { evidence: alignment.evidence - CHANCE_BITS, moved_px: f64::INFINITY, ..alignment })
    }
}

fn settle(frame: &Frame, camera: &Camera, stencil: &Stencil, start: &Warp, rows: &mut [Rows; MAX_BATCHES]) -> Result<Alignment, Miss> {
    /// Keeps modes that no visible edge constrains from drifting: they count as known to about a
    /// fifth of the tag, at the usual noise.
    const DAMPING: f64 = 0.03;
    let cell = stencil.family.cell_width();
    let mut warp = *start;
    let reading = cells::read(frame, camera, stencil, &warp, rows)?;
    let (_, axes) = warp.local(camera, reading.centre).ok_or(Miss::OutOfView)?;
    let area = axes.determinant().abs();
    if area * cell < LEAST_CELL_PX * axes.column(0).norm().max(axes.column(1).norm()) {
        return Err(Miss::OutOfView);
    }
    let mut edges = Edges { frame, camera, stencil, reading, axes };
    let (mut moved, mut unread) = (0.0, 0.0);
    for pass in 0..MOST_PASSES {
        if unread > STALE * cell {
            (edges.reading, unread) = (cells::read(frame, camera, stencil, &warp, rows)?, 0.0);
        }
        let measured = edges.measure(&warp, 0.12 * cell * 0.7f64.powi(pass), rows).ok_or(Miss::OutOfView)?;
        let information = measured.normal.hessian + ModeMatrix::identity() * DAMPING;
        let factor = information.cholesky().ok_or(Miss::OutOfView)?;
        let step = -factor.solve(&measured.normal.gradient);
        warp = warp.moved(&step);
        let explained = -step.dot(&measured.normal.gradient);
        let step_in_blurs = (explained / measured.samples).sqrt();
        let distance = step_in_blurs * (measured.blur[0] + measured.blur[1]) / 2.0;
        (moved, unread) = (moved + distance, unread + distance);
        let (squares, freedom) = ((measured.normal.squares - explained).max(0.0), (measured.samples - 8.0).max(0.0));
        if step_in_blurs < SETTLED && squares < MOST_SCATTER.powi(2) * freedom.max(1.0) {
            let (half_px, evidence) = (area.sqrt(), edges.reading.evidence);
            return Ok(Alignment { warp, unit_covariance: factor.inverse(), squares, freedom, half_px, evidence, moved_px: moved * half_px });
        }
    }
    Err(Miss::Absent { cells: FEWEST_CELLS_TO_SEARCH })
}
