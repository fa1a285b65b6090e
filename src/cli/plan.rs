//! `pnp_obs plan`

use super::Passed;
use super::files::write_keeping;
use super::options::{Common, Loaded, within};
use super::terminal::{progress, say};
use crate::error::{Result, bail, counted};
use crate::formats::map;
use crate::map::{Tag, TagMap};
use crate::plan::forecast::{Area, Forecast};
use crate::plan::layout::{self, Proposal, Room};
use crate::report;
use nalgebra::Vector2;
use std::path::PathBuf;
use std::sync::Arc;

/// With --room it proposes tags for the camera of the settings. Without, it takes the map of the
/// settings. Either way it draws where a pose is to be expected, and how good it will be.
#[derive(clap::Args)]
pub struct PlanVerb {
    /// The .html page to write; a proposed map goes beside it as .yaml
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// The heights to fly at, such as 1,2; the least and the greatest set the tags
    #[arg(
        long,
        value_name = "METRES",
        required = true,
        value_delimiter = ',',
        value_parser = within(0.02, 100.0)
    )]
    heights: Vec<f64>,
    /// The floor's length along x and along y, such as 6x4
    #[arg(long, value_name = "METRES", conflicts_with = "map", value_parser = room_size)]
    room: Option<Vector2<f64>>,
    #[command(flatten)]
    common: Common,
}

impl PlanVerb {
    pub fn run(self) -> Result<Passed> {
        let Loaded { mut setup, outputs } = self.common.load([])?;
        if self.out.extension().is_none_or(|ending| ending != "html") {
            bail!("{}: give --out a name that ends in .html", self.out.display());
        }
        outputs.check(&self.out)?;
        let camera = setup.calibration.camera(setup.config.camera.rectified)?;
        let mut area = around(&setup.map);
        let mut headline = format!("The map has {}.", counted(setup.map.tags().len(), "tag"));
        if let Some(size_m) = self.room {
            let mount = setup.camera.mount.body_from_sensor;
            let heights = || self.heights.iter().map(|height| height + mount.translation.z);
            let lowest_m = heights().fold(f64::MAX, f64::min);
            let room = Room { size_m, lowest_m, highest_m: heights().fold(0.0, f64::max) };
            let Proposal { map, tag_size_m, spacing_m } =
                layout::propose(&room, &camera, &mount, setup.map.family)?;
            let path = self.out.with_extension("yaml");
            outputs.check(&path)?;
            write_keeping(&outputs, &path, &map::to_text(&map, |_| None))?;
            headline = format!(
                "The room needs {} of {tag_size_m} m, {:.2} m apart along x and {:.2} m along y. \
                 The map is {}.",
                counted(map.tags().len(), "tag"),
                spacing_m.x,
                spacing_m.y,
                path.display()
            );
            area = Area { low: Vector2::zeros(), high: size_m };
            setup.map = Arc::new(map);
        }
        // The frames are rendered with black tags and a global shutter.
        setup.config.map.inverted = false;
        let bar = progress(self.heights.len() as u64);
        let mut forecasts = Vec::new();
        for height_m in &self.heights {
            forecasts.push(Forecast::of(&setup, &camera, area, *height_m)?);
            bar.inc(1);
        }
        bar.finish_and_clear();
        outputs.write_bytes(
            &self.out,
            report::plan::page("Plan", &headline, &setup.map, &forecasts),
        )?;
        say(headline);
        for forecast in &forecasts {
            say(report::plan::summary(forecast));
        }
        say(format_args!("The drawing is {}.", self.out.display()));
        Ok(true)
    }
}

/// The tags, and as much around them as may still see them.
fn around(map: &TagMap) -> Area {
    const BEYOND_M: f64 = 0.5;
    let corners = || map.tags().iter().flat_map(Tag::corners).map(|corner| corner.coords.xy());
    let low = corners().fold(Vector2::repeat(f64::MAX), |low, corner| low.inf(&corner));
    let high = corners().fold(Vector2::repeat(f64::MIN), |high, corner| high.sup(&corner));
    Area { low: low.add_scalar(-BEYOND_M), high: high.add_scalar(BEYOND_M) }
}

fn room_size(text: &str) -> Result<Vector2<f64>, String> {
    let (x, y) = text.split_once(['x', ',']).ok_or("give two lengths in metres, such as 6x4")?;
    let side = within(0.1, 1000.0);
    Ok(Vector2::new(side(x.trim())?, side(y.trim())?))
}
