//! What a run's uncertainty is made of, in the groups that a user can do something about.

use super::Sample;
use crate::estimate::covariance::{Term, Uncertainty};
use crate::geometry::covariance::position_sigma;
use crate::geometry::statistics::rms;
use serde::Serialize;

pub struct Cause {
    pub name: &'static str,
    /// The step that shrinks it.
    pub cure: &'static str,
    of: fn(&Uncertainty) -> Term,
}

pub const CAUSES: [Cause; 9] = [
    Cause {
        name: "image",
        cure: "give the camera more light, a shorter exposure or a sharper focus",
        of: |Uncertainty { own, .. }| own.noise + own.cover + own.excess + own.bowing,
    },
    Cause {
        name: "tags' scatter",
        cure: "lay the tags flat and survey them with `pnp_obs survey --map`, or calibrate the \
               lens again",
        of: |Uncertainty { own, .. }| own.tag + own.neighbours,
    },
    Cause {
        name: "few tags",
        cure: "bring more tags, or larger ones, into view",
        of: |Uncertainty { own, .. }| own.lone_tag + own.arc + own.mirror,
    },
    Cause {
        name: "lens",
        cure: "calibrate the lens with `pnp_obs survey --camera-out`",
        of: |Uncertainty { own, setup, .. }| setup.lens + own.wrong_lens,
    },
    Cause {
        name: "map",
        cure: "survey the map with `pnp_obs survey --map`, and put the standard deviation of its \
               scale in doubt.map_scale",
        of: |uncertainty| uncertainty.setup.map,
    },
    Cause {
        name: "mount",
        cure: "find the mount with `pnp_obs calibrate`, or put its standard deviations in \
               doubt.mount_m and doubt.mount_rad",
        of: |uncertainty| uncertainty.setup.mount,
    },
    Cause {
        name: "clock",
        cure: "find the clock's offset with `pnp_obs calibrate`, or fly more slowly",
        of: |uncertainty| uncertainty.setup.clock,
    },
    Cause {
        name: "shutter",
        cure: "give it a gyro with imu.enabled, or use a global shutter",
        of: |uncertainty| uncertainty.own.shutter,
    },
    Cause {
        name: "floor",
        cure: "replace covariance.floor by its causes with covariance.setup, or run `pnp_obs \
               calibrate`",
        of: |uncertainty| uncertainty.setup.extra,
    },
];

/// The standard deviation of position from each cause, in metres.
pub type Sizes = [f32; CAUSES.len()];

pub fn sizes(uncertainty: &Uncertainty) -> Sizes {
    CAUSES.map(|cause| position_sigma(&(cause.of)(uncertainty)) as f32)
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
        let (largest, Cause { name, cure: step, .. }) = sizes
            .into_iter()
            .zip(CAUSES)
            .max_by(|a, b| a.0.total_cmp(&b.0))
            .filter(|_| total > 0.0)?;
        Some(Self {
            position_m: CAUSES
                .iter()
                .zip(sizes)
                .map(|(cause, size)| (cause.name.to_string(), size.into()))
                .collect(),
            next_step: format!(
                "The largest cause is {name}, with {:.0}% of the variance of position. To shrink \
                 it, {step}.",
                100.0 * largest * largest / total
            ),
        })
    }
}
