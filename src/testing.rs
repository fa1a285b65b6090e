//! What the tests share: a rig that renders and solves frames, and a count of allocations.

use crate::camera::Camera;
use crate::camera::frame::Frame;
use crate::estimate::covariance::KnownError;
use crate::estimate::{Conditions, Estimator, Inertial, Observation, Reason};
use crate::findings::Finding;
use crate::formats::image::Grey;
use crate::formats::messages::{Header, Imu, Message, PoseMessage, TfMessage, TransformStamped};
use crate::formats::settings::Settings;
use crate::geometry::covariance;
use crate::geometry::{Pose, Stamp, pose_from_rpy};
use crate::inertial::GRAVITY;
use crate::map::{Tag, TagMap};
use crate::setup::Setup;
use crate::simulate::render::{Optics, Renderer};
use crate::simulate::scene::Scene;
use rayon::prelude::*;
use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::path::PathBuf;
use std::sync::Arc;

pub const PERIOD: Stamp = 20_000_000;

pub fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// A file of the reference material beside the repository. If it is absent, says that the test is
/// skipped.
pub fn shared(name: &str) -> Option<PathBuf> {
    let path = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../shared").join(name);
    if !path.exists() {
        // Past the test harness, which would swallow it.
        _ = std::io::Write::write_all(
            &mut std::io::stderr(),
            format!("skipped: ../shared/{name} is absent\n").as_bytes(),
        );
    }
    Some(path).filter(|path| path.exists())
}

/// The body over the middle of the Nano+ mat.
pub fn above(height: f64, rpy: [f64; 3]) -> Pose {
    pose_from_rpy([1.7, 1.3, height], rpy)
}

/// The Nano+ over its mat, with only the frame's own covariance. Tests change what they need.
pub struct TestRig {
    pub setup: Setup,
    pub camera: Camera,
    /// What is really there, which need not be what the map says.
    pub floor: Vec<Tag>,
    pub scribbles: bool,
    pub optics: Optics,
}

impl TestRig {
    pub fn new() -> Self {
        let mut setup = Setup::new(&Settings::default()).unwrap();
        setup.config.covariance.setup = false;
        let camera = setup.calibration.camera(false).unwrap();
        let floor = setup.map.tags().to_vec();
        Self {
            setup,
            camera,
            floor,
            scribbles: false,
            optics: Optics {
                blur_px: 0.6,
                exposure_s: 0.0,
                readout_s: 0.0,
                noise: 2.0,
                shadows: None,
            },
        }
    }

    /// Lays these tags out, and maps them as they are.
    pub fn with_tags(tags: Vec<Tag>) -> Self {
        let mut rig = Self::new();
        rig.map(tags.clone());
        Self { floor: tags, ..rig }
    }

    pub fn map(&mut self, tags: Vec<Tag>) {
        self.setup.map = Arc::new(TagMap::new(self.setup.map.family, tags).unwrap());
    }

    /// A frame from each `map_from_body`, each with noise of its own.
    pub fn film(&self, poses: &[Pose]) -> Vec<Grey<'static>> {
        let renderer = Renderer::new(&self.camera);
        let scene = Scene::of_tags(&self.floor, self.setup.map.family, self.scribbles);
        let mount = self.setup.camera.mount.body_from_sensor;
        let optics = self.optics;
        poses
            .par_iter()
            .enumerate()
            .map(|(index, pose)| {
                renderer.photograph(&scene, |_| pose * mount, &optics, index as u64).unwrap()
            })
            .collect()
    }

    pub fn estimator(&self) -> Estimator {
        Estimator::new(Arc::clone(&self.setup.map), self.setup.estimator_options()).unwrap()
    }

    pub fn estimate<'a>(
        &self,
        estimator: &'a mut Estimator,
        frame: &Frame,
        stamp: Stamp,
    ) -> Result<&'a Observation, Reason> {
        let mount = &self.setup.camera.mount.body_from_sensor;
        let covariance = &self.setup.covariance_options(mount, KnownError::default());
        estimator.estimate(
            frame,
            &self.camera,
            &Conditions { stamp, imu: Inertial::default(), covariance },
        )
    }

    /// Says where the body is thought to be.
    pub fn restart(&self, estimator: &mut Estimator, map_from_body: &Pose) {
        estimator.restart(Some(&(map_from_body * self.setup.camera.mount.body_from_sensor)));
    }

    /// Solves frames in order, as one flight.
    pub fn solve(&self, frames: &[Grey]) -> Vec<Result<Observation, Reason>> {
        let mut estimator = self.estimator();
        frames
            .iter()
            .zip(1..)
            .map(|(grey, index)| {
                self.estimate(&mut estimator, &grey.frame(), index * PERIOD).cloned()
            })
            .collect()
    }

    pub fn locate(&self, pose: &Pose) -> Result<Observation, Reason> {
        self.solve(&self.film(&[*pose])).remove(0)
    }
}

pub fn distance(observation: &Observation, truth: &Pose) -> f64 {
    (observation.map_from_body.translation.vector - truth.translation.vector).norm()
}

pub fn position_sigma(observation: &Observation) -> f64 {
    covariance::position_sigma(&observation.covariance)
}

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
}

/// How often this thread has allocated.
pub fn allocations() -> u64 {
    ALLOCATIONS.get()
}

struct Counting;

// SAFETY: it passes every call on to the system's allocator, and the counter never allocates.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's promises are the same.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// An Imu message with no orientation, of a level vehicle that turns about z.
pub fn imu_message(stamp: Stamp, frame: &str, yaw_rate: f64) -> Vec<u8> {
    let mut imu = Imu {
        header: Header::new(stamp, frame),
        angular_velocity: [0.0, 0.0, yaw_rate],
        linear_acceleration: [0.0, 0.0, GRAVITY],
        ..Imu::default()
    };
    imu.orientation_covariance[0] = -1.0;
    imu.encode().unwrap()
}

pub fn tf_message(stamp: Stamp, parent: &str, child: &str, parent_from_child: &Pose) -> Vec<u8> {
    let link = TransformStamped {
        header: Header::new(stamp, parent),
        child_frame_id: child.into(),
        transform: PoseMessage::new(parent_from_child),
    };
    TfMessage { transforms: vec![link] }.encode().unwrap()
}

/// The default set-up, with these assignments, each `key=value`.
pub fn setup_with(assignments: &[&str]) -> Arc<Setup> {
    let mut settings = Settings::default();
    for assignment in assignments {
        let (key, value) = assignment.split_once('=').unwrap();
        settings.set(key, value).unwrap();
    }
    Arc::new(Setup::new(&settings).unwrap())
}

pub fn ids(findings: &[Finding]) -> Vec<&'static str> {
    findings.iter().map(|finding| finding.kind().id).collect()
}
