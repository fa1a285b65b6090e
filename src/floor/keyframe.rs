//! A keyframe: its patches, where each lies on the floor, and where a later frame shows it.

use super::consensus::{self, Flow};
use super::filter::{Filter, Step, StepCovariance};
use super::patch::{Patch, PatchMatch, REACH_PX};
use super::{FloorView, Lost, Plane};
use crate::camera::Projected;
use crate::camera::frame::Frame;
use crate::camera::pyramid::Pyramid;
use crate::geometry::{Pose, motion_jacobian, moved};
use nalgebra::{Matrix2, Matrix3, Matrix3x6, Point3, SMatrix, Vector2, Vector3, Vector6};
use std::ops::Range;

/// The coarsest level still has room for a few patches, and the finest is no finer than is needed.
pub const LEAST_SIDE_PX: usize = 24;
const MOST_SIDE_PX: usize = 200;
/// Root mean square gradients, in grey levels a pixel. A patch under the first is not worth
/// following. One over the second is more than noise, so if it is not found again, that speaks
/// against the motion.
const FAINT: f64 = 0.4;
const STRONG: f64 = 4.0;
/// Fewer might agree by chance.
const LEAST_PATCHES: usize = 3;

/// A frame's pixels, kept for later.
#[derive(Default)]
pub struct Pixels {
    bytes: Vec<u8>,
    size: [usize; 2],
}

impl Pixels {
    pub fn copy(&mut self, frame: &Frame) {
        self.bytes.clear();
        for row in frame.rows() {
            self.bytes.extend_from_slice(row);
        }
        self.size = [frame.width, frame.height];
    }

    fn frame(&self) -> Option<Frame<'_>> {
        Frame::new(&self.bytes, self.size[0], self.size[1], self.size[0])
    }
}

/// A patch of the keyframe.
struct Feature {
    level: usize,
    /// In the whole frame's pixels.
    pixel: Vector2<f64>,
    /// Its line of sight in the keyframe's body frame, and how that changes with the pixel.
    origin: Point3<f64>,
    direction: Vector3<f64>,
    per_pixel: SMatrix<f64, 3, 2>,
    is_strong: bool,
    /// What lay here moved unlike the floor on the way to this keyframe, as a shadow, a reflection
    /// or a box does.
    is_suspect: bool,
    /// The same, in the last frame that could tell. Either takes its vote away.
    strays: bool,
    /// Where it was in the last frame that was followed, if it had a say there.
    last_pixel: Option<Vector2<f64>>,
}

impl Feature {
    fn votes(&self) -> bool {
        !self.is_suspect && !self.strays
    }
}

/// What one search of a frame found.
pub struct Search {
    filter: Filter,
    prior: StepCovariance,
    step: Step,
    /// For each feature that has a say: where it should be, and its match if it has one.
    seen: Vec<Option<(Vector2<f64>, Option<PatchMatch>)>>,
    /// Of the features that vote, as are the two counts.
    flows: Vec<Flow>,
    voters: usize,
    pub agreeing: usize,
}

impl Search {
    /// So many patches agree that no other motion could do much better.
    pub fn is_clear(&self) -> bool {
        self.agreeing >= LEAST_PATCHES && 5 * self.agreeing >= 4 * self.voters
    }
}

pub struct Keyframe {
    pixels: Pixels,
    pyramid: Pyramid,
    features: Vec<Feature>,
    pub plane: Plane,
}

/// The finest level and all coarser ones.
fn levels(frame: &Frame) -> Range<usize> {
    Pyramid::levels(frame, MOST_SIDE_PX) - 1..Pyramid::levels(frame, LEAST_SIDE_PX)
}

fn to_level(pixel: &Vector2<f64>, level: usize) -> Vector2<f64> {
    (pixel.add_scalar(0.5) / zoom(level)).add_scalar(-0.5)
}

fn from_level(pixel: &Vector2<f64>, level: usize) -> Vector2<f64> {
    (pixel.add_scalar(0.5) * zoom(level)).add_scalar(-0.5)
}

fn zoom(level: usize) -> f64 {
    f64::from(1 << level)
}

/// The best-textured place in each cell of a grid over the image, and its root mean square
/// gradient.
fn textured_places<'a>(image: &'a Frame) -> impl Iterator<Item = (Vector2<f64>, f64)> + 'a {
    const MOST_CELLS: f64 = 70.0;
    const LEAST_CELL_PX: f64 = 6.0;
    /// An edge fixes one direction, and counts for this share of a corner.
    const EDGE_WORTH: f64 = 0.1;
    let room =
        Vector2::new(image.width as f64, image.height as f64).add_scalar(-1.0 - 2.0 * REACH_PX);
    let side = (room.product() / MOST_CELLS).sqrt().max(LEAST_CELL_PX);
    let [columns, rows] = [room.x, room.y].map(|length| (length / side).ceil() as usize);
    let cell = Vector2::new(room.x / columns as f64, room.y / rows as f64);
    let tries = (side / 8.0).ceil().min(3.0) as usize;
    (0..columns * rows).filter_map(move |index| {
        let candidates = (0..tries * tries).filter_map(|inner| {
            let within = Vector2::new(inner % tries, inner / tries)
                .map(|step| (step as f64 + 0.5) / tries as f64);
            let place = (Vector2::new(index % columns, index / columns).cast() + within)
                .component_mul(&cell)
                .add_scalar(REACH_PX);
            let texture = Patch::read(image, &place, &Matrix2::identity())?.texture();
            Some((
                texture.determinant().max(0.0).sqrt() + EDGE_WORTH * texture.trace(),
                place,
                texture.trace().sqrt(),
            ))
        });
        candidates
            .max_by(|a, b| a.0.total_cmp(&b.0))
            .map(|(_, place, gradient)| (place, gradient))
            .filter(|best| best.1 > FAINT)
    })
}

impl Keyframe {
    /// `twist` is the body's, in its own frame. `view` gives all but the pixels and the mount.
    pub fn new(
        pixels: Pixels,
        body_from_camera: &Pose,
        twist: &Vector6<f64>,
        plane: Plane,
        view: &FloorView,
    ) -> Self {
        let mut pyramid = Pyramid::default();
        let mut features = Vec::new();
        if let Some(frame) = pixels.frame() {
            pyramid.build(&frame, LEAST_SIDE_PX);
            for level in levels(&frame) {
                features.extend(textured_places(&pyramid.level(&frame, level)).filter_map(
                    |(place, gradient)| {
                        let pixel = from_level(&place, level);
                        let ray = view.camera.unproject(&pixel)?;
                        let slope = view
                            .camera
                            .project_with_jacobian(&ray)?
                            .jacobian
                            .fixed_columns::<2>(0)
                            .try_inverse()?;
                        let mount = moved(&Pose::identity(), twist * view.row_time_s(pixel.y))
                            * body_from_camera;
                        Some(Feature {
                            level,
                            pixel,
                            origin: mount * Point3::origin(),
                            direction: mount * ray,
                            per_pixel: mount
                                .rotation
                                .to_rotation_matrix()
                                .matrix()
                                .fixed_columns::<2>(0)
                                * slope,
                            is_strong: gradient > STRONG,
                            is_suspect: false,
                            strays: false,
                            last_pixel: None,
                        })
                    },
                ));
            }
        }
        Self { pixels, pyramid, features, plane }
    }

    /// A keyframe of the frame that was followed last. A patch is suspect if the nearest one
    /// strayed there.
    pub fn renew(&mut self, twist: &Vector6<f64>, view: &FloorView) {
        let mut pixels = std::mem::take(&mut self.pixels);
        pixels.copy(view.frame);
        let mut next = Self::new(pixels, &view.body_from_camera, twist, self.plane, view);
        for feature in &mut next.features {
            let judged = self.features.iter().filter(|old| old.level <= feature.level);
            let distances = judged.filter_map(|old| {
                Some(((old.last_pixel? - feature.pixel).norm_squared(), old.strays))
            });
            feature.is_suspect =
                distances.min_by(|a, b| a.0.total_cmp(&b.0)).is_some_and(|nearest| nearest.1);
        }
        *self = next;
    }

    /// Takes the vote from patches that have stayed where they were in the image, though the
    /// `filter` knows that the floor has moved. The vehicle's own shadow may be most of what there
    /// is to see.
    pub fn suspect_the_still(&mut self, view: &FloorView, pyramid: &Pyramid, filter: &Filter) {
        let Some(key_frame) = self.pixels.frame() else { return };
        let motion = Hypothesis::new(filter, Step::zeros(), self.plane, view);
        for feature in &mut self.features {
            let level = feature.level;
            let place = to_level(&feature.pixel, feature.level);
            let is_still = || {
                let expected = (to_level(&motion.transfer(feature, feature.pixel.y)?.pixel, level)
                    - place)
                    .norm();
                let patch = Patch::read(
                    &self.pyramid.level(&key_frame, level),
                    &place,
                    &Matrix2::identity(),
                )?;
                let found = patch.find(&pyramid.level(view.frame, level), &place, 0.0)?;
                Some(expected > 1.0 && (found.centre - place).norm() < expected / 4.0)
            };
            feature.is_suspect = is_still() == Some(true);
        }
    }

    /// Looks for the patches where the `filter` predicts them, from the coarsest level to the
    /// finest.
    pub fn search(
        &self,
        view: &FloorView,
        pyramid: &Pyramid,
        filter: Filter,
    ) -> Result<Search, Lost> {
        let (key_frame, prior) = self.pixels.frame().zip(filter.prior()).ok_or(Lost::NoStart)?;
        let mut step = Step::zeros();
        let mut flows = Vec::new();
        let mut seen = vec![None; self.features.len()];
        for level in levels(&key_frame).rev() {
            let images = [self.pyramid.level(&key_frame, level), pyramid.level(view.frame, level)];
            let motion = Hypothesis::new(&filter, step, self.plane, view);
            flows.clear();
            for (feature, seen) in self.features.iter().zip(&mut seen) {
                if feature.level == level {
                    *seen = motion
                        .search(feature, &images)
                        .filter(|(_, found)| feature.is_strong || found.is_some());
                }
                flows.extend(
                    seen.filter(|_| feature.votes())
                        .and_then(|(_, found)| motion.flow(feature, &found?)),
                );
            }
            step = consensus::step(&flows, &prior, &step);
        }
        let voters = self
            .features
            .iter()
            .zip(&seen)
            .filter(|(feature, seen)| feature.votes() && seen.is_some())
            .count();
        let agreeing = flows.iter().filter(|flow| flow.agrees(&step)).count();
        Ok(Search { filter, prior, step, seen, flows, voters, agreeing })
    }

    /// The filter as a search corrects it, if enough of the patches agree.
    pub fn accept(&mut self, search: Search, view: &FloorView) -> Result<Filter, Lost> {
        /// By this share of the view, what moves with the camera has parted from the floor.
        const TELLING_SHIFT: f64 = 0.02;
        /// As a share of the range. Patches along one line leave the motion more uncertain than
        /// this, and unchecked.
        const LOOSEST: f64 = 0.05;
        let Search { mut filter, prior, step, seen, flows, voters, agreeing } = search;
        if agreeing < LEAST_PATCHES || 3 * agreeing < voters {
            let is_bare = seen.iter().flatten().count() < 3 * LEAST_PATCHES;
            return Err(if is_bare { Lost::Bare } else { Lost::Disagrees });
        }
        let motion = Hypothesis::new(&filter, step, self.plane, view);
        let [key, now] = [motion.key, motion.pose].map(|pose| pose * view.body_from_camera);
        let is_telling = self.plane.view_change(&key, &now) > TELLING_SHIFT;
        for (feature, seen) in self.features.iter_mut().zip(seen) {
            feature.last_pixel = seen.map(|(pixel, _)| pixel);
            if let Some((_, found)) = seen.filter(|_| is_telling) {
                // An edge that lies along the motion agrees with it, whether it is on the floor or
                // not.
                let has_moved = |found: &PatchMatch| {
                    (found.whitening * (found.centre - feature.pixel)).norm_squared()
                        > consensus::GATE
                };
                let flow = found.filter(has_moved).and_then(|found| motion.flow(feature, &found));
                feature.strays = !flow.is_some_and(|flow| flow.agrees(&step));
            }
        }
        let (step, posterior) =
            consensus::posterior(&flows, &prior, &step).ok_or(Lost::Disagrees)?;
        let shift = |axis: usize| Step::ith(6 + axis, 1.0) - Step::ith(axis, 1.0);
        let variance: f64 = (0..3).map(shift).map(|shift| shift.dot(&(posterior * shift))).sum();
        if variance.sqrt() > LOOSEST * self.plane.distance(&now) {
            return Err(Lost::Bare);
        }
        filter.accept(&prior, &step, &posterior);
        Ok(filter)
    }
}

/// One guess at the motion from the keyframe to a frame: the filter's, after a `step`.
struct Hypothesis<'a> {
    key: Pose,
    pose: Pose,
    twist: Vector6<f64>,
    step: Step,
    plane: Plane,
    view: &'a FloorView<'a>,
}

/// Where a feature should appear, and the derivatives of that by the step and by its pixel in the
/// keyframe.
struct Transfer {
    pixel: Vector2<f64>,
    by_step: SMatrix<f64, 2, 12>,
    by_pixel: Matrix2<f64>,
}

impl<'a> Hypothesis<'a> {
    fn new(filter: &Filter, step: Step, plane: Plane, view: &'a FloorView) -> Self {
        let (key, pose) = filter.poses_after(&step);
        Self { key, pose, twist: filter.twist, step, plane, view }
    }

    /// Along the feature's line of sight to the plane, and into the frame at the time when `row`
    /// was read.
    fn transfer(&self, feature: &Feature, row: f64) -> Option<Transfer> {
        let origin = self.key * feature.origin;
        let direction = self.key * feature.direction;
        let normal = self.plane.normal;
        let range = self.plane.range(&origin, &direction)?;
        let point = origin + direction * range;
        let pose = moved(&self.pose, self.twist * self.view.row_time_s(row));
        let camera_from_map = (pose * self.view.body_from_camera).inverse();
        let Projected { pixel, jacobian: projection } =
            self.view.camera.project_with_jacobian(&(camera_from_map * point).coords)?;
        let by_point = projection * camera_from_map.rotation.to_rotation_matrix();
        let on_plane = by_point
            * (Matrix3::identity() - direction * normal.transpose() / normal.dot(&direction));
        let carried = |by: &Pose| -> Matrix3x6<f64> {
            motion_jacobian(&(point.coords - by.translation.vector))
        };
        let mut by_step = SMatrix::<f64, 2, 12>::zeros();
        by_step.fixed_columns_mut::<6>(0).copy_from(&(on_plane * carried(&self.key)));
        by_step.fixed_columns_mut::<6>(6).copy_from(&-(by_point * carried(&pose)));
        Some(Transfer {
            pixel,
            by_step,
            by_pixel: on_plane * self.key.rotation.to_rotation_matrix() * feature.per_pixel * range,
        })
    }

    /// `None` if the feature is out of view. The `images` are the keyframe's and the frame's at its
    /// level.
    fn search(
        &self,
        feature: &Feature,
        [key, image]: &[Frame; 2],
    ) -> Option<(Vector2<f64>, Option<PatchMatch>)> {
        /// No match is better than this, in its level's pixels.
        const MATCH_SIGMA_PX: f64 = 0.08;
        /// An uneven floor and an imperfect lens change each patch's shift by about this share.
        const SHIFT_SIGMA: f64 = 0.005;
        let level = feature.level;
        let Transfer { pixel, by_pixel, .. } = self.transfer(feature, feature.pixel.y)?;
        let start = to_level(&pixel, level);
        let last = Vector2::new(image.width as f64 - 1.0, image.height as f64 - 1.0);
        (start.inf(&(last - start)).min() > REACH_PX).then_some(())?;
        let patch = Patch::read(key, &to_level(&feature.pixel, level), &by_pixel.try_inverse()?)?;
        let least_sigma_px =
            MATCH_SIGMA_PX.hypot(SHIFT_SIGMA * (pixel - feature.pixel).norm() / zoom(level));
        let found = patch
            .find(image, &start, least_sigma_px)
            .filter(|found| found.whitening != Matrix2::zeros());
        Some((
            pixel,
            found.map(|found| PatchMatch {
                centre: from_level(&found.centre, level),
                whitening: found.whitening / zoom(level),
            }),
        ))
    }

    fn flow(
        &self,
        feature: &Feature,
        PatchMatch { centre, whitening }: &PatchMatch,
    ) -> Option<Flow> {
        let transfer = self.transfer(feature, centre.y)?;
        let jacobian = whitening * transfer.by_step;
        Some(Flow {
            jacobian,
            residual: whitening * (transfer.pixel - centre) - jacobian * self.step,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geometry::{numeric::assert_jacobian, pose_from_rpy};
    use crate::testing::{TestRig, above};

    #[test]
    fn a_transfer_and_its_jacobians_agree() {
        let rig = TestRig { scribbles: true, ..TestRig::new() };
        let pose = above(0.9, [0.1, -0.2, 0.7]);
        let grey = rig.film(&[pose]).remove(0);
        let mut pixels = Pixels::default();
        let frame = &grey.frame();
        let body_from_camera = rig.setup.camera.mount.body_from_sensor;
        let view = FloorView {
            frame,
            camera: &rig.camera,
            body_from_camera,
            readout_s: 0.0,
            stamp: 0,
            rate: None,
        };
        let plane =
            Plane { point: Point3::origin(), normal: Vector3::new(0.0, 0.1, 1.0).normalize() };
        pixels.copy(frame);
        let mut feature = Keyframe::new(pixels, &body_from_camera, &Vector6::zeros(), plane, &view)
            .features
            .remove(20);
        let mut filter = Filter::new(pose, &SMatrix::identity());
        filter.pose *= pose_from_rpy([0.05, 0.02, -0.1], [0.02, 0.03, 0.1]);
        let at = |step, feature: &Feature| {
            Hypothesis::new(&filter, step, plane, &view).transfer(feature, 0.0).unwrap()
        };
        let transfer = at(Step::zeros(), &feature);
        assert_jacobian(&transfer.by_step, |step| at(step, &feature).pixel);
        for axis in 0..2 {
            feature.direction = body_from_camera
                * rig.camera.unproject(&(feature.pixel + Vector2::ith(axis, 1e-3))).unwrap();
            assert!(
                ((at(Step::zeros(), &feature).pixel - transfer.pixel) / 1e-3
                    - transfer.by_pixel.column(axis))
                .norm()
                    < 1e-4
            );
        }
    }
}
