//! Bundle adjustment: the tags, the frames and the lens that minimise the corners' reprojection
//! error.
//!
//! Each frame's six unknowns are eliminated (the Schur complement), which leaves a sparse system in
//! blocks of six: one for each tag, and after them two for a lens that is free.

use super::intrinsics::{Intrinsics, LensParameters, READOUT};
use super::lens::Belief;
use super::reprojection::{Eye, Reprojected};
use super::skyline::Skyline;
use super::views::SurveyView;
use crate::estimate::model::readout_motion::ReadoutMotion;
use crate::estimate::search::Detection;
use crate::geometry::small::product;
use crate::geometry::solver::{Linearization, NormalEquations, Problem, Robust, Stepped, huber};
use crate::geometry::{Pose, motion, step_of};
use crate::map::Tag;
use nalgebra::{Matrix6, SMatrix, Vector6};
use rayon::prelude::*;
use std::collections::BTreeMap;

/// Beyond this root mean square error, an observation's pull stops growing.
const KNEE_PX: f64 = 1.5;
/// And that of a tag's place in an earlier map, beyond this χ².
const ANCHOR_KNEE: f64 = 16.8;
/// The cost of an observation that the lens cannot project, as if it were 250 px off.
const LOST: f64 = 3000.0;

#[derive(Clone)]
pub struct SurveyUnknowns {
    pub tags: Vec<Tag>,
    /// `camera_from_map`.
    pub frames: Vec<Pose>,
    pub lens: Option<Intrinsics>,
}

/// Where an earlier map has a tag, and its standard deviations along and about its own axes.
#[derive(Clone, Copy)]
pub struct Anchor {
    pub map_from_tag: Pose,
    pub sigmas: Vector6<f64>,
}

pub struct Adjustment<'a> {
    /// Each frame, and its observations with the index of their tag.
    pub frames: Vec<(&'a SurveyView, Vec<(usize, &'a Detection)>)>,
    /// The frames' poses are known.
    pub hold_frames: bool,
    /// The tag that fixes the map's frame, when nothing else does.
    pub origin: Option<usize>,
    /// Tags only slide and turn in their own plane.
    pub planar: bool,
    /// By id.
    pub anchors: &'a BTreeMap<u32, Anchor>,
    pub belief: Option<&'a Belief>,
    /// The variance that a residual counts as having, which weighs the anchors and the belief
    /// against it.
    pub variance_px2: f64,
}

pub struct Linear {
    /// The lower triangle of the Hessian, by rows of blocks, and the gradient.
    blocks: Vec<BTreeMap<usize, Matrix6<f64>>>,
    gradients: Vec<Vector6<f64>>,
    /// Each frame's own equations, and its couplings.
    frames: Vec<(NormalEquations<6>, Couplings)>,
}

/// The blocks of the Hessian between a frame and each block that it depends on, in rising order.
type Couplings = Vec<(usize, Matrix6<f64>)>;

/// The factored system in the blocks, its right side, and the inverse of each frame's block.
struct Reduced {
    system: Skyline,
    right: Vec<Vector6<f64>>,
    inverses: Vec<Matrix6<f64>>,
}

impl Linear {
    /// Adds residuals that depend on some blocks, in rising order.
    fn add<const M: usize>(
        &mut self,
        parts: &[(usize, SMatrix<f64, M, 6>)],
        residual: &SMatrix<f64, M, 1>,
        weight: f64,
    ) {
        for (place, (block, jacobian)) in parts.iter().enumerate() {
            let weighted = jacobian.transpose() * weight;
            self.gradients[*block] += product(&weighted, residual);
            for (other, jacobian) in &parts[..=place] {
                *self.blocks[*block].entry(*other).or_default() += product(&weighted, jacobian);
            }
        }
    }
}

pub struct SurveyCovariances {
    pub tags: Vec<Matrix6<f64>>,
    pub lens: SMatrix<f64, 12, 12>,
}

impl Adjustment<'_> {
    /// 1 for each of a tag's unknowns that is free.
    fn freedom(&self, tag: usize) -> Matrix6<f64> {
        Matrix6::from_diagonal(&match (self.origin == Some(tag), self.planar) {
            (true, _) => Vector6::zeros(),
            (_, true) => Vector6::new(1.0, 1.0, 0.0, 0.0, 0.0, 1.0),
            _ => Vector6::repeat(1.0),
        })
    }

    /// The lens is solved for in units of the belief's standard deviations.
    fn lens_units(&self) -> SMatrix<f64, 12, 12> {
        SMatrix::from_diagonal(&self.belief.map_or(LensParameters::zeros(), |belief| belief.sigma))
    }

    /// Each tag's covariance in its own frame, and the lens's.
    pub fn covariances(&self, unknowns: &SurveyUnknowns) -> Option<SurveyCovariances> {
        let linear = self.linearize(unknowns)?.linear;
        let Reduced { system: factor, .. } = self.reduce(&linear, 0.0)?;
        let of_tag = |tag: usize| {
            self.freedom(tag) * factor.inverse_at::<6>(tag) * self.freedom(tag) * self.variance_px2
        };
        let of_lens = |_| {
            self.lens_units()
                * factor.inverse_at::<12>(unknowns.tags.len())
                * self.lens_units()
                * self.variance_px2
        };
        Some(SurveyCovariances {
            tags: (0..unknowns.tags.len()).into_par_iter().map(of_tag).collect(),
            lens: self.belief.map(of_lens).unwrap_or_default(),
        })
    }

    fn reduce(&self, linear: &Linear, damping: f64) -> Option<Reduced> {
        // The small constant keeps an unknown that nothing constrains where it is.
        let damped = |hessian: &Matrix6<f64>| {
            hessian + Matrix6::from_diagonal(&(hessian.diagonal() * damping).add_scalar(1e-6))
        };
        let inverses =
            linear.frames.iter().map(|(own, _)| Some(damped(&own.hessian).cholesky()?.inverse()));
        let inverses: Vec<Matrix6<f64>> = inverses.collect::<Option<_>>()?;
        // For each block, the frames that depend on it, and its place among their couplings.
        let mut users = vec![Vec::new(); linear.blocks.len()];
        for (frame, (_, couplings)) in linear.frames.iter().enumerate() {
            for (place, (block, _)) in couplings.iter().enumerate() {
                users[*block].push((frame, place));
            }
        }
        let row = |(block, users): (usize, Vec<(usize, usize)>)| {
            let mut row = linear.blocks[block].clone();
            let mut gradient = linear.gradients[block];
            let diagonal = row.entry(block).or_default();
            *diagonal = damped(diagonal);
            for (frame, place) in users {
                let (own, couplings) = &linear.frames[frame];
                let carried = product(&couplings[place].1, &inverses[frame]);
                gradient -= carried * own.gradient;
                for (other, coupling) in &couplings[..=place] {
                    *row.entry(*other).or_default() -= product(&carried, &coupling.transpose());
                }
            }
            (row, -gradient)
        };
        let (rows, right): (Vec<_>, Vec<_>) = users.into_par_iter().enumerate().map(row).unzip();
        Some(Reduced { system: Skyline::factor(&rows)?, right, inverses })
    }

    /// Adds one frame, and returns its cost.
    fn add_frame(
        &self,
        linear: &mut Linear,
        eye: &Eye,
        observations: &[(usize, &Detection)],
        tags: &[Tag],
    ) -> f64 {
        let mut cost = 0.0;
        let mut own = NormalEquations::default();
        let mut couplings = BTreeMap::<usize, Matrix6<f64>>::new();
        for (tag, seen) in observations {
            let Some(Reprojected { residual, of_frame, of_tag, mut of_lens }) =
                eye.reproject(&tags[*tag], seen)
            else {
                cost += LOST;
                continue;
            };
            let Robust { loss, weight } = huber(residual.norm_squared(), 4.0 * KNEE_PX * KNEE_PX);
            for (unit, mut column) in
                self.belief.iter().flat_map(|belief| &belief.sigma).zip(of_lens.column_iter_mut())
            {
                column *= *unit;
            }
            let half = |index: usize| {
                (tags.len() + index, of_lens.fixed_columns::<6>(6 * index).into_owned())
            };
            let parts = [(*tag, product(&of_tag, &self.freedom(*tag))), half(0), half(1)];
            let parts = &parts[..if self.belief.is_some() { 3 } else { 1 }];
            cost += loss;
            linear.add(parts, &residual, weight);
            own.add(&of_frame, &residual, weight);
            for (block, jacobian) in parts {
                *couplings.entry(*block).or_default() +=
                    product(&(jacobian.transpose() * weight), &of_frame);
            }
        }
        linear.frames.extend((!self.hold_frames).then(|| (own, couplings.into_iter().collect())));
        cost
    }

    /// Adds the anchors and the belief, and returns their cost.
    fn add_priors(&self, linear: &mut Linear, unknowns: &SurveyUnknowns) -> f64 {
        let mut cost = 0.0;
        for (index, tag) in unknowns.tags.iter().enumerate() {
            let Some(Anchor { map_from_tag: anchor, sigmas }) = self.anchors.get(&tag.id) else {
                continue;
            };
            let residual = step_of(&anchor.inv_mul(&tag.map_from_tag)).component_div(sigmas);
            let Robust { loss, weight } = huber(residual.norm_squared(), ANCHOR_KNEE);
            linear.add(
                &[(index, Matrix6::from_diagonal(&sigmas.map(f64::recip)) * self.freedom(index))],
                &residual,
                weight * self.variance_px2,
            );
            cost += loss;
        }
        if let Some((belief, lens)) = self.belief.zip(unknowns.lens) {
            let off = (lens.values - belief.centre)
                .zip_map(&belief.sigma, |off, sigma| if sigma > 0.0 { off / sigma } else { 0.0 });
            for half in 0..2 {
                linear.add(
                    &[(unknowns.tags.len() + half, Matrix6::identity())],
                    &off.fixed_rows::<6>(6 * half).into(),
                    self.variance_px2,
                );
            }
            cost += off.norm_squared();
        }
        cost * self.variance_px2
    }
}

impl Problem for Adjustment<'_> {
    type State = SurveyUnknowns;
    type Linear = Linear;

    fn linearize(&self, unknowns: &SurveyUnknowns) -> Option<Linearization<Linear>> {
        let count = unknowns.tags.len() + if self.belief.is_some() { 2 } else { 0 };
        let mut linear = Linear {
            blocks: vec![BTreeMap::new(); count],
            gradients: vec![Vector6::zeros(); count],
            frames: Vec::new(),
        };
        let mut cost = self.add_priors(&mut linear, unknowns);
        let lens = unknowns.lens.as_ref();
        let camera = if let Some(lens) = lens { Some(lens.camera()?) } else { None };
        for ((view, observations), camera_from_map) in self.frames.iter().zip(&unknowns.frames) {
            let readout_motion = lens.map_or(view.readout_motion, |lens| ReadoutMotion {
                readout_s: lens.values[READOUT],
                ..view.readout_motion
            });
            let eye = Eye {
                camera: camera.as_ref().unwrap_or(&view.camera),
                camera_from_map: *camera_from_map,
                readout_motion,
                lens,
            };
            cost += self.add_frame(&mut linear, &eye, observations, &unknowns.tags);
        }
        Some(Linearization { cost, linear })
    }

    fn step(
        &self,
        unknowns: &SurveyUnknowns,
        linear: &Linear,
        damping: f64,
    ) -> Option<Stepped<SurveyUnknowns>> {
        let Reduced { system: factor, right, inverses } = self.reduce(linear, damping)?;
        let steps = factor.solve(&right);
        let mut moved = unknowns.clone();
        let mut gain: f64 = linear
            .gradients
            .iter()
            .enumerate()
            .map(|(block, gradient)| -gradient.dot(&steps[block]))
            .sum();
        for (index, tag) in moved.tags.iter_mut().enumerate() {
            tag.map_from_tag *= motion(&steps[index]);
        }
        if let Some(lens) = &mut moved.lens {
            lens.values += self.lens_units()
                * LensParameters::from_iterator(
                    steps[unknowns.tags.len()..].iter().flatten().copied(),
                );
        }
        for ((frame, (own, couplings)), inverse) in
            moved.frames.iter_mut().zip(&linear.frames).zip(inverses)
        {
            let step = -inverse
                * couplings.iter().fold(own.gradient, |sum, (block, coupling)| {
                    sum + coupling.transpose() * steps[*block]
                });
            *frame = motion(&step) * *frame;
            gain -= own.gradient.dot(&step);
        }
        gain.is_finite().then_some(Stepped { to: moved, gain })
    }
}
