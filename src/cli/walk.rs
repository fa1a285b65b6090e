//! What a survey's walk gives beyond the map and the lens: the mount, the clock, gravity, and a
//! settings file.

use super::calibrate::print_from_the_imu;
use super::terminal::{progress, tell, tell_findings};
use crate::calibrate::imu::{self, ImuCalibration};
use crate::calibrate::walk::Walk;
use crate::error::{Context, Result, error};
use crate::evaluate::stream::Stream;
use crate::findings::Finding;
use crate::formats::settings::config::{Config, DECLARED, MapConfig};
use crate::formats::settings::write::{assign, parameter_file};
use crate::geometry::Pose;
use crate::map::Tag;
use crate::setup::{CalibrationSource, Setup};
use crate::survey::Survey;
use nalgebra::{UnitQuaternion, Vector3};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Replays the walk through what the survey has found, and compares its poses with the IMU. A
/// failure is only reported, since the map is good without it.
pub fn calibrate(
    stream: &Stream,
    setup: &Setup,
    survey: &Survey,
    is_quiet: bool,
) -> Option<ImuCalibration> {
    let mut setup = Setup { map: Arc::new(survey.map.clone()), ..setup.clone() };
    if let Some(found) = &survey.camera {
        setup.calibration_source = CalibrationSource::Survey;
        setup.config.camera.readout_s = 0.0;
        setup.calibration = found.calibration.clone();
    }
    let bar = progress(stream.count());
    let walk = if stream.has_imu() {
        Walk::read(stream, &setup, || bar.inc(1))
    } else {
        Err(error!(
            "the walk has no IMU; record one, or measure mount.position and mount.orientation"
        ))
    };
    let found = walk.and_then(|walk| imu::calibrate(&[walk]));
    bar.finish_and_clear();
    let found = match found {
        Ok(found) => found,
        Err(error) => {
            tell_findings(&[Finding::MountNotCalibrated(error)]);
            return None;
        }
    };
    tell_findings(&found.advice);
    if !is_quiet {
        print_from_the_imu(&found);
    }
    Some(found)
}

/// Turns the map about its origin until z points up. Returns whether gravity was known well enough.
pub fn level(survey: &mut Survey, found: Option<&ImuCalibration>) -> Result<bool> {
    /// A floor is about this level by itself.
    const WORST_RAD: f64 = 0.009;
    let Some(gravity) =
        found.and_then(|found| found.gravity).filter(|gravity| gravity.sigma_rad < WORST_RAD)
    else {
        tell(
            "error",
            "the map is not levelled, because the walk does not tell gravity from the \
             accelerometer's bias; walk again with an IMU, and turn half a circle on the way",
        );
        return Ok(false);
    };
    let upside_down = UnitQuaternion::from_euler_angles(std::f64::consts::PI, 0.0, 0.0);
    let turn = Pose::from_parts(
        Default::default(),
        UnitQuaternion::rotation_between(&gravity.vector, &-Vector3::z()).unwrap_or(upside_down),
    );
    survey.map = survey.map.with_tags(
        survey
            .map
            .tags()
            .iter()
            .map(|tag| Tag { map_from_tag: turn * tag.map_from_tag, ..*tag })
            .collect(),
    )?;
    tell(
        "note",
        format_args!(
            "the map is turned by {:.2}° to make it level",
            turn.rotation.angle().to_degrees()
        ),
    );
    Ok(true)
}

/// The text of a settings file at `path`: the user's own settings, the survey's files, and what the
/// IMU has shown.
pub fn settings(
    path: &Path,
    given: &Config,
    map: &Path,
    camera: Option<&PathBuf>,
    found: Option<&ImuCalibration>,
) -> Result<String> {
    let mut config = given.clone();
    let usual = Config::default();
    config.map =
        MapConfig { file: Some(map.into()), inverted: given.map.inverted, ..usual.map.clone() };
    if camera.is_some() {
        config.camera.file = camera.cloned();
        config.camera.readout_s = 0.0;
        config.camera.name = String::new();
    }
    // A file beside the settings is named from there, so that the folder can be copied to the
    // vehicle.
    let folder = std::path::absolute(path).in_file(path)?.with_file_name("");
    for file in [&mut config.map.file, &mut config.camera.file, &mut config.cloud.model]
        .into_iter()
        .flatten()
    {
        let whole = std::path::absolute(&file).in_file(path)?;
        *file = whole.strip_prefix(&folder).map_or(whole.clone(), PathBuf::from);
    }
    let measured =
        found.filter(|found| found.is_of_use()).map(ImuCalibration::settings).unwrap_or_default();
    let has_floor = config.covariance.floor != usual.covariance.floor;
    let own = DECLARED.iter().filter(|setting| {
        let differs = (setting.get)(&config) != (setting.get)(&usual)
            || (setting.key == "covariance.setup" && has_floor);
        differs && measured.iter().all(|other| other.key != setting.key)
    });
    let all: Vec<_> = own
        .map(|setting| assign(setting.key, (setting.get)(&config)))
        .chain(measured.clone())
        .collect();
    Ok(format!(
        "# Made by `pnp_obs survey`. Launch with config:= and this file.\n{}",
        parameter_file(&all)
    ))
}
