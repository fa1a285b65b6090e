//! One vehicle's topics in a bag, and feeding them to the pipeline. Memory does not grow with the
//! bag.

use super::topics::{CameraTopics, image_topic, imu_topic, in_namespace};
use crate::camera::frame::Frame;
use crate::error::{Result, bail};
use crate::findings::Finding;
use crate::formats::bag::{self, Bag, Record, Topic};
use crate::formats::image::{Grey, Transport};
use crate::formats::messages::{
    CameraInfo, Image, Imu, Message, OdometryMessage, PointCloud2, TfMessage,
};
use crate::geometry::Stamp;
use crate::pipeline::{
    Ending, Input, Output, Pipeline, Place, Purpose, Role, Serialized, Sink, TopicNames,
};
use crate::rig::camera::sibling_info_topic;
use crate::setup::Setup;
use std::ops::ControlFlow;
use std::sync::Arc;

pub struct Stream<'a> {
    pub bag: &'a Bag,
    pub images: Option<&'a Topic>,
    pub clouds: Option<&'a Topic>,
    /// All that the node would have subscribed to, those two included.
    pub topics: Vec<(&'a Topic, Role)>,
}

impl<'a> Stream<'a> {
    /// Of images alone.
    pub fn of_images(bag: &'a Bag, named: &CameraTopics, setup: &Setup) -> Result<Self> {
        Self::new(bag, named, None, setup)
    }

    /// With the cloud topic that is named, or else the only one, if the set-up has a model.
    pub fn of_all(
        bag: &'a Bag,
        named: &CameraTopics,
        cloud_topic: Option<&str>,
        setup: &Setup,
    ) -> Result<Self> {
        let clouds = match cloud_topic {
            _ if setup.model.is_none() => None,
            Some(name) => Some(bag.named(name, &[PointCloud2::TYPE])?),
            None => bag.only(&bag.of_kinds(&[PointCloud2::TYPE]), "--cloud-topic")?,
        };
        if clouds.is_none() && setup.model.is_some() {
            bag.warn(Finding::NoCloudTopic { path: bag.path.clone() });
        }
        Self::new(bag, named, clouds, setup)
    }

    fn new(
        bag: &'a Bag,
        named: &CameraTopics,
        clouds: Option<&'a Topic>,
        setup: &Setup,
    ) -> Result<Self> {
        let images = image_topic(bag, named.image_topic.as_deref(), setup)?;
        if images.or(clouds).is_none() {
            let path = bag.path.display();
            let topics = bag::list(&bag.topics);
            bail!(
                "{path}: it has no Image or CompressedImage messages; record the camera too. Its \
                 topics are: {topics}"
            );
        }
        let mut stream = Self { bag, images, clouds, topics: Vec::new() };
        stream.add(clouds, Role::Cloud);
        if let Some(images) = images {
            let transport =
                if images.kind == Image::TYPE { Transport::Raw } else { Transport::Compressed };
            stream.add([images], Role::Image(transport));
            let infos = bag.of_kinds(&[CameraInfo::TYPE]);
            let named = named
                .camera_info_topic
                .as_ref()
                .map(|name| bag.named(name, &[CameraInfo::TYPE]))
                .transpose()?;
            match named.or(infos
                .iter()
                .copied()
                .find(|info| info.name == sibling_info_topic(&images.name)))
            {
                Some(own) => stream.add([own], Role::CameraInfo),
                None => stream.add(infos, Role::OtherCameraInfo),
            }
        }
        let sensor = images.or(clouds).map_or("", |topic| &topic.name);
        stream.add(in_namespace(bag, sensor, TfMessage::TYPE, "tf_static"), Role::StaticTf);
        stream.add(in_namespace(bag, sensor, TfMessage::TYPE, "tf"), Role::Tf);
        stream.add(
            in_namespace(bag, sensor, OdometryMessage::TYPE, "odometry/filtered"),
            Role::Filtered,
        );
        let imu = named.imu_topic.as_ref().map(|name| bag.named(name, &[Imu::TYPE])).transpose()?;
        stream.add(imu.or_else(|| imu_topic(bag, sensor)), Role::Imu);
        Ok(stream)
    }

    pub fn add(&mut self, topics: impl IntoIterator<Item = &'a Topic>, role: Role) {
        self.topics.extend(topics.into_iter().map(|topic| (topic, role)));
    }

    /// How many images and clouds there are.
    pub fn count(&self) -> u64 {
        self.images.iter().chain(&self.clouds).fold(0, |sum, topic| topic.count.saturating_add(sum))
    }

    pub fn has_imu(&self) -> bool {
        !self.with_role(Role::Imu).is_empty()
    }

    fn with_role(&self, role: Role) -> Vec<&'a Topic> {
        self.topics.iter().filter(|(_, other)| *other == role).map(|(topic, _)| *topic).collect()
    }

    /// One that has the static transforms already, as a node gets those that were latched.
    pub fn pipeline(&self, setup: &Setup, purpose: Purpose) -> Result<Pipeline> {
        let images = self.images.map_or("none", |topic| &topic.name);
        let names = TopicNames { images, info: "none" };
        let mut pipeline = Pipeline::new(Arc::new(setup.clone()), purpose, names)?;
        let topics = self.with_role(Role::StaticTf);
        let mut latched = Vec::new();
        if !topics.is_empty() {
            self.bag.for_each(&topics, |record| latched.push(record.bytes.to_vec()));
        }
        // Of a link that changes later, the first value holds until then.
        for bytes in latched.iter().rev() {
            pipeline.latch(bytes);
        }
        Ok(pipeline)
    }

    /// Gives `visit` each input in the order of recording until it breaks, and `other` the messages
    /// of `also`.
    pub fn read(
        &self,
        also: &[&Topic],
        mut other: impl FnMut(&Record),
        mut visit: impl FnMut(Stamp, Serialized) -> ControlFlow<()>,
    ) {
        let mut topics: Vec<&Topic> = self.topics.iter().map(|(topic, _)| *topic).collect();
        topics
            .extend(also.iter().filter(|topic| self.topics.iter().all(|(ours, _)| ours != *topic)));
        self.bag.read(&topics, None, |record| {
            if also.contains(&record.topic) {
                other(&record);
            }
            let Some(&(topic, role)) =
                self.topics.iter().find(|(topic, _)| std::ptr::eq(*topic, record.topic))
            else {
                return ControlFlow::Continue(());
            };
            visit(record.received, Serialized { role, topic: &topic.name, bytes: record.bytes })
        });
    }

    /// Feeds the whole bag to a `pipeline`.
    pub fn play(
        &self,
        mut pipeline: Pipeline,
        also: &[&Topic],
        other: impl FnMut(&Record),
        sink: &mut Sink,
    ) -> Ending {
        self.read(also, other, |received, message| {
            pipeline.feed(received, Input::Message(message), sink);
            ControlFlow::Continue(())
        });
        pipeline.finish(sink)
    }

    /// The set-up with the calibration and the mount that hold for the first image.
    pub fn first_setup(&self, setup: &Setup) -> Result<Setup> {
        let mut pipeline = self.pipeline(setup, Purpose::Frames)?;
        self.read(
            &[],
            |_| {},
            |received, message| {
                let mut flow = ControlFlow::Continue(());
                pipeline.feed(received, Input::Message(message), &mut |output| {
                    if matches!(output, Output::Frame { .. }) {
                        flow = ControlFlow::Break(());
                    }
                });
                flow
            },
        );
        Ok(pipeline.rig().found_setup())
    }

    /// Gives `visit` the images at these `places`, reading little else.
    pub fn revisit(&self, places: &[Place], mut visit: impl FnMut(Place, &Frame)) {
        let Some(&(images, Role::Image(transport))) =
            self.topics.iter().find(|(topic, _)| Some(*topic) == self.images)
        else {
            return;
        };
        let moments: Vec<Stamp> = places.iter().map(|place| place.received).collect();
        let mut counts = vec![0; places.len()];
        let mut found = vec![None; places.len()];
        self.bag.read(&[images], Some(&moments), |record| {
            if let Some(index) = moments.iter().position(|moment| *moment == record.received) {
                counts[index] += 1;
                // A recorder whose clock stood still leaves no way to tell its images apart.
                found[index] = if counts[index] == 1 {
                    let message = Grey::from_message(record.bytes, transport, Vec::new());
                    message.grey.ok().map(Grey::into_owned)
                } else {
                    None
                };
            }
            ControlFlow::<()>::Continue(())
        });
        for (place, grey) in places.iter().zip(found) {
            if let Some(grey) = grey {
                visit(*place, &grey.frame());
            }
        }
    }
}
