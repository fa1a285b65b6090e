//! `pnp_obs gazebo`

use super::Passed;
use super::files::write_keeping;
use super::options::{Common, Loaded};
use super::terminal::say;
use crate::error::{Result, counted};
use crate::print::gazebo;
use std::path::PathBuf;

/// It takes the map of the settings, walls included. The model's frame is the map's.
#[derive(clap::Args)]
pub struct Gazebo {
    /// The model's folder, whose name is the model's in model://
    #[arg(long, value_name = "FOLDER")]
    out: PathBuf,
    #[command(flatten)]
    common: Common,
}

impl Gazebo {
    pub fn run(self) -> Result<Passed> {
        let Loaded { setup, outputs } = self.common.load([])?;
        let files = gazebo::model(&setup.map, setup.config.map.inverted);
        files.iter().try_for_each(|file| outputs.check(&self.out.join(file.name)))?;
        for file in &files {
            write_keeping(&outputs, &self.out.join(file.name), &file.text)?;
        }
        say(format_args!(
            "{} is a model of {}. Put the folder that holds it in GZ_SIM_RESOURCE_PATH.",
            self.out.display(),
            counted(setup.map.tags().len(), "tag")
        ));
        Ok(true)
    }
}
