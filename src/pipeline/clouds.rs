//! The way of a point cloud through the pipeline.

use super::intake::{Arrival, DISCOVERY, Intake, Place};
use super::stamps::Order;
use super::{Output, Pipeline, Sink};
use crate::cloud::{Model, Refusal};
use crate::formats::cloud;
use crate::formats::messages::{Header, Message};
use crate::geometry::{Pose, Stamp, seconds};
use crate::locator::Setup;
use crate::locator::clouds::{CloudPose, register_mounted};
use crate::locator::mount::Mount;
use crate::locator::sensor::Kind;
use crate::locator::sweep::{LONGEST_GAP_S, Moment};
use nalgebra::Vector6;
use std::sync::Arc;

#[derive(Default)]
pub struct Clouds {
    intake: Intake<Vec<u8>>,
    /// A [`Scan`] is out.
    is_busy: bool,
    earlier: Option<Moment>,
    /// The body's latest twist.
    pub odometry: Option<(Stamp, Vector6<f64>)>,
}

/// A serialised PointCloud2, with all that its registration needs.
pub struct Scan {
    pub place: Place,
    stamp: Stamp,
    bytes: Vec<u8>,
    model: Arc<Model>,
    setup: Setup,
    guess: Pose,
    motion: (Option<Moment>, Option<Vector6<f64>>),
}

pub struct Registered {
    pub place: Place,
    pub outcome: Result<(Stamp, CloudPose, Moment), Refusal>,
}

impl Scan {
    pub fn register(&self) -> Result<(Stamp, CloudPose, Moment), Refusal> {
        let (points, times_s) = cloud::from_message(&self.bytes)
            .map_err(|error| Refusal::BadCloud(error.to_string()))?;
        let scan = crate::cloud::Scan { points, times_s };
        let (found, moment) = register_mounted(
            &self.model,
            &self.setup,
            (self.stamp, &scan),
            &self.guess,
            self.motion,
        )?;
        Ok((self.stamp, found, moment))
    }
}

impl Pipeline {
    /// While one cloud is registered, only the newest waits.
    pub(super) fn take_cloud(&mut self, bytes: &[u8], received: Stamp) {
        if self.clouds.is_busy
            && let Some(displaced) = self.clouds.intake.waiting.pop_front()
        {
            self.health.note_drop(Kind::Cloud, displaced.header.stamp(), self.now);
        }
        let place = self.clouds.intake.next_place(received);
        let header = Header::decode(bytes).unwrap_or_default();
        self.clouds.intake.waiting.push_back(Arrival { place, header, content: bytes.into() });
    }

    pub(super) fn register_ready_clouds(&mut self, time: Stamp, sink: &mut Sink) {
        while let Some(cloud) = self.clouds.intake.waiting.front().filter(|_| !self.clouds.is_busy)
        {
            let setup = &self.locator.setup;
            let intake = &self.clouds.intake;
            let frames = &setup.config.frames;
            let frame = &cloud.header.frame_id;
            let stamp = cloud.header.stamp() + setup.cloud.time_offset;
            let mount = setup.cloud.mount_in(&self.tree, frames, frame, stamp);
            let awaits_tf = time.saturating_sub(cloud.place.received) < DISCOVERY
                && setup.cloud.awaits_tf(&self.tree, frames, frame, stamp);
            if (awaits_tf || (mount.is_none() && intake.age(time) <= DISCOVERY))
                && !intake.is_full()
            {
                return;
            }
            let Some(cloud) = self.clouds.intake.waiting.pop_front() else { return };
            let place = cloud.place;
            match self.prepare(cloud, mount) {
                Ok(scan) if self.defers_scans => {
                    self.clouds.is_busy = true;
                    sink(Output::Scan(Box::new(scan)), &self.locator);
                }
                scan => self.take_registered(
                    Registered { place, outcome: scan.and_then(|scan| scan.register()) },
                    sink,
                ),
            }
        }
    }

    /// It starts from the pose that is nearest in time.
    fn prepare(&mut self, cloud: Arrival<Vec<u8>>, mount: Option<Mount>) -> Result<Scan, Refusal> {
        let setup = &mut self.locator.setup;
        let Arrival { place, header, content } = cloud;
        let model = setup
            .model
            .clone()
            .ok_or_else(|| Refusal::BadCloud("cloud.model is not set".into()))?;
        let way =
            || format!("{} to the cloud's frame {:?}", &*setup.config.frames.body, header.frame_id);
        setup.cloud.mount = mount.ok_or_else(|| Refusal::NoMount(way()))?;
        let order = self
            .clouds
            .intake
            .stamps
            .admit(header.stamp())
            .map_err(|fault| Refusal::BadCloud(fault.into()))?;
        if order == Order::Restarted {
            self.poses.clear();
        }
        let stamp = header.stamp() + setup.cloud.time_offset;
        let config = &setup.config.cloud;
        let nearest = self.poses.iter().min_by_key(|(time, _)| time.abs_diff(stamp));
        let guess =
            nearest.map_or(config.start_orientation.at(config.start_position), |(_, pose)| *pose);
        let odometry =
            self.clouds.odometry.filter(|(time, _)| seconds(stamp - time).abs() < LONGEST_GAP_S);
        let motion = (self.clouds.earlier, odometry.map(|(_, twist)| twist));
        Ok(Scan { place, stamp, bytes: content, model, setup: setup.clone(), guess, motion })
    }

    pub(super) fn take_registered(
        &mut self,
        Registered { place, outcome }: Registered,
        sink: &mut Sink,
    ) {
        self.clouds.is_busy = false;
        match &outcome {
            Ok((stamp, found, moment)) => {
                self.clouds.earlier = Some(*moment);
                sink(Output::CloudPose(*stamp, found), &self.locator);
                self.remember(*stamp, found.pose);
            }
            Err(refusal) => sink(
                Output::Refusal(Kind::Cloud, place, refusal.name(), &refusal.to_string()),
                &self.locator,
            ),
        }
        self.health.note_cloud(outcome.map(|(_, found, _)| found.unfixed), self.now);
    }
}
