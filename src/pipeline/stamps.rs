//! Lets each stamp through once and in order, and notices when the clock starts again.
//!
//! robot_localization fuses an equal stamp twice, and drops an older one.

use crate::geometry::history::Stamped;
use crate::geometry::statistics::mean;
use crate::geometry::{MILLISECOND, SECOND, Stamp};
use std::collections::VecDeque;

/// A step back by more than this is a new clock, such as a looped bag's, and no late frame.
const RESTART: Stamp = 500 * MILLISECOND;
/// So are this many frames in a row that are behind the last one but in order among themselves.
const FRAMES_TO_FOLLOW: u32 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Onward,
    Restarted,
}

#[derive(Clone, Debug, Default)]
pub struct Stamps {
    last: Option<Stamp>,
    /// The newest of the frames that are behind, and how many there are.
    behind: Option<Stamped<u32>>,
    pub restarts: u64,
}

impl Stamps {
    pub fn admit(&mut self, stamp: Stamp) -> Result<Order, &'static str> {
        if stamp == 0 {
            return Err("the message's stamp is zero; make the sensor's driver stamp its messages");
        }
        let order = match self.last {
            Some(last) if stamp == last => {
                return Err(
                    "the message has the same stamp as the one before; check the clock of the \
                     sensor's driver",
                );
            }
            Some(last) if stamp < last => {
                let count = match self.behind {
                    Some(earlier) if earlier.stamp < stamp => earlier.value + 1,
                    _ => 1,
                };
                self.behind = Some(Stamped { stamp, value: count });
                if last - stamp <= RESTART && count < FRAMES_TO_FOLLOW {
                    return Err(
                        "the message's stamp is older than the one before; check the clock of the \
                         sensor's driver",
                    );
                }
                self.restarts += 1;
                Order::Restarted
            }
            _ => Order::Onward,
        };
        self.last = Some(stamp);
        self.behind = None;
        Ok(order)
    }
}

/// Counts the frames that never came, from the gaps between the stamps of those that did.
#[derive(Default)]
pub struct Gaps {
    last: Option<Stamp>,
    intervals: VecDeque<Stamp>,
    pub missed: u64,
}

impl Gaps {
    /// Returns how many were missed just before this one.
    pub fn note(&mut self, stamp: Stamp) -> u64 {
        const REMEMBERED: usize = 16;
        /// After longer than this, the camera had stopped.
        const PAUSE: Stamp = SECOND;
        let interval = self.last.replace(stamp).map(|last| stamp - last);
        let Some(interval) = interval.filter(|interval| (1..PAUSE).contains(interval)) else {
            return 0;
        };
        self.intervals.truncate(REMEMBERED - 1);
        self.intervals.push_front(interval);
        let Ok(mut recent) = <[Stamp; REMEMBERED]>::try_from(self.intervals.make_contiguous())
        else {
            return 0;
        };
        // The lower quartile is still about one period when most frames are lost.
        recent.sort_unstable();
        let quartile = recent[REMEMBERED / 4];
        let single = recent.iter().filter(|other| 2 * **other < 3 * quartile);
        let period = mean(single.map(|other| *other as f64));
        let missed = ((interval as f64 / period).round() as u64).saturating_sub(1);
        self.missed += missed;
        missed
    }
}

/// Whether so many `missed` frames beside the `received` ones are more than chance loses.
pub fn too_many_missed(missed: u64, received: u64) -> bool {
    missed > 2 && 20 * missed > received
}

#[cfg(test)]
mod tests {
    use super::*;

    fn admitted(stamps_ms: &[i64]) -> Vec<i64> {
        let mut stamps = Stamps::default();
        stamps_ms.iter().copied().filter(|stamp| stamps.admit(stamp * 1_000_000).is_ok()).collect()
    }

    #[test]
    fn zero_repeated_and_late_stamps_are_dropped() {
        assert_eq!(admitted(&[0, 100, 100, 120, 110, 140, 0, 160]), [100, 120, 140, 160]);
    }

    #[test]
    fn lost_frames_are_counted_and_jitter_and_pauses_are_not() {
        let missed = |keep: fn(i64) -> bool| {
            let mut gaps = Gaps::default();
            for n in (0..300).filter(|n| keep(*n)) {
                _ = gaps.note(n * 20_000_000 + n * n % 7 * 1_000_000);
            }
            gaps.missed
        };
        assert_eq!(missed(|n| !(100..200).contains(&n)), 0);
        assert_eq!(missed(|n| n < 30 || n % 3 != 0), 90);
    }

    #[test]
    fn a_restart_is_followed_at_once_and_a_small_one_after_a_few_frames() {
        assert_eq!(admitted(&[5000, 100, 120]), [5000, 100, 120]);
        assert_eq!(admitted(&[400, 100, 120, 140, 160, 180, 200]), [400, 180, 200]);
    }
}
