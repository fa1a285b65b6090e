//! `pnp_obs print`

use super::Passed;
use super::files::write_keeping;
use super::options::{Common, within};
use super::terminal::say;
use crate::error::{Result, bail, counted};
use crate::formats::map::{self, MOST_TAGS};
use crate::map::TagMap;
use crate::map::family::Family;
use crate::map::grid::Grid;
use crate::print::{self, Paper, files};
use std::path::PathBuf;

/// It prints the map of the settings, the grid that --rows and --columns give, or single --tags.
#[derive(clap::Args)]
pub struct Print {
    /// A .pdf or .svg file; the map goes beside it as .yaml. Tiled SVG takes a file a sheet
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Print so many tags, one a sheet, to lay down anyhow and survey
    #[arg(long, value_name = "COUNT", requires = "tag_size", conflicts_with_all = ["rows", "map"], value_parser = clap::value_parser!(u16).range(1..=2000))]
    tags: Option<u16>,
    /// One page as large as the mat, or tiles; for --tags, whole is a4
    #[arg(long, value_enum, ignore_case = true, default_value = "whole")]
    paper: Paper,
    /// Print a grid of so many rows, instead of the map
    #[arg(long, requires_all = ["columns", "tag_size"], conflicts_with = "map")]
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
    /// The lowest id of the grid, or of the single tags
    #[arg(long, value_name = "ID", default_value_t = 0)]
    first_id: u32,
    #[command(flatten)]
    common: Common,
}

impl Print {
    pub fn run(self) -> Result<Passed> {
        let (setup, outputs) = self.common.load_sized([], self.tag_size)?;
        let grid = self.tags.map(|count| (count, 1)).or(self.rows.zip(self.columns));
        let map = match (grid, self.tag_size) {
            (Some((rows, columns)), Some(size)) => {
                self.grid(rows.into(), columns.into(), size, setup.map.family)?
            }
            _ => (*setup.map).clone(),
        };
        let lay_out = if self.tags.is_some() { print::single_tags } else { print::pages };
        let pages = lay_out(&map, self.paper, setup.config.map.inverted)?;
        let sheets: Vec<(PathBuf, Vec<u8>)> =
            match (self.out.extension().unwrap_or_default().to_ascii_lowercase().to_str(), &pages[..]) {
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
        if self.tags.is_some() {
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
        sheets.iter().map(|(path, _)| path).chain([&map_file]).try_for_each(|path| outputs.check(path))?;
        sheets.iter().try_for_each(|(path, bytes)| outputs.write_bytes(path, bytes))?;
        write_keeping(&outputs, &map_file, &map::to_text(&map, |_| None))?;
        let size = pages[0].size;
        say(format_args!(
            "{} holds {} on {} of {:.0} x {:.0} mm. The map is {}.",
            sheets[0].0.display(),
            counted(map.tags().len(), "tag"),
            counted(pages.len(), "page"),
            size.x,
            size.y,
            map_file.display()
        ));
        Ok(true)
    }

    fn grid(&self, rows: usize, columns: usize, size: f64, family: &'static Family) -> Result<TagMap> {
        let (gap, least_gap) = (self.gap.unwrap_or(size), size * (family.extent() - 1.0));
        if !(1..=MOST_TAGS).contains(&(rows * columns)) {
            bail!("the grid has {rows} rows of {columns} tags; give from 1 to {MOST_TAGS} tags");
        }
        if gap < least_gap - 1e-9 {
            bail!("a gap of {gap} m leaves the tags no margin; give --gap {least_gap:.4} or more");
        }
        TagMap::new(family, Grid { first_id: self.first_id, ..Grid::even(rows, columns, size, gap) }.tags())
    }
}
