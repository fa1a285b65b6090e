//! Reads a quad as a tag of some family. It knows no lens: a cell's middle is hit without one.

use super::{Pass, Quad};
use crate::camera::frame::Frame;
use crate::camera::lanes::{COUNTING, load};
use crate::estimate::model::warp::Warp;
use crate::map::family::{Cell, Family, MAX_CELLS, NearestCode};
use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, f32x8};
use nalgebra::Vector2;

/// Between the white and the black of the border, in grey levels: as little as noise leaves
/// readable.
const LEAST_CONTRAST: f32 = 6.0;
/// Pen strokes and glare may spoil the rest of the border's cells.
const LEAST_BORDER_READ: f32 = 0.85;
/// Blur mixes about this share of each neighbour into the narrowest cells that can be read.
const SHARPENING: f32 = 0.25;
/// A shadow multiplies greys, so under one their logarithms are read. This is added first, to keep
/// noise in the darkest cells from counting.
const DARK_OFFSET: f32 = 4.0;

/// A quad's cells, by row and column, from -1 for black to 1 for white. NaN is outside the image.
pub struct Cells<'a> {
    family: &'a Family,
    quad: Quad,
    greys: [[f32; MAX_CELLS.next_multiple_of(8)]; MAX_CELLS],
}

pub struct Decoded {
    pub id: u32,
    pub wrong_bits: u32,
    /// In the order of [`crate::map::CORNERS`].
    pub corners: [Vector2<f64>; 4],
}

/// A cell, with its column and row.
#[derive(Clone, Copy)]
struct PlacedCell {
    cell: Cell,
    place: [usize; 2],
}

impl<'a> Cells<'a> {
    /// `None` unless the family's border is there, inverted if the `pass` is for the other colour.
    pub fn read(frame: &Frame, quad: Quad, family: &'a Family, pass: Pass) -> Option<Self> {
        let warp = Warp::through(&quad.0.map(|corner| corner.cast::<f64>().push(1.0)))?;
        let mut cells = Self { family, quad, greys: Default::default() };
        dispatch!(Level::new(), simd => cells.sample(simd, frame, &warp));
        let [black, white] = cells.border_greys();
        let contrast = if family.reversed == pass.bright { white - black } else { black - white };
        if contrast.is_nan() || contrast <= LEAST_CONTRAST {
            return None;
        }
        if pass.is_for_shadows() {
            let rows = cells.greys[..family.cells].iter_mut();
            for grey in rows.flat_map(|row| &mut row[..family.cells]) {
                *grey = (*grey + DARK_OFFSET).ln();
            }
        }
        cells.normalize();
        let (right, seen) =
            cells.border().fold((0.0, 0.0), |(right, seen), PlacedCell { cell, place }| {
                (right + f32::from(cell.is_white() == (cells.sharpened(place) > 0.0)), seen + 1.0)
            });
        let light_corners = cells
            .each()
            .filter(|PlacedCell { cell, place: [column, row] }| {
                *cell == Cell::CornerSquare && cells.greys[*row][*column] > 0.0
            })
            .count();
        (right >= LEAST_BORDER_READ * seen && light_corners < 4).then_some(cells)
    }

    /// The nearest code, in any of the four turns, of a `family` with this layout, if it is near
    /// enough.
    pub fn decode(&self, family: &Family, mirrored: bool) -> Option<Decoded> {
        let last = self.family.cells - 1;
        let code = |turn: usize| {
            family.code(|[column, row]| {
                let place = if mirrored { [last - column, row] } else { [column, row] };
                self.sharpened((0..turn).fold(place, |[column, row], _| [last - row, column])) > 0.0
            })
        };
        let (turn, NearestCode { id, wrong_bits }) = (0..4)
            .filter_map(|turn| Some((turn, family.nearest(code(turn))?)))
            .min_by_key(|(_, NearestCode { wrong_bits: wrong, .. })| *wrong)?;
        Some(Decoded {
            id,
            wrong_bits,
            corners: std::array::from_fn(|index| self.quad.0[(index + turn) % 4].cast()),
        })
    }

    #[inline(always)]
    fn sample<S: Simd>(&mut self, simd: S, frame: &Frame, warp: &Warp) {
        let family = self.family;
        let h = warp.0.cast::<f32>();
        for (row, greys) in self.greys[..family.cells].iter_mut().enumerate() {
            for (batch, greys) in
                greys[..family.cells.next_multiple_of(8)].chunks_exact_mut(8).enumerate()
            {
                let a = load(simd, &COUNTING) * family.cell_width() as f32
                    + family.coordinate(8.0 * batch as f64) as f32;
                let b = family.coordinate(row as f64) as f32;
                let inverse = 1.0 / (a * h.m31 + (b * h.m32 + h.m33));
                let samples = frame.sample([
                    (a * h.m11 + (b * h.m12 + h.m13)) * inverse,
                    (a * h.m21 + (b * h.m22 + h.m23)) * inverse,
                ]);
                samples
                    .inside
                    .select(samples.value, f32x8::splat(simd, f32::NAN))
                    .store_slice(greys);
            }
        }
    }

    /// Every cell, with its column and row.
    fn each(&self) -> impl Iterator<Item = PlacedCell> {
        let rows = self.family.layout().rows().take(self.family.cells).enumerate();
        rows.flat_map(|(row, cells)| {
            cells[..self.family.cells]
                .iter()
                .enumerate()
                .map(move |(column, cell)| PlacedCell { cell: *cell, place: [column, row] })
        })
    }

    fn border(&self) -> impl Iterator<Item = PlacedCell> {
        self.each().filter(|PlacedCell { cell, place: [column, row] }| {
            matches!(cell, Cell::Border { .. }) && !self.greys[*row][*column].is_nan()
        })
    }

    /// The means of the border's black cells and of its white ones.
    fn border_greys(&self) -> [f32; 2] {
        let mut sums = [Vector2::<f32>::zeros(); 2];
        for PlacedCell { cell, place: [column, row] } in self.border() {
            sums[usize::from(cell.is_white())] += Vector2::new(self.greys[row][column], 1.0)
        }
        sums.map(|sum| sum.x / sum.y)
    }

    fn normalize(&mut self) {
        let [black, white] = self.border_greys();
        let mid = (black + white) / 2.0;
        let gain = 2.0 / (white - black);
        for grey in self.greys.as_flattened_mut().iter_mut() {
            *grey = (*grey - mid) * gain;
        }
    }

    fn sharpened(&self, [column, row]: [usize; 2]) -> f32 {
        let last = self.family.cells - 1;
        let own = self.greys[row][column];
        let beside = |index: usize| [index.saturating_sub(1), last.min(index + 1)];
        let around = beside(row)
            .map(|row| self.greys[row][column])
            .into_iter()
            .chain(beside(column).map(|column| self.greys[row][column]));
        own + SHARPENING
            * around.filter(|other| !other.is_nan()).map(|other| own - other).sum::<f32>()
    }
}
