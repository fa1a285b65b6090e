import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from helpers import lines, run, shared
from live import bags

MOUNT = np.array([0.028284, -0.028284, -0.03]), Rotation.from_quat([0.9238795, -0.3826834, 0, 0])


def settings_of(path):
    return yaml.safe_load(path.read_text())["/**"]["ros__parameters"]


def test_a_planted_clock_mount_and_mocap_frame_are_recovered(simulated, results, tmp_path):
    turn = Rotation.from_rotvec(np.radians(2) * np.array([0.6, -0.48, 0.64]))
    planted = {
        "camera.time_offset_s": 0.03,
        "mount.position": (MOUNT[0] + [0.012, -0.0096, 0.0128]).tolist(),
        "mount.orientation": (turn * MOUNT[1]).as_quat().tolist(),
        "truth.position": [0.4, -0.25, 0.05],
        "truth.orientation": Rotation.from_euler("xyz", [1, -0.5, 25], degrees=True).as_quat().tolist(),
    }
    bag = simulated("--flight", "lively", *(f"--set={key}={value}" for key, value in planted.items()))
    (report,) = lines("calibrate", bag, "--out", tmp_path / "found.yaml")
    found = settings_of(tmp_path / "found.yaml")
    offset = abs(found["camera.time_offset_s"] - 0.03)
    shifts = [
        np.linalg.norm(np.subtract(found[key], planted[key])) for key in ("mount.position", "truth.position")
    ]
    turns = [
        (Rotation.from_quat(found[key]) * Rotation.from_quat(planted[key]).inv()).magnitude()
        for key in ("mount.orientation", "truth.orientation")
    ]
    print(f"{offset * 1e3} ms, {np.array(shifts) * 1e3} mm, {np.degrees(turns)} degrees; {report['trials']}")
    assert offset < 0.001 and max(shifts) < 0.002 and np.degrees(max(turns)) < 0.1
    assert all(unknown["revealed"] for unknown in report["unknowns"].values())
    before, after = report["trials"][:2]
    assert (
        before["position_rms_m"] > 0.1
        and after["position_rms_m"] < 0.001
        and after["rmsle"] < before["rmsle"]
    )
    assert (
        results("replay", bag, "--config", tmp_path / "found.yaml", "--max-rms", 0.001).summary["advice"]
        == []
    )


def test_a_hover_changes_neither_clock_nor_mount(simulated, tmp_path):
    printed = run(
        "calibrate", simulated("--flight", "hover", "--duration", 3), "--out", tmp_path / "found.yaml"
    ).stdout
    assert printed.count("not enough motion to estimate it") == 7
    found = settings_of(tmp_path / "found.yaml")
    assert abs(found["camera.time_offset_s"]) < 1e-6 and np.allclose(
        found["mount.position"], MOUNT[0], atol=1e-6
    )


@pytest.fixture(scope="module")
def calibration(simulated, tmp_path_factory):
    path = tmp_path_factory.mktemp("calibration") / "found.yaml"
    run("calibrate", simulated("--flight", "lively"), "--out", path)
    return path


@pytest.mark.parametrize(
    ("options", "least", "most"),
    [
        ("", 4, 9),
        ("--yaw 90", 4, 9),
        ("--height 0.6", 4, 9),
        ("--height 2", 4, 9),
        ("--blur 1.6 --exposure 0.015 --noise 6", 3, 18),
    ],
)
def test_a_calibration_holds_on_other_flights(simulated, results, calibration, options, least, most):
    score = results(
        "replay", simulated("--rate", 20, "--seed", 7, *options.split()), "--config", calibration
    ).nees
    print(f"{options}: mean NEES {score:.2f}")
    assert least <= score <= most


def test_a_flight_with_neither_truth_nor_an_imu_is_refused(flight, tmp_path):
    images = bags.write(tmp_path / "images", bags.read(flight, {"/camera/image_raw"}))
    assert "--truth-topic" in run("calibrate", images, "--out", tmp_path / "found.yaml", status=2).stderr
    assert not (tmp_path / "found.yaml").exists()


def test_a_flight_with_no_fault_changes_neither_mount_nor_clock(calibration):
    found = settings_of(calibration)
    assert abs(found["camera.time_offset_s"]) < 1e-6 and found["covariance.setup"]
    assert np.abs(found["mount.position"] - MOUNT[0]).max() < 1e-6


def test_a_floor_stands_alone_unless_the_set_up_is_named(flight, results, tmp_path):
    def variances(*words):
        return results("replay", flight, *words).table[0, 9::7]

    own, floor = variances("--set=covariance.setup=false"), "--set=covariance.floor=[1, 1, 1, 1, 1, 1]"
    (tmp_path / "floor.yaml").write_text("covariance: {floor: [1, 1, 1, 1, 1, 1]}")
    for alone in (variances(floor), variances("--config", tmp_path / "floor.yaml")):
        assert alone - 1 == pytest.approx(own, rel=1e-4)
    assert variances("--set=covariance.setup=true", floor) - 1 == pytest.approx(variances(), rel=1e-4)
    assert (variances() > 100 * own).all()


def test_the_verdict_calls_a_covariance_too_small_when_a_quarter_of_the_poses_are_outside(results):
    summary = results("replay", shared("data/nanoplus/rendered_rolling")).summary
    assert summary["accuracy"]["consistency"]["inside_99"] < 0.95 and "too small" in summary["verdict"]
