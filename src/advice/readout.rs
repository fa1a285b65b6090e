//! Whether the tags' residuals follow the camera's motion, as a rolling shutter makes them.

use crate::camera::{Camera, Projected};
use crate::estimate::Observation;
use crate::estimate::model::readout_motion::share_of_row;
use crate::geometry::motion_jacobian;
use crate::geometry::solver::NormalEquations;
use crate::map::TagMap;

/// Sums over frames, each of which gives a readout time with some information.
#[derive(Clone, Copy, Debug, Default)]
pub struct ReadoutTest {
    frames: f64,
    information: f64,
    /// Of the time and of its square, weighed by the information.
    sum: f64,
    squares: f64,
    /// What each frame's own time leaves unexplained, in px².
    left_px2: f64,
}

impl ReadoutTest {
    /// Takes one Gauss–Newton step over the whole tags' corners, in the pose, the tags' size and
    /// the readout.
    pub fn note(&mut self, observation: &Observation, camera: &Camera, map: &TagMap) -> Option<()> {
        const FEWEST_WHOLE_TAGS: usize = 3;
        let velocity = observation.velocity?;
        let mut normal = NormalEquations::<8>::default();
        let mut count = 0;
        for seen in observation.used() {
            let Some(pixels) = seen.warp.whole_corners(camera) else {
                continue;
            };
            let tag = map.get(seen.id)?;
            let pose = &observation.camera_from_map;
            for (corner, pixel) in tag.corners().iter().zip(pixels) {
                let point = (pose * corner).coords;
                let Projected { pixel: projected, jacobian: projection } =
                    camera.project_with_jacobian(&point)?;
                let moving = motion_jacobian(&point);
                let mut jacobian = moving.fixed_resize::<3, 8>(0.0);
                jacobian.set_column(6, &(pose * (corner - tag.centre())));
                jacobian.set_column(7, &(moving * velocity * share_of_row(camera, pixel.y)));
                normal.add(&(projection * jacobian), &(projected - pixel), 1.0);
            }
            count += 1;
        }
        let covariance = normal.covariance().filter(|_| count >= FEWEST_WHOLE_TAGS)?;
        let step = -covariance * normal.gradient;
        let information = 1.0 / covariance[(7, 7)];
        self.frames += 1.0;
        self.information += information;
        self.sum += information * step[7];
        self.squares += information * step[7] * step[7];
        self.left_px2 += normal.squares_after(&step);
        Some(())
    }

    /// Keeps this `share` of what it has seen.
    pub fn fade(&mut self, share: f64) {
        self.frames *= share;
        self.information *= share;
        self.sum *= share;
        self.squares *= share;
        self.left_px2 *= share;
    }

    /// The likely readout time, if it explains the residuals far better than the one that is
    /// `set_s`.
    pub fn other_than(&self, set_s: f64) -> Option<f64> {
        const FEWEST_FRAMES: f64 = 8.0;
        /// Of what is then left. A wrong lens or map on a straight flight explains less than half
        /// of this.
        const LEAST_EXPLAINED: f64 = 0.25;
        /// Differences of poses give the velocity, and so the time, only roughly.
        const LEAST_CHANGE_S: f64 = 0.002;
        const LEAST_CHANGE_SHARE: f64 = 0.3;
        let likely_s = self.sum / self.information;
        let change_s = likely_s - set_s;
        let left_px2 = self.left_px2 + self.squares - likely_s * self.sum;
        let is_clear = self.frames >= FEWEST_FRAMES
            && change_s * change_s * self.information > LEAST_EXPLAINED * left_px2;
        (is_clear && change_s.abs() > LEAST_CHANGE_S.max(LEAST_CHANGE_SHARE * set_s.abs()))
            .then_some(likely_s)
    }
}
