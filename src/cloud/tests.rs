use super::information::Independent;
use super::information::{CloudInformation, Pivot, PointPair};
use super::*;
use crate::geometry::motion;
use crate::geometry::numeric::assert_jacobian;
use nalgebra::{Vector1, Vector6};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

fn patch(point: Vector3<f64>, normal: Vector3<f64>) -> Surfel {
    Surfel { point, normal: normal.normalize(), tilt_rad2: 0.0, roughness_m2: 0.0, reach_m: 0.0 }
}

#[test]
fn a_pairs_slope_is_the_derivative_of_its_residual() {
    let pivot = Pivot { centre: Vector3::new(1.0, 2.0, 3.0), radius_m: 1.0 };
    let point = Vector3::new(0.3, -0.2, 0.9);
    let patch = patch(Vector3::new(0.2, 0.1, 1.0), Vector3::new(1.0, -2.0, 0.5));
    assert_jacobian(&PointPair::new(0, &point, &patch, &pivot).slope.transpose(), |step| {
        let moved =
            motion(&step).transform_point(&(point - pivot.centre).into()).coords + pivot.centre;
        Vector1::new(PointPair::new(0, &moved, &patch, &pivot).residual_m)
    });
}

#[test]
fn the_information_form_is_the_thesiss_kalman_recursion() {
    let mut random = SmallRng::seed_from_u64(1);
    let pivot = Pivot { centre: Vector3::zeros(), radius_m: 1.0 };
    let mut vector = |most: f64| Vector3::from_fn(|_, _| random.random_range(-most..most));
    let mut pair = |_| {
        let patch = patch(vector(1.0), vector(1.0));
        PointPair::new(0, &(patch.point + vector(0.1)), &patch, &pivot)
    };
    let pairs: Vec<PointPair> = (0..200).map(&mut pair).collect();
    let noise = pairs.iter().map(|pair| pair.residual_m.powi(2)).sum::<f64>() / pairs.len() as f64;
    let recursion = pairs.iter().fold(Matrix6::identity() * 1e6, |before, pair| {
        let gain: Vector6<f64> =
            before * pair.slope / (pair.slope.dot(&(before * pair.slope)) + noise);
        (Matrix6::identity() - gain * pair.slope.transpose()) * before
    });
    let Independent { covariance: directions, variance } =
        CloudInformation::of(&pairs, pivot).unwrap().independent(&pairs, 0.0);
    assert!(
        (directions * directions.transpose() * variance - recursion).norm()
            < 1e-5 * recursion.norm()
    );
}
