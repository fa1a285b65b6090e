//! Changes that a user makes to a map.

use super::{Tag, TagMap, plane_of};
use crate::error::{Result, bail, error};
use crate::geometry::Pose;
use nalgebra::{Point3, UnitQuaternion, Vector3};

impl TagMap {
    pub(crate) fn require(&self, id: u32) -> Result<&Tag> {
        self.get(id).ok_or_else(|| {
            error!("the map has no tag {id}; choose one of its own, such as {}", self.tags[0].id)
        })
    }

    /// In the frame that has this origin, with x along the level part of `ahead`. z stays as it is.
    pub(crate) fn reframed(&self, origin: &Point3<f64>, ahead: &Vector3<f64>) -> Result<Self> {
        if ahead.xy().norm() <= 0.1 * ahead.norm() {
            bail!("the x axis has no level direction; choose a place beside the origin for it");
        }
        let old_from_new = Pose::new(origin.coords, Vector3::z() * ahead.y.atan2(ahead.x));
        let moved =
            |tag: &Tag| Tag { map_from_tag: old_from_new.inv_mul(&tag.map_from_tag), ..*tag };
        self.with_tags(self.tags.iter().map(moved).collect())
    }

    pub(crate) fn without(&self, is_removed: impl Fn(u32) -> bool) -> Result<Self> {
        self.with_tags(self.tags.iter().copied().filter(|tag| !is_removed(tag.id)).collect())
    }

    /// As a print of it would be: on the plane that fits it best, with no survey's errors.
    pub(crate) fn flattened(&self) -> Result<Self> {
        /// A flat floor's survey leaves its plane by this much, and by this share of its radius.
        const FLAT_M: f64 = 0.01;
        const FLAT_SHARE: f64 = 0.01;
        let plane = plane_of(&self.tags, &self.tags[0].normal());
        let height = |tag: &Tag| plane.normal.dot(&(tag.centre() - plane.point));
        let is_flat = |tag: &Tag| {
            height(tag).abs() < FLAT_M + FLAT_SHARE * self.radius
                && tag.normal().dot(&plane.normal) > 0.99
        };
        if !self.tags.iter().all(is_flat) {
            let first = &self.tags[0];
            let rise = |tag: &Tag| {
                let rises =
                    tag.corners().map(|it| first.normal().dot(&(it - first.centre())).abs());
                rises.into_iter().fold(0.0, f64::max)
            };
            let worst =
                self.tags.iter().max_by(|a, b| rise(a).total_cmp(&rise(b))).unwrap_or(first);
            bail!(
                "tag {} is not in the plane of tag {}; only a planar map can be printed whole, so \
                 add --one-a-sheet",
                worst.id,
                first.id
            );
        }
        let mut tags = self.tags.clone();
        for tag in &mut tags {
            let lift = plane.normal * height(tag);
            let tilt = UnitQuaternion::rotation_between(&tag.normal(), &plane.normal);
            tag.map_from_tag.rotation = tilt.unwrap_or_default() * tag.map_from_tag.rotation;
            tag.map_from_tag.translation.vector -= lift;
        }
        let mut map = self.with_tags(tags)?;
        map.sigmas_m.clear();
        Ok(map)
    }
}
