//! Watches for the two ways in which the filter downstream fails in silence: it stops following the
//! poses, or it ignores an IMU that it cannot place.

use crate::estimate::Observation;
use crate::formats::messages::Odometry;
use crate::formats::settings::config::FramesConfig;
use crate::geometry::covariance::sigmas;
use crate::geometry::frames::FrameTree;
use crate::geometry::{Pose, Stamp, seconds};
use std::time::{Duration, Instant};

/// A filter that follows its poses is nearer than this in position and angle, beyond their own doubt.
const NEAR: [f64; 2] = [0.2, 0.3];
/// A pose is compared with the filter's output for this long. The vehicle moves on meanwhile.
const FRESH: Duration = Duration::from_millis(200);
/// Whatever is wrong for less than this is a filter that is catching up, or a transform on its way.
const SETTLING: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct FilterWatch {
    latest: Option<Latest>,
    parted: Option<Parted>,
    /// The IMU's frame, and when it was first seen.
    imu: Option<(String, Instant)>,
}

struct Latest {
    at: Instant,
    stamp: Stamp,
    map_from_body: Pose,
    /// How far the filter may be, in position and angle.
    allowed: [f64; 2],
    frames: FramesConfig,
}

struct Parted {
    since: Instant,
    until: Instant,
    apart: [f64; 2],
}

fn apart(one: &Pose, other: &Pose) -> [f64; 2] {
    [(one.translation.vector - other.translation.vector).norm(), one.rotation.angle_to(&other.rotation)]
}

impl FilterWatch {
    pub fn note_pose(&mut self, stamp: Stamp, observation: &Observation, frames: &FramesConfig) {
        const SIGMAS: f64 = 5.0;
        let (map_from_body, sigma) = (observation.map_from_body, sigmas(&observation.covariance));
        let rates = self.latest.as_ref().filter(|last| last.stamp < stamp).map_or([0.0; 2], |last| {
            apart(&last.map_from_body, &map_from_body).map(|moved| moved / seconds(stamp - last.stamp))
        });
        let allowed =
            [0, 1].map(|part| NEAR[part] + SIGMAS * sigma[part] + rates[part] * FRESH.as_secs_f64());
        self.latest =
            Some(Latest { at: Instant::now(), stamp, map_from_body, allowed, frames: frames.clone() });
    }

    /// Odometry of other frames than the poses' is another filter's, and is left alone.
    pub fn note_odometry(&mut self, odometry: &Odometry) {
        let is = |frame: &str, ours: &str| frame.is_empty() || frame == ours;
        let Some(latest) = self.latest.as_ref().filter(|Latest { at, frames, .. }| {
            at.elapsed() < FRESH
                && is(&odometry.header.frame_id, &frames.map)
                && is(&odometry.child_frame_id, &frames.body)
        }) else {
            return;
        };
        let apart =
            odometry.pose.checked().map_or([f64::INFINITY; 2], |pose| apart(&pose, &latest.map_from_body));
        let (is_far, now) = (apart[0] > latest.allowed[0] || apart[1] > latest.allowed[1], Instant::now());
        let since = self.parted.as_ref().map_or(now, |parted| parted.since);
        self.parted = is_far.then_some(Parted { since, until: now, apart });
    }

    pub fn note_imu(&mut self, frame: String) {
        if self.imu.as_ref().is_none_or(|(known, _)| *known != frame) {
            self.imu = Some((frame, Instant::now()));
        }
    }

    pub fn parting(&self) -> Option<String> {
        let parted = self
            .parted
            .as_ref()
            .filter(|it| it.until - it.since > SETTLING && it.until.elapsed() < SETTLING)?;
        Some(format!(
            "odometry/filtered has parted from the poses, by {:.2} m and {:.0}°; check that the filter takes pnp/pose, and remove its pose0_rejection_threshold",
            parted.apart[0],
            parted.apart[1].to_degrees()
        ))
    }

    /// robot_localization takes an IMU with no frame to be in the body's.
    pub fn imu_warning(&self, tree: &FrameTree, body: &str) -> Option<String> {
        let (frame, since) = self.imu.as_ref()?;
        (!frame.is_empty() && since.elapsed() > SETTLING && tree.fork(body, frame).is_none()).then(|| {
            format!("the IMU's frame {frame} has no transform to {body}, so a filter ignores it; put one on /tf_static")
        })
    }
}
