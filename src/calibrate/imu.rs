//! Calibrates the mount and the clock against the vehicle's own IMU, with no truth.

use super::changes::{self, Change};
use super::walk::Walk;
use crate::error::{Result, bail, error};
use crate::findings::Finding;
use crate::findings::phrases::ROCK_THE_VEHICLE;
use crate::formats::settings::write::{Assignment, assign};
use crate::geometry::covariance::least_known;
use crate::geometry::{Pose, nanoseconds, pose_parts, rotation_vector, seconds};
use crate::inertial::turns::{self, CORRECTION, FARTHEST_OFFSET_S, OFFSET};
use crate::inertial::{PoseSample, Recording, forces};
use nalgebra::{Matrix3, Vector3};
use std::ops::Range;

/// A value is changed only if it is known this well, which is as well as the defaults claim.
const WORST_CLOCK_SIGMA_S: f64 = 0.005;
const WORST_POSITION_SIGMA_M: f64 = 0.005;
const WORST_ORIENTATION_SIGMA_RAD: f64 = 0.009;

/// A stamp that is earlier than this is from before the exposure, and so of a clock that was set
/// wrongly at the driver's start.
const EARLIEST_TRUE_STAMP_S: f64 = 0.03;
/// Other latencies show that the bag does not hold the times of arrival.
const TRUE_LATENCIES_S: Range<f64> = 0.002..0.5;
/// An image reaches the recorder and the node about this far apart.
const ARRIVAL_SIGMA_S: f64 = 0.003;

/// One part of the calibration. Vectors are in the body's axes.
pub struct Part<T> {
    pub change: T,
    pub sigma: T,
    /// The motion was enough to estimate it. If not, it is left as it was.
    pub is_known: bool,
}

#[derive(Clone, Copy)]
pub struct Gravity {
    /// In the map's frame.
    pub vector: Vector3<f64>,
    pub sigma_rad: f64,
}

pub struct ImuCalibration {
    pub time_offset_s: f64,
    /// From the exposure to the arrival, if the driver's stamps will not hold at its next start.
    pub latency_s: Option<f64>,
    pub body_from_camera: Pose,
    pub clock: Part<f64>,
    pub position: Part<Vector3<f64>>,
    pub orientation: Part<Vector3<f64>>,
    pub gravity: Option<Gravity>,
    /// The motion to add.
    pub advice: Vec<Finding>,
}

pub fn calibrate(walks: &[Walk]) -> Result<ImuCalibration> {
    let first = &walks[0];
    let differs = |walk: &Walk| {
        walk.sensor.mount != first.sensor.mount
            || (walk.shift - first.shift).abs() > nanoseconds(FARTHEST_OFFSET_S)
    };
    if walks.iter().any(differs) {
        bail!("the bags have different mounts or clocks; calibrate on one of them");
    }
    let shifted = |walk: &Walk| -> Vec<PoseSample> {
        let shift = |pose: &PoseSample| PoseSample { stamp: pose.stamp + first.shift, ..*pose };
        walk.poses.iter().map(shift).collect()
    };
    let poses: Vec<_> = walks.iter().map(shifted).collect();
    let recordings: Vec<_> =
        walks.iter().zip(&poses).map(|(walk, poses)| Recording { poses, imu: &walk.imu }).collect();
    let turns = turns::search(&recordings)
        .ok_or_else(|| error!("too few poses have IMU readings beside them; {ROCK_THE_VEHICLE}"))?;
    let forces = forces::fit(&recordings, &turns.alignment);

    let of_turn: Matrix3<f64> = turns.covariance.fixed_view::<3, 3>(CORRECTION, CORRECTION).into();
    let of_lever = forces.as_ref().map_or(Matrix3::identity(), |forces| forces.lever_covariance);
    let clock_sigma_s = turns.covariance[(OFFSET, OFFSET)].sqrt();
    let worst_turn = least_known(&of_turn);
    let worst_lever = least_known(&of_lever);
    // Until the orientation is known, a rhythmic motion fits at other offsets too.
    let is_oriented = turns.explains() && worst_turn.sigma < WORST_ORIENTATION_SIGMA_RAD;
    let is_timed = is_oriented && clock_sigma_s < WORST_CLOCK_SIGMA_S;
    let is_placed = is_oriented && worst_lever.sigma < WORST_POSITION_SIGMA_M;

    let mut advice = Vec::new();
    if !turns.explains() {
        advice.push(Finding::TurnsUnexplained);
    } else if !is_oriented {
        advice.push(Finding::OrientationUnobserved { axis: worst_turn.axis.iamax() });
    } else {
        if !is_timed {
            advice.push(Finding::ClockUnobserved);
        }
        if forces.is_none() {
            advice.push(Finding::NoAccelerometer);
        } else if !is_placed {
            advice.push(Finding::PositionUnobserved { axis: worst_lever.axis.iamax() });
        }
    }

    let earlier = first.sensor.mount.body_from_sensor;
    let offset_s = if is_timed { turns.alignment.offset_s + seconds(first.shift) } else { 0.0 };
    let mut found = earlier;
    let mut gravity = None;
    if is_oriented {
        found.rotation = turns.alignment.correction * earlier.rotation;
    }
    if is_oriented && let Some(forces) = &forces {
        gravity = Some(Gravity { vector: forces.gravity, sigma_rad: forces.gravity_sigma_rad });
        if is_placed {
            found.translation = (first.imu_position - forces.lever).into();
        }
    }
    let time_offset_s = seconds(first.sensor.time_offset) + offset_s;
    let latency_s = first.age_s.map(|age_s| age_s - offset_s).filter(|latency_s| {
        is_timed && time_offset_s > EARLIEST_TRUE_STAMP_S && TRUE_LATENCIES_S.contains(latency_s)
    });
    advice.extend(
        latency_s.map(|latency_s| Finding::StampsReplaced { offset_s: time_offset_s, latency_s }),
    );
    Ok(ImuCalibration {
        time_offset_s,
        latency_s,
        body_from_camera: found,
        clock: Part { change: offset_s, sigma: clock_sigma_s, is_known: is_timed },
        position: Part {
            change: found.translation.vector - earlier.translation.vector,
            sigma: of_lever.diagonal().map(f64::sqrt),
            is_known: is_placed,
        },
        orientation: Part {
            change: rotation_vector(&(found.rotation / earlier.rotation)),
            sigma: of_turn.diagonal().map(f64::sqrt),
            is_known: is_oriented,
        },
        gravity,
        advice,
    })
}

impl ImuCalibration {
    /// Nothing else is known until the orientation is.
    pub fn is_of_use(&self) -> bool {
        self.orientation.is_known
    }

    pub fn changes(&self) -> Vec<Change> {
        let Part { change, sigma, is_known } = self.clock;
        let mut all = vec![Change { unknown: &changes::UNKNOWNS[0], change, sigma, is_known }];
        for part in [&self.position, &self.orientation] {
            for axis in 0..3 {
                all.push(Change {
                    unknown: &changes::UNKNOWNS[all.len()],
                    change: part.change[axis],
                    sigma: part.sigma[axis],
                    is_known: part.is_known,
                });
            }
        }
        all
    }

    /// What the motion did not show keeps its value, and its uncertainty.
    pub fn settings(&self) -> Vec<Assignment> {
        let mount = pose_parts(&self.body_from_camera);
        let mut settings = vec![
            assign("camera.time_offset_s", self.latency_s.map_or(self.time_offset_s, |it| -it)),
            assign("mount.position", mount.position),
            assign("mount.orientation", mount.orientation),
        ];
        let typical = |part: &Part<Vector3<f64>>| part.sigma.norm() / 3f64.sqrt();
        let mut clock_sigma_s = self.clock.sigma;
        if self.latency_s.is_some() {
            settings.push(assign("camera.stamps", "arrival"));
            clock_sigma_s = clock_sigma_s.hypot(ARRIVAL_SIGMA_S);
        }
        if self.clock.is_known {
            settings.push(assign("doubt.clock_s", clock_sigma_s));
            settings.push(assign("doubt.exposure_s", 0.0));
        }
        if self.position.is_known {
            settings.push(assign("doubt.mount_m", typical(&self.position)));
        }
        if self.orientation.is_known {
            settings.push(assign("doubt.mount_rad", typical(&self.orientation)));
        }
        settings
    }
}
