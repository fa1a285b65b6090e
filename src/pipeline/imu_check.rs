//! Checks a camera's mount and clock against the IMU, and says what that means for its poses.

use super::ages::{AGES_OF_ONE_CLOCK_S, StampAges};
use super::ports::{Capture, Clearance, Hazard};
use super::status::Status;
use crate::estimate::covariance::{KnownError, USUAL_ACCELERATION};
use crate::findings::Finding;
use crate::findings::phrases::{GyroCure, MountCure};
use crate::geometry::{Stamp, nanoseconds, pose_parts, seconds};
use crate::inertial::PoseSample;
use crate::inertial::check::GyroCheck;
use crate::inertial::diagnosis::GyroFault;
use crate::inertial::harm::Harm;
use crate::inertial::verdict::Verdict;
use crate::rig::Rig;
use crate::setup::Setup;
use crate::setup::mount::Mount;

/// After a second the vehicle may be anywhere near, however much later it really is.
const LONGEST_CLOCK_ERROR_S: f64 = 1.0;

#[derive(Default)]
pub struct ImuCheck {
    check: GyroCheck,
    ages: StampAges,
    hears_imu: bool,
    /// The IMU's clock less the images', if they are too far apart for the gyro to tell.
    other_clock_s: Option<f64>,
    /// What was added to the last image's stamp.
    applied_s: f64,
    has_run: bool,
}

impl ImuCheck {
    /// Compares an image's stamp with what the clock showed when the image was received.
    pub fn note_image(&mut self, capture: &Capture, rig: &Rig, now: Stamp) {
        self.note_time(rig, now);
        let received = capture.place.received;
        let age_by = |clock: Stamp| seconds(clock.saturating_sub(capture.camera_stamp));
        let by_ros_s = age_by(rig.ros_time(received));
        let by_the_imu_s = rig.imu_clock(now).map(|clock| age_by(clock - (now - received)));
        // A bag that is played without /clock has only its IMU to tell the time.
        let age_s = by_the_imu_s.filter(|_| !AGES_OF_ONE_CLOCK_S.contains(&by_ros_s));
        let had_excess = self.ages.excess_s().is_some();
        self.ages.note(received, age_s.unwrap_or(by_ros_s));
        if !had_excess && self.ages.excess_s().is_some() {
            self.check.forget_the_poses();
        }
        self.hears_imu = by_the_imu_s.is_some();
        self.other_clock_s = by_the_imu_s.filter(|age_s| !AGES_OF_ONE_CLOCK_S.contains(age_s));
        self.applied_s = seconds(capture.stamp - capture.camera_stamp);
    }

    /// An IMU that has stopped has no clock to differ from the images'.
    pub fn note_time(&mut self, rig: &Rig, now: Stamp) {
        if self.hears_imu && rig.imu_clock(now).is_none() {
            self.hears_imu = false;
            self.other_clock_s = None;
            self.ages.forget();
        }
    }

    /// The pose bears the camera's own stamp.
    pub fn note_pose(&mut self, pose: PoseSample, setup: &Setup, rig: &Rig, now: Stamp) {
        let Some(imu) = rig.imu().filter(|_| rig.imu_clock(now).is_some()) else { return };
        if let Some(from) = self.check.imu_needed_from() {
            self.check.look_for_a_step(&pose, &imu.samples_after(from));
        }
        if self.check.note(pose) {
            let clock_sigma_s = setup.uncertainty().stamp_sigma_s();
            let samples = imu.samples_after(Stamp::MIN);
            self.check.run(&samples, setup.config.doubt.mount_rad, clock_sigma_s);
            self.has_run = true;
            if self.check.clock.measured == Some(pose.stamp) {
                self.ages.accept();
            }
        }
    }

    /// What the gyro has shown the stamps to lack.
    pub fn clock_correction(&self) -> Stamp {
        nanoseconds(self.check.clock.correction_s())
    }

    /// What the published stamps are known to lack still.
    fn uncorrected_s(&self) -> f64 {
        self.other_clock_s.unwrap_or(self.check.clock.correction_s() - self.applied_s)
    }

    /// What they may lack besides, by their ages. With no gyro that could never be settled.
    fn suspected_s(&self) -> f64 {
        self.ages.excess_s().filter(|_| self.hears_imu).unwrap_or(0.0)
    }

    pub fn known_error(&self, camera_stamp: Stamp) -> KnownError {
        // A stamp that is too old costs the motion since then, and so nothing at rest.
        let suspected_s = self.suspected_s().abs();
        let motion = self.check.recent_motion(camera_stamp, nanoseconds(suspected_s));
        let harmful_s =
            motion.map_or(suspected_s, |it| suspected_s.min((it / USUAL_ACCELERATION).sqrt()));
        let unsure_s = self.check.clock.sigma_s.max(harmful_s);
        KnownError {
            mount_rad: self.mount_error_rad().unwrap_or(0.0),
            clock_s: self.uncorrected_s().hypot(unsure_s).min(LONGEST_CLOCK_ERROR_S),
        }
    }

    fn mount_error_rad(&self) -> Option<f64> {
        self.check.mount_correction().map(|correction| correction.angle())
    }

    /// Whether the IMU's readings can be laid on the images.
    pub fn is_sound(&self) -> bool {
        let clock_errors_s = [self.uncorrected_s(), self.suspected_s(), self.check.clock.sigma_s];
        self.mount_error_rad().is_none()
            && self.check.fault.is_none()
            && clock_errors_s.into_iter().all(|error_s| Harm::of_delay(error_s) == Harm::Slight)
    }

    pub fn clearance(&self, setup: &Setup) -> Clearance {
        let is_followed = setup.config.camera.follow_clock && self.other_clock_s.is_none();
        let hazards = [
            self.map_tilt_rad().map(|angle_rad| Hazard::TiltedMap { angle_rad }),
            (!is_followed).then(|| Hazard::Clock { offset_s: self.uncorrected_s() }),
            self.mount_error_rad().map(|angle_rad| Hazard::Mount { angle_rad }),
        ];
        let worst = hazards.into_iter().flatten().max_by_key(Hazard::harm);
        let excess_s = self.ages.excess_of_the_driver_s().filter(|_| is_followed && self.hears_imu);
        Clearance {
            hazard: worst.filter(|hazard| hazard.harm() > Harm::Slight),
            guessed_offset: excess_s.map(nanoseconds),
        }
    }

    /// How far the map's z is known to be from up.
    fn map_tilt_rad(&self) -> Option<f64> {
        let tilt = self.check.tilt.correction().filter(|_| self.mount_error_rad().is_none());
        tilt.map(|tilt| tilt.angle())
    }

    /// Unless the `camera_fits`, its lens or shutter may be what skews the turns.
    pub fn report(&self, setup: &Setup, rig: &Rig, camera_fits: bool, status: &mut Status) {
        status.findings.extend(self.mount_finding(rig.camera.mount(), camera_fits));
        status.findings.extend(self.clock_finding(setup));
        status.findings.extend(self.gyro_finding(rig));
        status.add("imu_check", self.progress(setup));
        if let Some(age_s) = self.ages.median_s() {
            status.add("stamp_age_ms", format_args!("{:.1}", age_s * 1e3));
        }
        status.add("clock_correction_ms", format_args!("{:.1}", self.applied_s * 1e3));
    }

    fn clock_finding(&self, setup: &Setup) -> Option<Finding> {
        let set_s = seconds(setup.camera.time_offset);
        if let Some(offset_s) = self.other_clock_s {
            return Some(Finding::DifferentClocks { offset_s, right_s: set_s + offset_s });
        }
        let Some(offset_s) = self.check.clock.verdict.correction() else {
            let age_s = self.ages.implausible_s()?;
            return Some(Finding::StampsImplausible { age_s, has_gyro: self.hears_imu });
        };
        let right_s = set_s + offset_s;
        Some(if setup.config.camera.follow_clock {
            Finding::ClockCorrected { offset_s, right_s }
        } else {
            Finding::WrongClock { offset_s, right_s }
        })
    }

    fn gyro_finding(&self, rig: &Rig) -> Option<Finding> {
        /// Nearer than this to one of the IMU's own axes, a reflection is along that axis.
        const ALONG_COSINE: f64 = 0.95;
        let cure = match self.check.fault? {
            GyroFault::Unexplained => return Some(Finding::GyroDiffers),
            GyroFault::Degrees => GyroCure::Radians,
            GyroFault::Reversed(None) => GyroCure::ReverseAll,
            GyroFault::Reversed(Some(in_body)) => {
                let axis = rig.imu()?.body_from_imu.rotation.inverse() * in_body;
                if axis.amax() > ALONG_COSINE {
                    GyroCure::Reverse(['x', 'y', 'z'][axis.iamax()])
                } else {
                    GyroCure::RightHanded
                }
            }
        };
        Some(Finding::WrongGyro(cure))
    }

    fn mount_finding(&self, mount: &Mount, camera_fits: bool) -> Option<Finding> {
        let correction = self.check.mount_correction()?;
        let mut right = mount.body_from_sensor;
        right.rotation = correction * right.rotation;
        let cure = if !camera_fits {
            MountCure::OtherAdviceFirst
        } else if self.check.mount_fits_loosely {
            MountCure::Calibrate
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
    fn progress(&self, setup: &Setup) -> String {
        let clock = self.check.clock.verdict;
        let is_clock_wrong = self.other_clock_s.is_some()
            || (clock.correction().is_some() && !setup.config.camera.follow_clock);
        let progress = if is_clock_wrong || self.mount_error_rad().is_some() {
            "failed"
        } else if self.check.mount == Verdict::Right && clock != Verdict::Unchecked {
            "passed: the mount and the clock agree with the IMU"
        } else if self.has_run {
            "not checked yet: rock the vehicle about two axes over the tags for a few seconds"
        } else {
            "not checked yet: it needs tags in view, and an IMU on imu/data"
        };
        if self.map_tilt_rad().is_some() {
            format!("{progress}; by gravity, the map's z does not point up")
        } else {
            progress.into()
        }
    }
}
