//! What each finding is: its id, how bad it is, and the setting that cures it. Ids never change.

use super::messages::Finding;
use super::phrases::MountCure;
use crate::inertial::harm::Harm;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Severity {
    Warn,
    /// No vehicle should fly like this.
    Error,
}

/// The list that a finding goes in, in the diagnostics and in summary.json.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    /// The data has shown a mistake in the set-up.
    Advice,
    /// Something may make poses wrong, or has been left out.
    Warning,
    /// What is happening just now.
    State,
    /// The same, of the link to the autopilot.
    Link,
}

#[derive(Clone, Copy, Debug)]
pub struct FindingKind {
    pub id: &'static str,
    pub severity: Severity,
    pub group: Group,
    pub setting: Option<&'static str>,
}

impl FindingKind {
    fn error(self) -> Self {
        self.error_if(true)
    }

    fn error_if(self, is_error: bool) -> Self {
        Self { severity: if is_error { Severity::Error } else { Severity::Warn }, ..self }
    }

    fn cured_by(self, setting: &'static str) -> Self {
        Self { setting: Some(setting), ..self }
    }
}

fn advice(id: &'static str) -> FindingKind {
    FindingKind { id, severity: Severity::Warn, group: Group::Advice, setting: None }
}

fn warning(id: &'static str) -> FindingKind {
    FindingKind { group: Group::Warning, ..advice(id) }
}

fn state(id: &'static str) -> FindingKind {
    FindingKind { group: Group::State, ..advice(id) }
}

fn link(id: &'static str) -> FindingKind {
    FindingKind { group: Group::Link, ..advice(id) }
}

impl Finding {
    pub fn kind(&self) -> FindingKind {
        match self {
            Self::NoImageYet { .. } => state("no_image_yet"),
            Self::ImagesWaiting => state("images_waiting"),
            Self::CameraStopped => state("camera_stopped").error(),
            Self::CameraFrozen { .. } => state("camera_frozen").error(),
            Self::NoPose(_) => state("no_pose").error(),
            Self::SomeRefused(_) => state("some_frames_refused"),
            Self::FollowingFloor(_) => state("following_floor"),
            Self::Overloaded { .. } => state("overloaded"),
            Self::FramesMissed { is_of_whole_run, .. } => {
                let group = if *is_of_whole_run { Group::Warning } else { Group::State };
                FindingKind { group, ..state("frames_missed").cured_by("camera.qos") }
            }
            Self::ClockRestarted { .. } => warning("clock_restarted"),
            Self::SolverStuck => state("solver_stuck").error(),

            Self::Uncalibrated => warning("uncalibrated").cured_by("camera.file"),
            Self::NoProjection { .. } => warning("no_projection").cured_by("camera.file"),
            Self::AmbiguousInfo { .. } => warning("ambiguous_camera_info").cured_by("camera.file"),
            Self::OtherCamerasCalibration { .. } => warning("other_camera").cured_by("camera.name"),
            Self::WrongLens { .. } => advice("wrong_lens").cured_by("camera.rectified"),
            Self::RollingShutter { .. } => advice("rolling_shutter").cured_by("camera.readout_s"),
            Self::WrongTagSize { .. } => advice("wrong_tag_size").cured_by("map.file"),
            Self::TagDisagrees { .. } => advice("tag_disagrees").cured_by("map.file"),
            Self::SheetDisagrees { .. } => advice("sheet_disagrees").cured_by("map.file"),
            Self::UnknownMapKey(_) => warning("unknown_map_key").cured_by("map.file"),

            Self::BuiltInMount { .. } => warning("built_in_mount").cured_by("mount.position"),
            Self::CameraNotOnBody { .. } => warning("camera_not_on_body").cured_by("frames.body"),
            Self::KalibrMountDiffers { .. } => warning("kalibr_mount").cured_by("camera.file"),
            Self::MovingMountIgnored { .. } => warning("moving_mount").cured_by("mount.position"),
            Self::NotOpticalFrame { .. } => advice("not_optical").cured_by("mount.orientation"),
            Self::MountTooLong { .. } => advice("mount_too_long").cured_by("mount.position"),
            Self::NoOdomTransform { .. } => warning("no_odom_transform").cured_by("frames.odom"),
            Self::TwoBroadcasters { .. } => warning("two_broadcasters").cured_by("frames.body"),
            Self::TwoParents { .. } => warning("two_parents"),

            Self::WrongMount { angle_rad, cure } => {
                mount_fault(advice("wrong_mount"), *angle_rad, cure)
            }
            Self::TiltedMount { angle_rad, cure } => {
                mount_fault(advice("tilted_mount"), *angle_rad, cure)
            }
            Self::WrongClock { offset_s, .. } => advice("wrong_clock")
                .error_if(Harm::of_delay(*offset_s) > Harm::Slight)
                .cured_by("camera.time_offset_s"),
            Self::ClockCorrected { .. } => {
                advice("clock_corrected").cured_by("camera.time_offset_s")
            }
            Self::StampsImplausible { .. } => {
                advice("stamps_implausible").cured_by("camera.stamps")
            }
            Self::WrongGyro(_) => advice("wrong_gyro"),
            Self::DifferentClocks { .. } => {
                advice("different_clocks").error().cured_by("camera.time_offset_s")
            }
            Self::GyroDiffers => warning("gyro_differs"),
            Self::ImuNotOnBody { .. } => warning("imu_not_on_body"),
            Self::TwoImus { .. } => warning("two_imus"),
            Self::OrientationUnset { .. } => warning("orientation_unset").cured_by("imu.enabled"),
            Self::NoImu => warning("no_imu").cured_by("imu.enabled"),

            Self::FilterNotStarted => state("filter_not_started"),
            Self::FilterDrifting { .. } => state("filter_drifting"),
            Self::FilterParted { .. } => state("filter_parted").error(),

            Self::NoCloud { is_only_sensor } => state("no_cloud").error_if(*is_only_sensor),
            Self::NoCloudPose { is_only_sensor, .. } => {
                state("no_cloud_pose").error_if(*is_only_sensor)
            }
            Self::AxesUnfixed { .. } => warning("axes_unfixed"),
            Self::ModelInMillimetres { .. } => warning("model_unit").cured_by("cloud.model_unit"),

            Self::LinkDown(_) => link("link_down").error().cured_by("mavlink.url"),
            Self::NoHeartbeat { .. } => link("no_heartbeat").error().cured_by("mavlink.url"),
            Self::AutopilotSilent { .. } => link("autopilot_silent").error(),
            Self::WrongSystem { .. } => link("wrong_system").error().cured_by("mavlink.system"),
            Self::SeveralAutopilots { .. } => link("several_autopilots").cured_by("mavlink.system"),
            Self::LinkGarbled { .. } => link("link_garbled").cured_by("mavlink.url"),
            Self::LinkBlocked { .. } => link("link_blocked"),
            Self::LinkTooSlow { .. } => link("link_too_slow").cured_by("mavlink.url"),
            Self::AutopilotDeaf => link("autopilot_deaf").error(),
            Self::FirmwareLacks { .. } => link("firmware_lacks").error(),
            Self::NoAutopilotImu { .. } => link("no_autopilot_imu").cured_by("mavlink.imu"),
            Self::AutopilotNotFollowing => link("autopilot_not_following"),
            Self::AutopilotParted { .. } => link("autopilot_parted").error(),
            Self::FeedWithheld => link("feed_withheld").error(),
            Self::MapNotLevel => link("map_not_level").error().cured_by("map.file"),
            Self::StampsStale { .. } => link("stamps_stale").error().cured_by("camera.stamps"),
            Self::WrongParameters(_) => link("wrong_parameters"),
            Self::NoOrigin => link("no_origin").cured_by("mavlink.origin"),

            Self::BagCutShort { .. } => warning("bag_cut_short"),
            Self::MessagesMissing { .. } => warning("messages_missing"),
            Self::MessageDamaged { .. } => warning("message_damaged"),
            Self::BadMetadata { .. } => warning("bad_metadata"),
            Self::PartUnreadable(_) => warning("part_unreadable"),
            Self::PicturesUnreadable { .. } => warning("pictures_unreadable"),
            Self::RowsSkipped { .. } => warning("rows_skipped"),
            Self::FramesSkipped { .. } => warning("frames_skipped"),
            Self::PosesInvalid { .. } => warning("poses_invalid"),
            Self::NoCloudTopic { .. } => warning("no_cloud_topic").cured_by("cloud.model"),
            Self::NoVelocity => warning("no_velocity").cured_by("pad.radius"),

            Self::TruthInvalid { .. } => warning("truth_invalid"),
            Self::TruthFrozen { .. } => warning("truth_frozen"),
            Self::TruthInMillimetres { .. } => advice("truth_in_millimetres"),
            Self::TruthClockOffset { .. } => advice("truth_clock").cured_by("camera.time_offset_s"),
            Self::TruthCoversNothing { .. } => {
                advice("truth_covers_nothing").cured_by("camera.time_offset_s")
            }
            Self::TruthBodyOff { .. } => advice("truth_body_off").cured_by("mount.position"),
            Self::TruthFrameOff { .. } => advice("truth_frame_off").cured_by("truth.position"),

            Self::LensUnobserved { .. } => advice("lens_unobserved"),
            Self::FocalUncertain { .. } => advice("focal_uncertain"),
            Self::ReadoutUnobserved => advice("readout_unobserved"),
            Self::MountNotCalibrated(_) => warning("mount_not_calibrated"),
            Self::TurnsUnexplained => advice("turns_unexplained"),
            Self::OrientationUnobserved { .. } => advice("orientation_unobserved"),
            Self::PositionUnobserved { .. } => advice("position_unobserved"),
            Self::ClockUnobserved => advice("clock_unobserved"),
            Self::StampsReplaced { .. } => warning("stamps_replaced"),
            Self::NoAccelerometer => advice("no_accelerometer").cured_by("mount.position"),
        }
    }

    /// Whether both say the same of the same thing, though perhaps with other figures.
    pub fn repeats(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::TagDisagrees { id, .. }, Self::TagDisagrees { id: other, .. }) => id == other,
            (Self::NoPose(one), Self::NoPose(other))
            | (Self::SomeRefused(one), Self::SomeRefused(other))
            | (Self::FollowingFloor(one), Self::FollowingFloor(other)) => {
                one.reason.name() == other.reason.name()
            }
            _ => self.kind().id == other.kind().id,
        }
    }
}

fn mount_fault(kind: FindingKind, angle_rad: f64, cure: &MountCure) -> FindingKind {
    let kind = kind.error_if(Harm::of_turn(angle_rad) > Harm::Slight);
    match cure {
        MountCure::Orientation(_) => kind.cured_by("mount.orientation"),
        MountCure::OtherAdviceFirst | MountCure::Calibrate | MountCure::Transform => kind,
    }
}
