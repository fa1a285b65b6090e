//! Calibrates the clock, the mount, the mocap frame and the covariance against truth. With no
//! truth, see [`imu`].

mod folds;
pub mod imu;
pub mod spread;
mod truth_noise;

use crate::error::{Result, bail, error};
use crate::evaluate::Run;
use crate::evaluate::alignment::{self, Alignment, CLOCK, Fitted, MOCAP, MOUNT, Pair, dependence};
use crate::evaluate::score::Residuals;
use crate::formats::settings::config::{CloudConfig, CovarianceMode, UncertaintyConfig};
use crate::geometry::covariance::{Angles, is_positive_definite, row_major};
use crate::geometry::statistics::rms;
use crate::geometry::{Pose, pose_parts, seconds};
use crate::locator::Setup;
use crate::locator::sensor::{Kind, Sensor};
use folds::Folds;
use nalgebra::{Matrix6, Vector3, Vector6};
use serde_json::{Value as Json, json};
use spread::{Case, Evidence, Grade, Spread, surprise};

/// The poses are cut into this many stretches, and every third is left out of the fit.
const STRETCHES: usize = 12;
const FEWEST_POSES: usize = 60;

pub struct Calibration {
    pub fitted: Fitted,
    kind: Kind,
    /// The settings that the fit implies.
    pub time_offset_s: f64,
    pub map_from_mocap: Pose,
    pub spread: Spread,
    pub spread_sigma: Spread,
    pub uncertainty: UncertaintyConfig,
    pub truth_noise: Vector6<f64>,
    pub fixed: Matrix6<f64>,
    /// The standard deviation of each variance in `fixed`, as a share of it.
    pub fixed_sigma: f64,
    pub poses: [usize; 2],
    /// On the poses that were left out.
    pub trials: Vec<Trial>,
}

#[derive(serde::Serialize)]
pub struct Trial {
    pub name: &'static str,
    pub position_rms_m: f64,
    pub angle_rms_deg: f64,
    #[serde(flatten)]
    pub grade: Grade,
}

/// The set-up to replay with: it gives the frame's own covariance, and the default uncertainties
/// apart from it.
pub fn bare(setup: &Setup) -> Setup {
    let mut bare = Setup { itemized: true, ..setup.clone() };
    bare.config.covariance.setup = true;
    bare.calibration.uncertainty = None;
    for sensor in [&mut bare.camera, &mut bare.cloud] {
        sensor.scale = [1.0; 6];
        sensor.floor = [0.0; 6];
        sensor.mount_sigmas = [0.0; 2];
    }
    bare.config.doubt = UncertaintyConfig { exposure_s: 0.0, ..UncertaintyConfig::default() };
    let cloud = &mut bare.config.cloud;
    let usual = CloudConfig::default();
    cloud.scale_doubt = usual.scale_doubt;
    cloud.range_doubt_m = usual.range_doubt_m;
    cloud.bend_doubt = usual.bend_doubt;
    cloud.sweep_s = usual.sweep_s;
    bare
}

/// `runs` must have been made with [`bare`].
pub fn calibrate(runs: &[Run], setup: &Setup, sensor: &Sensor) -> Result<Calibration> {
    let sensor = &as_mounted(sensor, runs)?;
    let mount = &sensor.mount.body_from_sensor;
    let angles = setup.config.covariance.angles;
    let pairs = pairs_of(runs)?;
    let too_few = error!(
        "too few of the {} poses have a truth; calibrate on a flight of some seconds or more, \
         with truth throughout",
        pairs.len()
    );
    let (fitting, left_out) = split(&pairs);
    let folds = Folds::of(&fitting, mount, angles)
        .filter(|_| pairs.len() >= FEWEST_POSES)
        .ok_or(too_few.clone())?;
    let fitted = alignment::fit(&fitting, mount, angles, &folds.sigma).ok_or(too_few.clone())?;
    let truth_noise = truth_noise::estimate(&pairs, &fitted.alignment, mount, angles);
    let unseen = |(pairs, alignment): &(&[Pair], Alignment)| {
        evidence(pairs, alignment, truth_noise, mount, angles)
    };
    let training: Vec<Evidence> = folds.quarters.iter().flat_map(unseen).collect();
    let testing = unseen(&(&left_out, fitted.alignment));
    let errors: Vec<_> = training.iter().map(|one| one.error).collect();
    let fixed = Residuals::of(&errors).map(|r| Matrix6::from(r.about_zero));
    let fixed = fixed.filter(|r| is_positive_definite(r) && !testing.is_empty()).ok_or(too_few)?;
    let form = likelier_form(&training);
    let spread_sigma = spread::standard_error(&training, form);
    let spread = form(&training).expected(&spread_sigma);
    let trials = [
        ("before", as_configured(&left_out, setup, sensor)),
        ("after", spread.apply(&testing)),
        ("one scale, causes, floor", Spread::with_floor(&training).apply(&testing)),
        ("a scale for each axis", Spread::per_axis(&training).apply(&testing)),
        ("fixed R", with_constant(&testing, fixed)),
    ];
    Ok(Calibration {
        time_offset_s: seconds(sensor.time_offset) + fitted.alignment.offset_s,
        map_from_mocap: fitted.alignment.map_from_truth * setup.config.truth.pose(),
        uncertainty: uncertainty(
            &fitted,
            &spread,
            &UncertaintyConfig {
                mount_m: sensor.mount_sigmas[0],
                mount_rad: sensor.mount_sigmas[1],
                ..setup.config.doubt
            },
        ),
        truth_noise,
        kind: sensor.kind,
        fitted,
        spread,
        spread_sigma,
        fixed,
        fixed_sigma: (2.0 * dependence(&errors) / errors.len() as f64).sqrt(),
        poses: [training.len(), testing.len()],
        trials: trials.iter().map(|(name, cases)| Trial::of(name, cases)).collect(),
    })
}

/// The sensor with the mount that the bags gave it.
fn as_mounted(configured: &Sensor, runs: &[Run]) -> Result<Sensor> {
    let mut sensor = configured.clone();
    let mut mounts = runs.iter().flat_map(|run| &run.sensor).map(|it| &it.mount);
    sensor.mount = mounts.next().unwrap_or(&configured.mount).clone();
    if sensor.mount.moves() {
        bail!(
            "the mount moves on /tf, so it cannot be calibrated; lock the gimbal, and set \
             mount.position and mount.orientation"
        );
    }
    if let Some(other) =
        mounts.find(|other| other.body_from_sensor != sensor.mount.body_from_sensor)
    {
        bail!(
            "the bags have different mounts, {} and {other}; set mount.position and \
             mount.orientation",
            sensor.mount
        );
    }
    Ok(sensor)
}

fn pairs_of(runs: &[Run]) -> Result<Vec<Pair<'_>>> {
    let mut pairs = Vec::new();
    for run in runs {
        let Some(truth) = &run.truth else {
            bail!(
                "{}: it has neither a truth nor an IMU; record the IMU, or name the truth with \
                 --truth-topic, --truth-frame or --truth",
                run.name
            )
        };
        pairs.extend(run.samples.iter().map(|sample| (sample, truth)));
    }
    Ok(pairs)
}

/// The pairs to fit, and those to leave out.
fn split<'a>(pairs: &[Pair<'a>]) -> (Vec<Pair<'a>>, Vec<Pair<'a>>) {
    let mut fitting = Vec::new();
    let mut left_out = Vec::new();
    for (index, stretch) in pairs.chunks(pairs.len().div_ceil(STRETCHES).max(1)).enumerate() {
        if index % 3 == 1 { &mut left_out } else { &mut fitting }.extend(stretch);
    }
    (fitting, left_out)
}

/// Of each pose that the truth covers, once aligned.
fn evidence(
    pairs: &[Pair],
    alignment: &Alignment,
    truth_noise: Vector6<f64>,
    mount: &Pose,
    angles: Angles,
) -> Vec<Evidence> {
    let of = |pair: &Pair| Evidence {
        error: alignment.error(*pair, mount, angles),
        own: pair.0.covariance,
        causes: pair.0.setup_terms.as_deref().copied().unwrap_or_default(),
        truth_noise,
    };
    pairs.iter().filter(|pair| alignment.covers(pair)).map(of).collect()
}

fn likelier_form(evidence: &[Evidence]) -> fn(&[Evidence]) -> Spread {
    let [per_axis, with_floor] = [Spread::per_axis, Spread::with_floor]
        .map(|form| surprise(&form(evidence).apply(evidence)));
    if per_axis < with_floor { Spread::per_axis } else { Spread::with_floor }
}

/// The uncertainties that the flight has shown. What it had too little motion to estimate keeps its
/// `earlier` uncertainty: with a vehicle that stays put, the fitted frames take up every error of
/// the lens and the map too.
fn uncertainty(fitted: &Fitted, spread: &Spread, earlier: &UncertaintyConfig) -> UncertaintyConfig {
    let usual = UncertaintyConfig::default();
    let [lens, map, clock] = spread.causes.into();
    let mut uncertainty = earlier.clone();
    if fitted.observable[CLOCK] {
        uncertainty.clock_s = (clock * usual.clock_s).hypot(fitted.sigma[CLOCK]);
        uncertainty.exposure_s = 0.0;
    }
    if !fitted.observable[MOUNT..MOCAP].contains(&false) {
        // What an axis has beyond the best one's uncertainty, it trades with the truth's frame, and
        // no error shows it.
        let [mount_m, mount_rad] =
            [MOUNT, MOUNT + 3].map(|start| fitted.sigma.rows(start, 3).min());
        uncertainty.mount_m = mount_m;
        uncertainty.mount_rad = mount_rad;
        uncertainty.focal = lens * usual.focal;
        uncertainty.centre_px = lens * usual.centre_px;
        uncertainty.distortion = lens * usual.distortion;
        uncertainty.placement_m = map * usual.placement_m;
        uncertainty.flatness_m = map * usual.flatness_m;
        uncertainty.map_scale = map * usual.map_scale;
    }
    uncertainty
}

/// The cases as the settings give them, with nothing calibrated. The mount's uncertainty counts as
/// a floor.
fn as_configured(pairs: &[Pair], setup: &Setup, sensor: &Sensor) -> Vec<Case> {
    let config = &setup.config.covariance;
    let uncertainty = &setup.config.doubt;
    let usual = UncertaintyConfig::default();
    let mount = &sensor.mount.body_from_sensor;
    let noise = setup.config.truth.noise.into();
    let evidence = evidence(pairs, &Alignment::as_set(mount), noise, mount, config.angles);
    let causes = if sensor.kind == Kind::Cloud {
        let given = &setup.config.cloud;
        let usual = CloudConfig::default();
        Vector3::new(
            given.scale_doubt / usual.scale_doubt,
            given.bend_doubt / usual.bend_doubt,
            given.sweep_s / usual.sweep_s,
        )
    } else {
        Vector3::new(
            uncertainty.focal / usual.focal,
            uncertainty.placement_m / usual.placement_m,
            setup.uncertainty().stamp_sigma_s() / usual.clock_s,
        )
    };
    let on = f64::from(config.setup);
    let floor =
        Vector6::from_fn(|axis, _| sensor.floor[axis].hypot(on * sensor.mount_sigmas[axis / 3]));
    match config.mode {
        CovarianceMode::Fixed => with_constant(&evidence, config.fixed.0),
        CovarianceMode::Adaptive => {
            Spread { scale: sensor.scale.into(), floor, causes: causes * on }.apply(&evidence)
        }
    }
}

fn with_constant(evidence: &[Evidence], covariance: Matrix6<f64>) -> Vec<Case> {
    evidence.iter().map(|one| (one.error, covariance)).collect()
}

impl Trial {
    fn of(name: &'static str, cases: &[Case]) -> Self {
        let error =
            |start: usize| rms(cases.iter().map(|(error, _)| error.fixed_rows::<3>(start).norm()));
        Self {
            name,
            position_rms_m: error(0),
            angle_rms_deg: error(3).to_degrees(),
            grade: Grade::of(cases),
        }
    }
}

impl Calibration {
    pub fn settings(&self) -> Vec<(&'static str, Json)> {
        let mount = pose_parts(&self.fitted.alignment.body_from_camera);
        let mocap = pose_parts(&self.map_from_mocap);
        let uncertainty = &self.uncertainty;
        let scale = self.spread.scale.as_slice();
        let floor = self.spread.floor.as_slice();
        let mut settings = if self.kind == Kind::Cloud {
            let usual = CloudConfig::default();
            let [range, bend, sweep] = self.spread.causes.into();
            vec![
                ("cloud.scale_doubt", json!((range * usual.scale_doubt).min(1.0))),
                ("cloud.range_doubt_m", json!((range * usual.range_doubt_m).min(1.0))),
                ("cloud.bend_doubt", json!((bend * usual.bend_doubt).min(1.0))),
                ("cloud.sweep_s", json!((sweep * usual.sweep_s).min(1.0))),
                ("cloud.time_offset_s", json!(self.time_offset_s)),
                ("cloud.position", json!(mount.0)),
                ("cloud.orientation", json!(mount.1)),
                ("cloud.mount_doubt", json!([uncertainty.mount_m, uncertainty.mount_rad])),
                ("cloud.scale", json!(scale)),
                ("cloud.floor", json!(floor)),
            ]
        } else {
            vec![
                ("camera.time_offset_s", json!(self.time_offset_s)),
                ("mount.position", json!(mount.0)),
                ("mount.orientation", json!(mount.1)),
                ("doubt.focal", json!(uncertainty.focal)),
                ("doubt.centre_px", json!(uncertainty.centre_px)),
                ("doubt.distortion", json!(uncertainty.distortion)),
                ("doubt.placement_m", json!(uncertainty.placement_m)),
                ("doubt.flatness_m", json!(uncertainty.flatness_m)),
                ("doubt.map_scale", json!(uncertainty.map_scale)),
                ("doubt.mount_m", json!(uncertainty.mount_m)),
                ("doubt.mount_rad", json!(uncertainty.mount_rad)),
                ("doubt.clock_s", json!(uncertainty.clock_s)),
                ("doubt.exposure_s", json!(uncertainty.exposure_s)),
                ("covariance.setup", json!(true)),
                ("covariance.scale", json!(scale)),
                ("covariance.floor", json!(floor)),
                ("covariance.fixed", json!(row_major(&self.fixed))),
            ]
        };
        settings.extend([
            ("truth.position", json!(mocap.0)),
            ("truth.orientation", json!(mocap.1)),
            ("truth.noise", json!(self.truth_noise.as_slice())),
        ]);
        settings
    }
}
