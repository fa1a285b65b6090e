//! Which sections of a parameter file are for which node.

use crate::error::{Result, error};
use crate::formats::yaml::Node;

const NODE_NAME: &str = "pnp_node";

/// The mappings of settings that hold for the `node` of this full name, or for the command line.
pub fn for_node<'a>(root: &'a Node, node: Option<&str>) -> Result<Vec<&'a Node>> {
    let mut sections = Vec::new();
    find_sections(root, "", &mut sections);
    if sections.is_empty() { Ok(vec![root]) } else { chosen_sections(sections, node) }
}

struct Section<'a> {
    name: String,
    settings: &'a Node,
}

/// Collects each `ros__parameters` mapping, with the node name that leads to it.
fn find_sections<'a>(node: &'a Node, name: &str, sections: &mut Vec<Section<'a>>) {
    for (key, child) in node.entries() {
        if key.eq_ignore_ascii_case("ros__parameters") {
            sections.push(Section { name: name.into(), settings: child });
        } else {
            find_sections(child, &format!("{name}/{}", key.trim_matches('/')), sections);
        }
    }
}

fn chosen_sections<'a>(sections: Vec<Section<'a>>, node: Option<&str>) -> Result<Vec<&'a Node>> {
    let parts = |name: &str| {
        name.split('/').filter(|part| !part.is_empty()).map(str::to_lowercase).collect::<Vec<_>>()
    };
    let wanted = parts(node.unwrap_or(NODE_NAME));
    let applies = |name: &str| {
        let pattern = parts(name);
        // A bare name serves in any namespace, and the command line stands in for any namespace.
        let any_namespace = node.is_none() || pattern.len() == 1;
        pattern.is_empty()
            || matches(&pattern, &wanted)
            || (any_namespace && pattern.last() == wanted.last())
    };
    let names =
        sections.iter().map(|Section { name, .. }| name.as_str()).collect::<Vec<_>>().join(", ");
    let lone = node.is_none() && sections.len() == 1;
    let chosen: Vec<_> =
        sections.iter().filter(|Section { name, .. }| lone || applies(name)).collect();
    if chosen.is_empty() {
        return Err(error!(
            "its settings are for {names}, not for {}; put them under /**",
            node.unwrap_or(NODE_NAME)
        ));
    }
    if node.is_none()
        && chosen
            .iter()
            .filter(|Section { name, .. }| parts(name).len() > 1 && !name.contains('*'))
            .count()
            > 1
    {
        return Err(error!(
            "it has settings for several vehicles ({names}); pass a file for one of them"
        ));
    }
    Ok(chosen.into_iter().map(|Section { settings: section, .. }| *section).collect())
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
