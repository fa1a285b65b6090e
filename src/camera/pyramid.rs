//! The frame, halved again and again. Large tags are found sooner in a small image, and pen strokes
//! and noise fade from it.

use super::frame::Frame;
use fearless_simd::{Level, dispatch};

#[derive(Clone, Default)]
pub struct Pyramid {
    /// From the first halving on.
    halves: Vec<Vec<u8>>,
}

impl Pyramid {
    /// How many levels keep at least `least_side_px` on the shorter side. The frame itself counts
    /// as one.
    pub fn levels(frame: &Frame, least_side_px: usize) -> usize {
        1 + (frame.width.min(frame.height) / least_side_px).max(1).ilog2() as usize
    }

    pub fn build(&mut self, frame: &Frame, least_side_px: usize) {
        self.halves.resize_with(Self::levels(frame, least_side_px) - 1, Vec::new);
        for level in 0..self.halves.len() {
            let mut half = std::mem::take(&mut self.halves[level]);
            dispatch!(Level::new(), _ => halve(&self.level(frame, level), &mut half));
            self.halves[level] = half;
        }
    }

    pub fn level<'a>(&'a self, frame: &Frame<'a>, level: usize) -> Frame<'a> {
        let width = frame.width >> level;
        let height = frame.height >> level;
        let half = level
            .checked_sub(1)
            .and_then(|index| Frame::new(&self.halves[index], width, height, width));
        half.unwrap_or(*frame)
    }
}

#[inline(always)]
fn halve(frame: &Frame, half: &mut Vec<u8>) {
    let width = frame.width / 2;
    half.resize(width * (frame.height / 2), 0);
    for (row, means) in half.chunks_exact_mut(width).enumerate() {
        let [upper, lower] =
            [2 * row, 2 * row + 1].map(|row| &frame.row(row).as_chunks::<2>().0[..width]);
        for ((mean, upper), lower) in means.iter_mut().zip(upper).zip(lower) {
            let upper = u16::from_le_bytes(*upper);
            let lower = u16::from_le_bytes(*lower);
            *mean =
                (((upper & 0xff) + (upper >> 8) + (lower & 0xff) + (lower >> 8) + 2) >> 2) as u8;
        }
    }
}
