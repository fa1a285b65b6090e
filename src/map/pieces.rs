//! A piece is what was printed and laid down as one: a tag, nested tags, or a take-off sheet. Its
//! tags share their errors of place and scale, and have one vote between them.

use super::{Tag, TagMap};
use nalgebra::{Point3, Vector3};
use std::collections::BTreeSet;

/// The middle of the smallest take-off sheet has so many tags.
const FEWEST_ON_A_SHEET: usize = 9;

impl TagMap {
    /// The id of the tag that stands for this one's piece.
    pub(crate) fn piece_of(&self, id: u32) -> u32 {
        self.holders.get(&id).map_or(id, |index| self.tags[*index].id)
    }

    pub(crate) fn count_pieces(&self, ids: impl Iterator<Item = u32>) -> usize {
        let mut shared = Vec::new();
        let mut singles = 0;
        for id in ids {
            match self.holders.get(&id) {
                Some(holder) if !shared.contains(holder) => shared.push(*holder),
                Some(_) => {}
                None => singles += 1,
            }
        }
        singles + shared.len()
    }

    /// The ids of the sheet that this tag is on.
    pub(crate) fn sheet_with(&self, id: u32) -> Option<&[u32]> {
        self.sheets.iter().find(|ids| ids.contains(&id)).map(Vec::as_slice)
    }

    /// The mean of the centres of the tags on this one's sheet, or else its own.
    pub(crate) fn piece_centre(&self, tag: &Tag) -> Point3<f64> {
        let Some(ids) = self.sheet_with(tag.id) else { return tag.centre() };
        let centres = || ids.iter().filter_map(|id| self.get(*id)).map(|tag| tag.centre().coords);
        (centres().sum::<Vector3<f64>>() / centres().count() as f64).into()
    }

    /// Joins the tags whose margins touch, as only those of one sheet can, if the map has others.
    pub(crate) fn recognise_sheets(&mut self) {
        let mut unvisited: BTreeSet<usize> = (0..self.tags.len()).collect();
        while let Some(first) = unvisited.pop_first() {
            let mut members = vec![first];
            let mut next = 0;
            while let Some(tag) = members.get(next).map(|index| self.tags[*index]) {
                let reach = tag.size * self.family.extent();
                let near = self.tree.search(|sphere, _| {
                    (sphere.centre - tag.centre().coords).norm() < sphere.radius + reach
                });
                let touching = near.filter(|index| self.touch(&tag, &self.tags[*index]));
                members.extend(touching.filter(|index| unvisited.remove(index)));
                next += 1;
            }
            if (FEWEST_ON_A_SHEET..self.tags.len()).contains(&members.len()) {
                members.sort_unstable();
                self.join(&Vec::from_iter(members.iter().map(|index| self.tags[*index].id)));
            }
        }
    }

    fn touch(&self, one: &Tag, other: &Tag) -> bool {
        /// Map files round lengths and angles to less than this, in sizes and radians.
        const ROUNDING: f64 = 0.005;
        let one_from_other = one.map_from_tag.inv_mul(&other.map_from_tag);
        let offset = one_from_other.translation.vector;
        let pitch = (one.size + other.size) / 2.0 * self.family.extent();
        (offset.amax() / pitch - 1.0).abs() < ROUNDING
            && offset.z.abs() < ROUNDING * pitch
            && one_from_other.rotation.angle() < ROUNDING
    }
}
