//! Checks a camera's mount and clock against the IMU, and says which setting is wrong. It corrects
//! nothing.

use super::ports::{Capture, Hazard};
use crate::estimate::covariance::KnownError;
use crate::findings::Finding;
use crate::findings::phrases::MountCure;
use crate::geometry::{Stamp, pose_parts, seconds};
use crate::inertial::PoseSample;
use crate::inertial::check::{GyroCheck, Verdict};
use crate::inertial::turns::FARTHEST_OFFSET_S;
use crate::rig::Rig;
use crate::setup::Setup;
use crate::setup::mount::Mount;

/// No camera's images take this long to arrive.
const LONGEST_LATENCY_S: f64 = 2.0;
/// After a second the vehicle may be anywhere near, however much later it really is.
const LONGEST_CLOCK_ERROR_S: f64 = 1.0;

#[derive(Default)]
pub struct ImuCheck {
    check: GyroCheck,
    /// The IMU's clock less the images', if they are too far apart for the gyro to tell.
    other_clock_s: Option<f64>,
    has_run: bool,
}

impl ImuCheck {
    /// Compares an image's stamp with what the IMU's clock showed when the image was received.
    pub fn note_image(&mut self, capture: &Capture, rig: &Rig, now: Stamp) {
        let Some(imu_clock) = rig.imu_clock(now) else { return };
        let apart_s = seconds(imu_clock - (now - capture.place.received) - capture.stamp);
        let is_one_clock = (-2.0 * FARTHEST_OFFSET_S..LONGEST_LATENCY_S).contains(&apart_s);
        self.other_clock_s = (!is_one_clock).then_some(apart_s);
    }

    /// An IMU that has stopped has no clock to differ from the images'.
    pub fn note_time(&mut self, rig: &Rig, now: Stamp) {
        if rig.imu_clock(now).is_none() {
            self.other_clock_s = None;
        }
    }

    pub fn note_pose(&mut self, pose: PoseSample, setup: &Setup, rig: &Rig, now: Stamp) {
        if rig.imu_clock(now).is_some()
            && self.check.note(pose)
            && let Some(imu) = rig.imu()
        {
            let clock_sigma_s = setup.uncertainty().stamp_sigma_s();
            let samples = imu.samples_after(Stamp::MIN);
            self.check.run(&samples, setup.config.doubt.mount_rad, clock_sigma_s);
            self.has_run = true;
        }
    }

    pub fn known_error(&self) -> KnownError {
        KnownError {
            mount_rad: self.check.mount_correction().map_or(0.0, |correction| correction.angle()),
            clock_s: self.offset_s().unwrap_or(0.0).abs().min(LONGEST_CLOCK_ERROR_S),
        }
    }

    pub fn has_failed(&self) -> bool {
        self.known_error() != KnownError::default()
    }

    pub fn is_sound(&self) -> bool {
        !self.has_failed() && !self.check.gyro_differs
    }

    pub fn hazard(&self) -> Option<Hazard> {
        if self.has_failed() {
            Some(Hazard::Setup)
        } else {
            self.map_is_tilted().then_some(Hazard::TiltedMap)
        }
    }

    fn offset_s(&self) -> Option<f64> {
        self.other_clock_s.or(self.check.clock.correction())
    }

    /// Whether the map's z is known not to point up.
    fn map_is_tilted(&self) -> bool {
        self.check.tilt.correction().is_some() && self.check.mount_correction().is_none()
    }

    /// Unless the `camera_fits`, its lens or shutter may be what skews the turns.
    pub fn findings(&self, setup: &Setup, mount: &Mount, camera_fits: bool) -> Vec<Finding> {
        let mut findings = Vec::new();
        findings.extend(self.mount_finding(mount, camera_fits));
        if let Some(offset_s) = self.offset_s() {
            let right_s = seconds(setup.camera.time_offset) + offset_s;
            findings.push(match self.other_clock_s {
                Some(_) => Finding::DifferentClocks { offset_s, right_s },
                None => Finding::WrongClock { offset_s, right_s },
            });
        }
        if self.check.gyro_differs {
            findings.push(Finding::GyroDiffers);
        }
        findings
    }

    fn mount_finding(&self, mount: &Mount, camera_fits: bool) -> Option<Finding> {
        let correction = self.check.mount_correction()?;
        let mut right = mount.body_from_sensor;
        right.rotation = correction * right.rotation;
        let cure = if !camera_fits {
            MountCure::OtherAdviceFirst
        } else if mount.moves() {
            MountCure::Transform
        } else {
            MountCure::Orientation(pose_parts(&right).orientation)
        };
        let angle_rad = correction.angle();
        Some(match self.check.mount {
            Verdict::Unchecked => Finding::TiltedMount { angle_rad, cure },
            _ => Finding::WrongMount { angle_rad, cure },
        })
    }

    /// How far the check has come.
    pub fn progress(&self) -> String {
        let progress = if self.has_failed() {
            "failed"
        } else if self.check.mount == Verdict::Right && self.check.clock == Verdict::Right {
            "passed: the mount and the clock agree with the IMU"
        } else if self.has_run {
            "not checked yet: rock the vehicle about two axes over the tags for a few seconds"
        } else {
            "not checked yet: it needs tags in view, and an IMU on imu/data"
        };
        if self.map_is_tilted() {
            format!("{progress}; by gravity, the map's z does not point up")
        } else {
            progress.into()
        }
    }
}
