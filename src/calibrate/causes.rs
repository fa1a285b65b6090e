//! The three errors of a sensor's set-up that `calibrate` scales, and the settings that hold them.
//!
//! For a camera they are the lens, the map and the clock. For a cloud's sensor they are the range,
//! the bending and the sweep. A factor of 1 stands for the default settings.

use super::spread::Spread;
use crate::evaluate::alignment::{CLOCK, MOCAP, MOUNT, TruthFit};
use crate::formats::settings::config::{CloudConfig, UncertaintyConfig};
use crate::formats::settings::write::{Assignment, assign};
use crate::geometry::pose_parts;
use crate::setup::Setup;
use crate::setup::sensor::{Sensor, SensorKind};
use nalgebra::Vector3;

/// What the fit gives to make settings from.
pub struct Calibrated<'a> {
    pub sensor: &'a Sensor,
    pub fitted: &'a TruthFit,
    pub spread: &'a Spread,
    pub time_offset_s: f64,
}

pub struct SensorSettings {
    /// The clock offset, the mount and the factors on the covariance.
    pub values: Vec<Assignment>,
    /// Those under `doubt`.
    pub uncertainties: Vec<Assignment>,
}

/// All that differs between the kinds of sensor.
pub struct CauseTable {
    /// Puts the causes' settings back to their defaults.
    pub reset: fn(&mut Setup),
    /// The factors that the settings stand for.
    pub factors: fn(&Setup) -> Vector3<f64>,
    pub settings: fn(&Calibrated, &Setup) -> SensorSettings,
}

pub fn table(kind: SensorKind) -> CauseTable {
    match kind {
        SensorKind::Camera => {
            CauseTable { reset: reset_camera, factors: camera_factors, settings: camera_settings }
        }
        SensorKind::Cloud => {
            CauseTable { reset: reset_cloud, factors: cloud_factors, settings: cloud_settings }
        }
    }
}

fn reset_camera(setup: &mut Setup) {
    setup.calibration.uncertainty = None;
    setup.config.doubt = UncertaintyConfig { exposure_s: 0.0, ..UncertaintyConfig::default() };
}

fn camera_factors(setup: &Setup) -> Vector3<f64> {
    let given = &setup.config.doubt;
    let usual = UncertaintyConfig::default();
    Vector3::new(
        given.focal / usual.focal,
        given.placement_m / usual.placement_m,
        setup.uncertainty().stamp_sigma_s() / usual.clock_s,
    )
}

/// What the flight had too little motion to estimate keeps its uncertainty: with a vehicle that
/// stays put, the fitted frames take up every error of the lens and the map too.
fn camera_settings(found: &Calibrated, setup: &Setup) -> SensorSettings {
    let usual = UncertaintyConfig::default();
    let [lens, map, clock] = found.spread.causes.into();
    let [mount_m, mount_rad] = found.mount_sigmas();
    let mut doubt = setup.config.doubt.clone();
    if found.fitted.observable[CLOCK] {
        doubt.clock_s = (clock * usual.clock_s).hypot(found.fitted.sigma[CLOCK]);
        doubt.exposure_s = 0.0;
    }
    if found.knows_the_mount() {
        doubt.focal = lens * usual.focal;
        doubt.centre_px = lens * usual.centre_px;
        doubt.distortion = lens * usual.distortion;
        doubt.placement_m = map * usual.placement_m;
        doubt.flatness_m = map * usual.flatness_m;
        doubt.map_scale = map * usual.map_scale;
    }
    let mount = pose_parts(&found.fitted.alignment.body_from_camera);
    SensorSettings {
        values: vec![
            assign("camera.time_offset_s", found.time_offset_s),
            assign("mount.position", mount.position),
            assign("mount.orientation", mount.orientation),
            assign("covariance.setup", true),
            assign("covariance.scale", found.spread.scale.as_slice()),
            assign("covariance.floor", found.spread.extra_sigmas.as_slice()),
        ],
        uncertainties: vec![
            assign("doubt.focal", doubt.focal),
            assign("doubt.centre_px", doubt.centre_px),
            assign("doubt.distortion", doubt.distortion),
            assign("doubt.placement_m", doubt.placement_m),
            assign("doubt.flatness_m", doubt.flatness_m),
            assign("doubt.map_scale", doubt.map_scale),
            assign("doubt.mount_m", mount_m),
            assign("doubt.mount_rad", mount_rad),
            assign("doubt.clock_s", doubt.clock_s),
            assign("doubt.exposure_s", doubt.exposure_s),
        ],
    }
}

fn reset_cloud(setup: &mut Setup) {
    let usual = CloudConfig::default();
    let cloud = &mut setup.config.cloud;
    cloud.scale_doubt = usual.scale_doubt;
    cloud.range_doubt_m = usual.range_doubt_m;
    cloud.bend_doubt = usual.bend_doubt;
    cloud.sweep_s = usual.sweep_s;
}

fn cloud_factors(setup: &Setup) -> Vector3<f64> {
    let given = &setup.config.cloud;
    let usual = CloudConfig::default();
    Vector3::new(
        given.scale_doubt / usual.scale_doubt,
        given.bend_doubt / usual.bend_doubt,
        given.sweep_s / usual.sweep_s,
    )
}

fn cloud_settings(found: &Calibrated, _: &Setup) -> SensorSettings {
    let usual = CloudConfig::default();
    let [range, bend, sweep] = found.spread.causes.into();
    let mount = pose_parts(&found.fitted.alignment.body_from_camera);
    let values = vec![
        assign("cloud.scale_doubt", (range * usual.scale_doubt).min(1.0)),
        assign("cloud.range_doubt_m", (range * usual.range_doubt_m).min(1.0)),
        assign("cloud.bend_doubt", (bend * usual.bend_doubt).min(1.0)),
        assign("cloud.sweep_s", (sweep * usual.sweep_s).min(1.0)),
        assign("cloud.time_offset_s", found.time_offset_s),
        assign("cloud.position", mount.position),
        assign("cloud.orientation", mount.orientation),
        assign("cloud.mount_doubt", found.mount_sigmas()),
        assign("cloud.scale", found.spread.scale.as_slice()),
        assign("cloud.floor", found.spread.extra_sigmas.as_slice()),
    ];
    SensorSettings { values, uncertainties: Vec::new() }
}

impl Calibrated<'_> {
    fn knows_the_mount(&self) -> bool {
        !self.fitted.observable[MOUNT..MOCAP].contains(&false)
    }

    /// What an axis has beyond the best one's uncertainty, it trades with the truth's frame, and no
    /// error shows it.
    fn mount_sigmas(&self) -> [f64; 2] {
        if self.knows_the_mount() {
            [MOUNT, MOUNT + 3].map(|start| self.fitted.sigma.rows(start, 3).min())
        } else {
            self.sensor.mount_sigmas
        }
    }
}
