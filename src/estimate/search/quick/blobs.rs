//! Connected patches that are darker than their surroundings, each as its left and right end in
//! every row.
//!
//! Rows are compared with a local threshold 64 pixels at a time, and only the runs of dark pixels
//! are touched after that.

use super::Pass;
use crate::camera::frame::Frame;
use fearless_simd::prelude::*;
use fearless_simd::u8x64;

/// The local black and white are those of 3×3 tiles of this side. Wider cells belong to a coarser
/// level.
const THRESHOLD_TILE: usize = 8;
/// Where they differ by less, in grey levels, nothing is dark. Noise of 3 levels spans this much,
/// and halves with each level.
const LEAST_TILE_RANGE: u8 = 20;
/// Eight cells of the narrowest that can be read.
const LEAST_BLOB_PX: u16 = 9;
/// Even a tag's border alone fills more than this share of the box around it, however it is turned.
const LEAST_FILL: f32 = 0.15;

/// Dark pixels from `start` up to `end`.
#[derive(Clone, Copy)]
struct PixelRun {
    start: u16,
    end: u16,
    row: u16,
    /// An earlier run of its patch, or itself. Later, its patch.
    link: u32,
}

#[derive(Clone, Copy)]
struct BlobPart {
    columns: [u16; 2],
    rows: [u16; 2],
    area: u32,
    /// Where its rows are in `ends`, if it may be a tag.
    first_end: Option<u32>,
}

/// A patch with its holes filled.
pub struct Outline<'a> {
    pub top: u16,
    /// Each row's first column, and the one after its last.
    pub ends: &'a [[u16; 2]],
}

#[derive(Default)]
pub struct Blobs {
    /// The darkest and the brightest grey of each tile, and of each column in one row of tiles.
    tiles: [Vec<u8>; 2],
    columns: [Vec<u8>; 2],
    limits: Vec<u8>,
    changes: Vec<u16>,
    runs: Vec<PixelRun>,
    patches: Vec<BlobPart>,
    ends: Vec<[u16; 2]>,
}

impl Blobs {
    #[inline(always)]
    pub fn find<S: Simd>(&mut self, simd: S, frame: &Frame, pass: Pass) {
        self.measure_tiles(frame);
        self.runs.clear();
        let mut above = 0;
        for row in 0..frame.height {
            if row % THRESHOLD_TILE == 0 {
                self.set_limits(frame, row / THRESHOLD_TILE, pass);
            }
            self.find_changes(simd, frame.row(row), pass.bright);
            let first = self.runs.len();
            self.add_runs(row as u16, above);
            above = first;
        }
        self.gather_patches();
        self.gather_ends(frame);
    }

    pub fn outlines(&self) -> impl Iterator<Item = Outline<'_>> {
        self.patches.iter().filter_map(|BlobPart { rows: [top, bottom], first_end, .. }| {
            Some(Outline {
                top: *top,
                ends: &self.ends[(*first_end)? as usize..][..usize::from(bottom - top)],
            })
        })
    }

    #[inline(always)]
    fn measure_tiles(&mut self, frame: &Frame) {
        let [darkest, brightest] = &mut self.tiles;
        let [lows, highs] = &mut self.columns;
        darkest.clear();
        brightest.clear();
        for top in (0..frame.height).step_by(THRESHOLD_TILE) {
            lows.clear();
            highs.clear();
            lows.resize(frame.width.next_multiple_of(THRESHOLD_TILE), u8::MAX);
            highs.resize(lows.len(), 0);
            for row in top..frame.height.min(top + THRESHOLD_TILE) {
                for ((low, high), grey) in lows.iter_mut().zip(highs.iter_mut()).zip(frame.row(row))
                {
                    *low = (*low).min(*grey);
                    *high = (*high).max(*grey);
                }
            }
            darkest.extend(
                lows.as_chunks::<THRESHOLD_TILE>()
                    .0
                    .iter()
                    .map(|tile| tile.iter().fold(u8::MAX, |a, b| a.min(*b))),
            );
            brightest.extend(
                highs
                    .as_chunks::<THRESHOLD_TILE>()
                    .0
                    .iter()
                    .map(|tile| tile.iter().fold(0, |a, b| a.max(*b))),
            );
        }
    }

    /// The greys below which the pixels of one row of tiles are dark. For a bright pass, greys are
    /// inverted.
    #[inline(always)]
    fn set_limits(&mut self, frame: &Frame, tile_row: usize, pass: Pass) {
        let across = frame.width.div_ceil(THRESHOLD_TILE);
        let [lows, highs] = &mut self.columns;
        let lows = &mut lows[..across + 2];
        let highs = &mut highs[..across + 2];
        lows.fill(u8::MAX);
        highs.fill(0);
        for row in
            tile_row.saturating_sub(1)..frame.height.div_ceil(THRESHOLD_TILE).min(tile_row + 2)
        {
            let [darkest, brightest] =
                [0, 1].map(|which| &self.tiles[which][row * across..][..across]);
            for (low, grey) in lows[1..].iter_mut().zip(darkest) {
                *low = (*low).min(*grey);
            }
            for (high, grey) in highs[1..].iter_mut().zip(brightest) {
                *high = (*high).max(*grey);
            }
        }
        let share = (pass.threshold * 256.0) as u16;
        let least_range = LEAST_TILE_RANGE >> pass.level.min(1);
        self.limits.resize(frame.width.next_multiple_of(64), 0);
        for ((limits, lows), highs) in self
            .limits
            .as_chunks_mut::<THRESHOLD_TILE>()
            .0
            .iter_mut()
            .zip(lows.windows(3))
            .zip(highs.windows(3))
        {
            let low = lows[0].min(lows[1]).min(lows[2]);
            let high = highs[0].max(highs[1]).max(highs[2]);
            let rise = ((u16::from(high - low) * share) >> 8) as u8;
            let base = if pass.bright { !high } else { low };
            *limits = [if high - low < least_range { 0 } else { base + rise }; THRESHOLD_TILE];
        }
    }

    /// The columns at which a row turns dark, and light again.
    #[inline(always)]
    fn find_changes<S: Simd>(&mut self, simd: S, greys: &[u8], bright: bool) {
        let (whole, rest) = greys.as_chunks::<64>();
        let flip = if bright { u8::MAX } else { 0 };
        // What lies past the end is never dark.
        let mut last = [!flip; 64];
        last[..rest.len()].copy_from_slice(rest);
        self.changes.clear();
        let mut column = 0;
        let mut was_dark = 0;
        for (greys, limits) in whole.iter().chain([&last]).zip(self.limits.as_chunks::<64>().0) {
            let greys = u8x64::from_slice(simd, greys) ^ u8x64::splat(simd, flip);
            let dark = greys.simd_lt(u8x64::from_slice(simd, limits)).to_bitmask();
            let mut changes = dark ^ (dark << 1 | was_dark);
            while changes != 0 {
                self.changes.push(column + changes.trailing_zeros() as u16);
                changes &= changes - 1;
            }
            column += 64;
            was_dark = dark >> 63;
        }
        self.changes.extend((was_dark == 1).then_some(column));
    }

    /// Joins each run of a row to those that it touches, which start at `above`.
    #[inline(always)]
    fn add_runs(&mut self, row: u16, mut above: usize) {
        let first = self.runs.len();
        let runs = &mut self.runs;
        for &[start, end] in self.changes.as_chunks::<2>().0 {
            while above < first && runs[above].end <= start {
                above += 1;
            }
            let mut link = runs.len() as u32;
            let mut touched = above;
            while touched < first && runs[touched].start < end {
                let root = root(runs, touched as u32);
                if let Some(later) = runs.get_mut(root.max(link) as usize) {
                    later.link = root.min(link);
                }
                link = root.min(link);
                touched += 1;
            }
            runs.push(PixelRun { start, end, row, link });
        }
    }

    fn gather_patches(&mut self) {
        self.patches.clear();
        for index in 0..self.runs.len() {
            let PixelRun { start, end, row, link } = self.runs[index];
            self.runs[index].link = if link as usize == index {
                self.patches.push(BlobPart {
                    columns: [start, end],
                    rows: [row, row],
                    area: 0,
                    first_end: None,
                });
                self.patches.len() as u32 - 1
            } else {
                self.runs[link as usize].link
            };
            let patch = &mut self.patches[self.runs[index].link as usize];
            patch.columns = [patch.columns[0].min(start), patch.columns[1].max(end)];
            patch.rows[1] = row + 1;
            patch.area += u32::from(end - start);
        }
    }

    /// Keeps the patches that are whole, and large and full enough.
    fn gather_ends(&mut self, frame: &Frame) {
        self.ends.clear();
        for patch in &mut self.patches {
            let [left, right] = patch.columns;
            let [top, bottom] = patch.rows;
            let is_whole = left.min(top) > 0
                && usize::from(right) < frame.width
                && usize::from(bottom) < frame.height;
            let width = right - left;
            let height = bottom - top;
            let is_full = patch.area as f32 > LEAST_FILL * f32::from(width) * f32::from(height);
            if width.min(height) >= LEAST_BLOB_PX && is_whole && is_full {
                patch.first_end = Some(self.ends.len() as u32);
                self.ends.resize(self.ends.len() + usize::from(height), [u16::MAX, 0]);
            }
        }
        for run in &self.runs {
            let patch = &self.patches[run.link as usize];
            if let Some(first) = patch.first_end {
                let ends = &mut self.ends[first as usize + usize::from(run.row - patch.rows[0])];
                *ends = [ends[0].min(run.start), run.end];
            }
        }
    }
}

/// The first run of a patch. Each look halves the way there.
#[inline(always)]
fn root(runs: &mut [PixelRun], mut index: u32) -> u32 {
    loop {
        let link = runs[index as usize].link;
        if link == index {
            return index;
        }
        let next = runs[link as usize].link;
        runs[index as usize].link = next;
        index = next;
    }
}
