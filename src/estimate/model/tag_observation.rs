//! One aligned tag as a measurement of the pose: its residual, Jacobian and weight.

use super::Alignment;
use super::warp::{ModeMatrix, Modes, Warp, modes_of};
use crate::geometry::small::{product, whitening};
use crate::geometry::solver::NormalEquations;
use crate::geometry::{Pose, motion};
use crate::map::Tag;
use fearless_simd::{Level, dispatch};
use nalgebra::{Matrix3, SMatrix, SVector};

/// Ordinary errors of a map: of a tag's place, and of its shape as a share of its size. Unlike
/// those of the image, they grow in pixels as the tag comes near.
const TYPICAL_PLACE_M: f64 = 0.001;
const TYPICAL_SHAPE: f64 = 0.003;

/// The variances of the errors that all the samples of one tag share: misplacement, misprinting,
/// curled paper, and what the lens model misses just there. They are in px² for a far tag; see
/// [`TagObservation::to_level`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shared {
    pub shift: f64,
    /// Along the tag's own axes, as a fat or thin outline gives.
    pub stretch: f64,
    /// Every other change of shape.
    pub bend: f64,
}

impl Shared {
    /// About what real mats and lenses have. Every fit starts from it, and then learns better.
    pub const TYPICAL: Self = Self { shift: 0.3 * 0.3, stretch: 0.15 * 0.15, bend: 0.15 * 0.15 };
    pub const NONE: Self = Self { shift: 0.0, stretch: 0.0, bend: 0.0 };
    pub const SHIFT_MODES: [usize; 2] = [0, 1];
    pub const STRETCH_MODES: [usize; 2] = [2, 5];
    pub const BEND_MODES: [usize; 4] = [3, 4, 6, 7];

    pub fn less(&self, other: &Self) -> Self {
        Self {
            shift: self.shift - other.shift,
            stretch: self.stretch - other.stretch,
            bend: self.bend - other.bend,
        }
    }

    pub fn max(&self, other: &Self) -> Self {
        Self {
            shift: self.shift.max(other.shift),
            stretch: self.stretch.max(other.stretch),
            bend: self.bend.max(other.bend),
        }
    }

    pub fn by_mode(&self) -> Modes {
        Modes::from_fn(|mode, _| self.of_mode(mode))
    }

    pub fn of_mode(&self, mode: usize) -> f64 {
        [
            self.shift,
            self.shift,
            self.stretch,
            self.bend,
            self.bend,
            self.stretch,
            self.bend,
            self.bend,
        ][mode]
    }
}

/// How a frame's samples scatter about their own tags, as variances in widths of the blur.
#[derive(Clone, Copy, Debug)]
pub struct Scatter {
    pub variance: f64,
    /// What a tag has beyond this is put down to a cover, glare or a shadow. Their outlines pass
    /// for the tag's edges, and move many samples together.
    pub most_from_noise: f64,
}

impl Scatter {
    /// That of a fair image, until the frame's own is known.
    pub const TYPICAL: Self = Self { variance: 0.1 * 0.1, most_from_noise: 0.12 * 0.12 };
}

/// What a fit solves for. A step is a [`motion`] before `camera_from_map`, then a change in tag
/// scale.
#[derive(Clone, Copy, Debug)]
pub struct Unknowns {
    pub camera_from_map: Pose,
    /// How much larger all the tags are than mapped, as printers and rulers leave them: 0.01 is 1%.
    /// Solving for it takes the scale from the tags' spacing, which is far better known.
    pub tag_scale: f64,
}

impl Unknowns {
    pub fn at(camera_from_map: Pose) -> Self {
        Self { camera_from_map, tag_scale: 0.0 }
    }

    pub fn moved(&self, step: &SVector<f64, 7>) -> Self {
        Self {
            camera_from_map: motion(&step.fixed_rows::<6>(0).into()) * self.camera_from_map,
            tag_scale: self.tag_scale + step[6],
        }
    }

    /// The equation that the tag scale is zero, give or take `sigma`.
    pub fn tag_scale_prior(&self, sigma: f64) -> NormalEquations<7> {
        let mut prior = NormalEquations::default();
        let weight = 1.0 / (sigma * sigma).max(1e-14);
        prior.hessian[(6, 6)] = weight;
        prior.gradient[6] = weight * self.tag_scale;
        prior.squares = weight * self.tag_scale * self.tag_scale;
        prior
    }

    pub fn warp(&self, tag: &Tag) -> Warp {
        Warp::of_tag(
            &self.camera_from_map,
            &Tag { size: tag.size * (1.0 + self.tag_scale), ..*tag },
        )
    }
}

#[derive(Clone, Debug)]
pub struct TagObservation {
    pub tag: Tag,
    pub alignment: Alignment,
    /// It counts in the fit.
    pub used: bool,
    /// Takes the square of a mode to the units of [`Shared`].
    pub to_level: Shared,
    /// The variance of each mode from the samples' noise alone, in those units.
    pub noise: Modes,
    /// The part of its samples' variance that is put down to a cover.
    pub cover_variance: f64,
    /// The alignment as a global shutter would have seen it, and its inverse.
    pub(super) still: Warp,
    pub(super) tag_from_ray: Matrix3<f64>,
    /// Turns the residual into eight independent numbers of variance 1.
    whitening: ModeMatrix,
    is_diagonal: bool,
}

/// Those that count in the fit.
pub fn used(observations: &[TagObservation]) -> impl Iterator<Item = &TagObservation> + Clone {
    observations.iter().filter(|observed| observed.used)
}

pub struct TagResidual {
    pub residual: Modes,
    pub jacobian: SMatrix<f64, 8, 7>,
}

impl TagObservation {
    pub fn new(tag: Tag, alignment: Alignment) -> Option<Self> {
        let tag_from_ray = alignment.warp.0.try_inverse()?;
        let half_px = alignment.half_px;
        let to_level = |error_px: f64, typical_px2: f64| {
            half_px * half_px / (1.0 + error_px * error_px / typical_px2)
        };
        let shape = to_level(TYPICAL_SHAPE * half_px, Shared::TYPICAL.bend);
        let shift = to_level(TYPICAL_PLACE_M * 2.0 * half_px / tag.size, Shared::TYPICAL.shift);
        let mut observed = Self {
            to_level: Shared { shift, stretch: shape, bend: shape },
            tag,
            alignment,
            used: true,
            noise: Modes::zeros(),
            cover_variance: 0.0,
            still: alignment.warp,
            tag_from_ray,
            is_diagonal: false,
            whitening: ModeMatrix::zeros(),
        };
        observed.reset()?;
        Some(observed)
    }

    /// Makes it count, with typical errors.
    pub fn reset(&mut self) -> Option<()> {
        self.used = true;
        self.weigh(&Scatter::TYPICAL, &Shared::TYPICAL)
    }

    /// The variance that this tag's samples count as having: from noise, and from a cover.
    pub fn sample_variance(&self, frame: &Scatter) -> [f64; 2] {
        /// The frame's variance counts as this many of the tag's own samples.
        const FRAME_FREEDOM: f64 = 10.0;
        /// Tukey's weights shrink the residuals' variance by this much.
        const TUKEY_CORRECTION: f64 = 1.13;
        /// A disturbance does not average out over a tag's 70 or so samples, and the alignment
        /// absorbs about as much of it as it leaves to see.
        const DISTURBANCE_WEIGHT: f64 = 2.0 * 70.0;
        let Alignment { squares, freedom, .. } = self.alignment;
        let own = (squares + FRAME_FREEDOM * frame.variance) / (freedom + FRAME_FREEDOM);
        [own, DISTURBANCE_WEIGHT * (own - frame.most_from_noise).max(0.0)]
            .map(|part| TUKEY_CORRECTION * part)
    }

    pub fn weigh(&mut self, frame: &Scatter, shared: &Shared) -> Option<()> {
        /// Where noise is a smaller share of the shared errors, the modes are as good as
        /// independent.
        const NEGLIGIBLE_NOISE: f64 = 0.2;
        let [noise, cover] = self.sample_variance(frame);
        let mut covariance = self.alignment.unit_covariance * (noise + cover);
        self.cover_variance = cover;
        self.noise = covariance.diagonal().component_mul(&self.to_level.by_mode());
        for mode in 0..8 {
            covariance[(mode, mode)] += shared.of_mode(mode) / self.to_level.of_mode(mode);
        }
        self.is_diagonal =
            (0..8).all(|mode| self.noise[mode] < NEGLIGIBLE_NOISE * shared.of_mode(mode));
        self.whitening = if self.is_diagonal {
            ModeMatrix::from_diagonal(&covariance.diagonal().map(|variance| 1.0 / variance.sqrt()))
        } else {
            dispatch!(Level::new(), _ => whitening(&covariance))?
        };
        Some(())
    }

    /// The part of the modes' covariance that is put down to a cover.
    pub fn cover_covariance(&self) -> ModeMatrix {
        let covariance = self.alignment.unit_covariance * self.cover_variance;
        if self.is_diagonal {
            ModeMatrix::from_diagonal(&covariance.diagonal())
        } else {
            covariance
        }
    }

    /// The modes that take the aligned tag to where the unknowns put it, and their derivative.
    #[inline(always)]
    pub fn residual(&self, unknowns: &Unknowns) -> Option<TagResidual> {
        let predicted = unknowns.warp(&self.tag).0;
        let scale = self.tag_from_ray.row(2).dot(&predicted.column(2).transpose());
        let inverse = self.tag_from_ray / scale;
        let relative = product(&inverse, &predicted);
        let mut jacobian = SMatrix::<f64, 8, 7>::zeros();
        jacobian.data.0[6] = modes_of(|row, column| {
            if column == 2 { 0.0 } else { relative[(row, column)] / (1.0 + unknowns.tag_scale) }
        })
        .into();
        for axis in 0..3 {
            let next = (axis + 1) % 3;
            let last = (axis + 2) % 3;
            // A translation moves the warp's last column, and a rotation turns all three.
            let translated =
                |row: usize, column: usize| if column == 2 { inverse[(row, axis)] } else { 0.0 };
            let turned = |row: usize, column: usize| {
                inverse[(row, last)] * predicted[(next, column)]
                    - inverse[(row, next)] * predicted[(last, column)]
            };
            jacobian.data.0[axis] = modes_of(|row, column| {
                translated(row, column) - relative[(row, column)] * translated(2, 2)
            })
            .into();
            jacobian.data.0[axis + 3] = modes_of(|row, column| {
                turned(row, column) - relative[(row, column)] * turned(2, 2)
            })
            .into();
        }
        let residual = modes_of(|row, column| relative[(row, column)] - f64::from(row == column));
        (scale > 0.0).then_some(TagResidual { residual, jacobian })
    }

    /// The whitening times `modes`.
    #[inline(always)]
    pub fn whiten<const N: usize>(&self, modes: &SMatrix<f64, 8, N>) -> SMatrix<f64, 8, N> {
        if !self.is_diagonal {
            return product(&self.whitening, modes);
        }
        let mut scaled = *modes;
        let factors = self.whitening.diagonal();
        for column in &mut scaled.data.0 {
            for (value, factor) in column.iter_mut().zip(&factors.data.0[0]) {
                *value *= factor;
            }
        }
        scaled
    }

    /// The inverse of the modes' covariance, times `modes`.
    #[inline(always)]
    pub fn weighted<const N: usize>(&self, modes: &SMatrix<f64, 8, N>) -> SMatrix<f64, 8, N> {
        let whitened = self.whiten(modes);
        if self.is_diagonal {
            self.whiten(&whitened)
        } else {
            product(&self.whitening.transpose(), &whitened)
        }
    }

    pub fn normal_equations<const N: usize>(
        &self,
        residual: &Modes,
        jacobian: &SMatrix<f64, 8, N>,
    ) -> NormalEquations<N> {
        let mut normal = NormalEquations::default();
        dispatch!(Level::new(), _ => {
            normal.add(&self.whiten(jacobian), &self.whiten(residual), 1.0);
        });
        normal
    }

    pub fn linearize(&self, unknowns: &Unknowns) -> Option<NormalEquations<7>> {
        dispatch!(Level::new(), _ => {
            let TagResidual { residual, jacobian } = self.residual(unknowns)?;
            let mut normal = NormalEquations::default();
            normal.add(&self.whiten(&jacobian), &self.whiten(&residual), 1.0);
            Some(normal)
        })
    }

    /// The root mean square distance of the tag's visible edges from where the unknowns put them.
    pub fn residual_px(&self, unknowns: &Unknowns) -> Option<f64> {
        let TagResidual { residual, .. } = self.residual(unknowns)?;
        Some(
            residual.dot(&product(&self.alignment.edge_metric, &residual)).max(0.0).sqrt()
                * self.alignment.half_px,
        )
    }
}
