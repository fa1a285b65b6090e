//! `pnp_obs pad`

use super::Passed;
use super::files::covariance_columns;
use super::options::Common;
use super::terminal::{progress, say, tell_all};
use crate::error::{Result, bail, counted};
use crate::evaluate::footage::{CameraTopics, Footage};
use crate::evaluate::summary::length;
use crate::formats::bag::Bag;
use crate::formats::messages::{Message, Odometry, TwistStamped, decode_twist};
use crate::formats::track::{push_numbers, stamp_text};
use crate::geometry::Stamp;
use crate::locator::Setup;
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
        let (table, page) = (self.out.join("pad.csv"), self.out.join("report.html"));
        [&table, &page].into_iter().try_for_each(|path| outputs.check(path))?;
        let bag = Bag::open(&self.bag)?;
        let (pads, frames) = self.follow(&bag, &setup)?;
        let verdict = match pads.last() {
            None => format!("No landing circle is in {}.", counted(frames, "frame")),
            Some((_, pad)) => {
                let radius = format!("{} ± {}", length(pad.state[6]), length(pad.covariance[(6, 6)].sqrt()));
                format!(
                    "The circle is in {} of {}; at the end it is {} away, with a radius of {radius}.",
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
        let footage = Footage::require(bag, &self.topics, setup)?;
        let setup = &footage.mounted(setup);
        let topic = match &self.velocity_topic {
            Some(name) => Some(bag.named(name, &KINDS)?),
            None => bag.only(&bag.of_kinds(&KINDS), "--velocity-topic")?,
        };
        let mut velocities = Vec::new();
        bag.for_each(topic.as_slice(), |record| {
            velocities.extend(decode_twist(&record.topic.kind, record.bytes))
        });
        velocities.sort_by_key(|(stamp, _)| *stamp);
        let mut velocities = velocities.into_iter().peekable();

        let (mut tracker, bar) = (setup.pad_tracker(), progress(footage.images.count));
        let (mut pads, mut frames, mut refusals, mut blind) = (Vec::new(), 0, Vec::new(), 0);
        let mut locator = footage.locator(setup)?;
        footage.play(
            &mut locator,
            &[],
            |_| {},
            |locator, shot| {
                frames += 1;
                bar.inc(1);
                match shot
                    .frame
                    .and_then(|(frame, stamp)| Ok((frame, stamp, locator.cameras.for_frame(&frame)?)))
                {
                    Ok((frame, stamp, camera)) => {
                        while let Some((time, twist)) = velocities.next_if(|(time, _)| *time <= stamp) {
                            tracker.add_velocity(time, twist);
                        }
                        pads.extend(tracker.observe(&frame, camera, stamp).map(|pad| (stamp, pad)));
                        blind += usize::from(!tracker.has_velocity());
                    }
                    Err(reason) => refusals.push(reason),
                }
            },
        );
        setup.warnings(&locator.cameras).into_iter().for_each(|warning| bag.warn(warning));
        match refusals.first() {
            Some(reason) if refusals.len() == frames => bail!("{}: {reason}", bag.path.display()),
            Some(reason) => bag.warn(format!("{} skipped: {reason}", counted(refusals.len(), "frame"))),
            None => {}
        }
        if 2 * blind > frames && setup.config.pad.radius == 0.0 {
            bag.warn("most frames have no TwistStamped or Odometry, without which the scale stays unknown; record one, or set pad.radius".into());
        }
        Ok((pads, frames))
    }
}
