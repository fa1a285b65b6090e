"""The landing circle, from rendered images: offline and through the live node."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from helpers import parts, rewrite, run, truth_of
from live import bags

TWIST = "geometry_msgs/msg/TwistStamped"


def true_state(record, radius):
    """The pad lies at the origin, face up."""
    position, orientation = parts(record.decode().pose)
    to_body = Rotation.from_quat(orientation).inv()
    return np.r_[to_body.apply(np.negative(position)), to_body.apply([0, 0, 1]), radius]


def assert_converges(states, sigmas, truths):
    errors = states - truths[:, : states.shape[1]]
    print(
        np.linalg.norm(errors[-1, :3]) / np.linalg.norm(truths[-1, :3]),
        errors[-1],
        np.abs(errors / sigmas).max(0),
    )
    assert np.linalg.norm(errors[-1, :3]) < 0.02 * np.linalg.norm(truths[-1, :3])
    assert np.all(np.abs(errors) <= 3 * sigmas)
    assert sigmas[0, 2] > 1 and sigmas[-1, 2] < 0.02, "the scale is unknown at first, and known at the end"


@pytest.mark.parametrize(
    ("radius", "options"),
    [
        (0.3, ""),
        (0.27, "--dark-pad --scribbles --yaw 120 --seed 1 --duration 8"),
        (0.33, "--blur 1.2 --noise 5 --seed 2 --rate 20 --set mount.position=[0.2,0.1,-0.05]"),
    ],
)
def test_an_approach_ends_within_two_percent_and_stays_inside_three_sigma(
    simulated, tmp_path, radius, options
):
    words = options.split()
    bag = simulated("--flight", "approach", "--pad", radius, *words)
    run("pad", bag, "--out", tmp_path, *(words[-2:] if "--set" in words else []))
    header, *rows = (tmp_path / "pad.csv").read_text().splitlines()
    assert header.startswith("t,x,y,z,nx,ny,nz,radius,c00,") and header.endswith(",c66")
    table, truth = np.loadtxt(rows, delimiter=","), truth_of(bag)
    truths = np.array([true_state(truth[int(row.split(",")[0].replace(".", ""))], radius) for row in rows])
    assert len(rows) >= 0.98 * sum(record.kind == bags.IMAGE for record in bags.read(bag))
    assert_converges(table[:, 1:8], np.sqrt(table[:, 8::8]), truths)
    assert table[-1, 7] == pytest.approx(radius, rel=0.02)
    assert np.allclose(np.linalg.norm(table[:, 4:7], axis=1), 1)
    assert (tmp_path / "report.html").read_text().count("<svg") == 7


def test_with_no_velocity_the_scale_stays_unknown(simulated, tmp_path):
    bag = rewrite(
        simulated("--flight", "approach", "--pad", 0.3),
        tmp_path / "bag",
        lambda record: record.kind != TWIST and record,
    )
    assert "pad.radius" in run("pad", bag, "--out", tmp_path).stderr
    assert np.loadtxt(tmp_path / "pad.csv", delimiter=",", skiprows=1)[-1, -1] > 1


def test_the_live_node_follows_an_approach(simulated, live):
    bag, client = (
        simulated("--flight", "approach", "--pad", 0.3),
        live("-p", "pad.enabled:=true", connect=False),
    )
    pads = client.listen("pnp/pad", bags.POSE)
    client.connect([bags.IMAGE, bags.INFO, TWIST])
    # Every frame is also searched for tags, in vain. At full pace a busy machine would drop some.
    list(client.play(bags.read(bag), speed=0.4))
    truth, messages = truth_of(bag), [pad.decode() for pad in pads]
    truths = np.array([true_state(truth[pad.stamp], 0.3) for pad in pads])
    assert len(pads) >= 540 and not client.poses and messages[0].header.frame_id == "base_link"
    assert_converges(
        np.array([pad.position() for pad in pads]),
        np.sqrt([each.pose.covariance[:15:7] for each in messages]),
        truths,
    )
    normal = Rotation.from_quat(parts(messages[-1].pose.pose)[1]).apply([0, 0, 1])
    assert np.linalg.norm(normal - truths[-1, 3:6]) < 0.02 and messages[-1].pose.covariance[35] >= 1e6
