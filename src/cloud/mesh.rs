//! A model of triangles.

use super::Patch;
use nalgebra::Vector3;
use rstar::{AABB, PointDistance, RTree, RTreeObject};

pub struct Mesh(RTree<Triangle>);

struct Triangle {
    corners: [Vector3<f64>; 3],
    normal: Vector3<f64>,
}

impl Triangle {
    fn nearest(&self, point: &Vector3<f64>) -> Vector3<f64> {
        let sides =
            [0, 1, 2].map(|index| (self.corners[index], self.corners[(index + 1) % 3] - self.corners[index]));
        if sides.iter().all(|(start, along)| along.cross(&(point - start)).dot(&self.normal) >= 0.0) {
            return point - self.normal * self.normal.dot(&(point - self.corners[0]));
        }
        let [a, b, c] = sides.map(|(start, along)| {
            start + along * (along.dot(&(point - start)) / along.norm_squared()).clamp(0.0, 1.0)
        });
        [b, c].into_iter().fold(a, |best, other| {
            if (other - point).norm_squared() < (best - point).norm_squared() { other } else { best }
        })
    }
}

impl RTreeObject for Triangle {
    type Envelope = AABB<[f64; 3]>;

    fn envelope(&self) -> Self::Envelope {
        AABB::from_points(&self.corners.map(<[f64; 3]>::from))
    }
}

impl PointDistance for Triangle {
    fn distance_2(&self, point: &[f64; 3]) -> f64 {
        (self.nearest(&(*point).into()) - Vector3::from(*point)).norm_squared()
    }
}

impl Mesh {
    pub fn new(triangles: impl Iterator<Item = [Vector3<f64>; 3]>) -> Option<Self> {
        let with_normal = |corners: [Vector3<f64>; 3]| {
            Some(Triangle {
                corners,
                normal: (corners[1] - corners[0]).cross(&(corners[2] - corners[0])).try_normalize(1e-18)?,
            })
        };
        let triangles: Vec<Triangle> = triangles.filter_map(with_normal).collect();
        (!triangles.is_empty()).then(|| Self(RTree::bulk_load(triangles)))
    }

    pub fn near(&self, point: &Vector3<f64>) -> Option<Patch> {
        let triangle = self.0.nearest_neighbor((*point).into())?;
        Some(Patch {
            point: triangle.nearest(point),
            normal: triangle.normal,
            tilt_rad2: 0.0,
            roughness_m2: 0.0,
            reach_m: 0.0,
        })
    }
}
