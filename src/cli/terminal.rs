//! Results on standard output, and messages and progress on standard error.

use crate::error::{Error, Result};
use crate::findings::{Finding, Group, Remark};
use indicatif::{ProgressBar, ProgressStyle};
use std::fmt::Display;
use std::io::Write;
use std::time::Duration;

/// Prints a line of results. A closed pipe, as from `| head`, is no failure.
pub fn say(line: impl Display) {
    _ = writeln!(std::io::stdout(), "{}", printable(line));
}

/// Prints a message of some `kind`, such as "warning".
pub fn tell(kind: &str, message: impl Display) {
    _ = writeln!(std::io::stderr(), "{kind}: {}", printable(message));
}

/// Prints the advice and the warnings among `findings`.
pub fn tell_findings(findings: &[Finding]) {
    for finding in findings {
        tell_remark(&finding.remark());
    }
}

pub fn tell_remark(remark: &Remark) {
    match remark.group {
        Group::Advice => tell("advice", remark),
        Group::Warning => tell("warning", remark),
        Group::State | Group::Link => {}
    }
}

/// One bad input spoils neither the lines of the others nor the exit status: the last becomes the
/// verb's error.
#[derive(Default)]
pub struct BadInputs(Option<Error>);

impl BadInputs {
    pub fn note(&mut self, error: Error) {
        if let Some(earlier) = self.0.replace(error) {
            tell("error", earlier);
        }
    }

    pub fn or<T>(self, outcome: T) -> Result<T> {
        self.0.map_or(Ok(outcome), Err)
    }
}

/// A bar that is gone once dropped. In a pipe, it is a line every few seconds.
pub fn progress(frames: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} frames, {eta} left")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::new(frames).with_style(style);
    if bar.is_hidden() {
        let watched = bar.downgrade();
        std::thread::spawn(move || {
            loop {
                std::thread::sleep(Duration::from_secs(5));
                let Some(bar) = watched.upgrade() else { return };
                tell("progress", format_args!("{} of {frames} frames", bar.position()));
            }
        });
    }
    bar
}

/// Names from a bag must not drive the terminal.
fn printable(text: impl Display) -> String {
    text.to_string()
        .replace(|character: char| character.is_control() && character != '\t', "\u{fffd}")
}
