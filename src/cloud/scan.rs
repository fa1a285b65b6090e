//! The points of one scan, and the sample of them that is fitted.

use super::bounds::Bounds;
use crate::geometry::motion;
use nalgebra::{Vector3, Vector6};

/// In the sensor's frame. The points must be finite.
#[derive(Default)]
pub struct Scan {
    pub points: Vec<Vector3<f64>>,
    /// Seconds after the stamp: one for each point, or none.
    pub times_s: Vec<f64>,
}

#[derive(Clone, Copy)]
pub struct ScanPoint {
    pub at: Vector3<f64>,
    pub time_s: f64,
    /// That of the scan's own surface, among clutter. It is zero where there is no surface.
    pub normal: Option<Vector3<f64>>,
}

impl Scan {
    /// The mean of the points' times.
    pub fn middle_s(&self) -> f64 {
        self.times_s.iter().sum::<f64>() / self.times_s.len().max(1) as f64
    }

    /// At most `count` points, as a sensor with this `twist` would have seen them in the middle of
    /// its sweep.
    pub fn deskewed(&self, count: usize, twist: &Vector6<f64>) -> Vec<ScanPoint> {
        let middle_s = self.middle_s();
        let point = |index: usize| {
            let at = self.points[index];
            let time_s = self.times_s.get(index).copied();
            let moved = time_s.map(|time_s| {
                motion(&(twist * (time_s - middle_s))).transform_point(&at.into()).coords
            });
            ScanPoint { at: moved.unwrap_or(at), time_s: time_s.unwrap_or(0.0), normal: None }
        };
        spread(self.points.len(), count).map(point).collect()
    }
}

pub fn sample(points: &[ScanPoint], count: usize) -> Vec<ScanPoint> {
    spread(points.len(), count).map(|index| points[index]).collect()
}

/// At most `count` of `length` indices, in order, and in no step with a sensor's rows.
fn spread(length: usize, count: usize) -> impl Iterator<Item = usize> {
    const GOLDEN: f64 = 0.618_033_988_749_895;
    let stride = length as f64 / count as f64;
    let shifted = move |index: f64| ((index + (index * GOLDEN).fract()) * stride) as usize;
    (0..count.min(length))
        .map(move |index| if length <= count { index } else { shifted(index as f64) })
}

/// Orders items so that each half, and each half of that, lies together, down to parts of
/// `smallest`.
pub fn gather_neighbours<T>(items: &mut [T], smallest: usize, place: fn(&T) -> Vector3<f64>) {
    if items.len() > smallest.max(2) {
        let axis = Bounds::of(items.iter().map(place)).size().imax();
        let middle = (items.len() / 2).next_multiple_of(2).min(items.len() - 1);
        items.select_nth_unstable_by(middle, |a, b| place(a)[axis].total_cmp(&place(b)[axis]));
        let (first, second) = items.split_at_mut(middle);
        gather_neighbours(first, smallest, place);
        gather_neighbours(second, smallest, place);
    }
}
