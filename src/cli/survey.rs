//! `pnp_obs survey`

use super::Passed;
use super::files::write_keeping;
use super::options::{Common, Sources, within};
use super::terminal::{progress, say, tell, tell_all};
use crate::error::{Context, Result, bail};
use crate::evaluate::footage::Footage;
use crate::evaluate::summary::length;
use crate::evaluate::truth::TruthReader;
use crate::formats::bag::Bag;
use crate::formats::map;
use crate::locator::Setup;
use crate::report;
use crate::survey::views::{self, View};
use crate::survey::{self, Request};
use std::path::PathBuf;

/// A pose topic in the bag is taken as the body's pose, unless --no-truth is given.
/// With --map, that map is refined and the tags that have moved are listed.
#[derive(clap::Args)]
pub struct Survey {
    #[arg(value_name = "BAG")]
    bag: PathBuf,
    /// The side of the tags' black square; needed for tags that --map does not have
    #[arg(long, value_name = "METRES", value_parser = within(1e-4, 100.0))]
    tag_size: Option<f64>,
    /// The map file to write; its drawing goes beside it as .svg
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// With no poses and no map, the tag whose frame is the map's [default: the lowest id]
    #[arg(long, value_name = "ID")]
    origin: Option<u32>,
    /// Keep all tags in one plane: the origin tag's, or with poses z = 0
    #[arg(long)]
    planar: bool,
    /// Leave out tags that are seen in fewer frames
    #[arg(long, value_name = "FRAMES", default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    min_views: u32,
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    sources: Sources,
}

impl Survey {
    pub fn run(self) -> Result<Passed> {
        let inputs = [&self.bag].into_iter().chain(&self.sources.truth);
        let (setup, outputs) = self.common.load_sized(inputs, self.tag_size)?;
        let earlier = Some(&*setup.map).filter(|_| setup.config.map.file.is_some());
        if earlier.is_none() && self.tag_size.is_none() {
            bail!("give --tag-size, the side of the tags' black square in metres");
        }
        let drawing =
            self.out.with_extension(if self.out.extension().is_some_and(|extension| extension == "svg") {
                "drawing.svg"
            } else {
                "svg"
            });
        [&self.out, &drawing].into_iter().try_for_each(|path| outputs.check(path))?;

        let request = Request {
            family: setup.map.family,
            tag_size: self.tag_size,
            earlier,
            origin: self.origin,
            planar: self.planar,
            min_views: self.min_views as usize,
        };
        let survey = survey::survey(self.views(&setup, &request)?, &request).in_file(&self.bag)?;
        let remark = |tag: &crate::map::Tag| {
            Some(survey.tags.get(&tag.id).map_or("not surveyed".into(), |found| {
                format!("{:.2} px, sigma {}", found.error_px, length(found.sigma_m))
            }))
        };
        for (path, text) in
            [(&self.out, map::to_text(&survey.map, remark)), (&drawing, report::survey(&survey))]
        {
            write_keeping(&outputs, path, &text)?;
        }
        if self.json {
            say(serde_json::to_string(&survey).about("JSON")?);
        } else {
            print(&survey);
            say(format_args!("The map is {}, and its drawing {}.", self.out.display(), drawing.display()));
        }
        Ok(true)
    }

    /// The tags in each frame; if the bag has poses, in each frame that has one.
    fn views(&self, setup: &Setup, request: &Request) -> Result<Vec<View>> {
        let (bag, choice) = (Bag::open(&self.bag)?, self.sources.truth(setup));
        let (footage, mut reader) = (
            Footage::require(&bag, &self.sources.topics, setup)?,
            TruthReader::new(&choice, Some(&bag), None)?,
        );
        bag.for_each(&reader.topics.clone(), |record| reader.take(&record));
        let bar = progress(footage.images.count);
        let mut views = views::collect(&footage, setup, request.family, || bar.inc(1))?;
        bar.finish_and_clear();
        let mut warnings = bag.warnings();
        if let Some(truth) = reader.finish(&mut warnings)? {
            tell(
                "note",
                format_args!(
                    "the body's poses are taken from {}; --no-truth surveys without them",
                    truth.source
                ),
            );
            let body_from_camera = footage.mounted(setup).mount.body_from_camera;
            let had_tags = !views.is_empty();
            views.iter_mut().for_each(|view| {
                view.camera_from_map = truth.at(view.stamp).map(|pose| (pose * body_from_camera).inverse())
            });
            views.retain(|view| view.camera_from_map.is_some());
            if had_tags && views.is_empty() {
                bail!(
                    "{}: {} covers none of the frames; set camera.time_offset_s, or pass --no-truth",
                    self.bag.display(),
                    truth.source
                );
            }
        }
        tell_all("warning", &warnings);
        Ok(views)
    }
}

fn print(survey: &survey::Survey) {
    say(format_args!("{:>6}{:>8}{:>10}{:>12}{:>10}", "tag", "frames", "E* (px)", "σ position", "σ angle"));
    for (id, found) in &survey.tags {
        say(format_args!(
            "{id:>6}{:>8}{:>10.3}{:>12}{:>9.3}°",
            found.views,
            found.error_px,
            length(found.sigma_m),
            found.sigma_deg
        ));
    }
    survey.left_out.iter().for_each(|(id, why)| say(format_args!("tag {id} is left out: {why}")));
    survey
        .moved_m
        .iter()
        .for_each(|(id, distance)| say(format_args!("tag {id} has moved by {}", length(*distance))));
    if let Some(scale) = survey.earlier_scale.filter(|scale| (scale - 1.0).abs() > 0.005) {
        say(format_args!(
            "the given map's spacing is {scale:.3} times the surveyed one; check the tags' size"
        ));
    }
    say(format_args!(
        "{} tags from {} frames: E* is {:.3} px RMS, with {} misdetections left out.",
        survey.tags.len(),
        survey.frames,
        survey.error_px,
        survey.misdetections
    ));
}
