//! `pnp_obs calibrate`

use super::Passed;
use super::files::write_keeping;
use super::options::{Common, Sources};
use super::replay::replay_all;
use super::terminal::{progress, say, tell_all};
use crate::calibrate::imu::{self, ImuCalibration, Walk};
use crate::calibrate::{self, Calibration};
use crate::error::{Context, Result, bail};
use crate::evaluate::stream::Stream;
use crate::evaluate::summary::length;
use crate::evaluate::truth::TruthReader;
use crate::formats::bag::Bag;
use crate::formats::output::Outputs;
use crate::formats::settings::write::parameter_file;
use crate::locator::Setup;
use crate::locator::sensor::Kind;
use serde_json::{Value as Json, json};
use std::path::PathBuf;

/// With a truth, it finds the clock offset, the mount, the truth's frame and the covariance. With
/// none, or with --no-truth, it finds the clock offset and the mount from the IMU.
#[derive(clap::Args)]
pub struct Calibrate {
    /// Flights or walks of one vehicle in one place, with a truth or an IMU; the livelier the
    /// better
    #[arg(required = true, value_name = "BAG")]
    bags: Vec<PathBuf>,
    /// The parameter file to write
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    sources: Sources,
}

const UNKNOWNS: [&str; 13] = [
    "clock offset",
    "mount x",
    "mount y",
    "mount z",
    "mount about x",
    "mount about y",
    "mount about z",
    "mocap x",
    "mocap y",
    "mocap z",
    "mocap about x",
    "mocap about y",
    "mocap about z",
];

impl Calibrate {
    pub fn run(self) -> Result<Passed> {
        let (setup, outputs) = self.common.load(self.bags.iter().chain(&self.sources.truth))?;
        outputs.check(&self.out)?;
        if let Some(walks) = self.walks(&setup)? {
            return self.use_the_imu(&walks, &outputs);
        }
        let sensor = if setup.model.is_some() { &setup.cloud } else { &setup.camera };
        let runs = replay_all(
            &self.bags,
            &calibrate::bare(&setup),
            &self.sources,
            |_, stream, mut runs, _| {
                if sensor.kind == Kind::Cloud && stream.clouds.is_none() {
                    bail!(
                        "{}: it has no clouds; to calibrate the camera, pass --set cloud.model=",
                        runs[0].name
                    );
                }
                Ok(runs.pop().unwrap_or_default())
            },
        )?;
        for run in &runs {
            tell_all("warning", &run.warnings);
            tell_all("advice", &run.advice);
        }
        let calibration = calibrate::calibrate(&runs, &setup, sensor)?;
        self.write(&calibration.settings(), &outputs)?;
        if self.json {
            let fitted = &calibration.fitted;
            let unknowns =
                to_json(fitted.change.as_slice(), fitted.sigma.as_slice(), &fitted.observable);
            say(json!({"unknowns": unknowns, "trials": calibration.trials}));
        } else {
            print(&calibration);
            self.say_how_to_use();
        }
        Ok(true)
    }

    /// Unless a bag has a truth, or none has an IMU.
    fn walks(&self, setup: &Setup) -> Result<Option<Vec<Walk>>> {
        let bags = self.bags.iter().map(|path| Bag::open(path)).collect::<Result<Vec<_>>>()?;
        let choice = self.sources.truth(setup);
        let mut streams = Vec::new();
        for bag in &bags {
            if setup.model.is_some()
                || self.sources.truth.is_some()
                || !TruthReader::new(&choice, Some(bag), None)?.topics.is_empty()
            {
                return Ok(None);
            }
            streams.push(Stream::of_images(bag, &self.sources.topics, setup)?);
        }
        let bar = progress(streams.iter().map(Stream::count).sum());
        let walks = streams.iter().all(Stream::has_imu).then(|| {
            streams.iter().map(|stream| Walk::read(stream, setup, || bar.inc(1))).collect()
        });
        for bag in bags.iter() {
            tell_all("warning", &bag.warnings());
        }
        walks.transpose()
    }

    fn use_the_imu(&self, walks: &[Walk], outputs: &Outputs) -> Result<Passed> {
        let found = imu::calibrate(walks).in_file(&self.bags[0])?;
        let is_of_use = found.is_known.contains(&true);
        if is_of_use {
            self.write(&found.settings(), outputs)?;
        }
        if self.json {
            say(
                json!({"unknowns": to_json(found.change.as_slice(), found.sigma.as_slice(), &each_known(&found)), "advice": found.advice}),
            );
        } else if is_of_use {
            print_from_the_imu(&found);
            self.say_how_to_use();
        }
        tell_all(if is_of_use { "advice" } else { "error" }, &found.advice);
        Ok(is_of_use)
    }

    fn write(&self, settings: &[(&str, Json)], outputs: &Outputs) -> Result<()> {
        let text = format!(
            "# Made by `pnp_obs calibrate`. Pass it after your own settings.\n{}",
            parameter_file(settings)
        );
        write_keeping(outputs, &self.out, &text)
    }

    fn say_how_to_use(&self) {
        say(format_args!(
            "Pass {} with --config, or to the node as a parameter file.",
            self.out.display()
        ));
    }
}

fn each_known(found: &ImuCalibration) -> [bool; 7] {
    [0, 1, 1, 1, 2, 2, 2].map(|part| found.is_known[part])
}

fn to_json(change: &[f64], sigma: &[f64], is_known: &[bool]) -> Json {
    let unknown = |index: usize| {
        (
            UNKNOWNS[index],
            json!({"change": change[index], "sigma": sigma[index], "revealed": is_known[index]}),
        )
    };
    (0..change.len()).map(unknown).collect()
}

pub fn print_from_the_imu(found: &ImuCalibration) {
    say("Changes to the settings, from the IMU:");
    print_changes(found.change.as_slice(), found.sigma.as_slice(), &each_known(found));
}

fn print_changes(change: &[f64], sigma: &[f64], is_known: &[bool]) {
    for (index, name) in UNKNOWNS.into_iter().enumerate().take(change.len()) {
        let (factor, unit) = match index {
            0 => (1e3, "ms"),
            _ if name.contains("about") => (1f64.to_degrees(), "°"),
            _ => (1e3, "mm"),
        };
        let remark = match (is_known[index], name.starts_with("mocap")) {
            (true, _) => "",
            (false, true) => "  not enough motion to tell it from the mount",
            (false, false) => "  not enough motion to estimate it; left as it was",
        };
        say(format_args!(
            "  {name:<14}{:>+10.3} ± {:.3} {unit}{remark}",
            change[index] * factor,
            sigma[index] * factor
        ));
    }
}

fn print(calibration: &Calibration) {
    let Calibration { fitted, spread, spread_sigma, poses, .. } = calibration;
    say(format_args!("Changes to the settings, from {} poses:", poses[0]));
    print_changes(fitted.change.as_slice(), fitted.sigma.as_slice(), &fitted.observable);
    say("Covariance:");
    say(format_args!(
        "  {:<7}{:<16}{:<22}√R (m, rad; R is ±{:.0}%)",
        "",
        "scale",
        "floor (m, rad)",
        calibration.fixed_sigma * 100.0
    ));
    for (axis, name) in ["x", "y", "z", "roll", "pitch", "yaw"].into_iter().enumerate() {
        let scale = format!("{:.2} ± {:.2}", spread.scale[axis], spread_sigma.scale[axis]);
        let floor = format!("{:.1e} ± {:.1e}", spread.floor[axis], spread_sigma.floor[axis]);
        say(format_args!(
            "  {name:<7}{scale:<16}{floor:<22}{:.1e}",
            calibration.fixed[(axis, axis)].sqrt()
        ));
    }
    for (key, value) in calibration.settings().iter().filter(|(key, _)| key.starts_with("doubt.")) {
        say(format_args!("  {key:<19}{:.1e}", value.as_f64().unwrap_or_default()));
    }
    let [noise_m, noise_rad] = [0, 3].map(|start| calibration.truth_noise.rows(start, 3).norm());
    say(format_args!(
        "  The truth's own noise, {} and {:.3}°, is allowed for.",
        length(noise_m),
        noise_rad.to_degrees()
    ));
    say(format_args!("On {} poses that were left out of the fit:", poses[1]));
    say(format_args!(
        "  {:<24}{:>10}{:>9}{:>11}{:>10}{:>8}{:>10}",
        "", "position", "angle", "mean NEES", "in 99%", "RMSLE", "-log L"
    ));
    for trial in &calibration.trials {
        let Some(gates) = trial.grade.consistency else { continue };
        let errors = format!("{:>10}{:>8.3}°", length(trial.position_rms_m), trial.angle_rms_deg);
        say(format_args!(
            "  {:<24}{errors}{:>11.2}{:>9.1}%{:>8.2}{:>10.2}",
            trial.name,
            gates.nees.mean,
            gates.inside_99 * 100.0,
            trial.grade.rmsle,
            trial.grade.surprise
        ));
    }
}
