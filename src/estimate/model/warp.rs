//! Where one tag lies in the image: a homography from its plane to the camera's rays.
//!
//! Any change of pose changes that homography, whatever the lens. So all that a tag's edges say
//! about the pose fits in eight numbers, its *modes*, which move the tag's point (a, b) by
//!
//! ```text
//! δa = m0 + m2·a + m3·b + m6·a² + m7·a·b
//! δb = m1 + m4·a + m5·b + m6·a·b + m7·b²
//! ```
//!
//! The first two shift the tag and the other six change its shape.

use crate::camera::{Camera, Projected};
use crate::geometry::Pose;
use crate::map::{CORNERS, Tag};
use fearless_simd::f32x8;
use fearless_simd::prelude::*;
use nalgebra::{Matrix2, Matrix3, SMatrix, SVector, Vector2, Vector3};

pub type Modes = SVector<f64, 8>;
pub type ModeMatrix = SMatrix<f64, 8, 8>;

/// Takes (a, b, 1), in tag coordinates from -1 to 1, to a ray in the camera's frame.
#[derive(Clone, Copy, Debug)]
pub struct Warp(pub Matrix3<f64>);

pub struct LocalWarp {
    pub pixel: Vector2<f64>,
    pub axes: Matrix2<f64>,
}

impl Warp {
    pub fn of_tag(camera_from_map: &Pose, tag: &Tag) -> Self {
        let camera_from_tag = camera_from_map * tag.map_from_tag;
        let mut matrix =
            camera_from_tag.rotation.to_rotation_matrix().into_inner() * (tag.size / 2.0);
        matrix.set_column(2, &camera_from_tag.translation.vector);
        Self(matrix)
    }

    /// The warp that takes [`CORNERS`] to these rays.
    pub fn through(rays: &[Vector3<f64>; 4]) -> Option<Self> {
        // Opposite corners of a square have the same sum, which fixes the rays' relative lengths.
        let lengths = Matrix3::from_columns(&[-rays[0], rays[1], rays[3]]).try_inverse()? * rays[2];
        let origin = rays[0] * lengths.x;
        let right = rays[1] * lengths.y;
        let up = rays[3] * lengths.z;
        let columns = [right - origin, up - origin, right + up];
        (lengths.min() > 0.0).then(|| Self(Matrix3::from_columns(&columns)))
    }

    /// To what the single-precision samples can tell apart. Finer digits would pass through an
    /// alignment unmeasured, and grow from frame to frame until two processors parted.
    pub fn rounded(&self) -> Self {
        const STEP_M: f64 = f32::EPSILON as f64 / 2.0;
        Self(self.0.map(|value| (value / STEP_M).round_ties_even() * STEP_M))
    }

    pub fn ray(&self, [a, b]: [f64; 2]) -> Vector3<f64> {
        self.0 * Vector3::new(a, b, 1.0)
    }

    pub fn corners(&self, camera: &Camera) -> Option<[Vector2<f64>; 4]> {
        let [a, b, c, d] = CORNERS.map(|corner| camera.project(&self.ray(corner)));
        Some([a?, b?, c?, d?])
    }

    /// The corners, if all are in the image.
    pub fn whole_corners(&self, camera: &Camera) -> Option<[Vector2<f64>; 4]> {
        self.corners(camera).filter(|corners| corners.iter().all(|corner| camera.contains(corner)))
    }

    /// The pixel of a point of the tag, and its derivative along the tag's axes.
    pub fn local(&self, camera: &Camera, point: [f64; 2]) -> Option<LocalWarp> {
        let Projected { pixel, jacobian } = camera.project_with_jacobian(&self.ray(point))?;
        Some(LocalWarp { pixel, axes: jacobian * self.0.fixed_columns::<2>(0) })
    }

    /// The pixels of eight points of the tag.
    #[inline(always)]
    pub fn project<S: Simd>(&self, camera: &Camera, a: f32x8<S>, b: f32x8<S>) -> [f32x8<S>; 2] {
        let mut ray = [a; 3];
        for (row, value) in ray.iter_mut().enumerate() {
            *value = a.mul_add(
                self.0[(row, 0)] as f32,
                b.mul_add(self.0[(row, 1)] as f32, self.0[(row, 2)] as f32),
            );
        }
        camera.project_lanes(ray)
    }

    /// Of a square about the same centre, this many times as large.
    pub fn scaled(&self, factor: f64) -> Self {
        Self(self.0 * Matrix3::from_diagonal(&Vector3::new(factor, factor, 1.0)))
    }

    pub fn moved(&self, m: &Modes) -> Self {
        Self(
            self.0
                * Matrix3::new(1.0 + m[2], m[3], m[0], m[4], 1.0 + m[5], m[1], -m[6], -m[7], 1.0),
        )
    }
}

/// The modes of the homography I + C, given C by row and column. Its last entry must be zero.
#[inline(always)]
pub fn modes_of(c: impl Fn(usize, usize) -> f64) -> Modes {
    Modes::from([c(0, 2), c(1, 2), c(0, 0), c(0, 1), c(1, 0), c(1, 1), -c(2, 0), -c(2, 1)])
}

/// The modes that move each of [`CORNERS`] by `displacement`.
#[cfg(test)]
pub fn modes_moving_corners(displacement: impl Fn([f64; 2]) -> Vector2<f64>) -> Modes {
    modes_moving(CORNERS.map(displacement))
}

/// The modes that move [`CORNERS`] by these displacements.
#[inline(always)]
pub fn modes_moving(displacements: [Vector2<f64>; 4]) -> Modes {
    let share = |([a, b], displacement): ([f64; 2], Vector2<f64>)| {
        let d = displacement / 4.0;
        let m6 = d.y * a * b;
        let m7 = d.x * a * b;
        Modes::from([d.x - m6, d.y - m7, d.x * a, d.x * b, d.y * a, d.y * b, m6, m7])
    };
    CORNERS.into_iter().zip(displacements).map(share).sum()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geometry::numeric::assert_jacobian;

    #[test]
    fn modes_and_corner_displacements_are_inverse() {
        let corners = |modes: Modes| {
            let warp = Warp(Matrix3::identity()).moved(&modes);
            modes_moving_corners(|corner| {
                warp.ray(corner).xy() / warp.ray(corner).z - Vector2::from(corner)
            })
        };
        assert_jacobian(&ModeMatrix::identity(), corners);
    }

    #[test]
    fn a_warp_passes_through_its_four_rays() {
        let rays = [[-0.2, 0.3], [0.25, 0.2], [0.3, -0.1], [-0.1, -0.2]]
            .map(|[x, y]| Vector3::new(x, y, 1.0));
        let warp = Warp::through(&rays).unwrap();
        for (corner, ray) in CORNERS.into_iter().zip(rays) {
            assert!((warp.ray(corner) / warp.ray(corner).z - ray).norm() < 1e-12);
        }
    }
}
