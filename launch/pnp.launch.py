"""Starts pnp_node and, with ekf:=true, robot_localization. `--show-args` lists the arguments."""

import itertools
import json
import posixpath
import subprocess
from pathlib import Path
from typing import Any

import yaml
from ament_index_python.packages import get_package_prefix, get_package_share_directory
from launch import Action, LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch.events.process import ProcessExited
from launch_ros.actions import Node

CONFIG = Path(get_package_share_directory("pnp_obs")) / "config"
PNP_OBS = Path(get_package_prefix("pnp_obs")) / "lib/pnp_obs/pnp_obs"

# An empty argument leaves its setting as the config file has it.
ARGUMENTS = {
    "namespace": ("", "Namespace of the nodes and their topics"),
    "name": ("pnp_node", "The node's name; give each camera's node its own"),
    "image_topic": ("camera/image_raw", "Image; CompressedImage is taken from /compressed below it"),
    "camera_info_topic": ("", "CameraInfo, if it is not camera_info beside image_topic"),
    "pose_topic": ("pnp/pose", "Where the pose is published"),
    "imu_topic": ("imu/data", "Imu, for the check of the mount and the clock, and for ekf:=true"),
    "velocity_topic": ("velocity", "TwistStamped of the body, for pad:=true"),
    "points_topic": ("points", "PointCloud2, for cloud_model"),
    "config": (str(CONFIG / "pnp.yaml"), "Parameter files, separated by commas; a later one wins"),
    "camera_file": ("", "Calibration (camera.file)"),
    "map_file": ("", "Tag map (map.file)"),
    "cloud_model": ("", "Register clouds to this model, and publish pnp/cloud_pose (cloud.model)"),
    "rectified": ("", "The images are already rectified (camera.rectified)"),
    "pad": ("", "Publish the landing circle on pnp/pad (pad.enabled)"),
    "mavlink_url": ("", "The autopilot, such as serial:/dev/ttyAMA0:921600 (mavlink.url)"),
    "use_sim_time": ("false", "Take the time from /clock"),
    "broadcast": (
        "true",
        "With false, the node sends nothing to /tf or an autopilot, whatever its settings say",
    ),
    "respawn": ("false", "Restart the node if it fails, and leave the filter running"),
    "ekf": ("false", "Also start robot_localization, which publishes odometry/filtered"),
    "ekf_config": (str(CONFIG / "ekf.yaml"), "robot_localization's parameter files, separated by commas"),
}


def flag(given: dict[str, str], name: str) -> bool:
    if given[name].lower() not in ("true", "false", "1", "0"):
        raise ValueError(f"{name}:={given[name]} must be true or false")
    return given[name].lower() in ("true", "1")


def file(path: str) -> str:
    # launch_ros would only warn of a missing parameter file, and fly on the defaults.
    if not Path(path).expanduser().is_file():
        raise ValueError(f"{path}: there is no such file; check the path")
    return str(Path(path).expanduser().absolute())


def checked_settings(given: dict[str, str], configs: list[str], overrides: dict[str, Any]) -> dict[str, Any]:
    """Every setting, as the node will have it. A bad one fails the launch before anything starts."""
    node = posixpath.join("/", given["namespace"], given["name"])
    sets = [f"--set={key}={json.dumps(value, ensure_ascii=False)}" for key, value in overrides.items()]
    command = [str(PNP_OBS), "settings", "--json", "--node", node, *configs, *sets]
    done = subprocess.run(command, capture_output=True, encoding="utf-8")
    if done.returncode:
        raise ValueError(done.stderr.strip())
    return dict(json.loads(done.stdout))


def remappings(given: dict[str, str]) -> list[tuple[str, str]]:
    topics = {
        "camera/image_raw": given["image_topic"],
        "camera/camera_info": given["camera_info_topic"],
        "pnp/pose": given["pose_topic"],
        "imu/data": given["imu_topic"],
        "points": given["points_topic"],
        "velocity": given["velocity_topic"],
    }
    if given["name"] != ARGUMENTS["name"][0]:
        topics |= {
            f"pnp/{output}": f"{given['name']}/{output}"
            for output in ("debug_image", "map", "pad", "cloud_pose", "target", "odometry", "floor_odometry")
        }
    return [(ours, theirs) for ours, theirs in topics.items() if theirs]


def end_with_the_node(event: ProcessExited, context: LaunchContext) -> Action:
    # Only an exception gives the launch a failing status.
    if event.returncode and not context.is_shutdown:
        raise RuntimeError(f"pnp_node has ended with status {event.returncode}")
    return Shutdown()


def filter_frames(settings: dict[str, Any]) -> dict[str, Any]:
    """What the filter must be told, where the node's frames are not the usual ones."""
    parameters: dict[str, Any] = {}
    if settings["frames.map"] != "map":
        parameters |= {"world_frame": settings["frames.map"], "odom_frame": settings["frames.map"]}
    if settings["frames.body"] != "base_link":
        parameters |= {"base_link_frame": settings["frames.body"]}
    if settings["frames.odom"]:
        # The odometry is the body's parent already.
        parameters |= {"publish_tf": False}
    return parameters


def cloud_input(files: list[str], settings: dict[str, Any]) -> dict[str, Any]:
    """Gives the filter pnp/cloud_pose only if there is a model, since it warns of an unused input."""
    given: dict[str, Any] = {}
    for path in files:
        for section in yaml.safe_load(Path(path).read_bytes()).values():
            given |= section.get("ros__parameters", {})
    free = next(index for index in itertools.count() if f"pose{index}" not in given)
    # The filter reads no input beyond an unused number.
    is_wanted = settings["cloud.model"] or f"pose{free + 1}" in given
    if not is_wanted or "pnp/cloud_pose" in given.values():
        return {}
    name = f"pose{free}"
    return {name: "pnp/cloud_pose", f"{name}_config": [True] * 6 + [False] * 9, f"{name}_queue_size": 10}


def nodes(context: LaunchContext) -> list[Action]:
    given: dict[str, str] = {name: context.launch_configurations[name] for name in ARGUMENTS}
    clock = {"use_sim_time": flag(given, "use_sim_time")}
    files = {"camera.file": "camera_file", "map.file": "map_file", "cloud.model": "cloud_model"}
    flags = {"camera.rectified": "rectified", "pad.enabled": "pad"}
    overrides = {
        **clock,
        **{key: file(given[name]) for key, name in files.items() if given[name]},
        **{key: flag(given, name) for key, name in flags.items() if given[name]},
    }
    if given["mavlink_url"]:
        overrides |= {"mavlink.url": given["mavlink_url"]}
    if not flag(given, "broadcast"):
        overrides |= {"tf.publish": False, "tf.tags": False, "frames.odom": "", "mavlink.url": ""}
    # The node reads its own files, which launch_ros could not if they were in UTF-16.
    configs = [word for path in given["config"].split(",") for word in ("--config", file(path))]
    settings = checked_settings(given, configs, overrides)
    shared = {"namespace": given["namespace"], "remappings": remappings(given), "output": "screen"}
    node = Node(
        package="pnp_obs",
        executable="pnp_node",
        name=given["name"],
        arguments=configs,
        parameters=[overrides],
        on_exit=None if flag(given, "respawn") else end_with_the_node,
        respawn=flag(given, "respawn"),
        respawn_delay=1.0,
        **shared,
    )
    if not flag(given, "ekf"):
        return [node]
    ekf_files = [file(path) for path in given["ekf_config"].split(",")]
    parameters = [*ekf_files, clock | filter_frames(settings) | cloud_input(ekf_files, settings)]
    return [node, Node(package="robot_localization", executable="ekf_node", parameters=parameters, **shared)]


def generate_launch_description() -> LaunchDescription:
    declarations = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in ARGUMENTS.items()
    ]
    return LaunchDescription([*declarations, OpaqueFunction(function=nodes)])
