//! What the stages share: a tag's place in the image as eight numbers, how a pose predicts them,
//! and the reasons for having no pose.

mod alignment;
mod optics;
pub mod readout_motion;
mod reason;
pub mod registration;
pub mod tag_observation;
pub mod warp;

pub use alignment::{Alignment, LEAST_VARIANCE};
pub use reason::Reason;

use crate::camera::Camera;
use crate::camera::frame::Frame;
use crate::map::TagMap;

/// A tag size that is wrong by more than this share gives no pose. Printers and exposure give 2.5%.
pub const WORST_SIZE_ERROR: f64 = 0.04;

/// A frame, the camera that took it, and the map that it shows.
pub struct View<'a> {
    pub frame: &'a Frame<'a>,
    pub camera: &'a Camera,
    pub map: &'a TagMap,
    /// With a rolling shutter, the motion that is expected during the frame.
    pub readout_motion: Option<readout_motion::ReadoutMotion>,
}
