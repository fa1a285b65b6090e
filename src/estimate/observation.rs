//! What a frame gives: a pose with its covariance, or the reason for none.

use super::misfit::Misfit;
use super::warp::Warp;
use crate::geometry::Pose;
use nalgebra::Matrix6;

/// A measurement of the body's pose from one frame alone.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Observation {
    /// The body frame in the map frame.
    pub map_from_body: Pose,
    /// Over x, y, z and three angles, whose meaning the setting `covariance.angles` chooses.
    pub covariance: Matrix6<f64>,
    /// The root mean square distance between the used tags' edges and where the pose puts them.
    pub residual_px: f64,
    /// The frame needed no search of the whole image.
    pub tracked: bool,
    pub(crate) camera_from_map: Pose,
    /// In order of id.
    pub(crate) tags: Vec<SeenTag>,
    pub(crate) misfit: Misfit,
}

impl Observation {
    /// The ids of the tags that the pose rests on, in rising order.
    pub fn tag_ids(&self) -> impl Iterator<Item = u32> {
        self.used().map(|tag| tag.id)
    }

    pub(crate) fn used(&self) -> impl Iterator<Item = &SeenTag> {
        self.tags.iter().filter(|tag| tag.verdict == Verdict::Used)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct SeenTag {
    pub id: u32,
    pub verdict: Verdict,
    /// Where it is in the image.
    pub warp: Warp,
    pub residual_px: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Used,
    /// It is not where the other tags say that it should be.
    Moved,
    /// Another tag lies in its place.
    Misread,
}

/// Why a frame has no pose.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Reason {
    /// The image cannot be decoded.
    #[error("{0}")]
    BadImage(String),
    /// No calibration fits the image.
    #[error("{0}")]
    NoCalibration(String),
    /// The image's stamp is zero or not after the last one.
    #[error("{0}")]
    BadStamp(&'static str),
    /// The image is all one grey.
    #[error("the image is blank; check the lens cap, the light and the exposure")]
    Blank,
    /// No tag of the map's family was found.
    #[error("no tag is in view; if there should be, check the focus, the exposure and map.family")]
    NoTags,
    /// Tags were found, but none is in the map. It holds the id of one.
    #[error("tags are in view, such as tag {0}, but none is in the map; check map.file")]
    UnmappedTags(u32),
    /// Too few of the tags' bits could be read to prove where the camera is.
    #[error("too little of the tags can be read to prove which they are")]
    Unproven,
    /// The tags contradict each other.
    #[error("the tags in view disagree about the pose; check map.file for moved, turned or repeated tags")]
    TagsDisagree,
    /// The tags' size does not fit their spacing. It holds the seen size over the mapped one.
    #[error(
        "the tag size does not fit the spacing: the tags look {0:.2} times their size in the map; correct the size or the spacing in map.file"
    )]
    TagSize(f64),
    /// The position is too uncertain. It holds the standard deviation in metres.
    #[error(
        "the position is uncertain by {0:.2} m, more than limits.max_sigma_m; bring more tags, or larger ones, into view"
    )]
    Uncertain(f64),
    /// The estimator failed, and was started afresh.
    #[error("the solver failed and was restarted; please report this: {0}")]
    Fault(String),
}

impl Reason {
    /// A short name that stays the same from release to release, to count reasons by.
    pub fn name(&self) -> &'static str {
        match self {
            Self::BadImage(_) => "bad_image",
            Self::NoCalibration(_) => "no_calibration",
            Self::BadStamp(_) => "bad_stamp",
            Self::Blank => "blank_image",
            Self::NoTags => "no_tags",
            Self::UnmappedTags(_) => "unmapped_tags",
            Self::Unproven => "unproven",
            Self::TagsDisagree => "tags_disagree",
            Self::TagSize(_) => "tag_size",
            Self::Uncertain(_) => "uncertain",
            Self::Fault(_) => "solver_fault",
        }
    }
}
