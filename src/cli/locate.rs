//! `pnp_obs locate`

use super::Passed;
use super::files::distinct_names;
use super::options::Common;
use super::terminal::{say, tell, tell_all};
use crate::error::Result;
use crate::estimate::advice::Advisor;
use crate::estimate::{Observation, Reason};
use crate::formats::image::{Grey, png};
use crate::geometry::covariance::{row_major, rpy};
use crate::geometry::pose_parts;
use crate::locator::Locator;
use serde_json::json;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Locate {
    /// PNG, JPEG or PGM files. Each pose says where to look in the next image
    #[arg(required = true, value_name = "IMAGE")]
    images: Vec<PathBuf>,
    /// Print a line of JSON for each image
    #[arg(long)]
    json: bool,
    /// Save what was seen: as this .png file for one image, or else into this folder
    #[arg(long, value_name = "PATH")]
    overlay: Option<PathBuf>,
    #[command(flatten)]
    common: Common,
}

impl Locate {
    pub fn run(self) -> Result<Passed> {
        const FRAME_PERIOD: i64 = 20_000_000;
        let (setup, outputs) = self.common.load(&self.images)?;
        let (mut locator, mut advisor) = (Locator::with(&setup)?, Advisor::default());
        let (mut solved, mut bad_input) = (false, None);
        for ((path, name), index) in self.images.iter().zip(distinct_names(&self.images)).zip(1..) {
            // One bad image spoils neither the lines of the others nor the exit status.
            let mut refuse = |reason: &Reason, error| {
                say(self.line(path, Err(reason)));
                bad_input.replace(error).into_iter().for_each(|earlier| tell("error", earlier));
            };
            let grey = match Grey::from_file(path) {
                Ok(grey) => grey,
                Err(error) => {
                    refuse(&Reason::BadImage(error.to_string()), error);
                    continue;
                }
            };
            let frame = grey.frame();
            let (outcome, overlay) = locator.overlay(&frame, index * FRAME_PERIOD, &setup.map);
            match &outcome {
                Err(reason @ Reason::NoCalibration(_)) => {
                    refuse(reason, crate::error::error!("{}: {reason}", path.display()))
                }
                outcome => say(self.line(path, outcome.as_ref().copied())),
            }
            solved |= outcome.map(|observation| advisor.note(observation)).is_ok();
            if let Some(target) = &self.overlay {
                let is_file = self.images.len() == 1
                    && target.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("png"));
                let zoom = (1000 / frame.width).clamp(1, 3);
                let picture = png(&overlay.draw(&frame, zoom)?, frame.width * zoom, frame.height * zoom)?;
                outputs.write_bytes(
                    &if is_file { target.clone() } else { target.join(format!("{name}_overlay.png")) },
                    picture,
                )?;
            }
        }
        tell_all("advice", &advisor.advice(locator.cameras.is_undistorted()));
        bad_input.map_or(Ok(solved), Err)
    }

    fn line(&self, path: &Path, outcome: Result<&Observation, &Reason>) -> String {
        let image = path.display().to_string();
        match (outcome, self.json) {
            (Err(reason), true) => {
                json!({"image": image, "reason": reason.to_string(), "kind": reason.name()}).to_string()
            }
            (Err(reason), false) => format!("{image}: no pose: {reason}"),
            (Ok(observation), true) => {
                let (position, orientation) = pose_parts(&observation.map_from_body);
                let (covariance, tags) =
                    (row_major(&observation.covariance), observation.tag_ids().collect::<Vec<_>>());
                json!({
                    "image": image, "position": position, "orientation": orientation, "covariance": covariance, "tags": tags,
                    "residual_px": observation.residual_px, "tracked": observation.tracked,
                })
                .to_string()
            }
            (Ok(observation), false) => {
                let (pose, sigma) =
                    (&observation.map_from_body, observation.covariance.diagonal().map(f64::sqrt));
                let position = [0, 1, 2]
                    .map(|axis| format!("{:.4}±{:.4}", pose.translation.vector[axis], sigma[axis]))
                    .join(" ");
                let angles = [0, 1, 2]
                    .map(|axis| {
                        format!("{:.2}±{:.2}", rpy(pose)[axis].to_degrees(), sigma[axis + 3].to_degrees())
                    })
                    .join(" ");
                format!(
                    "{image}: xyz {position} m, rpy {angles}°, {} tags, residual {:.2} px",
                    observation.tag_ids().count(),
                    observation.residual_px
                )
            }
        }
    }
}
