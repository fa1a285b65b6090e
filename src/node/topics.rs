//! The camera's topics, as they are after remapping. r2r does not tell what a name resolves to.

use crate::rig::camera::sibling_info_topic;
use std::sync::Arc;

const IMAGE: &str = "camera/image_raw";
const COMPRESSED_IMAGE: &str = "camera/image_raw/compressed";
const INFO: &str = "camera/camera_info";

/// A name to give to rcl, and the full name that it will make of it.
#[derive(Clone, Debug, PartialEq)]
pub struct TopicName {
    pub given: String,
    pub resolved: Arc<str>,
}

impl TopicName {
    /// One whose full name nobody needs.
    pub fn plain(name: &str) -> Self {
        Self { given: name.into(), resolved: name.into() }
    }
}

pub struct Topics {
    pub raw: TopicName,
    pub compressed: TopicName,
    pub info: TopicName,
    pub points: TopicName,
    /// `camera/camera_info`, where it is not the images' sibling and may be another camera's.
    pub other_info: Option<TopicName>,
}

impl Topics {
    /// As with image_transport, the others follow the image topic unless they are remapped
    /// themselves.
    pub fn new(node: &str, remappings: &[String]) -> Self {
        let names = Names { node, remappings };
        let unless_remapped = |own: &str, following: String| {
            names.topic(if names.target(own).is_some() { own } else { &following })
        };
        let raw = names.topic(IMAGE);
        let compressed = unless_remapped(COMPRESSED_IMAGE, format!("{}/compressed", raw.resolved));
        let images = if names.target(IMAGE).is_some() { &raw } else { &compressed };
        let info = unless_remapped(INFO, sibling_info_topic(&images.resolved));
        let other_info = Some(names.topic(INFO)).filter(|other| other.resolved != info.resolved);
        Self { raw, compressed, info, other_info, points: names.topic("points") }
    }
}

struct Names<'a> {
    /// In full.
    node: &'a str,
    /// Each is `[NODE:][rostopic://]FROM:=TO`.
    remappings: &'a [String],
}

impl Names<'_> {
    fn topic(&self, name: &str) -> TopicName {
        TopicName {
            given: name.into(),
            resolved: self.expand(self.target(name).unwrap_or(name)).into(),
        }
    }

    /// The first rule that matches wins.
    fn target(&self, name: &str) -> Option<&str> {
        self.remappings.iter().find_map(|rule| {
            let (from, to) = rule.split_once(":=")?;
            let from = from.replace("rostopic://", "");
            let from = match from.split_once(':') {
                Some((node, from)) => self.node.ends_with(&format!("/{node}")).then_some(from)?,
                None => &from,
            };
            (self.expand(from) == self.expand(name)).then_some(to)
        })
    }

    fn expand(&self, name: &str) -> String {
        let (namespace, node) = self.node.rsplit_once('/').unwrap_or_default();
        let name = name.replace('~', self.node).replace("{node}", node);
        let name = name.replace("{ns}", namespace).replace("{namespace}", namespace);
        if name.starts_with('/') { name } else { format!("{namespace}/{name}") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resolved(rules: &[&str]) -> String {
        let topics = Topics::new(
            "/drone/pnp",
            &rules.iter().map(|rule| rule.to_string()).collect::<Vec<_>>(),
        );
        let all = [Some(topics.compressed), Some(topics.info), topics.other_info];
        all.into_iter().flatten().map(|topic| topic.resolved).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn camera_info_follows_the_image_unless_it_is_remapped_itself() {
        let usual = "/drone/camera/image_raw/compressed";
        let other = "/drone/camera/camera_info";
        assert_eq!(resolved(&["other:camera/image_raw:=/x"]), format!("{usual} {other}"));
        assert_eq!(
            resolved(&[
                "pnp:rostopic:///drone/camera/image_raw:=/down/image",
                "camera/image_raw:=/x"
            ]),
            format!("/down/image/compressed /down/camera_info {other}")
        );
        assert_eq!(
            resolved(&["camera/image_raw/compressed:=a/b/compressed"]),
            format!("/drone/a/b/compressed /drone/a/camera_info {other}")
        );
        assert_eq!(
            resolved(&["camera/image_raw:=~/a", "camera/camera_info:=/b"]),
            "/drone/pnp/a/compressed /b"
        );
        assert_eq!(
            resolved(&["camera/image_raw:=/a/b", "/a/camera_info:=/c"]),
            format!("/a/b/compressed /c {other}")
        );
    }
}
