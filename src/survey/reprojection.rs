//! Where a frame should show a tag's corners, each at the time of its own row.

use super::intrinsics::{EDGE_BIAS, Intrinsics, READOUT};
use super::views::SurveyView;
use crate::camera::{Camera, Projected};
use crate::estimate::model::readout_motion::{ReadoutMotion, share_of_row};
use crate::estimate::search::Detection;
use crate::geometry::{Pose, motion_jacobian};
use crate::map::{CORNERS, Tag};
use nalgebra::{Point3, SMatrix, SVector, Vector2, Vector3};

/// A frame's camera, where it is and how it moves.
pub struct Eye<'a> {
    pub camera: &'a Camera,
    pub camera_from_map: Pose,
    pub readout_motion: ReadoutMotion,
    /// The same camera and readout, where they are unknowns.
    pub lens: Option<&'a Intrinsics>,
}

/// A tag's eight residuals in one frame, and their derivatives.
#[derive(Default)]
pub struct Reprojected {
    pub residual: SVector<f64, 8>,
    /// By the steps in `motion(step) * camera_from_map` and `map_from_tag * motion(step)`.
    pub of_frame: SMatrix<f64, 8, 6>,
    pub of_tag: SMatrix<f64, 8, 6>,
    pub of_lens: SMatrix<f64, 8, 12>,
}

impl Eye<'_> {
    pub fn reproject(&self, tag: &Tag, seen: &Detection) -> Option<Reprojected> {
        let camera_from_tag = self.camera_from_map * tag.map_from_tag;
        let mut all = Reprojected::default();
        let rotation = camera_from_tag.rotation.to_rotation_matrix().into_inner();
        for (index, [a, b]) in CORNERS.into_iter().enumerate() {
            let corner = Vector3::new(a, b, 0.0) * (tag.size / 2.0);
            let share = share_of_row(self.camera, seen.corners[index].y);
            let still = rotation * corner + camera_from_tag.translation.vector;
            let moved = self.readout_motion.at(share);
            let turned = moved.rotation * still;
            let point = turned + moved.translation.vector;
            let Projected { pixel, jacobian: projection } =
                self.camera.project_with_jacobian(&point)?;
            let of_still = projection * moved.rotation.to_rotation_matrix();
            all.residual.fixed_rows_mut::<2>(2 * index).copy_from(&(pixel - seen.corners[index]));
            all.of_frame
                .fixed_rows_mut::<2>(2 * index)
                .copy_from(&(of_still * motion_jacobian(&still)));
            all.of_tag
                .fixed_rows_mut::<2>(2 * index)
                .copy_from(&(of_still * rotation * motion_jacobian(&corner)));
            if let Some(lens) = self.lens {
                let mut of_lens = lens.jacobian(&point, &pixel);
                of_lens.set_column(
                    READOUT,
                    &(projection * motion_jacobian(&turned) * self.readout_motion.velocity * share),
                );
                let outward = outward(&seen.corners, index);
                of_lens.set_column(EDGE_BIAS, &outward);
                all.residual.fixed_rows_mut::<2>(2 * index).axpy(
                    lens.values[EDGE_BIAS],
                    &outward,
                    1.0,
                );
                all.of_lens.fixed_rows_mut::<2>(2 * index).copy_from(&of_lens);
            }
        }
        Some(all)
    }
}

/// How a corner moves when both of its sides move outward by a pixel.
fn outward(corners: &[Vector2<f64>; 4], index: usize) -> Vector2<f64> {
    let [one, other] =
        [1, 3].map(|step| (corners[index] - corners[(index + step) % 4]).normalize());
    (one + other) / one.perp(&other).abs()
}

/// The root mean square distance of a tag's corners from where they were seen.
pub fn error_px(view: &SurveyView, tag: &Tag, seen: &Detection) -> f64 {
    let squared = |(corner, pixel): (&Point3<f64>, &Vector2<f64>)| {
        let point = view.readout_motion.at(share_of_row(&view.camera, pixel.y))
            * (view.camera_from_map? * corner);
        Some((view.camera.project(&point.coords)? - pixel).norm_squared())
    };
    tag.corners()
        .iter()
        .zip(&seen.corners)
        .map(squared)
        .sum::<Option<f64>>()
        .map_or(f64::INFINITY, |sum| (sum / 4.0).sqrt())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::camera::calibration::Calibration;
    use crate::geometry::{motion, numeric::assert_jacobian, pose_from_rpy};
    use crate::survey::intrinsics::LensModel;

    #[test]
    fn the_jacobians_are_right_for_the_frame_the_tag_and_both_lenses() {
        let camera = Calibration::nanoplus().camera(false).unwrap();
        let pose = pose_from_rpy([0.1, 0.0, 1.2], [3.0, 0.1, 0.4]);
        let tag =
            Tag { id: 0, size: 0.2, map_from_tag: pose_from_rpy([0.2, 0.1, 0.0], [0.2, 0.1, 1.0]) };
        let corners =
            [[100.0, 190.0], [140.0, 190.0], [140.0, 150.0], [100.0, 150.0]].map(Into::into);
        let seen = Detection::new(0, corners, &camera).unwrap();
        let reproject = |lens: &Intrinsics, camera_from_map: Pose, tag: &Tag| {
            let readout_motion = ReadoutMotion {
                readout_s: lens.values[READOUT],
                velocity: [1.0, -2.0, 0.5, 2.0, 1.0, -3.0].into(),
                ..ReadoutMotion::default()
            };
            Eye {
                camera: &lens.camera().unwrap(),
                camera_from_map,
                readout_motion,
                lens: Some(lens),
            }
            .reproject(tag, &seen)
            .unwrap()
        };
        for model in [LensModel::PlumbBob, LensModel::Equidistant] {
            let lens = Intrinsics::like(&camera, Some(model), 0.03);
            let ray = Vector3::new(0.3, 0.2, 1.0);
            assert!(
                (lens.camera().unwrap().project(&ray).unwrap() - camera.project(&ray).unwrap())
                    .norm()
                    < 0.3
            );
            let at = reproject(&lens, pose, &tag);
            assert_jacobian(&at.of_frame, |step| {
                reproject(&lens, motion(&step) * pose, &tag).residual
            });
            assert_jacobian(&at.of_tag, |step| {
                reproject(
                    &lens,
                    pose,
                    &Tag { map_from_tag: tag.map_from_tag * motion(&step), ..tag },
                )
                .residual
            });
            assert_jacobian(&at.of_lens, |step| {
                reproject(&Intrinsics { values: lens.values + step, ..lens }, pose, &tag).residual
            });
        }
    }
}
