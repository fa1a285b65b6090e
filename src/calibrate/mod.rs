//! Calibrates the clock, the mount, the mocap frame and the covariance against truth.

pub mod spread;

use crate::error::{Result, bail, error};
use crate::evaluate::Run;
use crate::evaluate::alignment::{self, Alignment, Fitted, Pair, dependence};
use crate::evaluate::score::Residuals;
use crate::formats::settings::config::CovarianceMode;
use crate::formats::settings::write::parameter_file;
use crate::geometry::covariance::{is_positive_definite, row_major};
use crate::geometry::statistics::{mean, rms};
use crate::geometry::{Pose, pose_parts, seconds};
use crate::locator::Setup;
use nalgebra::{Matrix6, Vector6};
use spread::{Case, Grade, Spread, surprise};

/// The poses are cut into this many stretches, and every third is left out of the fit.
const STRETCHES: usize = 12;
const FEWEST_POSES: usize = 60;

pub struct Calibration {
    pub fitted: Fitted,
    /// The settings that the fit implies.
    pub time_offset_s: f64,
    pub map_from_mocap: Pose,
    pub spread: Spread,
    pub spread_sigma: Spread,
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

/// The set-up to replay with: it gives the fit's own covariance, with nothing added.
pub fn bare(setup: &Setup) -> Setup {
    let mut bare = setup.clone();
    let covariance = &mut bare.config.covariance;
    (covariance.mode, covariance.scale, covariance.floor) = (CovarianceMode::Adaptive, [1.0; 6], [0.0; 6]);
    bare
}

/// `runs` must have been made with [`bare`].
pub fn calibrate(runs: &[Run], setup: &Setup) -> Result<Calibration> {
    let (mount, angles) = (&setup.mount.body_from_camera, setup.config.covariance.angles);
    let pairs = pairs_of(runs)?;
    let too_few = error!(
        "too few of the {} poses have a truth; calibrate on a flight of some seconds or more, with truth throughout",
        pairs.len()
    );
    let (fitting, left_out) = split(&pairs);
    let fitted = alignment::fit(&fitting, mount, angles)
        .filter(|_| pairs.len() >= FEWEST_POSES)
        .ok_or(too_few.clone())?;
    let [training, testing] = [&fitting, &left_out].map(|pairs| cases(pairs, &fitted.alignment, setup));

    let errors: Vec<_> = training.iter().map(|(error, _)| *error).collect();
    let fixed = Residuals::of(&errors).map(|r| Matrix6::from(r.about_zero));
    let fixed = fixed.filter(|r| is_positive_definite(r) && !testing.is_empty()).ok_or(too_few)?;
    let form = likelier_form(&training);
    let spread = form(&training);
    let trials = [
        ("before", as_configured(&left_out, setup)),
        ("after", spread.apply(&testing)),
        ("one scale and a floor", Spread::with_floor(&training).apply(&testing)),
        ("a scale for each axis", Spread::per_axis(&training).apply(&testing)),
        ("fixed R", with_constant(&testing, fixed)),
    ];
    Ok(Calibration {
        time_offset_s: seconds(setup.time_offset) + fitted.alignment.offset_s,
        map_from_mocap: fitted.alignment.map_from_truth * setup.config.truth.pose(),
        fitted,
        spread,
        spread_sigma: standard_error(&training, form),
        fixed,
        fixed_sigma: (2.0 * dependence(&errors) / errors.len() as f64).sqrt(),
        poses: [training.len(), testing.len()],
        trials: trials.iter().map(|(name, cases)| Trial::of(name, cases)).collect(),
    })
}

fn pairs_of(runs: &[Run]) -> Result<Vec<Pair<'_>>> {
    let mut pairs = Vec::new();
    for run in runs {
        let Some(truth) = &run.truth else {
            bail!("{}: it has no truth; name one with --truth-topic, --truth-frame or --truth", run.name)
        };
        pairs.extend(run.samples.iter().map(|sample| (sample, truth)));
    }
    Ok(pairs)
}

/// The pairs to fit, and those to leave out.
fn split<'a>(pairs: &[Pair<'a>]) -> (Vec<Pair<'a>>, Vec<Pair<'a>>) {
    let (mut fitting, mut left_out) = (Vec::new(), Vec::new());
    for (index, stretch) in pairs.chunks(pairs.len().div_ceil(STRETCHES).max(1)).enumerate() {
        if index % 3 == 1 { &mut left_out } else { &mut fitting }.extend(stretch);
    }
    (fitting, left_out)
}

/// The error and covariance of each pose that the truth covers, once aligned.
fn cases(pairs: &[Pair], alignment: &Alignment, setup: &Setup) -> Vec<Case> {
    let (mount, angles) = (&setup.mount.body_from_camera, setup.config.covariance.angles);
    let covered = pairs.iter().filter(|pair| alignment.covers(pair));
    covered.map(|pair| (alignment.error(*pair, mount, angles), pair.0.covariance)).collect()
}

fn likelier_form(cases: &[Case]) -> fn(&[Case]) -> Spread {
    let [per_axis, with_floor] =
        [Spread::per_axis, Spread::with_floor].map(|form| surprise(&form(cases).apply(cases)));
    if per_axis < with_floor { Spread::per_axis } else { Spread::with_floor }
}

/// The cases as the settings give them, with nothing calibrated.
fn as_configured(pairs: &[Pair], setup: &Setup) -> Vec<Case> {
    let (cases, config) =
        (cases(pairs, &Alignment::as_set(&setup.mount.body_from_camera), setup), &setup.config.covariance);
    match config.mode {
        CovarianceMode::Fixed => with_constant(&cases, config.fixed.0),
        CovarianceMode::Adaptive => {
            Spread { scale: config.scale.into(), floor: config.floor.into() }.apply(&cases)
        }
    }
}

fn with_constant(cases: &[Case], covariance: Matrix6<f64>) -> Vec<Case> {
    cases.iter().map(|(error, _)| (*error, covariance)).collect()
}

/// From the scatter of fits to each quarter of the cases.
fn standard_error(cases: &[Case], form: fn(&[Case]) -> Spread) -> Spread {
    let parts: Vec<Spread> = cases.chunks(cases.len().div_ceil(4)).map(form).collect();
    let of = |pick: fn(&Spread) -> Vector6<f64>| {
        Vector6::from_fn(|axis, _| {
            let centre = mean(parts.iter().map(|part| pick(part)[axis]));
            rms(parts.iter().map(|part| pick(part)[axis] - centre)) / (parts.len() as f64 - 1.0).sqrt()
        })
    };
    Spread { scale: of(|spread| spread.scale), floor: of(|spread| spread.floor) }
}

impl Trial {
    fn of(name: &'static str, cases: &[Case]) -> Self {
        let error = |start: usize| rms(cases.iter().map(|(error, _)| error.fixed_rows::<3>(start).norm()));
        Self { name, position_rms_m: error(0), angle_rms_deg: error(3).to_degrees(), grade: Grade::of(cases) }
    }
}

impl Calibration {
    pub fn settings(&self) -> Vec<(&'static str, Vec<f64>)> {
        let (mount, mocap) =
            (pose_parts(&self.fitted.alignment.body_from_camera), pose_parts(&self.map_from_mocap));
        vec![
            ("camera.time_offset_s", vec![self.time_offset_s]),
            ("mount.position", mount.0.into()),
            ("mount.orientation", mount.1.into()),
            ("truth.position", mocap.0.into()),
            ("truth.orientation", mocap.1.into()),
            ("covariance.scale", self.spread.scale.as_slice().into()),
            ("covariance.floor", self.spread.floor.as_slice().into()),
            ("covariance.fixed", row_major(&self.fixed)),
        ]
    }

    pub fn to_text(&self) -> String {
        format!(
            "# Made by `pnp_obs calibrate`. Pass it after your own settings.\n{}",
            parameter_file(&self.settings())
        )
    }
}
