//! The extended Kalman filter of *Position and Attitude Estimation from a Image Sequence of a
//! Circle*, over the circle's centre, normal and radius.
//!
//! The seven states are kept as centre/radius, normal and 1/radius. It is the same filter, but the
//! ellipse then depends on the first six alone, and the motion is linear in all seven. So the
//! radius can start unknown, and no error of linearisation can pretend to have observed it.

use super::conic::{Circle, Conic, Ellipse};
use crate::geometry::solver::{
    DampedStep, Linearization, NormalEquations, Problem, Stepped, minimize,
};
use nalgebra::{Matrix3, Matrix5, Rotation3, SMatrix, SVector, Vector3, Vector5};

pub type PadState = SVector<f64, 7>;
pub type StateMatrix = SMatrix<f64, 7, 7>;

/// Of χ² with five degrees of freedom, one in 7,000 is above this.
const GATE: f64 = 25.0;
/// No landing circle is larger.
const LARGEST_RADIUS_M: f64 = 50.0;

/// The camera's velocity in its own frame, with standard deviations.
#[derive(Clone, Copy, Debug)]
pub struct Velocity {
    pub linear: Vector3<f64>,
    pub angular: Vector3<f64>,
    pub sigma: [f64; 2],
}

#[derive(Clone, Copy, Debug)]
pub struct PadFilter {
    state: PadState,
    covariance: StateMatrix,
    /// Twice the negative log-likelihood of the ellipses so far, less a constant.
    pub surprise: f64,
}

impl PadFilter {
    /// `sigma` is of the centre as a share of its distance, of the normal, and of 1/radius.
    pub fn new(circle: &Circle, inverse_radius: f64, sigma: [f64; 3]) -> Self {
        let state = state_of(circle, inverse_radius);
        let variances = PadState::from_fn(|index, _| {
            [sigma[0] * circle.centre.norm(), sigma[1], sigma[2]][index / 3].powi(2)
        });
        let mut filter =
            Self { state, covariance: StateMatrix::from_diagonal(&variances), surprise: 0.0 };
        filter.normalize();
        filter
    }

    pub fn circle(&self) -> Circle {
        circle_of(&self.state)
    }

    /// Moves on by `duration_s` at constant velocity, in closed form. The velocity's errors are
    /// taken to be independent from one `correlation_s` to the next.
    pub fn predict(&mut self, velocity: &Velocity, duration_s: f64, correlation_s: f64) {
        // Φ and Γ are the rotation over the step, and its integral.
        let turn = -velocity.angular * duration_s;
        let phi = Rotation3::new(turn).into_inner();
        let cross = turn.cross_matrix();
        let angle = turn.norm().max(1e-4);
        let gamma = (Matrix3::identity()
            + cross * ((1.0 - angle.cos()) / angle.powi(2))
            + cross * cross * ((angle - angle.sin()) / angle.powi(3)))
            * duration_s;
        let travel = -gamma * velocity.linear;
        let mut transition = StateMatrix::identity();
        transition.fixed_view_mut::<3, 3>(0, 0).copy_from(&phi);
        transition.fixed_view_mut::<3, 3>(3, 3).copy_from(&phi);
        transition.fixed_view_mut::<3, 1>(0, 6).copy_from(&travel);
        self.state = transition * self.state;

        let mut sigma = velocity.sigma;
        if velocity.linear.norm() < 4.0 * sigma[0] {
            // A velocity that may be all noise must not teach the scale.
            transition.fixed_view_mut::<3, 1>(0, 6).fill(0.0);
            sigma[0] = sigma[0].hypot(velocity.linear.norm());
        }
        let Circle { centre, normal } = self.circle();
        let mut by_noise = SMatrix::<f64, 7, 6>::zeros();
        by_noise
            .fixed_view_mut::<3, 3>(0, 0)
            .fill_diagonal(sigma[0] * (self.state[6].powi(2) + self.covariance[(6, 6)]).sqrt());
        by_noise.fixed_view_mut::<3, 3>(0, 3).copy_from(&(centre.cross_matrix() * sigma[1]));
        by_noise.fixed_view_mut::<3, 3>(3, 3).copy_from(&(normal.cross_matrix() * sigma[1]));
        self.covariance = transition * self.covariance * transition.transpose()
            + by_noise * by_noise.transpose() * (duration_s * correlation_s);
    }

    /// The iterated update. Returns false, and changes nothing, if the ellipse is outside the gate.
    pub fn update(&mut self, ellipse: &Ellipse) -> bool {
        // The first pass finds how unsure the normal will be, and the second allows for that.
        let updated = self
            .updated(ellipse, Matrix5::zeros())
            .and_then(|first| self.updated(ellipse, first.curvature()));
        *self = updated.unwrap_or(Self { surprise: self.surprise + 2.0 * GATE, ..*self });
        updated.is_some()
    }

    fn updated(&self, ellipse: &Ellipse, more_noise: Matrix5<f64>) -> Option<Self> {
        let noise = (ellipse.covariance + more_noise).cholesky()?;
        let prior = self.covariance.cholesky()?;
        let problem = Update {
            filter: self,
            measured: ellipse.conic.0,
            noise_whitening: noise.l().try_inverse()?,
            prior_whitening: prior.l().try_inverse()?,
        };
        let from = |start| minimize(&problem, start, 1e-4).filter(|solution| solution.cost < GATE);
        // While the prediction is rough, the way from it is long and curved, and may end at the
        // wrong tilt. The ellipse's own circle with the nearer normal is then a better start.
        let tilt = |circle: &Circle| (circle.normal - self.circle().normal).norm();
        let nearer =
            ellipse.conic.circles()?.into_iter().min_by(|a, b| tilt(a).total_cmp(&tilt(b)))?;
        let solution = [self.state, state_of(&nearer, self.state[6])]
            .into_iter()
            .filter_map(from)
            .min_by(|a, b| a.cost.total_cmp(&b.cost))?;
        let posterior = solution.linear.hessian.cholesky()?;
        let spread = noise.ln_determinant() + prior.ln_determinant() + posterior.ln_determinant()
            - ellipse.covariance.cholesky()?.ln_determinant();
        let mut updated = Self {
            state: solution.state,
            covariance: posterior.inverse(),
            surprise: self.surprise + solution.cost + spread,
        };
        updated.normalize();
        Some(updated)
    }

    /// The centre, the normal and the radius, in metres, and their covariance.
    pub fn estimate(&self) -> (PadState, StateMatrix) {
        let radius_at = |inverse: f64| 1.0 / inverse.max(1.0 / LARGEST_RADIUS_M);
        let radius = radius_at(self.state[6]);
        let sigma = self.covariance[(6, 6)].sqrt();
        // The radius is far less sure upward than a tangent says, so the slope is taken over 3σ.
        let slope = -(radius_at(self.state[6] - 3.0 * sigma) - radius)
            .max(3.0 * sigma * radius * radius)
            / (3.0 * sigma);
        let mut jacobian = StateMatrix::from_diagonal(&PadState::from([
            radius, radius, radius, 1.0, 1.0, 1.0, slope,
        ]));
        jacobian.fixed_view_mut::<3, 1>(0, 6).copy_from(&(self.circle().centre * slope));
        let mut estimate = self.state.component_mul(&jacobian.diagonal());
        estimate[6] = radius;
        (estimate, jacobian * self.covariance * jacobian.transpose())
    }

    /// The variance that the normal's uncertainty adds in second order. Seen head-on, an ellipse
    /// changes only with the square of the tilt, and a tangent would claim to know too much.
    fn curvature(&self) -> Matrix5<f64> {
        let Circle { centre, normal } = self.circle();
        let eigen = self.covariance.fixed_view::<3, 3>(3, 3).into_owned().symmetric_eigen();
        let axis = |index: usize| {
            eigen.eigenvectors.column(index % 3) * eigen.eigenvalues[index % 3].max(0.0).sqrt()
        };
        let a = axis(eigen.eigenvalues.imin() + 1);
        let b = axis(eigen.eigenvalues.imin() + 2);
        let at = |tilt: Vector3<f64>| {
            Conic::of_circle(&Circle { centre, normal: (normal + tilt).normalize() }).0
        };
        let bend = |tilt: Vector3<f64>| at(tilt) + at(-tilt) - at(Vector3::zeros()) * 2.0;
        let outer = |vector: Vector5<f64>| vector * vector.transpose();
        outer(bend(a)) + outer(bend(b)) + outer((bend(a + b) - bend(a - b)) / 4.0) * 2.0
    }

    /// Gives the normal unit length, and next to no variance in its length.
    fn normalize(&mut self) {
        let normal = self.circle().normal;
        let along = normal * normal.transpose();
        let mut projection = StateMatrix::identity();
        projection.fixed_view_mut::<3, 3>(3, 3).copy_from(&(Matrix3::identity() - along));
        self.state.fixed_rows_mut::<3>(3).copy_from(&normal);
        self.covariance = projection * self.covariance * projection.transpose();
        let mut block = self.covariance.fixed_view_mut::<3, 3>(3, 3);
        // A unit vector that is tilted by θ falls short by θ²/2 along its old self.
        block += along * (block.trace().powi(2) + 1e-12).min(0.1 * block.trace());
    }
}

fn state_of(Circle { centre, normal }: &Circle, inverse_radius: f64) -> PadState {
    PadState::from_iterator(centre.iter().chain(normal).copied().chain([inverse_radius]))
}

fn circle_of(state: &PadState) -> Circle {
    Circle { centre: state.fixed_rows::<3>(0).into(), normal: state.fixed_rows::<3>(3).normalize() }
}

/// The measurement update as least squares; its cost is the normalised innovation squared.
struct Update<'a> {
    filter: &'a PadFilter,
    measured: Vector5<f64>,
    noise_whitening: Matrix5<f64>,
    prior_whitening: StateMatrix,
}

impl Problem for Update<'_> {
    type State = PadState;
    type Linear = NormalEquations<7>;

    fn linearize(&self, state: &PadState) -> Option<Linearization<Self::Linear>> {
        let circle = circle_of(state);
        let mut jacobian = Conic::jacobian(&circle).insert_column(6, 0.0);
        let across = (Matrix3::identity() - circle.normal * circle.normal.transpose())
            / state.fixed_rows::<3>(3).norm();
        let by_normal = jacobian.fixed_columns::<3>(3) * across;
        jacobian.fixed_columns_mut::<3>(3).copy_from(&by_normal);
        let mut normal = NormalEquations::default();
        normal.add(
            &(self.noise_whitening * jacobian),
            &(self.noise_whitening * (Conic::of_circle(&circle).0 - self.measured)),
            1.0,
        );
        normal.add(
            &self.prior_whitening,
            &(self.prior_whitening * (state - self.filter.state)),
            1.0,
        );
        Some(Linearization { cost: normal.squares, linear: normal })
    }

    fn step(
        &self,
        state: &PadState,
        normal: &Self::Linear,
        damping: f64,
    ) -> Option<Stepped<PadState>> {
        normal.solve(damping).map(|DampedStep { step, gain }| Stepped { to: state + step, gain })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geometry::numeric::assert_jacobian;

    #[test]
    fn the_update_has_the_right_gradient() {
        let filter = PadFilter::new(
            &Circle { centre: Vector3::new(1.0, -2.0, 9.0), normal: Vector3::new(0.6, 0.0, -0.8) },
            2.0,
            [0.1; 3],
        );
        let problem = Update {
            filter: &filter,
            measured: Vector5::new(1.0, 0.1, -0.1, 0.2, 0.05),
            noise_whitening: Matrix5::identity() * 10.0,
            prior_whitening: StateMatrix::identity(),
        };
        let state = filter.state * 1.1;
        let gradient = problem.linearize(&state).unwrap().linear.gradient.transpose() * 2.0;
        assert_jacobian(&gradient, |step| {
            nalgebra::Vector1::new(problem.linearize(&(state + step)).unwrap().cost)
        });
    }
}
