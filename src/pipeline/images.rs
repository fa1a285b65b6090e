//! The way of an image through the pipeline.

use super::intake::{Arrival, DISCOVERY, Place};
use super::stamps::Order;
use super::{Output, Pipeline, Sink};
use crate::camera::frame::Frame;
use crate::error::Result;
use crate::estimate::{Inertial, Reason};
use crate::formats::image::Grey;
use crate::formats::messages::Header;
use crate::geometry::Stamp;
use crate::locator::sensor::Kind;

type Image<'a> = Arrival<Result<Grey<'a>>>;

impl Pipeline {
    /// An image is copied only if it has to wait.
    pub(super) fn take_image(
        &mut self,
        topic: &str,
        header: Header,
        grey: Result<Grey>,
        received: Stamp,
        sink: &mut Sink,
    ) {
        self.health.note_image(topic, header.stamp(), self.now);
        if grey.is_ok() {
            self.infos.note_image(&header.frame_id, &mut self.locator.setup.cameras);
        }
        let image = Arrival { place: self.images.next_place(received), header, content: grey };
        if self.images.waiting.is_empty() && self.is_ready(&image, self.now) {
            self.solve(&image, sink);
            self.memory = image.content.map(Grey::into_memory).unwrap_or_default();
        } else {
            let Arrival { place, header, content } = image;
            self.images.waiting.push_back(Arrival {
                place,
                header,
                content: content.map(Grey::into_owned),
            });
        }
    }

    pub(super) fn solve_ready_images(&mut self, time: Stamp, sink: &mut Sink) {
        while self
            .images
            .waiting
            .front()
            .is_some_and(|image| self.images.is_full() || self.is_ready(image, time))
            && let Some(image) = self.images.waiting.pop_front()
        {
            self.solve(&image, sink);
        }
    }

    fn is_ready(&self, Arrival { place, header, .. }: &Image, time: Stamp) -> bool {
        /// A vehicle that looks like the Nano+ may still have a mount on tf, which comes this soon
        /// if so.
        const FIRST_TRANSFORM: Stamp = 100_000_000;
        let setup = &self.locator.setup;
        let waited = time.saturating_sub(place.received);
        let frames = &setup.config.frames;
        let stamp = header.stamp() + setup.camera.time_offset;
        let mount = setup.camera.mount_in(&self.tree, frames, &header.frame_id, stamp);
        let patience = match mount {
            _ if !setup.cameras.is_given() && !self.infos.has_come() => DISCOVERY,
            Some(mount) if setup.is_a_guess(&mount) => DISCOVERY,
            Some(mount) if mount.is_built_in() => FIRST_TRANSFORM,
            _ => -1,
        };
        let awaits_tf = waited < DISCOVERY
            && setup.camera.awaits_tf(&self.tree, frames, &header.frame_id, stamp);
        let awaits_imu = setup.config.imu.enabled && self.imu.is_awaited(stamp, waited);
        self.images.age(time) > patience && !awaits_tf && !awaits_imu
    }

    fn solve(&mut self, image: &Image, sink: &mut Sink) {
        self.has_solved = true;
        let (frame, stamp) = match self.admit(image) {
            Ok(admitted) => admitted,
            Err(reason) => return self.refuse(image.place, &reason, sink),
        };
        let mut refusal = None;
        if self.finds_tags {
            self.check_stamp(stamp, image.place.received);
            self.locator.estimator.imu = self.inertial(stamp);
            sink(Output::Hazard(self.imu_check.hazard()), &self.locator);
            refusal = self.locate(&frame, stamp).err();
            match &refusal {
                Some(reason) => self.refuse(image.place, reason, sink),
                None => self.publish(image, stamp, sink),
            }
            if let Some(target) =
                self.locator.estimator.target().filter(|_| self.wrong_tag_size.is_none())
            {
                sink(Output::Target(stamp, target), &self.locator);
                self.health.note_target();
            }
            if self.locator.setup.config.odometry.enabled {
                self.publish_odometry(image.place, &frame, stamp, refusal.is_none(), sink);
            }
            if refusal.is_none() {
                self.check_pose(stamp);
            }
        }
        self.follow_pad(&frame, stamp, sink);
        sink(Output::Frame(image.place, &image.header, &frame, refusal.as_ref()), &self.locator);
    }

    /// Through a wrong mount or clock, the IMU would mislead.
    fn inertial(&self, stamp: Stamp) -> Inertial {
        if self.imu_check.has_fault() {
            Inertial::default()
        } else {
            self.imu.at(stamp, &self.tree, &self.locator.setup)
        }
    }

    /// A frame of few tags cannot show a wrong tag size, so it is refused once another frame has
    /// shown one.
    fn locate(&mut self, frame: &Frame, stamp: Stamp) -> Result<(), Reason> {
        let outcome =
            self.locator.locate(frame, stamp).map(|observation| observation.misfit.size_is_right);
        match outcome {
            Err(Reason::TagSize(ratio)) => self.wrong_tag_size = Some(ratio),
            Ok(true) => self.wrong_tag_size = None,
            _ => {}
        }
        outcome.and(self.wrong_tag_size.map_or(Ok(()), |ratio| Err(Reason::TagSize(ratio))))
    }

    /// Checks an image, and sets the camera up for it. Returns its frame and the stamp of its pose.
    fn admit<'a>(
        &mut self,
        Arrival { header, content, .. }: &'a Image,
    ) -> Result<(Frame<'a>, Stamp), Reason> {
        let frame = content.as_ref().map_err(|error| Reason::BadImage(error.to_string()))?.frame();
        if self.images.stamps.admit(header.stamp()).map_err(Reason::BadStamp)? == Order::Restarted {
            self.locator.estimator.restart(None);
            self.poses.clear();
            self.locator.odometer = Default::default();
        }
        let setup = &mut self.locator.setup;
        setup.cameras.adapt(&frame);
        let stamp = header.stamp() + setup.camera.time_offset;
        let frames = &setup.config.frames;
        let image_frame = &header.frame_id;
        let mount = setup.camera.mount_in(&self.tree, frames, image_frame, stamp);
        let mount =
            mount.ok_or_else(|| Reason::NoMount(format!("{} to {image_frame}", &*frames.body)))?;
        if mount != setup.camera.mount && !mount.moves() {
            self.imu_check = Default::default();
        }
        self.locator.remount(mount);
        self.broadcaster.note_image(stamp);
        Ok((frame, stamp))
    }

    pub(super) fn refuse(&mut self, place: Place, reason: &Reason, sink: &mut Sink) {
        let text = self.locator.setup.explain(reason, &self.locator.refused_tags(reason));
        sink(Output::Refusal(Kind::Camera, place, reason.name(), &text), &self.locator);
        self.health.note_refusal(reason.name(), text);
    }

    fn publish(&mut self, image: &Image, stamp: Stamp, sink: &mut Sink) {
        let observation = self.locator.observation();
        sink(Output::Pose(image.place, stamp, observation), &self.locator);
        self.broadcaster.note_pose(stamp, &image.header.frame_id, self.now, &self.locator, sink);
        self.health.note_pose(observation);
        self.filter.note_pose(stamp, observation, self.now);
        self.advisor.fade_until(stamp);
        self.advisor.note(observation, &self.locator.setup);
        self.remember(stamp, observation.map_from_body);
    }

    fn publish_odometry(
        &mut self,
        place: Place,
        frame: &Frame,
        stamp: Stamp,
        has_pose: bool,
        sink: &mut Sink,
    ) {
        let setup = &self.locator.setup;
        let rate = self.inertial(stamp).rate.map(|rate| setup.camera.mount.body_from_sensor * rate);
        let odometry = self.locator.odometry(frame, stamp, has_pose, rate);
        sink(
            Output::Odometry(place, stamp, odometry.as_ref().map_err(|lost| *lost)),
            &self.locator,
        );
        if odometry.is_ok() {
            self.filter.note_support(self.now);
        }
        self.health.note_odometry(odometry.map(|odometry| odometry.source));
    }

    fn follow_pad(&mut self, frame: &Frame, stamp: Stamp, sink: &mut Sink) {
        let setup = &self.locator.setup;
        if let (Some(tracker), Ok(camera)) = (&mut self.pad, setup.cameras.for_frame(frame)) {
            tracker.body_from_camera = setup.camera.mount.body_from_sensor;
            let pad = tracker.observe(frame, camera, stamp);
            self.health.pad = Some(match pad {
                None => "not in view",
                Some(_) if tracker.has_velocity() => "in view",
                Some(_) => "in view, but no velocity is coming, so its scale cannot be learned",
            });
            sink(Output::Pad(stamp, pad, tracker.has_velocity()), &self.locator);
        }
    }
}
