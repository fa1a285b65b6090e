//! Looks for a keyframe's features in another frame, from the coarsest level to the finest.

use super::consensus::{Flow, LEAST_PATCHES, WarpPrior, support};
use super::feature::{Feature, Tracking, Transfer};
use super::homography::{ViewPair, WarpStep};

pub struct FloorSearch {
    pub warp: WarpStep,
    /// One for each feature.
    pub trackings: Vec<Tracking>,
    /// Of the features that vote, as are the two counts.
    pub flows: Vec<Flow>,
    /// Those that were found, or are too strong to be missed.
    pub voters: usize,
    pub agreeing: usize,
    /// The same with a vote or without.
    in_view: usize,
}

struct Start {
    warp: WarpStep,
    shift_px: f64,
}

impl FloorSearch {
    pub fn run(
        features: &[Feature],
        transfer: &Transfer,
        prior: &WarpPrior,
        start: WarpStep,
    ) -> Self {
        let mut warp = start;
        let mut trackings = Vec::with_capacity(features.len());
        let mut flows = Vec::with_capacity(features.len());
        let mut voters = 0;
        let mut in_view = 0;
        for level in features.chunk_by(|a, b| a.level == b.level) {
            for feature in level {
                let tracking = transfer.look(feature, &warp);
                if feature.votes() {
                    flows.extend(tracking.flow());
                    voters += usize::from(feature.counts(&tracking));
                }
                in_view += usize::from(feature.counts(&tracking));
                trackings.push(tracking);
            }
            warp = prior.consensus(&flows, warp);
        }
        let agreeing = support(&flows, &warp);
        Self { warp, trackings, flows, voters, agreeing, in_view }
    }

    /// So many patches agree that no other motion could do much better.
    pub fn is_clear(&self) -> bool {
        self.agreeing >= LEAST_PATCHES && 5 * self.agreeing >= 4 * self.voters
    }

    /// A third of the voters agree, and they are too large a part of the view to do so by chance.
    pub fn has_a_quorum(&self) -> bool {
        self.agreeing >= LEAST_PATCHES
            && 3 * self.agreeing >= self.voters
            && 14 * self.agreeing >= self.in_view
    }

    /// Not even a feature without a vote.
    pub fn found_nothing(&self) -> bool {
        self.trackings.iter().all(|tracking| tracking.flow().is_none())
    }

    pub fn agrees(&self, tracking: &Tracking) -> bool {
        tracking.flow().is_some_and(|flow| flow.agrees(&self.warp))
    }

    /// Whether the floor repeats, as tiles do, within the reach of the prior. A sample of the
    /// agreeing features is looked for again from other starts.
    pub fn has_an_alias(
        &self,
        features: &[Feature],
        transfer: &Transfer,
        views: &ViewPair,
        prior: &WarpPrior,
    ) -> bool {
        const SAMPLE: usize = 16;
        let starts = self.other_starts(features, transfer, views, prior).unwrap_or_default();
        starts.into_iter().any(|Start { warp: start, shift_px }| {
            // A patch that is wider than the shift may see a moiré, and lead back.
            let mut sample = Vec::new();
            for (feature, tracking) in features.iter().zip(&self.trackings) {
                if feature.radius_px() <= shift_px && self.agrees(tracking) {
                    sample.push(feature.clone());
                }
            }
            let stride = (sample.len() / SAMPLE).max(1);
            let sample = Vec::from_iter(sample.into_iter().step_by(stride));
            let rival = Self::run(&sample, transfer, prior, start);
            let differing = rival
                .flows
                .iter()
                .filter(|flow| flow.agrees(&rival.warp) && !flow.agrees(&self.warp));
            3 * rival.agreeing >= 2 * sample.len()
                && differing.count() >= LEAST_PATCHES.max(rival.agreeing / 4)
                && !prior.decides(&self.warp, &rival.warp)
        })
    }

    /// This warp, shifted along the floor by steps that double, as far as the prior allows.
    /// Whatever the floor's period, one of them is nearest to its next repeat.
    fn other_starts(
        &self,
        features: &[Feature],
        transfer: &Transfer,
        views: &ViewPair,
        prior: &WarpPrior,
    ) -> Option<Vec<Start>> {
        let by_shift = views.jacobians().by_now.fixed_columns::<3>(0) * views.ground.axes();
        let finest = features.last()?;
        let to_pixels = transfer.land(finest, &self.warp)?.by_warp;
        let mut starts = Vec::new();
        for shift in by_shift.column_iter() {
            let least = shift * (finest.radius_px() / (to_pixels * shift).norm());
            for steps in [1.0, -1.0, 2.0, -2.0, 4.0, -4.0, 8.0, -8.0] {
                let shift_px = finest.radius_px() * f64::abs(steps);
                starts.push(Start { warp: self.warp + least * steps, shift_px });
            }
        }
        starts.retain(|start| !prior.decides(&self.warp, &start.warp));
        Some(starts)
    }
}
