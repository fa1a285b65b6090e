"""The real TUM-VI sequence, from its published files alone, against its motion capture and gyro."""

import shutil

import numpy as np
import pytest
import yaml
from scipy.interpolate import interp1d
from scipy.spatial.transform import Rotation

from helpers import Results, aligned_distances, centres, lines, map_tags, nees, run, shared


def tumvi(camera="cam0"):
    folder = shared("data/tumvi")
    return (
        folder,
        "--camera",
        folder / "camchain.yaml",
        "--map",
        folder / "aprilgrid.yaml",
        f"--set=camera.name={camera}",
    )


def sensor(name):
    table = np.loadtxt(shared(f"data/tumvi/mav0/{name}/data.csv"), delimiter=",")
    return table[:, 0] / 1e9, table[:, 1:]


def covered_by(times, table):
    after = np.searchsorted(times, table[:, 0]).clip(1, len(times) - 1)
    return (times[after] - times[after - 1] < 0.02) & (times[0] < table[:, 0]) & (table[:, 0] < times[-1])


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


@pytest.fixture(scope="module")
def poses(tmp_path_factory):
    return {
        name: Results(tmp_path_factory.mktemp(name), "replay", *tumvi(name)).table
        for name in ("cam0", "cam1")
    }


@pytest.mark.parametrize("camera", ["cam0", "cam1"])
def test_the_poses_follow_the_motion_capture_with_only_its_frame_fitted(poses, camera):
    table, (times, mocap) = poses[camera], sensor("mocap0")
    covered = covered_by(times, table)
    error = rms(
        aligned_distances(table[covered, 1:4], interp1d(times, mocap[:, :3], axis=0)(table[covered, 0]))
    )
    print(f"{camera}: {len(table)} of 500 solved, {covered.sum()} are {error * 1e3:.3f} mm RMS from mocap")
    assert len(table) >= 495 and covered.sum() > 400 and error <= 0.00115


@pytest.mark.parametrize("camera", ["cam0", "cam1"])
def test_the_turns_between_frames_are_the_gyros(poses, camera):
    times, imu = sensor("imu0")
    table = poses[camera][(times[0] < poses[camera][:, 0]) & (poses[camera][:, 0] < times[-1])]
    steps = np.linspace(table[:-1, 0], table[1:, 0], 21)
    turned = Rotation.identity(len(table) - 1)
    for start, end in zip(steps, steps[1:], strict=False):
        turned = turned * Rotation.from_rotvec(
            interp1d(times, imu[:, :3], axis=0)((start + end) / 2) * (end - start)[:, None]
        )
    attitudes = Rotation.from_quat(table[:, 4:8])
    errors = (turned.inv() * attitudes[:-1].inv() * attitudes[1:]).as_rotvec()
    error = np.degrees(rms(np.linalg.norm(errors - errors.mean(0), axis=1)))
    print(f"{camera}: {error:.4f}° RMS from the gyro, less its bias")
    assert error <= 0.022


def test_the_two_cameras_agree(poses):
    _, first, second = np.intersect1d(poses["cam0"][:, 0], poses["cam1"][:, 0], return_indices=True)
    apart = rms(np.linalg.norm(poses["cam0"][first, 1:4] - poses["cam1"][second, 1:4], axis=1))
    print(f"the cameras are {apart * 1e3:.3f} mm RMS apart")
    assert len(first) >= 490 and apart <= 0.0005


def test_the_search_alone_finds_the_grid(results):
    assert results("replay", *tumvi(), "--set", "tracking.enabled=false").summary["solved"] >= 495


def test_the_folder_is_read_as_a_bag_by_calibrate_and_survey(results, tmp_path):
    topics = {line["topic"]: line["messages"] for line in lines("info", tumvi()[0] / "mav0")}
    assert topics["/cam1/image_raw"] == 500 and topics["/imu0"] == len(sensor("imu0")[0])
    run("calibrate", *tumvi("cam1"), "--out", tmp_path / "found.yaml")
    summary = results(
        "replay", *tumvi("cam1"), "--config", tmp_path / "found.yaml", "--max-rms", 0.0015
    ).summary
    assert (summary["truth"], summary["setup"]["image_topic"]) == ("/mocap0", "/cam1/image_raw")
    words = "--set=map.family=aprilgrid", "--tag-size", 0.088, "--no-truth", "--out", tmp_path / "map.yaml"
    run("survey", *tumvi()[:3], *words)
    grid = np.array([[each % 6, each // 6, 0] for each in range(36)]) * 0.088 * 1.3
    assert (
        aligned_distances(centres(map_tags(tmp_path / "map.yaml"), range(36)), grid, scaled=True).max()
        < 0.003
    )


def test_a_missing_image_a_broken_row_and_the_other_cameras_images_are_named(results, tmp_path):
    source = tumvi()[0] / "mav0"
    for name in ("cam0", "cam1"):
        rows = (source / name / "data.csv").read_text().splitlines()[:5]
        (tmp_path / name / "data").mkdir(parents=True)
        (tmp_path / name / "data.csv").write_text("\r\n".join([*rows, "1.5e18"]))
        for row in rows[2:]:
            shutil.copy(source / name / "data" / row.split(",")[1], tmp_path / name / "data")
    summary = results("replay", tmp_path, *tumvi()[1:], "--image-topic", "/cam1/image_raw").summary
    said = " ".join(summary["warnings"])
    assert summary["frames"] == 3 and all(words in said for words in (".jpg", "1 row ", "set camera.name")), (
        said
    )


def test_a_calibration_on_one_half_holds_on_the_other(results, tmp_path):
    source = tumvi()[0] / "mav0"
    rows = (source / "cam0/data.csv").read_text().splitlines()[1:]
    for name, half in (("first", rows[:250]), ("second", rows[250:])):
        (tmp_path / name / "cam0").mkdir(parents=True)
        (tmp_path / name / "cam0/data.csv").write_text("\n".join(half))
        for link in ("cam0/data", "mocap0"):
            (tmp_path / name / link).symlink_to(source / link)
    times, mocap = sensor("mocap0")
    for one, other in (("first", "second"), ("second", "first")):
        run("calibrate", tmp_path / one, *tumvi()[1:], "--out", tmp_path / f"{one}.yaml")
        found = yaml.safe_load((tmp_path / f"{one}.yaml").read_text())["/**"]["ros__parameters"]
        table = results("replay", tmp_path / other, *tumvi()[1:], "--config", tmp_path / f"{one}.yaml").table
        table = table[covered_by(times, table)]
        truth = Rotation.from_quat(found["truth.orientation"]).apply(
            interp1d(times, mocap[:, :3], axis=0)(table[:, 0])
        )
        errors = table[:, 1:4] - truth - found["truth.position"]
        score = np.mean(
            [nees(error, row[9:].reshape(6, 6)[:3, :3]) for error, row in zip(errors, table, strict=True)]
        )
        print(f"from the {one} half: position NEES {score:.2f}; the truth's noise is {found['truth.noise']}")
        assert 2 <= score <= 5 and np.linalg.norm(found["truth.noise"][3:]) > 0.002
