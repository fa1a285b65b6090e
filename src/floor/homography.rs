//! How the floor's image moves from a keyframe to a later frame, and how that depends on the two
//! poses and on the floor's plane.

use crate::geometry::{Plane, Pose};
use nalgebra::{Matrix3, Matrix3x2, Point3, SMatrix, SVector, Vector3};

/// A new keyframe is taken when the view has changed by this share of the range.
pub const KEYFRAME_CHANGE: f64 = 0.1;

/// A small homography on top of a predicted one: a ray r of the later camera becomes r + W·r. These
/// are the entries of W by columns, without the last, which is zero.
pub type WarpStep = SVector<f64, 8>;
pub type WarpMatrix = SMatrix<f64, 8, 8>;

pub fn warp_matrix(warp: &WarpStep) -> Matrix3<f64> {
    Matrix3::identity() + Matrix3::from_iterator(warp.iter().copied().chain([0.0]))
}

/// The plane of the points X with `nearness`·(X − `anchor`) = 1. The image's motion is linear in
/// that vector, which points at the plane, and is as long as one over the distance to it.
#[derive(Clone, Copy, Debug)]
pub struct Ground {
    pub anchor: Vector3<f64>,
    pub nearness: Vector3<f64>,
}

impl Ground {
    pub fn new(plane: &Plane, anchor: Vector3<f64>) -> Self {
        Self { anchor, nearness: plane.normal / plane.normal.dot(&(plane.point.coords - anchor)) }
    }

    /// The same plane from another anchor.
    pub fn seen_from(&self, anchor: Vector3<f64>) -> Self {
        Self { anchor, nearness: self.nearness / self.share_left(&anchor) }
    }

    /// A point's distance from the plane, over the anchor's. It is negative beyond the plane.
    pub fn share_left(&self, point: &Vector3<f64>) -> f64 {
        1.0 - self.nearness.dot(&(point - self.anchor))
    }

    /// Two unit vectors along it, at a right angle.
    pub fn axes(&self) -> Matrix3x2<f64> {
        let normal = self.nearness.normalize();
        let first = normal.cross(&Vector3::ith(normal.iamin(), 1.0)).normalize();
        Matrix3x2::from_columns(&[first, normal.cross(&first)])
    }

    /// Its normal points at the anchor.
    pub fn plane(&self) -> Plane {
        let foot = self.anchor + self.nearness / self.nearness.norm_squared();
        Plane { point: foot.into(), normal: -self.nearness.normalize() }
    }
}

/// Two views of the floor. Both poses are `map_from_camera`.
#[derive(Clone, Copy)]
pub struct ViewPair {
    pub key: Pose,
    pub now: Pose,
    pub ground: Ground,
}

/// The derivatives of a [`WarpStep`] by a shift and a turn of each camera, and by the nearness.
pub struct WarpJacobians {
    pub by_key: SMatrix<f64, 8, 6>,
    pub by_now: SMatrix<f64, 8, 6>,
    pub by_ground: SMatrix<f64, 8, 3>,
}

impl ViewPair {
    /// The distance from the keyframe's camera to the floor.
    pub fn range(&self) -> f64 {
        self.ground.plane().distance(&self.key)
    }

    /// The distance between the cameras, as a share of the range. Only this tells the floor from
    /// things at other depths.
    pub fn parallax(&self) -> f64 {
        (self.now.translation.vector - self.key.translation.vector).norm() / self.range()
    }

    /// How much the views differ, as a share of the range.
    pub fn change(&self) -> f64 {
        let motion = self.key.inv_mul(&self.now);
        let ahead = Point3::new(0.0, 0.0, self.range());
        let shift = (motion * ahead - ahead).norm() / ahead.z;
        shift.hypot(motion.rotation.angle() / 2.0).max(self.parallax())
    }

    pub fn ends_the_key(&self) -> bool {
        self.change() > KEYFRAME_CHANGE
    }

    /// As a far thing sees them: turned, but in one place.
    pub fn without_parallax(&self) -> Self {
        Self { now: Pose::from_parts(self.key.translation, self.now.rotation), ..*self }
    }

    /// The covariance of the warp that an imperfect lens and a rough floor add to the plane's.
    pub fn slack(&self) -> WarpMatrix {
        /// As a share of the view's change, and in radians.
        const OF_THE_CHANGE: f64 = 0.003;
        const LEAST_RAD: f64 = 1e-4;
        WarpMatrix::identity() * (OF_THE_CHANGE * self.change()).hypot(LEAST_RAD).powi(2)
    }

    /// Each change displaces a point of the floor by an affine function of Y, its offset from the
    /// later camera. As `nearness`·Y = 1 on the floor, that function is linear too.
    pub fn jacobians(&self) -> WarpJacobians {
        let here = self.now.translation.vector;
        let there = self.key.translation.vector;
        let nearness = self.ground.seen_from(here).nearness.transpose();
        let offset_from = |point: Vector3<f64>| Matrix3::identity() + (here - point) * nearness;
        // A point slides along the keyframe's ray until it is back on the floor.
        let slide = (there - here) / self.ground.share_left(&there);
        let onto_the_floor = Matrix3::identity() + slide * self.ground.nearness.transpose();
        let rotation = self.now.rotation.to_rotation_matrix().into_inner();
        let warp = |displacement: Matrix3<f64>| {
            let seen = rotation.tr_mul(&displacement) * rotation;
            WarpStep::from_column_slice(&(seen - Matrix3::identity() * seen.m33).as_slice()[..8])
        };
        let mut jacobians = WarpJacobians {
            by_key: SMatrix::zeros(),
            by_now: SMatrix::zeros(),
            by_ground: SMatrix::zeros(),
        };
        for axis in 0..3 {
            let unit = Vector3::ith(axis, 1.0);
            let shift = unit * nearness;
            let turn = unit.cross_matrix();
            let tip = slide * offset_from(self.ground.anchor).row(axis);
            jacobians.by_now.set_column(axis, &warp(-shift));
            jacobians.by_now.set_column(3 + axis, &warp(-turn));
            jacobians.by_key.set_column(axis, &warp(onto_the_floor * shift));
            jacobians
                .by_key
                .set_column(3 + axis, &warp(onto_the_floor * turn * offset_from(there)));
            jacobians.by_ground.set_column(axis, &warp(tip));
        }
        jacobians
    }
}
