//! Which observations to leave out. One that does not fit may be the evidence that the network is
//! wrong, so the network first gets every chance to fit it, and what is left out is judged again
//! later.

use super::ROUGH;
use super::network::Network;
use super::reprojection::error_px;
use super::views::SurveyView;
use crate::estimate::search::{Detection, Match, pnp};
use crate::geometry::statistics::median;
use rayon::prelude::*;
use std::collections::BTreeMap;

impl Network {
    /// An observation that is further off than this is an outlier.
    fn limit_px(&self) -> f64 {
        const LEAST_LIMIT_PX: f64 = 2.0;
        const MEDIANS: f64 = 6.0;
        LEAST_LIMIT_PX.max(MEDIANS * median(self.errors().into_iter().flatten()))
    }

    /// The sum of squared errors, in which no observation counts for more than an outlier at
    /// `limit_px`.
    pub fn cost(&self, limit_px: f64) -> f64 {
        self.errors().into_iter().flatten().map(|error| error.min(limit_px).powi(2)).sum()
    }

    /// Tries each frame and tag in its other solution, and closes loops, for as long as that helps.
    pub fn mend(&mut self, origin: usize) {
        const MOST_ROUNDS: usize = 4;
        for _ in 0..MOST_ROUNDS {
            let limit_px = self.limit_px();
            let mut trial = self.clone();
            let has_outliers = self.errors().into_iter().flatten().any(|error| error > limit_px);
            if !trial.relocate_frames(limit_px) && !has_outliers {
                return;
            }
            trial.place_tags(true);
            // Drift may have put the two ends of a loop tags apart. The chain between them is soft,
            // and yields.
            for admits_all in [true, false] {
                trial.admits_all = admits_all;
                trial.adjust(origin, ROUGH);
                trial.relocate_frames(limit_px);
            }
            if trial.cost(limit_px) > 0.99 * self.cost(limit_px) {
                // A misread id is no loop, and has bent the trial.
                if self.relocate_frames(limit_px) {
                    self.adjust(origin, ROUGH);
                }
                return;
            }
            *self = trial;
        }
    }

    /// Moves each frame to another planar solution if that fits clearly better. Returns whether any
    /// moved.
    fn relocate_frames(&mut self, limit_px: f64) -> bool {
        const CLEARLY: f64 = 0.7;
        let index = self.index();
        let tags = &self.tags;
        let is_free = !self.hold_frames;
        let relocate = |view: &mut SurveyView| {
            let matches: Vec<Match> = view
                .seen
                .iter()
                .filter_map(|seen| Some(Match { tag: tags[*index.get(&seen.id)?], seen: *seen }))
                .collect();
            let cost = |view: &SurveyView| {
                matches
                    .iter()
                    .map(|Match { tag, seen }| {
                        error_px(view, tag, seen).min(4.0 * limit_px).powi(2)
                    })
                    .sum::<f64>()
            };
            let mut least = CLEARLY * cost(view);
            let earlier = view.camera_from_map;
            for pose in pnp::planar_solutions(&matches, &view.camera) {
                let best = view.camera_from_map.replace(pose);
                if cost(view) < least
                    && earlier
                        .is_some_and(|earlier| earlier.rotation.angle_to(&pose.rotation) > 0.02)
                {
                    least = cost(view);
                } else {
                    view.camera_from_map = best;
                }
            }
            view.camera_from_map != earlier
        };
        self.views
            .par_iter_mut()
            .filter(|view| is_free && view.camera_from_map.is_some())
            .map(relocate)
            .filter(|moved| *moved)
            .count()
            > 0
    }

    /// Sorts all observations anew into those that fit and those that are left out. Returns how
    /// many those are.
    pub fn sort_out(&mut self) -> usize {
        let limit_px = self.limit_px();
        let index = self.index();
        for view in self.views.iter_mut().filter(|view| view.camera_from_map.is_some()) {
            let fits = |seen: &Detection| {
                index
                    .get(&seen.id)
                    .is_none_or(|tag| error_px(view, &self.tags[*tag], seen) <= limit_px)
            };
            (view.seen, view.left_out) =
                view.seen.iter().chain(&view.left_out).copied().partition(fits);
        }
        self.views.iter().map(|view| view.left_out.len()).sum()
    }

    /// Misdetections come singly. These come together: tags that are far off in several frames, or
    /// in a fifth of theirs, as at a loop that has not closed; or the tags of more than a rare
    /// frame.
    pub fn left_out_together(&self) -> Option<String> {
        const SEVERAL: usize = 3;
        const RARE: f64 = 0.02;
        let index = self.index();
        let errors = self.errors();
        let mut far_off = BTreeMap::<usize, usize>::new();
        for (view, seen) in
            self.views.iter().flat_map(|view| view.left_out.iter().map(move |seen| (view, seen)))
        {
            if let Some(tag) = index
                .get(&seen.id)
                .filter(|tag| error_px(view, &self.tags[**tag], seen) > seen.diagonal_px() / 4.0)
            {
                *far_off.entry(*tag).or_default() += 1;
            }
        }
        far_off.retain(|tag, count| {
            *count >= SEVERAL || (*count > 1 && 4 * *count >= errors[*tag].len())
        });
        let frames =
            self.views.iter().filter(|view| view.left_out.len() > view.seen.len().max(1)).count();
        if !far_off.is_empty() {
            let ids = Vec::from_iter(far_off.keys().map(|tag| self.tags[*tag].id));
            return Some(format!(
                "some frames show the tags {ids:?} far from where the others do, so a loop has \
                 not closed, a tag was moved, or an id is there twice; check those tags, and walk \
                 again with more tags in each view"
            ));
        }
        (frames as f64 > RARE * self.views.len() as f64).then(|| {
            format!(
                "most of the tags in {frames} of the frames do not fit the map; leave out blurred \
                 frames, check that no tag was moved, and walk again"
            )
        })
    }
}
