//! What waits for the solver's thread, in order of arrival. Of a sensor's measurements, only the
//! newest does.

use crate::formats::messages::{Header, Message};
use crate::geometry::Stamp;
use crate::locator::sensor::Kind;
use crate::pipeline::{Input, Role};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

pub enum Queued {
    /// With its topic. It is decoded only if its turn comes.
    Message(Role, Arc<str>, Vec<u8>),
    Other(Input<'static>),
}

pub struct Queue {
    waiting: Mutex<Vec<(Stamp, Queued)>>,
    arrived: Condvar,
    started: Instant,
}

impl Queued {
    fn sensor(&self) -> Option<(Kind, &[u8])> {
        match self {
            Self::Message(Role::Image(_), _, bytes) => Some((Kind::Camera, bytes)),
            Self::Message(Role::Cloud, _, bytes) => Some((Kind::Cloud, bytes)),
            _ => None,
        }
    }
}

impl Queue {
    pub fn new() -> Self {
        Self { waiting: Mutex::default(), arrived: Condvar::new(), started: Instant::now() }
    }

    /// The steady clock on which inputs are received.
    pub fn now(&self) -> Stamp {
        self.started.elapsed().as_nanos() as Stamp
    }

    pub fn push(&self, item: Queued) {
        let mut waiting = self.waiting.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((kind, _)) = item.sensor() {
            let older = waiting.iter_mut().rev().find_map(|(_, older)| {
                let (_, bytes) = older.sensor().filter(|(other, _)| *other == kind)?;
                Some((Header::decode(bytes).unwrap_or_default().stamp(), older))
            });
            if let Some((stamp, older)) = older {
                *older = Queued::Other(Input::Dropped(kind, stamp));
            }
        }
        waiting.push((self.now(), item));
        self.arrived.notify_one();
    }

    /// All that has come, which is nothing if nothing comes within `timeout`.
    pub fn take(&self, timeout: Duration) -> Vec<(Stamp, Queued)> {
        let waiting = self.waiting.lock().unwrap_or_else(PoisonError::into_inner);
        let waited =
            self.arrived.wait_timeout_while(waiting, timeout, |waiting| waiting.is_empty());
        std::mem::take(&mut waited.unwrap_or_else(PoisonError::into_inner).0)
    }
}
