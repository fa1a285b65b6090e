//! What the path so far has shown of the floor: how far it may be from one plane, how much of the
//! view is floor, and how much the odometry may have drifted on it.

use super::homography::{Ground, ViewPair};
use super::navigator::{Navigator, Unevenness};
use super::votes::CLEAN_SHARE;
use crate::geometry::covariance::isotropic;
use nalgebra::{Matrix6, Vector3};

/// What the filter cannot see: a lens that is not exact. As standard deviations, these are a share
/// of the distance flown, and radians for each range's length of it.
pub const DRIFT_SHARE: f64 = 0.01;
const DRIFT_RAD: f64 = 0.005;
/// How far the floor may leave its plane over one range's length, and where it is picked up anew.
const UNEVEN: Unevenness = Unevenness { height: 0.004, slope: 0.01 };
const ANOTHER_FLOOR: Unevenness = Unevenness { height: 0.15, slope: 0.05 };
/// A low step passes through the view as a bend does, over several keyframes. It may be so many
/// times as high as that bend climbs in one of them.
const STEP_A_BEND: f64 = 4.0;
/// A higher one changes the share of the view that agrees. This is the height that each keyframe
/// adds for all of that share, in ranges. The share changes by the second from noise alone.
const STEP_AN_UPSET: f64 = 0.25;
const SHARE_NOISE: f64 = 0.1;
/// The usual share moves so far towards each keyframe's, and so spans about one view.
const SHARE_GAIN: f64 = 0.07;
/// Another floor is picked up on trust only so many ranges after a clean view, which is more than a
/// step takes to cross it.
const CLEAN_FOR_RANGES: f64 = 2.5;

#[derive(Clone)]
pub struct Terrain {
    first_normal: Vector3<f64>,
    /// The floor, when its distance was last well known.
    known: Ground,
    /// How far the floor in the last frame sloped away from the plane, in radians.
    pub bend_rad: f64,
    /// The share of the view that has been floor lately, and how far the last keyframe's is from
    /// it.
    usual_share: Option<f64>,
    upset: f64,
    /// The length of the path in ranges: to the keyframe, and to the last that held little but
    /// floor.
    ranges: f64,
    clean_at: Option<f64>,
    /// The standard deviations that the filter does not hold, at the keyframe.
    drift: Drift,
    scale_sigma: f64,
}

#[derive(Clone, Copy, Default)]
struct Drift {
    metres: f64,
    radians: f64,
}

impl Terrain {
    pub fn new(navigator: &mut Navigator, ground: Ground) -> Self {
        navigator.loosen_ground(UNEVEN.over(0.1));
        Self {
            first_normal: ground.plane().normal,
            known: ground,
            bend_rad: 0.0,
            usual_share: None,
            upset: 0.0,
            ranges: 0.0,
            clean_at: None,
            drift: Drift::default(),
            scale_sigma: 0.0,
        }
    }

    /// The `navigator` has just taken a new keyframe, at the end of these `views`.
    pub fn note_leg(&mut self, views: &ViewPair, navigator: &mut Navigator) {
        self.drift = self.drift_after(views, navigator);
        self.ranges += views.parallax();
        if !navigator.is_inertial || knows_the_ground(navigator) {
            self.known = views.ground;
        }
        let usual = UNEVEN.over(views.parallax());
        let bend_rad = std::mem::take(&mut self.bend_rad);
        let height = usual.height + STEP_A_BEND * bend_rad * views.parallax();
        self.loosen(navigator, Unevenness { height, slope: usual.slope + bend_rad / 2.0 });
    }

    /// Takes the share of a keyframe that moved as the floor does, if there was a reference to
    /// that.
    pub fn note_share(&mut self, share: Option<f64>, navigator: &mut Navigator) {
        if share.is_none_or(|share| share > CLEAN_SHARE) {
            self.note_clean();
        }
        let Some(share) = share.filter(|share| share.is_finite()) else { return };
        let usual = self.usual_share.get_or_insert(share);
        self.upset = ((share - *usual).abs() - SHARE_NOISE).max(0.0);
        *usual += (share - *usual) * SHARE_GAIN;
        self.loosen(navigator, Unevenness { height: STEP_AN_UPSET * self.upset, slope: 0.0 });
    }

    pub fn note_clean(&mut self) {
        self.clean_at = Some(self.ranges);
    }

    pub fn was_clean_lately(&self) -> bool {
        self.clean_at.is_some_and(|then| self.ranges - then < CLEAN_FOR_RANGES)
    }

    /// After a gap, the floor may be at another height.
    pub fn note_gap(&self, navigator: &mut Navigator) {
        if knows_the_ground(navigator) {
            navigator.loosen_ground(ANOTHER_FLOOR);
        }
    }

    /// A plane that is far from the last one known is that of reflections or of a shadow.
    pub fn allows(&self, ground: &Ground) -> bool {
        let known = self.known.seen_from(ground.anchor).nearness;
        (ground.nearness - known).norm() < known.norm() / 2.0
    }

    /// With no IMU nothing measures the floor's distance, and a filter that was free to change it
    /// would only smooth the flight. That uncertainty is then counted as drift.
    fn loosen(&mut self, navigator: &mut Navigator, mut by: Unevenness) {
        if !navigator.is_inertial {
            self.scale_sigma = self.scale_sigma.hypot(std::mem::take(&mut by.height));
        }
        navigator.loosen_ground(by);
    }

    /// The covariance to add to the navigator's, at the end of these `views`.
    pub fn drift_covariance(&self, views: &ViewPair, navigator: &Navigator) -> Matrix6<f64> {
        let drift = self.drift_after(views, navigator);
        isotropic(drift.metres, drift.radians)
    }

    /// With no IMU, a floor that is not one plane passes in part for a turn and a climb.
    fn drift_after(&self, views: &ViewPair, navigator: &Navigator) -> Drift {
        let slope = views.ground.plane().normal.cross(&self.first_normal).norm();
        let unevenness = (slope + self.upset) / 2.0 + 2.0 * self.bend_rad;
        let misread = if navigator.is_inertial { 0.0 } else { unevenness };
        let share = DRIFT_SHARE.hypot(misread).hypot(self.scale_sigma);
        Drift {
            metres: self.drift.metres + share * views.parallax() * views.range(),
            radians: self.drift.radians + DRIFT_RAD.hypot(misread) * views.parallax(),
        }
    }
}

fn knows_the_ground(navigator: &Navigator) -> bool {
    navigator.ground_sigma() < ANOTHER_FLOOR.height / 2.0
}
