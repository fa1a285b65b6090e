"""An exported map, as the real Gazebo renders it. It is skipped unless `gz` is on the path."""

import os
import re
import shutil
import subprocess

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from helpers import AT_THE_LENS, ROOT, lines, run
from live.client import running

UPRIGHT = {"qx": 0.5**0.5, "qw": 0.5**0.5}
TAGS = [{"id": n, "size": 0.16, "x": 0.4 * (n // 3), "y": 0.4 * (n % 3)} for n in range(9)]
TAGS += [{"id": 9, "size": 0.3, "x": 0.4, "y": 1.3, "z": 0.3, **UPRIGHT}]
# A Gazebo camera looks along its x, with z up.
OPTICAL = Rotation.from_euler("xyz", [-np.pi / 2, 0, -np.pi / 2])
POSES = [[0.4, 0.4, 1, 0, np.pi / 2, 0], [0.1, 0.3, 0.7, 0.1, 1.3, 0.8], [0.45, 0, 0.9, 0, 0.75, 1.6]]


@pytest.fixture
def exported(tmp_path):
    (tmp_path / "map.yaml").write_text(yaml.dump({"tags": TAGS}))
    run("gazebo", "--map", tmp_path / "map.yaml", "--out", tmp_path / "tags")
    return tmp_path


def test_the_meshes_cover_each_tag_and_its_margin_and_face_outward(exported):
    text = "".join((exported / f"tags/{name}.obj").read_text() for name in ("black", "white"))
    faces = np.array(re.findall(r"^v (\S+) (\S+) (\S+)", text, re.M), float).reshape(-1, 4, 3)
    areas = np.cross(faces[:, 1] - faces[:, 0], faces[:, 2] - faces[:, 1]).sum(0)
    assert np.allclose(areas, [0, -(0.375**2), 9 * 0.2**2], atol=1e-5)


@pytest.mark.skipif(not shutil.which("gz"), reason="Gazebo is not installed")
def test_frames_that_gazebo_renders_give_its_own_poses(exported):
    """The world and the sensor are those of the manual."""
    world, sensor = re.findall(r"```xml\n(.*?)```", (ROOT / "docs/gazebo.md").read_text(), re.S)
    cameras = ""
    for index, pose in enumerate(POSES):
        own = re.sub("<pose>.*</pose>", f"<pose>{' '.join(map(str, pose))}</pose>", sensor)
        own = own.replace(
            "</camera>", f'<save enabled="true"><path>{exported}/{index}</path></save></camera>'
        )
        cameras += f'<model name="m{index}"><static>true</static><link name="l">{own}</link></model>'
    (exported / "world.sdf").write_text(f'<sdf version="1.9"><world name="w">{world}{cameras}</world></sdf>')
    environment = os.environ | {
        "GZ_SIM_RESOURCE_PATH": str(exported),
        "GZ_IP": "127.0.0.1",
        "LD_LIBRARY_PATH": "",
    }
    words = "gz", "sim", "-s", "-r", "--headless-rendering", "--iterations", "4000", exported / "world.sdf"
    # A camera renders only while someone listens.
    with running(
        ["gz", "topic", "-f", "-t", "/camera/image_raw"], env=environment, stdout=subprocess.DEVNULL
    ):
        subprocess.run(words, env=environment, check=True, timeout=240)
    focal = 320 / np.tan(0.6)
    lens = {"intrinsics": [float(focal), float(focal), 319.5, 239.5], "resolution": [640, 480]}
    (exported / "lens.yaml").write_text(
        yaml.dump({"cam0": lens | {"distortion_model": "radtan", "distortion_coeffs": [0] * 4}})
    )
    seen = set()
    for index, pose in enumerate(POSES):
        frame = sorted((exported / str(index)).iterdir())[-1]
        (found,) = lines(
            "locate", frame, "--camera", exported / "lens.yaml", "--map", exported / "map.yaml", *AT_THE_LENS
        )
        turn = Rotation.from_quat(found["orientation"]).inv() * Rotation.from_euler("xyz", pose[3:]) * OPTICAL
        error = np.linalg.norm(np.subtract(found["position"], pose[:3]))
        print(f"{error * 1e3:.2f} mm and {np.degrees(turn.magnitude()):.3f}° from Gazebo's pose")
        assert error < 0.003 and turn.magnitude() < 0.003
        seen |= {tag["id"] if isinstance(tag, dict) else tag for tag in found["tags"]}
    assert 9 in seen
