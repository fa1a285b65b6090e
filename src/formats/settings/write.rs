//! Writes parameter files.

use super::config::{Config, DECLARED};
use serde_json::Value as Json;

const OPENING: &str = "/**:\n  ros__parameters:\n";

/// Every setting, under its description. With the defaults, this is config/pnp.yaml.
pub fn described(config: &Config) -> String {
    let mut text = format!(
        "# Every setting of pnp_node and pnp_obs, as `pnp_obs settings` prints them.\n\
         # Your own file needs only the keys that you change. A relative path is relative to the file it is in.\n\
         {OPENING}"
    );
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

/// A file of only these settings, each a dotted key and its value.
pub fn parameter_file(settings: &[(&str, Json)]) -> String {
    let line = |(key, value): &(&str, Json)| format!("    {key}: {}\n", yaml(&rounded(value)));
    format!("{OPENING}{}", settings.iter().map(line).collect::<String>())
}

/// To ten digits.
fn rounded(value: &Json) -> Json {
    match value {
        Json::Array(items) => items.iter().map(rounded).collect(),
        _ => value
            .as_f64()
            .and_then(|number| format!("{number:.9e}").parse::<f64>().ok())
            .map_or(value.clone(), Json::from),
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
