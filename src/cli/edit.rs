//! `pnp_obs edit`

use super::Passed;
use super::files::write_keeping;
use super::options::{Common, Loaded, ids, within};
use super::terminal::say;
use crate::error::{Context, Result, counted};
use crate::formats::map;
use crate::map::TagMap;
use nalgebra::{Point3, Vector3};
use std::collections::BTreeSet;
use std::path::PathBuf;

/// It reads the map of the settings. A place is a tag's id, or X,Y or X,Y,Z in that map's metres.
/// The z axis keeps its direction.
#[derive(clap::Args)]
pub struct Edit {
    /// The map file to write
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Put the origin at this place
    #[arg(long, value_name = "PLACE", allow_hyphen_values = true, value_parser = place)]
    origin: Option<MapPlace>,
    /// Point the x axis from the origin towards this place
    #[arg(long, value_name = "PLACE", allow_hyphen_values = true, value_parser = place)]
    x_axis: Option<MapPlace>,
    /// Take these tags out, such as 6,10-19
    #[arg(long, value_name = "IDS", value_parser = ids)]
    remove: Option<BTreeSet<u32>>,
    #[command(flatten)]
    common: Common,
}

#[derive(Clone, Copy)]
enum MapPlace {
    Tag(u32),
    Point(Point3<f64>),
}

impl Edit {
    pub fn run(self) -> Result<Passed> {
        let Loaded { setup, outputs } = self.common.load([])?;
        outputs.check(&self.out)?;
        let name = setup.config.map.file.clone().unwrap_or("the built-in map".into());
        let edited = self.edited(&setup.map).in_file(&name)?;
        write_keeping(&outputs, &self.out, &map::to_text(&edited, |_| None))?;
        say(format_args!("{} has {}.", self.out.display(), counted(edited.tags().len(), "tag")));
        Ok(true)
    }

    fn edited(&self, map: &TagMap) -> Result<TagMap> {
        let point = |place| match place {
            MapPlace::Tag(id) => map.require(id).map(|tag| tag.centre()),
            MapPlace::Point(point) => Ok(point),
        };
        let origin = self.origin.map(point).transpose()?.unwrap_or_default();
        let ahead = self.x_axis.map(point).transpose()?.map_or(Vector3::x(), |it| it - origin);
        let removed = self.remove.clone().unwrap_or_default();
        for id in &removed {
            map.require(*id)?;
        }
        map.reframed(&origin, &ahead)?.without(|id| removed.contains(&id))
    }
}

fn place(text: &str) -> Result<MapPlace, String> {
    const FORM: &str = "give a tag's id, or x and y in metres, such as 1.5,-0.3";
    let numbers = text.split(',').map(|word| within(-1e8, 1e8)(word.trim()));
    match numbers.collect::<Result<Vec<f64>, _>>().map_err(|_| FORM)?[..] {
        [x, y] => Ok(MapPlace::Point(Point3::new(x, y, 0.0))),
        [x, y, z] => Ok(MapPlace::Point(Point3::new(x, y, z))),
        _ => text.trim().parse().map(MapPlace::Tag).map_err(|_| FORM.into()),
    }
}
