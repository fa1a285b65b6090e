"""A rolling shutter, from our renderer and from an independent one."""

import re

import numpy as np
import pytest

from helpers import NO_FLOOR, TRUTH, of_kind, shared, truth_of
from live import bags
from live.client import LATCHED

READOUT = "--set=camera.readout_s=0.02"


def figures(run):
    error, gates = run.accuracy["position_m"]["rms"], run.accuracy["consistency"]
    print(f"{error * 1e3:.2f} mm, mean NEES {run.nees:.1f}, {gates['inside_99']:.1%} inside")
    assert run.summary["solved"] == run.summary["frames"]
    return error, gates["inside_99"]


def likely_readout(run):
    return float(re.search(r"camera.readout_s to about (\S+),", " ".join(run.summary["advice"]))[1])


def test_the_independently_rendered_flight_is_a_fifth_as_wrong_as_the_baselines_47_mm(results):
    bag = shared("data/nanoplus/rendered_rolling")
    assert likely_readout(results("replay", bag)) == pytest.approx(0.02, rel=0.3)
    mended = results("replay", bag, READOUT, *NO_FLOOR)
    error, inside = figures(mended)
    assert error < 0.047 / 5 and inside >= 0.95 and mended.summary["advice"] == []


@pytest.mark.parametrize(
    ("flight", "readout", "imu"),
    [
        ("--rate 30", 0.02, False),
        ("--rate 200 --duration 2", -0.004, False),
        ("--flight lively --imu raw-upside-down --rate 30", 0.02, True),
    ],
)
def test_the_readout_time_takes_nine_tenths_of_the_error_away(simulated, results, flight, readout, imu):
    given = f"--set=camera.readout_s={readout}"
    bag = simulated(*flight.split(), given)
    ignored = results("replay", bag, *NO_FLOOR)
    error, inside = figures(results("replay", bag, given, f"--set=imu.enabled={imu}", *NO_FLOOR))
    assert error < figures(ignored)[0] / 10 and inside >= 0.95
    assert likely_readout(ignored) == pytest.approx(readout, rel=0.3)
    assert "mount.orientation" not in str(ignored.summary["advice"])


def test_a_still_camera_does_not_oscillate_even_if_the_readout_takes_the_whole_frame(simulated, results):
    bag = simulated("--flight", "hover", "--duration", 4, "--noise", 6)
    still, rolling = (figures(results("replay", bag, *words, *NO_FLOOR))[0] for words in ([], [READOUT]))
    assert rolling < 1.5 * still


def test_the_live_node_takes_the_gyro(live, simulated):
    bag = simulated("--flight", "lively", "--imu", "raw-upside-down", "--rate", 30, READOUT)
    client, truth = live("-p", "camera.readout_s:=0.02", "-p", "imu.enabled:=true"), truth_of(bag)
    client.connect([bags.IMU])
    client.advertise(bags.TF, "/tf_static", LATCHED)
    client.connect([bags.TF])
    client.tell(of_kind(bag, bags.TF)[0])
    start = min(truth)
    list(
        client.play(
            [
                each
                for each in bags.read(bag)
                if each.topic not in (TRUTH, "/tf_static") and each.stamp < start + 2 * bags.SECOND
            ]
        )
    )
    places = np.transpose([each.position() for each in truth.values()])
    errors = [
        pose.position()
        - [np.interp(pose.stamp - start, np.array(list(truth)) - start, axis) for axis in places]
        for pose in client.poses
    ]
    assert len(errors) > 50 and np.median(np.linalg.norm(errors, axis=1)) < 0.002
