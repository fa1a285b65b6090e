//! `pnp_obs locate`

use super::Passed;
use super::files::distinct_names;
use super::options::Common;
use super::terminal::{BadInputs, say, tell, tell_all};
use crate::error::{Result, counted};
use crate::estimate::covariance::Target;
use crate::estimate::{Reason, SeenTag, Verdict};
use crate::formats::image::{Grey, png};
use crate::geometry::covariance::{row_major, rpy, sigmas};
use crate::geometry::{Pose, pose_parts};
use crate::locator::advice::Advisor;
use crate::locator::{Locator, Setup};
use nalgebra::Matrix6;
use serde_json::{Value as Json, json};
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
        /// Photographs have no stamps. This far apart, one says nothing of the next one's attitude
        /// or speed.
        const FRAME_PERIOD: i64 = 10_000_000_000;
        let (setup, outputs) = self.common.load(&self.images)?;
        let mut locator = Locator::with(&setup)?;
        let mut advisor = Advisor::default();
        let mut solved = false;
        let mut bad_inputs = BadInputs::default();
        for ((path, name), index) in self.images.iter().zip(distinct_names(&self.images)).zip(1..) {
            let mut refuse = |reason: &Reason, error| {
                say(in_words(self.refusal(path, reason, &[], &setup)));
                bad_inputs.note(error);
            };
            let grey = match Grey::from_file(path) {
                Ok((stored, shown)) => upright(path, stored, shown, &locator),
                Err(error) => {
                    refuse(&Reason::BadImage(error.to_string()), error);
                    continue;
                }
            };
            let frame = grey.frame();
            locator.estimator.take_time();
            let refusal = locator.locate(&frame, index * FRAME_PERIOD).err();
            match &refusal {
                Some(reason @ Reason::NoCalibration(_)) => {
                    refuse(reason, crate::error::error!("{}: {reason}", path.display()))
                }
                Some(reason) => {
                    say(self.with_target(
                        self.refusal(path, reason, &locator.refused_tags(reason), &setup),
                        &locator,
                    ));
                    solved |= locator.estimator.target().is_some();
                }
                None => {
                    say(self.with_target(
                        if self.json {
                            json_line(path, &locator)
                        } else {
                            text_line(path, &locator).into()
                        },
                        &locator,
                    ));
                    advisor.note(locator.observation(), &locator.setup);
                    solved = true;
                }
            }
            if let Some(target) = &self.overlay {
                let is_file = self.images.len() == 1
                    && target
                        .extension()
                        .is_some_and(|extension| extension.eq_ignore_ascii_case("png"));
                let zoom = (1000 / frame.width).clamp(1, 3);
                let picture = png(
                    &locator.overlay(refusal.as_ref()).draw(&frame, zoom)?,
                    frame.width * zoom,
                    frame.height * zoom,
                )?;
                outputs.write_bytes(
                    &if is_file {
                        target.clone()
                    } else {
                        target.join(format!("{name}_overlay.png"))
                    },
                    picture,
                )?;
            }
        }
        tell_all("warning", &locator.setup.warnings());
        tell_all("advice", &advisor.advice(&locator.setup));
        bad_inputs.or(solved)
    }

    fn refusal(&self, path: &Path, reason: &Reason, tags: &[SeenTag], setup: &Setup) -> Json {
        let image = path.display().to_string();
        let text = setup.explain(reason, tags);
        if self.json {
            let rejected: Vec<u32> =
                tags.iter().filter(|tag| tag.verdict != Verdict::Used).map(|tag| tag.id).collect();
            let seen: Vec<u32> = tags.iter().map(|tag| tag.id).collect();
            json!({"image": image, "reason": text, "kind": reason.name(), "seen": seen, "rejected": rejected})
        } else {
            format!("{image}: no pose: {text}").into()
        }
    }

    fn with_target(&self, mut line: Json, locator: &Locator) -> String {
        match locator.estimator.target() {
            Some(Target { body_from_target, covariance }) if self.json => {
                let (position, orientation) = pose_parts(body_from_target);
                line["target"] = json!({"position": position, "orientation": orientation, "covariance": row_major(covariance)});
                in_words(line)
            }
            Some(target) => format!(
                "{}; the target is at {}",
                in_words(line),
                position_in_words(&target.body_from_target, &target.covariance)
            ),
            None => in_words(line),
        }
    }
}

/// A line of text as it is, or else as JSON.
fn in_words(line: Json) -> String {
    line.as_str().map_or_else(|| line.to_string(), String::from)
}

/// The image as a viewer shows it, unless only the stored one has the calibration's shape.
fn upright<'a>(
    path: &Path,
    stored: Grey<'a>,
    shown: Option<Grey<'a>>,
    locator: &Locator,
) -> Grey<'a> {
    let Some(shown) = shown else { return stored };
    let fits = |grey: &Grey| {
        locator
            .setup
            .cameras
            .calibration()
            .scaled_to([grey.frame().width, grey.frame().height])
            .is_some()
    };
    let (grey, how) = if fits(&stored) && !fits(&shown) {
        (stored, "ignored, to fit the calibration")
    } else {
        (shown, "applied")
    };
    tell("note", format_args!("{}: its EXIF orientation is {how}", path.display()));
    grey
}

fn json_line(path: &Path, locator: &Locator) -> Json {
    let tag_poses = locator.tag_poses().into_iter().map(|tag| {
        let (position, orientation) = pose_parts(&tag.camera_from_tag);
        let corners = tag.corners.map(|corner| corner.map(<[f64; 2]>::from));
        json!({"id": tag.id, "position": position, "orientation": orientation, "corners": corners})
    });
    let observation = locator.observation();
    let (position, orientation) = pose_parts(&observation.map_from_body);
    json!({
            "image": path.display().to_string(),
            "position": position,
            "orientation": orientation,
            "covariance": row_major(&observation.covariance),
            "tags": observation.tag_ids().collect::<Vec<_>>(),
            "residual_px": observation.residual_px,
            "tracked": observation.tracked,
            "doubt": observation.uncertainty.terms().map(|(name, term)| (*name, json!(sigmas(term)))).collect::<serde_json::Value>(),
            "tag_poses": tag_poses.collect::<Vec<_>>(),
    })
}

fn text_line(path: &Path, locator: &Locator) -> String {
    let observation = locator.observation();
    let pose = pose_in_words(&observation.map_from_body, &observation.covariance);
    let tags = counted(observation.tag_ids().count(), "tag");
    format!("{}: {pose}, {tags}, residual {:.2} px", path.display(), observation.residual_px)
}

fn position_in_words(pose: &Pose, covariance: &Matrix6<f64>) -> String {
    let position = [0, 1, 2].map(|axis| {
        format!("{:.4}±{:.4}", pose.translation.vector[axis], covariance[(axis, axis)].sqrt())
    });
    format!("xyz {} m", position.join(" "))
}

pub fn pose_in_words(pose: &Pose, covariance: &Matrix6<f64>) -> String {
    let angles = [0, 1, 2].map(|axis| {
        format!(
            "{:.2}±{:.2}",
            rpy(pose)[axis].to_degrees(),
            covariance[(axis + 3, axis + 3)].sqrt().to_degrees()
        )
    });
    format!("{}, rpy {}°", position_in_words(pose, covariance), angles.join(" "))
}
