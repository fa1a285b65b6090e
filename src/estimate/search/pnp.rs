//! First guesses at the pose from detected corners: OpenCV's PnP, refined by Gauss–Newton.

use super::Match;
use crate::camera::Camera;
use crate::geometry::solver::{NormalEquations, Problem, minimize};
use crate::geometry::statistics::median;
use crate::geometry::{Pose, motion, motion_jacobian};
use crate::map::Tag;
use nalgebra::{Point3, UnitQuaternion, Vector3};
use opencv::calib3d::{SOLVEPNP_SQPNP, solve_pnp};
use opencv::core::{Mat, Point2d, Point3d, Vector};

/// The largest tags are enough to find a majority, and to judge the size.
const MOST_SEEDS: usize = 12;
/// A step that lowers the corners' cost by less than this is the last.
const TOLERANCE_PX2: f64 = 1e-3;
/// Ratios of distances that scatter by more than this share come from moved tags, and not from one
/// wrong size.
const MOST_RATIO_SCATTER: f64 = 0.07;
/// One tag's tilt is good to about 10°, so its pose puts another within half of that tag's diagonal
/// plus this share of the distance between them.
const SEED_TILT: f64 = 0.15;

/// A guess at `camera_from_map` from the largest group of tags that agree with each other, and
/// that group's tags as a mask. Tags in `tried` do not start a group. No choice is random.
pub fn solve(matches: &[Match], tried: &[bool], camera: &Camera) -> Option<(Pose, Vec<bool>)> {
    let size = |group: &[bool]| group.iter().filter(|member| **member).count();
    let mut best = vec![false; matches.len()];
    for (seed, _) in matches.iter().zip(tried).filter(|(_, tried)| !**tried).take(MOST_SEEDS) {
        for pose in rough_solutions(seed) {
            let group: Vec<bool> = matches.iter().map(|other| agrees(&pose, seed, other)).collect();
            if size(&group) > size(&best) {
                best = group;
            }
        }
        if 2 * size(&best) > matches.len() {
            break;
        }
    }
    let group: Vec<Match> = matches
        .iter()
        .zip(&best)
        .filter(|(_, member)| **member)
        .map(|(member, _)| *member)
        .collect();
    Some((*planar_solutions(&group, camera).first()?, best))
}

/// Whether most of the tags would agree if each were turned by half a turn, and do not as they are.
pub fn fit_only_upside_down(matches: &[Match], camera: &Camera) -> bool {
    let most_agree = |matches: &[Match]| {
        let group = solve(matches, &vec![false; matches.len()], camera)
            .map_or(Vec::new(), |(_, group)| group);
        2 * group.iter().filter(|member| **member).count() > matches.len()
    };
    !most_agree(matches)
        && most_agree(
            &matches.iter().map(|(tag, seen)| (tag.upside_down(), *seen)).collect::<Vec<_>>(),
        )
}

/// One tag's two poses, straight from its warp, whose first two columns are the tag's axes.
fn rough_solutions((tag, seen): &Match) -> [Pose; 2] {
    let [x, y, centre] = [0, 1, 2].map(|column| seen.warp.0.column(column).into_owned());
    // Across the line of sight the axes are seen well. Their depths follow from their being square.
    let sight = centre.normalize();
    let x = x - sight * x.dot(&sight);
    let y = y - sight * y.dot(&sight);
    let xx = x.norm_squared();
    let yy = y.norm_squared();
    let xy = x.dot(&y);
    let length2 = (xx + yy) / 2.0 + ((xx - yy) / 2.0).hypot(xy);
    let depths = [(length2 - xx).max(0.0).sqrt(), (length2 - yy).max(0.0).sqrt().copysign(-xy)];
    [1.0, -1.0].map(|sign| {
        let x = (x + sight * (sign * depths[0])).normalize();
        let y = (y + sight * (sign * depths[1])).normalize();
        let rotation = UnitQuaternion::from_basis_unchecked(&[x, y, x.cross(&y)]);
        Pose::from_parts((centre * (tag.size / 2.0 / length2.sqrt())).into(), rotation)
            * tag.map_from_tag.inverse()
    })
}

/// The joint PnP solution and its mirror image, each refined, the better first.
pub fn planar_solutions(matches: &[Match], camera: &Camera) -> Vec<Pose> {
    let refined = |start| refine(matches, camera, start);
    let Some(first) = opencv_pose(matches).and_then(refined) else {
        return Vec::new();
    };
    let mut solutions = vec![first];
    solutions.extend(refined(mirror(&first.1, matches.iter().map(|(tag, _)| tag))));
    solutions.sort_by(|a, b| a.0.total_cmp(&b.0));
    solutions.into_iter().map(|(_, pose)| pose).collect()
}

/// The corners' cost in px², and the `camera_from_map` near `start` at which it is least.
pub fn refine(matches: &[Match], camera: &Camera, start: Pose) -> Option<(f64, Pose)> {
    minimize(&Reprojection { matches, camera }, start, TOLERANCE_PX2)
        .map(|solution| (solution.cost, solution.state))
}

/// The other pose from which a small, flat group of tags looks nearly the same: their plane tilted
/// as far the opposite way about the line of sight.
pub fn mirror<'a>(camera_from_map: &Pose, tags: impl Iterator<Item = &'a Tag> + Clone) -> Pose {
    let normals: Vector3<f64> = tags.clone().map(Tag::normal).sum();
    let centre = middle(camera_from_map, tags);
    let tilt = UnitQuaternion::rotation_between(&(camera_from_map * normals), &-centre.coords)
        .unwrap_or_default();
    Pose::rotation_wrt_point(tilt * tilt, centre) * camera_from_map
}

/// The mean of the tags' centres, in the camera's frame.
pub fn middle<'a>(camera_from_map: &Pose, tags: impl Iterator<Item = &'a Tag>) -> Point3<f64> {
    let (sum, count) = tags.fold((Vector3::zeros(), 0.0), |(sum, count), tag| {
        (sum + tag.centre().coords, count + 1.0)
    });
    camera_from_map * Point3::from(sum / count)
}

/// How many times as large as mapped the tags are, judged by the distances between them, if most
/// pairs agree. It needs no joint pose, so it works however wrong the size is.
pub fn size_ratio(matches: &[Match]) -> Option<f64> {
    let place = |seen: &Match| (seen.0.centre(), rough_solutions(seen)[0] * seen.0.centre());
    let places: Vec<_> = matches.iter().take(MOST_SEEDS).map(place).collect();
    let pairs = places
        .iter()
        .enumerate()
        .flat_map(|(index, a)| places[..index].iter().map(move |b| (a, b)));
    let ratios: Vec<f64> = pairs.map(|(a, b)| (a.0 - b.0).norm() / (a.1 - b.1).norm()).collect();
    let ratio = median(ratios.iter().copied());
    let scatter = median(ratios.iter().map(|other| (other / ratio - 1.0).abs()));
    (ratios.len() >= 3 && scatter < MOST_RATIO_SCATTER).then_some(ratio)
}

/// Whether `other` is about where the pose from `seed` alone puts it.
fn agrees(camera_from_map: &Pose, seed: &Match, (tag, seen): &Match) -> bool {
    let half_diagonal = 0.5 * (seen.rays[0] - seen.rays[2]).norm();
    let swing_m = SEED_TILT * (tag.centre() - seed.0.centre()).norm();
    tag.corners().iter().zip(&seen.rays).all(|(corner, ray)| {
        let point = camera_from_map * corner;
        point.z > 0.0 && (point.coords / point.z - ray).norm() < half_diagonal + swing_m / point.z
    })
}

fn opencv_pose(matches: &[Match]) -> Option<Pose> {
    // In the first tag's frame and units, OpenCV's thresholds hold for any map.
    let first = matches.first()?.0;
    let local =
        |corner: Point3<f64>| first.map_from_tag.inverse_transform_point(&corner) / first.size;
    let points: Vector<Point3d> = matches
        .iter()
        .flat_map(|(tag, _)| tag.corners())
        .map(local)
        .map(|p| Point3d::new(p.x, p.y, p.z))
        .collect();
    let rays: Vector<Point2d> = matches
        .iter()
        .flat_map(|(_, seen)| seen.rays)
        .map(|ray| Point2d::new(ray.x, ray.y))
        .collect();
    let ideal = Mat::from_slice_2d(&[[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]]).ok()?;
    let mut rotation = Vector::<f64>::new();
    let mut translation = Vector::<f64>::new();
    let solved = solve_pnp(
        &points,
        &rays,
        &ideal,
        &opencv::core::no_array(),
        &mut rotation,
        &mut translation,
        false,
        SOLVEPNP_SQPNP,
    )
    .ok()?;
    let vector =
        |values: &Vector<f64>| <[f64; 3]>::try_from(values.as_slice()).ok().map(Vector3::from);
    let camera_from_tag = Pose::new(vector(&translation)? * first.size, vector(&rotation)?);
    solved.then(|| camera_from_tag * first.map_from_tag.inverse())
}

/// The corners' reprojection error as a function of `camera_from_map`.
pub struct Reprojection<'a> {
    pub matches: &'a [Match],
    pub camera: &'a Camera,
}

impl Problem for Reprojection<'_> {
    type State = Pose;
    type Linear = NormalEquations<6>;

    fn linearize(&self, camera_from_map: &Pose) -> Option<(f64, Self::Linear)> {
        let mut normal = NormalEquations::default();
        for (tag, seen) in self.matches {
            for (corner, pixel) in tag.corners().iter().zip(&seen.corners) {
                let point = (camera_from_map * corner).coords;
                let (projected, jacobian) = self.camera.project_with_jacobian(&point)?;
                normal.add(&(jacobian * motion_jacobian(&point)), &(projected - pixel), 1.0);
            }
        }
        Some((normal.squares, normal))
    }

    fn step(
        &self,
        camera_from_map: &Pose,
        normal: &Self::Linear,
        damping: f64,
    ) -> Option<(Pose, f64)> {
        normal.solve(damping).map(|(step, gain)| (motion(&step) * camera_from_map, gain))
    }
}
