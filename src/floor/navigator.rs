//! The Kalman filter in which the floor and the IMU check each other.
//!
//! Its state is the body's pose and twist, the IMU's biases, gravity, the keyframe's camera and the
//! floor's plane. It predicts with the IMU where it can, and else at constant velocity.

use super::differentiator::Differentiator;
use super::evidence::FloorEvidence;
use super::homography::{Ground, ViewPair, WarpMatrix};
use super::kalman::{ATTITUDE, BodyTwist, Correction, Kalman, POSE, RATE, SURPRISE, TWIST};
use super::ports::{Fix, ImuFeed};
use crate::geometry::covariance::{Angles, isotropic, lever_arm, nees, propagate};
use crate::geometry::small::{product, solve};
use crate::geometry::{MILLISECOND, Plane, Pose, Stamp, moved, seconds, stack, turned};
use crate::inertial::GRAVITY;
use crate::inertial::increment::{Felt, Increment};
use nalgebra::{Matrix3, Matrix6, SMatrix, SVector, Vector3, Vector6};

/// Where the other parts start in the state.
const RATE_BIAS: usize = 12;
const FORCE_BIAS: usize = 15;
const DOWN: usize = 18;
const KEY: usize = 21;
const GROUND: usize = 27;
const STATES: usize = 30;

/// The standard deviations of an uncalibrated MEMS IMU's biases, in rad/s and m/s², and how far
/// they wander in a second. The second also covers an IMU that is mounted a little askew.
const BIAS_SIGMA: [f64; 2] = [0.02, 0.3];
const BIAS_WALK: [f64; 2] = [3e-4, 0.01];
/// Gravity is first guessed from one reading in flight, so the map need not be level. In m/s².
const FIRST_GRAVITY_SIGMA: f64 = 4.0;
/// The noise that a quiet IMU's scatter does not show, in rad and m/s after a second.
const LEAST_IMU_NOISE: [f64; 2] = [5e-4, 0.01];
/// Errors of scale and alignment, as a share of the rate and of the acceleration.
const IMU_SCALE_SIGMA: f64 = 0.015;
/// Those errors keep their sign for about one manoeuvre.
const MANOEUVRE_S: f64 = 0.3;
/// What the IMU's check leaves unknown of its clock and of its place on the body.
const IMU_CLOCK_SIGMA_S: f64 = 0.005;
const IMU_PLACE_SIGMA_M: f64 = 0.02;
/// How much a frame's stamp jitters against the IMU's clock.
const JITTER_S: f64 = 0.001;
/// The prediction is linearised over no longer than this.
const LONGEST_STEP: Stamp = 100 * MILLISECOND;

/// How far the floor may differ from a plane: as a share of the range, and in radians of slope.
#[derive(Clone, Copy)]
pub struct Unevenness {
    pub height: f64,
    pub slope: f64,
}

impl Unevenness {
    /// What a random walk of this size for each range's length comes to, over so many `ranges`.
    pub fn over(self, ranges: f64) -> Self {
        Self { height: self.height * ranges.sqrt(), slope: self.slope * ranges.sqrt() }
    }
}

#[derive(Clone)]
pub struct Navigator {
    pub stamp: Stamp,
    /// `map_from_body`.
    pub pose: Pose,
    pub twist: Vector6<f64>,
    bias: Felt,
    /// In the map. Without it, the IMU is not used.
    gravity: Option<Vector3<f64>>,
    /// The keyframe's `map_from_camera`.
    key: Pose,
    ground: Ground,
    kalman: Kalman<STATES>,
    /// The last prediction was the IMU's.
    pub is_inertial: bool,
}

impl Navigator {
    pub fn without_imu(start: &Differentiator) -> Self {
        let mut kalman = Kalman { covariance: SMatrix::zeros() };
        kalman.add_noise(POSE, &start.kalman.covariance);
        Self {
            stamp: start.stamp,
            pose: start.pose,
            twist: start.twist,
            bias: Felt::default(),
            gravity: None,
            key: start.pose,
            ground: Ground { anchor: Vector3::zeros(), nearness: Vector3::zeros() },
            kalman,
            is_inertial: false,
        }
    }

    /// `None` unless the IMU feels about one gravity.
    pub fn with_imu(start: &Differentiator, imu: &ImuFeed) -> Option<Self> {
        let force = imu.samples.last()?.force?;
        if (force.norm() / GRAVITY - 1.0).abs() > 0.3 {
            return None;
        }
        let mut navigator = Self::without_imu(start);
        navigator.gravity = Some(start.pose.rotation * force.normalize() * -GRAVITY);
        let kalman = &mut navigator.kalman;
        kalman.add_noise(TWIST, &isotropic(start.twist.xyz().norm().max(1.0), 0.0));
        kalman.add_noise(RATE_BIAS, &isotropic(BIAS_SIGMA[0], BIAS_SIGMA[1]));
        kalman.add_noise(DOWN, &(Matrix3::identity() * FIRST_GRAVITY_SIGMA.powi(2)));
        Some(navigator)
    }

    /// Moves on to `stamp` with the IMU. Where that has a gap, it stops and returns false.
    pub fn follow_imu(&mut self, stamp: Stamp, imu: Option<ImuFeed>) -> bool {
        while self.stamp < stamp {
            let next = stamp.min(self.stamp + LONGEST_STEP);
            self.is_inertial = false;
            let (Some(imu), Some(gravity)) = (imu, self.gravity) else { return false };
            let Some(felt) = Increment::between(imu.samples, self.stamp, next, &self.bias) else {
                return false;
            };
            self.propagate_covariance(&felt, &gravity);
            self.propagate_state(&felt, &gravity, &imu.position);
            self.stamp = next;
            self.is_inertial = true;
        }
        true
    }

    /// Moves on to `stamp` at constant velocity. `noise` is the acceleration's spectral density.
    pub fn coast(&mut self, stamp: Stamp, noise: &Matrix6<f64>) {
        let dt = seconds(stamp - self.stamp);
        self.stamp = stamp;
        self.pose = moved(&self.pose, self.twist * dt);
        self.kalman.coast(dt, noise);
    }

    /// The IMU's own point is what falls under gravity, and the body turns about it.
    fn propagate_state(&mut self, felt: &Increment, gravity: &Vector3<f64>, lever: &Vector3<f64>) {
        let dt = felt.span_s;
        let before = self.pose.rotation;
        let after = before * felt.turn;
        let start = self.twist.xyz() + before * felt.first_rate.cross(lever);
        let end = start + before * felt.velocity + gravity * dt;
        let travel = start * dt + before * felt.position + gravity * (dt * dt / 2.0);
        self.pose.translation.vector += travel + before * lever - after * lever;
        self.pose.rotation = after;
        self.pose.rotation.renormalize_fast();
        self.twist = stack(end - after * felt.last_rate.cross(lever), after * felt.last_rate);
    }

    /// The derivative of the pose and the twist after an increment, by the state before it.
    fn transition(&self, felt: &Increment) -> SMatrix<f64, 12, KEY> {
        let dt = felt.span_s;
        let rotation = self.pose.rotation.to_rotation_matrix().into_inner();
        let mut jacobian = SMatrix::<f64, 12, KEY>::identity();
        let mut set = |row: usize, column: usize, block: Matrix3<f64>| {
            jacobian.fixed_view_mut::<3, 3>(row, column).copy_from(&block);
        };
        set(POSE, TWIST, Matrix3::identity() * dt);
        set(POSE, ATTITUDE, -(rotation * felt.position).cross_matrix());
        set(POSE, FORCE_BIAS, rotation * (-dt * dt / 2.0));
        set(POSE, DOWN, Matrix3::identity() * (dt * dt / 2.0));
        set(ATTITUDE, RATE_BIAS, rotation * -dt);
        set(TWIST, ATTITUDE, -(rotation * felt.velocity).cross_matrix());
        set(TWIST, FORCE_BIAS, rotation * -dt);
        set(TWIST, DOWN, Matrix3::identity() * dt);
        set(RATE, RATE, Matrix3::zeros());
        set(RATE, RATE_BIAS, -rotation);
        jacobian
    }

    fn propagate_covariance(&mut self, felt: &Increment, gravity: &Vector3<f64>) {
        let dt = felt.span_s;
        let transition = self.transition(felt);
        let of_scale = |value: f64| (IMU_SCALE_SIGMA * value).powi(2) * MANOEUVRE_S;
        let acceleration = (self.pose.rotation * felt.velocity / dt + gravity).norm();
        let rate = felt.last_rate.norm();
        let rate_change = (felt.last_rate - felt.first_rate).norm();
        let turn_density =
            LEAST_IMU_NOISE[0].powi(2) + felt.rate_variance * felt.period_s + of_scale(rate);
        let speed_density = LEAST_IMU_NOISE[1].powi(2)
            + felt.force_variance * felt.period_s
            + of_scale(acceleration);
        let turn = turn_density * dt + (IMU_CLOCK_SIGMA_S * rate_change).powi(2);
        let speed = speed_density * dt + (IMU_PLACE_SIGMA_M * rate_change).powi(2);
        let last_rate = felt.rate_variance
            + (IMU_SCALE_SIGMA * rate).hypot(IMU_CLOCK_SIGMA_S * rate_change / dt).powi(2);
        let kalman = &mut self.kalman;
        kalman.assign(POSE, &transition, POSE);
        kalman.add_noise(POSE, &isotropic(speed.sqrt() * dt / 2.0, turn.sqrt()));
        kalman.add_noise(TWIST, &isotropic(speed.sqrt(), last_rate.sqrt()));
        kalman.add_noise(RATE_BIAS, &(isotropic(BIAS_WALK[0], BIAS_WALK[1]) * dt));
    }

    /// Of the pose at a frame's stamp, against that at the IMU's time.
    fn jitter(&self) -> Matrix6<f64> {
        let seconds = if self.is_inertial { JITTER_S } else { 0.0 };
        self.twist * self.twist.transpose() * seconds.powi(2)
    }

    /// Whether a measured pose fits the state's, within both their covariances.
    pub fn expects(&self, pose: &Pose, covariance: &Matrix6<f64>) -> bool {
        let spread = self.pose_covariance() + covariance + self.jitter();
        nees(&Angles::World.error(pose, &self.pose), &spread).is_some_and(|nees| nees < SURPRISE)
    }

    /// The χ² of another's velocity, by this one's covariance.
    pub fn separation(&self, other: &Self) -> f64 {
        let difference = other.twist.xyz() - self.twist.xyz();
        solve(&self.kalman.block::<3>(TWIST), &difference)
            .map_or(0.0, |solved| solved.dot(&difference))
    }

    pub fn observe_pose(&mut self, pose: &Pose, covariance: &Matrix6<f64>) {
        let innovation = Angles::World.error(pose, &self.pose);
        let noise = covariance + self.jitter();
        if let Some(correction) = self.kalman.observe_part(POSE, &innovation, &noise) {
            self.apply(&correction.step);
        }
    }

    /// Jumps to a pose. All that the map's axes hold turns with it.
    pub fn jump_to(&mut self, pose: Pose, covariance: &Matrix6<f64>) {
        let turn = pose.rotation / self.pose.rotation;
        let drift = self.kalman.block::<3>(ATTITUDE) + covariance.fixed_view::<3, 3>(3, 3);
        self.twist = turned(&turn, &self.twist);
        self.pose = pose;
        self.kalman.replace(POSE, covariance);
        self.kalman.add_noise(DOWN, &(Matrix3::identity() * drift.trace() * GRAVITY.powi(2)));
    }

    fn apply(&mut self, step: &SVector<f64, STATES>) {
        self.pose = moved(&self.pose, step.fixed_rows::<6>(POSE).into());
        self.twist += step.fixed_rows::<6>(TWIST);
        self.bias.rate += step.fixed_rows::<3>(RATE_BIAS);
        self.bias.force += step.fixed_rows::<3>(FORCE_BIAS);
        if let Some(gravity) = &mut self.gravity {
            *gravity += step.fixed_rows::<3>(DOWN);
        }
        self.key = moved(&self.key, step.fixed_rows::<6>(KEY).into());
        self.ground.nearness += step.fixed_rows::<3>(GROUND);
    }

    pub fn pose_covariance(&self) -> Matrix6<f64> {
        self.kalman.block(POSE)
    }

    pub fn body_twist(&self) -> BodyTwist {
        self.kalman.body_twist(&self.pose, &self.twist)
    }

    pub fn views(&self, body_from_camera: &Pose) -> ViewPair {
        ViewPair { key: self.key, now: self.pose * body_from_camera, ground: self.ground }
    }

    /// Takes an error of the body's pose to that of the camera's.
    fn to_camera(&self, body_from_camera: &Pose) -> Matrix6<f64> {
        lever_arm(&-(self.pose.rotation * body_from_camera.translation.vector))
    }

    /// An earlier frame, with this pose, becomes the keyframe. The last poses erred alike, so the
    /// filter has trusted their mean too much, and `widening` is added to its pose's covariance.
    pub fn set_key(&mut self, fix: &Fix, body_from_camera: &Pose, widening: &Matrix6<f64>) {
        self.key = fix.map_from_body * body_from_camera;
        self.kalman.replace(KEY, &propagate(&self.to_camera(body_from_camera), &fix.own));
        self.kalman.add_noise(POSE, widening);
    }

    /// The present frame becomes the keyframe.
    pub fn take_key(&mut self, body_from_camera: &Pose) {
        self.key = self.pose * body_from_camera;
        self.kalman.assign(KEY, &self.to_camera(body_from_camera), POSE);
    }

    pub fn set_ground(&mut self, plane: &Plane) -> Ground {
        self.ground = Ground::new(plane, self.key.translation.vector);
        self.kalman.replace(GROUND, &Matrix3::zeros());
        self.ground
    }

    /// Lets the floor under the keyframe differ from the plane so far.
    pub fn loosen_ground(&mut self, by: Unevenness) {
        let anchor = self.key.translation.vector;
        let ground = self.ground.seen_from(anchor);
        let tip = ground.nearness * (anchor - self.ground.anchor).transpose();
        let jacobian = (Matrix3::identity() + tip) / self.ground.share_left(&anchor);
        self.kalman.assign(GROUND, &jacobian, GROUND);
        self.ground = ground;
        let along = self.ground.nearness * self.ground.nearness.transpose();
        let across = Matrix3::identity() * along.trace() - along;
        self.kalman.add_noise(GROUND, &(along * by.height.powi(2) + across * by.slope.powi(2)));
    }

    /// Whether the speed along an axis is known well enough to tell the floor from what keeps up
    /// with the vehicle.
    pub fn is_sure_along(&self, axis: &Vector3<f64>) -> bool {
        const TELLING_SIGMAS: f64 = 8.0;
        let sigma = axis.dot(&(self.kalman.block::<3>(TWIST) * axis)).sqrt();
        self.twist.xyz().dot(axis).abs() > TELLING_SIGMAS * sigma
    }

    /// The standard deviation of the floor's distance, as a share of it.
    pub fn ground_sigma(&self) -> f64 {
        let nearness = self.ground.nearness;
        nearness.dot(&(self.kalman.block::<3>(GROUND) * nearness)).sqrt() / nearness.norm_squared()
    }

    /// How the floor's image should have moved since the keyframe.
    pub fn expect_floor(&self, body_from_camera: &Pose) -> ExpectedFloor {
        let views = self.views(body_from_camera);
        let jacobians = views.jacobians();
        let by_pose = jacobians.by_now * self.to_camera(body_from_camera);
        let mut jacobian = SMatrix::<f64, 8, STATES>::zeros();
        jacobian.fixed_columns_mut::<6>(POSE).copy_from(&by_pose);
        jacobian.fixed_columns_mut::<6>(KEY).copy_from(&jacobians.by_key);
        jacobian.fixed_columns_mut::<3>(GROUND).copy_from(&jacobians.by_ground);
        let slack = views.slack() + by_pose * self.jitter() * by_pose.transpose();
        let spread = product(&product(&jacobian, &self.kalman.covariance), &jacobian.transpose());
        ExpectedFloor { views, covariance: spread + slack, jacobian, slack }
    }

    fn correct(
        &mut self,
        expected: &ExpectedFloor,
        evidence: &FloorEvidence,
    ) -> Option<Correction<STATES>> {
        let rows = &evidence.directions;
        let noise = evidence.covariance + rows * expected.slack * rows.transpose();
        self.kalman.observe(&product(rows, &expected.jacobian), &evidence.values, &noise)
    }

    /// Some states keep their values and their variances (a Schmidt update). Along a `blind` axis,
    /// the linearisation would find some knowledge where there is none. And every frame meets the
    /// same errors of the keyframe and the lens, so only the last corrects the keyframe and the
    /// plane.
    pub fn observe_floor(
        &mut self,
        expected: &ExpectedFloor,
        evidence: &FloorEvidence,
        blind: Option<Vector3<f64>>,
    ) -> Option<()> {
        let before = self.kalman.covariance;
        let correction = self.correct(expected, evidence)?;
        let mut held = SMatrix::<f64, STATES, STATES>::zeros();
        if let Some(axis) = blind {
            for at in [POSE, TWIST, KEY] {
                held.fixed_view_mut::<3, 3>(at, at).copy_from(&(axis * axis.transpose()));
            }
        }
        if !expected.views.ends_the_key() {
            held.fixed_view_mut::<9, 9>(KEY, KEY).fill_with_identity();
        }
        let learnt = before - self.kalman.covariance;
        self.kalman.covariance += product(&product(&held, &learnt), &held);
        self.apply(&(correction.step - product(&held, &correction.step)));
        correction.surprise.is_finite().then_some(())
    }

    /// The angle by which the evidence would tip the plane if it could, beyond its own noise.
    pub fn bend(&self, expected: &ExpectedFloor, evidence: &FloorEvidence) -> f64 {
        const ANY_SLOPE: Unevenness = Unevenness { height: 0.0, slope: 0.2 };
        let mut free = self.clone();
        free.loosen_ground(ANY_SLOPE);
        if let Some(correction) = free.correct(expected, evidence) {
            free.apply(&correction.step);
        }
        let nearness = free.ground.nearness;
        let variance = free.kalman.block::<3>(GROUND).trace() / nearness.norm_squared();
        let sigma_rad = (variance - free.ground_sigma().powi(2)).max(0.0).sqrt();
        (nearness.angle(&self.ground.nearness) - sigma_rad / 2.0).max(0.0)
    }

    /// Of the pose's error since the keyframe.
    pub fn covariance_since_key(&self) -> Matrix6<f64> {
        let cross = self.kalman.covariance.fixed_view::<6, 6>(POSE, KEY);
        self.pose_covariance() + self.kalman.block::<6>(KEY) - cross - cross.transpose()
    }

    /// An IMU's filter smears a touchdown, or its range clips it.
    pub fn is_about_to_land(&self, body_from_camera: &Pose) -> bool {
        const SOON_S: f64 = 0.25;
        let camera = self.pose * body_from_camera;
        self.ground.share_left(&(camera.translation.vector + self.twist.xyz() * SOON_S)) < 0.0
    }

    /// It has come to rest on the floor.
    pub fn land(&mut self) {
        let normal = self.ground.plane().normal;
        self.twist -= stack(normal * normal.dot(&self.twist.xyz()), Vector3::zeros());
    }
}

/// The prediction of a floor's measurement.
pub struct ExpectedFloor {
    pub views: ViewPair,
    /// Of the warp that is left.
    pub covariance: WarpMatrix,
    jacobian: SMatrix<f64, 8, STATES>,
    /// The part of that covariance that is not the state's.
    slack: WarpMatrix,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::floor::differentiator::Waypoint;
    use crate::geometry::numeric::assert_jacobian;
    use crate::geometry::pose_from_rpy;
    use crate::inertial::ImuSample;

    /// A body that circles and tumbles, with its IMU 10 cm from its origin.
    fn pose_at(time_s: f64) -> Pose {
        let position = [(2.0 * time_s).cos(), (2.0 * time_s).sin(), 1.0 + 0.3 * time_s];
        pose_from_rpy(position, [0.4 * (3.0 * time_s).sin(), 0.2 + time_s, -0.7 * time_s])
    }

    const LEVER: Vector3<f64> = Vector3::new(0.06, -0.08, 0.02);
    const STEP_S: f64 = 1e-4;

    fn twist_at(time_s: f64) -> Vector6<f64> {
        Angles::World.error(&pose_at(time_s + STEP_S), &pose_at(time_s - STEP_S)) / (2.0 * STEP_S)
    }

    fn readings() -> Vec<ImuSample> {
        let reading = |stamp: Stamp| {
            let time_s = seconds(stamp);
            let place =
                |offset_s: f64| pose_at(time_s + offset_s).transform_point(&LEVER.into()).coords;
            let acceleration = (place(STEP_S) + place(-STEP_S) - place(0.0) * 2.0) / STEP_S.powi(2);
            let to_body = pose_at(time_s).rotation.inverse();
            let force = to_body * (acceleration + Vector3::z() * GRAVITY);
            let rate = to_body * twist_at(time_s).fixed_rows::<3>(3).into_owned();
            ImuSample { stamp, rate, force: Some(force) }
        };
        (-20..250).map(|index| reading(index * 5 * MILLISECOND + 1234)).collect()
    }

    fn started() -> Navigator {
        let floor = Plane { point: Default::default(), normal: Vector3::z() };
        let covariance = &Matrix6::identity();
        let first = Waypoint {
            stamp: 0,
            map_from_body: pose_at(0.0),
            covariance,
            rate: None,
            floor: &floor,
        };
        let mut navigator = Navigator::without_imu(&Differentiator::new(&first));
        navigator.twist = twist_at(0.0);
        navigator.gravity = Some(Vector3::z() * -GRAVITY);
        navigator
    }

    #[test]
    fn the_imu_alone_follows_a_second_of_tumbling_and_stops_at_a_gap() {
        let mut samples = readings();
        let mut navigator = started();
        assert!(
            navigator.follow_imu(
                1000 * MILLISECOND,
                Some(ImuFeed { samples: &samples, position: LEVER })
            )
        );
        assert!(Angles::World.error(&navigator.pose, &pose_at(1.0)).norm() < 1e-3);
        assert!((navigator.twist - twist_at(1.0)).norm() < 2e-3);

        samples.drain(100..120);
        let mut navigator = started();
        assert!(
            !navigator.follow_imu(
                1000 * MILLISECOND,
                Some(ImuFeed { samples: &samples, position: LEVER })
            )
        );
        assert!(navigator.stamp <= 400 * MILLISECOND && !navigator.is_inertial);
    }

    #[test]
    fn a_prediction_and_its_jacobian_agree_to_first_order_in_time() {
        let samples = readings();
        let span = 10 * MILLISECOND;
        let imu = Some(ImuFeed { samples: &samples, position: Vector3::zeros() });
        let after = |step: SVector<f64, STATES>| {
            let mut navigator = started();
            navigator.apply(&step);
            navigator.follow_imu(span, imu);
            navigator
        };
        let felt = Increment::between(&samples, 0, span, &Felt::default()).unwrap();
        for (index, column) in started().transition(&felt).column_iter().enumerate() {
            let [high, low] = [1e-5, -1e-5].map(|step| after(SVector::ith(index, step)));
            let pose = Angles::World.error(&high.pose, &low.pose) / 2e-5;
            let velocity = (high.twist - low.twist).xyz() / 2e-5;
            assert!((pose - column.fixed_rows::<6>(POSE)).norm() < 2e-4, "{index}");
            assert!((velocity - column.fixed_rows::<3>(TWIST)).norm() < 1e-3, "{index}");
        }
    }

    #[test]
    fn the_cameras_error_follows_from_the_bodys() {
        let navigator = started();
        let mount = pose_from_rpy([0.1, -0.2, 0.05], [3.0, 0.1, 0.7]);
        assert_jacobian(&navigator.to_camera(&mount), |step| {
            Angles::World.error(&(moved(&navigator.pose, step) * mount), &(navigator.pose * mount))
        });
    }
}
