"""Reads and writes bags with the `rosbags` package. Messages stay serialised."""

import struct
from collections.abc import Container, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rosbags.highlevel import AnyReader
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

TYPES = get_typestore(Stores.ROS2_JAZZY)
IMAGE = "sensor_msgs/msg/Image"
COMPRESSED = "sensor_msgs/msg/CompressedImage"
INFO = "sensor_msgs/msg/CameraInfo"
POSE = "geometry_msgs/msg/PoseWithCovarianceStamped"
IMU = "sensor_msgs/msg/Imu"
TF = "tf2_msgs/msg/TFMessage"
CLOUD = "sensor_msgs/msg/PointCloud2"
SECOND = 1_000_000_000


class Record(NamedTuple):
    topic: str
    kind: str
    received: int
    data: bytes

    @property
    def stamp(self) -> int:
        seconds, nanoseconds = struct.unpack_from("<iI", self.data, 4)
        return int(seconds * SECOND + nanoseconds)

    def at(self, stamp: int) -> "Record":
        """The same message, stamped and received at another time."""
        data = self.data[:4] + struct.pack("<iI", *divmod(stamp, SECOND)) + self.data[12:]
        return self._replace(received=stamp, data=data)

    def decode(self) -> Any:
        return TYPES.deserialize_cdr(self.data, self.kind)

    def changed(self, **fields: Any) -> "Record":
        message = self.decode()
        for name, value in fields.items():
            setattr(message, name, np.frombuffer(value, np.uint8) if isinstance(value, bytes) else value)
        return self._replace(data=bytes(TYPES.serialize_cdr(message, self.kind)))

    def position(self) -> np.ndarray:
        """Of a PoseStamped, a PoseWithCovarianceStamped or an Odometry."""
        pose = self.decode().pose
        point = getattr(pose, "pose", pose).position
        return np.array([point.x, point.y, point.z])


def read(path: Path, topics: Container[str] | None = None) -> Iterator[Record]:
    with AnyReader([path], default_typestore=TYPES) as reader:
        wanted = [each for each in reader.connections if topics is None or each.topic in topics]
        for connection, received, data in reader.messages(wanted) if wanted else ():
            yield Record(connection.topic, connection.msgtype, received, bytes(data))


def write(path: Path, records: Iterable[Record], storage: StoragePlugin = StoragePlugin.MCAP) -> Path:
    with Writer(path, version=9, storage_plugin=storage) as writer:
        connections: dict[str, Any] = {}
        for record in records:
            if record.topic not in connections:
                connections[record.topic] = writer.add_connection(record.topic, record.kind, typestore=TYPES)
            writer.write(connections[record.topic], record.received, record.data)
    return path
