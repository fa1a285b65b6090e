//! Which of a bag's topics belong to one vehicle. A bag may hold several, each in a namespace.

use crate::error::Result;
use crate::findings::Finding;
use crate::formats::bag::{Bag, Topic};
use crate::formats::messages::{CompressedImage, Image, Imu, Message, TfMessage};
use crate::setup::Setup;

const IMAGE_TYPES: [&str; 2] = [Image::TYPE, CompressedImage::TYPE];

/// The topics that the user has named.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct CameraTopics {
    /// The Image or CompressedImage topic, if the bag has several
    #[arg(long, value_name = "TOPIC")]
    pub image_topic: Option<String>,
    /// The images' CameraInfo, if it is neither their sibling nor in their frame
    #[arg(long, value_name = "TOPIC")]
    pub camera_info_topic: Option<String>,
    /// The Imu topic, if the bag has several
    #[arg(long, value_name = "TOPIC")]
    pub imu_topic: Option<String>,
}

/// The one that is `named`, or else that of the set-up's camera, or the only one, if there is any.
pub fn image_topic<'a>(
    bag: &'a Bag,
    named: Option<&str>,
    setup: &Setup,
) -> Result<Option<&'a Topic>> {
    let mut candidates = bag.of_kinds(&IMAGE_TYPES);
    candidates.retain(|topic| !topic.name.ends_with("pnp/debug_image"));
    let enclosed = |name: &str| format!("/{}/", name.trim_matches('/').to_lowercase());
    let bearing = |name: &String| -> Vec<&Topic> {
        candidates
            .iter()
            .copied()
            .filter(|topic| enclosed(&topic.name).contains(&enclosed(name)))
            .collect()
    };
    let names = setup.calibration.names.iter().chain([&setup.config.camera.name]);
    let own = names.map(bearing).find(|topics| !topics.is_empty());
    let images = match named {
        Some(name) => Some(bag.named(name, &IMAGE_TYPES)?),
        None => bag.only(own.as_ref().unwrap_or(&candidates), "--image-topic or camera.name")?,
    };
    if let Some((images, own)) = images.zip(own).filter(|(images, own)| !own.contains(images)) {
        bag.warn(Finding::OtherCamerasCalibration {
            images: images.name.clone(),
            calibrated: own[0].name.clone(),
        });
    }
    Ok(images)
}

/// The topic called `name` in the innermost namespace that also holds the `sensor`'s topic.
pub fn in_namespace<'a>(bag: &'a Bag, sensor: &str, kind: &str, name: &str) -> Option<&'a Topic> {
    let holds_sensor = |topic: &&Topic| {
        let namespace = topic.name.trim_start_matches('/').strip_suffix(name);
        namespace.is_some_and(|it| {
            (it.is_empty() || it.ends_with('/')) && sensor.trim_start_matches('/').starts_with(it)
        })
    };
    bag.of_kinds(&[kind]).into_iter().filter(holds_sensor).max_by_key(|topic| topic.name.len())
}

/// A driver often has a namespace of its own, so an IMU is another vehicle's only if it is nearer
/// to other images or transforms than to the `sensor`'s topic.
pub fn imu_topic<'a>(bag: &'a Bag, sensor: &str) -> Option<&'a Topic> {
    let others = bag.of_kinds(&[Image::TYPE, CompressedImage::TYPE, TfMessage::TYPE]);
    let is_ours = |imu: &&Topic| {
        others.iter().all(|other| nearness(&imu.name, &other.name) <= nearness(&imu.name, sensor))
    };
    let imus = bag.of_kinds(&[Imu::TYPE]).into_iter().filter(is_ours);
    imus.rev().max_by_key(|imu| (imu.name.ends_with("imu/data"), nearness(&imu.name, sensor)))
}

/// How many leading parts two names share.
fn nearness(one: &str, other: &str) -> usize {
    let [one, other] = [one, other].map(|name| name.trim_start_matches('/').split('/'));
    one.zip(other).take_while(|(one, other)| one == other).count()
}
