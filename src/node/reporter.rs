//! Publishes the pipeline's health on `/diagnostics`, logs its changes, and notices when it falls
//! silent.

use super::conversions::header;
use super::guard::{c_text, contain};
use super::log::{LogLevel, Logger};
use crate::error::{Result, bail};
use crate::findings::Finding;
use crate::geometry::Stamp;
use crate::pipeline::status::{Level, Status, StatusValue};
use r2r::builtin_interfaces::msg::Time;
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
    let mut status = last.clone();
    if !status.findings.contains(&Finding::SolverStuck) {
        status.findings.insert(0, Finding::SolverStuck);
    }
    Ok(status)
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
        self.log_changes(&status, &header.stamp);
        let value = |StatusValue { key, value }| KeyValue { key, value: c_text(&value) };
        let message = DiagnosticStatus {
            level: status.level() as u8,
            name: format!("{}: pose", self.node.trim_start_matches('/')),
            message: c_text(&status.message()),
            hardware_id: self.node.clone(),
            values: status.all_values().into_iter().map(value).collect(),
        };
        _ = contain(|| self.publisher.publish(&DiagnosticArray { header, status: vec![message] }));
        self.last = status;
    }

    fn log_changes(&self, status: &Status, stamp: &Time) {
        let last = &self.last;
        if status.provenance != last.provenance {
            let rows = status.provenance.rows().map(|row| format!("{}: {}", row.key, row.value));
            self.logger.log(LogLevel::Info, stamp, &format!("ready, with {}", rows.join("; ")));
        }
        for finding in &status.findings {
            if !last.findings.iter().any(|earlier| finding.repeats(earlier)) {
                self.logger.log(LogLevel::Warn, stamp, &finding.remark().to_string());
            }
        }
        let was_well = last.level() == Level::Ok && last.all_is_well == status.all_is_well;
        if status.level() == Level::Ok && !was_well {
            self.logger.log(LogLevel::Info, stamp, &status.all_is_well);
        }
    }
}

#[test]
fn a_stuck_solver_is_an_error_and_a_hung_one_ends_the_node() {
    assert_eq!(stuck(&Status::default(), STUCK).unwrap().level(), Level::Error);
    assert!(stuck(&Status::default(), 2 * HUNG).is_err());
}
