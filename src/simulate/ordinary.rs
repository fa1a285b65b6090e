//! A vehicle and a mat as they really are, where the settings describe them only as well as they
//! claim to.

use crate::error::Result;
use crate::geometry::{Pose, motion, nanoseconds};
use crate::map::Tag;
use crate::setup::Setup;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use std::collections::BTreeMap;

/// The `claimed` set-up, with an error drawn from each of its uncertainties.
pub fn draw(claimed: &Setup, seed: u64) -> Result<Setup> {
    let uncertainty = claimed.uncertainty();
    let mut actual = claimed.clone();
    let mut random = SmallRng::seed_from_u64(seed);
    let mut error = |sigma: f64| sigma * random.sample::<f64, _>(StandardNormal);
    actual.calibration = claimed.calibration.changed(
        [uncertainty.focal, uncertainty.centre_px, uncertainty.centre_px, uncertainty.distortion]
            .map(&mut error),
    );
    actual.camera.time_offset += nanoseconds(error(uncertainty.stamp_sigma_s()));
    let mount = [
        uncertainty.mount_m,
        uncertainty.mount_m,
        uncertainty.mount_m,
        uncertainty.mount_rad,
        uncertainty.mount_rad,
        uncertainty.mount_rad,
    ];
    actual.camera.mount.body_from_sensor *= motion(&mount.map(&mut error).into());
    let growth = error(uncertainty.map_scale);
    let map = &claimed.map;
    let errors: BTreeMap<u32, Pose> = map
        .tags()
        .iter()
        .map(|tag| (tag.id, motion(&uncertainty.tag_sigmas(tag.size).map(&mut error).into())))
        .collect();
    let laid = |tag: &Tag| {
        let outward = Pose::from((tag.centre().coords - map.middle) * growth);
        let sheet = map.sheet_of(tag);
        let map_from_tag = outward
            * sheet.map_from_tag
            * errors[&sheet.id]
            * sheet.map_from_tag.inv_mul(&tag.map_from_tag);
        Tag { id: tag.id, size: tag.size * (1.0 + growth), map_from_tag }
    };
    actual.map = map.with_tags(map.tags().iter().map(laid).collect())?.into();
    Ok(actual)
}
