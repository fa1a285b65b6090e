//! Finds painted rings in a frame, and measures the outer edge of each.

use super::conic::{Conic, Ellipse, EllipseShape};
use crate::camera::Camera;
use crate::camera::frame::Frame;
use crate::geometry::statistics::{mean, median, rms};
use nalgebra::{Vector2, Vector5};
use opencv::core::{Mat, Point, Vector};
use opencv::imgproc;
use std::f64::consts::TAU;

/// A smaller ellipse cannot be told from a blurred square.
const LEAST_RADIUS_PX: f64 = 8.0;
const LEAST_RING_CONTRAST: f64 = 12.0;
/// How much of a ring must show.
const LEAST_RIM_SHARE: f64 = 0.6;
/// How far exposure may move a whole edge, which its points' scatter cannot show.
const EDGE_BIAS_PX: f64 = 0.05;

#[derive(Clone, Copy, Debug)]
pub struct Ring {
    pub ellipse: Ellipse,
    /// Something, such as an H, is painted inside.
    marked: bool,
}

/// The rings in a frame, likeliest first. One that is where it is `expected` spares the search.
pub fn find(frame: &Frame, camera: &Camera, expected: Option<&Conic>) -> Vec<Ring> {
    let picture = RingImage { frame, camera };
    if let Some(ring) = expected.and_then(|conic| picture.measure(conic)) {
        return vec![ring];
    }
    let mut rings = Vec::new();
    // One threshold for the whole image is quickest; uneven light needs one for each neighbourhood.
    for local in [None, Some(LEAST_RING_CONTRAST / 2.0), Some(-LEAST_RING_CONTRAST / 2.0)] {
        rings.extend(
            outlines(frame, local)
                .unwrap_or_default()
                .iter()
                .filter_map(|outline| picture.measure(&picture.rough_conic(outline.as_slice())?)),
        );
        if rings.iter().any(|ring| ring.marked) {
            break;
        }
    }
    let area = |ring: &Ring| {
        ring.ellipse
            .conic
            .shape()
            .map_or(0.0, |EllipseShape { matrix: axes, .. }| axes.determinant())
    };
    rings.sort_by(|a, b| b.marked.cmp(&a.marked).then(area(b).total_cmp(&area(a))));
    rings
}

/// The borders between light and dark, by Otsu's threshold or by the `local` mean less an offset.
fn outlines(frame: &Frame, local: Option<f64>) -> opencv::Result<Vector<Vector<Point>>> {
    let pixels = frame.packed();
    let mut binary = Mat::default();
    let mut outlines = Vector::new();
    let grey = Mat::new_rows_cols_with_data(frame.height as i32, frame.width as i32, &pixels)?;
    match local {
        None => {
            _ = imgproc::threshold(
                &grey,
                &mut binary,
                0.0,
                255.0,
                imgproc::THRESH_BINARY | imgproc::THRESH_OTSU,
            )?
        }
        Some(offset) => {
            let block = (frame.height / 6) as i32 | 3;
            let polarity =
                if offset > 0.0 { imgproc::THRESH_BINARY_INV } else { imgproc::THRESH_BINARY };
            imgproc::adaptive_threshold(
                &grey,
                &mut binary,
                255.0,
                imgproc::ADAPTIVE_THRESH_MEAN_C,
                polarity,
                block,
                2.0 * offset,
            )?;
        }
    }
    imgproc::find_contours_def(
        &binary,
        &mut outlines,
        imgproc::RETR_LIST,
        imgproc::CHAIN_APPROX_NONE,
    )?;
    Ok(outlines)
}

struct RingImage<'a> {
    frame: &'a Frame<'a>,
    camera: &'a Camera,
}

/// Where the paint ends, in one direction.
struct EdgePoint {
    ideal: Vector2<f64>,
    paint: f64,
    ground: f64,
}

impl RingImage<'_> {
    /// The ellipse through an outline, if it is one.
    fn rough_conic(&self, outline: &[Point]) -> Option<Conic> {
        const RIM_POINTS: usize = 20;
        if (outline.len() as f64) < 5.0 * LEAST_RADIUS_PX {
            return None;
        }
        let ideal = |point: &Point| {
            Some(self.camera.unproject(&Vector2::new(point.x, point.y).cast())?.xy())
        };
        let points: Vec<_> =
            outline.iter().step_by(outline.len() / RIM_POINTS).map(ideal).collect::<Option<_>>()?;
        let conic = Conic::through(&points)?;
        let scatter_px =
            rms(points.iter().map(|point| conic.distance(point).distance)) * self.camera.focal_px();
        (scatter_px < 0.5 + 0.015 * self.radius_px(&conic)?).then_some(conic)
    }

    /// The shorter semi-axis, if it is long enough.
    fn radius_px(&self, conic: &Conic) -> Option<f64> {
        Some(conic.shape()?.matrix.singular_values().min() * self.camera.focal_px())
            .filter(|radius| *radius > LEAST_RADIUS_PX)
    }

    /// Moves a guess onto the edge near it, and checks that this is the outer edge of a ring.
    fn measure(&self, guess: &Conic) -> Option<Ring> {
        let radius_px = self.radius_px(guess)?;
        let count = ((TAU * radius_px / 3.0) as usize).clamp(24, 120);
        let mut conic = *guess;
        let mut found = None;
        for _ in 0..3 {
            let EllipseShape { centre, matrix: axes } = conic.shape()?;
            let mut points: Vec<EdgePoint> = around(count)
                .filter_map(|unit| self.edge(&conic, &(centre + axes * unit), radius_px))
                .collect();
            let bright = median(points.iter().map(|point| point.paint - point.ground)) > 0.0;
            points.retain(|point| (point.paint > point.ground) == bright);
            let fit = |points: &[EdgePoint]| {
                Ellipse::fit(&points.iter().map(|point| point.ideal).collect::<Vec<_>>())
            };
            let first = fit(&points)?.conic;
            let limit = 5.0
                * median(points.iter().map(|point| first.distance(&point.ideal).distance.abs()))
                    .max(0.02 / self.camera.focal_px());
            points.retain(|point| first.distance(&point.ideal).distance.abs() < limit);
            let ellipse =
                fit(&points).filter(|_| points.len() as f64 >= LEAST_RIM_SHARE * count as f64)?;
            conic = ellipse.conic;
            found = Some((ellipse, points));
        }
        let (mut ellipse, points) = found.filter(|(ellipse, _)| {
            ellipse.scatter * self.camera.focal_px() < 0.15 + 0.008 * radius_px
        })?;
        let paint = mean(points.iter().map(|point| point.paint));
        let ground = mean(points.iter().map(|point| point.ground));
        let EllipseShape { centre, matrix: axes } = conic.shape()?;
        let painted_share = |scale: f64| {
            let grey = |unit: Vector2<f64>| {
                let pixel = self.camera.project(&(centre + axes * unit * scale).push(1.0))?;
                Some(f64::from(self.frame.profile(&pixel, &pixel)?[0]))
            };
            mean(
                around(24)
                    .filter_map(grey)
                    .map(|grey| f64::from((grey - paint).abs() < (grey - ground).abs())),
            )
        };
        // Inside the outer edge the ground comes back all round. Inside a disc, or a ring's inner
        // edge, it does not.
        let gap = (11..=19)
            .rev()
            .map(|twentieths| f64::from(twentieths) / 20.0)
            .find(|scale| painted_share(*scale) < 0.2)?;
        let marked = mean([0.2, 0.4, 0.6].map(|share| painted_share(share * gap))) > 0.1;

        let growth = Vector5::ith(
            4,
            2.0 * mean(points.iter().map(|point| conic.outward(&point.ideal).norm()))
                * EDGE_BIAS_PX
                / self.camera.focal_px(),
        );
        // Neighbouring points share pixels, and so some of their noise.
        const DEPENDENCE: f64 = 2.0;
        ellipse.covariance = ellipse.covariance * DEPENDENCE + growth * growth.transpose();
        Some(Ring { ellipse, marked })
    }

    /// Where the grey crosses halfway from paint to ground, along the normal through a point.
    fn edge(&self, conic: &Conic, ideal: &Vector2<f64>, radius_px: f64) -> Option<EdgePoint> {
        let reach = conic.outward(ideal).normalize()
            * ((0.03 * radius_px).max(2.5) / self.camera.focal_px());
        let inner = ideal - reach;
        let outer = ideal + reach;
        let profile = self
            .frame
            .profile(
                &self.camera.project(&inner.push(1.0))?,
                &self.camera.project(&outer.push(1.0))?,
            )?
            .map(f64::from);
        // A thin ring may end before the profile does, so its paint is the farthest from the
        // ground.
        let ground = profile[7];
        let (start, paint) = profile[..5]
            .iter()
            .copied()
            .enumerate()
            .max_by(|a, b| (a.1 - ground).abs().total_cmp(&(b.1 - ground).abs()))?;
        let share = profile.map(|grey| (grey - ground) / (paint - ground));
        let step = (start..7)
            .find(|step| share[step + 1] < 0.5)
            .filter(|_| (paint - ground).abs() > LEAST_RING_CONTRAST)?;
        let place = step as f64 + (share[step] - 0.5) / (share[step] - share[step + 1]);
        Some(EdgePoint { ideal: inner.lerp(&outer, place / 7.0), paint, ground })
    }
}

fn around(count: usize) -> impl Iterator<Item = Vector2<f64>> {
    (0..count)
        .map(move |index| TAU * index as f64 / count as f64)
        .map(|angle| Vector2::new(angle.cos(), angle.sin()))
}
