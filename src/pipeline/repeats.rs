//! Notices a frame that only repeats the one before, under a new stamp.
//!
//! A video does so to fill its frame rate, and a driver when its camera has hung. But so do a
//! simulator at rest and a still image, whose poses are right. Those come to rest with no noise,
//! or were never in motion.

use crate::camera::frame::Frame;
use crate::estimate::Reason;
use crate::geometry::{MILLISECOND, Stamp};

/// Frames are compared on a grid of so many runs each way, each of so many pixels.
const GRID_RUNS: usize = 14;
const RUN_PX: usize = 16;
/// A video's encoder changes a repeated frame by less than this, in grey levels, and by less than
/// this share of the last true change.
const ENCODER_CHANGE: f64 = 0.2;
const ENCODER_SHARE: f64 = 0.1;
/// A sensor's noise changes more than this, in grey levels, and leaves fewer runs than this alike.
const QUIET_CHANGE: f64 = 0.5;
const QUIET_SHARE: f64 = 0.3;
/// Fewer different frames in a row are a slide show, and no camera.
const FEWEST_LIVE_FRAMES: u32 = 5;
/// Repeats for longer than this are a frozen camera.
const FROZEN_AFTER: Stamp = 500 * MILLISECOND;
/// A view cannot stay the same while the camera turns this fast, in rad/s.
const TURNING: f64 = 0.3;

type RowPiece = [u8; RUN_PX];

/// How two frames differ, where they are neither black nor white.
#[derive(Clone, Copy, Default)]
struct FrameChange {
    mean: f64,
    unchanged_share: f64,
}

impl FrameChange {
    fn between(earlier: &[RowPiece], later: &[RowPiece]) -> Option<Self> {
        let mut runs = 0.0;
        let mut sum = Self::default();
        for (earlier, later) in earlier.iter().zip(later) {
            if (6..250).contains(&later[0]) {
                let pairs = earlier.iter().zip(later);
                let levels: u32 = pairs.map(|(a, b)| u32::from(a.abs_diff(*b))).sum();
                runs += 1.0;
                sum.mean += f64::from(levels) / RUN_PX as f64;
                sum.unchanged_share += f64::from(levels == 0);
            }
        }
        (runs > 0.0)
            .then(|| Self { mean: sum.mean / runs, unchanged_share: sum.unchanged_share / runs })
    }

    fn is_quiet(&self) -> bool {
        self.mean < QUIET_CHANGE || self.unchanged_share > QUIET_SHARE
    }
}

#[derive(Default)]
pub struct Repeats {
    /// The last frame that was new: its runs, its stamp, and how it differed from the one before.
    runs: Vec<RowPiece>,
    stamp: Stamp,
    change: FrameChange,
    live_frames: u32,
    /// It has stayed in view for long, and was believed.
    has_rested: bool,
    /// A rest has ended as gently as only a simulator's does.
    is_noiseless: bool,
    /// How many of its repeats came while the camera turned.
    turning_repeats: u32,
}

impl Repeats {
    /// `rate` is the camera's by a gyro, in rad/s.
    pub fn admit(&mut self, frame: &Frame, stamp: Stamp, rate: Option<f64>) -> Result<(), Reason> {
        let runs = sample(frame);
        let change = FrameChange::between(&self.runs, &runs);
        let least_change = ENCODER_CHANGE.min(ENCODER_SHARE * self.change.mean);
        if change.is_none_or(|change| change.mean > least_change) {
            self.is_noiseless |= self.has_rested && change.is_some_and(|it| it.is_quiet());
            self.live_frames = if self.has_rested { 1 } else { self.live_frames.saturating_add(1) };
            self.change = change.unwrap_or_default();
            self.runs = runs;
            self.stamp = stamp;
            self.has_rested = false;
            self.turning_repeats = 0;
            return Ok(());
        }
        let is_long = stamp - self.stamp > FROZEN_AFTER;
        self.turning_repeats += u32::from(rate.is_some_and(|rate| rate > TURNING));
        let may_be_at_rest =
            self.is_noiseless || self.live_frames < FEWEST_LIVE_FRAMES || self.change.is_quiet();
        if may_be_at_rest && self.turning_repeats < 3 {
            self.has_rested = is_long && runs == self.runs;
            return Ok(());
        }
        self.has_rested = false;
        Err(if is_long { Reason::Frozen } else { Reason::Repeated })
    }
}

fn sample(frame: &Frame) -> Vec<RowPiece> {
    let mut runs = Vec::with_capacity(GRID_RUNS * GRID_RUNS);
    for band in 0..GRID_RUNS {
        let row = frame.row((2 * band + 1) * frame.height / (2 * GRID_RUNS));
        let (chunks, _) = row.as_chunks::<RUN_PX>();
        runs.extend(chunks.iter().step_by(chunks.len().div_ceil(GRID_RUNS).max(1)));
    }
    runs
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIDE: usize = 64;
    const PERIOD: Stamp = 20 * MILLISECOND;

    /// What becomes of each of these views, of which different numbers share no pixel.
    fn outcomes(views: impl Iterator<Item = usize>, rate: Option<f64>) -> Vec<Option<Reason>> {
        let mut repeats = Repeats::default();
        let mut outcomes = Vec::new();
        for (view, index) in views.zip(1..) {
            let pixels: Vec<u8> = (0..SIDE * SIDE).map(|n| (20 + (n + view) % 200) as u8).collect();
            let frame = Frame::new(&pixels, SIDE, SIDE, SIDE).unwrap();
            outcomes.push(repeats.admit(&frame, index * PERIOD, rate).err());
        }
        outcomes
    }

    #[test]
    fn a_live_camera_that_stops_changing_is_frozen_after_half_a_second() {
        let outcomes = outcomes((0..50).map(|n| n.min(9)), None);
        assert!(outcomes[..10].iter().all(Option::is_none));
        assert!(outcomes[10..35].iter().all(|it| *it == Some(Reason::Repeated)));
        assert!(outcomes[35..].iter().all(|it| *it == Some(Reason::Frozen)));
    }

    #[test]
    fn a_still_image_is_believed_unless_the_gyro_turns() {
        assert!(outcomes((0..50).map(|_| 0), Some(0.0)).iter().all(Option::is_none));
        assert_eq!(outcomes((0..50).map(|_| 0), Some(1.0))[49], Some(Reason::Frozen));
    }
}
