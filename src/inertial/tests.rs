//! Flights with no images: the poses are the truth with noise, and the IMU is its derivative.

use super::check::GyroCheck;
use super::verdict::Verdict;
use super::*;
use crate::geometry::{Pose, nanoseconds, pose_from_rpy, rotation_vector};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

pub struct Vehicle {
    /// What the mount and the clock lack.
    correction: UnitQuaternion<f64>,
    offset_s: f64,
    /// A factor on noise, bias, vibration and dropped samples.
    roughness: f64,
    /// A factor on the turns about each axis, by the time.
    liveliness: fn(f64) -> [f64; 3],
}

const CAMERA: Vector3<f64> = Vector3::new(0.08, -0.03, -0.05);

impl Vehicle {
    pub fn exact() -> Self {
        Self {
            correction: UnitQuaternion::identity(),
            offset_s: 0.0,
            roughness: 0.0,
            liveliness: |_| [1.0; 3],
        }
    }

    fn pose(&self, t: f64) -> Pose {
        let wave = |rate: f64| (rate * t).sin() * 0.7 + (1.37 * rate * t).cos() * 0.3;
        let [roll, pitch, yaw] = (self.liveliness)(t);
        pose_from_rpy(
            [0.3 * roll * wave(1.1), 0.3 * pitch * wave(1.7), 1.0 + 0.1 * yaw * wave(0.9)],
            [0.3 * roll * wave(3.1), 0.3 * pitch * wave(2.3), 0.8 * yaw * wave(1.3)],
        )
    }

    pub fn fly(&self, duration_s: f64, seed: u64) -> (Vec<PoseSample>, Vec<ImuSample>) {
        const H: f64 = 1e-3;
        let mut random = SmallRng::seed_from_u64(seed);
        let mut drops = SmallRng::seed_from_u64(seed);
        let mut noise = |sigma: f64| {
            Vector3::from_fn(|_, _| {
                self.roughness * sigma * random.sample::<f64, _>(StandardNormal)
            })
        };
        let gyro_bias = noise(0.01);
        let bias = noise(0.15);
        let times =
            |rate: f64| (0..(duration_s * rate) as usize).map(move |index| index as f64 / rate);
        let poses = times(30.0).map(|t| PoseSample {
            stamp: nanoseconds(t - self.offset_s),
            position: self.pose(t).transform_point(&CAMERA.into()).coords + noise(5e-4),
            attitude: self.pose(t).rotation * UnitQuaternion::new(noise(5e-4)) * self.correction,
            variance_m2: 2.5e-7,
            variance_rad2: 2.5e-7,
        });
        let poses = poses.collect();
        let is_kept =
            |t: &f64| self.roughness == 0.0 || (t % 3.1 > 0.15 && drops.random::<f64>() > 0.05);
        let imu = times(200.0).filter(is_kept).map(|t| {
            let [before, now, after] = [-H, 0.0, H].map(|step| self.pose(t + step));
            let acceleration = (before.translation.vector + after.translation.vector
                - now.translation.vector * 2.0)
                / (H * H);
            let shake = Vector3::new(1.0, -0.7, 0.4) * self.roughness * (547.0 * t).sin();
            ImuSample {
                stamp: nanoseconds(t),
                rate: rotation_vector(&(before.rotation.inverse() * after.rotation)) / (2.0 * H)
                    + gyro_bias
                    + noise(0.01)
                    + shake * 0.1,
                force: Some(
                    now.rotation.inverse() * (acceleration + Vector3::z() * GRAVITY)
                        + bias
                        + noise(0.1)
                        + shake,
                ),
            }
        });
        (poses, imu.collect())
    }

    /// Calls `visit` with the time and the check, after each of its runs.
    fn watch(&self, duration_s: f64, mut visit: impl FnMut(f64, &GyroCheck)) {
        let (poses, imu) = self.fly(duration_s, 1);
        let mut check = GyroCheck::default();
        for pose in poses {
            let now = pose.stamp + nanoseconds(self.offset_s);
            let [from, to] = [now - 6_000_000_000, now]
                .map(|stamp| imu.partition_point(|sample| sample.stamp < stamp));
            check.look_for_a_step(&pose, &imu[from..to]);
            if check.note(pose) {
                check.run(&imu[from..to], 0.009, 0.0033);
                visit(seconds(now), &check);
            }
        }
    }
}

#[test]
fn any_mount_and_offset_are_found_as_well_as_their_covariances_say() {
    let mut scores = Vector3::zeros();
    for seed in 0..20 {
        let correction = UnitQuaternion::from_euler_angles(
            0.9 * seed as f64,
            0.4 * seed as f64,
            2.0 * seed as f64,
        );
        let vehicle = Vehicle {
            correction,
            offset_s: 0.05 * seed as f64 - 0.5,
            roughness: 1.0,
            ..Vehicle::exact()
        };
        let (poses, imu) = vehicle.fly(15.0, seed);
        let recordings = [Recording { poses: &poses, imu: &imu }];
        let turns::TurnFit { alignment, covariance, .. } = turns::search(&recordings).unwrap();
        let forces = forces::fit(&recordings, &alignment).unwrap();
        let angles = rotation_vector(&(alignment.correction / correction));
        let lever = forces.lever + CAMERA;
        assert!(
            angles.norm() < 0.01
                && lever.norm() < 0.02
                && forces.gravity.angle(&-Vector3::z()) < 0.005
        );
        scores += Vector3::new(
            angles.dot(&(covariance.fixed_view::<3, 3>(0, 0).try_inverse().unwrap() * angles))
                / 3.0,
            (alignment.offset_s - vehicle.offset_s).powi(2) / covariance[(3, 3)],
            lever.dot(&(forces.lever_covariance.try_inverse().unwrap() * lever)) / 3.0,
        ) / 20.0;
    }
    assert!(scores.min() > 0.05 && scores.max() < 1.5, "{scores}");
}

#[test]
fn an_hour_of_rough_flight_raises_nothing() {
    let correction = UnitQuaternion::from_euler_angles(0.009, -0.009, 0.009);
    // Each axis rests, wobbles and swings at its own pace.
    let liveliness = |t: f64| [0.031, 0.047, 0.019].map(|rate| (rate * t).sin().max(0.0).powi(3));
    let mut checked = false;
    Vehicle { correction, offset_s: 0.003, roughness: 1.0, liveliness }.watch(
        3600.0,
        |time, check| {
            assert!(
                check.mount_correction().is_none()
                    && check.clock.verdict.correction().is_none()
                    && check.clock.sigma_s == 0.0
                    && check.fault.is_none(),
                "at {time} s: {:?}",
                (check.mount, check.clock.verdict, check.clock.sigma_s, check.fault)
            );
            checked |= (check.mount, check.clock.verdict, check.tilt)
                == (Verdict::Right, Verdict::Right, Verdict::Right);
        },
    );
    assert!(checked);
}

#[test]
fn the_part_that_is_wrong_is_named_and_the_other_is_not() {
    let turned = |roll: f64, yaw: f64| {
        UnitQuaternion::from_euler_angles(roll.to_radians(), 0.0, yaw.to_radians())
    };
    for (correction, offset_s) in [
        (turned(0.0, 90.0), 0.0),
        (turned(0.0, 180.0), 0.0),
        (turned(5.0, 0.0), 0.0),
        (turned(0.0, 0.0), -0.08),
        (turned(0.0, 0.0), 0.45),
        (turned(180.0, 0.0), 0.2),
    ] {
        Vehicle { correction, offset_s, roughness: 1.0, ..Vehicle::exact() }.watch(
            10.0,
            |time, check| {
                let found = (
                    check.mount_correction().unwrap_or_default(),
                    check.clock.verdict.correction().unwrap_or_default(),
                );
                assert!(
                    time < 3.0
                        || (found.0.angle_to(&correction) < 0.02
                            && (found.1 - offset_s).abs() < 0.004),
                    "{time}: {found:?}"
                );
                assert!(
                    time < 3.0
                        || (
                            check.mount_correction().is_some(),
                            check.clock.verdict.correction().is_some()
                        ) == (correction.angle() > 0.0, offset_s != 0.0)
                );
            },
        );
    }
}

#[test]
fn at_rest_gravity_names_a_tilt_but_takes_a_right_angle_for_a_wall() {
    for (roll, is_named) in [(0.0, false), (0.3, true), (1.57, false), (3.1, true)] {
        let correction = UnitQuaternion::from_euler_angles(roll, 0.0, 0.0);
        Vehicle { correction, offset_s: 0.0, roughness: 1.0, liveliness: |_| [0.0; 3] }.watch(
            3.0,
            |time, check| {
                assert!(
                    time < 1.5
                        || (check.mount_correction().is_some(), check.mount)
                            == (is_named, Verdict::Unchecked)
                );
            },
        );
    }
}

#[test]
fn a_jolt_that_only_the_camera_sees_after_a_slow_creep_blames_nothing() {
    for seed in 0..40 {
        let mut random = SmallRng::seed_from_u64(seed);
        let mut noise =
            |sigma: f64| Vector3::from_fn(|_, _| sigma * random.sample::<f64, _>(StandardNormal));
        let creep = noise(0.003);
        let mut check = GyroCheck::default();
        let mut imu = Vec::new();
        for index in 0..240 {
            let time_s = f64::from(index) / 30.0;
            let stamp = nanoseconds(time_s);
            imu.push(ImuSample { stamp, rate: noise(0.01), force: None });
            let jolt = noise(if time_s > 6.0 { 0.02 } else { 1e-5 });
            let pose = PoseSample {
                stamp,
                position: Vector3::z(),
                attitude: UnitQuaternion::new(creep * time_s + jolt),
                variance_m2: 1e-7,
                variance_rad2: 1e-7,
            };
            if check.note(pose) {
                check.run(&imu, 0.009, 0.0033);
            }
            let faults = (check.mount_correction(), check.clock.verdict.correction(), check.fault);
            assert_eq!(faults, (None, None, None), "seed {seed}, at {time_s} s");
        }
    }
}
