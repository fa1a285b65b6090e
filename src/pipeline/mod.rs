//! Messages in; poses, transforms, refusals and health out.
//!
//! Every decision about a vehicle's data is made here. It has no I/O, no threads and no clock, so a
//! replay gives what the node gave in flight. Each part owns its state, and is given its inputs.
#![cfg_attr(not(feature = "ros"), allow(dead_code))]

mod ages;
mod broadcast;
mod channel;
mod clouds;
mod filter;
mod health;
mod images;
mod imu_check;
mod intake;
mod monitor;
pub mod odometry;
mod pad;
mod ports;
mod repeats;
mod rivals;
mod routing;
mod stamps;
pub mod status;
#[cfg(test)]
mod tests;
mod twist;

pub use intake::Place;
pub use ports::*;

use crate::camera::Camera;
use crate::estimate::Conditions;
use crate::findings::phrases::Refusal;
use crate::geometry::Stamp;
use crate::overlay::Overlay;
use crate::rig::Rig;
use crate::setup::Setup;
use broadcast::Broadcaster;
use channel::Channel;
use clouds::Clouds;
use images::{DecodedImage, Images};
use monitor::Monitor;
use odometry::{OdometryInput, OdometryStage};
use pad::PadStage;
use std::sync::Arc;
use twist::TwistSource;

pub struct Pipeline {
    setup: Arc<Setup>,
    purpose: Purpose,
    /// When the last input was received. Only differences of it matter.
    now: Stamp,
    rig: Rig,
    images: Images,
    channel: Channel,
    odometry: OdometryStage,
    pad: PadStage,
    clouds: Clouds,
    twist: TwistSource,
    broadcaster: Broadcaster,
    monitor: Monitor,
}

impl Pipeline {
    /// Takes one input, and gives `sink` all that follows from it. A panic costs that input.
    pub fn feed(&mut self, received: Stamp, input: Input, sink: &mut Sink) {
        self.now = self.now.max(received);
        self.guarded(sink, |pipeline, sink| {
            pipeline.take(input, received, sink);
            pipeline.solve_ready(pipeline.now, sink);
            if pipeline.monitor.health.is_due(pipeline.now) {
                pipeline.report(sink);
            }
        });
    }

    /// From an image to its pose, its target, its odometry and its landing circle.
    fn solve(&mut self, image: &DecodedImage, sink: &mut Sink) {
        let capture = match self.channel.admit(image, &mut self.rig) {
            Ok(capture) => capture,
            Err(reason) => return self.refuse(image.place, &Refusal::unsolved(reason), sink),
        };
        self.broadcaster.note_image(capture.stamp);
        self.clouds.note_image(&capture);
        let camera = self.rig.camera.calibration().camera_for(&capture.frame).cloned();
        let refusal = match &camera {
            _ if self.purpose == Purpose::Frames => None,
            Ok(camera) => self.locate(&capture, camera, sink),
            Err(reason) => {
                let refusal = Refusal::unsolved(reason.clone());
                self.refuse(image.place, &refusal, sink);
                Some(refusal)
            }
        };
        if let Ok(camera) = &camera {
            self.pad.observe(&capture, camera, sink);
        }
        let reason = refusal.as_ref().map(|refusal| &refusal.reason);
        let overlay = &|| Overlay::of(self.channel.tags(), reason, camera.as_deref().ok());
        sink(Output::Frame {
            capture: &capture,
            calibration: self.rig.camera.calibration(),
            overlay,
        });
    }

    /// Returns why the frame has no pose, if it has none.
    fn locate(&mut self, capture: &Capture, camera: &Camera, sink: &mut Sink) -> Option<Refusal> {
        let Self { setup, rig, channel, monitor, now, .. } = self;
        let Capture { place, stamp, .. } = *capture;
        let mut emit = |output: Output| monitor.pass(output, *now, sink);

        emit(Output::Clearance(channel.check_clock(capture, setup, rig, *now)));
        let covariance = &channel.covariance_options(capture, setup);
        let imu = channel.inertial(capture, rig);
        let conditions = Conditions { stamp: capture.camera_stamp, imu, covariance };
        let mut refusal = channel.locate(capture, camera, &conditions, setup).err();
        let imu = channel.sound_imu(rig);
        let input = OdometryInput { capture, camera, conditions: &conditions, imu, setup };
        let mut overruling = None;
        if refusal.is_none() {
            overruling = self.odometry.overrule(&input, channel.tags().observation());
            refusal = overruling.as_ref().map(|it| channel.overrule(capture, &it.map_from_body));
        }
        let observation = channel.tags().observation();
        match &refusal {
            Some(refusal) => emit(Output::Refusal { place, refusal }),
            None => {
                emit(Output::Pose { place, stamp, observation });
                self.broadcaster.note_pose(observation, capture, camera, setup, &mut emit);
                self.clouds.note_pose(stamp, observation.map_from_body);
            }
        }
        if let Some(target) = channel.tags().target().filter(|_| overruling.is_none()) {
            emit(Output::Target { stamp, target });
        }
        if setup.config.odometry.enabled {
            let observation = refusal.is_none().then_some(observation);
            let odometry = overruling.map_or_else(|| self.odometry.update(&input, observation), Ok);
            emit(Output::Odometry {
                place,
                stamp,
                outcome: odometry.as_ref().map_err(|lost| *lost),
            });
        }
        if refusal.is_none() {
            channel.review(capture, camera, setup, rig, *now);
        }
        refusal
    }

    /// Solves the measurements that have all that they need, or have waited long enough by `time`.
    fn solve_ready(&mut self, time: Stamp, sink: &mut Sink) {
        while let Some(image) = self.images.next_ready(time, &self.rig) {
            self.solve(&image, sink);
        }
        let transforms = self.rig.transforms();
        let emit = &mut |output: Output| self.monitor.pass(output, self.now, sink);
        self.clouds.register_ready(time, &self.setup, transforms, self.now, emit);
        self.broadcaster.correct_odometry(transforms, &self.setup, self.now, emit);
    }
}
