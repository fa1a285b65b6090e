//! Learns a frame's errors from its own residuals, at two levels.
//!
//! The scatter of samples about their own tag gives the noise, which averages out. The scatter of
//! tags about the pose, beyond what that noise explains, gives the errors that a tag's samples
//! share, which do not. Each is a moment estimate that allows for what the fit has absorbed.

use super::sighting::{Shared, Sighting};
use super::warp::Modes;
use crate::geometry::Pose;
use nalgebra::Matrix6;
use std::ops::Range;

/// One tag's modes, in px².
pub struct Entry {
    squared_residual: Modes,
    noise: Modes,
    /// The share of each mode's error that the fit leaves in the residual.
    freedom: Modes,
}

/// Weighs the used sightings by what their residuals show, and returns the shared errors.
/// `covariance` is that of the fit under `previous`.
pub fn learn(sightings: &mut [Sighting], camera_from_map: &Pose, covariance: &Matrix6<f64>, previous: &Shared, lone_tag_px: f64, entries: &mut Vec<Entry>) -> Option<Shared> {
    /// Rounding to whole grey levels leaves about this much, even in a perfect image.
    const LEAST_SAMPLE_VARIANCE: f64 = 0.003 * 0.003;
    let used = || sightings.iter().filter(|sighting| sighting.used);
    let (squares, freedom) = used().fold((0.0, 0.0), |(squares, freedom), sighting| (squares + sighting.alignment.squares, freedom + sighting.alignment.freedom));
    let sample_variance = (squares / freedom.max(1.0)).max(LEAST_SAMPLE_VARIANCE);

    entries.clear();
    for sighting in used() {
        let (residual, jacobian) = sighting.residual(camera_from_map)?;
        let to_px2 = sighting.alignment.half_px.powi(2);
        let fitted = (jacobian * covariance).component_mul(&jacobian).column_sum() * to_px2;
        entries.push(Entry {
            squared_residual: residual.component_mul(&residual) * to_px2,
            noise: sighting.alignment.unit_covariance.diagonal() * (sighting.sample_variance(sample_variance) * to_px2),
            freedom: Modes::from_fn(|mode, _| (1.0 - fitted[mode] / (sighting.noise[mode] + previous.of_mode(mode))).max(0.0)),
        });
    }

    let (shape, shape_freedom) = component(entries, 2..8, previous.shape);
    let (shift, shift_freedom) = component(entries, 0..2, previous.shift);
    // One tag leaves two degrees of freedom, which cannot vouch for it. From two tags on there are ten.
    let unseen = (1.0 - shape_freedom / knob("UF", 6.0)).max(0.0);
    let shape = shape.max(unseen * lone_tag_px * lone_tag_px);
    // The pose absorbs the shifts of up to three tags. Until more show, their shapes speak for them.
    let (ratio, weight) = (knob("RATIO", 4.0), knob("RW", 2.0));
    let shift = (shift * shift_freedom + ratio * shape * weight) / (shift_freedom + weight);
    let shared = Shared { shift, shape };
    for sighting in sightings.iter_mut().filter(|sighting| sighting.used) {
        sighting.weigh(sample_variance, &shared)?;
    }
    Some(shared)
}

pub fn knob(name: &str, default: f64) -> f64 {
    static KNOBS: std::sync::OnceLock<Vec<(String, f64)>> = std::sync::OnceLock::new();
    KNOBS.get_or_init(|| std::env::vars().filter_map(|(k, v)| Some((k.strip_prefix("K_")?.to_string(), v.parse().ok()?))).collect()).iter().find(|k| k.0 == name).map_or(default, |k| k.1)
}

/// The variance that some `modes` of all tags have beyond their noise, and its degrees of freedom.
fn component(entries: &[Entry], modes: Range<usize>, start: f64) -> (f64, f64) {
    let (mut variance, mut freedom) = (start, 0.0);
    for _ in 0..3 {
        let [mut excess, mut weights, mut heaviest] = [0.0f64; 3];
        for entry in entries {
            for mode in modes.clone() {
                let weight = (entry.noise[mode] + variance).powi(-2);
                excess += weight * (entry.squared_residual[mode] - entry.freedom[mode] * entry.noise[mode]);
                weights += weight * entry.freedom[mode];
                heaviest = heaviest.max(weight);
            }
        }
        freedom = weights / heaviest;
        variance = if freedom > 0.05 { (excess / weights).max(0.0) } else { 0.0 };
    }
    (variance, freedom)
}
