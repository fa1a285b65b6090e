//! ROS parameter files. config/pnp.yaml is built in, and gives every key its type and default.

pub mod config;
pub(super) mod rules;

use super::suggestion;
use super::text::{self, MEGABYTE, quoted};
use super::yaml::{self, Fault, Node, Value};
use crate::error::{Context, Result, error};
use config::Config;
use serde_json::{Map, Value as Json, json};
use std::path::{Path, PathBuf};

const DEFAULTS: &str = include_str!("../../../config/pnp.yaml");
const NODE_NAME: &str = "pnp_node";

/// The settings of config/pnp.yaml, starting from their defaults.
#[derive(Clone, Debug)]
pub struct Settings {
    /// By dotted key.
    values: Map<String, Json>,
    /// ROS's own parameter, which may share a file with ours.
    pub(crate) use_sim_time: bool,
}

impl Default for Settings {
    fn default() -> Self {
        let tree: Json = serde_yaml::from_str(DEFAULTS).expect("config/pnp.yaml is valid");
        let groups = tree["/**"]["ros__parameters"].as_object().into_iter().flatten();
        let values = groups.flat_map(|(group, keys)| {
            keys.as_object()
                .into_iter()
                .flatten()
                .map(move |(key, value)| (format!("{group}.{key}"), value.clone()))
        });
        Self { values: values.collect(), use_sim_time: false }
    }
}

impl Settings {
    /// Applies a ROS parameter file: its sections for every node, and for one named `pnp_node`.
    pub fn load(&mut self, path: &Path) -> Result<()> {
        self.load_for(path, None)
    }

    /// Sets one dotted key, such as `camera.rectified`, to a value written in YAML.
    pub fn set(&mut self, key: &str, value: &str) -> Result<()> {
        yaml::interpret(value, |node| Ok(self.apply(key, node, Path::new("")).map_err(|fault| fault.error)))
            .about(key)?
    }

    pub(crate) fn set_json(&mut self, key: &str, value: &Json) -> Result<()> {
        self.set(key, &value.to_string())
    }

    /// Applies the sections of a file that match the full name of a `node`, if it is known.
    pub(crate) fn load_for(&mut self, path: &Path, node: Option<&str>) -> Result<()> {
        self.load_text(&text::read(path, MEGABYTE)?, path.parent().unwrap_or(Path::new("")), node)
            .in_file(path)
    }

    pub(crate) fn load_text(&mut self, text: &str, folder: &Path, node: Option<&str>) -> Result<()> {
        yaml::interpret(text, |root| {
            let mut sections = Vec::new();
            find_sections(root, "", &mut sections);
            if sections.is_empty() {
                return self.apply("", root, folder);
            }
            chosen_sections(sections, node)?
                .into_iter()
                .try_for_each(|section| self.apply("", section, folder))
        })
    }

    #[cfg(feature = "ros")]
    pub(crate) fn values(&self) -> &Map<String, Json> {
        &self.values
    }

    pub(crate) fn config(&self) -> Config {
        serde_json::from_value(nested(self.values.iter())).expect("each value was checked when it was set")
    }

    /// Sets `key`, or the keys below it if `node` is a mapping.
    fn apply(&mut self, key: &str, node: &Node, folder: &Path) -> Result<(), Fault> {
        let key = key.trim().to_lowercase();
        let is_group =
            key.is_empty() || self.values.keys().any(|known| known.split('.').next() == Some(&key));
        let Some(current) = self.values.get_mut(&key) else {
            return match &node.value {
                Value::Map(entries) => entries.iter().try_for_each(|(name, child)| {
                    self.apply(format!("{key}.{name}").trim_start_matches('.'), child, folder)
                }),
                Value::Null if is_group => Ok(()),
                _ if key.is_empty() => {
                    Err(node.fault(error!("it holds no settings; write them as in config/pnp.yaml")))
                }
                _ if key == "use_sim_time" => {
                    node.flag().map(|flag| self.use_sim_time = flag).map_err(|fault| fault.about(key))
                }
                // ROS itself adds these to what `ros2 param dump` writes.
                _ if key.starts_with("qos_overrides.") || key == "start_type_description_service" => Ok(()),
                _ => Err(node.fault(error!(
                    "the setting {} is unknown{}",
                    quoted(&key),
                    suggestion(&key, self.values.keys().map(String::as_str))
                ))),
            };
        };
        *current = convert(&key, current, node, folder).map_err(|fault| fault.about(&key))?;
        Ok(())
    }
}

/// The value of `node`, with the type of the `current` one.
fn convert(key: &str, current: &Json, node: &Node, folder: &Path) -> Result<Json, Fault> {
    let here = |error| node.fault(error);
    Ok(match current {
        Json::Bool(_) => node.flag()?.into(),
        Json::String(_) => match rules::check_text(key, node.text()?).map_err(here)? {
            file if key.ends_with(".file") && !file.is_empty() => {
                resolve(&file, folder).to_string_lossy().into()
            }
            text => text.into(),
        },
        Json::Array(current) => {
            let numbers = node.numbers()?;
            if numbers.len() != current.len() {
                return Err(here(error!("there are {} numbers; give {}", numbers.len(), current.len())));
            }
            rules::check_numbers(key, &numbers).map_err(here)?;
            numbers.into()
        }
        _ => {
            let number = node.number()?;
            rules::check_numbers(key, &[number]).map_err(here)?;
            number.into()
        }
    })
}

fn resolve(file: &str, folder: &Path) -> PathBuf {
    match (file.strip_prefix("~/"), std::env::home_dir()) {
        (Some(rest), Some(home)) => home.join(rest),
        _ => folder.join(file.strip_prefix("file://").unwrap_or(file)),
    }
}

/// Collects each `ros__parameters` mapping, with the node name that leads to it.
fn find_sections<'a>(node: &'a Node, name: &str, sections: &mut Vec<(String, &'a Node)>) {
    for (key, child) in node.entries() {
        if key.eq_ignore_ascii_case("ros__parameters") {
            sections.push((name.into(), child));
        } else {
            find_sections(child, &format!("{name}/{}", key.trim_matches('/')), sections);
        }
    }
}

fn chosen_sections<'a>(sections: Vec<(String, &'a Node)>, node: Option<&str>) -> Result<Vec<&'a Node>> {
    let parts = |name: &str| {
        name.split('/').filter(|part| !part.is_empty()).map(str::to_lowercase).collect::<Vec<_>>()
    };
    let wanted = parts(node.unwrap_or(NODE_NAME));
    let applies = |name: &str| {
        let pattern = parts(name);
        // A bare name serves in any namespace, and the command line stands in for any namespace.
        let any_namespace = node.is_none() || pattern.len() == 1;
        pattern.is_empty() || matches(&pattern, &wanted) || (any_namespace && pattern.last() == wanted.last())
    };
    let names = sections.iter().map(|(name, _)| name.as_str()).collect::<Vec<_>>().join(", ");
    let lone = node.is_none() && sections.len() == 1;
    let chosen: Vec<_> = sections.iter().filter(|(name, _)| lone || applies(name)).collect();
    if chosen.is_empty() {
        return Err(error!(
            "its settings are for {names}, not for {}; put them under /**",
            node.unwrap_or(NODE_NAME)
        ));
    }
    if node.is_none()
        && chosen.iter().filter(|(name, _)| parts(name).len() > 1 && !name.contains('*')).count() > 1
    {
        return Err(error!("it has settings for several vehicles ({names}); pass a file for one of them"));
    }
    Ok(chosen.into_iter().map(|(_, section)| *section).collect())
}

/// Whether a name fits a pattern, in which `*` is any one part and `**` any number of them.
fn matches(pattern: &[String], name: &[String]) -> bool {
    let mut reachable: Vec<bool> = (0..=name.len()).map(|length| length == 0).collect();
    for part in pattern {
        let fits = |length: usize| match part.as_str() {
            "**" => reachable[..=length].contains(&true),
            _ => length > 0 && reachable[length - 1] && (part == "*" || *part == name[length - 1]),
        };
        reachable = (0..=name.len()).map(fits).collect();
    }
    reachable[name.len()]
}

fn nested<'a>(values: impl Iterator<Item = (&'a String, &'a Json)>) -> Json {
    let mut tree = json!({});
    for (key, value) in values {
        *key.split('.').fold(&mut tree, |branch, part| &mut branch[part]) = value.clone();
    }
    tree
}

/// A parameter file of numeric settings, each a dotted key and one number or several.
pub fn parameter_file(settings: &[(&str, Vec<f64>)]) -> String {
    // ROS reads a number as a float only if it has a point, and a list must be of one type.
    let number = |value: &f64| {
        if *value == 0.0 || value.abs() >= 1e-3 { format!("{value:.9}") } else { format!("{value:.9e}") }
    };
    let line = |(key, values): &(&str, Vec<f64>)| {
        let rows: Vec<String> =
            values.chunks(6).map(|row| row.iter().map(number).collect::<Vec<_>>().join(", ")).collect();
        if values.len() == 1 {
            format!("    {key}: {}\n", rows[0])
        } else {
            format!("    {key}: [{}]\n", rows.join(",\n      "))
        }
    };
    format!("/**:\n  ros__parameters:\n{}", settings.iter().map(line).collect::<String>())
}
