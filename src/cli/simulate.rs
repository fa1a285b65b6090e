//! `pnp_obs simulate`

use super::Passed;
use super::options::{Common, positive, within};
use super::terminal::{progress, say};
use crate::error::{Result, bail, counted};
use crate::formats::bag::writer::BagWriter;
use crate::formats::track;
use crate::geometry::history::Stamped;
use crate::geometry::trajectory::{TimeSpan, Trajectory};
use crate::geometry::{Stamp, nanoseconds};
use crate::simulate::flights::{Flight, FlightPlan, SENSOR_STRIDE};
use crate::simulate::imu::ImuKind;
use crate::simulate::render::Optics;
use crate::simulate::scene::{Scene, Shadows};
use crate::simulate::{Simulation, ordinary};
use std::path::PathBuf;

const DURATION_S: f64 = 12.0;

/// The settings are taken as the truth, so `--set camera.time_offset_s=0.03` plants a clock offset,
/// and `camera.readout_s`, `mount.*` and `truth.*` plant a rolling shutter, a mount and a mocap
/// frame.
#[derive(clap::Args)]
pub struct Simulate {
    /// The bag to make: a new folder, or a .mcap file
    #[arg(long, value_name = "BAG")]
    out: PathBuf,
    /// The path to fly
    #[arg(long, value_enum, default_value = "tour")]
    flight: Flight,
    /// Fly along a CSV or TUM track of the body instead
    #[arg(long, value_name = "FILE", conflicts_with_all = ["flight", "height", "yaw"])]
    track: Option<PathBuf>,
    /// Take frames at the times in this file's column t, instead of at --rate
    #[arg(long, value_name = "FILE", requires = "track")]
    times: Option<PathBuf>,
    /// Frames a second
    #[arg(long, value_name = "HZ", default_value_t = 50.0, value_parser = within(0.01, 2000.0))]
    rate: f64,
    /// How long to fly [default: 12, or the whole track]
    #[arg(long, value_name = "SECONDS", value_parser = within(0.01, 3600.0))]
    duration: Option<f64>,
    /// The flight's height above the map's centre
    #[arg(long, value_name = "METRES", default_value_t = 1.2, value_parser = positive)]
    height: f64,
    /// The body's heading
    #[arg(
        long,
        value_name = "DEGREES",
        default_value_t = 0.0,
        allow_negative_numbers = true,
        value_parser = within(-360.0, 360.0)
    )]
    yaw: f64,
    /// The standard deviation of the lens's blur
    #[arg(long, value_name = "PIXELS", default_value_t = 0.6, value_parser = within(0.0, 50.0))]
    blur: f64,
    /// More blur with the camera 5 cm above the floor; it falls as the camera rises
    #[arg(long, value_name = "PIXELS", default_value_t = 0.0, value_parser = within(0.0, 50.0))]
    defocus: f64,
    /// How long motion smears each frame
    #[arg(long, value_name = "SECONDS", default_value_t = 0.002, value_parser = within(0.0, 1.0))]
    exposure: f64,
    /// The standard deviation of the sensor's noise
    #[arg(
        long,
        value_name = "GREY_LEVELS",
        default_value_t = 2.0,
        value_parser = within(0.0, 255.0)
    )]
    noise: f64,
    /// Give the lens, the map, the mount and the clock errors, drawn by --seed from the standard
    /// deviations under `doubt`
    #[arg(long)]
    ordinary: bool,
    /// Draw pen strokes on the floor, as the real mat has
    #[arg(long)]
    scribbles: bool,
    /// Move hard-edged shadows over the floor, which take this share of the light
    #[arg(long, value_name = "SHARE", value_parser = within(0.0, 1.0))]
    shadows: Option<f64>,
    /// Show a landing circle of this radius at the origin, instead of the map [default: 0.3 for
    /// --flight approach]
    #[arg(long, value_name = "METRES", value_parser = positive)]
    pad: Option<f64>,
    /// Paint the circle dark on bright
    #[arg(long)]
    dark_pad: bool,
    /// The kind of IMU on board
    #[arg(long, value_enum, default_value = "fused")]
    imu: ImuKind,
    /// Chooses the noise, and the errors of --ordinary
    #[arg(long, default_value_t = 0)]
    seed: u64,
    #[command(flatten)]
    common: Common,
}

impl Simulate {
    pub fn run(self) -> Result<Passed> {
        let claimed = self.common.load([])?.setup;
        let setup =
            if self.ordinary { ordinary::draw(&claimed, self.seed)? } else { claimed.clone() };
        let track = match &self.track {
            Some(path) => Trajectory::new(
                track::read(path)?
                    .into_iter()
                    .filter_map(|Stamped { stamp, value: pose }| {
                        Some(Stamped { stamp, value: pose? })
                    })
                    .collect(),
            ),
            None => FlightPlan {
                flight: self.flight,
                duration_s: self.duration.unwrap_or(DURATION_S),
                height_m: self.height,
                yaw_rad: self.yaw.to_radians(),
            }
            .track(&setup.map, &setup.camera.mount.body_from_sensor),
        };
        let scene = match self.pad.or((self.flight == Flight::Approach).then_some(0.3)) {
            Some(radius) => Scene::of_pad(radius, !self.dark_pad, self.scribbles),
            None => Scene::of_map(&setup.map, self.scribbles),
        };
        let frame_times = self.frame_times(&track, setup.camera.time_offset)?;
        let shadows = self.shadows.map(|depth| Shadows { depth: depth as f32, time_s: 0.0 });
        let optics = Optics {
            blur_px: self.blur,
            exposure_s: self.exposure,
            readout_s: setup.readout_s(),
            noise: self.noise,
            shadows,
        };
        let sensor_stride = if self.track.is_some() { 1 } else { SENSOR_STRIDE };
        let bar = progress(frame_times.len() as u64);
        Simulation {
            setup: &setup,
            claimed: &claimed.calibration,
            scene: &scene,
            track: &track,
            sensor_stride,
            frame_times: &frame_times,
            optics,
            defocus_px: self.defocus,
            imu: self.imu,
            seed: self.seed,
        }
        .write(BagWriter::create(&self.out)?, || bar.inc(1))?;
        bar.finish_and_clear();
        say(format_args!("{} holds {}", self.out.display(), counted(frame_times.len(), "frame")));
        Ok(true)
    }

    fn frame_times(&self, track: &Trajectory, time_offset: Stamp) -> Result<Vec<Stamp>> {
        const MOST_FRAMES: usize = 1_000_000;
        let TimeSpan { first, last } = track.span().unwrap_or_default();
        let end = self
            .duration
            .or(self.track.is_none().then_some(DURATION_S))
            .map_or(last + 1, |duration_s| (last + 1).min(first + nanoseconds(duration_s)));
        let mut times = match &self.times {
            Some(path) => track::read_times(path)?,
            None => (first..end)
                .step_by(nanoseconds(1.0 / self.rate) as usize)
                .take(MOST_FRAMES + 1)
                .collect(),
        };
        // A stamp must be above zero, and fit ROS's 32 bits of seconds.
        times.retain(|time| {
            (first..end).contains(time)
                && (1..Stamp::from(i32::MAX) * 1_000_000_000).contains(&(time - time_offset))
        });
        times.sort_unstable();
        times.dedup();
        if !(1..=MOST_FRAMES).contains(&times.len()) {
            bail!(
                "the flight must have from 1 to {MOST_FRAMES} frames at times above zero; check \
                 that the track's times are in seconds, and --rate, --times and --duration"
            );
        }
        Ok(times)
    }
}
