//! Bundle adjustment: the tags' and the frames' poses that minimise the corners' reprojection error.
//!
//! Each frame's six unknowns are eliminated (the Schur complement), which leaves a sparse system in
//! the tags alone. With the frames held, it falls apart into one 6×6 problem for each tag.

use super::views::View;
use crate::camera::Camera;
use crate::estimate::search::Detection;
use crate::geometry::solver::{NormalEquations, Problem, huber};
use crate::geometry::{Pose, motion, motion_jacobian};
use crate::map::{CORNERS, Tag};
use nalgebra::{DMatrix, Matrix6, SMatrix, SVector, Vector3, Vector6};
use nalgebra_sparse::factorization::CscCholesky;
use nalgebra_sparse::{CooMatrix, CscMatrix};
use std::collections::BTreeMap;

/// Beyond this root mean square error, a sighting's pull stops growing.
const KNEE_PX: f64 = 1.5;

/// A tag's eight residuals in one frame, and their derivatives with respect to the steps in
/// `motion(step) * camera_from_map` and `map_from_tag * motion(step)`.
pub fn reproject(
    camera: &Camera,
    camera_from_map: &Pose,
    tag: &Tag,
    seen: &Detection,
) -> Option<(SVector<f64, 8>, SMatrix<f64, 8, 12>)> {
    let camera_from_tag = camera_from_map * tag.map_from_tag;
    let rotation = camera_from_tag.rotation.to_rotation_matrix().into_inner();
    let (mut residual, mut jacobian) = (SVector::<f64, 8>::zeros(), SMatrix::<f64, 8, 12>::zeros());
    for (index, [a, b]) in CORNERS.into_iter().enumerate() {
        let corner = Vector3::new(a, b, 0.0) * (tag.size / 2.0);
        let point = rotation * corner + camera_from_tag.translation.vector;
        let (pixel, projection) = camera.project_with_jacobian(&point)?;
        residual.fixed_rows_mut::<2>(2 * index).copy_from(&(pixel - seen.corners[index]));
        jacobian.fixed_view_mut::<2, 6>(2 * index, 0).copy_from(&(projection * motion_jacobian(&point)));
        jacobian
            .fixed_view_mut::<2, 6>(2 * index, 6)
            .copy_from(&(projection * rotation * motion_jacobian(&corner)));
    }
    Some((residual, jacobian))
}

/// The root mean square distance of a tag's corners from where they were seen.
pub fn error_px(view: &View, tag: &Tag, seen: &Detection) -> f64 {
    let squared = |(corner, pixel): (&nalgebra::Point3<f64>, &nalgebra::Vector2<f64>)| {
        Some((view.camera.project(&(view.camera_from_map? * corner).coords)? - pixel).norm_squared())
    };
    tag.corners()
        .iter()
        .zip(&seen.corners)
        .map(squared)
        .sum::<Option<f64>>()
        .map_or(f64::INFINITY, |sum| (sum / 4.0).sqrt())
}

#[derive(Clone)]
pub struct Poses {
    pub tags: Vec<Tag>,
    /// `camera_from_map`.
    pub frames: Vec<Pose>,
}

pub struct Adjustment<'a> {
    /// Each frame's camera, and its sightings with the index of their tag.
    pub frames: Vec<(&'a Camera, Vec<(usize, &'a Detection)>)>,
    /// The frames' poses are known.
    pub hold_frames: bool,
    /// The tag that fixes the map's frame, when the frames do not.
    pub origin: Option<usize>,
    /// Tags only slide and turn in their own plane.
    pub planar: bool,
}

pub struct Linear {
    tags: Vec<NormalEquations<6>>,
    /// Each frame's own equations, and its couplings.
    frames: Vec<(NormalEquations<6>, Couplings)>,
}

/// The blocks of the Hessian between a frame and each tag that it sees.
type Couplings = Vec<(usize, Matrix6<f64>)>;

/// The factored system in the tags, its right side, and the inverse of each frame's block.
type Reduced = (CscCholesky<f64>, DMatrix<f64>, Vec<Matrix6<f64>>);

impl Adjustment<'_> {
    /// 1 for each of a tag's unknowns that is free.
    fn freedom(&self, tag: usize) -> Vector6<f64> {
        match (self.origin == Some(tag), self.planar) {
            (true, _) => Vector6::zeros(),
            (_, true) => Vector6::new(1.0, 1.0, 0.0, 0.0, 0.0, 1.0),
            _ => Vector6::repeat(1.0),
        }
    }

    /// Each tag's covariance in its own frame, for residuals of variance 1.
    pub fn covariances(&self, linear: &Linear) -> Option<Vec<Matrix6<f64>>> {
        let (factor, ..) = self.reduce(linear, 0.0)?;
        let of_tag = |tag: usize| {
            let mut columns = DMatrix::zeros(6 * linear.tags.len(), 6);
            columns.fixed_rows_mut::<6>(6 * tag).set_diagonal(
                &nalgebra::DVector::from_column_slice(self.freedom(tag).as_slice()).fixed_rows::<6>(0),
            );
            factor.solve_mut(&mut columns);
            columns.fixed_view::<6, 6>(6 * tag, 0).into_owned()
        };
        Some((0..linear.tags.len()).map(of_tag).collect())
    }

    fn reduce(&self, linear: &Linear, damping: f64) -> Option<Reduced> {
        // The small constant keeps an unknown that nothing constrains where it is.
        let damped = |hessian: &Matrix6<f64>| {
            hessian + Matrix6::from_diagonal(&(hessian.diagonal() * damping).add_scalar(1e-6))
        };
        let mut blocks: Vec<BTreeMap<usize, Matrix6<f64>>> =
            linear.tags.iter().enumerate().map(|(tag, own)| [(tag, damped(&own.hessian))].into()).collect();
        let mut gradients: Vec<Vector6<f64>> = linear.tags.iter().map(|own| own.gradient).collect();
        let mut inverses = Vec::new();
        for (own, couplings) in &linear.frames {
            let inverse = damped(&own.hessian).cholesky()?.inverse();
            for (tag, coupling) in couplings {
                let carried = coupling * inverse;
                gradients[*tag] -= carried * own.gradient;
                for (other, other_coupling) in couplings.iter().filter(|(other, _)| other <= tag) {
                    *blocks[*tag].entry(*other).or_insert_with(Matrix6::zeros) -=
                        carried * other_coupling.transpose();
                }
            }
            inverses.push(inverse);
        }
        let size = 6 * blocks.len();
        let mut matrix = CooMatrix::new(size, size);
        for (tag, other, block) in blocks
            .iter()
            .enumerate()
            .flat_map(|(tag, row)| row.iter().map(move |(other, block)| (tag, *other, block)))
        {
            matrix.push_matrix(6 * tag, 6 * other, block);
            if other != tag {
                matrix.push_matrix(6 * other, 6 * tag, &block.transpose());
            }
        }
        let right = DMatrix::from_iterator(size, 1, gradients.iter().flatten().map(|value| -value));
        Some((CscCholesky::factor(&CscMatrix::from(&matrix)).ok()?, right, inverses))
    }
}

impl Problem for Adjustment<'_> {
    type State = Poses;
    type Linear = Linear;

    fn linearize(&self, poses: &Poses) -> Option<(f64, Linear)> {
        /// The cost of a sighting that the lens cannot project, as if it were 250 px off.
        const LOST: f64 = 3000.0;
        let (mut cost, mut linear) =
            (0.0, Linear { tags: vec![NormalEquations::default(); poses.tags.len()], frames: Vec::new() });
        for ((camera, sightings), camera_from_map) in self.frames.iter().zip(&poses.frames) {
            let (mut own, mut couplings) = (NormalEquations::default(), Vec::new());
            for (tag, seen) in sightings {
                let Some((residual, jacobian)) = reproject(camera, camera_from_map, &poses.tags[*tag], seen)
                else {
                    cost += LOST;
                    continue;
                };
                let (loss, weight) = huber(residual.norm_squared(), 4.0 * KNEE_PX * KNEE_PX);
                let (of_frame, of_tag) = (
                    jacobian.fixed_columns::<6>(0).into_owned(),
                    jacobian.fixed_columns::<6>(6) * Matrix6::from_diagonal(&self.freedom(*tag)),
                );
                cost += loss;
                linear.tags[*tag].add(&of_tag, &residual, weight);
                if !self.hold_frames {
                    own.add(&of_frame, &residual, weight);
                    couplings.push((*tag, of_tag.transpose() * of_frame * weight));
                }
            }
            linear.frames.extend((!self.hold_frames).then_some((own, couplings)));
        }
        Some((cost, linear))
    }

    fn step(&self, poses: &Poses, linear: &Linear, damping: f64) -> Option<(Poses, f64)> {
        let (factor, right, inverses) = self.reduce(linear, damping)?;
        let steps = factor.solve(&right);
        let step_of = |tag: usize| steps.fixed_view::<6, 1>(6 * tag, 0).into_owned();
        let (mut moved, mut gain) = (poses.clone(), 0.0);
        for (index, (tag, own)) in moved.tags.iter_mut().zip(&linear.tags).enumerate() {
            tag.map_from_tag *= motion(&step_of(index));
            gain -= own.gradient.dot(&step_of(index));
        }
        for ((frame, (own, couplings)), inverse) in moved.frames.iter_mut().zip(&linear.frames).zip(inverses)
        {
            let step = -inverse
                * couplings
                    .iter()
                    .fold(own.gradient, |sum, (tag, coupling)| sum + coupling.transpose() * step_of(*tag));
            *frame = motion(&step) * *frame;
            gain -= own.gradient.dot(&step);
        }
        gain.is_finite().then_some((moved, gain))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::camera::calibration::Calibration;
    use crate::geometry::{numeric::assert_jacobian, pose_from_rpy};

    #[test]
    fn the_jacobian_is_right_for_the_frame_and_for_the_tag() {
        let camera = Calibration::nanoplus().camera(false).unwrap();
        let (pose, tag) = (
            pose_from_rpy([0.1, 0.0, 1.2], [3.0, 0.1, 0.4]),
            Tag { id: 0, size: 0.2, map_from_tag: pose_from_rpy([0.2, 0.1, 0.0], [0.2, 0.1, 1.0]) },
        );
        let seen = Detection::new(
            0,
            [[100.0, 140.0], [140.0, 140.0], [140.0, 100.0], [100.0, 100.0]].map(Into::into),
            &camera,
        )
        .unwrap();
        assert_jacobian(&reproject(&camera, &pose, &tag, &seen).unwrap().1, |step| {
            let moved =
                Tag { map_from_tag: tag.map_from_tag * motion(&step.fixed_rows::<6>(6).into()), ..tag };
            reproject(&camera, &(motion(&step.fixed_rows::<6>(0).into()) * pose), &moved, &seen).unwrap().0
        });
    }
}
