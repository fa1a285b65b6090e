"""Meshes as arrays of triangles, scans of them, and their files: for the tests and the benchmarks."""

import itertools
from pathlib import Path

import numpy as np
from scipy.spatial import ConvexHull


def hull(points: np.ndarray) -> np.ndarray:
    return points[ConvexHull(points).simplices]


def plane(width: float = 1, length: float = 2) -> np.ndarray:
    corners = np.array([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]]) * [width / 2, length / 2, 0]
    return corners[[[0, 1, 2], [0, 2, 3]]]


def cuboid() -> np.ndarray:
    return hull(np.array(list(itertools.product([-0.5, 0.5], [-1, 1], [-1.5, 1.5]))))


def ellipsoid() -> np.ndarray:
    steps = np.arange(2000)
    height, turn = 1 - (2 * steps + 1) / len(steps), steps * np.pi * (3 - 5**0.5)
    ring = np.sqrt(1 - height**2)
    return hull(np.column_stack([0.5 * ring * np.cos(turn), ring * np.sin(turn), 1.5 * height]))


def platform() -> np.ndarray:
    """With sloping sides, on a floor."""
    base = plane(1.6, 1.2).reshape(-1, 3)
    return np.concatenate([hull(np.concatenate([base, base * 0.45 + [0.1, 0, 0.35]])), plane(20, 20)])


def sample(mesh: np.ndarray, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Points spread evenly at random, and their normals."""
    normals = np.cross(mesh[:, 1] - mesh[:, 0], mesh[:, 2] - mesh[:, 0])
    areas = np.linalg.norm(normals, axis=1)
    chosen = random.choice(len(mesh), count, p=areas / areas.sum())
    return np.einsum("nc,ncd->nd", random.dirichlet([1, 1, 1], count), mesh[chosen]), (
        normals / areas[:, None]
    )[chosen]


def depths(mesh: np.ndarray, eye: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """How many times its own length each ray goes before it meets the mesh; NaN if it does not."""
    nearest = np.full(len(rays), np.nan)
    for triangle in mesh:
        shares = rays @ np.linalg.inv(triangle - eye)
        with np.errstate(divide="ignore"):
            nearest = np.fmin(nearest, np.where((shares >= 0).all(1), 1 / shares.sum(1), np.nan))
    return nearest


def rays_of(width: int, height: int, focal_px: float) -> np.ndarray:
    down, right = np.mgrid[:height, :width].reshape(2, -1)
    return np.column_stack(
        [(right - width / 2) / focal_px, (down - height / 2) / focal_px, np.ones(len(down))]
    )


def write_stl(path: Path, mesh: np.ndarray) -> Path:
    facets = np.zeros(len(mesh), [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])
    facets["corners"] = mesh
    path.write_bytes(bytes(80) + len(mesh).to_bytes(4, "little") + facets.tobytes())
    return path


def write_ply(path: Path, points: np.ndarray) -> Path:
    """Three columns, or six with normals."""
    names = "".join(
        f"property float {name}\n" for name in ["x", "y", "z", "nx", "ny", "nz"][: points.shape[1]]
    )
    header = f"ply\nformat binary_little_endian 1.0\nelement vertex {len(points)}\n{names}end_header\n"
    path.write_bytes(header.encode() + points.astype("<f4").tobytes())
    return path
