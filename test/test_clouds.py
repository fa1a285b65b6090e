"""Registration of point clouds: on shapes whose truth is known, and on real scans."""

import resource
import struct

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from helpers import TRUTH, lines, of_kind, record, run, shared, truth_of
from live import bags, shapes
from live.client import LATCHED
from vehicle import transforms

OWN = "--set=covariance.setup=false"
MOUNT = np.array([0.1, 0, -0.05]), Rotation.from_euler("xyz", [180, 0, -90], degrees=True)


def errors_of(found):
    return np.array(
        [[*each["position"], *Rotation.from_quat(each["orientation"]).as_euler("xyz")] for each in found]
    )


def model_of(mesh, form, folder):
    points, normals = shapes.sample(mesh, 12000, np.random.default_rng(9))
    if form == "mesh":
        return shapes.write_stl(folder / "model.stl", mesh)
    return shapes.write_ply(folder / "model.ply", np.c_[points, normals] if form == "normals" else points)


MODELS = ["plane mesh", "plane points", "cuboid mesh", "cuboid normals", "cuboid points", "ellipsoid mesh"]


@pytest.mark.parametrize(
    ("shape", "form", "noise"),
    [(*model.split(), noise) for model in MODELS for noise in (0.001, 0.03)] + [("plane", "mesh", 0.1)],
)
def test_each_variance_that_the_shape_fixes_is_within_a_factor_of_two(tmp_path, shape, form, noise):
    mesh, random = getattr(shapes, shape)(), np.random.default_rng(1)
    scans = [
        shapes.write_ply(tmp_path / f"{n}.ply", random.normal(shapes.sample(mesh, 1000, random)[0], noise))
        for n in range(100)
    ]
    found = lines(
        "register",
        *scans,
        "--to",
        model_of(mesh, form, tmp_path),
        "--guess=0.02,-0.03,0.05,0.01,0.01,-0.01,1",
        OWN,
    )
    free = [0, 1, 5] if shape == "plane" else []
    assert all(each["unfixed"] == (["x", "y", "yaw"] if free else []) for each in found)
    predicted = np.mean([each["covariance"][::7] for each in found], 0)
    ratios = np.delete(np.mean(errors_of(found) ** 2, 0) / predicted, free)
    print(ratios.round(2))
    assert (predicted[free] > 1e4).all() and ratios.min() > 0.5 and ratios.max() < 2


@pytest.mark.parametrize("columns", [3, 6])
def test_noisy_normals_do_not_make_sliding_on_a_plane_look_known(tmp_path, columns):
    random = np.random.default_rng(2)
    model, scan = (
        random.normal(np.hstack(shapes.sample(shapes.plane(), 8000, random)), [0.004] * 3 + [0.2] * 3)
        for _ in "ab"
    )
    (found,) = lines(
        "register",
        shapes.write_ply(tmp_path / "scan.ply", scan),
        "--to",
        shapes.write_ply(tmp_path / "model.ply", model[:, :columns]),
        OWN,
    )
    assert found["unfixed"] == ["x", "y", "yaw"] and found["covariance"][14] < 0.001**2


def test_errors_that_neighbours_share_widen_the_covariance(tmp_path):
    """Ripples half a metre long. Much longer ones move the scan whole, which no scan can show."""
    mesh, random, scans = shapes.cuboid(), np.random.default_rng(3), []
    for number in range(150):
        points = shapes.sample(mesh, 4000, random)[0]
        waves = sum(
            np.sin(
                points @ Rotation.random(random_state=random).apply([4 * np.pi, 0, 0]) + random.uniform(0, 7)
            )[:, None]
            * random.normal(0, 0.001, 3)
            for _ in range(20)
        )
        scans.append(shapes.write_ply(tmp_path / f"{number}.ply", random.normal(points + waves, 0.001)))
    found = lines("register", *scans, "--to", model_of(mesh, "mesh", tmp_path), OWN)
    ratios = np.mean(errors_of(found) ** 2, 0) / np.mean([each["covariance"][::7] for each in found], 0)
    print(ratios.round(2))
    assert ratios.min() > 0.5 and ratios.max() < 2


def apart(found, matrix):
    turn = Rotation.from_quat(found["orientation"]) * Rotation.from_matrix(matrix[:3, :3]).inv()
    return np.linalg.norm(found["position"] - matrix[:3, 3]), np.degrees(turn.magnitude())


def test_the_real_lidar_pair_agrees_with_its_reference_or_gives_no_pose():
    folder = shared("data/clouds")
    words = "register", folder / "lidar_source.ply", "--to", folder / "lidar_target.ply"
    reference = np.loadtxt(folder / "lidar_T_target_source.txt")
    (found,) = lines(*words)
    print(apart(found, reference), np.sqrt(found["covariance"][::7]))
    assert found["unfixed"] == [] and np.less(apart(found, reference), (0.03, 0.3)).all()
    for guess in (
        "0,0,0,0,0,1,0",
        "0,0,0,0,0,1,1",
        "4,3,0,0,0,0,1",
        "-9,0,0,0,0,0,1",
        "0,6,0,0,0,0.3,1",
        "0,0,0,1,0,0,0",
        "500,0,0,0,0,0,1",
    ):
        (found,) = lines(*words, "--guess", guess, status=(0, 1))
        assert found.get("kind") == "model_not_found" or apart(found, reference)[0] < 0.03, guess


def inflated(packed):
    """LZF, so that the test does not depend on the reader that it tests."""
    out, at = bytearray(), 0
    while at < len(packed):
        control, at = packed[at], at + 1
        if control < 32:
            out, at = out.__iadd__(packed[at : at + control + 1]), at + control + 1
            continue
        length, at = (9 + packed[at], at + 1) if control >> 5 == 7 else ((control >> 5) + 2, at)
        back, at = ((control & 31) << 8) + packed[at] + 1, at + 1
        out += (out[-back:] * (length // back + 1) if back < length else out[-back:][:length])[:length]
    return bytes(out)


def test_the_real_stereo_frame_comes_back_from_its_other_half(tmp_path):
    path = shared("data/clouds/table_scene_mug_stereo_textured.pcd")
    body = path.read_bytes().split(b"binary_compressed\n", 1)[1]
    points = (
        np.frombuffer(inflated(body[8 : 8 + struct.unpack("<I", body[:4])[0]]), "<f4").reshape(4, -1)[:3].T
    )
    motion = np.eye(4)
    motion[:3] = np.c_[Rotation.from_euler("xyz", [2, -1, 3], degrees=True).as_matrix(), [0.03, -0.02, 0.025]]
    scan = shapes.write_ply(tmp_path / "scan.ply", (points[1::2] - motion[:3, 3]) @ motion[:3, :3])
    for model in (shapes.write_ply(tmp_path / "model.ply", points[::2]), path):
        (found,) = lines("register", scan, "--to", model)
        print(apart(found, motion), np.sqrt(found["covariance"][::7]))
        assert apart(found, motion)[0] < 0.002


@pytest.mark.parametrize("name", ["bun0.pcd", "bun4.pcd", "milk.pcd"])
def test_real_files_of_each_form_find_themselves(name):
    path = shared(f"data/clouds/{name}")
    (found,) = lines("register", path, "--to", path, "--guess=0.004,0,-0.003,0,0,0,1")
    assert np.linalg.norm(found["position"]) < 0.001


def test_a_real_mesh_takes_a_scan_and_another_shape_does_not_fit_it(tmp_path):
    path, random = shared("data/clouds/cube.ply"), np.random.default_rng(4)
    cube = shapes.hull(
        np.frombuffer(path.read_bytes().split(b"end_header\n")[1][: 24 * 12], "<f4")
        .reshape(24, 3)
        .astype(float)
    )
    others = [
        shapes.sample(mesh, 2000, random)[0]
        for mesh in (cube, shapes.ellipsoid() * np.ptp(cube) / 2 + cube.mean((0, 1)))
    ]
    scans = [
        shapes.write_ply(tmp_path / f"{n}.ply", each)
        for n, each in enumerate([*others, random.uniform(cube.min(), cube.max(), (2000, 3)), others[0][:5]])
    ]
    found = lines("register", *scans, "--to", path)
    assert [each.get("kind") for each in found] == [
        None,
        "model_not_found",
        "model_not_found",
        "too_few_points",
    ]


PCD = b"VERSION 0.7\nFIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nPOINTS %d\nDATA %s\n"
PLY = b"ply\nformat ascii 1.0\nelement vertex %d\nproperty float x\nproperty float y\nproperty float z\n"
FACE = b"element face 1\nproperty list uchar int vertex_indices\nend_header\n0 0 1\n3 0 1 2\n"


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "PLY, PCD or STL"),
        (PCD % (10**9, b"binary"), "limit"),
        (PCD % (9_000_000, b"binary") + bytes(20), "fewer points"),
        (PCD % (2, b"ascii") + b"1 2 3\n1 two 3\n", "point 2"),
        (PCD % (2, b"binary_compressed") + struct.pack("<2I", 2, 2**32 - 1) + b"\0\0", "damaged"),
        (PLY % 9_000_000 + b"end_header\n", "more than it holds"),
        (PLY % 1 + FACE, "not there"),
        (b"solid cut\nfacet normal 0 0 1\nouter loop\nvertex 0 0", "STL"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, content, words):
    (tmp_path / "bad").write_bytes(content)
    cap = 2 << 30
    done = run(
        "register",
        tmp_path / "bad",
        "--to",
        tmp_path / "bad",
        status=2,
        timeout=20,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (cap, cap)),
    )
    assert "bad: " in done.stderr and words in done.stderr


def scan_from(stamp, position, turn, random):
    """What a depth camera of 160×120 sees of the platform, with holes."""
    rays, types = shapes.rays_of(160, 120, 110), bags.TYPES.types
    depths = shapes.depths(shapes.platform(), position + turn.apply(MOUNT[0]), (turn * MOUNT[1]).apply(rays))
    depths = np.where(random.random(len(rays)) < 0.1, np.nan, random.normal(depths, 0.001 * depths**2))
    data = np.c_[rays * depths[:, None], depths].astype("<f4").view(np.uint8).ravel()
    fields = [types["sensor_msgs/msg/PointField"](name, 4 * place, 7, 1) for place, name in enumerate("xyz")]
    cloud = record("/points", bags.CLOUD, stamp, 120, 160, fields, False, 16, 16 * 160, data, False)
    message = cloud.decode()
    message.header.frame_id = "depth"
    return cloud.changed(header=message.header)


@pytest.fixture(scope="module")
def descent(tmp_path_factory):
    """Settings, and the records of 4 s at 30 Hz."""
    records, random, types = (
        [transforms(("base_link", "depth", *MOUNT))],
        np.random.default_rng(5),
        bags.TYPES.types,
    )
    for step in range(120):
        t, stamp = step / 30, (30 + step) * bags.SECOND // 30
        position = np.array([0.2 * np.sin(2 * t), 0.15 * np.sin(3 * t), 3 - 0.4 * t])
        turn = Rotation.from_euler("xyz", [0.15 * np.sin(4 * t), 0.15 * np.sin(5 * t), 0.3 * t])
        pose = types["geometry_msgs/msg/Pose"](
            types["geometry_msgs/msg/Point"](*position),
            types["geometry_msgs/msg/Quaternion"](*turn.as_quat()),
        )
        records += [
            record(TRUTH, "geometry_msgs/msg/PoseStamped", stamp, pose),
            scan_from(stamp, position, turn, random),
        ]
    model = shapes.write_stl(tmp_path_factory.mktemp("platform") / "platform.stl", shapes.platform())
    return ("--set", f"cloud.model={model}", "--set", "cloud.start_position=[0.1, 0, 2.9]"), records


def test_a_descent_is_replayed_scored_and_calibrated(descent, results, tmp_path):
    settings, bag = descent[0], bags.write(tmp_path / "bag", descent[1])
    own = results(
        "replay", bag, *settings, "--set=covariance.setup=false", "--min-solved", 1, "--max-error", 0.01
    )
    run("calibrate", bag, *settings, "--out", tmp_path / "found.yaml")
    calibrated = results("replay", bag, *settings, "--config", tmp_path / "found.yaml")
    print(own.summary["verdict"], own.nees, calibrated.nees, own.summary["solve_ms"])
    assert (
        3 < own.nees < 12
        and 3 < calibrated.nees < 12
        and "mount." not in (tmp_path / "found.yaml").read_text()
    )
    assert (
        "/tf_static"
        in run(
            "replay", bags.write(tmp_path / "bare", descent[1][1:]), *settings, "--out", tmp_path, status=2
        ).stderr
    )


def test_the_tags_give_the_first_guess(flight, descent, results, tmp_path):
    truth, random, shift = truth_of(flight), np.random.default_rng(6), np.array([1.7, 1.3, -1])
    clouds = [transforms(("base_link", "depth", *MOUNT))]
    for image in of_kind(flight, bags.IMAGE)[:10]:
        q = truth[image.stamp].decode().pose.orientation
        clouds.append(
            scan_from(
                image.stamp,
                truth[image.stamp].position() - shift,
                Rotation.from_quat([q.x, q.y, q.z, q.w]),
                random,
            )
        )
    model = shapes.write_stl(tmp_path / "model.stl", shapes.platform() + shift)
    both = results(
        "replay", bags.write(tmp_path / "bag", [*bags.read(flight), *clouds]), f"--set=cloud.model={model}"
    )
    table = np.loadtxt(both.folder / "cloud/poses.csv", delimiter=",", skiprows=1)
    assert len(both.table) == 100 and np.abs(table[:, 1:4] - both.table[:10, 1:4]).max() < 0.01


@pytest.mark.alone
def test_the_live_node_follows_a_descent_at_the_sensors_rate(live, descent):
    client, (mount, *records) = live("--", *descent[0], connect=False), descent[1]
    poses = client.listen("pnp/cloud_pose", bags.POSE)
    client.advertise(bags.TF, "/tf_static", LATCHED)
    client.connect([bags.CLOUD])
    client.tell(records[1].at(1))
    client.says("/tf_static")
    client.tell(mount)
    list(client.play(records))
    truth = {each.stamp: each.position() for each in records if each.topic == TRUTH}
    assert (
        len(poses) >= 0.95 * len(truth)
        and max(np.linalg.norm(pose.position() - truth[pose.stamp]) for pose in poses) < 0.01
    )
    assert client.status()["cloud_poses"] == str(len(poses))
