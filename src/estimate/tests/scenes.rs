use crate::advice::Advisor;
use crate::camera::calibration::Calibration;
use crate::estimate::{Reason, TagVerdict};
use crate::findings::Finding;
use crate::findings::phrases::LensCure;
use crate::formats::image::Grey;
use crate::geometry::covariance::{Angles, nees};
use crate::geometry::pose_from_rpy;
use crate::locator::calibration::CalibrationChoice;
use crate::map::family::Family;
use crate::map::grid::Grid;
use crate::map::{Tag, TagMap};
use crate::testing::{TestRig, above, distance, position_sigma};
use std::f64::consts::FRAC_PI_2;

const TILTED: [f64; 3] = [0.1, -0.08, 0.3];

fn tag(id: u32, size: f64, position: [f64; 3], rpy: [f64; 3]) -> Tag {
    Tag { id, size, map_from_tag: pose_from_rpy(position, rpy) }
}

fn advice_after(rig: &TestRig) -> String {
    let mut advisor = Advisor::default();
    let choice = CalibrationChoice::new(&rig.setup);
    for observation in rig.solve(&rig.film(&[above(1.3, TILTED); 12])).iter().flatten() {
        advisor.note(observation, &choice, &rig.setup.map);
    }
    crate::findings::phrases::listed(&advisor.findings(&rig.setup, &choice))
}

#[test]
fn every_family_is_found_and_placed() {
    for family in Family::all() {
        let mut rig = TestRig::new();
        rig.floor = Grid::even(4, 4, 0.12, 0.2).tags();
        rig.setup.map = TagMap::new(family, rig.floor.clone()).unwrap().into();
        let truth = pose_from_rpy([0.55, 0.55, 1.0], TILTED);
        let observation =
            rig.locate(&truth).unwrap_or_else(|reason| panic!("{}: {reason}", family.name));
        assert!(
            distance(&observation, &truth) < 0.001 && observation.tag_ids().count() >= 8,
            "{}",
            family.name
        );
    }
}

#[test]
fn every_lens_model_is_followed() {
    let lenses: [(&str, f64, &[f64]); 3] = [
        ("plumb_bob", 300.0, &[]),
        ("equidistant", 170.0, &[0.003, 0.0007, -0.002, 0.0002]),
        ("rational_polynomial", 250.0, &[0.2, -0.1, 0.001, 0.002, 0.0, 0.57, -0.12, -0.02]),
    ];
    for (model, focal, distortion) in lenses {
        let camera = Calibration::new([400, 300], [focal, focal, 205.0, 148.0], model, distortion)
            .camera(false)
            .unwrap();
        let truth = above(0.8, TILTED);
        assert!(
            distance(&TestRig { camera, ..TestRig::new() }.locate(&truth).unwrap(), &truth)
                < 0.0005,
            "{model}"
        );
    }
}

#[test]
fn turned_tags_tags_of_two_sizes_and_tags_on_a_wall_give_the_right_pose() {
    let rig = TestRig::with_tags(vec![
        tag(1, 0.1, [0.0, 0.0, 0.0], [0.0; 3]),
        tag(2, 0.2, [0.3, -0.2, 0.0], [0.0, 0.0, FRAC_PI_2]),
        tag(3, 0.2, [0.6, 0.1, 0.25], [FRAC_PI_2, 0.0, -FRAC_PI_2]),
    ]);
    let truth = pose_from_rpy([-0.3, 0.0, 0.9], [0.0, -0.7, 0.0])
        * pose_from_rpy([0.0; 3], [0.0, 0.0, 0.8]);
    let observation = rig.locate(&truth).unwrap();
    assert_eq!(observation.tag_ids().collect::<Vec<_>>(), [1, 2, 3]);
    assert!(distance(&observation, &truth) < 0.002);
}

#[test]
fn an_unmapped_tag_is_ignored_and_of_duplicate_ids_the_one_that_fits_is_kept() {
    let mapped = vec![tag(1, 0.15, [0.0; 3], [0.0; 3]), tag(2, 0.15, [0.3, 0.0, 0.0], [0.0; 3])];
    let mut rig = TestRig::with_tags(mapped.clone());
    let truth = pose_from_rpy([0.1, 0.0, 1.2], TILTED);
    rig.floor.extend([
        tag(1, 0.18, [0.0, 0.3, 0.0], [0.0; 3]),
        tag(400, 0.15, [0.25, 0.28, 0.0], [0.0; 3]),
    ]);
    let observation = rig.locate(&truth).unwrap();
    assert!(observation.tag_ids().eq([1, 2]) && distance(&observation, &truth) < 0.01);

    rig.map(mapped[..1].to_vec());
    assert_eq!(
        rig.locate(&truth).unwrap_err(),
        Reason::TagsDisagree,
        "nothing says which of the two is mapped"
    );
    rig.map(vec![tag(7, 0.15, [0.0; 3], [0.0; 3])]);
    assert!(matches!(rig.locate(&truth), Err(Reason::UnmappedTags(_))));
}

#[test]
fn one_small_tag_seen_head_on_never_gives_a_flipped_pose_with_a_tight_covariance() {
    let mut rig = TestRig::with_tags(vec![tag(5, 0.12, [0.0; 3], [0.0; 3])]);
    rig.optics.noise = 5.0;
    rig.setup.config.tracking.enabled = false;
    let poses: Vec<_> = (0..150)
        .map(f64::from)
        .map(|step| {
            pose_from_rpy(
                [0.002 * step, 0.1 * (step * 0.7).sin(), 1.5],
                [0.03 * step.sin(), 0.03 * step.cos(), step],
            )
        })
        .collect();
    let outcomes = rig.solve(&rig.film(&poses));
    let scores: Vec<f64> = outcomes
        .iter()
        .zip(&poses)
        .filter_map(|(seen, truth)| {
            nees(
                &Angles::Rpy.error(&seen.as_ref().ok()?.map_from_body, truth),
                &seen.as_ref().ok()?.covariance,
            )
        })
        .collect();
    assert!(scores.len() > 30 && scores.iter().all(|nees| *nees < 25.0), "{scores:.0?}");
    assert!(
        outcomes
            .iter()
            .all(|outcome| matches!(outcome, Ok(_) | Err(Reason::Uncertain(_) | Reason::NoTags)))
    );
}

#[test]
fn a_wrong_tag_size_is_named() {
    for factor in [0.5, 0.8, 0.92, 1.1, 1.3, 1.9] {
        let mut rig = TestRig::new();
        rig.map(rig.floor.iter().map(|tag| Tag { size: tag.size * factor, ..*tag }).collect());
        let outcome = rig.locate(&above(1.3, TILTED));
        assert!(
            matches!(outcome, Err(Reason::TagSize(ratio)) if (ratio * factor - 1.0).abs() < 0.03),
            "{factor}: {:?}",
            outcome.err()
        );
    }
    let mut rig = TestRig::new();
    rig.map(rig.floor.iter().map(|tag| Tag { size: tag.size * 0.97, ..*tag }).collect());
    assert!(advice_after(&rig).contains("+3.1% of their size"));
}

#[test]
fn distortion_left_off_raw_images_is_named_and_covered() {
    let mut rig = TestRig::new();
    assert_eq!(advice_after(&rig), "");
    let truth = above(1.3, TILTED);
    let mut advisor = Advisor::default();
    let frames = rig.film(&[truth]);
    rig.camera = Calibration::nanoplus().camera(true).unwrap();
    let observation = rig.solve(&frames).remove(0).unwrap();
    rig.setup.config.camera.rectified = true;
    let choice = CalibrationChoice::new(&rig.setup);
    advisor.note(&observation, &choice, &rig.setup.map);
    let findings = advisor.findings(&rig.setup, &choice);
    assert!(matches!(
        findings[..],
        [Finding::WrongLens { cure: LensCure::Raw | LensCure::AddDistortion, .. }]
    ));
    assert!(distance(&observation, &truth) > 0.03);
    assert!(distance(&observation, &truth) < 3.0 * position_sigma(&observation));
}

#[test]
fn moved_and_misprinted_tags_are_rejected_and_named() {
    let mut rig = TestRig::new();
    rig.floor[53].map_from_tag.translation.x += 0.01;
    rig.floor[54].id = 300;
    let observation = rig.locate(&above(1.3, TILTED)).unwrap();
    let rejected: Vec<_> = observation
        .tags
        .iter()
        .filter(|tag| tag.verdict != TagVerdict::Used)
        .map(|tag| (tag.id, tag.verdict))
        .collect();
    assert_eq!(rejected, [(53, TagVerdict::Moved), (54, TagVerdict::Misread)]);
    assert!(distance(&observation, &above(1.3, TILTED)) < 0.0005);
    let advice = advice_after(&rig);
    assert!(
        advice.contains("tag 53 keeps disagreeing") && advice.contains("tag 54 keeps disagreeing"),
        "{advice}"
    );
}

#[test]
fn tags_that_are_partly_covered_still_count() {
    let rig = TestRig::new();
    let truth = above(0.7, [0.0, 0.0, 0.5]);
    let clear = rig.film(&[truth]).remove(0);
    // Grey bars, each about a cell wide, cross every tag.
    let barred = clear
        .frame()
        .packed()
        .into_iter()
        .enumerate()
        .map(|(index, grey)| if index % 376 % 60 < 8 { 150 } else { grey });
    let outcomes = rig.solve(&[clear, Grey::new(barred.collect(), 376, 240).unwrap()]);
    let [clear, covered] = [0, 1].map(|index| outcomes[index].as_ref().unwrap());
    assert!(covered.tracked && 3 * covered.tag_ids().count() >= 2 * clear.tag_ids().count());
    assert!(distance(covered, &truth) < 0.002);
}

#[test]
fn a_cover_along_the_side_of_a_lone_tag_widens_the_covariance() {
    let rig = TestRig::with_tags(vec![tag(5, 0.152, [0.0; 3], [0.0; 3])]);
    // The mount is turned by 45°, so the tag's sides run nearly along the image's rows.
    let truth = pose_from_rpy([0.1, -0.05, 1.3], [0.05, -0.05, 0.82]);
    let clear = rig.film(&[truth]).remove(0).frame().packed();
    let mut estimator = rig.estimator();
    let mut widest: f64 = 0.0;
    for (row, grey) in (0..240).flat_map(|row| (0..=255).step_by(15).map(move |grey| (row, grey))) {
        let mut pixels = clear.clone();
        pixels[row * 376..].fill(grey);
        rig.restart(&mut estimator, &truth);
        if let Ok(observation) =
            rig.estimate(&mut estimator, &Grey::new(pixels, 376, 240).unwrap().frame(), 1)
        {
            let error = distance(observation, &truth);
            let sigma = position_sigma(observation);
            assert!(
                error < 4.0 * sigma,
                "{error} m off with σ {sigma}, under grey {grey} from row {row}"
            );
            widest = widest.max(sigma);
        }
    }
    assert!(widest > 2.0 * position_sigma(&rig.locate(&truth).unwrap()));
}
