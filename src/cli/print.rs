//! `pnp_obs print`

use super::Passed;
use super::files::write_keeping;
use super::options::{Common, Loaded, within};
use super::terminal::{say, tell};
use crate::error::{Result, bail, counted};
use crate::formats::map;
use crate::geometry::{Pose, pose_from_rpy};
use crate::map::family::MOST_TAGS;
use crate::map::grid::Grid;
use crate::map::{Tag, TagMap, sheet};
use crate::print::{self, Page, Paper, files};
use crate::setup::Setup;
use std::path::PathBuf;

/// It prints the map of the settings, the grid that --rows and --columns give, single --tags, or a
/// --takeoff sheet.
#[derive(clap::Args)]
pub struct Print {
    /// A .pdf or .svg file; the map goes beside it as .yaml. Tiled SVG takes a file a sheet
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Print so many tags, one a sheet, to lay down in any pattern and survey
    #[arg(
        long,
        value_name = "COUNT",
        requires = "tag_size",
        conflicts_with = "rows",
        value_parser = clap::value_parser!(u16).range(1..=2000)
    )]
    tags: Option<u16>,
    /// Print a take-off sheet for the camera of the settings, at this height when the vehicle is on
    /// the ground
    #[arg(
        long,
        value_name = "METRES",
        conflicts_with_all = ["rows", "tags"],
        value_parser = within(0.01, 2.0)
    )]
    takeoff: Option<f64>,
    /// Write the map with that sheet on it: its centre mark at x and y in metres, turned by so many
    /// degrees
    #[arg(
        long,
        value_name = "X,Y,YAW",
        requires = "takeoff",
        allow_hyphen_values = true,
        value_parser = placement
    )]
    at: Option<Pose>,
    /// Print each tag of the map on a sheet of its own, with the place to lay it at
    #[arg(long, conflicts_with_all = ["tags", "takeoff"])]
    one_a_sheet: bool,
    /// One page as large as the mat, or tiles [default: whole, but a4 for --tags and --takeoff]
    #[arg(long, value_enum, ignore_case = true)]
    paper: Option<Paper>,
    /// Print a grid of so many rows, instead of the map
    #[arg(long, requires_all = ["columns", "tag_size"])]
    rows: Option<u16>,
    /// The grid's columns
    #[arg(long, requires = "rows")]
    columns: Option<u16>,
    /// The side of the black square
    #[arg(long, value_name = "METRES", value_parser = within(1e-3, 10.0))]
    tag_size: Option<f64>,
    /// The space between black squares [default: the tag size]
    #[arg(long, value_name = "METRES", requires = "rows", value_parser = within(1e-4, 100.0))]
    gap: Option<f64>,
    /// The lowest id of the grid, the single tags or the take-off sheet; none of a given map is
    /// taken
    #[arg(long, value_name = "ID", default_value_t = 0)]
    first_id: u32,
    #[command(flatten)]
    common: Common,
}

struct PrintJob {
    map: TagMap,
    pages: Vec<Page>,
}

impl Print {
    pub fn run(self) -> Result<Passed> {
        let Loaded { setup, outputs } = self.common.load_sized([], self.tag_size)?;
        let PrintJob { map, pages } = self.lay_out(&setup)?;
        let sheets: Vec<(PathBuf, Vec<u8>)> = match (
            self.out.extension().unwrap_or_default().to_ascii_lowercase().to_str(),
            &pages[..],
        ) {
            (Some("pdf"), _) => vec![(self.out.clone(), files::pdf(&pages)?)],
            (Some("svg"), [page]) => vec![(self.out.clone(), files::svg(page).into())],
            (Some("svg"), _) => pages
                .iter()
                .zip(1..)
                .map(|(page, number)| {
                    (self.out.with_extension(format!("{number:03}.svg")), files::svg(page).into())
                })
                .collect(),
            _ => bail!("{}: give --out a name that ends in .pdf or .svg", self.out.display()),
        };
        if self.tags.is_some() || (self.one_a_sheet && self.rows.is_none()) {
            sheets.iter().try_for_each(|(path, _)| outputs.check(path))?;
            sheets.iter().try_for_each(|(path, bytes)| outputs.write_bytes(path, bytes))?;
            say(format_args!(
                "{} holds {}, one a sheet. Lay them down, and map them with `pnp_obs survey`.",
                sheets[0].0.display(),
                counted(pages.len(), "tag")
            ));
            return Ok(true);
        }
        // The given map may itself stand beside the print, under the name that its copy would take.
        let map_file = [self.out.with_extension("yaml"), self.out.with_extension("map.yaml")]
            .into_iter()
            .find(|path| outputs.check(path).is_ok());
        let map_file = map_file.unwrap_or(self.out.with_extension("yaml"));
        sheets
            .iter()
            .map(|(path, _)| path)
            .chain([&map_file])
            .try_for_each(|path| outputs.check(path))?;
        sheets.iter().try_for_each(|(path, bytes)| outputs.write_bytes(path, bytes))?;
        write_keeping(&outputs, &map_file, &map::to_text(&map, |_| None))?;
        let size = pages[0].size;
        say(format_args!(
            "{} holds {} of {:.0} x {:.0} mm. The map, with {}, is {}.",
            sheets[0].0.display(),
            counted(pages.len(), "page"),
            size.x,
            size.y,
            counted(map.tags().len(), "tag"),
            map_file.display()
        ));
        Ok(true)
    }

    /// The map to write, and the pages to print.
    fn lay_out(&self, setup: &Setup) -> Result<PrintJob> {
        if let Some(height_m) = self.takeoff {
            return self.takeoff_sheet(height_m, setup);
        }
        let map = match (
            self.tags.map(|count| (count, 1)).or(self.rows.zip(self.columns)),
            self.tag_size,
        ) {
            (Some((rows, columns)), Some(size)) => {
                self.grid(rows.into(), columns.into(), size, setup)?
            }
            _ if self.one_a_sheet => (*setup.map).clone(),
            _ => setup.map.flattened()?,
        };
        let paper = self.paper.unwrap_or(Paper::Whole);
        let inverted = setup.config.map.inverted;
        let pages = if self.tags.is_some() || self.one_a_sheet {
            print::single_tags(&map, paper, inverted, self.one_a_sheet)?
        } else {
            print::pages(&map, paper, inverted)?
        };
        Ok(PrintJob { map, pages })
    }

    fn takeoff_sheet(&self, height_m: f64, setup: &Setup) -> Result<PrintJob> {
        let camera = setup.calibration.camera(setup.config.camera.rectified)?;
        let paper = self.paper.unwrap_or(Paper::A4);
        let view_m = height_m * camera.width.min(camera.height) as f64 / camera.focal_px();
        let sheet = sheet::design(view_m, paper.window_m(), &setup.map, self.first_id)?;
        let page = print::takeoff_page(&sheet, paper, setup.config.map.inverted)?;
        let Some(map_from_sheet) = &self.at else {
            return Ok(PrintJob { map: sheet, pages: vec![page] });
        };
        let map = setup.map.with_sheet(&sheet, map_from_sheet, &(page.size / 1e3))?;
        for covered in setup.map.tags().iter().filter(|tag| map.get(tag.id).is_none()) {
            tell(
                "note",
                format_args!("the sheet covers tag {}, which is left out of the map", covered.id),
            );
        }
        Ok(PrintJob { map, pages: vec![page] })
    }

    fn grid(&self, rows: usize, columns: usize, size: f64, setup: &Setup) -> Result<TagMap> {
        let family = setup.map.family;
        let gap = self.gap.unwrap_or(size);
        let least_gap = size * (family.extent() - 1.0);
        if !(1..=MOST_TAGS).contains(&(rows * columns)) {
            bail!("the grid has {rows} rows of {columns} tags; give from 1 to {MOST_TAGS} tags");
        }
        if gap < least_gap - 1e-9 {
            bail!("a gap of {gap} m leaves the tags no margin; give --gap {least_gap:.4} or more");
        }
        let mut tags =
            Grid { first_id: self.first_id, ..Grid::even(rows, columns, size, gap) }.tags();
        if setup.config.map.file.is_some() {
            let ids = sheet::free_ids(&setup.map, self.first_id, tags.len())?;
            tags = tags.into_iter().zip(ids).map(|(tag, id)| Tag { id, ..tag }).collect();
        }
        TagMap::new(family, tags)
    }
}

fn placement(text: &str) -> Result<Pose, String> {
    match text
        .split(',')
        .map(|word| within(-1e8, 1e8)(word.trim()))
        .collect::<Result<Vec<f64>, _>>()?[..]
    {
        [x, y] => Ok(Pose::translation(x, y, 0.0)),
        [x, y, yaw] => Ok(pose_from_rpy([x, y, 0.0], [0.0, 0.0, yaw.to_radians()])),
        _ => Err("give x and y in metres and the yaw in degrees, such as -0.3,1.2,90".into()),
    }
}
