//! Pose with a checked covariance from a camera over AprilTags.
//!
//! To use the estimator in a program, start from [`Locator`]. It needs no ROS.
#![warn(clippy::undocumented_unsafe_blocks)]
#![cfg_attr(not(feature = "internals"), warn(missing_docs))]
// The layers that `Locator` shares with the tools have parts that only the tools use.
#![cfg_attr(not(feature = "tools"), allow(dead_code, unused_imports))]

// Each layer uses only those above it; docs/architecture.md has the table.
mod error;
mod geometry;
mod nanoplus;

mod camera;
mod map;

mod estimate;
mod inertial;

mod findings;

#[cfg(feature = "tools")]
mod cloud;
mod formats;

mod setup;

mod locator;

#[cfg(feature = "tools")]
mod advice;
#[cfg(feature = "tools")]
mod floor;
#[cfg(feature = "tools")]
mod overlay;
#[cfg(feature = "tools")]
mod pad;
#[cfg(feature = "tools")]
mod rig;
#[cfg(feature = "tools")]
mod scans;

#[cfg(feature = "tools")]
mod pipeline;

#[cfg(feature = "mavlink")]
mod autopilot;
#[cfg(feature = "tools")]
mod calibrate;
#[cfg(feature = "tools")]
mod evaluate;
#[cfg(feature = "tools")]
mod plan;
#[cfg(feature = "tools")]
mod print;
#[cfg(feature = "tools")]
mod simulate;
#[cfg(feature = "tools")]
mod survey;

#[cfg(feature = "tools")]
mod report;

#[cfg(feature = "tools")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
#[cfg(feature = "ros")]
#[doc(hidden)]
pub mod node;

#[cfg(test)]
mod testing;

pub use camera::frame::Frame;
pub use error::Error;
pub use estimate::{Observation, Reason};
pub use formats::settings::Settings;
pub use locator::Locator;
