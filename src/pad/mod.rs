//! Frame and velocity in, landing circle out. It knows nothing of ROS, files or tags.

mod conic;
mod filter;
mod ring;
#[cfg(test)]
mod tests;

use crate::camera::Camera;
use crate::camera::frame::Frame;
use crate::geometry::{Pose, Stamp, seconds};
use conic::{Conic, Ellipse};
use filter::{PadFilter, PadState, StateMatrix, Velocity};
use nalgebra::{Matrix3, Vector3, Vector6};
use std::collections::VecDeque;

/// A tilt whose ellipses were this much less likely, in 2·ln of the odds, is given up.
const RULED_OUT: f64 = 40.0;
/// After this long with no ellipse that fits, the filter starts again.
const LOST_S: f64 = 1.0;
/// An older velocity says nothing, and the motion is then taken as unknown to this much.
const STALE_S: f64 = 0.3;
const UNKNOWN_MOTION: [f64; 2] = [2.0, 1.0];
/// Errors in the velocity are taken to last this long.
const VELOCITY_CORRELATION_S: f64 = 0.02;
/// Exposure, blur and marks on the ground move the ring's edge by this much in frame after frame.
const LASTING_PX: f64 = 0.1;
const MOST_VELOCITIES: usize = 4096;

/// The circle in the body frame.
#[derive(Clone, Copy, Debug)]
pub struct Pad {
    /// The centre, the upward normal and the radius.
    pub state: PadState,
    pub covariance: StateMatrix,
}

#[cfg(any(feature = "ros", test))]
impl Pad {
    /// The pad's frame, whose z is the normal. A circle has no yaw, so that is zero.
    pub fn pose(&self) -> Pose {
        let [x, y, z, nx, ny, nz, _] = self.state.into();
        let roll = -ny.clamp(-1.0, 1.0).asin();
        crate::geometry::pose_from_rpy([x, y, z], [roll, nx.atan2(nz), 0.0])
    }

    /// Over position, roll, pitch and yaw.
    pub fn pose_covariance(&self) -> nalgebra::Matrix6<f64> {
        use crate::geometry::covariance::propagate;
        /// Of the yaw, in rad².
        const UNKNOWN_VARIANCE: f64 = 1e6;
        let [_, _, _, nx, _, nz, _] = self.state.into();
        let level = (nx * nx + nz * nz).max(1e-6);
        let mut jacobian = nalgebra::Matrix6::from_diagonal(&[1.0, 1.0, 1.0, 0.0, 0.0, 0.0].into());
        jacobian.m45 = -1.0 / level.sqrt();
        jacobian.m54 = nz / level;
        jacobian.m56 = -nx / level;
        let mut covariance = propagate(&jacobian, &self.covariance.fixed_view::<6, 6>(0, 0).into());
        covariance.m66 = UNKNOWN_VARIANCE;
        covariance
    }
}

pub struct PadTracker {
    /// At the last frame.
    body_from_camera: Pose,
    radius: Option<f64>,
    velocity_sigma: [f64; 2],
    /// The body's, linear then angular, that have not been used yet; and the last that has.
    velocities: VecDeque<(Stamp, Vector6<f64>)>,
    last_velocity: Option<(Stamp, Vector6<f64>)>,
    /// One for each tilt that is still possible, likeliest first.
    filters: Vec<PadFilter>,
    now: Stamp,
    last_seen: Stamp,
    /// The greatest range since the filters started, in radii.
    farthest: f64,
}

impl PadTracker {
    /// A `radius` of zero is unknown.
    pub fn new(radius: f64, velocity_sigma: [f64; 2]) -> Self {
        let radius = Some(radius).filter(|radius| *radius > 0.0);
        Self {
            body_from_camera: Pose::identity(),
            radius,
            velocity_sigma,
            velocities: VecDeque::new(),
            last_velocity: None,
            filters: Vec::new(),
            now: 0,
            last_seen: 0,
            farthest: 0.0,
        }
    }

    /// Takes the body's velocity in its own frame.
    pub fn add_velocity(&mut self, stamp: Stamp, twist: Vector6<f64>) {
        if self.velocities.back().is_some_and(|(newest, _)| stamp < *newest) {
            self.velocities.clear();
        }
        if self.velocities.len() == MOST_VELOCITIES {
            self.velocities.pop_front();
        }
        self.velocities.push_back((stamp, twist));
    }

    /// Whether there was a velocity for the last frame. Without one the scale stays unknown.
    pub fn has_velocity(&self) -> bool {
        self.last_velocity.is_some_and(|(stamp, _)| seconds(self.now - stamp).abs() < STALE_S)
    }

    /// The pad, if this frame shows it.
    pub fn observe(
        &mut self,
        frame: &Frame,
        camera: &Camera,
        body_from_camera: &Pose,
        stamp: Stamp,
    ) -> Option<Pad> {
        self.body_from_camera = *body_from_camera;
        if !(0.0..LOST_S).contains(&seconds(stamp - self.last_seen)) {
            self.filters.clear();
        }
        self.advance(stamp);
        let expected = self.filters.first().map(|filter| Conic::of_circle(&filter.circle()));
        let rings = ring::find(frame, camera, expected.as_ref());
        if self.filters.is_empty() {
            self.start(&rings.first()?.ellipse);
        }
        self.filters = rings.iter().find_map(|ring| {
            let mut filters = self.filters.clone();
            (filters
                .iter_mut()
                .map(|filter| filter.update(&ring.ellipse))
                .filter(|fits| *fits)
                .count()
                > 0)
            .then_some(filters)
        })?;
        self.last_seen = stamp;
        self.filters.sort_by(|a, b| a.surprise.total_cmp(&b.surprise));
        self.farthest = self.farthest.max(self.filters[0].circle().centre.norm());
        let least = self.filters[0].surprise;
        self.filters.retain(|filter| filter.surprise - least < RULED_OUT);
        Some(self.in_body_frame(camera))
    }

    /// Starts a filter for each of the two tilts that give this ellipse.
    fn start(&mut self, ellipse: &Ellipse) {
        self.farthest = 0.0;
        // Unknown is any radius from about 6 cm up.
        let (inverse_radius, sigma) =
            self.radius.map_or((1.0, 5.0), |radius| (1.0 / radius, 1e-3 / radius));
        let mut circles: Vec<_> = ellipse.conic.circles().into_iter().flatten().collect();
        // Until motion decides, the one that is nearer to level is the one to report.
        circles.sort_by(|a, b| {
            (self.body_from_camera * b.normal).z.total_cmp(&(self.body_from_camera * a.normal).z)
        });
        self.filters = circles
            .iter()
            .map(|circle| PadFilter::new(circle, inverse_radius, [0.1, 0.15, sigma]))
            .collect();
    }

    /// Runs the filters up to `stamp`, through the velocities that came before it.
    fn advance(&mut self, stamp: Stamp) {
        loop {
            let next = self.velocities.pop_front_if(|(time, _)| *time <= stamp);
            let until = next.map_or(stamp, |(time, _)| time);
            let recent = self
                .last_velocity
                .filter(|(time, _)| seconds(until - time).abs() < STALE_S)
                .map(|(_, twist)| twist);
            let twist = recent.map(|last| next.map_or(last, |(_, next)| (last + next) / 2.0));
            let velocity = self.camera_velocity(twist);
            let duration_s = seconds(until - self.now);
            if duration_s > 0.0 {
                for filter in &mut self.filters {
                    filter.predict(&velocity, duration_s, VELOCITY_CORRELATION_S.max(duration_s))
                }
                self.now = until;
            }
            match next {
                Some(_) => self.last_velocity = next,
                None => break self.now = stamp,
            }
        }
    }

    /// The camera is on a lever arm, so the body's turning moves it.
    fn camera_velocity(&self, twist: Option<Vector6<f64>>) -> Velocity {
        let (sigma, twist) =
            twist.map_or((UNKNOWN_MOTION, Vector6::zeros()), |twist| (self.velocity_sigma, twist));
        let to_camera = self.body_from_camera.rotation.inverse();
        let angular: Vector3<f64> = twist.fixed_rows::<3>(3).into();
        Velocity {
            linear: to_camera
                * (twist.xyz() + angular.cross(&self.body_from_camera.translation.vector)),
            angular: to_camera * angular,
            sigma,
        }
    }

    /// The likeliest filter's estimate, with a covariance that also covers the other's.
    fn in_body_frame(&self, camera: &Camera) -> Pad {
        let (state, mut covariance) = self.filters[0].estimate();
        // A scale that was learned is only as good as the smallest ellipse that it was learned
        // from.
        let scale_range =
            self.radius.map_or(self.farthest, |_| self.filters[0].circle().centre.norm());
        covariance += lasting_errors(&state, LASTING_PX / camera.focal_px(), scale_range);
        for other in &self.filters[1..] {
            let offset = other.estimate().0 - state;
            covariance += offset * offset.transpose();
        }
        let mut turn = StateMatrix::identity();
        let rotation = self.body_from_camera.rotation.to_rotation_matrix();
        turn.fixed_view_mut::<3, 3>(0, 0).copy_from(rotation.matrix());
        turn.fixed_view_mut::<3, 3>(3, 3).copy_from(rotation.matrix());
        let covariance = turn * covariance * turn.transpose();
        let offset = PadState::from_fn(|axis, _| {
            self.body_from_camera.translation.vector.get(axis).copied().unwrap_or(0.0)
        });
        Pad {
            state: turn * state + offset,
            covariance: (covariance + covariance.transpose()) / 2.0,
        }
    }
}

/// The covariance of what an edge that is off by `angle` does to the state. The filter averages
/// each frame's errors away, but not those that stay.
fn lasting_errors(state: &PadState, angle: f64, scale_range: f64) -> StateMatrix {
    let centre = state.xyz();
    let normal = state.fixed_rows::<3>(3).into_owned();
    let radius = state[6];
    let share = angle * centre.norm() / radius;
    // The ellipse narrows with the square of the tilt, so head-on it shows the tilt worst.
    let tilt = share / (normal.cross(&centre.normalize()).norm_squared() + share).sqrt();
    let along = normal * normal.transpose();
    let mut covariance = StateMatrix::zeros();
    let sideways = (angle * centre.norm()).hypot(tilt * radius * radius / centre.norm());
    covariance.fixed_view_mut::<3, 3>(0, 0).copy_from(
        &(Matrix3::identity() * sideways.powi(2)
            + centre * centre.transpose() * (angle * scale_range).powi(2)),
    );
    covariance
        .fixed_view_mut::<3, 3>(3, 3)
        .copy_from(&((Matrix3::identity() - along) * tilt.powi(2) + along * tilt.powi(4)));
    covariance[(6, 6)] = (angle * scale_range * radius).powi(2);
    covariance
}
