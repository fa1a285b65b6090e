//! A calibration's own uncertainty, from fits that each leave a quarter of the flight out.
//!
//! A truth has slow errors, which a fit takes for the mount's. Only other parts of the flight show
//! that.

use crate::evaluate::alignment::{self, MOCAP, Pair, TruthAlignment, TruthUnknowns};
use crate::geometry::Pose;
use crate::geometry::covariance::Angles;
use crate::geometry::statistics::{mean, rms};
use rayon::prelude::*;

const FOLDS: usize = 4;
/// A spread of poses shows nearly as much as all of them.
const MOST_POSES: usize = 600;

pub struct Folds<'a> {
    /// Of the clock and the mount, by the jackknife.
    pub sigma: TruthUnknowns,
    /// Each quarter, with the alignment that the others give.
    pub quarters: Vec<(&'a [Pair<'a>], TruthAlignment)>,
}

impl<'a> Folds<'a> {
    pub fn of(pairs: &'a [Pair<'a>], mount: &Pose, angles: Angles) -> Option<Self> {
        let parts: Vec<_> = pairs.chunks(pairs.len().div_ceil(FOLDS).max(1)).collect();
        let fits = |least_sigma: &TruthUnknowns| {
            let without = |fold: usize| {
                let others = [&parts[..fold], &parts[fold + 1..]].concat().concat();
                let some: Vec<Pair> = others
                    .iter()
                    .step_by(others.len().div_ceil(MOST_POSES).max(1))
                    .copied()
                    .collect();
                alignment::fit(&some, mount, angles, least_sigma)
            };
            (0..parts.len()).into_par_iter().map(without).collect::<Option<Vec<_>>>()
        };
        let first = fits(&TruthUnknowns::zeros())?;
        let sigma = TruthUnknowns::from_fn(|index, _| {
            let centre = mean(first.iter().map(|fit| fit.free[index]));
            let scatter = rms(first.iter().map(|fit| fit.free[index] - centre));
            if index < MOCAP { scatter * (FOLDS as f64 - 1.0).sqrt() } else { 0.0 }
        });
        let alignments = fits(&sigma)?.into_iter().map(|fit| fit.alignment);
        Some(Self { sigma, quarters: parts.into_iter().zip(alignments).collect() })
    }
}
