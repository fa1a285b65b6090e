//! Names the formats of other tools that we do not read.

use crate::error::{Error, error};

/// What only such a file holds, and what to call it.
const CALIBRATIONS: [(&str, &str); 2] =
    [("\"value0\"", "a Basalt calibration"), ("LENSMODEL_", "an mrcal camera model")];
const MAPS: [(&str, &str); 6] = [
    ("aruco_bc_markers", "a marker map of the ArUco library"),
    ("\"fiducials\"", "a Limelight field map"),
    ("bundle_names", "the bundle parameters of a ROS 2 apriltag_ros"),
    ("ros__parameters", "a ROS parameter file with no tag poses"),
    ("bodies:", "a TagSLAM file"),
    ("Z-Rotation", "the CSV source of a WPILib field (its JSON is read)"),
];

pub fn calibration(text: &str) -> Option<Error> {
    named(
        text,
        &CALIBRATIONS,
        "copy its numbers into a ROS camera YAML if its model is one of ours, or make one with \
         `pnp_obs survey --camera-out`",
    )
}

pub fn map(text: &str) -> Option<Error> {
    named(text, &MAPS, "list its tags as in docs/files.md, or make a map with `pnp_obs survey`")
}

/// Its lines begin as Clover's do, but have no size, and end with a variance, a count and the ids
/// of neighbours.
pub fn fiducial_slam(text: &str) -> Option<Error> {
    let is_one = |line: &str| {
        line.split_whitespace().nth(8).is_some_and(|count| count.parse::<u32>().is_ok())
    };
    text.lines().filter(|line| !line.trim().is_empty()).all(is_one).then(|| {
        error!(
            "it is a map of fiducial_slam, which is not supported; list its tags as in \
             docs/files.md (its lines are id, x, y, z, and roll, pitch and yaw in degrees), or \
             make a map with `pnp_obs survey`"
        )
    })
}

fn named(text: &str, formats: &[(&str, &str)], cure: &str) -> Option<Error> {
    let (_, name) = formats.iter().find(|(mark, _)| text.contains(mark))?;
    Some(error!("it is {name}, which is not supported; {cure}"))
}
