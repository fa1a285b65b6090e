//! One prediction of a frame, the search that starts from it, and what that is worth.

use super::album::{KeptFrame, WIDEST_CHANGE};
use super::consensus::{LEAST_PATCHES, WarpPrior};
use super::evidence::FloorEvidence;
use super::feature::{Feature, Transfer};
use super::homography::WarpStep;
use super::navigator::{ExpectedFloor, Navigator};
use super::ports::{FloorView, Lost};
use super::search::FloorSearch;
use crate::geometry::small::inverse;
use nalgebra::Vector3;

/// The 99.9% point of χ² with a warp's eight degrees of freedom.
const WARP_GATE: f64 = 26.1;
/// Parallel lines show so many of those. The last is faint, and an IMU can stand in for it.
const FEWEST_DIRECTIONS: usize = 5;

pub struct Attempt<'a> {
    pub navigator: Navigator,
    pub expected: ExpectedFloor,
    pub search: FloorSearch,
    prior: WarpPrior,
    transfer: Transfer<'a>,
}

/// What a frame shows of the floor's motion.
pub struct FloorMeasurement {
    pub evidence: FloorEvidence,
    /// The axis of the map that it leaves unmeasured.
    pub blind: Option<Vector3<f64>>,
    /// Some of it was left out, because another motion fits too.
    pub is_disputed: bool,
}

impl<'a> Attempt<'a> {
    /// The `navigator` has come to the frame's stamp. The `features` are those of the `key`.
    pub fn new(
        navigator: Navigator,
        features: &[Feature],
        key: KeptFrame<'a>,
        now: KeptFrame<'a>,
        view: &FloorView<'a>,
    ) -> Option<Self> {
        let expected = navigator.expect_floor(&view.body_from_camera);
        let prior = WarpPrior { information: inverse(&expected.covariance)?, gate: WARP_GATE };
        let transfer = Transfer::new(key, now, view.imager, &expected.views);
        let search = FloorSearch::run(features, &transfer, &prior, WarpStep::zeros());
        Some(Self { navigator, expected, search, prior, transfer })
    }

    pub fn measurement(&self, features: &[Feature]) -> Result<FloorMeasurement, Lost> {
        let views = &self.expected.views;
        if !self.search.has_a_quorum() || views.change() > WIDEST_CHANGE {
            let strong = features.iter().filter(|feature| feature.is_strong).count();
            return Err(if strong >= 3 * LEAST_PATCHES && self.search.found_nothing() {
                Lost::Dark
            } else if strong < 3 * LEAST_PATCHES {
                Lost::Bare
            } else if self.navigator.is_inertial {
                Lost::Contradicted
            } else {
                Lost::Disagrees
            });
        }
        let flows = self.prior.undisputed(&self.search.flows, &self.search.warp);
        if flows.len() < LEAST_PATCHES
            || self.search.has_an_alias(features, &self.transfer, views, &self.prior)
        {
            return Err(Lost::Ambiguous);
        }
        let evidence = FloorEvidence::of(&flows, &self.expected.covariance).ok_or(Lost::Bare)?;
        if evidence.seen + usize::from(self.navigator.is_inertial) < FEWEST_DIRECTIONS {
            return Err(Lost::Bare);
        }
        let blind = evidence.blind_axis(views);
        Ok(FloorMeasurement { evidence, blind, is_disputed: flows.len() < self.search.agreeing })
    }
}
