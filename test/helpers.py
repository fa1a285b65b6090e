"""What the tests share. Nothing here uses the product's own readers or algebra."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from live import bags

ROOT = Path(__file__).resolve().parents[1]
PROGRAM = ROOT / "target/release/pnp_obs"
NO_FLOOR = ("--set", "covariance.floor=[0,0,0,0,0,0]")
AT_THE_LENS = ("--set", "mount.position=[0, 0, 0]", "--set", "mount.orientation=[0, 0, 0]")
GATE_99 = 16.812
TRUTH = "/vicon/pose"

# Vicon's pose for each of the two real Nano+ frames.
VICON = [
    ([0.6103, 0.6330, 1.3592], [-0.05756, 0.00698, -0.15214, 0.98666]),
    ([0.5842, 1.0415, 1.3667], [-0.06161, -0.00606, -0.12747, 0.98991]),
]


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip("../shared is absent")
    return path


def needs_ros_tools(*packages):
    if not shutil.which("ros2"):
        pytest.skip("ros2 is not installed")
    for package in packages:
        if subprocess.run(["ros2", "pkg", "prefix", package], capture_output=True).returncode:
            pytest.skip(f"{package} is not installed")


def run(*words, status=0, **options):
    done = subprocess.run([PROGRAM, *map(str, words)], capture_output=True, text=True, **options)
    assert done.returncode in np.atleast_1d(status), done.stdout + done.stderr
    assert "panicked" not in done.stderr
    return done


def lines(*words, **options):
    """The JSON lines that a verb prints."""
    return [json.loads(line) for line in run(*words, "--json", **options).stdout.splitlines()]


class Results:
    """What `replay` or `evaluate` wrote."""

    def __init__(self, out, *words, status=0):
        self.done = run(*words, "--out", out, status=status)
        self.folder = Path(out)
        self.summary = json.loads((self.folder / "summary.json").read_text())
        self.accuracy = self.summary["accuracy"]

    @property
    def table(self):
        return np.loadtxt(self.folder / "poses.csv", delimiter=",", skiprows=1, ndmin=2)

    @property
    def text(self):
        return (self.folder / "poses.csv").read_text()

    @property
    def nees(self):
        return self.accuracy["consistency"]["nees"]["mean"]


def pose_error(position, orientation, true_position, true_orientation):
    """In x, y, z, roll, pitch and yaw."""
    angles = [Rotation.from_quat(each).as_euler("xyz") for each in (orientation, true_orientation)]
    turn = (angles[0] - angles[1] + np.pi) % (2 * np.pi) - np.pi
    return np.concatenate([np.subtract(position, true_position), turn], axis=-1)


def nees(error, covariance):
    return float(error @ np.linalg.solve(np.reshape(covariance, (len(error),) * 2), error))


def assert_near_vicon(index, position, orientation, covariance):
    error = pose_error(position, orientation, *VICON[index])
    turn = Rotation.from_quat(orientation) * Rotation.from_quat(VICON[index][1]).inv()
    assert np.linalg.norm(error[:3]) < 0.025
    assert np.degrees(turn.magnitude()) < 1.5
    assert nees(error, covariance) < GATE_99


def parts(pose):
    """The position and quaternion of a geometry_msgs Pose."""
    p, q = pose.position, pose.orientation
    return [p.x, p.y, p.z], [q.x, q.y, q.z, q.w]


def of_kind(bag, kind):
    return [record for record in bags.read(bag) if record.kind == kind]


def truth_of(bag):
    return {record.stamp: record for record in bags.read(bag) if record.topic == TRUTH}


def rewrite(source, target, change, **options):
    """Copies a bag, with `change` giving each record's replacement, or None to drop it."""
    return bags.write(target, filter(None, map(change, bags.read(source))), **options)


def pixels(image):
    message = image.decode()
    return message.data.reshape(message.height, message.width)


def map_tags(path):
    """The tags of a list or a bundle, by id."""
    content = yaml.safe_load(Path(path).read_text())
    return {tag["id"]: tag for tag in content.get("tags") or content["tag_bundles"][0]["layout"]}


def centres(tags, ids):
    return np.array([[tags[each].get(axis, 0) for axis in "xyz"] for each in ids], float)


def aligned_distances(found, expected, scaled=False):
    """How far points are from their partners after the best rigid motion, or the best similarity."""
    found, expected = found - found.mean(0), expected - expected.mean(0)
    turned = Rotation.align_vectors(expected, found)[0].apply(found)
    scale = (turned * expected).sum() / (turned**2).sum() if scaled else 1
    return np.linalg.norm(turned * scale - expected, axis=1)


def record(topic, kind, stamp, *fields):
    """A message of any stamped kind, from the fields after its header."""
    types = bags.TYPES.types
    header = types["std_msgs/msg/Header"](
        types["builtin_interfaces/msg/Time"](*divmod(stamp, bags.SECOND)), ""
    )
    return bags.Record(
        topic, kind, stamp, bytes(bags.TYPES.serialize_cdr(types[kind](header, *fields), kind))
    )


def row_error(one, other):
    """Between two rows of poses.csv, with `covariance.angles: world`."""
    turn = Rotation.from_quat(one[4:8]) * Rotation.from_quat(other[4:8]).inv()
    return np.r_[one[1:4] - other[1:4], turn.as_rotvec()]
