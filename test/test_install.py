"""`cargo install` gives executables that do the main job outside the checkout.

cargo needs its registry, so these run outside the network namespace, and isolate the node themselves.
"""

import os
import shutil
import subprocess
import tarfile

import pytest

from helpers import ROOT


def cargo_install(tmp_path, *words, environment=os.environ):
    """Dependencies come from the checkout's build, and our crate is left unoptimised, to save minutes."""
    quick = ["--target-dir", ROOT / "target", "--config", "profile.release.package.pnp_obs.opt-level=0"]
    try:
        subprocess.run(
            ["cargo", "install", "--locked", "--root", tmp_path, *quick, *words],
            cwd=tmp_path,
            env=environment,
            check=True,
        )
    finally:
        subprocess.run(["cargo", "build", "--release", "--locked", "--features", "ros"], cwd=ROOT, check=True)
    subprocess.run([ROOT / "test/main_job.sh", tmp_path / "bin"], env=environment, check=True)


def test_cargo_installs_the_node_from_git(tmp_path, flight):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    cargo_install(tmp_path, "--git", ROOT.as_uri(), "--features", "ros", "pnp_obs")
    play = [ROOT / "scripts/isolate", ROOT / "scripts/play", flight, "--out", "report", "--max-rms", "0.001"]
    subprocess.run([*play, "--start", tmp_path / "bin/pnp_node"], cwd=tmp_path, check=True)


def test_cargo_installs_the_command_line_from_the_package_with_no_ros(tmp_path):
    subprocess.run(
        ["cargo", "package", "--locked", "--no-verify", "--allow-dirty", "--target-dir", tmp_path],
        cwd=ROOT,
        check=True,
    )
    (archive,) = (tmp_path / "package").glob("*.crate")
    with tarfile.open(archive) as contents:
        contents.extractall(tmp_path)
    without_ros = {
        key: value
        for key, value in os.environ.items()
        if not key.startswith(("ROS_", "AMENT_", "LD_LIBRARY_PATH"))
    }
    cargo_install(tmp_path, "--path", tmp_path / archive.stem, environment=without_ros)
    assert [path.name for path in (tmp_path / "bin").iterdir()] == ["pnp_obs"]


def test_systemd_accepts_the_unit_without_a_word():
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd is not installed")
    done = subprocess.run(["systemd-analyze", "verify", ROOT / "config/pnp_obs.service"], capture_output=True)
    assert done.returncode == 0 and b"pnp_obs" not in done.stderr
