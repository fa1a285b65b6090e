//! The camera's velocity during a frame that has a rolling shutter, and its doubt.
//!
//! A wrong velocity moves the pose, so differences of poses would feed back on themselves. Instead a
//! Kalman filter over pose and velocity takes each frame's tags whole, knowing how they depend on both.
//! Only the velocity leaves it: the pose that is published is then fitted to its own frame alone.

use crate::camera::Camera;
use crate::estimate::model::registration::{TYPICAL_GROWTH, robust};
use crate::estimate::model::roll::Roll;
use crate::estimate::model::sighting::{Sighting, Unknowns, used};
use crate::geometry::solver::NormalEquations;
use crate::geometry::{Pose, Stamp, motion, seconds, small, stack, step_of};
use nalgebra::{Matrix6, SMatrix, SVector, Vector2, Vector3, Vector6};

/// With no earlier frame, the standard deviation of the velocity on each axis, in m/s and rad/s.
const USUAL_SPEED: f64 = 1.5;
/// After this long, or a jump that would need such a change of speed, earlier frames say nothing.
const LONGEST_GAP_S: f64 = 0.5;
const MOST_SPEED_CHANGE: f64 = 10.0;
/// The random walk of velocity in m²/s³ and rad²/s³: that of a lively flight, and that of a hover.
const FIRST_AGILITY: f64 = 1.0;
const LEAST_AGILITY: f64 = 1e-4;
/// The share of the learned agility that each frame keeps.
const KEPT: f64 = 0.9;
/// A change of velocity stands for this many times its square. The filter sees a change half a frame late.
const LAG: f64 = 2.0;
/// An uncalibrated MEMS gyro's bias, in rad/s, with its noise.
const GYRO_SIGMA: f64 = 0.015;
const STEPS: usize = 2;

type Matrix12 = SMatrix<f64, 12, 12>;

#[derive(Clone, Copy)]
struct State {
    stamp: Stamp,
    camera_from_map: Pose,
    velocity: Vector6<f64>,
    /// Of the pose's step, and the velocity.
    covariance: Matrix12,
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
        let velocity = self.last.map_or(Vector6::zeros(), |last| last.velocity);
        self.roll(gyro.map_or(velocity, |rate| stack(velocity.xyz(), -rate)))
    }

    /// Keeps the last solution for the next frame.
    pub fn accept(&mut self) {
        self.last = self.pending.take();
    }

    pub fn forget(&mut self) {
        self.last = None;
    }

    fn roll(&self, velocity: Vector6<f64>) -> Roll {
        Roll { readout_s: self.readout.seconds, velocity }
    }

    /// Finds the velocity, and takes it out of the sightings. Returns the pose that goes with it, and the
    /// covariance of that pose's step from the doubt about the velocity and the readout.
    pub fn solve(
        &mut self,
        sightings: &mut [Sighting],
        camera: &Camera,
        mut unknowns: Unknowns,
    ) -> Option<(Unknowns, Matrix6<f64>)> {
        let mut velocity = self.pending.or(self.last).map_or(Vector6::zeros(), |state| state.velocity);
        let (prior, mut solution) = (self.prior(&unknowns.camera_from_map), None);
        for _ in 0..STEPS {
            sightings
                .iter_mut()
                .for_each(|sighting| _ = sighting.unroll(camera, &self.roll(velocity), &unknowns));
            let own = self.of_the_frame(sightings, camera, &unknowns)?;
            let mut all = self.of_the_rest(prior.as_ref(), &unknowns.camera_from_map, &velocity)?;
            all += &own;
            let step = all.solve(0.0)?.0;
            (unknowns, velocity) =
                (unknowns.moved(&step.fixed_rows::<7>(0).into()), velocity + step.fixed_rows::<6>(7));
            solution = Some((own.hessian, all.covariance()?));
        }
        sightings
            .iter_mut()
            .for_each(|sighting| _ = sighting.unroll(camera, &self.roll(velocity), &unknowns));
        let (own, covariance) = solution?;
        let (covariance, agility) =
            (covariance.remove_row(6).remove_column(6), self.agility_after(prior.as_ref(), &velocity, KEPT));
        self.pending = Some(State {
            stamp: self.stamp,
            camera_from_map: unknowns.camera_from_map,
            velocity,
            covariance,
            agility,
        });

        let pull = small::inverse::<7>(&own.fixed_view::<7, 7>(0, 0).into())?.fixed_rows::<6>(0)
            * own.fixed_view::<7, 6>(0, 7);
        let mistimed = velocity * (self.readout.sigma_s / self.readout.seconds);
        Some((
            unknowns,
            pull * (covariance.fixed_view::<6, 6>(6, 6) + mistimed * mistimed.transpose()) * pull.transpose(),
        ))
    }

    /// The last state, moved on to this frame, unless the camera cannot have come from there to `here`.
    fn prior(&self, here: &Pose) -> Option<State> {
        let last = self.last?;
        let gap_s = seconds(self.stamp - last.stamp);
        let moved = motion(&(last.velocity * gap_s));
        let velocity = stack(moved.rotation * last.velocity.xyz(), last.velocity.fixed_rows::<3>(3).into());
        let mut prior = State { camera_from_map: moved * last.camera_from_map, velocity, ..last };
        // A sudden change that a first solution has shown counts at once.
        let shown = self
            .pending
            .map_or(last.agility, |pending| self.agility_after(Some(&prior), &pending.velocity, 0.0));
        let agility = last.agility.sup(&shown);
        let walk = Matrix6::from_diagonal(&stack(Vector3::repeat(agility.x), Vector3::repeat(agility.y)));
        let transition = nalgebra::Matrix2::new(1.0, gap_s, 0.0, 1.0).kronecker(&Matrix6::identity());
        let spread = nalgebra::Matrix2::new(gap_s * gap_s / 3.0, gap_s / 2.0, gap_s / 2.0, 1.0) * gap_s;
        prior.covariance = transition * last.covariance * transition.transpose() + spread.kronecker(&walk);
        (step_of(&(here / prior.camera_from_map)).amax() < MOST_SPEED_CHANGE * gap_s).then_some(prior)
    }

    fn agility_after(&self, prior: Option<&State>, velocity: &Vector6<f64>, kept: f64) -> Vector2<f64> {
        let Some(prior) = prior else { return Vector2::repeat(FIRST_AGILITY) };
        let (change, gap_s) = (velocity - prior.velocity, seconds(self.stamp - prior.stamp));
        let shown =
            Vector2::from([0, 3].map(|start| LAG * change.rows(start, 3).norm_squared() / 3.0 / gap_s));
        shown.lerp(&prior.agility, kept).map(|agility| agility.max(LEAST_AGILITY))
    }

    /// What the tags say of the pose's step, the growth and the velocity.
    fn of_the_frame(
        &self,
        sightings: &[Sighting],
        camera: &Camera,
        unknowns: &Unknowns,
    ) -> Option<NormalEquations<13>> {
        let mut normal = NormalEquations::default();
        normal.add(
            &SVector::<f64, 13>::ith(6, 1.0).transpose(),
            &[unknowns.growth].into(),
            TYPICAL_GROWTH.powi(-2),
        );
        for sighting in used(sightings) {
            let (residual, of_pose) = sighting.residual(unknowns)?;
            let mut jacobian = of_pose.fixed_resize::<8, 13>(0.0);
            jacobian.fixed_columns_mut::<6>(7).copy_from(
                &sighting.roll_jacobian(camera, self.readout.seconds, unknowns).unwrap_or_default(),
            );
            let residual = sighting.whiten(&residual);
            normal.add(&sighting.whiten(&jacobian), &residual, robust(residual.norm_squared()).1);
        }
        Some(normal)
    }

    /// What earlier frames and the gyro say of them.
    fn of_the_rest(
        &self,
        prior: Option<&State>,
        camera_from_map: &Pose,
        velocity: &Vector6<f64>,
    ) -> Option<NormalEquations<13>> {
        let (mut normal, chosen) = (NormalEquations::default(), Matrix12::identity().insert_column(6, 0.0));
        if let Some(prior) = prior {
            let off = [step_of(&(camera_from_map / prior.camera_from_map)), velocity - prior.velocity];
            let whitening = small::whitening(&prior.covariance)?;
            normal.add(
                &(whitening * chosen),
                &(whitening * SVector::from_iterator(off.iter().flatten().copied())),
                1.0,
            );
        } else {
            normal.add(&chosen.fixed_rows::<6>(6).into(), velocity, USUAL_SPEED.powi(-2));
        }
        if let Some(rate) = self.gyro {
            normal.add(
                &chosen.fixed_rows::<3>(9).into(),
                &(velocity.fixed_rows::<3>(3) + rate),
                GYRO_SIGMA.powi(-2),
            );
        }
        Some(normal)
    }
}
