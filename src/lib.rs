//! Pose with a checked covariance from a camera over AprilTags.
//!
//! To use the estimator in a program, start from [`Locator`]. It needs no ROS.
#![warn(clippy::undocumented_unsafe_blocks)]
#![cfg_attr(not(feature = "internals"), warn(missing_docs))]

// Each layer uses only those above it; docs/architecture.md has the table.
mod error;
mod geometry;
mod nanoplus;

mod camera;
mod map;

mod cloud;
mod estimate;
mod floor;
mod formats;
mod pad;

mod inertial;
mod locator;

mod pipeline;

#[cfg(feature = "mavlink")]
mod autopilot;
mod calibrate;
mod evaluate;
mod print;
mod simulate;
mod survey;

mod report;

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
