//! A tag as a search finds it: its id and rough corners.

use crate::camera::Camera;
use crate::estimate::model::warp::Warp;
use crate::map::Tag;
use nalgebra::{Vector2, Vector3};

/// A mapped tag, and where it was seen.
#[derive(Clone, Copy, Debug)]
pub struct Match {
    pub tag: Tag,
    pub seen: Detection,
}

#[derive(Clone, Copy, Debug)]
pub struct Detection {
    pub id: u32,
    /// In the order of [`crate::map::CORNERS`].
    pub corners: [Vector2<f64>; 4],
    /// The corners' rays, with z = 1.
    pub rays: [Vector3<f64>; 4],
    pub warp: Warp,
}

impl Detection {
    pub fn new(id: u32, corners: [Vector2<f64>; 4], camera: &Camera) -> Option<Self> {
        let [a, b, c, d] = corners.map(|corner| camera.unproject(&corner));
        let rays = [a?, b?, c?, d?];
        Some(Self { id, corners, rays, warp: Warp::through(&rays)? })
    }

    pub fn diagonal_px(&self) -> f64 {
        (self.corners[0] - self.corners[2]).norm()
    }

    /// Whether the middle of other `corners` is within it.
    pub fn contains(&self, corners: &[Vector2<f64>; 4]) -> bool {
        let [own, other] =
            [&self.corners, corners].map(|corners| corners.iter().sum::<Vector2<f64>>() / 4.0);
        (other - own).norm() < self.diagonal_px() / 2.0
    }

    /// Whether the centre of an aligned tag is within it.
    pub fn covers(&self, warp: &Warp) -> bool {
        let [own, other] = [&self.warp, warp].map(|warp| warp.ray([0.0, 0.0]).normalize());
        (other - own).norm() < (self.rays[0].normalize() - own).norm()
    }
}
