//! The tags in each frame of a bag, with their corners placed by edge alignment.

use super::intrinsics::{Intrinsics, READOUT};
use crate::camera::Camera;
use crate::camera::frame::Frame;
use crate::error::{Result, bail};
use crate::estimate::Reason;
use crate::estimate::align::tag::{Prior, TagAligner};
use crate::estimate::model::readout_motion::ReadoutMotion;
use crate::estimate::search::{Detection, Finder, OtherFamilies};
use crate::evaluate::stream::Stream;
use crate::evaluate::truth::TruthReader;
use crate::formats::image::Grey;
use crate::geometry::{Pose, Stamp};
use crate::locator::Setup;
use crate::locator::cameras::Cameras;
use crate::map::family::Family;
use crate::pipeline::Output;
use rayon::prelude::*;
use std::sync::Arc;

/// One frame.
#[derive(Clone, Debug)]
pub struct View {
    pub stamp: Stamp,
    pub camera: Arc<Camera>,
    pub readout_motion: ReadoutMotion,
    pub seen: Vec<Detection>,
    /// Those that do not fit the network, for now.
    pub left_out: Vec<Detection>,
    pub body_from_camera: Pose,
    /// Once it is known.
    pub camera_from_map: Option<Pose>,
}

/// Which frames to take, and through what.
#[derive(Clone, Copy)]
pub enum Optics<'a> {
    /// All, through the set-up's camera.
    AsSet,
    /// A spread of them, through the user's camera if there is one, and else through an ordinary
    /// one.
    Unknown,
    Found(&'a Intrinsics),
}

pub struct Walk {
    pub views: Vec<View>,
    /// The camera of the first frame, if the user gave it.
    pub given: Option<Camera>,
}

/// The `truth` is read on the way, and `progress` is told of each frame.
pub fn collect(
    stream: &Stream,
    setup: &Setup,
    optics: Optics,
    mut truth: Option<&mut TruthReader>,
    progress: impl Fn(),
) -> Result<Walk> {
    const FRAMES_FOR_EACH_CORE: usize = 16;
    /// Enough to find a lens through which all of them can be aligned.
    const SPREAD: u64 = 100;
    let stride =
        if matches!(optics, Optics::Unknown) { stream.count().div_ceil(SPREAD).max(1) } else { 1 };
    let mut other_tags = None;
    let mut walk = Walk { views: Vec::new(), given: None };
    let mut waiting = Vec::new();
    let mut refusal = None;
    let mut flush = |waiting: &mut Vec<(Grey, View)>| {
        waiting
            .par_chunks_mut(FRAMES_FOR_EACH_CORE)
            .for_each(|frames| find_tags(frames, setup.map.family));
        if other_tags.is_none() && walk.views.iter().all(|view| view.seen.is_empty()) {
            other_tags = waiting
                .last()
                .and_then(|(grey, _)| OtherFamilies::in_frame(&grey.frame(), setup.map.family));
        }
        walk.views.extend(waiting.drain(..).map(|(_, view)| view));
    };
    let mut last =
        if let Optics::Found(lens) = optics { lens.camera().map(Arc::new) } else { None };
    let mut negative = Vec::new();
    let readout_motion = ReadoutMotion {
        readout_s: if let Optics::Found(lens) = optics {
            lens.values[READOUT]
        } else {
            setup.readout_s()
        },
        ..ReadoutMotion::default()
    };
    let mut camera_for = |frame: &Frame, cameras: &Cameras| {
        let own = cameras.for_frame(frame);
        if last.is_none() && cameras.is_given() {
            walk.given = Some(own.clone()?.clone());
        }
        let camera = match (optics, &last) {
            (Optics::AsSet, _) => own.map(|own| {
                last.take().filter(|last| **last == *own).unwrap_or_else(|| Arc::new(own.clone()))
            })?,
            (_, Some(last)) => of_its_size(last, frame)?,
            (_, None) => {
                let ordinary = || Intrinsics::ordinary([frame.width, frame.height]).camera();
                Arc::new(walk.given.clone().or_else(ordinary).ok_or(Reason::NoTags)?)
            }
        };
        Ok::<_, Reason>(Arc::clone(last.insert(camera)))
    };
    let mut pipeline = stream.pipeline(setup)?;
    let also = truth.as_ref().map(|it| it.topics.clone()).unwrap_or_default();
    pipeline.finds_tags = false;
    stream.play(
        &mut pipeline,
        &also,
        |record| truth.iter_mut().for_each(|it| it.take(record)),
        &mut |output, locator| {
            let (place, header, frame) = match output {
                Output::Frame(place, header, frame, _) => (place, header, frame),
                Output::Refusal(.., text) => return refusal = Some(text.to_string()),
                _ => return,
            };
            progress();
            let sensor = &locator.setup.camera;
            let seen = Vec::new();
            let stamp = header.stamp() + sensor.time_offset;
            let body_from_camera = sensor.mount.body_from_sensor;
            match camera_for(frame, &locator.setup.cameras) {
                Ok(_) if !(place.index as u64).is_multiple_of(stride) => {}
                Ok(camera) => {
                    let grey = Grey::copy_of(&if setup.config.map.inverted {
                        frame.negative(&mut negative)
                    } else {
                        *frame
                    });
                    waiting.push((
                        grey,
                        View {
                            stamp,
                            camera,
                            readout_motion,
                            seen,
                            left_out: Vec::new(),
                            body_from_camera,
                            camera_from_map: None,
                        },
                    ));
                }
                Err(reason) => refusal = Some(reason.to_string()),
            }
            if waiting.len() >= FRAMES_FOR_EACH_CORE * rayon::current_num_threads() {
                flush(&mut waiting);
            }
        },
    );
    flush(&mut waiting);
    match refusal {
        Some(reason) if walk.views.is_empty() => bail!("{}: {reason}", stream.bag.path.display()),
        Some(reason) => stream.bag.warn(format!("some frames are left out: {reason}")),
        None => {}
    }
    walk.views.retain(|view| !view.seen.is_empty());
    if let Some(reason) = other_tags.filter(|_| walk.views.is_empty()) {
        bail!("{}: {reason}", stream.bag.path.display());
    }
    Ok(walk)
}

fn of_its_size(camera: &Arc<Camera>, frame: &Frame) -> Result<Arc<Camera>, Reason> {
    if (camera.width, camera.height) != (frame.width, frame.height) {
        return Err(Reason::NoCalibration(format!(
            "one is {}x{}, unlike the first; use one camera at one size",
            frame.width, frame.height
        )));
    }
    Ok(Arc::clone(camera))
}

fn find_tags(frames: &mut [(Grey, View)], family: &'static Family) {
    let (Ok(mut finder), mut aligner) = (Finder::new(family), TagAligner::new(family)) else {
        return;
    };
    /// libapriltag finds a few more of the smallest tags, at ten times the cost. In a video, frames
    /// that are this far apart get it.
    const THOROUGH_EVERY: u64 = 150_000_000;
    let mut last_thorough: Option<Stamp> = None;
    for (grey, view) in frames {
        let is_due = last_thorough.is_none_or(|last| last.abs_diff(view.stamp) >= THOROUGH_EVERY);
        last_thorough = if is_due { Some(view.stamp) } else { last_thorough };
        let frame = grey.frame();
        let camera = &*view.camera;
        let found = finder.find_all(&frame, camera, is_due);
        let is_alone =
            |tag: &&Detection| found.iter().filter(|other| other.id == tag.id).count() == 1;
        view.seen = found
            .iter()
            .filter(is_alone)
            .filter_map(|tag| sharpen(&mut aligner, &frame, camera, tag))
            .collect();
    }
}

/// A tag that is cut by the border, or whose edges do not fit, is left out.
fn sharpen(
    aligner: &mut TagAligner,
    frame: &Frame,
    camera: &Camera,
    tag: &Detection,
) -> Option<Detection> {
    let corners = aligner
        .align(frame, camera, tag.id, &tag.warp, Prior::Rough)
        .ok()?
        .warp
        .whole_corners(camera)?;
    Detection::new(tag.id, corners, camera)
}
