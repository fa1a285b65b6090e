//! Runs the estimator over a bag, or takes the poses already in one, and scores them against truth.

pub mod alignment;
pub mod causes;
pub mod pictures;
pub mod recorded;
pub mod replay;
pub mod score;
pub mod stream;
pub mod summary;
pub mod topics;
pub mod truth;

use crate::advice::TagRecord;
use crate::findings::Finding;
use crate::floor::{Lost, Odometry, OdometrySource};
use crate::geometry::history::Stamped;
use crate::geometry::{Pose, Stamp};
use crate::pipeline::Place;
use crate::pipeline::status::{Level, Provenance};
use crate::setup::mount::Mount;
use nalgebra::Matrix6;
use std::collections::BTreeMap;
use truth::Truth;

#[derive(Clone, Debug)]
pub struct Sample {
    pub stamp: Stamp,
    pub map_from_body: Pose,
    /// All zeros if the source has none.
    pub covariance: Matrix6<f64>,
    /// Zero if unknown, as are the three below.
    pub tags: usize,
    pub residual_px: f64,
    pub tracked: bool,
    pub causes_m: causes::Sizes,
    /// The terms of the lens, the map and the clock, or those of a cloud's sensor. With an itemized
    /// set-up, `covariance` lacks them.
    pub setup_terms: Option<Box<[Matrix6<f64>; 3]>>,
    /// Which of the bag's images it is from.
    pub frame: Option<Place>,
}

impl Sample {
    /// One that is not from tags.
    fn plain(stamp: Stamp, map_from_body: Pose, covariance: Matrix6<f64>) -> Self {
        Self {
            stamp,
            map_from_body,
            covariance,
            tags: 0,
            residual_px: 0.0,
            tracked: false,
            causes_m: Default::default(),
            setup_terms: None,
            frame: None,
        }
    }
}

/// One image's odometry.
pub struct OdometrySample {
    pub frame: Place,
    pub stamp: Stamp,
    pub tags: usize,
    pub outcome: Result<Odometry, Lost>,
}

/// The frames that had no pose for one reason.
#[derive(Clone, Debug, serde::Serialize)]
pub struct Refusals {
    pub frames: usize,
    /// The full text for the first of them, and its place among the bag's images.
    pub example: String,
    #[serde(skip)]
    pub first_frame: Place,
}

#[derive(Clone, Debug, serde::Serialize)]
pub struct Diagnosis {
    /// In seconds, on the recorder's clock.
    pub t: f64,
    pub level: Level,
    pub message: String,
    /// That of the finding that the message gives.
    pub id: Option<&'static str>,
}

/// An image that could be read.
pub struct FrameRecord {
    pub stamp: Stamp,
    pub place: Place,
    /// What its estimate came from, if it had one.
    pub source: Option<OdometrySource>,
}

/// Everything that one bag gave.
#[derive(Default)]
pub struct Run {
    pub name: String,
    pub samples: Vec<Sample>,
    pub odometry: Vec<OdometrySample>,
    pub timeline: Vec<FrameRecord>,
    /// The output of the filter downstream, if the bag has it.
    pub filtered: Vec<Stamped<Pose>>,
    /// How many images there were, if that is known.
    pub frames: Option<usize>,
    pub reasons: BTreeMap<&'static str, Refusals>,
    /// Time in the estimator for each frame.
    pub solve_ms: Vec<f64>,
    /// Time from each recorded pose's stamp to its arrival.
    pub latency_ms: Vec<f64>,
    pub truth: Option<Truth>,
    /// These two are known if the poses were estimated here.
    pub provenance: Option<Provenance>,
    pub mount: Option<Mount>,
    pub tags: BTreeMap<u32, TagRecord>,
    /// The lens, the shutter or the tags' size does not fit the images.
    pub set_up_is_suspect: bool,
    /// All that was found in the set-up, the bag and the flight, each with its latest figures.
    pub findings: Vec<Finding>,
    /// What `/diagnostics` would have said, at each change.
    pub diagnostics: Vec<Diagnosis>,
}

impl Run {
    /// The stamp of the first frame, or of the first pose.
    pub fn start(&self) -> Stamp {
        self.timeline
            .first()
            .map(|first| first.stamp)
            .or(self.samples.first().map(|first| first.stamp))
            .unwrap_or(0)
    }
}
