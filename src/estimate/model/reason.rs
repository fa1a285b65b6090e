//! Why a frame has no pose.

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
    /// The camera's mount moves on `/tf`, and is not known at the image's stamp. It holds the two
    /// frames.
    #[error(
        "/tf has no transform from {0} at the image's stamp; publish the moving mount at 10 Hz or \
         more, on the camera's clock"
    )]
    NoMount(String),
    /// The image's stamp is zero or not after the last one.
    #[error("{0}")]
    BadStamp(&'static str),
    /// The image only repeats the one before, as a video's do to fill its frame rate.
    #[error("the image repeats the one before, so it is no new measurement")]
    Repeated,
    /// The camera's driver has been sending one image for half a second.
    #[error(
        "the camera is frozen: its driver sends one image again and again; restart the driver, \
         and check the cable"
    )]
    Frozen,
    /// The image is all one grey.
    #[error("the image is blank; check the lens cap, the light and the exposure")]
    Blank,
    /// No tag of the map's family was found.
    #[error("no tag is in view; if there should be, check the focus, the exposure and map.family")]
    NoTags,
    /// Tags were found, but none is in the map. It holds the id of one.
    #[error("tags are in view, such as tag {0}, but none is in the map; check map.file")]
    UnmappedTags(u32),
    /// Tags are in view, but of another family, or mirrored, inverted or upside down.
    #[error("{0}")]
    OtherTags(String),
    /// Too few of the tags' bits could be read to prove where the camera is.
    #[error("too little of the tags can be read to prove which they are")]
    Unproven,
    /// The tags contradict each other.
    #[error(
        "the tags in view disagree about the pose; check map.file for moved, turned or repeated \
         tags"
    )]
    TagsDisagree,
    /// The only tags in view have been found out of place. It holds the id of one.
    #[error("tag {0} is in view, but is left out because it has been moved")]
    MovedTag(u32),
    /// A lone tag contradicts the odometry. It holds its id, and the distance in metres.
    #[error(
        "tag {0} alone puts the vehicle {1:.2} m from where the odometry has it, so it may have \
         been moved; bring other tags into view with it"
    )]
    LoneTagDisagrees(u32, f64),
    /// The tags' size does not fit their spacing. It holds the seen size over the mapped one.
    #[error(
        "the tag size does not fit the spacing: the tags look {0:.2} times their size in the map; \
         correct the size or the spacing in map.file"
    )]
    TagSize(f64),
    /// The position is too uncertain. It holds the standard deviation in metres.
    #[error(
        "the position is uncertain by {0:.2} m, more than limits.max_sigma_m; bring more tags, or \
         larger ones, into view"
    )]
    Uncertain(f64),
    /// The estimator failed, and was started afresh.
    #[error("the solver failed and was restarted; please report this: {0}")]
    Fault(String),
}

impl Reason {
    /// Whether the cure may be another map.
    pub(crate) fn blames_the_map(&self) -> bool {
        matches!(
            self,
            Self::NoTags
                | Self::UnmappedTags(_)
                | Self::OtherTags(_)
                | Self::TagsDisagree
                | Self::TagSize(_)
        )
    }

    /// A short name that stays the same from release to release, to count reasons by.
    pub fn name(&self) -> &'static str {
        match self {
            Self::BadImage(_) => "bad_image",
            Self::NoCalibration(_) => "no_calibration",
            Self::NoMount(_) => "no_mount",
            Self::BadStamp(_) => "bad_stamp",
            Self::Repeated => "repeated_image",
            Self::Frozen => "frozen_camera",
            Self::Blank => "blank_image",
            Self::NoTags => "no_tags",
            Self::UnmappedTags(_) => "unmapped_tags",
            Self::OtherTags(_) => "other_tags",
            Self::Unproven => "unproven",
            Self::TagsDisagree => "tags_disagree",
            Self::MovedTag(_) => "moved_tag",
            Self::LoneTagDisagrees(..) => "lone_tag_disagrees",
            Self::TagSize(_) => "tag_size",
            Self::Uncertain(_) => "uncertain",
            Self::Fault(_) => "solver_fault",
        }
    }
}
