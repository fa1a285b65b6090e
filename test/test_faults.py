"""The live node under faults. It must stay up, give no wrong pose, say why, and recover at once."""

import itertools
import signal
import sys

import numpy as np
import pytest
import yaml

from helpers import ROOT, map_tags, of_kind, run, truth_of
from images import broken
from live import bags
from live.client import LATCHED, running
from watcher import ERROR


class Camera:
    """Sends a flight's frames with fresh stamps, and knows the right answers."""

    def __init__(self, bag, client):
        self.client, self.truth, self.info = client, truth_of(bag), of_kind(bag, bags.INFO)[0]
        self.frames, self.stamp = itertools.cycle(of_kind(bag, bags.IMAGE)), 100 * bags.SECOND
        self.expected = {}

    def next(self):
        frame = next(self.frames)
        self.stamp += 20_000_000
        self.expected[self.stamp] = self.truth[frame.stamp].position()
        return frame.at(self.stamp)

    def assert_works(self):
        """The very next frame has a pose, and no pose so far was wrong or given twice."""
        image, poses = self.next(), self.client.poses
        self.client.send(image)
        assert self.client.wait(lambda: poses and poses[-1].stamp == image.stamp, 5)
        assert len({pose.stamp for pose in poses}) == len(poses)
        assert all(np.linalg.norm(pose.position() - self.expected[pose.stamp]) < 0.005 for pose in poses)

    def assert_refuses(self, image, words):
        count = len(self.client.poses)
        self.client.send(image)
        self.client.status(lambda status: words in status["message"] and status["level"] > 0)
        assert len(self.client.poses) == count


@pytest.fixture
def camera(flight, live):
    return Camera(flight, live())


def test_broken_covered_white_and_noisy_frames(camera):
    for fault, words in broken(camera.next()).values():
        camera.assert_works()
        camera.assert_refuses(fault.at(camera.next().stamp), words)
    camera.client.connect([bags.COMPRESSED])
    damaged = bags.Record(
        "", bags.COMPRESSED, 0, b"\0\1\0\0" + bytes(8) + b"\1\0\0\0\0\0\0\0" * 2 + b"\4\0\0\0\xff\xd8\xff\xe0"
    )
    camera.assert_refuses(damaged.at(camera.next().stamp), "cannot be decoded")
    camera.assert_works()


def test_the_camera_stops_and_returns(camera):
    camera.assert_works()
    camera.client.says("the camera has stopped", ERROR)
    camera.assert_works()
    camera.client.says("poses are being published", 0)


def test_zero_repeated_and_backward_stamps_and_a_looped_bag(camera):
    camera.assert_works()
    last = camera.stamp
    camera.assert_refuses(camera.next().at(0), "stamp is zero")
    camera.assert_refuses(camera.next().at(last), "same stamp")
    camera.assert_works()
    camera.assert_refuses(camera.next().at(last), "older")
    camera.stamp = 5 * bags.SECOND
    camera.assert_works()
    assert camera.client.status()["clock_restarts"] == "1"


def test_an_uncalibrated_or_unknown_camera_info(camera):
    camera.client.tell(camera.info.changed(k=np.zeros(9), p=np.zeros(12)))
    camera.assert_works()
    camera.client.says("uncalibrated")
    camera.client.tell(camera.info.changed(distortion_model="double_sphere"))
    camera.assert_refuses(camera.next(), "double_sphere")
    for coefficients in (8, 14):
        camera.client.tell(camera.info.changed(d=np.r_[camera.info.decode().d, np.zeros(coefficients - 5)]))
        camera.assert_works()


def test_camera_info_that_is_latched_late_or_changes_in_flight(simulated, live, tmp_path):
    fisheye = {
        "intrinsics": [200, 200, 210, 150],
        "resolution": [420, 300],
        "distortion_model": "equidistant",
        "distortion_coeffs": [0.01, 0, 0, 0],
    }
    (tmp_path / "fisheye.yaml").write_text(yaml.dump({"cam0": fisheye}))
    client = live(connect=False)
    first, second = (
        Camera(simulated("--duration", 0.5, *options), client)
        for options in (["--rectified"], ["--camera", tmp_path / "fisheye.yaml"])
    )
    client.advertise(bags.INFO, qos=LATCHED)
    client.send(first.info.at(5))
    client.connect()
    first.assert_works()
    second.stamp, second.expected = 200 * bags.SECOND, first.expected
    second.assert_refuses(second.next(), "the image is 420x300")
    client.tell(second.info)
    second.assert_works()


def test_a_wrong_lens_size_or_tag_names_itself(simulated, flight, live, tmp_path):
    client = live()
    list(client.play(of_kind(simulated("--duration", 0.5, "--rectified"), bags.IMAGE)))
    assert "camera.rectified" in client.status()["advice"]

    run("print", "--out", tmp_path / "mat.svg")
    tags, camera = map_tags(tmp_path / "mat.yaml"), Camera(flight, client)
    client.poses.clear()
    (tmp_path / "small.yaml").write_text(
        yaml.dump({"tags": [{**tag, "size": 0.12} for tag in tags.values()]})
    )
    assert client.set("map.file", str(tmp_path / "small.yaml")).successful
    camera.assert_refuses(camera.next(), "tag size")

    tags[54]["y"] += 0.03
    (tmp_path / "moved.yaml").write_text(yaml.dump({"tags": list(tags.values())}))
    assert client.set("map.file", str(tmp_path / "moved.yaml")).successful
    for _ in range(30):
        camera.assert_works()
    client.says("tag 54 keeps disagreeing")


def test_frames_come_faster_than_they_are_solved(flight, live):
    camera = Camera(flight, live("-p", "tracking.enabled:=false", "-p", "search.method:=libapriltag"))
    poses = camera.client.poses
    # Bursts go on until the node itself has had to drop a frame, since the middleware may lose them first.
    # Each is shorter than the flight, or two frames that are solved in a row could be the same picture.
    for _ in range(30):
        for image in [camera.next() for _ in range(90)]:
            camera.client.send(image)
        is_solved = camera.client.wait(lambda: poses and poses[-1].stamp == camera.stamp, 10)
        assert is_solved, "the newest is solved"
        status = camera.client.status(lambda status: int(status["poses"]) >= len(poses))
        assert int(status["dropped"]) + int(status["poses"]) == int(status["frames"])
        if int(status["dropped"]):
            break
    assert int(status["dropped"]) > 0
    camera.assert_works()


def test_frames_come_at_ten_times_the_rate(camera):
    list(camera.client.play([camera.next() for _ in range(1000)], speed=10))
    assert camera.client.poses
    camera.assert_works()


def test_a_subscriber_stalls(camera):
    listen = (
        f"import sys; sys.path.insert(0, {str(ROOT / 'scripts')!r}); from live.client import Client\n"
        f"client = Client({camera.client.namespace!r})\n"
        f"client.listen('pnp/debug_image', {bags.IMAGE!r}); client.pause(60)"
    )
    with running([sys.executable, "-c", listen]) as stalled:
        assert camera.client.wait(lambda: camera.client.node.count_subscribers("pnp/debug_image"), 20)
        camera.client.drain()
        stalled.send_signal(signal.SIGSTOP)
        for _ in range(150):
            camera.assert_works()
        stalled.kill()


def test_two_vehicles_in_two_namespaces(flight, simulated, live):
    cameras = [Camera(bag, live()) for bag in (flight, simulated("--flight", "hover", "--duration", 3))]
    for camera in cameras * 10:
        camera.assert_works()
    cameras[0].assert_refuses(broken(cameras[0].next())["covered"][0], "blank")
    cameras[1].assert_works()
    assert [len(camera.client.poses) for camera in cameras] == [10, 11]
    assert "last_reason" not in cameras[1].client.status()
