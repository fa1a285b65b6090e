//! Odometry: frames, absolute poses and an IMU in, a pose and a twist for every frame out. It knows
//! nothing of tags.
//!
//! While poses come, the [`differentiator`] gives their twist, the [`escort`] calibrates the IMU on
//! them, and the [`album`] keeps a frame now and then. When they stop, the [`follower`] tracks that
//! frame's patches. [`votes`] tells which are floor, [`evidence`] what they measure, and the
//! [`navigator`] weighs that against the IMU.

mod album;
mod attempt;
mod consensus;
mod differentiator;
mod escort;
mod evidence;
mod feature;
mod follower;
mod homography;
mod kalman;
mod navigator;
mod patch;
mod ports;
mod reserve;
mod search;
mod terrain;
#[cfg(test)]
mod tests;
mod votes;

pub use feature::Imager;
pub use kalman::BodyTwist;
pub use ports::{Fix, FloorView, ImuFeed, Lost, Odometry, OdometrySource};

use crate::geometry::covariance::{Angles, isotropic, nees, position_sigma};
use crate::geometry::history::Stamped;
use crate::geometry::{MILLISECOND, Plane, SECOND, Stamp};
use album::Album;
use differentiator::{Differentiator, Waypoint};
use escort::Escort;
use follower::{FloorStep, Follower};
use homography::{Ground, KEYFRAME_CHANGE, ViewPair};
use nalgebra::Matrix6;
use navigator::Navigator;

/// After this long with no estimate, the vehicle may be anywhere. An IMU bridges a longer gap.
const LONGEST_GAP: Stamp = 500 * MILLISECOND;
const LONGEST_BRIDGE: Stamp = 2 * SECOND;
/// After this long, the light may have changed since a frame was kept.
const STALE_KEYFRAME: Stamp = SECOND;

#[derive(Clone, Default)]
pub struct Odometer {
    /// As it was at the last frame with an estimate.
    differentiator: Option<Differentiator>,
    escort: Escort,
    album: Album,
    /// The pose of the album's keyframe, until it is followed from.
    key_fix: Option<Stamped<Fix>>,
    last_own: Matrix6<f64>,
    follower: Option<Follower>,
    /// Why the floor was last lost.
    lost: Option<Lost>,
}

impl Odometer {
    /// The next frame needs the IMU's readings from a little before this stamp on.
    pub fn imu_needed_from(&self) -> Option<Stamp> {
        self.follower.as_ref().map(|follower| follower.navigator.stamp).or(self.escort.stamp())
    }

    /// Takes a frame that has an absolute pose. The odometry has that pose.
    pub fn fix(&mut self, view: &FloorView, fix: &Fix) -> Odometry {
        self.forget_the_stale(view);
        let waypoint = Waypoint {
            stamp: view.stamp,
            map_from_body: fix.map_from_body,
            covariance: &fix.own,
            rate: view.rate,
            floor: &fix.plane,
        };
        let differentiator = match self.follower {
            Some(_) => self.end_following(view, fix, &waypoint),
            None => self.differentiated(&waypoint),
        };
        let twist = differentiator.body_twist();
        if self.follower.is_none() {
            let is_key = self.keep(view, fix, &twist);
            self.escort.note(view, fix, is_key, &differentiator);
        }
        self.differentiator = Some(differentiator);
        self.last_own = fix.own;
        self.lost = None;
        Odometry {
            source: OdometrySource::Fix,
            map_from_body: fix.map_from_body,
            covariance: fix.own + fix.shared,
            twist,
            seen_twist: Some(twist),
        }
    }

    /// Takes a frame that has none. `refine` makes the plane of a [`Fix`] exact.
    pub fn follow(
        &mut self,
        view: &FloorView,
        refine: impl FnOnce(&Plane) -> Plane,
    ) -> Result<Odometry, Lost> {
        self.forget_the_stale(view);
        if let Some(Stamped { value: key, .. }) = self.key_fix.take() {
            self.follower = self.start(view, &Fix { plane: refine(&key.plane), ..key });
        }
        let outcome = self.track(view);
        self.lost = outcome.as_ref().err().map(|lost| self.lost.unwrap_or(*lost));
        outcome.map_err(|lost| self.lost.unwrap_or(lost))
    }

    /// Follows the floor in place of taking a `fix`, if that contradicts it beyond the covariance
    /// of both. Otherwise nothing changes.
    pub fn dispute(
        &mut self,
        view: &FloorView,
        fix: &Fix,
        refine: impl FnOnce(&Plane) -> Plane,
    ) -> Option<Odometry> {
        /// A right fix is beyond this χ² once in ten thousand times.
        const CONTRADICTION: f64 = 27.9;
        let mut trial = self.clone();
        let floor = trial.follow(view, refine).ok()?;
        let error = Angles::World.error(&fix.map_from_body, &floor.map_from_body);
        if nees(&error, &(floor.covariance + fix.own + fix.shared))? < CONTRADICTION {
            return None;
        }
        *self = trial;
        Some(floor)
    }

    fn start(&mut self, view: &FloorView, key: &Fix) -> Option<Follower> {
        let differentiator = self.differentiator.as_ref()?;
        let navigator = self.escort.release().unwrap_or_else(|| {
            let mut navigator = Navigator::without_imu(differentiator);
            navigator.set_key(key, &view.body_from_camera, &(self.last_own * 4.0));
            navigator
        });
        Some(Follower::new(navigator, &mut self.album, key, view))
    }

    fn track(&mut self, view: &FloorView) -> Result<Odometry, Lost> {
        let (Some(follower), Some(earlier)) = (&mut self.follower, &self.differentiator) else {
            return Err(Lost::NoStart);
        };
        let FloorStep { covariance, recent_covariance, is_whole, .. } =
            follower.follow(view, &mut self.album, earlier)?;
        let map_from_body = follower.navigator.pose;
        let twist = with_drift(follower.navigator.body_twist());
        let floor = &follower.views(view).ground.plane();
        let differentiator = self.differentiated(&Waypoint {
            stamp: view.stamp,
            map_from_body,
            covariance: &recent_covariance,
            rate: view.rate,
            floor,
        });
        let seen_twist = is_whole.then(|| with_drift(differentiator.body_twist()));
        self.differentiator = Some(differentiator);
        Ok(Odometry { source: OdometrySource::Floor, map_from_body, covariance, twist, seen_twist })
    }

    fn differentiated(&self, next: &Waypoint) -> Differentiator {
        match &self.differentiator {
            Some(earlier) if next.stamp - earlier.stamp < LONGEST_GAP => earlier.after(next),
            _ => Differentiator::new(next),
        }
    }

    /// A pose that is less certain than the floor's, and agrees with it, does not end the
    /// following.
    fn end_following(&mut self, view: &FloorView, fix: &Fix, next: &Waypoint) -> Differentiator {
        let tracked = self.track(view).ok();
        let mut differentiator = match &self.differentiator {
            Some(earlier) if view.stamp - earlier.stamp < LONGEST_GAP => earlier.clone(),
            _ => Differentiator::new(next),
        };
        let is_surer = tracked.is_some_and(|floor| {
            position_sigma(&floor.covariance) < position_sigma(&(fix.own + fix.shared))
        });
        let is_better = |follower: &mut Follower| {
            is_surer && follower.navigator.expects(&fix.map_from_body, &fix.own)
        };
        if let Some(Follower { mut navigator, .. }) = self.follower.take_if(|it| !is_better(it)) {
            differentiator.jump_to(next);
            self.album = Album::default();
            if navigator.is_inertial {
                navigator.jump_to(fix.map_from_body, &escort::wobble(fix));
                self.escort.resume(navigator);
            }
        }
        differentiator
    }

    /// Keeps the frame if the view has changed enough since the last, or the light may have.
    /// Returns whether it did.
    fn keep(&mut self, view: &FloorView, fix: &Fix, twist: &BodyTwist) -> bool {
        let now = fix.map_from_body * view.body_from_camera;
        let ground = Ground::new(&fix.plane, now.translation.vector);
        if let (Some(key), Some(kept)) = (&self.album.key, &self.key_fix) {
            // The floor's scale comes from the keyframe's pose, so a poor one must wait longer.
            let is_poor = position_sigma(&fix.own) > 1.5 * position_sigma(&kept.value.own);
            let least_change = KEYFRAME_CHANGE * if is_poor { 1.5 } else { 0.5 };
            let change = ViewPair { key: key.map_from_camera, now, ground }.change();
            if change < least_change && view.stamp - kept.stamp < STALE_KEYFRAME {
                return false;
            }
        }
        self.album.keep(view.frame, now, view.camera_twist(&twist.value), ground);
        self.album.correct_key(now, fix.own);
        self.key_fix = Some(Stamped { stamp: view.stamp, value: *fix });
        true
    }

    /// Drops what cannot be matched with this frame: all, if the clock has not gone on.
    fn forget_the_stale(&mut self, view: &FloorView) {
        let Some(last) = self.differentiator.as_ref().map(|last| last.stamp) else { return };
        let is_inertial = match &self.follower {
            Some(follower) => follower.navigator.is_inertial,
            None => self.escort.is_trusted(),
        };
        let patience = if is_inertial && view.imu.is_some() { LONGEST_BRIDGE } else { LONGEST_GAP };
        let newest = self.imu_needed_from().map_or(last, |stamp| stamp.max(last));
        if view.stamp <= newest || view.stamp - last >= patience || !self.album.fits(view.frame) {
            *self = Self { lost: self.lost, ..Self::default() };
        }
    }
}

fn with_drift(twist: BodyTwist) -> BodyTwist {
    let drift = isotropic(terrain::DRIFT_SHARE * twist.value.xyz().norm(), 0.0);
    BodyTwist { covariance: twist.covariance + drift, ..twist }
}
