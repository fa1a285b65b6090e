//! Follows the floor from one keyframe to the next.

use super::album::{Album, KeptFrame, LEAST_SIDE_PX};
use super::attempt::{Attempt, FloorMeasurement};
use super::differentiator::Differentiator;
use super::feature::Feature;
use super::homography::{KEYFRAME_CHANGE, ViewPair};
use super::navigator::Navigator;
use super::ports::{Fix, FloorView, Lost};
use super::reserve::Reserve;
use super::terrain::Terrain;
use super::votes::{Hearing, dismiss_the_strays};
use crate::camera::pyramid::Pyramid;
use crate::geometry::covariance::{isotropic, position_sigma};
use crate::geometry::{MILLISECOND, Stamp, seconds};
use nalgebra::{Matrix6, Vector3};

/// With no IMU, the vehicle may do anything where the floor does not show it. This is the root of
/// that acceleration's spectral density, in m/s and rad/s after a second.
const UNSEEN_ACCELERATION: f64 = 1.0;
/// A touchdown or a knock changes the velocity five times as much as flight does.
const JOLT: f64 = 25.0;
/// The IMU is left out for this long after a touchdown.
const TOUCHDOWN: Stamp = 300 * MILLISECOND;
/// Odometry whose speed is more uncertain than this, in m/s, is of no use.
const LOOSEST_SPEED_SIGMA: f64 = 1.0;
/// Parallel lines do not show a bend in the floor, so one of this size is assumed.
const UNSEEN_BEND_RAD: f64 = 0.04;

#[derive(Clone)]
pub struct Follower {
    pub navigator: Navigator,
    reserve: Reserve,
    terrain: Terrain,
    /// The keyframe's.
    features: Vec<Feature>,
    /// The present frame's.
    pyramid: Pyramid,
    /// The covariance that the start shares with all poses.
    shared: Matrix6<f64>,
    /// The axis of the map that the last frame left unmeasured.
    blind: Option<Vector3<f64>>,
    /// How many frames in a row have not been followed.
    failures: u32,
    imu_resumes: Stamp,
}

/// What is known of a frame that was followed, besides the navigator's state.
pub struct FloorStep {
    pub covariance: Matrix6<f64>,
    /// Of the errors since the keyframe.
    pub recent_covariance: Matrix6<f64>,
    /// It was measured in every direction.
    pub is_whole: bool,
    ends_the_key: bool,
}

impl Follower {
    /// Starts from the keyframe that the `navigator` and the `album` share, and that had this
    /// `fix`.
    pub fn new(mut navigator: Navigator, album: &mut Album, fix: &Fix, view: &FloorView) -> Self {
        if let Some(reference) = &mut album.reference {
            reference.develop();
        }
        let ground = navigator.set_ground(&fix.plane);
        let mut follower = Self {
            terrain: Terrain::new(&mut navigator, ground),
            navigator,
            reserve: Reserve::default(),
            features: features_of_the_key(album, view),
            pyramid: Pyramid::default(),
            shared: fix.shared,
            blind: None,
            failures: 0,
            imu_resumes: 0,
        };
        follower.ask_the_reference(view, album);
        follower
    }

    pub fn views(&self, view: &FloorView) -> ViewPair {
        self.navigator.views(&view.body_from_camera)
    }

    /// Moves the navigator on to this frame. `lively` knows how the vehicle has been flown.
    pub fn follow(
        &mut self,
        view: &FloorView,
        album: &mut Album,
        lively: &Differentiator,
    ) -> Result<FloorStep, Lost> {
        let jolted = self.predict(view, lively);
        let mut outcome = self.measure(view, album, jolted);
        if outcome.is_ok()
            && let Some(copy) = self.reserve.check(&self.navigator, view)
        {
            self.navigator = copy;
            self.take_key(view, album, false);
            self.features.clear();
            outcome = Err(Lost::Contradicted);
        }
        self.failures = if outcome.is_ok() { 0 } else { self.failures + 1 };
        match &outcome {
            Ok(followed) if followed.ends_the_key => self.renew(view, album),
            Ok(_) => {}
            Err(lost) => self.pick_up(view, album, *lost),
        }
        outcome
    }

    /// With no IMU, returns a second prediction, for a vehicle that has been stopped or knocked.
    fn predict(&mut self, view: &FloorView, lively: &Differentiator) -> Option<Navigator> {
        self.reserve.follow_imu(view);
        if self.navigator.is_about_to_land(&view.body_from_camera) {
            self.imu_resumes = view.stamp + TOUCHDOWN;
        }
        let imu = view.imu.filter(|_| view.stamp > self.imu_resumes);
        if self.navigator.follow_imu(view.stamp, imu) {
            return None;
        }
        let dt = seconds(view.stamp - self.navigator.stamp);
        let floor = self.views(view).ground.plane();
        let unseen = isotropic(UNSEEN_ACCELERATION, UNSEEN_ACCELERATION);
        let mut jolted = self.navigator.clone();
        jolted.land();
        jolted.coast(view.stamp, &(lively.noise(dt, JOLT, &floor) + unseen));
        self.navigator.coast(view.stamp, &(lively.noise(dt, 1.0, &floor) + unseen));
        Some(jolted)
    }

    /// Corrects the navigator by the frame, or leaves it as it is.
    fn measure(
        &mut self,
        view: &FloorView,
        album: &Album,
        jolted: Option<Navigator>,
    ) -> Result<FloorStep, Lost> {
        let key = album.key.as_ref().and_then(|key| key.picture()).ok_or(Lost::NoStart)?;
        self.pyramid.build(view.frame, LEAST_SIDE_PX);
        let twist = view.camera_twist(&self.navigator.body_twist().value);
        let now = KeptFrame { frame: *view.frame, pyramid: &self.pyramid, twist };
        let attempt = |navigator| Attempt::new(navigator, &self.features, key, now, view);
        let mut best = attempt(self.navigator.clone()).ok_or(Lost::NoStart)?;
        if !best.search.is_clear()
            && let Some(other) = jolted.and_then(attempt)
            && 4 * other.search.agreeing > 5 * best.search.agreeing
        {
            best = other;
        }
        let FloorMeasurement { evidence, blind, is_disputed } = best.measurement(&self.features)?;

        let Attempt { mut navigator, expected, search, .. } = best;
        let ends_the_key = expected.views.ends_the_key();
        let shows_a_slope = ends_the_key && expected.views.parallax() > 0.7 * KEYFRAME_CHANGE;
        let bend_rad = if shows_a_slope { navigator.bend(&expected, &evidence) } else { 0.0 };
        navigator.observe_floor(&expected, &evidence, blind).ok_or(Lost::Disagrees)?;
        let views = navigator.views(&view.body_from_camera);
        if !self.terrain.allows(&views.ground) {
            return Err(Lost::Disagrees);
        }
        if position_sigma(&navigator.body_twist().covariance) > LOOSEST_SPEED_SIGMA {
            return Err(Lost::OnlyLines);
        }

        dismiss_the_strays(&mut self.features, &search, &views);
        self.terrain.bend_rad = bend_rad.max(if blind.is_some() { UNSEEN_BEND_RAD } else { 0.0 });
        self.blind = blind;
        self.navigator = navigator;
        let drift = self.terrain.drift_covariance(&views, &self.navigator);
        Ok(FloorStep {
            covariance: self.navigator.pose_covariance() + self.shared + drift,
            recent_covariance: self.navigator.covariance_since_key(),
            is_whole: blind.is_none() && !is_disputed,
            ends_the_key,
        })
    }

    fn renew(&mut self, view: &FloorView, album: &mut Album) {
        self.take_key(view, album, true);
        self.ask_the_reference(view, album);
    }

    fn ask_the_reference(&mut self, view: &FloorView, album: &Album) {
        let unsure = self.blind.filter(|axis| !self.navigator.is_sure_along(axis));
        let hearing = Hearing::new(album, view.imager, self.views(view).ground);
        let share = hearing.as_ref().and_then(|it| it.judge(&mut self.features, unsure));
        if let Some(hearing) = hearing.filter(|_| share.is_none()) {
            hearing.dismiss_the_still(&mut self.features);
        }
        self.terrain.note_share(share, &mut self.navigator);
    }

    /// While the IMU bridges a gap, every other frame is tried as a new keyframe. Where much of the
    /// view has long been something else, the floor must first prove itself against a reference.
    fn pick_up(&mut self, view: &FloorView, album: &mut Album, lost: Lost) {
        if lost == Lost::Dark && self.failures == 1 {
            self.terrain.note_clean();
        }
        if !self.navigator.is_inertial {
            // What is ambiguous now can only become more so.
            if lost == Lost::Ambiguous {
                self.features.clear();
            }
        } else if !self.terrain.was_clean_lately() {
            if self.views(view).ends_the_key() {
                self.renew(view, album);
            }
        } else if self.failures.is_multiple_of(2) {
            self.take_key(view, album, self.failures == 2);
            if let Some(hearing) = Hearing::new(album, view.imager, self.views(view).ground) {
                hearing.dismiss_the_still(&mut self.features);
            }
            self.terrain.note_gap(&mut self.navigator);
        }
    }

    /// The present frame becomes the keyframe. The old one `may_serve` as the reference if it
    /// showed the floor.
    fn take_key(&mut self, view: &FloorView, album: &mut Album, may_serve: bool) {
        let views = self.views(view);
        let twist = view.camera_twist(&self.navigator.body_twist().value);
        if may_serve {
            album.correct_key(views.key, Matrix6::zeros());
            album.keep(view.frame, views.now, twist, views.ground);
        } else {
            album.replace_key(view.frame, views.now, twist);
        }
        self.navigator.take_key(&view.body_from_camera);
        self.terrain.note_leg(&views, &mut self.navigator);
        self.features = features_of_the_key(album, view);
    }
}

fn features_of_the_key(album: &mut Album, view: &FloorView) -> Vec<Feature> {
    let Some(key) = &mut album.key else { return Vec::new() };
    key.develop();
    key.picture().map(|key| Feature::all_in(&key, view.imager)).unwrap_or_default()
}
