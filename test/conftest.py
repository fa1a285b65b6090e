import fcntl
import hashlib
import itertools
import os
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from helpers import ROOT, Results, run
from vehicle import CAMERAS, film


def pytest_collection_modifyitems(items):
    for item in items:
        if {"live", "workspace"} & set(item.fixturenames):
            item.add_marker("live")


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """Gives the bag for some options of `simulate`, rendering each only once, also across the
    runs of pytest that share PNP_OBS_FLIGHTS."""
    folder = Path(os.environ.get("PNP_OBS_FLIGHTS") or tmp_path_factory.mktemp("simulated"))

    def simulate(*options):
        own = folder / hashlib.sha256(repr([*map(str, options)]).encode()).hexdigest()[:16]
        own.mkdir(exist_ok=True)
        with (own / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (own / "flight").exists():
                run("simulate", "--out", own / "flight", *options)
        return own / "flight"

    return simulate


@pytest.fixture(scope="session")
def flight(simulated):
    """100 frames of a gentle flight."""
    return simulated("--duration", 2)


@pytest.fixture(scope="session")
def two_cameras(simulated, tmp_path_factory):
    """The records of one flight, as each camera of another vehicle saw it."""
    folder = tmp_path_factory.mktemp("cameras")
    return {
        name: film(simulated, folder, name, "--flight", "lively", "--duration", 4, "--rate", 25)
        for name in CAMERAS
    }


@pytest.fixture
def results(tmp_path):
    """Runs `replay` or `evaluate` into a fresh folder."""
    count = itertools.count()
    return lambda *words, **options: Results(tmp_path / f"out{next(count)}", *words, **options)


NAMESPACES = (f"/test{os.getpid()}_{number}" for number in itertools.count())


@pytest.fixture
def live():
    """Starts a node in a namespace of its own, and gives a client for it."""
    from live.client import NODE, running
    from watcher import Watcher

    with ExitStack() as stack:

        def start(*arguments, connect=True, command=None):
            namespace = next(NAMESPACES)
            words = (
                command(namespace)
                if command
                else [NODE, "--ros-args", "-r", f"__ns:={namespace}", *arguments]
            )
            client = Watcher(namespace, stack.enter_context(running(words)))
            stack.callback(client.close)
            if connect:
                client.connect()
            return client

        yield start


@pytest.fixture(scope="session")
def workspace(tmp_path_factory):
    """A colcon workspace with the package built. It shares cargo's folder, to build nothing twice."""
    folder = tmp_path_factory.mktemp("workspace")
    (folder / "src").mkdir()
    (folder / "src/pnp_obs").symlink_to(ROOT)
    environment = {**os.environ, "CARGO_TARGET_DIR": str(ROOT / "target")}
    environment["ROS_DISTRO"] = os.environ["PNP_OBS_DISTRO"]
    subprocess.run(["colcon", "build"], cwd=folder, env=environment, check=True)
    return folder
