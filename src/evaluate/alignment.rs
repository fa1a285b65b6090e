//! Fits what stands between poses and their truth: a clock offset, the mount, and the mocap frame.
//!
//! ```text
//! estimate(t) · mount as set  ≈  map_from_truth · truth(t + offset) · mount
//! ```
//!
//! Only motion tells the three apart. What a flight leaves unobservable is left as it was set.

use super::truth::Truth;
use super::{Run, Sample};
use crate::findings::Finding;
use crate::geometry::covariance::{Angles, widen};
use crate::geometry::history::Stamped;
use crate::geometry::solver::{
    DampedStep, Linearization, NormalEquations, Problem, Robust, Stepped, huber, minimize,
};
use crate::geometry::statistics::{mean, median};
use crate::geometry::trajectory::{Matching, TimeSpan};
use crate::geometry::{Pose, Stamp, motion, nanoseconds, seconds};
use nalgebra::{Matrix6, SMatrix, SVector, Vector6};

/// The clock offset, then the mount's and the mocap frame's translation and rotation.
pub type TruthUnknowns = SVector<f64, 13>;
pub const CLOCK: usize = 0;
pub const MOUNT: usize = 1;
pub const MOCAP: usize = 7;

/// A mount or a truth's frame that is off by less is within what a ruler and a wand give.
const TELLING_MOUNT_M: f64 = 0.01;
const TELLING_FRAME_M: f64 = 0.02;
const TELLING_TURN_RAD: f64 = 1f64.to_radians();

/// A pose, and the truth of its flight.
#[derive(Clone, Copy)]
pub struct Pair<'a> {
    pub sample: &'a Sample,
    pub truth: &'a Truth,
}

#[derive(Clone, Copy, Debug)]
pub struct TruthAlignment {
    pub offset_s: f64,
    pub body_from_camera: Pose,
    pub map_from_truth: Pose,
}

pub struct TruthFit {
    pub alignment: TruthAlignment,
    /// How far it is from the settings.
    pub change: TruthUnknowns,
    /// The same, with the changes that may be noise, and are not made.
    pub free: TruthUnknowns,
    pub sigma: TruthUnknowns,
    /// Which unknowns the flight made observable.
    pub observable: [bool; 13],
}

/// Values for the clock, and for each translation and rotation of the mount and the mocap frame.
fn spread_over(clock: f64, mount: [f64; 2], mocap: [f64; 2]) -> TruthUnknowns {
    TruthUnknowns::from_fn(|index, _| {
        if index == CLOCK { clock } else { [mount, mocap].concat()[(index - 1) / 3] }
    })
}

impl TruthAlignment {
    pub fn as_set(mount: &Pose) -> Self {
        Self { offset_s: 0.0, body_from_camera: *mount, map_from_truth: Pose::identity() }
    }

    /// Whether there is a truth for the pose, at this clock offset.
    pub fn covers(&self, Pair { sample, truth }: &Pair) -> bool {
        truth.at(sample.stamp.saturating_add(nanoseconds(self.offset_s))).is_some()
    }

    /// The estimate's error once aligned, given the `mount` that it was made with.
    pub fn error(
        &self,
        Pair { sample, truth }: Pair,
        mount: &Pose,
        angles: Angles,
    ) -> Vector6<f64> {
        let TimeSpan { first, last } = truth.track.span().unwrap_or_default();
        let stamp = sample.stamp.saturating_add(nanoseconds(self.offset_s)).clamp(first, last);
        let body =
            self.map_from_truth * truth.track.at(stamp, Matching::ALWAYS).unwrap_or_default();
        angles.error(&(sample.map_from_body * mount / self.body_from_camera), &body)
    }

    fn moved(&self, step: &TruthUnknowns) -> Self {
        let nudged = |pose: &Pose, start: usize| {
            let by = motion(&step.fixed_rows::<6>(start).into());
            Pose::from_parts(by.translation * pose.translation, by.rotation * pose.rotation)
        };
        Self {
            offset_s: self.offset_s + step[CLOCK],
            body_from_camera: nudged(&self.body_from_camera, MOUNT),
            map_from_truth: nudged(&self.map_from_truth, MOCAP),
        }
    }

    fn change(&self, mount: &Pose) -> TruthUnknowns {
        let mount = Angles::World.error(&self.body_from_camera, mount);
        let mocap = Angles::World.error(&self.map_from_truth, &Pose::identity());
        TruthUnknowns::from_iterator([self.offset_s].iter().chain(&mount).chain(&mocap).copied())
    }
}

/// Fits poses that were made with `mount`. `None` if too few of them have a truth.
/// No unknown is believed to be known better than `least_sigma`.
pub fn fit(
    pairs: &[Pair],
    mount: &Pose,
    angles: Angles,
    least_sigma: &TruthUnknowns,
) -> Option<TruthFit> {
    /// Each round's errors set the next round's weights.
    const WEIGHING_ROUNDS: usize = 4;
    /// In standard deviations. Of thirteen unknowns, noise takes one so far in a flight of a
    /// thousand.
    const BEYOND_NOISE: f64 = 4.0;
    let mut alignment =
        TruthAlignment { offset_s: rough_offset_s(pairs), ..TruthAlignment::as_set(mount) };
    // Loose, and loosest for the mocap frame, which so takes up what cannot be told from the mount.
    let mut prior = spread_over(100.0, [0.1, 0.2], [100.0, 3.0]);
    let mut sigma = prior;
    for _ in 0..WEIGHING_ROUNDS {
        Aligned { alignment, sigma } =
            Misalignment::weighed_at(&alignment, pairs, mount, angles, prior)?.solve(alignment)?;
    }
    let free = alignment.change(mount);
    let sigma = sigma.sup(least_sigma);
    let observable = observable(&free, &sigma);
    // A change that may be noise is not made. The mocap frame is judged once it has taken up the
    // rest.
    let mut left = sigma;
    for part in [0..MOCAP, MOCAP..13] {
        let change = alignment.change(mount);
        let is_made = |index: &usize| {
            (observable[*index] || *index >= MOCAP)
                && change[*index].abs() > BEYOND_NOISE * left[*index]
        };
        for index in part.filter(|index| !is_made(index)) {
            prior[index] = 1e-9;
        }
        Aligned { alignment, sigma: left } =
            Misalignment::weighed_at(&alignment, pairs, mount, angles, prior)?.solve(alignment)?;
    }
    Some(TruthFit { alignment, change: alignment.change(mount), free, sigma, observable })
}

/// An unknown counts if it is known to 5 ms, 5 mm or 0.5°, or is of the vehicle and has changed
/// significantly.
fn observable(change: &TruthUnknowns, sigma: &TruthUnknowns) -> [bool; 13] {
    let useful = spread_over(0.005, [0.005, 0.009], [0.005, 0.009]);
    std::array::from_fn(|index| {
        sigma[index] < useful[index] || (index < MOCAP && change[index].abs() > 4.0 * sigma[index])
    })
}

/// How many consecutive errors are worth one independent one, from their correlation at lag one.
/// Each axis counts alike, whatever its unit, or a truth's noisy angles would hide how slowly the
/// position's error changes.
pub fn dependence(errors: &[Vector6<f64>]) -> f64 {
    mean((0..6).map(|axis| {
        let correlation = mean(errors.windows(2).map(|pair| pair[0][axis] * pair[1][axis]))
            / mean(errors.iter().map(|error| error[axis].powi(2)));
        let correlation = if correlation > 0.0 { correlation.min(0.99) } else { 0.0 };
        (1.0 + correlation) / (1.0 - correlation)
    }))
}

/// The offset at which the two tracks' speeds agree best, which no frame or mount changes.
/// It is zero unless another is clearly better.
fn rough_offset_s(pairs: &[Pair]) -> f64 {
    const PROBES: usize = 40;
    const OFFSET_STEP: Stamp = 40_000_000;
    const OFFSET_STEPS: Stamp = 125;
    let probes: Vec<&Pair> = pairs.iter().step_by(pairs.len().div_ceil(PROBES).max(1)).collect();
    let travel = |from: &Pose, to: &Pose| {
        nalgebra::Vector2::new(
            (to.translation.vector - from.translation.vector).norm(),
            from.rotation.angle_to(&to.rotation),
        )
    };
    let mismatch = |offset: Stamp| {
        let difference = |two: &[&Pair]| {
            let [from, to] = [two[0], two[1]]
                .map(|Pair { sample, truth }| truth.at(sample.stamp.saturating_add(offset)));
            Some(
                (travel(&from?, &to?)
                    - travel(&two[0].sample.map_from_body, &two[1].sample.map_from_body))
                .norm(),
            )
        };
        let differences: Vec<f64> = probes.windows(2).filter_map(difference).collect();
        if 2 * differences.len() >= probes.len().max(1) { mean(differences) } else { f64::INFINITY }
    };
    /// Tracks that agree this well need no search.
    const CLOSE: f64 = 0.005;
    let unshifted = mismatch(0);
    // A truth on another clock was probably started at about the same moment.
    let Some(start) = pairs
        .first()
        .and_then(|Pair { sample, truth }| {
            Some(truth.track.span()?.first.saturating_sub(sample.stamp))
        })
        .filter(|_| unshifted > CLOSE)
    else {
        return 0.0;
    };
    let centre = if unshifted.is_finite() { 0 } else { start };
    let candidates = (-OFFSET_STEPS..=OFFSET_STEPS)
        .map(|step| centre.saturating_add(step * OFFSET_STEP))
        .map(|offset| (mismatch(offset), offset));
    candidates
        .min_by(|a, b| a.0.total_cmp(&b.0))
        .filter(|(best, _)| *best < 0.3 * unshifted)
        .map_or(0.0, |(_, offset)| seconds(offset))
}

struct Misalignment<'a> {
    pairs: Vec<Pair<'a>>,
    whitening: Vec<Matrix6<f64>>,
    mount: &'a Pose,
    angles: Angles,
    prior: TruthUnknowns,
}

struct Aligned {
    alignment: TruthAlignment,
    sigma: TruthUnknowns,
}

impl<'a> Misalignment<'a> {
    /// Over the pairs that `alignment` covers, each weighed by its own covariance and by the usual
    /// error that is left there.
    fn weighed_at(
        alignment: &TruthAlignment,
        pairs: &[Pair<'a>],
        mount: &'a Pose,
        angles: Angles,
        prior: TruthUnknowns,
    ) -> Option<Self> {
        const FEWEST_PAIRS: usize = 20;
        /// A Gaussian's standard deviation over its median size.
        const ROUGH_MEDIAN_TO_SIGMA: f64 = 1.5;
        let pairs: Vec<Pair> =
            pairs.iter().filter(|pair| alignment.covers(pair)).copied().collect();
        let errors: Vec<_> =
            pairs.iter().map(|pair| alignment.error(*pair, mount, angles)).collect();
        let floor = Vector6::from_fn(|axis, _| {
            (ROUGH_MEDIAN_TO_SIGMA * median(errors.iter().map(|error| error[axis].abs()))).max(1e-6)
        });
        let whitening = pairs.iter().map(|Pair { sample, .. }| {
            widen(&sample.covariance, &Vector6::repeat(1.0), &floor).cholesky()?.l().try_inverse()
        });
        let whitening = whitening.collect::<Option<_>>()?;
        (pairs.len() >= FEWEST_PAIRS).then_some(Self { pairs, whitening, mount, angles, prior })
    }

    /// The best alignment, and its standard deviations, allowing for errors that follow each other.
    fn solve(&self, start: TruthAlignment) -> Option<Aligned> {
        let solution = minimize(self, start, 1e-2)?;
        let errors =
            self.pairs.iter().map(|pair| solution.state.error(*pair, self.mount, self.angles));
        let whitened: Vec<_> =
            errors.zip(&self.whitening).map(|(error, whitening)| whitening * error).collect();
        Some(Aligned {
            alignment: solution.state,
            sigma: (solution.linear.covariance()?.diagonal() * dependence(&whitened))
                .map(f64::sqrt),
        })
    }
}

impl Problem for Misalignment<'_> {
    type State = TruthAlignment;
    type Linear = NormalEquations<13>;

    fn linearize(&self, alignment: &TruthAlignment) -> Option<Linearization<Self::Linear>> {
        // The clock's difference spans a few samples of the truth, whose noise would swamp one.
        let deltas = spread_over(0.01, [1e-6; 2], [1e-6; 2]);
        let nudged: [[TruthAlignment; 2]; 13] = std::array::from_fn(|index| {
            [-1.0, 1.0]
                .map(|sign| alignment.moved(&TruthUnknowns::ith(index, sign * deltas[index])))
        });
        let mut cost = 0.0;
        let mut normal = NormalEquations::default();
        for (pair, whitening) in self.pairs.iter().zip(&self.whitening) {
            let error =
                |alignment: &TruthAlignment| alignment.error(*pair, self.mount, self.angles);
            let here = error(alignment);
            let slope = |index: usize| match &nudged[index] {
                [before, after] if index == CLOCK => {
                    (error(after) - error(before)) / (2.0 * deltas[index])
                }
                [_, after] => (error(after) - here) / deltas[index],
            };
            let jacobian =
                SMatrix::<f64, 6, 13>::from_columns(&std::array::from_fn::<_, 13, _>(slope));
            let Robust { loss, weight } =
                huber((whitening * here).norm_squared(), super::score::GATE_99);
            normal.add(&(whitening * jacobian), &(whitening * here), weight);
            cost += loss;
        }
        let mut from_prior = alignment.change(self.mount).component_div(&self.prior);
        if self.prior[CLOCK] > 1.0 {
            // A free clock may be any distance from ours.
            from_prior[CLOCK] = 0.0;
        }
        normal.add(&SMatrix::from_diagonal(&self.prior.map(f64::recip)), &from_prior, 1.0);
        Some(Linearization { cost: cost + from_prior.norm_squared(), linear: normal })
    }

    fn step(
        &self,
        alignment: &TruthAlignment,
        normal: &Self::Linear,
        damping: f64,
    ) -> Option<Stepped<TruthAlignment>> {
        normal
            .solve(damping)
            .map(|DampedStep { step, gain }| Stepped { to: alignment.moved(&step), gain })
    }
}

/// Names what stands between a run and its truth, with the setting to change.
pub fn advice(run: &Run, mount: &Pose, angles: Angles) -> Vec<Finding> {
    /// A spread of poses shows as much as all of them, far sooner.
    const MOST_ADVISING_POSES: usize = 100;
    let Some((truth, TimeSpan { first, .. })) =
        run.truth.as_ref().and_then(|truth| Some((truth, truth.track.span()?)))
    else {
        return Vec::new();
    };
    let reach = median(
        truth
            .track
            .samples()
            .iter()
            .map(|Stamped { value: pose, .. }| pose.translation.vector.norm()),
    );
    if (300.0..3000.0).contains(
        &(reach
            / median(
                run.samples.iter().map(|sample| sample.map_from_body.translation.vector.norm()),
            )),
    ) {
        return vec![Finding::TruthInMillimetres { truth: truth.source.clone() }];
    }
    let pairs: Vec<Pair> = run
        .samples
        .iter()
        .step_by(run.samples.len().div_ceil(MOST_ADVISING_POSES).max(1))
        .map(|sample| Pair { sample, truth })
        .collect();
    let fitted = fit(&pairs, mount, angles, &TruthUnknowns::zeros());
    // The length of the unknowns from `start` on that have changed significantly.
    let significant = |start: usize, count: usize| {
        let certain = |fitted: &TruthFit, index: usize| {
            if fitted.change[index].abs() > 5.0 * fitted.sigma[index] {
                fitted.change[index].powi(2)
            } else {
                0.0
            }
        };
        fitted.as_ref().map_or(0.0, |fitted| {
            (start..start + count).map(|index| certain(fitted, index)).sum::<f64>().sqrt()
        })
    };
    let mut advice = Vec::new();
    if let Some(fitted) = fitted.as_ref().filter(|_| significant(CLOCK, 1) > 0.005) {
        advice.push(Finding::TruthClockOffset { offset_s: fitted.change[CLOCK] });
    } else if let Some(Pair { sample, .. }) = pairs
        .first()
        .filter(|_| pairs.iter().all(|Pair { sample, .. }| truth.at(sample.stamp).is_none()))
    {
        let lead_s = seconds(first.saturating_sub(sample.stamp));
        advice.push(Finding::TruthCoversNothing { lead_s });
    }
    let shift_m = significant(MOUNT, 3);
    let turn_rad = significant(MOUNT + 3, 3);
    if shift_m > TELLING_MOUNT_M || turn_rad > TELLING_TURN_RAD {
        advice.push(Finding::TruthBodyOff { shift_m, turn_rad });
    }
    let shift_m = significant(MOCAP, 3);
    let turn_rad = significant(MOCAP + 3, 3);
    if shift_m > TELLING_FRAME_M || turn_rad > TELLING_TURN_RAD {
        advice.push(Finding::TruthFrameOff { shift_m, turn_rad });
    }
    advice
}
