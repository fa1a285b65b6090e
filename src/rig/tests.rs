use super::*;
use crate::camera::calibration::Calibration;
use crate::formats::messages::CameraInfo;
use crate::testing::{ids, imu_message, setup_with, tf_message};

const IMU_PERIOD: Stamp = 5 * MILLISECOND;
const LONG: Waited = Waited { measurement: 2 * SECOND, sensor: 2 * SECOND };
const AT_ONCE: Waited = Waited { measurement: 0, sensor: 0 };

fn rig(assignments: &[&str]) -> Rig {
    Rig::new(setup_with(assignments), "")
}

fn info(frame: &str, focal_px: f64) -> Vec<u8> {
    let calibration =
        Calibration::new([640, 480], [focal_px, focal_px, 320.0, 240.0], "plumb_bob", &[0.0; 5]);
    CameraInfo::new(Header::new(1, frame), &calibration, false).encode().unwrap()
}

fn focal_px(rig: &Rig) -> f64 {
    rig.camera.calibration().calibration().matrix.m11
}

/// Feeds so many readings, each in the frame that its index gives. Returns the last one's stamp.
fn feed_imu(rig: &mut Rig, count: Stamp, frame: impl Fn(Stamp) -> &'static str) -> Stamp {
    for index in 1..=count {
        let stamp = index * IMU_PERIOD;
        rig.add_imu(&imu_message(stamp, frame(index), 0.5), stamp);
    }
    count * IMU_PERIOD
}

#[test]
fn a_stray_frame_id_is_named_and_costs_no_readings() {
    for first_stray in [1, 50] {
        let mut rig = rig(&[]);
        let frame = |index| if index % 100 == first_stray { "other" } else { "base_link" };
        let now = feed_imu(&mut rig, 400, frame);
        assert_eq!(rig.imu().unwrap().samples_after(0).len(), 396);
        let named = Finding::TwoImus { used: "base_link".into(), other: "other".into() };
        assert_eq!(rig.findings(now), [named]);
    }
}

#[test]
fn equal_drivers_do_not_take_turns_and_a_renamed_one_takes_over() {
    let mut shared = rig(&[]);
    feed_imu(&mut shared, 400, |index| if index % 2 == 1 { "base_link" } else { "other" });
    assert_eq!(shared.imu.in_use().unwrap().frame, "base_link");

    let mut renamed = rig(&[]);
    let now = feed_imu(&mut renamed, 2000, |index| if index < 400 { "old" } else { "base_link" });
    assert!(renamed.imu().is_some());
    assert_eq!(renamed.findings(now), []);
}

#[test]
fn an_imu_is_left_out_until_tf_places_it() {
    let mut rig = rig(&["imu.enabled=true", "camera.readout_s=0.01"]);
    let now = feed_imu(&mut rig, 400, |_| "imu_link");
    assert!(rig.inertial(now).rate.is_none());
    assert_eq!(ids(&rig.findings(now)), ["imu_not_on_body"]);

    let upside_down = Pose::rotation([std::f64::consts::PI, 0.0, 0.0].into());
    rig.add_transforms(&tf_message(0, "base_link", "imu_link", &upside_down), true, |_, _, _| {
        false
    });
    // The camera looks down too, so it turns about its own z as the IMU does.
    assert!((rig.inertial(now).rate.unwrap().z - 0.5).abs() < 1e-6);
    assert_eq!(rig.findings(now), []);
}

#[test]
fn a_camera_info_outlives_new_settings_and_another_cameras_is_not_taken() {
    let mut rig = rig(&[]);
    rig.camera.add_other_info("front", &info("front", 400.0));
    rig.camera.add_other_info("down", &info("down", 500.0));
    rig.camera.note_image_frame("down");
    assert_eq!(focal_px(&rig), 500.0);
    rig.adopt(setup_with(&["camera.rectified=true"]));
    assert_eq!(focal_px(&rig), 500.0);
}

#[test]
fn an_image_waits_for_its_camera_info_and_its_mount_but_not_for_ever() {
    let mut rig = rig(&[]);
    let header = Header::new(SECOND, "down");
    assert!(!rig.is_ready_for(&header, AT_ONCE));
    assert!(rig.is_ready_for(&header, LONG));
    rig.camera.add_own_info("info", &info("down", 500.0));
    assert!(!rig.is_ready_for(&header, AT_ONCE));
    let mount = Pose::translation(0.1, 0.0, 0.0);
    rig.add_transforms(&tf_message(0, "base_link", "down", &mount), true, |_, _, _| false);
    assert!(rig.is_ready_for(&header, AT_ONCE));
}
