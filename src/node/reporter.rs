//! Publishes the node's health on `/diagnostics`, and logs its changes.

use super::guard::contain;
use super::health::OK;
use super::inbox::Inbox;
use super::log::{Logger, Severity};
use super::publishers::header;
use crate::error::{Result, bail};
use crate::locator::Provenance;
use r2r::diagnostic_msgs::msg::DiagnosticArray;
use r2r::{Node, Publisher, QosProfile};
use std::time::Duration;

/// A solver that spends this long on one frame will not come back.
const HUNG: Duration = Duration::from_secs(30);

pub struct Reporter {
    publisher: Publisher<DiagnosticArray>,
    node: String,
    logger: Logger,
    provenance: Provenance,
    /// What the last report said, without its figures, so that it is not logged again as they change.
    said: Vec<String>,
}

impl Reporter {
    pub fn new(node: &mut Node, to_rosout: bool) -> r2r::Result<Self> {
        Ok(Self {
            publisher: node.create_publisher("/diagnostics", QosProfile::default())?,
            node: node.fully_qualified_name()?,
            logger: Logger::new(node, to_rosout)?,
            provenance: Provenance::default(),
            said: Vec::new(),
        })
    }

    /// Fails only if the solver has hung.
    pub fn report(&mut self, inbox: &Inbox) -> Result<()> {
        let mut health = inbox.health();
        let (status, provenance) = (health.report(&self.node), health.provenance.clone());
        let (remarks, busy_since) = ([&health.advice[..], &health.warnings[..]].concat(), health.busy_since);
        drop(health);

        let header = header(inbox.clock.now(), "");
        if provenance != self.provenance {
            let rows = provenance.rows().map(|(name, source)| format!("{name}: {source}"));
            self.logger.log(Severity::Info, &header.stamp, &format!("ready, with {}", rows.join("; ")));
            self.provenance = provenance;
        }
        let (earlier, severity) = (
            std::mem::take(&mut self.said),
            if status.level == OK { Severity::Info } else { Severity::Warn },
        );
        for line in [&status.message].into_iter().chain(&remarks) {
            let words = line
                .split(" (tags")
                .next()
                .unwrap_or(line)
                .replace(|letter: char| letter.is_ascii_digit(), "");
            if !earlier.contains(&words) && !self.said.contains(&words) {
                self.logger.log(severity, &header.stamp, line);
            }
            self.said.push(words);
        }
        _ = contain(|| self.publisher.publish(&DiagnosticArray { header, status: vec![status] }));
        if busy_since.is_some_and(|since| since.elapsed() > HUNG) {
            bail!("the solver has hung; the node is ending so that it can be restarted");
        }
        Ok(())
    }
}
