"""A vehicle that is not the Nano+: two cameras of its own, with their mounts on /tf_static."""

import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from live import bags

# Each camera's focal length, and its place in the body frame.
CAMERAS = {
    "down": (300, [0.10, 0.02, -0.05], Rotation.from_euler("xyz", [180, 0, -90], degrees=True)),
    "front": (450, [0.15, 0.0, 0.0], Rotation.from_euler("xyz", [-160, 0, -90], degrees=True)),
}


def transforms(*links, stamp=1, topic="/tf_static"):
    """A record of links, each a parent, a child, a position and a Rotation."""

    def made(kind, *fields):
        return bags.TYPES.types[kind.replace("/", "/msg/")](*fields)

    def link(parent, child, position, rotation):
        header = made("std_msgs/Header", made("builtin_interfaces/Time", *divmod(stamp, bags.SECOND)), parent)
        place = (
            made("geometry_msgs/Vector3", *position),
            made("geometry_msgs/Quaternion", *rotation.as_quat()),
        )
        return made("geometry_msgs/TransformStamped", header, child, made("geometry_msgs/Transform", *place))

    message = made("tf2_msgs/TFMessage", [link(*each) for each in links])
    return bags.Record(topic, bags.TF, stamp, bytes(bags.TYPES.serialize_cdr(message, bags.TF)))


def mounts():
    """The cameras hang from a hull, and so does the body, which makes each chain go up and then down."""
    place, turn = np.array([0.3, -0.1, 0.2]), Rotation.from_euler("xyz", [10, 20, 30], degrees=True)
    optical = [
        ("hull", f"{name}_optical", place + turn.apply(position), turn * rotation)
        for name, (_, position, rotation) in CAMERAS.items()
    ]
    return transforms(("hull", "base_link", place, turn), *optical)


def in_frame(record, frame_id):
    header = record.decode().header
    header.frame_id = frame_id
    return record.changed(header=header)


def film(simulated, folder, name, *options):
    """A flight seen by one camera, on that camera's own topics and in its own frame."""
    focal, position, rotation = CAMERAS[name]
    lens = {
        "intrinsics": [focal, focal, 200, 150],
        "resolution": [400, 300],
        "distortion_model": "radtan",
        "distortion_coeffs": [-0.1, 0, 0, 0],
    }
    (folder / f"{name}.yaml").write_text(yaml.dump({"cam0": lens}))
    mount = [f"mount.position={position}", f"mount.orientation={rotation.as_euler('xyz').tolist()}"]
    bag = simulated("--camera", folder / f"{name}.yaml", *(f"--set={each}" for each in mount), *options)
    return [
        in_frame(record, f"{name}_optical")._replace(topic=record.topic.replace("camera/", f"{name}/", 1))
        if record.topic.startswith("/camera/")
        else record
        for record in bags.read(bag)
    ]
