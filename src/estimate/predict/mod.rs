//! Predict. In: the poses of earlier frames, and a stamp. Out: the pose at which to look for tags.

use crate::geometry::trajectory::blend;
use crate::geometry::{Pose, Stamp, step_of};
use nalgebra::Vector6;

/// Beyond this many times the last interval, jitter in the stamps outweighs the velocity.
const MOST_INTERVALS: f64 = 3.0;

#[derive(Default)]
pub struct Motion {
    /// The last two poses, as `map_from_camera`, the newer first.
    history: [Option<(Stamp, Pose)>; 2],
}

impl Motion {
    pub fn note(&mut self, stamp: Stamp, camera_from_map: &Pose) {
        self.history = [Some((stamp, camera_from_map.inverse())), self.history[0]];
    }

    /// `camera_from_map` at `stamp`, at constant velocity.
    pub fn predict(&self, stamp: Stamp) -> Option<Pose> {
        let mut map_from_camera = self.extrapolate(stamp).or(Some(self.history[0]?.1))?;
        map_from_camera.rotation.renormalize();
        Some(map_from_camera.inverse())
    }

    /// The step of `camera_from_map` in a second, from the last pose to this one.
    pub fn velocity(&self, stamp: Stamp, camera_from_map: &Pose) -> Option<Vector6<f64>> {
        /// After this long, a quadrotor's velocity is another altogether.
        const LONGEST_GAP_S: f64 = 0.5;
        let (last_stamp, last) = self.history[0]?;
        let gap_s = Some(gap(last_stamp, stamp)? * 1e-9).filter(|gap_s| *gap_s < LONGEST_GAP_S)?;
        Some(step_of(&(camera_from_map * last)) / gap_s)
    }

    fn extrapolate(&self, stamp: Stamp) -> Option<Pose> {
        let (last_stamp, last) = self.history[0]?;
        let (earlier_stamp, earlier) = self.history[1]?;
        let intervals = gap(last_stamp, stamp)? / gap(earlier_stamp, last_stamp)?;
        Some(blend(&earlier, &last, 1.0 + intervals.min(MOST_INTERVALS)))
    }
}

fn gap(from: Stamp, to: Stamp) -> Option<f64> {
    to.checked_sub(from).filter(|gap| *gap > 0).map(|gap| gap as f64)
}
