"""The package in a colcon workspace, with the real ros2 tools where they are installed."""

import subprocess

import numpy as np
from scipy.interpolate import interp1d

from helpers import ROOT, needs_ros_tools, of_kind, truth_of
from live import bags


def in_workspace(workspace, *words):
    return ["bash", "-c", 'source "$0/install/local_setup.bash" && exec "$@"', workspace, *words]


def test_colcon_builds_installs_and_tests_the_package(workspace):
    subprocess.run(["colcon", "test", "--return-code-on-test-failure"], cwd=workspace, check=True)
    assert "100% tests passed" in (workspace / "log/latest_test/pnp_obs/stdout.log").read_text()
    shared = workspace / "install/pnp_obs/share/pnp_obs"
    assert all(
        (shared / name).exists() for name in ("launch/pnp.launch.py", "config/ekf.yaml", "config/pnp.rviz")
    )


def test_ros2_run_starts_the_node_and_ros2_param_reaches_it(workspace, live, flight):
    needs_ros_tools("ros2run", "ros2param")
    # ros2 run leaves signals to the terminal, which timeout stands in for.
    words = ["timeout", "-s", "INT", "120", "ros2", "run", "pnp_obs", "pnp_node", "--ros-args", "-r"]
    client = live(command=lambda namespace: in_workspace(workspace, *words, f"__ns:={namespace}"))
    setting = [
        "ros2",
        "param",
        "set",
        "--no-daemon",
        "--spin-time",
        "3",
        f"{client.namespace}/pnp_node",
        "frames.map",
        "world",
    ]
    assert "successful" in subprocess.run(setting, capture_output=True, text=True).stdout
    assert client.ask(of_kind(flight, bags.IMAGE)[0]).decode().header.frame_id == "world"


def launch(workspace, *arguments):
    return lambda namespace: in_workspace(
        workspace, "ros2", "launch", "pnp_obs", "pnp.launch.py", f"namespace:={namespace}", *arguments
    )


def test_ros2_launch_takes_topics_and_files(workspace, live, simulated):
    needs_ros_tools("ros2launch")
    bag = simulated("--duration", 0.5, "--rectified")
    files = [
        f"map_file:={ROOT}/config/nanoplus_mat.yaml",
        f"config:={ROOT}/config/pnp.yaml,{ROOT}/config/fixed_covariance.yaml",
    ]
    client = live(
        command=launch(workspace, "image_topic:=down/image", "rectified:=true", "pad:=true", *files),
        connect=False,
    )
    client.advertise(bags.IMAGE, "down/image")
    client.connect()
    image = of_kind(bag, bags.IMAGE)[0]
    answer = client.ask(image)
    assert np.linalg.norm(answer.position() - truth_of(bag)[image.stamp].position()) < 0.001
    assert answer.decode().pose.covariance[0] == 5.2e-3 and client.node.count_publishers("pnp/pad") == 1


def test_with_the_ekf_the_filtered_odometry_follows_the_flight(workspace, live, simulated):
    needs_ros_tools("ros2launch", "robot_localization")
    bag, client = (
        simulated("--flight", "lively"),
        live(command=launch(workspace, "ekf:=true", "use_sim_time:=true"), connect=False),
    )
    odometry = client.listen("odometry/filtered", "nav_msgs/msg/Odometry")
    client.drive_clock()
    client.connect([bags.IMAGE, bags.INFO, "sensor_msgs/msg/Imu"])
    list(client.play(bags.read(bag)))
    truth = truth_of(bag)
    true_position = interp1d(
        np.array(list(truth)) - min(truth), [each.position() for each in truth.values()], axis=0
    )
    settled = [each for each in odometry if min(truth) + bags.SECOND < each.stamp < max(truth)]
    errors = [np.linalg.norm(each.position() - true_position(each.stamp - min(truth))) for each in settled]
    print(len(errors), np.sqrt(np.mean(np.square(errors))), max(errors))
    assert len(errors) > 300 and np.sqrt(np.mean(np.square(errors))) < 0.02
    assert (settled[0].decode().header.frame_id, settled[0].decode().child_frame_id) == ("map", "base_link")
