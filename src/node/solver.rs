//! The thread that solves frames, always the newest one, and the inbox that feeds it.

use super::health::Health;
use super::publishers::Publishers;
use crate::error::Result;
use crate::estimate::Reason;
use crate::formats::image::{Grey, Transport};
use crate::formats::messages::{Header, Message};
use crate::geometry::Stamp;
use crate::locator::{Locator, Setup};
use crate::pad::PadTracker;
use nalgebra::Vector6;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

pub struct Arrival {
    /// The serialised message, which is decoded only if its turn comes.
    pub bytes: Vec<u8>,
    pub transport: Transport,
    pub at: Instant,
}

/// What has come since the solver last looked. A newer item replaces an older one.
#[derive(Default)]
pub struct Mail {
    pub frame: Option<Arrival>,
    pub info: Option<Vec<u8>>,
    pub setup: Option<Setup>,
    pub velocities: Vec<(Stamp, Vector6<f64>)>,
    pub stop: bool,
}

#[derive(Default)]
pub struct Inbox {
    mail: Mutex<Option<Mail>>,
    arrived: Condvar,
    health: Mutex<Health>,
}

impl Inbox {
    pub fn post<T>(&self, add: impl FnOnce(&mut Mail) -> T) -> T {
        let outcome = add(self.mail.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert_default());
        self.arrived.notify_one();
        outcome
    }

    pub fn health(&self) -> MutexGuard<'_, Health> {
        self.health.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wait(&self) -> Mail {
        let mail = self.mail.lock().unwrap_or_else(PoisonError::into_inner);
        self.arrived
            .wait_while(mail, |mail| mail.is_none())
            .unwrap_or_else(PoisonError::into_inner)
            .take()
            .unwrap_or_default()
    }
}

pub struct Solver<'a> {
    inbox: &'a Inbox,
    publishers: Publishers,
    setup: Setup,
    locator: Locator,
    pad: Option<PadTracker>,
}

impl<'a> Solver<'a> {
    pub fn new(inbox: &'a Inbox, publishers: Publishers, setup: Setup) -> Result<Self> {
        let mut solver = Self { inbox, publishers, locator: Locator::with(&setup)?, pad: None, setup };
        solver.adopt_setup()?;
        Ok(solver)
    }

    /// Serves until told to stop. A failure costs one frame, and is reported.
    pub fn run(mut self) -> Result<()> {
        loop {
            let mail = self.inbox.wait();
            if mail.stop {
                return Ok(());
            }
            self.inbox.health().busy_since = Some(Instant::now());
            if let Err(fault) = contain(|| self.handle(mail)) {
                self.inbox.health().note_refusal(fault);
                self.adopt_setup()?;
            }
            let mut health = self.inbox.health();
            health.note_camera(&self.locator);
            health.busy_since = None;
        }
    }

    /// Starts the estimator afresh, keeping what is known of the camera and its clock.
    fn adopt_setup(&mut self) -> Result<()> {
        let earlier = std::mem::replace(&mut self.locator, Locator::with(&self.setup)?);
        self.locator.cameras.inherit(&earlier.cameras);
        self.locator.stamps = earlier.stamps;
        self.pad = self.setup.config.pad.enabled.then(|| self.setup.pad_tracker());
        self.inbox.health().advisor = Default::default();
        self.publishers.map(&self.setup.map, &self.setup.config)
    }

    fn handle(&mut self, mail: Mail) -> Result<()> {
        if let Some(setup) = mail.setup {
            self.setup = setup;
            self.adopt_setup()?;
        }
        if let Some(info) = mail.info {
            self.locator.cameras.offer(&info);
        }
        if let Some(pad) = &mut self.pad {
            mail.velocities.into_iter().for_each(|(stamp, twist)| pad.add_velocity(stamp, twist));
        }
        mail.frame.map_or(Ok(()), |arrival| self.solve(&arrival))
    }

    fn solve(&mut self, arrival: &Arrival) -> Result<()> {
        let (decoded, config) = (Grey::from_message(&arrival.bytes, arrival.transport), &self.setup.config);
        let (frame, stamp) = match self.locator.admit(&decoded) {
            Ok(admitted) => admitted,
            Err(reason) => {
                self.inbox.health().note_refusal(reason);
                return Ok(());
            }
        };
        let (outcome, overlay) = if self.publishers.wants_debug_image() {
            let (outcome, overlay) = self.locator.overlay(&frame, stamp, &self.setup.map);
            (outcome, Some(overlay))
        } else {
            (self.locator.locate(&frame, stamp), None)
        };
        match outcome {
            Ok(observation) => {
                self.publishers.pose(stamp, observation, config)?;
                self.inbox.health().note_pose(observation, arrival.at.elapsed());
            }
            Err(reason) => self.inbox.health().note_refusal(reason),
        }
        if let (Some(tracker), Ok(camera)) = (&mut self.pad, self.locator.cameras.for_frame(&frame)) {
            let pad = tracker.observe(&frame, camera, stamp);
            pad.iter().try_for_each(|pad| self.publishers.pad(stamp, pad, config))?;
            self.inbox.health().pad = Some(match pad {
                None => "not in view",
                Some(_) if tracker.has_velocity() => "in view",
                Some(_) => "in view, but no velocity is coming, so its scale cannot be learned",
            });
        }
        if let Some(overlay) = overlay {
            let header = Header::decode(&arrival.bytes)?;
            self.publishers.debug_image(
                header.stamp(),
                &header.frame_id,
                overlay.draw(&frame, 1)?,
                frame.width,
            )?;
        }
        Ok(())
    }
}

/// Turns an error or a panic into a reason.
fn contain(work: impl FnOnce() -> Result<()>) -> Result<(), Reason> {
    let text = |panic: Box<dyn std::any::Any + Send>| {
        panic
            .downcast_ref::<&str>()
            .map(|text| text.to_string())
            .or_else(|| panic.downcast_ref::<String>().cloned())
    };
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(outcome) => outcome.map_err(|error| Reason::Fault(error.to_string())),
        Err(panic) => Err(Reason::Fault(text(panic).unwrap_or_default())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_an_error_in_the_diagnostics_even_with_the_lock_held() {
        let inbox = Inbox::default();
        let fault = contain(|| {
            let mut health = inbox.health();
            health.note_arrival(false);
            panic!("index {} is out of range", 7);
        });
        inbox.health().note_refusal(fault.unwrap_err());
        assert!(inbox.health().report("/pnp_node").message.ends_with("index 7 is out of range"));
    }
}
