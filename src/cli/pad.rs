//! `pnp_obs pad`

use super::Passed;
use super::files::covariance_columns;
use super::options::Common;
use super::terminal::{progress, say, tell_all};
use crate::error::{Result, bail, counted};
use crate::evaluate::stream::Stream;
use crate::evaluate::summary::length;
use crate::evaluate::topics::CameraTopics;
use crate::formats::bag::Bag;
use crate::formats::messages::{Message, Odometry, TwistStamped};
use crate::formats::track::{push_numbers, stamp_text};
use crate::geometry::Stamp;
use crate::locator::Setup;
use crate::pipeline::{Output, Role};
use crate::{pad, report};
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Pad {
    /// A bag with images and the body's velocity
    #[arg(value_name = "BAG")]
    bag: PathBuf,
    /// The folder for pad.csv and report.html
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    #[command(flatten)]
    topics: CameraTopics,
    /// The TwistStamped or Odometry topic of the body's velocity, if the bag has several
    #[arg(long, value_name = "TOPIC")]
    velocity_topic: Option<String>,
    #[command(flatten)]
    common: Common,
}

impl Pad {
    pub fn run(self) -> Result<Passed> {
        let (setup, outputs) = self.common.load([&self.bag])?;
        let table = self.out.join("pad.csv");
        let page = self.out.join("report.html");
        [&table, &page].into_iter().try_for_each(|path| outputs.check(path))?;
        let bag = Bag::open(&self.bag)?;
        let (pads, frames) = self.follow(&bag, &setup)?;
        let verdict = match pads.last() {
            None => format!("No landing circle is in {}.", counted(frames, "frame")),
            Some((_, pad)) => {
                let radius =
                    format!("{} ± {}", length(pad.state[6]), length(pad.covariance[(6, 6)].sqrt()));
                format!(
                    "The circle is in {} of {}; at the end it is {} away, with a radius of \
                     {radius}.",
                    pads.len(),
                    counted(frames, "frame"),
                    length(pad.state.xyz().norm())
                )
            }
        };
        outputs.write(&table, |file| {
            writeln!(file, "t,x,y,z,nx,ny,nz,radius{}", covariance_columns(7))?;
            pads.iter().try_for_each(|(stamp, pad)| {
                let mut line = stamp_text(*stamp);
                push_numbers(&mut line, pad.state.iter().chain(&pad.covariance), ',');
                writeln!(file, "{line}")
            })
        })?;
        outputs.write_bytes(
            &page,
            report::pad(&self.bag.display().to_string(), &verdict, &pads, &bag.warnings()),
        )?;
        tell_all("warning", &bag.warnings());
        say(verdict);
        say(format_args!("  report    {}", page.display()));
        Ok(!pads.is_empty())
    }

    /// The pad in each frame that shows it, and the number of frames.
    fn follow(&self, bag: &Bag, setup: &Setup) -> Result<(Vec<(Stamp, pad::Pad)>, usize)> {
        const KINDS: [&str; 2] = [TwistStamped::TYPE, Odometry::TYPE];
        let mut stream = Stream::of_images(bag, &self.topics, setup)?;
        let mut setup = setup.clone();
        let topic = match &self.velocity_topic {
            Some(name) => Some(bag.named(name, &KINDS)?),
            None => bag.only(&bag.of_kinds(&KINDS), "--velocity-topic")?,
        };
        stream.topics.retain(|(_, role)| *role != Role::Filtered);
        stream.add(
            topic,
            if topic.is_some_and(|topic| topic.kind == Odometry::TYPE) {
                Role::Filtered
            } else {
                Role::Twist
            },
        );
        setup.config.pad.enabled = true;
        let mut pipeline = stream.pipeline(&setup)?;
        let bar = progress(stream.count());
        let mut pads = Vec::new();
        let mut frames = 0;
        let mut refusals = Vec::new();
        let mut blind = 0;
        pipeline.finds_tags = false;
        stream.play(&mut pipeline, &[], |_| {}, &mut |output, locator| {
            match output {
                Output::Pad(stamp, pad, has_velocity) => {
                    pads.extend(pad.map(|pad| (stamp, pad)));
                    frames += 1;
                    blind += usize::from(!has_velocity);
                }
                Output::Frame(_, _, frame, _) => refusals.extend(
                    locator.setup.cameras.for_frame(frame).map_err(|it| it.to_string()).err(),
                ),
                Output::Refusal(.., text) => refusals.push(text.into()),
                _ => {}
            }
            bar.set_position((frames + refusals.len()) as u64);
        });
        frames += refusals.len();
        for warning in pipeline.locator.setup.warnings() {
            bag.warn(warning);
        }
        match refusals.first() {
            Some(reason) if refusals.len() == frames => bail!("{}: {reason}", bag.path.display()),
            Some(reason) => {
                bag.warn(format!("{} skipped: {reason}", counted(refusals.len(), "frame")))
            }
            None => {}
        }
        if 2 * blind > frames && setup.config.pad.radius == 0.0 {
            bag.warn(
                "most frames have no TwistStamped or Odometry, without which the scale stays \
                 unknown; record one, or set pad.radius"
                    .into(),
            );
        }
        Ok((pads, frames))
    }
}
