//! Renders a scene by casting each pixel's rays through the lens.

use super::scene::{CLEAR, Decal, FourCells, Scene, Shadows};
use crate::camera::Camera;
use crate::camera::lanes::{Eight, load, splat};
use crate::error::{Context, Result};
use crate::estimate::model::readout_motion::share_of_row;
use crate::formats::image::Grey;
use crate::geometry::Pose;
use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, f32x8};
use nalgebra::{Matrix3, Point3, Vector2, Vector3};
use opencv::core::{Mat, MatTraitConstManual, Size};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use std::ops::Range;

/// No picture has a detail narrower than this, so a smaller pixel with like corners is flat.
const FINEST: f32 = 0.14;

#[derive(Clone, Copy, Debug)]
pub struct Optics {
    /// The standard deviation of the lens's blur.
    pub blur_px: f64,
    pub exposure_s: f64,
    /// From the first row to the last.
    pub readout_s: f64,
    /// The standard deviation of the sensor's noise, in grey levels.
    pub noise: f64,
    pub shadows: Option<Shadows>,
}

pub struct Renderer<'a> {
    camera: &'a Camera,
    /// The rays through the pixels' corners, as x and y apart, and their centres; NaN where the
    /// lens has none.
    corners: [Vec<f32>; 2],
    centres: Vec<Vector3<f32>>,
}

#[derive(Clone, Copy)]
struct DecalCorner {
    point: Vector2<f32>,
    grey: f32,
}

impl<'a> Renderer<'a> {
    pub fn new(camera: &'a Camera) -> Self {
        let rays = |extra: usize| -> Vec<Vector3<f32>> {
            let pixels = (0..camera.height + extra).flat_map(|row| {
                (0..camera.width + extra).map(move |column| Vector2::new(column, row))
            });
            let ray = |pixel: Vector2<usize>| {
                camera.unproject(&pixel.cast::<f64>().add_scalar(-0.5 * extra as f64))
            };
            pixels
                .map(|pixel| ray(pixel).map_or(Vector3::repeat(f32::NAN), Vector3::cast))
                .collect()
        };
        let corners = rays(1);
        // The padding lets the last row be read eight at a time.
        let corners =
            [0, 1].map(|axis| corners.iter().map(|ray| ray[axis]).chain([0.0; 8]).collect());
        Self { camera, corners, centres: rays(0) }
    }

    /// `map_from_camera` gives the pose at a time, in seconds from the middle of the middle row's
    /// exposure.
    pub fn photograph(
        &self,
        scene: &Scene,
        map_from_camera: impl Fn(f64) -> Pose,
        optics: &Optics,
        seed: u64,
    ) -> Result<Grey<'static>> {
        const SMEAR_STEP_PX: f64 = 0.7;
        const MOST_INSTANTS: usize = 16;
        let first = map_from_camera(-optics.exposure_s / 2.0);
        let last = map_from_camera(optics.exposure_s / 2.0);
        let travel = (first.translation.vector - last.translation.vector).norm()
            / first.translation.z.abs().max(0.1);
        let smear_px = self.camera.focal_px() * (first.rotation.angle_to(&last.rotation) + travel);
        let instants = ((smear_px / SMEAR_STEP_PX).ceil() as usize).clamp(1, MOST_INSTANTS);
        let mut random = SmallRng::seed_from_u64(seed);
        let mut light = vec![0.0; self.camera.width * self.camera.height];
        for instant in 0..instants {
            let time_s = optics.exposure_s * ((instant as f64 + 0.5) / instants as f64 - 0.5);
            let count = if optics.readout_s == 0.0 { 1 } else { 2 * self.camera.height + 1 };
            let pose = |half: usize| {
                map_from_camera(
                    time_s
                        + optics.readout_s * share_of_row(self.camera, (half as f64 - 1.0) / 2.0),
                )
            };
            let sharp = self.sharp(scene, &RowPoses((0..count).map(pose).collect()), &mut random);
            for (sum, grey) in light.iter_mut().zip(sharp) {
                *sum += grey / instants as f32;
            }
        }
        if let Some(shadows) = &optics.shadows {
            let floor = Homography::new(&map_from_camera(0.0), 1.0);
            for (grey, ray) in light.iter_mut().zip(&self.centres) {
                *grey *= shadows.light_at(floor.hit(ray).into());
            }
        }
        if optics.blur_px > 0.0 {
            light = self.blurred(&light, optics.blur_px).about("OpenCV")?;
        }
        let pixels = light.iter().map(|grey| {
            (grey + optics.noise as f32 * random.sample::<f32, _>(StandardNormal) + 0.5) as u8
        });
        Grey::new(pixels.collect(), self.camera.width, self.camera.height)
    }

    fn blurred(&self, light: &[f32], sigma: f64) -> opencv::Result<Vec<f32>> {
        let sharp = Mat::new_rows_cols_with_data(
            self.camera.height as i32,
            self.camera.width as i32,
            light,
        )?;
        let mut blurred = Mat::default();
        opencv::imgproc::gaussian_blur_def(&sharp, &mut blurred, Size::default(), sigma)?;
        Ok(blurred.data_typed()?.to_vec())
    }

    fn sharp(&self, scene: &Scene, poses: &RowPoses, random: &mut SmallRng) -> Vec<f32> {
        let width = self.camera.width;
        let mut image = vec![scene.floor.grey; width * self.camera.height];
        for (row, greys) in
            image.chunks_mut(width).enumerate().filter(|_| scene.floor.scribbles.is_some())
        {
            let floor = Homography::new(poses.centre(row), 1.0);
            let points: Vec<Vector2<f32>> =
                self.centres[row * width..][..width].iter().map(|ray| floor.hit(ray)).collect();
            let on_the_floor =
                greys.iter_mut().zip(points).filter(|(_, point)| point.x.is_finite());
            for (grey, point) in on_the_floor {
                *grey = scene.floor.grey_at(point.into());
            }
        }
        let may_show = |decal: &&Decal| {
            poses.extremes().any(|pose| self.may_show(decal, &pose.inv_mul(&decal.map_from_decal)))
        };
        let mut visible: Vec<_> = scene.decals.iter().filter(may_show).collect();
        let range = |decal: &Decal| {
            (decal.map_from_decal.translation.vector - poses.top(0).translation.vector).norm()
        };
        visible.sort_by(|a, b| range(b).total_cmp(&range(a)));
        for decal in visible {
            dispatch!(Level::new(), simd => self.paint(simd, &mut image, decal, poses, random));
        }
        image
    }

    fn may_show(&self, decal: &Decal, camera_from_decal: &Pose) -> bool {
        let centre = camera_from_decal.translation.vector;
        let spread = self.camera.corner_radius();
        let faces_camera = (camera_from_decal.rotation * Vector3::z()).dot(&centre) < 0.0;
        faces_camera
            && centre.xy().norm() - centre.z * spread < 1.5 * decal.half_side * spread.hypot(1.0)
    }

    #[inline(always)]
    fn paint<S: Simd>(
        &self,
        simd: S,
        image: &mut [f32],
        decal: &Decal,
        poses: &RowPoses,
        random: &mut SmallRng,
    ) {
        let plane = |map_from_camera: &Pose| {
            Homography::new(&decal.map_from_decal.inv_mul(map_from_camera), decal.half_side)
        };
        let [columns, rows] = self.bounds(decal, poses);
        let lattice = Lattice::new();
        let width = self.camera.width;
        let mut above = Vec::new();
        let mut below = Vec::new();
        self.corner_row(
            simd,
            decal,
            &plane(poses.top(rows.start)),
            rows.start,
            &columns,
            &mut above,
        );
        for row in rows {
            self.corner_row(simd, decal, &plane(poses.top(row + 1)), row + 1, &columns, &mut below);
            let plane = plane(poses.centre(row));
            let pixels = image[row * width..][columns.clone()]
                .iter_mut()
                .zip(&self.centres[row * width..][columns.clone()]);
            for ((grey, centre), (top, bottom)) in
                pixels.zip(above.windows(2).zip(below.windows(2)))
            {
                let across =
                    (top[1].point - top[0].point + bottom[1].point - bottom[0].point) / 2.0;
                let down = (bottom[0].point - top[0].point + bottom[1].point - top[1].point) / 2.0;
                let is_small =
                    (across.x.abs() + down.x.abs()).max(across.y.abs() + down.y.abs()) < FINEST;
                if !is_small || [top[1].grey, bottom[0].grey, bottom[1].grey] != [top[0].grey; 3] {
                    *grey = lattice.mean(
                        simd,
                        decal,
                        [plane.hit(centre), across, down],
                        *grey,
                        random.random(),
                    );
                } else if top[0].grey != CLEAR {
                    *grey = top[0].grey;
                }
            }
            std::mem::swap(&mut above, &mut below);
        }
    }

    /// Where the top corners of some pixels of one row lie on a decal, and its greys there.
    #[inline(always)]
    fn corner_row<S: Simd>(
        &self,
        simd: S,
        decal: &Decal,
        plane: &Homography,
        row: usize,
        columns: &Range<usize>,
        corners: &mut Vec<DecalCorner>,
    ) {
        corners.clear();
        for column in (columns.start..=columns.end).step_by(8) {
            let first = row * (self.camera.width + 1) + column;
            let x = &self.corners[0][first..][..8];
            let y = &self.corners[1][first..][..8];
            let points = plane.hits([f32x8::from_slice(simd, x), f32x8::from_slice(simd, y)]);
            let [x, y, greys]: [Eight; 3] =
                [points[0].into(), points[1].into(), decal.greys(points).into()];
            corners.extend((0..8).map(|lane| DecalCorner {
                point: Vector2::new(x[lane], y[lane]),
                grey: greys[lane],
            }));
        }
    }

    /// The columns and rows that a decal may touch.
    fn bounds(&self, decal: &Decal, poses: &RowPoses) -> [Range<usize>; 2] {
        let size = Vector2::new(self.camera.width, self.camera.height);
        let steps = || (-4..=4).map(|step| f64::from(step) / 4.0 * decal.half_side);
        let mut low = Vector2::repeat(f64::MAX);
        let mut high = Vector2::repeat(f64::MIN);
        let seen_from = |map_from_camera: &Pose| {
            let camera_from_decal = map_from_camera.inv_mul(&decal.map_from_decal);
            steps()
                .flat_map(move |x| steps().map(move |y| camera_from_decal * Point3::new(x, y, 0.0)))
        };
        for point in poses.extremes().flat_map(seen_from) {
            // A point beyond the image's corners is drawn in to them, where the lens model still
            // holds.
            let ray = (point.coords.xy() / point.z)
                .cap_magnitude(0.999 * self.camera.corner_radius())
                .push(1.0);
            let Some(pixel) = self.camera.project(&ray).filter(|_| point.z > 0.0) else {
                return [0..size.x, 0..size.y];
            };
            low = low.inf(&pixel);
            high = high.sup(&pixel);
        }
        let slack = 2.0 + 0.02 * (high - low).max();
        [0, 1].map(|axis| {
            ((low[axis] - slack) as usize).min(size[axis])
                ..((high[axis] + slack) as usize).min(size[axis])
        })
    }
}

/// `map_from_camera` at the top and at the centre of each row, or once for a global shutter.
struct RowPoses(Vec<Pose>);

impl RowPoses {
    fn top(&self, row: usize) -> &Pose {
        &self.0[(2 * row).min(self.0.len() - 1)]
    }

    fn centre(&self, row: usize) -> &Pose {
        &self.0[(2 * row + 1).min(self.0.len() - 1)]
    }

    /// The first, the middle and the last.
    fn extremes(&self) -> impl Iterator<Item = &Pose> {
        self.0.iter().step_by((self.0.len() / 2).max(1))
    }
}

/// A Fibonacci lattice over one pixel, whose points fall evenly across an edge at any angle.
struct Lattice {
    /// Each point's x, y and weight. The last lane is spare.
    batches: [[Eight; 3]; 7],
}

impl Lattice {
    const POINTS: usize = 55;
    const LATTICE_STRIDE: usize = 34;

    fn new() -> Self {
        let point = |index: usize| {
            [index, index * Self::LATTICE_STRIDE % Self::POINTS, usize::from(index < Self::POINTS)]
        };
        let lanes = |batch: usize, part: usize| {
            std::array::from_fn(|lane| point(8 * batch + lane)[part] as f32)
        };
        let share = |batch: usize, part: usize| {
            lanes(batch, part).map(|step: f32| step / Self::POINTS as f32)
        };
        Self {
            batches: std::array::from_fn(|batch| {
                [share(batch, 0), share(batch, 1), lanes(batch, 2)]
            }),
        }
    }

    /// The mean grey of a pixel with this centre and these sides. Shifted anew in each pixel, the
    /// lattice leaves noise, and no pattern along an edge.
    #[inline(always)]
    fn mean<S: Simd>(
        &self,
        simd: S,
        decal: &Decal,
        [centre, across, down]: [Vector2<f32>; 3],
        behind: f32,
        shift: [f32; 2],
    ) -> f32 {
        let reach_x = across.x.abs() + down.x.abs();
        let reach_y = across.y.abs() + down.y.abs();
        // A small pixel touches four cells at most, and choosing among them is far quicker than
        // looking up.
        let cells = decal
            .four_cells([centre.x - reach_x / 2.0, centre.y - reach_y / 2.0])
            .filter(|_| reach_x.max(reach_y) < FINEST);
        let mut sum = splat(simd, 0.0);
        for [x, y, weight] in &self.batches {
            let right = (load(simd, x) + shift[0]).fract() - 0.5;
            let low = (load(simd, y) + shift[1]).fract() - 0.5;
            let x = right * across.x + centre.x + low * down.x;
            let y = right * across.y + centre.y + low * down.y;
            let greys = match cells {
                Some(FourCells { border: meeting, greys: [first, second, third, fourth] }) => {
                    let left = x.simd_lt(meeting[0]);
                    let lower = left.select(f32x8::splat(simd, first), f32x8::splat(simd, second));
                    y.simd_lt(meeting[1]).select(
                        lower,
                        left.select(f32x8::splat(simd, third), f32x8::splat(simd, fourth)),
                    )
                }
                None => decal.greys([x, y]),
            };
            sum +=
                greys.simd_eq(CLEAR).select(f32x8::splat(simd, behind), greys) * load(simd, weight);
        }
        sum.reduce_sum() / Self::POINTS as f32
    }
}

/// The plane z = 0 of some frame, as a camera sees it.
struct Homography {
    plane_from_camera: Matrix3<f32>,
    eye: Vector3<f32>,
}

impl Homography {
    /// Points come in units of `unit_m`.
    fn new(plane_from_camera: &Pose, unit_m: f64) -> Self {
        Self {
            plane_from_camera: plane_from_camera.rotation.to_rotation_matrix().into_inner().cast(),
            eye: (plane_from_camera.translation.vector / unit_m).cast(),
        }
    }

    /// [`Homography::hit`] for eight rays with z = 1.
    #[inline(always)]
    fn hits<S: Simd>(&self, [x, y]: [f32x8<S>; 2]) -> [f32x8<S>; 2] {
        let turn = &self.plane_from_camera;
        let distance = -self.eye.z / (x * turn.m31 + y * turn.m32 + turn.m33);
        let distance = distance.simd_gt(0.0).select(distance, f32x8::splat(x.simd, f32::NAN));
        [
            (x * turn.m11 + y * turn.m12 + turn.m13) * distance + self.eye.x,
            (x * turn.m21 + y * turn.m22 + turn.m23) * distance + self.eye.y,
        ]
    }

    /// Where a ray meets the plane; NaN if it does not.
    fn hit(&self, ray: &Vector3<f32>) -> Vector2<f32> {
        let direction = self.plane_from_camera * ray;
        let distance = -self.eye.z / direction.z;
        self.eye.xy() + direction.xy() * if distance > 0.0 { distance } else { f32::NAN }
    }
}
