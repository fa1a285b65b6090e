//! Keeps a scan's other objects from pulling the fit. Most lie outside the model's bounds. The
//! floor beside a wall of the model is as near as the wall's own points are, but it faces another
//! way. A box behind the model may face as its far wall does, but the sensor cannot see that wall.

use super::bounds::Bounds;
use super::information::{CloudInformation, PointPair};
use super::points::Points;
use super::scan::{ScanPoint, sample};
use super::{CloudModel, Surface, Surfel};
use crate::geometry::Pose;
use nalgebra::Vector3;

/// A scan with more than this share outside a mesh's bounds shows other things too. A model that is
/// itself a scan ends wherever its view did, so more is usual.
const CLUTTERED: [f64; 2] = [0.005, 0.1];
/// A model that is a smaller share of the scan may be any corner of it.
const LEAST_SHARE: f64 = 0.03;
/// Shares of the bounds' diagonal: how far outside a point is still on the model, and how far a
/// guess may have put it.
const TOUCHING: f64 = 0.01;
const MISPLACED: f64 = 0.15;
/// The sine of the angle by which noise and a guess may turn a normal.
const FACING_AWAY: f64 = 0.35;
/// Clutter passes these tests here and there, so a direction needs as many points as if each normal
/// were this uncertain.
const STRAY_TILT_RAD2: f64 = 0.04 * 0.04;

impl Bounds {
    /// The points that `pose` puts within a margin of it.
    fn around<'a>(
        self,
        points: &'a [ScanPoint],
        pose: &'a Pose,
        margin_m: f64,
    ) -> impl Iterator<Item = &'a ScanPoint> {
        points.iter().filter(move |point| {
            self.outside_m(&pose.transform_point(&point.at.into()).coords) <= margin_m
        })
    }

    /// How many points lie inside, or outside by no more than `noise_m`.
    fn count(&self, points: &[ScanPoint], pose: &Pose, noise_m: f64) -> f64 {
        self.around(points, pose, noise_m + TOUCHING * self.diagonal_m()).count() as f64
    }

    /// The share of the points inside that lie on the model, to within `limit_m`. It drops the
    /// other pairs that lie outside, since they say nothing against the fit. The pairs are of the
    /// points that are `near`, of the `whole` scan.
    pub fn overlap(
        &self,
        pairs: &mut Vec<PointPair>,
        information: &CloudInformation,
        [near, whole]: [&[ScanPoint]; 2],
        pose: &Pose,
        limit_m: f64,
    ) -> f64 {
        let is_inside =
            |pair: &PointPair| self.count(&near[pair.index..=pair.index], pose, 0.0) > 0.0;
        let used = pairs.iter().filter(|pair| pair.is_used()).count() as f64;
        // A face that fixes too little to be told by its shape must end where the model's does, or
        // it may be the floor.
        let overhanging =
            if information.fixes_all() { 0 } else { self.overhanging(pairs, near, pose, limit_m) };
        pairs.retain(|pair| pair.is_used() || is_inside(pair));
        let share = used / (self.count(near, pose, 0.0).max(used) + 2.0 * overhanging as f64);
        let of_the_whole = share * self.count(whole, pose, limit_m) / whole.len() as f64;
        if of_the_whole > LEAST_SHARE { share } else { of_the_whole }
    }

    /// How many points lie outside, and yet in the plane of a face that the used pairs are on.
    fn overhanging(
        &self,
        pairs: &[PointPair],
        points: &[ScanPoint],
        pose: &Pose,
        limit_m: f64,
    ) -> usize {
        /// Enough to fall on each large face.
        const PLANES: usize = 8;
        let placed = |index: usize| pose.transform_point(&points[index].at.into()).coords;
        let touching_m = TOUCHING * self.diagonal_m();
        let outside: Vec<_> =
            (0..points.len()).map(placed).filter(|at| self.outside_m(at) > touching_m).collect();
        let used: Vec<_> = pairs.iter().filter(|pair| pair.is_used()).collect();
        let in_plane = |pair: &&PointPair| {
            let normal = pair.slope.xyz();
            let on = placed(pair.index);
            outside.iter().filter(|at| normal.dot(&(*at - on)).abs() < limit_m).count()
        };
        used.iter().step_by(used.len().div_ceil(PLANES).max(1)).map(in_plane).max().unwrap_or(0)
    }

    /// At most `count` of the points that may be on the model, each with the scan's own normal.
    pub fn nearby(&self, points: &[ScanPoint], pose: &Pose, count: usize) -> Vec<ScanPoint> {
        let near: Vec<ScanPoint> =
            self.around(points, pose, MISPLACED * self.diagonal_m()).copied().collect();
        let mut near = sample(&near, count);
        let surface =
            Points::new(near.iter().map(|point| point.at).collect(), Vec::new(), usize::MAX);
        for (index, point) in near.iter_mut().enumerate() {
            point.normal =
                Some(surface.patch(index).map_or(Vector3::zeros(), |patch| patch.normal));
        }
        near
    }
}

pub struct NearInClutter {
    pub patch: Surfel,
    pub faces_alike: bool,
}

impl CloudModel {
    pub(super) fn is_among_clutter(&self, points: &[ScanPoint], pose: &Pose, sigma_m: f64) -> bool {
        /// Noise puts hardly a point further out than so many standard deviations.
        const SIGMAS: f64 = 4.0;
        let usual = CLUTTERED[usize::from(matches!(self.surface, Surface::Points(_)))];
        self.bounds.count(points, pose, SIGMAS * sigma_m) < (1.0 - usual) * points.len() as f64
    }

    /// The patch for a point of a cluttered scan, which lies at `placed` with this `normal`, and
    /// whether the two face alike. A point that faces another way still speaks against the fit,
    /// unless it lies outside the bounds.
    pub(super) fn near_in_clutter(
        &self,
        placed: &Vector3<f64>,
        normal: &Vector3<f64>,
        eye: &Vector3<f64>,
    ) -> Option<NearInClutter> {
        let touching_m = TOUCHING * self.bounds.diagonal_m();
        let patch = match &self.surface {
            Surface::Mesh(mesh) => mesh.visible_near(placed, eye, touching_m),
            Surface::Points(points) => points.near(placed),
        }?;
        let faces_alike =
            1.0 - normal.dot(&patch.normal).powi(2) < FACING_AWAY.powi(2) + patch.tilt_rad2;
        (faces_alike || self.bounds.outside_m(placed) < -touching_m).then_some(NearInClutter {
            patch: Surfel { tilt_rad2: patch.tilt_rad2 + STRAY_TILT_RAD2, ..patch },
            faces_alike,
        })
    }
}
