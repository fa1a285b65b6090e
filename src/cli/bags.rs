//! `pnp_obs import` and `pnp_obs info`

use super::Passed;
use super::options::Common;
use super::terminal::{say, tell, tell_findings};
use crate::error::{Result, counted};
use crate::formats::bag::{Bag, Topic};
use crate::formats::matlab;
use serde_json::json;
use std::collections::HashMap;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Import {
    /// A studentdataN.mat file
    #[arg(value_name = "MAT_FILE")]
    file: PathBuf,
    /// The bag to make: a new folder, or a .mcap file
    #[arg(long, value_name = "BAG")]
    out: PathBuf,
    #[command(flatten)]
    common: Common,
}

impl Import {
    pub fn run(self) -> Result<Passed> {
        self.common.load([])?;
        let imported = matlab::import(&self.file, &self.out)?;
        if imported.skipped > 0 {
            tell(
                "warning",
                format_args!(
                    "left out for want of a time or an image: {}",
                    counted(imported.skipped, "record")
                ),
            );
        }
        say(format_args!(
            "{} and {} are in {}",
            counted(imported.images, "image"),
            counted(imported.truth, "Vicon pose"),
            self.out.display()
        ));
        Ok(true)
    }
}

#[derive(clap::Args)]
pub struct Info {
    /// A rosbag2 folder or file, or a EuRoC folder
    #[arg(value_name = "BAG")]
    bag: PathBuf,
    /// Print a line of JSON for each topic
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    common: Common,
}

impl Info {
    pub fn run(self) -> Result<Passed> {
        self.common.load([])?;
        let bag = Bag::open(&self.bag)?;
        // An index may promise more than is there, so the messages are read.
        let mut counts = HashMap::<String, u64>::new();
        bag.for_each(&bag.topics.iter().collect::<Vec<_>>(), |record| {
            *counts.entry(record.topic.name.clone()).or_default() += 1
        });
        tell_findings(&bag.warnings());
        for Topic { name, kind, .. } in &bag.topics {
            let count = counts.get(name).unwrap_or(&0);
            say(if self.json {
                json!({"topic": name, "type": kind, "messages": count}).to_string()
            } else {
                format!("{count:>9}  {name}  {kind}")
            });
        }
        Ok(true)
    }
}
