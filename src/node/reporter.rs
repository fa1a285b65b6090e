//! Publishes the node's health on `/diagnostics`, and logs its changes.

use super::publishers::header;
use super::solver::Inbox;
use crate::error::{Context, Result, bail};
use crate::geometry::Stamp;
use r2r::diagnostic_msgs::msg::DiagnosticArray;
use r2r::{Clock, Node, Publisher, QosProfile};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// A solver that spends this long on one frame will not come back.
const HUNG: Duration = Duration::from_secs(30);

pub struct Reporter {
    publisher: Publisher<DiagnosticArray>,
    clock: Arc<Mutex<Clock>>,
    node: String,
    logger: String,
    last_message: String,
}

impl Reporter {
    pub fn new(node: &mut Node) -> r2r::Result<Self> {
        Ok(Self {
            publisher: node.create_publisher("/diagnostics", QosProfile::default())?,
            clock: node.get_ros_clock(),
            node: node.fully_qualified_name()?,
            logger: node.logger().into(),
            last_message: String::new(),
        })
    }

    /// Fails if the solver has hung.
    pub fn report(&mut self, inbox: &Inbox) -> Result<()> {
        let status = inbox.health().report(&self.node);
        if status.message != self.last_message {
            self.last_message.clone_from(&status.message);
            r2r::log_info!(&self.logger, "{}", status.message);
        }
        let now = self.clock.lock().ok().and_then(|mut clock| clock.get_now().ok()).unwrap_or_default();
        self.publisher
            .publish(&DiagnosticArray { header: header(now.as_nanos() as Stamp, ""), status: vec![status] })
            .about("publishing /diagnostics")?;
        if inbox.health().busy_since.is_some_and(|since| since.elapsed() > HUNG) {
            bail!("the solver has hung; the node is ending so that it can be restarted");
        }
        Ok(())
    }
}
