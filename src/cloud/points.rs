//! A model of points. Each one's plane is found when a scan first comes near it.

use super::Surfel;
use crate::geometry::statistics::median;
use kiddo::SquaredEuclidean;
use kiddo::immutable::float::kdtree::ImmutableKdTree;
use nalgebra::{Matrix3, Rotation3, Vector3};
use rustc_hash::FxHashMap;
use std::num::NonZero;
use std::sync::OnceLock;

/// A plane is fitted to so many points, and to the larger number if that leaves its tilt more
/// uncertain than this.
const NEIGHBOURS: [usize; 2] = [10, 40];
const GOOD_TILT_RAD2: f64 = 0.15 * 0.15;
/// A normal that is known no better than this says nothing.
const WORST_TILT_RAD2: f64 = 1.0;

pub struct Points {
    points: Vec<Vector3<f64>>,
    normals: Vec<Vector3<f64>>,
    patches: Vec<OnceLock<Option<Surfel>>>,
    tree: ImmutableKdTree<f64, u32, 3, 32>,
    /// The tree holds the points turned askew, since it cannot split a plane that lies along its
    /// axes.
    askew: Rotation3<f64>,
}

impl Points {
    pub fn new(points: Vec<Vector3<f64>>, normals: Vec<Vector3<f64>>, most: usize) -> Self {
        let points =
            if normals.is_empty() && points.len() > most { thinned(&points, most) } else { points };
        let askew = Rotation3::from_euler_angles(0.1, 0.13, 0.17);
        let turned: Vec<[f64; 3]> = points.iter().map(|point| (askew * point).into()).collect();
        Self {
            patches: vec![OnceLock::new(); points.len()],
            tree: ImmutableKdTree::new_from_slice(&turned),
            points,
            normals,
            askew,
        }
    }

    pub fn near(&self, point: &Vector3<f64>) -> Option<Surfel> {
        let index =
            self.tree.nearest_one::<SquaredEuclidean>(&(self.askew * point).into()).item as usize;
        self.patch(index)
    }

    pub fn patch(&self, index: usize) -> Option<Surfel> {
        *self.patches.get(index)?.get_or_init(|| {
            self.given(index).or_else(|| {
                let first = self
                    .fitted(index, NEIGHBOURS[0])
                    .filter(|patch| patch.tilt_rad2 < GOOD_TILT_RAD2);
                first.or_else(|| self.fitted(index, NEIGHBOURS[1]))
            })
        })
    }

    /// The nearest first, which is the point itself.
    fn around(&self, index: usize, count: usize) -> Option<Vec<usize>> {
        let found = self.tree.nearest_n::<SquaredEuclidean>(
            &(self.askew * self.points[index]).into(),
            NonZero::new(count)?,
        );
        Some(found.iter().map(|neighbour| neighbour.item as usize).collect())
    }

    /// With the file's normal, whose noise shows in how the neighbours' differ.
    fn given(&self, index: usize) -> Option<Surfel> {
        /// Two normals differ about two axes, and the median of such a square is 0.7 of its mean.
        const MEDIAN_TO_VARIANCE: f64 = 1.0 / (4.0 * 0.7);
        let unit = |index: usize| {
            self.normals.get(index)?.try_normalize(1e-6).filter(|normal| normal.x.is_finite())
        };
        let normal = unit(index)?;
        let point = self.points[index];
        let around = self.around(index, NEIGHBOURS[0])?;
        let differences = around[1..]
            .iter()
            .filter_map(|other| Some(unit(*other)?.cross(&normal).norm_squared()));
        let reach_m = (self.points[*around.last()?] - point).norm();
        Some(Surfel {
            point,
            normal,
            tilt_rad2: (MEDIAN_TO_VARIANCE * median(differences)).min(WORST_TILT_RAD2),
            roughness_m2: 0.0,
            reach_m,
        })
    }

    /// Through the point itself, since the neighbours' mean lies inside a curved surface.
    fn fitted(&self, index: usize, count: usize) -> Option<Surfel> {
        let point = self.points[index];
        let around = self.around(index, count)?;
        let offsets = || around.iter().map(|other| self.points[*other] - point);
        let count = around.len() as f64;
        let mean = offsets().sum::<Vector3<f64>>() / count;
        let scatter = offsets().map(|offset| offset * offset.transpose()).sum::<Matrix3<f64>>()
            - mean * mean.transpose() * count;
        let eigen = scatter.try_symmetric_eigen(f64::EPSILON, 100)?;
        let (thinnest, least) = eigen.eigenvalues.argmin();
        let middle = eigen.eigenvalues.sum() - least - eigen.eigenvalues.max();
        let roughness_m2 = least.max(0.0) / (count - 3.0).max(1.0);
        // Points along a line, as on one ring of a lidar, have no plane.
        (middle > 1e-9 * eigen.eigenvalues.max()).then(|| Surfel {
            point,
            normal: eigen.eigenvectors.column(thinnest).into(),
            tilt_rad2: (roughness_m2 * middle / (middle - least).powi(2)).min(WORST_TILT_RAD2),
            roughness_m2,
            reach_m: offsets().next_back().unwrap_or_default().norm(),
        })
    }
}

/// The means of the points in cubes, of a size that leaves about `most`. That evens out a scan's
/// rings and rows.
fn thinned(points: &[Vector3<f64>], most: usize) -> Vec<Vector3<f64>> {
    const MOST_TRIES: usize = 6;
    let some = || points.iter().step_by(points.len().div_ceil(500));
    let centre = Vector3::from_fn(|axis, _| median(some().map(|point| point[axis])));
    let mut side_m = (4.0 * median(some().map(|point| (point - centre).norm()))
        / (most as f64).sqrt())
    .max(1e-6);
    let mut cubes = FxHashMap::<[i32; 3], (Vector3<f64>, f64)>::with_capacity_and_hasher(
        most,
        Default::default(),
    );
    for _ in 0..MOST_TRIES {
        cubes.clear();
        for point in points {
            // A flat model's points lie in the middle of their cubes, and not on the faces between
            // two.
            let (sum, count) = cubes
                .entry(((point - centre) / side_m).map(|place| (place + 1e6 + 0.5) as i32).into())
                .or_default();
            *sum += point;
            *count += 1.0;
        }
        let excess = cubes.len() as f64 / most as f64;
        if (0.5..1.3).contains(&excess) {
            break;
        }
        side_m *= excess.sqrt();
    }
    cubes.values().map(|(sum, count)| sum / *count).collect()
}
