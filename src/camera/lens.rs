//! Lens distortion, from the ideal image plane (x/z, y/z) to the distorted one.
//!
//! With r² = x² + y², and coefficients named as in OpenCV:
//!
//! ```text
//! polynomial   x' = x·(1 + k1·r² + k2·r⁴ + k3·r⁶) / (1 + k4·r² + k5·r⁴ + k6·r⁶)
//!                   + 2·p1·x·y + p2·(r² + 2·x²) + s1·r² + s2·r⁴,    and y' alike
//! equidistant  x' = x·θ·(1 + k1·θ² + k2·θ⁴ + k3·θ⁶ + k4·θ⁸) / r,    θ = atan r
//! ```

use super::lanes::Lanes;
use nalgebra::{Matrix2, Vector2};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lens {
    Pinhole,
    /// plumb_bob, which is most lenses: `radial` is k1 to k3 and `tangential` is p1 and p2.
    PlumbBob {
        radial: [f64; 3],
        tangential: [f64; 2],
    },
    /// The same, with the `divisor` k4 to k6 and the thin `prism` s1 to s4.
    Rational {
        radial: [f64; 3],
        tangential: [f64; 2],
        divisor: [f64; 3],
        prism: [f64; 4],
    },
    Equidistant([f64; 4]),
}

/// Keeps the equidistant model finite on the optical axis.
const TINY_RADIUS_SQUARED: f64 = 1e-14;

impl Lens {
    #[inline(always)]
    pub fn distort<T: Lanes>(&self, x: T, y: T) -> (T, T) {
        let r2 = x * x + y * y;
        match self {
            Self::Pinhole => (x, y),
            Self::PlumbBob { radial, tangential } => bent(x, y, series(radial, r2), tangential),
            Self::Rational { radial, tangential, divisor, prism: [s1, s2, s3, s4] } => {
                let (u, v) = bent(x, y, series(radial, r2) / series(divisor, r2), tangential);
                (
                    u + r2 * (x.like(*s1) + x.like(*s2) * r2),
                    v + r2 * (x.like(*s3) + x.like(*s4) * r2),
                )
            }
            Self::Equidistant(k) => {
                let r = (r2 + x.like(TINY_RADIUS_SQUARED)).root();
                let theta = r.arctangent();
                let gain = theta * series(k, theta * theta) / r;
                (x * gain, y * gain)
            }
        }
    }

    /// The derivative of [`Lens::distort`].
    pub fn jacobian(&self, point: &Vector2<f64>) -> Matrix2<f64> {
        let r2 = point.norm_squared();
        // Of point·gain(r²), given the gain and its slope in r².
        let radial_part = |gain: f64, slope: f64| {
            Matrix2::identity() * gain + point * point.transpose() * (2.0 * slope)
        };
        let tangential_part = |[p1, p2]: [f64; 2]| {
            let p = Vector2::new(p2, p1);
            (Matrix2::identity() * p.dot(point) + point * p.transpose() + p * point.transpose())
                * 2.0
        };
        match self {
            Self::Pinhole => Matrix2::identity(),
            Self::PlumbBob { radial, tangential } => {
                radial_part(series(radial, r2), series_slope(radial, r2))
                    + tangential_part(*tangential)
            }
            Self::Rational { radial, tangential, divisor, prism: [s1, s2, s3, s4] } => {
                let below = series(divisor, r2);
                let gain = series(radial, r2) / below;
                let slope = (series_slope(radial, r2) - gain * series_slope(divisor, r2)) / below;
                let prism =
                    Vector2::new(s1 + 2.0 * s2 * r2, s3 + 2.0 * s4 * r2) * point.transpose() * 2.0;
                radial_part(gain, slope) + tangential_part(*tangential) + prism
            }
            Self::Equidistant(k) => {
                let r = (r2 + TINY_RADIUS_SQUARED).sqrt();
                let theta = r.atan();
                let theta2 = r.atan().powi(2);
                let gain = theta * series(k, theta2) / r;
                let growth =
                    (series(k, theta2) + 2.0 * theta2 * series_slope(k, theta2)) / (1.0 + r2);
                radial_part(gain, (growth - gain) / (2.0 * r * r))
            }
        }
    }
}

/// A point with its radial `gain` and the tangential terms applied.
#[inline(always)]
fn bent<T: Lanes>(x: T, y: T, gain: T, [p1, p2]: &[f64; 2]) -> (T, T) {
    let r2 = x * x + y * y;
    let gain = gain + x.like(2.0 * p1) * y + x.like(2.0 * p2) * x;
    (x * gain + x.like(*p2) * r2, y * gain + x.like(*p1) * r2)
}

/// 1 + k₁·x + k₂·x² + …
#[inline(always)]
fn series<T: Lanes, const N: usize>(k: &[f64; N], x: T) -> T {
    let mut sum = x.like(k[N - 1]) * x;
    for index in (0..N - 1).rev() {
        sum = (sum + x.like(k[index])) * x;
    }
    sum + x.like(1.0)
}

fn series_slope(k: &[f64], x: f64) -> f64 {
    k.iter().enumerate().rev().fold(0.0, |sum, (index, k)| sum * x + (index + 1) as f64 * k)
}
