"""Point clouds as real sensors and CAD programs give them: cluttered, bent, swept, and in every dialect."""

import itertools
import resource
import struct

import numpy as np
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

from helpers import GATE_99, TRUTH, lines, nees, record, run, shared
from live import bags, shapes

WORLD = "--set=covariance.angles=world"


def guess(position, turn):
    return "--guess=" + ",".join(map(str, [*position, *turn.as_quat()]))


def error_of(found, position, turn):
    return np.r_[
        np.subtract(found["position"], position),
        (Rotation.from_quat(found["orientation"]) * turn.inv()).as_rotvec(),
    ]


def box(low, high):
    return shapes.hull(np.array(list(itertools.product(*zip(low, high, strict=True))), float))


def cluttered_view(platform, random):
    """A depth camera's view, of which up to half is the floor and two boxes."""
    while True:
        bearing, off_vertical, distance = random.uniform([0, 0.5, 0.8], [2 * np.pi, 1.0, 2.2])
        turn = Rotation.from_euler("ZXZ", [bearing, np.pi - off_vertical, random.uniform(-0.3, 0.3)])
        eye, rays = [0, 0, 0.15] - turn.apply([0, 0, distance]), shapes.rays_of(100, 75, 110)
        places = (
            Rotation.from_euler("z", random.uniform(0, 7, (2, 1))).apply([1.0, 0.6, 0])
            * np.ptp(platform[..., 0])
            / 1.4
        )
        others = [
            shapes.plane(20, 20),
            *(box(at - [0.1, 0.1, 0], at + [0.1, 0.1, random.uniform(0.1, 0.5)]) for at in places),
        ]
        own, other = (
            shapes.depths(mesh, eye, turn.apply(rays)) for mesh in (platform, np.concatenate(others))
        )
        depths = np.fmin(own, other)
        if np.mean(depths == own) >= 0.5:
            return (rays * random.normal(depths, 0.001 * depths**2)[:, None]), eye, turn


@pytest.mark.parametrize("sides", ["sloping", "upright"])
def test_the_floor_and_other_objects_do_not_pull_the_fit(tmp_path, sides):
    platform = shapes.platform()[:-2] if sides == "sloping" else box([-0.4, -0.3, 0], [0.4, 0.3, 0.3])
    model, random, scores, fixed = (
        shapes.write_stl(tmp_path / "model.stl", platform),
        np.random.default_rng(1),
        [],
        0,
    )
    for _ in range(200):
        points, eye, turn = cluttered_view(platform, random)
        shift, twist = Rotation.random(2, random_state=random).apply([1, 0, 0])
        start = guess(eye + 0.05 * shift, Rotation.from_rotvec(np.radians(3) * twist) * turn)
        scan = shapes.write_ply(tmp_path / "scan.ply", points)
        (found,) = lines(
            "register", scan, "--to", model, start, WORLD, "--set=covariance.setup=false", status=(0, 1)
        )
        if "position" in found:
            scores.append(nees(error_of(found, eye, turn), found["covariance"]))
            fixed += not found["unfixed"]
    outside = np.mean(np.array(scores) > GATE_99)
    print(f"{len(scores)} poses, {fixed} of them whole; {outside:.1%} outside")
    assert len(scores) >= 180 and fixed >= 40 and outside <= 0.02


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("above", [0.06, 0.048, 0.8, 0.43231, 0.89948, -0.05736, -0.02757]),
        ("oblique", [0.36, 0.3, 0.8, 0.40106, 0.85628, -0.29476, -0.13806]),
    ],
)
def test_a_platform_on_a_floor(name, truth):
    folder, turn = shared("cases/platform_on_floor"), Rotation.from_quat(truth[3:])
    (found,) = lines(
        "register", folder / f"{name}.ply", "--to", folder / "platform.stl", guess(truth[:3], turn)
    )
    free = name == "above" and found["unfixed"] == ["x", "y", "yaw"]
    assert np.linalg.norm(error_of(found, truth[:3], turn)[2 if free else 0 : 3]) < 0.005


def test_a_bare_floor_does_not_pass_for_the_platforms_top(tmp_path):
    model = shapes.write_stl(tmp_path / "model.stl", box([-0.4, -0.3, 0], [0.4, 0.3, 0.2]))
    floor = np.random.default_rng(0).normal(shapes.rays_of(100, 75, 70) * 1.2, 0.001)
    scan = shapes.write_ply(tmp_path / "scan.ply", floor)
    assert (
        lines("register", scan, "--to", model, "--guess=0,0,1.38,1,0,0,0", status=1)[0]["kind"]
        == "model_not_found"
    )


def kinect(pair, folder, *words):
    """The error of one pair's motion, and the covariance that is claimed for it."""
    table = np.loadtxt(shared("data/kinect/truth.csv"), delimiter=",", skiprows=1, usecols=range(2, 9))
    (first, second), paths = table[2 * pair : 2 * pair + 2], []
    for name in "ab":
        depths = np.asarray(Image.open(shared(f"data/kinect/{pair:02}{name}.png"))) / 5000
        down, right = np.nonzero(depths)
        rays = np.c_[(right - 318.6) / 517.3, (down - 255.3) / 516.5, np.ones(len(down))]
        paths.append(shapes.write_ply(folder / f"{name}.ply", rays * depths[down, right][:, None]))
    (found,) = lines("register", paths[1], "--to", paths[0], WORLD, *words, status=(0, 1))
    back = Rotation.from_quat(first[3:]).inv()
    motion = back.apply(second[:3] - first[:3]), back * Rotation.from_quat(second[3:])
    return (
        (error_of(found, *motion), np.reshape(found["covariance"], (6, 6))) if "position" in found else None
    )


def test_the_covariance_holds_on_the_kinect_pairs_that_set_no_default(tmp_path):
    found = [each for pair in range(1, 25, 2) if (each := kinect(pair, tmp_path))]
    truth = np.diag([0.002] * 3 + [0.007] * 3) ** 2
    inside = np.mean([nees(error, covariance + truth) < GATE_99 for error, covariance in found])
    seen = np.sqrt(np.mean([error[:3] @ error[:3] for error, _ in found]))
    claimed = np.sqrt(np.mean([np.trace(covariance[:3, :3]) for _, covariance in found]))
    print(
        f"{len(found)} poses, {inside:.0%} inside; error {seen * 1e3:.1f} mm, claimed {claimed * 1e3:.1f} mm"
    )
    assert len(found) >= 11 and inside >= 0.9 and claimed < 2.5 * seen


def test_a_swept_scan_is_deskewed(results):
    folder = shared("cases/lidar_sweep")
    words = f"--set=cloud.model={folder}/room.stl", "--set=cloud.start_position=[0,0,1.2]"
    results("replay", folder / "instant", *words, "--min-solved", 1, "--max-error", 0.002)
    swept = results("replay", folder / "swept", *words, "--min-solved", 1)
    errors = np.linalg.norm(
        swept.table[:, 1:4] - results("replay", folder / "instant", *words).table[:, 1:4], axis=1
    )
    print((errors * 1e3).round(1), swept.nees)
    assert errors[3:].max() < 0.005 and swept.nees < 12


ROOM, START = box([-4, -3, 0], [5, 2.5, 3]), 1_700_000_000
TIMES = {
    "ouster": ("t", 6, "<u4", lambda after, _: after * 1e9),
    "velodyne": ("time", 7, "<f4", lambda after, _: after),
    "livox": ("timestamp", 8, "<f8", lambda after, stamp: (stamp + after) * 1e9),
    "hesai": ("timestamp", 8, "<f8", lambda after, stamp: stamp + after),
    "none": ("intensity", 7, "<f4", lambda after, _: after),
}


def flown(t):
    return np.array([np.sin(1.2 * t), 0.4 * t, 1.2]), Rotation.from_euler(
        "xz", [0.1 * np.sin(2 * t), 0.6 * t]
    )


def sweep(t, driver, random):
    """Sixteen beams, turning once in 0.1 s."""
    (name, code, kind, time), types, rows = TIMES[driver], bags.TYPES.types, []
    for after in np.arange(90) / 900:
        rays = Rotation.from_euler(
            "yz", [[tilt, after * 20 * np.pi] for tilt in np.linspace(-0.7, 0.7, 16)]
        ).apply([1, 0, 0])
        eye, turn = flown(t + after)
        points = rays * random.normal(shapes.depths(ROOM, eye, turn.apply(rays)), 0.005)[:, None]
        rows += [(point, time(after, START + t)) for point in points]
    data, field = np.array(rows, [("at", "<f4", 3), ("time", kind)]), types["sensor_msgs/msg/PointField"]
    fields = [*(field(axis, 4 * place, 7, 1) for place, axis in enumerate("xyz")), field(name, 12, code, 1)]
    stamp = START * bags.SECOND + round(t * bags.SECOND)
    cloud = record(
        "/points",
        bags.CLOUD,
        stamp,
        1,
        len(data),
        fields,
        False,
        data.itemsize,
        data.nbytes,
        data.view(np.uint8),
        False,
    )
    message, (position, turn) = cloud.decode(), flown(t)
    message.header.frame_id = "base_link"
    pose = types["geometry_msgs/msg/Pose"](
        types["geometry_msgs/msg/Point"](*position), types["geometry_msgs/msg/Quaternion"](*turn.as_quat())
    )
    return record(TRUTH, "geometry_msgs/msg/PoseStamped", stamp, pose), cloud.changed(header=message.header)


@pytest.mark.parametrize("driver", TIMES)
def test_each_drivers_times_are_used_and_the_covariance_covers_a_sweep_with_none(results, tmp_path, driver):
    random = np.random.default_rng(2)
    bag = bags.write(
        tmp_path / "bag", [each for step in range(20) for each in sweep(step / 10, driver, random)]
    )
    model = shapes.write_stl(tmp_path / "room.stl", ROOM)
    found = results(
        "replay", bag, f"--set=cloud.model={model}", "--set=cloud.start_position=[0,0,1.2]", "--min-solved", 1
    )
    errors = [np.linalg.norm(row[1:4] - flown(step / 10)[0]) for step, row in enumerate(found.table)]
    print(driver, np.round(errors, 3), found.nees)
    assert 0.3 < found.nees < 12 and (np.median(errors) < 0.008) == (driver != "none")


def test_files_as_other_programs_write_them():
    folder = shared("cases/stl_dialects")
    poses = [
        lines("register", folder / "scan.pcd", "--to", model)[0]["position"] for model in folder.glob("*.stl")
    ]
    folder = shared("cases/ply_real_writers")
    poses += [
        each["position"] for each in lines("register", *folder.glob("*.ply"), "--to", folder / "model.stl")
    ]
    assert len(poses) == 15 and np.allclose(poses, [0.02, 0.01, 0.03], atol=0.002)


def test_all_solids_are_read_and_millimetres_are_named():
    def register(case, model, *words):
        folder = shared(f"cases/{case}")
        return "register", folder / "scan.pcd", "--to", folder / model, "--guess=0,0,1,0,0,0,1", *words

    assert "millimetres" in run(*register("mesh_in_mm", "platform_mm.stl"), status=(0, 1)).stderr
    for words in (
        register("mesh_in_mm", "platform_mm.stl", "--set=cloud.model_unit=mm"),
        register("stl_two_solids", "two_solids.stl"),
    ):
        assert lines(*words)[0]["position"][2] == pytest.approx(1, abs=0.002) and not run(*words).stderr


@pytest.mark.parametrize("order", ["little", "big"])
def test_a_binary_mesh_of_quadrilaterals_in_either_byte_order(tmp_path, order):
    end, corners = "<" if order == "little" else ">", [[0, 0, 1], [1, 0, 1], [1, 2, 1], [0, 2, 1]]
    header = (
        f"ply\r\nformat binary_{order}_endian 1.0\r\nelement vertex 4\r\n"
        "property double x\r\nproperty short y\r\n"
        "property float32 z\r\nelement face 1\r\nproperty list uchar int vertex_index\r\nend_header\r\n"
    )
    body = b"".join(struct.pack(f"{end}dhf", *corner) for corner in corners) + struct.pack(
        f"{end}B4i", 4, 0, 1, 2, 3
    )
    (tmp_path / "model.ply").write_bytes(header.encode() + body)
    scan = shapes.write_ply(
        tmp_path / "scan.ply", np.random.default_rng(0).uniform([0, 0, 0.99], [1, 2, 0.99], (200, 3))
    )
    (found,) = lines("register", scan, "--to", tmp_path / "model.ply")
    assert found["points"] == 200 and found["position"][2] == pytest.approx(0.01, abs=1e-5)


def test_too_many_triangles_are_refused_within_a_gigabyte(tmp_path):
    with (tmp_path / "huge.stl").open("wb") as file:
        file.write(bytes(80) + struct.pack("<I", 10_500_000))
        file.truncate(84 + 50 * 10_500_000)
    words = "register", tmp_path / "huge.stl", "--to", tmp_path / "huge.stl"
    done = run(
        *words, status=2, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30))
    )
    assert "limit of 10000000" in done.stderr
