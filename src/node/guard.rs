//! Keeps what other processes do from ending the node.
//!
//! r2r panics on bad arguments, on a NUL in a string, on a return code that it does not know, and
//! on a duration in another node's QoS that it cannot convert. Its parameter services panic when a
//! client has left, so the node has its own.

use crate::error::{Error, Result, catch_panic};

/// Turns a panic into an error.
pub fn contain<T, E: ToString>(work: impl FnOnce() -> Result<T, E>) -> Result<T> {
    catch_panic(work)?.map_err(|error| Error(error.to_string()))
}

/// Every string that r2r is given goes through here.
pub fn c_text(text: &str) -> String {
    text.replace('\0', "")
}
