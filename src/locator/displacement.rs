//! Where a piece of the map really lies, by its corners in a frame whose pose is known.

use crate::camera::Camera;
use crate::estimate::model::readout_motion::{ReadoutMotion, share_of_row};
use crate::estimate::search::Match;
use crate::geometry::Pose;
use crate::map::Tag;
use nalgebra::{Complex, Point3, Vector3};

/// A slide, a turn and a change of scale in the piece's own plane, about its centre. A point z of
/// that plane, as a complex number, goes to `shift + factor * z`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Displacement {
    pub shift: Complex<f64>,
    pub factor: Complex<f64>,
}

/// A camera with a known pose.
pub struct Viewpoint<'a> {
    pub camera: &'a Camera,
    pub camera_from_map: Pose,
    pub readout: ReadoutMotion,
}

impl Displacement {
    /// By least squares over the corners, cast onto the plane z = 0 of `map_from_piece`.
    pub fn measure(matches: &[Match], map_from_piece: &Pose, from: &Viewpoint) -> Option<Self> {
        let in_plane = |point: Vector3<f64>| Complex::new(point.x, point.y);
        let mut mapped = Vec::new();
        let mut seen = Vec::new();
        for Match { tag, seen: detection } in matches {
            for (index, corner) in tag.corners().iter().enumerate() {
                let share = share_of_row(from.camera, detection.corners[index].y);
                let piece_from_camera =
                    (from.readout.at(share) * from.camera_from_map * map_from_piece).inverse();
                let eye = piece_from_camera.translation.vector;
                let ray = piece_from_camera.rotation * detection.rays[index];
                let range =
                    Some(-eye.z / ray.z).filter(|range| range.is_finite() && *range > 0.0)?;
                mapped.push(in_plane(map_from_piece.inverse_transform_point(corner).coords));
                seen.push(in_plane(eye + ray * range));
            }
        }
        let [mapped_middle, seen_middle] =
            [&mapped, &seen].map(|all| all.iter().sum::<Complex<f64>>() / all.len() as f64);
        let mut products = Complex::ZERO;
        let mut squares = 0.0;
        for (mapped, seen) in mapped.iter().zip(&seen) {
            products += (seen - seen_middle) * (mapped - mapped_middle).conj();
            squares += (mapped - mapped_middle).norm_sqr();
        }
        let factor = products / squares;
        (squares > 0.0).then_some(Self { shift: seen_middle - factor * mapped_middle, factor })
    }

    pub fn shift_m(&self) -> f64 {
        self.shift.re.hypot(self.shift.im)
    }

    pub fn turn_rad(&self) -> f64 {
        self.factor.im.atan2(self.factor.re)
    }

    pub fn scale(&self) -> f64 {
        self.factor.re.hypot(self.factor.im)
    }

    pub fn towards(&self, other: &Self, share: f64) -> Self {
        Self {
            shift: self.shift + (other.shift - self.shift) * share,
            factor: self.factor + (other.factor - self.factor) * share,
        }
    }

    pub fn centre(&self, map_from_piece: &Pose) -> Point3<f64> {
        map_from_piece * Point3::new(self.shift.re, self.shift.im, 0.0)
    }

    /// One of the piece's tags, where it really lies.
    pub fn applied(&self, tag: &Tag, map_from_piece: &Pose) -> Tag {
        let mut piece_from_tag = map_from_piece.inv_mul(&tag.map_from_tag);
        piece_from_tag.translation.vector *= self.scale();
        let slide = Vector3::new(self.shift.re, self.shift.im, 0.0);
        let moved = Pose::new(slide, Vector3::z() * self.turn_rad());
        let map_from_tag = map_from_piece * moved * piece_from_tag;
        Tag { id: tag.id, size: tag.size * self.scale(), map_from_tag }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::estimate::search::Detection;
    use crate::geometry::pose_from_rpy;
    use crate::testing::TestRig;

    #[test]
    fn a_displacement_that_was_applied_is_measured_again() {
        let camera = TestRig::new().camera;
        let camera_from_map = pose_from_rpy([0.1, 0.0, 1.2], [3.0, 0.1, 0.4]).inverse();
        let map_from_piece = pose_from_rpy([0.2, -0.1, 0.0], [0.0, 0.0, 0.7]);
        let planted =
            Displacement { shift: Complex::new(0.03, -0.02), factor: Complex::new(0.3, 0.9) };
        let matches = [0.0, 0.1].map(|x| {
            let tag = Tag { id: 0, size: 0.05, map_from_tag: Pose::translation(x, 0.02, 0.0) };
            let corners = planted.applied(&tag, &map_from_piece).corners();
            let pixels = corners.map(|it| camera.project(&(camera_from_map * it).coords).unwrap());
            Match { tag, seen: Detection::new(0, pixels, &camera).unwrap() }
        });
        let from = Viewpoint { camera: &camera, camera_from_map, readout: Default::default() };
        let found = Displacement::measure(&matches, &map_from_piece, &from).unwrap();
        assert!(
            (found.shift - planted.shift).norm_sqr() + (found.factor - planted.factor).norm_sqr()
                < 1e-12
        );
    }
}
