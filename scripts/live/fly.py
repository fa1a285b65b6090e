"""Flies a simulated autopilot on the real node: truth to rendered image to node to autopilot.

With no GPS and only the shipped parameter file, it arms on the take-off sheet, takes off, hovers,
dashes about, flies a 1 m square, is blinded for 2 s, flies 2 m over a floor with no tag and back, lands,
and arms again.
"""

import argparse
import gc
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import yaml
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from . import bags
from .autopilots import HOME, ArduCopter, Px4, Simulator
from .client import NODE, Client, running

# The sheet lies beside the Nano+ mat. The body starts heading north, with its camera 5 cm over the sheet.
SHEET = np.array([-0.3, 1.2, 0])
START = SHEET + [-0.028, -0.028, 0.08]
ABOVE = START + [0, 0, 1]
SIZE = (240, 376)
PERIOD_S = 0.03


class Flight:
    """The loop from the truth to the autopilot, and its log: the phase, the true and the wanted place."""

    def __init__(self, simulator: Simulator, start: np.ndarray, show: Callable[[bool], None]) -> None:
        self.simulator, self.start, self.show = simulator, start, show
        self.log: list[tuple[str, float, np.ndarray, np.ndarray]] = []
        self.goal = start

    def place(self) -> np.ndarray:
        return self.start + (self.simulator.truth.position if self.simulator.truth else 0)

    def run(
        self,
        phase: str,
        seconds: float,
        to: np.ndarray | None = None,
        until: Callable[[], object] | None = None,
        each_second: Callable[[], object] = lambda: None,
        steer: bool = True,
    ) -> None:
        """Moves the goal evenly, for so long or `until` something is true."""
        origin, started, count = self.goal, time.monotonic(), round(seconds / PERIOD_S)
        for index in range(count):
            if index % round(1 / PERIOD_S) == 0:
                self.simulator.keep_in_touch()
                each_second()
            self.goal = origin if to is None else origin + (to - origin) * (index + 1) / count
            if steer:
                self.simulator.steer(self.goal)
            self.show(phase == "dark")
            self.log.append((phase, time.monotonic(), self.place(), self.goal))
            if until and until():
                return
            time.sleep(max(0, started + (index + 1) * PERIOD_S - time.monotonic()))
        if until:
            raise TimeoutError(
                f"the phase '{phase}' did not end; the autopilot said {self.simulator.said[-4:]}"
            )

    def take_off(self, height: float, steer: bool = True) -> None:
        simulator = self.simulator
        self.run("settle", 10, steer=False)
        self.run(
            "arm",
            90,
            until=lambda: simulator.armed,
            each_second=simulator.arm,
            steer=isinstance(simulator, Px4),
        )
        self.goal = self.start + [0, 0, height]
        self.run(
            "take off", 20, until=lambda: self.place()[2] > 0.9 * height, steer=not simulator.take_off(height)
        )
        self.run("take off", 5, steer=steer)

    def land(self) -> None:
        self.run(
            "land", 60, until=lambda: not self.simulator.armed, each_second=self.simulator.land, steer=False
        )

    def mission(self) -> None:
        self.take_off(1)
        self.run("hover", 8)
        # Only turns as brisk as these let the node check its mount and its clock against the gyro.
        for corner in ([0.6, 0, 0], [0, 0.6, 0], [0.6, 0.6, 0], [0, 0, 0]):
            self.goal = ABOVE + corner
            self.run("dash", 1.2)
        self.run("dash", 3)
        for corner in ([1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 0]):
            self.run("square", 3, to=ABOVE + corner)
        self.run("square", 3)
        self.run("dark", 2)
        self.run("after the dark", 3)
        for west in (3, 0):
            self.run("floor", 6, to=ABOVE - [west, 0, 0])
        self.run("return", 4)
        self.run("return", 3, to=START + [0, 0, 0.25])
        self.run("return", 4)
        self.land()
        self.goal = self.start
        self.run(
            "arm again",
            30,
            until=lambda: self.simulator.armed,
            each_second=self.simulator.arm,
            steer=isinstance(self.simulator, Px4),
        )

    def errors_mm(self, *phases: str) -> np.ndarray:
        return np.array(
            [1e3 * np.linalg.norm((true - goal)[:2]) for phase, _, true, goal in self.log if phase in phases]
        )

    def longest_gap_ms(self, events: list[float]) -> float:
        """From the take-off to the landing, but for the dark spell."""
        times = {phase: [row[1] for row in self.log if row[0] == phase] for phase in ("arm", "dark", "land")}
        lit = (times["arm"][-1], times["dark"][0]), (times["dark"][-1], times["land"][-1])
        return 1e3 * max(np.diff([a, *(it for it in events if a < it < b), b]).max() for a, b in lit)

    def scores(self) -> dict[str, float]:
        return {
            "odometry_gap_ms": self.longest_gap_ms(self.simulator.fed),
            "camera_gap_ms": self.longest_gap_ms([row[1] for row in self.log]),
            "hover_rms_mm": np.sqrt(np.mean(self.errors_mm("hover") ** 2)),
            "square_rms_mm": np.sqrt(np.mean(self.errors_mm("square") ** 2)),
            "dark_worst_mm": self.errors_mm("dark", "after the dark").max(),
            "landing_mm": self.errors_mm("land")[-1],
        }


def write_diagnostics(records: list[bags.Record], path: Path) -> None:
    statuses = (status for record in records for status in record.decode().status)
    path.write_text("\n".join(json.dumps({it.key: it.value for it in status.values}) for status in statuses))


def camera(
    arguments: argparse.Namespace, simulator: Simulator, start: np.ndarray, settings: Path, stack: ExitStack
) -> tuple[Callable[[bool], None], list[bags.Record], list[bags.Record]]:
    """Starts the node. Returns a function that sends it a frame, its odometry, and that from the floor."""
    seed = [] if arguments.exact else [arguments.seed]
    renderer = stack.enter_context(
        running([arguments.renderer, settings, *seed], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    )
    stack.enter_context(
        running(
            [arguments.node, "--config", settings],
            stderr=stack.enter_context((arguments.out / "node.log").open("w")),
        )
    )
    client, types = Client(), bags.TYPES.types
    stack.callback(client.close)
    heard = (
        client.listen("pnp/odometry", "nav_msgs/msg/Odometry"),
        client.listen("pnp/floor_odometry", "nav_msgs/msg/Odometry"),
    )
    statuses = client.listen("/diagnostics", "diagnostic_msgs/msg/DiagnosticArray")
    stack.callback(write_diagnostics, statuses, arguments.out / "diagnostics.log")
    client.connect([bags.IMAGE])

    def show(is_dark: bool) -> None:
        truth = simulator.truth
        stamp = truth.stamp - round(arguments.early * 1e9) if truth else 0
        if truth and stamp not in client.sent and renderer.stdin and renderer.stdout:
            renderer.stdin.write(
                " ".join(map(str, [*(start + truth.position), *truth.attitude.as_quat()])).encode() + b"\n"
            )
            renderer.stdin.flush()
            pixels = np.frombuffer(renderer.stdout.read(SIZE[0] * SIZE[1]), np.uint8) * (not is_dark)
            header = types["std_msgs/msg/Header"](
                types["builtin_interfaces/msg/Time"](*divmod(stamp, bags.SECOND)), "camera"
            )
            image = types[bags.IMAGE](header, *SIZE, "mono8", 0, SIZE[1], pixels)
            client.send(bags.Record("", bags.IMAGE, 0, bytes(bags.TYPES.serialize_cdr(image, bags.IMAGE))))
        for _ in range(4):
            client.executor.spin_once(timeout_sec=0)

    return show, *heard


def draw(
    flight: Flight,
    odometry: list[bags.Record],
    floor: list[bags.Record],
    tags: list[dict[str, float]],
    title: str,
    path: Path,
) -> None:
    figure = Figure(figsize=(7, 5), layout="constrained")
    above, height = figure.subplots(2, height_ratios=[3, 1])
    log = [row for row in flight.log if row[0] not in ("settle", "arm")] or flight.log
    times, true = np.array([row[1] - log[0][1] for row in log]), np.array([row[2] for row in log])
    for tag in tags:
        above.add_patch(
            Rectangle(
                (tag["x"] - tag["size"] / 2, tag["y"] - tag["size"] / 2),
                tag["size"],
                tag["size"],
                color="0.85",
                lw=0,
            )
        )
    above.plot(*true.T[:2], color="orange", lw=4, label="truth")
    on_floor = {each.stamp for each in floor}
    for is_floor, colour, label in ((False, "tab:blue", "from tags"), (True, "tab:green", "from the floor")):
        places = np.reshape(
            [each.position() for each in odometry if (each.stamp in on_floor) == is_floor], (-1, 3)
        )
        above.plot(*places.T[:2], ".", ms=1.5, color=colour, label=label)
    above.set(
        aspect="equal",
        xlabel="x (m)",
        ylabel="y (m)",
        title=title,
        xlim=(true[:, 0].min() - 0.2, true[:, 0].max() + 0.6),
        ylim=(0.4, 2.7),
    )
    above.legend(loc="upper left", markerscale=6)
    height.plot(times, true[:, 2], color="orange")
    height.set(xlabel="time (s)", ylabel="z (m)", ylim=(0, 1.5 * true[:, 2].max()))
    for phase in ("hover", "square", "dark", "floor", "land"):
        during = times[[row[0] == phase for row in log]]
        if len(during):
            height.axvspan(during[0], during[-1], color="0.75" if phase == "dark" else "0.93", lw=0)
            height.text(during.mean(), 1.25 * true[:, 2].max(), phase, ha="center", size=8)
    figure.savefig(path, dpi=110)


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="scripts/fly", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "source",
        type=Path,
        help="a checkout of ArduPilot after `./waf copter` for sitl, or of PX4 after `make px4_sitl_default`",
    )
    parser.add_argument(
        "--out", type=Path, required=True, help="a new folder for flight.png, scores.json and the logs"
    )
    parser.add_argument(
        "--seed", type=int, default=0, help="draws the errors of an ordinary lens, mount and map"
    )
    parser.add_argument("--exact", action="store_true", help="give the set-up no such errors")
    parser.add_argument(
        "--truth", action="store_true", help="feed the autopilot the truth instead, to compare"
    )
    parser.add_argument(
        "--landing",
        action="store_true",
        help="ArduCopter flies on GPS, and lands by LANDING_TARGET on a sheet 0.9 m away",
    )
    parser.add_argument("--baud", type=int, help="connect the node through a serial line of this speed")
    parser.add_argument("--gyro-filter", type=int, default=20, help="ArduCopter's INS_GYRO_FILTER, in Hz")
    parser.add_argument("--early", type=float, default=0, help="stamp the images so many seconds early")
    parser.add_argument("--renderer", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--node", type=Path, default=NODE, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    is_px4 = (arguments.source / "build/px4_sitl_default/bin/px4").exists()
    if arguments.out.exists() or not (is_px4 or (arguments.source / "build/sitl/bin/arducopter").exists()):
        parser.error(
            "give a checkout whose simulator is built, and a folder for --out that does not exist yet"
        )
    if arguments.landing and (is_px4 or arguments.truth):
        parser.error("--landing needs ArduCopter, and the node")
    # A collection would stop the camera for a tenth of a second.
    gc.disable()
    arguments.out.mkdir(parents=True)
    out, source, start = (
        arguments.out.absolute(),
        arguments.source.absolute(),
        START + np.multiply([0.8, 0.4, 0], arguments.landing),
    )
    at = f"--at={SHEET[0]},{SHEET[1]}"
    subprocess.run(
        [arguments.node.with_name("pnp_obs"), "print", "--takeoff=0.05", at, "--out", out / "map.pdf"],
        check=True,
        capture_output=True,
    )
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (folder / "simulator.log").symlink_to(out / "simulator.log")
        shipped = "arducopter_landing.parm" if arguments.landing else "arducopter.parm"
        # The simulator takes the time on the wire off by this baud rate, whatever carries the bytes.
        others = {"INS_GYRO_FILTER": arguments.gyro_filter, "SERIAL1_BAUD": arguments.baud or 1_500_000}
        simulator = (
            Px4(source, folder, stack) if is_px4 else ArduCopter(source, folder, stack, shipped, others)
        )
        url = simulator.node_url
        if arguments.baud:
            stack.enter_context(
                running([sys.executable, "-m", "live.wire", folder / "tty", arguments.baud, url])
            )
            url = f"serial:{folder}/tty:{arguments.baud}"
        link = {
            "url": url,
            "origin": [*HOME],
            "odometry": not arguments.landing,
            "target": arguments.landing,
        }
        target = {"enabled": arguments.landing, "position": SHEET.tolist()}
        (out / "node.yaml").write_text(
            yaml.dump({"map": {"file": "map.yaml"}, "mavlink": link, "target": target})
        )

        def feed(is_dark: bool) -> None:
            if simulator.truth and not is_dark:
                simulator.feed(simulator.truth, start + simulator.truth.position)

        show, odometry, floor = (
            (feed, [], [])
            if arguments.truth
            else camera(arguments, simulator, start, out / "node.yaml", stack)
        )
        flight = Flight(simulator, start, show)
        try:
            if arguments.landing:
                flight.take_off(2, steer=False)
                flight.goal = SHEET
                flight.land()
            else:
                flight.mission()
            scores = {"landing_mm": flight.errors_mm("land")[-1]} if arguments.landing else flight.scores()
        except TimeoutError as error:
            print(f"error: {error}", file=sys.stderr)
            scores = {}
    name = (
        f"{'PX4' if is_px4 else 'ArduCopter'}, simulated, on {'the truth' if arguments.truth else 'pnp_node'}"
    )
    draw(
        flight,
        odometry,
        floor,
        yaml.safe_load((out / "map.yaml").read_text())["tags"],
        name,
        out / "flight.png",
    )
    np.savetxt(
        out / "truth.tum",
        [[it.stamp / 1e9, *(start + it.position), *it.attitude.as_quat()] for it in simulator.track],
        fmt="%.6f",
    )
    (out / "autopilot.log").write_text("\n".join(simulator.said))
    (out / "scores.json").write_text(json.dumps({key: round(value, 1) for key, value in scores.items()}))
    print(name, (out / "scores.json").read_text())
    return 0 if scores else 1


if __name__ == "__main__":
    sys.exit(main())
