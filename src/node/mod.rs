//! The `pnp_node` ROS 2 node.
//!
//! One thread spins rcl, one solves, and tokio's main task passes messages between them, serves
//! parameters and reports on both. If either thread ends, so does the node, with an error.

mod arguments;
mod health;
mod parameters;
mod publishers;
mod solver;
mod subscriptions;

use crate::error::{Context, Result, bail};
use crate::geometry::Stamp;
use crate::locator::Setup;
use arguments::{Arguments, USAGE};
use futures::StreamExt;
use parameters::Parameters;
use publishers::Publishers;
use r2r::diagnostic_msgs::msg::DiagnosticArray;
use solver::{Inbox, Solver};
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::spawn_blocking;

const REPORT_PERIOD: Duration = Duration::from_millis(500);
/// A solver that spends this long on one frame will not come back.
const HUNG: Duration = Duration::from_secs(30);
const STOP_WITHIN: Duration = Duration::from_secs(2);

/// Runs `pnp_node` with the process's arguments.
pub fn main() -> ExitCode {
    let words: Vec<String> = std::env::args_os().skip(1).map(|word| word.to_string_lossy().into()).collect();
    match words.first().map(String::as_str) {
        Some("-h" | "--help") => println!("{USAGE}"),
        Some("-V" | "--version") => println!("pnp_node {}", env!("CARGO_PKG_VERSION")),
        _ => {
            return run(words).map_or_else(
                |(error, status)| {
                    eprintln!("error: {error}");
                    ExitCode::from(status)
                },
                |()| ExitCode::SUCCESS,
            );
        }
    }
    ExitCode::SUCCESS
}

/// An error comes with its exit status: 2 for a bad start, and 1 for a later failure.
fn run(words: Vec<String>) -> Result<(), (crate::error::Error, u8)> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .about("tokio")
        .map_err(|error| (error, 1))?;
    let outcome = runtime
        .block_on(async { start(words).map_err(|error| (error, 2))?.await.map_err(|error| (error, 1)) });
    runtime.shutdown_timeout(STOP_WITHIN);
    outcome
}

/// Sets the node up, and returns the task that serves until a signal.
fn start(words: Vec<String>) -> Result<impl Future<Output = Result<()>>> {
    let arguments = Arguments::parse(words.into_iter())?;
    arguments.hide_parameters_from_rcl()?;
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt()).about("SIGINT")?, signal(SignalKind::terminate()).about("SIGTERM")?);
    let mut node = r2r::Context::create()
        .and_then(|context| r2r::Node::create(context, "pnp_node", ""))
        .about("ROS refused the arguments")?;
    let (name, logger, clock) =
        (node.fully_qualified_name().about("ROS")?, node.logger().to_owned(), node.get_ros_clock());
    let settings = arguments.settings(&name)?;
    let (setup, inbox) = (Setup::new(&settings)?, Arc::new(Inbox::default()));

    let parameters = Arc::new(Mutex::new(Parameters { settings, inbox: Arc::clone(&inbox) }));
    let (parameter_services, _) = node.make_derived_parameter_handler(parameters).about("ROS")?;
    let publishers = Publishers::new(&mut node, setup.config.pad.enabled).about("ROS")?;
    let diagnostics =
        node.create_publisher::<DiagnosticArray>("/diagnostics", r2r::QosProfile::default()).about("ROS")?;
    let mut messages =
        subscriptions::subscribe(&mut node, &setup.config, &arguments.compressed_topic()).about("ROS")?;
    r2r::log_info!(&logger, "ready, with a map of {} {} tags", setup.map.tags().len(), setup.map.family.name);

    let (solver_inbox, stop) = (Arc::clone(&inbox), Arc::new(AtomicBool::new(false)));
    let mut solver = spawn_blocking(move || Solver::new(&solver_inbox, publishers, setup)?.run());
    let spinner_stop = Arc::clone(&stop);
    let mut spinner = spawn_blocking(move || {
        while !spinner_stop.load(Ordering::Relaxed) {
            node.spin_once(Duration::from_millis(100));
        }
    });
    let mut services = tokio::spawn(parameter_services);

    Ok(async move {
        let (mut router, mut reports, mut last_message) =
            (subscriptions::Router::default(), tokio::time::interval(REPORT_PERIOD), String::new());
        reports.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut report = || {
            let status = inbox.health().report(&name);
            if status.message != last_message && (status.level > 0 || !last_message.is_empty()) {
                last_message.clone_from(&status.message);
                r2r::log_info!(&logger, "{}", status.message);
            }
            let now = clock.lock().ok().and_then(|mut clock| clock.get_now().ok()).unwrap_or_default();
            diagnostics
                .publish(&DiagnosticArray {
                    header: publishers::header(now.as_nanos() as Stamp, ""),
                    status: vec![status],
                })
                .about("publishing /diagnostics")?;
            if inbox.health().busy_since.is_some_and(|since| since.elapsed() > HUNG) {
                bail!("the solver has hung; the node is ending so that it can be restarted");
            }
            Ok(())
        };
        let outcome = async {
            loop {
                tokio::select! {
                    Some((kind, bytes)) = messages.next() => router.route(kind, bytes, &inbox),
                    _ = reports.tick() => report()?,
                    _ = interrupt.recv() => return Ok(()),
                    _ = terminate.recv() => return Ok(()),
                    ended = &mut solver => bail!("the solver has ended: {ended:?}"),
                    ended = &mut spinner => bail!("the ROS executor has ended: {ended:?}"),
                    ended = &mut services => bail!("the parameter services have ended: {ended:?}"),
                }
            }
        }
        .await;
        inbox.post(|mail| mail.stop = true);
        stop.store(true, Ordering::Relaxed);
        outcome
    })
}
