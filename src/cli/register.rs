//! `pnp_obs register`

use super::Passed;
use super::locate::pose_in_words;
use super::options::Common;
use super::terminal::{BadInputs, say, tell_findings};
use crate::cloud::Scan;
use crate::error::{Result, counted, error};
use crate::findings::phrases::CloudReason;
use crate::findings::phrases::length;
use crate::formats::cloud;
use crate::geometry::covariance::row_major;
use crate::geometry::{Pose, PoseParts, pose_from, pose_parts};
use crate::scans::{self, CloudPose};
use crate::setup::model;
use serde_json::json;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Register {
    /// PLY, PCD or STL files, in metres
    #[arg(required = true, value_name = "SCAN")]
    scans: Vec<PathBuf>,
    /// A cloud or a mesh [default: cloud.model]
    #[arg(long, value_name = "MODEL")]
    to: Option<PathBuf>,
    /// Each scan's frame in the model's, roughly [default: the identity]
    #[arg(long, value_name = "X,Y,Z,QX,QY,QZ,QW", allow_hyphen_values = true, value_parser = pose)]
    guess: Option<Pose>,
    /// Print a line of JSON for each scan
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    common: Common,
}

fn pose(text: &str) -> Result<Pose, &'static str> {
    let numbers: Option<Vec<f64>> =
        text.split(',').map(|number| number.trim().parse().ok()).collect();
    let pose = match numbers.as_deref() {
        Some(&[x, y, z, qx, qy, qz, qw]) => pose_from([x, y, z], [qx, qy, qz, qw]),
        _ => None,
    };
    pose.ok_or("give a position and a quaternion, as seven numbers with commas between")
}

impl Register {
    pub fn run(self) -> Result<Passed> {
        let setup = self.common.load([])?.setup;
        let own =
            self.to.as_ref().map(|path| model::load(path, &setup.config.cloud)).transpose()?;
        let model = own
            .as_ref()
            .or(setup.model.as_deref())
            .ok_or_else(|| error!("give the model with --to"))?;
        tell_findings(model::check_unit(model, &setup.config.cloud).as_slice());
        let mut solved = false;
        let mut bad_inputs = BadInputs::default();
        for path in &self.scans {
            let outcome = match cloud::read(path) {
                Ok(file) => scans::register(
                    model,
                    &setup,
                    &Scan { points: file.into_points(), times_s: Vec::new() },
                    &self.guess.unwrap_or_default(),
                ),
                Err(error) => {
                    bad_inputs.note(error.clone());
                    Err(CloudReason::BadCloud(error.to_string()))
                }
            };
            solved |= outcome.is_ok();
            let name = path.display().to_string();
            say(if self.json { json_line(&name, &outcome) } else { text_line(&name, &outcome) });
        }
        bad_inputs.or(solved)
    }
}

fn json_line(scan: &str, outcome: &Result<CloudPose, CloudReason>) -> String {
    let line = match outcome {
        Ok(CloudPose { pose, covariance, unfixed, points, residual_m, .. }) => {
            let PoseParts { position, orientation } = pose_parts(pose);
            json!({
                "scan": scan,
                "position": position,
                "orientation": orientation,
                "covariance": row_major(covariance),
                "unfixed": unfixed,
                "points": points,
                "residual_m": residual_m,
            })
        }
        Err(refusal) => {
            json!({"scan": scan, "reason": refusal.to_string(), "kind": refusal.name()})
        }
    };
    line.to_string()
}

fn text_line(scan: &str, outcome: &Result<CloudPose, CloudReason>) -> String {
    match outcome {
        Ok(CloudPose { pose, covariance, unfixed, points, residual_m, .. }) => {
            let free = if unfixed.is_empty() {
                String::new()
            } else {
                format!("; the shape does not fix {}", unfixed.join(", "))
            };
            format!(
                "{scan}: {}, {}, residual {}{free}",
                pose_in_words(pose, covariance),
                counted(points, "point"),
                length(*residual_m)
            )
        }
        Err(refusal) => format!("{scan}: no pose: {refusal}"),
    }
}
