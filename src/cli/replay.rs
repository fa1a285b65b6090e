//! `pnp_obs replay` and `pnp_obs evaluate`

use super::Passed;
use super::files::distinct_names;
use super::options::{Common, Loaded, Sources};
use super::results::{self, Results};
use super::terminal::{progress, say};
use crate::error::{Result, bail};
use crate::evaluate::recorded;
use crate::evaluate::replay::{self, Replayed};
use crate::evaluate::stream::Stream;
use crate::evaluate::summary::{Limits, ScoredRun, Summary};
use crate::formats::bag::{self, Bag};
use crate::report;
use crate::setup::Setup;
use rayon::prelude::*;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Replay {
    /// rosbag2 folders or files, EuRoC folders, videos, or folders of photographs
    #[arg(required = true, value_name = "BAG")]
    bags: Vec<PathBuf>,
    /// The folder for poses.csv, odometry.csv, poses.tum, summary.json and report.html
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
        let Loaded { setup, outputs } =
            self.common.load(self.bags.iter().chain(&self.sources.truth))?;
        let results = Results { setup: &setup, outputs: &outputs, limits: &self.limits };
        let names = distinct_names(&self.bags);
        let folders: Vec<PathBuf> = names
            .iter()
            .map(|name| if names.len() > 1 { self.out.join(name) } else { self.out.clone() })
            .collect();
        folders.iter().chain([&self.out]).try_for_each(|folder| results.check(folder))?;
        let finished = replay_all(
            &self.bags,
            &setup,
            &self.sources,
            |index, stream, Replayed { mut runs, setup }| {
                let results = Results { setup: &setup, ..results };
                if let [_, clouds] = &mut runs[..] {
                    let scored = results.write(clouds, None, &folders[index].join("cloud"))?;
                    let summary = Summary::of(
                        &clouds.name,
                        &[ScoredRun { run: clouds, scored: &scored }],
                        &Limits::default(),
                    );
                    say(format_args!("{}: {}", clouds.name, summary.verdict));
                }
                let mut run = runs.swap_remove(0);
                Ok((results.write(&mut run, Some(stream), &folders[index])?, run))
            },
        )?;
        let runs: Vec<_> = finished.iter().map(|(scored, run)| ScoredRun { run, scored }).collect();
        let summary = Summary::of(&format!("{} bags", runs.len()), &runs, &self.limits);
        if runs.len() > 1 {
            results.write_summary(&summary, report::overview(&summary, &names), &self.out)?;
        }
        results::print(&summary, &self.out);
        Ok(summary.passed)
    }
}

/// Replays bags side by side, and gives `finish` each one's index and what [`replay::replay`] gave.
pub fn replay_all<T: Send>(
    paths: &[PathBuf],
    setup: &Setup,
    sources: &Sources,
    finish: impl Fn(usize, &Stream, Replayed) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let bags: Vec<Bag> = paths.iter().map(|path| Bag::open(path)).collect::<Result<_>>()?;
    let open = |bag| Stream::of_all(bag, &sources.topics, sources.cloud_topic.as_deref(), setup);
    let streams: Vec<Stream> = bags.iter().map(open).collect::<Result<_>>()?;
    let bar = progress(streams.iter().map(Stream::count).fold(0, u64::saturating_add));
    let truth = sources.truth(setup);
    let one = |(index, stream)| {
        finish(index, stream, replay::replay(stream, setup, &truth, &|| bar.inc(1))?)
    };
    let outcomes: Vec<Result<T>> = streams.par_iter().enumerate().map(one).collect();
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
        let Loaded { setup, outputs } =
            self.common.load([&self.input].into_iter().chain(&self.sources.truth))?;
        let results = Results { setup: &setup, outputs: &outputs, limits: &self.limits };
        let truth = self.sources.truth(&setup);
        results.check(&self.out)?;
        let is_text =
            self.pose_topic.is_none() && self.input.is_file() && !bag::is_storage(&self.input);
        let bag = (!is_text).then(|| Bag::open(&self.input)).transpose()?;
        // The images only count the frames and illustrate the report, so a choice need not be
        // settled.
        let stream = bag.as_ref().map(|bag| Stream::of_images(bag, &self.sources.topics, &setup));
        let stream = if self.sources.topics.image_topic.is_some() {
            stream.transpose()?
        } else {
            stream.and_then(Result::ok)
        };
        let mut run = match (&bag, &self.pose_topic) {
            (None, _) => recorded::from_file(&self.input, &truth)?,
            (Some(bag), Some(topic)) => recorded::from_bag(
                bag,
                topic,
                stream.as_ref().and_then(|it| it.images),
                &truth,
                setup.camera.time_offset,
            )?,
            (Some(bag), None) => bail!(
                "{}: choose the poses with --pose-topic, from: {}",
                bag.path.display(),
                bag::list(bag.of_kinds(&crate::evaluate::truth::POSE_TYPES))
            ),
        };
        let setup = &stream
            .as_ref()
            .map_or_else(|| Ok(setup.clone()), |stream| stream.first_setup(&setup))?;
        let scored = Results { setup, ..results }.write(&mut run, stream.as_ref(), &self.out)?;
        let summary =
            Summary::of(&run.name, &[ScoredRun { run: &run, scored: &scored }], &self.limits);
        results::print(&summary, &self.out);
        Ok(summary.passed)
    }
}
