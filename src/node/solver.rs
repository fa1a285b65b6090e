//! The thread that drives the pipeline.

use super::clock::Clock;
use super::publishers::Publishers;
use super::queue::{Queue, Queued};
use crate::pipeline::{Input, Output, Pipeline, Serialized};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

/// With no messages, the pipeline is told this often that time has passed.
const TICK: Duration = Duration::from_millis(20);

pub fn run(
    mut pipeline: Pipeline,
    queue: &Queue,
    clock: &Clock,
    mut publishers: Publishers,
    stop: &AtomicBool,
) {
    let sink = &mut |output: Output| publishers.send(output, queue);
    pipeline.feed(queue.now(), Input::Tick(clock.now()), sink);
    while !stop.load(Ordering::Relaxed) {
        let waiting = queue.take(TICK);
        let taken = queue.now();
        let time = clock.now();
        for queued in waiting {
            match queued.value {
                Queued::Message { role, topic, bytes } => {
                    let message = Serialized { role, topic: &topic, bytes: &bytes };
                    pipeline.feed(queued.stamp, Input::Message(message), sink);
                }
                Queued::Other(input) => pipeline.feed(queued.stamp, input, sink),
            }
        }
        pipeline.feed(taken, Input::Tick(time), sink);
    }
}
