//! What the estimator saw, drawn over the frame: for the debug image, `locate` and the report.
//!
//! Used tags are green and rejected ones red. Yellow crosses are the corners as the pose
//! reprojects them. The map's axes stand on the middle tag: x red, y green, z blue.

use crate::camera::Camera;
use crate::camera::frame::Frame;
use crate::error::{Context, Result};
use crate::estimate::{Observation, Reason, SeenTag, TagVerdict};
use crate::locator::tags::TagLocator;
use crate::map::{CORNERS, Tag, TagMap};
use nalgebra::{Point3, Vector2, Vector3};
use opencv::core::{Mat, MatTraitConstManual, Point, Scalar, Size};
use opencv::imgproc;

pub type Colour = [u8; 3];

const GREEN: Colour = [0, 200, 70];
const RED: Colour = [240, 40, 40];
const BLUE: Colour = [40, 110, 255];
const YELLOW: Colour = [255, 190, 0];

pub struct OverlayLine {
    pub ends: [Vector2<f64>; 2],
    pub colour: Colour,
}

pub struct OverlayLabel {
    pub at: Vector2<f64>,
    pub text: String,
    pub colour: Colour,
}

#[derive(Default)]
pub struct Overlay {
    pub lines: Vec<OverlayLine>,
    pub labels: Vec<OverlayLabel>,
}

/// The arm of a cross, and the distance of a label.
fn cross_px(camera: &Camera) -> f64 {
    camera.height as f64 / 120.0
}

impl Overlay {
    /// Of the last frame, given its `refusal` if it had no pose, and its camera if it had one.
    pub fn of(tags: &TagLocator, refusal: Option<&Reason>, camera: Option<&Camera>) -> Self {
        let mut overlay = Self::default();
        if let Some(reason) = refusal {
            let text = format!("no pose: {}", reason.name());
            overlay.labels.push(OverlayLabel { at: Vector2::new(4.0, 12.0), text, colour: RED });
        }
        let Some(camera) = camera else { return overlay };
        if refusal.is_some() {
            for tag in tags.refused_tags() {
                overlay.add_outline(&tag, camera);
            }
        } else {
            overlay.add_pose(tags.observation(), camera, tags.map());
        }
        overlay
    }

    fn add_line(&mut self, ends: [Option<Vector2<f64>>; 2], colour: Colour) {
        if let [Some(from), Some(to)] = ends {
            self.lines.push(OverlayLine { ends: [from, to], colour });
        }
    }

    fn add_outline(&mut self, tag: &SeenTag, camera: &Camera) {
        let colour = if tag.verdict == TagVerdict::Used { GREEN } else { RED };
        let corners = CORNERS.map(|corner| camera.project(&tag.warp.ray(corner)));
        for side in 0..4 {
            self.add_line([corners[side], corners[(side + 1) % 4]], colour);
        }
        if let Some(top) = corners.into_iter().flatten().min_by(|a, b| a.y.total_cmp(&b.y)) {
            let at = top + Vector2::new(1.0, -1.0) * cross_px(camera);
            self.labels.push(OverlayLabel { at, text: tag.id.to_string(), colour });
        }
    }

    fn add_pose(&mut self, observation: &Observation, camera: &Camera, map: &TagMap) {
        let ray = |point: Point3<f64>| (observation.camera_from_map * point).coords;
        let pixel = |point| camera.project(&ray(point));
        for tag in &observation.tags {
            self.add_outline(tag, camera);
            for corner in map.get(tag.id).into_iter().flat_map(Tag::corners).filter_map(pixel) {
                for axis in 0..2 {
                    let arm = Vector2::ith(axis, cross_px(camera));
                    self.add_line([Some(corner - arm), Some(corner + arm)], YELLOW);
                }
            }
        }
        let off_axis = |tag: &Tag| ray(tag.centre()).normalize().xy().norm();
        let used = observation.tag_ids().filter_map(|id| map.get(id));
        if let Some(middle) = used.min_by(|a, b| off_axis(a).total_cmp(&off_axis(b))) {
            for (axis, colour) in [RED, GREEN, BLUE].into_iter().enumerate() {
                let tip = middle.centre() + Vector3::ith(axis, middle.size);
                self.add_line([pixel(middle.centre()), pixel(tip)], colour);
            }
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
            for OverlayLine { ends: [from, to], colour } in &self.lines {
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
            for OverlayLabel { at, text, colour } in &self.labels {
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
