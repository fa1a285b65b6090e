//! The motion of a lidar during its sweep.
//!
//! A scan that is deskewed with a wrong twist still gives nearly the right pose for the middle of
//! its sweep. So the twist is taken between those middles. Between the stamps, each error in it
//! would make a larger one in the next.

use crate::cloud::{Registration, Scan};
use crate::estimate::covariance::{USUAL_ACCELERATION, USUAL_SPEED};
use crate::findings::phrases::CloudReason;
use crate::geometry::covariance::isotropic;
use crate::geometry::{Pose, Stamp, nanoseconds, seconds, stack, step_of};
use nalgebra::{Matrix6, Vector3, Vector6};

/// After this long, an earlier pose or twist says nothing of the motion.
pub const TWIST_HOLDS_S: f64 = 0.5;
/// Each registration takes out most of what the last one's twist left of the skew.
const MOST_ROUNDS: usize = 4;
/// In m/s and rad/s. A filter's twist is taken to be this good, and a smaller change ends the
/// rounds.
const GOOD_TWIST: f64 = 0.03;

/// In the sensor's axes. The default is rest, known exactly.
#[derive(Clone, Copy, Default)]
pub struct Twist {
    pub value: Vector6<f64>,
    /// Along and about each axis.
    pub sigmas: [f64; 2],
}

/// The sensor in the middle of a sweep.
#[derive(Clone, Copy)]
pub struct Moment {
    stamp: Stamp,
    pose: Pose,
    pub twist: Twist,
}

/// What is known of the motion before a scan is registered.
#[derive(Clone, Copy)]
pub struct SweepHints {
    pub earlier: Option<Moment>,
    /// By the odometry.
    pub twist: Option<Vector6<f64>>,
}

pub struct Swept {
    pub registration: Registration,
    pub moment: Moment,
}

impl Twist {
    /// The covariance of a pose from points that were taken at unknown times in a sweep. The stamp
    /// may mark either end of it, and a turn bends a scan of this radius as a shift does.
    pub fn untimed(&self, sweep_s: f64, radius_m: f64) -> Matrix6<f64> {
        let [speed, rate] = sizes(&self.value);
        let speed = speed.hypot(self.sigmas[0]);
        let rate = rate.hypot(self.sigmas[1]);
        isotropic(speed.hypot(rate * radius_m / 2.0), rate) * (sweep_s / 2.0).powi(2)
    }
}

fn sizes(twist: &Vector6<f64>) -> [f64; 2] {
    [0, 3].map(|part| twist.fixed_rows::<3>(part).norm())
}

/// The sensor's twist, from the body's.
pub fn at_the_sensor(twist: &Vector6<f64>, body_from_sensor: &Pose) -> Vector6<f64> {
    let rate: Vector3<f64> = twist.fixed_rows::<3>(3).into();
    let turn = body_from_sensor.rotation.inverse();
    stack(turn * (twist.xyz() + rate.cross(&body_from_sensor.translation.vector)), turn * rate)
}

/// Registers a scan, takes the twist from the `earlier` moment to the result, and again until the
/// two agree. With no such moment, the twist is that of the `odometry`, or unknown.
pub fn follow(
    stamp: Stamp,
    scan: &Scan,
    mut pose: Pose,
    SweepHints { earlier, twist: odometry }: SweepHints,
    register: impl Fn(&Pose, Vector6<f64>) -> Result<Registration, CloudReason>,
) -> Result<Swept, CloudReason> {
    let stamp = stamp + nanoseconds(scan.middle_s());
    let gap_s = |earlier: &Moment| seconds(stamp - earlier.stamp);
    let earlier = earlier.filter(|earlier| (1e-3..TWIST_HOLDS_S).contains(&gap_s(earlier)));
    let mut twist = match (odometry, earlier) {
        (Some(value), _) => Twist { value, sigmas: [GOOD_TWIST; 2] },
        (_, Some(earlier)) => earlier.twist,
        _ => Twist { value: Vector6::zeros(), sigmas: [USUAL_SPEED; 2] },
    };
    let expected = twist;
    let mut round = 1;
    loop {
        let found = register(&pose, twist.value)?;
        let used = twist.value;
        pose = found.model_from_scan;
        if let Some(earlier) = earlier {
            let value = step_of(&earlier.pose.inv_mul(&pose)) / gap_s(&earlier);
            // This is the mean twist since the last sweep. It differs from this sweep's about as it
            // does from the one before.
            let usual = USUAL_ACCELERATION * gap_s(&earlier) / 2.0;
            let change = sizes(&(value - expected.value));
            let unused = sizes(&(value - used));
            let sigma = |part: usize| {
                change[part]
                    .min(usual.max(change[part] - expected.sigmas[part]))
                    .hypot(unused[part])
            };
            twist = Twist { value, sigmas: [0, 1].map(sigma) };
        }
        if scan.times_s.is_empty()
            || round == MOST_ROUNDS
            || (twist.value - used).norm() < GOOD_TWIST
        {
            return Ok(Swept { registration: found, moment: Moment { stamp, pose, twist } });
        }
        round += 1;
    }
}
