//! Calibration boards by their own parameters, and OpenCV's files of custom dictionaries.

use super::text::{self, MEGABYTE, quoted};
use super::yaml::{self, Fault, Node};
use crate::error::{Context, Result, error};
use crate::geometry::Pose;
use crate::map::family::{Family, MOST_TAGS};
use crate::map::{Tag, aprilgrid};
use std::path::Path;

/// A family by its name, or by the path from `folder` of a file that OpenCV's `writeDictionary`
/// wrote.
pub fn family(node: &Node, folder: &Path) -> Result<&'static Family, Fault> {
    let name = node.text()?;
    let is_file = [".yml", ".yaml"].iter().any(|ending| name.to_lowercase().ends_with(ending));
    if is_file { dictionary(&folder.join(name)) } else { Family::named(&name) }
        .map_err(|error| node.fault(error))
}

fn dictionary(path: &Path) -> Result<&'static Family> {
    const MOST_MARKERS: u32 = 5000;
    let (side, codes) = yaml::interpret(&text::read(path, MEGABYTE)?, |root| {
        let count = root.require("nmarkers")?.whole()?;
        let side = root.require("markersize")?.whole()? as usize;
        if !(1..=MOST_MARKERS).contains(&count) || !(3..=7).contains(&side) {
            return Err(root
                .fault(error!("give from 1 to {MOST_MARKERS} markers, of 3 to 7 bits each way")));
        }
        let code = |index: u32| {
            let marker = root.require(&format!("marker_{index}"))?;
            let bits = Some(marker.text()?).filter(|bits| {
                bits.len() == side * side && bits.bytes().all(|bit| b"01".contains(&bit))
            });
            let bits = bits.ok_or_else(|| {
                marker.fault(error!("a marker must be {} zeros and ones, in quotes", side * side))
            })?;
            Ok(bits.bytes().rev().fold(0, |code, bit| code << 1 | u64::from(bit == b'0')))
        };
        Ok((side, (0..count).map(code).collect::<Result<Vec<u64>, Fault>>()?))
    })
    .in_file(path)?;
    Ok(Family::custom(std::path::absolute(path).in_file(path)?.display().to_string(), side, &codes))
}

pub fn length(node: &Node) -> Result<f64, Fault> {
    Some(node.number()?)
        .filter(|length| *length > 0.0)
        .ok_or_else(|| node.fault(error!("a size or gap must be above zero")))
}

/// The columns and the rows under these keys.
pub fn shape(node: &Node, keys: [&str; 2]) -> Result<[usize; 2], Fault> {
    let columns = node.require(keys[0])?.whole()? as usize;
    let rows = node.require(keys[1])?.whole()? as usize;
    if !(1..=MOST_TAGS).contains(&rows.saturating_mul(columns)) {
        return Err(node.fault(error!(
            "the grid has {rows} rows of {columns} tags; give from 1 to {MOST_TAGS} tags"
        )));
    }
    Ok([columns, rows])
}

/// Upright tags at these places, with ids from the `first` on.
fn numbered(
    places: impl Iterator<Item = [f64; 2]>,
    size: f64,
    first: Option<&Node>,
) -> Result<Vec<Tag>, Fault> {
    let first = first.map_or(Ok(0), Node::whole)?;
    Ok(places
        .zip(0..)
        .map(|([x, y], index)| Tag {
            id: first.saturating_add(index),
            size,
            map_from_tag: Pose::translation(x, y, 0.0),
        })
        .collect())
}

/// OpenCV's GridBoard. The origin is the centre of its first marker, with x to the right and y up.
pub fn gridboard(node: &Node) -> Result<Vec<Tag>, Fault> {
    node.allow_only(&["columns", "rows", "size", "gap", "first_id"])?;
    let [columns, rows] = shape(node, ["columns", "rows"])?;
    let size = length(node.require("size")?)?;
    let pitch = size + length(node.require("gap")?)?;
    numbered(
        (0..rows * columns)
            .map(|index| [(index % columns) as f64 * pitch, (index / columns) as f64 * -pitch]),
        size,
        node.get("first_id"),
    )
}

/// OpenCV's ChArUco board. The origin is its top-left corner, with x to the right and y up.
pub fn charuco(node: &Node) -> Result<Vec<Tag>, Fault> {
    node.allow_only(&["columns", "rows", "square", "size", "legacy", "first_id"])?;
    let [columns, rows] = shape(node, ["columns", "rows"])?;
    let square = length(node.require("square")?)?;
    let size = length(node.require("size")?)?;
    if size >= square {
        return Err(node.fault(error!("a marker's size must be less than the square's")));
    }
    // Before OpenCV 4.6, a board with an even number of rows began with a marker, and not with a
    // black square.
    let first_is_black = rows % 2 == 1 || !node.get("legacy").map_or(Ok(false), Node::flag)?;
    let squares = (0..rows * columns).map(|index| (index % columns, index / columns));
    let white = squares.filter(|(column, row)| ((column + row) % 2 == 1) == first_is_black);
    numbered(
        white.map(|(column, row)| [(column as f64 + 0.5) * square, (row as f64 + 0.5) * -square]),
        size,
        node.get("first_id"),
    )
}

pub struct KalibrTarget {
    pub tags: Vec<Tag>,
    pub unknown_key: Option<crate::error::Error>,
}

/// Kalibr's target, and a warning if it has a key that is not known. Other tools add their own to
/// this file.
pub fn kalibr_target(root: &Node, kind: &Node) -> Result<KalibrTarget, Fault> {
    if !kind.text()?.eq_ignore_ascii_case("aprilgrid") {
        return Err(
            kind.fault(error!("a Kalibr {} has no tags; use an aprilgrid", quoted(&kind.text()?)))
        );
    }
    let [columns, rows] = shape(root, ["tagCols", "tagRows"])?;
    let spacing = root.require("tagSpacing")?;
    // The white beside a tag must be a cell wide.
    if !(0.1..=10.0).contains(&spacing.number()?) {
        return Err(spacing
            .fault(error!("tagSpacing is the gap as a share of tagSize; give from 0.1 to 10")));
    }
    let size = root.require("tagSize")?.number()?;
    let places = aprilgrid::tags(columns, rows, size, spacing.number()?)
        .into_iter()
        .map(|tag| [tag.centre().x, tag.centre().y]);
    let unknown = root
        .allow_only(&[
            "target_type",
            "tagCols",
            "tagRows",
            "tagSize",
            "tagSpacing",
            "codeOffset",
            "first_id",
        ])
        .err();
    Ok(KalibrTarget {
        tags: numbered(places, size, root.get("codeOffset").or(root.get("first_id")))?,
        unknown_key: unknown.map(|fault| fault.error),
    })
}
