//! Checks the mount and the clock against the IMU, and says which setting is wrong. It corrects
//! nothing.

use super::Pipeline;
use crate::estimate::covariance::Fault;
use crate::geometry::{Stamp, pose_parts, seconds};
use crate::inertial::check::{Check, Verdict};
use crate::inertial::turns::FARTHEST_OFFSET_S;
use crate::locator::Setup;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hazard {
    /// The mount or the clock is wrong.
    Setup,
    /// The map's z does not point up, as an autopilot takes it to.
    TiltedMap,
}

#[derive(Default)]
pub struct ImuCheck {
    check: Check,
    /// The IMU's clock less the images', if they are too far apart for the gyro to tell.
    other_clock_s: Option<f64>,
    has_imu: bool,
}

impl Pipeline {
    /// Takes the stamp of an image that was received at some time.
    pub(super) fn check_stamp(&mut self, stamp: Stamp, received: Stamp) {
        /// No camera's images take this long to arrive.
        const LONGEST_LATENCY_S: f64 = 2.0;
        if let Some(clock) = self.imu.clock(self.now) {
            let apart_s = seconds(clock - (self.now - received) - stamp);
            self.imu_check.other_clock_s = Some(apart_s)
                .filter(|apart_s| !(-2.0 * FARTHEST_OFFSET_S..LONGEST_LATENCY_S).contains(apart_s));
        }
        self.locator.estimator.options.covariance.fault = self.imu_check.fault();
    }

    pub(super) fn check_pose(&mut self, stamp: Stamp) {
        let setup = &self.locator.setup;
        let ours = &mut self.imu_check;
        if self.imu.clock(self.now).is_some()
            && ours.check.note(self.locator.observation().sample(stamp))
            && let Some((imu, _)) = self.imu.since(Stamp::MIN, &self.tree, setup)
        {
            ours.has_imu = true;
            ours.check.run(&imu, setup.config.doubt.mount_rad, setup.uncertainty().stamp_sigma_s());
        }
    }
}

impl ImuCheck {
    pub fn fault(&self) -> Fault {
        /// After a second the vehicle may be anywhere near, however much later it really is.
        const LONGEST_S: f64 = 1.0;
        Fault {
            mount_rad: self.check.mount_correction().map_or(0.0, |correction| correction.angle()),
            clock_s: self.offset_s().map_or(0.0, |offset_s| offset_s.abs().min(LONGEST_S)),
        }
    }

    pub fn has_fault(&self) -> bool {
        self.fault() != Fault::default()
    }

    pub fn hazard(&self) -> Option<Hazard> {
        self.has_fault()
            .then_some(Hazard::Setup)
            .or(self.map_is_tilted().then_some(Hazard::TiltedMap))
    }

    fn offset_s(&self) -> Option<f64> {
        self.other_clock_s.or(self.check.clock.correction())
    }

    /// Each fault, with the value to set. Unless the `camera_fits`, its lens or shutter may be what
    /// skews the turns.
    pub fn faults(&self, setup: &Setup, camera_fits: bool) -> Vec<String> {
        let mount = self.check.mount_correction().map(|correction| {
            let mut right = setup.camera.mount.body_from_sensor;
            let angle = correction.angle().to_degrees();
            right.rotation = correction * right.rotation;
            let [x, y, z, w] = pose_parts(&right).1;
            let cure = if !camera_fits {
                "follow the other advice first, since that fault may be the cause".into()
            } else if setup.camera.mount.moves() {
                "correct its transform on /tf".into()
            } else {
                format!(
                    "set mount.orientation to [{x:.4}, {y:.4}, {z:.4}, {w:.4}], or run `pnp_obs \
                     calibrate`"
                )
            };
            match self.check.mount {
                Verdict::Unchecked => format!(
                    "gravity shows the camera's mount to be tilted by {angle:.1}°, unless the map \
                     is not level; {cure}. Rock the vehicle over the tags to check its heading \
                     too"
                ),
                _ => format!("the gyro shows the camera's mount to be {angle:.1}° off; {cure}"),
            }
        });
        let clock = self.offset_s().map(|offset_s| {
            let right_s = seconds(setup.camera.time_offset) + offset_s;
            match self.other_clock_s {
                Some(_) => format!(
                    "the images and the IMU are stamped by different clocks, {:.1} s apart; make \
                     both drivers use ROS's clock, or set camera.time_offset_s to about \
                     {right_s:.2}",
                    offset_s.abs()
                ),
                None => format!(
                    "the gyro shows the images' stamps to be {:.0} ms {}; set \
                     camera.time_offset_s to {right_s:.3}",
                    offset_s.abs() * 1e3,
                    if offset_s < 0.0 { "late" } else { "early" }
                ),
            }
        });
        mount.into_iter().chain(clock).collect()
    }

    pub fn warning(&self) -> Option<String> {
        self.check.gyro_differs.then(|| {
            "the gyro does not turn as the camera does, with any mount or clock offset; check \
             that it is in rad/s about right-handed axes, and on the same vehicle"
                .into()
        })
    }

    /// Whether the map's z is known not to point up.
    fn map_is_tilted(&self) -> bool {
        self.check.tilt.correction().is_some() && self.check.mount_correction().is_none()
    }

    /// How far the check has come.
    pub fn state(&self) -> String {
        let progress = match (self.check.mount, self.check.clock) {
            _ if self.has_fault() => "failed",
            (Verdict::Right, Verdict::Right) => {
                "passed: the mount and the clock agree with the IMU"
            }
            _ if !self.has_imu => "not checked yet: it needs tags in view, and an IMU on imu/data",
            _ => "not checked yet: rock the vehicle about two axes over the tags for a few seconds",
        };
        format!(
            "{progress}{}",
            if self.map_is_tilted() { "; by gravity, the map's z does not point up" } else { "" }
        )
    }
}
