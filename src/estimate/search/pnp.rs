//! First guesses at the pose from detected corners: OpenCV's PnP, refined by Gauss–Newton.

use super::Match;
use crate::camera::{Camera, Projected};
use crate::geometry::solver::{
    DampedStep, Linearization, NormalEquations, Problem, Stepped, minimize,
};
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

/// A group of tags that agree with each other.
pub struct Consensus {
    pub camera_from_map: Pose,
    /// For each match, whether it is in the group.
    pub members: Vec<bool>,
}

/// A pose at which the corners' cost is least.
pub struct Refined {
    pub camera_from_map: Pose,
    /// In px².
    pub cost: f64,
}

/// The largest group. Tags in `tried` do not start one. No choice is random.
pub fn solve(matches: &[Match], tried: &[bool], camera: &Camera) -> Option<Consensus> {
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
    let camera_from_map = *planar_solutions(&group, camera).first()?;
    Some(Consensus { camera_from_map, members: best })
}

/// Whether most of the tags would agree if each were turned by half a turn, and do not as they are.
pub fn fit_only_upside_down(matches: &[Match], camera: &Camera) -> bool {
    let most_agree = |matches: &[Match]| {
        let consensus = solve(matches, &vec![false; matches.len()], camera);
        let members = consensus.map_or(Vec::new(), |consensus| consensus.members);
        2 * members.iter().filter(|member| **member).count() > matches.len()
    };
    let turned = |found: &Match| Match { tag: found.tag.upside_down(), ..*found };
    !most_agree(matches) && most_agree(&matches.iter().map(turned).collect::<Vec<_>>())
}

/// One tag's two poses, straight from its warp, whose first two columns are the tag's axes.
fn rough_solutions(Match { tag, seen }: &Match) -> [Pose; 2] {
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
    let mirrored = mirror(&first.camera_from_map, matches.iter().map(|found| &found.tag));
    let mut solutions = vec![first];
    solutions.extend(refined(mirrored));
    solutions.sort_by(|a, b| a.cost.total_cmp(&b.cost));
    solutions.iter().map(|solution| solution.camera_from_map).collect()
}

/// The nearest minimum to a `start`.
pub fn refine(matches: &[Match], camera: &Camera, start: Pose) -> Option<Refined> {
    let solution = minimize(&Reprojection { matches, camera }, start, TOLERANCE_PX2)?;
    Some(Refined { camera_from_map: solution.state, cost: solution.cost })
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
    let mut sum = Vector3::zeros();
    let mut count = 0.0;
    for tag in tags {
        sum += tag.centre().coords;
        count += 1.0;
    }
    camera_from_map * Point3::from(sum / count)
}

/// How many times as large as mapped the tags are, judged by the distances between them, if most
/// pairs agree. It needs no joint pose, so it works however wrong the size is.
pub fn size_ratio(matches: &[Match]) -> Option<f64> {
    let largest = || matches.iter().take(MOST_SEEDS);
    let mapped: Vec<_> = largest().map(|found| found.tag.centre()).collect();
    let seen: Vec<_> =
        largest().map(|found| rough_solutions(found)[0] * found.tag.centre()).collect();
    let mut ratios = Vec::new();
    for one in 0..mapped.len() {
        for other in 0..one {
            ratios.push((mapped[one] - mapped[other]).norm() / (seen[one] - seen[other]).norm());
        }
    }
    let ratio = median(ratios.iter().copied());
    let scatter = median(ratios.iter().map(|other| (other / ratio - 1.0).abs()));
    (ratios.len() >= 3 && scatter < MOST_RATIO_SCATTER).then_some(ratio)
}

/// Whether `other` is about where the pose from `seed` alone puts it.
fn agrees(camera_from_map: &Pose, seed: &Match, Match { tag, seen }: &Match) -> bool {
    let half_diagonal = 0.5 * (seen.rays[0] - seen.rays[2]).norm();
    let swing_m = SEED_TILT * (tag.centre() - seed.tag.centre()).norm();
    tag.corners().iter().zip(&seen.rays).all(|(corner, ray)| {
        let point = camera_from_map * corner;
        point.z > 0.0 && (point.coords / point.z - ray).norm() < half_diagonal + swing_m / point.z
    })
}

fn opencv_pose(matches: &[Match]) -> Option<Pose> {
    // In the first tag's frame and units, OpenCV's thresholds hold for any map.
    let first = matches.first()?.tag;
    let local =
        |corner: Point3<f64>| first.map_from_tag.inverse_transform_point(&corner) / first.size;
    let points: Vector<Point3d> = matches
        .iter()
        .flat_map(|found| found.tag.corners())
        .map(local)
        .map(|p| Point3d::new(p.x, p.y, p.z))
        .collect();
    let rays: Vector<Point2d> = matches
        .iter()
        .flat_map(|found| found.seen.rays)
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

    fn linearize(&self, camera_from_map: &Pose) -> Option<Linearization<Self::Linear>> {
        let mut normal = NormalEquations::default();
        for Match { tag, seen } in self.matches {
            for (corner, pixel) in tag.corners().iter().zip(&seen.corners) {
                let point = (camera_from_map * corner).coords;
                let Projected { pixel: projected, jacobian } =
                    self.camera.project_with_jacobian(&point)?;
                normal.add(&(jacobian * motion_jacobian(&point)), &(projected - pixel), 1.0);
            }
        }
        Some(Linearization { cost: normal.squares, linear: normal })
    }

    fn step(
        &self,
        camera_from_map: &Pose,
        normal: &Self::Linear,
        damping: f64,
    ) -> Option<Stepped<Pose>> {
        normal
            .solve(damping)
            .map(|DampedStep { step, gain }| Stepped { to: motion(&step) * camera_from_map, gain })
    }
}
