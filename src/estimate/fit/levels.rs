//! Learns a frame's errors from its own residuals, at two levels.
//!
//! The scatter of samples about their own tag gives the noise, which averages out. The scatter of
//! tags about the pose, beyond what that noise explains, gives the errors that a tag's samples
//! share, which do not. Each is a moment estimate that allows for what the fit has absorbed.

use crate::estimate::model::LEAST_VARIANCE;
use crate::estimate::model::tag_observation::{
    Scatter, Shared, TagObservation, TagResidual, Unknowns, used,
};
use crate::estimate::model::warp::Modes;
use crate::geometry::small::product;
use fearless_simd::{Level, dispatch};
use nalgebra::SMatrix;

/// An error that comes from the mat, the lens or a rolling shutter is alike in neighbouring tags.
/// With many tags, the pose absorbs about this many times as much of its variance as is left to
/// see, as measured on the real Maryland frames.
const ABSORBED: f64 = 2.0;

/// With this many tags or fewer, the fit is less linear and tells less about its own errors.
pub const FEW_FOR_LEVELS: usize = 6;
/// In an image of many tags, a tag that scatters this many times the frame's variance is covered.
const COVERED_SCATTER: f64 = 2.0;
/// Real tags are shifted about three times as far as they are bent, on the Maryland frames.
const SHIFT_PER_BEND: f64 = 3.0 * 3.0;
/// The fewer the tags, the more of what they share the pose absorbs. This over their number is
/// added to 1 as a factor. Set on the Maryland frames, to keep poses from four tags inside their
/// gate.
const FEW_ABSORB_MORE: f64 = 10.0;
/// The share of the memory that each frame keeps, and the most degrees of freedom that it lends.
const KEPT_MEMORY: f64 = 0.98;
const MOST_BORROWED: f64 = 12.0;
/// Each pass weighs the tags by the last one's estimate.
const PASSES: usize = 3;
/// With fewer degrees of freedom than this, the pose has absorbed the modes altogether.
const LEAST_FREEDOM: f64 = 0.05;
/// Cutting an estimate off at zero biases it upward, the more so the fewer its degrees of freedom
/// f. So only what exceeds (a/√f + b/f) times the noise counts, up to a limit. Set by Monte Carlo.
const CHANCE_A: f64 = 0.4;
const CHANCE_B: f64 = 3.0;
const MOST_CHANCE: f64 = 2.0;

/// One tag's modes, in the units of the levels.
pub struct ModeEntry {
    squared_residual: Modes,
    noise: Modes,
    /// The share of each mode's error that the fit leaves in the residual.
    freedom: Modes,
}

/// The variances of what a tag's samples share. Each includes the one before.
#[derive(Clone, Copy)]
pub struct Levels {
    /// As the residuals show them.
    pub seen: Shared,
    /// With what is assumed of one or two tags. The observations are weighed by this.
    pub weighed: Shared,
    /// With what the pose has absorbed. That is alike in neighbouring tags, so no weighing avoids
    /// it.
    pub total: Shared,
    own: [Component; 3],
}

impl Levels {
    pub const TYPICAL: Self = Self {
        seen: Shared::TYPICAL,
        weighed: Shared::TYPICAL,
        total: Shared::TYPICAL,
        own: [Component::NONE; 3],
    };

    /// Weighs the used observations by what their residuals show. `covariance` is that of the fit
    /// at the present levels.
    pub fn learn(
        &self,
        observations: &mut [TagObservation],
        unknowns: &Unknowns,
        covariance: &SMatrix<f64, 7, 7>,
        least: &Shared,
        memory: &Memory,
        entries: &mut Vec<ModeEntry>,
    ) -> Option<Self> {
        let scatter = scatter_of(observations);
        let previous = &self.weighed;
        entries.clear();
        for observed in used(observations) {
            entries.push(dispatch!(Level::new(), _ => {
                ModeEntry::new(observed, unknowns, covariance, &scatter, previous)
            })?);
        }
        let own = [
            Component::of(entries, &Shared::SHIFT_MODES, previous.shift),
            Component::of(entries, &Shared::STRETCH_MODES, previous.stretch),
            Component::of(entries, &Shared::BEND_MODES, previous.bend),
        ];
        let components = if entries.len() > FEW_FOR_LEVELS { own } else { memory.lend(&own) };
        let absorbed = ABSORBED * (1.0 + FEW_ABSORB_MORE / entries.len() as f64);
        let weighed = combine(&components, 0.0, least);
        // A lone tag shows nothing of what neighbours share.
        let total =
            combine(if entries.len() > 1 { &components } else { &memory.0 }, absorbed, least)
                .max(&weighed);
        let levels = Self { seen: combine(&components, 0.0, &Shared::NONE), weighed, total, own };
        for observed in observations.iter_mut().filter(|observed| observed.used) {
            observed.weigh(&scatter, &levels.weighed)?;
        }
        Some(levels)
    }
}

/// What earlier frames have shown of the errors that tags share. Those change slowly, so a frame of
/// few tags, which shows little of them, borrows it.
#[derive(Default)]
pub struct Memory([Component; 3]);

impl Memory {
    pub fn note(&mut self, levels: &Levels) {
        for (remembered, own) in self.0.iter_mut().zip(&levels.own) {
            *remembered =
                Component { freedom: remembered.freedom * KEPT_MEMORY, ..*remembered }.pooled(own);
        }
    }

    /// A frame's own errors stand wherever they are the larger.
    fn lend(&self, own: &[Component; 3]) -> [Component; 3] {
        std::array::from_fn(|index| {
            let own = own[index];
            let remembered = self.0[index];
            let pooled = Component { freedom: remembered.freedom.min(MOST_BORROWED), ..remembered }
                .pooled(&own);
            if pooled.variance > own.variance { pooled } else { own }
        })
    }
}

fn scatter_of(observations: &[TagObservation]) -> Scatter {
    let (squares, freedom) = used(observations).fold((0.0, 0.0), |(squares, freedom), observed| {
        (squares + observed.alignment.squares, freedom + observed.alignment.freedom)
    });
    let variance = (squares / freedom.max(1.0)).max(LEAST_VARIANCE);
    // Few tags cannot tell a noisy image from a cover over all of them.
    let noisy =
        if used(observations).count() > FEW_FOR_LEVELS { COVERED_SCATTER * variance } else { 0.0 };
    Scatter { variance, most_from_noise: noisy.max(Scatter::TYPICAL.most_from_noise) }
}

/// The pose absorbs the shifts of up to three tags, and the stretch of two. Until more show, their
/// bending speaks for those.
fn combine([shift, stretch, bend]: &[Component; 3], absorbed: f64, least: &Shared) -> Shared {
    let evident = (bend.variance * bend.physical_share() * (1.0 + absorbed)).max(least.bend);
    Shared {
        shift: shift.or(absorbed, SHIFT_PER_BEND * evident),
        stretch: stretch.or(absorbed, evident).max(least.stretch),
        bend: bend.with_unseen(absorbed).max(least.bend),
    }
}

impl ModeEntry {
    #[inline(always)]
    fn new(
        observed: &TagObservation,
        unknowns: &Unknowns,
        covariance: &SMatrix<f64, 7, 7>,
        scatter: &Scatter,
        previous: &Shared,
    ) -> Option<Self> {
        let TagResidual { residual, jacobian } = observed.residual(unknowns)?;
        let [noise, cover] = observed.sample_variance(scatter);
        let to_level = observed.to_level.by_mode();
        let fitted = product(&jacobian, covariance)
            .component_mul(&jacobian)
            .column_sum()
            .component_mul(&to_level);
        Some(Self {
            squared_residual: residual.component_mul(&residual).component_mul(&to_level),
            noise: observed.alignment.unit_covariance.diagonal().component_mul(&to_level)
                * (noise + cover),
            freedom: Modes::from_fn(|mode, _| {
                (1.0 - fitted[mode] / (observed.noise[mode] + previous.of_mode(mode))).max(0.0)
            }),
        })
    }
}

/// What some modes of all the tags share.
#[derive(Clone, Copy, Default)]
struct Component {
    /// Beyond the noise.
    variance: f64,
    noise: f64,
    freedom: f64,
}

impl Component {
    const NONE: Self = Self { variance: 0.0, noise: 0.0, freedom: 0.0 };

    fn of(entries: &[ModeEntry], modes: &[usize], start: f64) -> Self {
        let mut component = Self { variance: start, noise: 0.0, freedom: 0.0 };
        for _ in 0..PASSES {
            let [mut squares, mut noise, mut weights, mut heaviest] = [0.0f64; 4];
            for entry in entries {
                for &mode in modes {
                    let weight = (entry.noise[mode] + component.variance).powi(-2);
                    squares += weight * entry.squared_residual[mode];
                    noise += weight * entry.freedom[mode] * entry.noise[mode];
                    weights += weight * entry.freedom[mode];
                    heaviest = heaviest.max(weight);
                }
            }
            if weights < LEAST_FREEDOM * heaviest {
                return Self::NONE;
            }
            let freedom = weights / heaviest;
            let noise = noise / weights;
            let chance = noise * (CHANCE_A / freedom.sqrt() + CHANCE_B / freedom).min(MOST_CHANCE);
            component =
                Self { variance: (squares / weights - noise - chance).max(0.0), noise, freedom };
        }
        component
    }

    fn pooled(&self, other: &Self) -> Self {
        let freedom = self.freedom + other.freedom;
        let mean = |own: f64, theirs: f64| {
            (own * self.freedom + theirs * other.freedom) / freedom.max(f64::MIN_POSITIVE)
        };
        Self {
            variance: mean(self.variance, other.variance),
            noise: mean(self.noise, other.noise),
            freedom,
        }
    }

    /// Near 1 for an error that stands well clear of the noise, and of what sampling itself leaves.
    fn physical_share(&self) -> f64 {
        /// The error of a flawless tag in a noiseless rendered frame.
        const SAMPLING_PX: f64 = 0.02;
        self.variance / (self.variance + 2.0 * self.noise + SAMPLING_PX * SAMPLING_PX)
    }

    /// The variance, with the part that residuals cannot show.
    fn with_unseen(&self, absorbed: f64) -> f64 {
        self.variance * (1.0 + absorbed * self.physical_share())
    }

    /// The same, or the `fallback` as far as there are too few degrees of freedom to tell.
    fn or(&self, absorbed: f64, fallback: f64) -> f64 {
        /// The fallback counts as one tag's two modes.
        const FALLBACK_FREEDOM: f64 = 2.0;
        (self.with_unseen(absorbed) * self.freedom + fallback * FALLBACK_FREEDOM)
            / (self.freedom + FALLBACK_FREEDOM)
    }
}
