//! Each finding, with its values and its words. A message says what is wrong and then what to do.

use super::phrases::{
    CloudReason, GyroCure, LensCure, LensPart, MapOrigin, MountCure, ParentCure, ROCK_THE_VEHICLE,
    Refusal, SheetFault, TagFault, WrongParameter, early_or_late, k1_error, length, listed,
    other_turns,
};
use crate::error::{Error, counted};
use std::path::PathBuf;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Finding {
    // The stream of images.
    #[error("no image has come yet on {topic}; check the camera, the topic's name and camera.qos")]
    NoImageYet { topic: String },
    #[error("the first images are waiting for their CameraInfo or their mount")]
    ImagesWaiting,
    #[error("no image is coming: the camera has stopped")]
    CameraStopped,
    #[error(
        "the camera on {topic} is frozen: its driver sends one image again and again with new \
         stamps; restart the driver, and check the cable"
    )]
    CameraFrozen { topic: String },
    #[error("no pose: {0}")]
    NoPose(Refusal),
    #[error("some frames have no pose: {0}")]
    SomeRefused(Refusal),
    #[error("odometry is following the floor, because {0}")]
    FollowingFloor(Refusal),
    #[error(
        "the node cannot keep up, and drops {:.0}% of the frames; lower the camera's rate or \
         resolution, send mono8, or free a core for it",
        100.0 * dropped_share
    )]
    Overloaded { dropped_share: f64 },
    #[error(
        "by the gaps in the stamps, {missed} of {} frames never came; make the camera reliable, \
         leave camera.qos at auto, or send smaller images",
        missed + received
    )]
    FramesMissed { missed: u64, received: u64, is_of_whole_run: bool },
    #[error("the images' clock started again {}", counted(count, "time"))]
    ClockRestarted { count: u64 },
    #[error("the solver is stuck on one frame")]
    SolverStuck,

    // The calibration and the map.
    #[error(
        "CameraInfo is ignored, because the camera is uncalibrated (K is zero); calibrate it, or \
         set camera.file"
    )]
    Uncalibrated,
    #[error(
        "camera.rectified is set, but {calibration} has distortion and no P (projection_matrix), \
         so K stands in for it; the range is wrong unless the images were rectified to K. Give \
         the rectified images' own calibration, or use the raw images"
    )]
    NoProjection { calibration: String },
    #[error(
        "none of {} clearly belongs to the images; name their CameraInfo (--camera-info-topic, or \
         a remapping), or set camera.file (--camera)",
        listed(topics)
    )]
    AmbiguousInfo { topics: Vec<String> },
    #[error(
        "the images are {images}, but the calibration is that of {calibrated}; set camera.name"
    )]
    OtherCamerasCalibration { images: String, calibrated: String },
    #[error("the lens model does not fit the images{}; {cure}", k1_error(*radial))]
    WrongLens { radial: Option<f64>, cure: LensCure },
    #[error(
        "the residuals follow the motion, as with a rolling shutter; set camera.readout_s to \
         about {readout_s:.3}, or find it with `pnp_obs survey --camera-out`"
    )]
    RollingShutter { readout_s: f64 },
    #[error(
        "the tag size does not fit the spacing: the tags look {:+.1}% of their size in the map; \
         measure both, and correct map.file{map}",
        100.0 * excess
    )]
    WrongTagSize { excess: f64, map: MapOrigin },
    #[error(
        "tag {id} keeps disagreeing with the map ({fault}); put it right, or correct map.file \
         with `pnp_obs survey --map`{map}"
    )]
    TagDisagrees { id: u32, fault: TagFault, map: MapOrigin },
    #[error(
        "the take-off sheet (from tag {first_id} on) is {fault}, and is used as it lies until the \
         node ends; lay or print it again, or place it with `pnp_obs survey --map`"
    )]
    SheetDisagrees { first_id: u32, fault: SheetFault },
    #[error("in map.file, {0}")]
    UnknownMapKey(Error),

    // The mount, and tf.
    #[error(
        "this camera is not the Nano+'s, but has the built-in Nano+ mount; set mount.position and \
         mount.orientation, or put the images' frame under {body} on /tf_static"
    )]
    BuiltInMount { body: String },
    #[error(
        "tf does not connect the images' frame {frame} to {body}, so the built-in Nano+ mount is \
         used; add the missing transform, or set frames.body"
    )]
    CameraNotOnBody { frame: String, body: String },
    #[error(
        "the mount from {ours} differs from that of {theirs}; Kalibr's mount is relative to its \
         IMU, so unless that IMU is {body}, use the camchain that has no T_cam_imu"
    )]
    KalibrMountDiffers { ours: String, theirs: String, body: String },
    #[error(
        "the mount from {ours} differs from that of {theirs}; to follow /tf, remove \
         mount.position and mount.orientation from the settings"
    )]
    MovingMountIgnored { ours: String, theirs: String },
    #[error(
        "the mount is that of {frame}, the images' frame, but {optical} seems to be the optical \
         one; make the driver name that frame, or set mount.position and mount.orientation"
    )]
    NotOpticalFrame { frame: String, optical: String },
    #[error(
        "the mount from {origin} puts the camera {length_m:.1} m from the body; check that it is \
         in metres, or set mount.position"
    )]
    MountTooLong { origin: String, length_m: f64 },
    #[error(
        "{map} -> {odom} is not updated, because /tf has no {odom} -> {body} at the images' \
         stamps; check the odometry, its clock and frames.odom"
    )]
    NoOdomTransform { map: String, odom: String, body: String },
    #[error(
        "the frame {child} has two parents, {ours} from this node and {theirs} from another; {cure}"
    )]
    TwoParents { child: String, ours: String, theirs: String, cure: ParentCure },

    #[error(
        "more than one node broadcasts {parent} -> {child}; give each vehicle its own frames.body \
         and namespace, and let only one node on it broadcast"
    )]
    TwoBroadcasters { parent: String, child: String },

    // The IMU.
    #[error("the gyro shows the camera's mount to be {:.1}° off; {cure}", angle_rad.to_degrees())]
    WrongMount { angle_rad: f64, cure: MountCure },
    #[error(
        "gravity shows the camera's mount to be tilted by {:.1}°, unless the map is not level; \
         {cure}. Rock the vehicle over the tags to check its heading too",
        angle_rad.to_degrees()
    )]
    TiltedMount { angle_rad: f64, cure: MountCure },
    #[error(
        "the gyro shows the images' stamps to be {}; set camera.time_offset_s to {right_s:.3}",
        early_or_late(*offset_s)
    )]
    WrongClock { offset_s: f64, right_s: f64 },
    #[error(
        "the gyro shows the images' stamps to be {}, and they are being corrected; if that is the \
         same at each start, set camera.time_offset_s to {right_s:.3}, and else set camera.stamps \
         to arrival",
        early_or_late(*offset_s)
    )]
    ClockCorrected { offset_s: f64, right_s: f64 },
    #[error(
        "the images' stamps are {:.2} s {} their arrival, which cannot be right unless {}; {}set \
         camera.stamps to arrival, with the camera's latency as a negative camera.time_offset_s",
        age_s.abs(),
        if *age_s > 0.0 { "before" } else { "after" },
        if *age_s > 0.0 { "they take that long" } else { "two computers' clocks differ" },
        if *has_gyro { "rock the vehicle so that the gyro can measure it, or " } else { "" }
    )]
    StampsImplausible { age_s: f64, has_gyro: bool },
    #[error("{0}")]
    WrongGyro(GyroCure),
    #[error(
        "the images and the IMU are stamped by different clocks, {:.1} s apart; make both drivers \
         use ROS's clock, or set camera.time_offset_s to about {right_s:.2}",
        offset_s.abs()
    )]
    DifferentClocks { offset_s: f64, right_s: f64 },
    #[error(
        "the gyro does not turn as the camera does, with any mount, clock offset, unit or sign; \
         check that it is on the same vehicle, and filters the motors' vibration out"
    )]
    GyroDiffers,
    #[error(
        "the IMU's frame {frame} has no transform to {body}, so it is left out, here and by a \
         filter; put one on /tf_static"
    )]
    ImuNotOnBody { frame: String, body: String },
    #[error(
        "the IMU's topic carries messages in two frames, of which {used:?} is used and {other:?} \
         is left out; give each driver a topic of its own"
    )]
    TwoImus { used: String, other: String },
    #[error(
        "the IMU in the frame {frame:?} leaves its orientation unset (the identity, with no \
         covariance), so its tilt is not used; run an attitude filter, such as \
         imu_filter_madgwick"
    )]
    OrientationUnset { frame: String },
    #[error(
        "imu.enabled is set, but no Imu message with a rate or an orientation has come; check its \
         topic, or turn the setting off"
    )]
    NoImu,

    // The filter downstream.
    #[error("odometry/filtered rests on no pose from this node yet; do not fly on it")]
    FilterNotStarted,
    #[error(
        "odometry/filtered has rested on no pose from this node for {age_s:.1} s, and may be \
         drifting"
    )]
    FilterDrifting { age_s: f64 },
    #[error(
        "odometry/filtered has parted from the poses, by {distance_m:.2} m and {:.0}°; check that \
         the filter takes pnp/pose, and remove its pose0_rejection_threshold",
        angle_rad.to_degrees()
    )]
    FilterParted { distance_m: f64, angle_rad: f64 },

    // Point clouds. A vehicle that has no camera depends on them.
    #[error("no cloud is coming on points")]
    NoCloud { is_only_sensor: bool },
    #[error("no pose from the clouds: {reason}")]
    NoCloudPose { reason: CloudReason, is_only_sensor: bool },
    #[error("in some scans the shape does not fix {}", listed(axes))]
    AxesUnfixed { axes: Vec<&'static str> },
    #[error(
        "the model is {size:.0} units across, so it is probably in millimetres; set \
         cloud.model_unit to mm, or to m if it is that large"
    )]
    ModelInMillimetres { size: f64 },

    // The autopilot.
    #[error(
        "the link to the autopilot is down: {0}; check mavlink.url, the cable and the device's \
         permissions"
    )]
    LinkDown(Error),
    #[error(
        "no heartbeat of ArduPilot or PX4 has come on {url}; check the address, the baud rate, \
         and that this port of the autopilot speaks MAVLink 2"
    )]
    NoHeartbeat { url: String },
    #[error("the autopilot on {url} has gone silent; check its power and the cable")]
    AutopilotSilent { url: String },
    #[error("only the systems {systems:?} are heard on {url}; correct mavlink.system")]
    WrongSystem { url: String, systems: Vec<u8> },
    #[error(
        "the link carries other autopilots too, the systems {systems:?}; set mavlink.system to \
         this vehicle's"
    )]
    SeveralAutopilots { systems: Vec<u8> },
    #[error("many bytes on {url} are not MAVLink; check the baud rate and the cable")]
    LinkGarbled { url: String },
    #[error(
        "{url} does not take what is sent, so estimates are dropped; check the flow control, or \
         use a faster line"
    )]
    LinkBlocked { url: String },
    #[error(
        "{url} is too slow: it carries only {rate_hz:.1} estimates a second; use 460800 baud or \
         more"
    )]
    LinkTooSlow { url: String, rate_hz: f64 },
    #[error(
        "the autopilot is heard, but answers no request; check the wire from our transmit pin to \
         its receive pin, and turn MAVLink signing off"
    )]
    AutopilotDeaf,
    #[error(
        "the autopilot has no parameter {name}, so it cannot use what is sent; {}",
        if *is_px4 {
            "install PX4 1.14 or later"
        } else {
            "boards with 1 MB of flash need a custom build of ArduPilot that has that feature"
        }
    )]
    FirmwareLacks { name: &'static str, is_px4: bool },
    #[error(
        "the autopilot sends its IMU at {rate_hz:.0} Hz, too slowly to check the mount and the \
         clock; raise the port's baud rate or data rate, or turn mavlink.imu off"
    )]
    NoAutopilotImu { rate_hz: f64 },
    #[error("the autopilot has no position that rests on ours yet; do not take off")]
    AutopilotNotFollowing,
    #[error(
        "the autopilot's own position is {apart_m:.2} m from ours, so it is not using it; check \
         its parameters and its estimator's messages, and reboot it"
    )]
    AutopilotParted { apart_m: f64 },
    #[error("nothing is sent to the autopilot while the IMU check fails")]
    FeedWithheld,
    #[error(
        "no odometry is sent to the autopilot, because the map's z does not point up; level it \
         with `pnp_obs survey --level`"
    )]
    MapNotLevel,
    #[error(
        "nothing is sent to the autopilot, because the images' stamps are {:.2} s from \
         ROS's clock; correct the camera's driver, or set camera.stamps to arrival",
        age_s.abs()
    )]
    StampsStale { age_s: f64 },
    #[error("in the autopilot, set {}, and reboot it", listed(.0))]
    WrongParameters(Vec<WrongParameter>),
    #[error("ArduPilot has no origin, and needs one to arm in GUIDED; set mavlink.origin")]
    NoOrigin,

    // Recordings.
    #[error(
        "{}: it is cut short or damaged ({cause}); what comes before that is used",
        path.display()
    )]
    BagCutShort { path: PathBuf, cause: String },
    #[error(
        "{}: it is damaged: of {listed} messages that it lists, only {found} are there; copy it \
         again from the vehicle",
        path.display()
    )]
    MessagesMissing { path: PathBuf, listed: u64, found: u64 },
    #[error(
        "{}: a compressed message is damaged or over the limit of 256 MB, and was skipped",
        path.display()
    )]
    MessageDamaged { path: PathBuf },
    #[error(
        "{} {}; the bag files in its folder are used",
        path.display(),
        if *is_readable { "lists files that are not there" } else { "is missing or unreadable" }
    )]
    BadMetadata { path: PathBuf, is_readable: bool },
    #[error("{0}; what cannot be read is left out")]
    PartUnreadable(Error),
    #[error(
        "{}: {} cannot be read ({}); convert them to JPEG or PNG, as `heif-convert` does for HEIC",
        folder.display(),
        counted(count, "picture"),
        listed(examples)
    )]
    PicturesUnreadable { folder: PathBuf, count: usize, examples: Vec<String> },
    #[error(
        "{}: {} left out, for not starting with a stamp in whole nanoseconds and a comma",
        path.display(),
        counted(count, "row")
    )]
    RowsSkipped { path: PathBuf, count: usize },
    #[error("{} skipped: {reason}", counted(count, "frame"))]
    FramesSkipped { count: usize, reason: crate::estimate::Reason },
    #[error("{count} of the poses are damaged or not finite, and are left out")]
    PosesInvalid { count: usize },
    #[error("{}: cloud.model is set, but it has no PointCloud2 messages", path.display())]
    NoCloudTopic { path: PathBuf },
    #[error(
        "most frames have no TwistStamped or Odometry, without which the scale stays unknown; \
         record one, or set pad.radius"
    )]
    NoVelocity,

    // The truth.
    #[error("{truth} has no valid pose in {}; that counts as a gap", counted(count, "sample"))]
    TruthInvalid { truth: String, count: usize },
    #[error(
        "{truth} is frozen in mid-flight in {}; that counts as a gap",
        counted(count, "sample")
    )]
    TruthFrozen { truth: String, count: usize },
    #[error("{truth} seems to be in millimetres; pass --truth-scale 0.001")]
    TruthInMillimetres { truth: String },
    #[error(
        "there is a clock offset between the camera and the truth; add {offset_s:+.4} to \
         camera.time_offset_s, or run `pnp_obs calibrate`"
    )]
    TruthClockOffset { offset_s: f64 },
    #[error(
        "the truth covers no pose, and starts {lead_s:+.3} s from the first; if it is on another \
         clock, put the offset in camera.time_offset_s"
    )]
    TruthCoversNothing { lead_s: f64 },
    #[error(
        "the mount, or the truth's body frame, is off by {} and {:.1}°; `pnp_obs calibrate` finds \
         mount.position and mount.orientation",
        length(*shift_m),
        turn_rad.to_degrees()
    )]
    TruthBodyOff { shift_m: f64, turn_rad: f64 },
    #[error(
        "the truth's frame, against the map, is off by {} and {:.1}°; `pnp_obs calibrate` finds \
         truth.position and truth.orientation",
        length(*shift_m),
        turn_rad.to_degrees()
    )]
    TruthFrameOff { shift_m: f64, turn_rad: f64 },

    // Walks.
    #[error(
        "these views are not enough to {} {part}",
        if *was_given { "improve" } else { "estimate" }
    )]
    LensUnobserved { part: LensPart, was_given: bool },
    #[error(
        "the focal length is known only to {:.0}%, and every range with it; tilt the camera more, \
         by 30° each way",
        100.0 * sigma
    )]
    FocalUncertain { sigma: f64 },
    #[error(
        "there was not enough motion to estimate the readout time; if the shutter rolls, take a \
         video and turn faster"
    )]
    ReadoutUnobserved,
    #[error("the mount and the clock are not calibrated: {0}")]
    MountNotCalibrated(Error),
    #[error(
        "the vehicle hardly turned, or its gyro does not turn as the camera does; check that the \
         gyro is in rad/s, then {ROCK_THE_VEHICLE}"
    )]
    TurnsUnexplained,
    #[error("there was not enough motion to estimate the mount; add {}", other_turns(*axis))]
    OrientationUnobserved { axis: usize },
    #[error(
        "there was not enough motion to estimate the mount's position; add quicker and wider {}",
        other_turns(*axis)
    )]
    PositionUnobserved { axis: usize },
    #[error(
        "there was not enough motion to estimate the clock offset; change the direction of \
         turning more often"
    )]
    ClockUnobserved,
    #[error(
        "the images' stamps are {}, which will differ at the driver's next start, so the settings \
         stamp them by their arrival less {:.0} ms; record the walk on the vehicle's own computer",
        early_or_late(*offset_s),
        latency_s * 1e3
    )]
    StampsReplaced { offset_s: f64, latency_s: f64 },
    #[error("the IMU gives no acceleration, so measure mount.position with a ruler")]
    NoAccelerometer,
}
