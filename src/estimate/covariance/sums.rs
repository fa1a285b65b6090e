//! The terms of a pose's covariance. docs/method.md has a table of them.

use nalgebra::{Matrix6, Vector6};

/// A covariance of the body's pose, over x, y, z and the three angles of the options.
pub type Term = Matrix6<f64>;

/// A term under the name that `pnp_obs locate --json` gives it.
pub struct NamedTerm<'a> {
    pub name: &'static str,
    pub term: &'a Term,
}

/// What the frame itself shows.
#[derive(Clone, Debug, Default)]
pub struct OwnTerms {
    pub wrong_lens: Term,
    pub noise: Term,
    pub cover: Term,
    pub tag: Term,
    pub neighbours: Term,
    pub lone_tag: Term,
    pub excess: Term,
    pub bowing: Term,
    pub arc: Term,
    pub shutter: Term,
    pub mirror: Term,
}

/// What it cannot show.
#[derive(Clone, Debug, Default)]
pub struct SetupTerms {
    pub lens: Term,
    pub map: Term,
    pub mount: Term,
    pub clock: Term,
    pub extra: Term,
}

impl OwnTerms {
    pub fn named(&self) -> [NamedTerm<'_>; 11] {
        [
            NamedTerm { name: "wrong_lens", term: &self.wrong_lens },
            NamedTerm { name: "noise", term: &self.noise },
            NamedTerm { name: "cover", term: &self.cover },
            NamedTerm { name: "tag", term: &self.tag },
            NamedTerm { name: "neighbours", term: &self.neighbours },
            NamedTerm { name: "lone_tag", term: &self.lone_tag },
            NamedTerm { name: "excess", term: &self.excess },
            NamedTerm { name: "bowing", term: &self.bowing },
            NamedTerm { name: "arc", term: &self.arc },
            NamedTerm { name: "shutter", term: &self.shutter },
            NamedTerm { name: "mirror", term: &self.mirror },
        ]
    }

    pub fn sum(&self) -> Term {
        symmetric_sum(&self.named())
    }

    /// With these factors on the standard deviations.
    pub fn scaled(&self, scale: &Vector6<f64>) -> Self {
        let factors = scale * scale.transpose();
        Self {
            wrong_lens: self.wrong_lens.component_mul(&factors),
            noise: self.noise.component_mul(&factors),
            cover: self.cover.component_mul(&factors),
            tag: self.tag.component_mul(&factors),
            neighbours: self.neighbours.component_mul(&factors),
            lone_tag: self.lone_tag.component_mul(&factors),
            excess: self.excess.component_mul(&factors),
            bowing: self.bowing.component_mul(&factors),
            arc: self.arc.component_mul(&factors),
            shutter: self.shutter.component_mul(&factors),
            mirror: self.mirror.component_mul(&factors),
        }
    }
}

impl SetupTerms {
    pub fn named(&self) -> [NamedTerm<'_>; 5] {
        [
            NamedTerm { name: "lens", term: &self.lens },
            NamedTerm { name: "map", term: &self.map },
            NamedTerm { name: "mount", term: &self.mount },
            NamedTerm { name: "clock", term: &self.clock },
            NamedTerm { name: "floor", term: &self.extra },
        ]
    }

    pub fn sum(&self) -> Term {
        symmetric_sum(&self.named())
    }
}

fn symmetric_sum(terms: &[NamedTerm]) -> Term {
    let total: Term = terms.iter().map(|named| named.term).sum();
    (total + total.transpose()) / 2.0
}
