//! Points and a guess in, pose and covariance out: point-to-plane ICP against a known model.
//!
//! [`icp`] finds the pose and judges it, and [`information`] says what the points know of it.
//! [`clutter`] keeps other objects out, and [`sensor`] says what the errors of a whole scan would
//! do.

mod bounds;
mod clutter;
mod icp;
mod information;
mod mesh;
mod points;
mod scan;
mod sensor;
#[cfg(test)]
mod tests;

pub use scan::Scan;

use crate::error::{Result, bail};
use crate::findings::phrases::CloudReason;
use crate::geometry::Pose;
use crate::geometry::covariance::{Angles, lever_arm, propagate};
use bounds::Bounds;
use information::CloudUncertainty;
use nalgebra::{Matrix6, Vector3, Vector6};
use sensor::Sensitivity;

/// Fewer cannot show both a pose and their own noise.
const FEWEST_POINTS: usize = 20;

/// The model near one point.
#[derive(Clone, Copy, Debug)]
struct Surfel {
    point: Vector3<f64>,
    normal: Vector3<f64>,
    /// The variance of the normal's tilt about each axis, and of the model about this plane.
    tilt_rad2: f64,
    roughness_m2: f64,
    /// How far along the plane it stands for the model.
    reach_m: f64,
}

pub struct CloudModel {
    surface: Surface,
    bounds: Bounds,
}

enum Surface {
    Points(Box<points::Points>),
    Mesh(mesh::Mesh),
}

impl std::fmt::Debug for CloudModel {
    fn fmt(&self, text: &mut std::fmt::Formatter) -> std::fmt::Result {
        text.write_str(if matches!(self.surface, Surface::Mesh(_)) { "a mesh" } else { "a cloud" })
    }
}

#[derive(Clone, Copy)]
pub struct CloudOptions {
    /// A larger scan is sampled.
    pub most_points: usize,
    /// The share of it that must lie on the model.
    pub least_overlap: f64,
    /// The sensor's, in its own axes, for a scan whose points have times.
    pub twist: Vector6<f64>,
}

pub struct Registration {
    /// In the middle of the sweep.
    pub model_from_scan: Pose,
    /// How many points were used, and the standard deviation of their distances from the model.
    pub points: usize,
    pub residual_m: f64,
    pub sensitivity: Sensitivity,
    uncertainty: CloudUncertainty,
}

impl CloudModel {
    /// `normals` may be empty. Without them, a cloud is thinned to about `most_points`.
    pub fn of_points(
        points: Vec<Vector3<f64>>,
        normals: Vec<Vector3<f64>>,
        most_points: usize,
    ) -> Result<Self> {
        if points.len() < FEWEST_POINTS {
            bail!(
                "it has no triangles, and under {FEWEST_POINTS} valid points; give a cloud or a \
                 mesh of the model"
            );
        }
        let bounds = Bounds::of(&points);
        Ok(Self {
            surface: Surface::Points(Box::new(points::Points::new(points, normals, most_points))),
            bounds,
        })
    }

    pub fn of_triangles(triangles: Vec<[Vector3<f64>; 3]>) -> Result<Self> {
        let bounds = Bounds::of(triangles.as_flattened());
        match mesh::Mesh::new(triangles.into_iter()) {
            Some(mesh) => Ok(Self { surface: Surface::Mesh(mesh), bounds }),
            None => bail!("none of its triangles has an area; export the mesh again"),
        }
    }

    /// The diagonal of its bounds, if that is likelier in millimetres than in metres. A scanned
    /// site may be far larger than a part.
    pub fn suspect_size(&self) -> Option<f64> {
        let largest_m = if matches!(self.surface, Surface::Mesh(_)) { 100.0 } else { 500.0 };
        Some(self.bounds.diagonal_m()).filter(|diagonal| *diagonal > largest_m)
    }

    fn near(&self, point: &Vector3<f64>) -> Option<Surfel> {
        match &self.surface {
            Surface::Points(points) => points.near(point),
            Surface::Mesh(mesh) => mesh.near(point),
        }
    }

    pub fn register(
        &self,
        scan: &Scan,
        guess: &Pose,
        options: &CloudOptions,
    ) -> Result<Registration, CloudReason> {
        if scan.points.len() < FEWEST_POINTS {
            return Err(CloudReason::TooFewPoints(scan.points.len()));
        }
        icp::register(self, scan, guess, options)
    }
}

pub struct FrameCovariance {
    pub covariance: Matrix6<f64>,
    pub unfixed: Vec<&'static str>,
}

impl Registration {
    /// Takes a step of the fit to the error of a frame that is fixed to the scan.
    pub fn to_frame(&self, model_from_frame: &Pose, angles: Angles) -> Matrix6<f64> {
        angles.world_jacobian(model_from_frame)
            * lever_arm(&(self.uncertainty.centre - model_from_frame.translation.vector))
    }

    /// The points' root mean square distance from their middle.
    pub fn radius_m(&self) -> f64 {
        self.uncertainty.radius_m
    }

    /// The covariance of a frame that is fixed to the scan, and the names of its axes that the
    /// shape does not fix.
    pub fn covariance(&self, model_from_frame: &Pose, angles: Angles) -> FrameCovariance {
        /// Of a direction that is not fixed, in metres by which it moves the points.
        const UNFIXED_SIGMA_M: f64 = 1000.0;
        const AXES: [&str; 6] = ["x", "y", "z", "roll", "pitch", "yaw"];
        let CloudUncertainty { fixed, unfixed, noise_rad, radius_m, .. } = &self.uncertainty;
        let to_frame = self.to_frame(model_from_frame, angles);
        let mut free = to_frame * unfixed;
        let mut names = Vec::new();
        for (axis, mut row) in free.row_iter_mut().enumerate() {
            // An axis that leans toward those directions no more than noisy normals make it is
            // fixed.
            let usual = to_frame.row(axis).columns(0, 3).norm()
                + to_frame.row(axis).columns(3, 3).norm() / radius_m;
            if row.norm() > noise_rad * usual { names.push(AXES[axis]) } else { row.fill(0.0) }
        }
        let mut covariance = propagate(&to_frame, fixed)
            + propagate(&free, &Matrix6::identity()) * UNFIXED_SIGMA_M.powi(2);
        // Beside such variances, rounding would leave the matrix indefinite.
        covariance.set_diagonal(&(covariance.diagonal() * (1.0 + 1e-13)));
        FrameCovariance { covariance, unfixed: names }
    }
}
