"""The stamps of real camera drivers, and the faults of real IMUs."""

import re

import numpy as np
import pytest
import yaml

from helpers import GATE_99, TRUTH, nees, of_kind, parts, record, rewrite, row_error, run, shared
from live import bags
from test_imu import NANOPLUS, mounted, settings, tumvi
from watcher import WARN

BRISK = ("--flight", "lively", "--duration", 8, "--rate", 25, "--imu", "raw-upside-down")
LATENCY = 20_000_000
WORLD = ("--set", "covariance.angles=world")


@pytest.fixture(scope="module")
def brisk(simulated):
    return simulated(*BRISK)


def restamped(bag, target, error_s, arrives_truly=True, has_imu=True):
    """`error_s` gives what the driver adds to a stamp, by the seconds since the start."""
    records, start = [], of_kind(bag, bags.IMAGE)[0].stamp
    for each in bags.read(bag):
        if each.kind == bags.IMAGE:
            stamp = each.stamp + round(error_s((each.stamp - start) / 1e9) * 1e9)
            records.append(
                each.at(stamp)._replace(received=(each.stamp if arrives_truly else stamp) + LATENCY)
            )
        elif has_imu or each.kind != bags.IMU:
            records.append(each)
    return bags.write(target, sorted(records, key=lambda each: each.received))


class Judged:
    """Each pose against the truth at its published stamp, and that stamp against the frame's true time."""

    def __init__(self, replayed, bag):
        truth = np.array(
            [
                [it.stamp / 1e9, *sum(parts(it.decode().pose), [])]
                for it in bags.read(bag)
                if it.topic == TRUTH
            ]
        )
        table = replayed.table
        assert (np.diff(table[:, 0]) > 0).all()
        nearest = truth[np.linalg.norm(truth[:, 1:4] - table[:, None, 1:4], axis=2).argmin(1), 0]
        self.times = nearest - truth[0, 0]
        truth[:, 4:] *= np.cumprod(np.sign(np.r_[1, (truth[1:, 4:] * truth[:-1, 4:]).sum(1)]))[:, None]
        partners = np.transpose([np.interp(table[:, 0], truth[:, 0], column) for column in truth.T])
        scores = [nees(row_error(row, other), row[9:45]) for row, other in zip(table, partners, strict=True)]
        self.inside = np.less(scores, GATE_99)
        frames = np.array([it.stamp / 1e9 for it in of_kind(bag, bags.IMAGE)])
        self.late_s = table[:, 0] - frames[np.abs(frames - nearest[:, None]).argmin(1)]


def ids(replayed):
    return {each["id"] for each in replayed.summary["findings"]}


@pytest.mark.parametrize("arrives_truly", [True, False])
@pytest.mark.parametrize("step_s", [0.05, -0.05])
def test_a_step_of_the_clock_is_followed_and_covered(results, brisk, tmp_path, step_s, arrives_truly):
    bag = restamped(brisk, tmp_path / "bag", lambda time: step_s * (time > 3.5), arrives_truly)
    found = Judged(results("replay", bag, "--no-truth", *WORLD), brisk)
    print(found.late_s[80:].round(3), found.inside[80:])
    assert len(found.times) >= 198 and np.abs(found.late_s[found.times > 6.5]).max() < 0.002
    assert found.inside[(found.times > 3.5) & (found.times < 6.5)].mean() >= 0.95


def test_a_drifting_clock_is_followed(results, brisk, tmp_path):
    bag = restamped(brisk, tmp_path / "bag", lambda time: 0.04 + 0.001 * time)
    found = Judged(results("replay", bag, "--no-truth", *WORLD), brisk)
    assert np.abs(found.late_s[found.times > 2]).max() < 0.004 and found.inside[found.times > 2].all()


def test_stamps_that_are_early_as_usb_cams_are_covered_and_then_corrected(results, brisk, tmp_path):
    replayed = results("replay", restamped(brisk, tmp_path / "bag", lambda _: -0.9), "--no-truth", *WORLD)
    found = Judged(replayed, brisk)
    assert np.abs(found.late_s[found.times > 2]).max() < 0.002 and found.inside[5:].all()
    assert ids(replayed) == {"stamps_implausible", "clock_corrected"}


def test_stamps_that_are_nearly_right_or_only_slow_to_arrive_are_left_alone(results, brisk, tmp_path):
    def slowly(each):
        return each._replace(received=each.received + 400_000_000 * (each.kind == bags.IMAGE))

    slow = bags.write(tmp_path / "slow", sorted(map(slowly, bags.read(brisk)), key=lambda it: it.received))
    for bag in (slow, restamped(brisk, tmp_path / "near", lambda _: 0.004)):
        replayed = results("replay", bag, "--no-truth")
        assert np.allclose(replayed.table[:, 0], [it.stamp / 1e9 for it in of_kind(bag, bags.IMAGE)], 0, 1e-6)
        assert replayed.summary["diagnostics"][-1]["level"] == "OK"


@pytest.mark.parametrize(("error_s", "level"), [(0.02, "WARN"), (0.08, "ERROR")])
def test_a_clock_that_is_not_followed_is_judged_by_its_harm(results, brisk, tmp_path, error_s, level):
    bag = restamped(brisk, tmp_path / "bag", lambda _: error_s)
    replayed = results("replay", bag, "--no-truth", "--set", "camera.follow_clock=false", *WORLD)
    found, last = Judged(replayed, brisk), replayed.summary["diagnostics"][-1]
    assert np.allclose(found.late_s, error_s, atol=1e-5) and found.inside[found.times > 2].all()
    assert last["level"] == level and f"camera.time_offset_s to {-error_s:.3f}" in last["message"]


@pytest.mark.parametrize("error_s", [-0.9, 0.5])
def test_with_no_gyro_impossible_stamps_are_named_and_arrival_cures_them(results, brisk, tmp_path, error_s):
    bag = restamped(brisk, tmp_path / "bag", lambda _: error_s, has_imu=False)
    assert ids(results("replay", bag, "--no-truth")) == {"stamps_implausible"}
    cured = results("replay", bag, "--no-truth", "--set", "camera={stamps: arrival, time_offset_s: -0.02}")
    assert not ids(cured) and np.abs(Judged(cured, brisk).late_s).max() < 1e-5


def test_a_calibration_holds_at_the_drivers_next_start(results, brisk, tmp_path):
    walk = restamped(brisk, tmp_path / "walk", lambda _: -0.73)
    run("calibrate", walk, "--no-truth", "--out", tmp_path / "found.yaml")
    assert settings(tmp_path / "found.yaml")["camera.stamps"] == "arrival"
    later = restamped(brisk, tmp_path / "later", lambda _: -0.12)
    replayed = results("replay", later, "--no-truth", "--config", tmp_path / "found.yaml")
    assert not ids(replayed) and np.abs(Judged(replayed, brisk).late_s).max() < 0.001


@pytest.mark.parametrize("late_ms", [-900, -400, -30, 40, 200])
def test_on_real_frames_offsets_are_found_while_running(results, tmp_path, late_ms):
    options, rotation, position = tumvi(tmp_path, "cam0", late_ms)
    replayed = results("replay", *options, *mounted(rotation, position))
    rows = (shared("data/tumvi") / "mav0/cam0/data.csv").read_text().splitlines()[1:]
    true = np.array([int(row.split(",")[0]) for row in rows]) / 1e9
    assert len(replayed.table) == len(true) and ids(replayed) == {"clock_corrected"}
    errors_ms = 1e3 * (replayed.table[:, 0] - true)
    settled = np.flatnonzero(np.abs(errors_ms) > 2)[-1] + 1
    print(f"from {true[settled] - true[0]:.1f} s on, within {np.abs(errors_ms[settled:]).max():.2f} ms")
    assert settled < len(true) / 3


def test_the_node_corrects_the_stamps_that_it_publishes(live, simulated, tmp_path):
    client, brisk = live(connect=False), simulated("--flight", "lively", "--duration", 4)
    client.connect([bags.IMAGE, bags.INFO, bags.IMU])
    list(client.play(bags.read(restamped(brisk, tmp_path / "bag", lambda _: -0.3))))
    assert abs(float(client.says("being corrected", WARN)["clock_correction_ms"]) - 300) < 2
    assert min(abs(client.poses[-1].stamp - it.stamp) for it in of_kind(brisk, bags.IMAGE)[-5:]) < 2e6


def with_rates(change):
    def changed(each):
        if each.kind != bags.IMU:
            return each
        rate = each.decode().angular_velocity
        rate.x, rate.y, rate.z = change(np.array([rate.x, rate.y, rate.z]), each.stamp % 10**11 / 1e9)
        return each.changed(angular_velocity=rate)

    return changed


@pytest.mark.parametrize(
    ("factors", "words"),
    [
        (np.degrees([1, 1, 1]), "degrees a second"),
        ([1, -1, 1], "y axis has the wrong sign"),
        ([1, 1, -1], "z axis has the wrong sign"),
        ([-1, -1, -1], "all three"),
    ],
)
def test_a_gyros_own_faults_are_named_and_the_mount_is_not(results, brisk, tmp_path, factors, words):
    bag = rewrite(brisk, tmp_path / "bag", with_rates(lambda rate, _: rate * factors))
    replayed = results("replay", bag, "--set", "imu.enabled=true", "--max-error", 0.005)
    assert ids(replayed) == {"wrong_gyro"} and words in replayed.summary["advice"][0]


@pytest.mark.parametrize("seed", range(6))
def test_aliased_vibration_blames_neither_the_clock_nor_the_mount(results, simulated, tmp_path, seed):
    random = np.random.default_rng(seed)
    beats, phases = random.uniform(1, 25, (2, 3, 2))
    size = random.uniform(0.02, 0.15)
    shaken = with_rates(lambda rate, time: rate + size * np.sin(beats * time + phases).sum(1))
    bag = rewrite(simulated("--duration", 7, "--rate", 20), tmp_path / "bag", shaken)
    assert ids(results("replay", bag, "--no-truth")) <= {"gyro_differs"}


@pytest.mark.parametrize("apart", [0, 50_000])
def test_stamps_that_come_in_bursts_are_spread_out(results, brisk, tmp_path, apart):
    stamps = [it.stamp for it in of_kind(brisk, bags.IMU)]
    moved = {it: stamps[min(n | 3, len(stamps) - 1)] + n % 4 * apart for n, it in enumerate(stamps)}
    records = [it.at(moved[it.stamp]) if it.kind == bags.IMU else it for it in bags.read(brisk)]
    bag = bags.write(tmp_path / "bag", sorted(records, key=lambda it: it.received))
    assert not ids(results("replay", bag, "--no-truth"))
    assert ids(results("replay", bag, "--no-truth", "--set", "mount.orientation=[1,0,0,0]")) == {
        "wrong_mount"
    }
    run("calibrate", bag, "--no-truth", "--out", tmp_path / "found.yaml")
    assert abs(settings(tmp_path / "found.yaml")["camera.time_offset_s"]) < 0.001


@pytest.mark.parametrize(
    ("name", "named"),
    [("bursts", None), ("shared_stamps", None), ("aliased", None), ("flipped_axis", "z axis")],
)
def test_imus_that_another_simulator_made(results, name, named):
    case = shared(f"cases/imu_{name}")
    summary = results("replay", case / "bag", "--map", case / "map.yaml").summary
    assert [named in each for each in summary["advice"]] == [True] * bool(named)
    assert "ERROR" not in {each["level"] for each in summary["diagnostics"]}


def test_an_imu_in_bursts_that_another_simulator_made_shows_a_wrong_mount(results):
    case = shared("cases/imu_bursts")
    options = "--map", case / "map.yaml", "--set", "mount.orientation=[1,0,0,0]"
    (advice,) = results("replay", case / "bag", *options).summary["advice"]
    assert abs(yaml.safe_load(re.search(r"\[.*\]", advice)[0]) @ NANOPLUS.as_quat()) > 0.99999


def test_the_empty_compressed_images_of_camera_ros_cost_nothing(live, flight):
    client, images = live(), of_kind(flight, bags.IMAGE)[:20]
    client.connect([bags.COMPRESSED])
    for image in images:
        client.send(record("", bags.COMPRESSED, image.stamp, "", np.zeros(0, np.uint8)))
        assert client.ask(image)
    client.says("poses are being published", 0)
    assert client.status()["frames"] == "20"
