//! What there is to see: a floor at z = 0, and flat things that lie on it or hang above it.

use crate::geometry::{Pose, pose_from_rpy};
use crate::map::family::{Cell, Family};
use crate::map::{Tag, TagMap, aprilgrid};
use fearless_simd::prelude::*;
use fearless_simd::{f32x8, i32x8};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

const BLACK: f32 = 30.0;
const WHITE: f32 = 220.0;
/// The grey where what lies behind shows.
pub const CLEAR: f32 = -1.0;

pub struct Scene {
    pub floor: Floor,
    pub decals: Vec<Decal>,
}

/// A flat picture over the square from -1 to 1, which is `half_side` metres from its centre.
pub struct Decal {
    pub map_from_decal: Pose,
    pub half_side: f64,
    picture: Artwork,
}

enum Artwork {
    /// The greys in rows of 16.
    Tag {
        greys: Box<[f32; 256]>,
        half_cells: f32,
    },
    /// A ring with an H in it.
    Pad {
        paint: f32,
    },
    Disc {
        paint: f32,
    },
    Square {
        paint: f32,
    },
}

pub struct FourCells {
    pub border: [f32; 2],
    pub greys: [f32; 4],
}

impl Decal {
    /// Where `margin` is false, the floor shows through the white around the tag.
    fn tag(tag: &Tag, family: &Family, margin: bool) -> Self {
        let bitmap = family.bitmap(tag.id);
        let last = family.cells - 1;
        let grey = |column: usize, row: usize| match bitmap.at(column as isize, row as isize) {
            Cell::Border { white: true }
                if !margin && (column.min(row) == 0 || column.max(row) >= last) =>
            {
                CLEAR
            }
            Cell::CornerSquare if !margin => CLEAR,
            cell if cell.is_white() => WHITE,
            _ => BLACK,
        };
        let greys = Box::new(std::array::from_fn(|index| grey(index % 16, index / 16)));
        let picture = Artwork::Tag { greys, half_cells: family.cells as f32 / 2.0 };
        Self {
            map_from_decal: tag.map_from_tag,
            half_side: tag.size / 2.0 * family.extent(),
            picture,
        }
    }

    /// For a tag, the four cells from the one that holds `low` on: where they meet, and their
    /// greys.
    #[inline(always)]
    pub fn four_cells(&self, low: [f32; 2]) -> Option<FourCells> {
        let Artwork::Tag { greys, half_cells } = &self.picture else { return None };
        let [column, row] = low.map(|coordinate| ((coordinate + 1.0) * half_cells).floor());
        let is_inside = |index: f32| (0.0..2.0 * half_cells).contains(&index);
        let grey = |column: f32, row: f32| {
            if is_inside(column) && is_inside(row) {
                greys[usize::from((16.0 * row + column) as u8)]
            } else {
                CLEAR
            }
        };
        let right = column + 1.0;
        let up = row + 1.0;
        Some(FourCells {
            border: [right / half_cells - 1.0, up / half_cells - 1.0],
            greys: [grey(column, row), grey(right, row), grey(column, up), grey(right, up)],
        })
    }

    /// The greys at eight points.
    #[inline(always)]
    pub fn greys<S: Simd>(&self, [x, y]: [f32x8<S>; 2]) -> f32x8<S> {
        let clear = f32x8::splat(x.simd, CLEAR);
        let radius2 = x * x + y * y;
        let greys = match &self.picture {
            Artwork::Tag { greys, half_cells } => {
                let column: i32x8<S> = ((x + 1.0) * *half_cells).to_int();
                let row: i32x8<S> = ((y + 1.0) * *half_cells).to_int();
                let mut found = [0.0; 8];
                for (grey, index) in found.iter_mut().zip(<[i32; 8]>::from((row << 4) + column)) {
                    *grey = greys[usize::from(index as u8)];
                }
                f32x8::from_slice(x.simd, &found)
            }
            Artwork::Pad { paint } => {
                let x = x.abs();
                let y = y.abs();
                let ring = radius2.simd_ge(0.85 * 0.85) & radius2.simd_lt(1.0);
                let letter = x.simd_lt(0.35) & y.simd_lt(0.5) & (x.simd_gt(0.2) | y.simd_lt(0.08));
                (ring | letter).select(f32x8::splat(x.simd, *paint), clear)
            }
            Artwork::Disc { paint } => {
                radius2.simd_lt(1.0).select(f32x8::splat(x.simd, *paint), clear)
            }
            Artwork::Square { paint } => f32x8::splat(x.simd, *paint),
        };
        (x.abs().simd_lt(1.0) & y.abs().simd_lt(1.0)).select(greys, clear)
    }
}

impl Scene {
    /// Tags on white. They need not be a valid map: an id may be wrong, or there twice.
    pub fn of_tags(tags: &[Tag], family: &Family, scribbles: bool) -> Self {
        // As on the real mat, scribbles run right up to the black of tags on the floor.
        let decal = |tag: &Tag| {
            Decal::tag(tag, family, tag.centre().z.abs() > 1e-3 || tag.normal().z < 0.999)
        };
        let squares =
            if family.has_corner_squares() { aprilgrid::corner_squares(tags) } else { Vec::new() };
        let squares = squares.iter().map(|square| Decal {
            map_from_decal: square.map_from_tag,
            half_side: square.size / 2.0,
            picture: Artwork::Square { paint: BLACK },
        });
        Self {
            floor: Floor::new(WHITE, scribbles),
            decals: tags.iter().map(decal).chain(squares).collect(),
        }
    }

    /// The paper of a take-off sheet hides the floor.
    pub fn of_map(map: &TagMap, scribbles: bool) -> Self {
        let mut scene = Self::of_tags(map.tags(), map.family, scribbles);
        for (decal, tag) in scene.decals.iter_mut().zip(map.tags()) {
            if map.sheets.iter().any(|ids| ids.contains(&tag.id)) {
                *decal = Decal::tag(tag, map.family, true);
            }
        }
        scene
    }

    /// A landing circle at the origin, among discs and squares of the same paint.
    pub fn of_pad(radius: f64, bright: bool, scribbles: bool) -> Self {
        let (ground, paint) = if bright { (70.0, WHITE) } else { (WHITE - 30.0, BLACK) };
        let place = |distance: f64, bearing: f64| {
            pose_from_rpy(
                [distance * bearing.cos(), distance * bearing.sin(), 0.0],
                [0.0, 0.0, bearing],
            )
        };
        let clutter = (0..7).map(|index| Decal {
            map_from_decal: place(
                radius * (2.2 + 0.3 * f64::from(index % 3)),
                0.9 * f64::from(index),
            ),
            half_side: radius * (0.3 + 0.05 * f64::from(index)),
            picture: if index % 2 == 0 {
                Artwork::Disc { paint }
            } else {
                Artwork::Square { paint }
            },
        });
        let pad = Decal {
            map_from_decal: Pose::identity(),
            half_side: radius,
            picture: Artwork::Pad { paint },
        };
        Self { floor: Floor::new(ground, scribbles), decals: clutter.chain([pad]).collect() }
    }
}

/// Hard-edged bands of shadow that cross each other on the floor, and cover about half of it.
#[derive(Clone, Copy, Debug)]
pub struct Shadows {
    /// The share of the light that they take.
    pub depth: f32,
    /// They move with it.
    pub time_s: f32,
}

impl Shadows {
    /// The share of the light that reaches a point.
    pub fn light_at(&self, [x, y]: [f32; 2]) -> f32 {
        /// For each set of bands: cycles a metre along x and y, and cycles a second.
        const BANDS: [[f32; 3]; 2] = [[0.8, 0.45, 0.7], [-0.3, 0.65, -0.4]];
        const SHADED: f32 = 0.3;
        let is_shaded = |[along_x, along_y, rate]: [f32; 3]| {
            (along_x * x + along_y * y + rate * self.time_s).rem_euclid(1.0) < SHADED
        };
        if BANDS.into_iter().any(is_shaded) { 1.0 - self.depth } else { 1.0 }
    }
}

pub struct Floor {
    pub grey: f32,
    /// A repeating tile of how much of the grey the pen strokes leave.
    pub scribbles: Option<Vec<f32>>,
}

impl Floor {
    const TILE: usize = 512;
    const TEXEL_M: f32 = 0.004;

    fn new(grey: f32, scribbles: bool) -> Self {
        const STROKES: usize = 500;
        let scribbles = scribbles.then(|| {
            let mut tile = vec![1.0; Self::TILE * Self::TILE];
            let mut random = SmallRng::seed_from_u64(0);
            for _ in 0..STROKES {
                let [mut x, mut y, mut heading, ink] =
                    [512.0, 512.0, 6.3, 0.4].map(|most: f32| most * random.random::<f32>());
                for _ in 0..random.random_range(20..120) {
                    heading += 0.06 * (random.random::<f32>() - 0.5);
                    x += 0.7 * heading.cos();
                    y += 0.7 * heading.sin();
                    tile[Self::index(x.floor() as i64, y.floor() as i64)] = 0.35 + ink;
                }
            }
            tile
        });
        Self { grey, scribbles }
    }

    pub fn grey_at(&self, point: [f32; 2]) -> f32 {
        let Some(tile) = &self.scribbles else { return self.grey };
        // Moved by whole tiles to where it is positive, a coordinate rounds down by a plain cast.
        let [x, y] =
            point.map(|metres| f64::from(metres / Self::TEXEL_M) + (Self::TILE << 20) as f64);
        let column = x as i32;
        let row = y as i32;
        let across = (x - f64::from(column)) as f32;
        let down = (y - f64::from(row)) as f32;
        let column = i64::from(column);
        let row = i64::from(row);
        let line = |row| {
            tile[Self::index(column, row)] * (1.0 - across)
                + tile[Self::index(column + 1, row)] * across
        };
        self.grey * (line(row) * (1.0 - down) + line(row + 1) * down).clamp(0.0, 1.0)
    }

    fn index(column: i64, row: i64) -> usize {
        row as usize % Self::TILE * Self::TILE + column as usize % Self::TILE
    }
}
