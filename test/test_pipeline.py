"""The rules for mounts, IMUs and tf, which the node and the replay share."""

import itertools

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from helpers import TRUTH, of_kind, parts, pixels, rewrite, run, shared
from live import bags
from vehicle import in_frame, transforms

NANOPLUS = [0.028284, -0.028284, -0.03], Rotation.from_quat([0.9238795, -0.3826834, 0, 0])


def on_a_gimbal(flight, silent=range(0)):
    """The flight's camera, under a new body that swings above it. The gimbal's link comes 10 ms late."""
    records, start = [], of_kind(flight, bags.IMAGE)[0].stamp
    for each in bags.read(flight):
        swing = Rotation.from_euler("xz", np.array([0.3, 0.8]) * np.sin(3e-9 * (each.stamp - start)))
        if each.topic == TRUTH:
            message = each.decode()
            q = message.pose.orientation
            q.x, q.y, q.z, q.w = (Rotation.from_quat(parts(message.pose)[1]) * swing.inv()).as_quat()
            records.append(each.changed(pose=message.pose))
            if each.stamp - start not in silent:
                links = ("base_link", "head", [0, 0, 0], swing), ("head", "camera", *NANOPLUS)
                link = transforms(*links, stamp=each.stamp, topic="/tf")
                records.append(link._replace(received=each.received + 10_000_000))
        else:
            records.append(in_frame(each, "head") if each.kind == bags.IMU else each)
    return sorted(records, key=lambda each: each.received)


def test_a_moving_mount_is_looked_up_at_the_images_stamp_and_never_guessed(flight, results, tmp_path):
    bag = bags.write(tmp_path / "bag", on_a_gimbal(flight, range(500_000_001, 1_000_000_000)))
    found = results("replay", bag, "--max-error", 0.002, "--max-angle-rms", 0.1).summary
    assert found["solved"] == 76 and found["reasons"]["no_mount"]["frames"] == 24
    assert found["setup"]["mount"].startswith("/tf, base_link to camera")
    given = results("replay", bag, "--set", "mount.position=[0.028, -0.028, -0.03]").summary
    assert "to follow /tf" in " ".join(given["warnings"])
    assert "moves" in run("calibrate", bag, "--out", tmp_path / "found.yaml", status=2).stderr


def test_the_node_and_the_replay_give_the_same_poses_covariances_and_advice(
    live, simulated, results, tmp_path
):
    grid = {"rows": 12, "columns": 9, "size": 0.152, "gap": 0.152}
    (tmp_path / "laid.yaml").write_text(yaml.dump({"grid": grid}))
    (tmp_path / "map.yaml").write_text(yaml.dump({"grid": {**grid, "size": 0.1476, "gap": 0.1564}}))
    rolling = "camera.readout_s=0.02"
    flight = simulated("--duration", 3, "--rate", 10, "--map", tmp_path / "laid.yaml", "--set", rolling)
    # The only CameraInfo comes after three images, and is not the built-in one.
    info = of_kind(flight, bags.INFO)[3]
    info = info.changed(k=info.decode().k * np.array([1.001] * 8 + [1]))
    records = sorted(
        [each for each in on_a_gimbal(flight) if each.kind != bags.INFO] + [info], key=lambda it: it.received
    )
    settings = [rolling, "imu.enabled=true", f"map.file={tmp_path}/map.yaml"]
    replayed = results(
        "replay", bags.write(tmp_path / "bag", records), *(f"--set={each}" for each in settings)
    )

    client = live(*(word for each in settings for word in ("-p", each.replace("=", ":="))), connect=False)
    client.advertise(bags.TF, "/tf", 100)
    client.advertise(bags.IMU, qos=100)
    client.connect([bags.IMAGE, bags.INFO, bags.IMU, bags.TF])
    list(client.play(records))
    poses = [each.decode().pose for each in client.poses]
    rows = [[*np.concatenate(parts(each.pose)), *each.covariance] for each in poses]
    assert len(rows) == 30 and np.array_equal(rows, np.delete(replayed.table, [0, 8], 1))
    assert [client.status()["advice"]] == [each for each in replayed.summary["advice"] if "tag size" in each]
    assert replayed.summary["diagnostics"][-1]["message"] == client.status()["advice"]


def test_a_second_parent_is_named(live, flight):
    client, image = (
        live("-p", "tf.publish:=true", "-p", "frames.body:=/base_link"),
        of_kind(flight, bags.IMAGE)[0],
    )
    client.advertise(bags.TF, "/tf")
    client.connect([bags.TF])
    assert client.ask(image) and "warning" not in client.status()
    client.tell(transforms(("odom", "base_link", [0, 0, 0], Rotation.identity()), stamp=image.stamp))
    said = client.status(lambda status: "finding.two_parents" in status)["finding.two_parents"]
    assert "base_link has two parents, map from this node and odom from another" in said


def test_once_a_wrong_tag_size_is_shown_a_lone_tag_gives_no_pose(simulated, results, tmp_path):
    for name, size in (("laid", 0.15), ("wrong", 0.1875)):
        tags = [{"id": n, "size": size, "x": 0.4 * (n % 3), "y": 0.4 * (n // 3)} for n in range(9)]
        (tmp_path / f"{name}.yaml").write_text(yaml.dump({"tags": tags}))
    rows = [[1 + t, 0.4, 0.4, 1.4 - 0.35 * t, 0.1, 0.1, 0] for t in np.arange(0, 3, 0.01)]
    np.savetxt(tmp_path / "track.csv", rows, delimiter=",", header="t,x,y,z,roll,pitch,yaw")
    bag = simulated("--track", tmp_path / "track.csv", "--rate", 20, "--map", tmp_path / "laid.yaml")
    assert results("replay", bag, "--map", tmp_path / "laid.yaml").table[-1, 8] == 1
    assert results("replay", bag, "--map", tmp_path / "wrong.yaml", status=1).summary["solved"] == 0


@pytest.mark.parametrize(
    ("bag", "words", "most_m", "warning"),
    [
        (
            "imu_unset_orientation/unset",
            ["--map", "map.yaml", "--set=imu.enabled=true"],
            0.025,
            "orientation unset",
        ),
        (
            "imu_frame/no_transform",
            ["--set=imu.enabled=true", "--set=camera.readout_s=0.03"],
            0.0007,
            "has no transform",
        ),
        (
            "kalibr_imu_is_not_base_link/bag",
            ["--camera", "camchain-imucam.yaml"],
            None,
            "differs from that of /tf_static",
        ),
        ("two_vehicles_bag/both", [], 0.0001, None),
    ],
)
def test_an_imu_or_a_transform_that_cannot_be_trusted(results, monkeypatch, bag, words, most_m, warning):
    monkeypatch.chdir(shared(f"cases/{bag}").parent)
    said = results(
        "replay", shared(f"cases/{bag}"), *words, *(["--max-rms", most_m] if most_m else [])
    ).summary["warnings"]
    assert warning in " ".join(said) if warning else not said


@pytest.fixture
def off_the_mat(simulated, tmp_path):
    """The records of three seconds of flight, of which the last has only the floor in view."""
    rows = [[1 + t, 3.0 + 0.6 * t, 1.3, 0.7, 0, 0, 0] for t in np.arange(0, 3, 0.01)]
    np.savetxt(tmp_path / "track.csv", rows, delimiter=",", header="t,x,y,z,roll,pitch,yaw")
    return list(bags.read(simulated("--track", tmp_path / "track.csv", "--rate", 20, "--scribbles")))


def test_setting_a_parameter_away_from_the_tags_leaves_the_odometry_running(live, off_the_mat):
    client, images = live(), [each for each in off_the_mat if each.kind == bags.IMAGE]
    odometry = client.listen("pnp/odometry", "nav_msgs/msg/Odometry")
    client.settle()
    for count, image in enumerate(images, 1):
        if count in (50, 55):
            assert client.set("tf.publish", count == 55).successful
        client.send(image)
        client.until(lambda count=count: len(odometry) == count)
    assert len(client.poses) < 45


def test_images_that_shrink_over_the_floor_are_replayed_to_the_end(off_the_mat, results, tmp_path):
    def halved(record):
        if record.received < off_the_mat[0].received + 2.5 * bags.SECOND:
            return record
        if record.kind == bags.IMAGE:
            return record.changed(width=188, height=120, step=188, data=pixels(record)[::2, ::2].tobytes())
        return record.changed(binning_x=2, binning_y=2) if record.kind == bags.INFO else record

    summary = results("replay", bags.write(tmp_path / "bag", map(halved, off_the_mat))).summary
    assert summary["frames"] == 60 and summary["followed"] > 5


def found_in(summary):
    return {each["id"]: each for each in summary["findings"]}


def test_a_second_driver_on_the_imus_topic_is_named_and_hides_no_wrong_mount(simulated, results, tmp_path):
    count = itertools.count()

    def stray(record):
        return in_frame(record, "other") if record.kind == bags.IMU and next(count) % 100 == 7 else record

    bag = rewrite(simulated("--flight", "lively", "--duration", 4, "--rate", 25), tmp_path / "bag", stray)
    replayed = results("replay", bag, "--set", "mount.orientation=[1, 0, 0, 0]")
    found = found_in(replayed.summary)
    assert '"other"' in found["two_imus"]["message"] and " 45." in found["wrong_mount"]["message"]
    assert (found["wrong_mount"]["severity"], found["wrong_mount"]["setting"]) == (
        "ERROR",
        "mount.orientation",
    )
    for shown in (replayed.done.stderr, (replayed.folder / "report.html").read_text()):
        assert "[two_imus]" in shown and "[wrong_mount]" in shown


def test_an_imu_on_another_clock_is_forgotten_once_it_stops(simulated, results, tmp_path):
    flight = simulated("--flight", "lively", "--duration", 4, "--rate", 25)
    end = of_kind(flight, bags.IMAGE)[25].stamp

    def from_boot(record):
        if record.kind != bags.IMU:
            return record
        return record.at(record.stamp - end + 60 * bags.SECOND)._replace(received=record.received)

    def briefly(record):
        return None if record.kind == bags.IMU and record.stamp > end else from_boot(record)

    said = results("replay", rewrite(flight, tmp_path / "bag", briefly)).summary["diagnostics"]
    assert "different clocks" in said[-2]["message"] and said[-1]["level"] == "OK"


def test_the_shared_cases_of_those_faults(results):
    def replayed(name, *words):
        case = shared(f"cases/{name}")
        return results("replay", case / "bag", "--map", case / "map.yaml", *words).summary

    assert "solver_fault" not in replayed("image_shrinks")["reasons"]
    found = found_in(replayed("imu_two_frames", "--set", "mount.orientation=[1, 0, 0, 0]"))
    assert {"two_imus", "wrong_mount"} <= found.keys()
