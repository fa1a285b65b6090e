//! A model of triangles.

use super::Surfel;
use nalgebra::Vector3;
use rstar::{AABB, PointDistance, RTree, RTreeObject, SelectionFunction};

pub struct Mesh(RTree<Triangle>);

struct Triangle {
    corners: [Vector3<f64>; 3],
    normal: Vector3<f64>,
}

#[derive(Clone, Copy)]
struct Side {
    start: Vector3<f64>,
    along: Vector3<f64>,
}

impl Triangle {
    /// In order around it.
    fn sides(&self) -> [Side; 3] {
        [0, 1, 2].map(|index| Side {
            start: self.corners[index],
            along: self.corners[(index + 1) % 3] - self.corners[index],
        })
    }

    fn is_under(&self, point: &Vector3<f64>) -> bool {
        self.sides()
            .iter()
            .all(|Side { start, along }| along.cross(&(point - start)).dot(&self.normal) >= 0.0)
    }

    fn patch(&self, point: &Vector3<f64>) -> Surfel {
        Surfel {
            point: self.nearest(point),
            normal: self.normal,
            tilt_rad2: 0.0,
            roughness_m2: 0.0,
            reach_m: 0.0,
        }
    }

    fn nearest(&self, point: &Vector3<f64>) -> Vector3<f64> {
        if self.is_under(point) {
            return point - self.normal * self.normal.dot(&(point - self.corners[0]));
        }
        let [a, b, c] = self.sides().map(|Side { start, along }| {
            start + along * (along.dot(&(point - start)) / along.norm_squared()).clamp(0.0, 1.0)
        });
        [b, c].into_iter().fold(a, |best, other| {
            if (other - point).norm_squared() < (best - point).norm_squared() {
                other
            } else {
                best
            }
        })
    }
}

/// Selects the triangles that a line of sight crosses.
struct Sight {
    eye: Vector3<f64>,
    way: Vector3<f64>,
}

impl SelectionFunction<Triangle> for Sight {
    fn should_unpack_parent(&self, bounds: &AABB<[f64; 3]>) -> bool {
        let [low, high] = [bounds.lower(), bounds.upper()]
            .map(|corner| (Vector3::from(corner) - self.eye).component_div(&self.way));
        low.inf(&high).max().max(0.0) <= low.sup(&high).min().min(1.0)
    }

    fn should_unpack_leaf(&self, triangle: &Triangle) -> bool {
        let share =
            triangle.normal.dot(&(triangle.corners[0] - self.eye)) / triangle.normal.dot(&self.way);
        (0.0..1.0).contains(&share) && triangle.is_under(&(self.eye + self.way * share))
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
                normal: (corners[1] - corners[0])
                    .cross(&(corners[2] - corners[0]))
                    .try_normalize(1e-18)?,
            })
        };
        let triangles: Vec<Triangle> = triangles.filter_map(with_normal).collect();
        (!triangles.is_empty()).then(|| Self(RTree::bulk_load(triangles)))
    }

    pub fn near(&self, point: &Vector3<f64>) -> Option<Surfel> {
        Some(self.0.nearest_neighbor((*point).into())?.patch(point))
    }

    /// The same, unless the mesh hides that patch from the `eye`. This needs no winding, which
    /// files get wrong. The patch is lifted toward the eye's side by `lift_m`, which takes it into
    /// a solid if it faces away, and through a thin sheet.
    pub fn visible_near(
        &self,
        point: &Vector3<f64>,
        eye: &Vector3<f64>,
        lift_m: f64,
    ) -> Option<Surfel> {
        let triangle = self.0.nearest_neighbor((*point).into())?;
        let patch = triangle.patch(point);
        // From an edge, the lift could pass beside the solid.
        let inward = (triangle.corners.iter().sum::<Vector3<f64>>() / 3.0 - patch.point)
            .cap_magnitude(lift_m);
        let lifted = patch.point
            + inward
            + patch.normal * lift_m.copysign(patch.normal.dot(&(eye - patch.point)));
        self.0
            .locate_with_selection_function(Sight { eye: *eye, way: lifted - eye })
            .next()
            .is_none()
            .then_some(patch)
    }
}
