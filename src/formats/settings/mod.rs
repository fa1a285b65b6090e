//! ROS parameter files. [`config`] declares what they may hold.

pub mod config;
pub mod declare;
mod sections;
pub(super) mod types;
pub mod url;
pub mod write;

use super::suggestion;
use super::text::{self, MEGABYTE, quoted};
use super::yaml::{self, Fault, Node, Value};
use crate::error::{Context, Result, error};
use config::{Config, DECLARED};
use serde_json::Value as Json;
use std::path::Path;

/// The settings of config/pnp.yaml, starting from their defaults.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub(crate) config: Config,
    /// ROS's own parameter, which may share a file with ours.
    pub(crate) use_sim_time: bool,
    /// What the file or flag that is being applied has named.
    named: Vec<&'static str>,
    /// A flag has named `covariance.setup`, which then no floor turns off.
    setup_is_flagged: bool,
}

impl Settings {
    /// Applies a ROS parameter file: its sections for every node, and for one named `pnp_node`.
    pub fn load(&mut self, path: &Path) -> Result<()> {
        self.load_for(path, None)
    }

    /// Sets one dotted key, such as `camera.rectified`, to a value written in YAML.
    pub fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let outcome = yaml::interpret(value, |node| {
            Ok(self.apply(key, node, Path::new("")).map_err(|fault| fault.error))
        });
        self.setup_is_flagged |= self.named.contains(&"covariance.setup");
        self.let_a_floor_stand_alone();
        outcome.about(key)?
    }

    pub(crate) fn set_json(&mut self, key: &str, value: &Json) -> Result<()> {
        self.set(key, &value.to_string())
    }

    /// Applies the sections of a file that match the full name of a `node`, if it is known.
    pub(crate) fn load_for(&mut self, path: &Path, node: Option<&str>) -> Result<()> {
        self.load_text(&text::read(path, MEGABYTE)?, path.parent().unwrap_or(Path::new("")), node)
            .in_file(path)
    }

    pub(crate) fn load_text(
        &mut self,
        text: &str,
        folder: &Path,
        node: Option<&str>,
    ) -> Result<()> {
        let outcome = yaml::interpret(text, |root| {
            sections::for_node(root, node)?
                .into_iter()
                .try_for_each(|section| self.apply("", section, folder))
        });
        self.let_a_floor_stand_alone();
        outcome
    }

    /// A floor has always stood for all that no frame can see, and still does unless it is told
    /// otherwise.
    fn let_a_floor_stand_alone(&mut self) {
        let named = std::mem::take(&mut self.named);
        if named.contains(&"covariance.floor")
            && !named.contains(&"covariance.setup")
            && !self.setup_is_flagged
        {
            self.config.covariance.setup = false;
        }
    }

    /// Sets `key`, or the keys below it if `node` is a mapping.
    fn apply(&mut self, key: &str, node: &Node, folder: &Path) -> Result<(), Fault> {
        let key = key.trim().to_lowercase();
        if let Some(setting) = DECLARED.iter().find(|setting| setting.key == key) {
            setting.set(&mut self.config, node, folder).map_err(|fault| fault.about(&key))?;
            self.named.push(setting.key);
            return Ok(());
        }
        let keys = || DECLARED.iter().map(|setting| setting.key);
        match &node.value {
            Value::Map(entries) => entries.iter().try_for_each(|(name, child)| {
                self.apply(format!("{key}.{name}").trim_start_matches('.'), child, folder)
            }),
            Value::Null
                if key.is_empty() || keys().any(|known| known.split('.').next() == Some(&key)) =>
            {
                Ok(())
            }
            _ if key.is_empty() => {
                Err(node.fault(error!("it holds no settings; write them as in config/pnp.yaml")))
            }
            _ if key == "use_sim_time" => {
                node.flag().map(|flag| self.use_sim_time = flag).map_err(|fault| fault.about(key))
            }
            // ROS itself adds these to what `ros2 param dump` writes.
            _ if key.starts_with("qos_overrides.") || key == "start_type_description_service" => {
                Ok(())
            }
            _ => Err(node.fault(error!(
                "the setting {} is unknown{}",
                quoted(&key),
                suggestion(&key, keys())
            ))),
        }
    }
}
