//! The tags placed so far and the frames that see them, grown outward from one frame.

use super::adjust::{Adjustment, Poses, error_px};
use super::views::View;
use crate::estimate::search::Detection;
use crate::estimate::search::{Match, pnp};
use crate::geometry::solver::minimize;
use crate::geometry::statistics::{median, rms};
use crate::geometry::{Pose, pose_from_rpy};
use crate::map::Tag;
use nalgebra::Matrix6;
use rayon::prelude::*;
use std::collections::{BTreeMap, BTreeSet, HashMap};

pub struct Network {
    pub views: Vec<View>,
    /// In the order of placing, which keeps neighbours close and so the adjustment sparse.
    pub tags: Vec<Tag>,
    /// The size of each tag that may be placed.
    pub sizes: BTreeMap<u32, f64>,
    /// The frames' poses are given.
    pub hold_frames: bool,
    pub planar: bool,
}

impl Network {
    /// Places every tag that a chain of shared frames connects with the largest group of them.
    pub fn grow(&mut self) {
        /// Errors build up as the network grows, so it is adjusted whenever it has grown by this.
        const GROWTH: f64 = 1.4;
        let group = self.largest_group();
        let members = self
            .views
            .iter_mut()
            .filter(|view| view.seen.first().is_some_and(|seen| group.contains(&seen.id)));
        if let Some(first) = members.max_by_key(|view| view.seen.len()).filter(|_| !self.hold_frames) {
            first.camera_from_map = Some(Pose::identity());
        }
        let mut adjusted = 0;
        loop {
            self.place_tags(false);
            if !self.locate_frames() {
                break;
            }
            if self.tags.len() as f64 > GROWTH * adjusted as f64 {
                self.adjust(0, 1e-2);
                adjusted = self.tags.len();
            }
        }
        // A tag that was placed from few views may sit in the mirrored solution.
        self.adjust(0, 1e-2);
        self.place_tags(true);
    }

    /// The most ids that shared frames connect.
    fn largest_group(&self) -> BTreeSet<u32> {
        let mut groups: Vec<BTreeSet<u32>> = Vec::new();
        for view in &self.views {
            let touched =
                groups.extract_if(.., |group| view.seen.iter().any(|seen| group.contains(&seen.id)));
            let mut joined = touched
                .reduce(|mut joined, mut other| {
                    joined.append(&mut other);
                    joined
                })
                .unwrap_or_default();
            joined.extend(view.seen.iter().map(|seen| seen.id));
            groups.push(joined);
        }
        groups.into_iter().max_by_key(BTreeSet::len).unwrap_or_default()
    }

    /// Moves the map's frame to a tag's, and the frames with it.
    pub fn move_origin(&mut self, tag: usize) {
        let map_from_origin = self.tags[tag].map_from_tag;
        self.tags.iter_mut().for_each(|tag| tag.map_from_tag = map_from_origin.inv_mul(&tag.map_from_tag));
        self.views
            .iter_mut()
            .filter_map(|view| view.camera_from_map.as_mut())
            .for_each(|pose| *pose *= map_from_origin);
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

    /// The reprojection error of each sighting of each placed tag.
    pub fn errors(&self) -> Vec<Vec<f64>> {
        let sightings = self.sightings();
        self.tags
            .iter()
            .map(|tag| {
                sightings
                    .get(&tag.id)
                    .into_iter()
                    .flatten()
                    .map(|(view, seen)| error_px(view, tag, seen))
                    .collect()
            })
            .collect()
    }

    /// Drops the sightings that are far worse than the usual one, and returns how many they were.
    pub fn drop_misdetections(&mut self) -> usize {
        const LEAST_PX: f64 = 2.0;
        const MEDIANS: f64 = 6.0;
        let limit = LEAST_PX.max(MEDIANS * median(self.errors().into_iter().flatten()));
        let (index, mut dropped) = (self.index(), 0);
        for view in self.views.iter_mut().filter(|view| view.camera_from_map.is_some()) {
            let fits = |seen: &&Detection| {
                index.get(&seen.id).is_none_or(|tag| error_px(view, &self.tags[*tag], seen) <= limit)
            };
            let kept: Vec<Detection> = view.seen.iter().filter(fits).copied().collect();
            dropped += view.seen.len() - kept.len();
            view.seen = kept;
        }
        dropped
    }

    /// Adjusts until the cost would fall by less than `tolerance` px² for each sighting.
    pub fn adjust(&mut self, origin: usize, tolerance: f64) {
        let (problem, start) = self.problem(origin);
        let sightings: usize = problem.frames.iter().map(|(_, sightings)| sightings.len()).sum();
        let Some(poses) =
            minimize(&problem, start, tolerance * sightings as f64).map(|solution| solution.state)
        else {
            return;
        };
        self.tags = poses.tags;
        self.views
            .iter_mut()
            .filter_map(|view| view.camera_from_map.as_mut())
            .zip(poses.frames)
            .for_each(|(pose, adjusted)| *pose = adjusted);
    }

    /// Each tag's covariance in its own frame, with the noise that the residuals show.
    pub fn covariances(&self, origin: usize) -> Option<Vec<Matrix6<f64>>> {
        use crate::geometry::solver::Problem;
        let (problem, poses) = self.problem(origin);
        let variance = rms(self.errors().into_iter().flatten()).powi(2) / 2.0;
        Some(
            problem
                .covariances(&problem.linearize(&poses)?.1)?
                .into_iter()
                .map(|covariance| covariance * variance)
                .collect(),
        )
    }

    fn problem(&self, origin: usize) -> (Adjustment<'_>, Poses) {
        let index = self.index();
        let located = || self.views.iter().filter(|view| view.camera_from_map.is_some());
        let frames = located().map(|view| {
            // A misread id puts a tag a whole tag or more away, and no loss is robust enough for that.
            let plausible = |(tag, seen): &(usize, &Detection)| {
                self.hold_frames
                    || error_px(view, &self.tags[*tag], seen) < (seen.corners[0] - seen.corners[2]).norm()
            };
            (
                &*view.camera,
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
            origin: Some(origin).filter(|_| !self.hold_frames),
            planar: self.planar,
        };
        (
            problem,
            Poses {
                tags: self.tags.clone(),
                frames: located().filter_map(|view| view.camera_from_map).collect(),
            },
        )
    }

    fn index(&self) -> HashMap<u32, usize> {
        self.tags.iter().enumerate().map(|(index, tag)| (tag.id, index)).collect()
    }

    /// Each id's sightings in the frames whose pose is known.
    fn sightings(&self) -> BTreeMap<u32, Vec<(&View, &Detection)>> {
        let mut sightings: BTreeMap<u32, Vec<_>> = BTreeMap::new();
        for view in self.views.iter().filter(|view| view.camera_from_map.is_some()) {
            view.seen.iter().for_each(|seen| sightings.entry(seen.id).or_default().push((view, seen)));
        }
        sightings
    }

    /// Places each new tag, or each tag `again`, where one frame puts it: the frame whose answer
    /// the others bear out best.
    fn place_tags(&mut self, again: bool) {
        const STARTS: usize = 8;
        const JUDGES: usize = 30;
        let index = self.index();
        let place = |(id, sightings): (&u32, &Vec<(&View, &Detection)>)| {
            let current = index.get(id).map(|tag| self.tags[*tag]);
            let at_origin = Tag {
                id: *id,
                size: *self.sizes.get(id).filter(|_| again || current.is_none())?,
                map_from_tag: Pose::identity(),
            };
            let some = |count: usize| sightings.iter().step_by(sightings.len().div_ceil(count));
            let starts = some(STARTS).flat_map(|(view, seen)| {
                let in_map = |camera_from_tag| {
                    Some(Tag { map_from_tag: view.camera_from_map?.inv_mul(&camera_from_tag), ..at_origin })
                };
                pnp::planar_solutions(&[(at_origin, **seen)], &view.camera).into_iter().filter_map(in_map)
            });
            let judged = starts.chain(current).map(|tag| {
                (median(some(JUDGES).map(|(view, seen)| error_px(view, &tag, seen).min(1e6))), tag)
            });
            judged.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, tag)| tag)
        };
        for tag in self.sightings().par_iter().filter_map(place).collect::<Vec<Tag>>() {
            match index.get(&tag.id) {
                Some(known) => self.tags[*known] = tag,
                None => self.tags.push(tag),
            }
        }
    }

    /// Locates the frames that see the most placed tags. Returns whether there were any.
    fn locate_frames(&mut self) -> bool {
        const PLENTY: usize = 4;
        let (index, tags) = (self.index(), &self.tags);
        let matches = |view: &View| {
            view.seen
                .iter()
                .filter_map(|seen| Some((tags[*index.get(&seen.id)?], *seen)))
                .collect::<Vec<Match>>()
        };
        let most = self
            .views
            .iter()
            .filter(|view| view.camera_from_map.is_none())
            .map(|view| matches(view).len())
            .max()
            .unwrap_or(0);
        self.views.par_iter_mut().filter(|view| view.camera_from_map.is_none()).for_each(|view| {
            let matches = matches(view);
            if matches.len() >= most.clamp(1, PLENTY) {
                view.camera_from_map =
                    pnp::solve(&matches, &vec![false; matches.len()], &view.camera).map(|(pose, _)| pose);
                if view.camera_from_map.is_none() {
                    view.seen.clear();
                }
            }
        });
        most > 0
    }
}
