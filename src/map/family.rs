//! Tag families, and the black and white cells of each tag.

use crate::error::{Result, bail};
use apriltag::families::ApriltagFamily;
use std::sync::OnceLock;

const NAMES: [&str; 8] = [
    "tag36h11",
    "tag25h9",
    "tag16h5",
    "tagCircle21h7",
    "tagCircle49h12",
    "tagStandard41h12",
    "tagStandard52h13",
    "tagCustom48h12",
];

/// The side of the widest family, in cells.
pub const MAX_CELLS: usize = 11;

#[derive(Debug, PartialEq)]
pub struct Family {
    pub name: &'static str,
    /// The side of the whole pattern, in cells.
    pub cells: usize,
    /// The side of the square whose corners are detected and whose length is the tag's size.
    pub cells_at_border: usize,
    /// The square is white inside and black outside.
    reversed: bool,
    codes: Vec<u64>,
    /// The column and row of each bit, most significant first.
    bits: Vec<[usize; 2]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cell {
    /// No part of the tag: taken to be white paper.
    Paper,
    Border {
        white: bool,
    },
    Bit {
        white: bool,
    },
}

impl Cell {
    pub fn is_white(self) -> bool {
        !matches!(self, Self::Border { white: false } | Self::Bit { white: false })
    }
}

/// A tag's cells. Column 0 is at the left and row 0 at the bottom, as the tag's x and y run.
#[derive(Clone, Copy, Debug)]
pub struct Bitmap([[Cell; MAX_CELLS]; MAX_CELLS]);

impl Bitmap {
    pub fn at(&self, column: isize, row: isize) -> Cell {
        *self.0.get(row as usize).and_then(|cells| cells.get(column as usize)).unwrap_or(&Cell::Paper)
    }
}

impl Family {
    /// The family of a name such as `tag36h11` or `36h11`, in any letter case.
    pub fn named(name: &str) -> Result<&'static Self> {
        static FAMILIES: [OnceLock<Option<Family>>; NAMES.len()] = [const { OnceLock::new() }; NAMES.len()];
        let index = NAMES
            .iter()
            .position(|known| known.eq_ignore_ascii_case(name) || known[3..].eq_ignore_ascii_case(name));
        match index
            .and_then(|index| FAMILIES[index].get_or_init(|| Self::from_library(NAMES[index])).as_ref())
        {
            Some(family) => Ok(family),
            None => bail!("the tag family {name:?} is unknown; choose one of {}", NAMES.join(", ")),
        }
    }

    pub fn tag36h11() -> &'static Self {
        Self::named("tag36h11").expect("libapriltag has this family")
    }

    fn from_library(name: &'static str) -> Option<Self> {
        let raw = name.parse::<apriltag::Family>().ok()?.into_raw();
        // SAFETY: libapriltag has just made this family, with `ncodes` codes and `nbits` bit
        // positions, and nothing frees it. These fields have kept their layout through version 3.
        let (family, codes, columns, rows) = unsafe {
            use std::slice::from_raw_parts;
            let family: &apriltag_sys::apriltag_family_t = raw.as_ref()?;
            let bits = family.nbits as usize;
            let codes = from_raw_parts(family.codes, family.ncodes as usize);
            (family, codes, from_raw_parts(family.bit_x, bits), from_raw_parts(family.bit_y, bits))
        };
        // Bits count from the border's top-left cell, and are negative outside it.
        let (cells, margin) = (family.total_width, (family.total_width - family.width_at_border) / 2);
        let place = |(x, y): (&u32, &u32)| {
            [*x as i32 + margin, cells - 1 - (*y as i32 + margin)].map(|index| index as usize)
        };
        Some(Self {
            name,
            cells: cells as usize,
            cells_at_border: family.width_at_border as usize,
            reversed: family.reversed_border,
            codes: codes.to_vec(),
            bits: columns.iter().zip(rows).map(place).collect(),
        })
    }

    /// How many tags the family has.
    pub fn count(&self) -> usize {
        self.codes.len()
    }

    pub fn bit_count(&self) -> usize {
        self.bits.len()
    }

    /// The side of a cell, where the tag's square runs from -1 to 1.
    pub fn cell_width(&self) -> f64 {
        2.0 / self.cells_at_border as f64
    }

    /// Half the side of the whole pattern, in the same units.
    pub fn extent(&self) -> f64 {
        self.cells as f64 / self.cells_at_border as f64
    }

    /// Where the centre of a column or row lies, in the same units.
    pub fn coordinate(&self, index: f64) -> f64 {
        (index + 0.5) * self.cell_width() - self.extent()
    }

    /// The cells of tag `id`, which must be below [`Family::count`].
    pub fn bitmap(&self, id: u32) -> Bitmap {
        let mut cells = [[Cell::Paper; MAX_CELLS]; MAX_CELLS];
        let margin = (self.cells - self.cells_at_border) / 2;
        for (row, line) in cells.iter_mut().enumerate().take(self.cells) {
            for (column, cell) in line.iter_mut().enumerate().take(self.cells) {
                let depth = row.min(column).min(self.cells - 1 - row.max(column));
                if depth == margin || depth + 1 == margin {
                    *cell = Cell::Border { white: (depth == margin) == self.reversed };
                }
            }
        }
        for (shift, [column, row]) in self.bits.iter().rev().enumerate() {
            cells[*row][*column] = Cell::Bit { white: self.codes[id as usize] >> shift & 1 == 1 };
        }
        Bitmap(cells)
    }

    #[cfg(test)]
    pub fn all() -> impl Iterator<Item = &'static Self> {
        NAMES.into_iter().map(|name| Self::named(name).unwrap())
    }
}
