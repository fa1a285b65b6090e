//! Proposes the size and the spacing of tags on a floor.

use crate::camera::Camera;
use crate::error::{Result, bail};
use crate::geometry::Pose;
use crate::map::family::Family;
use crate::map::{Tag, TagMap};
use nalgebra::{Vector2, Vector3};
use std::f64::consts::SQRT_2;

/// A search finds tags whose cells are 2 px wide. The rest is for tilt and blur.
const FARTHEST_CELL_PX: f64 = 2.6;
/// A tag with its margin fills the width of A4 or Letter paper at this, and larger is better.
const PAGE_WIDTH_M: f64 = 0.1875;
/// A tag and its margin take no more than this share of the lowest view.
const MOST_OF_THE_VIEW: f64 = 0.4;
/// Beyond this tangent of its angle from the axis, a fisheye sees the floor too flatly.
const WIDEST_VIEW: f64 = 1.2;

/// A floor from the origin to `size_m`, and the heights of the camera over it.
pub struct Room {
    pub size_m: Vector2<f64>,
    pub lowest_m: f64,
    pub highest_m: f64,
}

pub struct Proposal {
    pub map: TagMap,
    pub tag_size_m: f64,
    pub spacing_m: Vector2<f64>,
}

/// A grid whose tags can be read from the greatest height. At the least, one of them is whole in
/// the view at any heading.
pub fn propose(
    room: &Room,
    camera: &Camera,
    body_from_camera: &Pose,
    family: &'static Family,
) -> Result<Proposal> {
    if (body_from_camera * Vector3::z()).z > -0.85 {
        bail!("the camera does not look down; lay out its map yourself, and check it with --map");
    }
    let view_m = 2.0 * room.lowest_m * narrowest_view(camera);
    let least_m = FARTHEST_CELL_PX * room.highest_m / camera.focal_px() * 2.0 / family.cell_width();
    let most_m = MOST_OF_THE_VIEW * view_m / family.extent();
    if least_m > most_m {
        bail!(
            "no one size of tag can be read from {} m and still fits the view at {} m; narrow \
             --heights, and use a take-off sheet below them",
            room.highest_m,
            room.lowest_m
        );
    }
    let tag_size_m = ((PAGE_WIDTH_M / family.extent()).clamp(least_m, most_m) * 1e3).round() / 1e3;
    let widest_m = view_m / SQRT_2 - tag_size_m;
    let counts = room.size_m.map(|side| (side / widest_m).ceil());
    if counts.product() > family.count() as f64 {
        bail!(
            "the room needs {} tags, but {} has only {}; raise the lowest of --heights, or choose \
             a larger --family",
            counts.product(),
            family.name,
            family.count()
        );
    }
    let spacing_m = room.size_m.component_div(&counts);
    let columns = counts.x as u32;
    let tag = |id: u32| {
        let cell = Vector2::new(id % columns, id / columns).cast::<f64>();
        let centre = cell.add_scalar(0.5).component_mul(&spacing_m);
        Tag { id, size: tag_size_m, map_from_tag: Pose::translation(centre.x, centre.y, 0.0) }
    };
    let map = TagMap::new(family, (0..counts.product() as u32).map(tag).collect())?;
    Ok(Proposal { map, tag_size_m, spacing_m })
}

/// The tangent of the angle from the axis to the nearest edge of the image.
fn narrowest_view(camera: &Camera) -> f64 {
    let size = Vector2::new(camera.width, camera.height).cast::<f64>();
    let edges = [[0.0, 0.5], [1.0, 0.5], [0.5, 0.0], [0.5, 1.0]].map(Vector2::from);
    let rays = edges.iter().filter_map(|edge| camera.unproject(&edge.component_mul(&size)));
    rays.map(|ray| ray.xy().norm()).fold(WIDEST_VIEW, f64::min)
}
