//! A cloud's registration, with all that it needs, so that it can run on a thread of its own.

use super::sweep::{self, Moment, SweepHints};
use super::{CloudPose, cloud_pose, registration_options};
use crate::cloud::Scan;
use crate::findings::phrases::CloudReason;
use crate::formats;
use crate::geometry::covariance::{isotropic, propagate};
use crate::geometry::{Pose, Stamp, motion};
use crate::setup::Setup;
use crate::setup::mount::Mount;
use std::sync::Arc;

pub struct ScanJob {
    pub stamp: Stamp,
    /// A serialised PointCloud2.
    pub bytes: Vec<u8>,
    pub setup: Arc<Setup>,
    pub mount: Mount,
    /// At `map_from_body`.
    pub guess: Pose,
    /// Its twist is the body's.
    pub hints: SweepHints,
}

pub struct Registered {
    pub stamp: Stamp,
    pub found: CloudPose,
    pub mount: Mount,
    /// For the next scan's twist.
    pub moment: Moment,
}

impl ScanJob {
    /// The body's pose at the stamp, from a sensor that may move during its sweep.
    pub fn register(&self) -> Result<Registered, CloudReason> {
        let setup = &self.setup;
        let Some(model) = &setup.model else {
            return Err(CloudReason::BadCloud("cloud.model is not set".into()));
        };
        let scan: Scan = formats::cloud::from_message(&self.bytes)
            .map_err(|error| CloudReason::BadCloud(error.to_string()))?;
        let body_from_sensor = &self.mount.body_from_sensor;
        let twist = self.hints.twist.map(|twist| sweep::at_the_sensor(&twist, body_from_sensor));
        let hints = SweepHints { twist, ..self.hints };
        let register = |guess: &Pose, twist| {
            model.register(&scan, guess, &registration_options(&setup.config.cloud, twist))
        };
        let swept =
            sweep::follow(self.stamp, &scan, self.guess * body_from_sensor, hints, register)?;
        let twist = &swept.moment.twist;
        let to_the_stamp = motion(&(twist.value * -scan.middle_s()));
        let map_from_body = swept.registration.model_from_scan * to_the_stamp / body_from_sensor;
        let mut found = cloud_pose(&swept.registration, map_from_body, &scan, twist, setup);
        let config = &setup.config.covariance;
        if config.setup {
            let [sigma_m, sigma_rad] = setup.cloud.mount_uncertainty(body_from_sensor);
            let to_angles = config.angles.world_jacobian(&found.pose);
            found.covariance += propagate(&to_angles, &isotropic(sigma_m, sigma_rad));
        }
        Ok(Registered { stamp: self.stamp, found, mount: self.mount.clone(), moment: swept.moment })
    }
}
