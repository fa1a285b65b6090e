//! Watches the last few seconds of poses and IMU readings for a wrong mount or clock. A verdict
//! stands until later motion is enough to give another, or to refute it.

use super::diagnosis::{GyroDiagnosis, GyroFault, diagnose};
use super::offset::{ClockOffset, step_between};
use super::turns::{CORRECTION, SPAN_S, TurnFit};
use super::verdict::Verdict;
use super::{GRAVITY, ImuSample, PoseSample, Recording};
use crate::geometry::covariance::{LeastKnown, least_known};
use crate::geometry::{Stamp, nanoseconds, rotation_vector};
use nalgebra::{Matrix3, UnitQuaternion, Vector3};
use std::collections::VecDeque;
use std::f64::consts::FRAC_PI_2;

/// How far back it looks, how often before and after it has a verdict on both, and the least time
/// between the poses that it keeps.
pub const WINDOW: Stamp = 5_000_000_000;
const PERIODS: [Stamp; 2] = [250_000_000, 1_000_000_000];
const POSE_SPACING: Stamp = 45_000_000;
/// An IMU is itself mounted askew, and its filter delays it. These add to the set-up's standard
/// deviations.
const IMU_SIGMA_RAD: f64 = 0.008;
const IMU_SIGMA_S: f64 = 0.002;
/// A right set-up is beyond so many standard deviations once in a thousand vehicles, or less.
const MOUNT_SIGMAS: f64 = 4.0;
#[derive(Default)]
pub struct GyroCheck {
    poses: VecDeque<PoseSample>,
    last_pose: Option<PoseSample>,
    last_run: Stamp,
    /// The last one that explained the turns, unless the clock may have stepped since.
    last_fit: Option<TurnFit>,
    /// From the gyro.
    pub mount: Verdict<UnitQuaternion<f64>>,
    /// The mount's correction leaves much unexplained, so it is no value to set.
    pub mount_fits_loosely: bool,
    pub clock: ClockOffset,
    /// From gravity. It takes the map's z for up.
    pub tilt: Verdict<UnitQuaternion<f64>>,
    pub fault: Option<GyroFault>,
}

impl GyroCheck {
    /// The readings from this stamp on can show a step of the clock, if any can.
    pub fn imu_needed_from(&self) -> Option<Stamp> {
        let offset_s = self.last_fit.as_ref()?.alignment.offset_s;
        Some(self.last_pose?.stamp + nanoseconds(offset_s - SPAN_S))
    }

    /// After a step, the offset is uncertain by that much until the poses after it give it anew.
    pub fn look_for_a_step(&mut self, pose: &PoseSample, imu: &[ImuSample]) {
        if let (Some(last), Some(fit)) = (&self.last_pose, &self.last_fit)
            && let Some(step_s) = step_between([last, pose], imu, fit)
        {
            self.clock.sigma_s = self.clock.sigma_s.hypot(step_s);
            self.forget_the_poses();
        }
    }

    pub fn forget_the_poses(&mut self) {
        self.poses.clear();
        self.last_fit = None;
    }

    /// The most that the camera has moved or turned in the `span` before `now`, in metres or
    /// radians, if its poses show that.
    pub fn recent_motion(&self, now: Stamp, span: Stamp) -> Option<f64> {
        let last = self.last_pose.filter(|last| now - last.stamp < PERIODS[0])?;
        let first = self.poses.iter().rposition(|pose| pose.stamp <= last.stamp - span)?;
        let motion = |pose: &PoseSample| {
            (pose.position - last.position).norm().max(pose.attitude.angle_to(&last.attitude))
        };
        self.poses.range(first..).map(motion).reduce(f64::max)
    }
    /// Returns whether it is time to [`GyroCheck::run`].
    pub fn note(&mut self, pose: PoseSample) -> bool {
        self.poses.retain(|earlier| (pose.stamp - WINDOW..pose.stamp).contains(&earlier.stamp));
        if self.poses.back().is_none_or(|last| pose.stamp - last.stamp >= POSE_SPACING) {
            self.poses.push_back(pose);
        }
        self.last_pose = Some(pose);
        let has_verdicts =
            self.mount != Verdict::Unchecked && self.clock.verdict != Verdict::Unchecked;
        let is_settled = self.fault.is_some() || (has_verdicts && self.clock.sigma_s < IMU_SIGMA_S);
        let is_due = pose.stamp.abs_diff(self.last_run) >= PERIODS[usize::from(is_settled)] as u64;
        self.last_run = if is_due { pose.stamp } else { self.last_run };
        is_due
    }

    /// The mount and the clock claim to be good to these standard deviations.
    pub fn run(&mut self, imu: &[ImuSample], mount_sigma_rad: f64, clock_sigma_s: f64) {
        let recording = Recording { poses: self.poses.make_contiguous(), imu };
        self.tilt = tilt_at_rest(&recording, mount_sigma_rad).unwrap_or(self.tilt);
        let GyroDiagnosis { fit, fault } = diagnose(recording, self.clock.correction_s());
        if let Some(fit) = fit {
            self.judge_the_mount(&fit, mount_sigma_rad.hypot(IMU_SIGMA_RAD));
            self.clock.judge(&fit, clock_sigma_s.hypot(IMU_SIGMA_S), self.last_run);
            let has_measured = self.clock.measured == Some(self.last_run);
            if has_measured && fault.is_none() && self.mount.correction().is_none() {
                self.last_fit = Some(fit);
            }
            self.fault = fault;
        } else if let Some(GyroFault::Reversed(_)) = fault {
            // A mount that seemed a little off was only the nearest that a turn comes to that.
            if self.mount_fits_loosely {
                self.mount = Verdict::Unchecked;
            }
            self.fault = fault;
        } else {
            self.fault = self.fault.or(fault);
        }
    }

    fn judge_the_mount(&mut self, fit: &TurnFit, allowed_rad: f64) {
        let TurnFit { alignment, covariance, .. } = fit;
        let unknown: Matrix3<f64> = covariance.fixed_view::<3, 3>(CORRECTION, CORRECTION).into();
        let ObservablePart { correction, is_whole } =
            observable_part(&alignment.correction, &unknown);
        let angles = rotation_vector(&correction);
        let spread = unknown + Matrix3::identity() * allowed_rad.powi(2);
        let rules_out = |other: Vector3<f64>| {
            let off = angles - other;
            spread
                .cholesky()
                .is_some_and(|spread| off.dot(&spread.solve(&off)) > MOUNT_SIGMAS.powi(2))
        };
        if rules_out(Vector3::zeros()) {
            if is_whole || self.mount.correction().is_none() {
                self.mount = Verdict::Wrong(correction);
                self.mount_fits_loosely = !fit.is_tight();
            }
        } else if unknown.trace() < allowed_rad.powi(2)
            && (self.mount == Verdict::Unchecked
                || angles.norm() < MOUNT_SIGMAS / 2.0 * allowed_rad)
        {
            self.mount = Verdict::Right;
        } else if self
            .mount
            .correction()
            .is_some_and(|earlier| is_whole && rules_out(rotation_vector(&earlier)))
        {
            self.mount = Verdict::Unchecked;
        }
    }

    /// The turn that the mount needs. Once the gyro has shown the mount to be right, a tilt is the
    /// map's. And a right angle is far more often a map on a wall than a mount.
    pub fn mount_correction(&self) -> Option<UnitQuaternion<f64>> {
        const NEARLY_RAD: f64 = 0.25;
        let is_no_wall = |tilt: &UnitQuaternion<f64>| (tilt.angle() - FRAC_PI_2).abs() > NEARLY_RAD;
        self.mount.correction().or(self
            .tilt
            .correction()
            .filter(|tilt| self.mount == Verdict::Unchecked && is_no_wall(tilt)))
    }
}

struct ObservablePart {
    correction: UnitQuaternion<f64>,
    is_whole: bool,
}

/// Turns about one axis say nothing of the mount about that axis, where a fit only follows the
/// noise. Returns the correction without that part, and whether it had none.
fn observable_part(correction: &UnitQuaternion<f64>, covariance: &Matrix3<f64>) -> ObservablePart {
    /// Over a window, noise alone seems to fix an angle to twice this.
    const NOISE_RAD: f64 = 0.1;
    let LeastKnown { sigma: sigma_rad, axis } = least_known(covariance);
    let swing = UnitQuaternion::rotation_between(&(correction.inverse() * axis), &axis)
        .filter(|_| sigma_rad > NOISE_RAD);
    ObservablePart { correction: swing.unwrap_or(*correction), is_whole: sigma_rad <= NOISE_RAD }
}

/// Compares the accelerometer with the map's z, if the vehicle has been still for a second.
fn tilt_at_rest(
    Recording { poses, imu }: &Recording,
    mount_sigma_rad: f64,
) -> Option<Verdict<UnitQuaternion<f64>>> {
    const REST: Stamp = 1_000_000_000;
    const STILL_M: f64 = 0.03;
    const STILL_RAD: f64 = 0.03;
    /// An uncalibrated accelerometer's bias, and a floor that is not level.
    const GRAVITY_SIGMA_RAD: f64 = 0.03;
    let last = poses.last()?;
    let still = &poses[poses.iter().rposition(|pose| last.stamp - pose.stamp >= REST)?..];
    let has_stayed = |pose: &PoseSample| {
        (pose.position - last.position).norm() < STILL_M
            && pose.attitude.angle_to(&last.attitude) < STILL_RAD
    };
    if still.len() <= 3 || !still.iter().all(has_stayed) {
        return None;
    }
    let forces = || {
        imu.iter()
            .filter(|sample| (last.stamp - REST..last.stamp).contains(&sample.stamp))
            .filter_map(|sample| sample.force)
    };
    let force = Some(forces().sum::<Vector3<f64>>() / forces().count() as f64)
        .filter(|force| (force.norm() / GRAVITY - 1.0).abs() < 0.2)?;
    let up = last.attitude.inverse() * Vector3::z();
    let correction = UnitQuaternion::rotation_between(&up, &force)
        .unwrap_or(UnitQuaternion::from_euler_angles(2.0 * FRAC_PI_2, 0.0, 0.0));
    let allowed_rad = GRAVITY_SIGMA_RAD.hypot(mount_sigma_rad).hypot(last.variance_rad2.sqrt());
    Some(if correction.angle() > MOUNT_SIGMAS * allowed_rad {
        Verdict::Wrong(correction)
    } else {
        Verdict::Right
    })
}
