//! Grows a network outward from one frame, placing tags and locating frames in turn.

use super::network::{Network, SeenIn};
use super::reprojection::error_px;
use super::views::SurveyView;
use crate::estimate::search::pnp::Consensus;
use crate::estimate::search::{Match, pnp};
use crate::geometry::Pose;
use crate::geometry::statistics::median;
use crate::map::Tag;
use rayon::prelude::*;
use std::collections::BTreeSet;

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
        if let Some(first) =
            members.max_by_key(|view| view.seen.len()).filter(|_| !self.hold_frames)
        {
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
            let touched = groups
                .extract_if(.., |group| view.seen.iter().any(|seen| group.contains(&seen.id)));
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

    /// Places each new tag, or each tag `again`, where one frame puts it: the frame whose answer
    /// the others bear out best.
    pub fn place_tags(&mut self, again: bool) {
        const STARTS: usize = 8;
        const JUDGES: usize = 30;
        let index = self.index();
        let place = |(id, observations): (&u32, &Vec<SeenIn>)| {
            let current = index.get(id).map(|tag| self.tags[*tag]);
            let at_origin = Tag {
                id: *id,
                size: *self.sizes.get(id).filter(|_| again || current.is_none())?,
                map_from_tag: Pose::identity(),
            };
            let some =
                |count: usize| observations.iter().step_by(observations.len().div_ceil(count));
            let starts = some(STARTS).flat_map(|SeenIn { view, seen }| {
                let in_map = |camera_from_tag| {
                    Some(Tag {
                        map_from_tag: view.camera_from_map?.inv_mul(&camera_from_tag),
                        ..at_origin
                    })
                };
                pnp::planar_solutions(&[Match { tag: at_origin, seen: **seen }], &view.camera)
                    .into_iter()
                    .filter_map(in_map)
            });
            let judged = starts.chain(current).map(|tag| {
                (
                    median(
                        some(JUDGES)
                            .map(|SeenIn { view, seen }| error_px(view, &tag, seen).min(1e6)),
                    ),
                    tag,
                )
            });
            judged.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, tag)| tag)
        };
        for tag in self.observations().par_iter().filter_map(place).collect::<Vec<Tag>>() {
            match index.get(&tag.id) {
                Some(known) => self.tags[*known] = tag,
                None => self.tags.push(tag),
            }
        }
    }

    /// Locates the frames that see the most placed tags. Returns whether there were any.
    fn locate_frames(&mut self) -> bool {
        const PLENTY: usize = 4;
        let index = self.index();
        let tags = &self.tags;
        let matches = |view: &SurveyView| {
            view.seen
                .iter()
                .filter_map(|seen| Some(Match { tag: tags[*index.get(&seen.id)?], seen: *seen }))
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
                    pnp::solve(&matches, &vec![false; matches.len()], &view.camera)
                        .map(|Consensus { camera_from_map: pose, .. }| pose);
                if view.camera_from_map.is_none() {
                    view.seen.clear();
                }
            }
        });
        most > 0
    }
}
