//! The readers on other people's files, and on noise. test/test_user_files.py has them as users
//! meet them.

use super::image::{Grey, Transport};
use super::messages::{CameraInfo, Header, Image, Message};
use super::settings::Settings;
use super::{calibration, map, text, track};
use crate::camera::calibration::Calibration;
use crate::camera::lens::Lens;
use crate::error::Result;
use crate::map::TagMap;
use crate::testing::{seeded, shared};
use nalgebra::{Point3, Vector3};
use proptest::prelude::*;

fn shared_map(name: &str, tag_size: f64) -> Option<Result<TagMap>> {
    let file = Some(shared(&format!("formats/tag_maps/{name}"))?);
    Some(map::read(&super::settings::config::MapConfig {
        file,
        tag_size,
        ..Settings::default().config.map
    }))
}

#[track_caller]
fn assert_near(found: Vector3<f64>, expected: [f64; 3]) {
    assert!((found - Vector3::from(expected)).norm() < 1e-4, "{found}");
}

#[test]
fn public_calibrations_load_to_their_numbers() {
    let Some(folder) = shared("formats/calibration") else { return };
    let expected = [
        ("kalibr_openvins_euroc_mav.yaml", [752, 480], [458.654, 248.375, -0.28340811], 4),
        ("kalibr_openvins_tum_vi.yaml", [512, 512], [190.978477, 256.897443, 0.00348239], 4),
        (
            "kalibr_openvins_uzhfpv_indoor_45.yaml",
            [640, 480],
            [275.460156, 242.712350, -6.545e-6],
            4,
        ),
        ("opencv_tutorial_camera_charuco.yml", [640, 480], [452.510722, 277.751559, 0.12136926], 5),
        ("ros_clover_fisheye_cam.yaml", [640, 480], [332.478847, 240.0, 0.21535689], 14),
        ("ros_test_calibration.yaml", [640, 480], [1168.68, 252.247, -1.04482], 5),
        ("ros_usb_cam_camera_info.yaml", [640, 480], [438.783367, 243.738352, -0.361976], 5),
        ("tagslam_stereo_equidistant.yaml", [1280, 1024], [470.338, 534.861, -0.0177484], 4),
    ];
    assert_eq!(folder.read_dir().unwrap().count(), expected.len());
    let read = |name: &str, camera| calibration::read(&folder.join(name), camera).unwrap();
    for (name, size, numbers, count) in expected {
        let found = read(name, "");
        assert_eq!(([found.width, found.height], found.distortion.len()), (size, count), "{name}");
        assert_near(Vector3::new(found.matrix.m11, found.matrix.m23, found.distortion[0]), numbers);
        let is_fisheye = matches!(found.camera(false).unwrap().lens, Lens::Equidistant(_));
        assert_eq!(
            is_fisheye,
            ["tum_vi", "uzhfpv", "equidistant"].iter().any(|part| name.contains(part)),
            "{name}"
        );
    }
    // One file gives the camera in the IMU, and the other the IMU in the camera.
    let euroc = read(expected[0].0, "").body_from_camera.unwrap();
    let tum = read(expected[1].0, "").body_from_camera.unwrap();
    assert_near(
        (euroc * Point3::new(1.0, 0.0, 0.0)).coords,
        [0.0148655 - 0.0216401, 0.9995572 - 0.0646770, -0.0257744 + 0.0098107],
    );
    assert_near(
        tum.inverse_transform_point(&Point3::new(1.0, 0.0, 0.0)).coords,
        [-0.9995250 + 0.0472799, 0.0075019 - 0.0474432, -0.0298901 - 0.0682000],
    );
    assert_eq!(read(expected[2].0, "cam1").time_offset_s, Some(-0.014950736007814259));

    let usb = read(expected[6].0, "");
    let pixel =
        |rectified| usb.camera(rectified).unwrap().project(&Vector3::new(0.1, 0.0, 1.0)).unwrap().x;
    assert!(
        (pixel(true) - (322.797939 + 39.36538)).abs() < 1e-6 && (pixel(false) - 349.3).abs() < 0.05,
        "P alone, or K with D"
    );
}

#[test]
fn opencv_xml_is_read() {
    let xml = r#"<?xml version="1.0"?><opencv_storage>
        <image_width>640</image_width><image_height>480</image_height>
        <camera_matrix type_id="opencv-matrix"><rows>3</rows><cols>3</cols><dt>d</dt>
        <data>5.e+02 0. 320. 0. 510. 240. 0. 0. 1.</data></camera_matrix>
        <distortion_coefficients type_id="opencv-matrix">
        <data>-0.1 0.2 0. 0. 0.3</data></distortion_coefficients></opencv_storage>"#;
    assert_eq!(
        calibration::parse(xml, "").unwrap(),
        Calibration::new(
            [640, 480],
            [500.0, 510.0, 320.0, 240.0],
            "plumb_bob",
            &[-0.1, 0.2, 0.0, 0.0, 0.3]
        )
    );
}

#[test]
fn public_maps_load_to_their_numbers_or_are_refused_with_the_reason() {
    let Some(bundle) = shared_map("apriltag_ros_bundle_3tags.yaml", 0.0) else { return };
    let load = |name, size| shared_map(name, size).unwrap().unwrap();
    let refusal = |name| shared_map(name, 0.0).unwrap().unwrap_err().to_string();
    assert_near(bundle.unwrap().get(27).unwrap().corners()[0].coords, [-0.28, -0.08, 0.0]);
    assert_eq!(
        ["apriltag_ros_bundle_5tags.yaml", "clover_map.txt", "clover_parser_pass.txt"]
            .map(|name| load(name, 0.0).tags().len()),
        [5, 4, 6]
    );
    assert_near(
        load("clover_parser_pass.txt", 0.0).get(5).unwrap().centre().coords,
        [1.0, 0.5, 0.0],
    );

    // Clover's columns are yaw, pitch and roll, and it turns by Rz(yaw)·Ry(pitch)·Rx(roll).
    let clover = load("clover_basic_rotated.txt", 0.0);
    let [yaw, pitch, roll] = [0.1f64, -1.2, -0.5];
    let lean = pitch.sin() * roll.cos();
    assert_near(
        clover.get(12).unwrap().normal(),
        [
            yaw.cos() * lean + yaw.sin() * roll.sin(),
            yaw.sin() * lean - yaw.cos() * roll.sin(),
            pitch.cos() * roll.cos(),
        ],
    );

    // Tag 5 hangs upright on the wall at the field's largest y, and faces the field.
    let amp = *load("wpilib_2024-amps.json", 0.2).get(5).unwrap();
    assert_near(amp.normal(), [0.0, -1.0, 0.0]);
    assert_near(amp.corners()[2].coords, [14.700758 + 0.1, 8.2042, 1.355852 + 0.1]);
    let field = load("wpilib_2024-official.json", 0.1651);
    assert!(field.tags().len() == 16 && field.tags().iter().all(|tag| tag.normal().z.abs() < 1e-9));

    assert!(refusal("wpilib_2024-amps.json").contains("map.tag_size"));
    assert!(refusal("apriltag_ros_empty_template.yaml").contains("no bundle"));
    assert!(refusal("apriltag_ros2_params_no_poses.yaml").contains("no tag poses"));
}

#[test]
fn the_built_in_mat_has_the_published_layout_and_survives_a_round_trip() {
    let config = Settings::default().config.map;
    let mat = map::read(&config).unwrap();
    assert_near(mat.get(0).unwrap().corners()[3].coords, [0.0; 3]);
    assert_near(
        mat.get(107).unwrap().corners()[1].coords,
        [23.0 * 0.152, 15.0 * 0.152 + 2.0 * 0.178, 0.0],
    );
    assert_near(mat.get(36).unwrap().corners()[3].coords, [0.0, 5.0 * 0.152 + 0.178, 0.0]);
    let again = map::parse(&map::to_text(&mat, |_| Some("remark".into())), &config).unwrap();
    assert!(
        again.tags().len() == 108
            && mat
                .tags()
                .iter()
                .zip(again.tags())
                .all(|(a, b)| (a.corners()[0] - b.corners()[0]).norm() < 1e-6)
    );
}

/// An MCAP file of one message, received at 7, of 5000 ones.
fn mcap_of(compression: Option<mcap::Compression>) -> Vec<u8> {
    let mut writer = mcap::WriteOptions::new()
        .compression(compression)
        .create(std::io::Cursor::new(Vec::new()))
        .unwrap();
    let schema = writer.add_schema("std_msgs/msg/String", "ros2msg", b"string data").unwrap();
    let channel_id = writer.add_channel(schema, "/chatter", "cdr", &Default::default()).unwrap();
    let header =
        mcap::records::MessageHeader { channel_id, sequence: 0, log_time: 7, publish_time: 7 };
    writer.write_to_known_channel(&header, &[1; 5000]).and_then(|()| writer.finish()).unwrap();
    writer.into_inner().into_inner()
}

/// The messages of a bag, unless it is refused or warned of.
fn messages_in(bytes: &[u8]) -> Option<Vec<(i64, Vec<u8>)>> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    let bag = super::bag::Bag::open(file.path()).ok()?;
    let mut found = Vec::new();
    bag.for_each(&bag.topics.iter().collect::<Vec<_>>(), |record| {
        found.push((record.received, record.bytes.to_vec()))
    });
    bag.warnings().is_empty().then_some(found)
}

#[test]
fn chunks_in_lz4_are_read() {
    let bytes = mcap_of(Some(mcap::Compression::Lz4));
    assert!(messages_in(&bytes) == Some(vec![(7, vec![1; 5000])]) && bytes.len() < 2000);
}

#[test]
fn a_chunk_disguised_as_an_unknown_record_is_missed_whatever_else_is_wrong() {
    let mut bytes = mcap_of(None);
    let folder = tempfile::tempdir().unwrap();
    // After the magic, the header record: an opcode, a length of eight bytes and its content.
    let chunk = 17 + usize::from(bytes[9]);
    assert_eq!(std::mem::replace(&mut bytes[chunk], 0x80), mcap::records::op::CHUNK);
    std::fs::write(folder.path().join("flight.mcap"), bytes).unwrap();
    let bag = super::bag::Bag::open(folder.path()).unwrap();
    bag.for_each(&[&bag.topics[0]], |_| {});
    let warnings = crate::findings::phrases::listed(&bag.warnings());
    assert!(
        warnings.contains("metadata.yaml") && warnings.contains("only 0 are there"),
        "{warnings}"
    );
}

#[test]
fn stamps_keep_their_nanoseconds_in_text() {
    for stamp in [1_700_000_000_123_456_789, 5, -1_500_000_000] {
        let line = track::pose_text(stamp, &crate::geometry::Pose::identity(), ' ');
        assert_eq!(track::parse(&line).unwrap()[0].stamp, stamp);
    }
}

const SAMPLES: [&str; 6] = [
    include_str!("../../config/pnp.yaml"),
    include_str!("../../config/nanoplus_mat.yaml"),
    "tags:\n- {id: 3, size: 0.1, x: 1, qw: 0.6, qz: 0.8}\n",
    "1 0.33 0 0 0 1.2 0 0\n2 0.33 1 0\n",
    "t,x,y,z,qx,qy,qz,qw\n0.5,1,2,3,0,0,0,1\n",
    "cam0:\n  intrinsics: [400, 400, 320, 240]\n  resolution: [640, 480]\n  distortion_model: \
     radtan\n  distortion_coeffs: [-0.2, 0.1, 0, 0]\n",
];

proptest! {
    #![proptest_config(seeded(600))]

    #[test]
    fn damaged_text_gives_a_sound_value_or_a_message(
        sample in 0..SAMPLES.len(),
        edits in prop::collection::vec(
            (0.0..1.0, "[-0-9e.,:{}\\[\\]&*\"' \n]{0,4}|nan|1e308|é"),
            1..4,
        ),
    ) {
        let mut bytes = SAMPLES[sample].as_bytes().to_vec();
        for (place, text) in edits {
            let at = (place * bytes.len() as f64) as usize;
            bytes.splice(at..=at, text.bytes());
        }
        let text = text::decode(&bytes).unwrap();
        let mut settings = Settings::default();
        if settings.load_text(&text, "".as_ref(), None).is_ok() {
            prop_assert!(settings.config.mount.pose().to_matrix().norm().is_finite());
        }
        if let Ok(map) = map::parse(&text, &Settings::default().config.map) {
            let mut corners = map.tags().iter().flat_map(|tag| tag.corners());
            prop_assert!(corners.all(|corner| corner.coords.norm().is_finite()));
        }
        if let Ok(camera) = calibration::parse(&text, "").and_then(|it| it.camera(false)) {
            prop_assert!(camera.corner_radius().is_finite());
        }
        for pose in track::parse(&text).into_iter().flatten().filter_map(|sample| sample.value) {
            prop_assert!((pose.rotation.norm() - 1.0).abs() < 1e-9);
        }
    }

    #[test]
    fn a_damaged_chunk_never_passes_for_a_whole_one(
        kind in 0..3usize,
        edits in prop::collection::vec((0..260usize, any::<u8>()), 1..4),
    ) {
        let compressions = [None, Some(mcap::Compression::Lz4), Some(mcap::Compression::Zstd)];
        let mut bytes = mcap_of(compressions[kind]);
        for (at, byte) in edits {
            bytes[at] = byte;
        }
        prop_assert!(messages_in(&bytes).is_none_or(|found| found == [(7, vec![1; 5000])]));
    }

    #[test]
    fn damaged_messages_give_a_whole_frame_or_a_message(
        edits in prop::collection::vec((0..64usize, any::<u8>()), 0..4),
        length in 0..1200usize,
    ) {
        let header = Header::new(5, "camera");
        let mut image = Image::mono8(header.clone(), 32, &[7; 1024]).encode().unwrap();
        let mut info = CameraInfo::new(header, &Calibration::nanoplus(), false).encode().unwrap();
        for (at, byte) in edits {
            image[at] = byte;
            info[at] = byte;
        }
        image.truncate(length.max(1000));
        if let Ok(grey) = Grey::from_message(&image, Transport::Raw, Vec::new()).grey {
            prop_assert_eq!(grey.frame().packed().len(), grey.frame().width * grey.frame().height);
        }
        let calibration = CameraInfo::decode(&info).map(|info| info.calibration());
        if let Ok(camera) = calibration.and_then(|calibration| calibration.camera(false)) {
            prop_assert!(camera.corner_radius().is_finite());
        }
    }
}
