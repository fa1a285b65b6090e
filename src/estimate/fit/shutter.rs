//! The camera's motion during a frame that has a rolling shutter, and its doubt.
//!
//! A wrong velocity moves the pose, so differences of poses would feed back on themselves. Instead a
//! Kalman filter over pose, velocity and acceleration takes each frame's tags whole, knowing how they
//! depend on all three. Only the motion leaves it: the published pose is fitted to its own frame alone.

use crate::camera::Camera;
use crate::estimate::model::registration::{TYPICAL_GROWTH, robust};
use crate::estimate::model::roll::Roll;
use crate::estimate::model::sighting::{Sighting, Unknowns, used};
use crate::geometry::solver::NormalEquations;
use crate::geometry::{Pose, Stamp, seconds, small, stack, step_of};
use nalgebra::{Matrix3, Matrix6, SMatrix, SVector, Vector2, Vector3};

/// With no earlier frame, standard deviations on each axis: in m/s or rad/s, and in m/s² or rad/s².
const USUAL_SPEED: f64 = 1.0;
const USUAL_ACCELERATION: f64 = 8.0;
/// After this long, or a jump that would need such a change of speed, earlier frames say nothing.
const LONGEST_GAP_S: f64 = 0.5;
const MOST_SPEED_CHANGE: f64 = 10.0;
/// The random walk of acceleration in m²/s⁵ and rad²/s⁵: that of a lively flight, and that of a hover.
const FIRST_AGILITY: f64 = 200.0;
const LEAST_AGILITY: f64 = 0.1;
/// More is vibration, which no polynomial follows.
const MOST_AGILITY: f64 = 5000.0;
/// The share of the learned agility that each frame keeps.
const KEPT: f64 = 0.8;
/// A change of acceleration stands for this many times its square, since real ones last for many frames.
const LASTING: f64 = 2.0;
/// An uncalibrated MEMS gyro's bias, in rad/s, with its noise.
const GYRO_SIGMA: f64 = 0.015;
/// Which row is the middle one is a matter of convention, to about this many rows.
const ROWS_LATE: f64 = 0.5;
/// Of Gauss–Newton: from a prediction, and from nothing.
const STEPS: usize = 1;
const FIRST_STEPS: usize = 4;

/// Over the pose's step, the velocity and the acceleration.
type Covariance = SMatrix<f64, 18, 18>;
/// The same, with the growth after the pose.
type Normal = NormalEquations<19>;

#[derive(Clone, Copy)]
struct State {
    stamp: Stamp,
    camera_from_map: Pose,
    roll: Roll,
    covariance: Covariance,
    /// Linear and angular.
    agility: Vector2<f64>,
}

/// The time from the first row to the last, and its standard deviation.
#[derive(Clone, Copy, Debug)]
pub struct Readout {
    pub seconds: f64,
    pub sigma_s: f64,
}

pub struct Shutter {
    readout: Readout,
    last: Option<State>,
    /// This frame's stamp, the camera's angular rate by the gyro, and the latest solution.
    stamp: Stamp,
    gyro: Option<Vector3<f64>>,
    pending: Option<State>,
}

impl Shutter {
    pub fn new(readout: Readout) -> Self {
        Self { readout, last: None, stamp: 0, gyro: None, pending: None }
    }

    /// Returns the motion to expect in the next frame.
    pub fn begin(&mut self, stamp: Stamp, gyro: Option<Vector3<f64>>) -> Roll {
        (self.stamp, self.gyro, self.pending) = (stamp, gyro, None);
        self.last.take_if(|last| {
            !(f64::MIN_POSITIVE..LONGEST_GAP_S).contains(&seconds(stamp.saturating_sub(last.stamp)))
        });
        let roll = self.last.map_or(self.at_rest(), |last| last.roll);
        gyro.map_or(roll, |rate| Roll { velocity: stack(roll.velocity.xyz(), -rate), ..roll })
    }

    /// Keeps the last solution for the next frame.
    pub fn accept(&mut self) {
        self.last = self.pending.take();
    }

    pub fn forget(&mut self) {
        self.last = None;
    }

    /// Finds the motion, and takes it out of the sightings. Returns the pose that goes with it, and the
    /// covariance of that pose's step from the doubt about the motion and the readout.
    pub fn solve(
        &mut self,
        sightings: &mut [Sighting],
        camera: &Camera,
        mut unknowns: Unknowns,
    ) -> Option<(Unknowns, Matrix6<f64>)> {
        let (prior, mut solution) = (self.prior(&unknowns.camera_from_map), None);
        let mut roll = self.pending.or(prior).map_or(self.at_rest(), |state| state.roll);
        sightings.iter_mut().for_each(|sighting| _ = sighting.unroll(camera, &roll, &unknowns));
        for _ in 0..if prior.is_some() { STEPS } else { FIRST_STEPS } {
            let own = self.of_the_frame(sightings, camera, &unknowns)?;
            let mut all = self.of_the_rest(prior.as_ref(), &unknowns.camera_from_map, &roll)?;
            all += &own;
            let covariance = all.covariance()?;
            let step = -covariance * all.gradient;
            unknowns = unknowns.moved(&step.fixed_rows::<7>(0).into());
            roll.velocity += step.fixed_rows::<6>(7);
            roll.acceleration += step.fixed_rows::<6>(13);
            sightings.iter_mut().for_each(|sighting| _ = sighting.unroll(camera, &roll, &unknowns));
            solution = Some((own.hessian, covariance.remove_row(6).remove_column(6)));
        }
        let ((own, covariance), agility) = (solution?, self.agility_after(prior.as_ref(), &roll, KEPT));
        self.pending = Some(State {
            stamp: self.stamp,
            camera_from_map: unknowns.camera_from_map,
            roll,
            covariance,
            agility,
        });

        let pull = small::inverse::<7>(&own.fixed_view::<7, 7>(0, 0).into())?.fixed_rows::<6>(0)
            * own.fixed_view::<7, 12>(0, 7);
        let late = roll.velocity * (self.readout.seconds * ROWS_LATE / camera.height as f64);
        let mistimed =
            pull.fixed_columns::<6>(0) * roll.velocity * (self.readout.sigma_s / self.readout.seconds);
        Some((
            unknowns,
            pull * covariance.fixed_view::<12, 12>(6, 6) * pull.transpose()
                + mistimed * mistimed.transpose()
                + late * late.transpose(),
        ))
    }

    fn at_rest(&self) -> Roll {
        Roll { readout_s: self.readout.seconds, ..Roll::default() }
    }

    /// The last state, moved on to this frame, unless the camera cannot have come from there to `here`.
    fn prior(&self, here: &Pose) -> Option<State> {
        let mut state = self.last?;
        let (t, roll) = (seconds(self.stamp - state.stamp), &mut state.roll);
        let moved = roll.after(t);
        roll.velocity += roll.acceleration * t;
        roll.velocity -=
            stack(roll.velocity.fixed_rows::<3>(3).cross(&moved.translation.vector), Vector3::zeros());
        state.camera_from_map = moved * state.camera_from_map;
        // A sudden change that a first solution has shown counts at once.
        let agility = self.pending.map_or(state.agility, |pending| {
            self.agility_after(Some(&state), &pending.roll, 0.0).sup(&state.agility)
        });
        let walk = Matrix6::from_diagonal(&stack(Vector3::repeat(agility.x), Vector3::repeat(agility.y)));
        let transition =
            Matrix3::new(1.0, t, t * t / 2.0, 0.0, 1.0, t, 0.0, 0.0, 1.0).kronecker(&Matrix6::identity());
        // The integral over the gap of how a jerk at each moment moves the three.
        let reach = [t * t / 2.0, t, 1.0];
        let spread =
            Matrix3::from_fn(|row, column| reach[row] * reach[column] * t / (5 - row - column) as f64);
        state.covariance =
            small::product(&small::product(&transition, &state.covariance), &transition.transpose())
                + spread.kronecker(&walk);
        (step_of(&(here / state.camera_from_map)).amax() < MOST_SPEED_CHANGE * t).then_some(state)
    }

    fn agility_after(&self, prior: Option<&State>, roll: &Roll, kept: f64) -> Vector2<f64> {
        let Some(prior) = prior else { return Vector2::repeat(FIRST_AGILITY) };
        let (change, gap_s) =
            (roll.acceleration - prior.roll.acceleration, seconds(self.stamp - prior.stamp));
        let shown =
            Vector2::from([0, 3].map(|start| LASTING * change.rows(start, 3).norm_squared() / 3.0 / gap_s));
        shown.lerp(&prior.agility, kept).map(|agility| agility.clamp(LEAST_AGILITY, MOST_AGILITY))
    }

    /// What the tags say.
    fn of_the_frame(&self, sightings: &[Sighting], camera: &Camera, unknowns: &Unknowns) -> Option<Normal> {
        let mut normal = Normal::default();
        normal.add(
            &SVector::<f64, 19>::ith(6, 1.0).transpose(),
            &[unknowns.growth].into(),
            TYPICAL_GROWTH.powi(-2),
        );
        for sighting in used(sightings) {
            let (residual, of_pose) = sighting.residual(unknowns)?;
            let mut jacobian = of_pose.fixed_resize::<8, 19>(0.0);
            jacobian.fixed_columns_mut::<12>(7).copy_from(
                &sighting.roll_jacobian(camera, self.readout.seconds, unknowns).unwrap_or_default(),
            );
            let residual = sighting.whiten(&residual);
            normal.add(&sighting.whiten(&jacobian), &residual, robust(residual.norm_squared()).1);
        }
        Some(normal)
    }

    /// What earlier frames and the gyro say.
    fn of_the_rest(&self, prior: Option<&State>, camera_from_map: &Pose, roll: &Roll) -> Option<Normal> {
        let (mut normal, chosen) = (Normal::default(), Covariance::identity().insert_column(6, 0.0));
        if let Some(prior) = prior {
            let off = [
                step_of(&(camera_from_map / prior.camera_from_map)),
                roll.velocity - prior.roll.velocity,
                roll.acceleration - prior.roll.acceleration,
            ];
            let whitening = small::whitening(&prior.covariance)?;
            normal.add(
                &whitening.insert_column(6, 0.0),
                &(whitening * SVector::from_iterator(off.iter().flatten().copied())),
                1.0,
            );
        } else {
            normal.add(&chosen.fixed_rows::<6>(6).into(), &roll.velocity, USUAL_SPEED.powi(-2));
            normal.add(&chosen.fixed_rows::<6>(12).into(), &roll.acceleration, USUAL_ACCELERATION.powi(-2));
        }
        if let Some(rate) = self.gyro {
            normal.add(
                &chosen.fixed_rows::<3>(9).into(),
                &(roll.velocity.fixed_rows::<3>(3) + rate),
                GYRO_SIGMA.powi(-2),
            );
        }
        Some(normal)
    }
}
