//! One sensor's measurements, while they wait for their calibration, their mount or the IMU.

use crate::formats::messages::Header;
use crate::geometry::Stamp;
use crate::rig::Waited;
use std::collections::VecDeque;

/// A little over a second at 60 Hz, which is as long as any measurement waits.
const MOST_WAITING: usize = 64;

/// Which of a sensor's measurements one is, and when it was received, by which it can be found
/// again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Place {
    pub index: usize,
    pub received: Stamp,
}

pub struct Arrival<T> {
    pub place: Place,
    pub header: Header,
    pub content: T,
}

pub struct Intake<T> {
    /// In order of arrival.
    waiting: VecDeque<Arrival<T>>,
    count: usize,
    first_received: Option<Stamp>,
}

impl<T> Default for Intake<T> {
    fn default() -> Self {
        Self { waiting: VecDeque::new(), count: 0, first_received: None }
    }
}

impl<T> Intake<T> {
    pub fn next_place(&mut self, received: Stamp) -> Place {
        self.first_received.get_or_insert(received);
        self.count += 1;
        Place { index: self.count - 1, received }
    }

    pub fn waited(&self, place: Place, time: Stamp) -> Waited {
        Waited {
            measurement: time.saturating_sub(place.received),
            sensor: time.saturating_sub(self.first_received.unwrap_or(place.received)),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn push(&mut self, arrival: Arrival<T>) {
        self.waiting.push_back(arrival);
    }

    pub fn pop(&mut self) -> Option<Arrival<T>> {
        self.waiting.pop_front()
    }

    /// The oldest, if it `is_ready` by `time`, or has to go to keep memory bounded.
    pub fn pop_ready(
        &mut self,
        time: Stamp,
        is_ready: impl FnOnce(&Header, Waited) -> bool,
    ) -> Option<Arrival<T>> {
        let oldest = self.waiting.front()?;
        let is_due = self.waiting.len() > MOST_WAITING
            || is_ready(&oldest.header, self.waited(oldest.place, time));
        if is_due { self.pop() } else { None }
    }
}
