//! `pnp_obs print`

use super::Passed;
use super::files::write_keeping;
use super::options::{Common, within};
use super::terminal::say;
use crate::error::{Result, bail};
use crate::formats::map::{self, MOST_TAGS};
use crate::map::TagMap;
use crate::map::family::Family;
use crate::map::grid::Grid;
use crate::print::{self, Paper, files};
use std::path::PathBuf;

/// It prints the map of the settings, or the grid that --rows and --columns give.
#[derive(clap::Args)]
pub struct Print {
    /// A .pdf or .svg file; the map goes beside it as .yaml. Tiled SVG takes a file a sheet
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[arg(long, value_enum, ignore_case = true, default_value = "whole")]
    paper: Paper,
    #[arg(long, requires_all = ["columns", "tag_size"], conflicts_with = "map")]
    rows: Option<u16>,
    #[arg(long, requires = "rows")]
    columns: Option<u16>,
    /// The side of the black square
    #[arg(long, value_name = "METRES", value_parser = within(1e-3, 10.0))]
    tag_size: Option<f64>,
    /// Between black squares [default: the tag size]
    #[arg(long, value_name = "METRES", requires = "rows", value_parser = within(1e-4, 100.0))]
    gap: Option<f64>,
    #[arg(long, value_name = "ID", requires = "rows", default_value_t = 0)]
    first_id: u32,
    #[command(flatten)]
    common: Common,
}

impl Print {
    pub fn run(self) -> Result<Passed> {
        let (setup, outputs) = self.common.load_sized([], self.tag_size)?;
        let map = match (self.rows, self.columns, self.tag_size) {
            (Some(rows), Some(columns), Some(size)) => {
                self.grid(rows.into(), columns.into(), size, setup.map.family)?
            }
            _ => (*setup.map).clone(),
        };
        let pages = print::pages(&map, self.paper, setup.config.map.inverted)?;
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
            "{} tags on {} pages of {:.0} x {:.0} mm are in {}, and their map is {}.",
            map.tags().len(),
            pages.len(),
            size.x,
            size.y,
            sheets[0].0.display(),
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
