use crate::geometry::covariance::{Angles, nees};
use crate::geometry::history::Stamped;
use crate::geometry::statistics::mean;
use crate::geometry::{Pose, pose_from_rpy};
use crate::map::TagMap;
use crate::map::family::Family;
use crate::simulate::flights::{Flight, FlightPlan};
use crate::testing::{PERIOD, TestRig, above, allocations, distance};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

/// The poses of a tour at 50 Hz.
fn tour(rig: &TestRig, height_m: f64, duration_s: f64) -> Vec<Pose> {
    let track = FlightPlan { flight: Flight::Tour, duration_s, height_m, yaw_rad: 0.2 }
        .track(&rig.setup.map, &Default::default());
    track.samples().iter().step_by(20).map(|Stamped { value: pose, .. }| *pose).collect()
}

/// The error of each frame that has a pose.
fn errors_along(rig: &TestRig, poses: &[Pose]) -> Vec<f64> {
    rig.solve(&rig.film(poses))
        .iter()
        .zip(poses)
        .filter_map(|(seen, truth)| Some(distance(seen.as_ref().ok()?, truth)))
        .collect()
}

#[test]
fn on_a_still_camera_the_error_is_not_correlated_from_frame_to_frame() {
    let rig = TestRig::new();
    let truth = above(1.0, [0.05, 0.02, 0.3]);
    let observations: Vec<_> =
        rig.solve(&rig.film(&[truth; 400])).into_iter().map(Result::unwrap).collect();
    assert!(observations[1..].iter().all(|observation| observation.tracked));
    for axis in 0..6 {
        let errors: Vec<f64> = observations
            .iter()
            .map(|observation| Angles::Rpy.error(&observation.map_from_body, &truth)[axis])
            .collect();
        let centre = mean(errors.iter().copied());
        let lagged = |lag: usize| {
            mean(errors.iter().zip(&errors[lag..]).map(|(a, b)| (a - centre) * (b - centre)))
        };
        // Three standard errors of a correlation of zero.
        assert!((lagged(1) / lagged(0)).abs() < 0.15, "axis {axis}: {}", lagged(1) / lagged(0));
    }
}

#[test]
fn the_answer_does_not_depend_on_the_starting_guess() {
    let rig = TestRig::new();
    let truth = above(1.1, [0.05, 0.02, 0.3]);
    let mut random = SmallRng::seed_from_u64(1);
    let frames = rig.film(&[truth]);
    let mut estimator = rig.estimator();
    let cold = rig.solve(&frames).remove(0).unwrap();
    let trial = |_| {
        let mut within = |most: f64| std::array::from_fn(|_| random.random_range(-most..most));
        let guess = truth * pose_from_rpy(within(0.03), within(0.03));
        rig.restart(&mut estimator, &guess);
        let tracked = rig.estimate(&mut estimator, &frames[0].frame(), PERIOD).unwrap();
        assert!(tracked.tracked && distance(tracked, &cold.map_from_body) < 1e-4);
        (
            Angles::Rpy.error(&guess, &truth),
            Angles::Rpy.error(&tracked.map_from_body, &cold.map_from_body),
        )
    };
    // Which tags are aligned first can differ, and that leaves less than the noise, whose NEES is
    // 6.
    let trials: Vec<_> = (0..200).map(trial).collect();
    assert!(mean(trials.iter().map(|(_, apart)| nees(apart, &cold.covariance).unwrap())) < 2.0);
    let pull = mean(trials.iter().map(|(guess, apart)| guess.dot(apart)))
        / mean(trials.iter().map(|(guess, _)| guess.norm_squared()));
    assert!(pull.abs() < 1e-3, "{pull} of the guess's error is in the answer");
}

#[test]
fn tracking_allocates_nothing_and_can_be_turned_off() {
    let mut rig = TestRig::new();
    let frames = rig.film(&tour(&rig, 1.2, 3.0));
    let mut estimator = rig.estimator();
    let mut fly = || {
        let tracked = frames.iter().zip(1..).map(|(grey, index)| {
            (
                allocations(),
                rig.estimate(&mut estimator, &grey.frame(), index * PERIOD).unwrap().tracked,
                allocations(),
            )
        });
        tracked.filter(|(before, tracked, after)| *tracked && before == after).count()
    };
    fly();
    assert!(fly() >= frames.len() - 1);
    rig.setup.config.tracking.enabled = false;
    assert!(rig.solve(&frames[..3]).iter().all(|outcome| !outcome.as_ref().unwrap().tracked));
}

#[test]
fn at_forty_centimetres_cut_tags_carry_the_flight() {
    let rig = TestRig { scribbles: true, ..TestRig::new() };
    let poses = tour(&rig, 0.4, 8.0);
    let errors = errors_along(&rig, &poses);
    assert!(errors.len() * 10 >= poses.len() * 9, "{} of {}", errors.len(), poses.len());
    assert!(errors.iter().all(|error| *error < 0.005));
}

#[test]
fn a_jump_of_one_pitch_is_never_accepted_among_moved_and_misprinted_tags() {
    const PITCH: f64 = 0.304;
    for (height, least_solved) in [(1.3, 0.99), (0.8, 0.95), (0.45, 0.5)] {
        let mut rig = TestRig { scribbles: true, ..TestRig::new() };
        let mut random = SmallRng::seed_from_u64(2);
        for (index, tag) in rig.floor.iter_mut().enumerate() {
            match index % 11 {
                3 => tag.map_from_tag *= pose_from_rpy([0.04, 0.0, 0.0], [0.0; 3]),
                // The worst misprint is the id of the next tag, which a jump would bring here.
                7 => tag.id += 1,
                _ => {}
            }
        }
        let mut poses = tour(&rig, height, 6.0);
        for stretch in poses.chunks_mut(10) {
            let jump = PITCH * f64::from(random.random_range(-1..=1));
            for pose in stretch.iter_mut() {
                pose.translation.x += jump;
            }
        }
        let errors = errors_along(&rig, &poses);
        let solved = errors.len() as f64 / poses.len() as f64;
        let worst = errors.iter().copied().fold(0.0, f64::max);
        println!("at {height} m: {:.1}% solved, worst error {:.2} mm", solved * 100.0, worst * 1e3);
        assert!(
            solved >= least_solved && worst < 0.05,
            "at {height} m: {solved} solved, worst {worst}"
        );
    }
}

#[test]
fn a_jump_of_one_pitch_is_not_accepted_among_markers_that_differ_in_few_bits() {
    for name in ["DICT_ARUCO_ORIGINAL", "DICT_4X4_1000"] {
        let mut rig = TestRig::new();
        rig.setup.map =
            TagMap::new(Family::named(name).unwrap(), rig.floor.clone()).unwrap().into();
        let poses: Vec<_> = (0..12)
            .map(|step| {
                Pose::translation(0.304 * f64::from(step / 3), 0.0, 0.0) * above(0.9, [0.0; 3])
            })
            .collect();
        let errors = errors_along(&rig, &poses);
        assert!(
            errors.len() == poses.len() && errors.iter().all(|error| *error < 0.002),
            "{name}: {errors:?}"
        );
    }
}
