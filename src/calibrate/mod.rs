//! Calibrates the clock, the mount, the mocap frame and the covariance against truth. With no
//! truth, see [`imu`].

mod causes;
pub mod changes;
mod folds;
pub mod imu;
pub mod spread;
mod truth_noise;
pub mod walk;

use crate::error::{Result, bail, error};
use crate::evaluate::Run;
use crate::evaluate::alignment::{self, Pair, TruthAlignment, TruthFit, dependence};
use crate::evaluate::score::Residuals;
use crate::formats::settings::config::CovarianceMode;
use crate::formats::settings::write::{Assignment, assign};
use crate::geometry::covariance::{Angles, is_positive_definite, row_major};
use crate::geometry::statistics::rms;
use crate::geometry::{Pose, pose_parts, seconds};
use crate::setup::Setup;
use crate::setup::sensor::{Sensor, SensorKind};
use causes::{Calibrated, SensorSettings};
use changes::Change;
use folds::Folds;
use nalgebra::{Matrix6, Vector6};
use spread::{Case, Evidence, Grade, Spread, surprise};

/// The poses are cut into this many stretches, and every third is left out of the fit.
const STRETCHES: usize = 12;
const FEWEST_POSES: usize = 60;

pub struct TruthCalibration {
    pub fitted: TruthFit,
    pub of_the_sensor: SensorSettings,
    map_from_mocap: Pose,
    pub spread: Spread,
    pub spread_sigma: Spread,
    pub truth_noise: Vector6<f64>,
    pub fixed: Matrix6<f64>,
    /// The standard deviation of each variance in `fixed`, as a share of it.
    pub fixed_sigma: f64,
    pub fitted_poses: usize,
    pub left_out_poses: usize,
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
pub fn bare(setup: &Setup, kind: SensorKind) -> Setup {
    let mut bare = Setup { itemized: true, ..setup.clone() };
    bare.config.covariance.setup = true;
    bare.config.camera.follow_clock = false;
    (causes::table(kind).reset)(&mut bare);
    for sensor in [&mut bare.camera, &mut bare.cloud] {
        sensor.scale = [1.0; 6];
        sensor.extra_sigmas = [0.0; 6];
        sensor.mount_sigmas = [0.0; 2];
    }
    bare
}

/// `runs` must have been made with [`bare`].
pub fn calibrate(runs: &[Run], setup: &Setup, sensor: &Sensor) -> Result<TruthCalibration> {
    let sensor = &as_mounted(sensor, runs)?;
    let mount = &sensor.mount.body_from_sensor;
    let angles = setup.config.covariance.angles;
    let pairs = pairs_of(runs)?;
    let too_few = error!(
        "too few of the {} poses have a truth; calibrate on a flight of some seconds or more, \
         with truth throughout",
        pairs.len()
    );
    let Split { fitting, left_out } = split(&pairs);
    let folds = Folds::of(&fitting, mount, angles)
        .filter(|_| pairs.len() >= FEWEST_POSES)
        .ok_or(too_few.clone())?;
    let fitted = alignment::fit(&fitting, mount, angles, &folds.sigma).ok_or(too_few.clone())?;
    let truth_noise = truth_noise::estimate(&pairs, &fitted.alignment, mount, angles);
    let unseen = |(pairs, alignment): &(&[Pair], TruthAlignment)| {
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
        ("one scale, causes, floor", Spread::with_extra(&training).apply(&testing)),
        ("a scale for each axis", Spread::per_axis(&training).apply(&testing)),
        ("fixed R", with_constant(&testing, fixed)),
    ];
    let time_offset_s = seconds(sensor.time_offset) + fitted.alignment.offset_s;
    let found = Calibrated { sensor, fitted: &fitted, spread: &spread, time_offset_s };
    let mut of_the_sensor = (causes::table(sensor.kind).settings)(&found, setup);
    if sensor.kind == SensorKind::Camera {
        of_the_sensor.values.push(assign("covariance.fixed", row_major(&fixed)));
    }
    Ok(TruthCalibration {
        of_the_sensor,
        map_from_mocap: fitted.alignment.map_from_truth * setup.config.truth.pose(),
        truth_noise,
        fitted,
        spread,
        spread_sigma,
        fixed,
        fixed_sigma: (2.0 * dependence(&errors) / errors.len() as f64).sqrt(),
        fitted_poses: training.len(),
        left_out_poses: testing.len(),
        trials: trials.iter().map(|(name, cases)| Trial::of(name, cases)).collect(),
    })
}

/// The sensor with the mount that the bags gave it.
fn as_mounted(configured: &Sensor, runs: &[Run]) -> Result<Sensor> {
    let mut sensor = configured.clone();
    let mut mounts = runs.iter().flat_map(|run| &run.mount);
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
        pairs.extend(run.samples.iter().map(|sample| Pair { sample, truth }));
    }
    Ok(pairs)
}

struct Split<'a> {
    fitting: Vec<Pair<'a>>,
    left_out: Vec<Pair<'a>>,
}

fn split<'a>(pairs: &[Pair<'a>]) -> Split<'a> {
    let mut fitting = Vec::new();
    let mut left_out = Vec::new();
    for (index, stretch) in pairs.chunks(pairs.len().div_ceil(STRETCHES).max(1)).enumerate() {
        if index % 3 == 1 { &mut left_out } else { &mut fitting }.extend(stretch);
    }
    Split { fitting, left_out }
}

/// Of each pose that the truth covers, once aligned.
fn evidence(
    pairs: &[Pair],
    alignment: &TruthAlignment,
    truth_noise: Vector6<f64>,
    mount: &Pose,
    angles: Angles,
) -> Vec<Evidence> {
    let of = |pair: &Pair| Evidence {
        error: alignment.error(*pair, mount, angles),
        own: pair.sample.covariance,
        causes: pair.sample.setup_terms.as_deref().copied().unwrap_or_default(),
        truth_noise,
    };
    pairs.iter().filter(|pair| alignment.covers(pair)).map(of).collect()
}

fn likelier_form(evidence: &[Evidence]) -> fn(&[Evidence]) -> Spread {
    let [per_axis, with_extra] = [Spread::per_axis, Spread::with_extra]
        .map(|form| surprise(&form(evidence).apply(evidence)));
    if per_axis < with_extra { Spread::per_axis } else { Spread::with_extra }
}

/// The cases as the settings give them, with nothing calibrated. The mount's uncertainty is added
/// to `covariance.floor`.
fn as_configured(pairs: &[Pair], setup: &Setup, sensor: &Sensor) -> Vec<Case> {
    let config = &setup.config.covariance;

    let mount = &sensor.mount.body_from_sensor;
    let noise = setup.config.truth.noise.into();
    let evidence = evidence(pairs, &TruthAlignment::as_set(mount), noise, mount, config.angles);
    let causes = (causes::table(sensor.kind).factors)(setup);
    let on = f64::from(config.setup);
    let extra_sigmas = Vector6::from_fn(|axis, _| {
        sensor.extra_sigmas[axis].hypot(on * sensor.mount_sigmas[axis / 3])
    });
    match config.mode {
        CovarianceMode::Fixed => with_constant(&evidence, config.fixed.0),
        CovarianceMode::Adaptive => {
            Spread { scale: sensor.scale.into(), extra_sigmas, causes: causes * on }
                .apply(&evidence)
        }
    }
}

fn with_constant(evidence: &[Evidence], covariance: Matrix6<f64>) -> Vec<Case> {
    evidence.iter().map(|one| Case { error: one.error, covariance }).collect()
}

impl Trial {
    fn of(name: &'static str, cases: &[Case]) -> Self {
        let error = |start: usize| {
            rms(cases.iter().map(|Case { error, .. }| error.fixed_rows::<3>(start).norm()))
        };
        Self {
            name,
            position_rms_m: error(0),
            angle_rms_deg: error(3).to_degrees(),
            grade: Grade::of(cases),
        }
    }
}

impl TruthCalibration {
    pub fn changes(&self) -> Vec<Change> {
        let change = |(index, unknown)| Change {
            unknown,
            change: self.fitted.change[index],
            sigma: self.fitted.sigma[index],
            is_known: self.fitted.observable[index],
        };
        changes::UNKNOWNS.iter().enumerate().map(change).collect()
    }

    pub fn settings(&self) -> Vec<Assignment> {
        let mocap = pose_parts(&self.map_from_mocap);
        let mut settings = self.of_the_sensor.values.clone();
        settings.extend_from_slice(&self.of_the_sensor.uncertainties);
        settings.push(assign("truth.position", mocap.position));
        settings.push(assign("truth.orientation", mocap.orientation));
        settings.push(assign("truth.noise", self.truth_noise.as_slice()));
        settings
    }
}
