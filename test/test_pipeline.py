"""The rules for mounts, IMUs and tf, which the node and the replay share."""

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from helpers import TRUTH, of_kind, parts, run, shared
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
    client.says("base_link has two parents, map from this node and odom from another")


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
