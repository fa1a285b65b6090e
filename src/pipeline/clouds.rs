//! Holds each point cloud until its mount is known, and says where its registration should start.

use super::intake::{Arrival, Intake, Place};
use super::ports::{Capture, Output, Purpose, Sink};
use super::stamps::{Order, Stamps};
use super::status::Status;
use crate::findings::Finding;
use crate::findings::phrases::CloudReason;
use crate::findings::phrases::listed;
use crate::formats::messages::{Header, Message};
use crate::geometry::history::{History, Stamped};
use crate::geometry::{Pose, SECOND, Stamp, seconds};
use crate::rig::transforms::Transforms;
use crate::rig::{DISCOVERY, Waited};
use crate::scans::job::{Registered, ScanJob};
use crate::scans::sweep::{Moment, SweepHints, TWIST_HOLDS_S};
use crate::setup::Setup;
use nalgebra::Vector6;
use std::sync::Arc;

/// Some seconds of a quick camera, which is more than any cloud is late by.
const STARTS_SPAN: Stamp = 10 * SECOND;
const MOST_STARTS: usize = 256;
/// After this long with no cloud, the sensor counts as stopped.
const CLOUD_SILENCE: Stamp = 2 * SECOND;

pub struct Clouds {
    purpose: Purpose,
    intake: Intake<Vec<u8>>,
    stamps: Stamps,
    /// A [`ScanJob`] is out.
    is_busy: bool,
    /// The latest `map_from_body` of either sensor, from which a cloud may start.
    starts: History<Pose>,
    earlier: Option<Moment>,
    /// The body's latest.
    twist: Option<Stamped<Vector6<f64>>>,
    poses: u64,
    dropped: u64,
    /// When the last one was done, and the axes that it left unfixed or why it had no pose.
    last: Option<Stamped<Result<Vec<&'static str>, CloudReason>>>,
}

impl Clouds {
    pub fn new(purpose: Purpose) -> Self {
        Self {
            purpose,
            intake: Intake::default(),
            stamps: Stamps::default(),
            is_busy: false,
            starts: History::new(STARTS_SPAN, MOST_STARTS),
            earlier: None,
            twist: None,
            poses: 0,
            dropped: 0,
            last: None,
        }
    }

    /// While one cloud is registered, only the newest waits.
    pub fn add(&mut self, bytes: &[u8], received: Stamp) {
        if self.is_busy && self.intake.pop().is_some() {
            self.note_drop();
        }
        let place = self.intake.next_place(received);
        let header = Header::decode(bytes).unwrap_or_default();
        self.intake.push(Arrival { place, header, content: bytes.into() });
    }

    pub fn note_drop(&mut self) {
        self.dropped += 1;
    }

    pub fn note_pose(&mut self, stamp: Stamp, map_from_body: Pose) {
        self.starts.push(stamp, map_from_body);
    }

    pub fn note_image(&mut self, capture: &Capture) {
        if capture.has_restarted {
            self.starts.clear();
        }
    }

    pub fn add_twist(&mut self, twist: &Stamped<Vector6<f64>>) {
        self.twist = Some(*twist);
    }

    /// Registers the clouds that have their mount or have waited long enough by `time`. In flight,
    /// it hands one out instead.
    pub fn register_ready(
        &mut self,
        time: Stamp,
        setup: &Arc<Setup>,
        transforms: Transforms,
        now: Stamp,
        sink: &mut Sink,
    ) {
        while let Some(cloud) = self.next_ready(time, setup, transforms) {
            let place = cloud.place;
            match self.begin(cloud, setup, transforms) {
                Ok(job) if self.purpose == Purpose::Flight => {
                    sink(Output::ScanJob(place, Box::new(job)));
                }
                job => self.finish(place, job.and_then(|job| job.register()), now, sink),
            }
        }
    }

    fn next_ready(
        &mut self,
        time: Stamp,
        setup: &Setup,
        transforms: Transforms,
    ) -> Option<Arrival<Vec<u8>>> {
        if self.is_busy {
            return None;
        }
        self.intake.pop_ready(time, |header, waited: Waited| {
            let stamp = header.stamp() + setup.cloud.time_offset;
            let frame = &header.frame_id;
            let awaits_tf =
                waited.measurement < DISCOVERY && transforms.is_awaited(&setup.cloud, frame, stamp);
            let awaits_mount = waited.sensor <= DISCOVERY
                && transforms.mount(&setup.cloud, frame, stamp).is_none();
            !awaits_tf && !awaits_mount
        })
    }

    /// The job for a cloud, which starts from the pose that is nearest in time. No other cloud is
    /// ready until [`Clouds::finish`] has had its outcome.
    fn begin(
        &mut self,
        cloud: Arrival<Vec<u8>>,
        setup: &Arc<Setup>,
        transforms: Transforms,
    ) -> Result<ScanJob, CloudReason> {
        let header = &cloud.header;
        let stamp = header.stamp() + setup.cloud.time_offset;
        let Some(mount) = transforms.mount(&setup.cloud, &header.frame_id, stamp) else {
            let body = &*setup.config.frames.body;
            let way = format!("{body} to the cloud's frame {:?}", header.frame_id);
            return Err(CloudReason::NoMount(way));
        };
        match self.stamps.admit(header.stamp()) {
            Ok(Order::Onward) => {}
            Ok(Order::Restarted) => self.starts.clear(),
            Err(fault) => return Err(CloudReason::BadCloud(fault.into())),
        }
        let config = &setup.config.cloud;
        let guess = match self.starts.nearest(stamp) {
            Some(nearest) => nearest.value,
            None => config.start_orientation.at(config.start_position),
        };
        let twist = self.twist.filter(|twist| seconds(stamp - twist.stamp).abs() < TWIST_HOLDS_S);
        let hints = SweepHints { earlier: self.earlier, twist: twist.map(|twist| twist.value) };
        self.is_busy = true;
        Ok(ScanJob { stamp, bytes: cloud.content, setup: Arc::clone(setup), mount, guess, hints })
    }

    pub fn finish(
        &mut self,
        place: Place,
        outcome: Result<Registered, CloudReason>,
        now: Stamp,
        sink: &mut Sink,
    ) {
        self.is_busy = false;
        match &outcome {
            Ok(registered) => {
                self.earlier = Some(registered.moment);
                self.note_pose(registered.stamp, registered.found.pose);
                self.poses += 1;
                sink(Output::CloudPose { registered });
            }
            Err(reason) => sink(Output::CloudRefusal { place, reason }),
        }
        let unfixed = outcome.map(|registered| registered.found.unfixed);
        self.last = Some(Stamped { stamp: now, value: unfixed });
    }

    /// Lets the next cloud through, after a panic has lost the one that was out.
    pub fn recover(&mut self) {
        self.is_busy = false;
    }

    /// A vehicle may have no camera at all, and then the clouds are its `is_only_sensor`.
    pub fn report(&self, is_only_sensor: bool, status: &mut Status) {
        const WORKING: &str = "poses from clouds are being published";
        let is_recent = |last: &&Stamped<_>| status.time.saturating_sub(last.stamp) < CLOUD_SILENCE;
        let state = match self.last.as_ref().filter(is_recent).map(|last| &last.value) {
            None => Err(Finding::NoCloud { is_only_sensor }),
            Some(Err(reason)) => {
                Err(Finding::NoCloudPose { reason: reason.clone(), is_only_sensor })
            }
            Some(Ok(unfixed)) if unfixed.is_empty() => Ok(WORKING.to_string()),
            Some(Ok(unfixed)) => {
                Ok(format!("{WORKING}, but the shape does not fix {}", listed(unfixed)))
            }
        };
        match state {
            Ok(words) => {
                status.add("cloud", &words);
                if is_only_sensor {
                    status.all_is_well = words;
                }
            }
            Err(finding) => {
                status.add("cloud", &finding);
                status.findings.push(finding);
            }
        }
        status.add("cloud_poses", self.poses);
        status.add("cloud_dropped", self.dropped);
    }
}
