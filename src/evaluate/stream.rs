//! One vehicle's topics in a bag, and feeding them to the pipeline. Memory does not grow with the
//! bag.

use super::topics::{CameraTopics, image_topic, imu_topic, in_namespace};
use crate::camera::frame::Frame;
use crate::error::{Result, bail};
use crate::formats::bag::{self, Bag, Record, Topic};
use crate::formats::image::{Grey, Transport};
use crate::formats::messages::{CameraInfo, Image, Imu, Message, Odometry, PointCloud2, TfMessage};
use crate::geometry::Stamp;
use crate::locator::Setup;
use crate::locator::cameras::sibling_info_topic;
use crate::pipeline::{Input, Output, Pipeline, Place, Role, Sink};
use std::cell::Cell;
use std::ops::ControlFlow;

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
            bag.warn(format!(
                "{}: cloud.model is set, but it has no PointCloud2 messages",
                bag.path.display()
            ));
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
        stream.add(in_namespace(bag, sensor, Odometry::TYPE, "odometry/filtered"), Role::Filtered);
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
    pub fn pipeline(&self, setup: &Setup) -> Result<Pipeline> {
        let mut pipeline =
            Pipeline::new(setup, self.images.map_or("none", |topic| &topic.name), "none")?;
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
        mut visit: impl FnMut(Stamp, Input) -> ControlFlow<()>,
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
            visit(record.received, Input::Message(role, &topic.name, record.bytes))
        });
    }

    /// Feeds the whole bag to a `pipeline`.
    pub fn play(
        &self,
        pipeline: &mut Pipeline,
        also: &[&Topic],
        other: impl FnMut(&Record),
        sink: &mut Sink,
    ) {
        self.read(also, other, |received, input| {
            pipeline.feed(received, input, sink);
            ControlFlow::Continue(())
        });
        pipeline.finish(sink);
    }

    /// The set-up with the calibration and the mount that hold for the first image.
    pub fn first_setup(&self, setup: &Setup) -> Result<Setup> {
        let mut pipeline = self.pipeline(setup)?;
        let done = Cell::new(false);
        pipeline.finds_tags = false;
        self.read(
            &[],
            |_| {},
            |received, input| {
                pipeline.feed(received, input, &mut |output, _| {
                    done.set(done.get() || matches!(output, Output::Frame(..)))
                });
                if done.get() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            },
        );
        Ok(pipeline.locator.setup)
    }

    /// Gives `visit` the images at these `places`, reading little else.
    pub fn revisit(&self, places: &[Place], mut visit: impl FnMut(Place, &Frame)) {
        let Some(&(images, Role::Image(transport))) =
            self.topics.iter().find(|(topic, _)| Some(*topic) == self.images)
        else {
            return;
        };
        let moments: Vec<Stamp> = places.iter().map(|place| place.received).collect();
        // A recorder whose clock stood still leaves no way to tell its images apart.
        let mut found = vec![(0, None); places.len()];
        self.bag.read(&[images], Some(&moments), |record| {
            if let Some((count, grey)) =
                moments.iter().position(|it| *it == record.received).map(|index| &mut found[index])
            {
                *grey = (*count == 0)
                    .then(|| {
                        Grey::from_message(record.bytes, transport, Vec::new())
                            .1
                            .ok()
                            .map(Grey::into_owned)
                    })
                    .flatten();
                *count += 1;
            }
            ControlFlow::<()>::Continue(())
        });
        for (place, (_, grey)) in places.iter().zip(found) {
            for grey in grey.iter() {
                visit(*place, &grey.frame());
            }
        }
    }
}
