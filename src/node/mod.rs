//! The `pnp_node` ROS 2 node.
//!
//! One thread spins rcl and one drives the pipeline; another may talk to an autopilot.
//! tokio's main task serves parameters and signals, and
//! reports on both threads. If either ends, so does the node, with an error.

mod arguments;
mod clock;
mod conversions;
mod feed;
mod guard;
mod link;
mod log;
mod parameters;
mod port;
mod publishers;
mod queue;
mod receipts;
mod registrar;
mod reporter;
mod services;
mod solver;
mod subscriptions;
mod topics;

use crate::error::{Context, Error, Result, bail, catch_panic, error};
use crate::formats::settings::config::Transports;
use crate::pipeline::status::Status;
use crate::pipeline::{Pipeline, Purpose, TopicNames};
use crate::setup::Setup;
use arguments::{NodeArguments, USAGE};
use clock::Clock;
use parameters::Parameters;
use publishers::Publishers;
use queue::Queue;
use registrar::Registrar;
use reporter::Reporter;
use services::Services;
use std::fmt::Display;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use subscriptions::Subscriptions;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::task::{JoinHandle, spawn, spawn_blocking};
use tokio::time::{Instant, timeout};
use topics::Topics;

const STOP_WITHIN: Duration = Duration::from_secs(2);

/// Runs `pnp_node` with the process's arguments. The exit status is 2 for a bad argument or
/// setting, which no restart mends, and 1 for any other failure.
pub fn main() -> ExitCode {
    let words: Vec<String> =
        std::env::args_os().skip(1).map(|word| word.to_string_lossy().into()).collect();
    match words.first().map(String::as_str) {
        Some("-h" | "--help") => println!("{USAGE}"),
        Some("-V" | "--version") => println!("pnp_node {}", env!("CARGO_PKG_VERSION")),
        _ => return run(words),
    }
    ExitCode::SUCCESS
}

fn run(words: Vec<String>) -> ExitCode {
    let fail = |error: &dyn Display, status: u8| {
        eprintln!("error: {error}");
        ExitCode::from(status)
    };
    let runtime = match tokio::runtime::Builder::new_current_thread().enable_all().build() {
        Ok(runtime) => runtime,
        Err(error) => return fail(&error, 1),
    };
    let status = runtime.block_on(async {
        match Running::start(words) {
            Ok(mut node) => {
                node.serve().await.map_or_else(|error| fail(&error, 1), |()| ExitCode::SUCCESS)
            }
            Err(BadStart::Input(error)) => fail(&error, 2),
            Err(BadStart::Ros(error)) => fail(&error, 1),
        }
    });
    runtime.shutdown_timeout(STOP_WITHIN);
    status
}

enum BadStart {
    Input(Error),
    Ros(Error),
}

impl From<Error> for BadStart {
    fn from(error: Error) -> Self {
        Self::Input(error)
    }
}

impl From<r2r::Error> for BadStart {
    fn from(cause: r2r::Error) -> Self {
        use r2r::Error::*;
        match cause {
            RCL_RET_TOPIC_NAME_INVALID
            | RCL_RET_SERVICE_NAME_INVALID
            | RCL_RET_NODE_INVALID_NAME
            | RCL_RET_NODE_INVALID_NAMESPACE
            | RCL_RET_UNKNOWN_SUBSTITUTION => Self::of_arguments(&cause),
            _ => Self::of_ros(&cause),
        }
    }
}

impl BadStart {
    fn of_arguments(cause: &dyn Display) -> Self {
        Self::Input(error!("ROS refused the arguments: {cause}"))
    }

    fn of_ros(cause: &dyn Display) -> Self {
        Self::Ros(error!(
            "ROS failed to start ({cause}); check its environment, such as ROS_DOMAIN_ID, the log \
             folder and the network"
        ))
    }
}

/// r2r panics on arguments that rcl cannot parse. No other thread runs yet, so no other panic is
/// hushed.
fn create_node(arguments: &NodeArguments) -> Result<r2r::Node, BadStart> {
    let hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(|_| {}));
    let node = catch_panic(|| r2r::Node::create(r2r::Context::create()?, "pnp_node", ""));
    std::panic::set_hook(hook);
    match node {
        Ok(node) => Ok(node?),
        Err(panic) if arguments.can_rcl_parse() => Err(BadStart::of_ros(&panic)),
        Err(panic) => Err(BadStart::of_arguments(&panic)),
    }
}

/// The node's threads and tasks. Dropping it tells them to stop.
struct Running {
    clock: Arc<Clock>,
    statuses: UnboundedReceiver<Status>,
    reporter: Reporter,
    signals: [Signal; 2],
    solver: JoinHandle<Result<()>>,
    spinner: JoinHandle<()>,
    services: JoinHandle<()>,
    stop: Arc<AtomicBool>,
}

impl Running {
    fn start(words: Vec<String>) -> Result<Self, BadStart> {
        if let Some(word) = std::env::args_os().find(|word| word.to_str().is_none()) {
            return Err(error!(
                "the argument {word:?} is not UTF-8, which ROS needs; rename the file"
            )
            .into());
        }
        let arguments = NodeArguments::parse(words.into_iter())?;
        arguments.hide_parameters_from_rcl()?;
        let signals = [
            signal(SignalKind::interrupt()).about("SIGINT")?,
            signal(SignalKind::terminate()).about("SIGTERM")?,
        ];
        let mut node = create_node(&arguments)?;
        let name = node.fully_qualified_name()?;
        let settings = arguments.settings(&name)?;
        let setup = Arc::new(Setup::new(&settings)?);
        let queue = Arc::new(Queue::new());
        let stop = Arc::new(AtomicBool::new(false));
        let clock = Arc::new(Clock::new(settings.use_sim_time));
        let (reports, statuses) = unbounded_channel();

        let parameters =
            Parameters::new(&mut node, settings, Arc::clone(&queue), Arc::clone(&clock))?;
        let Services { mut requests, serving } = services::serve(&mut node, parameters)?;
        let link = link::LinkHandle::start(&mut node, &setup.config, &clock)?;
        let publishers = Publishers::new(
            &mut node,
            Arc::clone(&setup),
            Registrar::start(Arc::clone(&queue)),
            reports,
            link,
        )?;
        let reporter = Reporter::new(&mut node, arguments.logs_to_rosout())?;
        let topics = Topics::new(&name, &arguments.remappings());
        let mut subscriptions = Subscriptions::new(&mut node, &setup.config, &topics, &clock)?;

        let spinner_queue = Arc::clone(&queue);
        let spinner_stop = Arc::clone(&stop);
        let solver_stop = Arc::clone(&stop);
        let solver_queue = Arc::clone(&queue);
        let solver_clock = Arc::clone(&clock);
        let solver = spawn_blocking(move || {
            let images = if setup.config.camera.transport == Transports::Compressed {
                topics.compressed
            } else {
                topics.raw
            };
            let info = format!("{} (none has come)", topics.info.resolved);
            let names = TopicNames { images: &images.resolved, info: &info };
            let pipeline = Pipeline::new(setup, Purpose::Flight, names)?;
            solver::run(pipeline, &solver_queue, &solver_clock, publishers, &solver_stop);
            Ok(())
        });
        let spinner = spawn_blocking(move || {
            while !spinner_stop.load(Ordering::Relaxed) {
                subscriptions.spin(&mut node, &spinner_queue);
                requests.pass_on();
            }
        });
        Ok(Self {
            clock,
            statuses,
            reporter,
            signals,
            solver,
            spinner,
            services: spawn(serving),
            stop,
        })
    }

    /// Returns at a signal, or with the error of whatever has failed.
    async fn serve(&mut self) -> Result<()> {
        let mut heard = Instant::now();
        let [interrupt, terminate] = &mut self.signals;
        loop {
            tokio::select! {
                status = timeout(reporter::STUCK, self.statuses.recv()) => {
                    let status = match status {
                        Ok(Some(status)) => {
                            heard = Instant::now();
                            status
                        }
                        _ => reporter::stuck(&self.reporter.last, heard.elapsed())?,
                    };
                    self.reporter.report(status, self.clock.now());
                }
                _ = interrupt.recv() => return Ok(()),
                _ = terminate.recv() => return Ok(()),
                ended = &mut self.solver => bail!("the solver has ended: {ended:?}"),
                ended = &mut self.spinner => bail!("the ROS executor has ended: {ended:?}"),
                ended = &mut self.services => bail!("the parameter services have ended: {ended:?}"),
            }
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
    }
}
