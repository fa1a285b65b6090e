"""Poses from one real tag or a few, against those from all that are in view."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from helpers import AT_THE_LENS, GATE_99, NO_FLOOR, map_tags, nees, of_kind, record, row_error, run, shared
from live import bags

OWN_DOUBT = *NO_FLOOR, "--set", "covariance.angles=world"
APART = 10 * bags.SECOND


def poses(folder, tags, *words):
    """The rows that a replay gives from a map of these tags, by their time."""
    folder.mkdir()
    (folder / "map.yaml").write_text(yaml.dump({"tags": tags}))
    run("replay", *words, "--map", folder / "map.yaml", *OWN_DOUBT, "--out", folder, status=(0, 1))
    rows = (folder / "poses.csv").read_text().splitlines()[1:]
    return {row[0]: row for row in (np.array(row.split(","), float) for row in rows)}


def photograph(index, path):
    return record("/image", bags.COMPRESSED, (index + 1) * APART, "jpeg", np.fromfile(path, np.uint8))


def attitude(stamp, turn):
    types, zeros = bags.TYPES.types, np.zeros(9)
    still = types["geometry_msgs/msg/Vector3"](0, 0, 0)
    orientation = types["geometry_msgs/msg/Quaternion"](*turn.as_quat())
    return record("/imu/data", bags.IMU, stamp, orientation, zeros, still, zeros, still, zeros)


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    """The words for its camera, its photographs with the ids in each, its map, and the poses from that."""
    folder, source = tmp_path_factory.mktemp("room"), shared("data/room")
    camera = "--camera", source / "camera.yaml", *AT_THE_LENS
    listed = [line.split() for line in (source / "visible_tags.txt").read_text().splitlines()]
    photos = [
        (photograph(index, source / "photos" / name), list(map(int, ids)))
        for index, (name, *ids) in enumerate(listed)
    ]
    bag = bags.write(folder / "bag", (photo for photo, _ in photos))
    run("survey", bag, *camera, "--tag-size", 0.127, "--out", folder / "map.yaml")
    tags = map_tags(folder / "map.yaml")
    return camera, photos, tags, poses(folder / "all", list(tags.values()), bag, *camera)


def lone_tags(room, folder, with_attitude):
    """For each tag of each photograph: the photograph's number, and the NEES or NaN. The tag is the floor."""
    camera, photos, tags, whole = room

    def scores(each):
        tag, random, references, records = tags[each], np.random.default_rng(each), {}, []
        back = Rotation.from_quat([tag[key] for key in ("qx", "qy", "qz", "qw")]).inv()
        for photo, ids in photos:
            row = whole.get(photo.stamp / bags.SECOND)
            if each in ids and row is not None and row[8] > 1:
                position, turn = (
                    back.apply(row[1:4] - [tag[axis] for axis in "xyz"]),
                    back * Rotation.from_quat(row[4:8]),
                )
                both = np.kron(np.eye(2), back.as_matrix())
                references[row[0]] = np.r_[
                    row[0], position, turn.as_quat(), 0, (both @ row[9:].reshape(6, 6) @ both.T).ravel()
                ]
                wrong = Rotation.from_rotvec([0, 0, random.uniform(0, 6)]) * Rotation.from_rotvec(
                    random.normal(0, np.radians(2), 3)
                )
                records += [attitude(photo.stamp, wrong * turn), photo]
        words = bags.write(folder / f"bag{each}", records), *camera, f"--set=imu.enabled={with_attitude}"
        lone = poses(folder / str(each), [{"id": each, "size": 0.127}], *words)
        return [
            (
                time // 10,
                nees(row_error(lone[time], row), lone[time][9:] + row[9:]) if time in lone else np.nan,
            )
            for time, row in references.items()
        ]

    with ThreadPoolExecutor(2) as pool:
        return np.concatenate(list(pool.map(scores, tags)))


@pytest.mark.parametrize(("with_attitude", "least"), [(False, 0.5), (True, 0.93)])
def test_lone_tags_in_real_photographs(room, tmp_path, with_attitude, least):
    numbers, scores = lone_tags(room, tmp_path, with_attitude).T
    for name, part in (
        ("even", scores[numbers % 2 == 0]),
        ("odd", scores[numbers % 2 == 1]),
        ("all", scores),
    ):
        solved = part[~np.isnan(part)]
        inside = np.mean(solved < GATE_99)
        print(
            f"{name}: {len(solved)} of {len(part)}, {inside:.1%} inside, median NEES {np.median(solved):.1f}"
        )
    assert len(scores) > 150 and len(solved) >= least * len(scores) and inside >= 0.97


def sparse_maryland(folder, seeds):
    """For each pose from a random sixth of the tags: the frame's number, the count of tags, and the NEES."""
    bag, tags = (
        shared("data/maryland/straight_line"),
        list(map_tags(shared("data/maryland/tags.yaml")).values()),
    )
    whole = poses(folder / "all", tags, bag)
    numbers = {time: number for number, time in enumerate(whole)}

    def scores(seed):
        chosen = np.random.default_rng(seed).choice(tags, len(tags) // 6, replace=False).tolist()
        return [
            (numbers[time], row[8], nees(row_error(row, whole[time]), row[9:] + whole[time][9:]))
            for time, row in poses(folder / str(seed), chosen, bag).items()
        ]

    with ThreadPoolExecutor(2) as pool:
        return np.concatenate(list(pool.map(scores, seeds)))


def test_random_sparse_maps_of_real_frames(tmp_path):
    numbers, counts, scores = sparse_maryland(tmp_path, range(40)).T
    for count in (1, 2, 3, 4):
        for name, part in (("first half", numbers < 175), ("second half", numbers >= 175), ("all", True)):
            group = scores[(counts == count) & part]
            inside = np.mean(group < GATE_99)
            print(
                f"{count} tags, {name}, {len(group)}: median NEES {np.median(group):.1f}, {inside:.1%} inside"
            )
        assert len(group) >= 300 and inside >= (0.97 if count > 1 else 0.95) and np.median(group) >= 1.5


def test_the_imus_tilt_chooses_in_the_live_node_too(live, simulated, results, tmp_path):
    (tmp_path / "map.yaml").write_text("tags: [{id: 0, size: 0.1}]")
    (tmp_path / "track.csv").write_text("t,x,y,z,roll,pitch,yaw\n1,0.6,0,1.8,0,0.2,0\n2,0.6,0,1.8,0,0.2,0")
    mapped = "--set", f"map.file={tmp_path}/map.yaml"
    bag = simulated(*mapped, "--track", tmp_path / "track.csv", "--duration", 0.01, "--noise", 6)
    image = of_kind(bag, bags.IMAGE)[0]
    assert list(results("replay", bag, *mapped, status=1).summary["reasons"]) == ["uncertain"]
    client = live("--", *mapped, "--set", "imu.enabled=true")
    client.status(lambda status: "no Imu message" in status.get("warning", ""))
    client.connect([bags.IMU])
    client.tell(attitude(image.stamp, Rotation.from_euler("xyz", [0.02, 0.18, 2])))
    assert np.linalg.norm(client.ask(image).position() - [0.6, 0, 1.8]) < 0.1
