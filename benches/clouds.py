"""The thesis's two experiments, and a race against small_gicp."""

import json
import time
from pathlib import Path

import cv2
import numpy as np
import small_gicp
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from live import shapes
from measure import DATA, FOLDER, PROGRAM, executable, output, table

RUNS = 100


def register(scans: list[np.ndarray], model: Path) -> tuple[np.ndarray, np.ndarray]:
    """Each scan's pose as six numbers, and its six variances."""
    paths = [shapes.write_ply(FOLDER / f"{number}.ply", scan) for number, scan in enumerate(scans)]
    found = [
        json.loads(line)
        for line in output(
            PROGRAM, "register", "--json", "--set=covariance.setup=false", "--to", model, *paths
        ).splitlines()
    ]
    found = [each for each in found if "position" in each]
    assert len(found) >= 0.95 * len(scans)
    poses = [[*each["position"], *Rotation.from_quat(each["orientation"]).as_euler("xyz")] for each in found]
    return np.array(poses), np.array([each["covariance"][::7] for each in found])


def theses_variances(scan: np.ndarray, tree: KDTree, normals: np.ndarray, noise: float) -> list[np.ndarray]:
    """By its Jacobian, point-to-point and point-to-plane methods, with the true pose."""
    distances, nearest = tree.query(scan)
    points = tree.data[nearest]

    def information(directions: np.ndarray) -> np.ndarray:
        slopes = np.c_[directions, np.cross(points, directions)]
        return slopes.T @ slopes

    whole = sum(information(np.tile(axis, (len(scan), 1))) for axis in np.eye(3)) / noise**2
    along = [
        information(each) / np.mean(distances**2)
        for each in ((scan - points) / distances[:, None], normals[nearest])
    ]
    return [np.linalg.inv(each + 1e-6 * np.eye(6)).diagonal() for each in (whole, *along)]


def testbench() -> None:
    rows, random = [], np.random.default_rng(0)
    for make in (shapes.plane, shapes.cuboid, shapes.ellipsoid):
        mesh, ratios = make(), []
        points, normals = shapes.sample(mesh, 50_000, random)
        model, tree, fixed = (
            shapes.write_stl(FOLDER / "model.stl", mesh),
            KDTree(points),
            [2, 3, 4] if make is shapes.plane else range(6),
        )
        for noise in np.logspace(-3, -1, 5):
            scans = [random.normal(shapes.sample(mesh, 1000, random)[0], noise) for _ in range(RUNS)]
            poses, ours = register(scans, model)
            theirs = np.mean([theses_variances(scan, tree, normals, noise) for scan in scans], 0)
            ratios.append((np.mean(poses**2, 0) / np.vstack([theirs, ours.mean(0)]))[:, fixed])
        rmsle, own = np.sqrt(np.mean(np.log(ratios) ** 2, (0, 2))), np.array(ratios)[:, -1]
        rows.append(
            [make.__name__, *(f"{each:.2f}" for each in rmsle), f"{own.min():.2f} to {own.max():.2f}"]
        )
    table(["RMSLE", "Jacobian", "point to point", "point to plane", "ours", "our seen / predicted"], rows)


def stereo() -> None:
    """A faceted body at six ranges, through OpenCV's block matcher. Texture and light move between runs."""
    width, height, focal, baseline = 320, 240, 500, 1.0
    random, rays = np.random.default_rng(0), shapes.rays_of(width, height, focal)
    mesh = shapes.hull(
        np.array([[0, 0, -2], [3, 0.4, 0], [-2.6, 0.6, 0], [0.4, 2.2, 0], [-0.3, -2, 0], [0, 0, 1.0]])
    )
    model, texture = shapes.write_stl(FOLDER / "body.stl", mesh), random.normal(size=(64, 64, 64))
    matcher = cv2.StereoBM.create(64, 9)
    matcher.setSpeckleWindowSize(100)
    matcher.setSpeckleRange(16)

    def ratios(distance: float, blur_px: int) -> np.ndarray:
        eyes = np.array([[0, 0, -distance], [baseline, 0, -distance]]) + [0.3, 0.1, 0]
        hits = [eye + rays * shapes.depths(mesh, eye, rays)[:, None] for eye in eyes]
        scans = []
        for _ in range(RUNS):
            shift, light, pair = random.uniform(0, 64, 3), random.uniform(25, 45), []
            for hit in hits:
                seen, grey = np.isfinite(hit[:, 0]), np.full(len(rays), 128.0)
                grey[seen] += light * map_coordinates(texture, (8 * hit[seen] + shift).T % 63, order=1)
                blurred = cv2.blur(grey.reshape(height, width), (blur_px, blur_px))
                pair.append(random.normal(blurred, 1).clip(0, 255).astype(np.uint8))
            disparity = matcher.compute(*pair).ravel() / 16
            found = (disparity > 0) & np.isfinite(hits[0][:, 0])
            scans.append(eyes[0] + rays[found] * (focal * baseline / disparity[found])[:, None])
        poses, variances = register(scans, model)
        return poses.var(0, ddof=1) / variances.mean(0)

    first, second, blurred = (
        np.array([ratios(distance, blur_px) for distance in range(15, 21)]) for blur_px in (1, 1, 5)
    )
    scale = np.exp(np.log(first).mean(0))
    cases = {
        "uncalibrated": first,
        "another run, calibrated": second / scale,
        "blurred, calibrated": blurred / scale,
    }
    table(
        ["Stereo", "seen / predicted variance"],
        ([name, f"{each.min():.2f} to {each.max():.2f}"] for name, each in cases.items()),
    )


def lidar() -> None:
    if not DATA.exists():
        print("lidar: skipped, since ../shared is absent\n")
        return
    paths = [DATA / f"clouds/lidar_{name}.ply" for name in ("source", "target")]
    reference = np.loadtxt(DATA / "clouds/lidar_T_target_source.txt")
    source, target = (
        np.frombuffer(path.read_bytes().split(b"end_header\n")[1], "<f4").reshape(-1, 4)[:, :3].astype(float)
        for path in paths
    )

    def ours(*files: Path) -> tuple[float, np.ndarray]:
        line = json.loads(output(executable("clouds"), *files))
        return line["ms"], np.array(line["pose"])

    def theirs() -> tuple[float, np.ndarray]:
        started = time.perf_counter()
        pose = small_gicp.align(target, source, num_threads=1).T_target_source
        return (time.perf_counter() - started) * 1e3, pose

    random = np.random.default_rng(0)
    dense = [
        shapes.write_ply(FOLDER / path.name, random.normal(np.repeat(points[points.any(1)], 10, 0), 0.005))
        for path, points in zip(paths, (source, target), strict=True)
    ]
    turns, rows = [[theirs(), ours(*paths), ours(*dense)] for _ in range(15)], []
    for place, name in enumerate(["small_gicp", "ours", "ours, on ten times the points"]):
        off = np.linalg.inv(reference) @ turns[0][place][1]
        angle = np.degrees(Rotation.from_matrix(off[:3, :3]).magnitude())
        rows.append(
            [
                name,
                f"{np.median([turn[place][0] for turn in turns]):.1f}",
                f"{np.linalg.norm(off[:3, 3]) * 1e3:.0f} mm, {angle:.2f}°",
            ]
        )
    table(["The real lidar pair", "ms", "from the reference"], rows)
