//! The mount's orientation and the clock offset that make the camera's turns those of the gyro:
//!
//! gyro's turn over [t₀ + offset, t₁ + offset] = correction · camera's turn over [t₀, t₁] + bias ·
//! (t₁ − t₀)

use super::{Gyro, Recording};
use crate::geometry::solver::{
    DampedStep, Linearization, NormalEquations, Problem, Robust, Stepped, huber, minimize,
};
use crate::geometry::statistics::{median, rms};
use crate::geometry::{Stamp, nanoseconds, nearest_rotation, rotation_vector, seconds};
use nalgebra::{Matrix3, SMatrix, SVector, UnitQuaternion, Vector3};

/// Long enough for a turn to outgrow a pose's noise, and short enough to resolve a quick wobble.
pub const SPAN_S: f64 = 0.1;
/// The offsets that are tried reach this far either way. usb_cam's are up to a second.
pub const FARTHEST_OFFSET_S: f64 = 1.1;
/// A true alignment explains all but this share of the turns.
const UNEXPLAINED: f64 = 0.35;
/// Where the unknowns start, in a step and in the covariance.
pub const CORRECTION: usize = 0;
pub const OFFSET: usize = 3;
const BIAS: usize = 4;
/// What is known of them beforehand: nothing of the first two, and that a MEMS gyro's bias is this
/// small.
const PRIOR_SIGMAS: [f64; 7] = [1.0, 1.0, 1.0, 0.3, 0.03, 0.03, 0.03];

#[derive(Clone, Copy, Debug, Default)]
pub struct GyroAlignment {
    /// Takes the body's axes as the mount has them to those of the IMU.
    pub correction: UnitQuaternion<f64>,
    /// To be added to the poses' stamps.
    pub offset_s: f64,
    pub bias: Vector3<f64>,
}

#[derive(Clone, Debug)]
pub struct TurnFit {
    pub alignment: GyroAlignment,
    pub covariance: SMatrix<f64, 7, 7>,
    /// The root mean squares of the camera's rate about its mean, which a bias could explain, and
    /// of what the gyro leaves unexplained, in rad/s.
    pub rate: f64,
    pub unexplained: f64,
    /// How much motion it rests on.
    pub duration_s: f64,
}

impl TurnFit {
    /// Fits at different offsets rest on different turns, and can be compared only by this.
    pub fn unexplained_share(&self) -> f64 {
        self.unexplained / self.rate
    }

    pub fn explains(&self) -> bool {
        self.unexplained_share() < UNEXPLAINED
    }

    /// A short stretch of any motion fits some mount at some offset, so it must fit more closely.
    pub fn is_convincing(&self) -> bool {
        const LONG_S: f64 = 4.0;
        self.unexplained_share() < UNEXPLAINED * (self.duration_s / LONG_S).min(1.0)
    }

    /// Whether it leaves too little for another explanation to be much better.
    pub fn is_tight(&self) -> bool {
        self.unexplained_share() < UNEXPLAINED / 4.0
    }
}

/// The camera's turn between two poses.
#[derive(Clone, Copy)]
struct Turn {
    recording: usize,
    stamps: [Stamp; 2],
    angles: Vector3<f64>,
    variance: f64,
    /// Turns overlap. This is the share of it that the next one does not repeat.
    share: f64,
}

impl Turn {
    fn span_s(&self) -> f64 {
        seconds(self.stamps[1] - self.stamps[0])
    }

    /// The gyro's turn at this offset.
    fn measured(&self, gyros: &[Gyro], offset_s: f64) -> Option<Vector3<f64>> {
        let gyro = &gyros[self.recording];
        let [from, to] = self.stamps.map(|stamp| stamp + nanoseconds(offset_s));
        let indices = gyro.covering(from, to)?;
        Some(rotation_vector(
            &(gyro.at(indices.start, from).inverse() * gyro.at(indices.end - 2, to)),
        ))
    }

    /// Its slope by the offset, across a whole span. The gyro's own rates hold vibration, which
    /// would seem to fix the offset.
    fn slope(&self, gyros: &[Gyro], offset_s: f64) -> Option<Vector3<f64>> {
        Some(
            (self.measured(gyros, offset_s + SPAN_S / 2.0)?
                - self.measured(gyros, offset_s - SPAN_S / 2.0)?)
                / SPAN_S,
        )
    }
}

fn turns(recordings: &[Recording]) -> Vec<Turn> {
    /// A gyro's noise over a span, and its scale error.
    const GYRO_RAD: f64 = 1e-4;
    const GYRO_SCALE: f64 = 0.002;
    let turn = |recording: usize, index: usize| {
        let poses = recordings[recording].poses;
        let from = &poses[index];
        let to = &poses[recordings[recording].after(index, SPAN_S)?];
        let angles = rotation_vector(&(from.attitude.inverse() * to.attitude));
        let variance = from.variance_rad2
            + to.variance_rad2
            + GYRO_RAD.hypot(GYRO_SCALE * angles.norm()).powi(2);
        let share = (poses[index + 1].stamp - from.stamp) as f64 / (to.stamp - from.stamp) as f64;
        Some(Turn { recording, stamps: [from.stamp, to.stamp], angles, variance, share })
    };
    let of = |recording: usize| {
        (0..recordings[recording].poses.len()).filter_map(move |index| turn(recording, index))
    };
    (0..recordings.len()).flat_map(of).collect()
}

fn gyros<'a>(recordings: &[Recording<'a>], bias: Vector3<f64>) -> Vec<Gyro<'a>> {
    recordings.iter().map(|recording| Gyro::new(recording.imu, bias)).collect()
}

/// The best alignment, with no guess to start from.
pub fn search(recordings: &[Recording]) -> Option<TurnFit> {
    const STEP_S: f64 = 0.02;
    const MOST_TURNS: usize = 300;
    let turns = turns(recordings);
    let gyros = gyros(recordings, Vector3::zeros());
    let some = || turns.iter().step_by(turns.len().div_ceil(MOST_TURNS).max(1));
    let at_offset = |offset_s: f64| {
        let pairs: Vec<_> =
            some().filter_map(|turn| Some((turn, turn.measured(&gyros, offset_s)?))).collect();
        let products: Matrix3<f64> =
            pairs.iter().map(|(turn, gyro)| gyro * turn.angles.transpose() / turn.variance).sum();
        let correction =
            nearest_rotation(&products).filter(|_| 2 * pairs.len() > some().count())?;
        let misfit =
            median(pairs.iter().map(|(turn, gyro)| (gyro - correction * turn.angles).norm()));
        Some((misfit, GyroAlignment { correction, offset_s, bias: Vector3::zeros() }))
    };
    let steps = (FARTHEST_OFFSET_S / STEP_S) as i32;
    let best = (-steps..=steps)
        .filter_map(|step| at_offset(f64::from(step) * STEP_S))
        .min_by(|a, b| a.0.total_cmp(&b.0))?;
    refine(recordings, best.1)
}

/// The best alignment near `start`. What the motion does not show stays as it is there.
pub fn refine(recordings: &[Recording], start: GyroAlignment) -> Option<TurnFit> {
    const FEWEST_TURNS: usize = 8;
    /// The median of χ² with three degrees of freedom.
    const MEDIAN_SQUARES: f64 = 2.37;
    /// Poses err alike for longer than a span, so the residuals' scatter understates the error by
    /// about this.
    const CORRELATED: f64 = 4.0;
    let all = turns(recordings);
    let mut alignment = start;
    let mut fitted = None;
    // The bias is linear only in small changes, and the scatter is known only once the fit is near.
    for _ in 0..3 {
        let gyros = gyros(recordings, alignment.bias);
        let is_covered = |turn: &Turn| turn.slope(&gyros, alignment.offset_s).is_some();
        let turns: Vec<Turn> = all.iter().copied().filter(is_covered).collect();
        if turns.len() < FEWEST_TURNS {
            return None;
        }
        let mut problem = Turns { turns, gyros, start, scatter: 1.0 };
        let squares = |turn: &Turn| {
            Some(problem.residual(turn, &alignment)?.residual.norm_squared() / turn.variance)
        };
        problem.scatter =
            (median(problem.turns.iter().filter_map(squares)) / MEDIAN_SQUARES).max(0.1);
        let solution = minimize(&problem, alignment, 0.1)?;
        alignment = solution.state;
        // The offset may have moved some turns beyond the readings.
        problem.turns.retain(|turn| turn.measured(&problem.gyros, alignment.offset_s).is_some());
        if problem.turns.len() < FEWEST_TURNS {
            return None;
        }
        let rate = |angles: Vector3<f64>, turn: &Turn| angles.norm() / turn.span_s();
        let rates = || problem.turns.iter().map(|turn| turn.angles / turn.span_s());
        let mean_rate = rates().sum::<Vector3<f64>>() / problem.turns.len() as f64;
        fitted = Some(TurnFit {
            alignment,
            covariance: solution.linear.covariance()?
                * CORRELATED
                * small_sample_factor(problem.turns.len()),
            duration_s: problem.turns.iter().map(|turn| turn.share * turn.span_s()).sum(),
            rate: rms(rates().map(|rate| (rate - mean_rate).norm())),
            unexplained: rms(problem
                .turns
                .iter()
                .filter_map(|turn| Some(rate(problem.residual(turn, &alignment)?.residual, turn)))),
        });
    }
    fitted
}

/// The scatter is a median, so it rests on half of the turns, and the unknowns can fit a few of
/// those closely. This factor on the covariance is about the F distribution's 99.9% point over that
/// of χ².
fn small_sample_factor(turns: usize) -> f64 {
    let unknowns = PRIOR_SIGMAS.len() as f64;
    (1.0 + unknowns / (3.0 * turns as f64 / 2.0 - unknowns)).powi(2)
}

struct Turns<'a> {
    turns: Vec<Turn>,
    gyros: Vec<Gyro<'a>>,
    start: GyroAlignment,
    /// A factor on every turn's variance.
    scatter: f64,
}

struct TurnResidual {
    residual: Vector3<f64>,
    jacobian: SMatrix<f64, 3, 7>,
}

impl Turns<'_> {
    fn residual(&self, turn: &Turn, alignment: &GyroAlignment) -> Option<TurnResidual> {
        let measured = turn.measured(&self.gyros, alignment.offset_s)?;
        let expected = alignment.correction * turn.angles;
        let mut jacobian = SMatrix::<f64, 3, 7>::zeros();
        jacobian.fixed_columns_mut::<3>(CORRECTION).copy_from(&expected.cross_matrix());
        jacobian
            .set_column(OFFSET, &turn.slope(&self.gyros, alignment.offset_s).unwrap_or_default());
        jacobian.fixed_columns_mut::<3>(BIAS).fill_diagonal(-turn.span_s());
        Some(TurnResidual {
            residual: measured
                - expected
                - (alignment.bias - self.gyros[turn.recording].bias) * turn.span_s(),
            jacobian,
        })
    }
}

impl GyroAlignment {
    fn moved(&self, step: &SVector<f64, 7>) -> Self {
        Self {
            correction: UnitQuaternion::new(step.fixed_rows::<3>(CORRECTION)) * self.correction,
            offset_s: self.offset_s + step[OFFSET],
            bias: self.bias + step.fixed_rows::<3>(BIAS),
        }
    }
}

impl Problem for Turns<'_> {
    type State = GyroAlignment;
    type Linear = NormalEquations<7>;

    fn linearize(&self, alignment: &GyroAlignment) -> Option<Linearization<Self::Linear>> {
        /// The 99% point of χ² with three degrees of freedom.
        const KNEE_OF_TURNS: f64 = 11.3;
        let mut normal = NormalEquations::default();
        let turned = rotation_vector(&(alignment.correction / self.start.correction));
        let off = turned
            .iter()
            .copied()
            .chain([alignment.offset_s - self.start.offset_s])
            .chain(alignment.bias.iter().copied());
        let weights = SVector::<f64, 7>::from(PRIOR_SIGMAS.map(f64::recip));
        normal.add(
            &SMatrix::from_diagonal(&weights),
            &SVector::<f64, 7>::from_iterator(off).component_mul(&weights),
            1.0,
        );
        let mut cost = normal.squares;
        for turn in &self.turns {
            let Some(TurnResidual { residual, jacobian }) = self.residual(turn, alignment) else {
                cost += KNEE_OF_TURNS * turn.share;
                continue;
            };
            let variance = turn.variance * self.scatter;
            let Robust { loss, weight } = huber(residual.norm_squared() / variance, KNEE_OF_TURNS);
            normal.add(&jacobian, &residual, turn.share * weight / variance);
            cost += turn.share * loss;
        }
        Some(Linearization { cost, linear: normal })
    }

    fn step(
        &self,
        alignment: &GyroAlignment,
        normal: &Self::Linear,
        damping: f64,
    ) -> Option<Stepped<GyroAlignment>> {
        normal
            .solve(damping)
            .map(|DampedStep { step, gain }| Stepped { to: alignment.moved(&step), gain })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::inertial::tests::Vehicle;

    #[test]
    fn a_turn_and_its_jacobian_agree() {
        let (poses, imu) = Vehicle::exact().fly(1.0, 0);
        let recordings = [Recording { poses: &poses, imu: &imu }];
        let start = GyroAlignment { offset_s: 0.012, ..Default::default() };
        let problem = Turns {
            turns: turns(&recordings),
            gyros: gyros(&recordings, Vector3::zeros()),
            start,
            scatter: 1.0,
        };
        let at = |step: SVector<f64, 7>| {
            problem.residual(&problem.turns[4], &start.moved(&step)).unwrap()
        };
        // Stamps are whole nanoseconds, and the offset's column is a slope across a whole span.
        for (index, column) in at(SVector::zeros()).jacobian.column_iter().enumerate() {
            let numeric = (at(SVector::ith(index, 1e-4)).residual
                - at(SVector::ith(index, -1e-4)).residual)
                / 2e-4;
            assert!(
                (numeric - column).norm() < 0.02 * column.norm(),
                "{index}: {numeric} {column}"
            );
        }
    }
}
