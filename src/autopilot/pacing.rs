//! Which estimates are sent, how late they are, and when the autopilot is told of a jump.

use super::line::Line;
use crate::floor::{Odometry, OdometrySource};
use crate::geometry::statistics::quantile;
use crate::geometry::{MILLISECOND, Stamp, nanoseconds, seconds};
use nalgebra::Vector3;
use std::collections::VecDeque;

/// Both autopilots stop using a sensor whose samples are further apart than about this, so an older
/// estimate is dropped.
const STALE_ESTIMATE: Stamp = 300 * MILLISECOND;
/// Some seconds of estimates.
const DELAYS_KEPT: usize = 200;
/// More than the frames that wait for their CameraInfo at the start.
const FEWEST_DELAYS: usize = 40;
/// A smaller jump is lost in the least standard deviations that the autopilots allow us.
const JUMP_M: f64 = 0.02;

#[derive(Clone, Copy)]
pub enum Product {
    Odometry,
    Target,
}

#[derive(Default)]
pub struct Pacer {
    /// The stamps of the last of each that were sent.
    odometry_sent: Stamp,
    target_sent: Stamp,
    /// From the last few images' stamps to their sending, the newest first.
    delays_s: VecDeque<f64>,
    /// How many estimates in a row were too old to send, and the age of the last.
    stale_count: usize,
    stale_age_s: f64,
}

impl Pacer {
    /// Whether an estimate with this stamp is to be sent now.
    pub fn admit(&mut self, product: Product, stamp: Stamp, line: Line, now: Stamp) -> bool {
        let sent = match product {
            Product::Odometry => &mut self.odometry_sent,
            Product::Target => &mut self.target_sent,
        };
        if stamp.abs_diff(*sent) < nanoseconds(line.least_period_s()).unsigned_abs() {
            return false;
        }
        *sent = stamp;
        if now.abs_diff(stamp) >= STALE_ESTIMATE.unsigned_abs() {
            self.stale_count = self.stale_count.saturating_add(1);
            self.stale_age_s = seconds(now - stamp);
            return false;
        }
        self.stale_count = 0;
        self.delays_s.truncate(DELAYS_KEPT);
        self.delays_s.push_front(seconds(now - stamp));
        true
    }

    pub fn forget_the_delays(&mut self) {
        self.delays_s.clear();
    }

    /// The delay that this `share` of the estimates stay under, once enough have been sent.
    pub fn delay_s(&self, share: f64) -> Option<f64> {
        (self.delays_s.len() >= FEWEST_DELAYS)
            .then(|| quantile(self.delays_s.iter().copied(), share))
    }

    /// The estimates' age, if they keep being too old to send.
    pub fn stale_age_s(&self) -> Option<f64> {
        (self.stale_count >= FEWEST_DELAYS).then_some(self.stale_age_s)
    }
}

/// Where odometry from the floor leads, in the map.
struct Course {
    stamp: Stamp,
    position: Vector3<f64>,
    velocity: Vector3<f64>,
}

/// Steps when a tag corrects a pose that has drifted, and when the floor is picked up after a gap
/// that only the IMU has bridged. The autopilot then takes the jump for no motion.
#[derive(Default)]
pub struct ResetCounter {
    on_the_floor: Option<Course>,
    last_stamp: Stamp,
    pub count: u8,
}

impl ResetCounter {
    pub fn note(&mut self, stamp: Stamp, odometry: &Odometry) {
        let position = odometry.map_from_body.translation.vector;
        let course = self.on_the_floor.take();
        let has_jumped = if odometry.source == OdometrySource::Floor {
            let velocity = odometry.map_from_body * odometry.twist.value.xyz();
            self.on_the_floor = Some(Course { stamp, position, velocity });
            stamp - self.last_stamp > STALE_ESTIMATE
        } else {
            course.is_some_and(|course| {
                let expected = course.position + course.velocity * seconds(stamp - course.stamp);
                (expected - position).norm() > JUMP_M
            })
        };
        self.last_stamp = stamp;
        self.count = self.count.wrapping_add(has_jumped.into());
    }
}
