"""The estimator on frames that we did not make."""

import numpy as np
import pytest
import yaml
from PIL import Image
from scipy.interpolate import interp1d
from scipy.spatial.transform import Rotation

from helpers import GATE_99, NO_FLOOR, assert_near_vicon, lines, map_tags, nees, run, shared, truth_of


def real_frames():
    return sorted(shared("data/nanoplus/frames").glob("*.png"))


def maryland():
    return shared("data/maryland/straight_line"), "--map", shared("data/maryland/tags.yaml")


def test_the_two_real_frames_match_vicon_in_locate_and_replay(results):
    located = lines("locate", "--rectified", *real_frames())
    replayed = results("replay", shared("data/nanoplus/two_frames"))
    for index, (line, row) in enumerate(zip(located, replayed.table, strict=True)):
        assert_near_vicon(index, line["position"], line["orientation"], line["covariance"])
        assert_near_vicon(index, row[1:4], row[4:8], row[9:])
        assert np.allclose(line["position"], row[1:4], atol=1e-4) and len(line["tags"]) == row[8]
    assert replayed.summary["advice"] == []


def test_distortion_applied_to_the_real_rectified_frames_is_named_and_covered(results, tmp_path):
    assert "camera.rectified" in run("locate", *real_frames()).stderr
    calibration = tmp_path / "raw.yaml"
    calibration.write_text(
        "image_width: 376\nimage_height: 240\n"
        "camera_matrix: [314.1779, 0, 199.4848, 0, 314.2218, 113.7838, 0, 0, 1]\n"
        "distortion_coefficients: [-0.438607, 0.248625, 0.00072, -0.000476, -0.0911]\n"
    )
    replayed = results("replay", shared("data/nanoplus/two_frames"), "--camera", calibration)
    assert "camera.rectified" in (replayed.folder / "report.html").read_text()
    assert replayed.accuracy["position_m"]["rms"] > 0.1
    assert replayed.accuracy["consistency"]["inside_99"] == 1


def test_the_independently_rendered_flight_is_solved_to_a_third_of_a_millimetre(results):
    replayed = results(
        "replay", shared("data/nanoplus/rendered_flight"), "--max-rms", 0.0003, "--min-solved", 1
    )
    assert replayed.summary["solved"] == 150 and replayed.summary["advice"] == []


def test_most_of_the_error_on_that_flight_is_the_motion_within_each_exposure(results):
    """Its track jerks at the very moments of the frames, so a frame's mean pose is not the truth."""
    bag = shared("data/nanoplus/rendered_flight")
    truth, table = truth_of(bag), results("replay", bag).table
    track = interp1d(
        [stamp % 10**12 / 1e9 for stamp in truth],
        [each.position() for each in truth.values()],
        axis=0,
        fill_value="extrapolate",
    )
    times = table[:, 0] % 1000
    exposed = np.mean([track(times + offset) for offset in np.linspace(-0.0015, 0.0015, 7)], 0)
    unseen, ours = (
        np.sqrt(np.mean(np.sum((each - exposed) ** 2, 1))) for each in (track(times), table[:, 1:4])
    )
    print(f"from the mean over the exposure: the truth {unseen * 1e3:.3f} mm, we {ours * 1e3:.3f} mm")
    assert ours < 0.00012 < 0.0002 < unseen


def test_maryland_is_solved_and_tracked(results):
    summary = results("replay", *maryland()).summary
    assert summary["solved"] >= 345 and summary["tracked"] >= 315 and summary["advice"] == []


@pytest.fixture
def maryland_with(results, tmp_path):
    """Gives Maryland's poses by their time, from only the tags that a function chooses."""

    def poses(chosen):
        bag, _, mapped = maryland()
        part = tmp_path / "part.yaml"
        part.write_text(yaml.dump({"tags": [tag for each, tag in map_tags(mapped).items() if chosen(each)]}))
        table = results("replay", bag, "--map", part, *NO_FLOOR, "--set", "covariance.angles=world").table
        return {row[0]: row for row in table}

    return poses


def differences(first, second):
    """For each frame that both solve: the distance, the NEES, and the first one's count of tags."""
    for one, other in ((first[time], second[time]) for time in first.keys() & second.keys()):
        shift = one[1:4] - other[1:4]
        turn = Rotation.from_quat(one[4:8]) * Rotation.from_quat(other[4:8]).inv()
        yield np.linalg.norm(shift), nees(np.r_[shift, turn.as_rotvec()], one[9:] + other[9:]), one[8]


def test_marylands_even_and_odd_tags_differ_as_their_covariances_say(maryland_with):
    even, odd = maryland_with(lambda each: each % 2 == 0), maryland_with(lambda each: each % 2 == 1)
    distances, scores, _ = np.transpose(list(differences(even, odd)))
    inside = np.mean(scores < GATE_99)
    print(f"median {np.median(distances) * 1e3:.2f} mm, NEES {np.median(scores):.2f}, {inside:.1%} inside")
    assert len(scores) >= 340 and np.median(distances) <= 0.0042
    assert inside >= 0.97 and np.median(scores) >= 3


@pytest.mark.parametrize(("tracking", "least"), [("true", 61), ("false", 58)])
def test_the_small_real_frames_are_solved(tracking, least):
    frames = sorted(shared("data/nanoplus/frames_small").glob("*.png"))
    options = ("--camera", shared("data/nanoplus/camera_small.yaml"), "--set", f"tracking.enabled={tracking}")
    heights = [line["position"][2] for line in lines("locate", *frames, *options) if "position" in line]
    assert len(heights) >= least and np.abs(np.diff(heights)).max() < 0.15
    assert heights[0] == pytest.approx(1.95, abs=0.05) and heights[-1] == pytest.approx(0.75, abs=0.05)
    assert "advice" not in run("locate", *frames, *options).stderr


def test_photographs_full_of_one_id_give_no_pose(tmp_path):
    (tmp_path / "map.yaml").write_text("tags: [{id: 0, size: 0.1}]")
    for photo in shared("data/photos").glob("*.jpg"):
        width, height = Image.open(photo).size
        camera = {"intrinsics": [800, 800, width / 2, height / 2], "resolution": [width, height]}
        (tmp_path / "camera.yaml").write_text(
            yaml.dump({"cam0": {**camera, "distortion_model": "none", "distortion_coeffs": []}})
        )
        (line,) = lines(
            "locate", photo, "--map", tmp_path / "map.yaml", "--camera", tmp_path / "camera.yaml", status=1
        )
        assert line["kind"] == "tags_disagree"


def test_the_overlay_marks_the_tags(tmp_path):
    run("locate", "--rectified", real_frames()[0], "--overlay", tmp_path / "seen.png")
    red, green, _ = np.asarray(Image.open(tmp_path / "seen.png"), int).T
    assert (green > red + 80).sum() > 1000


def test_no_shared_bag_has_a_landing_circle(tmp_path):
    for bag in ("nanoplus/two_frames", "nanoplus/rendered_flight", "maryland/straight_line"):
        run("pad", shared(f"data/{bag}"), "--out", tmp_path, status=1)
        assert len((tmp_path / "pad.csv").read_text().splitlines()) == 1
