//! What waits for the solver's thread, in order of arrival. Of a sensor's measurements, only the
//! newest does.

use crate::formats::messages::{Header, Message};
use crate::geometry::Stamp;
use crate::geometry::history::Stamped;
use crate::pipeline::{Input, Role};
use crate::setup::sensor::SensorKind;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

pub enum Queued {
    /// It is decoded only if its turn comes.
    Message {
        role: Role,
        topic: Arc<str>,
        bytes: Vec<u8>,
    },
    Other(Input<'static>),
}

pub struct Queue {
    /// Each with the time at which it was received.
    waiting: Mutex<Vec<Stamped<Queued>>>,
    arrived: Condvar,
    started: Instant,
}

impl Queued {
    fn sensor(&self) -> Option<SensorKind> {
        match self {
            Self::Message { role: Role::Image(_), .. } => Some(SensorKind::Camera),
            Self::Message { role: Role::Cloud, .. } => Some(SensorKind::Cloud),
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
        if let Some(sensor) = item.sensor()
            && let Some(older) =
                waiting.iter_mut().rfind(|older| older.value.sensor() == Some(sensor))
            && let Queued::Message { bytes, .. } = &older.value
        {
            let stamp = Header::decode(bytes).unwrap_or_default().stamp();
            older.value = Queued::Other(Input::Dropped(sensor, stamp));
        }
        waiting.push(Stamped { stamp: self.now(), value: item });
        self.arrived.notify_one();
    }

    /// All that has come, which is nothing if nothing comes within `timeout`.
    pub fn take(&self, timeout: Duration) -> Vec<Stamped<Queued>> {
        let waiting = self.waiting.lock().unwrap_or_else(PoisonError::into_inner);
        let waited =
            self.arrived.wait_timeout_while(waiting, timeout, |waiting| waiting.is_empty());
        std::mem::take(&mut waited.unwrap_or_else(PoisonError::into_inner).0)
    }
}
