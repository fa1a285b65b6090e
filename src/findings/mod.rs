//! Everything that we tell a user about their set-up, their data or the state of the node.
//!
//! A [`Finding`] holds its values, and its words stand beside it. [`kinds`] gives each its id, its
//! severity and the setting that cures it. docs/troubleshooting.md has an entry for each id.

mod kinds;
mod messages;
pub mod phrases;

pub use kinds::{Group, Severity};
pub use messages::Finding;

/// A finding as summary.json holds it.
#[derive(Clone, Debug, PartialEq, serde::Serialize)]
pub struct Remark {
    pub id: &'static str,
    pub severity: Severity,
    /// The setting that cures it, if one does.
    pub setting: Option<&'static str>,
    pub message: String,
    #[serde(skip)]
    pub group: Group,
}

impl Finding {
    pub fn remark(&self) -> Remark {
        let kind = self.kind();
        Remark {
            id: kind.id,
            severity: kind.severity,
            setting: kind.setting,
            message: self.to_string(),
            group: kind.group,
        }
    }
}

/// For the JSON of `survey` and `calibrate`, which holds only the words.
pub fn serialize_messages<S: serde::Serializer>(
    findings: &[Finding],
    to: S,
) -> Result<S::Ok, S::Error> {
    to.collect_seq(findings.iter().map(ToString::to_string))
}

/// The words and then the id, as a log or a terminal shows them.
impl std::fmt::Display for Remark {
    fn fmt(&self, text: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(text, "{} [{}]", self.message, self.id)
    }
}
