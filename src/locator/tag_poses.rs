//! Each used tag by itself: its corners in the image, and its own pose relative to the camera.

use crate::camera::Camera;
use crate::estimate::Observation;
use crate::estimate::search::{Detection, Match, pnp};
use crate::geometry::Pose;
use crate::map::{CORNERS, TagMap};
use nalgebra::Vector2;

pub struct TagPose {
    pub id: u32,
    /// From this tag's outline alone. The whole pose only chooses between its two mirrored
    /// solutions.
    pub camera_from_tag: Pose,
    /// In the order of [`CORNERS`]. A cut tag's corner may lie beyond the lens model.
    pub corners: [Option<Vector2<f64>>; 4],
}

pub fn tag_poses(observation: &Observation, camera: &Camera, map: &TagMap) -> Vec<TagPose> {
    let ideal = Camera::ideal(camera.focal_px());
    let poses = observation.used().filter_map(|seen| {
        let tag = *map.get(seen.id)?;
        let outline = Detection::new(seen.id, seen.warp.corners(&ideal)?, &ideal)?;
        let alone = [Match { tag, seen: outline }];
        let camera_from_map =
            pnp::refine(&alone, &ideal, observation.camera_from_map)?.camera_from_map;
        Some(TagPose {
            id: tag.id,
            camera_from_tag: camera_from_map * tag.map_from_tag,
            corners: CORNERS.map(|corner| camera.project(&seen.warp.ray(corner))),
        })
    });
    poses.collect()
}
