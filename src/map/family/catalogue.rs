//! Where each family's codes come from: libapriltag, or OpenCV's dictionaries.

use super::{Family, Pattern};
use apriltag::families::ApriltagFamily;
use calib_targets_aruco::builtins::{BUILTIN_DICTIONARY_NAMES, builtin_dictionary};
use std::sync::{LazyLock, OnceLock};

const APRILTAGS: [&str; 8] = [
    "tag36h11",
    "tag25h9",
    "tag16h5",
    "tagCircle21h7",
    "tagCircle49h12",
    "tagStandard41h12",
    "tagStandard52h13",
    "tagCustom48h12",
];
/// tag36h11 in a border of two cells: alone, and with a black square at each corner, as Kalibr
/// draws it.
const WIDE: &str = "tag36h11_border2";
pub const APRILGRID: &str = "aprilgrid";

/// A family is made when it is first asked for.
type OnDemand = OnceLock<Option<Family>>;

static FAMILIES: LazyLock<Vec<(&str, OnDemand)>> = LazyLock::new(|| {
    let names = APRILTAGS.iter().chain(&[WIDE, APRILGRID]).chain(BUILTIN_DICTIONARY_NAMES);
    names.map(|name| (*name, OnceLock::new())).collect()
});

pub fn names() -> impl Iterator<Item = &'static str> {
    FAMILIES.iter().map(|(name, _)| *name)
}

/// `tag` or `DICT_` may be left out of the name, which may have any letter case.
pub fn find(name: &str) -> Option<&'static Family> {
    let is_meant = |known: &str| {
        [Some(known), known.strip_prefix("tag"), known.strip_prefix("DICT_")]
            .into_iter()
            .flatten()
            .any(|form| form.eq_ignore_ascii_case(name))
    };
    let (name, family) = FAMILIES.iter().find(|(known, _)| is_meant(known))?;
    let pattern = || match *name {
        WIDE | APRILGRID => {
            from_libapriltag("tag36h11").map(|pattern| widened(pattern, *name == APRILGRID))
        }
        _ if APRILTAGS.contains(name) => from_libapriltag(name),
        _ => builtin_dictionary(name)
            .map(|dictionary| aruco(dictionary.marker_size(), dictionary.codes())),
    };
    family.get_or_init(|| Some(Family::new(name, pattern()?))).as_ref()
}

fn from_libapriltag(name: &str) -> Option<Pattern> {
    let raw = name.parse::<apriltag::Family>().ok()?.into_raw();
    // SAFETY: libapriltag has just made this family, with `ncodes` codes and `nbits` bit
    // positions, and nothing frees it. These fields have kept their layout through version 3.
    let (family, codes, columns, rows) = unsafe {
        use std::slice::from_raw_parts;
        let family: &apriltag_sys::apriltag_family_t = raw.as_ref()?;
        let bits = family.nbits as usize;
        let codes = from_raw_parts(family.codes, family.ncodes as usize);
        (family, codes, from_raw_parts(family.bit_x, bits), from_raw_parts(family.bit_y, bits))
    };
    Some(Pattern {
        cells: family.total_width as usize,
        cells_at_border: family.width_at_border as usize,
        border_cells: 1,
        reversed: family.reversed_border,
        corner_squares: false,
        codes: codes.to_vec(),
        distance: family.h,
        bits: columns.iter().zip(rows).map(|(x, y)| [*x as i32, *y as i32]).collect(),
    })
}

fn widened(pattern: Pattern, corner_squares: bool) -> Pattern {
    Pattern {
        cells: pattern.cells + 2,
        cells_at_border: pattern.cells_at_border + 2,
        border_cells: 2,
        corner_squares,
        bits: pattern.bits.iter().map(|bit| bit.map(|index| index + 1)).collect(),
        ..pattern
    }
}

/// The codes run row by row from the lowest bit, with 1 for black.
pub(super) fn aruco(side: usize, codes: &[u64]) -> Pattern {
    let bits = by_quarters(side as i32);
    let reordered = |code: &u64| {
        bits.iter().fold(0, |ours, [x, y]| ours << 1 | (!code >> (y * side as i32 + x) & 1))
    };
    let codes: Vec<u64> = codes.iter().map(reordered).collect();
    let nearest_before = |(index, code): (usize, &u64)| {
        codes[..index].iter().map(|other| (code ^ other).count_ones()).min()
    };
    Pattern {
        cells: side + 4,
        cells_at_border: side + 2,
        border_cells: 1,
        reversed: false,
        corner_squares: false,
        distance: codes.iter().enumerate().filter_map(nearest_before).min().unwrap_or(1),
        codes,
        bits: bits.iter().map(|bit| bit.map(|index| index + 1)).collect(),
    }
}

/// The cells of a square in the order that libapriltag needs: one quarter, its three turns, and the
/// centre.
fn by_quarters(side: i32) -> Vec<[i32; 2]> {
    let quarter = (0..side / 2).flat_map(move |y| (y..side - 1 - y).map(move |x| [x, y]));
    let turned = |turns| {
        quarter.clone().map(move |cell| (0..turns).fold(cell, |[x, y], _| [side - 1 - y, x]))
    };
    (0..4).flat_map(turned).chain((side % 2 == 1).then_some([side / 2; 2])).collect()
}
