//! Kalibr's AprilGrid: tags in rows, with a black square in every crossing of the gaps.

use super::{CORNERS, Tag};
use crate::geometry::Pose;

/// The gap as a share of a tag's side, in Kalibr's own targets.
const USUAL_SPACING: f64 = 0.3;

/// The origin is the outer corner of tag 0. Ids run along x, and rows follow along y.
pub fn tags(columns: usize, rows: usize, size: f64, spacing: f64) -> Vec<Tag> {
    let centre = |index: usize| size * (0.5 + index as f64 * (1.0 + spacing));
    let tag = |id: usize| Tag {
        id: id as u32,
        size,
        map_from_tag: Pose::translation(centre(id % columns), centre(id / columns), 0.0),
    };
    (0..columns * rows).map(tag).collect()
}

/// The squares that touch the tags' corners, each once. A square has the id of a tag that it
/// touches.
pub fn corner_squares(tags: &[Tag]) -> Vec<Tag> {
    let mut squares: Vec<Tag> = Vec::new();
    for tag in tags {
        let others = tags.iter().filter(|other| other.id != tag.id);
        let pitch = others
            .map(|other| (other.centre() - tag.centre()).norm())
            .fold(f64::INFINITY, f64::min);
        let size = Some(pitch - tag.size)
            .filter(|gap| (0.0..=tag.size).contains(gap))
            .unwrap_or(USUAL_SPACING * tag.size);
        for [a, b] in CORNERS {
            let reach = (tag.size + size) / 2.0;
            let square = Tag {
                size,
                map_from_tag: tag.map_from_tag * Pose::translation(a * reach, b * reach, 0.0),
                ..*tag
            };
            if squares.iter().all(|other| (other.centre() - square.centre()).norm() > size / 2.0) {
                squares.push(square);
            }
        }
    }
    squares
}
