"""The node and the replay beside what a real vehicle has: other cameras, tf, odometry and a filter."""

import json
import os
import subprocess

import numpy as np
import pytest
import yaml
from geometry_msgs.msg import Pose
from nav_msgs.msg import Odometry
from rclpy.qos import ReliabilityPolicy, qos_profile_sensor_data
from scipy.spatial.transform import Rotation

from helpers import TRUTH, lines, map_tags, of_kind, parts, run, shared, truth_of
from live import bags
from live.client import LATCHED, NODE
from vehicle import in_frame, mounts, transforms
from watcher import ERROR, WARN


def first(records, kind):
    return next(record for record in records if record.kind == kind)


def error_of(answer, records):
    truth = next(each for each in records if each.topic == TRUTH and each.stamp == answer.stamp)
    return np.linalg.norm(answer.position() - truth.position())


def test_live_the_images_sibling_and_tf_static_are_used_beside_another_camera(live, two_cameras):
    down, other = two_cameras["down"], first(two_cameras["front"], bags.INFO)
    client = live("-r", "camera/image_raw:=down/image_raw", connect=False)
    client.advertise(bags.TF, "/tf_static", LATCHED).publish(mounts().data)
    others_info = client.advertise(bags.INFO)
    client.advertise(bags.INFO, "down/camera_info")
    client.advertise(bags.IMAGE, "down/image_raw")
    client.connect([bags.IMAGE, bags.INFO, bags.TF])
    for _ in client.play(down):
        others_info.publish(other.data)
    assert len(client.poses) > 20 and max(error_of(pose, down) for pose in client.poses) < 0.005
    status = client.status()
    assert status["camera_info_topic"] == f"{client.namespace}/down/camera_info" and "warning" not in status
    assert (
        "/tf_static" in status["mount"]
        and "built-in" in status["map"]
        and status["calibration"] == "CameraInfo"
    )


def test_a_camera_info_that_is_no_sibling_is_used_only_in_the_images_frame(live, two_cameras):
    image, info = (first(two_cameras["down"], kind) for kind in (bags.IMAGE, bags.INFO))
    client = live("-r", "camera/image_raw:=down/image_raw", connect=False)
    client.advertise(bags.IMAGE, "down/image_raw")
    client.connect()
    client.tell(in_frame(info, "front_optical"))
    client.send(image)
    client.says("built-in Nano+ calibration is for 376x240", ERROR)
    client.tell(info)
    assert client.ask(image.at(image.stamp + 1))
    client.says("has the built-in Nano+ mount", WARN)


def test_in_replay_the_same_rules_hold(two_cameras, results, tmp_path):
    down, front = two_cameras["down"], [each for each in two_cameras["front"] if each.kind == bags.INFO]
    stray = [each._replace(topic="/camera/camera_info") for each in front]
    whole = bags.write(tmp_path / "whole", [mounts(), *stray, *down])
    found = results("replay", whole, "--max-error", 0.005, "--min-solved", 1)
    assert (
        found.summary["setup"]["camera_info_topic"] == "/down/camera_info" and not found.summary["warnings"]
    )
    assert "/tf_static, base_link to down_optical" in (found.folder / "report.html").read_text()
    # The settings win over tf, and a mount in centimetres is named.
    given = results("replay", whole, "--set", "mount.position=[0, 0, -5]").summary
    assert "settings" in given["setup"]["mount"] and "5.0 m from the body" in " ".join(given["advice"])
    run("calibrate", whole, "--out", tmp_path / "found.yaml")
    found = json.loads(run("settings", "--json", "--config", tmp_path / "found.yaml").stdout)
    assert found["mount.position"] == pytest.approx([0.10, 0.02, -0.05], abs=0.005)

    moved = [each._replace(topic="/elsewhere/info") if each.kind == bags.INFO else each for each in down]
    unmounted = results("replay", bags.write(tmp_path / "moved", stray + moved)).summary
    assert unmounted["setup"]["camera_info_topic"] == "/elsewhere/info"
    assert "built-in Nano+ mount" in unmounted["warnings"][0]
    alone = bags.write(tmp_path / "alone", stray + [each for each in down if each.kind != bags.INFO])
    assert "376x240" in run("replay", alone, "--out", tmp_path / "none", status=2).stderr
    named = results("replay", alone, "--camera-info-topic", "/camera/camera_info").summary
    assert named["setup"]["calibration"] == "CameraInfo"


def test_an_image_frame_that_is_not_the_optical_one_is_named(flight, results, tmp_path):
    still = Rotation.identity()
    links = transforms(
        ("base_link", "camera", [0, 0, 0], still), ("camera", "camera_optical", [0, 0, 0], still)
    )
    bag = bags.write(tmp_path / "bag", [links, *bags.read(flight)])
    assert "camera_optical seems to be" in " ".join(results("replay", bag).summary["advice"])


def test_qos_follows_the_camera_and_lost_frames_are_counted(live, flight):
    client, images = live(), of_kind(flight, bags.IMAGE)
    list(client.play(image for index, image in enumerate(images[:50]) if index < 20 or index % 3))
    status = client.status()
    assert (status["frames"], status["missed"]) == ("40", "10")
    asked = client.node.get_subscriptions_info_by_topic(f"{client.namespace}/camera/image_raw")
    assert [each.qos_profile.reliability for each in asked] == [ReliabilityPolicy.RELIABLE]
    client.node.destroy_publisher(client.publishers[bags.IMAGE])
    client.advertise(bags.IMAGE, qos=qos_profile_sensor_data)
    client.connect()
    assert client.ask(images[60]), "a driver that offers less is followed too"


def test_nothing_is_asked_of_a_driver_that_it_does_not_offer(live):
    client = live()
    asked = client.node.get_subscriptions_info_by_topic(f"{client.namespace}/camera/camera_info")
    assert asked and all(each.qos_profile.durability != LATCHED.durability for each in asked)


def logged(client, words):
    """The node's lines on /rosout, once one of them has these words."""
    log = client.listen("/rosout", "rcl_interfaces/msg/Log", LATCHED)

    def ours():
        return [
            each for each in map(bags.Record.decode, log) if each.name == f"{client.namespace[1:]}.pnp_node"
        ]

    client.until(lambda: any(words in each.msg for each in ours()))
    return ours()


def test_rosout_follows_the_log_level(live):
    assert {each.level for each in logged(live("--log-level", "warn"), "no image")} == {30}


def test_the_set_up_and_warnings_reach_rosout(live, flight):
    client = live("-p", "map.family:=tag25h9")
    client.says("no image has come yet")
    client.send(of_kind(flight, bags.IMAGE)[0])
    status = client.says("the map in use is the built-in Nano+ mat")
    ours = logged(client, f"{status['finding.no_pose']} [no_pose]")
    assert ours[0].level == 20 and all(
        word in ours[0].msg for word in ("image_raw", "calibration", "mount", "map")
    )
    assert {each.msg[:8] for each in ours if each.level == 30} >= {"no image", "no pose:"}


def test_map_to_odom_is_stamped_ahead_and_repeated_and_the_body_gets_no_second_parent(live, flight):
    client, images = live("-p", "frames.odom:=/odom", "-p", "tf.publish:=true"), of_kind(flight, bags.IMAGE)
    heard, turn = client.listen("/tf", bags.TF), Rotation.from_euler("z", 1)
    client.advertise(bags.TF, "/tf")
    client.connect([bags.TF])
    assert client.ask(images[0])
    client.status(lambda status: "/tf has no odom -> base_link" in status.get("warning", ""))
    # The odometry that covers the image comes after its pose.
    answer = client.ask(images[50])
    for offset, x in ((-10_000_000, 1.0), (30_000_000, 5.0)):
        client.send(transforms(("odom", "base_link", [x, 0, 0], turn), stamp=answer.stamp + offset))

    def corrections():
        links = (each for message in heard for each in message.decode().transforms)
        return [each for each in links if each.header.frame_id != "odom"]

    client.until(corrections)
    for step in range(1, 11):
        client.send(
            transforms(("odom", "base_link", [5, 0, 0], turn), stamp=answer.stamp + step * 200_000_000)
        )
        client.until(lambda step=step: len(corrections()) > step)
    sent = corrections()
    ours, stamps = (
        sent[-1],
        [each.header.stamp.sec * bags.SECOND + each.header.stamp.nanosec for each in sent],
    )
    assert stamps[0] == answer.stamp + 230_000_000 and stamps[-1] == answer.stamp + 2_200_000_000
    assert len(sent) > 5 and min(np.diff(stamps)) > 0
    move, q = ours.transform.translation, ours.transform.rotation
    assert (ours.header.frame_id, ours.child_frame_id) == ("map", "odom")
    map_from_odom, (position, orientation) = (
        Rotation.from_quat([q.x, q.y, q.z, q.w]),
        parts(answer.decode().pose.pose),
    )
    assert map_from_odom.apply([2, 0, 0]) + [move.x, move.y, move.z] == pytest.approx(position)
    assert (map_from_odom * turn).approx_equal(Rotation.from_quat(orientation), atol=1e-9)


def test_each_tags_own_pose_is_on_tf(live, flight, tmp_path):
    client = live("-p", "tf.tags:=true")
    heard = client.listen("/tf", bags.TF)
    client.settle()
    image = of_kind(flight, bags.IMAGE)[0]
    assert client.ask(image) and client.wait(lambda: heard, 3)
    run("print", "--out", tmp_path / "mat.svg")
    tags, links = map_tags(tmp_path / "mat.yaml"), heard[0].decode().transforms
    position, orientation = parts(truth_of(flight)[image.stamp].decode().pose)
    errors = []
    for link in links:
        family, number = link.child_frame_id.split(":")
        in_body = (
            Rotation.from_quat(orientation)
            .inv()
            .apply(np.subtract([tags[int(number)][axis] for axis in "xyz"], position))
        )
        in_camera = (
            Rotation.from_quat([0.9238795, -0.3826834, 0, 0])
            .inv()
            .apply(in_body - [0.028284, -0.028284, -0.03])
        )
        move = link.transform.translation
        errors.append(np.linalg.norm(in_camera - [move.x, move.y, move.z]))
        assert (family, link.header.frame_id) == ("tag36h11", "camera")
    assert len(errors) > 10 and 1e-5 < np.median(errors) < 0.003


def test_locate_gives_each_tags_corners_and_pose():
    cases = shared("cases")
    (found,) = lines(
        "locate", cases / "mat.png", "--camera", cases / "camera.yaml", "--map", cases / "map.yaml"
    )
    matrix = np.reshape(yaml.safe_load((cases / "camera.yaml").read_text())["camera_matrix"]["data"], (3, 3))
    assert [tag["id"] for tag in found["tag_poses"]] == found["tags"]
    for tag in found["tag_poses"]:
        square = (
            np.array([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]])
            * map_tags(cases / "map.yaml")[tag["id"]]["size"]
            / 2
        )
        rays = (Rotation.from_quat(tag["orientation"]).apply(square) + tag["position"]) @ matrix.T
        assert np.abs(rays[:, :2] / rays[:, 2:] - tag["corners"]).max() < 0.2


def test_a_filter_that_has_parted_and_an_imu_with_no_transform_are_named(live, flight):
    client, images = live(), iter(of_kind(flight, bags.IMAGE) * 3)
    filtered, stamps = client.node.create_publisher(Odometry, "odometry/filtered", 10), iter(range(1, 10**6))
    client.connect([bags.IMU])

    def fly(offset_m):
        """Gives the messages of the diagnostics during a second and a half."""
        client.reports.clear()
        for _ in range(40):
            x, y, z = (answer := client.ask(next(images).at(next(stamps) * 20_000_000))).position()
            odometry, pose = Odometry(child_frame_id="base_link"), Pose()
            pose.position.x, pose.position.y, pose.position.z = x + offset_m, y, z
            pose.orientation.x, pose.orientation.y, pose.orientation.z, pose.orientation.w = parts(
                answer.decode().pose.pose
            )[1]
            odometry.header.frame_id, odometry.pose.pose = "map", pose
            filtered.publish(odometry)
            client.pause(0.04)
        return " ".join(status["message"] for status in client.statuses())

    assert "parted" not in fly(0.05)
    assert "parted from the poses, by 3.0" in fly(3)
    client.tell(in_frame(of_kind(flight, bags.IMU)[0], "imu_link"))
    client.status(lambda status: "imu_link has no transform" in status.get("warning", ""))
    client.advertise(bags.TF, "/tf_static", LATCHED)
    client.send(transforms(("base_link", "imu_link", [0, 0, 0], Rotation.identity())))
    client.status(lambda status: "warning" not in status)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(["--config", b"caf\xe9.yaml"], "not UTF-8"), (["--ros-args", "-r", "a:=b//c"], "b//c")],
)
def test_arguments_that_ros_cannot_take_are_refused(arguments, words):
    done = subprocess.run([NODE, *arguments], capture_output=True, text=True)
    assert done.returncode == 2 and words in done.stderr and "panicked" not in done.stderr


@pytest.mark.parametrize(
    "fault", [{"ROS_DOMAIN_ID": "many"}, {"ROS_SECURITY_ENABLE": "true", "ROS_SECURITY_STRATEGY": "Enforce"}]
)
def test_a_failure_of_ros_itself_can_be_retried(fault):
    done = subprocess.run([NODE], capture_output=True, text=True, env=os.environ | fault, timeout=20)
    assert done.returncode == 1 and "ROS failed to start" in done.stderr and "arguments" not in done.stderr
