//! The box around some points, along the axes.

use nalgebra::Vector3;
use std::borrow::Borrow;

#[derive(Clone, Copy)]
pub struct Bounds {
    low: Vector3<f64>,
    high: Vector3<f64>,
}

impl Bounds {
    pub fn of(points: impl IntoIterator<Item = impl Borrow<Vector3<f64>>>) -> Self {
        let mut bounds = Self { low: Vector3::repeat(f64::MAX), high: Vector3::repeat(f64::MIN) };
        for point in points {
            bounds.low = bounds.low.inf(point.borrow());
            bounds.high = bounds.high.sup(point.borrow());
        }
        bounds
    }

    pub fn size(&self) -> Vector3<f64> {
        self.high - self.low
    }

    pub fn diagonal_m(&self) -> f64 {
        self.size().norm()
    }

    pub fn outside_m(&self, point: &Vector3<f64>) -> f64 {
        (self.low - point).sup(&(point - self.high)).max()
    }
}
