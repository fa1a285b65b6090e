//! `pnp_obs replay` and `pnp_obs evaluate`

use super::Passed;
use super::files::distinct_names;
use super::options::{Common, Sources};
use super::results::{self, Results};
use super::terminal::{progress, say};
use crate::error::{Result, bail};
use crate::evaluate::footage::Footage;
use crate::evaluate::scans::Scans;
use crate::evaluate::summary::{Limits, Summary};
use crate::evaluate::{Run, recorded, replay};
use crate::formats::bag::{self, Bag};
use crate::locator::Setup;
use crate::report;
use rayon::prelude::*;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Replay {
    /// rosbag2 folders or files, EuRoC folders, videos, or folders of photographs
    #[arg(required = true, value_name = "BAG")]
    bags: Vec<PathBuf>,
    /// The folder for poses.csv, poses.tum, summary.json and report.html
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    sources: Sources,
    #[command(flatten)]
    limits: Limits,
}

impl Replay {
    pub fn run(self) -> Result<Passed> {
        let (setup, outputs) = self.common.load(self.bags.iter().chain(&self.sources.truth))?;
        let results = Results { setup: &setup, outputs: &outputs, limits: &self.limits };
        let names = distinct_names(&self.bags);
        let folders: Vec<PathBuf> = names
            .iter()
            .map(|name| if names.len() > 1 { self.out.join(name) } else { self.out.clone() })
            .collect();
        folders.iter().chain([&self.out]).try_for_each(|folder| results.check(folder))?;
        let finished =
            replay_all(&self.bags, &setup, &self.sources, |index, Flown { footage, main, clouds }| {
                let write = |(mut run, setup): (Run, Setup), footage, folder: &Path| {
                    Results { setup: &setup, ..results }
                        .write(&mut run, footage, folder)
                        .map(|scored| (scored, run))
                };
                if let Some(clouds) = clouds {
                    let (scored, run) = write(clouds, None, &folders[index].join("cloud"))?;
                    say(format_args!(
                        "{}: {}",
                        run.name,
                        Summary::of(&run.name, &[(&run, &scored)], &Limits::default()).verdict
                    ));
                }
                write(main, footage, &folders[index])
            })?;
        let runs: Vec<_> = finished.iter().map(|(scored, run)| (run, scored.as_slice())).collect();
        let summary = Summary::of(&format!("{} bags", runs.len()), &runs, &self.limits);
        if runs.len() > 1 {
            results.write_summary(&summary, report::overview(&summary, &names), &self.out)?;
        }
        results::print(&summary, &self.out);
        Ok(summary.passed)
    }
}

/// What one bag gave. Each run comes with its own set-up.
pub struct Flown<'a> {
    pub footage: Option<&'a Footage<'a>>,
    /// That of the images, or of the clouds if there are no images.
    pub main: (Run, Setup),
    /// That of the clouds, if there are images too.
    pub clouds: Option<(Run, Setup)>,
}

/// Replays bags side by side, and gives what each gave to `finish` with its index.
pub fn replay_all<T: Send>(
    paths: &[PathBuf],
    setup: &Setup,
    sources: &Sources,
    finish: impl Fn(usize, Flown) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let bags: Vec<Bag> = paths.iter().map(|path| Bag::open(path)).collect::<Result<_>>()?;
    let find = |bag| {
        let scans = Scans::find(bag, sources.cloud_topic.as_deref(), setup)?;
        let footage = if scans.is_some() {
            Footage::find(bag, &sources.topics, setup)?
        } else {
            Some(Footage::require(bag, &sources.topics, setup)?)
        };
        Ok((footage, scans))
    };
    let inputs: Vec<(Option<Footage>, Option<Scans>)> = bags.iter().map(find).collect::<Result<_>>()?;
    let topics = inputs.iter().flat_map(|(footage, scans)| {
        [footage.as_ref().map(|footage| footage.images), scans.as_ref().map(|scans| scans.topic)]
    });
    let (bar, truth) = (
        progress(topics.flatten().fold(0, |sum, topic| topic.count.saturating_add(sum))),
        sources.truth(setup),
    );
    let one = |(index, (footage, scans)): (usize, &(Option<Footage>, Option<Scans>))| {
        let mut runs: Vec<(Run, Setup)> = Vec::new();
        if let Some(footage) = footage {
            let setup = footage.mounted(setup);
            runs.push((replay::replay(footage, &setup, &truth, || bar.inc(1))?, setup));
        }
        if let Some(scans) = scans {
            let (setup, tags) =
                (scans.as_the_camera(setup)?, runs.first().map_or(&[][..], |(run, _)| &run.samples));
            runs.push((scans.replay(&setup, &truth, tags, || bar.inc(1))?, setup));
        }
        finish(index, Flown { footage: footage.as_ref(), main: runs.remove(0), clouds: runs.pop() })
    };
    let outcomes: Vec<Result<T>> = inputs.par_iter().enumerate().map(one).collect();
    outcomes.into_iter().collect()
}

#[derive(clap::Args)]
pub struct Evaluate {
    /// A rosbag2 folder or file; or a TUM or CSV file of poses, with --truth
    #[arg(value_name = "BAG")]
    input: PathBuf,
    /// The topic to score, such as /pnp/pose or /odometry/filtered
    #[arg(long, value_name = "TOPIC")]
    pose_topic: Option<String>,
    /// The folder for poses.csv, poses.tum, summary.json and report.html
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    sources: Sources,
    #[command(flatten)]
    limits: Limits,
}

impl Evaluate {
    pub fn run(self) -> Result<Passed> {
        let (setup, outputs) = self.common.load([&self.input].into_iter().chain(&self.sources.truth))?;
        let (results, truth) =
            (Results { setup: &setup, outputs: &outputs, limits: &self.limits }, self.sources.truth(&setup));
        results.check(&self.out)?;
        let is_text = self.pose_topic.is_none() && self.input.is_file() && !bag::is_storage(&self.input);
        let bag = (!is_text).then(|| Bag::open(&self.input)).transpose()?;
        // The images only count the frames and illustrate the report, so a choice need not be settled.
        let footage = bag.as_ref().map(|bag| Footage::find(bag, &self.sources.topics, &setup));
        let footage = if self.sources.topics.image_topic.is_some() {
            footage.transpose()?
        } else {
            footage.and_then(Result::ok)
        }
        .flatten();
        let mut run = match (&bag, &self.pose_topic) {
            (None, _) => recorded::from_file(&self.input, &truth)?,
            (Some(bag), Some(topic)) => {
                recorded::from_bag(bag, topic, footage.as_ref(), &truth, setup.time_offset)?
            }
            (Some(bag), None) => bail!(
                "{}: choose the poses with --pose-topic, from: {}",
                bag.path.display(),
                bag::list(bag.of_kinds(&crate::evaluate::truth::POSE_TYPES))
            ),
        };
        let setup = &footage.as_ref().map_or_else(|| setup.clone(), |footage| footage.mounted(&setup));
        let scored = Results { setup, ..results }.write(&mut run, footage.as_ref(), &self.out)?;
        let summary = Summary::of(&run.name, &[(&run, &scored)], &self.limits);
        results::print(&summary, &self.out);
        Ok(summary.passed)
    }
}
