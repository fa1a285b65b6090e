//! Calibrates the mount and the clock against the vehicle's own IMU, with no truth.

use crate::error::{Result, bail, error};
use crate::evaluate::stream::Stream;
use crate::geometry::covariance::least_known;
use crate::geometry::statistics::median;
use crate::geometry::{Pose, Stamp, nanoseconds, pose_parts, rotation_vector, seconds};
use crate::inertial::turns::{self, CORRECTION, FARTHEST_OFFSET_S, OFFSET};
use crate::inertial::{ImuSample, PoseSample, Recording, forces};
use crate::locator::Setup;
use crate::locator::sensor::Sensor;
use crate::pipeline::{Input, Output, Role};
use nalgebra::{Matrix3, SVector, Vector3};
use serde_json::{Value as Json, json};
use std::ops::ControlFlow;

/// A value is changed only if it is known this well: the clock, the mount's position, and its
/// orientation.
const WORST_SIGMAS: [f64; 3] = [0.005, 0.005, 0.009];

/// One bag's poses and IMU readings.
pub struct Walk {
    poses: Vec<PoseSample>,
    imu: Vec<ImuSample>,
    imu_position: Vector3<f64>,
    sensor: Sensor,
    /// What has been added to the poses' stamps to bring them near the IMU's clock.
    shift: Stamp,
}

impl Walk {
    /// `progress` is told of each frame.
    pub fn read(stream: &Stream, setup: &Setup, progress: impl Fn()) -> Result<Self> {
        let mut setup = setup.clone();
        let name = stream.bag.path.display();
        setup.config.imu.enabled = false;
        setup.config.odometry.enabled = false;
        let mut pipeline = stream.pipeline(&setup)?;
        let mut poses = Vec::new();
        let mut imu = Vec::<ImuSample>::new();
        let mut leads_s = [Vec::new(), Vec::new()];
        let mut imu_position = None;
        stream.read(
            &[],
            |_| {},
            |received, input| {
                let is_imu = matches!(input, Input::Message(Role::Imu, ..));
                pipeline.feed(received, input, &mut |output, _| match output {
                    Output::Pose(place, stamp, observation) => {
                        poses.push(observation.sample(stamp));
                        leads_s[0].push(seconds(stamp - place.received));
                    }
                    Output::Frame(..) => progress(),
                    _ => {}
                });
                if let Some((fresh, position)) = is_imu
                    .then(|| pipeline.imu_since(imu.last().map_or(Stamp::MIN, |last| last.stamp)))
                    .flatten()
                {
                    leads_s[1].extend(fresh.last().map(|last| seconds(last.stamp - received)));
                    imu.extend(fresh);
                    imu_position = Some(position);
                }
                ControlFlow::Continue(())
            },
        );
        let sensor = pipeline.locator.setup.camera;
        let imu_position = imu_position.ok_or_else(|| {
            error!(
                "{name}: its IMU's frame has no transform to {}; record /tf_static too",
                &*setup.config.frames.body
            )
        })?;
        if sensor.mount.moves() {
            bail!(
                "{name}: the mount moves on /tf, so it cannot be calibrated; lock the gimbal, and \
                 set mount.position and mount.orientation"
            );
        }
        // Stamps of another clock show against the recorder's.
        let [of_poses, of_imu] = leads_s.map(median);
        let shift = Some(of_imu - of_poses)
            .filter(|apart_s| apart_s.abs() > FARTHEST_OFFSET_S)
            .map_or(0, nanoseconds);
        poses.sort_by_key(|pose| pose.stamp);
        poses.dedup_by_key(|pose| pose.stamp);
        for pose in poses.iter_mut() {
            pose.stamp += shift;
        }
        Ok(Self { poses, imu, imu_position, sensor, shift })
    }
}

pub struct ImuCalibration {
    pub time_offset_s: f64,
    pub body_from_camera: Pose,
    /// Of the clock, the mount's position and its orientation, in the body's axes.
    pub change: SVector<f64, 7>,
    pub sigma: SVector<f64, 7>,
    /// For each of those three, whether the motion was enough.
    pub is_known: [bool; 3],
    /// In the map's frame, with the standard deviation of its direction.
    pub gravity: Option<(Vector3<f64>, f64)>,
    /// The motion to add.
    pub advice: Vec<String>,
}

pub fn calibrate(walks: &[Walk]) -> Result<ImuCalibration> {
    /// A true alignment explains all but this share of the turns.
    const UNEXPLAINED: f64 = 0.35;
    const MOVE: &str = "hold the vehicle over the tags, and rock it briskly about each of its three axes for ten \
         seconds";
    let first = &walks[0];
    let mount = &walks[0].sensor.mount;
    if walks.iter().any(|walk| {
        walk.sensor.mount != *mount
            || (walk.shift - first.shift).abs() > nanoseconds(FARTHEST_OFFSET_S)
    }) {
        bail!("the bags have different mounts or clocks; calibrate on one of them");
    }
    let shifted = |walk: &Walk| {
        Vec::from_iter(
            walk.poses
                .iter()
                .map(|pose| PoseSample { stamp: pose.stamp - walk.shift + first.shift, ..*pose }),
        )
    };
    let poses: Vec<_> = walks.iter().map(shifted).collect();
    let recordings: Vec<_> =
        walks.iter().zip(&poses).map(|(walk, poses)| Recording { poses, imu: &walk.imu }).collect();
    let turns = turns::search(&recordings)
        .ok_or_else(|| error!("too few poses have IMU readings beside them; {MOVE}"))?;
    let forces = forces::fit(&recordings, &turns.alignment);

    let of_turn: Matrix3<f64> = turns.covariance.fixed_view::<3, 3>(CORRECTION, CORRECTION).into();
    let of_lever = forces.as_ref().map_or(Matrix3::identity(), |forces| forces.lever_covariance);
    let clock_sigma_s = turns.covariance[(OFFSET, OFFSET)].sqrt();
    let explains = turns.unexplained < UNEXPLAINED * turns.rate;
    let [position, orientation] = [&of_lever, &of_turn].map(least_known);
    // Until the orientation is known, a rhythmic motion fits at other offsets too.
    let is_oriented = explains && orientation.0 < WORST_SIGMAS[2];
    let is_known = [
        is_oriented && clock_sigma_s < WORST_SIGMAS[0],
        is_oriented && position.0 < WORST_SIGMAS[1],
        is_oriented,
    ];
    let others =
        |axis: Vector3<f64>| ["pitch and yaw", "roll and yaw", "roll and pitch"][axis.iamax()];
    let advice = match is_known {
        _ if !explains => vec![format!(
            "the vehicle hardly turned, or its gyro does not turn as the camera does; check that \
             the gyro is in rad/s, then {MOVE}"
        )],
        [.., false] => vec![format!(
            "there was not enough motion to estimate the mount; add {}",
            others(orientation.1)
        )],
        [clock, lever, _] => [
            (!clock).then(|| {
                "there was not enough motion to estimate the clock offset; change the direction \
                 of turning more often"
                    .into()
            }),
            (!lever && forces.is_none()).then(|| {
                "the IMU gives no acceleration, so measure mount.position with a ruler".into()
            }),
            (!lever && forces.is_some()).then(|| {
                format!(
                    "there was not enough motion to estimate the mount's position; add quicker \
                     and wider {}",
                    others(position.1)
                )
            }),
        ]
        .into_iter()
        .flatten()
        .collect(),
    };

    let earlier = mount.body_from_sensor;
    let offset_s = if is_known[0] { turns.alignment.offset_s + seconds(first.shift) } else { 0.0 };
    let mut found = earlier;
    found.rotation =
        if is_oriented { turns.alignment.correction * earlier.rotation } else { earlier.rotation };
    found.translation = forces
        .as_ref()
        .filter(|_| is_known[1])
        .map_or(earlier.translation, |forces| (first.imu_position - forces.lever).into());
    let seven = |clock: f64, position: Vector3<f64>, angles: Vector3<f64>| {
        SVector::from_iterator([clock].iter().chain(&position).chain(&angles).copied())
    };
    Ok(ImuCalibration {
        time_offset_s: seconds(first.sensor.time_offset) + offset_s,
        body_from_camera: found,
        change: seven(
            offset_s,
            found.translation.vector - earlier.translation.vector,
            rotation_vector(&(found.rotation / earlier.rotation)),
        ),
        sigma: seven(
            clock_sigma_s,
            of_lever.diagonal().map(f64::sqrt),
            of_turn.diagonal().map(f64::sqrt),
        ),
        is_known,
        gravity: forces
            .filter(|_| is_oriented)
            .map(|forces| (forces.gravity, forces.gravity_sigma_rad)),
        advice,
    })
}

impl ImuCalibration {
    /// What the motion did not show keeps its value, and its uncertainty.
    pub fn settings(&self) -> Vec<(&'static str, Json)> {
        let (position, orientation) = pose_parts(&self.body_from_camera);
        let mut settings = vec![
            ("camera.time_offset_s", json!(self.time_offset_s)),
            ("mount.position", json!(position)),
            ("mount.orientation", json!(orientation)),
        ];
        let typical = |start: usize| self.sigma.rows(start, 3).norm() / 3f64.sqrt();
        let sigmas = [
            ("doubt.clock_s", self.sigma[0], 0),
            ("doubt.exposure_s", 0.0, 0),
            ("doubt.mount_m", typical(1), 1),
            ("doubt.mount_rad", typical(4), 2),
        ];
        settings.extend(
            sigmas
                .iter()
                .filter(|(.., part)| self.is_known[*part])
                .map(|(key, sigma, _)| (*key, json!(sigma))),
        );
        settings
    }
}
