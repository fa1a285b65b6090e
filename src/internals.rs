//! What the benchmarks and the fuzzers need beyond the public API. None of it is promised to stay.

use crate::autopilot::Packet;
use crate::cloud::{CloudModel, CloudOptions, Scan};
use crate::estimate::Conditions;
use crate::evaluate::stream::Stream;
use crate::evaluate::truth::{TruthChoice, TruthReader, TruthSource, decode_pose};
use crate::formats::bag::Bag;
use crate::formats::image::Transport;
use crate::formats::messages::{CameraInfo, Message};
use crate::formats::{self, text};
use crate::geometry::{Pose, Stamp};
use crate::locator::Locator;
use crate::pipeline::odometry::{OdometryInput, OdometryStage};
use crate::pipeline::{Capture, Input, Output, Pipeline, Purpose, Role, Serialized};
use crate::{Error, Frame, Settings};
use std::path::Path;

pub use crate::camera::calibration::Calibration;
pub use crate::estimate::search::apriltag::detect;
pub use crate::formats::image::Grey;
pub use crate::setup::Setup;

pub struct RecordedFrame {
    pub stamp: Stamp,
    pub grey: Grey<'static>,
    /// The true `map_from_body`.
    pub truth: Option<Pose>,
}

/// What one contestant made of one frame.
#[derive(Clone, Copy, Default)]
pub struct Answer {
    pub map_from_body: Option<Pose>,
    /// For a pose, that the frame needed no search. For odometry, that it came from tags.
    pub tracked: bool,
}

/// An answer, and the milliseconds that it took.
pub struct Timed {
    pub map_from_body: Option<Pose>,
    pub ms: f64,
}

struct RecordedMessage {
    received: Stamp,
    role: Role,
    bytes: Vec<u8>,
}

/// A whole bag in memory.
pub struct LoadedFlight {
    /// With the bag's own calibration.
    pub setup: Setup,
    pub frames: Vec<RecordedFrame>,
    messages: Vec<RecordedMessage>,
}

impl LoadedFlight {
    pub fn load(path: &Path, settings: &Settings) -> Result<Self, Error> {
        let bag = Bag::open(path)?;
        let setup = Setup::new(settings)?;
        let choice = TruthChoice {
            source: TruthSource::Find,
            scale: 1.0,
            matching: None,
            map_from_mocap: Pose::identity(),
        };
        let stream = Stream::of_images(&bag, &Default::default(), &setup)?;
        let mut reader = TruthReader::new(&choice, Some(&bag), None)?;
        let mut frames = Vec::new();
        let ending = stream.play(
            stream.pipeline(&setup, Purpose::Frames)?,
            &reader.topics.clone(),
            |record| reader.take(record),
            &mut |output| {
                if let Output::Frame { capture, .. } = output {
                    let grey = Grey::copy_of(&capture.frame);
                    frames.push(RecordedFrame { stamp: capture.stamp, grey, truth: None });
                }
            },
        );
        if let Some(truth) = reader.finish(&mut Vec::new())? {
            for frame in &mut frames {
                frame.truth = truth.at(frame.stamp);
            }
        }
        let mut messages = Vec::new();
        stream.read(
            &[],
            |_| {},
            |received, Serialized { role, bytes, .. }| {
                if matches!(role, Role::Image(_)) {
                    messages.push(RecordedMessage { received, role, bytes: bytes.to_vec() });
                }
                std::ops::ControlFlow::Continue(())
            },
        );
        Ok(Self { setup: ending.setup, frames, messages })
    }

    pub fn locator(&self, tracking: bool) -> Result<Locator, Error> {
        let mut setup = self.setup.clone();
        setup.config.tracking.enabled = tracking;
        Locator::with(&setup)
    }

    /// A function that gives each frame's odometry, as the node does.
    pub fn odometer(&self) -> Result<impl FnMut(&Frame, Stamp) -> Answer, Error> {
        let mut locator = self.locator(true)?;
        let mut stage = OdometryStage::default();
        let camera = self.setup.calibration.camera(self.setup.config.camera.rectified)?;
        let body_from_camera = self.setup.camera.mount.body_from_sensor;
        let covariance = self.setup.covariance_options(&body_from_camera, Default::default());
        Ok(move |frame: &Frame, stamp| {
            let observation = locator.locate(frame, stamp).ok();
            let capture = Capture {
                place: Default::default(),
                header: &Default::default(),
                frame: *frame,
                camera_stamp: stamp,
                stamp,
                body_from_camera,
                has_restarted: false,
            };
            let conditions = Conditions { stamp, imu: Default::default(), covariance: &covariance };
            let odometry = stage.update(
                &OdometryInput {
                    capture: &capture,
                    camera: &camera,
                    conditions: &conditions,
                    imu: None,
                    setup: &self.setup,
                },
                observation,
            );
            Answer {
                map_from_body: odometry.ok().map(|odometry| odometry.map_from_body),
                tracked: observation.is_some(),
            }
        })
    }

    /// A function that takes each frame in turn from its message to its pose, as the node does.
    pub fn pipeline(&self) -> Result<impl FnMut() -> Option<Timed>, Error> {
        let mut pipeline = replaying(self.setup.clone())?;
        let mut messages = self.messages.iter();
        Ok(move || {
            let RecordedMessage { received, role, bytes } = messages.next()?;
            // A node's message has just been received, and so is in the caches.
            let message = Serialized { role: *role, topic: "", bytes: &bytes.clone() };
            let mut map_from_body = None;
            let started = std::time::Instant::now();
            pipeline.feed(*received, Input::Message(message), &mut |output| {
                if let Output::Pose { observation, .. } = output {
                    map_from_body = Some(observation.map_from_body);
                }
            });
            Some(Timed { map_from_body, ms: started.elapsed().as_secs_f64() * 1e3 })
        })
    }

    pub fn corners(&self, id: u32) -> Option<[nalgebra::Point3<f64>; 4]> {
        self.setup.map.get(id).map(|tag| tag.corners())
    }

    /// A function that looks for the landing circle in each frame, and says whether it is there.
    pub fn pad_finder(&self) -> Result<impl FnMut(&Frame, Stamp) -> bool, Error> {
        let config = &self.setup.config.pad;
        let camera = self.setup.calibration.camera(false)?;
        let mount = self.setup.camera.mount.body_from_sensor;
        let mut tracker = crate::pad::PadTracker::new(config.radius, config.velocity_sigma);
        Ok(move |frame: &Frame, stamp| tracker.observe(frame, &camera, &mount, stamp).is_some())
    }
}

fn replaying(setup: Setup) -> Result<Pipeline, Error> {
    Pipeline::new(setup.into(), Purpose::Replay, Default::default())
}

/// Gives `bytes` to the text parser that their first byte chooses.
pub fn fuzz_text(bytes: &[u8]) {
    let Some((choice, Ok(text))) =
        bytes.split_first().map(|(choice, rest)| (choice, text::decode(rest)))
    else {
        return;
    };
    let mut settings = Settings::default();
    match choice % 5 {
        0 => {
            _ = settings
                .load_text(&text, Path::new(""), None)
                .map(|()| formats::settings::write::described(&settings.config))
        }
        1 => {
            _ = formats::calibration::parse(&text, "")
                .and_then(|calibration| calibration.camera(false))
        }
        2 => _ = formats::map::parse(&text, &settings.config.map),
        3 => _ = formats::bag::video::frames_listed(text.as_bytes()),
        _ => _ = formats::track::parse(&text),
    }
}

/// Gives `bytes` to the decoders of images, CameraInfo, clouds, Imu and transforms.
pub fn fuzz_message(bytes: &[u8]) {
    _ = formats::cloud::from_message(bytes);
    _ = formats::image::exif_orientation(bytes);
    let Ok(mut pipeline) = Setup::new(&Settings::default()).and_then(replaying) else {
        return;
    };
    let images = [Transport::Raw, Transport::Compressed].map(Role::Image);
    for role in [Role::StaticTf, Role::Tf, Role::Imu, Role::Filtered].into_iter().chain(images) {
        pipeline.feed(0, Input::Message(Serialized { role, topic: "", bytes }), &mut |_| {});
    }
    pipeline.finish(&mut |_| {});
    _ = CameraInfo::decode(bytes).and_then(|info| info.calibration().camera(false));
}

/// Gives `bytes` to the readers of clouds and meshes, and registers what they hold to itself.
pub fn fuzz_cloud(bytes: &[u8]) {
    let Ok(cloud) = formats::cloud::parse(bytes) else { return };
    let models = [
        CloudModel::of_triangles(cloud.triangles.clone()),
        CloudModel::of_points(cloud.points.clone(), cloud.normals.clone(), 100),
    ];
    let scan = Scan { points: cloud.into_points(), ..Scan::default() };
    for model in models.iter().flatten() {
        _ = model.register(
            &scan,
            &Pose::translation(0.01, 0.0, 0.0),
            &CloudOptions { most_points: 100, least_overlap: 0.5, twist: Default::default() },
        );
    }
}

/// The pose of `scan` in `model`, and the milliseconds from points in memory to the covariance.
pub fn timed_registration(scan: &Path, model: &Path) -> Result<Timed, Error> {
    let setup = Setup::new(&Settings::default())?;
    let scan = formats::cloud::read(scan)?;
    let model = formats::cloud::read(model)?;
    let started = std::time::Instant::now();
    let model =
        CloudModel::of_points(model.points, model.normals, setup.config.cloud.model_points)?;
    let found = crate::scans::register(
        &model,
        &setup,
        &Scan { points: scan.points, ..Scan::default() },
        &Pose::identity(),
    );
    let ms = started.elapsed().as_secs_f64() * 1e3;
    Ok(Timed { map_from_body: found.ok().map(|found| found.pose), ms })
}

/// Reads the file at `path` as a bag, as the tables of a EuRoC folder, and as a MAT file.
pub fn fuzz_bag(path: &Path) {
    if let Ok(folder) = tempfile::tempdir() {
        _ = formats::matlab::import(path, &folder.path().join("bag"));
    }
    let folder = tempfile::tempdir().ok().filter(|folder| {
        ["cam0", "imu0", "mocap0"].map(|sensor| folder.path().join(sensor)).iter().all(|sensor| {
            std::fs::create_dir(sensor).is_ok()
                && std::fs::copy(path, sensor.join("data.csv")).is_ok()
        })
    });
    for bag in folder.iter().map(|folder| folder.path()).chain([path]).flat_map(Bag::open) {
        bag.for_each(&bag.topics.iter().collect::<Vec<_>>(), |record| _ = decode_pose(&record));
    }
}

/// Gives `bytes` to the MAVLink link. Checksums would stop nearly all of them, so they are also
/// taken as bare payloads.
pub fn fuzz_mavlink(bytes: &[u8]) {
    use mavlink::Message;
    let config =
        crate::formats::settings::config::MavlinkConfig { target: true, ..Default::default() };
    let mut link = crate::autopilot::Link::new(&config);
    let mut framer = crate::autopilot::Framer::new();
    for (piece, now) in bytes.chunks(67).zip((0..).step_by(90_000_000)) {
        let bare = mavlink::dialects::common::MavMessage::parse(
            mavlink::MavlinkVersion::V2,
            piece[0].into(),
            &piece[1..],
        );
        let bare = bare.map(|message| Packet { header: Default::default(), message });
        for packet in framer.messages(piece).chain(bare) {
            link.receive(&packet, now);
        }
        link.outgoing(now);
        link.status(now);
    }
}

/// Renders a frame for each `map_from_body`, of the set-up with ordinary errors drawn by a `seed`,
/// or with none.
pub fn live_camera(
    settings: &Settings,
    seed: Option<u64>,
    mut next: impl FnMut(Option<&[u8]>) -> Option<Pose>,
) -> Result<(), Error> {
    use crate::simulate::{ordinary, render, scene::Scene};
    let claimed = Setup::new(settings)?;
    let setup = seed.map_or(Ok(claimed.clone()), |seed| ordinary::draw(&claimed, seed))?;
    let camera = setup.calibration.camera(false)?;
    let scene = Scene::of_map(&setup.map, true);
    let renderer = render::Renderer::new(&camera);
    let mut pixels = None;
    let optics =
        render::Optics { blur_px: 0.6, exposure_s: 0.0, readout_s: 0.0, noise: 2.0, shadows: None };
    for index in 0.. {
        let Some(pose) = next(pixels.as_deref()) else { break };
        pixels = Some(
            renderer
                .photograph(&scene, |_| pose * setup.camera.mount.body_from_sensor, &optics, index)?
                .frame()
                .packed(),
        );
    }
    Ok(())
}
