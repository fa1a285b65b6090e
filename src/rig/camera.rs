//! What is known of one camera: its CameraInfo, its calibration, its mount and its clock.

use super::clock::CameraClock;
use super::transforms::Transforms;
use crate::camera::calibration::Calibration;
use crate::camera::frame::Frame;
use crate::estimate::Reason;
use crate::findings::Finding;
use crate::formats::messages::{CameraInfo, Message};
use crate::geometry::Stamp;
use crate::locator::calibration::CalibrationChoice;
use crate::setup::Setup;
use crate::setup::mount::Mount;
use std::collections::BTreeMap;

/// Where image_transport puts the CameraInfo of an image topic.
pub fn sibling_info_topic(image_topic: &str) -> String {
    let raw = image_topic.strip_suffix("/compressed").unwrap_or(image_topic);
    let folder = &raw[..raw.rfind('/').map_or(0, |slash| slash + 1)];
    format!("{folder}camera_info")
}

pub struct RigCamera {
    pub clock: CameraClock,
    calibration: CalibrationChoice,
    /// The mount at the last image.
    mount: Mount,
    /// The `frame_id` of the last image.
    image_frame: String,
    info_topic: String,
    /// That of the last CameraInfo that was taken. It may not be sent again when settings change.
    offered: Option<Calibration>,
    has_own_info: bool,
    /// By topic, the last CameraInfo that may be another camera's.
    other_infos: BTreeMap<String, CameraInfo>,
    /// Until a frame has been prepared, the mount and the calibration may be still on their way.
    is_in_use: bool,
}

impl RigCamera {
    /// The topic is only for the diagnostics to name, until a CameraInfo comes.
    pub fn new(setup: &Setup, info_topic: &str) -> Self {
        Self {
            clock: CameraClock::default(),
            calibration: CalibrationChoice::new(setup),
            mount: setup.camera.mount.clone(),
            image_frame: String::new(),
            info_topic: info_topic.into(),
            offered: None,
            has_own_info: false,
            other_infos: BTreeMap::new(),
            is_in_use: false,
        }
    }

    pub fn adopt(&mut self, old: &Setup, new: &Setup, transforms: Transforms) {
        if !new.has_clock_of(old) {
            self.clock = CameraClock::default();
        }
        if !new.has_lens_of(old) {
            self.calibration = CalibrationChoice::new(new);
            if let Some(offered) = &self.offered {
                self.calibration.offer(offered);
            }
        }
        let newest = transforms.newest(&self.image_frame).unwrap_or_default();
        let mount = transforms.mount(&new.camera, &self.image_frame, newest);
        self.mount = mount.unwrap_or_else(|| new.camera.mount.clone());
    }

    /// Takes the CameraInfo beside the images, or the one that the user has named.
    pub fn add_own_info(&mut self, topic: &str, bytes: &[u8]) {
        let Ok(info) = CameraInfo::decode(bytes) else { return };
        self.has_own_info = true;
        self.other_infos.clear();
        self.take(topic.into(), info.calibration());
    }

    /// Takes any other, which holds if it is the only one in the images' frame.
    pub fn add_other_info(&mut self, topic: &str, bytes: &[u8]) {
        if !self.has_own_info
            && let Ok(info) = CameraInfo::decode(bytes)
        {
            self.other_infos.insert(topic.into(), info);
            self.choose_info();
        }
    }

    pub fn note_image_frame(&mut self, frame: &str) {
        if self.image_frame != frame {
            self.image_frame = frame.into();
            self.choose_info();
        }
    }

    fn choose_info(&mut self) {
        let infos = self.other_infos.iter();
        let mut fitting = infos.filter(|(_, info)| info.header.frame_id == self.image_frame);
        if let Some((topic, info)) = fitting.next()
            && fitting.next().is_none()
        {
            self.take(topic.clone(), info.calibration());
        }
    }

    fn take(&mut self, topic: String, offered: Calibration) {
        self.calibration.offer(&offered);
        self.info_topic = topic;
        self.offered = Some(offered);
    }

    /// Sets the calibration and the mount up for an image in the frame `frame_id`.
    pub fn prepare(
        &mut self,
        frame: &Frame,
        frame_id: &str,
        stamp: Stamp,
        setup: &Setup,
        transforms: Transforms,
    ) -> Result<(), Reason> {
        self.is_in_use = true;
        self.calibration.adapt(frame);
        let Some(mount) = transforms.mount(&setup.camera, frame_id, stamp) else {
            return Err(Reason::NoMount(format!("{} to {frame_id}", &*transforms.frames.body)));
        };
        self.mount = mount;
        Ok(())
    }

    pub fn calibration(&self) -> &CalibrationChoice {
        &self.calibration
    }

    pub fn mount(&self) -> &Mount {
        &self.mount
    }

    pub fn info_topic(&self) -> &str {
        &self.info_topic
    }

    /// Whether it has only the built-in calibration, and no CameraInfo has come.
    pub fn lacks_info(&self) -> bool {
        !self.calibration.is_given() && self.offered.is_none()
    }

    pub fn findings(&self, transforms: Transforms) -> Vec<Finding> {
        let mut findings = Vec::new();
        if self.is_in_use {
            findings.extend(self.calibration.findings(&self.mount, &transforms.frames.body));
            if self.lacks_info() && !self.other_infos.is_empty() {
                let topics = self.other_infos.keys().cloned().collect();
                findings.push(Finding::AmbiguousInfo { topics });
            }
        }
        findings.extend(transforms.disagreement(&self.mount, &self.image_frame));
        findings
    }
}
