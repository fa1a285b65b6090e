//! What a frame gives: the body's pose, its covariance, and the tags that it rests on.

use super::align::Found;
use super::covariance::Uncertainty;
use super::fit::{Fit, Misfit};
use super::model::warp::Warp;
use super::search::Match;
use crate::geometry::covariance::sigmas;
use crate::geometry::statistics::rms;
use crate::geometry::{Pose, Stamp};
use crate::inertial::PoseSample;
use nalgebra::{Matrix6, Vector6};

/// A measurement of the body's pose from one frame alone.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Observation {
    /// The body frame in the map frame.
    pub map_from_body: Pose,
    /// Over x, y, z and three angles, whose meaning the setting `covariance.angles` chooses.
    pub covariance: Matrix6<f64>,
    /// The root mean square distance between the used tags' edges and where the pose puts them.
    pub residual_px: f64,
    /// The frame needed no search of the whole image.
    pub tracked: bool,
    pub(crate) camera_from_map: Pose,
    /// Its step in a second, since the last pose.
    pub(crate) velocity: Option<Vector6<f64>>,
    /// In order of id.
    pub(crate) tags: Vec<SeenTag>,
    pub(crate) uncertainty: Uncertainty,
    pub(crate) misfit: Misfit,
}

impl Observation {
    /// The ids of the tags that the pose rests on, in rising order.
    pub fn tag_ids(&self) -> impl Iterator<Item = u32> {
        self.used().map(|tag| tag.id)
    }

    pub(crate) fn used(&self) -> impl Iterator<Item = &SeenTag> {
        self.tags.iter().filter(|tag| tag.verdict == TagVerdict::Used)
    }

    /// What an IMU is compared with.
    pub(crate) fn sample(&self, stamp: Stamp) -> PoseSample {
        let [variance_m2, variance_rad2] =
            sigmas(&self.uncertainty.own.sum()).map(|sigma| sigma * sigma / 3.0);
        let position = self.camera_from_map.inverse().translation.vector;
        PoseSample {
            stamp,
            position,
            attitude: self.map_from_body.rotation,
            variance_m2,
            variance_rad2,
        }
    }

    /// Moves a fit to the body frame, reusing the memory of the last observation.
    pub(super) fn fill(
        &mut self,
        fit: &Fit,
        found: &Found,
        uncertainty: Uncertainty,
        body_from_camera: &Pose,
    ) {
        self.tags.clear();
        self.tags.extend(found.observations.iter().map(|observed| SeenTag {
            id: observed.tag.id,
            verdict: if observed.used { TagVerdict::Used } else { TagVerdict::Moved },
            warp: observed.alignment.warp,
            residual_px: observed.residual_px(&fit.unknowns).unwrap_or(f64::NAN),
        }));
        self.tags.extend(found.misread.iter().map(|tag| SeenTag {
            id: tag.id,
            verdict: TagVerdict::Misread,
            warp: fit.unknowns.warp(tag),
            residual_px: f64::NAN,
        }));
        self.tags.sort_unstable_by_key(|tag| tag.id);
        self.residual_px = rms(self.used().map(|tag| tag.residual_px));
        self.camera_from_map = fit.unknowns.camera_from_map;
        self.map_from_body = (body_from_camera * self.camera_from_map).inverse();
        self.covariance = uncertainty.published;
        self.uncertainty = uncertainty;
        self.misfit = fit.misfit;
    }
}

/// The tags of the last attempt at a frame, and the detected ones that it left out, in order of id.
pub(super) fn refused_tags(found: &Found, detected: &[Match]) -> Vec<SeenTag> {
    let seen = |id, used, warp| SeenTag {
        id,
        verdict: if used { TagVerdict::Used } else { TagVerdict::Moved },
        warp,
        residual_px: f64::NAN,
    };
    let aligned = found
        .observations
        .iter()
        .map(|observed| seen(observed.tag.id, observed.used, observed.alignment.warp));
    let mut tags: Vec<SeenTag> = aligned.collect();
    for Match { tag, seen: detection } in detected {
        if !tags.iter().any(|known| known.id == tag.id && detection.covers(&known.warp)) {
            tags.push(seen(tag.id, false, detection.warp));
        }
    }
    tags.sort_by_key(|tag| tag.id);
    tags
}

#[derive(Clone, Copy, Debug)]
pub struct SeenTag {
    pub id: u32,
    pub verdict: TagVerdict,
    /// Where it is in the image.
    pub warp: Warp,
    pub residual_px: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TagVerdict {
    Used,
    /// It is not where the other tags say that it should be.
    Moved,
    /// Another tag lies in its place.
    Misread,
}
