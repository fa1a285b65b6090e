//! One camera's way from a frame to a pose, and the checks of that camera's set-up.

use super::images::DecodedImage;
use super::imu_check::ImuCheck;
use super::ports::{Capture, Clearance};
use super::repeats::Repeats;
use super::stamps::{Order, Stamps};
use super::status::Status;
use crate::advice::Advisor;
use crate::camera::Camera;
use crate::error::Result;
use crate::estimate::covariance::CovarianceOptions;
use crate::estimate::{Conditions, Inertial, Reason};
use crate::findings::phrases::Refusal;
use crate::geometry::{Pose, Stamp};
use crate::locator::tags::TagLocator;
use crate::rig::Rig;
use crate::rig::inertial::MountedImu;
use crate::setup::Setup;
use crate::setup::mount::Mount;

pub struct Channel {
    stamps: Stamps,
    repeats: Repeats,
    tags: TagLocator,
    advisor: Advisor,
    imu_check: ImuCheck,
    /// The fixed mount that the IMU check is about.
    checked_mount: Option<Mount>,
}

impl Channel {
    pub fn new(setup: &Setup) -> Result<Self> {
        Ok(Self {
            stamps: Stamps::default(),
            repeats: Repeats::default(),
            tags: TagLocator::new(setup)?,
            advisor: Advisor::default(),
            imu_check: ImuCheck::default(),
            checked_mount: None,
        })
    }

    pub fn adopt(&mut self, old: &Setup, new: &Setup) -> Result<()> {
        let sees_alike =
            new.has_map_of(old) && new.has_lens_of(old) && new.readout() == old.readout();
        if !sees_alike {
            self.advisor = Advisor::default();
        }
        if !sees_alike || !new.has_clock_of(old) || new.camera.mount != old.camera.mount {
            self.imu_check = ImuCheck::default();
        }
        self.tags.adopt(old, new)
    }

    /// Replaces what a panic may have left half changed. The IMU check's verdict stands.
    pub fn recover(&mut self, setup: &Setup) -> Result<()> {
        self.advisor = Advisor::default();
        self.tags = TagLocator::new(setup)?;
        Ok(())
    }

    /// Checks an image and its stamp, and sets the `rig` up for it.
    pub fn admit<'a>(
        &mut self,
        image: &'a DecodedImage,
        rig: &mut Rig,
    ) -> Result<Capture<'a>, Reason> {
        let frame = match &image.content {
            Ok(grey) => grey.frame(),
            Err(error) => return Err(Reason::BadImage(error.to_string())),
        };
        let header = &image.header;
        let order = self.stamps.admit(header.stamp()).map_err(Reason::BadStamp)?;
        let has_restarted = order == Order::Restarted;
        if has_restarted {
            self.tags.restart(None);
            self.repeats = Repeats::default();
        }
        let camera_stamp = rig.camera_stamp(header);
        let stamp = rig.camera.clock.corrected(camera_stamp);
        rig.prepare(&frame, &header.frame_id, stamp)?;
        let mount = rig.camera.mount();
        if !mount.moves() && self.checked_mount.as_ref() != Some(mount) {
            self.imu_check = ImuCheck::default();
            self.checked_mount = Some(mount.clone());
        }
        let gyro = rig.imu().filter(|_| !mount.moves()).and_then(|imu| imu.rate(stamp));
        self.repeats.admit(&frame, camera_stamp, gyro.map(|rate| rate.norm()))?;
        let body_from_camera = mount.body_from_sensor;
        Ok(Capture {
            place: image.place,
            header,
            frame,
            camera_stamp,
            stamp,
            body_from_camera,
            has_restarted,
        })
    }

    pub fn check_clock(
        &mut self,
        capture: &Capture,
        setup: &Setup,
        rig: &Rig,
        now: Stamp,
    ) -> Clearance {
        self.imu_check.note_image(capture, rig, now);
        self.imu_check.clearance(setup)
    }

    /// They cover whatever the IMU has shown to be wrong.
    pub fn covariance_options(&self, capture: &Capture, setup: &Setup) -> CovarianceOptions {
        let known_error = self.imu_check.known_error(capture.camera_stamp);
        setup.covariance_options(&capture.body_from_camera, known_error)
    }

    /// Through a wrong mount or clock, the IMU would mislead.
    pub fn inertial(&self, capture: &Capture, rig: &Rig) -> Inertial {
        if self.imu_check.is_sound() { rig.inertial(capture.stamp) } else { Inertial::default() }
    }

    /// The IMU, unless its check has found something wrong.
    pub fn sound_imu<'a>(&self, rig: &'a Rig) -> Option<MountedImu<'a>> {
        rig.imu().filter(|_| self.imu_check.is_sound())
    }

    /// After it, [`Channel::tags`] has what was seen.
    pub fn locate(
        &mut self,
        capture: &Capture,
        camera: &Camera,
        conditions: &Conditions,
        setup: &Setup,
    ) -> Result<(), Refusal> {
        match self.tags.locate(&capture.frame, camera, conditions) {
            Ok(_) => Ok(()),
            Err(reason) => Err(self.tags.refusal(reason, setup.map_origin())),
        }
    }

    /// Takes the last pose back, because the odometry has the body here.
    pub fn overrule(&mut self, capture: &Capture, map_from_body: &Pose) -> Refusal {
        let observation = self.tags.observation();
        let id = observation.tag_ids().next().unwrap_or_default();
        let apart = observation.map_from_body.translation.vector - map_from_body.translation.vector;
        self.tags.restart(Some(&(map_from_body * capture.body_from_camera)));
        Refusal::unsolved(Reason::LoneTagDisagrees(id, apart.norm()))
    }

    pub fn tags(&self) -> &TagLocator {
        &self.tags
    }

    /// Learns what the last pose shows of the set-up. It comes last, since nothing waits for it.
    pub fn review(
        &mut self,
        capture: &Capture,
        camera: &Camera,
        setup: &Setup,
        rig: &mut Rig,
        now: Stamp,
    ) {
        let stamp = capture.camera_stamp;
        let observation = self.tags.observation();
        self.advisor.fade_until(stamp);
        self.advisor.note(observation, rig.camera.calibration(), self.tags.map());
        self.imu_check.note_pose(observation.sample(stamp), setup, rig, now);
        let is_followed = setup.config.camera.follow_clock;
        rig.camera.clock.correct_by(if is_followed {
            self.imu_check.clock_correction()
        } else {
            0
        });
        if self.advisor.camera_and_size_fit(setup) {
            self.tags.inspect(&capture.frame, camera, stamp);
        }
    }

    /// Whether the lens, the shutter and the tags' size are above suspicion.
    pub fn camera_fits(&self, setup: &Setup) -> bool {
        self.advisor.camera_and_size_fit(setup)
    }

    pub fn clock_restarts(&self) -> u64 {
        self.stamps.restarts
    }

    pub fn report(&mut self, setup: &Setup, rig: &Rig, status: &mut Status) {
        self.imu_check.note_time(rig, status.time);
        let camera_fits = self.camera_fits(setup);
        let misplaced =
            if camera_fits { self.tags.findings(setup.map_origin()) } else { Vec::new() };
        let mut advice = self.advisor.findings(setup, rig.camera.calibration());
        advice.retain(|finding| !misplaced.iter().any(|other| other.repeats(finding)));
        status.findings.extend(misplaced);
        status.findings.extend(advice);
        status.add("clock_restarts", self.stamps.restarts);
        self.imu_check.report(setup, rig, camera_fits, status);
    }
}
