"""The other end of the node's topics, and the node's process."""

import importlib
import os
import signal
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile

from .bags import CLOUD, COMPRESSED, IMAGE, IMU, INFO, POSE, Record

ROOT = Path(__file__).resolve().parents[2]
NODE = ROOT / "target/release/pnp_node"

CLOCK = "rosgraph_msgs/msg/Clock"
LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)

# Where the node and its filter listen for each type.
TOPICS = {
    IMAGE: "camera/image_raw",
    COMPRESSED: "camera/image_raw/compressed",
    INFO: "camera/camera_info",
    IMU: "imu/data",
    CLOUD: "points",
    "geometry_msgs/msg/TwistStamped": "velocity",
}


def message_class(kind: str) -> Any:
    package, name = kind.rsplit("/", 1)
    return getattr(importlib.import_module(package.replace("/", ".")), name)


@contextmanager
def running(command: Sequence[object], **options: Any) -> Iterator[subprocess.Popen[Any]]:
    """Runs a command, and ends it and its own children on the way out."""
    with subprocess.Popen([str(word) for word in command], start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                process.send_signal(signal.SIGINT)
                try:
                    process.wait(15)
                except subprocess.TimeoutExpired:
                    os.killpg(process.pid, signal.SIGKILL)


def resident_mb(pid: int, field: str = "VmRSS") -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


class Client:
    """Publishes records and collects answers. An answer's `received` is on the monotonic clock."""

    def __init__(self, namespace: str = "") -> None:
        if not rclpy.ok():
            rclpy.init(signal_handler_options=rclpy.SignalHandlerOptions.NO)
        self.node = rclpy.create_node("pnp_client", namespace=namespace)
        self.executor = SingleThreadedExecutor()
        self.executor.add_node(self.node)
        self.publishers: dict[str, Any] = {}
        self.sent: dict[int, int] = {}
        self.poses = self.listen("pnp/pose", POSE)

    def close(self) -> None:
        self.executor.shutdown()
        self.node.destroy_node()

    def listen(self, topic: str, kind: str, qos: Any = 1000) -> list[Record]:
        """The list into which the topic's messages will come."""
        records: list[Record] = []
        name = self.node.resolve_topic_name(topic)

        def keep(data: bytes) -> None:
            records.append(Record(name, kind, time.monotonic_ns(), data))

        self.node.create_subscription(message_class(kind), topic, keep, qos, raw=True)
        return records

    def advertise(self, kind: str, topic: str = "", qos: Any = 10) -> Any:
        self.publishers[kind] = self.node.create_publisher(message_class(kind), topic or TOPICS[kind], qos)
        return self.publishers[kind]

    def connect(self, kinds: Iterable[str] = (IMAGE, INFO), timeout_s: float = 30) -> None:
        """Waits until these types have a subscriber, and discovery has settled both ways."""
        publishers = [self.publishers.get(kind) or self.advertise(kind) for kind in kinds]
        if not self.wait(lambda: all(each.get_subscription_count() for each in publishers), timeout_s):
            names = ", ".join(each.topic_name for each in publishers if not each.get_subscription_count())
            raise TimeoutError(
                f"nothing subscribes to {names}; check that the node runs in this ROS_DOMAIN_ID"
            )
        self.settle()

    def settle(self) -> None:
        """Gives the other end time to discover us too. Of an unknown node, there is no event to wait for."""
        self.pause(0.5)

    def drain(self) -> None:
        """Gives the last answers time to come."""
        self.pause(0.5)

    def drive_clock(self) -> None:
        """From now on, publishes each record's time on /clock, as `ros2 bag play --clock` does."""
        self.advertise(CLOCK, "/clock")

    def send(self, record: Record) -> None:
        if CLOCK in self.publishers:
            self.publishers[CLOCK].publish(
                Record("/clock", CLOCK, 0, record.data[:12]).at(record.received).data
            )
        if record.kind in (IMAGE, COMPRESSED):
            self.sent[record.stamp] = time.monotonic_ns()
        self.publishers[record.kind].publish(record.data)

    def ask(self, image: Record, timeout_s: float = 10) -> Record | None:
        """Sends an image, and waits for the next pose."""
        count = len(self.poses)
        self.send(image)
        return self.poses[count] if self.wait(lambda: len(self.poses) > count, timeout_s) else None

    def play(self, records: Iterable[Record], speed: float = 1) -> Iterator[Record]:
        """Sends the records of connected types at their own pace, and yields every record."""
        origin = None
        for record in records:
            if record.kind in self.publishers:
                origin = origin or (time.monotonic(), record.received)
                self.pause(origin[0] + (record.received - origin[1]) * 1e-9 / speed - time.monotonic())
                self.send(record)
            yield record
        self.drain()

    def latency_ns(self, answer: Record, time_offset: int = 0) -> int | None:
        sent = self.sent.get(answer.stamp - time_offset)
        return None if sent is None else answer.received - sent

    def wait(self, done: Callable[[], object], timeout_s: float) -> bool:
        deadline = time.monotonic() + timeout_s
        while not done():
            left = deadline - time.monotonic()
            self.executor.spin_once(timeout_sec=min(max(left, 0), 0.05))
            if left <= 0:
                return bool(done())
        return True

    def pause(self, duration_s: float) -> None:
        self.wait(lambda: False, duration_s)
