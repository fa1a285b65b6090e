//! Ellipses on the ideal image plane, and the circles in space that project to them.
//!
//! A circle with centre c, unit normal n and radius 1 is seen along the rays x with xᵀ·Q·x = 0:
//!
//! ```text
//! Q = d²·I − d·(c·nᵀ + n·cᵀ) + (|c|² − 1)·n·nᵀ,    d = n·c
//! ```
//!
//! Divided by its y² term, that is A·x² + 2B·x·y + y² + 2D·x + 2E·y + F = 0, the form in *Position
//! and Attitude Estimation from a Image Sequence of a Circle*.

use crate::geometry::solver::{
    DampedStep, Linearization, NormalEquations, Problem, Stepped, minimize,
};
use nalgebra::{Matrix1, Matrix2, Matrix3, Matrix5, SMatrix, Vector2, Vector3, Vector5};

/// A, B, D, E and F.
#[derive(Clone, Copy, Debug)]
pub struct Conic(pub Vector5<f64>);

/// A circle's centre, in its own radii, and its normal, in the camera's frame.
#[derive(Clone, Copy)]
pub struct Circle {
    pub centre: Vector3<f64>,
    pub normal: Vector3<f64>,
}

/// A conic as measured.
#[derive(Clone, Copy, Debug)]
pub struct Ellipse {
    pub conic: Conic,
    pub covariance: Matrix5<f64>,
    /// The root mean square distance of the points from it.
    pub scatter: f64,
}

pub struct EllipseShape {
    pub centre: Vector2<f64>,
    pub matrix: Matrix2<f64>,
}

pub struct ConicDistance {
    pub distance: f64,
    pub jacobian: Vector5<f64>,
}

impl Conic {
    pub fn of_circle(circle: &Circle) -> Self {
        let cone = cone(circle);
        Self(entries(&cone) / cone.m22)
    }

    /// The linear fit, which is quick and slightly biased.
    pub fn through(points: &[Vector2<f64>]) -> Option<Self> {
        const FEWEST_RIM_POINTS: usize = 12;
        let mut normal = NormalEquations::<5>::default();
        for point in points.iter() {
            normal.add(&terms(point).transpose(), &Matrix1::new(point.y * point.y), 1.0);
        }
        Some(Self(normal.solve(0.0).filter(|_| points.len() >= FEWEST_RIM_POINTS)?.step))
    }

    /// The derivative of [`Conic::of_circle`] with respect to the centre and the normal.
    pub fn jacobian(circle @ Circle { centre: c, normal: n }: &Circle) -> SMatrix<f64, 5, 6> {
        let cone = cone(circle);
        let d = n.dot(c);
        let both = |a: &Vector3<f64>, b: &Vector3<f64>| a * b.transpose() + b * a.transpose();
        let by_d = Matrix3::identity() * (2.0 * d) - both(c, n);
        SMatrix::from_columns(&std::array::from_fn::<_, 6, _>(|index| {
            let axis = index % 3;
            let unit = Vector3::ith(index % 3, 1.0);
            let change = match index {
                ..3 => by_d * n[axis] - both(&unit, n) * d + both(n, n) * c[axis],
                _ => {
                    by_d * c[axis] - both(c, &unit) * d + both(&unit, n) * (c.norm_squared() - 1.0)
                }
            };
            (entries(&change) - entries(&cone) * (change.m22 / cone.m22)) / cone.m22
        }))
    }

    /// The two circles that project to this ellipse, with their normals toward the camera.
    pub fn circles(&self) -> Option<[Circle; 2]> {
        let eigen = self.matrix().try_symmetric_eigen(f64::EPSILON, 1000)?;
        let first = eigen.eigenvalues.imax();
        let last = eigen.eigenvalues.imin();
        let high = eigen.eigenvalues[first];
        let low = eigen.eigenvalues[last];
        let middle = eigen.eigenvalues.sum() - high - low;
        let inverse = self.matrix().try_inverse()?;
        let circle = |side: f64| {
            let part = |index: usize, gap: f64| {
                eigen.eigenvectors.column(index) * (gap.max(0.0) / (high - low)).sqrt()
            };
            let normal: Vector3<f64> = part(first, high - middle) * side + part(last, middle - low);
            // The centre's ray is the pole of the plane's vanishing line.
            let ray = inverse * normal;
            let centre =
                ray * (middle / (-high * low).sqrt() / normal.dot(&ray).abs()).copysign(ray.z);
            Circle { centre, normal: normal * -normal.dot(&centre).signum() }
        };
        (middle > 0.0 && low < 0.0).then(|| [circle(1.0), circle(-1.0)])
    }

    /// The centre, and the matrix that takes the unit circle to the ellipse about it.
    pub fn shape(&self) -> Option<EllipseShape> {
        let matrix = self.matrix();
        let factor = matrix.fixed_view::<2, 2>(0, 0).into_owned().cholesky()?;
        let centre = -factor.solve(&matrix.column(2).xy());
        let size = -centre.push(1.0).dot(&matrix.column(2));
        (size > 0.0).then_some(EllipseShape {
            centre,
            matrix: factor.l().transpose().try_inverse()? * size.sqrt(),
        })
    }

    /// Sampson's distance of a point from the ellipse, positive outside, and its derivative.
    pub fn distance(&self, point: &Vector2<f64>) -> ConicDistance {
        let x = point.x;
        let y = point.y;
        let half_gradient = self.outward(point);
        let length = 2.0 * half_gradient.norm();
        let distance = (self.0.dot(&terms(point)) + y * y) / length;
        let [u, v] = (half_gradient * (4.0 / length)).into();
        ConicDistance {
            distance,
            jacobian: (terms(point) - Vector5::new(u * x, u * y + v * x, u, v, 0.0) * distance)
                / length,
        }
    }

    /// A normal of the ellipse near `point`, of any length.
    pub fn outward(&self, point: &Vector2<f64>) -> Vector2<f64> {
        (self.matrix() * point.push(1.0)).xy()
    }

    fn matrix(&self) -> Matrix3<f64> {
        let [a, b, d, e, f] = self.0.into();
        Matrix3::new(a, b, d, b, 1.0, e, d, e, f)
    }
}

fn cone(Circle { centre: c, normal: n }: &Circle) -> Matrix3<f64> {
    let d = n.dot(c);
    Matrix3::identity() * (d * d) - (c * n.transpose() + n * c.transpose()) * d
        + n * n.transpose() * (c.norm_squared() - 1.0)
}

fn entries(cone: &Matrix3<f64>) -> Vector5<f64> {
    Vector5::new(cone.m11, cone.m12, cone.m13, cone.m23, cone.m33)
}

fn terms(point: &Vector2<f64>) -> Vector5<f64> {
    Vector5::new(point.x * point.x, 2.0 * point.x * point.y, 2.0 * point.x, 2.0 * point.y, 1.0)
}

impl Ellipse {
    /// The conic nearest to the points, with the covariance that their scatter implies.
    pub fn fit(points: &[Vector2<f64>]) -> Option<Self> {
        let start = Conic::through(points)?;
        // A ten-thousandth of a pixel, for usual focal lengths.
        let solution = minimize(&Distances(points), start, 1e-13 * points.len() as f64)?;
        let variance = solution.cost / (points.len() - 5) as f64;
        solution.state.shape()?;
        Some(Self {
            conic: solution.state,
            covariance: solution.linear.covariance()? * variance,
            scatter: variance.sqrt(),
        })
    }
}

struct Distances<'a>(&'a [Vector2<f64>]);

impl Problem for Distances<'_> {
    type State = Conic;
    type Linear = NormalEquations<5>;

    fn linearize(&self, conic: &Conic) -> Option<Linearization<Self::Linear>> {
        let mut normal = NormalEquations::default();
        for ConicDistance { distance, jacobian: slope } in
            self.0.iter().map(|point| conic.distance(point))
        {
            normal.add(&slope.transpose(), &Matrix1::new(distance), 1.0);
        }
        Some(Linearization { cost: normal.squares, linear: normal })
    }

    fn step(&self, conic: &Conic, normal: &Self::Linear, damping: f64) -> Option<Stepped<Conic>> {
        normal
            .solve(damping)
            .map(|DampedStep { step, gain }| Stepped { to: Conic(conic.0 + step), gain })
    }
}
