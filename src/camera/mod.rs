//! The camera: how rays become pixels, and the pixels themselves.
//!
//! The optical frame has x right, y down and z forward. Pixel centres are at whole numbers.

pub mod calibration;
pub mod frame;
pub mod lanes;
pub mod lens;
pub mod pyramid;
#[cfg(test)]
mod tests;

use fearless_simd::f32x8;
use fearless_simd::prelude::*;
use lanes::{Lanes, only};
use lens::Lens;
use nalgebra::{Matrix2, Matrix2x3, Matrix2x4, Matrix3, Vector2, Vector3};

/// The projection of one stream of images, raw or rectified.
#[derive(Clone, Debug, PartialEq)]
pub struct Camera {
    pub(crate) width: usize,
    pub(crate) height: usize,
    pub(crate) lens: Lens,
    /// The camera matrix, times the sensor's tilt if it has one.
    pixel_from_distorted: Matrix3<f64>,
    /// How far from the axis, on the ideal plane, the lens model holds. Beyond it a polynomial
    /// folds back, and would put things that are out of view into the image.
    reach: f64,
    /// How far from the axis, on the ideal plane, the image's farthest corner is.
    corner_radius: f64,
}

/// A point's pixel, and its derivative with respect to the point.
pub struct Projected {
    pub pixel: Vector2<f64>,
    pub jacobian: Matrix2x3<f64>,
}

impl Camera {
    pub(crate) fn new(
        width: usize,
        height: usize,
        pixel_from_distorted: Matrix3<f64>,
        lens: Lens,
    ) -> Self {
        const WIDEST_DEG: u32 = 84;
        const LEAST_SLOPE: f64 = 0.005;
        let radii =
            (1..=WIDEST_DEG * 10).map(|tenths| (f64::from(tenths) / 10.0).to_radians().tan());
        let unfolded = |radius: &f64| {
            lens.jacobian(&Vector2::new(*radius, 0.0)).diagonal().min() > LEAST_SLOPE
        };
        let reach = radii.take_while(unfolded).last().unwrap_or(0.0);
        let mut camera =
            Self { width, height, lens, pixel_from_distorted, reach, corner_radius: reach };
        let right = width as f64;
        let bottom = height as f64;
        camera.corner_radius = [[0.0, 0.0], [right, 0.0], [0.0, bottom], [right, bottom]]
            .map(|corner| camera.unproject(&corner.into()).map_or(reach, |ray| ray.xy().norm()))
            .into_iter()
            .fold(0.0, f64::max);
        camera
    }

    /// A pinhole with its axis at pixel zero, for measuring rays in pixels.
    pub(crate) fn ideal(focal_px: f64) -> Self {
        Self::new(
            1,
            1,
            Matrix3::from_diagonal(&Vector3::new(focal_px, focal_px, 1.0)),
            Lens::Pinhole,
        )
    }

    /// The focal length in pixels, as the mean of the two.
    pub(crate) fn focal_px(&self) -> f64 {
        (self.pixel_from_distorted.m11 + self.pixel_from_distorted.m22) / 2.0
    }

    /// fx, fy, cx and cy.
    pub(crate) fn intrinsics(&self) -> [f64; 4] {
        let k = &self.pixel_from_distorted;
        [k.m11, k.m22, k.m13, k.m23]
    }

    /// The tangent of the widest angle from the axis that the image shows.
    pub(crate) fn corner_radius(&self) -> f64 {
        self.corner_radius
    }

    /// The pixel of a point in the optical frame, which may lie outside the image.
    pub(crate) fn project(&self, point: &Vector3<f64>) -> Option<Vector2<f64>> {
        let ideal = point.xy() / point.z;
        (point.z > 0.0 && ideal.norm_squared() <= self.reach * self.reach)
            .then(|| self.pixel(ideal.x, ideal.y).into())
    }

    /// The pixel of a point, and its derivative with respect to that point.
    pub(crate) fn project_with_jacobian(&self, point: &Vector3<f64>) -> Option<Projected> {
        let pixel = self.project(point)?;
        let ideal = point.xy() / point.z;
        let division = Matrix2x3::new(1.0, 0.0, -ideal.x, 0.0, 1.0, -ideal.y) / point.z;
        Some(Projected { pixel, jacobian: self.pixel_jacobian(&ideal, &pixel) * division })
    }

    /// Eight points at once. Those that cannot be projected get a pixel outside every image.
    #[inline(always)]
    pub(crate) fn project_lanes<S: Simd>(&self, [x, y, z]: [f32x8<S>; 3]) -> [f32x8<S>; 2] {
        let inverse = 1.0 / z;
        let x = x * inverse;
        let y = y * inverse;
        let valid = z.simd_gt(0.0) & (x * x + y * y).simd_le(x.like(self.reach * self.reach));
        let [u, v] = self.pixel(x, y);
        [only(valid, u), only(valid, v)]
    }

    /// The ray through a pixel, with z = 1, by Newton's method.
    pub(crate) fn unproject(&self, pixel: &Vector2<f64>) -> Option<Vector3<f64>> {
        let mut ideal = Vector2::zeros();
        for _ in 0..40 {
            let reached = Vector2::from(self.pixel(ideal.x, ideal.y));
            if (pixel - reached).norm_squared() < 1e-16 {
                return Some(ideal.push(1.0));
            }
            let step = self.pixel_jacobian(&ideal, &reached).try_inverse()? * (pixel - reached);
            ideal = (ideal + step).cap_magnitude(self.reach);
        }
        None
    }

    /// How the ray of a fixed pixel moves on the plane z = 1, less for each unit that these grow:
    /// the focal length as a share of itself, the centre's x and y in pixels, and the first radial
    /// coefficient.
    #[inline(always)]
    pub(crate) fn ray_shifts(&self, ray: &Vector3<f64>) -> Matrix2x4<f64> {
        // The corner of a cut tag can lie far outside the image, where no lens model holds.
        let ideal = (ray.xy() / ray.z).cap_magnitude(self.corner_radius.min(0.9 * self.reach));
        let (x, y) = self.lens.distort(ideal.x, ideal.y);
        let radial = match self.lens {
            Lens::Equidistant(_) => {
                ideal * (ideal.norm().atan().powi(3) / ideal.norm().max(f64::MIN_POSITIVE))
            }
            _ => ideal * ideal.norm_squared(),
        };
        let k = &self.pixel_from_distorted;
        let distorted =
            Matrix2x4::new(x, 1.0 / k.m11, 0.0, radial.x, y, 0.0, 1.0 / k.m22, radial.y);
        self.lens.jacobian(&ideal).try_inverse().unwrap_or_default() * distorted
    }

    pub(crate) fn contains(&self, pixel: &Vector2<f64>) -> bool {
        (0.0..self.width as f64).contains(&pixel.x) && (0.0..self.height as f64).contains(&pixel.y)
    }

    #[inline(always)]
    fn pixel<T: Lanes>(&self, x: T, y: T) -> [T; 2] {
        let (x, y) = self.lens.distort(x, y);
        let k = &self.pixel_from_distorted;
        let u = x.like(k.m11) * x + x.like(k.m12) * y + x.like(k.m13);
        if k.m31 == 0.0 && k.m32 == 0.0 && k.m21 == 0.0 {
            return [u, x.like(k.m22) * y + x.like(k.m23)];
        }
        let v = x.like(k.m21) * x + x.like(k.m22) * y + x.like(k.m23);
        let w = x.like(k.m31) * x + x.like(k.m32) * y + x.like(k.m33);
        [u / w, v / w]
    }

    fn pixel_jacobian(&self, ideal: &Vector2<f64>, pixel: &Vector2<f64>) -> Matrix2<f64> {
        let k = &self.pixel_from_distorted;
        let (x, y) = self.lens.distort(ideal.x, ideal.y);
        let sensor = (k.fixed_view::<2, 2>(0, 0) - pixel * k.fixed_view::<1, 2>(2, 0))
            / (k.m31 * x + k.m32 * y + k.m33);
        sensor * self.lens.jacobian(ideal)
    }
}
