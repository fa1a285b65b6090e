//! `pnp_obs settings`

use super::Passed;
use super::options::Common;
use super::terminal::say;
use crate::error::Result;
use crate::formats::settings::config::DECLARED;
use crate::formats::settings::write::described;
use crate::setup::Setup;
use serde_json::Value as Json;

#[derive(clap::Args)]
pub struct Show {
    /// Print one JSON object, by dotted key
    #[arg(long)]
    json: bool,
    /// Read the files as the node of this full name would, such as /drone/pnp_node
    #[arg(long, value_name = "NAME")]
    node: Option<String>,
    #[command(flatten)]
    common: Common,
}

impl Show {
    pub fn run(self) -> Result<Passed> {
        let config = Setup::new(&self.common.settings(self.node.as_deref())?)?.config;
        if self.json {
            say(DECLARED
                .iter()
                .map(|setting| (setting.key, (setting.get)(&config)))
                .collect::<Json>());
        } else {
            for line in described(&config).lines() {
                say(line);
            }
        }
        Ok(true)
    }
}
