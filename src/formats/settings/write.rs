//! Writes parameter files.

use super::config::{Config, DECLARED};
use serde_json::Value as Json;

const OPENING: &str = "/**:\n  ros__parameters:\n";

/// Every setting, under its description. With the defaults, this is config/pnp.yaml.
pub fn described(config: &Config) -> String {
    let mut text = String::from(
        "# Every setting of pnp_node and pnp_obs, as `pnp_obs settings` prints them.\n\
         # Your own file needs only the keys that you change. A relative path is relative to the\n\
         # file it is in.\n",
    );
    text += OPENING;
    let mut last_group = "";
    for setting in DECLARED {
        let (group, name) = setting.key.split_once('.').unwrap_or_default();
        if group != last_group {
            text += &format!("{}    {group}:\n", if last_group.is_empty() { "" } else { "\n" });
            last_group = group;
        }
        text.extend(setting.description.iter().map(|line| format!("      #{line}\n")));
        if setting.only_at_start {
            text += "      # A running node cannot change it.\n";
        }
        text += &format!("      {name}: {}\n", yaml(&(setting.get)(config)));
    }
    text
}

/// A dotted key and its value.
#[derive(Clone)]
pub struct Assignment {
    pub key: &'static str,
    pub value: Json,
}

pub fn assign(key: &'static str, value: impl serde::Serialize) -> Assignment {
    Assignment { key, value: serde_json::json!(value) }
}

/// A file of only these settings.
pub fn parameter_file(settings: &[Assignment]) -> String {
    let mut text = String::from(OPENING);
    for Assignment { key, value } in settings {
        text += &format!("    {key}: {}\n", yaml(&rounded(value)));
    }
    text
}

/// To ten digits.
fn rounded(value: &Json) -> Json {
    match value {
        Json::Array(items) => items.iter().map(rounded).collect(),
        Json::Number(number) if number.is_f64() => {
            let digits = format!("{:.9e}", number.as_f64().unwrap_or_default());
            digits.parse::<f64>().map_or(value.clone(), Json::from)
        }
        _ => value.clone(),
    }
}

fn yaml(value: &Json) -> String {
    match value {
        Json::Array(items) => {
            let row = |row: &[Json]| row.iter().map(yaml).collect::<Vec<_>>().join(", ");
            format!("[{}]", items.chunks(6).map(row).collect::<Vec<_>>().join(",\n        "))
        }
        // ROS reads a number as a float only if it has a point, and a list must be of one type.
        Json::Number(number) if !number.to_string().contains('.') => {
            number.to_string().replace('e', ".0e")
        }
        other => other.to_string(),
    }
}
