//! The node's command line.
//!
//! rcl's parser refuses files as people save them (a byte-order mark, `[0.01, 0]`), and forgets
//! which file a relative path was in. So the node reads its own parameter files. r2r hands rcl the
//! process's arguments, which only starting again can change: `--params-file` becomes `--config`
//! and `-p` becomes `--set`, in the same order and the same process.

use crate::error::{Context, Result, bail, error};
use crate::formats::settings::Settings;
use std::ffi::CString;
use std::os::unix::process::CommandExt;
use std::path::Path;

pub const USAGE: &str = "\
pnp_node: pose with covariance from a camera over AprilTags, as a ROS 2 node.

Usage: pnp_node [--config FILE]... [--set KEY=VALUE]...
                [--ros-args [--params-file FILE] [-p KEY:=VALUE] [-r FROM:=TO]...]

Subscribes to:
  camera/image_raw    Image, or CompressedImage on camera/image_raw/compressed
  camera/camera_info  CameraInfo, unless camera.file is set
  imu/data            Imu, to check the mount and the clock
  /tf, /tf_static     the camera's mount, unless the settings give it
  odometry/filtered   Odometry, to watch the filter downstream
  points, velocity    PointCloud2 with cloud.model, and TwistStamped with pad.enabled

Publishes:
  pnp/pose            PoseWithCovarianceStamped of base_link in map, for each frame with tags
  pnp/odometry        Odometry, which follows the floor where no tag is in view
  pnp/floor_odometry  the same, only for the frames that have no pose
  pnp/target          the landing target in base_link, with target.enabled
  pnp/pad             the landing circle in base_link, with pad.enabled
  pnp/cloud_pose      the pose from point clouds, with cloud.model
  imu/data            the autopilot's IMU, with mavlink.url
  pnp/debug_image, pnp/map, /diagnostics, and /tf if the settings ask for it

`pnp_obs settings` explains every setting.";

#[derive(Debug, Default, PartialEq)]
pub struct NodeArguments {
    /// Pairs of `--config` or `--set` and a value.
    own: Vec<String>,
    /// What is left for rcl.
    ros: Vec<String>,
    /// Some of `own` are still among the process's ROS arguments.
    moved: bool,
}

impl NodeArguments {
    pub fn parse(mut words: impl Iterator<Item = String>) -> Result<Self> {
        let mut arguments = Self::default();
        let mut for_ros = false;
        while let Some(word) = words.next() {
            let mut value = || words.next().ok_or_else(|| error!("{word} needs a value"));
            match (for_ros, word.as_str()) {
                (_, "--ros-args") | (true, "--") => for_ros = word != "--",
                (true, "--params-file") | (false, "--config") => {
                    arguments.own.extend(["--config".into(), value()?])
                }
                (true, "-p" | "--param") | (false, "--set") => {
                    arguments.own.extend(["--set".into(), value()?.replacen(":=", "=", 1)])
                }
                (true, _) => {
                    arguments.ros.push(word);
                    continue;
                }
                (false, _) => bail!("the argument {word:?} is unknown; see pnp_node --help"),
            }
            arguments.moved |= for_ros && word != "--ros-args";
        }
        Ok(arguments)
    }

    /// Replaces the process, if rcl would otherwise see parameters.
    pub fn hide_parameters_from_rcl(&self) -> Result<()> {
        if !self.moved {
            return Ok(());
        }
        let program = std::env::current_exe().about("finding pnp_node")?;
        Err(std::process::Command::new(&program)
            .args(&self.own)
            .arg("--ros-args")
            .args(&self.ros)
            .exec())
        .in_file(&program)
    }

    /// The settings for the node of this full name.
    pub fn settings(&self, node: &str) -> Result<Settings> {
        let mut settings = Settings::default();
        for pair in self.own.chunks_exact(2) {
            if pair[0] == "--config" {
                settings.load_for(Path::new(&pair[1]), Some(node))?;
                continue;
            }
            let (key, value) = pair[1]
                .split_once('=')
                .ok_or_else(|| error!("{}: write a parameter as KEY:=VALUE", pair[1]))?;
            // A key may start with the name of the node that it is for.
            match key.split_once(':') {
                Some((name, key)) if node.ends_with(&format!("/{name}")) => {
                    settings.set(key, value)?
                }
                Some(_) => {}
                None => settings.set(key, value)?,
            }
        }
        Ok(settings)
    }

    /// r2r keeps rcl's return code to itself, so after a failed start this asks rcl again.
    pub fn can_rcl_parse(&self) -> bool {
        let words = ["--ros-args"].into_iter().chain(self.ros.iter().map(String::as_str));
        let words: Vec<CString> = words.flat_map(CString::new).collect();
        let pointers: Vec<_> = words.iter().map(|word| word.as_ptr()).collect();
        // SAFETY: the words end in a NUL and outlive the call. What it allocates is left to the end
        // of the process, which follows.
        let code = unsafe {
            r2r_rcl::rcutils_reset_error();
            r2r_rcl::rcl_parse_arguments(
                pointers.len() as i32,
                pointers.as_ptr(),
                r2r_rcl::rcutils_get_default_allocator(),
                &mut r2r_rcl::rcl_get_zero_initialized_arguments(),
            )
        };
        code == r2r_rcl::RCL_RET_OK as i32
    }

    /// The rules of `-r`, in order.
    pub fn remappings(&self) -> Vec<String> {
        let rules =
            self.ros.windows(2).filter(|pair| ["-r", "--remap"].contains(&pair[0].as_str()));
        rules.map(|pair| pair[1].clone()).collect()
    }

    pub fn logs_to_rosout(&self) -> bool {
        !self.ros.iter().any(|word| word == "--disable-rosout-logs")
    }
}
