//! `pnp_obs survey`

use super::Passed;
use super::files::write_keeping;
use super::options::{Common, Loaded, Sources, ids, within};
use super::terminal::{progress, say, tell, tell_findings};
use crate::camera::calibration::LensUncertainty;
use crate::error::{Context, Result, bail};
use crate::evaluate::stream::Stream;
use crate::evaluate::truth::TruthReader;
use crate::findings::phrases::length;
use crate::formats::bag::Bag;
use crate::formats::output::Outputs;
use crate::formats::settings::config::MapConfig;
use crate::formats::{calibration, map};
use crate::report;
use crate::setup::Setup;
use crate::survey::views::{self, SurveyView, ViewedThrough, Views};
use crate::survey::{self, Given, Intrinsics, LensModel, Request};
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

/// A pose topic in a bag is taken as the body's pose, unless --no-truth or --camera-out is given.
/// With --map, that map is refined and the tags that have moved are listed.
#[derive(clap::Args)]
pub struct SurveyVerb {
    /// A bag, a video, or a folder of photographs
    #[arg(value_name = "INPUT")]
    bag: PathBuf,
    /// The side of the tags' black square; needed for tags that --map does not have
    #[arg(long, value_name = "METRES", value_parser = within(1e-4, 100.0))]
    tag_size: Option<f64>,
    /// The size of some tags that differ from the rest, such as 1,2,10-19=0.07
    #[arg(long, value_name = "IDS=METRES", value_parser = sized_ids)]
    size: Vec<BTreeMap<u32, f64>>,
    /// The map file of a take-off sheet that lies among the tags; it is placed as one piece
    #[arg(long, value_name = "FILE")]
    sheet: Vec<PathBuf>,
    /// The map file to write; its drawing and its report go beside it, as .svg and .html
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Find the lens and the readout time too, and write them here as ROS camera YAML
    #[arg(long, value_name = "FILE")]
    camera_out: Option<PathBuf>,
    /// Write settings that are ready to launch: the files above and, if the walk has an IMU, the
    /// mount and the clock
    #[arg(long, value_name = "FILE")]
    config_out: Option<PathBuf>,
    /// Turn the map so that its z points up, by the IMU's gravity
    #[arg(long, conflicts_with = "planar")]
    level: bool,
    /// The lens's model [default: the given camera's, or else the one that fits better]
    #[arg(long, value_enum, requires = "camera_out")]
    lens_model: Option<LensModel>,
    /// Keep these tags of --map exactly where it has them, such as 0,3-5
    #[arg(long, value_name = "IDS", value_parser = ids)]
    hold: Option<BTreeSet<u32>>,
    /// The tag whose frame is the map's [default: that of --map or the poses, or the lowest id]
    #[arg(long, value_name = "ID")]
    origin: Option<u32>,
    /// Keep all tags in one plane: the origin tag's, or with poses z = 0
    #[arg(long)]
    planar: bool,
    /// Leave out tags that are seen in fewer frames
    #[arg(
        long,
        value_name = "FRAMES",
        default_value_t = 3,
        value_parser = clap::value_parser!(u32).range(1..)
    )]
    min_views: u32,
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    sources: Sources,
}

struct StartingLens {
    lens: Intrinsics,
    given: Option<Given>,
}

impl SurveyVerb {
    pub fn run(self) -> Result<Passed> {
        let inputs = [&self.bag].into_iter().chain(&self.sources.truth).chain(&self.sheet);
        let Loaded { setup, outputs } = self.common.load_sized(inputs, self.tag_size)?;
        let earlier = Some(&*setup.map).filter(|_| setup.config.map.file.is_some());
        if earlier.is_none() && self.tag_size.is_none() {
            bail!("give --tag-size, the side of the tags' black square in metres");
        }
        let files: Vec<PathBuf> = [self.out.clone(), self.beside("svg"), self.beside("html")]
            .into_iter()
            .chain(self.camera_out.clone())
            .chain(self.config_out.clone())
            .collect();
        files.iter().try_for_each(|path| outputs.check(path))?;
        if let Some(path) =
            files.iter().find(|path| files.iter().filter(|other| other == path).count() > 1)
        {
            bail!(
                "{}: another of the survey's files takes that name; give --camera-out or \
                 --config-out another",
                path.display()
            );
        }
        let mut request = Request {
            family: setup.map.family,
            tag_size: self.tag_size,
            sizes: self.size.clone().into_iter().flatten().collect(),
            earlier,
            sheets: self.sheets(&setup)?,
            uncertainty: setup.uncertainty(),
            held: self.held(earlier)?,
            origin: self.origin,
            planar: self.planar,
            min_views: self.min_views as usize,
            lens: None,
        };
        let bag = Bag::open(&self.bag)?;
        let stream = Stream::of_images(&bag, &self.sources.topics, &setup)?;
        let views = if self.camera_out.is_some() {
            let StartingLens { lens, given } = self.start(&stream, &setup, &request)?;
            request.lens = Some((lens, given));
            walk(&stream, &setup, ViewedThrough::Found(&lens), None)?.views
        } else {
            self.with_poses(&stream, &setup)?
        };
        tell_findings(&bag.warnings());
        let mut survey = survey::survey(views, &request).in_file(&self.bag)?;
        let wants_imu = survey.fault.is_none() && (self.level || self.config_out.is_some());
        let found = wants_imu
            .then(|| super::walk::calibrate(&stream, &setup, &survey, self.json))
            .flatten();
        let is_level =
            !(wants_imu && self.level) || super::walk::level(&mut survey, found.as_ref())?;
        let mut said = self.write(&survey, &outputs)?;
        if let Some(path) = self.config_out.as_ref().filter(|_| survey.fault.is_none()) {
            let text = super::walk::settings(
                path,
                &setup.config,
                &self.out,
                self.camera_out.as_ref(),
                found.as_ref(),
            )?;
            write_keeping(&outputs, path, &text)?;
            said += &format!(" Launch with config:={}", path.display());
        }
        if self.json {
            say(serde_json::to_string(&survey).about("JSON")?);
        } else {
            print(&survey);
            say(said);
        }
        if let Some(fault) = &survey.fault {
            tell("error", format_args!("{}: {fault}", self.bag.display()));
        }
        Ok(survey.fault.is_none() && is_level)
    }

    fn held(&self, earlier: Option<&crate::map::TagMap>) -> Result<BTreeSet<u32>> {
        let held = self.hold.clone().unwrap_or_default();
        for id in &held {
            let Some(map) = earlier else {
                bail!("--hold needs the map that has those tags; give --map")
            };
            map.require(*id).about("--hold")?;
        }
        Ok(held)
    }

    /// Those of --sheet, and those of the given map.
    fn sheets(&self, setup: &Setup) -> Result<Vec<Vec<crate::map::Tag>>> {
        let mut sheets: Vec<_> = setup.map.sheets().collect();
        for path in &self.sheet {
            let given =
                map::read(&MapConfig { file: Some(path.clone()), ..setup.config.map.clone() })?;
            if given.sheets.is_empty() || given.family != setup.map.family {
                bail!(
                    "{}: it holds no take-off sheet of {}; give the .yaml file that `pnp_obs \
                     print --takeoff` wrote",
                    path.display(),
                    setup.map.family.name
                );
            }
            sheets.extend(given.sheets());
        }
        Ok(sheets)
    }

    /// The map's name with another ending.
    fn beside(&self, ending: &str) -> PathBuf {
        let path = self.out.with_extension(ending);
        if path == self.out { self.out.with_extension(format!("drawing.{ending}")) } else { path }
    }

    /// Returns a sentence that names the files.
    fn write(&self, survey: &survey::Survey, outputs: &Outputs) -> Result<String> {
        let page = self.beside(if survey.fault.is_some() { "failed.html" } else { "html" });
        outputs
            .write_bytes(&page, report::survey::page(&self.bag.display().to_string(), survey))?;
        if survey.fault.is_some() {
            return Ok(format!("No map is written. The report is {}.", page.display()));
        }
        let remark = |tag: &crate::map::Tag| {
            Some(
                survey
                    .tags
                    .get(&tag.id)
                    .map_or("not surveyed".into(), |found| format!("{:.2} px", found.error_px)),
            )
        };
        write_keeping(outputs, &self.out, &map::to_text(&survey.map, remark))?;
        write_keeping(outputs, &self.beside("svg"), &report::survey::drawing(survey))?;
        let mut camera = String::new();
        if let Some((path, found)) = self.camera_out.as_ref().zip(survey.camera.as_ref()) {
            write_keeping(outputs, path, &calibration::to_text(&found.calibration))?;
            camera = format!(", the camera {}", path.display());
        }
        Ok(format!("The map is {}{camera}, and the report {}.", self.out.display(), page.display()))
    }

    /// The lens to start from: the user's, or else a rough one from some of the frames.
    fn start(&self, stream: &Stream, setup: &Setup, request: &Request) -> Result<StartingLens> {
        let Views { views, given } = walk(stream, setup, ViewedThrough::Unknown, None)?;
        let Some(camera) = given else {
            return Ok(StartingLens {
                lens: survey::rough_lens(views, self.lens_model, request).in_file(&self.bag)?,
                given: None,
            });
        };
        let lens = Intrinsics::like(&camera, self.lens_model, setup.readout_s());
        let usual = &request.uncertainty;
        let readout_s = setup.readout().map_or(0.0, |readout| readout.sigma_s);
        let uncertainty = LensUncertainty {
            focal: usual.focal,
            centre_px: usual.centre_px,
            distortion: usual.distortion,
            readout_s,
        };
        Ok(StartingLens {
            lens,
            given: Some(Given { lens, uncertainty, rectified: setup.config.camera.rectified }),
        })
    }

    /// If the bag has poses, the views that have one.
    fn with_poses(&self, stream: &Stream, setup: &Setup) -> Result<Vec<SurveyView>> {
        let choice = self.sources.truth(setup);
        let mut warnings = Vec::new();
        let mut reader = TruthReader::new(&choice, Some(stream.bag), None)?;
        let mut views = walk(stream, setup, ViewedThrough::AsSet, Some(&mut reader))?.views;
        let Some(truth) = reader.finish(&mut warnings)? else { return Ok(views) };
        tell_findings(&warnings);
        tell(
            "note",
            format_args!(
                "the body's poses are taken from {}; --no-truth surveys without them",
                truth.source
            ),
        );
        let had_tags = !views.is_empty();
        for view in views.iter_mut() {
            view.camera_from_map =
                truth.at(view.stamp).map(|pose| (pose * view.body_from_camera).inverse())
        }
        views.retain(|view| view.camera_from_map.is_some());
        if had_tags && views.is_empty() {
            bail!(
                "{}: {} covers none of the frames; set camera.time_offset_s, or pass --no-truth",
                self.bag.display(),
                truth.source
            );
        }
        Ok(views)
    }
}

fn walk(
    stream: &Stream,
    setup: &Setup,
    optics: ViewedThrough,
    truth: Option<&mut TruthReader>,
) -> Result<Views> {
    let bar = progress(stream.count());
    views::collect(stream, setup, optics, truth, || bar.inc(1))
}

fn sized_ids(text: &str) -> Result<BTreeMap<u32, f64>, String> {
    const FORM: &str = "give ids and a size in metres, such as 1,2,10-19=0.07";
    let (named, size) = text.split_once('=').ok_or(FORM)?;
    let size = within(1e-4, 100.0)(size)?;
    Ok(ids(named).map_err(|_| FORM)?.into_iter().map(|id| (id, size)).collect())
}

fn print(survey: &survey::Survey) {
    say(format_args!(
        "{:>6}{:>8}{:>10}{:>12}{:>10}",
        "tag", "frames", "E* (px)", "σ position", "σ angle"
    ));
    for (id, found) in &survey.tags {
        say(format_args!(
            "{id:>6}{:>8}{:>10.3}{:>12}{:>9.3}°",
            found.views,
            found.error_px,
            length(found.sigma_m),
            found.sigma_deg
        ));
    }
    for remark in survey.remarks() {
        say(remark);
    }
    if let Some(scale) = survey.earlier_scale.filter(|scale| (scale - 1.0).abs() > 0.005) {
        say(format_args!(
            "the given map's spacing is {scale:.3} times the surveyed one; check the tags' size"
        ));
    }
    if let Some(camera) = &survey.camera {
        for [name, value] in report::survey::lens_rows(camera).iter() {
            say(format_args!("  {name:<14}{value}"));
        }
        tell_findings(&camera.advice);
    }
    say(survey.verdict());
}
