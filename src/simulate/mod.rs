//! Simulated flights: rendered frames with their truth, IMU and velocity, written as a bag.

pub mod flights;
pub mod imu;
pub mod ordinary;
pub mod render;
pub mod scene;

use crate::camera::calibration::Calibration;
use crate::error::{Result, error};
use crate::formats::bag::writer::{
    BagWriter, CAMERA_FRAME, IMAGE_TOPIC, IMU_TOPIC, INFO_TOPIC, STATIC_TF_TOPIC, TRUTH_TOPIC,
    VELOCITY_TOPIC,
};
use crate::formats::image::Grey;
use crate::formats::messages::{self, CameraInfo, Header, Image, PoseStamped, TwistStamped};
use crate::geometry::history::Stamped;
use crate::geometry::trajectory::{Matching, TimeSpan, Trajectory, blend};
use crate::geometry::{Pose, Stamp, nanoseconds, seconds};
use crate::inertial::GRAVITY;
use crate::setup::Setup;
use imu::{ACCELEROMETER_NOISE, GYRO_NOISE, ImuKind};
use nalgebra::Vector3;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rayon::prelude::*;
use render::{Optics, Renderer};
use scene::{Scene, Shadows};

/// The standard deviation of the simulated velocity, in m/s.
const VELOCITY_NOISE: f64 = 0.005;
/// Velocities are differences over this long, which also smooths a real track's jitter.
const DIFFERENCE_WINDOW: Stamp = 40_000_000;

/// The set-up is the truth: the images are taken through its camera, mount and clock offset, and
/// the truth is written in its motion capture frame. A replay with the same settings has no error.
pub struct Simulation<'a> {
    pub setup: &'a Setup,
    /// What CameraInfo says of the lens.
    pub claimed: &'a Calibration,
    pub scene: &'a Scene,
    /// `map_from_body` over time.
    pub track: &'a Trajectory,
    /// The truth, the IMU and the velocity are written at every so many of the track's samples.
    pub sensor_stride: usize,
    /// When frames are taken, in rising order and within the track.
    pub frame_times: &'a [Stamp],
    pub optics: Optics,
    /// More blur for a camera on the ground. It falls with the height, as that of a lens focused
    /// far away does.
    pub defocus_px: f64,
    pub imu: ImuKind,
    pub seed: u64,
}

impl Simulation<'_> {
    /// `progress` is told of each frame.
    pub fn write(&self, mut bag: BagWriter, progress: impl Fn()) -> Result<()> {
        const BATCH: usize = 32;
        let calibration: &Calibration = &self.setup.calibration;
        let rectified: bool = self.setup.config.camera.rectified;
        let camera = calibration.camera(rectified)?;
        let renderer = Renderer::new(&camera);
        let mut samples = self.track.samples().iter().step_by(self.sensor_stride).peekable();
        let mut random = SmallRng::seed_from_u64(self.seed);
        let start = self.track.span().unwrap_or_default().first;
        if let Some(transform) = self.imu.static_transform(start, &self.setup.config.frames.body) {
            bag.write(STATIC_TF_TOPIC, start, &transform)?;
        }
        for times in self.frame_times.chunks(BATCH) {
            let frames: Vec<Grey> = times
                .par_iter()
                .map(|time| self.photograph(&renderer, *time))
                .collect::<Result<_>>()?;
            for (time, grey) in times.iter().zip(frames) {
                while let Some(Stamped { stamp, value: pose }) =
                    samples.next_if(|Stamped { stamp, .. }| stamp <= time)
                {
                    self.write_motion(&mut bag, *stamp, pose, &mut random)?;
                }
                let header = Header::new(time - self.setup.camera.time_offset, CAMERA_FRAME);
                bag.write(
                    INFO_TOPIC,
                    *time,
                    &CameraInfo::new(header.clone(), self.claimed, rectified),
                )?;
                bag.write(
                    IMAGE_TOPIC,
                    *time,
                    &Image::mono8(header, camera.width, &grey.frame().packed()),
                )?;
                progress();
            }
        }
        samples.try_for_each(|Stamped { stamp, value: pose }| {
            self.write_motion(&mut bag, *stamp, pose, &mut random)
        })?;
        bag.finish()
    }

    pub fn photograph(&self, renderer: &Renderer, time: Stamp) -> Result<Grey<'static>> {
        let TimeSpan { first, last } =
            self.track.span().ok_or_else(|| error!("the track is empty"))?;
        let map_from_camera = |offset_s: f64| {
            // Past either end of the track, the motion goes on as it was.
            let wanted = time + nanoseconds(offset_s);
            let at = |stamp: Stamp| {
                self.track.at(stamp.clamp(first, last), Matching::ALWAYS).unwrap_or_default()
            };
            blend(&at(2 * wanted.clamp(first, last) - wanted), &at(wanted), 2.0)
                * self.setup.camera.mount.body_from_sensor
        };
        let shadows = self
            .optics
            .shadows
            .map(|shadows| Shadows { time_s: seconds(time - first) as f32, ..shadows });
        let nearness = flights::ON_THE_GROUND_M
            / map_from_camera(0.0).translation.z.max(flights::ON_THE_GROUND_M);
        let blur_px = self.optics.blur_px.hypot(self.defocus_px * nearness);
        let grey = renderer.photograph(
            self.scene,
            map_from_camera,
            &Optics { shadows, blur_px, ..self.optics },
            self.seed.rotate_left(40) ^ time as u64,
        )?;
        Ok(if self.setup.config.map.inverted {
            Grey::copy_of(&grey.frame().negative(&mut Vec::new()))
        } else {
            grey
        })
    }

    fn write_motion(
        &self,
        bag: &mut BagWriter,
        stamp: Stamp,
        map_from_body: &Pose,
        random: &mut SmallRng,
    ) -> Result<()> {
        let config = &self.setup.config;
        let truth = messages::PoseMessage::new(&config.truth.pose().inv_mul(map_from_body));
        bag.write(
            TRUTH_TOPIC,
            stamp,
            &PoseStamped { header: Header::new(stamp, &config.frames.map), pose: truth },
        )?;

        let Some(twist) = self.track.twist(stamp, DIFFERENCE_WINDOW) else { return Ok(()) };
        let mut noisy = |vector: Vector3<f64>, sigma: f64| {
            <[f64; 3]>::from(
                vector.map(|value| value + sigma * random.sample::<f64, _>(StandardNormal)),
            )
        };
        let [vx, vy, vz] = noisy(twist.xyz(), VELOCITY_NOISE);
        let [wx, wy, wz] = noisy(twist.fixed_rows::<3>(3).into(), GYRO_NOISE);
        let header = Header::new(stamp, &config.frames.body);
        bag.write(
            VELOCITY_TOPIC,
            stamp,
            &TwistStamped { header: header.clone(), twist: [vx, vy, vz, wx, wy, wz] },
        )?;

        let position = |offset: Stamp| {
            self.track.at(stamp + offset, Matching::ALWAYS).map(|pose| pose.translation.vector)
        };
        let (Some(before), Some(after)) =
            (position(-DIFFERENCE_WINDOW), position(DIFFERENCE_WINDOW))
        else {
            return Ok(());
        };
        let acceleration = (before + after - map_from_body.translation.vector * 2.0)
            / seconds(DIFFERENCE_WINDOW).powi(2);
        let force = noisy(
            map_from_body.rotation.inverse() * (acceleration + Vector3::z() * GRAVITY),
            ACCELEROMETER_NOISE,
        );
        bag.write(
            IMU_TOPIC,
            stamp,
            &self.imu.message(header, map_from_body, [wx, wy, wz].into(), force.into()),
        )
    }
}
