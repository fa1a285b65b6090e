"""Starts pnp_node and, with ekf:=true, robot_localization. `--show-args` lists the arguments."""

from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch import Action, LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch_ros.actions import Node

CONFIG = Path(get_package_share_directory("pnp_obs")) / "config"

# An empty argument leaves its setting as the config file has it.
ARGUMENTS = {
    "namespace": ("", "Namespace of the nodes and their topics"),
    "image_topic": ("camera/image_raw", "Image; CompressedImage is taken from /compressed below it"),
    "camera_info_topic": ("camera/camera_info", "CameraInfo"),
    "pose_topic": ("pnp/pose", "Where the pose is published"),
    "imu_topic": ("imu/data", "Imu, for ekf:=true"),
    "velocity_topic": ("velocity", "TwistStamped of the body, for pad:=true"),
    "config": (str(CONFIG / "pnp.yaml"), "Parameter files, separated by commas; a later one wins"),
    "camera_file": ("", "Calibration (camera.file)"),
    "map_file": ("", "Tag map (map.file)"),
    "rectified": ("", "The images are already rectified (camera.rectified)"),
    "pad": ("", "Publish the landing circle on pnp/pad (pad.enabled)"),
    "use_sim_time": ("false", "Take the time from /clock"),
    "ekf": ("false", "Also start robot_localization, which publishes odometry/filtered"),
    "ekf_config": (str(CONFIG / "ekf.yaml"), "robot_localization's parameter file"),
}


def nodes(context: LaunchContext) -> list[Action]:
    given: dict[str, str] = {name: context.launch_configurations[name] for name in ARGUMENTS}

    def flag(name: str) -> bool:
        if given[name].lower() not in ("true", "false", "1", "0"):
            raise ValueError(f"{name}:={given[name]} must be true or false")
        return given[name].lower() in ("true", "1")

    def file(path: str) -> str:
        # launch_ros would only warn of a missing parameter file, and fly on the defaults.
        if not Path(path).expanduser().is_file():
            raise ValueError(f"{path}: there is no such file; check the path")
        return str(Path(path).expanduser().absolute())

    clock = {"use_sim_time": flag("use_sim_time")}
    files = {"camera.file": "camera_file", "map.file": "map_file"}
    flags = {"camera.rectified": "rectified", "pad.enabled": "pad"}
    overrides = {
        **clock,
        **{key: file(given[name]) for key, name in files.items() if given[name]},
        **{key: flag(name) for key, name in flags.items() if given[name]},
    }
    remappings = [
        ("camera/image_raw", given["image_topic"]),
        ("camera/camera_info", given["camera_info_topic"]),
        ("pnp/pose", given["pose_topic"]),
        ("imu/data", given["imu_topic"]),
        ("velocity", given["velocity_topic"]),
    ]
    shared = {"namespace": given["namespace"], "remappings": remappings, "output": "screen"}
    # The node reads its own files, which launch_ros could not if they were in UTF-16.
    configs = [word for path in given["config"].split(",") for word in ("--config", file(path))]
    actions: list[Action] = [
        Node(
            package="pnp_obs",
            executable="pnp_node",
            arguments=configs,
            parameters=[overrides],
            on_exit=Shutdown(),
            **shared,
        )
    ]
    if flag("ekf"):
        parameters = [file(given["ekf_config"]), clock]
        actions.append(
            Node(package="robot_localization", executable="ekf_node", parameters=parameters, **shared)
        )
    return actions


def generate_launch_description() -> LaunchDescription:
    declarations = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in ARGUMENTS.items()
    ]
    return LaunchDescription([*declarations, OpaqueFunction(function=nodes)])
