//! `pnp_obs calibrate`

use super::Passed;
use super::files::write_keeping;
use super::options::{Common, Sources};
use super::replay::replay_all;
use super::terminal::{say, tell_all};
use crate::calibrate::{self, Calibration};
use crate::error::{Result, bail};
use crate::evaluate::summary::length;
use crate::locator::sensor::Kind;
use serde_json::json;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Calibrate {
    /// Flights with truth, of one vehicle in one place; the livelier the better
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
        let sensor = if setup.model.is_some() { &setup.cloud } else { &setup.camera };
        let runs =
            replay_all(&self.bags, &calibrate::bare(&setup), &self.sources, |_, stream, mut runs, _| {
                if sensor.kind == Kind::Cloud && stream.clouds.is_none() {
                    bail!(
                        "{}: it has no clouds; to calibrate the camera, pass --set cloud.model=",
                        runs[0].name
                    );
                }
                Ok(runs.pop().unwrap_or_default())
            })?;
        for run in &runs {
            tell_all("warning", &run.warnings);
            tell_all("advice", &run.advice);
        }
        let calibration = calibrate::calibrate(&runs, &setup, sensor)?;
        write_keeping(&outputs, &self.out, &calibration.to_text())?;
        if self.json {
            let fitted = &calibration.fitted;
            let unknown = |(index, name): (usize, &str)| {
                (
                    name.into(),
                    json!({"change": fitted.change[index], "sigma": fitted.sigma[index], "revealed": fitted.observable[index]}),
                )
            };
            say(
                json!({"unknowns": UNKNOWNS.into_iter().enumerate().map(unknown).collect::<serde_json::Map<_, _>>(), "trials": calibration.trials}),
            );
        } else {
            print(&calibration);
            say(format_args!(
                "Pass {} with --config, or to the node as a parameter file.",
                self.out.display()
            ));
        }
        Ok(true)
    }
}

fn print(calibration: &Calibration) {
    let Calibration { fitted, spread, spread_sigma, poses, .. } = calibration;
    say(format_args!("Changes to the settings, from {} poses:", poses[0]));
    for (index, name) in UNKNOWNS.into_iter().enumerate() {
        let (factor, unit) = match index {
            0 => (1e3, "ms"),
            _ if name.contains("about") => (1f64.to_degrees(), "°"),
            _ => (1e3, "mm"),
        };
        let remark = match (fitted.observable[index], name.starts_with("mocap")) {
            (true, _) => "",
            (false, true) => "  the flight was too tame to tell it from the mount",
            (false, false) => "  the flight was too tame to reveal it; left as it was",
        };
        say(format_args!(
            "  {name:<14}{:>+10.3} ± {:.3} {unit}{remark}",
            fitted.change[index] * factor,
            fitted.sigma[index] * factor
        ));
    }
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
        say(format_args!("  {name:<7}{scale:<16}{floor:<22}{:.1e}", calibration.fixed[(axis, axis)].sqrt()));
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
