//! What the lens and the shutter do to an observation.

use super::readout_motion::{ReadoutMotion, shares};
use super::tag_observation::{TagObservation, Unknowns};
use super::warp::{Modes, Warp, modes_moving};
use crate::camera::Camera;
use crate::geometry::motion_jacobian;
use crate::geometry::small::product;
use crate::map::CORNERS;
use nalgebra::{RowVector2, SMatrix, Vector2, Vector3};

/// A rolling shutter bows a tag's edges, which a homography cannot follow. The one that fits them
/// best passes through the corners of a square of about this size, as rendered frames show.
const INNER: f64 = 0.5;

impl TagObservation {
    /// The derivative of the residual with respect to a radial distortion k, in x·(1 + k·r²),
    /// that the calibration lacks.
    pub fn radial_jacobian(&self) -> Modes {
        /// Corners of a cut tag can lie far outside the image, where no lens model holds.
        const MOST_RADIUS_SQUARED: f64 = 4.0;
        self.moving_rays(1.0, |_, ray| {
            let radius_squared =
                (ray.xy().norm_squared() / (ray.z * ray.z)).min(MOST_RADIUS_SQUARED);
            (ray.xy() * radius_squared).push(0.0)
        })
    }

    /// The derivatives of the residual with respect to each of [`Camera::ray_shifts`].
    #[inline(always)]
    pub fn lens_jacobian(&self, camera: &Camera) -> SMatrix<f64, 8, 4> {
        self.moving_rays(1.0, |_, ray| (camera.ray_shifts(ray) * ray.z).insert_row(2, 0.0))
    }

    /// The derivatives of the residual with respect to the velocity and the acceleration of a
    /// [`Roll`].
    pub fn readout_jacobian(
        &self,
        camera: &Camera,
        readout_s: f64,
        unknowns: &Unknowns,
    ) -> Option<SMatrix<f64, 8, 12>> {
        let shares = shares(camera, &self.alignment.warp.scaled(INNER))?;
        let placed = unknowns.warp(&self.tag).scaled(INNER);
        Some(self.moving_rays(INNER, |index, ray| {
            let to_metres = placed.ray(CORNERS[index]).norm() / ray.norm();
            let time_s = readout_s * shares[index];
            RowVector2::new(time_s, time_s * time_s / 2.0)
                .kronecker(&motion_jacobian(&(ray * to_metres)))
                / to_metres
        }))
    }

    /// Takes each corner back to the time of the middle row. The `unknowns` give only its range.
    pub fn undo_readout(
        &mut self,
        camera: &Camera,
        readout_motion: &ReadoutMotion,
        unknowns: &Unknowns,
    ) -> Option<()> {
        let shares = shares(camera, &self.alignment.warp.scaled(INNER))?;
        let placed = unknowns.warp(&self.tag).scaled(INNER);
        let still = Warp::through(&std::array::from_fn(|index| {
            let moved = readout_motion.at(shares[index]);
            let corner = CORNERS[index];
            let range = moved.transform_point(&placed.ray(corner).into()).coords.norm();
            moved
                .inverse_transform_point(
                    &(self.alignment.warp.scaled(INNER).ray(corner).normalize() * range).into(),
                )
                .coords
        }))?
        .scaled(1.0 / INNER);
        self.tag_from_ray = still.0.try_inverse()?;
        self.still = still;
        Some(())
    }

    /// The modes for each of `N` small changes in the rays of the corners of a square of this
    /// `size`.
    #[inline(always)]
    fn moving_rays<const N: usize>(
        &self,
        size: f64,
        change: impl Fn(usize, &Vector3<f64>) -> SMatrix<f64, 3, N>,
    ) -> SMatrix<f64, 8, N> {
        let moves: [SMatrix<f64, 2, N>; 4] = std::array::from_fn(|index| {
            let moved = product(
                &self.tag_from_ray,
                &change(index, &self.still.scaled(size).ray(CORNERS[index])),
            );
            moved.fixed_rows::<2>(0) - Vector2::from(CORNERS[index]) * size * moved.row(2)
        });
        let resized = Modes::from([1.0, 1.0, size, size, size, size, size * size, size * size]);
        SMatrix::from(std::array::from_fn(|column| {
            modes_moving(moves.map(|moved| moved.column(column).into()))
                .component_div(&resized)
                .into()
        }))
    }
}
