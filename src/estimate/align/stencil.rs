//! Where to read a tag, and what should be there: its cells and edges, in batches of eight.
//!
//! Positions are tag coordinates, which run from -1 to 1 across the square. Colours are -½ for
//! black and ½ for white. Unused lanes hold zeros.

use crate::camera::lanes::Eight;
use crate::map::family::{Bitmap, Cell, Family, MAX_CELLS};

/// An outline with no other edge within two cells is modelled far better than the crowded edges of
/// the bits, which then count this much. Set on the first half of the real TUM-VI frames.
const TRUST_IN_BITS: f32 = 0.1;

pub const MAX_BATCHES: usize = (MAX_CELLS * MAX_CELLS).div_ceil(8);

#[derive(Clone, Copy, Default)]
#[repr(align(32))]
pub struct CellBatch {
    pub position: [Eight; 2],
    pub colour: Eight,
    /// The summed colours of the two neighbours along each axis, which blur mixes in.
    pub neighbours: [Eight; 2],
    /// 1 for a bit of the code, 0 for the border.
    pub is_bit: Eight,
}

/// The middles of the sides that a black and a white cell share.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
pub struct EdgeBatch {
    pub position: [Eight; 2],
    /// 1 where white lies in the positive direction, -1 where black does.
    pub sign: Eight,
    /// The summed mean colours of the pairs of cells on either side, along the edge.
    pub beside: Eight,
    /// The summed colours of the next cell out in each direction, across the edge.
    pub beyond: Eight,
    /// How the edge goes on at its two ends: 1 each for the same edge, -1 for the opposite one.
    pub continuation: Eight,
    /// Its weight among the tag's edges.
    pub trust: Eight,
}

/// Up to [`MAX_BATCHES`] batches, with no allocation.
#[derive(Clone, Default)]
pub struct Batches<T> {
    batches: [T; MAX_BATCHES],
    lanes: usize,
}

struct Lane<'a, T> {
    batch: &'a mut T,
    index: usize,
}

impl<T> Batches<T> {
    pub fn as_slice(&self) -> &[T] {
        &self.batches[..self.lanes.div_ceil(8)]
    }

    /// Takes the next lane.
    fn next_lane(&mut self) -> Lane<'_, T> {
        let lane = self.lanes;
        self.lanes += 1;
        Lane { batch: &mut self.batches[lane / 8], index: lane % 8 }
    }
}

#[derive(Clone)]
pub struct Stencil {
    id: u32,
    pub family: &'static Family,
    bitmap: Bitmap,
    /// By row and column; zero where the tag has no cell.
    pub colours: [[f32; MAX_CELLS]; MAX_CELLS],
    pub cells: Batches<CellBatch>,
    /// The edges whose normal is the tag's x axis, and those whose normal is its y axis.
    pub edges: [Batches<EdgeBatch>; 2],
}

impl Stencil {
    fn new(family: &'static Family, id: u32) -> Self {
        let mut stencil = Self {
            id,
            family,
            bitmap: family.bitmap(id),
            colours: Default::default(),
            cells: Default::default(),
            edges: Default::default(),
        };
        for row in 0..family.cells as isize {
            for column in 0..family.cells as isize {
                stencil.add_cell([column, row]);
                stencil.add_edge([column, row], 0);
                stencil.add_edge([column, row], 1);
            }
        }
        stencil
    }

    fn add_cell(&mut self, place: [isize; 2]) {
        let around = Neighbourhood { bitmap: &self.bitmap, place, axis: 0 };
        let cell = around.cell(0, 0);
        let outermost =
            place.iter().any(|index| *index == 0 || *index + 1 == self.family.cells as isize);
        if cell.is_of_the_tag() {
            self.colours[place[1] as usize][place[0] as usize] = around.colour(0, 0);
        }
        // The white margin is often trimmed, and blur mixes the unknown floor into it.
        if !cell.is_of_the_tag() || (outermost && matches!(cell, Cell::Border { .. })) {
            return;
        }
        let Lane { batch, index } = self.cells.next_lane();
        let set = |lanes: &mut Eight, value| lanes[index] = value;
        set(&mut batch.colour, around.colour(0, 0));
        set(&mut batch.is_bit, f32::from(matches!(cell, Cell::Bit { .. })));
        set(&mut batch.neighbours[0], around.colour(-1, 0) + around.colour(1, 0));
        set(&mut batch.neighbours[1], around.colour(0, -1) + around.colour(0, 1));
        for (lanes, index) in batch.position.iter_mut().zip(place) {
            set(lanes, self.family.coordinate(index as f64) as f32);
        }
    }

    /// Adds the edge between the cell at `place` and the next along `axis`, if there is one.
    fn add_edge(&mut self, place: [isize; 2], axis: usize) {
        let around = Neighbourhood { bitmap: &self.bitmap, place, axis };
        let rise = |aside| around.colour(1, aside) - around.colour(0, aside);
        let level = |aside| (around.colour(1, aside) + around.colour(0, aside)) / 2.0;
        if rise(0) == 0.0
            || !around.cell(0, 0).is_of_the_tag()
            || !around.cell(1, 0).is_of_the_tag()
        {
            return;
        }
        let Lane { batch, index } = self.edges[axis].next_lane();
        let set = |lanes: &mut Eight, value| lanes[index] = value;
        let is_at_a_bit =
            [0, 1].iter().any(|ahead| matches!(around.cell(*ahead, 0), Cell::Bit { .. }));
        set(
            &mut batch.trust,
            if is_at_a_bit && self.family.border_cells() > 1 { TRUST_IN_BITS } else { 1.0 },
        );
        set(&mut batch.sign, rise(0));
        set(&mut batch.beside, level(-1) + level(1));
        set(&mut batch.beyond, around.colour(-1, 0) + around.colour(2, 0));
        set(&mut batch.continuation, (rise(-1) + rise(1)) * rise(0));
        set(&mut batch.position[axis], self.family.coordinate(place[axis] as f64 + 0.5) as f32);
        set(&mut batch.position[1 - axis], self.family.coordinate(place[1 - axis] as f64) as f32);
    }
}

/// The cells around one place, counted `ahead` along an axis and `aside` of it.
struct Neighbourhood<'a> {
    bitmap: &'a Bitmap,
    place: [isize; 2],
    axis: usize,
}

impl Neighbourhood<'_> {
    fn cell(&self, ahead: isize, aside: isize) -> Cell {
        let [right, up] = if self.axis == 0 { [ahead, aside] } else { [aside, ahead] };
        self.bitmap.at(self.place[0] + right, self.place[1] + up)
    }

    fn colour(&self, ahead: isize, aside: isize) -> f32 {
        if self.cell(ahead, aside).is_white() { 0.5 } else { -0.5 }
    }
}

/// The stencils of recently seen tags, in memory that does not depend on the size of the map.
pub struct Stencils(Vec<Stencil>);

impl Stencils {
    pub fn new(family: &'static Family) -> Self {
        /// A prime, so that the ids in a patch of a grid seldom share a slot.
        const SLOTS: usize = 131;
        Self(vec![Stencil::new(family, 0); SLOTS])
    }

    pub fn get(&mut self, id: u32) -> &Stencil {
        let slot = id as usize % self.0.len();
        let stencil = &mut self.0[slot];
        if stencil.id != id {
            *stencil = Stencil::new(stencil.family, id);
        }
        stencil
    }
}
