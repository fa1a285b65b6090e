//! Brings another clock's stamps onto ours, by the message that was quickest to arrive.

use super::history::History;
use super::{SECOND, Stamp};

/// The clocks are compared over this long, which is too short for them to drift.
const CLOCK_SPAN: Stamp = 2 * SECOND;
/// More than that span holds at the highest rate that a sensor sends at.
const MOST_ARRIVALS: usize = 2048;

/// By when it came, each message's stamp.
pub struct QuickestArrival(History<Stamp>);

impl Default for QuickestArrival {
    fn default() -> Self {
        Self(History::new(CLOCK_SPAN, MOST_ARRIVALS))
    }
}

impl QuickestArrival {
    /// Takes note of a message, and returns when it would have come if it had been as quick.
    pub fn on_our_clock(&mut self, sent: Stamp, arrival: Stamp) -> Stamp {
        self.0.push(arrival, sent);
        let recent = self.0.after(arrival.saturating_sub(CLOCK_SPAN));
        let apart = recent.map(|message| message.stamp.saturating_sub(message.value)).min();
        apart.map_or(arrival, |apart| sent.saturating_add(apart))
    }

    pub fn last_sent(&self) -> Option<Stamp> {
        self.0.last().map(|last| last.value)
    }

    pub fn count_after(&self, arrival: Stamp) -> usize {
        self.0.after(arrival).count()
    }
}
