//! The take-off sheet: small tags in the middle for a camera on the ground, and larger ones around
//! them for the climb. Lengths are in metres.

use super::family::Family;
use super::{Tag, TagMap};
use crate::error::{Result, bail};
use crate::geometry::Pose;
use nalgebra::Vector2;

/// A tag and its margin take this share of the shorter side of the view, so that one is nearly
/// always whole.
const SHARE_OF_VIEW: f64 = 0.52;
/// The tags along a side of the middle. The most leave a whole view's width for a careless
/// placement.
const MIDDLE_SHAPE: [f64; 2] = [3.0, 7.0];
/// Each band's tags are at most this much larger than the last, so that they are in view before
/// those are too small.
const RING_GROWTH: f64 = 2.5;

/// A sheet about its own centre, for a camera that sees `view` of the floor across its shorter
/// side. It fills the `page`, or one that suits it. Its ids are those that `taken` does not hold,
/// from `first_id` on.
pub fn design(
    view: f64,
    page: Option<Vector2<f64>>,
    taken: &TagMap,
    first_id: u32,
) -> Result<TagMap> {
    /// Room for the middle and two bands, in the middle's tags.
    const OWN_PAGE: Vector2<f64> = Vector2::new(9.7, 13.5);
    let mut pitch = SHARE_OF_VIEW * view;
    let half_page = page.unwrap_or(OWN_PAGE * pitch) / 2.0;
    let count = (2.0 * half_page.min() / pitch).floor().min(MIDDLE_SHAPE[1]);
    if count < MIDDLE_SHAPE[0] {
        bail!(
            "a camera at that height needs tags too large for this paper; print the sheet with \
             --paper whole"
        );
    }
    let row = |count: f64, pitch: f64| {
        (0..count as usize).map(move |index| (index as f64 - (count - 1.0) / 2.0) * pitch)
    };
    let mut cells: Vec<(Vector2<f64>, f64)> = row(count, pitch)
        .flat_map(|y| row(count, pitch).map(move |x| (Vector2::new(x, y), pitch)))
        .collect();
    let mut half = Vector2::repeat(count * pitch / 2.0);
    while (half_page - half).max() >= pitch {
        for (across, along) in [(0, 1), (1, 0)] {
            let width = (half_page[across] - half[across]).min(RING_GROWTH * pitch);
            if width >= pitch {
                for (place, side) in row((2.0 * half[along] / width).floor(), width)
                    .flat_map(|place| [(place, -1.0), (place, 1.0)])
                {
                    cells.push((
                        Vector2::ith(along, place)
                            + Vector2::ith(across, side * (half[across] + width / 2.0)),
                        width,
                    ));
                }
                half[across] += width;
                pitch = width;
            }
        }
    }
    let ids = free_ids(taken, first_id, cells.len())?;
    let tags =
        cells.iter().zip(&ids).map(|((centre, pitch), id)| tag(*id, centre, *pitch, taken.family));
    let mut sheet = TagMap::new(taken.family, tags.collect())?;
    sheet.join(&ids);
    Ok(sheet)
}

fn tag(id: u32, centre: &Vector2<f64>, pitch: f64, family: &Family) -> Tag {
    Tag {
        id,
        size: (1e5 * pitch / family.extent()).floor() / 1e5,
        map_from_tag: Pose::translation(centre.x, centre.y, 0.0),
    }
}

/// Those after the map's come first: a gap in its ids may be a tag that lies there unmapped.
pub fn free_ids(taken: &TagMap, first_id: u32, count: usize) -> Result<Vec<u32>> {
    let after = taken.tags().last().map_or(0, |tag| tag.id + 1).max(first_id);
    let family = taken.family;
    let ids = (after..family.count() as u32).chain(first_id..after.min(family.count() as u32));
    let ids: Vec<u32> = ids.filter(|id| taken.get(*id).is_none()).take(count).collect();
    if ids.len() < count {
        bail!(
            "the print needs {count} ids, but {} has only {} that the map leaves free; use a \
             larger family",
            family.name,
            ids.len()
        );
    }
    Ok(ids)
}

impl TagMap {
    /// Makes these tags one printed sheet, whose errors of placement they share.
    pub(crate) fn join(&mut self, ids: &[u32]) {
        let members =
            ids.iter().filter_map(|id| self.tags.binary_search_by_key(id, |tag| tag.id).ok());
        if let Some(largest) =
            members.max_by(|a, b| self.tags[*a].size.total_cmp(&self.tags[*b].size))
        {
            let ids = Vec::from_iter(ids.iter().copied().filter(|id| self.get(*id).is_some()));
            self.holders.extend(ids.iter().map(|id| (*id, largest)));
            self.sheets.push(ids);
        }
    }

    /// The tags of each sheet.
    pub(crate) fn sheets(&self) -> impl Iterator<Item = Vec<Tag>> {
        self.sheets.iter().map(|ids| ids.iter().filter_map(|id| self.get(*id).copied()).collect())
    }

    /// The same map with other tags. Those that it had stay on their sheets.
    pub(crate) fn with_tags(&self, tags: Vec<Tag>) -> Result<Self> {
        let mut map = Self::new(self.family, tags)?;
        map.sigmas_m.clone_from(&self.sigmas_m);
        for ids in &self.sheets {
            map.join(ids);
        }
        Ok(map)
    }

    /// With a `sheet` laid on it. The tags that its `paper` covers, even in part, are left out.
    pub(crate) fn with_sheet(
        &self,
        sheet: &Self,
        map_from_sheet: &Pose,
        paper: &Vector2<f64>,
    ) -> Result<Self> {
        let is_covered = |tag: &Tag| {
            let corners =
                tag.corners().map(|corner| map_from_sheet.inverse_transform_point(&corner).coords);
            let [low, high] = corners
                .iter()
                .fold([corners[0]; 2], |[low, high], corner| [low.inf(corner), high.sup(corner)]);
            low.xy() < paper / 2.0
                && high.xy() > -paper / 2.0
                && low.z < tag.size / 2.0
                && high.z > -tag.size / 2.0
        };
        let laid = sheet
            .tags
            .iter()
            .map(|tag| Tag { map_from_tag: map_from_sheet * tag.map_from_tag, ..*tag });
        let mut map = self.with_tags(
            self.tags.iter().copied().filter(|tag| !is_covered(tag)).chain(laid).collect(),
        )?;
        for ids in &sheet.sheets {
            map.join(ids);
        }
        Ok(map)
    }
}
