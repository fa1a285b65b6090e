use super::Projected;
use super::calibration::Calibration;
use super::frame::Frame;
use super::lanes::{load, splat};
use crate::geometry::numeric::assert_jacobian;
use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};
use nalgebra::{Vector2, Vector3};
use opencv::core::{Mat, Point2d, Point3d, Vector};

fn calibrations() -> Vec<Calibration> {
    let all = [
        -0.3, 0.1, 0.002, -0.001, -0.02, 0.05, -0.01, 0.003, 0.002, -0.001, 0.003, 0.001, 0.02,
        -0.03,
    ];
    let of = |model, distortion| {
        Calibration::new([640, 480], [450.0, 455.0, 310.0, 250.0], model, distortion)
    };
    let mut calibrations =
        Vec::from([0, 4, 5, 8, 12, 14].map(|count| of("plumb_bob", &all[..count])));
    calibrations.push(of("equidistant", &[-0.02, 0.01, -0.007, 0.003]));
    calibrations
}

fn points() -> impl Iterator<Item = Vector3<f64>> {
    (-3..=3).flat_map(|x| {
        (-2..=2).map(move |y| Vector3::new(f64::from(x) * 0.3, f64::from(y) * 0.3, 1.5))
    })
}

fn opencv_pixel(calibration: &Calibration, point: &Vector3<f64>) -> Vector2<f64> {
    let points = Vector::<Point3d>::from_iter([Point3d::new(point.x, point.y, point.z)]);
    let matrix =
        Mat::from_slice_2d(&<[[f64; 3]; 3]>::from(calibration.matrix.transpose())).unwrap();
    let zero = Vector::<f64>::from_slice(&[0.0; 3]);
    let distortion = Vector::<f64>::from_slice(&calibration.distortion);
    let mut pixels = Vector::<Point2d>::new();
    if calibration.model == "equidistant" {
        opencv::calib3d::fisheye_project_points_vec_def(
            &points,
            &mut pixels,
            &zero,
            &zero,
            &matrix,
            &distortion,
        )
        .unwrap();
    } else {
        opencv::calib3d::project_points_def(
            &points,
            &zero,
            &zero,
            &matrix,
            &distortion,
            &mut pixels,
        )
        .unwrap();
    }
    let pixel = pixels.get(0).unwrap();
    Vector2::new(pixel.x, pixel.y)
}

#[test]
fn every_lens_projects_as_opencv_does_inverts_and_has_the_right_jacobian() {
    for calibration in calibrations() {
        let camera = calibration.camera(false).unwrap();
        for point in points() {
            let Projected { pixel, jacobian } = camera.project_with_jacobian(&point).unwrap();
            assert!((pixel - opencv_pixel(&calibration, &point)).norm() < 1e-8, "{calibration:?}");
            assert!((camera.unproject(&pixel).unwrap() * point.z - point).norm() < 1e-8);
            assert_jacobian(&jacobian, |step| camera.project(&(point + step)).unwrap());
            let lanes = dispatch!(Level::new(), simd => {
                let rays = [0, 1, 2].map(|axis| splat(simd, point[axis]));
                camera.project_lanes(rays).map(|lane| f64::from(lane[0]))
            });
            assert!((Vector2::from(lanes) - pixel).norm() < 1e-3);
        }
    }
}

#[test]
fn points_behind_the_camera_or_past_the_fold_of_the_lens_have_no_pixel() {
    let camera = Calibration::nanoplus().camera(false).unwrap();
    assert_eq!(camera.project(&Vector3::new(0.0, 0.0, -1.0)), None);
    assert_eq!(camera.project(&Vector3::new(1.6, 0.0, 1.0)), None);
}

#[test]
fn sampling_reproduces_a_ramp_and_masks_the_outside() {
    let pixels: Vec<u8> =
        (0..20 * 24).map(|index| (index % 24 * 3 + index / 24 * 5) as u8).collect();
    let frame = Frame::new(&pixels, 20, 20, 24).unwrap();
    // The baseline level is the code that older processors run.
    for level in [Level::new(), Level::baseline()] {
        let (inside, first) = dispatch!(level, simd => {
            let columns = load(simd, &[7.25, 16.0, -1.0, f32::NAN, 1e30, 17.0, 3.0, 3.0]);
            let samples = frame.sample([columns, splat(simd, 9.5)]);
            let [across, down] = samples.gradient;
            (samples.inside.to_bitmask(), [samples.value[0], across[0], down[0]])
        });
        assert_eq!(inside, 0b1100_0011);
        assert!((Vector3::from(first) - Vector3::new(69.25, 3.0, 5.0)).norm() < 1e-3);
    }
}
