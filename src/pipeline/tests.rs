use super::status::{Level, Status};
use super::*;
use crate::camera::calibration::Calibration;
use crate::estimate::Reason;
use crate::floor::OdometrySource;
use crate::formats::image::{Grey, Transport};
use crate::formats::messages::{CameraInfo, Header, Image, Message};
use crate::geometry::{MILLISECOND, Pose, SECOND};
use crate::testing::{PERIOD, TestRig, above, ids, imu_message, setup_with, tf_message};

/// A pipeline, and what has come out of it.
struct Driven {
    pipeline: Pipeline,
    now: Stamp,
    poses: usize,
    refusals: Vec<Reason>,
    odometry: Vec<Option<OdometrySource>>,
    transforms: Vec<Pose>,
    status: Status,
}

impl Driven {
    /// It has been heard for long enough that no image waits.
    fn new(assignments: &[&str]) -> Self {
        let pipeline = Pipeline::new(setup_with(assignments), Purpose::Replay, Default::default());
        let mut driven = Self {
            pipeline: pipeline.unwrap(),
            now: 100 * SECOND,
            poses: 0,
            refusals: Vec::new(),
            odometry: Vec::new(),
            transforms: Vec::new(),
            status: Status::default(),
        };
        driven.send_info(&Calibration::nanoplus());
        let mount = driven.pipeline.setup.camera.mount.body_from_sensor;
        driven.send(Role::StaticTf, &tf_message(0, "base_link", "camera", &mount));
        driven
    }

    fn feed(&mut self, input: Input) {
        self.pipeline.feed(self.now, input, &mut |output| match output {
            Output::Pose { .. } => self.poses += 1,
            Output::Refusal { refusal, .. } => self.refusals.push(refusal.reason.clone()),
            Output::Odometry { outcome, .. } => {
                self.odometry.push(outcome.ok().map(|it| it.source))
            }
            Output::Transforms { children, .. } => {
                self.transforms.push(children[0].parent_from_child)
            }
            Output::Status(status) => self.status = status,
            _ => {}
        });
    }

    fn send(&mut self, role: Role, bytes: &[u8]) {
        self.feed(Input::Message(Serialized { role, topic: "", bytes }));
    }

    fn send_info(&mut self, calibration: &Calibration) {
        let info = CameraInfo::new(Header::new(self.now, "camera"), calibration, false);
        self.send(Role::CameraInfo, &info.encode().unwrap());
    }

    fn show(&mut self, grey: &Grey) {
        self.now += PERIOD;
        let frame = grey.frame();
        let pixels = frame.packed();
        let image = Image::mono8(Header::new(self.now, "camera"), frame.width, &pixels);
        self.send(Role::Image(Transport::Raw), &image.encode().unwrap());
    }

    /// The findings after so long with no input.
    fn findings_after(&mut self, pause: Stamp) -> Vec<&'static str> {
        self.now += pause;
        self.feed(Input::Tick(self.now));
        ids(&self.status.findings)
    }
}

/// Frames along a line that leaves the mat for a textured floor.
fn leaving_the_mat() -> Vec<Grey<'static>> {
    let place = |index| Pose::translation(3.3 + 0.02 * f64::from(index), 1.3, 0.6);
    TestRig { scribbles: true, ..TestRig::new() }.film(&Vec::from_iter((0..50).map(place)))
}

#[test]
fn settings_that_the_odometry_does_not_read_leave_it_running() {
    let frames = leaving_the_mat();
    for (assignments, goes_on) in [
        (&[][..], true),
        (&["tf.publish=true", "covariance.angles=world", "tracking.enabled=false"], true),
        (&["mount.position=[0, 0, 0]"], false),
    ] {
        let mut driven = Driven::new(&[]);
        for grey in &frames[..45] {
            driven.show(grey);
        }
        assert_eq!(driven.odometry[44], Some(OdometrySource::Floor));
        driven.feed(Input::Settings(setup_with(assignments)));
        driven.show(&frames[45]);
        assert_eq!(driven.odometry[45].is_some(), goes_on, "{assignments:?}");
    }
}

#[test]
fn a_smaller_image_ends_the_following_of_the_floor_and_nothing_else() {
    let mut driven = Driven::new(&[]);
    for grey in leaving_the_mat() {
        driven.show(&grey);
    }
    driven.send_info(&Calibration::nanoplus().scaled_to([94, 60]).unwrap());
    driven
        .show(&Grey::new((0..94 * 60).map(|at| (at * at % 251) as u8).collect(), 94, 60).unwrap());
    assert_eq!(driven.odometry[49..], [Some(OdometrySource::Floor), None]);
    assert!(!driven.refusals.iter().any(|reason| matches!(reason, Reason::Fault(_))));
}

#[test]
fn a_panic_costs_one_input_even_if_the_recovery_panics_too() {
    let mut driven = Driven::new(&[]);
    let grey = TestRig::new().film(&[above(1.0, [0.0; 3])]).remove(0);
    let mut faults = Vec::new();
    driven.now += SECOND;
    driven.pipeline.feed(driven.now, Input::Tick(0), &mut |output| {
        if let Output::Refusal { refusal, .. } = output {
            faults.push(refusal.reason.clone());
        }
        panic!("index {} is out of range", 7);
    });
    assert_eq!(faults, [Reason::Fault("index 7 is out of range".into())]);
    driven.show(&grey);
    assert_eq!(driven.poses, 1);
}

#[test]
fn another_clock_is_named_only_while_the_imu_is_heard() {
    let mut driven = Driven::new(&[]);
    let grey = TestRig::new().film(&[above(1.0, [0.0; 3])]).remove(0);
    for _ in 0..30 {
        driven.send(Role::Imu, &imu_message(driven.now - 60 * SECOND, "base_link", 0.0));
        driven.show(&grey);
    }
    assert_eq!(ids(&driven.status.findings), ["different_clocks"]);
    assert_eq!(driven.status.level(), Level::Error);
    assert_eq!(driven.findings_after(3 * SECOND), ["camera_stopped"]);
}

#[test]
fn the_status_follows_the_stream_of_images() {
    let mut driven = Driven::new(&[]);
    assert_eq!(driven.findings_after(SECOND), ["no_image_yet"]);
    driven.show(&TestRig::new().film(&[above(1.0, [0.0; 3])])[0]);
    assert_eq!(driven.findings_after(SECOND), [""; 0]);
    driven.show(&Grey::new(vec![0; 376 * 240], 376, 240).unwrap());
    assert_eq!(driven.findings_after(SECOND), ["no_pose"]);
    assert_eq!(driven.findings_after(2 * SECOND), ["camera_stopped"]);
}

#[test]
fn map_to_odom_waits_for_the_odometry_and_is_repeated_through_a_change_of_settings() {
    let mut driven = Driven::new(&["frames.odom=odom"]);
    driven.show(&TestRig::new().film(&[above(1.0, [0.0; 3])])[0]);
    assert!(driven.transforms.is_empty());
    let odom_from_body = Pose::translation(1.0, 1.0, 1.0);
    driven.send(Role::Tf, &tf_message(driven.now, "odom", "base_link", &odom_from_body));
    driven.feed(Input::Settings(setup_with(&["frames.odom=odom", "limits.max_sigma_m=1"])));
    driven.findings_after(100 * MILLISECOND);
    assert_eq!(driven.transforms.len(), 2);
    for map_from_odom in &driven.transforms {
        let expected = nalgebra::Vector3::new(0.7, 0.3, 0.0);
        assert!((map_from_odom.translation.vector - expected).norm() < 0.002);
    }
}
