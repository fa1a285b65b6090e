"""From the ground to the ground: the take-off sheet, and odometry from the floor."""

import numpy as np
import pypdfium2
import pytest
import yaml
from scipy.spatial.transform import Rotation

from helpers import (
    AT_THE_LENS,
    GATE_99,
    NO_FLOOR,
    centres,
    lines,
    map_tags,
    nees,
    of_kind,
    pixels,
    row_error,
    run,
    shared,
)
from live import bags

WORLD = ("--set", "covariance.angles=world")
LENS = np.array([0.028284, -0.028284, -0.03])
RATE = 50


def odometry(replayed):
    return np.loadtxt(replayed.folder / "odometry.csv", delimiter=",", skiprows=1, ndmin=2)


def flown(folder, lens, angles, *options):
    """A bag of the camera's path at 1 kHz, and the true poses and twists at its frames."""
    times, turns = np.arange(len(lens)) / 1000, Rotation.from_euler("xyz", angles)
    table = np.c_[100 + times, lens - turns.apply(LENS), turns.as_quat()]
    folder.mkdir()
    np.savetxt(folder / "track.tum", table, fmt="%.9f")
    run("simulate", "--track", folder / "track.tum", "--out", folder / "bag", *options)
    velocity = turns.inv().apply(np.gradient(table[:, 1:4], 1e-3, axis=0))
    rate = np.r_[(turns[:-1].inv() * turns[1:]).as_rotvec() * 1000, [[0, 0, 0]]]
    return folder / "bag", table[:: 1000 // RATE], np.c_[velocity, rate][:: 1000 // RATE]


def smooth(times, start, end):
    share = np.clip((times - start) / (end - start), 0, 1)
    return share**2 * (3 - 2 * share)


@pytest.fixture(scope="module")
def sheet(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sheet")
    run("print", "--takeoff", 0.05, "--out", folder / "alone.pdf")
    run("print", "--takeoff", 0.05, "--at", "-0.3,1.2,30", "--out", folder / "beside.pdf")
    return folder


def test_a_sheet_takes_free_ids_and_hides_the_tags_under_it(sheet, tmp_path):
    alone, beside = map_tags(sheet / "alone.yaml"), map_tags(sheet / "beside.yaml")
    assert min(alone) == 108 and beside.keys() == alone.keys() | set(range(108))
    turned = Rotation.from_euler("z", 30, degrees=True).apply(centres(alone, alone)) + [-0.3, 1.2, 0]
    assert np.allclose(centres(beside, alone), turned, atol=2e-6)
    said = run("print", "--takeoff", 0.05, "--at", "0.08,0.08", "--out", tmp_path / "on.svg").stderr
    assert "covers tag 0" in said and 0 not in map_tags(tmp_path / "on.yaml")
    assert "--paper whole" in run("print", "--takeoff", 0.5, "--out", tmp_path / "a.pdf", status=2).stderr
    few = ("--set", "map.family=tag16h5", "--out", tmp_path / "a.pdf")
    assert "larger family" in run("print", "--takeoff", 0.05, *few, status=2).stderr


def test_the_printed_sheet_is_where_its_map_says(sheet, tmp_path):
    page = pypdfium2.PdfDocument(sheet / "alone.pdf")[0].render(scale=3)
    image = page.to_pil().convert("L")
    image.save(tmp_path / "page.png")
    # A lens 0.3 m over the middle of the paper, which is 6 mm below that of the sheet.
    focal, (width, height) = 0.3 * image.width / 0.21, image.size
    camera = {"intrinsics": [focal, focal, (width - 1) / 2, (height - 1) / 2], "resolution": [width, height]}
    camera |= {"distortion_model": "none", "distortion_coeffs": []}
    (tmp_path / "camera.yaml").write_text(yaml.dump({"cam0": camera}))
    options = ("--camera", tmp_path / "camera.yaml", "--map", sheet / "alone.yaml", *AT_THE_LENS)
    (line,) = lines("locate", tmp_path / "page.png", *options)
    assert np.allclose(line["position"], [0, -0.006, 0.3], atol=0.001) and len(line["tags"]) > 10


def test_every_frame_of_a_climb_from_the_sheet_has_a_pose(sheet, tmp_path, results):
    random, times = np.random.default_rng(1), np.arange(2001) / 1000
    for trial in range(20):
        bearing, yaw = random.uniform(-np.pi, np.pi, 2)
        place = 0.03 * np.sqrt(random.uniform()) * np.array([np.cos(bearing), np.sin(bearing)])
        up = smooth(times, 0.1, 2)
        lens = np.c_[place + np.outer(up, random.normal(0, 0.05, 2)), 0.05 + 0.95 * up]
        angles = np.c_[0.04 * up * np.sin(5 * times), 0.04 * up * np.sin(4 * times), yaw + 0 * up]
        mapped = ("--map", sheet / "alone.yaml")
        bag, *_ = flown(
            tmp_path / str(trial), lens, angles, *mapped, "--defocus", 6 * (trial + 1) / 20, "--scribbles"
        )
        replayed = results("replay", bag, *mapped, "--min-solved", 1, "--max-error", 0.03)
        assert replayed.accuracy["consistency"]["inside_99"] > 0.97


def test_a_descent_onto_the_mat_has_odometry_until_there_is_nothing_to_see(tmp_path, results):
    random, times, ends, speeds, scores = np.random.default_rng(2), np.arange(2601) / 1000, [], [], []
    whole = 0
    for trial in range(20):
        # Half of them slow down for the ground, and half are stopped by it.
        up = 1 - smooth(times, 0, 2.3) if trial % 2 else np.clip(1 - times / 2.3, 0, 1)
        sway = np.c_[np.sin(2 * times + trial), np.cos(3 * times + trial)] * up[:, None]
        lens = np.c_[random.uniform([0.5, 0.5], [3, 2]) + 0.05 * sway, 0.05 + 0.75 * up]
        angles = np.c_[0.04 * sway, random.uniform(-3, 3) + 0.2 * up]
        bag, truth, twists = flown(tmp_path / str(trial), lens, angles, "--scribbles", "--seed", trial)
        table = odometry(results("replay", bag, *WORLD, *NO_FLOOR))
        seen = np.round((table[:, 0] - 100) * RATE).astype(int)
        truth, twists = truth[seen], twists[seen]
        unseen = [each for index, each in enumerate(of_kind(bag, bags.IMAGE)) if index not in seen]
        assert np.allclose(table[:, 0], truth[:, 0], rtol=0, atol=1e-6) and table[-1, 8] == 0, trial
        # Between the scribbles there are places where a lens this near sees one stroke or edge, or none.
        assert all(np.mean(np.hypot(*np.gradient(1.0 * pixels(each))) > 8) < 0.05 for each in unseen), trial
        whole += not unseen
        errors = [row_error(*pair) for pair in zip(table, truth, strict=True)]
        ends.append(np.linalg.norm(errors[-1][:3]))
        speeds += [*np.linalg.norm(table[1:, 45:48] - twists[1:, :3], axis=1)]
        scores += [
            (nees(error, row[9:45]), nees(row[45:51] - twist, row[51:]))
            for error, row, twist in zip(errors, table, twists, strict=True)
        ]
    inside, speed = np.mean(np.array(scores) < GATE_99, 0), np.sqrt(np.mean(np.square(speeds)))
    print(f"ends within {max(ends) * 1e3:.1f} mm, {speed * 100:.2f} cm/s RMS, {inside} inside")
    print(f"{whole} of 20 have odometry in every frame")
    assert whole >= 14 and max(ends) < 0.01 and speed < 0.02 and min(inside) >= 0.97


def test_on_real_frames_the_floor_carries_on_from_four_tags(results, tmp_path):
    bag, whole = shared("data/maryland/straight_line"), shared("data/maryland/tags.yaml")
    (tmp_path / "four.yaml").write_text(
        yaml.dump({"tags": [map_tags(whole)[each] for each in (11, 12, 14, 15)]})
    )
    full = results("replay", bag, "--map", whole, *WORLD, *NO_FLOOR)
    table = odometry(results("replay", bag, "--map", tmp_path / "four.yaml", *WORLD, *NO_FLOOR))
    truth = {row[0]: row for row in full.table}
    pairs = [(row, truth[row[0]]) for row in table if row[8] == 0 and row[0] in truth]
    errors = np.array([row_error(*pair) for pair in pairs])
    drift = np.median(np.linalg.norm(errors[30:, :3] - errors[:-30, :3], axis=1))
    scores = np.array(
        [nees(error, row[9:45] + true[9:]) for error, (row, true) in zip(errors, pairs, strict=True)]
    )
    print(f"{len(table)} frames, {len(pairs)} on the floor, {drift * 1e3:.1f} mm in 30")
    print(f"median NEES {np.median(scores):.1f}, {np.mean(scores < GATE_99):.1%} inside")
    assert len(table) >= 0.9 * full.summary["frames"] and len(pairs) > 200
    assert drift < 0.01 and np.mean(scores < GATE_99) >= 0.9


def test_with_tags_the_odometry_has_their_pose_and_the_true_twist(results, simulated):
    bag = simulated("--flight", "lively", "--duration", 4)
    replayed = results("replay", bag)
    table = odometry(replayed)
    assert np.array_equal(table[:, :45], replayed.table)
    true = {each.stamp: each.decode().twist for each in of_kind(bag, "geometry_msgs/msg/TwistStamped")}
    twists = [true[each.stamp] for each in of_kind(bag, bags.IMAGE)[5:-5]]
    errors = table[5:-5, 45:51] - [
        [getattr(part, axis) for part in (each.linear, each.angular) for axis in "xyz"] for each in twists
    ]
    scores = np.array([nees(error, row[51:]) for error, row in zip(errors, table[5:-5], strict=True)])
    assert np.abs(errors[:, :3]).mean() < 0.02 and np.mean(scores < GATE_99) > 0.97
    assert not (results("replay", bag, "--set", "odometry.enabled=false").folder / "odometry.csv").exists()


def test_a_survey_places_the_sheet_as_one_piece(sheet, simulated, tmp_path):
    bag = simulated(
        "--map", sheet / "beside.yaml", "--flight", "sweep", "--height", 0.7, "--duration", 30, "--rate", 8
    )
    run("survey", bag, "--tag-size", 0.152, "--sheet", sheet / "alone.yaml", "--out", tmp_path / "map.yaml")
    found, true, ids = (
        map_tags(tmp_path / "map.yaml"),
        map_tags(sheet / "beside.yaml"),
        list(map_tags(sheet / "alone.yaml")),
    )
    assert np.abs(centres(found, ids) - centres(true, ids)).max() < 0.002
    assert all(found[each]["size"] == true[each]["size"] and "sheet" in found[each] for each in ids)


def test_the_report_shows_a_whole_flight_with_its_gaps(simulated, results, tmp_path):
    bag = simulated("--flight", "ground", "--scribbles")
    replayed = results("replay", bag, "--no-truth")
    page, said = (replayed.folder / "report.html").read_text(), replayed.summary["diagnostics"]
    assert "From 0.00 s to" in page and "no recent pose" in page and "odometry followed the floor" in page
    assert " error (" not in page and replayed.summary["followed"] > 30
    assert [each["level"] for each in (said[0], said[-1])] == ["ERROR", "WARN"] and "floor" in said[-1][
        "message"
    ]


def test_diagnostics_tell_tags_floor_and_blind_apart(live, simulated, tmp_path):
    images = of_kind(simulated("--flight", "ground", "--scribbles"), bags.IMAGE)
    client = live()
    heard = [
        client.listen(f"pnp/{name}", "nav_msgs/msg/Odometry", 1000) for name in ("odometry", "floor_odometry")
    ]
    client.settle()
    client.says("no image has come yet")
    list(client.play(images))
    sources = [each["source"] for each in client.statuses()]
    assert [*dict.fromkeys(sources)] == ["blind", "tags", "floor"]
    poses, (every, floor) = (
        {each.stamp for each in client.poses},
        ({each.stamp for each in it} for it in heard),
    )
    assert floor and floor == every - poses and heard[0][-1].decode().child_frame_id == "base_link"
