//! Builds a map from the frames of a walk, with or without known poses, and with or without a known
//! lens.

mod adjust;
mod compare;
mod growth;
mod guess;
mod intrinsics;
mod lens;
mod network;
mod outcome;
mod outliers;
mod reprojection;
mod sheets;
mod sizes;
mod skyline;
#[cfg(test)]
mod tests;
pub mod views;

pub use intrinsics::{Intrinsics, LensModel};
pub use lens::{Given, SurveyedLens};
pub use outcome::{Coverage, Survey};

use crate::error::{Result, bail, counted, error};
use crate::estimate::covariance::SetupUncertainty;
use crate::geometry::Pose;
use crate::geometry::covariance::sigmas;
use crate::geometry::statistics::{mean, rms};
use crate::map::family::Family;
use crate::map::{Tag, TagMap};
use adjust::Anchor;
use compare::{Comparison, TagPair, compare};
use lens::{Belief, HeldLens};
use nalgebra::{Similarity3, Vector6};
use network::Network;
use outcome::SurveyedTag;
use std::collections::BTreeMap;
use views::SurveyView;

/// Falls in cost, in px² for each observation, at which an adjustment ends.
const ROUGH: f64 = 1e-3;
const FINE: f64 = 1e-7;
/// Velocities and anchors follow the poses, and the poses them, in this many rounds.
const ROUNDS: usize = 3;

pub struct Request<'a> {
    pub family: &'static Family,
    /// For tags that the earlier map does not have.
    pub tag_size: Option<f64>,
    /// By id. They win over any other size.
    pub sizes: BTreeMap<u32, f64>,
    pub earlier: Option<&'a TagMap>,
    /// The tags of each take-off sheet, in any frame.
    pub sheets: Vec<Vec<Tag>>,
    /// How well that map's tags lie where it says.
    pub uncertainty: SetupUncertainty,
    /// The tag whose frame is the map's; the lowest id if `None`.
    pub origin: Option<u32>,
    pub planar: bool,
    pub min_views: usize,
    /// A lens to start from, if it is to be found too, and the one that the user has.
    pub lens: Option<(Intrinsics, Option<Given>)>,
}

/// A rough lens from a spread of `views`, with no given one: in this `model`, or else in the one
/// that fits better.
pub fn rough_lens(
    views: Vec<SurveyView>,
    model: Option<LensModel>,
    request: &Request,
) -> Result<Intrinsics> {
    /// A fisheye's model must lower the typical error by this factor, since fewer tools take it.
    const CLEARLY_BETTER: f64 = 0.95;
    let first = views.first().ok_or_else(|| no_tags(request))?;
    let start = guess::first_lens(&views, [first.camera.width, first.camera.height]);
    let mut grown = unplaced(views, request, 1, &mut BTreeMap::new());
    grown.look_through(start, Belief::about(&start, None).with_readout_held());
    grown.grow();
    grown.adjust(0, ROUGH);
    grown.mend(0);
    grown.sort_out();
    let trial = |model: LensModel| {
        let mut network = grown.clone();
        let lens = Intrinsics::like(&grown.views[0].camera, Some(model), 0.0);
        network.look_through(lens, Belief::about(&lens, None).with_readout_held());
        network.adjust(0, ROUGH * ROUGH);
        (
            mean(network.errors().into_iter().flatten().map(|error| error.clamp(1e-3, 1e3).ln()))
                .exp(),
            network.lens.map_or(lens, |(lens, _)| lens),
        )
    };
    Ok(model.map(|model| trial(model).1).unwrap_or_else(|| {
        let (usual, fisheye) =
            rayon::join(|| trial(LensModel::PlumbBob), || trial(LensModel::Equidistant));
        if fisheye.0 < CLEARLY_BETTER * usual.0 { fisheye.1 } else { usual.1 }
    }))
}

/// Either all `views` have a pose, or none has.
pub fn survey(views: Vec<SurveyView>, request: &Request) -> Result<Survey> {
    let mut left_out = BTreeMap::new();
    let mut network = unplaced(views, request, request.min_views, &mut left_out);
    network.grow();
    for id in network.sizes.keys().filter(|id| !network.tags.iter().any(|tag| tag.id == **id)) {
        left_out.insert(*id, "never seen together with the rest".into());
    }
    if let Some((start, given)) = request.lens {
        network.look_through(start, Belief::about(&start, given).with_readout_held());
    }
    refine(&mut network, 0, None, ROUGH);
    network.mend(0);
    network.sort_out();
    free_the_readout(&mut network, request);
    network.sort_out();
    for (tag, errors) in network
        .tags
        .clone()
        .iter()
        .zip(network.errors())
        .filter(|(_, errors)| errors.len() < request.min_views)
    {
        left_out.insert(tag.id, format!("only {} of its observations agree", errors.len()));
        network.tags.retain(|other| other.id != tag.id);
    }
    let origin = place_origin(&mut network, request)?;
    // A lens bends a map as the map's errors bend a lens, so a known map is held while the lens is
    // found.
    let held = request
        .earlier
        .filter(|_| request.lens.is_some())
        .map(|earlier| HeldMap { earlier, uncertainty: &request.uncertainty });
    refine(&mut network, origin, held, FINE);
    let left_out_before: usize = network.views.iter().map(|view| view.left_out.len()).sum();
    let misdetections = network.sort_out();
    if misdetections != left_out_before {
        refine(&mut network, origin, held, FINE);
    }
    let unfixed = || error!("the frames do not fix the tags; film them again from more places");
    let camera =
        request.lens.map(|_| settle_lens(&mut network, origin).ok_or_else(unfixed)).transpose()?;
    if !network.hold_frames && !network.planar && network.anchors.is_empty() {
        network.move_origin(origin);
    }
    let covariances = network.covariances(origin).ok_or_else(unfixed)?.tags;
    let errors = network.errors();
    let finding = |(covariance, errors): (_, &Vec<f64>)| {
        let [sigma_m, sigma_rad] = sigmas(covariance);
        SurveyedTag {
            views: errors.len(),
            error_px: rms(errors.iter().copied()),
            sigma_m,
            sigma_deg: sigma_rad.to_degrees(),
        }
    };
    let tags: BTreeMap<_, _> = network
        .tags
        .iter()
        .map(|tag| tag.id)
        .zip(covariances.iter().zip(&errors).map(finding))
        .collect();
    let Merged { mut map, comparison } = merged(&network, request)?;
    map.sigmas_m.extend(tags.iter().map(|(id, found)| (*id, found.sigma_m)));
    let mut survey = Survey {
        map,
        frames: network.views.iter().filter(|view| view.camera_from_map.is_some()).count(),
        error_px: rms(errors.into_iter().flatten()),
        misdetections,
        tags,
        left_out,
        earlier_scale: comparison.as_ref().map(|comparison| comparison.with_scale.scaling()),
        moved_m: comparison.into_iter().flat_map(|comparison| comparison.moved).collect(),
        camera,
        coverage: Coverage::of(&network),
        fault: None,
    };
    request.sheets.iter().try_for_each(|sheet| sheets::place(sheet, &mut survey))?;
    survey.judge(&network, &network.wrong_sizes(origin));
    Ok(survey)
}

/// The velocities come from the poses, so where frames are far apart a free readout time can run
/// away with them. It stays free only if the errors end smaller.
fn free_the_readout(network: &mut Network, request: &Request) {
    let Some(((lens, _), (start, given))) = network.lens.clone().zip(request.lens) else { return };
    let mut trial = network.clone();
    trial.look_through(lens, Belief::about(&start, given));
    refine(&mut trial, 0, None, ROUGH);
    if trial.cost(f64::MAX) < network.cost(f64::MAX) {
        *network = trial;
    }
}

fn no_tags(request: &Request) -> crate::Error {
    error!(
        "no {} tag is seen in {} or more; check map.family, or lower --min-views",
        request.family.name,
        counted(request.min_views, "frame")
    )
}

/// A network of the tags that have a size, and are in `min_views` frames.
fn unplaced(
    mut views: Vec<SurveyView>,
    request: &Request,
    min_views: usize,
    left_out: &mut BTreeMap<u32, String>,
) -> Network {
    let mut counts = BTreeMap::<u32, usize>::new();
    let mut sizes = BTreeMap::new();
    for seen in views.iter().flat_map(|view| &view.seen) {
        *counts.entry(seen.id).or_default() += 1;
    }
    for (id, count) in counts {
        let on_sheet = request
            .sheets
            .iter()
            .find_map(|sheet| Some((sheet.iter().find(|tag| tag.id == id)?, sheet)));
        let known = on_sheet.map(|(tag, _)| tag).or(request.earlier.and_then(|map| map.get(id)));
        match request.sizes.get(&id).copied().or(known.map(|tag| tag.size)).or(request.tag_size) {
            _ if on_sheet.is_some_and(|(tag, sheet)| !sheets::is_large(tag, sheet)) => {}
            _ if count < min_views => {
                _ = left_out.insert(id, format!("seen in only {}", counted(count, "frame")))
            }
            None => _ = left_out.insert(id, "not in the map, and --tag-size is not given".into()),
            Some(size) => _ = sizes.insert(id, size),
        }
    }
    for view in views.iter_mut() {
        view.seen.retain(|seen| sizes.contains_key(&seen.id));
    }
    Network {
        hold_frames: views.iter().any(|view| view.camera_from_map.is_some()),
        views,
        sizes,
        ..Network::default()
    }
}

/// Returns the origin's index among the tags.
fn place_origin(network: &mut Network, request: &Request) -> Result<usize> {
    let lowest = network.tags.iter().map(|tag| tag.id).min().ok_or_else(|| no_tags(request))?;
    let id = request.origin.unwrap_or(lowest);
    let origin = network.tags.iter().position(|tag| tag.id == id);
    let origin = origin.ok_or_else(|| {
        error!("tag {id} is not in the survey; choose another --origin, such as {lowest}")
    })?;
    if !network.hold_frames {
        network.move_origin(origin);
    }
    if request.planar {
        network.flatten();
    }
    Ok(origin)
}

/// An earlier map, whose tags are held in place as far as they are known.
#[derive(Clone, Copy)]
struct HeldMap<'a> {
    earlier: &'a TagMap,
    uncertainty: &'a SetupUncertainty,
}

fn refine(network: &mut Network, origin: usize, held: Option<HeldMap<'_>>, tolerance: f64) {
    let may_have_readout = network.lens.is_some()
        || network.views.iter().any(|view| view.readout_motion.readout_s != 0.0);
    for round in (0..if may_have_readout { ROUNDS } else { 1 }).rev() {
        network.find_velocities();
        if let Some(HeldMap { earlier, uncertainty }) = held {
            anchor(network, earlier, uncertainty);
        }
        network.adjust(origin, if round == 0 { tolerance } else { tolerance.max(ROUGH / 100.0) });
    }
}

/// Ties each tag that has not moved to its place in the `earlier` map, laid over the network.
fn anchor(network: &mut Network, earlier: &TagMap, uncertainty: &SetupUncertainty) {
    /// A calibration target is printed in one piece, and so is this much truer than tags that are
    /// laid down.
    const ONE_SHEET: f64 = 0.1;
    let pairs = pairs(&network.tags, earlier);
    let comparison = compare(&pairs, false);
    let mut uncertainty = uncertainty.clone();
    uncertainty.placement_m *= if earlier.family.has_corner_squares() { ONE_SHEET } else { 1.0 };
    let steady = pairs
        .iter()
        .filter(|TagPair { one: tag, .. }| comparison.moved.iter().all(|(id, _)| *id != tag.id));
    let anchor = |TagPair { other: then, .. }: &TagPair| {
        let sigmas = Vector6::from(uncertainty.tag_sigmas(then.size)).map(|sigma| sigma.max(1e-6));
        (
            then.id,
            Anchor {
                map_from_tag: carried(&comparison.with_scale.inverse(), &then.map_from_tag),
                sigmas,
            },
        )
    };
    network.anchors = steady.map(anchor).collect();
}

/// Puts back what the walk could not estimate of the lens.
fn settle_lens(network: &mut Network, origin: usize) -> Option<SurveyedLens> {
    let (mut lens, mut belief) = network.lens.clone()?;
    let HeldLens { uncertainty, advice } =
        belief.hold_unobservable(&lens, &network.covariances(origin)?.lens);
    if belief.is_noise() {
        return Some(belief.finding(&lens, uncertainty, advice));
    }
    lens.values.zip_zip_apply(&belief.centre, &belief.sigma, |value, centre, sigma| {
        *value = if sigma == 0.0 { centre } else { *value }
    });
    network.look_through(lens, belief);
    network.adjust(origin, FINE);
    network.lens.as_ref().map(|(lens, belief)| belief.finding(lens, uncertainty, advice))
}

/// Each surveyed tag with its earlier self.
fn pairs(tags: &[Tag], earlier: &TagMap) -> Vec<TagPair> {
    tags.iter()
        .filter_map(|tag| Some(TagPair { one: *tag, other: *earlier.get(tag.id)? }))
        .collect()
}

fn carried(by: &Similarity3<f64>, pose: &Pose) -> Pose {
    Pose::from_parts(
        by.transform_point(&pose.translation.vector.into()).into(),
        by.isometry.rotation * pose.rotation,
    )
}

struct Merged {
    map: TagMap,
    comparison: Option<Comparison>,
}

/// The surveyed tags. With an earlier map, they are in its frame, beside its other tags; and at its
/// spacing, if they were held to it.
fn merged(network: &Network, request: &Request) -> Result<Merged> {
    let Some(earlier) = request.earlier else {
        return Ok(Merged {
            map: TagMap::new(request.family, network.tags.clone())?,
            comparison: None,
        });
    };
    let pairs = pairs(&network.tags, earlier);
    if pairs.is_empty() {
        bail!("none of the surveyed tags is in the given map; survey without it");
    }
    let comparison = compare(&pairs, network.hold_frames);
    let fit = if network.anchors.is_empty() {
        Similarity3::from_isometry(comparison.earlier_from_survey, 1.0)
    } else {
        comparison.with_scale
    };
    let surveyed = network
        .tags
        .iter()
        .map(|tag| Tag { map_from_tag: carried(&fit, &tag.map_from_tag), ..*tag });
    let others = earlier
        .tags()
        .iter()
        .filter(|tag| pairs.iter().all(|TagPair { one: surveyed, .. }| surveyed.id != tag.id));
    let map = earlier.with_tags(surveyed.chain(others.copied()).collect())?;
    Ok(Merged { map, comparison: Some(comparison) })
}
