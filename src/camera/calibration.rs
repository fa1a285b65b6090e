//! A calibration as files and CameraInfo give it, checked, and the cameras that it describes.

use super::Camera;
use super::frame::MAX_SIDE_PX;
use super::lens::Lens;
use crate::error::{Result, bail};
use crate::geometry::Pose;
use crate::nanoplus;
use nalgebra::{Matrix3, Rotation3, Vector3};

#[derive(Clone, Debug, PartialEq)]
pub struct Calibration {
    pub width: usize,
    pub height: usize,
    /// K, for raw images.
    pub matrix: Matrix3<f64>,
    pub model: String,
    /// D, in OpenCV's order.
    pub distortion: Vec<f64>,
    /// The left three columns of P, for rectified images; K stands in where there is none.
    pub rectified_matrix: Option<Matrix3<f64>>,
    /// The mount and the camera's clock offset, which only Kalibr files hold.
    pub body_from_camera: Option<Pose>,
    pub time_offset_s: Option<f64>,
    /// What only a survey's files hold.
    pub readout_s: Option<f64>,
    pub uncertainty: Option<LensUncertainty>,
    /// What a Kalibr file calls the camera: its key, such as `cam0`, after its `rostopic` if it has
    /// one.
    pub names: Vec<String>,
}

/// Standard deviations, named as the settings under `doubt` are.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
pub struct LensUncertainty {
    pub focal: f64,
    pub centre_px: f64,
    pub distortion: f64,
    pub readout_s: f64,
}

/// A lens, and the homography of a tilted sensor.
struct LensOptics {
    lens: Lens,
    tilt: Matrix3<f64>,
}

impl Calibration {
    pub fn new(
        size: [usize; 2],
        [fx, fy, cx, cy]: [f64; 4],
        model: &str,
        distortion: &[f64],
    ) -> Self {
        Self {
            width: size[0],
            height: size[1],
            matrix: Matrix3::new(fx, 0.0, cx, 0.0, fy, cy, 0.0, 0.0, 1.0),
            model: model.into(),
            distortion: distortion.into(),
            rectified_matrix: None,
            body_from_camera: None,
            time_offset_s: None,
            readout_s: None,
            uncertainty: None,
            names: Vec::new(),
        }
    }

    /// The downward camera of the Nano+.
    pub fn nanoplus() -> Self {
        let camera = Self::new(
            nanoplus::IMAGE_SIZE,
            nanoplus::INTRINSICS,
            "plumb_bob",
            &nanoplus::PLUMB_BOB,
        );
        Self { rectified_matrix: Some(camera.matrix), ..camera }
    }

    /// Whether it is of the Nano+'s camera, though perhaps calibrated anew.
    pub fn is_like_nanoplus(&self) -> bool {
        const FOCAL_TOLERANCE: f64 = 0.05;
        [self.width, self.height] == nanoplus::IMAGE_SIZE
            && (self.matrix.m11 / nanoplus::INTRINSICS[0] - 1.0).abs() < FOCAL_TOLERANCE
    }

    /// P, unless it is missing or left at zero.
    pub fn projection(&self) -> Option<Matrix3<f64>> {
        self.rectified_matrix.filter(|p| p.m11 != 0.0)
    }

    /// With its focal length longer by a share, its centre moved, and its first radial coefficient
    /// raised.
    pub fn changed(&self, [focal, right, down, radial]: [f64; 4]) -> Self {
        let changed = |matrix: Matrix3<f64>| {
            matrix
                + Matrix3::new(
                    focal * matrix.m11,
                    0.0,
                    right,
                    0.0,
                    focal * matrix.m22,
                    down,
                    0.0,
                    0.0,
                    0.0,
                )
        };
        let mut lens = Self {
            matrix: changed(self.matrix),
            rectified_matrix: self.projection().map(changed),
            ..self.clone()
        };
        if !self.distorts() {
            lens.model = "plumb_bob".into();
            lens.distortion = vec![0.0; 5];
        }
        lens.distortion[0] += radial;
        lens
    }

    /// For the same images, scaled whole to another size, if that has their proportions.
    pub fn scaled_to(&self, [width, height]: [usize; 2]) -> Option<Self> {
        let zoom = width as f64 / self.width as f64;
        let shift = (zoom - 1.0) / 2.0;
        let scale = Matrix3::new(zoom, 0.0, shift, 0.0, zoom, shift, 0.0, 0.0, 1.0);
        (width * self.height == height * self.width).then(|| Self {
            width,
            height,
            matrix: scale * self.matrix,
            rectified_matrix: self.projection().map(|projection| scale * projection),
            ..self.clone()
        })
    }

    pub fn distorts(&self) -> bool {
        self.lens().is_ok_and(|LensOptics { lens, .. }| lens != Lens::Pinhole)
    }

    /// K with D for raw images, and P alone for rectified ones.
    pub fn camera(&self, rectified: bool) -> Result<Camera> {
        let width = self.width;
        let height = self.height;
        if !(1..=MAX_SIDE_PX).contains(&width) || !(1..=MAX_SIDE_PX).contains(&height) {
            bail!(
                "the image size is {width}x{height}; give the calibrated size, at most \
                 {MAX_SIDE_PX} px a side"
            );
        }
        let LensOptics { lens, tilt } = self.lens()?;
        let (matrix, lens, tilt) = match self.projection() {
            _ if !rectified => (self.matrix, lens, tilt),
            projection => (projection.unwrap_or(self.matrix), Lens::Pinhole, Matrix3::identity()),
        };
        if matrix.m11 == 0.0 && matrix.m22 == 0.0 {
            bail!(
                "the camera is uncalibrated (its camera matrix is zero); calibrate it, or set \
                 camera.file"
            );
        }
        let usual_form = matrix.m21 == 0.0 && matrix.row(2) == Vector3::z().transpose();
        if !(usual_form
            && matrix.iter().all(|value| value.abs() < 1e7)
            && matrix.m11 >= 1.0
            && matrix.m22 >= 1.0)
        {
            bail!(
                "the camera matrix must be [fx, 0, cx, 0, fy, cy, 0, 0, 1] in pixels, with fx and \
                 fy positive"
            );
        }
        let pixel_from_distorted = matrix * tilt;
        Ok(Camera::new(width, height, pixel_from_distorted / pixel_from_distorted.m33, lens))
    }

    /// The lens, and the homography of a tilted sensor.
    fn lens(&self) -> Result<LensOptics> {
        let model = self.model.to_lowercase();
        let count = self.distortion.len();
        if !self.distortion.iter().all(|value| value.is_finite()) {
            bail!("a distortion coefficient is not a finite number; calibrate the camera again");
        }
        let d = |index: usize| self.distortion.get(index).copied().unwrap_or(0.0);
        let zero_from =
            |index: usize| self.distortion.iter().skip(index).all(|value| *value == 0.0);
        let radial = [0, 1, 4].map(d);
        let tangential = [2, 3].map(d);
        let lens = match model.as_str() {
            "" | "none" if zero_from(0) => Lens::Pinhole,
            "plumb_bob" | "rational_polynomial" | "radtan" | "radial-tangential" => match count {
                0 | 4 | 5 | 8 | 12 | 14 if zero_from(0) => Lens::Pinhole,
                4 | 5 | 8 | 12 | 14 if zero_from(5) => Lens::PlumbBob { radial, tangential },
                8 | 12 | 14 => Lens::Rational {
                    radial,
                    tangential,
                    divisor: [5, 6, 7].map(d),
                    prism: [8, 9, 10, 11].map(d),
                },
                _ => bail!(
                    "{model} takes 4, 5, 8, 12 or 14 distortion coefficients, but there are {count}"
                ),
            },
            "equidistant" | "fisheye" if count >= 4 && zero_from(4) => {
                Lens::Equidistant([0, 1, 2, 3].map(d))
            }
            "equidistant" | "fisheye" => {
                bail!("{model} takes 4 distortion coefficients, but there are {count}")
            }
            _ => bail!(
                "the distortion model {:?} is unknown; calibrate with plumb_bob, \
                 rational_polynomial or equidistant",
                self.model
            ),
        };
        let turn = Rotation3::from_euler_angles(-d(12), -d(13), 0.0).into_inner();
        let onto_sensor =
            Matrix3::new(turn.m33, 0.0, -turn.m13, 0.0, turn.m33, -turn.m23, 0.0, 0.0, 1.0);
        Ok(LensOptics { lens, tilt: onto_sensor * turn })
    }
}
