//! One tag, placed by its own pixels.

use super::warp::{ModeMatrix, Warp};

/// Of a sample, in squared widths of the blur: rounding to whole grey levels leaves about this
/// much, even in a perfect image.
pub const LEAST_VARIANCE: f64 = 0.003 * 0.003;

/// What a tag's own pixels say of where it is, with no help from the pose.
#[derive(Clone, Copy, Debug)]
pub struct Alignment {
    pub warp: Warp,
    /// The covariance of the warp's modes, were the samples' variance 1.
    pub unit_covariance: ModeMatrix,
    /// As a quadratic form on modes, the mean square by which they move the visible edges.
    pub edge_metric: ModeMatrix,
    /// The samples' squared residuals, and their degrees of freedom.
    pub squares: f64,
    pub freedom: f64,
    /// Pixels in one unit of tag coordinates: half the tag's side.
    pub half_px: f64,
    /// Log₂ of the odds that this is the mapped tag.
    pub evidence: f64,
    /// How far the tag was moved to undo the bowing of its edges, in tag coordinates.
    pub unbowed: f64,
    /// How far the tag was from where it was expected.
    pub moved_px: f64,
}
