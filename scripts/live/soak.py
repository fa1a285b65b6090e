"""Sends a long run of frames, with faults mixed in, through a live node. It passes if the node
stays up, its memory stays flat, and no pose is more than 10 cm off."""

import argparse
import random
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from . import bags
from .bags import Record
from .client import NODE, Client, resident_mb, running

PERIOD = 20_000_000
WORST_ERROR_M = 0.1
# The allocator keeps about this much of what libapriltag's worst frames once needed.
MEMORY_SLACK_MB = 3


def flights(folder: Path) -> tuple[list[tuple[Record, np.ndarray]], Record]:
    """Frames with their true positions, and the camera's CameraInfo."""
    frames = []
    for index, options in enumerate(["--flight lively", "--height 0.5 --yaw 90", "--blur 1.6 --noise 6"]):
        command = [NODE.with_name("pnp_obs"), "simulate", "--scribbles", "--out", folder / str(index)]
        subprocess.run([*map(str, command), *options.split()], check=True, capture_output=True)
        records = list(bags.read(folder / str(index)))
        truth = {each.stamp: each for each in records if each.topic == "/vicon/pose"}
        frames += [(each, truth[each.stamp].position()) for each in records if each.kind == bags.IMAGE]
    return frames, next(each for each in records if each.kind == bags.INFO)


def faults(chance: random.Random) -> list[Callable[[Record], Record]]:
    size = 376 * 240
    return [
        lambda image: image.changed(data=bytes(size)),
        lambda image: image.changed(data=b"\xff" * size),
        lambda image: image.changed(data=chance.randbytes(size)),
        lambda image: image.changed(data=bytes(chance.randrange(size))),
        lambda image: image.changed(width=7, height=7, step=7),
        lambda image: image.changed(width=240, height=376, step=240),
        lambda image: image.changed(encoding="32FC1"),
        lambda image: image._replace(data=image.data[: -size // 2] + chance.randbytes(size // 2)),
        lambda image: image.at(0),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/soak", description=__doc__)
    parser.add_argument("--frames", type=int, default=500_000)
    total = parser.parse_args().frames
    chance = random.Random(1)
    with tempfile.TemporaryDirectory() as folder:
        frames, info = flights(Path(folder))
    damage, truths, memory = faults(chance), {}, []
    position, stamp, poses, faulty, worst = 0, bags.SECOND, 0, 0, 0.0
    with running([NODE], stderr=subprocess.DEVNULL) as node:
        client = Client()
        client.connect()
        for count in range(1, total + 1):
            # Now and then the vehicle jumps, the clock starts again, or the calibration is resent.
            position = (
                chance.randrange(len(frames)) if chance.random() < 0.002 else (position + 1) % len(frames)
            )
            stamp = count if count % 20_000 == 0 else stamp + PERIOD
            if chance.random() < 0.01:
                client.send(chance.choice([info, info.changed(k=np.zeros(9))]))
            image, truths[stamp] = frames[position][0].at(stamp), frames[position][1]
            if chance.random() < 0.02:
                faulty += 1
                client.send(chance.choice(damage)(image))
                client.pause(0.002)
            else:
                client.wait(lambda: False, 0)
                client.send(image)
                client.wait(lambda wanted=stamp: client.poses and client.poses[-1].stamp == wanted, 0.03)  # type: ignore[misc]
            if count % 1000 == 0:
                client.pause(0.05)
                errors = [
                    float(np.linalg.norm(pose.position() - truths[pose.stamp])) for pose in client.poses
                ]
                poses, worst = poses + len(errors), max([worst, *errors])
                client.poses.clear()
                client.sent.clear()
                truths = dict(list(truths.items())[-1000:])
                if node.poll() is not None:
                    print(f"FAILED: the node ended after {count} frames")
                    return 1
                memory.append(resident_mb(node.pid))
            if count % 50_000 == 0:
                print(
                    f"{count} frames, {poses} poses, worst {worst * 1e3:.1f} mm, {memory[-1]:.1f} MB",
                    flush=True,
                )
        client.close()
    fifth = max(len(memory) // 5, 1)
    early, late = max(memory[: 2 * fifth]), max(memory[-fifth:])
    passed = worst <= WORST_ERROR_M and late <= early + MEMORY_SLACK_MB and poses >= 0.9 * (total - faulty)
    print(
        f"{'passed' if passed else 'FAILED'}: {total} frames, {faulty} of them faulty, {poses} poses, "
        f"worst error {worst * 1e3:.1f} mm, memory {early:.1f} MB early and {late:.1f} MB late"
    )
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
