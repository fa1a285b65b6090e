//! Results on standard output, and messages and progress on standard error.

use indicatif::{ProgressBar, ProgressStyle};
use std::fmt::Display;
use std::io::Write;

/// Prints a line of results. A closed pipe, as from `| head`, is no failure.
pub fn say(line: impl Display) {
    _ = writeln!(std::io::stdout(), "{}", printable(line));
}

/// Prints a message of some `kind`, such as "warning".
pub fn tell(kind: &str, message: impl Display) {
    _ = writeln!(std::io::stderr(), "{kind}: {}", printable(message));
}

pub fn tell_all(kind: &str, messages: &[String]) {
    messages.iter().for_each(|message| tell(kind, message));
}

/// A bar that shows only on a terminal, and is gone once dropped.
pub fn progress(frames: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} frames, {eta} left")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(frames).with_style(style)
}

/// Names from a bag must not drive the terminal.
fn printable(text: impl Display) -> String {
    text.to_string().replace(|character: char| character.is_control() && character != '\t', "\u{fffd}")
}
