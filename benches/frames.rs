//! Times the baseline and our estimator on the frames of one bag, on one thread, and prints a line
//! of JSON for each frame. benches/run.py makes the bags and the tables.
//!
//! Usage: frames BAG [--pad] [--odometry] [--tracking-only] [KEY=VALUE]...

use nalgebra::{Isometry3, Vector3};
use opencv::core::{Mat, Point2d, Point3d, Vector};
use pnp_obs::internals::{Answer, LoadedFlight, detect};
use pnp_obs::{Frame, Locator, Settings};
use serde_json::{Value, json};
use std::time::Instant;

type Failure = Box<dyn std::error::Error>;

/// Frames go to each contestant in turn, this many at a time: enough to keep its code in the
/// caches, as in a process of its own, and few enough that all meet the same machine.
const TURN: usize = 25;

/// libapriltag at full resolution with its defaults, into OpenCV's `solvePnP`.
struct Baseline<'a> {
    flight: &'a LoadedFlight,
    detector: apriltag::Detector,
    matrix: Mat,
    distortion: Vector<f64>,
}

impl<'a> Baseline<'a> {
    fn new(flight: &'a LoadedFlight) -> Result<Self, Failure> {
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

struct Contestant<'a> {
    name: &'a str,
    solve: Box<Solver<'a>>,
}

type Solver<'a> = dyn FnMut(&Frame, i64) -> Answer + 'a;

fn contestant<'a>(name: &'a str, solve: impl FnMut(&Frame, i64) -> Answer + 'a) -> Contestant<'a> {
    Contestant { name, solve: Box::new(solve) }
}

fn ours(name: &str, mut locator: Locator) -> Contestant<'_> {
    contestant(name, move |frame, stamp| match locator.locate(frame, stamp) {
        Ok(seen) => Answer { map_from_body: Some(seen.map_from_body), tracked: seen.tracked },
        Err(_) => Answer::default(),
    })
}

fn position(pose: Option<Isometry3<f64>>) -> Option<[f64; 3]> {
    pose.map(|pose| pose.translation.vector.into())
}

fn main() -> Result<(), Failure> {
    let arguments: Vec<String> =
        std::env::args().skip(1).filter(|word| word != "--bench").collect();
    let Some(bag) = arguments.first() else {
        return Err("run scripts/bench, which makes the bags".into());
    };
    let mut settings = Settings::default();
    for (key, value) in arguments[1..].iter().filter_map(|word| word.split_once('=')) {
        settings.set(key, value)?;
    }
    opencv::core::set_num_threads(0)?;
    let flight = LoadedFlight::load(bag.as_ref(), &settings)?;

    let has_flag = |flag: &str| arguments.iter().any(|word| word == flag);
    let mut baseline = Baseline::new(&flight)?;
    let mut contestants = vec![
        contestant("baseline", |frame, _| Answer {
            map_from_body: baseline.locate(frame),
            tracked: false,
        }),
        ours("tracking", flight.locator(true)?),
        ours("cold", flight.locator(false)?),
    ];
    if has_flag("--odometry") {
        contestants.push(contestant("odometry", flight.odometer()?));
    }
    if has_flag("--pad") {
        let mut pad = flight.pad_finder()?;
        contestants.push(contestant("pad", move |frame, stamp| Answer {
            map_from_body: None,
            tracked: pad(frame, stamp),
        }));
    }
    if has_flag("--tracking-only") {
        contestants.retain(|contestant| contestant.name == "tracking");
    }
    let mut whole = flight.pipeline()?;
    for frames in flight.frames.chunks(TURN) {
        let mut lines: Vec<Value> =
            frames.iter().map(|frame| json!({"truth": position(frame.truth)})).collect();
        for Contestant { name, solve } in &mut contestants {
            for (frame, line) in frames.iter().zip(&mut lines) {
                // A node's frame has just been received, and so is in the caches.
                let fresh = frame.grey.clone();
                let started = Instant::now();
                let answer = solve(&fresh.frame(), frame.stamp);
                let ms = started.elapsed().as_secs_f64() * 1e3;
                let position = position(answer.map_from_body);
                line[*name] = json!({"ms": ms, "position": position, "tracked": answer.tracked});
            }
        }
        for line in &mut lines {
            if let Some(timed) = whole() {
                line["whole"] = json!({"ms": timed.ms, "position": position(timed.map_from_body)});
            }
        }
        for line in lines {
            println!("{line}");
        }
    }
    Ok(())
}
