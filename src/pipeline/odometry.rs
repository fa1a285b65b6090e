//! Gives the odometer what the tags say: their pose, and the plane that they lie on.

use super::ports::Capture;
use crate::camera::Camera;
use crate::estimate::covariance::{CovarianceOptions, USUAL_ACCELERATION};
use crate::estimate::{Conditions, Observation};
use crate::floor::{Fix, FloorView, Imager, ImuFeed, Lost, Odometer, Odometry, OdometrySource};
use crate::geometry::Plane;
use crate::geometry::covariance::{isotropic, propagate};
use crate::geometry::small::product;
use crate::inertial::ImuSample;
use crate::inertial::increment::WIDEST_GAP;
use crate::map::{Tag, TagMap, plane_of};
use crate::rig::inertial::MountedImu;
use crate::setup::Setup;
use nalgebra::{Matrix6, Vector6};

/// Tags this near to one in view are taken to lie on its floor, if they lie in its plane.
const SAME_FLOOR_M: f64 = 3.0;

/// A frame, and all that is known of it but its tags.
pub struct OdometryInput<'a> {
    pub capture: &'a Capture<'a>,
    pub camera: &'a Camera,
    pub conditions: &'a Conditions<'a>,
    pub imu: Option<MountedImu<'a>>,
    pub setup: &'a Setup,
}

impl OdometryInput<'_> {
    fn view<'a>(&'a self, samples: &'a [ImuSample]) -> FloorView<'a> {
        let Self { capture, camera, conditions, imu, setup } = *self;
        FloorView {
            frame: &capture.frame,
            imager: Imager { camera, readout_s: setup.readout_s() },
            body_from_camera: capture.body_from_camera,
            stamp: capture.camera_stamp,
            rate: conditions.imu.rate.map(|rate| capture.body_from_camera * rate),
            imu: imu
                .filter(|_| !samples.is_empty())
                .map(|imu| ImuFeed { samples, position: imu.body_from_imu.translation.vector }),
        }
    }
}

#[derive(Default)]
pub struct OdometryStage {
    odometer: Odometer,
    /// The tags of the last pose that it took.
    last_tags: Vec<u32>,
}

impl OdometryStage {
    /// What it has followed so far holds unless the map, the lens or the mount has changed.
    pub fn adopt(&mut self, old: &Setup, new: &Setup) {
        if new.map != old.map || !new.has_lens_of(old) || new.camera.mount != old.camera.mount {
            *self = Self::default();
        }
    }

    /// The odometry of a frame, given its `observation` if it has one.
    pub fn update(
        &mut self,
        input: &OdometryInput,
        observation: Option<&Observation>,
    ) -> Result<Odometry, Lost> {
        if input.capture.has_restarted {
            *self = Self::default();
        }
        let options = input.conditions.covariance;
        let map = &input.setup.map;
        let samples = self.imu_samples(input);
        let view = input.view(&samples);
        if let Some(observation) = observation
            && let Some(fix) = fix_of(observation, options, map)
        {
            self.last_tags.clear();
            self.last_tags.extend(observation.tag_ids());
            let odometry = self.odometer.fix(&view, &fix);
            return Ok(Odometry {
                covariance: observation.covariance,
                ..published(odometry, options)
            });
        }
        Ok(published(self.odometer.follow(&view, |rough| plane_near(rough, map))?, options))
    }

    /// The frame's odometry from the floor, if its `observation` rests on one new piece of the map
    /// and contradicts that. The frame then needs no [`OdometryStage::update`].
    pub fn overrule(
        &mut self,
        input: &OdometryInput,
        observation: &Observation,
    ) -> Option<Odometry> {
        let map = &input.setup.map;
        let piece = map.piece_of(observation.tag_ids().next()?);
        let is_lone = observation.tag_ids().all(|id| map.piece_of(id) == piece);
        let is_known = self.last_tags.iter().any(|id| map.piece_of(*id) == piece);
        let is_running = input.setup.config.odometry.enabled && !input.capture.has_restarted;
        if !is_lone || is_known || !is_running {
            return None;
        }
        let options = input.conditions.covariance;
        let fix = fix_of(observation, options, map)?;
        let samples = self.imu_samples(input);
        let floor =
            self.odometer.dispute(&input.view(&samples), &fix, |rough| plane_near(rough, map))?;
        Some(published(floor, options))
    }

    /// Those that the odometer has not had, on the camera's own clock.
    fn imu_samples(&self, OdometryInput { capture, imu, .. }: &OdometryInput) -> Vec<ImuSample> {
        let correction = capture.stamp - capture.camera_stamp;
        let from = self.odometer.imu_needed_from().unwrap_or(capture.camera_stamp) - WIDEST_GAP;
        let mut samples = imu.map(|imu| imu.samples_after(from + correction)).unwrap_or_default();
        for sample in &mut samples {
            sample.stamp -= correction;
        }
        samples
    }
}

/// With the pose's covariance in the convention of `covariance.angles`, and the set-up's errors in
/// the twist's.
fn published(mut odometry: Odometry, options: &CovarianceOptions) -> Odometry {
    if odometry.source == OdometrySource::Floor {
        let to_angles = options.angles.world_jacobian(&odometry.map_from_body);
        odometry.covariance = propagate(&to_angles, &odometry.covariance);
    }
    for twist in [&mut odometry.twist].into_iter().chain(&mut odometry.seen_twist) {
        twist.covariance += twist_error_of_the_setup(&twist.value, options);
    }
    odometry
}

fn fix_of(observation: &Observation, options: &CovarianceOptions, map: &TagMap) -> Option<Fix> {
    let map_from_body = observation.map_from_body;
    let tag = map.get(observation.tag_ids().next()?)?;
    let to_angles = options.angles.world_jacobian(&map_from_body);
    let mut to_world = Matrix6::identity();
    let turns = to_angles.fixed_view::<3, 3>(3, 3).try_inverse()?;
    to_world.fixed_view_mut::<3, 3>(3, 3).copy_from(&turns);
    let in_world = |covariance| product(&product(&to_world, &covariance), &to_world.transpose());
    let uncertainty = &observation.uncertainty;
    let of_setup = options.fixed.unwrap_or_else(|| uncertainty.setup.sum());
    Some(Fix {
        map_from_body,
        own: in_world(uncertainty.own.sum()),
        shared: in_world(of_setup + uncertainty.known_error),
        plane: Plane { point: tag.centre(), normal: tag.normal() },
    })
}

/// A mount that is off turns the twist, and gives a turn a lever arm. A wrong clock makes it stale.
fn twist_error_of_the_setup(twist: &Vector6<f64>, options: &CovarianceOptions) -> Matrix6<f64> {
    let setup = options.setup.clone().unwrap_or_default();
    let speed = twist.xyz().norm();
    let rate = twist.fixed_rows::<3>(3).norm();
    let turn_rad = setup.mount_rad.hypot(options.known_error.mount_rad);
    let stale = USUAL_ACCELERATION * options.known_error.clock_s;
    let linear = (speed * turn_rad).hypot(rate * setup.mount_m).hypot(stale);
    isotropic(linear, (rate * turn_rad).hypot(stale))
}

/// The plane through the corners of the tags that lie near one tag's plane. A surveyed tag is too
/// small to give it alone.
fn plane_near(rough: &Plane, map: &TagMap) -> Plane {
    let is_near = |tag: &&Tag| {
        (tag.centre() - rough.point).norm() < SAME_FLOOR_M
            && tag.lies_beside(&rough.point, &rough.normal)
    };
    let near: Vec<Tag> = map.tags().iter().filter(is_near).copied().collect();
    plane_of(&near, &rough.normal)
}
