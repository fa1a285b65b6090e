//! The node's time, for what does not bear an image's stamp.
//!
//! r2r's own following of `/clock` is left out of any build in which it reuses its bindings.

use crate::formats::messages::Message;
use crate::geometry::Stamp;
use serde::{Deserialize, Serialize};
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::UNIX_EPOCH;

#[derive(Deserialize, Serialize)]
pub struct Tick(i32, u32);

impl Message<'_> for Tick {
    const TYPE: &'static str = "rosgraph_msgs/msg/Clock";
}

#[derive(Default)]
pub struct Clock {
    /// The last time on `/clock`, with `use_sim_time`.
    simulated: Option<AtomicI64>,
}

impl Clock {
    pub fn new(use_sim_time: bool) -> Self {
        Self { simulated: use_sim_time.then(AtomicI64::default) }
    }

    pub fn is_simulated(&self) -> bool {
        self.simulated.is_some()
    }

    pub fn tick(&self, bytes: &[u8]) {
        if let (Some(time), Ok(Tick(sec, nanosec))) = (&self.simulated, Tick::decode(bytes)) {
            time.store(Stamp::from(sec) * 1_000_000_000 + Stamp::from(nanosec), Ordering::Relaxed);
        }
    }

    pub fn now(&self) -> Stamp {
        match &self.simulated {
            Some(time) => time.load(Ordering::Relaxed),
            None => UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as Stamp,
        }
    }
}
