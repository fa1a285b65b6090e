"""The package in a colcon workspace, with the real ros2 tools where they are installed."""

import os
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy.interpolate import interp1d
from scipy.spatial.transform import Rotation

from helpers import ROOT, TRUTH, needs_ros_tools, of_kind, truth_of
from live import bags
from live.client import LATCHED
from vehicle import mounts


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


def launch(workspace, *arguments, file="pnp.launch.py"):
    return lambda namespace: in_workspace(
        workspace, "ros2", "launch", "pnp_obs", file, f"namespace:={namespace}", *arguments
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


def test_a_bad_setting_or_a_node_that_fails_gives_a_failing_status(workspace, tmp_path):
    needs_ros_tools("ros2launch")
    (tmp_path / "bad.yaml").write_text("camera: {rectifed: true}")
    for argument, words in (
        (f"config:={tmp_path}/bad.yaml", "camera.rectified"),
        ("image_topic:=a//b", "status 2"),
    ):
        done = subprocess.run(launch(workspace, argument)("bad"), capture_output=True, text=True, timeout=60)
        assert done.returncode != 0 and words in done.stdout + done.stderr, done.stdout + done.stderr


def test_the_filters_matrices_are_whole_as_humble_needs_them():
    settings = yaml.safe_load((ROOT / "config/ekf.yaml").read_text())["/**"]["ros__parameters"]
    for name in ("process_noise_covariance", "initial_estimate_covariance"):
        assert all(isinstance(value, float) for value in settings[name])
        assert np.linalg.eigvalsh(np.reshape(settings[name], (15, 15))).min() > 0


def with_filter(live, workspace, *arguments, **options):
    """A client that drives the clock of a launch, and the filter's output."""
    needs_ros_tools("ros2launch", "robot_localization")
    client = live(
        command=launch(workspace, "ekf:=true", "use_sim_time:=true", *arguments, **options), connect=False
    )
    client.drive_clock()
    client.advertise(bags.TF, "/tf_static", LATCHED)
    odometry = client.listen("odometry/filtered", "nav_msgs/msg/Odometry", 10_000)
    assert client.wait(lambda: client.node.count_publishers(f"{client.namespace}/odometry/filtered"), 60)
    return client, odometry


def errors(odometry, records, after):
    """How far the filter is from the truth, from so many nanoseconds into the flight."""
    truth = [each for each in records if each.topic == TRUTH]
    start, end = truth[0].stamp, truth[-1].stamp
    true_position = interp1d(
        [each.stamp - start for each in truth], [each.position() for each in truth], axis=0
    )
    settled = [each for each in odometry if start + after < each.stamp < end]
    return np.array([np.linalg.norm(each.position() - true_position(each.stamp - start)) for each in settled])


def test_with_the_ekf_the_filtered_odometry_follows_the_flight(workspace, live, simulated):
    (client, odometry), records = (
        with_filter(live, workspace),
        list(bags.read(simulated("--flight", "lively"))),
    )
    client.connect([bags.IMAGE, bags.INFO, bags.IMU])
    list(client.play(records))
    found = errors(odometry, records, bags.SECOND)
    print(len(found), np.sqrt(np.mean(found**2)), found.max())
    assert len(found) > 300 and np.sqrt(np.mean(found**2)) < 0.02
    assert (odometry[-1].decode().header.frame_id, odometry[-1].decode().child_frame_id) == (
        "map",
        "base_link",
    )
    levels = {each.name: each.level for report in client.reports[-12:-2] for each in report.decode().status}
    assert len(levels) > 1 and max(levels.values()) == 0, levels


@pytest.mark.parametrize("imu", ["raw", "raw-upside-down"])
def test_the_filter_recovers_from_a_minute_with_no_tags(workspace, live, simulated, imu):
    client, odometry = with_filter(live, workspace)
    records = list(bags.read(simulated("--duration", 66, "--rate", 20, "--imu", imu)))
    start, back = records[0].received, records[0].received + 62 * bags.SECOND
    gap = range(start + 2 * bags.SECOND, back)
    client.connect([bags.IMAGE, bags.INFO, bags.IMU, bags.TF])
    list(client.play(each for each in records if each.kind != bags.IMAGE or each.received not in gap))
    found = errors(odometry, records, back - start + bags.SECOND)
    print(len(found), found.max(), errors(odometry, records, 0).max())
    assert len(found) > 50 and found.max() < 0.02 and errors(odometry, records, 0).max() > 0.1
    assert "warning" not in client.status()


def test_two_cameras_feed_one_filter_and_either_is_enough(workspace, live, two_cameras):
    client, odometry = with_filter(live, workspace, file="two_cameras.launch.py")
    client.send(mounts())
    publishers = {}
    for name in two_cameras:
        for kind, topic in ((bags.INFO, "camera_info"), (bags.IMAGE, "image_raw")):
            publishers[f"/{name}/{topic}"] = client.advertise(kind, f"{name}/{topic}")
        client.connect([bags.IMAGE, bags.INFO, bags.IMU])
    client.until(lambda: len(client.maps()) == 2)
    client.settle()
    middle = two_cameras["down"][0].received + 2 * bags.SECOND
    front = [each for each in two_cameras["front"] if each.topic in publishers and each.received >= middle]
    down = [each for each in two_cameras["down"] if each.topic not in publishers or each.received < middle]

    def routed():
        for record in sorted(down + front, key=lambda record: record.received):
            if record.topic in publishers:
                client.publishers[record.kind] = publishers[record.topic]
            yield record

    list(client.play(routed()))
    found = errors(odometry, down, bags.SECOND)
    print(len(found), found.max())
    assert len(found) > 100 and np.sqrt(np.mean(found**2)) < 0.02


def test_with_an_odometry_frame_the_filter_gives_the_body_no_parent(workspace, live, flight, tmp_path):
    (tmp_path / "odom.yaml").write_text("frames: {odom: odom, map: world}")
    client, odometry = with_filter(live, workspace, f"config:={tmp_path}/odom.yaml")
    heard = client.listen("/tf", bags.TF)
    client.connect([bags.IMAGE, bags.INFO, bags.IMU])
    list(client.play(bags.read(flight)))
    assert odometry[-1].decode().header.frame_id == "world" and not heard
    assert errors(odometry, bags.read(flight), bags.SECOND).max() < 0.02


def test_with_respawn_the_node_comes_back_and_the_filter_stays(workspace, live, flight):
    client, _ = with_filter(live, workspace, "respawn:=true")

    def children():
        lists = Path(f"/proc/{client.process.pid}/task").glob("*/children")
        ids = [int(word) for each in lists for word in each.read_text().split()]
        return {Path(f"/proc/{each}/comm").read_text().strip(): each for each in ids}

    client.connect()
    before = children()
    os.kill(before["pnp_node"], signal.SIGTERM)
    client.until(lambda: children().get("pnp_node") not in (None, before["pnp_node"]))
    client.says("no image has come yet")
    client.connect()
    assert children()["ekf_node"] == before["ekf_node"] and children()["pnp_node"] != before["pnp_node"]
    assert client.ask(of_kind(flight, bags.IMAGE)[0])


def test_the_filter_rests_on_the_ground_after_a_landing(workspace, live, simulated):
    client, odometry = with_filter(live, workspace)
    records = list(bags.read(simulated("--flight", "ground", "--scribbles", "--imu", "raw")))
    client.connect([bags.IMAGE, bags.INFO, bags.IMU])
    list(client.play(records))
    found = errors(odometry, records, 11 * bags.SECOND)
    print(len(found), found.max())
    assert len(found) > 20 and found.max() < 0.02
    said = [each.message for report in client.reports for each in report.decode().status]
    assert any("rests on no pose" in each for each in said)


def test_the_filter_follows_the_floor_for_six_seconds(workspace, live, simulated, tmp_path):
    times = np.arange(0, 8.7, 0.005)
    turns = Rotation.from_euler("xyz", 0.05 * np.sin(np.outer(times, [2, 3, 1])))
    path = np.c_[3 + 0.5 * times, 1.3 + 0.2 * np.sin(times), 1 + 0 * times]
    np.savetxt(tmp_path / "track.tum", np.c_[100 + times, path, turns.as_quat()])
    records = list(bags.read(simulated("--track", tmp_path / "track.tum", "--scribbles", "--imu", "raw")))
    client, odometry = with_filter(live, workspace)
    client.connect([bags.IMAGE, bags.INFO, bags.IMU])
    list(client.play(records))
    found = errors(odometry, records, bags.SECOND)
    print(len(found), found.max())
    assert records[-1].stamp - client.poses[-1].stamp > 6 * bags.SECOND and found.max() < 0.05 * 3
