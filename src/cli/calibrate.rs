//! `pnp_obs calibrate`

use super::Passed;
use super::files::write_keeping;
use super::options::{Common, Loaded, Sources};
use super::replay::replay_all;
use super::terminal::{progress, say, tell, tell_findings};
use crate::calibrate::changes::{Change, Quantity};
use crate::calibrate::imu::{self, ImuCalibration};
use crate::calibrate::walk::Walk;
use crate::calibrate::{self, TruthCalibration};
use crate::error::{Context, Result, bail};
use crate::evaluate::stream::Stream;
use crate::evaluate::truth::TruthReader;
use crate::findings::phrases::length;
use crate::formats::bag::Bag;
use crate::formats::output::Outputs;
use crate::formats::settings::write::{Assignment, parameter_file};
use crate::setup::Setup;
use crate::setup::sensor::SensorKind;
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

impl Calibrate {
    pub fn run(self) -> Result<Passed> {
        let Loaded { setup, outputs } =
            self.common.load(self.bags.iter().chain(&self.sources.truth))?;
        outputs.check(&self.out)?;
        if let Some(walks) = self.walks(&setup)? {
            return self.use_the_imu(&walks, &outputs);
        }
        let sensor = if setup.model.is_some() { &setup.cloud } else { &setup.camera };
        let bare = calibrate::bare(&setup, sensor.kind);
        let runs = replay_all(&self.bags, &bare, &self.sources, |_, stream, mut replayed| {
            let run = replayed.runs.pop().unwrap_or_default();
            if sensor.kind == SensorKind::Cloud && stream.clouds.is_none() {
                bail!(
                    "{}: it has no clouds; to calibrate the camera, pass --set cloud.model=",
                    run.name
                );
            }
            Ok(run)
        })?;
        for run in &runs {
            tell_findings(&run.findings);
        }
        let calibration = calibrate::calibrate(&runs, &setup, sensor)?;
        self.write(&calibration.settings(), &outputs)?;
        if self.json {
            let unknowns = to_json(&calibration.changes());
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
            tell_findings(&bag.warnings());
        }
        walks.transpose()
    }

    fn use_the_imu(&self, walks: &[Walk], outputs: &Outputs) -> Result<Passed> {
        let found = imu::calibrate(walks).in_file(&self.bags[0])?;
        if found.is_of_use() {
            self.write(&found.settings(), outputs)?;
        }
        if self.json {
            let advice: Vec<String> = found.advice.iter().map(ToString::to_string).collect();
            say(json!({"unknowns": to_json(&found.changes()), "advice": advice}));
        } else if found.is_of_use() {
            print_from_the_imu(&found);
            self.say_how_to_use();
        }
        for finding in &found.advice {
            tell(if found.is_of_use() { "advice" } else { "error" }, finding.remark());
        }
        Ok(found.is_of_use())
    }

    fn write(&self, settings: &[Assignment], outputs: &Outputs) -> Result<()> {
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

fn to_json(changes: &[Change]) -> Json {
    let entry = |Change { unknown, change, sigma, is_known }: &Change| {
        (unknown.name, json!({"change": change, "sigma": sigma, "revealed": is_known}))
    };
    changes.iter().map(entry).collect()
}

pub fn print_from_the_imu(found: &ImuCalibration) {
    say("Changes to the settings, from the IMU:");
    print_changes(&found.changes());
}

fn print_changes(changes: &[Change]) {
    for Change { unknown, change, sigma, is_known } in changes {
        let figures = match unknown.quantity {
            Quantity::Time => format!("{:>+10.3} ± {:.3} ms", change * 1e3, sigma * 1e3),
            Quantity::Length => format!("{:>+10.3} ± {:.3} mm", change * 1e3, sigma * 1e3),
            Quantity::Angle => {
                format!("{:>+10.3} ± {:.3} °", change.to_degrees(), sigma.to_degrees())
            }
        };
        let remark = if *is_known {
            ""
        } else if unknown.is_of_the_truth {
            "  not enough motion to tell it from the mount"
        } else {
            "  not enough motion to estimate it; left as it was"
        };
        say(format_args!("  {:<14}{figures}{remark}", unknown.name));
    }
}

fn print(calibration: &TruthCalibration) {
    let TruthCalibration { spread, spread_sigma, .. } = calibration;
    say(format_args!("Changes to the settings, from {} poses:", calibration.fitted_poses));
    print_changes(&calibration.changes());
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
        let floor =
            format!("{:.1e} ± {:.1e}", spread.extra_sigmas[axis], spread_sigma.extra_sigmas[axis]);
        say(format_args!(
            "  {name:<7}{scale:<16}{floor:<22}{:.1e}",
            calibration.fixed[(axis, axis)].sqrt()
        ));
    }
    for Assignment { key, value } in &calibration.of_the_sensor.uncertainties {
        say(format_args!("  {key:<19}{:.1e}", value.as_f64().unwrap_or_default()));
    }
    let [noise_m, noise_rad] = [0, 3].map(|start| calibration.truth_noise.rows(start, 3).norm());
    say(format_args!(
        "  The truth's own noise, {} and {:.3}°, is allowed for.",
        length(noise_m),
        noise_rad.to_degrees()
    ));
    say(format_args!("On {} poses that were left out of the fit:", calibration.left_out_poses));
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
