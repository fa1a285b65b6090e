//! Lets each image through once, although it may come by several ways: raw and compressed, or by
//! two subscriptions while the QoS changes.

use super::feed::Delivery;
use crate::geometry::{SECOND, Stamp};
use crate::pipeline::Role;
use std::collections::VecDeque;

/// One way is never so many images, or so long, behind another.
const REMEMBERED_IMAGES: usize = 32;
const LONGEST_LAG: Stamp = 10 * SECOND;

/// An image's stamp, and the way by which it came.
#[derive(Clone, Copy, PartialEq)]
pub struct Receipt {
    pub stamp: Stamp,
    pub role: Role,
    pub delivery: Delivery,
}

impl Receipt {
    /// Whether it is older than `newest` only because its way is slower.
    fn lags(&self, newest: &Self) -> bool {
        let is_other_way = self.role != newest.role || self.delivery != newest.delivery;
        is_other_way && (0..LONGEST_LAG).contains(&newest.stamp.saturating_sub(self.stamp))
    }
}

#[derive(Default)]
pub struct Receipts {
    recent: VecDeque<Receipt>,
    last_admitted: Option<Receipt>,
}

impl Receipts {
    /// A stamp that repeats or goes back on one way is admitted: that is the camera's fault, and
    /// the pipeline names it.
    pub fn admit(&mut self, receipt: Receipt) -> bool {
        let is_copy = !self.recent.contains(&receipt)
            && self.recent.iter().any(|other| other.stamp == receipt.stamp);
        let is_overtaken = self.last_admitted.is_some_and(|newest| receipt.lags(&newest));
        self.recent.truncate(REMEMBERED_IMAGES);
        self.recent.push_front(receipt);
        if is_copy || is_overtaken {
            return false;
        }
        self.last_admitted = Some(receipt);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::Delivery::{BestEffort, Reliable};
    use super::*;
    use crate::formats::image::Transport;

    fn admitted(arrivals: &[(Stamp, Delivery)]) -> Vec<Stamp> {
        let mut receipts = Receipts::default();
        let mut stamps = Vec::new();
        for &(stamp, delivery) in arrivals {
            if receipts.admit(Receipt { stamp, role: Role::Image(Transport::Raw), delivery }) {
                stamps.push(stamp);
            }
        }
        stamps
    }

    #[test]
    fn an_image_that_a_faster_way_has_overtaken_is_no_fault_of_the_camera() {
        let arrivals =
            [(1, BestEffort), (4, BestEffort), (2, Reliable), (4, Reliable), (5, Reliable)];
        assert_eq!(admitted(&arrivals), [1, 4, 5]);
    }

    #[test]
    fn the_cameras_own_bad_stamps_are_passed_on() {
        assert_eq!(admitted(&[(3, Reliable), (3, Reliable), (2, Reliable)]), [3, 3, 2]);
    }
}
