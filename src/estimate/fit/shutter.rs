//! The camera's motion during a frame that has a rolling shutter, and its uncertainty.
//!
//! A wrong velocity moves the pose, so differences of poses would feed back on themselves. Instead
//! a Kalman filter over pose, velocity and acceleration takes each frame's tags whole, knowing how
//! they depend on all three. Only the motion leaves it: the published pose is fitted to its own
//! frame alone.

use crate::camera::Camera;
use crate::estimate::model::readout_motion::ReadoutMotion;
use crate::estimate::model::registration::{TYPICAL_TAG_SCALE, robust};
use crate::estimate::model::tag_observation::{TagObservation, TagResidual, Unknowns, used};
use crate::geometry::solver::NormalEquations;
use crate::geometry::{Pose, Stamp, seconds, small, stack, step_of};
use nalgebra::{Matrix3, Matrix6, SMatrix, SVector, Vector2, Vector3};

/// With no earlier frame, standard deviations on each axis: in m/s or rad/s, and in m/s² or rad/s².
const UNKNOWN_SPEED: f64 = 1.0;
const UNKNOWN_ACCELERATION: f64 = 8.0;
/// After this long, or a jump that would need such a change of speed, earlier frames say nothing.
const LONGEST_GAP_S: f64 = 0.5;
const MOST_SPEED_CHANGE: f64 = 10.0;
/// The random walk of acceleration in m²/s⁵ and rad²/s⁵: that of a lively flight, and that of a
/// hover.
const FIRST_PROCESS_NOISE: f64 = 200.0;
const LEAST_PROCESS_NOISE: f64 = 0.1;
/// More is vibration, which no polynomial follows.
const MOST_PROCESS_NOISE: f64 = 5000.0;
/// The share of the learned process noise that each frame keeps.
const KEPT_PROCESS_NOISE: f64 = 0.8;
/// A change of acceleration stands for this many times its square, since real ones last for many
/// frames.
const LASTING: f64 = 2.0;
/// An uncalibrated MEMS gyro's bias, in rad/s, with its noise.
const GYRO_BIAS_SIGMA: f64 = 0.015;
/// Which row is the middle one is a matter of convention, to about this many rows.
const ROWS_LATE: f64 = 0.5;
/// Of Gauss–Newton: from a prediction, and from nothing.
const PREDICTED_STEPS: usize = 1;
const FIRST_STEPS: usize = 4;

/// Over the pose's step, the velocity and the acceleration.
type MotionCovariance = SMatrix<f64, 18, 18>;
/// The same, with the tag scale after the pose.
type Normal = NormalEquations<19>;

#[derive(Clone, Copy)]
struct ShutterState {
    stamp: Stamp,
    camera_from_map: Pose,
    readout_motion: ReadoutMotion,
    covariance: MotionCovariance,
    /// Linear and angular.
    process_noise: Vector2<f64>,
}

/// The time from the first row to the last, and its standard deviation.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Readout {
    pub seconds: f64,
    pub sigma_s: f64,
}

pub struct Shutter {
    readout: Readout,
    last: Option<ShutterState>,
    /// This frame's stamp, the camera's angular rate by the gyro, and the latest solution.
    stamp: Stamp,
    gyro: Option<Vector3<f64>>,
    pending: Option<ShutterState>,
}

pub struct Unrolled {
    pub unknowns: Unknowns,
    pub covariance: Matrix6<f64>,
}

impl Shutter {
    pub fn new(readout: Readout) -> Self {
        Self { readout, last: None, stamp: 0, gyro: None, pending: None }
    }

    /// Returns the motion to expect in the next frame.
    pub fn begin(&mut self, stamp: Stamp, gyro: Option<Vector3<f64>>) -> ReadoutMotion {
        self.stamp = stamp;
        self.gyro = gyro;
        self.pending = None;
        self.last.take_if(|last| {
            !(f64::MIN_POSITIVE..LONGEST_GAP_S).contains(&seconds(stamp.saturating_sub(last.stamp)))
        });
        let readout_motion = self.last.map_or(self.at_rest(), |last| last.readout_motion);
        gyro.map_or(readout_motion, |rate| ReadoutMotion {
            velocity: stack(readout_motion.velocity.xyz(), -rate),
            ..readout_motion
        })
    }

    /// Keeps the last solution for the next frame.
    pub fn accept(&mut self) {
        self.last = self.pending.take();
    }

    pub fn forget(&mut self) {
        self.last = None;
    }

    /// Finds the motion, and takes it out of the observations. Returns the pose that goes with it,
    /// and the covariance of that pose's step from the uncertainty about the motion and the
    /// readout.
    pub fn solve(
        &mut self,
        observations: &mut [TagObservation],
        camera: &Camera,
        mut unknowns: Unknowns,
    ) -> Option<Unrolled> {
        let prior = self.prior(&unknowns.camera_from_map);
        let mut solution = None;
        let mut readout_motion =
            self.pending.or(prior).map_or(self.at_rest(), |state| state.readout_motion);
        for observed in observations.iter_mut() {
            _ = observed.undo_readout(camera, &readout_motion, &unknowns);
        }
        for _ in 0..if prior.is_some() { PREDICTED_STEPS } else { FIRST_STEPS } {
            let own = self.of_the_frame(observations, camera, &unknowns)?;
            let mut all =
                self.of_the_rest(prior.as_ref(), &unknowns.camera_from_map, &readout_motion)?;
            all += &own;
            let covariance = all.covariance()?;
            let step = -covariance * all.gradient;
            unknowns = unknowns.moved(&step.fixed_rows::<7>(0).into());
            readout_motion.velocity += step.fixed_rows::<6>(7);
            readout_motion.acceleration += step.fixed_rows::<6>(13);
            for observed in observations.iter_mut() {
                _ = observed.undo_readout(camera, &readout_motion, &unknowns);
            }
            solution = Some((own.hessian, covariance.remove_row(6).remove_column(6)));
        }
        let (own, covariance) = solution?;
        let process_noise =
            self.process_noise_after(prior.as_ref(), &readout_motion, KEPT_PROCESS_NOISE);
        self.pending = Some(ShutterState {
            stamp: self.stamp,
            camera_from_map: unknowns.camera_from_map,
            readout_motion,
            covariance,
            process_noise,
        });

        let pull = small::inverse::<7>(&own.fixed_view::<7, 7>(0, 0).into())?.fixed_rows::<6>(0)
            * own.fixed_view::<7, 12>(0, 7);
        let late =
            readout_motion.velocity * (self.readout.seconds * ROWS_LATE / camera.height as f64);
        let mistimed = pull.fixed_columns::<6>(0)
            * readout_motion.velocity
            * (self.readout.sigma_s / self.readout.seconds);
        Some(Unrolled {
            unknowns,
            covariance: pull * covariance.fixed_view::<12, 12>(6, 6) * pull.transpose()
                + mistimed * mistimed.transpose()
                + late * late.transpose(),
        })
    }

    fn at_rest(&self) -> ReadoutMotion {
        ReadoutMotion { readout_s: self.readout.seconds, ..ReadoutMotion::default() }
    }

    /// The last state, moved on to this frame, unless the camera cannot have come from there to
    /// `here`.
    fn prior(&self, here: &Pose) -> Option<ShutterState> {
        let mut state = self.last?;
        let t = seconds(self.stamp - state.stamp);
        let readout_motion = &mut state.readout_motion;
        let moved = readout_motion.after(t);
        readout_motion.velocity += readout_motion.acceleration * t;
        readout_motion.velocity -= stack(
            readout_motion.velocity.fixed_rows::<3>(3).cross(&moved.translation.vector),
            Vector3::zeros(),
        );
        state.camera_from_map = moved * state.camera_from_map;
        // A sudden change that a first solution has shown counts at once.
        let process_noise = self.pending.map_or(state.process_noise, |pending| {
            self.process_noise_after(Some(&state), &pending.readout_motion, 0.0)
                .sup(&state.process_noise)
        });
        let walk = Matrix6::from_diagonal(&stack(
            Vector3::repeat(process_noise.x),
            Vector3::repeat(process_noise.y),
        ));
        let transition = Matrix3::new(1.0, t, t * t / 2.0, 0.0, 1.0, t, 0.0, 0.0, 1.0)
            .kronecker(&Matrix6::identity());
        // The integral over the gap of how a jerk at each moment moves the three.
        let reach = [t * t / 2.0, t, 1.0];
        let spread = Matrix3::from_fn(|row, column| {
            reach[row] * reach[column] * t / (5 - row - column) as f64
        });
        state.covariance = small::product(
            &small::product(&transition, &state.covariance),
            &transition.transpose(),
        ) + spread.kronecker(&walk);
        (step_of(&(here / state.camera_from_map)).amax() < MOST_SPEED_CHANGE * t).then_some(state)
    }

    fn process_noise_after(
        &self,
        prior: Option<&ShutterState>,
        readout_motion: &ReadoutMotion,
        kept: f64,
    ) -> Vector2<f64> {
        let Some(prior) = prior else { return Vector2::repeat(FIRST_PROCESS_NOISE) };
        let change = readout_motion.acceleration - prior.readout_motion.acceleration;
        let gap_s = seconds(self.stamp - prior.stamp);
        let shown = Vector2::from(
            [0, 3].map(|start| LASTING * change.rows(start, 3).norm_squared() / 3.0 / gap_s),
        );
        shown
            .lerp(&prior.process_noise, kept)
            .map(|process_noise| process_noise.clamp(LEAST_PROCESS_NOISE, MOST_PROCESS_NOISE))
    }

    /// What the tags say.
    fn of_the_frame(
        &self,
        observations: &[TagObservation],
        camera: &Camera,
        unknowns: &Unknowns,
    ) -> Option<Normal> {
        let mut normal = Normal::default();
        normal.add(
            &SVector::<f64, 19>::ith(6, 1.0).transpose(),
            &[unknowns.tag_scale].into(),
            TYPICAL_TAG_SCALE.powi(-2),
        );
        for observed in used(observations) {
            let TagResidual { residual, jacobian: of_pose } = observed.residual(unknowns)?;
            let mut jacobian = of_pose.fixed_resize::<8, 19>(0.0);
            jacobian.fixed_columns_mut::<12>(7).copy_from(
                &observed
                    .readout_jacobian(camera, self.readout.seconds, unknowns)
                    .unwrap_or_default(),
            );
            let residual = observed.whiten(&residual);
            normal.add(
                &observed.whiten(&jacobian),
                &residual,
                robust(residual.norm_squared()).weight,
            );
        }
        Some(normal)
    }

    /// What earlier frames and the gyro say.
    fn of_the_rest(
        &self,
        prior: Option<&ShutterState>,
        camera_from_map: &Pose,
        readout_motion: &ReadoutMotion,
    ) -> Option<Normal> {
        let mut normal = Normal::default();
        let chosen = MotionCovariance::identity().insert_column(6, 0.0);
        if let Some(prior) = prior {
            let off = [
                step_of(&(camera_from_map / prior.camera_from_map)),
                readout_motion.velocity - prior.readout_motion.velocity,
                readout_motion.acceleration - prior.readout_motion.acceleration,
            ];
            let whitening = small::whitening(&prior.covariance)?;
            normal.add(
                &whitening.insert_column(6, 0.0),
                &(whitening * SVector::from_iterator(off.iter().flatten().copied())),
                1.0,
            );
        } else {
            normal.add(
                &chosen.fixed_rows::<6>(6).into(),
                &readout_motion.velocity,
                UNKNOWN_SPEED.powi(-2),
            );
            normal.add(
                &chosen.fixed_rows::<6>(12).into(),
                &readout_motion.acceleration,
                UNKNOWN_ACCELERATION.powi(-2),
            );
        }
        if let Some(rate) = self.gyro {
            normal.add(
                &chosen.fixed_rows::<3>(9).into(),
                &(readout_motion.velocity.fixed_rows::<3>(3) + rate),
                GYRO_BIAS_SIGMA.powi(-2),
            );
        }
        Some(normal)
    }
}
