//! Messages in; poses, transforms, refusals and health out.
//!
//! Every decision about a vehicle's data is made here: which calibration, mount, IMU reading and
//! stamp apply. It has no I/O, no threads and no clock, so a replay gives what the node gave in
//! flight.
#![cfg_attr(not(feature = "ros"), allow(dead_code))]

mod broadcast;
mod clouds;
mod filter;
pub mod health;
mod images;
pub mod imu;
mod imu_check;
mod intake;
mod stamps;

pub use clouds::{Registered, Scan};
pub use imu_check::Hazard;
pub use intake::Place;

use imu_check::ImuCheck;

use crate::camera::frame::Frame;
use crate::error::Result;
use crate::estimate::covariance::Target;
use crate::estimate::{Observation, Reason};
use crate::floor::{self, Lost};
use crate::formats::image::{Grey, Transport};
use crate::formats::messages::{Header, Message, Odometry, TfMessage, TwistStamped, decode_twist};
use crate::geometry::frames::FrameTree;
use crate::geometry::{Pose, Stamp};
use crate::inertial::ImuSample;
use crate::locator::advice::Advisor;
use crate::locator::clouds::CloudPose;
use crate::locator::sensor::Kind;
use crate::locator::{Locator, Setup};
use crate::pad::{Pad, PadTracker};
use broadcast::Broadcaster;
use clouds::Clouds;
use filter::FilterWatch;
use health::{Health, Status};
use intake::{Infos, Intake};
use nalgebra::Vector3;
use std::collections::VecDeque;

/// What a topic carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Image(Transport),
    /// The CameraInfo beside the images, or the one that the user has named.
    CameraInfo,
    /// Any other, which may be another camera's.
    OtherCameraInfo,
    Cloud,
    Tf,
    StaticTf,
    Imu,
    Twist,
    /// The output of the filter downstream.
    Filtered,
}

pub enum Input<'a> {
    /// A serialised message, and its topic.
    Message(Role, &'a str, &'a [u8]),
    /// A measurement with this stamp was replaced by a newer one before its turn.
    Dropped(Kind, Stamp),
    Settings(Box<Setup>),
    /// The answer to an [`Output::Scan`].
    Registered(Box<Registered>),
    /// The last input caused this panic.
    Fault(String),
    /// Time has passed. It holds the time on ROS's clock.
    Tick(Stamp),
}

pub enum Output<'a> {
    /// With the stamp to publish it under, as are those below.
    Pose(Place, Stamp, &'a Observation),
    /// For each image that could be read, while `odometry.enabled` is set.
    Odometry(Place, Stamp, Result<&'a floor::Odometry, Lost>),
    Target(Stamp, &'a Target),
    /// Before each frame's outputs: why no vehicle should be steered by them, if there is a reason.
    Hazard(Option<Hazard>),
    CloudPose(Stamp, &'a CloudPose),
    /// The landing circle if it is in view, and whether a velocity has come for it.
    Pad(Stamp, Option<Pad>, bool),
    /// A parent frame, and each child's name and `parent_from_child`.
    Transforms(Stamp, &'a str, &'a [(String, Pose)]),
    /// A measurement has no pose: the reason's name, and its text.
    Refusal(Kind, Place, &'static str, &'a str),
    /// Each image that could be read, once it has been solved or refused, and its header.
    Frame(Place, &'a Header, &'a Frame<'a>, Option<&'a Reason>),
    /// With `defers_scans`, a cloud to register elsewhere.
    Scan(Box<Scan>),
    Status(Status),
}

/// Takes each output, with the set-up that is in use and the estimator that it came from.
pub type Sink<'a> = dyn FnMut(Output, &Locator) + 'a;

pub struct Pipeline {
    pub locator: Locator,
    /// Off for those who want only the frames, or the landing circle.
    pub finds_tags: bool,
    /// Clouds leave as [`Output::Scan`], so that no image waits for one.
    pub defers_scans: bool,
    /// When the last input was received. Only differences of it matter.
    now: Stamp,
    has_solved: bool,
    tree: FrameTree,
    infos: Infos,
    images: Intake<Result<Grey<'static>>>,
    /// That of the last image, for the next.
    memory: Vec<u8>,
    clouds: Clouds,
    imu: imu::Readings,
    imu_check: ImuCheck,
    /// The latest poses of either sensor, from which a cloud may start.
    poses: VecDeque<(Stamp, Pose)>,
    /// The tags' size over that in the map, once a frame has shown it to be wrong.
    wrong_tag_size: Option<f64>,
    pad: Option<PadTracker>,
    /// The landing circle takes its velocity from the filter until a TwistStamped comes.
    has_twist: bool,
    broadcaster: Broadcaster,
    filter: FilterWatch,
    pub advisor: Advisor,
    health: Health,
}

impl Pipeline {
    /// The topics are only for the health to name, until messages come on them.
    pub fn new(setup: &Setup, image_topic: &str, info_topic: &str) -> Result<Self> {
        Ok(Self {
            locator: Locator::with(setup)?,
            finds_tags: true,
            defers_scans: false,
            now: Stamp::MIN,
            has_solved: false,
            tree: FrameTree::default(),
            infos: Infos::new(info_topic),
            images: Intake::default(),
            memory: Vec::new(),
            clouds: Clouds::default(),
            imu: imu::Readings::default(),
            imu_check: ImuCheck::default(),
            poses: VecDeque::new(),
            wrong_tag_size: None,
            pad: setup.pad_tracker(),
            has_twist: false,
            broadcaster: Broadcaster::default(),
            filter: FilterWatch::default(),
            advisor: Advisor::default(),
            health: Health::new(image_topic, setup.model.is_some()),
        })
    }

    /// Takes one input, and gives `sink` all that follows from it.
    pub fn feed(&mut self, received: Stamp, input: Input, sink: &mut Sink) {
        self.now = self.now.max(received);
        match input {
            Input::Message(role, topic, bytes) => self.take(role, topic, bytes, received, sink),
            Input::Dropped(kind, stamp) => self.health.note_drop(kind, stamp, self.now),
            Input::Settings(setup) => self.adopt(*setup),
            Input::Registered(registered) => self.take_registered(*registered, sink),
            Input::Fault(panic) => {
                self.adopt(self.locator.setup.clone());
                self.refuse(Place::default(), &Reason::Fault(panic), sink);
            }
            Input::Tick(time) => self.broadcaster.note_time(time),
        }
        self.solve_ready(self.now, sink);
        if self.health.is_due(self.now) {
            self.report(sink);
        }
    }

    /// Takes static transforms that were sent before the start.
    pub fn latch(&mut self, bytes: &[u8]) {
        TfMessage::add_to(&mut self.tree, bytes, true, |_, _| false);
    }

    /// The IMU's readings after a stamp, in the body's axes, and its place on the body.
    pub fn imu_since(&self, stamp: Stamp) -> Option<(Vec<ImuSample>, Vector3<f64>)> {
        self.imu.since(stamp, &self.tree, &self.locator.setup)
    }

    /// No more input will come, so nothing waits for it.
    pub fn finish(&mut self, sink: &mut Sink) {
        self.solve_ready(Stamp::MAX, sink);
        self.report(sink);
    }

    fn take(&mut self, role: Role, topic: &str, bytes: &[u8], received: Stamp, sink: &mut Sink) {
        let mut twist = None;
        match role {
            Role::Image(transport) => {
                let (header, grey) =
                    Grey::from_message(bytes, transport, std::mem::take(&mut self.memory));
                let size = self
                    .locator
                    .setup
                    .cameras
                    .camera()
                    .map_or([0; 2], |camera| [camera.width, camera.height]);
                self.take_image(
                    topic,
                    header,
                    grey.and_then(|grey| grey.fitted_to(size)),
                    received,
                    sink,
                );
            }
            Role::CameraInfo | Role::OtherCameraInfo => self.infos.add(
                topic,
                bytes,
                role == Role::CameraInfo,
                &mut self.locator.setup.cameras,
            ),
            Role::Cloud => self.take_cloud(bytes, received),
            Role::Tf | Role::StaticTf => {
                TfMessage::add_to(&mut self.tree, bytes, role == Role::StaticTf, |parent, child| {
                    self.broadcaster.is_ours(parent, child)
                })
            }
            Role::Imu => self.imu.add(bytes, self.now),
            Role::Twist => {
                twist = decode_twist(TwistStamped::TYPE, bytes);
                self.has_twist = true;
            }
            Role::Filtered => {
                let frames = &self.locator.setup.config.frames;
                for it in Odometry::decode(bytes).iter() {
                    self.filter.note_odometry(it, frames, self.now);
                }
                twist = decode_twist(Odometry::TYPE, bytes).filter(|_| !self.has_twist);
            }
        }
        self.clouds.odometry = twist.or(self.clouds.odometry);
        if let Some((pad, (stamp, twist))) = self.pad.as_mut().zip(twist) {
            pad.add_velocity(stamp, twist);
        }
    }

    /// Solves the measurements that have all that they need, or have waited long enough by `time`.
    fn solve_ready(&mut self, time: Stamp, sink: &mut Sink) {
        self.solve_ready_images(time, sink);
        self.register_ready_clouds(time, sink);
        self.broadcaster.correct_odometry(&self.tree, self.now, &self.locator, sink);
    }

    /// Starts the estimator afresh, keeping what is known of the vehicle.
    fn adopt(&mut self, mut setup: Setup) {
        let earlier = &self.locator.setup;
        if setup.config.camera == earlier.config.camera && setup.calibration == earlier.calibration
        {
            setup.cameras = earlier.cameras.clone();
        }
        if setup.map.tags() != earlier.map.tags() || setup.calibration != earlier.calibration {
            self.wrong_tag_size = None;
        }
        self.infos.offer_again(&mut setup.cameras);
        let frames = &setup.config.frames;
        let frame = &self.infos.image_frame;
        let stamp = self.tree.newest(&frames.body, frame).unwrap_or_default();
        setup.camera.mount =
            setup.camera.mount_in(&self.tree, frames, frame, stamp).unwrap_or(setup.camera.mount);
        let subject = |it: &Setup| {
            (
                it.camera.mount.clone(),
                it.camera.time_offset,
                it.config.map.clone(),
                it.config.camera.clone(),
            )
        };
        if subject(&setup) != subject(earlier) {
            self.imu_check = ImuCheck::default();
        }
        match Locator::with(&setup) {
            Ok(locator) => self.locator = locator,
            Err(error) => self.health.note_refusal("solver_fault", error.to_string()),
        }
        self.pad = setup.pad_tracker();
        self.advisor = Advisor::default();
        self.broadcaster = Broadcaster::default();
    }

    fn remember(&mut self, stamp: Stamp, map_from_body: Pose) {
        /// Some seconds of a quick camera, which is more than any cloud is late by.
        const MOST_POSES: usize = 256;
        self.filter.note_support(self.now);
        self.poses.truncate(MOST_POSES);
        self.poses.push_front((stamp, map_from_body));
    }

    fn report(&mut self, sink: &mut Sink) {
        let setup = &self.locator.setup;
        // Until a frame has been solved, the mount and the calibration may be still on their way.
        let warnings = (setup.warnings().into_iter().chain(self.infos.warning(&setup.cameras)))
            .filter(|_| self.has_solved)
            .chain(setup.model_warning())
            .chain(setup.camera.disagreement(
                &self.tree,
                &setup.config.frames,
                &self.infos.image_frame,
            ))
            .chain(self.imu.warning(&self.tree, setup, self.now))
            .chain(self.imu_check.warning())
            .chain(self.broadcaster.warnings(&self.tree, &setup.config.frames));
        let faults = self.imu_check.faults(setup, self.advisor.camera_and_size_fit(setup));
        let findings = health::Findings {
            provenance: setup.provenance(&self.health.image_topic, &self.infos.topic),
            fault: faults.first().cloned().or_else(|| self.filter.parting(self.now)),
            imu_check: self.imu_check.state(),
            filter: self.filter.state(self.now),
            advice: [self.advisor.advice(setup), faults].concat(),
            warnings: warnings.collect(),
            restarts: self.images.stamps.restarts,
        };
        sink(Output::Status(self.health.report(findings, self.now)), &self.locator);
    }
}
