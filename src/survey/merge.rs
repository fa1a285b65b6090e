//! Lays a survey over the earlier map.

use super::Request;
use super::adjust::Anchor;
use super::compare::{Comparison, TagPair, compare};
use super::network::Network;
use super::outcome::Survey;
use crate::error::{Result, bail};
use crate::geometry::Pose;
use crate::map::{Tag, TagMap};
use nalgebra::{Similarity3, Vector6};
use std::collections::BTreeMap;

/// In metres and radians.
const HELD_SIGMA: f64 = 1e-5;

/// Each surveyed tag with its earlier self.
fn pairs(tags: &[Tag], earlier: &TagMap) -> Vec<TagPair> {
    tags.iter()
        .filter_map(|tag| Some(TagPair { one: *tag, other: *earlier.get(tag.id)? }))
        .collect()
}

/// The held tags give the frame. With none, all do but those of a sheet, which was laid down once.
fn framing(pairs: &[TagPair], earlier: &TagMap, request: &Request) -> Vec<TagPair> {
    let those = |keep: &dyn Fn(u32) -> bool| {
        let kept = Vec::from_iter(pairs.iter().copied().filter(|pair| keep(pair.one.id)));
        (!kept.is_empty()).then_some(kept)
    };
    those(&|id| request.held.contains(&id))
        .or_else(|| those(&|id| earlier.sheet_with(id).is_none()))
        .unwrap_or_else(|| pairs.to_vec())
}

/// Ties tags to their places in the earlier map, laid over the network: those that are held, and
/// while the lens is found all that have not moved. A lens bends a map as the map's errors bend it.
pub fn anchor(network: &mut Network, request: &Request) {
    /// A calibration target is printed in one piece, and so is this much truer than tags that are
    /// laid down.
    const ONE_SHEET: f64 = 0.1;
    let Some(earlier) = request.earlier else { return };
    let pairs = pairs(&network.tags, earlier);
    let framing = framing(&pairs, earlier, request);
    let comparison = compare(&pairs, &framing, network.hold_frames);
    let mut uncertainty = request.uncertainty.clone();
    uncertainty.placement_m *= if earlier.family.has_corner_squares() { ONE_SHEET } else { 1.0 };
    network.anchors.clear();
    for TagPair { other: then, .. } in &framing {
        let sigmas = if request.held.contains(&then.id) {
            Vector6::repeat(HELD_SIGMA)
        } else if request.lens.is_some() && !comparison.moved.contains_key(&then.id) {
            Vector6::from(uncertainty.tag_sigmas(then.size)).map(|sigma| sigma.max(1e-6))
        } else {
            continue;
        };
        let map_from_tag = carried(&comparison.with_scale.inverse(), &then.map_from_tag);
        network.anchors.insert(then.id, Anchor { map_from_tag, sigmas });
    }
}

fn carried(by: &Similarity3<f64>, pose: &Pose) -> Pose {
    Pose::from_parts(
        by.transform_point(&pose.translation.vector.into()).into(),
        by.isometry.rotation * pose.rotation,
    )
}

pub struct Merged {
    pub map: TagMap,
    pub comparison: Option<Comparison>,
}

/// The surveyed tags. With an earlier map, they are in its frame, beside its other tags; and at its
/// spacing, if they were held to it.
pub fn merged(network: &Network, request: &Request) -> Result<Merged> {
    let Some(earlier) = request.earlier else {
        let map = TagMap::new(request.family, network.tags.clone())?;
        return Ok(Merged { map, comparison: None });
    };
    let pairs = pairs(&network.tags, earlier);
    if pairs.is_empty() {
        bail!("none of the surveyed tags is in the given map; survey without it");
    }
    let comparison = compare(&pairs, &framing(&pairs, earlier, request), network.hold_frames);
    let fit = if network.anchors.is_empty() {
        Similarity3::from_isometry(comparison.earlier_from_survey, 1.0)
    } else {
        comparison.with_scale
    };
    let mut tags = BTreeMap::from_iter(earlier.tags().iter().map(|tag| (tag.id, *tag)));
    for tag in network.tags.iter().filter(|tag| !request.held.contains(&tag.id)) {
        tags.insert(tag.id, Tag { map_from_tag: carried(&fit, &tag.map_from_tag), ..*tag });
    }
    let map = earlier.with_tags(tags.into_values().collect())?;
    Ok(Merged { map, comparison: Some(comparison) })
}

/// An earlier tag that was not seen goes if a new or a moved one lies on it.
pub fn replace_the_covered(survey: &mut Survey, earlier: &TagMap) -> Result<()> {
    let is_new = |tag: &&Tag| {
        earlier
            .get(tag.id)
            .is_none_or(|then| (then.centre() - tag.centre()).norm() > tag.size / 4.0)
    };
    let new = Vec::from_iter(survey.map.tags().iter().filter(is_new));
    let mut covered = BTreeMap::new();
    for old in earlier.tags().iter().filter(|old| survey.map.get(old.id) == Some(*old)) {
        let lies_on_it = |tag: &&&Tag| {
            let offset = old.map_from_tag.inverse_transform_point(&tag.centre());
            offset.coords.amax() < (old.size + tag.size) / 2.0
                && tag.normal().dot(&old.normal()) > 0.9
        };
        if let Some(tag) =
            new.iter().find(lies_on_it).filter(|_| !survey.tags.contains_key(&old.id))
        {
            covered.insert(old.id, format!("tag {} lies on it now, and replaces it", tag.id));
        }
    }
    survey.map = survey.map.without(|id| covered.contains_key(&id))?;
    survey.left_out.append(&mut covered);
    Ok(())
}
