//! The six parameter services. A client that leaves before its answer costs only that answer.

use super::guard::contain;
use super::parameters::{Parameters, names};
use futures::stream::{BoxStream, SelectAll};
use futures::{Future, FutureExt, StreamExt};
use r2r::rcl_interfaces::msg::ListParametersResult;
use r2r::rcl_interfaces::srv::{
    DescribeParameters, GetParameterTypes, GetParameters, ListParameters, SetParameters,
    SetParametersAtomically,
};
use r2r::{Node, QosProfile, WrappedServiceTypeSupport};
use std::collections::VecDeque;
use tokio::sync::mpsc::{Sender, channel};
use tokio::time::{Duration, Instant};

/// The middleware waits up to 0.1 s for a client that may have left, and r2r takes no images
/// meanwhile. This pause lets them through between two such waits.
const BREATHING_SPACE: Duration = Duration::from_millis(20);

/// So many can wait meanwhile, which bounds how long a flood is felt after it has ended.
const MOST_REPLIES: usize = 16;

/// So many requests can wait for their turn: more than there are settings, as a client may ask for
/// each at once.
const MOST_REQUESTS: usize = 256;

/// Carries out one request.
type Job = Box<dyn FnOnce(&mut Parameters) -> Reply + Send>;
type Reply = Box<dyn FnOnce() -> r2r::Result<()> + Send>;

/// r2r keeps ten requests and drops the rest, so the thread that spins takes them at once.
pub struct ParameterRequests {
    incoming: SelectAll<BoxStream<'static, Job>>,
    waiting: Sender<Job>,
}

pub struct Services<F> {
    pub requests: ParameterRequests,
    /// The task that answers them.
    pub serving: F,
}

impl ParameterRequests {
    pub fn pass_on(&mut self) {
        while let Some(job) = self.incoming.next().now_or_never().flatten() {
            _ = self.waiting.try_send(job);
        }
    }
}

pub fn serve(
    node: &mut Node,
    mut parameters: Parameters,
) -> r2r::Result<Services<impl Future<Output = ()> + use<>>> {
    let incoming = SelectAll::from_iter([
        jobs::<GetParameters::Service>(node, "get_parameters", |parameters, request| {
            GetParameters::Response {
                values: request.names.iter().map(|name| parameters.get(name)).collect(),
            }
        })?,
        jobs::<GetParameterTypes::Service>(node, "get_parameter_types", |parameters, request| {
            GetParameterTypes::Response {
                types: request.names.iter().map(|name| parameters.get(name).type_).collect(),
            }
        })?,
        jobs::<DescribeParameters::Service>(node, "describe_parameters", |parameters, request| {
            let descriptors = request.names.iter().map(|name| parameters.describe(name)).collect();
            DescribeParameters::Response { descriptors }
        })?,
        jobs::<ListParameters::Service>(node, "list_parameters", |_, request| {
            ListParameters::Response { result: list(&request.prefixes, request.depth) }
        })?,
        jobs::<SetParameters::Service>(node, "set_parameters", |parameters, request| {
            SetParameters::Response {
                results: request.parameters.chunks(1).map(|one| parameters.set(one)).collect(),
            }
        })?,
        jobs::<SetParametersAtomically::Service>(
            node,
            "set_parameters_atomically",
            |parameters, request| SetParametersAtomically::Response {
                result: parameters.set(&request.parameters),
            },
        )?,
    ]);
    let (sender, mut jobs) = channel::<Job>(MOST_REQUESTS);
    let serving = async move {
        let mut replies = VecDeque::<Reply>::new();
        let mut resume = Instant::now();
        loop {
            tokio::select! {
                biased;
                // The newest first: its client is the likeliest to be still waiting.
                () = until(resume), if !replies.is_empty() => {
                    if replies.pop_front().is_some_and(|reply| contain(reply).is_err()) {
                        resume = Instant::now() + BREATHING_SPACE;
                    }
                }
                job = jobs.recv() => {
                    let Some(job) = job else { return };
                    replies.push_front(job(&mut parameters));
                    replies.truncate(MOST_REPLIES);
                }
            }
            tokio::task::yield_now().await;
        }
    };
    Ok(Services { requests: ParameterRequests { incoming, waiting: sender }, serving })
}

async fn until(moment: Instant) {
    if Instant::now() < moment {
        tokio::time::sleep_until(moment).await;
    }
}

fn jobs<S: WrappedServiceTypeSupport<Response: Send> + 'static>(
    node: &mut Node,
    name: &str,
    answer: fn(&mut Parameters, &S::Request) -> S::Response,
) -> r2r::Result<BoxStream<'static, Job>> {
    let requests = node.create_service::<S>(
        &format!("~/{name}"),
        QosProfile::default().keep_last(MOST_REQUESTS),
    )?;
    let job = move |request: r2r::ServiceRequest<S>| -> Job {
        Box::new(move |parameters| {
            let response = answer(parameters, &request.message);
            Box::new(move || request.respond(response))
        })
    };
    Ok(requests.map(job).boxed())
}

/// The names at most `depth` levels below any of `prefixes`. Zero is any depth.
fn list(prefixes: &[String], depth: u64) -> ListParametersResult {
    let is_shallow = |rest: &str| depth == 0 || (rest.matches('.').count() as u64) < depth;
    let is_below = |name: &str, prefix: &String| {
        name.strip_prefix(prefix.as_str())
            .is_some_and(|rest| rest.is_empty() || rest.strip_prefix('.').is_some_and(is_shallow))
    };
    let names: Vec<String> = names()
        .filter(|name| {
            prefixes.iter().any(|prefix| is_below(name, prefix))
                || (prefixes.is_empty() && is_shallow(name))
        })
        .map(String::from)
        .collect();
    let mut prefixes: Vec<String> =
        names.iter().filter_map(|name| Some(name.split_once('.')?.0.into())).collect();
    prefixes.dedup();
    ListParametersResult { names, prefixes }
}
