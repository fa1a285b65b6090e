//! Times the baseline and our estimator on the frames of one bag, on one thread, and prints a line
//! of JSON for each frame. benches/run.py makes the bags and the tables.
//!
//! Usage: frames BAG [--pad] [--odometry] [--tracking-only] [KEY=VALUE]...

use nalgebra::{Isometry3, Vector3};
use opencv::core::{Mat, Point2d, Point3d, Vector};
use pnp_obs::internals::{Flight, detect};
use pnp_obs::{Frame, Settings};
use serde_json::{Value, json};
use std::time::Instant;

type Failure = Box<dyn std::error::Error>;

/// Frames go to each contestant in turn, this many at a time: enough to keep its code in the
/// caches, as in a process of its own, and few enough that all meet the same machine.
const TURN: usize = 25;

/// libapriltag at full resolution with its defaults, into OpenCV's `solvePnP`.
struct Baseline<'a> {
    flight: &'a Flight,
    detector: apriltag::Detector,
    matrix: Mat,
    distortion: Vector<f64>,
}

impl<'a> Baseline<'a> {
    fn new(flight: &'a Flight) -> Result<Self, Failure> {
        let setup = &flight.setup;
        let family = flight.setup.config.map.family.name.parse::<apriltag::Family>()?;
        // Two corrected bits, the default, would take gigabytes for the families of large maps.
        let corrected_bits = if matches!(family, apriltag::Family::Tag36h11(_)) { 2 } else { 0 };
        Ok(Self {
            flight,
            detector: apriltag::Detector::builder()
                .add_family_bits(family, corrected_bits)
                .build()?,
            matrix: Mat::from_slice_2d(&<[[f64; 3]; 3]>::from(
                setup.calibration.matrix.transpose(),
            ))?,
            distortion: Vector::from_slice(&setup.calibration.distortion),
        })
    }

    fn locate(&mut self, frame: &Frame) -> Option<Isometry3<f64>> {
        let mut points = Vector::<Point3d>::new();
        let mut pixels = Vector::<Point2d>::new();
        for tag in detect(&mut self.detector, frame, 1) {
            for (corner, [u, v]) in
                self.flight.corners(tag.id() as u32).into_iter().flatten().zip(tag.corners())
            {
                points.push(Point3d::new(corner.x, corner.y, corner.z));
                pixels.push(Point2d::new(u - 0.5, v - 0.5));
            }
        }
        let mut rotation = Vector::<f64>::new();
        let mut translation = Vector::<f64>::new();
        opencv::calib3d::solve_pnp_def(
            &points,
            &pixels,
            &self.matrix,
            &self.distortion,
            &mut rotation,
            &mut translation,
        )
        .ok()?;
        let camera_from_map = Isometry3::new(
            Vector3::from_row_slice(translation.as_slice()),
            Vector3::from_row_slice(rotation.as_slice()),
        );
        Some((self.flight.setup.camera.mount.body_from_sensor * camera_from_map).inverse())
    }
}

fn position(pose: &Isometry3<f64>) -> [f64; 3] {
    pose.translation.vector.into()
}

fn main() -> Result<(), Failure> {
    let arguments: Vec<String> =
        std::env::args().skip(1).filter(|word| word != "--bench").collect();
    let Some(bag) = arguments.first() else {
        return Err("run scripts/bench, which makes the bags".into());
    };
    let mut settings = Settings::default();
    arguments[1..]
        .iter()
        .filter_map(|word| word.split_once('='))
        .try_for_each(|(key, value)| settings.set(key, value))?;
    opencv::core::set_num_threads(0)?;
    let flight = Flight::load(bag.as_ref(), &settings)?;

    let mut baseline = Baseline::new(&flight)?;
    let mut tracking = flight.locator(true)?;
    let mut searching = flight.locator(false)?;
    let mut pad = flight.pad_finder()?;
    let ours = |locator: &mut pnp_obs::Locator, frame: &Frame, stamp| {
        locator
            .locate(frame, stamp)
            .ok()
            .map(|seen| (Some(position(&seen.map_from_body)), seen.tracked))
    };
    type Contestant<'a> =
        (&'a str, Box<dyn FnMut(&Frame, i64) -> Option<(Option<[f64; 3]>, bool)> + 'a>);
    let mut contestants: Vec<Contestant> = vec![
        (
            "baseline",
            Box::new(|frame, _| baseline.locate(frame).map(|pose| (Some(position(&pose)), false))),
        ),
        ("tracking", Box::new(|frame, stamp| ours(&mut tracking, frame, stamp))),
        ("cold", Box::new(|frame, stamp| ours(&mut searching, frame, stamp))),
    ];
    if arguments.iter().any(|word| word == "--odometry") {
        let mut odometer = flight.odometer()?;
        let follow = move |frame: &Frame, stamp| {
            odometer(frame, stamp).map(|(pose, tags)| (Some(position(&pose)), tags))
        };
        contestants.push(("odometry", Box::new(follow)));
    }
    if arguments.iter().any(|word| word == "--pad") {
        contestants
            .push(("pad", Box::new(|frame, stamp| pad(frame, stamp).then_some((None, false)))));
    }
    if arguments.iter().any(|word| word == "--tracking-only") {
        contestants.retain(|(name, _)| *name == "tracking");
    }
    let mut whole = flight.pipeline()?;
    for frames in flight.frames.chunks(TURN) {
        let mut lines: Vec<Value> = frames
            .iter()
            .map(|(.., truth)| json!({"truth": truth.as_ref().map(position)}))
            .collect();
        for (name, contestant) in &mut contestants {
            for ((stamp, grey, _), line) in frames.iter().zip(&mut lines) {
                // A node's frame has just been received, and so is in the caches.
                let fresh = grey.clone();
                let started = Instant::now();
                let outcome = contestant(&fresh.frame(), *stamp);
                let ms = started.elapsed().as_secs_f64() * 1e3;
                line[*name] = json!({"ms": ms, "position": outcome.and_then(|(position, _)| position), "tracked": outcome.is_some_and(|(_, tracked)| tracked)});
            }
        }
        for line in &mut lines {
            let (pose, ms) = whole();
            line["whole"] = json!({"ms": ms, "position": pose.as_ref().map(position)});
        }
        for line in lines.iter() {
            println!("{line}");
        }
    }
    Ok(())
}
