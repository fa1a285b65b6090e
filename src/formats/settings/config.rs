//! Every setting, with its type, default, range and description. Parameter files, the node's
//! descriptors and config/pnp.yaml all come from here.

use super::declare::declare;
use super::types::{Choice, CovarianceMatrix, File, FrameName, OptionalFrameName, Orientation};
use super::url::Url;
use crate::geometry::Pose;
use crate::geometry::covariance::Angles;
use crate::map::family::Family;
use crate::nanoplus;

declare! {
    camera: CameraConfig {
        /// Calibration: ROS camera YAML, Kalibr camchain or OpenCV FileStorage. It wins over
        /// CameraInfo, which wins over the built-in Nano+ camera (used only for 376x240 images).
        file: File = None;
        /// Which camera of a Kalibr camchain, and of a bag or folder that has several. Empty takes
        /// the first.
        name: String = String::new();
        /// The images are already rectified: use P and no distortion.
        rectified: bool = false;
        /// The images are the calibrated ones, scaled up or down whole, with no cropping.
        scaled: bool = false;
        /// A rolling shutter's seconds from the first row to the last, negative if it reads upward.
        /// The stamp is the middle row's. At 0, that of a file from `pnp_obs survey` is used.
        readout_s: f64 = 0.0, within(-1.0, 1.0);
        /// Seconds added to each image's stamp. At 0, a Kalibr file's timeshift_cam_imu is used.
        time_offset_s: f64 = 0.0, within(-4e9, 4e9);
        /// driver takes the images' own stamps. arrival stamps each image when it reaches the node,
        /// and time_offset_s is then the camera's latency, as a negative number.
        stamps: StampSource = StampSource::Driver;
        /// Correct the stamps while running, once a gyro has shown time_offset_s to be wrong.
        follow_clock: bool = true;
        /// raw, compressed, or auto for both. Choose raw on board, or the driver compresses for
        /// nothing.
        transport: Transports = Transports::Auto, only_at_start();
        /// auto is reliable where the camera offers it, which loses no large frames, and else
        /// best_effort. reliable and best_effort insist.
        qos: Qos = Qos::Auto, only_at_start();
    }
    mount: MountConfig {
        /// The camera's optical frame (x right, y down, z forward) in the body frame, in metres.
        /// While the mount is at these Nano+ values, a Kalibr file's is used, or else tf's.
        position: [f64; 3] = nanoplus::MOUNT_POSITION, within(-1e3, 1e3);
        /// Its quaternion x, y, z, w; or its roll, pitch and yaw in radians.
        orientation: Orientation = Orientation(nanoplus::MOUNT_ORIENTATION);
    }
    map: MapConfig {
        /// A grid, a tag list, Kalibr's aprilgrid.yaml, an apriltag_ros bundle, a WPILib field or a
        /// Clover map. Empty is the Nano+ mat.
        file: File = None;
        /// For a file that names no family: tag36h11, tag25h9, tag16h5, tagCircle21h7,
        /// tagCircle49h12, tagStandard41h12, tagStandard52h13, tagCustom48h12, tag36h11_border2,
        /// aprilgrid, or one of OpenCV's ArUco dictionaries, such as DICT_4X4_50 or
        /// DICT_ARUCO_ORIGINAL; or the .yml file of a custom one.
        family: &'static Family = Family::tag36h11();
        /// Side of the black square in metres, for a file that gives no size.
        tag_size: f64 = 0.0, within(0.0, 1e6);
        /// Which bundle of an apriltag_ros file that has several.
        bundle: String = String::new();
        /// apriltag, or opencv if AprilTags were printed from OpenCV's bitmaps, which are upside
        /// down. A Clover map and ArUco markers are always opencv.
        upright: Upright = Upright::AprilTag;
        /// The tags are white where they are usually black, and black around.
        inverted: bool = false;
    }
    tracking: TrackingConfig {
        /// Look for tags where the last poses predict them. false searches every frame whole, more
        /// slowly.
        enabled: bool = true;
    }
    odometry: OdometryConfig {
        /// Publish pnp/odometry: the pose with a velocity, from the floor's texture where no tag is
        /// in view.
        enabled: bool = true;
    }
    search: SearchConfig {
        /// How a frame is searched when tracking fails. quick uses our own detector, and runs
        /// libapriltag on a small part of some frames. libapriltag runs that library alone on the
        /// whole frame, which is slower.
        method: SearchMethod = SearchMethod::Quick;
    }
    covariance: CovarianceConfig {
        /// adaptive estimates the covariance from each frame; fixed always publishes
        /// covariance.fixed.
        mode: CovarianceMode = CovarianceMode::Adaptive;
        /// rpy is roll, pitch and yaw, for robot_localization.
        /// world is small rotations about the map's axes, for tf2 and MAVROS.
        angles: Angles = Angles::Rpy;
        /// Add the uncertainty of the lens, the map, the mount and the clock, from the standard
        /// deviations under `doubt`. A file or flag that sets covariance.floor, and not this, turns
        /// it off.
        setup: bool = true;
        /// Standard deviations (m and rad) that are added to every pose, for errors that are not
        /// modelled.
        floor: [f64; 6] = [0.0; 6], within(0.0, 1e6);
        /// Factors on the standard deviations that are estimated from the frame's own residuals.
        scale: [f64; 6] = [1.0; 6], within(1e-6, 1e6);
        /// One or two tags leave too few residuals to estimate their errors from. This error, in
        /// pixels, is assumed in their shape instead.
        lone_tag_px: f64 = 0.04, within(0.0, 1e6);
        /// The error assumed in the size of a tag that is alone in view, as a share of it. A part
        /// of it is assumed in the shape too.
        lone_tag_size: f64 = 0.01, within(0.0, 1e6);
        /// The covariance of the fixed mode, row-major over x, y, z, roll, pitch, yaw.
        fixed: CovarianceMatrix = CovarianceMatrix::diagonal([4e-4, 4e-4, 4e-4, 3e-4, 3e-4, 1e-4]);
    }
    doubt: UncertaintyConfig {
        /// These are the standard deviations of an ordinary set-up. `pnp_obs calibrate` measures
        /// yours, and the files of `pnp_obs survey` bring their own. This one is of the focal
        /// length, as a share of it.
        focal: f64 = 0.003, within(0.0, 1.0);
        /// Of the image's centre, in pixels.
        centre_px: f64 = 1.5, within(0.0, 1e4);
        /// Of the first coefficient of radial distortion.
        distortion: f64 = 0.005, within(0.0, 10.0);
        /// Of where each tag lies in its own plane, in metres.
        placement_m: f64 = 0.001, within(0.0, 100.0);
        /// Of how far each tag lies out of that plane, in metres.
        flatness_m: f64 = 0.001, within(0.0, 100.0);
        /// Of the whole map's scale about its middle, as a share.
        map_scale: f64 = 0.002, within(0.0, 1.0);
        /// Of the mount's position along each axis, in metres.
        mount_m: f64 = 0.005, within(0.0, 100.0);
        /// Of the mount's orientation about each axis, in radians.
        mount_rad: f64 = 0.009, within(0.0, 10.0);
        /// Of the stamp, in seconds. It counts times the speed.
        clock_s: f64 = 0.003, within(0.0, 100.0);
        /// The length of the exposure in seconds, if the stamp may mark any moment of it; else 0.
        exposure_s: f64 = 0.005, within(0.0, 100.0);
    }
    imu: ImuConfig {
        /// Let the tilt in the orientation of imu/data choose between a lone tag's two mirrored
        /// poses. The map's z must point up. Its gyro then also helps the odometry and a rolling
        /// shutter. The mount and the clock are checked against the IMU whatever this says.
        enabled: bool = false;
        /// The standard deviation of that tilt about each axis, in radians.
        tilt_sigma_rad: f64 = 0.035, within(1e-4, 1.0);
    }
    limits: LimitsConfig {
        /// No pose is given when the frame's own standard deviation of position is above this.
        max_sigma_m: f64 = 0.25, within(1e-6, 1e6);
    }
    frames: FramesConfig {
        /// The frame that the tags and the poses are in.
        map: FrameName = FrameName("map".into());
        /// The frame whose pose is published.
        body: FrameName = FrameName("base_link".into());
        /// Set it if something else broadcasts odom -> base_link. The node then broadcasts map ->
        /// odom, and never map -> base_link.
        odom: OptionalFrameName = FrameName(String::new());
    }
    tf: TfConfig {
        /// Broadcast map -> base_link. Leave it off when a filter does.
        publish: bool = false;
        /// Broadcast each used tag's own pose in the image's frame, as FAMILY:ID.
        tags: bool = false;
        /// map -> odom is stamped this many seconds ahead, so that a lookup at the present time
        /// succeeds.
        tolerance_s: f64 = 0.2, within(0.0, 10.0);
    }
    target: TargetConfig {
        /// Publish one point of the map in the body frame, on pnp/target, even when the pose is too
        /// uncertain.
        enabled: bool = false;
        /// That point, in metres.
        position: [f64; 3] = [0.0; 3], within(-1e8, 1e8);
    }
    mavlink: MavlinkConfig {
        /// The autopilot: serial:DEVICE:BAUD, or udpin:, udpout: or tcpout: with HOST:PORT. Empty
        /// opens nothing.
        url: Option<Url> = None, only_at_start();
        /// Send the odometry as ODOMETRY. Turn it off to fly on GPS.
        odometry: bool = true, only_at_start();
        /// Send the target as LANDING_TARGET. It needs target.enabled.
        target: bool = false, only_at_start();
        /// Publish the autopilot's IMU on imu/data. Turn it off if another IMU is published there.
        imu: bool = true, only_at_start();
        /// The latitude and longitude (degrees) and the altitude (metres) of the map's origin, for
        /// an autopilot that has no origin yet. With zeros, none is sent.
        origin: [f64; 3] = [0.0; 3], within(-1e4, 1e4), only_at_start();
        /// The autopilot's system id, if the link carries several. At 0, the first that is heard is
        /// taken.
        system: u8 = 0, within(0.0, 255.0), only_at_start();
    }
    pad: PadConfig {
        /// Look for a landing circle too, and publish it on pnp/pad.
        enabled: bool = false, only_at_start();
        /// Its outer radius in metres, or 0 if it is unknown.
        radius: f64 = 0.0, within(0.0, 1e6);
        /// Standard deviations of the linear (m/s) and angular (rad/s) velocity that its filter is
        /// given.
        velocity_sigma: [f64; 2] = [0.02, 0.01], within(1e-6, 1e6);
    }
    cloud: CloudConfig {
        /// A PLY, PCD or STL file in the map's frame. With one, PointCloud2 on points gives
        /// pnp/cloud_pose.
        model: File = None, only_at_start();
        /// Its unit: m, cm, mm or in. unknown is taken as metres, with a warning if its size
        /// suggests millimetres.
        model_unit: Unit = Unit::Unknown, only_at_start();
        /// A model with no normals is thinned to about so many points.
        model_points: usize = 12000, within(100.0, 1e7);
        /// A scan is sampled to so many.
        scan_points: usize = 4000, within(100.0, 1e7);
        /// No pose is given when a smaller share of a scan lies on the model. Among other objects,
        /// only the points within the model's bounds are counted.
        min_overlap: f64 = 0.5, within(0.0, 1.0);
        /// The body's position in the map for the first scan, if no tag has given one.
        start_position: [f64; 3] = [0.0; 3], within(-1e8, 1e8);
        /// Its quaternion x, y, z, w; or its roll, pitch and yaw in radians.
        start_orientation: Orientation = Orientation([0.0, 0.0, 0.0, 1.0]);
        /// The sensor's position in the body frame. While this and the next are unset, /tf_static's
        /// is used.
        position: [f64; 3] = [0.0; 3], within(-1e3, 1e3);
        /// Its quaternion x, y, z, w; or its roll, pitch and yaw in radians.
        orientation: Orientation = Orientation([0.0, 0.0, 0.0, 1.0]);
        /// Standard deviations (m and rad) of that mount. `covariance.setup` switches them.
        mount_doubt: [f64; 2] = [0.005, 0.009], within(0.0, 10.0);
        /// It also switches the next four. This is the standard deviation of a depth camera's
        /// scale, as a share of it.
        scale_doubt: f64 = 0.003, within(0.0, 1.0);
        /// That of its smooth bending of a scan, in metres at a range of 1 m. It grows with the
        /// square of the range.
        bend_doubt: f64 = 0.0012, within(0.0, 1.0);
        /// That of an offset in all the ranges of a lidar.
        range_doubt_m: f64 = 0.01, within(0.0, 10.0);
        /// How long a lidar's sweep takes, if its points have no times.
        sweep_s: f64 = 0.1, within(0.0, 10.0);
        /// Seconds added to each cloud's stamp.
        time_offset_s: f64 = 0.0, within(-4e9, 4e9);
        /// Factors on the registration's standard deviations. `pnp_obs calibrate` finds them, and
        /// the floor.
        scale: [f64; 6] = [1.0; 6], within(1e-6, 1e6);
        /// Standard deviations (m and rad) added after that.
        floor: [f64; 6] = [0.0; 6], within(0.0, 1e6);
    }
    truth: TruthConfig {
        /// The motion capture frame in the map frame. Only replay, evaluate, calibrate and survey
        /// use it.
        position: [f64; 3] = [0.0; 3], within(-1e8, 1e8);
        /// Its quaternion x, y, z, w; or its roll, pitch and yaw in radians.
        orientation: Orientation = Orientation([0.0, 0.0, 0.0, 1.0]);
        /// Standard deviations (m and rad) of the truth's own noise, which NEES allows for.
        noise: [f64; 6] = [0.0; 6], within(0.0, 1e6);
    }
}

impl MountConfig {
    pub fn pose(&self) -> Pose {
        self.orientation.at(self.position)
    }
}

impl TruthConfig {
    pub fn pose(&self) -> Pose {
        self.orientation.at(self.position)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StampSource {
    Driver,
    Arrival,
}

impl Choice for StampSource {
    const NAMES: &[(&str, Self)] = &[("driver", Self::Driver), ("arrival", Self::Arrival)];
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Transports {
    Auto,
    Raw,
    Compressed,
}

impl Choice for Transports {
    const NAMES: &[(&str, Self)] =
        &[("auto", Self::Auto), ("raw", Self::Raw), ("compressed", Self::Compressed)];
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Qos {
    Auto,
    BestEffort,
    Reliable,
}

impl Choice for Qos {
    const NAMES: &[(&str, Self)] =
        &[("auto", Self::Auto), ("best_effort", Self::BestEffort), ("reliable", Self::Reliable)];
}

/// Whose bitmaps a map's tags were printed from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Upright {
    AprilTag,
    OpenCv,
}

impl Choice for Upright {
    const NAMES: &[(&str, Self)] = &[("apriltag", Self::AprilTag), ("opencv", Self::OpenCv)];
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CovarianceMode {
    Adaptive,
    Fixed,
}

impl Choice for CovarianceMode {
    const NAMES: &[(&str, Self)] = &[("adaptive", Self::Adaptive), ("fixed", Self::Fixed)];
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SearchMethod {
    Quick,
    LibAprilTag,
}

impl Choice for SearchMethod {
    const NAMES: &[(&str, Self)] = &[("quick", Self::Quick), ("libapriltag", Self::LibAprilTag)];
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unit {
    Unknown,
    Metre,
    Centimetre,
    Millimetre,
    Inch,
}

impl Unit {
    pub fn metres(self) -> f64 {
        match self {
            Self::Unknown | Self::Metre => 1.0,
            Self::Centimetre => 0.01,
            Self::Millimetre => 0.001,
            Self::Inch => 0.0254,
        }
    }
}

impl Choice for Unit {
    const NAMES: &[(&str, Self)] = &[
        ("unknown", Self::Unknown),
        ("m", Self::Metre),
        ("cm", Self::Centimetre),
        ("mm", Self::Millimetre),
        ("in", Self::Inch),
    ];
}

impl Choice for Angles {
    const NAMES: &[(&str, Self)] = &[("rpy", Self::Rpy), ("world", Self::World)];
}
