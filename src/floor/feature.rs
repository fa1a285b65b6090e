//! A patch of the keyframe: where it is taken, and where another frame shows it.

use super::album::KeptFrame;
use super::consensus::{Flow, PATCH_GATE};
use super::homography::{ViewPair, WarpStep, warp_matrix};
use super::patch::{Patch, PatchMatch, REACH_PX};
use crate::camera::frame::Frame;
use crate::camera::{Camera, Projected};
use crate::geometry::{Pose, motion};
use nalgebra::{Matrix2, Matrix3, SMatrix, Vector2, Vector3};

/// Root mean square gradients, in grey levels a pixel. A patch under the first is not worth
/// following. One over the second is more than noise, so if it is not found again, that speaks
/// against the motion.
const FAINT: f64 = 0.4;
const STRONG: f64 = 4.0;
/// No match is better than this, in its level's pixels.
const MATCH_SIGMA_PX: f64 = 0.08;
/// An uneven floor and an imperfect lens change each patch's shift by about this share.
const SHIFT_SIGMA: f64 = 0.005;
/// A ray that meets the floor at a smaller sine than this is of no use.
const LEAST_SINE: f64 = 0.15;
/// An edge within this sine of a direction may lie along it.
const ALONG_SINE: f64 = 0.2;

/// A camera, and the seconds that its shutter takes from the first row to the last.
#[derive(Clone, Copy)]
pub struct Imager<'a> {
    pub camera: &'a Camera,
    pub readout_s: f64,
}

impl Imager<'_> {
    fn row_time_s(&self, row: f64) -> f64 {
        self.readout_s * (row / (self.camera.height - 1) as f64 - 0.5)
    }
}

#[derive(Clone)]
pub struct Feature {
    pub level: usize,
    /// In the whole frame's pixels.
    pub pixel: Vector2<f64>,
    /// Its line of sight in the keyframe's camera, and how that changes with the pixel.
    origin: Vector3<f64>,
    direction: Vector3<f64>,
    per_pixel: SMatrix<f64, 3, 2>,
    pub is_strong: bool,
    pub standing: Standing,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// It has moved unlike the floor, as a shadow, a reflection or a box does. It has no vote.
    Stray,
    /// Nothing speaks against it.
    Unproven,
    /// It has moved as only the floor does.
    Proven,
}

impl Feature {
    /// One in each cell of a grid over each level, from the coarsest to the finest.
    pub fn all_in(picture: &KeptFrame, imager: Imager) -> Vec<Self> {
        let mut features = Vec::new();
        for level in picture.levels().rev() {
            for place in textured_places(&picture.level(level)) {
                features.extend(Self::at(&place, level, picture, imager));
            }
        }
        features
    }

    fn at(
        place: &TexturedPlace,
        level: usize,
        picture: &KeptFrame,
        imager: Imager,
    ) -> Option<Self> {
        let pixel = from_level(&place.centre, level);
        let ray = imager.camera.unproject(&pixel)?;
        let projection = imager.camera.project_with_jacobian(&ray)?.jacobian;
        let slope = projection.fixed_columns::<2>(0).try_inverse()?;
        let when_read = motion(&(picture.twist * imager.row_time_s(pixel.y)));
        let rotation = when_read.rotation.to_rotation_matrix();
        Some(Self {
            level,
            pixel,
            origin: when_read.translation.vector,
            direction: rotation * ray,
            per_pixel: rotation.matrix().fixed_columns::<2>(0) * slope,
            is_strong: place.gradient > STRONG,
            standing: Standing::Unproven,
        })
    }

    pub fn votes(&self) -> bool {
        self.standing != Standing::Stray
    }

    /// Whether it speaks for or against a motion: it was found, or is too strong to be missed.
    pub fn counts(&self, tracking: &Tracking) -> bool {
        match tracking {
            Tracking::OutOfView => false,
            Tracking::Missing => self.is_strong,
            Tracking::Found(..) => true,
        }
    }

    /// From its centre to its edge, in the whole frame's pixels.
    pub fn radius_px(&self) -> f64 {
        4.0 * zoom(self.level)
    }
}

fn to_level(pixel: &Vector2<f64>, level: usize) -> Vector2<f64> {
    (pixel.add_scalar(0.5) / zoom(level)).add_scalar(-0.5)
}

fn from_level(pixel: &Vector2<f64>, level: usize) -> Vector2<f64> {
    (pixel.add_scalar(0.5) * zoom(level)).add_scalar(-0.5)
}

fn zoom(level: usize) -> f64 {
    f64::from(1 << level)
}

struct TexturedPlace {
    centre: Vector2<f64>,
    /// The root mean square.
    gradient: f64,
    worth: f64,
}

impl TexturedPlace {
    fn at(image: &Frame, centre: Vector2<f64>) -> Option<Self> {
        /// An edge fixes one direction, and counts for this share of a corner.
        const EDGE_WORTH: f64 = 0.1;
        let texture = Patch::read(image, &centre, &Matrix2::identity())?.texture();
        let worth = texture.determinant().max(0.0).sqrt() + EDGE_WORTH * texture.trace();
        Some(Self { centre, gradient: texture.trace().sqrt(), worth })
    }
}

/// The best-textured place in each cell of a grid over the image.
fn textured_places(image: &Frame) -> Vec<TexturedPlace> {
    const MOST_CELLS: f64 = 70.0;
    const LEAST_CELL_PX: f64 = 6.0;
    let size = Vector2::new(image.width, image.height).cast::<f64>();
    let room = size.add_scalar(-1.0 - 2.0 * REACH_PX);
    let side = (room.product() / MOST_CELLS).sqrt().max(LEAST_CELL_PX);
    let [columns, rows] = [room.x, room.y].map(|length| (length / side).ceil() as usize);
    let cell = Vector2::new(room.x / columns as f64, room.y / rows as f64);
    let tries = (side / 8.0).ceil().min(3.0) as usize;
    let mut places = Vec::new();
    for index in 0..columns * rows {
        let corner = Vector2::new(index % columns, index / columns).cast::<f64>();
        let candidates = (0..tries * tries).filter_map(|inner| {
            let within = Vector2::new(inner % tries, inner / tries).cast().add_scalar(0.5);
            let centre = (corner + within / tries as f64).component_mul(&cell);
            TexturedPlace::at(image, centre.add_scalar(REACH_PX))
        });
        let best = candidates.max_by(|a, b| a.worth.total_cmp(&b.worth));
        places.extend(best.filter(|best| best.gradient > FAINT));
    }
    places
}

/// What became of a feature in another frame.
#[derive(Clone, Copy)]
#[expect(clippy::large_enum_variant, reason = "most features are found; a box would allocate")]
pub enum Tracking {
    OutOfView,
    Missing,
    /// The match is in the whole frame's pixels.
    Found(PatchMatch, Flow),
}

impl Tracking {
    pub fn flow(&self) -> Option<&Flow> {
        if let Self::Found(_, flow) = self { Some(flow) } else { None }
    }

    /// Whether its match would show this warp, which an edge does not if it is moved along itself.
    pub fn sees(&self, warp: &WarpStep) -> bool {
        self.flow().is_some_and(|flow| {
            (flow.seen_jacobian * warp).norm() > ALONG_SINE * (flow.pixel_jacobian * warp).norm()
        })
    }

    /// Whether it was found so far from this pixel that its gate spans little of the way. An edge
    /// that lies along that way could be at either end.
    pub fn is_away_from(&self, pixel: &Vector2<f64>) -> bool {
        const GATES: f64 = 3.0;
        let Self::Found(found, _) = self else { return false };
        let way = found.centre - pixel;
        found.whitening.row_iter().any(|normal| {
            let sigmas = normal.tr_dot(&way).abs();
            sigmas > GATES * PATCH_GATE.sqrt() && sigmas > ALONG_SINE * normal.norm() * way.norm()
        })
    }
}

/// Where a feature should appear, and the derivatives of that by the warp and by its pixel in the
/// keyframe.
pub struct Landing {
    pub pixel: Vector2<f64>,
    pub by_warp: SMatrix<f64, 2, 8>,
    by_pixel: Matrix2<f64>,
}

/// The way of the keyframe's features, over the floor, into another frame.
#[derive(Clone, Copy)]
pub struct Transfer<'a> {
    pub key: KeptFrame<'a>,
    other: KeptFrame<'a>,
    imager: Imager<'a>,
    other_from_key: Pose,
    rotation: Matrix3<f64>,
    /// The floor's, in the keyframe's camera.
    nearness: Vector3<f64>,
}

impl<'a> Transfer<'a> {
    pub fn new(
        key: KeptFrame<'a>,
        other: KeptFrame<'a>,
        imager: Imager<'a>,
        views: &ViewPair,
    ) -> Self {
        let other_from_key = views.now.inv_mul(&views.key);
        let ground = views.ground.seen_from(views.key.translation.vector);
        Self {
            key,
            other,
            imager,
            other_from_key,
            rotation: other_from_key.rotation.to_rotation_matrix().into_inner(),
            nearness: views.key.rotation.inverse() * ground.nearness,
        }
    }

    pub fn land(&self, feature: &Feature, warp: &WarpStep) -> Option<Landing> {
        let descent = self.nearness.dot(&feature.direction);
        let range = (1.0 - self.nearness.dot(&feature.origin)) / descent;
        let is_steep = descent > LEAST_SINE * self.nearness.norm() * feature.direction.norm();
        (is_steep && range > 0.0).then_some(())?;
        let on_floor = feature.origin + feature.direction * range;
        let point = self.rotation * on_floor + self.other_from_key.translation.vector;
        let warp = warp_matrix(warp);
        let mut warped = warp * point;
        if self.imager.readout_s != 0.0 {
            let twist = &self.other.twist;
            let time_s = self.imager.row_time_s(self.imager.camera.project(&warped)?.y);
            warped -= (twist.xyz() + twist.fixed_rows::<3>(3).cross(&warped)) * time_s;
        }
        let Projected { pixel, jacobian } = self.imager.camera.project_with_jacobian(&warped)?;
        let by_warp = SMatrix::from_fn(|row, entry| jacobian[(row, entry % 3)] * point[entry / 3]);
        let slide = feature.direction * (self.nearness.tr_mul(&feature.per_pixel) / descent);
        let by_pixel = jacobian * warp * (self.rotation * (feature.per_pixel - slide)) * range;
        Some(Landing { pixel, by_warp, by_pixel })
    }

    /// Looks for a feature near where a `warp` puts it.
    pub fn look(&self, feature: &Feature, warp: &WarpStep) -> Tracking {
        let level = feature.level;
        let image = self.other.level(level);
        let Some(landing) = self.land(feature, warp) else { return Tracking::OutOfView };
        let start = to_level(&landing.pixel, level);
        let last = Vector2::new(image.width, image.height).cast::<f64>().add_scalar(-1.0);
        if start.inf(&(last - start)).min() <= REACH_PX {
            return Tracking::OutOfView;
        }
        let shift_px = (landing.pixel - feature.pixel).norm() / zoom(level);
        let find = || {
            let axes = landing.by_pixel.try_inverse()?;
            let place = to_level(&feature.pixel, level);
            let patch = Patch::read(&self.key.level(level), &place, &axes)?;
            patch.find(&image, &start, MATCH_SIGMA_PX.hypot(SHIFT_SIGMA * shift_px))
        };
        let Some(PatchMatch { centre, whitening }) = find() else { return Tracking::Missing };
        let centre = from_level(&centre, level);
        let whitening = whitening / zoom(level);
        let mut normals = whitening;
        for mut normal in normals.row_iter_mut() {
            normal.try_normalize_mut(0.0);
        }
        let jacobian = whitening * landing.by_warp;
        let flow = Flow {
            jacobian,
            residual: whitening * (landing.pixel - centre) - jacobian * warp,
            pixel_jacobian: landing.by_warp,
            seen_jacobian: normals * landing.by_warp,
            is_proven: feature.standing == Standing::Proven,
        };
        Tracking::Found(PatchMatch { centre, whitening }, flow)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::camera::pyramid::Pyramid;
    use crate::floor::homography::Ground;
    use crate::geometry::numeric::assert_jacobian;
    use crate::geometry::{moved, pose_from_rpy};
    use crate::testing::{TestRig, above};

    #[test]
    fn a_landing_and_its_jacobians_agree() {
        let rig = TestRig::new();
        let grey = rig.film(&[above(0.9, [0.0; 3])]).remove(0);
        let picture = KeptFrame {
            frame: grey.frame(),
            pyramid: &Pyramid::default(),
            twist: Default::default(),
        };
        let imager = Imager { camera: &rig.camera, readout_s: 0.0 };
        let key = above(0.9, [0.1, -0.2, 0.7]) * rig.setup.camera.mount.body_from_sensor;
        let views = ViewPair {
            key,
            now: key * pose_from_rpy([0.15, 0.02, -0.1], [0.02, 0.03, 0.1]),
            ground: Ground {
                anchor: Vector3::new(1.0, 2.0, 1.1),
                nearness: Vector3::new(0.03, 0.1, -0.9),
            },
        };
        let land = |views: ViewPair, offset: Vector2<f64>, warp: WarpStep| {
            let place = TexturedPlace {
                centre: Vector2::new(90.0, 70.0) + offset,
                gradient: 0.0,
                worth: 0.0,
            };
            let feature = Feature::at(&place, 0, &picture, imager).unwrap();
            Transfer::new(picture, picture, imager, &views).land(&feature, &warp).unwrap()
        };
        let pixel = |views: ViewPair| land(views, Vector2::zeros(), WarpStep::zeros()).pixel;
        let Landing { by_warp, by_pixel, .. } = land(views, Vector2::zeros(), WarpStep::zeros());
        let jacobians = views.jacobians();

        assert_jacobian(&by_warp, |warp| land(views, Vector2::zeros(), warp).pixel);
        assert_jacobian(&(by_pixel * 1e3), |offset| {
            land(views, offset * 1e3, WarpStep::zeros()).pixel
        });
        assert_jacobian(&(by_warp * jacobians.by_key), |step| {
            pixel(ViewPair { key: moved(&key, step), ..views })
        });
        assert_jacobian(&(by_warp * jacobians.by_now), |step| {
            pixel(ViewPair { now: moved(&views.now, step), ..views })
        });
        assert_jacobian(&(by_warp * jacobians.by_ground), |step| {
            let ground = Ground { nearness: views.ground.nearness + step, ..views.ground };
            pixel(ViewPair { ground, ..views })
        });
    }
}
