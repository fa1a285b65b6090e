//! What a run's uncertainty is made of, in the groups that a user can do something about.

use super::Sample;
use crate::estimate::covariance::Uncertainty;
use crate::geometry::covariance::sigmas;
use crate::geometry::statistics::rms;
use serde::Serialize;

/// Each cause's name, and the step that shrinks it.
pub const CAUSES: [(&str, &str); 9] = [
    ("image", "give the camera more light, a shorter exposure or a sharper focus"),
    (
        "tags' scatter",
        "lay the tags flat and survey them with `pnp_obs survey --map`, or calibrate the lens \
         again",
    ),
    ("few tags", "bring more tags, or larger ones, into view"),
    ("lens", "calibrate the lens with `pnp_obs survey --camera-out`"),
    (
        "map",
        "survey the map with `pnp_obs survey --map`, and put the standard deviation of its scale \
         in doubt.map_scale",
    ),
    (
        "mount",
        "find the mount with `pnp_obs calibrate`, or put its standard deviations in doubt.mount_m \
         and doubt.mount_rad",
    ),
    ("clock", "find the clock's offset with `pnp_obs calibrate`, or fly more slowly"),
    ("shutter", "give it a gyro with imu.enabled, or use a global shutter"),
    (
        "floor",
        "replace covariance.floor by its causes with covariance.setup, or run `pnp_obs calibrate`",
    ),
];

/// The standard deviation of position from each cause, in metres.
pub type Sizes = [f32; CAUSES.len()];

pub fn sizes(uncertainty: &Uncertainty) -> Sizes {
    let [wrong_lens, noise, cover, tag, neighbours, lone_tag, excess, bowing, arc, shutter, mirror] =
        uncertainty.own.map(|(_, term)| term);
    let [lens, map, mount, clock, floor] = uncertainty.setup.map(|(_, term)| term);
    let image = noise + cover + excess + bowing;
    let scatter = tag + neighbours;
    let few_tags = lone_tag + arc + mirror;
    [image, scatter, few_tags, lens + wrong_lens, map, mount, clock, shutter, floor]
        .map(|cause| sigmas(&cause)[0] as f32)
}

#[derive(Clone, Debug, Serialize)]
pub struct Budget {
    /// The root mean square of each cause's size.
    pub position_m: serde_json::Map<String, serde_json::Value>,
    pub next_step: String,
}

impl Budget {
    pub fn of<'a>(samples: impl Iterator<Item = &'a Sample> + Clone) -> Option<Self> {
        let sizes: [f64; CAUSES.len()] = std::array::from_fn(|cause| {
            rms(samples.clone().map(|sample| sample.causes_m[cause].into()))
        });
        let total: f64 = sizes.iter().map(|size| size * size).sum();
        let (largest, (name, step)) = sizes
            .into_iter()
            .zip(CAUSES)
            .max_by(|a, b| a.0.total_cmp(&b.0))
            .filter(|_| total > 0.0)?;
        Some(Self {
            position_m: CAUSES
                .iter()
                .zip(sizes)
                .map(|((name, ..), size)| (name.to_string(), size.into()))
                .collect(),
            next_step: format!(
                "The largest cause is {name}, with {:.0}% of the variance of position. To shrink \
                 it, {step}.",
                100.0 * largest * largest / total
            ),
        })
    }
}
