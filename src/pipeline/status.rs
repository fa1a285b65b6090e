//! What `/diagnostics` says.

use crate::findings::{Finding, Group, Severity};
use crate::geometry::Stamp;
use std::fmt::Display;

/// The numbers are those of `diagnostic_msgs/DiagnosticStatus`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Level {
    Ok = 0,
    Warn = 1,
    Error = 2,
}

/// What is in use, and where it came from.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize)]
pub struct Provenance {
    pub image_topic: String,
    pub camera_info_topic: String,
    pub calibration: String,
    pub mount: String,
    pub map: String,
}

impl Provenance {
    pub fn rows(&self) -> [StatusValue; 5] {
        [
            StatusValue::new("image_topic", &self.image_topic),
            StatusValue::new("camera_info_topic", &self.camera_info_topic),
            StatusValue::new("calibration", &self.calibration),
            StatusValue::new("mount", &self.mount),
            StatusValue::new("map", &self.map),
        ]
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct StatusValue {
    pub key: String,
    pub value: String,
}

impl StatusValue {
    pub fn new(key: impl Display, value: impl Display) -> Self {
        Self { key: key.to_string(), value: value.to_string() }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Status {
    /// When it was made, on the clock of the inputs' receipt.
    pub time: Stamp,
    /// Of two that are equally severe, the earlier is the more pressing.
    pub findings: Vec<Finding>,
    pub values: Vec<StatusValue>,
    pub provenance: Provenance,
    /// The message for when there is no finding.
    pub all_is_well: String,
}

impl Status {
    pub fn add(&mut self, key: impl Display, value: impl Display) {
        self.values.push(StatusValue::new(key, value));
    }

    pub fn worst(&self) -> Option<&Finding> {
        self.findings.iter().rev().max_by_key(|finding| finding.kind().severity)
    }

    pub fn level(&self) -> Level {
        match self.worst().map(|worst| worst.kind().severity) {
            None => Level::Ok,
            Some(Severity::Warn) => Level::Warn,
            Some(Severity::Error) => Level::Error,
        }
    }

    /// With an error, a pilot must also know that the filter goes on without us.
    pub fn message(&self) -> String {
        let Some(worst) = self.worst() else { return self.all_is_well.clone() };
        match self.unsupported_filter() {
            Some(filter) if self.level() == Level::Error => format!("{worst}; {filter}"),
            _ => worst.to_string(),
        }
    }

    fn unsupported_filter(&self) -> Option<&Finding> {
        self.findings.iter().find(|finding| {
            matches!(finding, Finding::FilterNotStarted | Finding::FilterDrifting { .. })
        })
    }

    /// The values, the provenance, and each finding under its id and under its group.
    pub fn all_values(&self) -> Vec<StatusValue> {
        let mut values = self.values.clone();
        values.extend(self.provenance.rows());
        values.extend(self.unsupported_filter().map(|filter| StatusValue::new("filter", filter)));
        let mut of_the_link = Vec::new();
        for finding in &self.findings {
            let kind = finding.kind();
            values.push(StatusValue::new(format_args!("finding.{}", kind.id), finding));
            match kind.group {
                Group::Advice => values.push(StatusValue::new("advice", finding)),
                Group::Warning => values.push(StatusValue::new("warning", finding)),
                Group::Link => of_the_link.push(finding.to_string()),
                Group::State => {}
            }
        }
        if !of_the_link.is_empty() {
            values.push(StatusValue::new("mavlink.faults", of_the_link.join(". ")));
        }
        values
    }
}
