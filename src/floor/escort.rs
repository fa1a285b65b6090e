//! Runs the navigator on the IMU while absolute poses come. They show it gravity and the biases,
//! and show whether it can be believed.

use super::differentiator::Differentiator;
use super::navigator::Navigator;
use super::ports::{Fix, FloorView};
use crate::geometry::{MILLISECOND, SECOND, Stamp};
use nalgebra::Matrix6;

/// Poses that are closer together err alike, and add little.
const POSE_PERIOD: Stamp = 60 * MILLISECOND;
/// The share of the set-up's covariance that changes as the view does.
const CHANGING_SHARE: f64 = 0.02;
/// The IMU must have predicted the poses for this long, and for longer once it has failed to.
const PROBATION: Stamp = 400 * MILLISECOND;
const PENANCE: Stamp = 5 * SECOND;
/// Fewer surprises in a row are the poses' fault.
const MOST_SURPRISES: u32 = 3;

#[derive(Clone, Default)]
pub struct Escort {
    navigator: Option<Navigator>,
    trusted_from: Stamp,
    surprises: u32,
}

/// How far a pose may be from what an IMU makes of those before it.
pub fn wobble(fix: &Fix) -> Matrix6<f64> {
    fix.own * 4.0 + fix.shared * CHANGING_SHARE
}

impl Escort {
    /// `start` has taken this pose already. `is_key` says that its frame has become the keyframe.
    pub fn note(&mut self, view: &FloorView, fix: &Fix, is_key: bool, start: &Differentiator) {
        if self.navigator.is_none() && is_key {
            self.navigator = view.imu.and_then(|imu| Navigator::with_imu(start, &imu));
            self.trusted_from = self.trusted_from.max(view.stamp + PROBATION);
            self.surprises = 0;
        } else if is_key || self.stamp().is_some_and(|last| view.stamp - last >= POSE_PERIOD) {
            self.check(view, fix);
        }
        if is_key && let Some(navigator) = &mut self.navigator {
            navigator.take_key(&view.body_from_camera);
        }
    }

    fn check(&mut self, view: &FloorView, fix: &Fix) {
        let Some(navigator) = &mut self.navigator else { return };
        let covariance = wobble(fix);
        if !navigator.follow_imu(view.stamp, view.imu) {
            self.navigator = None;
        } else if navigator.expects(&fix.map_from_body, &covariance) {
            navigator.observe_pose(&fix.map_from_body, &covariance);
            self.surprises = 0;
        } else if self.surprises < MOST_SURPRISES {
            self.surprises += 1;
        } else {
            self.navigator = None;
            self.trusted_from = view.stamp + PENANCE;
        }
    }

    pub fn is_trusted(&self) -> bool {
        self.stamp().is_some_and(|stamp| stamp >= self.trusted_from)
    }

    /// Hands the navigator over if it has earned that.
    pub fn release(&mut self) -> Option<Navigator> {
        let is_trusted = self.is_trusted();
        self.navigator.take().filter(|_| is_trusted)
    }

    /// Takes it back.
    pub fn resume(&mut self, navigator: Navigator) {
        self.navigator = Some(navigator);
    }

    /// The stamp that its navigator has come to.
    pub fn stamp(&self) -> Option<Stamp> {
        self.navigator.as_ref().map(|navigator| navigator.stamp)
    }
}
