//! Proves by their bits that the used tags are the mapped ones, and not those a pitch away.

use crate::estimate::align::Found;
use crate::estimate::model::Reason;
use crate::estimate::model::tag_observation::TagObservation;
use crate::map::TagMap;

/// Odds of a million to one: at 50 Hz, five hours of wrong guesses for one to pass.
const VERIFICATION_BITS: f64 = 20.0;
/// Taken off each tag's evidence, since one of four slivers would match that many by chance.
const SLIVER_BITS: f64 = 2.0;

pub fn check(found: &Found, map: &TagMap) -> Result<(), Reason> {
    let evidence: f64 =
        found.used().map(|observed| (observed.alignment.evidence - SLIVER_BITS).max(0.0)).sum();
    // Half the bits of another tag differ from the mapped one's.
    let contradiction = found.misread_bits / 2.0;
    // A family of fewer bits needs one whole tag's worth, of a tag that a mirrored image would not
    // show too.
    let verifies_itself = |observed: &TagObservation| {
        let mirrored = || map.family.mirror_image(observed.tag.id).and_then(|id| map.get(id));
        observed.alignment.evidence >= map.family.bit_count() as f64
            && (map.tags().len() == 1 || mirrored().is_none())
    };
    // A marker that equals its own half turn shows no heading.
    if found.used().count() == 1
        && found.used().all(|observed| map.family.is_its_own_half_turn(observed.tag.id))
    {
        return Err(Reason::Unproven);
    }
    if evidence - contradiction >= VERIFICATION_BITS
        || (contradiction == 0.0 && found.used().any(verifies_itself))
    {
        Ok(())
    } else if contradiction > 0.0 {
        Err(Reason::TagsDisagree)
    } else {
        Err(Reason::Unproven)
    }
}
