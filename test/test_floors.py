"""Odometry over the floors of ordinary rooms, and cameras that freeze."""

import numpy as np
import pytest

import rooms
from helpers import GATE_99, nees, of_kind, rewrite, row_error, shared
from live import bags

CASES = ["grain", "parquet_shadow", "glossy", "tiles", "flicker", "step", "ramp"]
WITH_AND_WITHOUT = pytest.mark.parametrize("has_imu", [True, False], ids=["imu", "no_imu"])


class Scored:
    """The odometry of a folder's bag, against its truth.tum."""

    def __init__(self, results, folder, bag, *options):
        self.replayed = results("replay", bag, "--no-truth", "--set", "covariance.angles=world", *options)
        table = np.loadtxt(self.replayed.folder / "odometry.csv", delimiter=",", skiprows=1, ndmin=2)
        truth = np.loadtxt(folder / "truth.tum")
        partners = truth[np.abs(truth[:, 0] - table[:, :1]).argmin(1)]
        errors = np.array([row_error(*pair) for pair in zip(table, partners, strict=True)])
        self.nees = np.array([nees(error, row[9:45]) for error, row in zip(errors, table, strict=True)])
        self.sigmas = np.abs(errors) / np.sqrt(table[:, 9:45:7])
        self.times, self.on_floor = table[:, 0] - truth[0, 0], table[:, 8] == 0
        self.coverage = self.on_floor.sum() / max(1, self.replayed.summary["frames"] - (~self.on_floor).sum())

    def assert_believable(self):
        assert np.mean(self.nees < GATE_99) >= 0.97 and self.sigmas.max() < 5


@pytest.fixture
def scored(results, tmp_path):
    def score(folder, has_imu, *options):
        bag = folder / "bag"
        if not has_imu:
            bag = rewrite(bag, tmp_path / "no_imu", lambda each: None if each.kind == bags.IMU else each)
        return Scored(results, folder, bag, *options)

    return score


@pytest.fixture
def flown(scored, tmp_path):
    def fly(flight, has_imu=True):
        folder = rooms.film(flight, tmp_path / "room")
        return scored(folder, has_imu, "--config", folder / "settings.yaml")

    return fly


@WITH_AND_WITHOUT
@pytest.mark.parametrize("name", CASES)
def test_floors_that_another_renderer_drew(scored, name, has_imu):
    case = shared(f"cases/floor_{name}")
    found = scored(case, has_imu, "--map", case / "map.yaml", "--set", f"imu.enabled={name == 'flicker'}")
    found.assert_believable()
    if has_imu and name in ("parquet_shadow", "tiles"):
        assert found.coverage >= 0.95


# In the last, lost frames leave no reference while the shadow is the strongest thing in view.
@pytest.mark.parametrize("seed", [*range(16), 316])
def test_a_sweep_over_floors_headings_speeds_rates_and_things_in_view(scored, tmp_path, seed):
    folder = rooms.film(rooms.Flight.drawn(seed), tmp_path / "room")
    for has_imu in (True, False):
        scored(folder, has_imu, "--config", folder / "settings.yaml").assert_believable()


@pytest.mark.xfail(strict=True, reason="97% of the odometry must be inside the gate, in every room")
@pytest.mark.parametrize(("seed", "has_imu"), [(103, True), (129, False), (423, True), (429, True)])
def test_rooms_of_the_sweep_in_which_the_odometry_is_too_sure(flown, seed, has_imu):
    flown(rooms.Flight.drawn(seed), has_imu).assert_believable()


@pytest.mark.parametrize(
    ("floor", "thing", "heading"),
    [("boards", "nothing", np.pi / 2), ("parquet", "shadow", 0.4), ("tiles", "nothing", 0)],
)
def test_with_an_imu_wood_and_tiles_are_followed(flown, floor, thing, heading):
    found = flown(rooms.Flight(1000, floor, thing, heading))
    found.assert_believable()
    assert found.coverage >= 0.95


@pytest.mark.parametrize("floor", ["carpet", "parquet"])
def test_with_an_imu_the_floor_is_picked_up_after_a_second_of_darkness(flown, floor):
    found = flown(rooms.Flight(1001, floor, heading=0.5, dark=(2.5, 3.5)))
    found.assert_believable()
    assert not ((found.times > 2.5) & (found.times < 3.45)).any()
    assert found.on_floor[found.times > 3.5].sum() >= 55


def frozen_from(stamp):
    """A change of records, by which the driver repeats its last image from this stamp on."""
    last = []

    def change(each):
        if each.kind != bags.IMAGE:
            return each
        if each.stamp <= stamp:
            last[:] = [each]
        return last[0].at(each.stamp)._replace(received=each.received)

    return change


def test_a_frozen_camera_gives_no_pose_and_is_named(flight, results, tmp_path):
    bag = rewrite(flight, tmp_path / "bag", frozen_from(of_kind(flight, bags.IMAGE)[29].stamp))
    replayed = results("replay", bag)
    assert replayed.summary["solved"] == 30
    last = replayed.summary["diagnostics"][-1]
    assert last["level"] == "ERROR" and "/camera/image_raw is frozen" in last["message"]


def test_a_frozen_camera_that_another_renderer_drew(scored):
    case = shared("cases/frozen_camera")
    found = scored(case, True, "--map", case / "map.yaml")
    found.assert_believable()
    assert found.times.max() < 1 and found.replayed.summary["diagnostics"][-1]["id"] == "camera_frozen"


def test_a_real_video_that_repeats_single_frames_raises_no_alarm(results):
    case = shared("cases/clover_flight")
    files = "--camera", case / "fitted.yaml", "--map", case / "map.txt", "--family", "DICT_4X4_1000"
    summary = results("replay", case / "flight.mp4", *files).summary
    assert summary["solved"] > 110 and summary["reasons"].keys() == {"no_tags", "repeated_image"}
    assert not [each for each in summary["diagnostics"] if "repeats" in each["message"]]


def test_a_noiseless_simulator_that_comes_to_rest_keeps_its_poses(simulated, results, tmp_path):
    times = np.arange(400) / 100
    x = 1 + 0.3 * (rooms.ramp(times, 0.2, 1.2) + rooms.ramp(times, 2.2, 3))
    np.savetxt(tmp_path / "track.tum", np.c_[100 + times, x, np.tile([1, 1, 0, 0, 0, 1], (400, 1))])
    bag = simulated("--track", tmp_path / "track.tum", "--noise", 0)
    summary = results("replay", bag).summary
    assert summary["solved"] == summary["frames"] > 190
