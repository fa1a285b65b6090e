//! `pnp_obs pad`

use super::Passed;
use super::files::covariance_columns;
use super::options::{Common, Loaded};
use super::terminal::{progress, say, tell_findings};
use crate::error::{Result, bail, counted};
use crate::evaluate::stream::Stream;
use crate::evaluate::topics::CameraTopics;
use crate::findings::phrases::length;
use crate::findings::{Finding, Group};
use crate::formats::bag::Bag;
use crate::formats::messages::{Message, OdometryMessage, TwistStamped};
use crate::formats::track::{push_numbers, stamp_text};
use crate::geometry::history::Stamped;
use crate::pipeline::{Output, Purpose, Role};
use crate::setup::Setup;
use crate::{pad, report};
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct PadVerb {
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

struct Followed {
    /// Of each frame that shows it.
    pads: Vec<Stamped<pad::Pad>>,
    frames: usize,
}

impl PadVerb {
    pub fn run(self) -> Result<Passed> {
        let Loaded { setup, outputs } = self.common.load([&self.bag])?;
        let table = self.out.join("pad.csv");
        let page = self.out.join("report.html");
        [&table, &page].into_iter().try_for_each(|path| outputs.check(path))?;
        let bag = Bag::open(&self.bag)?;
        let Followed { pads, frames } = self.follow(&bag, &setup)?;
        let verdict = match pads.last() {
            None => format!("No landing circle is in {}.", counted(frames, "frame")),
            Some(Stamped { value: pad, .. }) => {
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
            pads.iter().try_for_each(|Stamped { stamp, value: pad }| {
                let mut line = stamp_text(*stamp);
                push_numbers(&mut line, pad.state.iter().chain(&pad.covariance), ',');
                writeln!(file, "{line}")
            })
        })?;
        outputs.write_bytes(
            &page,
            report::pad(&self.bag.display().to_string(), &verdict, &pads, &bag.warnings()),
        )?;
        tell_findings(&bag.warnings());
        say(verdict);
        say(format_args!("  report    {}", page.display()));
        Ok(!pads.is_empty())
    }

    fn follow(&self, bag: &Bag, setup: &Setup) -> Result<Followed> {
        const KINDS: [&str; 2] = [TwistStamped::TYPE, OdometryMessage::TYPE];
        let mut stream = Stream::of_images(bag, &self.topics, setup)?;
        let mut setup = setup.clone();
        let topic = match &self.velocity_topic {
            Some(name) => Some(bag.named(name, &KINDS)?),
            None => bag.only(&bag.of_kinds(&KINDS), "--velocity-topic")?,
        };
        stream.topics.retain(|(_, role)| *role != Role::Filtered);
        stream.add(
            topic,
            if topic.is_some_and(|topic| topic.kind == OdometryMessage::TYPE) {
                Role::Filtered
            } else {
                Role::Twist
            },
        );
        setup.config.pad.enabled = true;
        let pipeline = stream.pipeline(&setup, Purpose::Frames)?;
        let bar = progress(stream.count());
        let mut pads = Vec::new();
        let mut searched = 0;
        let mut blind = 0;
        let mut refusals = Vec::new();
        let mut findings = Vec::new();
        stream.play(pipeline, &[], |_| {}, &mut |output| {
            match output {
                Output::Pad { stamp, pad, has_velocity } => {
                    pads.extend(pad.map(|&value| Stamped { stamp, value }));
                    searched += 1;
                    blind += usize::from(!has_velocity);
                }
                Output::Frame { capture, calibration, .. } => {
                    refusals.extend(calibration.camera_for(&capture.frame).err());
                }
                Output::Refusal { refusal, .. } => refusals.push(refusal.reason.clone()),
                Output::Status(status) => findings = status.findings,
                _ => {}
            }
            bar.set_position((searched + refusals.len()) as u64);
        });
        findings.retain(|finding| finding.kind().group != Group::State);
        for finding in findings {
            bag.warn(finding);
        }
        let count = refusals.len();
        match refusals.into_iter().next() {
            Some(reason) if searched == 0 => bail!("{}: {reason}", bag.path.display()),
            Some(reason) => bag.warn(Finding::FramesSkipped { count, reason }),
            None => {}
        }
        let frames = searched + count;
        if 2 * blind > frames && setup.config.pad.radius == 0.0 {
            bag.warn(Finding::NoVelocity);
        }
        Ok(Followed { pads, frames })
    }
}
