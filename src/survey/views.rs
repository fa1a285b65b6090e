//! The tags in each frame of a bag, with their corners placed by edge alignment.

use crate::camera::Camera;
use crate::camera::frame::Frame;
use crate::error::{Result, bail};
use crate::estimate::align::tag::{Prior, TagAligner};
use crate::estimate::search::{Detection, Finder};
use crate::evaluate::footage::Footage;
use crate::formats::image::Grey;
use crate::geometry::{Pose, Stamp};
use crate::locator::Setup;
use crate::map::family::Family;
use rayon::prelude::*;
use std::sync::Arc;

/// One frame.
#[derive(Clone, Debug)]
pub struct View {
    pub stamp: Stamp,
    pub camera: Arc<Camera>,
    pub seen: Vec<Detection>,
    /// Once it is known.
    pub camera_from_map: Option<Pose>,
}

/// `progress` is told of each frame.
pub fn collect(
    footage: &Footage,
    setup: &Setup,
    family: &'static Family,
    progress: impl Fn(),
) -> Result<Vec<View>> {
    const FRAMES_FOR_EACH_CORE: usize = 16;
    let (mut views, mut waiting, mut refusal) = (Vec::new(), Vec::new(), None);
    let mut flush = |waiting: &mut Vec<(Grey, View)>| {
        waiting.par_chunks_mut(FRAMES_FOR_EACH_CORE).for_each(|frames| find_tags(frames, family));
        views.extend(waiting.drain(..).map(|(_, view)| view));
    };
    let mut negative = Vec::new();
    let mut current: Option<Arc<Camera>> = None;
    footage.play(
        &mut footage.locator(setup)?,
        &[],
        |_| {},
        |locator, shot| {
            progress();
            match shot.frame.and_then(|(frame, stamp)| Ok((frame, stamp, locator.cameras.for_frame(&frame)?)))
            {
                Ok((frame, stamp, camera)) => {
                    let camera = current
                        .take()
                        .filter(|current| **current == *camera)
                        .unwrap_or_else(|| Arc::new(camera.clone()));
                    waiting.push((
                        Grey::copy_of(&if setup.config.map.inverted {
                            frame.negative(&mut negative)
                        } else {
                            frame
                        }),
                        View {
                            stamp,
                            camera: Arc::clone(current.insert(camera)),
                            seen: Vec::new(),
                            camera_from_map: None,
                        },
                    ));
                }
                Err(reason) => refusal = Some(reason),
            }
            if waiting.len() >= FRAMES_FOR_EACH_CORE * rayon::current_num_threads() {
                flush(&mut waiting);
            }
        },
    );
    flush(&mut waiting);
    if let Some(reason) = refusal.filter(|_| views.is_empty()) {
        bail!("{}: {reason}", footage.bag.path.display());
    }
    views.retain(|view| !view.seen.is_empty());
    Ok(views)
}

fn find_tags(frames: &mut [(Grey, View)], family: &'static Family) {
    let (Ok(mut finder), mut aligner) = (Finder::new(family), TagAligner::new(family)) else { return };
    for (grey, view) in frames {
        let (frame, camera) = (grey.frame(), &*view.camera);
        let found = finder.find_all(&frame, camera);
        let is_alone = |tag: &&Detection| found.iter().filter(|other| other.id == tag.id).count() == 1;
        view.seen = found
            .iter()
            .filter(is_alone)
            .filter_map(|tag| sharpen(&mut aligner, &frame, camera, tag))
            .collect();
    }
}

/// A tag that is cut by the border, or whose edges do not fit, is left out.
fn sharpen(aligner: &mut TagAligner, frame: &Frame, camera: &Camera, tag: &Detection) -> Option<Detection> {
    let corners = aligner.align(frame, camera, tag.id, &tag.warp, Prior::Rough).ok()?.warp.corners(camera)?;
    Detection::new(tag.id, corners, camera).filter(|_| corners.iter().all(|corner| camera.contains(corner)))
}
