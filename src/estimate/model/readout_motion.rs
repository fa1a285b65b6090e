//! A rolling shutter: each row is seen from the pose at its own time.

use super::warp::{LocalWarp, Warp};
use crate::camera::Camera;
use crate::geometry::{Pose, motion};
use crate::map::CORNERS;
use nalgebra::{Vector2, Vector6};

#[derive(Clone, Copy, Debug, Default)]
pub struct ReadoutMotion {
    /// From the first row to the last; negative for a sensor that reads upward.
    pub readout_s: f64,
    /// The step of `camera_from_map` in a second, and its change in a second.
    pub velocity: Vector6<f64>,
    pub acceleration: Vector6<f64>,
}

/// How far through the readout a row is, from -½ to ½.
pub fn share_of_row(camera: &Camera, row: f64) -> f64 {
    row / (camera.height - 1) as f64 - 0.5
}

impl ReadoutMotion {
    /// Takes points in the camera's frame at the middle row to its frame at this `share` of the
    /// readout.
    pub fn at(&self, share: f64) -> Pose {
        self.after(self.readout_s * share)
    }

    pub fn after(&self, time_s: f64) -> Pose {
        motion(&((self.velocity + self.acceleration * (time_s / 2.0)) * time_s))
    }

    /// Where a tag shows, given the warp that a global shutter would have seen, in metres.
    pub fn during_readout(&self, camera: &Camera, still: &Warp) -> Option<Warp> {
        let moved = |shares: [f64; 4]| {
            Warp::through(&std::array::from_fn(|index| {
                self.at(shares[index]).transform_point(&still.ray(CORNERS[index]).into()).coords
            }))
        };
        moved(shares(camera, &moved(shares(camera, still)?)?)?)
    }
}

/// The share of the readout at each of a tag's corners, which may lie beyond the lens model.
pub fn shares(camera: &Camera, warp: &Warp) -> Option<[f64; 4]> {
    let LocalWarp { pixel: centre, axes } = warp.local(camera, [0.0; 2])?;
    Some(CORNERS.map(|corner| {
        let pixel = camera
            .project(&warp.ray(corner))
            .unwrap_or_else(|| centre + axes * Vector2::from(corner));
        share_of_row(camera, pixel.y)
    }))
}
