//! Gives the odometer what the tags say: their pose, and the plane that they lie on.

use super::Locator;
use crate::camera::frame::Frame;
use crate::estimate::Observation;
use crate::estimate::covariance::{USUAL_ACCELERATION, sum};
use crate::floor::{Fix, Lost, Odometry, Plane, Source, View};
use crate::geometry::Stamp;
use crate::geometry::covariance::{isotropic, propagate};
use crate::geometry::small::product;
use crate::map::{Tag, TagMap, plane_of};
use nalgebra::{Matrix6, Vector3};

impl Locator {
    /// The odometry of the frame that was located last, which `has_pose` or not. `rate` is a
    /// gyro's, in the body's frame. The pose's covariance is in the convention of
    /// `covariance.angles`.
    pub(crate) fn odometry(
        &mut self,
        frame: &Frame,
        stamp: Stamp,
        has_pose: bool,
        rate: Option<Vector3<f64>>,
    ) -> Result<Odometry, Lost> {
        let setup = &self.setup;
        let options = &self.estimator.options.covariance;
        let camera = setup.cameras.for_frame(frame).map_err(|_| Lost::NoStart)?;
        let view = View {
            frame,
            camera,
            body_from_camera: options.body_from_camera,
            readout_s: setup.readout_s(),
            stamp,
            rate,
        };
        let observation = self.estimator.observation();
        let mut odometry = match self.fix(observation).filter(|_| has_pose) {
            Some(fix) => self.odometer.fix(&view, &fix),
            None => self.odometer.follow(&view, |rough| plane_near(rough, &setup.map))?,
        };
        odometry.covariance = match odometry.source {
            Source::Fix => observation.covariance,
            Source::Floor => propagate(
                &options.angles.world_jacobian(&odometry.map_from_body),
                &odometry.covariance,
            ),
        };
        // A mount that is off turns the twist, and gives a turn a lever arm.
        let (mount_m, mount_rad) =
            options.setup.as_ref().map_or((0.0, 0.0), |setup| (setup.mount_m, setup.mount_rad));
        let speed = odometry.twist.xyz().norm();
        let rate = odometry.twist.fixed_rows::<3>(3).norm();
        let turn = mount_rad.hypot(options.fault.mount_rad);
        let stale = USUAL_ACCELERATION * options.fault.clock_s;
        odometry.twist_covariance += isotropic(
            (speed * turn).hypot(rate * mount_m).hypot(stale),
            (rate * turn).hypot(stale),
        );
        Ok(odometry)
    }

    fn fix(&self, observation: &Observation) -> Option<Fix> {
        let options = &self.estimator.options.covariance;
        let map_from_body = observation.map_from_body;
        let tag = self.setup.map.get(observation.tag_ids().next()?)?;
        let mut to_world = Matrix6::identity();
        let uncertainty = &observation.uncertainty;
        let turns =
            options.angles.world_jacobian(&map_from_body).fixed_view::<3, 3>(3, 3).try_inverse()?;
        to_world.fixed_view_mut::<3, 3>(3, 3).copy_from(&turns);
        let [own, shared] = [
            sum(&uncertainty.own),
            options.fixed.unwrap_or_else(|| sum(&uncertainty.setup)) + uncertainty.fault,
        ]
        .map(|covariance| product(&product(&to_world, &covariance), &to_world.transpose()));
        Some(Fix {
            map_from_body,
            own,
            shared,
            plane: Plane { point: tag.centre(), normal: tag.normal() },
        })
    }
}

/// The plane through the corners of the tags that lie near one tag's plane. A surveyed tag is too
/// small to give it alone.
fn plane_near(rough: &Plane, map: &TagMap) -> Plane {
    const NEAR_M: f64 = 3.0;
    let is_near = |tag: &&Tag| {
        (tag.centre() - rough.point).norm() < NEAR_M && tag.lies_beside(&rough.point, &rough.normal)
    };
    let (point, normal) =
        plane_of(&Vec::from_iter(map.tags().iter().filter(is_near).copied()), &rough.normal);
    Plane { point, normal }
}
