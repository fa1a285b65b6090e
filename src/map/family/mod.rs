//! Tag families, and the black and white cells of each tag.

mod catalogue;

use crate::error::{Result, error};
use fearless_simd::{Level, dispatch};

/// No family has more ids.
pub const MOST_TAGS: usize = 65_536;

/// The side of the widest family, in cells.
pub const MAX_CELLS: usize = 12;
/// A search corrects as many bits as leave these odds against taking random cells for a tag.
const LEAST_ODDS: f64 = 5000.0;

/// A family as its source gives it.
struct Pattern {
    cells: usize,
    cells_at_border: usize,
    border_cells: usize,
    reversed: bool,
    corner_squares: bool,
    codes: Vec<u64>,
    distance: u32,
    /// Right and down from the border's top-left cell, and negative outside it.
    bits: Vec<[i32; 2]>,
}

pub struct Family {
    pub name: &'static str,
    /// The side of the whole pattern, in cells.
    pub cells: usize,
    /// The side of the square whose corners are detected and whose length is the tag's size.
    pub cells_at_border: usize,
    /// The square is white inside and black outside.
    pub reversed: bool,
    /// The fewest bits in which two of its codes differ.
    pub distance: u32,
    border_cells: usize,
    corrected_bits: u32,
    codes: Vec<u64>,
    /// The column and row of each bit, most significant first.
    bits: Vec<[usize; 2]>,
    layout: Bitmap,
}

impl PartialEq for Family {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl std::fmt::Debug for Family {
    fn fmt(&self, text: &mut std::fmt::Formatter) -> std::fmt::Result {
        text.write_str(self.name)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cell {
    /// No part of the tag: taken to be white paper.
    Paper,
    /// No part of the tag: the tip of a black square that touches its corner.
    CornerSquare,
    Border {
        white: bool,
    },
    Bit {
        white: bool,
    },
}

impl Cell {
    pub fn is_white(self) -> bool {
        matches!(self, Self::Paper | Self::Border { white: true } | Self::Bit { white: true })
    }

    pub fn is_of_the_tag(self) -> bool {
        matches!(self, Self::Border { .. } | Self::Bit { .. })
    }
}

/// A tag's cells. Column 0 is at the left and row 0 at the bottom, as the tag's x and y run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bitmap([[Cell; MAX_CELLS]; MAX_CELLS]);

impl Bitmap {
    pub fn at(&self, column: isize, row: isize) -> Cell {
        *self
            .0
            .get(row as usize)
            .and_then(|cells| cells.get(column as usize))
            .unwrap_or(&Cell::Paper)
    }

    pub fn rows(&self) -> impl Iterator<Item = &[Cell; MAX_CELLS]> {
        self.0.iter()
    }

    /// The rings on either side of a pattern's square.
    fn of_border(pattern: &Pattern) -> Self {
        let margin = (pattern.cells - pattern.cells_at_border) / 2;
        let last = pattern.cells - 1;
        let cell = |column: usize, row: usize| match row
            .min(column)
            .min(last.checked_sub(row.max(column))?)
        {
            0 if pattern.corner_squares
                && column.is_multiple_of(last)
                && row.is_multiple_of(last) =>
            {
                Some(Cell::CornerSquare)
            }
            depth if depth + 1 == margin => Some(Cell::Border { white: !pattern.reversed }),
            depth if (margin..margin + pattern.border_cells).contains(&depth) => {
                Some(Cell::Border { white: pattern.reversed })
            }
            _ => None,
        };
        Self(std::array::from_fn(|row| {
            std::array::from_fn(|column| cell(column, row).unwrap_or(Cell::Paper))
        }))
    }
}

#[derive(Clone, Copy)]
pub struct NearestCode {
    pub id: u32,
    pub wrong_bits: u32,
}

impl Family {
    /// The family of a name such as `tag36h11`, `36h11` or `DICT_4X4_50`, in any letter case.
    pub fn named(name: &str) -> Result<&'static Self> {
        catalogue::find(name).ok_or_else(|| {
            error!(
                "the tag family {name:?} is unknown; choose one of {}",
                catalogue::names().collect::<Vec<_>>().join(", ")
            )
        })
    }

    /// A dictionary of the user's, with markers of `side` bits each way. The codes run row by row
    /// from the lowest bit, with 1 for black. Like every family, it lives as long as the program.
    pub fn custom(name: String, side: usize, codes: &[u64]) -> &'static Self {
        Box::leak(Box::new(Self::new(name.leak(), catalogue::aruco(side, codes))))
    }

    pub fn all() -> impl Iterator<Item = &'static Self> {
        catalogue::names().filter_map(catalogue::find)
    }

    pub fn tag36h11() -> &'static Self {
        Self::named("tag36h11").expect("libapriltag has this family")
    }

    pub fn aprilgrid() -> &'static Self {
        Self::named(catalogue::APRILGRID).expect("it is made from tag36h11")
    }

    fn new(name: &'static str, pattern: Pattern) -> Self {
        let cells = pattern.cells as i32;
        let margin = (pattern.cells - pattern.cells_at_border) as i32 / 2;
        let place =
            |[x, y]: &[i32; 2]| [x + margin, cells - 1 - (y + margin)].map(|index| index as usize);
        let mut family = Self {
            name,
            layout: Bitmap::of_border(&pattern),
            bits: pattern.bits.iter().map(place).collect(),
            cells: pattern.cells,
            cells_at_border: pattern.cells_at_border,
            reversed: pattern.reversed,
            distance: pattern.distance,
            border_cells: pattern.border_cells,
            corrected_bits: 0,
            codes: pattern.codes,
        };
        let is_safe = |wrong: &u32| {
            2 * wrong < family.distance && family.odds_against_chance(*wrong) > LEAST_ODDS
        };
        family.corrected_bits = (1..).take_while(is_safe).last().unwrap_or(0);
        family
    }

    /// Whether it is one of OpenCV's dictionaries, which are upright as OpenCV draws them.
    pub fn is_opencvs(&self) -> bool {
        self.name.starts_with("DICT_") || catalogue::names().all(|name| name != self.name)
    }

    pub fn has_corner_squares(&self) -> bool {
        self.layout.at(0, 0) == Cell::CornerSquare
    }

    /// How thick the square's border is.
    pub fn border_cells(&self) -> usize {
        self.border_cells
    }

    /// What all its tags have in common: all but the bits.
    pub fn layout(&self) -> &Bitmap {
        &self.layout
    }

    pub fn codes(&self) -> &[u64] {
        &self.codes
    }

    pub fn corrected_bits(&self) -> u32 {
        self.corrected_bits
    }

    /// The odds against random bits coming this near to some tag, in some turn.
    pub fn odds_against_chance(&self, wrong_bits: u32) -> f64 {
        let bits = self.bits.len() as f64;
        let ways = (0..wrong_bits)
            .map(f64::from)
            .fold(1.0, |ways, done| ways * (bits - done) / (done + 1.0));
        bits.exp2() / (4.0 * self.count() as f64 * ways)
    }

    /// The code of a tag whose cell at each column and row `is_white` or not.
    pub fn code(&self, is_white: impl Fn([usize; 2]) -> bool) -> u64 {
        self.bits.iter().fold(0, |code, place| code << 1 | u64::from(is_white(*place)))
    }

    /// The id whose code is within the corrected bits, and how many are wrong.
    pub fn nearest(&self, code: u64) -> Option<NearestCode> {
        let wrong = |other: &u64| (other ^ code).count_ones();
        let fewest = dispatch!(Level::new(), _ => {
            self.codes.iter().fold(u32::MAX, |fewest, other| fewest.min(wrong(other)))
        });
        let id = (fewest <= self.corrected_bits)
            .then(|| self.codes.iter().position(|other| wrong(other) == fewest))??;
        Some(NearestCode { id: id as u32, wrong_bits: fewest })
    }

    /// The tag that tag `id` looks like in a mirror, in any turn, if there is one.
    pub fn mirror_image(&self, id: u32) -> Option<u32> {
        let bitmap = self.bitmap(id);
        let last = self.cells - 1;
        (0..4).find_map(|turn| {
            let code = self.code(|[column, row]| {
                let [column, row] =
                    (0..turn).fold([last - column, row], |[column, row], _| [last - row, column]);
                bitmap.at(column as isize, row as isize).is_white()
            });
            self.codes.iter().position(|other| *other == code).map(|id| id as u32)
        })
    }

    pub fn is_its_own_half_turn(&self, id: u32) -> bool {
        let bitmap = self.bitmap(id);
        let last = self.cells - 1;
        self.code(|place| {
            bitmap.at((last - place[0]) as isize, (last - place[1]) as isize).is_white()
        }) == self.codes[id as usize]
    }

    /// The bits' columns and rows as libapriltag counts them, which wraps outside the border.
    pub fn library_bits(&self) -> [Vec<u32>; 2] {
        let margin = (self.cells - self.cells_at_border) / 2;
        let (columns, rows) =
            self.bits.iter().map(|[column, row]| (*column, self.cells - 1 - row)).unzip();
        [columns, rows].map(|indices: Vec<usize>| {
            indices.iter().map(|index| index.wrapping_sub(margin) as u32).collect()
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
        let Bitmap(mut cells) = self.layout;
        for (shift, [column, row]) in self.bits.iter().rev().enumerate() {
            cells[*row][*column] = Cell::Bit { white: self.codes[id as usize] >> shift & 1 == 1 };
        }
        Bitmap(cells)
    }
}
