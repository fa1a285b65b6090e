//! Proves by their bits that the used tags are the mapped ones, and not those a pitch away.

use crate::estimate::align::Found;
use crate::estimate::model::Reason;
use crate::map::family::Family;

/// Odds of a million to one: at 50 Hz, five hours of wrong guesses for one to pass.
const PROOF_BITS: f64 = 20.0;
/// Taken off each tag's evidence, since one of four slivers would match that many by chance.
const CHANCE_BITS: f64 = 2.0;

pub fn check(found: &Found, family: &Family) -> Result<(), Reason> {
    let evidence: f64 =
        found.used().map(|sighting| (sighting.alignment.evidence - CHANCE_BITS).max(0.0)).sum();
    // Half the bits of another tag differ from the mapped one's.
    let contradiction = found.misread_bits / 2.0;
    // A family of fewer bits needs one whole tag's worth.
    if evidence - contradiction >= PROOF_BITS.min(family.bit_count() as f64 - CHANCE_BITS) {
        Ok(())
    } else if contradiction > 0.0 {
        Err(Reason::TagsDisagree)
    } else {
        Err(Reason::Unproven)
    }
}
