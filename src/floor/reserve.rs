//! Copies of the navigator that have had only the IMU for up to a second (solution separation).
//!
//! A false floor can drag the navigator away by steps that each pass its gate. It cannot drag
//! these.

use super::navigator::Navigator;
use super::ports::FloorView;
use crate::geometry::history::Stamped;
use crate::geometry::{MILLISECOND, Stamp};
use std::collections::VecDeque;

/// A copy is made this often, and two are kept, so that one is from before a fault's start.
const COPY_PERIOD: Stamp = 500 * MILLISECOND;
/// The 99.9% point of χ² with a velocity's three degrees of freedom.
const SEPARATION_GATE: f64 = 16.3;

#[derive(Clone, Default)]
pub struct Reserve {
    /// The older first, each with the stamp at which it was made.
    copies: VecDeque<Stamped<Navigator>>,
}

impl Reserve {
    pub fn follow_imu(&mut self, view: &FloorView) {
        self.copies.retain_mut(|copy| copy.value.follow_imu(view.stamp, view.imu));
    }

    /// Returns a copy that contradicts the `navigator`, and should replace it.
    pub fn check(&mut self, navigator: &Navigator, view: &FloorView) -> Option<Navigator> {
        if !navigator.is_inertial {
            self.copies.clear();
            return None;
        }
        let differs =
            |copy: &Stamped<Navigator>| copy.value.separation(navigator) > SEPARATION_GATE;
        if self.copies.iter().any(differs) {
            return self.copies.drain(..).next().map(|copy| copy.value);
        }
        let is_due = self.copies.back().is_none_or(|last| view.stamp - last.stamp > COPY_PERIOD);
        if is_due {
            self.copies.pop_front_if(|oldest| view.stamp - oldest.stamp > 2 * COPY_PERIOD);
            self.copies.push_back(Stamped { stamp: view.stamp, value: navigator.clone() });
        }
        None
    }
}
