//! Which mapped tags a pose puts in view, in the order in which to align them.

use super::tag::LEAST_CELL_PX;
use crate::estimate::model::View;
use crate::estimate::model::warp::{LocalWarp, Warp};
use crate::geometry::Pose;
use crate::map::Tag;
use nalgebra::Vector2;

/// The first tags are chosen far apart, and each corrects the guess for the rest.
pub const GUIDING_TAGS: usize = 4;
/// In half tags from the border to the centre. A tag's corners are 1.41 from its centre, so with
/// a guess that is a little off, one this far inside is whole, and one this far outside may show.
const REACH: f64 = 1.5;

pub struct Candidate {
    pub tag: Tag,
    pixel: Vector2<f64>,
    /// How far inside the image its centre is, in half tags; negative outside.
    depth: f64,
}

impl Candidate {
    fn new(View { camera, map, .. }: &View, camera_from_map: &Pose, tag: &Tag) -> Option<Self> {
        let warp = Warp::of_tag(camera_from_map, tag);
        let LocalWarp { pixel, axes } = warp.local(camera, [0.0; 2])?;
        let inside_px =
            pixel.min().min(camera.width as f64 - pixel.x).min(camera.height as f64 - pixel.y);
        let half_px = axes.determinant().abs().sqrt();
        let readable = half_px * map.family.cell_width() > LEAST_CELL_PX;
        let depth = inside_px / half_px;
        (readable && depth > -REACH).then_some(Self { tag: *tag, pixel, depth })
    }
}

/// Fills `candidates`, and returns how many pieces of the map should be whole. Their tags come
/// first.
pub fn list(view: &View, camera_from_map: &Pose, candidates: &mut Vec<Candidate>) -> usize {
    let View { camera, map, .. } = view;
    let most_radii = 2.0 * camera.focal_px() / (map.family.cells as f64 * LEAST_CELL_PX);
    let map_from_camera = camera_from_map.inverse();
    let in_view = map.in_view(&map_from_camera, camera.corner_radius(), most_radii);
    candidates.clear();
    candidates.extend(in_view.filter_map(|tag| Candidate::new(view, camera_from_map, tag)));
    candidates.sort_unstable_by(|a, b| b.depth.total_cmp(&a.depth));
    let whole = candidates.iter().take_while(|candidate| candidate.depth > REACH).count();
    spread_out(&mut candidates[..whole]);
    map.count_pieces(candidates[..whole].iter().map(|candidate| candidate.tag.id))
}

/// After the most central tag comes, each time, the one farthest from those before.
fn spread_out(candidates: &mut [Candidate]) {
    for next in 1..GUIDING_TAGS.min(candidates.len()) {
        let (chosen, rest) = candidates.split_at_mut(next);
        let gap = |candidate: &Candidate| {
            chosen
                .iter()
                .map(|other| (other.pixel - candidate.pixel).norm_squared())
                .fold(f64::INFINITY, f64::min)
        };
        let farthest = rest.iter().map(gap).zip(0..).max_by(|a, b| a.0.total_cmp(&b.0));
        rest.swap(0, farthest.map_or(0, |(_, index)| index));
    }
}
