"""Truth in all its forms and with all its faults, and the numbers that come of it."""

import re
from html.parser import HTMLParser

import numpy as np
import pytest
from evo.core import metrics, sync
from evo.tools.file_interface import read_tum_trajectory_file
from scipy.spatial.transform import Rotation

from helpers import NO_FLOOR, TRUTH, nees, parts, pose_error, rewrite, run, shared, truth_of
from live import bags


def message(kind, **fields):
    return bags.TYPES.types[kind](**fields)


def retyped(record, kind, topic=TRUTH):
    """A PoseStamped record as another type."""
    header, pose = record.decode().header, record.decode().pose
    vector = "geometry_msgs/msg/Vector3"
    with_covariance = message("geometry_msgs/msg/PoseWithCovariance", pose=pose, covariance=np.zeros(36))
    translation = message(vector, x=pose.position.x, y=pose.position.y, z=pose.position.z)
    transform = message("geometry_msgs/msg/Transform", translation=translation, rotation=pose.orientation)
    stamped = message(
        "geometry_msgs/msg/TransformStamped", header=header, child_frame_id="drone", transform=transform
    )
    twist = message("geometry_msgs/msg/Twist", linear=translation, angular=translation)
    moving = message("geometry_msgs/msg/TwistWithCovariance", twist=twist, covariance=np.zeros(36))
    made = {
        "geometry_msgs/msg/TransformStamped": lambda: stamped,
        "tf2_msgs/msg/TFMessage": lambda: message(kind, transforms=[stamped]),
        "nav_msgs/msg/Odometry": lambda: message(
            kind, header=header, child_frame_id="drone", pose=with_covariance, twist=moving
        ),
        bags.POSE: lambda: message(kind, header=header, pose=with_covariance),
    }[kind]()
    return bags.Record(topic, kind, record.received, bytes(bags.TYPES.serialize_cdr(made, kind)))


def with_truth(source, target, change):
    return rewrite(source, target, lambda record: change(record) if record.topic == TRUTH else record)


def moved(record, position=lambda position: position, turn=(0, 0, 0)):
    pose = record.decode().pose
    place, orientation = parts(pose)
    pose.position.x, pose.position.y, pose.position.z = position(np.array(place))
    q = pose.orientation
    q.x, q.y, q.z, q.w = (Rotation.from_quat(orientation) * Rotation.from_rotvec(turn)).as_quat()
    return record.changed(pose=pose)


def test_position_error_agrees_with_evo_and_r_with_numpy(results):
    files = [shared(f"formats/trajectories/freiburg1_xyz-{name}.txt") for name in ("groundtruth", "rgbdslam")]
    truth, estimate = sync.associate_trajectories(*map(read_tum_trajectory_file, files), max_diff=0.01)
    ape = metrics.APE(metrics.PoseRelation.translation_part)
    ape.process_data((truth, estimate))
    accuracy = results("evaluate", files[1], "--truth", files[0], "--nearest").accuracy
    assert accuracy["compared"] == estimate.num_poses
    for ours, theirs in {"rms": "rmse", "mean": "mean", "median": "median", "max": "max"}.items():
        assert accuracy["position_m"][ours] == pytest.approx(ape.get_all_statistics()[theirs], abs=1e-6)
    errors = pose_error(
        *(
            part
            for each in (estimate, truth)
            for part in (each.positions_xyz, np.roll(each.orientations_quat_wxyz, -1, 1))
        )
    )
    assert np.allclose(accuracy["r"]["about_mean"], np.cov(errors.T), rtol=1e-6, atol=1e-12)
    assert np.allclose(
        accuracy["r"]["about_zero"], errors.T @ errors / (len(errors) - 1), rtol=1e-6, atol=1e-12
    )


def test_the_files_of_a_replay_agree_with_numpy_and_open_in_evo(flight, results):
    replayed, truth = results("replay", flight, *NO_FLOOR), truth_of(flight)
    header, *rows = replayed.text.splitlines()
    assert header == "t,x,y,z,qx,qy,qz,qw,tags," + ",".join(f"c{i}{j}" for i in range(6) for j in range(6))
    stamps = [int(re.fullmatch(r"(\d+)\.(\d{9})", row.split(",")[0]).expand(r"\1\2")) for row in rows]
    errors = [
        pose_error(row[1:4], row[4:8], *parts(truth[stamp].decode().pose))
        for stamp, row in zip(stamps, replayed.table, strict=True)
    ]
    assert replayed.nees == pytest.approx(
        np.mean([nees(error, row[9:]) for error, row in zip(errors, replayed.table, strict=True)])
    )
    assert np.allclose(replayed.accuracy["bias"], np.mean(errors, 0), atol=1e-12)
    assert np.array_equal(
        read_tum_trajectory_file(replayed.folder / "poses.tum").positions_xyz, replayed.table[:, 1:4]
    )


@pytest.mark.parametrize(
    "kind",
    ["geometry_msgs/msg/TransformStamped", "nav_msgs/msg/Odometry", bags.POSE, "tf2_msgs/msg/TFMessage"],
)
def test_truth_of_every_type_scores_alike(flight, results, tmp_path, kind):
    is_tf = kind.startswith("tf2")
    bag = with_truth(
        flight, tmp_path / "bag", lambda record: retyped(record, kind, "/tf" if is_tf else TRUTH)
    )
    found = results("replay", bag, *["--truth-frame", "drone"] * is_tf).accuracy
    assert found["position_m"] == pytest.approx(results("replay", flight).accuracy["position_m"])


def test_truth_from_a_public_tf_tree_is_chained_to_its_root(results):
    bag = shared("formats/rosbag2_mcap/evo_nav2_turtlebot.mcap")
    accuracy = results("evaluate", bag, "--pose-topic", "/amcl_pose", "--truth-frame", "base_link").accuracy
    assert accuracy["compared"] > 100 and accuracy["position_m"]["median"] < 0.05


@pytest.mark.parametrize("fault", ["gap", "nan", "frozen"])
def test_faults_of_the_truth_are_gaps_and_are_not_bridged(flight, results, tmp_path, fault):
    truth = truth_of(flight)
    first, last = sorted(truth)[101], sorted(truth)[199]
    spoil = {
        "gap": lambda record: None,
        "nan": lambda record: moved(record, lambda position: position * np.nan),
        "frozen": lambda record: truth[first].at(record.stamp),
    }[fault]
    bag = with_truth(
        flight, tmp_path / "bag", lambda record: spoil(record) if first < record.stamp <= last else record
    )
    replayed = results("replay", bag, "--max-error", 0.001)
    assert replayed.accuracy["compared"] == 76
    assert bool(replayed.summary["warnings"]) == (fault != "gap")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda record: record.at(record.stamp + 30_000_000), "add +0.0300 to camera.time_offset_s"),
        (lambda record: record.at(record.stamp + 1500_000_000), "add +1.5000 to camera.time_offset_s"),
        (
            lambda record: record.at(record.stamp - 1000 * bags.SECOND),
            "add -1000.0000 to camera.time_offset_s",
        ),
        (lambda record: moved(record, lambda position: position * 1000), "--truth-scale 0.001"),
        (lambda record: moved(record, turn=(0, 0, np.pi / 2)), "mount.orientation"),
        (lambda record: moved(record, lambda position: position + [0.1, 0, 0]), "truth.position"),
    ],
)
def test_a_truth_on_other_terms_is_reported_and_never_hidden(simulated, results, tmp_path, change, words):
    replayed = results("replay", with_truth(simulated("--flight", "lively"), tmp_path / "bag", change))
    (advice,) = replayed.summary["advice"]
    assert words in advice
    assert (
        not replayed.accuracy
        or replayed.accuracy["position_m"]["rms"] > 0.01
        or replayed.accuracy["angle_deg"]["rms"] > 45
    )


def test_limits_decide_the_exit_status(flight, results):
    assert (
        results("replay", flight, "--max-rms", 0.001, "--max-nees", 9).summary["verdict"].startswith("Passed")
    )
    assert (
        results("replay", flight, "--max-rms", 1e-6, status=1)
        .summary["verdict"]
        .startswith("Failed --max-rms")
    )
    assert not results("replay", flight, "--max-rms", 1, "--no-truth", status=1).summary["passed"]
    assert (
        "map.family" in results("replay", flight, "--set", "map.family=tag25h9", status=1).summary["verdict"]
    )


def test_several_bags_get_a_folder_each_and_a_pooled_and_an_averaged_r(flight, simulated, results):
    both = results("replay", flight, simulated("--duration", 0.5, "--rectified"))
    assert (both.folder / "flight/poses.csv").read_text() == results("replay", flight).text
    assert (both.folder / "flight_2/report.html").exists()
    each, counts = zip(
        *((bag["accuracy"]["r"]["about_zero"], bag["solved"]) for bag in both.summary["bags"]), strict=True
    )
    pooled = np.tensordot(np.subtract(counts, 1), each, 1) / (sum(counts) - 1)
    assert np.allclose(both.summary["r_averaged"]["about_zero"], np.mean(each, 0), atol=0)
    assert np.allclose(both.accuracy["r"]["about_zero"], pooled, atol=0)


def test_evaluate_scores_a_recorded_topic_with_its_latency(flight, results, tmp_path):
    def late_and_high(record):
        estimate = retyped(
            moved(record, lambda position: position + [0, 0, 0.01]),
            "nav_msgs/msg/Odometry",
            "/odometry/filtered",
        )
        return estimate._replace(received=record.stamp + 3_000_000)

    bag = bags.write(tmp_path / "bag", [*bags.read(flight), *map(late_and_high, truth_of(flight).values())])
    summary = results("evaluate", bag, "--pose-topic", "/odometry/filtered").summary
    assert summary["accuracy"]["position_m"]["rms"] == pytest.approx(0.01)
    assert summary["latency_ms"]["median"] == pytest.approx(3) and summary["accuracy"]["consistency"] is None
    assert "/odometry/filtered" in run("evaluate", bag, "--out", tmp_path / "out", status=2).stderr


def test_the_report_is_self_contained_and_names_stay_text(flight, results, tmp_path):
    name = '<script>alert("x")&\''
    bag = with_truth(flight, tmp_path / name, lambda record: record._replace(topic=f"/{name}"))
    tags, addresses, text = [], [], []
    parser = HTMLParser()
    parser.handle_data = text.append
    parser.handle_starttag = lambda tag, attributes: (
        tags.append(tag),
        addresses.extend(value for key, value in attributes if key in ("href", "src")),
    )
    replayed = results("replay", bag)
    parser.feed((replayed.folder / "report.html").read_text())
    assert "script" not in tags and tags.count("image") == 3 and tags.count("svg") == 22
    assert all(address.startswith("data:") for address in addresses)
    assert replayed.summary["verdict"] in text and any(f"/{name}." in each for each in text)


def test_the_papers_r_comes_from_distorting_rectified_frames(results, tmp_path):
    vicon, raw = shared("data/nanoplus/vicon"), tmp_path / "raw.yaml"
    raw.write_text(
        "cam0: {intrinsics: [314.1779, 314.2218, 199.4848, 113.7838], resolution: [376, 240],\n"
        "  distortion_model: radtan, distortion_coeffs: [-0.438607, 0.248625, 0.00072, -0.000476, -0.0911]}"
    )
    flights = [tmp_path / f"flight{number}" for number in range(1, 8)]
    for bag in flights:
        run(
            "simulate",
            "--rectified",
            "--scribbles",
            "--rate",
            10,
            "--track",
            vicon / f"{bag.name}.csv",
            "--out",
            bag,
        )
    wrong, right = results("replay", *flights, "--camera", raw), results("replay", *flights)
    wrong_r, right_r = (np.diag(each.accuracy["r"]["about_mean"]) for each in (wrong, right))
    print(f"wrong {wrong_r}, right {right_r}, {wrong.summary['verdict']} {wrong.accuracy['consistency']}")
    ratios = wrong_r / [5.20e-3, 5.43e-3, 5.89e-4, 6.23e-3, 4.62e-3, 3.40e-5]
    assert np.all((ratios > 0.5) & (ratios < 2)), ratios
    assert np.all(right_r < 1e-3 * wrong_r) and right.summary["advice"] == []
    assert sum("camera.rectified" in advice for advice in wrong.summary["advice"]) == 7
