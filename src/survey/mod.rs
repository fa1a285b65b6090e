//! Builds a map from the frames of a walk, with or without known poses, and with or without a known
//! lens.

mod adjust;
mod compare;
mod duplicates;
mod growth;
mod guess;
mod intrinsics;
mod lens;
mod merge;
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

use crate::error::{Result, counted, error};
use crate::estimate::covariance::SetupUncertainty;
use crate::findings::phrases::listed;
use crate::geometry::covariance::sigmas;
use crate::geometry::statistics::{mean, rms};
use crate::map::family::Family;
use crate::map::{Tag, TagMap};
use lens::{Belief, HeldLens};
use merge::{Merged, merged};
use nalgebra::Vector3;
use network::Network;
use outcome::SurveyedTag;
use std::collections::{BTreeMap, BTreeSet};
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
    /// The tags that stay where that map has them.
    pub held: BTreeSet<u32>,
    /// The tag whose frame is the map's. If `None`, the earlier map's, the poses' or the lowest
    /// id's.
    pub origin: Option<u32>,
    pub planar: bool,
    pub min_views: usize,
    /// A lens to start from, if it is to be found too, and the one that the user has.
    pub lens: Option<(Intrinsics, Option<Given>)>,
}

impl Request<'_> {
    fn size_of(&self, id: u32) -> Option<f64> {
        let on_a_sheet = self.sheets.iter().flatten().find(|tag| tag.id == id);
        let known = on_a_sheet.or(self.earlier.and_then(|map| map.get(id)));
        self.sizes.get(&id).copied().or(known.map(|tag| tag.size)).or(self.tag_size)
    }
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
pub fn survey(mut views: Vec<SurveyView>, request: &Request) -> Result<Survey> {
    let duplicates = duplicates::duplicate_ids(&views, request);
    let mut left_out =
        BTreeMap::from_iter(duplicates.iter().map(|id| (*id, "its id is there twice".into())));
    for view in &mut views {
        view.seen.retain(|seen| !duplicates.contains(&seen.id));
    }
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
    let held = Some(request).filter(|_| request.lens.is_some() || !request.held.is_empty());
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
    if let Some(earlier) = request.earlier {
        sheets::judge_as_one(&mut survey, earlier);
        merge::replace_the_covered(&mut survey, earlier)?;
    }
    if let Some(id) = request.origin.filter(|_| request.earlier.is_some() || network.hold_frames) {
        let tag = *survey.map.require(id)?;
        survey.map = survey.map.reframed(&tag.centre(), &(tag.map_from_tag * Vector3::x()))?;
    }
    survey.judge(&network, &network.wrong_sizes(origin));
    let is_known = |id: &u32| survey.map.get(*id).is_some();
    if duplicates.iter().any(is_known) {
        survey.fault = Some(format!(
            "the ids {} are there twice, in the map and on other tags; replace those by tags \
             from `pnp_obs print --tags` with the same --map, which takes free ids",
            listed(&Vec::from_iter(duplicates))
        ));
    }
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
        match request.size_of(id) {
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
    let id = request.origin.filter(|_| request.earlier.is_none()).unwrap_or(lowest);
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

/// With the request, the earlier map's tags are `held` as it says.
fn refine(network: &mut Network, origin: usize, held: Option<&Request>, tolerance: f64) {
    let may_have_readout = network.lens.is_some()
        || network.views.iter().any(|view| view.readout_motion.readout_s != 0.0);
    for round in (0..if may_have_readout { ROUNDS } else { 1 }).rev() {
        network.find_velocities();
        if let Some(request) = held {
            merge::anchor(network, request);
        }
        network.adjust(origin, if round == 0 { tolerance } else { tolerance.max(ROUGH / 100.0) });
    }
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
