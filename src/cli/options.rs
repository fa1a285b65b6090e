//! The options that several verbs share.

use crate::error::{Context, Result, error};
use crate::evaluate::topics::CameraTopics;
use crate::evaluate::truth::{TruthChoice, TruthSource};
use crate::formats::output::Outputs;
use crate::formats::settings::Settings;
use crate::geometry::nanoseconds;
use crate::geometry::trajectory::Matching;
use crate::setup::Setup;
use clap::Args;
use std::collections::BTreeSet;
use std::path::PathBuf;

#[derive(Args)]
#[command(next_help_heading = "Settings")]
pub struct Common {
    /// A parameter file like config/pnp.yaml; a later one wins
    #[arg(long, value_name = "FILE")]
    config: Vec<PathBuf>,
    /// One setting, such as covariance.mode=fixed; it wins over the files
    #[arg(long, value_name = "KEY=YAML_VALUE")]
    set: Vec<String>,
    /// The camera's calibration (camera.file)
    #[arg(long, value_name = "FILE")]
    camera: Option<PathBuf>,
    /// The tag map (map.file)
    #[arg(long, value_name = "FILE")]
    map: Option<PathBuf>,
    /// The tags' family, for a map that names none (map.family)
    #[arg(long, value_name = "NAME")]
    family: Option<String>,
    /// The images are already rectified (camera.rectified)
    #[arg(long)]
    rectified: bool,
}

pub struct Loaded {
    pub setup: Setup,
    /// A writer that spares the set-up's files and the verb's other inputs.
    pub outputs: Outputs,
}

impl Common {
    pub fn load<'a>(&self, inputs: impl IntoIterator<Item = &'a PathBuf>) -> Result<Loaded> {
        self.load_sized(inputs, None)
    }

    /// The same, with a `tag_size` for a map file that gives none.
    pub fn load_sized<'a>(
        &self,
        inputs: impl IntoIterator<Item = &'a PathBuf>,
        tag_size: Option<f64>,
    ) -> Result<Loaded> {
        let mut settings = self.settings(None)?;
        if let Some(size) = tag_size {
            settings.set_json("map.tag_size", &size.into())?;
        }
        let setup = Setup::new(&settings)?;
        let mut outputs = Outputs::default();
        for path in inputs {
            outputs.protect(path);
        }
        let files = self
            .config
            .iter()
            .chain(&setup.config.camera.file)
            .chain(&setup.config.map.file)
            .chain(&setup.config.cloud.model);
        for path in files {
            outputs.protect(path);
        }
        Ok(Loaded { setup, outputs })
    }

    /// For the `node` of this full name, if one is meant.
    pub fn settings(&self, node: Option<&str>) -> Result<Settings> {
        let mut settings = Settings::default();
        for path in &self.config {
            settings.load_for(path, node)?;
        }
        for assignment in &self.set {
            let (key, value) = assignment
                .split_once('=')
                .ok_or_else(|| error!("--set {assignment}: write it as KEY=VALUE"))?;
            settings.set(key.trim_end_matches(':'), value).about("--set")?;
        }
        for (key, path) in [("camera.file", &self.camera), ("map.file", &self.map)] {
            if let Some(path) = path {
                settings.set_json(key, &path.to_string_lossy().into())?;
            }
        }
        if let Some(name) = &self.family {
            settings.set_json("map.family", &name.as_str().into())?;
        }
        settings.config.camera.rectified |= self.rectified;
        Ok(settings)
    }
}

/// Where in a bag the images and the truth are.
#[derive(Args)]
#[command(next_help_heading = "Topics and truth")]
pub struct Sources {
    #[command(flatten)]
    pub topics: CameraTopics,
    /// With cloud.model, the PointCloud2 topic, if the bag has several
    #[arg(long, value_name = "TOPIC")]
    pub cloud_topic: Option<String>,
    /// The topic of the truth, if several have a pose type
    #[arg(long, value_name = "TOPIC")]
    truth_topic: Option<String>,
    /// Take the truth from this frame of /tf
    #[arg(long, value_name = "FRAME")]
    truth_frame: Option<String>,
    /// Take the truth from a TUM or CSV file
    #[arg(long, value_name = "FILE", conflicts_with_all = ["truth_topic", "truth_frame"])]
    pub truth: Option<PathBuf>,
    /// Use no truth, even if the bag has one
    #[arg(long, conflicts_with_all = ["truth_topic", "truth_frame", "truth"])]
    no_truth: bool,
    /// Metres in the truth's unit of length
    #[arg(long, value_name = "METRES", default_value_t = 1.0, value_parser = positive)]
    truth_scale: f64,
    /// The longest gap in the truth to interpolate across [default: 4.5 of its periods]
    #[arg(long, value_name = "SECONDS", value_parser = positive)]
    max_gap: Option<f64>,
    /// Match each pose with the nearest sample, at most this far away, instead of interpolating
    #[arg(
        long,
        value_name = "SECONDS",
        num_args = 0..=1,
        default_missing_value = "0.01",
        value_parser = positive,
        conflicts_with = "max_gap"
    )]
    nearest: Option<f64>,
}

impl Sources {
    pub fn truth(&self, setup: &Setup) -> TruthChoice {
        let source = match (&self.truth, &self.truth_frame, &self.truth_topic) {
            _ if self.no_truth => TruthSource::None,
            (Some(path), ..) => TruthSource::File(path.clone()),
            (_, Some(frame), _) => TruthSource::Frame(frame.clone()),
            (.., Some(topic)) => TruthSource::Topic(topic.clone()),
            _ => TruthSource::Find,
        };
        let nearest =
            self.nearest.map(|offset_s| Matching::Nearest { max_offset: nanoseconds(offset_s) });
        let matching = nearest
            .or(self.max_gap.map(|gap_s| Matching::Interpolate { max_gap: nanoseconds(gap_s) }));
        TruthChoice {
            source,
            scale: self.truth_scale,
            matching,
            map_from_mocap: setup.config.truth.pose(),
        }
    }
}

pub fn ids(text: &str) -> Result<BTreeSet<u32>, String> {
    let id = |word: &str| {
        word.trim().parse::<u16>().map(u32::from).map_err(|_| "give ids, such as 1,2,10-19")
    };
    let mut ids = BTreeSet::new();
    for range in text.split(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        ids.extend(id(first)?..=id(last)?);
    }
    Ok(ids)
}

pub fn positive(text: &str) -> Result<f64, String> {
    within(1e-6, 1e6)(text)
}

/// A parser of numbers from `least` to `most`.
pub fn within(least: f64, most: f64) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        text.parse()
            .ok()
            .filter(|number| (least..=most).contains(number))
            .ok_or_else(|| format!("give a number from {least} to {most}"))
    }
}
