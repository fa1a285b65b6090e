//! Writes a rosbag2 folder in MCAP. It appears under its name only once it is whole.

use crate::error::{Context, Result, bail};
use crate::formats::messages::Message;
use crate::formats::staging::{folder_for, temporary, unwritable};
use crate::geometry::Stamp;
use serde_json::json;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::BufWriter;
use std::path::{Path, PathBuf};
use tempfile::TempDir;

/// The topics of the bags that we write.
pub const IMAGE_TOPIC: &str = "/camera/image_raw";
pub const INFO_TOPIC: &str = "/camera/camera_info";
pub const TRUTH_TOPIC: &str = "/vicon/pose";
pub const IMU_TOPIC: &str = "/imu/data";
pub const VELOCITY_TOPIC: &str = "/velocity";
pub const STATIC_TF_TOPIC: &str = "/tf_static";
pub const CAMERA_FRAME: &str = "camera";

/// The fields of each type that we write, and of the types within them.
const DEFINITIONS: [(&str, &str); 16] = [
    (
        "sensor_msgs/Image",
        "std_msgs/Header header;uint32 height;uint32 width;string encoding;uint8 \
         is_bigendian;uint32 step;uint8[] data",
    ),
    (
        "sensor_msgs/CameraInfo",
        "std_msgs/Header header;uint32 height;uint32 width;string distortion_model;float64[] \
         d;float64[9] k;float64[9] r;float64[12] p;uint32 binning_x;uint32 \
         binning_y;sensor_msgs/RegionOfInterest roi",
    ),
    (
        "sensor_msgs/Imu",
        "std_msgs/Header header;geometry_msgs/Quaternion orientation;float64[9] \
         orientation_covariance;geometry_msgs/Vector3 angular_velocity;float64[9] \
         angular_velocity_covariance;geometry_msgs/Vector3 linear_acceleration;float64[9] \
         linear_acceleration_covariance",
    ),
    ("tf2_msgs/TFMessage", "geometry_msgs/TransformStamped[] transforms"),
    (
        "geometry_msgs/TransformStamped",
        "std_msgs/Header header;string child_frame_id;geometry_msgs/Transform transform",
    ),
    (
        "geometry_msgs/Transform",
        "geometry_msgs/Vector3 translation;geometry_msgs/Quaternion rotation",
    ),
    ("geometry_msgs/PoseStamped", "std_msgs/Header header;geometry_msgs/Pose pose"),
    ("geometry_msgs/TwistStamped", "std_msgs/Header header;geometry_msgs/Twist twist"),
    (
        "sensor_msgs/RegionOfInterest",
        "uint32 x_offset;uint32 y_offset;uint32 height;uint32 width;bool do_rectify",
    ),
    ("geometry_msgs/Pose", "geometry_msgs/Point position;geometry_msgs/Quaternion orientation"),
    ("geometry_msgs/Twist", "geometry_msgs/Vector3 linear;geometry_msgs/Vector3 angular"),
    ("geometry_msgs/Point", "float64 x;float64 y;float64 z"),
    ("geometry_msgs/Vector3", "float64 x;float64 y;float64 z"),
    ("geometry_msgs/Quaternion", "float64 x;float64 y;float64 z;float64 w"),
    ("std_msgs/Header", "builtin_interfaces/Time stamp;string frame_id"),
    ("builtin_interfaces/Time", "int32 sec;uint32 nanosec"),
];

struct McapChannel {
    id: u16,
    kind: &'static str,
    count: u32,
}

pub struct BagWriter {
    path: PathBuf,
    file_name: String,
    // Declared<Config> before its folder, so that it is closed first.
    writer: mcap::Writer<BufWriter<File>>,
    folder: TempDir,
    channels: BTreeMap<&'static str, McapChannel>,
    span: Option<(Stamp, Stamp)>,
}

impl BagWriter {
    /// A `path` that ends in `.mcap` gives a bare file.
    pub fn create(path: &Path) -> Result<Self> {
        let is_empty_folder =
            std::fs::read_dir(path).is_ok_and(|mut entries| entries.next().is_none());
        if path.exists() && !is_empty_folder {
            bail!("{}: it already exists; remove it, or choose another name", path.display());
        }
        let folder =
            temporary(0o777).tempdir_in(folder_for(path)?).map_err(unwritable).in_file(path)?;
        let file_name =
            format!("{}_0.mcap", path.file_name().unwrap_or_default().to_string_lossy());
        let file = BufWriter::new(
            File::create(folder.path().join(&file_name)).map_err(unwritable).in_file(path)?,
        );
        // Camera noise hardly compresses, and inflating it would cost a replay more than solving.
        let writer = mcap::WriteOptions::new()
            .profile("ros2")
            .compression(None)
            .create(file)
            .map_err(unwritable)
            .in_file(path)?;
        Ok(Self {
            path: path.into(),
            file_name,
            writer,
            folder,
            channels: BTreeMap::new(),
            span: None,
        })
    }

    pub fn write<'a, M: Message<'a>>(
        &mut self,
        topic: &'static str,
        stamp: Stamp,
        message: &M,
    ) -> Result<()> {
        let bytes = message.encode()?;
        self.write_bytes(topic, M::TYPE, stamp.max(0), &bytes)
            .map_err(unwritable)
            .in_file(&self.path)
    }

    fn write_bytes(
        &mut self,
        topic: &'static str,
        kind: &'static str,
        stamp: Stamp,
        bytes: &[u8],
    ) -> mcap::McapResult<()> {
        let channel = match self.channels.entry(topic) {
            std::collections::btree_map::Entry::Occupied(entry) => entry.into_mut(),
            std::collections::btree_map::Entry::Vacant(entry) => {
                let schema =
                    self.writer.add_schema(kind, "ros2msg", definition(kind).as_bytes())?;
                let metadata =
                    BTreeMap::from([("offered_qos_profiles".into(), offered_qos(topic))]);
                entry.insert(McapChannel {
                    id: self.writer.add_channel(schema, topic, "cdr", &metadata)?,
                    kind,
                    count: 0,
                })
            }
        };
        channel.count += 1;
        self.span = Some(
            self.span.map_or((stamp, stamp), |(first, last)| (first.min(stamp), last.max(stamp))),
        );
        let time = stamp.unsigned_abs();
        let header = mcap::records::MessageHeader {
            channel_id: channel.id,
            sequence: channel.count,
            log_time: time,
            publish_time: time,
        };
        self.writer.write_to_known_channel(&header, bytes)
    }

    pub fn finish(mut self) -> Result<()> {
        self.writer.finish().map_err(unwritable).in_file(&self.path)?;
        let metadata = serde_yaml::to_string(&self.metadata()).in_file(&self.path)?;
        let bare = self.path.extension().is_some_and(|extension| extension == "mcap");
        let finished =
            if bare { self.folder.path().join(&self.file_name) } else { self.folder.path().into() };
        let flushed = std::io::Write::flush(&mut self.writer.into_inner());
        let written = flushed
            .and_then(|()| std::fs::write(self.folder.path().join("metadata.yaml"), metadata));
        written
            .and_then(|()| std::fs::rename(finished, &self.path))
            .map_err(unwritable)
            .in_file(&self.path)
    }

    /// Version 5, which every ROS 2 from Humble on reads.
    fn metadata(&self) -> serde_json::Value {
        let (first, last) = self.span.unwrap_or_default();
        let start = json!({"nanoseconds_since_epoch": first});
        let duration = json!({"nanoseconds": last - first});
        let count: u32 = self.channels.values().map(|channel| channel.count).sum();
        let topic = |(name, channel): (&&str, &McapChannel)| {
            json!({
                "topic_metadata": {
                    "name": name,
                    "type": channel.kind,
                    "serialization_format": "cdr",
                    "offered_qos_profiles": offered_qos(name),
                },
                "message_count": channel.count,
            })
        };
        json!({
            "rosbag2_bagfile_information": {
                "version": 5,
                "storage_identifier": "mcap",
                "duration": duration,
                "starting_time": start,
                "message_count": count,
                "topics_with_message_count": self.channels.iter().map(topic).collect::<Vec<_>>(),
                "compression_format": "",
                "compression_mode": "",
                "relative_file_paths": [self.file_name],
                "files": [{
                    "path": self.file_name,
                    "starting_time": start,
                    "duration": duration,
                    "message_count": count,
                }],
            },
        })
    }
}

/// Empty is the default QoS. `ros2 bag play` latches static transforms only if it is told to.
fn offered_qos(topic: &str) -> String {
    let forever = json!({"sec": 9_223_372_036_u64, "nsec": 854_775_807});
    let latched = json!([{
        "history": 1,
        "depth": 1,
        "reliability": 1,
        "durability": 1,
        "deadline": forever,
        "lifespan": forever,
        "liveliness": 1,
        "liveliness_lease_duration": forever,
        "avoid_ros_namespace_conventions": false,
    }]);
    if topic == STATIC_TF_TOPIC { latched.to_string() } else { String::new() }
}

/// The `ros2msg` schema of a type: its fields, then those of each type that it uses.
fn definition(kind: &str) -> String {
    let kind = kind.replace("/msg/", "/");
    let mut text = String::new();
    for (name, fields) in DEFINITIONS {
        if text.replace("[]", "").contains(&format!("{name} ")) {
            text += &format!("{}\nMSG: {name}\n", "=".repeat(80));
        } else if name != kind {
            continue;
        }
        text += &(fields.replace(';', "\n") + "\n");
    }
    text
}
