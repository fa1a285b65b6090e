//! The thread that registers point clouds, so that no image waits for one.

use super::queue::{Queue, Queued};
use crate::error::catch_panic;
use crate::findings::phrases::CloudReason;
use crate::pipeline::{Input, Place};
use crate::scans::job::ScanJob;
use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};

struct Commission {
    place: Place,
    job: Box<ScanJob>,
}

/// The thread ends with it.
pub struct Registrar(Sender<Commission>);

impl Registrar {
    /// Each outcome goes to the `queue`.
    pub fn start(queue: Arc<Queue>) -> Self {
        let (sender, commissions) = channel();
        std::thread::spawn(move || {
            for Commission { place, job } in commissions {
                let outcome = catch_panic(|| job.register())
                    .unwrap_or_else(|panic| Err(CloudReason::BadCloud(panic.to_string())));
                queue.push(Queued::Other(Input::Registered(place, Box::new(outcome))));
            }
        });
        Self(sender)
    }

    pub fn register(&self, place: Place, job: Box<ScanJob>) {
        _ = self.0.send(Commission { place, job });
    }
}
