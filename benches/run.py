"""The benchmarks. Each measures its baseline in the same run, and prints a Markdown table."""

import importlib.util
import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import yaml
from scipy.ndimage import gaussian_filter

from clouds import lidar, stereo, testbench
from live import bags, ordinary
from live.client import NODE, ROOT, Client, resident_mb, running
from live.images import encoded
from measure import DATA, FOLDER, PROGRAM, WORK, executable, output, table

HEAVY = ("--blur", 1.6, "--exposure", 0.015, "--noise", 6)
Rows = list[dict[str, Any]]


def cost(*words: object) -> tuple[float, float, float]:
    """Seconds of CPU and of the clock, and peak megabytes, of one run of pnp_obs."""
    done = subprocess.run(
        ["time", "-f", "%U %S %e %M", PROGRAM, *map(str, words)], check=True, capture_output=True
    )
    user, system, elapsed, kilobytes = map(float, done.stderr.splitlines()[-1].split())
    return user + system, elapsed, kilobytes / 1024


def file(name: str, content: object) -> Path:
    (FOLDER / name).write_text(yaml.dump(content))
    return FOLDER / name


@cache
def simulated(*options: object) -> Path:
    bag = Path(tempfile.mkdtemp(dir=FOLDER)) / "flight"
    output(PROGRAM, "simulate", "--scribbles", "--out", bag, *options)
    return bag


def along(numbers: Iterable[int], *options: object) -> list[Path]:
    """Flights along the real Vicon tracks, or the built-in one where those are absent."""
    vicon = DATA / "nanoplus/vicon"
    tracks = [
        ("--track", vicon / f"flight{n}.csv", "--times", vicon / f"flight{n}_camera_times.csv")
        for n in numbers
    ]
    return [simulated(*track, *options) for track in (tracks if vicon.exists() else [()])]


def race(flights: Iterable[Path], *settings: str) -> Rows:
    return [
        json.loads(line)
        for bag in flights
        for line in output(executable("frames"), bag, *settings).splitlines()
    ]


def ms(rows: Rows, who: str, percentile: float = 50) -> float:
    return float(np.percentile([row[who]["ms"] for row in rows], percentile))


def rms_mm(rows: Rows, who: str) -> float:
    errors = [
        np.subtract(row[who]["position"], row["truth"])
        for row in rows
        if row[who]["position"] and row["truth"]
    ]
    return float(np.sqrt(np.mean(np.square(errors)) * 3) * 1e3) if errors else 0


def frames() -> None:
    races = {
        "Vicon tracks 1-4, rendered": race(along([1, 2, 3, 4])),
        "Vicon tracks 1-2, heavy blur and noise": race(along([1, 2], *HEAVY)),
        "0.4 m high, rendered": race([simulated("--height", 0.4)]),
    }
    if DATA.exists():
        races["rendered_flight"] = race([DATA / "nanoplus/rendered_flight"])
        races["Maryland, real"] = race(
            [DATA / "maryland/straight_line"], f"map.file={DATA}/maryland/tags.yaml"
        )

    def speed(rows: Rows, who: str) -> str:
        ratio = "" if who == "baseline" else f" (1/{ms(rows, 'baseline') / ms(rows, who):.1f})"
        return f"{ms(rows, who):.3g} / {ms(rows, who, 99):.3g}{ratio}"

    def accuracy(rows: Rows) -> list[str]:
        cells, errors = [], []
        for who in ("baseline", "tracking"):
            solved = [row for row in rows if row[who]["position"]]
            errors.append(rms_mm(rows, who))
            cells += [f"{len(solved) / len(rows):.1%}", f"{errors[-1]:.2f}" if errors[-1] else "no truth"]
        tracked = np.mean([row["tracking"]["tracked"] for row in rows])
        return [*cells, f"1/{errors[0] / errors[1]:.1f}" if errors[1] else "", f"{tracked:.1%}"]

    times = (
        [name, *(speed(rows, who) for who in ("baseline", "tracking", "cold"))]
        for name, rows in races.items()
    )
    table(["ms a frame: median / 99th", "baseline", "tracking", "cold"], times)
    header = ["", "baseline solves", "RMS mm", "we solve", "RMS mm", "ratio", "tracked"]
    table(header, ([name, *accuracy(rows)] for name, rows in races.items()))


def decoding_ms(flight: Path) -> float:
    """The median time that OpenCV takes to decode a bag's JPEG frames to grey."""
    times = []
    for data in (each.decode().data for each in bags.read(flight) if each.kind == bags.COMPRESSED):
        started = time.perf_counter()
        cv2.imdecode(data, cv2.IMREAD_GRAYSCALE)
        times.append(time.perf_counter() - started)
    return float(np.median(times) * 1e3)


def full_hd(encoding: str, seconds: float = 3) -> Path:
    """A flight at 1080p and 30 Hz, in an encoding."""
    flight = simulated("--duration", seconds, "--rate", 30, *large_camera(1920, 1080))
    records = (encoded(each, encoding) if each.kind == bags.IMAGE else each for each in bags.read(flight))
    return bags.write(Path(tempfile.mkdtemp(dir=FOLDER)) / "flight", records)


def encodings() -> None:
    """From the message's bytes to the covariance and the odometry."""
    rows, plain = [], full_hd("padded mono8")
    for name in ("yuyv", "bayer_rggb8", "rgb8", "bgra8", "mono16", "jpeg"):
        flight = full_hd(name)
        # The machine's speed drifts, so the two take turns and the best turn of each counts.
        turns = [
            (
                ms(race([flight], "--tracking-only"), "whole"),
                decoding_ms(flight) if name == "jpeg" else ms(race([plain], "--tracking-only"), "whole"),
            )
            for _ in range(3)
        ]
        ours, other = np.min(turns, 0)
        rows.append(
            [
                f"1080p {name}, rendered",
                f"{ours:.2f}",
                "OpenCV's decoding" if name == "jpeg" else "mono8",
                f"{other:.2f}",
                f"{ours / other:.2f}",
            ]
        )
        shutil.rmtree(flight)
    if DATA.exists():
        flight = DATA / "maryland/straight_line"
        real = race([flight], f"map.file={DATA}/maryland/tags.yaml")
        ours, other = ms(real, "whole"), ms(real, "baseline") + decoding_ms(flight)
        rows.append(
            [
                "Maryland, real JPEG",
                f"{ours:.2f}",
                "OpenCV's decoding and the baseline",
                f"{other:.2f}",
                f"1/{other / ours:.1f}",
            ]
        )
    table(["Median ms a frame", "ours", "against", "its ms", "ratio"], rows)


def odometry() -> None:
    few = file("few.yaml", {"tags": [{"id": 0, "size": 0.152, "x": 0, "y": 0}]})
    times = np.arange(0, 8, 0.005)
    np.savetxt(
        FOLDER / "away.csv",
        np.c_[1 + times, 0.5 * times, 0 * times, 1 + 0 * times, np.zeros((1600, 3))],
        delimiter=",",
        header="t,x,y,z,roll,pitch,yaw",
    )
    races = {
        "the mat, rendered": race([simulated()] * 3, "--odometry"),
        "away from one tag, rendered": race(
            [simulated("--map", few, "--track", FOLDER / "away.csv")], "--odometry", f"map.file={few}"
        ),
    }
    if DATA.exists():
        whole = DATA / "maryland/tags.yaml"
        tags = yaml.safe_load(whole.read_text())["tag_bundles"][0]["layout"]
        four = file("four.yaml", {"tags": [tag for tag in tags if tag["id"] in (11, 12, 14, 15)]})
        for name, mapped in (("Maryland, real", whole), ("Maryland with four tags, real", four)):
            races[name] = race([DATA / "maryland/straight_line"], "--odometry", f"map.file={mapped}")

    def ratio(rows: Rows, has_tags: bool, other: str) -> str:
        rows = [row for row in rows if row["odometry"]["position"] and row["odometry"]["tracked"] == has_tags]
        ours, theirs = (sum(row[who]["ms"] for row in rows) for who in ("odometry", other))
        return f"{ours / len(rows):.2f} ms ({ours / theirs:.2f})" if len(rows) > 100 else ""

    table(
        ["Mean time with odometry", "with tags (of the time without)", "on the floor (of libapriltag's)"],
        (
            [name, ratio(rows, True, "tracking"), ratio(rows, False, "baseline")]
            for name, rows in races.items()
        ),
    )


def scale() -> None:
    cases: dict[str, tuple[Path, list[str]]] = {
        "376x240": (simulated("--duration", 4), []),
        "1280x800": (simulated("--duration", 4, *large_camera(1280, 800)), []),
    }
    # Only the large families have 10,000 ids. Both maps are flown over their middle, at one speed.
    for side in (14, 100):
        grid = file(
            f"grid{side}.yaml",
            {
                "family": "tagStandard52h13",
                "grid": {"rows": side, "columns": side, "size": 0.1, "gap": 0.204},
            },
        )
        cases[f"{side * side} tags"] = (
            simulated("--duration", 4, "--map", grid),
            [f"map.file={grid}", "map.family=tagStandard52h13"],
        )
    # The machine's speed drifts, so the cases take turns and the best turn of each counts.
    turns = [
        [ms(race([bag], "--tracking-only", *settings), "tracking") for bag, settings in cases.values()]
        for _ in range(7)
    ]
    best = np.min(turns, 0)
    table(
        ["", "ms a tracked frame", "ratio"],
        ([name, f"{best[i]:.3f}", f"{best[i] / best[i - i % 2]:.2f}"] for i, name in enumerate(cases)),
    )


def large_camera(width: int, height: int) -> tuple[object, ...]:
    """Options of `simulate` for the Nano+'s view at another size, with as much more blur."""
    zoom = width / 376
    lens = {
        "distortion_model": "radtan",
        "distortion_coeffs": [-0.438607, 0.248625, 0.00072, -0.000476, -0.0911],
    }
    intrinsics = [314.1779 * zoom, 314.2218 * zoom, 199.9848 * zoom - 0.5, height / 2 - 5.7 * zoom]
    camera = file(
        f"camera{width}.yaml", {"cam0": {"intrinsics": intrinsics, "resolution": [width, height], **lens}}
    )
    return "--camera", camera, "--blur", 0.6 * zoom


def tagless(flight: Path, is_dark: bool) -> Path:
    """The same flight in the dark, or over a carpet with no tag: a pile, and a pattern of patches."""
    random = np.random.default_rng(0)

    def carpet(record: bags.Record) -> bags.Record:
        image = record.decode()
        pile, patches = (
            gaussian_filter(random.normal(size=(image.height, image.width)), blur) for blur in (1, 5)
        )
        greys = 110 + 20 * pile / pile.std() + 25 * np.tanh(2 * patches / patches.std())
        greys = random.normal(10, 2, greys.shape) if is_dark else greys
        return record.changed(data=greys.clip(0, 255).astype(np.uint8).tobytes())

    records = (carpet(each) if each.kind == bags.IMAGE else each for each in bags.read(flight))
    return bags.write(flight.with_name("dark" if is_dark else "carpet"), records)


def napa_ms(flight: Path) -> str:
    """The median time that napa-vision takes to detect, if it is installed. Its licence is non-commercial."""
    if not importlib.util.find_spec("napa_vision"):
        return "not installed"
    detector, times = importlib.import_module("napa_vision").NapaDetector(), []
    for image in (each.decode() for each in bags.read(flight) if each.kind == bags.IMAGE):
        pixels = image.data.reshape(image.height, image.width).copy()
        started = time.perf_counter()
        detector.detect(pixels)
        times.append(time.perf_counter() - started)
    return f"{np.median(times) * 1e3:.2f}"


def search() -> None:
    rows = []
    for width, height in ((376, 240), (640, 480), (1280, 800)):
        flight = simulated("--rate", 10, *large_camera(width, height))
        mat = race([flight])
        figures = [(ms(mat, "cold"), ms(mat, "baseline"))]
        for bag in (tagless(flight, False), tagless(flight, True)):
            # Each frame's best of three, so that the worst frame is ours and not the system's.
            turns = [race([bag]) for _ in range(3)]
            ours, theirs = (
                np.min([[row[who]["ms"] for row in rows] for rows in turns], 0)
                for who in ("tracking", "baseline")
            )
            figures += [(ours.mean(), theirs.mean()), (ours[1:].max(), float(np.median(theirs)))]
        cells = [f"{own:.2f} (1/{baseline / own:.1f})" for own, baseline in figures]
        rows.append([f"{width}x{height}", *cells, napa_ms(flight)])
    table(
        [
            "ms, and of libapriltag's",
            "cold pose",
            "carpet, mean",
            "carpet, worst",
            "dark, mean",
            "dark, worst",
            "napa-vision detects",
        ],
        rows,
    )


def replay() -> None:
    (short,) = along([1])
    records = list(bags.read(short))
    lap = records[-1].received - records[0].received + 20_000_000
    long = bags.write(FOLDER / "long", (each.at(each.stamp + lap * n) for n in range(10) for each in records))
    rows = []
    for name, bag, laps in (("one flight", short, 1), ("ten times as long", long, 10)):
        baseline = [row["baseline"]["ms"] for row in race([short])]
        cpu_s, _, peak_mb = np.median([cost("replay", bag, "--out", FOLDER / "out") for _ in range(5)], 0)
        rows.append(
            [
                name,
                laps * len(baseline),
                f"{cpu_s:.2f}",
                f"1/{laps * sum(baseline) / 1e3 / cpu_s:.1f}",
                f"{peak_mb:.0f}",
            ]
        )
    table(["`replay`", "frames", "CPU s", "of the baseline's solving alone", "peak MB"], rows)


def node() -> None:
    small, large = (
        [each for each in bags.read(bag) if each.kind in (bags.INFO, bags.IMAGE, bags.COMPRESSED)]
        for bag in (simulated(), full_hd("jpeg", 12))
    )
    rows = []
    for name, program, records in (
        ("bare r2r echo, 376x240 at 50 Hz", executable("echo"), small),
        ("pnp_node, the same", NODE, small),
        ("pnp_node, 1080p MJPEG at 30 Hz", NODE, large),
    ):
        with running([program], stderr=subprocess.DEVNULL) as process:
            client, images = Client(), [each for each in records if each.kind != bags.INFO]
            client.connect([images[0].kind, *[bags.INFO] * (program == NODE)])
            list(client.play(records))
            latency = np.percentile([client.latency_ns(pose) or 0 for pose in client.poses], [50, 99]) / 1e6
            rows.append(
                [
                    name,
                    f"{len(client.poses)} of {len(images)}",
                    *np.round(latency, 2),
                    round(resident_mb(process.pid, "VmHWM")),
                ]
            )
            client.close()
    table(["Through rclpy", "answered", "median ms", "99th ms", "peak MB"], rows)


def survey() -> None:
    grid = file("field.yaml", {"grid": {"rows": 25, "columns": 20, "size": 0.152, "gap": 0.152}})
    jobs = [("500 tags, rendered", simulated("--map", grid, "--flight", "sweep", "--duration", 200), 0.152)]
    jobs += [("Maryland, real", DATA / "maryland/straight_line", 0.193)] * DATA.exists()
    rows = []
    for name, bag, size in jobs:
        count = max(
            json.loads(line)["messages"]
            for line in output(PROGRAM, "info", "--json", bag).splitlines()
            if "Image" in line
        )
        _, elapsed, peak_mb = cost(
            "survey", bag, "--no-truth", "--tag-size", size, "--out", FOLDER / "map.yaml"
        )
        rows.append(
            [
                name,
                count,
                len(yaml.safe_load((FOLDER / "map.yaml").read_text())["tags"]),
                f"{elapsed:.0f}",
                f"{peak_mb:.0f}",
            ]
        )
    table(["`survey` with no poses", "frames", "tags found", "seconds", "peak MB"], rows)


def walk() -> None:
    """A rolling shutter with its readout given; and an ordinary camera and mat, before and after a walk."""
    readout, rows = f"camera.readout_s={ordinary.READOUT_S}", []

    def compare(name: str, theirs: Rows, ours: Rows) -> None:
        errors = rms_mm(theirs, "baseline"), rms_mm(ours, "tracking")
        rows.append([name, *(f"{each:.2f}" for each in errors), f"1/{errors[0] / errors[1]:.0f}"])

    flights = {
        "tour": simulated("--set", readout, "--rate", 30),
        "lively": simulated("--set", readout, "--rate", 30, "--flight", "lively"),
    }
    for name, bag in (
        flights | ({"rendered_rolling": DATA / "nanoplus/rendered_rolling"} if DATA.exists() else {})
    ).items():
        compare(name, *[race([bag], readout)] * 2)
    real = (
        "--camera",
        file("real.yaml", ordinary.lens()),
        "--map",
        file("laid.yaml", ordinary.mat(0.001)),
        "--set",
        readout,
    )
    np.savetxt(FOLDER / "walk.csv", ordinary.walk(), delimiter=",", header="t,x,y,z,roll,pitch,yaw")
    in_hand = "--track", FOLDER / "walk.csv", "--set", "mount={position: [0, 0, 0], orientation: [0, 0, 0]}"
    walked = list(ordinary.as_sent(bags.read(simulated(*real, *in_hand))))
    nominal, lens, found = file("nominal.yaml", ordinary.mat(0)), FOLDER / "lens.yaml", FOLDER / "found.yaml"
    for laps in (10, 1):
        bag = bags.write(
            FOLDER / f"walk{laps}",
            (each.at(each.stamp + lap * 21 * bags.SECOND) for lap in range(laps) for each in walked),
        )
        _, elapsed, peak_mb = cost("survey", bag, "--map", nominal, "--out", found, "--camera-out", lens)
        print(f"A walk of {1000 * laps} frames over 100 tags: {elapsed:.0f} s, {peak_mb:.0f} MB\n")
    flight = bags.write(FOLDER / "after", ordinary.as_sent(bags.read(simulated(*real, "--rate", 20))))
    usual = file("usual.yaml", ordinary.lens(472.4, 327.5, 234))
    compare(
        "after a walk",
        race([flight], f"camera.file={usual}", f"map.file={nominal}"),
        race([flight], f"camera.file={lens}", f"map.file={found}"),
    )
    table(["With a 20 ms readout, RMS mm", "baseline", "ours", "ratio"], rows)


def pad() -> None:
    tags, ring = race([simulated()], "--pad"), race([simulated("--flight", "approach")], "--pad")
    cases = [
        ("the tag baseline", tags, "baseline"),
        ("following a ring", ring, "pad"),
        ("searching the tag mat in vain", tags, "pad"),
    ]
    rows = (
        [
            name,
            f"{ms(rows, who):.2f}",
            f"{ms(rows, who, 99):.2f}",
            f"{ms(rows, who) / ms(tags, 'baseline'):.2f}",
        ]
        for name, rows, who in cases
    )
    table(["Landing circle", "median ms", "99th ms", "ratio"], rows)


def fusion() -> None:
    """robot_localization on a flight that is blurred at 3-6 s, and sees a tag or two at 8-11 s."""
    if (
        not shutil.which("ros2")
        or subprocess.run(["ros2", "pkg", "prefix", "robot_localization"], capture_output=True).returncode
    ):
        print("fusion: skipped, since robot_localization is not installed\n")
        return
    clean, blurred = (list(bags.read(simulated("--flight", "lively", *options))) for options in ((), HEAVY))
    start = clean[0].received

    def spoilt(sharp: bags.Record, soft: bags.Record) -> bags.Record:
        time = (sharp.received - start) / bags.SECOND
        if sharp.kind != bags.IMAGE or not 8 <= time < 11:
            return soft if 3 <= time < 6 else sharp
        window = sharp.decode().data.reshape(240, 376)[70:170, 140:240]
        return sharp.changed(data=np.pad(window, ((70, 70), (140, 136)), constant_values=220).tobytes())

    records = list(map(spoilt, clean, blurred))
    truth = np.array(
        [
            [(each.stamp - start) / bags.SECOND, *each.position()]
            for each in records
            if each.topic == "/vicon/pose"
        ]
    )
    output(PROGRAM, "calibrate", simulated("--seed", 1), "--out", FOLDER / "calibrated.yaml")
    configs = {
        "adaptive, calibrated": FOLDER / "calibrated.yaml",
        "adaptive, default settings": ROOT / "config/pnp.yaml",
        "the paper's fixed R": ROOT / "config/fixed_covariance.yaml",
    }
    ekf = (
        Path(output("ros2", "pkg", "prefix", "robot_localization").strip())
        / "lib/robot_localization/ekf_node"
    )
    ekf_command = [ekf, "--ros-args", "--params-file", ROOT / "config/ekf.yaml", "-p", "use_sim_time:=true"]
    rows = []
    for name, config in configs.items():
        with (
            running([NODE, "--config", config], stderr=subprocess.DEVNULL),
            running(ekf_command, stderr=subprocess.DEVNULL),
        ):
            client = Client()
            odometry = client.listen("odometry/filtered", "nav_msgs/msg/Odometry")
            client.drive_clock()
            client.connect([bags.IMAGE, "sensor_msgs/msg/Imu"])
            list(client.play(records, speed=0.5))
            client.close()
        times = np.array([(each.stamp - start) / bags.SECOND for each in odometry])
        expected = np.transpose([np.interp(times, truth[:, 0], truth[:, axis]) for axis in (1, 2, 3)])
        squares = np.sum(([each.position() for each in odometry] - expected) ** 2, 1)
        spans = ((1, 12), (1, 3), (3, 6), (8, 11))
        rows.append(
            [
                name,
                *(
                    f"{np.sqrt(squares[(low < times) & (times < high)].mean()) * 1e3:.1f}"
                    for low, high in spans
                ),
            ]
        )
    table(["Fused RMS position error, mm", "whole flight", "clear", "blurred", "few tags"], rows)


BENCHMARKS: dict[str, Callable[[], None]] = {
    each.__name__: each
    for each in (
        frames,
        encodings,
        odometry,
        search,
        scale,
        replay,
        node,
        survey,
        pad,
        fusion,
        walk,
        testbench,
        stereo,
        lidar,
    )
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= BENCHMARKS.keys():
        sys.exit(f"choose among {', '.join(BENCHMARKS)}")
    with WORK:
        for chosen in sys.argv[1:] or BENCHMARKS:
            BENCHMARKS[chosen]()
