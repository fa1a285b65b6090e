//! A lens and a readout time as the unknowns of a survey.

use crate::camera::Camera;
use crate::camera::calibration::Calibration;
use crate::camera::lens::Lens;
use crate::geometry::solver::NormalEquations;
use nalgebra::{SMatrix, SVector, Vector1, Vector2, Vector3};
use std::ops::Range;

/// Two blocks of six, like two more tags. The last number is spare.
pub type LensParameters = SVector<f64, 12>;
pub const FOCAL: usize = 0;
/// fy over fx.
pub const ASPECT: usize = 1;
pub const CENTRE: Range<usize> = 2..4;
/// In the order of the calibration file.
pub const DISTORTION: Range<usize> = 4..9;
pub const READOUT: usize = 9;
/// How far outside its true place each edge of a tag is seen, in pixels. The focal length would
/// absorb it.
pub const EDGE_BIAS: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[value(rename_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum LensModel {
    PlumbBob,
    Equidistant,
}

impl LensModel {
    /// Where its radial coefficients are among the parameters.
    fn radial(self) -> &'static [usize] {
        match self {
            Self::PlumbBob => &[4, 5, 8],
            Self::Equidistant => &[4, 5, 6, 7],
        }
    }

    /// How far out its undistorted image of a ray lies, which is `radius` out on the plane z = 1.
    fn plain(self, radius: f64) -> f64 {
        if self == Self::Equidistant { radius.atan() } else { radius }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Intrinsics {
    pub size: [usize; 2],
    pub model: LensModel,
    pub values: LensParameters,
}

impl Intrinsics {
    /// With square pixels, the centre in the middle, and no distortion.
    pub fn plain(size: [usize; 2], model: LensModel, focal_px: f64) -> Self {
        let [x, y] = size.map(|side| (side as f64 - 1.0) / 2.0);
        Self {
            size,
            model,
            values: LensParameters::from_iterator(
                [focal_px, 1.0, x, y].into_iter().chain([0.0; 8]),
            ),
        }
    }

    pub fn ordinary(size: [usize; 2]) -> Self {
        const FOCAL_IN_WIDTHS: f64 = 0.8;
        Self::plain(size, LensModel::PlumbBob, FOCAL_IN_WIDTHS * size[0].max(size[1]) as f64)
    }

    /// The nearest to any `camera` in this `model`, or else in its own.
    pub fn like(camera: &Camera, model: Option<LensModel>, readout_s: f64) -> Self {
        let own = if matches!(camera.lens, Lens::Equidistant(_)) {
            LensModel::Equidistant
        } else {
            LensModel::PlumbBob
        };
        let model = model.unwrap_or(own);
        let [fx, fy, cx, cy] = camera.intrinsics();
        let mut like = Self::plain([camera.width, camera.height], model, fx);
        like.values.rows_mut(ASPECT, 3).copy_from_slice(&[fy / fx, cx, cy]);
        like.values[READOUT] = readout_s;
        let coefficients = match (camera.lens, model) {
            (
                Lens::PlumbBob { radial: [k1, k2, k3], tangential: [p1, p2] },
                LensModel::PlumbBob,
            ) => [k1, k2, p1, p2, k3],
            (Lens::Equidistant([k1, k2, k3, k4]), LensModel::Equidistant) => [k1, k2, k3, k4, 0.0],
            _ => radial_fit(camera, model),
        };
        like.values.rows_range_mut(DISTORTION).copy_from_slice(&coefficients);
        like
    }

    pub fn calibration(&self) -> Calibration {
        let values = &self.values;
        let distortion = &self.values.as_slice()[DISTORTION];
        let (name, distortion) = match self.model {
            LensModel::PlumbBob => ("plumb_bob", distortion),
            LensModel::Equidistant => ("equidistant", &distortion[..4]),
        };
        let matrix = [
            values[FOCAL],
            values[FOCAL] * values[ASPECT],
            values[CENTRE.start],
            values[CENTRE.start + 1],
        ];
        Calibration {
            readout_s: Some(values[READOUT]),
            ..Calibration::new(self.size, matrix, name, distortion)
        }
    }

    pub fn camera(&self) -> Option<Camera> {
        self.calibration().camera(false).ok()
    }

    /// The derivative of the `pixel` of a `point`. The readout's column is left at zero.
    pub fn jacobian(&self, point: &Vector3<f64>, pixel: &Vector2<f64>) -> SMatrix<f64, 2, 12> {
        let values = &self.values;
        let ideal = point.xy() / point.z;
        let mut jacobian = SMatrix::<f64, 2, 12>::zeros();
        let outward = pixel - values.fixed_rows::<2>(CENTRE.start);
        let radius = ideal.norm().max(f64::MIN_POSITIVE);
        let mut set = |index: usize, column: Vector2<f64>| jacobian.set_column(index, &column);
        set(FOCAL, outward / values[FOCAL]);
        set(ASPECT, Vector2::new(0.0, outward.y / values[ASPECT]));
        set(CENTRE.start, Vector2::x());
        set(CENTRE.start + 1, Vector2::y());
        let in_pixels = |distorted: Vector2<f64>| {
            Vector2::new(distorted.x, distorted.y * values[ASPECT]) * values[FOCAL]
        };
        for (index, power) in self.model.radial().iter().zip([3, 5, 7, 9]) {
            set(*index, in_pixels(ideal / radius * self.model.plain(radius).powi(power)));
        }
        if self.model == LensModel::PlumbBob {
            set(6, in_pixels(ideal * (2.0 * ideal.y) + Vector2::y() * (radius * radius)));
            set(7, in_pixels(ideal * (2.0 * ideal.x) + Vector2::x() * (radius * radius)));
        }
        jacobian
    }
}

/// The coefficients with which a `model` best follows a camera from its centre to its corners.
fn radial_fit(camera: &Camera, model: LensModel) -> [f64; 5] {
    const SAMPLES: u32 = 50;
    /// Keeps the higher coefficients small where they are not needed.
    const RIDGE: f64 = 1e-6;
    let mut normal = NormalEquations::<4>::default();
    let count = model.radial().len();
    normal.hessian.fill_diagonal(RIDGE);
    for sample in 1..=SAMPLES {
        let radius = (camera.corner_radius().atan() * f64::from(sample) / f64::from(SAMPLES)).tan();
        let plain = model.plain(radius);
        let powers =
            SMatrix::from_fn(
                |_, index| if index < count { plain.powi(3 + 2 * index as i32) } else { 0.0 },
            );
        normal.add::<1>(&powers, &Vector1::new(plain - camera.lens.distort(radius, 0.0).0), 1.0);
    }
    let mut coefficients = [0.0; 5];
    let radial = normal.solve(0.0).map(|solved| solved.step).unwrap_or_default();
    for (index, value) in model.radial().iter().zip(&radial) {
        coefficients[index - DISTORTION.start] = *value;
    }
    coefficients
}
