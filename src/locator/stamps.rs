//! Lets each stamp through once and in order, and notices when the clock starts again.
//!
//! robot_localization fuses an equal stamp twice, and drops an older one.

use crate::estimate::Reason;
use crate::geometry::Stamp;

/// A step back by more than this is a new clock, such as a looped bag's, and no late frame.
const RESTART: Stamp = 500_000_000;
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
    behind: Option<(Stamp, u32)>,
    pub restarts: u64,
}

impl Stamps {
    pub fn admit(&mut self, stamp: Stamp) -> Result<Order, Reason> {
        if stamp == 0 {
            return Err(Reason::BadStamp(
                "the image's stamp is zero; make the camera driver stamp its images",
            ));
        }
        let order = match self.last {
            Some(last) if stamp == last => {
                return Err(Reason::BadStamp(
                    "the image has the same stamp as the one before; check the camera driver's clock",
                ));
            }
            Some(last) if stamp < last => {
                let count =
                    self.behind.filter(|(earlier, _)| *earlier < stamp).map_or(1, |(_, count)| count + 1);
                self.behind = Some((stamp, count));
                if last - stamp <= RESTART && count < FRAMES_TO_FOLLOW {
                    return Err(Reason::BadStamp(
                        "the image's stamp is older than the one before; check the camera driver's clock",
                    ));
                }
                self.restarts += 1;
                Order::Restarted
            }
            _ => Order::Onward,
        };
        (self.last, self.behind) = (Some(stamp), None);
        Ok(order)
    }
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
    fn a_restart_is_followed_at_once_and_a_small_one_after_a_few_frames() {
        assert_eq!(admitted(&[5000, 100, 120]), [5000, 100, 120]);
        assert_eq!(admitted(&[400, 100, 120, 140, 160, 180, 200]), [400, 180, 200]);
    }
}
