//! What the estimator saw, drawn over the frame: for the debug image, `locate` and the report.
//!
//! Used tags are green and rejected ones red. Yellow crosses are the corners as the pose
//! reprojects them. The map's axes stand on the middle tag: x red, y green, z blue.

use crate::camera::Camera;
use crate::camera::frame::Frame;
use crate::error::{Context, Result};
use crate::estimate::{Observation, Reason, SeenTag, Verdict};
use crate::map::{CORNERS, TagMap};
use nalgebra::{Vector2, Vector3};
use opencv::core::{Mat, MatTraitConstManual, Point, Scalar, Size};
use opencv::imgproc;

pub type Colour = [u8; 3];

const GREEN: Colour = [0, 200, 70];
const RED: Colour = [240, 40, 40];
const BLUE: Colour = [40, 110, 255];
const YELLOW: Colour = [255, 190, 0];

#[derive(Default)]
pub struct Overlay {
    pub lines: Vec<([Vector2<f64>; 2], Colour)>,
    pub labels: Vec<(Vector2<f64>, String, Colour)>,
}

/// The arm of a cross, and the distance of a label.
fn cross_px(camera: &Camera) -> f64 {
    camera.height as f64 / 120.0
}

impl Overlay {
    pub fn of_refusal(reason: &Reason, tags: &[SeenTag], camera: Option<&Camera>) -> Self {
        let label = (Vector2::new(4.0, 12.0), format!("no pose: {}", reason.name()), RED);
        let mut overlay = Self { lines: Vec::new(), labels: vec![label] };
        if let Some(camera) = camera {
            for tag in tags.iter() {
                overlay.add_outline(tag, camera);
            }
        }
        overlay
    }

    pub fn of_pose(observation: &Observation, camera: &Camera, map: &TagMap) -> Self {
        let mut overlay = Self::default();
        overlay.add_tags(observation, camera, map);
        overlay
    }

    fn add_outline(&mut self, tag: &SeenTag, camera: &Camera) {
        let cross = cross_px(camera);
        let colour = if tag.verdict == Verdict::Used { GREEN } else { RED };
        let corners = CORNERS.map(|corner| camera.project(&tag.warp.ray(corner)));
        self.lines.extend(
            (0..4).filter_map(|side| Some(([corners[side]?, corners[(side + 1) % 4]?], colour))),
        );
        let top = corners.into_iter().flatten().min_by(|a, b| a.y.total_cmp(&b.y));
        self.labels
            .extend(top.map(|top| (top + Vector2::new(cross, -cross), tag.id.to_string(), colour)));
    }

    fn add_tags(&mut self, observation: &Observation, camera: &Camera, map: &TagMap) {
        let pixel = |point| {
            camera.project(&(observation.camera_from_map * point as nalgebra::Point3<f64>).coords)
        };
        let cross = cross_px(camera);
        for tag in &observation.tags {
            self.add_outline(tag, camera);
            for corner in
                map.get(tag.id).into_iter().flat_map(|tag| tag.corners()).filter_map(pixel)
            {
                self.lines.extend(
                    [Vector2::x(), Vector2::y()]
                        .map(|arm| ([corner - arm * cross, corner + arm * cross], YELLOW)),
                );
            }
        }
        let off_axis = |tag: &&crate::map::Tag| {
            (observation.camera_from_map * tag.centre()).coords.normalize().xy().norm()
        };
        if let Some(middle) = observation
            .tag_ids()
            .filter_map(|id| map.get(id))
            .min_by(|a, b| off_axis(a).total_cmp(&off_axis(b)))
        {
            let axis = |(index, colour)| {
                Some((
                    [
                        pixel(middle.centre())?,
                        pixel(middle.centre() + Vector3::ith(index, middle.size))?,
                    ],
                    colour,
                ))
            };
            self.lines.extend([RED, GREEN, BLUE].into_iter().enumerate().filter_map(axis));
        }
    }

    /// The frame with the overlay on it, `zoom` times as large, as RGB.
    pub fn draw(&self, frame: &Frame, zoom: usize) -> Result<Vec<u8>> {
        /// OpenCV takes coordinates with this many bits of fraction.
        const FRACTION_BITS: i32 = 4;
        let point = |pixel: &Vector2<f64>, bits: i32| {
            let scaled = pixel.map(|value| {
                (((value + 0.5) * zoom as f64 - 0.5).clamp(-1e5, 1e5) * f64::from(1 << bits))
                    .round() as i32
            });
            Point::new(scaled.x, scaled.y)
        };
        let scalar =
            |[red, green, blue]: Colour| Scalar::new(red.into(), green.into(), blue.into(), 0.0);
        let draw = || {
            let pixels = frame.packed();
            let mut grey = Mat::default();
            let mut picture = Mat::default();
            let source =
                Mat::new_rows_cols_with_data(frame.height as i32, frame.width as i32, &pixels)?;
            imgproc::resize_def(
                &source,
                &mut grey,
                Size::new((frame.width * zoom) as i32, (frame.height * zoom) as i32),
            )?;
            imgproc::cvt_color_def(&grey, &mut picture, imgproc::COLOR_GRAY2RGB)?;
            for ([from, to], colour) in &self.lines {
                imgproc::line(
                    &mut picture,
                    point(from, FRACTION_BITS),
                    point(to, FRACTION_BITS),
                    scalar(*colour),
                    1,
                    imgproc::LINE_AA,
                    FRACTION_BITS,
                )?;
            }
            for (at, text, colour) in &self.labels {
                imgproc::put_text(
                    &mut picture,
                    text,
                    point(at, 0),
                    imgproc::FONT_HERSHEY_SIMPLEX,
                    0.4,
                    scalar(*colour),
                    1,
                    imgproc::LINE_AA,
                    false,
                )?;
            }
            Ok::<_, opencv::Error>(picture.data_bytes()?.to_vec())
        };
        draw().about("OpenCV")
    }
}
