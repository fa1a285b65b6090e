use super::*;
use crate::camera::calibration::Calibration;
use crate::geometry::{Pose, SECOND};
use crate::map::Tag;
use crate::map::grid::Grid;
use crate::setup::CalibrationSource;
use crate::testing::{TestRig, ids, setup_with};

#[test]
fn a_lone_tag_is_refused_once_another_frame_has_shown_a_wrong_size() {
    let laid = Grid::even(3, 3, 0.15, 0.25).tags();
    let middle = laid[4].centre();
    let mut rig = TestRig::with_tags(laid.clone());
    let frames = rig.film(&[1.4, 0.35].map(|height| Pose::translation(middle.x, middle.y, height)));
    rig.map(laid.iter().map(|tag| Tag { size: 0.1875, ..*tag }).collect());

    let mut locator = Locator::with(&rig.setup).unwrap();
    assert_eq!(locator.locate(&frames[1].frame(), SECOND).unwrap().tag_ids().count(), 1);
    for (grey, seconds) in frames.iter().zip([10, 20]) {
        let outcome = locator.locate(&grey.frame(), seconds * SECOND);
        assert!(matches!(outcome, Err(Reason::TagSize(_))));
    }
}

#[test]
fn camera_info_wins_over_the_built_in_camera_unless_it_is_uncalibrated() {
    let setup = setup_with(&[]);
    let mut choice = CalibrationChoice::new(&setup);
    let findings = |choice: &CalibrationChoice| ids(&choice.findings(&setup.camera.mount, ""));
    choice.offer(&Calibration::new([640, 480], [0.0; 4], "", &[]));
    assert_eq!(*choice.source(), CalibrationSource::BuiltIn);
    assert_eq!(findings(&choice), ["uncalibrated"]);
    choice.offer(&Calibration::new([640, 480], [500.0, 500.0, 320.0, 240.0], "plumb_bob", &[]));
    assert_eq!(*choice.source(), CalibrationSource::Info);
    assert_eq!(findings(&choice), ["built_in_mount"]);
}

#[test]
fn a_frame_of_another_size_is_refused_unless_it_is_said_to_be_scaled() {
    let pixels = vec![0; 320 * 240];
    let frame = Frame::new(&pixels, 320, 240, 320).unwrap();
    let offered = Calibration::new([640, 480], [500.0, 500.0, 320.0, 240.0], "plumb_bob", &[]);
    for (assignment, fits) in [("camera.scaled=false", false), ("camera.scaled=true", true)] {
        let mut choice = CalibrationChoice::new(&setup_with(&[assignment]));
        choice.offer(&offered);
        choice.adapt(&frame);
        assert_eq!(choice.camera_for(&frame).is_ok(), fits);
    }
}
