//! Watches the last few seconds of poses and IMU readings for a wrong mount or clock. A verdict
//! stands until later motion is enough to give another, or to refute it.

use super::turns::{self, CORRECTION, GyroAlignment, OFFSET, TurnFit, UNEXPLAINED};
use super::{GRAVITY, ImuSample, PoseSample, Recording};
use crate::geometry::covariance::{LeastKnown, least_known};
use crate::geometry::{Stamp, rotation_vector};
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
const CLOCK_SIGMAS: f64 = 3.5;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Verdict<T> {
    #[default]
    Unchecked,
    Right,
    /// With the correction that it needs.
    Wrong(T),
}

impl<T: Copy> Verdict<T> {
    pub fn correction(&self) -> Option<T> {
        if let Self::Wrong(correction) = self { Some(*correction) } else { None }
    }
}

#[derive(Default)]
pub struct GyroCheck {
    poses: VecDeque<PoseSample>,
    last_run: Stamp,
    /// From the gyro.
    pub mount: Verdict<UnitQuaternion<f64>>,
    pub clock: Verdict<f64>,
    /// From gravity. It takes the map's z for up.
    pub tilt: Verdict<UnitQuaternion<f64>>,
    /// No mount and no clock make the gyro's turns the camera's.
    pub gyro_differs: bool,
}

impl GyroCheck {
    /// Returns whether it is time to [`GyroCheck::run`].
    pub fn note(&mut self, pose: PoseSample) -> bool {
        self.poses.retain(|earlier| (pose.stamp - WINDOW..pose.stamp).contains(&earlier.stamp));
        if self.poses.back().is_none_or(|last| pose.stamp - last.stamp >= POSE_SPACING) {
            self.poses.push_back(pose);
        }
        let is_settled = self.mount != Verdict::Unchecked && self.clock != Verdict::Unchecked;
        let is_due = pose.stamp.abs_diff(self.last_run) >= PERIODS[usize::from(is_settled)] as u64;
        self.last_run = if is_due { pose.stamp } else { self.last_run };
        is_due
    }

    /// The mount and the clock claim to be good to these standard deviations.
    pub fn run(&mut self, imu: &[ImuSample], mount_sigma_rad: f64, clock_sigma_s: f64) {
        /// In rad/s. Slower turns are hardly more than the poses' noise, and than a gyro's bias.
        const SLOWEST: f64 = 0.05;
        /// A hand's wave is faster than this.
        const BRISK: f64 = 0.3;
        /// From further off than this, a fit that starts at the set-up may not reach the best one.
        const FAR_RAD: f64 = 0.5;
        let recording = Recording { poses: self.poses.make_contiguous(), imu };
        let tilt = tilt_at_rest(&recording, mount_sigma_rad);
        let best = turns::refine(&[recording], GyroAlignment::default())
            .filter(|near| near.rate > SLOWEST)
            .map(|near| {
                // A rhythmic motion fits at other offsets too, so the set-up yields only to what
                // fits far better.
                let is_far_already = near.alignment.correction.angle() > FAR_RAD;
                let far = (is_far_already || near.unexplained > UNEXPLAINED / 4.0 * near.rate)
                    .then(|| turns::search(&[recording]))
                    .flatten();
                far.filter(|far| {
                    far.unexplained < near.unexplained / if is_far_already { 1.0 } else { 2.0 }
                })
                .unwrap_or(near)
            });
        self.tilt = tilt.unwrap_or(self.tilt);
        match best {
            Some(fitted) if fitted.explains() => self.judge(
                &fitted,
                mount_sigma_rad.hypot(IMU_SIGMA_RAD),
                clock_sigma_s.hypot(IMU_SIGMA_S),
            ),
            Some(fitted) => self.gyro_differs |= fitted.rate > BRISK,
            None => {}
        }
    }

    fn judge(
        &mut self,
        TurnFit { alignment, covariance, .. }: &TurnFit,
        allowed_rad: f64,
        allowed_s: f64,
    ) {
        self.gyro_differs = false;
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
        let offset_s = alignment.offset_s;
        let unknown = covariance[(OFFSET, OFFSET)].sqrt();
        if offset_s.abs() > CLOCK_SIGMAS * allowed_s.hypot(unknown) {
            self.clock = Verdict::Wrong(offset_s);
        } else if unknown < allowed_s
            && (self.clock == Verdict::Unchecked || offset_s.abs() < CLOCK_SIGMAS / 2.0 * allowed_s)
        {
            self.clock = Verdict::Right;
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
