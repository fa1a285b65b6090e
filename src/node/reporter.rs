//! Publishes the pipeline's health on `/diagnostics`, logs its changes, and notices when it falls
//! silent.

use super::guard::{c_text, contain};
use super::log::{Logger, Severity};
use super::publishers::header;
use crate::error::{Result, bail};
use crate::geometry::Stamp;
use crate::pipeline::health::{Level, Status, gist};
use r2r::diagnostic_msgs::msg::{DiagnosticArray, DiagnosticStatus, KeyValue};
use r2r::{Node, Publisher, QosProfile};
use std::time::Duration;

/// A pipeline that says nothing for this long is stuck on one frame.
pub const STUCK: Duration = Duration::from_secs(2);
/// After this long, it will not come back.
const HUNG: Duration = Duration::from_secs(30);

pub struct Reporter {
    publisher: Publisher<DiagnosticArray>,
    node: String,
    logger: Logger,
    pub last: Status,
}

/// The `last` status, after a `silence` of at least [`STUCK`].
pub fn stuck(last: &Status, silence: Duration) -> Result<Status> {
    if silence > HUNG {
        bail!("the solver has hung; the node is ending so that it can be restarted");
    }
    Ok(Status {
        level: Level::Error,
        message: "the solver is stuck on one frame".into(),
        ..last.clone()
    })
}

fn lines(status: &Status) -> impl Iterator<Item = &String> {
    let remarks = status.findings.advice.iter().chain(&status.findings.warnings);
    [&status.message].into_iter().chain(remarks.filter(|remark| **remark != status.message))
}

impl Reporter {
    pub fn new(node: &mut Node, to_rosout: bool) -> r2r::Result<Self> {
        Ok(Self {
            publisher: node.create_publisher("/diagnostics", QosProfile::default())?,
            node: node.fully_qualified_name()?,
            logger: Logger::new(node, to_rosout)?,
            last: Status::default(),
        })
    }

    pub fn report(&mut self, status: Status, stamp: Stamp) {
        let header = header(stamp, "");
        if status.findings.provenance != self.last.findings.provenance {
            let rows =
                status.findings.provenance.rows().map(|(name, source)| format!("{name}: {source}"));
            self.logger.log(
                Severity::Info,
                &header.stamp,
                &format!("ready, with {}", rows.join("; ")),
            );
        }
        let severity = if status.level == Level::Ok { Severity::Info } else { Severity::Warn };
        for line in
            lines(&status).filter(|line| lines(&self.last).all(|said| gist(said) != gist(line)))
        {
            self.logger.log(severity, &header.stamp, line);
        }
        let message = DiagnosticStatus {
            level: status.level as u8,
            name: format!("{}: pose", self.node.trim_start_matches('/')),
            message: c_text(&status.message),
            hardware_id: self.node.clone(),
            values: status
                .values
                .iter()
                .map(|(key, value)| KeyValue { key: key.clone(), value: c_text(value) })
                .collect(),
        };
        _ = contain(|| self.publisher.publish(&DiagnosticArray { header, status: vec![message] }));
        self.last = status;
    }
}

#[test]
fn a_stuck_solver_is_an_error_and_a_hung_one_ends_the_node() {
    assert_eq!(stuck(&Status::default(), STUCK).unwrap().level, Level::Error);
    assert!(stuck(&Status::default(), 2 * HUNG).is_err());
}
