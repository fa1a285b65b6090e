//! Which features are floor. Only a motion that is already known can tell: the floor moves by its
//! full parallax, a reflection by less, a shadow by none, and a box by more.

use super::album::{Album, KeptFrame, TELLING_PARALLAX, WIDEST_CHANGE};
use super::consensus::WarpPrior;
use super::feature::{Feature, Imager, Standing, Tracking, Transfer};
use super::homography::{Ground, ViewPair, WarpJacobians, WarpMatrix, WarpStep};
use super::search::FloorSearch;
use crate::geometry::covariance::isotropic;
use crate::geometry::small::inverse;
use crate::geometry::statistics::mean;
use nalgebra::{Vector2, Vector3};

/// How well the way from the reference is known: as a share of its length, and at best as a share
/// of the range and in radians.
const WAY_SIGMA: f64 = 0.005;
const LEAST_WAY_SIGMA: f64 = 0.001;
/// The χ² of that error is hardly more than its eight dimensions, so a step is not taken for it.
const WAY_GATE: f64 = 12.0;
/// A view is clean if this share of it agrees. In another, a feature that could be proven must be.
pub const CLEAN_SHARE: f64 = 0.8;
/// The share of the features around one that must agree too, if it is proven and if it is not.
const NEIGHBOURS_OF_THE_PROVEN: f64 = 0.5;
const NEIGHBOURS_OF_THE_UNPROVEN: f64 = 0.8;

/// A new keyframe and the reference.
pub struct Hearing<'a> {
    views: ViewPair,
    key: KeptFrame<'a>,
    reference: KeptFrame<'a>,
    imager: Imager<'a>,
    /// Of the warp, from the errors of the two poses.
    spread: WarpMatrix,
}

struct Judged {
    pixel: Vector2<f64>,
    level: usize,
    agrees: bool,
}

impl<'a> Hearing<'a> {
    pub fn new(album: &'a Album, imager: Imager<'a>, ground: Ground) -> Option<Self> {
        let key = album.key.as_ref()?;
        let reference = album.reference.as_ref()?;
        let views = ViewPair { key: key.map_from_camera, now: reference.map_from_camera, ground };
        let WarpJacobians { by_key, by_now, .. } = views.jacobians();
        let sigma_m = views.range() * LEAST_WAY_SIGMA.hypot(WAY_SIGMA * views.parallax());
        let of_the_way = reference.covariance * 2.0 + isotropic(sigma_m, LEAST_WAY_SIGMA);
        let spread = by_key * key.covariance * 2.0 * by_key.transpose()
            + by_now * of_the_way * by_now.transpose()
            + views.slack();
        Some(Self { views, key: key.picture()?, reference: reference.picture()?, imager, spread })
    }

    fn transfer(&self, views: &ViewPair) -> Transfer<'a> {
        Transfer::new(self.key, self.reference, self.imager, views)
    }

    /// Looks for the features in the reference. One votes if it is where the floor would be, and so
    /// are most around it. Along an `unsure` axis of the map the way proves nothing, so no feature
    /// that sees a motion along it votes. Returns the share that agrees.
    pub fn judge(&self, features: &mut [Feature], unsure: Option<Vector3<f64>>) -> Option<f64> {
        let views = &self.views;
        (views.change() < WIDEST_CHANGE).then_some(())?;
        let by_now = views.jacobians().by_now;
        let prior = WarpPrior { information: inverse(&self.spread)?, gate: WAY_GATE };
        let search = FloorSearch::run(features, &self.transfer(views), &prior, WarpStep::zeros());

        let mut judged = Vec::new();
        for (feature, tracking) in features.iter().zip(&search.trackings) {
            if feature.counts(tracking) {
                let agrees = search.agrees(tracking);
                judged.push(Judged { pixel: feature.pixel, level: feature.level, agrees });
            }
        }
        let share = mean(judged.iter().map(|feature| f64::from(feature.agrees)));
        let afar = self.transfer(&views.without_parallax());
        let way = by_now.fixed_columns::<3>(0)
            * (views.now.translation.vector - views.key.translation.vector);
        let needs_proof = share < CLEAN_SHARE && views.parallax() > TELLING_PARALLAX;
        let unsure = unsure.map(|axis| by_now.fixed_columns::<3>(0) * axis);
        for (feature, tracking) in features.iter_mut().zip(&search.trackings) {
            feature.standing = Standing::Stray;

            if !search.agrees(tracking) || unsure.is_some_and(|warp| tracking.sees(&warp)) {
                continue;
            }
            let neighbours = share_agreeing_near(feature, &judged);
            if neighbours >= NEIGHBOURS_OF_THE_PROVEN && has_parallax(feature, tracking, &afar) {
                feature.standing = Standing::Proven;
            } else if neighbours >= NEIGHBOURS_OF_THE_UNPROVEN
                && !(needs_proof && tracking.sees(&way))
            {
                feature.standing = Standing::Unproven;
            }
        }
        Some(share)
    }

    /// After a gap, the way is too uncertain to prove anything. But what is still where it was, in
    /// the image or among far things, has come along with the vehicle.
    pub fn dismiss_the_still(&self, features: &mut [Feature]) {
        let views = self.views;
        if views.parallax() < 4.0 * TELLING_PARALLAX {
            return;
        }
        for still in [views.without_parallax(), ViewPair { now: views.key, ..views }] {
            let transfer = self.transfer(&still);
            for feature in features.iter_mut() {
                if transfer.look(feature, &WarpStep::zeros()).flow().is_some() {
                    feature.standing = Standing::Stray;
                }
            }
        }
    }
}

/// Once the camera is far enough from the keyframe, a feature that disagrees loses its vote.
pub fn dismiss_the_strays(features: &mut [Feature], search: &FloorSearch, views: &ViewPair) {
    if views.parallax() < TELLING_PARALLAX {
        return;
    }
    for (feature, tracking) in features.iter_mut().zip(&search.trackings) {
        if tracking.flow().is_some() && !search.agrees(tracking) {
            feature.standing = Standing::Stray;
        }
    }
}

/// Of the features beside it or within it, itself among them.
fn share_agreeing_near(feature: &Feature, judged: &[Judged]) -> f64 {
    let reach_px2 = (2.5 * feature.radius_px()).powi(2);
    let is_near = |other: &&Judged| {
        other.level <= feature.level && (other.pixel - feature.pixel).norm_squared() < reach_px2
    };
    mean(judged.iter().filter(is_near).map(|other| f64::from(other.agrees)))
}

/// Whether it was found where neither a far thing nor a part of the vehicle would be.
fn has_parallax(feature: &Feature, tracking: &Tracking, afar: &Transfer) -> bool {
    let far = afar.land(feature, &WarpStep::zeros());
    tracking.is_away_from(&feature.pixel)
        && far.is_some_and(|far| tracking.is_away_from(&far.pixel))
}
