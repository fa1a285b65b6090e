//! Four corners for an outline: first its outermost points, then the crossings of its edges.

use super::blobs::Outline;
use crate::camera::frame::Frame;
use crate::camera::lanes::{COUNTING, load, only, splat, total};
use fearless_simd::prelude::*;
use nalgebra::Vector2;

type ImagePoint = Vector2<f32>;

/// An outline's area over that of the quad within it. Blur rounds a small square to 1.3; a disc has
/// 1.57.
const AREA_RATIOS: std::ops::Range<f32> = 0.88..1.42;
/// The shortest side over the longest, for a tag seen 78° from its normal.
const LEAST_ASPECT: f32 = 0.2;
/// Edges are looked for this many pixels of the outline's image either way, in so many steps.
const REACH_PX: f32 = 1.5;
const EDGE_STEPS: i32 = 3;
/// This share at each end of a side is left out, where the corner is rounded.
const CORNER_SHARE: f32 = 0.15;
/// A side whose points stray from their line by more than this share of the reach, RMS, is not
/// straight.
const MOST_STRAY: f32 = 0.2;

/// Anticlockwise as the image shows them.
#[derive(Clone, Copy, Debug)]
pub struct Quad(pub [ImagePoint; 4]);

impl Quad {
    pub(super) fn around(outline: Outline) -> Option<Self> {
        let rows = || {
            outline
                .ends
                .iter()
                .zip(outline.top..)
                .map(|(ends, row)| (ends.map(|end| f32::from(end) - 0.5), f32::from(row)))
        };
        let mut area = 0.0;
        let mut moment = ImagePoint::zeros();
        for ([left, right], y) in rows() {
            area += right - left;
            moment += ImagePoint::new((left + right) / 2.0, y) * (right - left);
        }
        let most = |score: &dyn Fn(ImagePoint) -> f32| {
            let points = rows().flat_map(|(ends, y)| ends.map(|x| ImagePoint::new(x, y)));
            points
                .fold((f32::MIN, ImagePoint::zeros()), |best, point| {
                    if score(point) > best.0 { (score(point), point) } else { best }
                })
                .1
        };
        let centre = moment / area;
        let first = most(&|point| (point - centre).norm_squared());
        let third = most(&|point| (point - first).norm_squared());
        let second = most(&|point| (third - first).perp(&point));
        let fourth = most(&|point| point.perp(&(third - first)));
        let quad = Self([first, second, third, fourth]);
        (AREA_RATIOS.contains(&(area / quad.area())) && quad.is_plausible()).then_some(quad)
    }

    fn area(&self) -> f32 {
        (self.0[3] - self.0[1]).perp(&(self.0[2] - self.0[0])) / 2.0
    }

    fn sides(&self) -> [ImagePoint; 4] {
        std::array::from_fn(|index| self.0[(index + 1) % 4] - self.0[index])
    }

    /// Convex, and not too thin.
    fn is_plausible(&self) -> bool {
        let sides = self.sides();
        let lengths = nalgebra::Vector4::from(self.sides().map(|side| side.norm()));
        lengths.min() > LEAST_ASPECT * lengths.max()
            && (0..4).all(|index| sides[(index + 1) % 4].perp(&sides[index]) > 0.0)
    }

    /// In the image that is so many levels finer.
    pub(super) fn enlarged(self, levels: usize) -> Self {
        Self(
            self.0.map(|corner| {
                corner.add_scalar(0.5) * (1 << levels) as f32 - ImagePoint::repeat(0.5)
            }),
        )
    }

    /// Moves each side to where the grey rises outward, or falls if the square is `bright`. `zoom`
    /// pixels of `frame` made one of the outline's.
    #[inline(always)]
    pub(super) fn on_edges<S: Simd>(
        &self,
        simd: S,
        frame: &Frame,
        zoom: f32,
        bright: bool,
    ) -> Option<Self> {
        let mut lines =
            [EdgeLine { point: ImagePoint::zeros(), direction: ImagePoint::zeros() }; 4];
        for ((line, start), side) in lines.iter_mut().zip(self.0).zip(self.sides()) {
            *line = edge(simd, frame, start + side / 2.0, side, zoom * REACH_PX, bright)?;
        }
        let quad = Self(std::array::from_fn(|index| {
            let EdgeLine { point: from, direction: along } = lines[(index + 3) % 4];
            let EdgeLine { point: other, direction: other_along } = lines[index];
            from + along * ((other - from).perp(&other_along) / along.perp(&other_along))
        }));
        quad.is_plausible().then_some(quad)
    }
}

#[derive(Clone, Copy)]
struct EdgeLine {
    point: ImagePoint,
    direction: ImagePoint,
}

/// A point on the edge near one `side`, and its direction.
#[inline(always)]
fn edge<S: Simd>(
    simd: S,
    frame: &Frame,
    middle: ImagePoint,
    side: ImagePoint,
    reach_px: f32,
    bright: bool,
) -> Option<EdgeLine> {
    let outward = ImagePoint::new(-side.y, side.x).normalize();
    let rising = if bright { -outward } else { outward };
    let along = (load(simd, &COUNTING) - 3.5) * ((1.0 - 2.0 * CORNER_SHARE) / 7.0);
    let [mut weights, mut offsets] = [splat(simd, 0.0); 2];
    for step in -EDGE_STEPS..=EDGE_STEPS {
        let offset = reach_px * step as f32 / EDGE_STEPS as f32;
        let at = middle + outward * offset;
        let samples = frame.sample([along * side.x + at.x, along * side.y + at.y]);
        let rise =
            only(samples.inside, samples.gradient[0] * rising.x + samples.gradient[1] * rising.y)
                .max(0.0);
        weights += rise * rise;
        offsets += rise * rise * offset;
    }
    // A weighted straight line through the eight offsets.
    let sum = total(weights);
    let first = total(weights * along);
    let second = total(weights * along * along);
    let level = total(offsets);
    let tilt = total(offsets * along);
    let determinant = sum * second - first * first;
    let shift = (second * level - first * tilt) / determinant;
    let slope = (sum * tilt - first * level) / determinant;
    let strays = offsets - weights * (along * slope as f32 + shift as f32);
    let is_straight = total(strays * strays / weights.max(f32::MIN_POSITIVE))
        < sum * f64::from(MOST_STRAY * reach_px).powi(2);
    (determinant > 0.0 && is_straight).then(|| EdgeLine {
        point: middle + outward * shift as f32,
        direction: side + outward * slope as f32,
    })
}
