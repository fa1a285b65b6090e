//! The lever arm and gravity that make the camera's path that of the accelerometer. Over three
//! poses, the IMU's change of mean velocity is its acceleration weighed by a triangle that peaks at
//! the middle one:
//!
//! Δ²(scale · camera + R · lever) = ∫ triangle · (R · (force − bias) + gravity) dt
//!
//! That is linear in the lever arm, the bias, gravity and the map's scale.

use super::turns::GyroAlignment;
use super::{GRAVITY, Gyro, Recording};
use crate::geometry::solver::{NormalEquations, huber};
use crate::geometry::statistics::median;
use crate::geometry::{nanoseconds, seconds};
use nalgebra::{Matrix3, SMatrix, SVector, Vector3};

/// Long enough to shrink the poses' noise, which is differentiated twice, and short enough to keep
/// a hand's jerks. On real frames, this gives the lever arm its least standard deviation.
const TRIPLE_SPAN_S: f64 = 0.09;
const LEVER: usize = 0;
const FORCE_BIAS: usize = 3;
const DOWN: usize = 6;
const SCALE: usize = 9;
/// What is known beforehand: little of the lever arm and gravity; a MEMS part's bias; a printer's
/// scale.
const FORCE_PRIOR_SIGMAS: [f64; 10] = [1.0, 1.0, 1.0, 0.5, 0.5, 0.5, 100.0, 100.0, 100.0, 0.01];

#[derive(Clone, Debug)]
pub struct ForceFit {
    /// From the camera to the IMU, in the body's axes.
    pub lever: Vector3<f64>,
    pub lever_covariance: Matrix3<f64>,
    /// In the map's frame.
    pub gravity: Vector3<f64>,
    pub gravity_sigma_rad: f64,
}

/// One triple of poses, in m/s², as `residual + jacobian * unknowns`.
struct Triple {
    jacobian: SMatrix<f64, 3, 10>,
    residual: Vector3<f64>,
    variance: f64,
    /// The share of it that the next one does not repeat.
    share: f64,
}

impl Triple {
    fn new(
        recording: &Recording,
        gyro: &Gyro,
        first: usize,
        alignment: &GyroAlignment,
    ) -> Option<Self> {
        /// An accelerometer's noise over a span, in m/s².
        const FORCE_NOISE: f64 = 0.005;
        let middle = recording.after(first, TRIPLE_SPAN_S)?;
        let poses = [first, middle, recording.after(middle, TRIPLE_SPAN_S)?]
            .map(|index| recording.poses[index]);
        let stamps = poses.map(|pose| pose.stamp + nanoseconds(alignment.offset_s));
        let attitudes = poses
            .map(|pose| (pose.attitude / alignment.correction).to_rotation_matrix().into_inner());
        let [rise_s, fall_s] = [0, 1].map(|index| seconds(stamps[index + 1] - stamps[index]));
        let second_difference = [1.0 / rise_s, -1.0 / rise_s - 1.0 / fall_s, 1.0 / fall_s]
            .map(|it| it * 2.0 / (rise_s + fall_s));

        let indices = gyro.covering(stamps[0], stamps[2])?;
        let at_middle = gyro.at(gyro.covering(stamps[1], stamps[1])?.start, stamps[1]);
        let mut turned = Matrix3::zeros();
        let mut force = Vector3::zeros();
        let mut area = 0.0;
        for index in indices.start + 1..indices.end - 1 {
            let [before, sample, after] =
                [index - 1, index, index + 1].map(|index| &gyro.samples[index]);
            let height = (seconds(sample.stamp - stamps[0]) / rise_s)
                .min(seconds(stamps[2] - sample.stamp) / fall_s);
            let weight = height * seconds(after.stamp - before.stamp);
            let attitude = attitudes[1]
                * (at_middle.inverse() * gyro.sums[index].0).to_rotation_matrix()
                * weight;
            turned += attitude;
            force += attitude * sample.force?;
            area += weight;
        }
        let acceleration: Vector3<f64> =
            (0..3).map(|index| poses[index].position * second_difference[index]).sum();
        let mut jacobian = SMatrix::<f64, 3, 10>::zeros();
        jacobian.fixed_columns_mut::<3>(LEVER).copy_from(
            &(0..3).map(|index| attitudes[index] * second_difference[index]).sum::<Matrix3<f64>>(),
        );
        jacobian.fixed_columns_mut::<3>(FORCE_BIAS).copy_from(&(turned / area));
        jacobian.fixed_columns_mut::<3>(DOWN).fill_diagonal(-1.0);
        jacobian.set_column(SCALE, &acceleration);
        let of_positions: f64 =
            (0..3).map(|index| poses[index].variance_m2 * second_difference[index].powi(2)).sum();
        (area > 0.0).then(|| Self {
            jacobian,
            residual: acceleration - force / area,
            variance: of_positions
                + poses[1].variance_rad2 * GRAVITY * GRAVITY
                + FORCE_NOISE * FORCE_NOISE,
            share: seconds(recording.poses[first + 1].stamp - poses[0].stamp) / rise_s,
        })
    }
}

pub fn fit(recordings: &[Recording], alignment: &GyroAlignment) -> Option<ForceFit> {
    const FEWEST_TRIPLES: usize = 10;
    /// The median and the 99% point of χ² with three degrees of freedom.
    const SQUARES: [f64; 2] = [2.37, 11.3];
    /// Gravity's size differs this much from place to place, in m/s².
    const GRAVITY_SIGMA: f64 = 0.03;
    /// Neighbouring triples share poses, so the residuals' scatter understates the error by about
    /// this.
    const TRIPLES_CORRELATED: f64 = 2.0;
    let mut triples = Vec::new();
    for recording in recordings {
        let gyro = Gyro::new(recording.imu, alignment.bias);
        triples.extend(
            (0..recording.poses.len())
                .filter_map(|first| Triple::new(recording, &gyro, first, alignment)),
        );
    }
    if triples.len() < FEWEST_TRIPLES {
        return None;
    }
    let mut unknowns = SVector::<f64, 10>::zeros();
    let mut normal = NormalEquations::<10>::default();
    // Each round takes its weights, and gravity's direction, from the last.
    for _ in 0..5 {
        let squares = |triple: &Triple| {
            (triple.residual + triple.jacobian * unknowns).norm_squared() / triple.variance
        };
        let scatter = (median(triples.iter().map(squares)) / SQUARES[0]).max(0.1);
        normal = NormalEquations::default();
        normal.add(
            &SMatrix::from_diagonal(&SVector::from(FORCE_PRIOR_SIGMAS.map(f64::recip))),
            &SVector::zeros(),
            1.0,
        );
        if let Some(down) = unknowns.fixed_rows::<3>(DOWN).try_normalize(0.0) {
            let mut along = SMatrix::<f64, 1, 10>::zeros();
            along.fixed_columns_mut::<3>(DOWN).tr_copy_from(&down);
            normal.add(&along, &[-GRAVITY].into(), GRAVITY_SIGMA.powi(-2));
        }
        for triple in &triples {
            let weight = huber(squares(triple) / scatter, SQUARES[1]).weight;
            normal.add(
                &triple.jacobian,
                &triple.residual,
                triple.share * weight / (triple.variance * scatter),
            );
        }
        unknowns = normal.solve(0.0)?.step;
    }
    let covariance = normal.covariance()? * TRIPLES_CORRELATED;
    let gravity = unknowns.fixed_rows::<3>(DOWN).into_owned();
    let across = gravity.normalize().cross_matrix();
    Some(ForceFit {
        lever: unknowns.fixed_rows::<3>(LEVER).into(),
        lever_covariance: covariance.fixed_view::<3, 3>(LEVER, LEVER).into(),
        gravity,
        gravity_sigma_rad: (across
            * covariance.fixed_view::<3, 3>(DOWN, DOWN)
            * across.transpose())
        .trace()
        .sqrt()
            / GRAVITY,
    })
}
