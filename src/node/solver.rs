//! The thread that solves frames, always the newest one.

use super::clouds::Job;
use super::guard::contain;
use super::inbox::{Arrival, Inbox, Mail};
use super::odom::OdomCorrections;
use super::publishers::Publishers;
use crate::camera::frame::Frame;
use crate::error::Result;
use crate::estimate::Reason;
use crate::formats::image::Grey;
use crate::formats::messages::{Header, Message, TfMessage};
use crate::geometry::frames::FrameTree;
use crate::geometry::{Pose, Stamp};
use crate::locator::advice::Advisor;
use crate::locator::{Locator, Setup, clouds};
use crate::pad::PadTracker;
use std::sync::atomic::Ordering;
use std::sync::mpsc::SyncSender;
use std::time::{Duration, Instant};

/// How often the solver renews its advice, with frames or without.
const REVIEW_EVERY: Duration = Duration::from_millis(100);
/// After a start, `/tf_static` may be discovered this much later than the camera. Until then, frames
/// wait for a mount that would otherwise be guessed.
const DISCOVERY: Duration = Duration::from_secs(1);

/// A second of the quickest IMU, which is more than any image is late by.
const MOST_READINGS: usize = 1000;

pub struct Solver<'a> {
    inbox: &'a Inbox,
    publishers: Publishers,
    setup: Setup,
    locator: Locator,
    advisor: Advisor,
    pad: Option<PadTracker>,
    clouds: Option<SyncSender<Job>>,
    /// The last pose, from which a cloud may start.
    last_pose: Option<(Stamp, Pose)>,
    tree: FrameTree,
    odom: OdomCorrections,
    /// The last CameraInfo, which may not be sent again when the settings change.
    info: Vec<u8>,
    image_frame: String,
    waiting: Option<Arrival>,
    started: Instant,
    reviewed: Instant,
}

impl<'a> Solver<'a> {
    pub fn new(
        inbox: &'a Inbox,
        publishers: Publishers,
        clouds: Option<SyncSender<Job>>,
        setup: Setup,
    ) -> Result<Self> {
        publishers.map(&setup.map, &setup.config)?;
        Ok(Self {
            inbox,
            publishers,
            locator: Locator::with(&setup)?,
            advisor: Advisor::default(),
            pad: setup.config.pad.enabled.then(|| setup.pad_tracker()),
            setup,
            clouds,
            last_pose: None,
            tree: FrameTree::default(),
            odom: OdomCorrections::default(),
            info: Vec::new(),
            image_frame: String::new(),
            waiting: None,
            started: Instant::now(),
            reviewed: Instant::now(),
        })
    }

    /// Serves until told to stop. A failure costs one frame, and is reported.
    pub fn run(mut self) -> Result<()> {
        loop {
            let mail = self.inbox.wait(REVIEW_EVERY);
            if mail.stop {
                return Ok(());
            }
            self.inbox.health().busy_since = Some(Instant::now());
            if let Err(fault) = contain(|| self.handle(mail)) {
                self.refuse(&Reason::Fault(fault.to_string()));
                self.adopt(self.setup.clone())?;
            }
            self.inbox.health().busy_since = None;
        }
    }

    fn handle(&mut self, mail: Mail) -> Result<()> {
        let mut may_remount = mail.setup.is_some() || !mail.static_transforms.is_empty();
        if let Some(setup) = mail.setup {
            self.adopt(*setup)?;
            self.publishers.map(&self.setup.map, &self.setup.config)?;
        }
        if let Some(info) = mail.info {
            self.locator.cameras.offer(&info);
            self.info = info;
        }
        mail.static_transforms.iter().for_each(|bytes| TfMessage::add_to(&mut self.tree, bytes, true));
        mail.transforms.iter().for_each(|bytes| TfMessage::add_to(&mut self.tree, bytes, false));
        self.inbox.wants_imu.store(self.setup.config.imu.enabled, Ordering::Relaxed);
        self.locator.imu.most = Some(MOST_READINGS);
        for bytes in mail.imu.iter().filter(|_| self.setup.config.imu.enabled) {
            self.locator.imu.add(bytes, &self.tree, &self.setup.config.frames.body);
        }
        if let Some(arrival) = mail.frame {
            if let Ok(header) = Header::decode(&arrival.bytes) {
                may_remount |= header.frame_id != self.image_frame;
                self.image_frame = header.frame_id;
            }
            self.inbox.health().dropped += u64::from(self.waiting.replace(arrival).is_some());
        }
        if may_remount {
            self.remount()?;
        }
        if let Some(pad) = &mut self.pad {
            mail.velocities.into_iter().for_each(|(stamp, twist)| pad.add_velocity(stamp, twist));
        }
        let mount_may_come =
            self.started.elapsed() < DISCOVERY && self.setup.guesses_mount(&self.locator.cameras);
        if let Some(arrival) = self.waiting.take_if(|_| !mount_may_come) {
            self.solve(&arrival)?;
        }
        mail.cloud.into_iter().for_each(|bytes| self.pass_on(bytes));
        let frames = &self.setup.config.frames;
        while let Some((stamp, map_from_odom)) = self.odom.next_ready(&self.tree, frames) {
            self.publishers.transforms(stamp, &frames.map, [(frames.odom.clone(), map_from_odom)])?;
        }
        if self.reviewed.elapsed() >= REVIEW_EVERY {
            self.review();
        }
        Ok(())
    }

    /// Starts the estimator afresh, keeping what is known of the camera and its clock.
    fn adopt(&mut self, setup: Setup) -> Result<()> {
        let earlier = std::mem::replace(&mut self.locator, Locator::with(&setup)?);
        self.locator.stamps = earlier.stamps;
        if setup.config.imu.enabled {
            self.locator.imu = earlier.imu;
        }
        if setup.config.camera == self.setup.config.camera && setup.calibration == self.setup.calibration {
            self.locator.cameras = earlier.cameras;
        }
        self.locator.cameras.offer(&self.info);
        self.pad = setup.config.pad.enabled.then(|| setup.pad_tracker());
        (self.setup, self.advisor, self.odom) = (setup, Advisor::default(), OdomCorrections::default());
        Ok(())
    }

    fn remount(&mut self) -> Result<()> {
        let mount = self.setup.mount_in(&self.tree, &self.image_frame);
        if mount == self.setup.mount { Ok(()) } else { self.adopt(Setup { mount, ..self.setup.clone() }) }
    }

    fn solve(&mut self, arrival: &Arrival) -> Result<()> {
        let decoded = Grey::from_message(&arrival.bytes, arrival.transport);
        let (frame, stamp) = match self.locator.admit(&decoded) {
            Ok(admitted) => admitted,
            Err(reason) => {
                self.refuse(&reason);
                return Ok(());
            }
        };
        let refusal = self.locator.locate(&frame, stamp).err();
        match &refusal {
            Some(reason) => self.refuse(reason),
            None => self.publish_pose(stamp, arrival)?,
        }
        self.follow_pad(&frame, stamp)?;
        if self.publishers.wants_debug_image() {
            let picture = self.locator.overlay(refusal.as_ref()).draw(&frame, 1)?;
            self.publishers.debug_image(
                stamp - self.setup.time_offset,
                &self.image_frame,
                picture,
                frame.width,
            )?;
        }
        Ok(())
    }

    /// Gives a cloud to the thread that registers them, with what only this one knows.
    fn pass_on(&self, bytes: Vec<u8>) {
        let frame = Header::decode(&bytes).unwrap_or_default().frame_id;
        let mount = clouds::mount_in(&self.setup, &self.tree, &frame).map(|mount| mount.body_from_camera);
        let job = Job { bytes, setup: self.setup.clone(), mount, tags: self.last_pose };
        if self.clouds.as_ref().is_some_and(|clouds| clouds.try_send(job).is_err()) {
            self.inbox.health().clouds.get_or_insert_default().dropped += 1;
        }
    }

    fn refuse(&self, reason: &Reason) {
        self.inbox
            .health()
            .note_refusal(reason.name(), self.setup.explain(reason, &self.locator.refused_tags(reason)));
    }

    fn publish_pose(&mut self, stamp: Stamp, arrival: &Arrival) -> Result<()> {
        let (observation, config) = (self.locator.observation(), &self.setup.config);
        self.publishers.pose(stamp, observation, config)?;
        self.last_pose = Some((stamp, observation.map_from_body));
        let mut health = self.inbox.health();
        health.note_pose(observation, arrival.at.elapsed());
        health.filter.note_pose(stamp, observation, &config.frames);
        drop(health);
        if !config.frames.odom.is_empty() {
            self.odom.note_pose(stamp, observation.map_from_body);
        } else if config.tf.publish {
            let body = (config.frames.body.to_string(), observation.map_from_body);
            self.publishers.transforms(stamp, &config.frames.map, [body])?;
        }
        if config.tf.tags {
            let (family, tags) = (self.setup.map.family.name, self.locator.tag_poses().into_iter());
            let tags = tags.map(|tag| (format!("{family}:{}", tag.id), tag.camera_from_tag));
            self.publishers.transforms(stamp, &self.image_frame, tags)?;
        }
        self.advisor.note(observation, &self.locator.cameras, &self.setup.map);
        Ok(())
    }

    fn follow_pad(&mut self, frame: &Frame, stamp: Stamp) -> Result<()> {
        if let (Some(tracker), Ok(camera)) = (&mut self.pad, self.locator.cameras.for_frame(frame)) {
            let pad = tracker.observe(frame, camera, stamp);
            pad.iter().try_for_each(|pad| self.publishers.pad(stamp, pad, &self.setup.config))?;
            self.inbox.health().pad = Some(match pad {
                None => "not in view",
                Some(_) if tracker.has_velocity() => "in view",
                Some(_) => "in view, but no velocity is coming, so its scale cannot be learned",
            });
        }
        Ok(())
    }

    /// Tells the node's health what is in use, and what is wrong with it.
    fn review(&mut self) {
        /// Advice follows about the last five seconds of poses.
        const MEMORY: f64 = 0.98;
        let (setup, cameras, frames) = (&self.setup, &self.locator.cameras, &self.setup.config.frames);
        let (advice, mut warnings) = (self.advisor.advice(setup, cameras), setup.warnings(cameras));
        self.advisor.fade(MEMORY);
        let mut health = self.inbox.health();
        warnings
            .extend(self.locator.imu.warning(setup.readout().is_some()).filter(|_| setup.config.imu.enabled));
        warnings.extend(self.odom.warning(frames));
        warnings.extend(health.filter.imu_warning(&self.tree, &frames.body));
        health.note_sources(setup, cameras);
        (health.advice, health.warnings, health.restarts) = (advice, warnings, self.locator.stamps.restarts);
        self.reviewed = Instant::now();
    }
}
