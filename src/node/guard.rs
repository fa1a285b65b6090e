//! Keeps what other processes do from ending the node.
//!
//! r2r panics on bad arguments, on a NUL in a string, on a return code that it does not know, and
//! on a duration in another node's QoS that it cannot convert. Its parameter services panic when a
//! client has left, so the node has its own.

use crate::error::{Error, Result};
use std::panic::{AssertUnwindSafe, catch_unwind};

/// Turns a panic into an error.
pub fn contain<T, E: ToString>(work: impl FnOnce() -> Result<T, E>) -> Result<T> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(outcome) => outcome.map_err(|error| Error(error.to_string())),
        Err(panic) => {
            let literal = panic.downcast_ref::<&str>().map(|text| text.to_string());
            Err(Error(
                literal.or_else(|| panic.downcast_ref::<String>().cloned()).unwrap_or_default(),
            ))
        }
    }
}

/// Every string that r2r is given goes through here.
pub fn c_text(text: &str) -> String {
    text.replace('\0', "")
}
