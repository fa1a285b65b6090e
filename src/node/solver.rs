//! The thread that drives the pipeline, and the one that registers point clouds beside it.

use super::clock::Clock;
use super::guard::contain;
use super::publishers::Publishers;
use super::queue::{Queue, Queued};
use crate::cloud::Refusal;
use crate::error::Result;
use crate::pipeline::{Input, Pipeline, Registered, Scan, Sink};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Sender, channel};
use std::time::Duration;

/// With no messages, the pipeline is told this often that time has passed.
const TICK: Duration = Duration::from_millis(20);

pub fn run(
    mut pipeline: Pipeline,
    queue: &Queue,
    clock: &Clock,
    mut publishers: Publishers,
    stop: &AtomicBool,
) -> Result<()> {
    pipeline.defers_scans = true;
    while !stop.load(Ordering::Relaxed) {
        let mut inputs = queue.take(TICK);
        inputs.push((queue.now(), Queued::Other(Input::Tick(clock.now()))));
        for (received, queued) in inputs {
            feed(&mut pipeline, received, queued, &mut |output, locator| {
                publishers.send(output, locator, queue)
            });
        }
        publishers.show_map(&pipeline.locator.setup)?;
    }
    Ok(())
}

/// A panic costs one input, and is reported.
fn feed(pipeline: &mut Pipeline, received: i64, queued: Queued, sink: &mut Sink) {
    let fed = contain(|| -> Result<()> {
        match queued {
            Queued::Message(role, topic, bytes) => {
                pipeline.feed(received, Input::Message(role, &topic, &bytes), sink)
            }
            Queued::Other(input) => pipeline.feed(received, input, sink),
        }
        Ok(())
    });
    fed.unwrap_or_else(|panic| pipeline.feed(received, Input::Fault(panic.to_string()), sink));
}

/// The thread ends with the sender.
pub fn register_scans(queue: Arc<Queue>) -> Sender<Box<Scan>> {
    let (sender, scans) = channel::<Box<Scan>>();
    std::thread::spawn(move || {
        for scan in scans {
            let outcome = contain(|| -> Result<_> { Ok(scan.register()) });
            let outcome = outcome.unwrap_or_else(|panic| Err(Refusal::BadCloud(panic.to_string())));
            queue.push(Queued::Other(Input::Registered(Box::new(Registered {
                place: scan.place,
                outcome,
            }))));
        }
    });
    sender
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pipeline::Output;

    #[test]
    fn a_panic_becomes_a_refusal_and_the_pipeline_carries_on() {
        let mut pipeline = Pipeline::new(&crate::testing::Rig::new().setup, "", "").unwrap();
        let mut refusals = Vec::new();
        for received in [0, 1_000_000_000] {
            feed(&mut pipeline, received, Queued::Other(Input::Tick(0)), &mut |output, _| {
                match output {
                    Output::Refusal(.., text) => refusals.push(text.to_string()),
                    _ => panic!("index {} is out of range", 7),
                }
            });
        }
        assert!(refusals.len() == 1 && refusals[0].ends_with("index 7 is out of range"));
    }
}
