//! Eight numbers at a time, in the best vector instructions that the processor has: AVX2 or
//! AVX-512 on x86, chosen when the program runs, and NEON on ARM.

use fearless_simd::prelude::*;
use fearless_simd::{f32x8, mask32x8};
use std::ops::{Add, Div, Mul};

/// Eight numbers in memory.
pub type Eight = [f32; 8];

pub const COUNTING: Eight = [0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0];

#[inline(always)]
pub fn load<S: Simd>(simd: S, values: &Eight) -> f32x8<S> {
    f32x8::from_slice(simd, values)
}

#[inline(always)]
pub fn splat<S: Simd>(simd: S, value: f64) -> f32x8<S> {
    f32x8::splat(simd, value as f32)
}

/// `value` where the mask is set, and zero elsewhere.
#[inline(always)]
pub fn only<S: Simd>(mask: mask32x8<S>, value: f32x8<S>) -> f32x8<S> {
    mask.select(value, value.like(0.0))
}

#[inline(always)]
pub fn total<S: Simd>(lanes: f32x8<S>) -> f64 {
    lanes.reduce_sum().into()
}

/// One number or eight, so that a lens model is written once for both.
pub trait Lanes: Copy + Add<Output = Self> + Mul<Output = Self> + Div<Output = Self> {
    /// A constant of the same kind as `self`.
    fn like(self, value: f64) -> Self;
    fn root(self) -> Self;
    fn arctangent(self) -> Self;
}

impl Lanes for f64 {
    fn like(self, value: f64) -> Self {
        value
    }
    fn root(self) -> Self {
        self.sqrt()
    }
    fn arctangent(self) -> Self {
        self.atan()
    }
}

impl<S: Simd> Lanes for f32x8<S> {
    #[inline(always)]
    fn like(self, value: f64) -> Self {
        splat(self.simd, value)
    }
    #[inline(always)]
    fn root(self) -> Self {
        self.sqrt()
    }
    /// Halving the angle twice brings it to where seven terms of the series are exact in an `f32`.
    #[inline(always)]
    fn arctangent(self) -> Self {
        let half = self / ((self * self + 1.0).sqrt() + 1.0);
        let x = half / ((half * half + 1.0).sqrt() + 1.0);
        let mut series = self.like(0.0);
        for odd in [13.0, 11.0, 9.0, 7.0, 5.0, 3.0, 1.0] {
            series = 4.0 / odd - series * (x * x);
        }
        series * x
    }
}
