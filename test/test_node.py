"""The live node at its ordinary work, driven by rclpy."""

import signal
import subprocess

import numpy as np
import pytest
from rclpy.qos import qos_profile_sensor_data

from helpers import ROOT, assert_near_vicon, of_kind, parts, run, shared, truth_of
from images import encoded
from live import bags
from live.client import CLOCK, LATCHED, NODE


def test_the_real_frames_come_back_near_vicon_as_in_replay(live, results):
    bag, client = shared("data/nanoplus/two_frames"), live()
    client.tell(of_kind(bag, bags.INFO)[0])
    for index, (image, row) in enumerate(
        zip(of_kind(bag, bags.IMAGE), results("replay", bag).table, strict=True)
    ):
        answer = client.ask(image)
        message = answer.decode()
        assert_near_vicon(index, *parts(message.pose.pose), message.pose.covariance)
        assert (answer.stamp, message.header.frame_id) == (image.stamp, "map")
        assert np.array_equal(answer.position(), row[1:4]) and np.array_equal(
            message.pose.covariance, row[9:]
        )


@pytest.mark.live
@pytest.mark.alone
def test_a_flight_at_50_hz_is_answered_and_reported(simulated, tmp_path):
    """This is the path of scripts/demo."""
    command = [
        ROOT / "scripts/play",
        simulated("--flight", "lively"),
        "--start",
        NODE,
        "--namespace",
        "demo",
        "--out",
        tmp_path,
    ]
    done = subprocess.run(
        [*command, "--min-solved", "0.99", "--max-error", "0.002"], capture_output=True, text=True
    )
    assert done.returncode == 0 and "of 600 frames" in done.stdout and "latency" in done.stdout, (
        done.stdout + done.stderr
    )
    assert (tmp_path / "report.html").exists()


def test_every_encoding_gives_the_pose_of_the_mono8_frame(live, flight):
    image, client = of_kind(flight, bags.IMAGE)[0], live()
    client.connect([bags.COMPRESSED])
    expected = client.ask(image).position()
    for step, (name, variant) in enumerate(encoded(image).items(), 1):
        answer = client.ask(variant.at(image.stamp + step * bags.SECOND))
        assert answer and np.linalg.norm(answer.position() - expected) < 0.0005, name


def test_a_camera_that_sends_both_forms_gets_one_pose_a_frame(live, flight):
    client, images = live(), of_kind(flight, bags.IMAGE)[:10]
    client.connect([bags.COMPRESSED])
    for image in images:
        assert client.ask(image)
        client.send(encoded(image)["png"])
    assert client.status()["frames"] == "10" and len(client.poses) == 10


@pytest.mark.parametrize(
    ("qos", "setting"),
    [
        (qos_profile_sensor_data, "auto"),
        (qos_profile_sensor_data, "best_effort"),
        (10, "best_effort"),
        (10, "reliable"),
    ],
)
def test_best_effort_and_reliable_cameras_connect(live, flight, qos, setting):
    client = live("-p", f"camera.qos:={setting}", connect=False)
    client.advertise(bags.IMAGE, qos=qos)
    client.connect()
    assert client.ask(of_kind(flight, bags.IMAGE)[0])


def test_remapping_the_time_offset_sim_time_and_tf(live, flight):
    settings = ["camera.time_offset_s:=-0.25", "use_sim_time:=true", "tf.publish:=true", "frames.map:=world"]
    client = live(
        "-r",
        "camera/image_raw:=down/image",
        *(word for each in settings for word in ("-p", each)),
        connect=False,
    )
    transforms = client.listen("/tf", "tf2_msgs/msg/TFMessage")
    client.advertise(bags.IMAGE, "down/image")
    client.advertise(bags.COMPRESSED, "down/image/compressed")
    client.drive_clock()
    client.connect([bags.IMAGE, bags.COMPRESSED, CLOCK])
    image = of_kind(flight, bags.IMAGE)[0]
    answer = client.ask(image)
    assert answer.stamp == image.stamp - 250_000_000 and client.wait(lambda: transforms, 3)
    (transform,) = transforms[0].decode().transforms
    assert (transform.header.frame_id, transform.child_frame_id) == ("world", "base_link")
    assert transform.transform.translation.z == answer.position()[2]
    assert client.wait(lambda: client.reports and client.reports[-1].stamp == image.received, 3)


def test_diagnostics_markers_and_the_debug_image_but_no_tf(live, flight):
    client, images = live(), of_kind(flight, bags.IMAGE)
    client.says("no image has come yet")
    markers = client.listen("pnp/map", "visualization_msgs/msg/MarkerArray", LATCHED)
    debug, transforms = (
        client.listen("pnp/debug_image", bags.IMAGE),
        client.listen("/tf", "tf2_msgs/msg/TFMessage"),
    )
    client.settle()
    list(client.play(images))
    busy = max(client.statuses(), key=lambda each: float(each["pose_rate_hz"]))
    assert float(busy["pose_rate_hz"]) > 0 and float(busy["tags_used"]) > 10
    assert 0 < float(busy["residual_px"]) < 0.2 and float(busy["latency_ms"]) > 0 and "dropped" in busy
    assert sorted(int(marker.text) for marker in markers[0].decode().markers if marker.text) == list(
        range(108)
    )
    picture = debug[-1].decode()
    red, green, _ = picture.data.reshape(-1, 3).T.astype(int)
    assert picture.encoding == "rgb8" and (green > red + 80).sum() > 500 and not transforms


def test_the_node_takes_the_papers_r_a_calibration_and_files_as_people_save_them(live, flight, tmp_path):
    run("calibrate", flight, "--out", tmp_path / "found.yaml")
    (tmp_path / "ma carte é.yaml").write_text((ROOT / "config/nanoplus_mat.yaml").read_text())
    (tmp_path / "mine.yaml").write_text(
        "pnp_node:\r\n  ros__parameters:\r\n    map.file: ma carte é.yaml\r\n"
        "    covariance.scale: [1, 1.5, 1, 1, 1, 1]\r\n",
        "utf-16",
    )
    files = [
        ROOT / "config/pnp.yaml",
        tmp_path / "found.yaml",
        tmp_path / "mine.yaml",
        ROOT / "config/fixed_covariance.yaml",
    ]
    client, image = (
        live(*(word for file in files for word in ("--params-file", file))),
        of_kind(flight, bags.IMAGE)[0],
    )
    answer = client.ask(image)
    assert answer.decode().pose.covariance[[0, 3, 35]].tolist() == [5.20e-3, -3.35e-3, 3.40e-5]
    assert np.linalg.norm(answer.position() - truth_of(flight)[image.stamp].position()) < 0.005
    assert client.get("map.file") == str(tmp_path / "ma carte é.yaml")


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("camera.rectifed:=true", "did you mean camera.rectified"),
        ("covariance.floor:=[1, 2]", "give 6"),
        ("map.file:=/no/map", "/no/map"),
    ],
)
def test_a_bad_setting_stops_the_node_at_start(setting, words):
    done = subprocess.run([NODE, "--ros-args", "-p", setting], capture_output=True, text=True, timeout=20)
    assert done.returncode == 2 and words in done.stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_node_cleanly(live, flight, number):
    client = live()
    for image in of_kind(flight, bags.IMAGE)[:20]:
        client.send(image)
    client.process.send_signal(number)
    assert client.process.wait(10) == 0
