"""A map in its second week: moved tags, a crooked sheet, re-surveys, editing and printing."""

import itertools
import json
import re

import cv2
import numpy as np
import pypdfium2
import pytest
import yaml
from scipy.spatial.transform import Rotation

from helpers import GATE_99, centres, map_tags, nees, of_kind, parts, row_error, run, shared, truth_of
from live import bags
from rooms import ramp
from test_pipeline import NANOPLUS

WORLD = ("--set", "covariance.angles=world")
SHEET = np.array([-0.3, 0.3, 0])
ROOM = [{"id": n, "size": 0.16, "x": 0.35 * (n // 3), "y": 0.3 * (n % 3)} for n in range(12)]


def written(path, tags):
    path.write_text(yaml.dump({"tags": json.loads(json.dumps(list(tags)))}))
    return path


def lab(case):
    return (
        "--config",
        case / "drone.yaml",
        "--config",
        case / "true_mount.yaml",
        "--map",
        case / "takeoff.yaml",
    )


def track(path, seconds, *stops, rocking=0):
    """It goes from each place to the next in equal times."""
    times = np.arange(0, seconds, 0.005)
    ends = np.linspace(0, seconds, len(stops))
    places = np.array(stops[0]) + sum(
        np.outer(ramp(times, *span), step)
        for span, step in zip(itertools.pairwise(ends), np.diff(stops, axis=0), strict=True)
    )
    angles = rocking * np.sin(np.outer(times, [2.1, 2.9, 1.3]))
    np.savetxt(path, np.c_[100 + times, places, Rotation.from_euler("xyz", angles).as_quat()], fmt="%.9f")
    return path


def truth_at(replayed, bag):
    truth = {round(stamp / 1e6): sum(parts(it.decode().pose), []) for stamp, it in truth_of(bag).items()}
    return np.array([[time, *truth[round(time * 1e3)]] for time in replayed.table[:, 0]])


def has_a_room_tag(bag, truth, mapped):
    """For each true pose, whether a tag that is not on the sheet is in view with its margin."""
    info, tags = (
        of_kind(bag, bags.INFO)[0].decode(),
        [it for it in map_tags(mapped).values() if "sheet" not in it],
    )
    square = 0.625 * np.array([[1, 1, 0], [1, -1, 0], [-1, -1, 0], [-1, 1, 0]])
    corners = np.concatenate([[it["x"], it["y"], 0] + it["size"] * square for it in tags])

    def has_one(row):
        seen = (
            NANOPLUS[1].inv().apply(Rotation.from_quat(row[4:]).inv().apply(corners - row[1:4]) - NANOPLUS[0])
        )
        pixels = cv2.projectPoints(seen, np.zeros(3), np.zeros(3), info.k.reshape(3, 3), info.d)[0][:, 0]
        inside = (pixels > 0) & (pixels < [info.width, info.height]) & (np.abs(seen[:, :2]) < seen[:, 2:])
        return inside.reshape(-1, 8).all(1).any()

    return np.array([has_one(row) for row in truth])


def inside_the_gate(replayed, bag):
    errors = [row_error(*pair) for pair in zip(replayed.table, truth_at(replayed, bag), strict=True)]
    return np.less([nees(*pair) for pair in zip(errors, replayed.table[:, 9:45], strict=True)], GATE_99)


@pytest.fixture(scope="module")
def mapped(tmp_path_factory):
    folder = tmp_path_factory.mktemp("room")
    options = "--map", written(folder / "room.yaml", ROOM), "--at=-0.3,0.3", "--out", folder / "takeoff.pdf"
    run("print", "--takeoff", 0.05, *options)
    return folder / "takeoff.yaml"


def with_sheet(mapped, degrees=0, shift=(0, 0), scale=1):
    turn = Rotation.from_euler("z", degrees, degrees=True)
    for tag in map_tags(mapped).values():
        if "sheet" in tag:
            x, y, _ = SHEET + scale * turn.apply([tag["x"], tag["y"], 0] - SHEET) + [*shift, 0]
            tag |= {
                "x": x,
                "y": y,
                "size": scale * tag["size"],
                "qz": turn.as_quat()[2],
                "qw": turn.as_quat()[3],
            }
        yield tag


def test_a_moved_tag_of_another_renderer_is_named_soon_and_never_used(results, tmp_path):
    case = shared("cases/moved_tag")
    hover = results("replay", case / "hover_m", *lab(case), "--no-truth")
    first = next(each for each in hover.summary["diagnostics"] if each["id"] == "tag_disagrees")
    (advice,) = hover.summary["advice"]
    assert first["t"] - hover.table[0, 0] < 2 and re.search(r"tag 6 .* 9\.\d cm .* turned by 2[01]°", advice)
    run("edit", "--map", case / "takeoff.yaml", "--remove", 6, "--out", tmp_path / "without.yaml")
    ours, without = (
        np.loadtxt(
            results("replay", case / "flight_m", *options).folder / "odometry.csv", delimiter=",", skiprows=1
        )
        for options in (lab(case), (*lab(case)[:-1], tmp_path / "without.yaml"))
    )
    assert len(ours) == len(without) and np.linalg.norm((ours - without)[:, 1:4], axis=1).max() < 0.02


@pytest.mark.parametrize(("wrong", "shift"), [(14, 0.03), (38, 0.2)])
def test_on_real_frames_only_the_tag_that_is_mapped_wrongly_is_named(results, tmp_path, wrong, shift):
    tags = map_tags(shared("data/maryland/tags.yaml"))
    place = f"[{tags[wrong]['x']:.2f}, {tags[wrong]['y']:.2f}, "
    tags[wrong]["x"] += shift
    options = "--map", written(tmp_path / "map.yaml", tags.values())
    (advice,) = results("replay", shared("data/maryland/straight_line"), *options).summary["advice"]
    assert f"tag {wrong} " in advice and place in advice


def test_a_moved_tag_is_left_out_when_alone_and_trusted_again_when_put_back(simulated, results, tmp_path):
    moved = written(
        tmp_path / "moved.yaml", [tag | {"x": 0.41, "y": 0.34} if tag["id"] == 4 else tag for tag in ROOM]
    )
    room, down = (
        written(tmp_path / "room.yaml", ROOM),
        track(tmp_path / "a.tum", 4, *[[0.4, 0.3, z] for z in (1, 1, 0.25)]),
    )
    descent = simulated("--map", moved, "--track", down, "--rate", 25, "--scribbles")
    replayed = results("replay", descent, "--map", room, *WORLD)
    (advice,) = replayed.summary["advice"]
    assert "tag 4 " in advice and "[0.41, 0.34, 0.00]" in advice and inside_the_gate(replayed, descent).all()
    assert replayed.summary["reasons"]["moved_tag"]["frames"] > 0

    up = track(tmp_path / "b.tum", 12, *[[0.4, 0.3, z] for z in (0.25, 1, 1, 1, 1, 0.25)])
    later = [
        it.at(it.stamp + 4 * bags.SECOND)
        for it in bags.read(simulated("--map", room, "--track", up, "--rate", 10))
    ]
    both = bags.write(tmp_path / "both", [*bags.read(descent), *later])
    again = results("replay", both, "--map", room, "--no-truth")
    assert again.summary["diagnostics"][-1]["level"] == "OK" and again.table[-1, 8] == 1


def test_a_lone_tag_that_was_never_seen_with_others_does_not_overrule_the_odometry(
    simulated, results, tmp_path
):
    lone = {"id": 20, "size": 0.16, "x": 1.9, "y": 0.3}
    path = track(tmp_path / "track.tum", 3, [1, 0.3, 0.5], [2, 0.3, 0.5])
    room = written(tmp_path / "room.yaml", [*ROOM, lone])
    for shift, is_refused in ((0, False), (0.2, True)):
        real = written(tmp_path / f"{shift}.yaml", [*ROOM, lone | {"x": 1.9 + shift}])
        bag = simulated("--map", real, "--track", path, "--rate", 25, "--scribbles")
        replayed = results("replay", bag, "--map", room, *WORLD)
        assert ("lone_tag_disagrees" in replayed.summary["reasons"]) == is_refused
        odometry = np.loadtxt(replayed.folder / "odometry.csv", delimiter=",", skiprows=1)
        assert (
            inside_the_gate(replayed, bag).all() and len(odometry) == 75 and abs(odometry[-1, 1] - 2) < 0.03
        )


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"degrees": 0.5}, None),
        ({"degrees": 5}, "is turned by 5"),
        ({"degrees": -90}, "is turned by -90"),
        ({"shift": (0.03, -0.04)}, r"is shifted by (4\.[89]|5\.[012]) cm"),
        ({"scale": 0.96}, "is printed at 96%"),
    ],
    ids=str,
)
def test_a_crooked_sheet_is_named_and_landed_on(simulated, results, mapped, tmp_path, fault, words):
    real = written(tmp_path / "real.yaml", with_sheet(mapped, **fault))
    ground, air = SHEET + [*fault.get("shift", (0, 0)), 0.08], [-0.1, 0.3, 0.9]
    bag = simulated(
        "--map", real, "--track", track(tmp_path / "up.tum", 6, ground, air, air, ground), "--rate", 25
    )
    replayed = results("replay", bag, "--map", mapped, *WORLD)
    advice, table, inside = replayed.summary["advice"], replayed.table, inside_the_gate(replayed, bag)
    assert [bool(re.search(words, each)) for each in advice] == [True] * bool(words), advice
    assert inside[has_a_room_tag(bag, truth_at(replayed, bag), mapped) | (table[:, 0] > 103)].mean() >= 0.97
    assert len(table) >= (140 if words else 150) and table[-1, 0] > 105.9


@pytest.mark.parametrize(("name", "words"), [("turned", "turned by -?(89|90)"), ("scaled", "printed at 96%")])
def test_a_crooked_sheet_of_another_renderer(results, tmp_path, name, words):
    case = shared(f"cases/sheet_{name}")
    tags = [{key: tag[key] for key in tag.keys() - {"sheet"}} for tag in map_tags(case / "map.yaml").values()]
    replayed = results("replay", case / "bag", "--map", case / "map.yaml", *WORLD)
    assert (
        results("replay", case / "bag", "--map", written(tmp_path / "unmarked.yaml", tags), *WORLD).text
        == replayed.text
    )
    (advice,) = replayed.summary["advice"]
    truth, table = np.loadtxt(case / "truth.tum"), replayed.table
    partners = truth[np.abs(truth[:, 0] - table[:, :1]).argmin(1)]
    scores = np.array(
        [nees(row_error(row, true), row[9:45]) for row, true in zip(table, partners, strict=True)]
    )
    print(
        np.c_[partners[:, 3], scores, has_a_room_tag(case / "bag", partners, case / "map.yaml")][
            scores > GATE_99
        ][-4:]
    )
    assert (
        re.search(f"sheet .* {words}", advice)
        and (scores[has_a_room_tag(case / "bag", partners, case / "map.yaml")] < GATE_99).mean() >= 0.97
    )


def test_a_resurvey_with_a_crooked_sheet_moves_only_the_moved_tag(tmp_path):
    case = shared("cases/resurvey_sheet")
    earlier, steady = map_tags(case / "takeoff.yaml"), [n for n in range(12) if n != 6]
    for extra, most in (((), 0.003), (("--hold", "0-5,7-11"), 1e-9)):
        found = json.loads(
            run(
                "survey", case / "movedfull", *lab(case), *extra, "--out", tmp_path / "new.yaml", "--json"
            ).stdout
        )
        apart = centres(map_tags(tmp_path / "new.yaml"), steady) - centres(earlier, steady)
        assert found["moved_m"].keys() == {"6"} and np.linalg.norm(apart, axis=1).max() < most


def test_new_tags_that_repeat_a_sheets_ids_are_named(tmp_path):
    case = shared("cases/id_collision")
    said = run(
        "survey", case / "ext_dup", *lab(case), "--tag-size", 0.15, "--out", tmp_path / "new.yaml", status=1
    ).stderr
    assert re.search(r"the ids 12, .* are there twice", said) and not (tmp_path / "new.yaml").exists()


def test_a_resurvey_takes_an_origin_and_replaces_a_covered_tag(simulated, tmp_path):
    real = written(tmp_path / "real.yaml", [tag | {"id": 30} if tag["id"] == 7 else tag for tag in ROOM])
    walk = simulated(
        "--map",
        real,
        "--track",
        track(tmp_path / "walk.tum", 5, [0, 0, 1], [1, 0.6, 1], rocking=0.2),
        "--rate",
        10,
    )
    options = "--map", written(tmp_path / "room.yaml", ROOM), "--tag-size", 0.16, "--origin", 4, "--no-truth"
    assert (
        "tag 7 is left out: tag 30 lies on it"
        in run("survey", walk, *options, "--out", tmp_path / "new.yaml").stdout
    )
    found = map_tags(tmp_path / "new.yaml")
    assert 7 not in found and np.allclose(centres(found, [4, 30]), [[0, 0, 0], [0.35, 0, 0]], atol=0.002)


def test_edit_moves_the_frame_and_removes_tags(mapped, tmp_path):
    run(
        "edit",
        "--map",
        mapped,
        "--origin",
        4,
        "--x-axis",
        5,
        "--remove",
        "0,12-14",
        "--out",
        tmp_path / "a.yaml",
    )
    edited, earlier = map_tags(tmp_path / "a.yaml"), map_tags(mapped)
    assert earlier.keys() - edited.keys() == {0, 12, 13, 14} and edited[15]["sheet"] == 0
    assert np.allclose(centres(edited, [4, 5, 1]), [[0, 0, 0], [0.3, 0, 0], [0, 0.35, 0]], atol=1e-6)
    assert np.allclose([edited[4]["qz"] / edited[4]["qw"]], -1)
    run("edit", "--map", mapped, "--origin=-1,2", "--out", tmp_path / "b.yaml")
    assert np.allclose(centres(map_tags(tmp_path / "b.yaml"), [0]), [1, -2, 0])
    for words, cause in (
        (("--remove", 500), "no tag 500"),
        (("--origin", 4, "--x-axis", 4), "no level direction"),
    ):
        assert cause in run("edit", "--map", mapped, *words, "--out", tmp_path / "c.yaml", status=2).stderr
    assert "is an input" in run("edit", "--map", mapped, "--remove", 1, "--out", mapped, status=2).stderr


def texts(pdf):
    return [page.get_textpage().get_text_range() for page in pypdfium2.PdfDocument(pdf)]


def test_print_takes_free_ids_and_tells_where_each_tag_goes(mapped, tmp_path):
    run("print", "--tags", 2, "--tag-size", 0.15, "--map", mapped, "--out", tmp_path / "more.pdf")
    assert [
        int(re.search(r"id (\d+)", it)[1]) - max(map_tags(mapped)) for it in texts(tmp_path / "more.pdf")
    ] == [1, 2]
    room = written(tmp_path / "room.yaml", [tag | {"size": 0.15} for tag in ROOM])
    run("print", "--map", room, "--one-a-sheet", "--out", tmp_path / "each.pdf")
    assert (
        len(texts(tmp_path / "each.pdf")) == 12
        and "[0.350, 0.300, 0.000] m" in texts(tmp_path / "each.pdf")[4]
    )
    assert all(words in texts(mapped.with_suffix(".pdf"))[0] for words in ("ids 12 to 74", "+x", "+y"))


def test_a_survey_of_a_flat_floor_is_printed_flat(tmp_path):
    surveyed = shared("cases/print_surveyed/room.yaml")
    run("print", "--map", surveyed, "--out", tmp_path / "mat.svg")
    tags = map_tags(tmp_path / "mat.yaml")
    places = centres(tags, tags)
    assert np.linalg.svd(places - places.mean(0))[1][-1] < 1e-5
    assert np.abs(places - centres(map_tags(surveyed), tags))[:, :2].max() < 1e-3


def test_a_planned_room_has_the_poses_and_the_covariance_that_were_drawn(simulated, results, tmp_path):
    said = run("plan", "--room", "6x6", "--heights", "1,1.6", "--out", tmp_path / "room.html").stdout
    drawn = re.findall(r"At ([\d.]+) m, ([\d.]+)% .* σ of ([\d.]+) (.m)", said)
    assert len(drawn) == 2
    for height, share, sigma, unit in drawn:
        corners = [
            [x, y, float(height)] for x, y in ((0.1, 0.1), (5.9, 1.5), (0.1, 3.3), (5.9, 5.9), (2.5, 0.1))
        ]
        path = track(tmp_path / f"{height}.tum", 32, *corners, rocking=0.1)
        bag = simulated("--map", tmp_path / "room.yaml", "--track", path, "--rate", 15)
        table = results("replay", bag, "--map", tmp_path / "room.yaml", "--min-solved", 0.99).table
        ratio = np.median(np.sqrt(table[:, 9:24:7].sum(1))) / (float(sigma) * {"mm": 1e-3, "cm": 1e-2}[unit])
        print(said, ratio)
        assert float(share) >= 99 and 1 / 1.5 < ratio < 1.5
    assert (
        "narrow --heights"
        in run("plan", "--room", "6x6", "--heights", "0.3,9", "--out", tmp_path / "a.html", status=2).stderr
    )


def test_the_labels_of_a_drawing_never_overprint(mapped, tmp_path):
    wall = [
        {"id": 100 + n, "size": 0.2, "x": 1.5, "y": 1, "z": 0.5 + 0.4 * n, "qx": 0.5**0.5, "qw": 0.5**0.5}
        for n in range(3)
    ]
    room = written(tmp_path / "room.yaml", [*map_tags(mapped).values(), *wall])
    said = run("plan", "--map", room, "--heights", 0.6, "--out", tmp_path / "plan.html").stdout
    assert 20 < float(re.search(r"([\d.]+)%", said)[1]) < 95
    drawing = (tmp_path / "plan.html").read_text().split("<svg")[-1]
    labels = re.findall(r'<text x="(\d+)" y="(\d+)"[^>]*font-size="2[67][\d.]*"[^>]*>\s*(\d+)', drawing)
    assert {*range(12), 100, 101, 102} <= {int(label[2]) for label in labels}
    for (x, y, text), (other_x, other_y, other) in itertools.combinations(labels, 2):
        assert abs(int(y) - int(other_y)) >= 27 or abs(int(x) - int(other_x)) >= 8 * len(text + other)


def test_two_vehicles_that_broadcast_one_link_are_warned_of(live, flight):
    one, other = (live("-p", "tf.publish:=true", "-p", "frames.body:=twin") for _ in range(2))
    for image in itertools.islice(itertools.cycle(of_kind(flight, bags.IMAGE)), 150):
        stamp = 100 * bags.SECOND + len(one.poses) * 20_000_000
        assert one.ask(image.at(stamp)) and other.ask(image.at(stamp))
        one.pause(0.02)
    one.status(
        lambda status: (
            "more than one node broadcasts map -> twin" in status.get("finding.two_broadcasters", "")
        )
    )
