//! The tags in each frame of a bag, with their corners placed by edge alignment.

use super::intrinsics::{Intrinsics, READOUT};
use crate::camera::Camera;
use crate::camera::frame::Frame;
use crate::error::{Result, bail};
use crate::estimate::Reason;
use crate::estimate::align::tag::TagAligner;
use crate::estimate::model::readout_motion::ReadoutMotion;
use crate::estimate::search::{Detection, Finder, OtherFamilies};
use crate::evaluate::stream::Stream;
use crate::evaluate::truth::TruthReader;
use crate::findings::Finding;
use crate::formats::bag::{Bag, Record};
use crate::formats::image::Grey;
use crate::geometry::{Pose, Stamp};
use crate::locator::calibration::CalibrationChoice;
use crate::map::family::Family;
use crate::pipeline::{Capture, Output, Purpose};
use crate::setup::Setup;
use rayon::prelude::*;
use std::collections::BTreeSet;
use std::sync::Arc;

/// One frame.
#[derive(Clone, Debug)]
pub struct SurveyView {
    pub stamp: Stamp,
    pub camera: Arc<Camera>,
    pub readout_motion: ReadoutMotion,
    pub seen: Vec<Detection>,
    /// The ids that it shows more than once, and that are therefore not among those seen.
    pub twice: BTreeSet<u32>,
    /// Those that do not fit the network, for now.
    pub left_out: Vec<Detection>,
    pub body_from_camera: Pose,
    /// Once it is known.
    pub camera_from_map: Option<Pose>,
}

/// Which frames to take, and through what.
#[derive(Clone, Copy)]
pub enum ViewedThrough<'a> {
    /// All, through the set-up's camera.
    AsSet,
    /// A spread of them, through the user's camera if there is one, and else through an ordinary
    /// one.
    Unknown,
    Found(&'a Intrinsics),
}

pub struct Views {
    pub views: Vec<SurveyView>,
    /// The camera of the first frame, if the user gave it.
    pub given: Option<Camera>,
}

/// A batch of frames is searched in parallel, with this many for each core.
const FRAMES_FOR_EACH_CORE: usize = 16;
/// So many frames are enough to find a lens through which all of them can be aligned.
const SPREAD_FRAMES: u64 = 100;

/// A frame whose tags have not been looked for yet.
struct Unsearched {
    grey: Grey<'static>,
    view: SurveyView,
}

struct ViewCollector<'a> {
    setup: &'a Setup,
    optics: ViewedThrough<'a>,
    /// Every so many frames are taken.
    stride: u64,
    found: Views,
    waiting: Vec<Unsearched>,
    last_camera: Option<Arc<Camera>>,
    /// What is in view in place of our family's tags, if none of those has been seen.
    other_tags: Option<Reason>,
    refusals: Vec<Reason>,
}

/// The `truth` is read on the way, and `progress` is told of each frame.
pub fn collect(
    stream: &Stream,
    setup: &Setup,
    optics: ViewedThrough,
    mut truth: Option<&mut TruthReader>,
    progress: impl Fn(),
) -> Result<Views> {
    let mut collector = ViewCollector {
        setup,
        optics,
        stride: match optics {
            ViewedThrough::Unknown => stream.count().div_ceil(SPREAD_FRAMES).max(1),
            _ => 1,
        },
        found: Views { views: Vec::new(), given: None },
        waiting: Vec::new(),
        last_camera: match optics {
            ViewedThrough::Found(lens) => lens.camera().map(Arc::new),
            _ => None,
        },
        other_tags: None,
        refusals: Vec::new(),
    };
    let also = truth.as_ref().map(|truth| truth.topics.clone()).unwrap_or_default();
    let take_truth = |record: &Record| {
        if let Some(truth) = &mut truth {
            truth.take(record);
        }
    };
    let pipeline = stream.pipeline(setup, Purpose::Frames)?;
    stream.play(pipeline, &also, take_truth, &mut |output| match output {
        Output::Frame { capture, calibration, .. } => {
            progress();
            collector.take(capture, calibration);
        }
        Output::Refusal { refusal, .. } => collector.refusals.push(refusal.reason.clone()),
        _ => {}
    });
    collector.finish(stream.bag)
}

impl ViewCollector<'_> {
    fn take(&mut self, capture: &Capture, calibration: &CalibrationChoice) {
        let camera = match self.camera_for(&capture.frame, calibration) {
            Ok(camera) => camera,
            Err(reason) => return self.refusals.push(reason),
        };
        if !(capture.place.index as u64).is_multiple_of(self.stride) {
            return;
        }
        let grey = if self.setup.config.map.inverted {
            Grey::copy_of(&capture.frame.negative(&mut Vec::new()))
        } else {
            Grey::copy_of(&capture.frame)
        };
        let readout_s = match self.optics {
            ViewedThrough::Found(lens) => lens.values[READOUT],
            _ => self.setup.readout_s(),
        };
        let view = SurveyView {
            stamp: capture.stamp,
            camera,
            readout_motion: ReadoutMotion { readout_s, ..ReadoutMotion::default() },
            seen: Vec::new(),
            twice: BTreeSet::new(),
            left_out: Vec::new(),
            body_from_camera: capture.body_from_camera,
            camera_from_map: None,
        };
        self.waiting.push(Unsearched { grey, view });
        if self.waiting.len() >= FRAMES_FOR_EACH_CORE * rayon::current_num_threads() {
            self.search_the_waiting();
        }
    }

    fn camera_for(
        &mut self,
        frame: &Frame,
        calibration: &CalibrationChoice,
    ) -> Result<Arc<Camera>, Reason> {
        if self.last_camera.is_none() && calibration.is_given() {
            self.found.given = Some(Camera::clone(calibration.camera_for(frame)?));
        }
        let camera = if matches!(self.optics, ViewedThrough::AsSet) {
            Arc::clone(calibration.camera_for(frame)?)
        } else if let Some(last) = &self.last_camera {
            of_its_size(last, frame)?
        } else {
            let ordinary = || Intrinsics::ordinary([frame.width, frame.height]).camera();
            Arc::new(self.found.given.clone().or_else(ordinary).ok_or(Reason::NoTags)?)
        };
        self.last_camera = Some(Arc::clone(&camera));
        Ok(camera)
    }

    fn search_the_waiting(&mut self) {
        let family = self.setup.map.family;
        self.waiting
            .par_chunks_mut(FRAMES_FOR_EACH_CORE)
            .for_each(|frames| find_tags(frames, family));
        if self.other_tags.is_none()
            && self.found.views.iter().all(|view| view.seen.is_empty())
            && let Some(last) = self.waiting.last()
        {
            self.other_tags = OtherFamilies::in_frame(&last.grey.frame(), family);
        }
        self.found.views.extend(self.waiting.drain(..).map(|searched| searched.view));
    }

    fn finish(mut self, bag: &Bag) -> Result<Views> {
        self.search_the_waiting();
        let count = self.refusals.len();
        match self.refusals.pop() {
            Some(reason) if self.found.views.is_empty() => {
                bail!("{}: {reason}", bag.path.display())
            }
            Some(reason) => bag.warn(Finding::FramesSkipped { count, reason }),
            None => {}
        }
        self.found.views.retain(|view| !view.seen.is_empty());
        match self.other_tags {
            Some(reason) if self.found.views.is_empty() => {
                bail!("{}: {reason}", bag.path.display())
            }
            _ => Ok(self.found),
        }
    }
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

fn find_tags(frames: &mut [Unsearched], family: &'static Family) {
    let Ok(mut finder) = Finder::new(family) else { return };
    let mut aligner = TagAligner::new(family);
    /// libapriltag finds a few more of the smallest tags, at ten times the cost. In a video, frames
    /// that are this far apart get it.
    const THOROUGH_EVERY: u64 = 150_000_000;
    let mut last_thorough: Option<Stamp> = None;
    for Unsearched { grey, view } in frames {
        let is_due = last_thorough.is_none_or(|last| last.abs_diff(view.stamp) >= THOROUGH_EVERY);
        if is_due {
            last_thorough = Some(view.stamp);
        }
        let frame = grey.frame();
        let camera = &*view.camera;
        let found = finder.find_all(&frame, camera, is_due);
        let is_alone =
            |tag: &&Detection| found.iter().filter(|other| other.id == tag.id).count() == 1;
        view.twice = found.iter().filter(|tag| !is_alone(tag)).map(|tag| tag.id).collect();
        view.seen = found
            .iter()
            .filter(is_alone)
            .filter_map(|tag| aligner.sharpen(&frame, camera, tag))
            .collect();
    }
}
