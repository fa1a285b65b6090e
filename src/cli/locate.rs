//! `pnp_obs locate`

use super::Passed;
use super::files::distinct_names;
use super::options::{Common, Loaded};
use super::terminal::{BadInputs, say, tell, tell_findings};
use crate::advice::Advisor;
use crate::camera::frame::Frame;
use crate::error::{Result, counted, error};
use crate::estimate::Reason;
use crate::findings::phrases::Refusal;
use crate::formats::image::{Grey, GreyFile, png};
use crate::geometry::covariance::{row_major, rpy, sigmas};
use crate::geometry::{Pose, PoseParts, SECOND, Stamp, pose_parts};
use crate::locator::Locator;
use crate::locator::tag_poses::tag_poses;
use crate::overlay::Overlay;
use nalgebra::Matrix6;
use serde_json::{Value as Json, json};
use std::path::{Path, PathBuf};

/// Photographs have no stamps. This far apart, one says nothing of the next one's attitude or
/// speed.
const PHOTOGRAPH_PERIOD: Stamp = 10 * SECOND;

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
        let Loaded { setup, outputs } = self.common.load(&self.images)?;
        let mut locator = Locator::with(&setup)?;
        let mut advisor = Advisor::default();
        let mut solved = false;
        let mut bad_inputs = BadInputs::default();
        for ((path, name), index) in self.images.iter().zip(distinct_names(&self.images)).zip(1..) {
            let grey = match Grey::from_file(path) {
                Ok(file) => upright(path, file, &locator),
                Err(error) => {
                    self.say_unsolved(path, Reason::BadImage(error.to_string()));
                    bad_inputs.note(error);
                    continue;
                }
            };
            let frame = grey.frame();
            locator.tags.take_time();
            let reason = locator.locate(&frame, index * PHOTOGRAPH_PERIOD).err();
            if let Some(reason @ Reason::NoCalibration(_)) = &reason {
                self.say_unsolved(path, reason.clone());
                bad_inputs.note(error!("{}: {reason}", path.display()));
            } else {
                let refusal = reason.clone().map(|it| locator.tags.refusal(it, setup.map_origin()));
                self.say_outcome(path, refusal.as_ref(), &locator);
                solved |= reason.is_none() || locator.tags.target().is_some();
            }
            if reason.is_none() {
                advisor.note(locator.tags.observation(), &locator.calibration, &setup.map);
            }
            if let Some(file) = self.overlay_file(&name) {
                outputs.write_bytes(&file, overlay(&frame, reason.as_ref(), &locator)?)?;
            }
        }
        tell_findings(&setup.findings());
        tell_findings(
            &locator.calibration.findings(&setup.camera.mount, &setup.config.frames.body),
        );
        tell_findings(&advisor.findings(&setup, &locator.calibration));
        bad_inputs.or(solved)
    }

    fn overlay_file(&self, name: &str) -> Option<PathBuf> {
        let given = self.overlay.as_ref()?;
        let is_png = given.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("png"));
        let is_file = is_png && self.images.len() == 1;
        Some(if is_file { given.clone() } else { given.join(format!("{name}_overlay.png")) })
    }

    fn say_unsolved(&self, path: &Path, reason: Reason) {
        let refusal = Refusal::unsolved(reason);
        if self.json {
            say(refusal_json(path, &refusal));
        } else {
            say(refusal_text(path, &refusal));
        }
    }

    fn say_outcome(&self, path: &Path, refusal: Option<&Refusal>, locator: &Locator) {
        let target = locator.tags.target();
        if self.json {
            let mut line =
                refusal.map_or_else(|| pose_json(path, locator), |it| refusal_json(path, it));
            if let Some(target) = target {
                line["target"] = json!(pose_parts(&target.body_from_target));
                line["target"]["covariance"] = json!(row_major(&target.covariance));
            }
            say(line);
        } else {
            let mut line =
                refusal.map_or_else(|| pose_text(path, locator), |it| refusal_text(path, it));
            if let Some(target) = target {
                line += "; the target is at ";
                line += &position_in_words(&target.body_from_target, &target.covariance);
            }
            say(line);
        }
    }
}

fn overlay(frame: &Frame, reason: Option<&Reason>, locator: &Locator) -> Result<Vec<u8>> {
    let camera = locator.calibration.camera_for(frame).ok();
    let overlay = Overlay::of(&locator.tags, reason, camera.map(AsRef::as_ref));
    let zoom = (1000 / frame.width).clamp(1, 3);
    png(&overlay.draw(frame, zoom)?, frame.width * zoom, frame.height * zoom)
}

/// The image as a viewer shows it, unless only the stored one has the calibration's shape.
fn upright(path: &Path, file: GreyFile, locator: &Locator) -> Grey<'static> {
    let Some(shown) = file.shown else { return file.stored };
    let fits = |grey: &Grey| {
        let size = [grey.frame().width, grey.frame().height];
        locator.calibration.calibration().scaled_to(size).is_some()
    };
    let note =
        |how| tell("note", format_args!("{}: its EXIF orientation is {how}", path.display()));
    if fits(&file.stored) && !fits(&shown) {
        note("ignored, to fit the calibration");
        file.stored
    } else {
        note("applied");
        shown
    }
}

fn refusal_json(path: &Path, refusal: &Refusal) -> Json {
    let mut seen = [refusal.fitting.as_slice(), &refusal.rejected].concat();
    seen.sort_unstable();
    json!({
        "image": path.display().to_string(),
        "reason": refusal.to_string(),
        "kind": refusal.reason.name(),
        "seen": seen,
        "rejected": refusal.rejected,
    })
}

fn refusal_text(path: &Path, refusal: &Refusal) -> String {
    format!("{}: no pose: {refusal}", path.display())
}

fn pose_json(path: &Path, locator: &Locator) -> Json {
    let observation = locator.tags.observation();
    let mut tags = Vec::new();
    if let Some(camera) = locator.calibration.camera() {
        for tag in tag_poses(observation, camera, locator.tags.map()) {
            let PoseParts { position, orientation } = pose_parts(&tag.camera_from_tag);
            tags.push(json!({
                "id": tag.id,
                "position": position,
                "orientation": orientation,
                "corners": tag.corners.map(|corner| corner.map(<[f64; 2]>::from)),
            }));
        }
    }
    let uncertainty = &observation.uncertainty;
    let terms = uncertainty.own.named().into_iter().chain(uncertainty.setup.named());
    let PoseParts { position, orientation } = pose_parts(&observation.map_from_body);
    json!({
        "image": path.display().to_string(),
        "position": position,
        "orientation": orientation,
        "covariance": row_major(&observation.covariance),
        "tags": observation.tag_ids().collect::<Vec<_>>(),
        "residual_px": observation.residual_px,
        "tracked": observation.tracked,
        "doubt": terms.map(|named| (named.name, json!(sigmas(named.term)))).collect::<Json>(),
        "tag_poses": tags,
    })
}

fn pose_text(path: &Path, locator: &Locator) -> String {
    let observation = locator.tags.observation();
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
