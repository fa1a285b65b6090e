//! A take-off sheet is one rigid piece. Its larger tags are surveyed, and they place all the
//! others.

use super::Survey;
use super::compare::{LEAST_MOVE_M, TagPair, compare};
use crate::error::Result;
use crate::geometry::statistics::rms;
use crate::map::{Tag, TagMap};

/// Whether a tag of the `sheet` is large enough to be measured well from a walk.
pub fn is_large(tag: &Tag, sheet: &[Tag]) -> bool {
    sheet.iter().all(|other| other.size < 2.0 * tag.size)
}

/// Only a sheet that has moved as a whole is listed as moved, under its first id.
pub fn judge_as_one(survey: &mut Survey, earlier: &TagMap) {
    for ids in &earlier.sheets {
        let moved_m =
            |id: &u32| Some((survey.map.get(*id)?.centre() - earlier.get(*id)?.centre()).norm());
        let moved_m = rms(ids.iter().filter_map(moved_m));
        let sigma_m = survey.map.sigmas_m.get(&ids[0]).copied().unwrap_or(0.0);
        survey.moved_m.retain(|id, _| !ids.contains(id));
        if moved_m > LEAST_MOVE_M.max(3.0 * sigma_m) {
            survey.moved_m.insert(ids[0], moved_m);
        }
    }
}

/// Puts the whole `sheet` where its surveyed tags are, if there are any.
pub fn place(sheet: &[Tag], survey: &mut Survey) -> Result<()> {
    let surveyed = sheet.iter().filter(|tag| survey.tags.contains_key(&tag.id));
    let pairs: Vec<TagPair> = surveyed
        .filter_map(|tag| Some(TagPair { one: *tag, other: *survey.map.get(tag.id)? }))
        .collect();
    if pairs.is_empty() {
        survey
            .left_out
            .entry(sheet[0].id)
            .or_insert("none of the larger tags of its take-off sheet was seen".into());
        return Ok(());
    }
    let map_from_sheet = compare(&pairs, &pairs, false).earlier_from_survey;
    let ids = Vec::from_iter(sheet.iter().map(|tag| tag.id));
    let sigma_m = rms(pairs.iter().map(|TagPair { one: tag, .. }| survey.tags[&tag.id].sigma_m));
    let laid =
        sheet.iter().map(|tag| Tag { map_from_tag: map_from_sheet * tag.map_from_tag, ..*tag });
    let others = survey.map.tags().iter().copied().filter(|tag| !ids.contains(&tag.id));
    survey.map = survey.map.with_tags(others.chain(laid).collect())?;
    if !survey.map.sheets.contains(&ids) {
        survey.map.join(&ids);
    }
    survey.map.sigmas_m.extend(ids.iter().map(|id| (*id, sigma_m)));
    survey.left_out.retain(|id, _| !ids.contains(id));
    Ok(())
}
