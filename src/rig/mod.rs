//! What is known of the vehicle: the camera's calibration and mount, the transforms, and the IMU.
//!
//! tf and the IMU belong to the whole vehicle. All that belongs to one camera is in [`camera`].

pub mod camera;
mod clock;
pub mod imu;
pub mod inertial;
#[cfg(test)]
mod tests;
pub mod transforms;

use crate::camera::frame::Frame;
use crate::estimate::{Inertial, Reason};
use crate::findings::Finding;
use crate::formats::messages::{Header, Message, TfMessage};
use crate::formats::settings::config::StampSource;
use crate::geometry::frames::FrameTree;
use crate::geometry::{MILLISECOND, Pose, SECOND, Stamp};
use crate::setup::Setup;
use crate::setup::mount::MountSource;
use camera::RigCamera;
use imu::ImuTopic;
use inertial::{FARTHEST_READING, MountedImu};
use std::sync::Arc;
use transforms::Transforms;

/// A CameraInfo or a transform may be discovered, or recorded, this much later than the first
/// measurement. Until then, measurements wait for what would otherwise be guessed.
pub const DISCOVERY: Stamp = SECOND;
/// A vehicle that looks like the Nano+ may still have a mount on tf, which comes this soon if so.
const FIRST_TRANSFORM: Stamp = 100 * MILLISECOND;

/// How long a measurement has waited, and how long its sensor has been heard for.
#[derive(Clone, Copy)]
pub struct Waited {
    pub measurement: Stamp,
    pub sensor: Stamp,
}

pub struct Rig {
    setup: Arc<Setup>,
    tree: FrameTree,
    imu: ImuTopic,
    /// ROS's clock less that of the inputs' receipt. A recording's are one.
    ros_lead: Stamp,
    pub camera: RigCamera,
}

impl Rig {
    pub fn new(setup: Arc<Setup>, info_topic: &str) -> Self {
        let camera = RigCamera::new(&setup, info_topic);
        Self { setup, tree: FrameTree::default(), imu: ImuTopic::default(), ros_lead: 0, camera }
    }

    /// Takes new settings, and keeps all that the vehicle has sent.
    pub fn adopt(&mut self, setup: Arc<Setup>) {
        let transforms = Transforms { tree: &self.tree, frames: &setup.config.frames };
        self.camera.adopt(&self.setup, &setup, transforms);
        self.setup = setup;
    }

    pub fn note_ros_time(&mut self, time: Stamp, received: Stamp) {
        self.ros_lead = time.saturating_sub(received);
    }

    /// What ROS's clock showed when an input was `received`.
    pub fn ros_time(&self, received: Stamp) -> Stamp {
        received.saturating_add(self.ros_lead)
    }

    /// Stamps an image by its arrival, if the settings say so.
    pub fn restamp(&mut self, header: &mut Header, received: Stamp) {
        if self.setup.config.camera.stamps == StampSource::Arrival {
            let arrival = self.ros_time(received);
            let stamp = self.camera.clock.smooth_arrival(header.stamp(), arrival);
            *header = Header::new(stamp, &header.frame_id);
        }
    }

    pub fn add_imu(&mut self, bytes: &[u8], now: Stamp) {
        self.imu.add(bytes, now);
    }

    /// Takes the valid links of a serialised TFMessage, but those that `is_ours` knows by parent
    /// and child.
    pub fn add_transforms(
        &mut self,
        bytes: &[u8],
        is_static: bool,
        mut is_ours: impl FnMut(&str, &str, &Pose) -> bool,
    ) {
        let Ok(message) = TfMessage::decode(bytes) else { return };
        for link in message.transforms {
            let parent = &link.header.frame_id;
            if let Some(pose) = link.transform.checked()
                && !is_ours(parent, &link.child_frame_id, &pose)
            {
                let stamp = (!is_static).then(|| link.header.stamp());
                self.tree.insert(parent, &link.child_frame_id, stamp, pose);
            }
        }
    }

    pub fn transforms(&self) -> Transforms<'_> {
        Transforms { tree: &self.tree, frames: &self.setup.config.frames }
    }

    /// Whether an image has all that it needs, or has waited long enough.
    pub fn is_ready_for(&self, header: &Header, waited: Waited) -> bool {
        let sensor = &self.setup.camera;
        let stamp = header.stamp() + sensor.time_offset + self.camera.clock.correction();
        let transforms = self.transforms();
        let patience = match transforms.mount(sensor, &header.frame_id, stamp) {
            _ if self.camera.lacks_info() => Some(DISCOVERY),
            Some(mount) if self.camera.calibration().is_guessing(&mount) => Some(DISCOVERY),
            Some(mount) if mount.source == MountSource::BuiltIn => Some(FIRST_TRANSFORM),
            _ => None,
        };
        let awaits_discovery = patience.is_some_and(|patience| waited.sensor <= patience);
        let awaits_tf = waited.measurement < DISCOVERY
            && transforms.is_awaited(sensor, &header.frame_id, stamp);
        let awaits_imu = waited.measurement < FARTHEST_READING && self.awaits_imu(stamp);
        !(awaits_discovery || awaits_tf || awaits_imu)
    }

    /// Whether the IMU is in use, and its reading after `stamp` should be about to come.
    fn awaits_imu(&self, stamp: Stamp) -> bool {
        let last = self.imu.in_use().and_then(|driver| driver.readings.last());
        self.setup.config.imu.enabled
            && last.is_none_or(|last| (1..=FARTHEST_READING).contains(&(stamp - last.stamp)))
    }

    /// Sets the camera up for an image whose pose has this stamp.
    pub fn prepare(&mut self, frame: &Frame, frame_id: &str, stamp: Stamp) -> Result<(), Reason> {
        let transforms = Transforms { tree: &self.tree, frames: &self.setup.config.frames };
        self.camera.prepare(frame, frame_id, stamp, &self.setup, transforms)
    }

    /// An image's stamp with the set offset.
    pub fn camera_stamp(&self, header: &Header) -> Stamp {
        header.stamp() + self.setup.camera.time_offset
    }

    /// What the IMU's clock shows `now`, while it is being heard.
    pub fn imu_clock(&self, now: Stamp) -> Option<Stamp> {
        self.imu.in_use()?.clock(now)
    }

    /// The IMU where it was at its last reading, if that is known.
    pub fn imu(&self) -> Option<MountedImu<'_>> {
        self.imu_at(self.imu.in_use()?.readings.last()?.stamp)
    }

    /// An IMU that names no frame is in the body's, as robot_localization takes it. So is Kalibr's.
    fn imu_at(&self, stamp: Stamp) -> Option<MountedImu<'_>> {
        let driver = self.imu.in_use()?;
        let transforms = self.transforms();
        let body_from_imu = if transforms.is_on_board(&driver.frame) {
            transforms.body_from(&driver.frame, stamp)?
        } else if driver.frame.is_empty() || self.camera.mount().source == MountSource::Kalibr {
            Pose::identity()
        } else {
            return None;
        };
        Some(MountedImu { driver, body_from_imu })
    }

    /// What the IMU says of the camera at `stamp`, with `imu.enabled`.
    pub fn inertial(&self, stamp: Stamp) -> Inertial {
        let config = &self.setup.config.imu;
        if config.enabled
            && let Some(imu) = self.imu_at(stamp)
        {
            return imu.at_the_camera(stamp, self.camera.mount(), config.tilt_sigma_rad);
        }
        Inertial::default()
    }

    /// The settings, with the calibration and the mount that the vehicle's messages have given.
    pub fn found_setup(&self) -> Setup {
        let mut setup = Setup::clone(&self.setup);
        setup.calibration = self.camera.calibration().calibration().clone();
        setup.calibration_source = self.camera.calibration().source().clone();
        setup.camera.mount = self.camera.mount().clone();
        setup
    }

    pub fn findings(&self, now: Stamp) -> Vec<Finding> {
        let mut findings = self.camera.findings(self.transforms());
        findings.extend(self.setup.findings());
        findings.extend(self.imu_finding(now));
        if let Some(used) = self.imu.in_use()
            && let Some(other) = self.imu.left_out(now)
        {
            let other = other.frame.clone();
            findings.push(Finding::TwoImus { used: used.frame.clone(), other });
        }
        findings
    }

    /// Why the IMU is of no use.
    fn imu_finding(&self, now: Stamp) -> Option<Finding> {
        let is_enabled = self.setup.config.imu.enabled;
        let Some(driver) = self.imu.in_use() else {
            return is_enabled.then_some(Finding::NoImu);
        };
        let frame = driver.frame.clone();
        let is_placed = self.transforms().is_on_board(&frame) || self.imu().is_some();
        if !is_placed && now.saturating_sub(driver.first_heard) > DISCOVERY {
            let body = self.setup.config.frames.body.to_string();
            return Some(Finding::ImuNotOnBody { frame, body });
        }
        if !is_enabled {
            return None;
        }
        if driver.orientation_is_unset {
            return Some(Finding::OrientationUnset { frame });
        }
        let is_useful = driver
            .readings
            .after(Stamp::MIN)
            .any(|reading| reading.value.up.is_some() || reading.value.rate.is_some());
        (!is_useful).then_some(Finding::NoImu)
    }
}
