"""An example: two cameras on one vehicle, one node each, feeding one filter.

Each camera's calibration comes from its CameraInfo, and its mount from /tf_static. The arguments of
pnp.launch.py, such as map_file and config, go to both nodes. Only the first broadcasts on /tf,
so that no frame gets two parents.
"""

from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch import Action, LaunchDescription
from launch.actions import GroupAction, IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource

SHARE = Path(get_package_share_directory("pnp_obs"))


def camera(name: str, **arguments: str) -> Action:
    own = {"name": f"pnp_{name}", "image_topic": f"{name}/image_raw", **arguments}
    source = PythonLaunchDescriptionSource(str(SHARE / "launch/pnp.launch.py"))
    # The group keeps one camera's arguments from the other.
    return GroupAction([IncludeLaunchDescription(source, launch_arguments=own.items())])


def generate_launch_description() -> LaunchDescription:
    ekf_config = f"{SHARE}/config/ekf.yaml,{SHARE}/config/ekf_second_camera.yaml"
    return LaunchDescription(
        [
            camera("down", ekf="true", ekf_config=ekf_config),
            camera("front", ekf="false", broadcast="false", pose_topic="pnp_front/pose"),
        ]
    )
