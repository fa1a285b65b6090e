//! The pipeline's life, and the way of each input to the part that owns it.

use super::broadcast::Broadcaster;
use super::channel::Channel;
use super::clouds::Clouds;
use super::images::Images;
use super::monitor::Monitor;
use super::odometry::OdometryStage;
use super::pad::PadStage;
use super::rivals::below_the_map;
use super::twist::TwistSource;
use super::{Ending, Input, Output, Pipeline, Place, Purpose, Role, Serialized, Sink, TopicNames};
use crate::error::{Result, catch_panic};
use crate::estimate::Reason;
use crate::findings::phrases::Refusal;
use crate::geometry::{Pose, Stamp};
use crate::rig::Rig;
use crate::setup::Setup;
use crate::setup::sensor::SensorKind;
use std::sync::Arc;

impl Pipeline {
    pub fn new(setup: Arc<Setup>, purpose: Purpose, topics: TopicNames) -> Result<Self> {
        Ok(Self {
            purpose,
            now: Stamp::MIN,
            rig: Rig::new(Arc::clone(&setup), topics.info),
            images: Images::default(),
            channel: Channel::new(&setup)?,
            odometry: OdometryStage::default(),
            pad: PadStage::new(&setup),
            clouds: Clouds::new(purpose),
            twist: TwistSource::default(),
            broadcaster: Broadcaster::default(),
            monitor: Monitor::new(topics.images),
            setup,
        })
    }

    /// No more input will come, so nothing waits for it.
    pub fn finish(mut self, sink: &mut Sink) -> Ending {
        self.guarded(sink, |pipeline, sink| {
            pipeline.solve_ready(Stamp::MAX, sink);
            pipeline.report(sink);
        });
        Ending {
            setup: self.rig.found_setup(),
            camera_fits: self.channel.camera_fits(&self.setup),
            findings: self.monitor.totals(&self.channel),
        }
    }

    pub fn rig(&self) -> &Rig {
        &self.rig
    }

    /// Takes static transforms that were sent before the start.
    pub fn latch(&mut self, bytes: &[u8]) {
        self.rig.add_transforms(bytes, true, |_, _, _| false);
    }

    pub(super) fn refuse(&mut self, place: Place, refusal: &Refusal, sink: &mut Sink) {
        self.monitor.pass(Output::Refusal { place, refusal }, self.now, sink);
    }

    pub(super) fn take(&mut self, input: Input, received: Stamp, sink: &mut Sink) {
        match input {
            Input::Message(message) => self.route(message, received, sink),
            Input::Dropped(SensorKind::Camera, stamp) => {
                self.monitor.health.note_drop(stamp, self.now)
            }
            Input::Dropped(SensorKind::Cloud, _) => self.clouds.note_drop(),
            Input::Settings(setup) => self.adopt(setup, sink),
            Input::Registered(place, outcome) => {
                let emit = &mut |output: Output| self.monitor.pass(output, self.now, sink);
                self.clouds.finish(place, *outcome, self.now, emit);
            }
            Input::Tick(time) => {
                self.rig.note_ros_time(time, received);
                self.broadcaster.note_time(time);
            }
        }
    }

    fn route(&mut self, message: Serialized, received: Stamp, sink: &mut Sink) {
        let Serialized { role, topic, bytes } = message;
        match role {
            Role::Image(transport) => {
                let mut image = self.images.decode(bytes, transport, received, &mut self.rig);
                self.monitor.health.note_image(topic, image.header.stamp(), self.now);
                self.rig.restamp(&mut image.header, received);
                if let Some(image) = self.images.pass_or_hold(image, self.now, &self.rig) {
                    self.solve(&image, sink);
                    self.images.recycle(image);
                }
            }
            Role::CameraInfo => self.rig.camera.add_own_info(topic, bytes),
            Role::OtherCameraInfo => self.rig.camera.add_other_info(topic, bytes),
            Role::Tf | Role::StaticTf => {
                let frames = &self.setup.config.frames;
                let is_ours = |parent: &str, child: &str, pose: &Pose| {
                    // A recording holds the transforms of the node that flew.
                    if self.purpose == Purpose::Flight
                        && parent == &*frames.map
                        && child == below_the_map(frames)
                    {
                        self.broadcaster.rivals.note_heard(pose);
                    }
                    self.broadcaster.is_ours(parent, child)
                };
                self.rig.add_transforms(bytes, role == Role::StaticTf, is_ours);
            }
            Role::Imu => self.rig.add_imu(bytes, self.now),
            Role::Cloud => self.clouds.add(bytes, received),
            Role::Twist | Role::Filtered => {
                if role == Role::Filtered {
                    self.monitor.filter.note_output(bytes, &self.setup.config.frames, self.now);
                }
                if let Some(twist) = self.twist.take(role, bytes) {
                    self.pad.add_twist(&twist);
                    self.clouds.add_twist(&twist);
                }
            }
        }
    }

    /// Each part starts afresh only if something that it reads has changed.
    fn adopt(&mut self, new: Arc<Setup>, sink: &mut Sink) {
        if let Err(error) = self.channel.adopt(&self.setup, &new) {
            let refusal = Refusal::unsolved(Reason::Fault(error.to_string()));
            return self.refuse(Place::default(), &refusal, sink);
        }
        self.odometry.adopt(&self.setup, &new);
        self.pad.adopt(&self.setup, &new);
        self.broadcaster.adopt(&self.setup, &new);
        self.rig.adopt(Arc::clone(&new));
        self.setup = new;
        sink(Output::Settings(&self.setup));
    }

    /// After a panic, the estimators start afresh. If that panics too, the next input tries again.
    pub(super) fn guarded(&mut self, sink: &mut Sink, work: impl FnOnce(&mut Self, &mut Sink)) {
        let Err(panic) = catch_panic(|| work(self, sink)) else { return };
        _ = catch_panic(|| {
            self.odometry = OdometryStage::default();
            self.pad = PadStage::new(&self.setup);
            self.clouds.recover();
            let cause = self.channel.recover(&self.setup).err().unwrap_or(panic);
            self.refuse(
                Place::default(),
                &Refusal::unsolved(Reason::Fault(cause.to_string())),
                sink,
            );
        });
    }

    pub(super) fn report(&mut self, sink: &mut Sink) {
        let Self { setup, rig, channel, clouds, now, .. } = self;
        let mut status = self.monitor.status(setup, rig, channel, clouds, *now);
        status.findings.extend(self.broadcaster.findings(rig.transforms()));
        status.findings.extend(self.broadcaster.rivals.finding(&setup.config.frames, *now));
        self.pad.report(&mut status);
        sink(Output::Status(status));
    }
}
