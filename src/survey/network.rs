//! The tags placed so far and the frames that see them, and their adjustment.

use super::adjust::{Adjustment, Anchor, SurveyCovariances, SurveyUnknowns};
use super::intrinsics::{Intrinsics, READOUT};
use super::lens::Belief;
use super::reprojection::error_px;
use super::views::SurveyView;
use crate::estimate::search::Detection;
use crate::geometry::Plane;
use crate::geometry::solver::minimize;
use crate::geometry::statistics::{mean, median};
use crate::geometry::{Stamp, pose_from_rpy, seconds, step_of};
use crate::map::{Tag, plane_of};
use nalgebra::UnitQuaternion;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

/// In a video, a tag's errors last about this long, so the frames within it count as one.
const ERRORS_LAST: Stamp = 1_000_000_000;

#[derive(Clone, Default)]
pub struct Network {
    pub views: Vec<SurveyView>,
    /// In the order of placing, which keeps neighbours close and so the adjustment sparse.
    pub tags: Vec<Tag>,
    /// The size of each tag that may be placed.
    pub sizes: BTreeMap<u32, f64>,
    /// The frames' poses are given.
    pub hold_frames: bool,
    pub planar: bool,
    /// Even observations that are whole tags away pull on the network.
    pub admits_all: bool,
    pub anchors: BTreeMap<u32, Anchor>,
    /// The lens of all the views, while it is free.
    pub lens: Option<(Intrinsics, Belief)>,
}

pub struct Posed<'a> {
    pub adjustment: Adjustment<'a>,
    pub start: SurveyUnknowns,
}

/// A tag as one frame saw it.
#[derive(Clone, Copy)]
pub struct SeenIn<'a> {
    pub view: &'a SurveyView,
    pub seen: &'a Detection,
}

impl Network {
    /// Gives every view this lens.
    pub fn look_through(&mut self, lens: Intrinsics, belief: Belief) {
        let Some(camera) = lens.camera().map(Arc::new) else { return };
        for view in &mut self.views {
            // A corner that this lens cannot reach keeps its old ray, which only ever starts a
            // search.
            for seen in view.seen.iter_mut().chain(&mut view.left_out) {
                *seen = Detection::new(seen.id, seen.corners, &camera).unwrap_or(*seen);
            }
            view.camera = Arc::clone(&camera);
            view.readout_motion.readout_s = lens.values[READOUT];
        }
        self.lens = Some((lens, belief));
    }

    /// Gives each view the velocity between its neighbours in time, if it is a frame of a video.
    pub fn find_velocities(&mut self) {
        /// Over a shorter time either way, the velocity's effect on the poses would feed back on
        /// it.
        const NEIGHBOUR_REACH: Stamp = 45_000_000;
        const FARTHEST: Stamp = 250_000_000;
        let poses: Vec<_> = self
            .views
            .iter()
            .filter_map(|view| Some((view.stamp, view.camera_from_map?)))
            .collect();
        for (index, view) in
            self.views.iter_mut().filter(|view| view.camera_from_map.is_some()).enumerate()
        {
            let (now, here) = poses[index];
            let is_near = |(stamp, _): &&(Stamp, _)| stamp.abs_diff(now) < FARTHEST as u64;
            let has_reached =
                |(stamp, _): &&(Stamp, _)| stamp.abs_diff(now) >= NEIGHBOUR_REACH as u64;
            let sides = [
                poses[..index].iter().rev().take_while(is_near).find(has_reached),
                poses[index..].iter().take_while(is_near).find(has_reached),
            ];
            let slopes = sides.map(|side| {
                side.map(|(stamp, pose)| {
                    (step_of(&(pose / here)) / seconds(stamp - now), seconds(stamp - now).abs())
                })
            });
            view.readout_motion.velocity = match slopes {
                [Some((before, early)), Some((after, late))] => {
                    before.lerp(&after, early / (early + late))
                }
                [one, other] => one.or(other).unwrap_or_default().0,
            };
        }
    }

    /// The variance that a residual counts as having: what they show, times the frames that count
    /// as one.
    fn variance_px2(&self) -> f64 {
        /// The median error of an observation is about this many standard deviations of one
        /// residual.
        const MEDIAN_SIGMAS: f64 = 1.1;
        const LEAST_PX: f64 = 0.01;
        let sigma_px =
            (median(self.errors().into_iter().flatten()) / MEDIAN_SIGMAS).clamp(LEAST_PX, 1e3);
        let moments = self.views.chunk_by(|a, b| a.stamp / ERRORS_LAST == b.stamp / ERRORS_LAST);
        Some(sigma_px * sigma_px * mean(moments.map(|views| views.len() as f64)))
            .filter(|variance| variance.is_finite())
            .unwrap_or(1.0)
    }

    /// Moves the map's frame to a tag's, and the frames with it. If most tags lie on one floor with
    /// that tag, the plane z = 0 is theirs: a sheet with one edge lifted must not tilt the whole
    /// map.
    pub fn move_origin(&mut self, tag: usize) {
        let origin = self.tags[tag];
        let mut map_from_origin = self.tags[tag].map_from_tag;
        let on_floor: Vec<Tag> = self
            .tags
            .iter()
            .copied()
            .filter(|other| other.lies_beside(&origin.centre(), &origin.normal()))
            .collect();
        if 2 * on_floor.len() > self.tags.len() {
            let Plane { point: middle, normal } = plane_of(&on_floor, &origin.normal());
            map_from_origin.rotation = UnitQuaternion::rotation_between(&origin.normal(), &normal)
                .unwrap_or_default()
                * map_from_origin.rotation;
            map_from_origin.translation.vector -= normal * normal.dot(&(origin.centre() - middle));
        }
        for tag in &mut self.tags {
            tag.map_from_tag = map_from_origin.inv_mul(&tag.map_from_tag);
        }
        for pose in self.views.iter_mut().filter_map(|view| view.camera_from_map.as_mut()) {
            *pose *= map_from_origin;
        }
    }

    /// Lays every tag on the plane z = 0, and keeps it there.
    pub fn flatten(&mut self) {
        self.planar = true;
        for tag in &mut self.tags {
            tag.map_from_tag = pose_from_rpy(
                [tag.centre().x, tag.centre().y, 0.0],
                [0.0, 0.0, tag.map_from_tag.rotation.euler_angles().2],
            );
        }
    }

    /// The reprojection error of each observation of each placed tag.
    pub fn errors(&self) -> Vec<Vec<f64>> {
        let observations = self.observations();
        self.tags
            .iter()
            .map(|tag| {
                observations
                    .get(&tag.id)
                    .into_iter()
                    .flatten()
                    .map(|SeenIn { view, seen }| error_px(view, tag, seen))
                    .collect()
            })
            .collect()
    }

    /// Adjusts until the cost would fall by less than `tolerance` px² for each observation.
    pub fn adjust(&mut self, origin: usize, tolerance: f64) {
        let Posed { adjustment: problem, start } = self.problem(origin);
        let observations: usize =
            problem.frames.iter().map(|(_, observations)| observations.len()).sum();
        let Some(found) = minimize(&problem, start, tolerance * observations as f64)
            .map(|solution| solution.state)
        else {
            return;
        };
        self.tags = found.tags;
        let poses = self.views.iter_mut().filter_map(|view| view.camera_from_map.as_mut());
        for (pose, adjusted) in poses.zip(found.frames) {
            *pose = adjusted;
        }
        if let Some((lens, (_, belief))) = found.lens.zip(self.lens.clone()) {
            self.look_through(lens, belief);
        }
    }

    /// Each tag's covariance in its own frame, and the lens's.
    pub fn covariances(&self, origin: usize) -> Option<SurveyCovariances> {
        let Posed { adjustment: problem, start: unknowns } = self.problem(origin);
        problem.covariances(&unknowns)
    }

    fn problem(&self, origin: usize) -> Posed<'_> {
        let index = self.index();
        let located = || self.views.iter().filter(|view| view.camera_from_map.is_some());
        let frames = located().map(|view| {
            // A misread id puts a tag a whole tag or more away, and no loss is robust enough for
            // that.
            let plausible = |(tag, seen): &(usize, &Detection)| {
                self.hold_frames
                    || self.admits_all
                    || error_px(view, &self.tags[*tag], seen)
                        < (seen.corners[0] - seen.corners[2]).norm()
            };
            (
                view,
                view.seen
                    .iter()
                    .filter_map(|seen| Some((*index.get(&seen.id)?, seen)))
                    .filter(plausible)
                    .collect(),
            )
        });
        let problem = Adjustment {
            frames: frames.collect(),
            hold_frames: self.hold_frames,
            origin: Some(origin).filter(|_| !self.hold_frames && self.anchors.is_empty()),
            planar: self.planar,
            anchors: &self.anchors,
            belief: self.lens.as_ref().map(|(_, belief)| belief),
            variance_px2: self.variance_px2(),
        };
        Posed {
            adjustment: problem,
            start: SurveyUnknowns {
                lens: self.lens.as_ref().map(|(lens, _)| *lens),
                tags: self.tags.clone(),
                frames: located().filter_map(|view| view.camera_from_map).collect(),
            },
        }
    }

    pub fn index(&self) -> HashMap<u32, usize> {
        self.tags.iter().enumerate().map(|(index, tag)| (tag.id, index)).collect()
    }

    /// Each id's observations in the frames whose pose is known.
    pub fn observations(&self) -> BTreeMap<u32, Vec<SeenIn<'_>>> {
        let mut observations: BTreeMap<u32, Vec<_>> = BTreeMap::new();
        for view in self.views.iter().filter(|view| view.camera_from_map.is_some()) {
            for seen in &view.seen {
                observations.entry(seen.id).or_default().push(SeenIn { view, seen });
            }
        }
        observations
    }
}
