//! Tag maps: our grids and lists, Kalibr's AprilGrids, apriltag_ros bundles, WPILib field layouts
//! and Clover maps.

use super::boards::{self, KalibrTarget, length};
use super::foreign;
use super::settings::config::{MapConfig, Upright};
use super::settings::types::check_quaternion;
use super::text::{self, MEGABYTE, quoted};
use super::yaml::{self, Fault, Node};
use crate::error::{Context, Result, bail, error};
use crate::geometry::{Pose, PoseParts, pose_from, pose_from_rpy, pose_parts};
use crate::map::family::Family;
use crate::map::grid::Grid;
use crate::map::{Tag, TagMap};
use crate::nanoplus;
use std::collections::BTreeMap;
use std::f64::consts::FRAC_PI_2;
use std::path::Path;

/// The map that the settings name.
pub fn read(config: &MapConfig) -> Result<TagMap> {
    let Some(path) = &config.file else {
        // The Nano+ layout in whichever family is set, as far as that family's ids reach.
        let mat = parse(nanoplus::MAT, config)?;
        return TagMap::new(
            config.family,
            mat.tags().iter().take(config.family.count()).copied().collect(),
        );
    };
    parse(&text::read(path, 16 * MEGABYTE)?, config).in_file(path)
}

pub fn parse(text: &str, config: &MapConfig) -> Result<TagMap> {
    let first_line =
        text.lines().map(str::trim).find(|line| !line.is_empty() && !line.starts_with('#'));
    let is_clover = first_line.is_some_and(|line| {
        line.starts_with(|first: char| first.is_ascii_digit()) && !line.contains(": ")
    });
    let mut sigmas_m = BTreeMap::new();
    let mut sheets = BTreeMap::<u32, Vec<u32>>::new();
    let mut unknown_key = None;
    let folder = config.file.as_deref().and_then(Path::parent).unwrap_or(Path::new(""));
    let (family, mut tags) = if is_clover {
        (config.family, foreign::fiducial_slam(text).map_or_else(|| clover(text), Err)?)
    } else {
        yaml::interpret(text, |root| {
            if let Some(kind) = root.get("target_type") {
                let KalibrTarget { tags, unknown_key: unknown } =
                    boards::kalibr_target(root, kind)?;
                unknown_key = unknown;
                return Ok((Family::aprilgrid(), tags));
            }
            let family = match root.get("family") {
                Some(node) => boards::family(node, folder)?,
                None => config.family,
            };
            Ok((family, tags_of(root, config, &mut sigmas_m, &mut sheets)?))
        })
        .map_err(|error| foreign::map(text).unwrap_or(error))?
    };
    // Clover draws its markers with OpenCV, which draws AprilTags upside down.
    if (is_clover || config.upright == Upright::OpenCv) && !family.is_opencvs() {
        for tag in tags.iter_mut() {
            *tag = tag.upside_down();
        }
    }
    let mut map = TagMap::new(family, tags)?;
    map.sigmas_m = sigmas_m;
    map.unknown_key = unknown_key;
    for ids in sheets.values() {
        map.join(ids);
    }
    if sheets.is_empty() {
        map.recognise_sheets();
    }
    Ok(map)
}

/// A map as a list of tags. `remark` gives a comment for a tag's line.
pub fn to_text(map: &TagMap, remark: impl Fn(&Tag) -> Option<String>) -> String {
    let line = |tag: &Tag| {
        let PoseParts { position: [x, y, z], orientation: [qx, qy, qz, qw] } =
            pose_parts(&tag.map_from_tag);
        let sigma =
            map.sigmas_m.get(&tag.id).map_or(String::new(), |sigma| format!(", sigma: {sigma:.6}"));
        let sheet = map
            .sheets
            .iter()
            .position(|ids| ids.contains(&tag.id))
            .map_or(String::new(), |index| format!(", sheet: {index}"));
        let remark = remark(tag).map_or(String::new(), |remark| format!("  # {remark}"));
        format!(
            "  - {{id: {}, size: {}, x: {x:.6}, y: {y:.6}, z: {z:.6}, qw: {qw:.8}, qx: {qx:.8}, \
             qy: {qy:.8}, qz: {qz:.8}{sigma}{sheet}}}{remark}\n",
            tag.id, tag.size
        )
    };
    // A custom dictionary's name is a path, which may need quotes.
    let name = map.family.name;
    let family =
        if name.contains('.') { serde_json::Value::from(name).to_string() } else { name.into() };
    format!("family: {family}\ntags:\n{}", map.tags().iter().map(line).collect::<String>())
}

/// Also fills `sigmas_m` and `sheets`, from the tags that give them.
fn tags_of(
    root: &Node,
    config: &MapConfig,
    sigmas_m: &mut BTreeMap<u32, f64>,
    sheets: &mut BTreeMap<u32, Vec<u32>>,
) -> Result<Vec<Tag>, Fault> {
    for (key, tags) in
        [("gridboard", boards::gridboard as fn(&Node) -> _), ("charuco", boards::charuco)]
    {
        if let Some(board) = root.get(key) {
            return root.allow_only(&["family", key, "name"]).and_then(|()| tags(board));
        }
    }
    let list = match (root.get("grid"), root.get("tags"), root.get("tag_bundles")) {
        (Some(grid), None, None) => {
            return root
                .allow_only(&["family", "grid", "name"])
                .and_then(|()| grid_of(grid))
                .map(|grid| grid.tags());
        }
        (None, Some(tags), None) => tags,
        (None, None, Some(bundles)) => bundle(bundles, &config.bundle)?,
        (None, None, None) => {
            return Err(error!(
                "it holds no tag poses (no grid, tags or tag_bundles); write a map as in \
                 docs/files.md, or make one with `pnp_obs survey`"
            )
            .into());
        }
        _ => {
            return Err(
                error!("it has more than one of grid, tags and tag_bundles; keep one").into()
            );
        }
    };
    let tag = |entry: &Node| {
        let id = entry.require("id")?.whole().map_err(|fault| fault.about("id"))?;
        if let Some(sigma) = entry.get("sigma") {
            sigmas_m.insert(
                id,
                sigma
                    .number_within(0.0, 1e6)
                    .map_err(|fault| fault.about(format_args!("tag {id}: sigma")))?,
            );
        }
        if let Some(sheet) = entry.get("sheet") {
            sheets
                .entry(sheet.whole().map_err(|fault| fault.about(format_args!("tag {id}: sheet")))?)
                .or_default()
                .push(id);
        }
        tag_of(id, entry, config.tag_size).map_err(|fault| fault.about(format_args!("tag {id}")))
    };
    list.list()?.iter().map(tag).collect()
}

fn bundle<'a>(bundles: &'a Node, name: &str) -> Result<&'a Node, Fault> {
    let all = bundles.list()?;
    let name_of =
        |bundle: &Node| bundle.get("name").and_then(|name| name.text().ok()).unwrap_or_default();
    match all.iter().filter(|bundle| name.is_empty() || name_of(bundle) == name).collect::<Vec<_>>()
        [..]
    {
        [only] => only.require("layout"),
        _ if all.is_empty() => Err(bundles.fault(error!(
            "it has no bundle, and standalone tags have no poses; add one, or make a map with \
             `pnp_obs survey`"
        ))),
        // Each bundle has an origin of its own, so they cannot be joined.
        _ => Err(bundles.fault(error!(
            "its bundles are {:?}; choose one with map.bundle",
            all.iter().map(name_of).collect::<Vec<_>>()
        ))),
    }
}

fn tag_of(id: u32, entry: &Node, default_size: f64) -> Result<Tag, Fault> {
    if entry.get("size").is_none() && default_size == 0.0 {
        return Err(entry.fault(error!(
            "the file gives no tag size; set map.tag_size to the side of the black square in metres"
        )));
    }
    let map_from_tag = if let Some(pose) = entry.get("pose") {
        // WPILib's tag frame has x out of the paper, y right and z up.
        let quaternion = pose.require("rotation")?.require("quaternion")?;
        pose_of(pose.require("translation")?, quaternion, ["x", "y", "z", "w"])?
            * pose_from_rpy([0.0; 3], [FRAC_PI_2, 0.0, FRAC_PI_2])
    } else {
        entry.allow_only(&[
            "id", "size", "x", "y", "z", "qw", "qx", "qy", "qz", "sigma", "sheet", "name",
        ])?;
        pose_of(entry, entry, ["qx", "qy", "qz", "qw"])?
    };
    Ok(Tag { id, size: entry.number_or("size", default_size)?, map_from_tag })
}

/// As in apriltag_ros, what is left out is zero, but for a quaternion's w, which is one.
fn pose_of(position: &Node, rotation: &Node, [x, y, z, w]: [&str; 4]) -> Result<Pose, Fault> {
    let place = [
        position.number_or("x", 0.0)?,
        position.number_or("y", 0.0)?,
        position.number_or("z", 0.0)?,
    ];
    let quaternion = [
        rotation.number_or(x, 0.0)?,
        rotation.number_or(y, 0.0)?,
        rotation.number_or(z, 0.0)?,
        rotation.number_or(w, 1.0)?,
    ];
    check_quaternion(&quaternion).map_err(|error| rotation.fault(error))?;
    pose_from(place, quaternion)
        .ok_or_else(|| position.fault(error!("its pose is not finite; correct it")))
}

fn grid_of(node: &Node) -> Result<Grid, Fault> {
    node.allow_only(&["rows", "columns", "size", "gap", "first_id", "row_gaps", "column_gaps"])?;
    let [columns, rows] = boards::shape(node, ["columns", "rows"])?;
    let mut grid =
        Grid::even(rows, columns, length(node.require("size")?)?, length(node.require("gap")?)?);
    grid.first_id = node.get("first_id").map_or(Ok(0), Node::whole)?;
    for (key, gaps) in [("row_gaps", &mut grid.row_gaps), ("column_gaps", &mut grid.column_gaps)] {
        let Some(others) = node.get(key) else { continue };
        let misplaced = |node: &Node, count: usize| {
            node.fault(error!(
                "{key} must be like {{3: 0.178}}, for the gap after the third, counting from 1 to \
                 {count}"
            ))
        };
        if others.entries().is_empty() && others.list().is_ok_and(|list| !list.is_empty()) {
            return Err(misplaced(others, gaps.len()));
        }
        for (after, gap) in others.entries() {
            let index =
                after.parse::<usize>().ok().filter(|after| (1..=gaps.len()).contains(after));
            let index = index.ok_or_else(|| misplaced(gap, gaps.len()))?;
            gaps[index - 1] = length(gap)?;
        }
    }
    Ok(grid)
}

/// Lines of `id length x y z yaw pitch roll`, of which the last four may be left out.
fn clover(text: &str) -> Result<Vec<Tag>> {
    let tag = |line: &str| {
        let number = |word: &str| {
            word.parse::<f64>()
                .ok()
                .filter(|number| number.is_finite())
                .ok_or_else(|| error!("{} is not a number", quoted(word)))
        };
        let mut numbers = line.split_whitespace().map(number).collect::<Result<Vec<f64>>>()?;
        if !(4..=8).contains(&numbers.len()) || f64::from(numbers[0] as u32) != numbers[0] {
            bail!("it needs a whole id and 3 to 7 more numbers");
        }
        numbers.resize(8, 0.0);
        let map_from_tag = pose_from_rpy(
            [numbers[2], numbers[3], numbers[4]],
            [numbers[7], numbers[6], numbers[5]],
        );
        Ok(Tag { id: numbers[0] as u32, size: numbers[1], map_from_tag })
    };
    let lines = text
        .lines()
        .map(|line| line.split('#').next().unwrap_or("").trim())
        .zip(1..)
        .filter(|(line, _)| !line.is_empty());
    lines
        .map(|(line, number)| {
            tag(line).map_err(|cause| {
                error!("line {number}: {cause}; write: id length x y z yaw pitch roll")
            })
        })
        .collect()
}
