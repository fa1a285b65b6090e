use super::conic::{Circle, Conic, Ellipse};
use super::filter::{PadFilter, Velocity};
use super::*;
use crate::geometry::numeric::assert_jacobian;
use crate::geometry::pose_from_rpy;
use crate::geometry::statistics::median;
use crate::simulate::render::Renderer;
use crate::simulate::scene::Scene;
use crate::testing::{PERIOD, TestRig};
use nalgebra::{Vector1, Vector2};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use std::f64::consts::TAU;

fn tilted() -> Circle {
    Circle {
        centre: Vector3::new(1.0, -2.0, 9.0),
        normal: Vector3::new(0.3, -0.4, -1.0).normalize(),
    }
}

/// Points of a circle on the ideal image plane, by plain projection.
fn projected(Circle { centre, normal }: &Circle, count: usize) -> Vec<Vector2<f64>> {
    let across = normal.cross(&Vector3::x()).normalize();
    let point = |angle: f64| centre + across * angle.cos() + normal.cross(&across) * angle.sin();
    (0..count)
        .map(|index| point(TAU * index as f64 / count as f64))
        .map(|point| point.xy() / point.z)
        .collect()
}

#[test]
fn the_conic_passes_through_the_projected_circle_and_gives_it_back() {
    let conic = Conic::of_circle(&tilted());
    assert!(
        projected(&tilted(), 20).iter().all(|point| conic.distance(point).distance.abs() < 1e-12)
    );
    assert!((Ellipse::fit(&projected(&tilted(), 20)).unwrap().conic.0 - conic.0).norm() < 1e-8);
    let circles = conic.circles().unwrap();
    assert!(circles.iter().all(|circle| (Conic::of_circle(circle).0 - conic.0).norm() < 1e-9));
    assert_eq!(
        circles
            .iter()
            .filter(|Circle { centre, normal }| (centre - tilted().centre).norm()
                + (normal - tilted().normal).norm()
                < 1e-8)
            .count(),
        1
    );
}

#[test]
fn the_jacobians_are_right() {
    let Circle { centre, normal } = tilted();
    let point = Vector2::new(0.25, -0.2);
    assert_jacobian(&Conic::jacobian(&tilted()), |step| {
        Conic::of_circle(&Circle {
            centre: centre + step.xyz(),
            normal: normal + step.fixed_rows::<3>(3),
        })
        .0
    });
    let conic = Conic::of_circle(&tilted());
    assert_jacobian(&conic.distance(&point).jacobian.transpose(), |step| {
        Vector1::new(Conic(conic.0 + step).distance(&point).distance)
    });
}

#[test]
fn the_pads_pose_has_the_covariance_of_its_state() {
    let normal = Vector3::new(0.3, -0.4, 1.0).normalize();
    let state = PadState::from([1.0, 2.0, -3.0, normal.x, normal.y, normal.z, 0.5]);
    let change = PadState::from([1.0, -2.0, 0.5, 0.4, 0.3, 0.0, 0.0]) * 1e-6;
    let pad = Pad { state, covariance: change * change.transpose() };
    let pose = pad.pose();
    let covariance = pad.pose_covariance();
    let moved = Pad { state: state + change, ..pad }.pose();
    let error = crate::geometry::covariance::Angles::Rpy.error(&moved, &pose).remove_row(5);
    assert!((pose.rotation * Vector3::z() - normal).norm() < 1e-12);
    assert!((error * error.transpose() - covariance.fixed_view::<5, 5>(0, 0)).norm() < 1e-16);
}

#[test]
fn one_long_step_of_the_closed_form_equals_many_short_ones() {
    let velocity = Velocity {
        linear: Vector3::new(1.0, 0.5, 2.0),
        angular: Vector3::new(0.5, -0.8, 0.3),
        sigma: [0.01; 2],
    };
    let mut filter = PadFilter::new(&tilted(), 2.0, [0.1; 3]);
    let Circle { mut centre, mut normal } = tilted();
    filter.predict(&velocity, 1.0, 1.0);
    for _ in 0..100_000 {
        centre -= (velocity.angular.cross(&centre) + velocity.linear * 2.0) * 1e-5;
        normal -= velocity.angular.cross(&normal) * 1e-5;
    }
    assert!(
        (filter.circle().centre - centre).norm() < 1e-3
            && (filter.circle().normal - normal).norm() < 1e-4
    );
}

/// The experiment of *Position and Attitude Estimation from a Image Sequence of a Circle*: the step
/// from which all of position, normal and radius stay within 2%. It gives only the 300 ft; the
/// camera, the slope, the speed and the circle are our choice.
fn steps_to_converge(noise_px: f64, step_s: f64, seed: u64) -> Option<usize> {
    const HEIGHT_M: f64 = 91.44;
    const SLOPE_RAD: f64 = 0.35;
    const SPEED_M_S: f64 = 15.0;
    const RADIUS_M: f64 = 10.0;
    const FOCAL_PX: f64 = 1000.0;
    const LAST_RANGE_M: f64 = 40.0;
    // The camera looks along the body, which is level; its y points down.
    let course = Vector3::new(0.0, SLOPE_RAD.sin(), SLOPE_RAD.cos());
    let normal = -Vector3::y();
    let mut random = SmallRng::seed_from_u64(seed);
    let mut range = HEIGHT_M / SLOPE_RAD.sin();
    let mut off = |value: f64| value * (1.0 + random.random_range(-0.4..0.4));
    let radius = off(RADIUS_M);
    let start = (course * range).map(&mut off);
    let mut filter = PadFilter::new(
        &Circle {
            centre: start / radius,
            normal: normal + Vector3::new(off(1.0) - 1.0, 0.0, off(1.0) - 1.0),
        },
        1.0 / radius,
        [0.5, 0.3, 0.5 / radius],
    );
    let mut inside = Vec::new();
    while range > LAST_RANGE_M {
        let mut points = projected(&Circle { centre: course * range / RADIUS_M, normal }, 100);
        for value in points.iter_mut().flat_map(|point| point.iter_mut()) {
            *value += random.sample::<f64, _>(StandardNormal) * noise_px / FOCAL_PX;
        }
        filter.update(&Ellipse::fit(&points)?);
        let estimate = filter.estimate().0;
        let errors = [
            (estimate.xyz() - course * range).norm() / range,
            (estimate.fixed_rows::<3>(3) - normal).norm(),
            (estimate[6] / RADIUS_M - 1.0).abs(),
        ];
        inside.push(errors.iter().all(|error| *error < 0.02));
        filter.predict(
            &Velocity {
                linear: course * SPEED_M_S,
                angular: Vector3::zeros(),
                sigma: [0.02, 0.001],
            },
            step_s,
            step_s,
        );
        range -= SPEED_M_S * step_s;
    }
    inside.last()?.then(|| inside.iter().rposition(|inside| !inside).map_or(1, |step| step + 2))
}

#[test]
fn the_papers_glide_slope_converges_as_fast_as_it_reports() {
    for (noise_px, steps_a_second) in [(1.0, 6.0), (1.0, 12.0), (2.0, 6.0), (2.0, 12.0)] {
        let steps: Vec<f64> = (0..100)
            .filter_map(|seed| steps_to_converge(noise_px, 1.0 / steps_a_second, seed))
            .map(|steps| steps as f64)
            .collect();
        let middle = median(steps.iter().copied());
        let most = steps.iter().copied().fold(0.0, f64::max);
        let in_time = steps.iter().filter(|steps| **steps <= 71.0 * steps_a_second / 6.0).count();
        println!(
            "{noise_px} px, 1/{steps_a_second} s: {} of 100 converge, in a median of {middle} \
             steps and at most {most}",
            steps.len()
        );
        assert!(in_time >= 95 && middle <= 40.0 * steps_a_second / 6.0);
    }
}

#[test]
fn in_a_hover_the_scale_stays_unknown_unless_the_radius_is_given() {
    let rig = TestRig::new();
    let body = pose_from_rpy([0.2, 0.1, 2.0], [0.05, 0.0, 0.0]);
    let mount = rig.setup.camera.mount.body_from_sensor;
    let renderer = Renderer::new(&rig.camera);
    let scene = Scene::of_pad(0.3, true, false);
    let [mut unknown, mut known] = [0.0, 0.3].map(|radius| PadTracker::new(radius, [0.02, 0.01]));
    let mut random = SmallRng::seed_from_u64(1);
    let mut last = None;
    for index in 1..200 {
        let grey =
            renderer.photograph(&scene, |_| body * mount, &rig.optics, index as u64).unwrap();
        let noise = Vector6::from_fn(|axis, _| {
            random.sample::<f64, _>(StandardNormal) * if axis < 3 { 0.02 } else { 0.01 }
        });
        last = Some([&mut unknown, &mut known].map(|tracker| {
            tracker.add_velocity(index * PERIOD, noise);
            tracker.observe(&grey.frame(), &rig.camera, &mount, index * PERIOD).unwrap()
        }));
    }
    let [unknown, known] = last.unwrap();
    let truth = body.inverse().translation.vector;
    assert!(unknown.covariance[(6, 6)].sqrt() > 1.0 && unknown.covariance[(2, 2)].sqrt() > 1.0);
    assert!(
        (known.state.xyz() - truth).norm() < 0.01 * truth.norm()
            && known.covariance[(2, 2)].sqrt() < 0.02
    );
}
