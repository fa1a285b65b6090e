"""Finding and checking the mount and the clock with the vehicle's own IMU."""

import re

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from helpers import centres, map_tags, rewrite, run, shared
from live import bags, ordinary
from watcher import ERROR

NANOPLUS = Rotation.from_quat([0.9238795, -0.3826834, 0, 0])
LIVELY = ("--flight", "lively", "--duration", 8, "--rate", 25, "--imu", "raw-upside-down")


def settings(path):
    return yaml.safe_load(path.read_text())["/**"]["ros__parameters"]


def degrees_between(quaternion, rotation):
    return np.degrees((Rotation.from_quat(quaternion) * rotation.inv()).magnitude())


def mounted(rotation, position=(0.028284, -0.028284, -0.03)):
    return (
        "--set",
        f"mount={{position: {[*map(float, position)]}, orientation: {rotation.as_quat().tolist()}}}",
    )


def tumvi(folder, camera, late_ms=0):
    """Options for one camera with no truth and no mount; and the published mount."""
    source = shared("data/tumvi")
    (folder / "bag" / camera).mkdir(parents=True)
    for link in (f"{camera}/data", "imu0"):
        (folder / "bag" / link).symlink_to(source / "mav0" / link)
    rows = [row.split(",") for row in (source / "mav0" / camera / "data.csv").read_text().splitlines()[1:]]
    (folder / "bag" / camera / "data.csv").write_text(
        "".join(f"{int(t) + late_ms * 10**6},{name}\n" for t, name in rows)
    )
    lens = yaml.safe_load((source / "camchain.yaml").read_text())[camera]
    mount = np.linalg.inv(lens.pop("T_cam_imu"))
    (folder / "lens.yaml").write_text(
        yaml.dump({"cam0": {key: lens[key] for key in lens if not key.startswith(("T_", "ros"))}})
    )
    return (
        (folder / "bag", "--camera", folder / "lens.yaml", "--map", source / "aprilgrid.yaml"),
        Rotation.from_matrix(mount[:3, :3]),
        mount[:3, 3],
    )


@pytest.mark.parametrize("camera", ["cam0", "cam1"])
def test_a_real_mount_and_clock_are_found_with_no_guess(tmp_path, camera):
    options, rotation, position = tumvi(tmp_path, camera, 40)
    print(run("calibrate", *options, "--out", tmp_path / "found.yaml").stdout)
    found = settings(tmp_path / "found.yaml")
    off = (
        degrees_between(found["mount.orientation"], rotation),
        np.linalg.norm(found["mount.position"] - position) * 1e3,
        abs(found["camera.time_offset_s"] * 1e3 + 40),
    )
    print("{:.3f}°, {:.1f} mm and {:.2f} ms from the published ones".format(*off))
    assert np.less(off, [0.15, 4, 1]).all()


def test_on_real_frames_a_fault_is_named_soon_and_a_right_setup_is_not(results, tmp_path):
    options, rotation, position = tumvi(tmp_path, "cam0")
    right = results("replay", *options, *mounted(rotation, position))
    assert right.summary["advice"] == [] and {each["level"] for each in right.summary["diagnostics"]} == {
        "OK"
    }
    rates = np.loadtxt(shared("data/tumvi/mav0/imu0/data.csv"), delimiter=",")
    moving = rates[np.linalg.norm(rates[:, 1:4], axis=1) > 0.3][0, 0] / 1e9
    faults = [
        (mounted(Rotation.from_rotvec(5 * axis, degrees=True) * rotation, position), "mount.orientation")
        for axis in np.eye(3)
    ]
    faults += [
        ((*mounted(rotation, position), f"--set=camera.time_offset_s={late}"), "camera.time_offset_s")
        for late in (0.02, -0.02)
    ]
    for words, key in faults:
        level = "ERROR" if key == "mount.orientation" else "WARN"
        summary = results("replay", *options, *words).summary
        first = next(each for each in summary["diagnostics"] if each["level"] != "OK")
        print(f"{first['t'] - moving:.1f} s after the first motion: {first['message']}")
        assert first["t"] - moving < 3 and len(summary["advice"]) == 1 and key in summary["advice"][0]
        assert summary["diagnostics"][-1]["level"] == level


@pytest.mark.parametrize("yaw", [90, 180])
def test_a_turned_mount_is_named_with_its_value_and_covered(results, simulated, yaw):
    wrong = Rotation.from_euler("z", yaw, degrees=True) * NANOPLUS
    replayed = results("replay", simulated(*LIVELY), *mounted(wrong), "--no-truth")
    (advice,) = replayed.summary["advice"]
    assert degrees_between(yaml.safe_load(re.search(r"\[.*\]", advice)[0]), NANOPLUS) < 0.5
    assert (replayed.table[50:, 9 + 35] > np.radians(yaw) ** 2 * 0.9).all()


def test_late_stamps_are_covered_and_another_clock_is_named_at_once(results, simulated, tmp_path):
    def stamped(shift):
        def change(each):
            return (
                each.at(each.stamp + shift)._replace(received=each.received)
                if each.kind == bags.IMAGE
                else each
            )

        return rewrite(simulated(*LIVELY), tmp_path / str(shift), change)

    late = results("replay", stamped(80_000_000), "--set", "camera.follow_clock=false")
    assert "set camera.time_offset_s to -0.080" in late.summary["advice"][0]
    assert (
        late.accuracy["consistency"]["inside_99"] > 0.85
        and late.summary["diagnostics"][-1]["level"] == "ERROR"
    )
    booted = stamped(-1_699_999_000 * bags.SECOND)
    first = results("replay", booted, "--no-truth").summary["diagnostics"][0]
    assert first["level"] == "ERROR" and "about 1699999000.0" in first["message"]
    run("calibrate", booted, "--no-truth", "--out", tmp_path / "found.yaml")
    assert settings(tmp_path / "found.yaml")["camera.time_offset_s"] == pytest.approx(
        1_699_999_000, abs=0.001
    )


def test_too_little_motion_writes_nothing_and_says_what_to_add(simulated, tmp_path):
    times = np.arange(0, 6, 0.005)
    track = np.c_[
        1 + times, np.tile([1.5, 1.2, 1, 0, 0], (len(times), 1)), np.sin(2 * times) + np.sin(3.3 * times) / 3
    ]
    np.savetxt(tmp_path / "yaw.csv", track, delimiter=",", header="t,x,y,z,roll,pitch,yaw")
    for bag, words in (
        (simulated("--track", tmp_path / "yaw.csv", "--rate", 20), "add roll and pitch"),
        (simulated("--flight", "hover", "--duration", 3), "rock it"),
    ):
        assert words in run("calibrate", bag, "--no-truth", "--out", tmp_path / "no.yaml", status=1).stderr
    assert not (tmp_path / "no.yaml").exists()


def test_one_walk_gives_settings_that_are_ready_to_fly(simulated, results, tmp_path):
    np.savetxt(tmp_path / "walk.csv", ordinary.rocking(), delimiter=",", header="t,x,y,z,roll,pitch,yaw")
    for name, content in {
        "real": ordinary.lens(),
        "laid": ordinary.mat(0.001),
        "nominal": ordinary.mat(0),
    }.items():
        (tmp_path / f"{name}.yaml").write_text(yaml.dump(content))
    real = ("--camera", tmp_path / "real.yaml", "--map", tmp_path / "laid.yaml", *ordinary.VEHICLE)
    walk = bags.write(
        tmp_path / "walk",
        ordinary.as_sent(bags.read(simulated(*real, "--track", tmp_path / "walk.csv", "--rate", 20))),
    )
    files = (
        "--out",
        tmp_path / "map.yaml",
        "--camera-out",
        tmp_path / "lens.yaml",
        "--config-out",
        tmp_path / "drone.yaml",
    )
    print(run("survey", walk, "--map", tmp_path / "nominal.yaml", *files).stdout[-1500:])
    assert settings(tmp_path / "drone.yaml")["map.file"] == "map.yaml"
    flight = bags.write(
        tmp_path / "flight", ordinary.as_sent(bags.read(simulated(*real, "--rate", 20, "--seed", 1)))
    )
    after = results("replay", flight, "--config", tmp_path / "drone.yaml")
    print(after.summary["verdict"], after.nees, after.summary["doubt"])
    assert (
        after.accuracy["position_m"]["rms"] < 0.0025
        and 3 <= after.nees <= 12
        and after.summary["advice"] == []
    )


def test_gravity_levels_a_map_that_lies_on_a_slope(simulated, tmp_path):
    slope, tags = Rotation.from_euler("x", 4, degrees=True), ordinary.mat(0)["tags"]
    for tag in tags:
        tag |= dict(
            zip(
                ["x", "y", "z", "qx", "qy", "qz", "qw"],
                map(float, [*slope.apply([tag["x"], tag["y"], 0]), *slope.as_quat()]),
                strict=True,
            )
        )
    (tmp_path / "slope.yaml").write_text(yaml.dump({"tags": tags}))
    bag = simulated("--map", tmp_path / "slope.yaml", *LIVELY)
    run("survey", bag, "--no-truth", "--tag-size", 0.125, "--level", "--out", tmp_path / "map.yaml")
    found = map_tags(tmp_path / "map.yaml")
    rises = centres(found, found)[:, 2] - centres(map_tags(tmp_path / "slope.yaml"), found)[:, 2]
    assert np.ptp(rises) < 0.005


def test_the_live_node_says_whether_the_setup_has_been_checked(live, simulated):
    client, records = live(connect=False), list(bags.read(simulated("--flight", "lively", "--duration", 4)))
    client.connect([bags.IMAGE, bags.INFO, bags.IMU])
    assert "not checked yet" in client.status()["imu_check"]
    list(client.play(records))
    assert client.status()["imu_check"].startswith("passed")
    assert client.set("camera.follow_clock", False).successful
    assert client.set("camera.time_offset_s", 0.05).successful
    list(client.play(each.at(each.stamp + 10 * bags.SECOND) for each in records))
    assert client.says("camera.time_offset_s", ERROR)["imu_check"] == "failed"
