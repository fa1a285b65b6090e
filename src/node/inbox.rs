//! What the node's threads share: mail for the solver, the health that all of them note, and the time.

use super::clock::Clock;
use super::health::Health;
use crate::formats::image::Transport;
use crate::geometry::Stamp;
use crate::locator::Setup;
use nalgebra::Vector6;
use std::sync::atomic::AtomicBool;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

pub struct Arrival {
    /// The serialised message, which is decoded only if its turn comes.
    pub bytes: Vec<u8>,
    pub transport: Transport,
    pub at: Instant,
}

/// What has come since the solver last looked. A newer item replaces an older one, but for the lists.
#[derive(Default)]
pub struct Mail {
    pub frame: Option<Arrival>,
    pub cloud: Option<Vec<u8>>,
    pub info: Option<Vec<u8>>,
    pub setup: Option<Box<Setup>>,
    pub transforms: Vec<Vec<u8>>,
    pub static_transforms: Vec<Vec<u8>>,
    pub imu: Vec<Vec<u8>>,
    pub velocities: Vec<(Stamp, Vector6<f64>)>,
    pub stop: bool,
}

#[derive(Default)]
pub struct Inbox {
    mail: Mutex<Option<Mail>>,
    arrived: Condvar,
    health: Mutex<Health>,
    pub clock: Clock,
    /// The solver is woken for each Imu message only if it has a use for them.
    pub wants_imu: AtomicBool,
}

impl Inbox {
    pub fn new(clock: Clock) -> Self {
        Self { clock, ..Self::default() }
    }

    pub fn post<T>(&self, add: impl FnOnce(&mut Mail) -> T) -> T {
        let outcome = add(self.mail.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert_default());
        self.arrived.notify_one();
        outcome
    }

    pub fn health(&self) -> MutexGuard<'_, Health> {
        self.health.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The mail, which is empty if none comes within `timeout`.
    pub fn wait(&self, timeout: Duration) -> Mail {
        let mail = self.mail.lock().unwrap_or_else(PoisonError::into_inner);
        let waited = self.arrived.wait_timeout_while(mail, timeout, |mail| mail.is_none());
        waited.unwrap_or_else(PoisonError::into_inner).0.take().unwrap_or_default()
    }
}
