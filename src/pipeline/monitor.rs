//! Watches what goes in and out of the pipeline, and makes the status from that.

use super::channel::Channel;
use super::clouds::Clouds;
use super::filter::FilterWatch;
use super::health::Health;
use super::ports::{Output, Sink};
use super::status::{Provenance, Status};
use crate::findings::Finding;
use crate::geometry::Stamp;
use crate::rig::Rig;
use crate::setup::Setup;

pub struct Monitor {
    pub health: Health,
    pub filter: FilterWatch,
}

impl Monitor {
    pub fn new(image_topic: &str) -> Self {
        Self { health: Health::new(image_topic), filter: FilterWatch::default() }
    }

    /// Takes note of an output, and passes it on.
    pub fn pass(&mut self, output: Output, now: Stamp, sink: &mut Sink) {
        match &output {
            Output::Pose { stamp, observation, .. } => {
                self.health.note_pose(observation);
                self.filter.note_pose(*stamp, observation, now);
            }
            Output::Refusal { refusal, .. } => self.health.note_refusal(Clone::clone(refusal)),
            Output::Target { .. } => self.health.note_target(),
            Output::Odometry { outcome, .. } => {
                self.health.note_odometry(*outcome);
                if outcome.is_ok() {
                    self.filter.note_support(now);
                }
            }
            Output::CloudPose { .. } => self.filter.note_support(now),
            _ => {}
        }
        sink(output);
    }

    /// The status since the last one. A mistake in the set-up comes before what it causes.
    pub fn status(
        &mut self,
        setup: &Setup,
        rig: &Rig,
        channel: &mut Channel,
        clouds: &Clouds,
        now: Stamp,
    ) -> Status {
        let mut status = Status {
            time: now,
            provenance: self.provenance(setup, rig),
            all_is_well: "poses are being published".into(),
            ..Status::default()
        };
        let has_clouds = setup.model.is_some();
        let has_only_clouds = has_clouds && !self.health.has_had_images();
        if !has_only_clouds {
            status.findings.extend(self.health.outage(now));
        }
        channel.report(setup, rig, &mut status);
        status.findings.extend(rig.findings(now));
        status.findings.extend(self.filter.findings(now));
        self.health.report(&mut status);
        if has_clouds {
            clouds.report(has_only_clouds, &mut status);
        }
        status
    }

    /// What is worth saying only of a whole recording.
    pub fn totals(&self, channel: &Channel) -> Vec<Finding> {
        let mut findings = Vec::from_iter(self.health.all_losses());
        if channel.clock_restarts() > 0 {
            findings.push(Finding::ClockRestarted { count: channel.clock_restarts() });
        }
        findings
    }

    fn provenance(&self, setup: &Setup, rig: &Rig) -> Provenance {
        let map = match &setup.config.map.file {
            Some(path) => path.display().to_string(),
            None => "the built-in Nano+ mat".into(),
        };
        Provenance {
            image_topic: self.health.image_topic().into(),
            camera_info_topic: rig.camera.info_topic().into(),
            calibration: rig.camera.calibration().source().to_string(),
            mount: rig.camera.mount().to_string(),
            map: format!("{map} ({} of {})", setup.map.tags().len(), setup.map.family.name),
        }
    }
}
