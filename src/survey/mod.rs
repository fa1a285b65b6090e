//! Builds a map from the frames of a bag, with or without known camera poses.

mod adjust;
mod compare;
mod network;
pub mod views;

use crate::error::{Result, bail, error};
use crate::geometry::covariance::sigmas;
use crate::geometry::statistics::rms;
use crate::map::family::Family;
use crate::map::{Tag, TagMap};
use network::Network;
use serde::Serialize;
use std::collections::BTreeMap;
use views::View;

pub struct Request<'a> {
    pub family: &'static Family,
    /// For tags that the earlier map does not have.
    pub tag_size: Option<f64>,
    pub earlier: Option<&'a TagMap>,
    /// The tag whose frame is the map's; the lowest id if `None`.
    pub origin: Option<u32>,
    pub planar: bool,
    pub min_views: usize,
}

#[derive(Serialize)]
pub struct Survey {
    #[serde(skip)]
    pub map: TagMap,
    pub frames: usize,
    /// E*: the root mean square reprojection error of the corners at the minimum.
    pub error_px: f64,
    pub misdetections: usize,
    pub tags: BTreeMap<u32, Finding>,
    /// Ids, and why each is not in the survey.
    pub left_out: BTreeMap<u32, String>,
    /// Ids, and how far each is from its place in the earlier map.
    pub moved_m: BTreeMap<u32, f64>,
    /// The earlier map's spacing over the survey's.
    pub earlier_scale: Option<f64>,
}

#[derive(Serialize)]
pub struct Finding {
    pub views: usize,
    pub error_px: f64,
    pub sigma_m: f64,
    pub sigma_deg: f64,
}

/// Either all `views` have a pose, or none has.
pub fn survey(mut views: Vec<View>, request: &Request) -> Result<Survey> {
    let mut left_out = BTreeMap::new();
    let sizes = placeable(&views, request, &mut left_out);
    views.iter_mut().for_each(|view| view.seen.retain(|seen| sizes.contains_key(&seen.id)));
    let hold_frames = views.iter().any(|view| view.camera_from_map.is_some());
    let mut network = Network { views, tags: Vec::new(), sizes, hold_frames, planar: false };
    network.grow();
    for id in network.sizes.keys().filter(|id| !network.tags.iter().any(|tag| tag.id == **id)) {
        left_out.insert(*id, "never seen together with the rest".into());
    }

    network.adjust(0, 1e-3);
    let misdetections = network.drop_misdetections();
    for (tag, errors) in network
        .tags
        .clone()
        .iter()
        .zip(network.errors())
        .filter(|(_, errors)| errors.len() < request.min_views)
    {
        left_out.insert(tag.id, format!("only {} of its sightings agree", errors.len()));
        network.tags.retain(|other| other.id != tag.id);
    }
    let Some(lowest) = network.tags.iter().map(|tag| tag.id).min() else {
        bail!(
            "no {} tag is seen in {} frames or more; check map.family, or lower --min-views",
            request.family.name,
            request.min_views
        );
    };
    let origin_id = request.origin.unwrap_or(lowest);
    let origin = network.tags.iter().position(|tag| tag.id == origin_id).ok_or_else(|| {
        error!("tag {origin_id} is not in the survey; choose another --origin, such as {lowest}")
    })?;
    if !hold_frames {
        network.move_origin(origin);
    }
    if request.planar {
        network.flatten();
    }
    network.adjust(origin, 1e-8);

    let covariances = network
        .covariances(origin)
        .ok_or_else(|| error!("the frames do not fix the tags; film them again from more places"))?;
    let errors = network.errors();
    let finding = |(covariance, errors): (nalgebra::Matrix6<f64>, &Vec<f64>)| {
        let [sigma_m, sigma_rad] = sigmas(&covariance);
        Finding {
            views: errors.len(),
            error_px: rms(errors.iter().copied()),
            sigma_m,
            sigma_deg: sigma_rad.to_degrees(),
        }
    };
    let findings = network
        .tags
        .iter()
        .map(|tag| tag.id)
        .zip(covariances.into_iter().zip(&errors).map(finding))
        .collect();
    let comparison =
        request.earlier.map(|earlier| merge(&mut network.tags, earlier, hold_frames)).transpose()?;
    Ok(Survey {
        map: TagMap::new(request.family, network.tags)?,
        frames: network.views.iter().filter(|view| view.camera_from_map.is_some()).count(),
        error_px: rms(errors.into_iter().flatten()),
        misdetections,
        tags: findings,
        left_out,
        earlier_scale: comparison.as_ref().map(|comparison| comparison.scale),
        moved_m: comparison.into_iter().flat_map(|comparison| comparison.moved).collect(),
    })
}

/// The size of each tag that is seen often enough.
fn placeable(views: &[View], request: &Request, left_out: &mut BTreeMap<u32, String>) -> BTreeMap<u32, f64> {
    let (mut counts, mut sizes) = (BTreeMap::<u32, usize>::new(), BTreeMap::new());
    views.iter().flat_map(|view| &view.seen).for_each(|seen| *counts.entry(seen.id).or_default() += 1);
    for (id, count) in counts {
        match request.earlier.and_then(|map| map.get(id)).map(|tag| tag.size).or(request.tag_size) {
            _ if count < request.min_views => _ = left_out.insert(id, format!("seen in only {count} frames")),
            None => _ = left_out.insert(id, "not in the map, and --tag-size is not given".into()),
            Some(size) => _ = sizes.insert(id, size),
        }
    }
    sizes
}

/// Moves the surveyed `tags` into the earlier map's frame, and adds that map's other tags.
fn merge(tags: &mut Vec<Tag>, earlier: &TagMap, same_frame: bool) -> Result<compare::Comparison> {
    let pairs: Vec<(Tag, Tag)> = tags.iter().filter_map(|tag| Some((*tag, *earlier.get(tag.id)?))).collect();
    if pairs.is_empty() {
        bail!("none of the surveyed tags is in the given map; survey without it");
    }
    let comparison = compare::compare(&pairs, same_frame);
    tags.iter_mut().for_each(|tag| tag.map_from_tag = comparison.earlier_from_survey * tag.map_from_tag);
    tags.extend(earlier.tags().iter().filter(|tag| !pairs.iter().any(|(surveyed, _)| surveyed.id == tag.id)));
    Ok(comparison)
}
