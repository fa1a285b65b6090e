//! Reads a bag's poses and IMU readings, to be compared with each other.

use crate::error::{Result, bail};
use crate::evaluate::stream::Stream;
use crate::formats::settings::config::StampSource;
use crate::geometry::statistics::{median, quantile};
use crate::geometry::{Stamp, nanoseconds, seconds};
use crate::inertial::turns::FARTHEST_OFFSET_S;
use crate::inertial::{ImuSample, PoseSample};
use crate::pipeline::{Input, Output, Purpose, Role};
use crate::rig::imu::LONGEST_BURST_SPAN;
use crate::setup::Setup;
use crate::setup::sensor::Sensor;
use nalgebra::Vector3;
use std::ops::ControlFlow;

pub struct Walk {
    pub poses: Vec<PoseSample>,
    pub imu: Vec<ImuSample>,
    /// On the body.
    pub imu_position: Vector3<f64>,
    /// The camera, with the mount that the bag gave it.
    pub sensor: Sensor,
    /// What brings the poses' stamps near the IMU's clock.
    pub shift: Stamp,
    /// How long after its stamp an image reached the recorder, if the stamp is its driver's.
    pub age_s: Option<f64>,
}

impl Walk {
    /// `progress` is told of each frame.
    pub fn read(stream: &Stream, setup: &Setup, progress: impl Fn()) -> Result<Self> {
        let mut setup = setup.clone();
        setup.config.imu.enabled = false;
        setup.config.odometry.enabled = false;
        setup.config.camera.follow_clock = false;
        let mut pipeline = stream.pipeline(&setup, Purpose::Replay)?;
        let mut poses = Vec::new();
        let mut imu = Vec::<ImuSample>::new();
        let mut imu_position = None;
        // How far each kind of stamp is ahead of the recorder's clock.
        let mut pose_leads_s = Vec::new();
        let mut imu_leads_s = Vec::new();
        stream.read(
            &[],
            |_| {},
            |received, message| {
                pipeline.feed(received, Input::Message(message), &mut |output| match output {
                    Output::Pose { place, stamp, observation } => {
                        poses.push(observation.sample(stamp));
                        pose_leads_s.push(seconds(stamp - place.received));
                    }
                    Output::Frame { .. } => progress(),
                    _ => {}
                });
                if message.role == Role::Imu
                    && let Some(mounted) = pipeline.rig().imu()
                {
                    // The stamps of a burst change until it is complete.
                    let settled = imu.last().map_or(Stamp::MIN, |it| it.stamp - LONGEST_BURST_SPAN);
                    let fresh = mounted.samples_after(settled);
                    if let Some(last) = fresh.last() {
                        imu_leads_s.push(seconds(last.stamp - received));
                        imu.truncate(imu.partition_point(|it| it.stamp <= settled));
                        imu.extend(fresh);
                    }
                    imu_position = Some(mounted.body_from_imu.translation.vector);
                }
                ControlFlow::Continue(())
            },
        );
        let name = stream.bag.path.display();
        let Some(imu_position) = imu_position else {
            let body = &*setup.config.frames.body;
            bail!("{name}: its IMU's frame has no transform to {body}; record /tf_static too");
        };
        let sensor = pipeline.rig().found_setup().camera;
        if sensor.mount.moves() {
            bail!(
                "{name}: the mount moves on /tf, so it cannot be calibrated; lock the gimbal, and \
                 set mount.position and mount.orientation"
            );
        }
        // The node goes by the quickest arrivals too.
        let age_s = (setup.config.camera.stamps == StampSource::Driver)
            .then(|| -quantile(pose_leads_s.iter().copied(), 0.98));
        let apart_s = median(imu_leads_s) - median(pose_leads_s);
        let shift = if apart_s.abs() > FARTHEST_OFFSET_S / 2.0 { nanoseconds(apart_s) } else { 0 };
        poses.sort_by_key(|pose| pose.stamp);
        poses.dedup_by_key(|pose| pose.stamp);
        Ok(Self { poses, imu, imu_position, sensor, shift, age_s })
    }
}
