//! Lays a survey over an earlier map, and finds the tags that have moved.

use crate::geometry::statistics::{median, rms};
use crate::geometry::{Pose, nearest_rotation};
use crate::map::Tag;
use nalgebra::{Matrix3, Point3, Similarity3, Vector3};
use std::collections::BTreeMap;

/// A tag has moved if it is this far off, and this many times as far as the usual tag.
pub const LEAST_MOVE_M: f64 = 0.005;
const MOVED_MEDIANS: f64 = 4.0;

pub struct Comparison {
    /// Takes the survey to the earlier map's frame.
    pub earlier_from_survey: Pose,
    /// The same, and to the earlier map's spacing.
    pub with_scale: Similarity3<f64>,
    /// The ids of the moved tags, and how far their corners went.
    pub moved: BTreeMap<u32, f64>,
}

/// One tag in two maps.
#[derive(Clone, Copy)]
pub struct TagPair {
    pub one: Tag,
    pub other: Tag,
}

/// `pairs` are each surveyed tag with its earlier self, and `framing` those that may give the
/// frame. With `same_frame`, they are compared as they are.
pub fn compare(pairs: &[TagPair], framing: &[TagPair], same_frame: bool) -> Comparison {
    let distances = |pairs: &[TagPair], fit: &Similarity3<f64>| -> Vec<f64> {
        pairs
            .iter()
            .map(|TagPair { one: now, other: then }| {
                rms(now
                    .corners()
                    .iter()
                    .zip(then.corners())
                    .map(|(now, then)| (fit * now - then).norm()))
            })
            .collect()
    };
    let mut comparison = Comparison {
        earlier_from_survey: Pose::identity(),
        with_scale: Similarity3::identity(),
        moved: BTreeMap::new(),
    };
    let mut fit = Similarity3::identity();
    let mut steady = framing.to_vec();
    // Each round fits the tags that the last found steadiest. A survey takes its scale from the
    // small tags alone, so a slight error in it must not count as movement.
    for _ in 0..if same_frame { 0 } else { 6 } {
        let Some((similar, rigid)) = best_fit(&steady) else { break };
        fit = similar;
        comparison.earlier_from_survey = rigid;
        comparison.with_scale = similar;
        let distances = distances(framing, &fit);
        let limit = 2.0 * median(distances.iter().copied());
        steady = framing
            .iter()
            .zip(distances)
            .filter(|(_, distance)| *distance <= limit)
            .map(|(pair, _)| *pair)
            .collect();
    }
    let limit = LEAST_MOVE_M.max(MOVED_MEDIANS * median(distances(framing, &fit)));
    let distances = distances(pairs, &fit);
    comparison.moved = pairs
        .iter()
        .zip(distances)
        .filter(|(_, distance)| *distance > limit)
        .map(|(TagPair { one: tag, .. }, distance)| (tag.id, distance))
        .collect();
    comparison
}

/// The similarity and the rigid motion that best take each pair's first tag to its second
/// (Umeyama).
fn best_fit(pairs: &[TagPair]) -> Option<(Similarity3<f64>, Pose)> {
    let points: Vec<(Point3<f64>, Point3<f64>)> = pairs
        .iter()
        .flat_map(|TagPair { one: from, other: to }| from.corners().into_iter().zip(to.corners()))
        .collect();
    let (from, to) =
        points.iter().fold((Vector3::zeros(), Vector3::zeros()), |(from, to), (a, b)| {
            (from + a.coords, to + b.coords)
        });
    let from = from / points.len() as f64;
    let to = to / points.len() as f64;
    let products: Matrix3<f64> =
        points.iter().map(|(a, b)| (b.coords - to) * (a.coords - from).transpose()).sum();
    let rotation = nearest_rotation(&products).filter(|_| !points.is_empty())?;
    let scale = rotation.to_rotation_matrix().matrix().dot(&products)
        / points.iter().map(|(a, _)| (a.coords - from).norm_squared()).sum::<f64>();
    let placed = |scale: f64| Pose::from_parts((to - rotation * from * scale).into(), rotation);
    (scale > 1e-6).then(|| (Similarity3::from_isometry(placed(scale), scale), placed(1.0)))
}
