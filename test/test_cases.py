"""The small inputs of shared/cases, and others of their kinds, against their right answers."""

import json
import math
import shutil

import numpy as np
import pytest
import yaml
from PIL import Image

from helpers import AT_THE_LENS, lines, run, shared


def case(name, camera="camera.yaml", tags="map.yaml"):
    """The words that locate an image with its folder's camera and map, or else the common ones."""
    image = shared(f"cases/{name}")
    camera, tags = (
        own if (own := image.parent / each).exists() else shared("cases") / each for each in (camera, tags)
    )
    return "locate", image, "--camera", camera, "--map", tags, *AT_THE_LENS


@pytest.mark.parametrize("upright", ["apriltag", "opencv"])
@pytest.mark.parametrize(("name", "position"), [("one", [0.2, 0.15, 0.8]), ("four", [0.6, 0.45, 2.0])])
def test_clover_maps_are_upright_the_opencv_way(name, position, upright):
    (found,) = lines(*case(f"clover/{name}.png", tags="map.txt"), "--set", f"map.upright={upright}")
    assert found["position"] == pytest.approx(position, abs=0.005)


def test_mjpeg_frames_with_no_huffman_tables_give_one_pose():
    poses = [lines(*case(f"mjpeg/mjpeg_{kind}.jpg"))[0]["position"] for kind in ("avi1", "jfif", "noapp0")]
    assert poses[0] == poses[1] == poses[2]


@pytest.mark.parametrize(
    ("name", "position"),
    [("0", [-0.3182, -0.2260, 0.5185]), ("5", [-0.2690, 0.1599, 0.3839]), ("10", [0.0677, -0.0655, 0.3819])],
)
def test_real_charuco_photographs_give_opencvs_pose(name, position):
    (found,) = lines(*case(f"charuco/{name}.jpg"))
    print(
        f"{math.dist(found['position'], position) * 1e3:.1f} mm from OpenCV's, {len(found['tags'])} markers"
    )
    assert math.dist(found["position"], position) < 0.006


def test_tags_in_hard_shadows_are_found():
    (found,) = lines(*case("shadows/0.png")[:4])
    assert found["position"] == pytest.approx([0.488, 0.325, 1.015], abs=0.005)


@pytest.mark.parametrize(
    ("name", "words", "cure"),
    [
        ("aruco_4x4", "DICT_4X4_50", "map.family=dict_4x4_50"),
        ("standard41h12", "tagStandard41h12", None),
        ("two_cell_border", "two cells", "map={family: tag36h11_border2, upright: opencv}"),
        ("inverted", "map.inverted", "map.inverted=true"),
        ("opencv_upright", "map.upright", "map.upright=opencv"),
        ("mirrored", "mirrored", None),
    ],
)
def test_tags_that_cannot_be_read_are_named_and_the_setting_cures_it(tmp_path, name, words, cure):
    tags = yaml.safe_load(shared("cases/map.yaml").read_text())["tags"]
    (tmp_path / "map.yaml").write_text(yaml.dump({"tags": tags}))
    locate = case(f"unreadable/{name}.png", tags=tmp_path / "map.yaml")
    assert words in lines(*locate, status=1)[0]["reason"]
    if cure:
        assert lines(*locate, "--set", cure)[0]["position"] == pytest.approx([0.22, 0.10, 1.10], abs=0.005)


def test_rectified_images_with_a_file_that_has_no_p_are_warned_of():
    assert "no P" in run(*case("rectified/plain.png", camera="kalibr.yaml"), "--rectified").stderr
    assert "no P" not in run(*case("mat.png"), "--rectified").stderr


@pytest.mark.parametrize("height", [0.7, 1.2])
@pytest.mark.parametrize("rectified", [False, True])
def test_rectified_set_the_wrong_way_is_named_when_p_is_unlike_k(
    simulated, results, tmp_path, rectified, height
):
    camera = {
        "image_width": 640,
        "image_height": 480,
        "camera_matrix": {"data": [451, 0, 320, 0, 451, 240, 0, 0, 1]},
        "distortion_model": "plumb_bob",
        "distortion_coefficients": {"data": [-0.31, 0.09, 0, 0, 0]},
        "projection_matrix": {"data": [380, 0, 320, 0, 0, 410, 240, 0, 0, 0, 1, 0]},
    }
    (tmp_path / "camera.yaml").write_text(yaml.dump(camera))
    right, wrong = (
        [f"--camera={tmp_path}/camera.yaml", f"--set=camera.rectified={it}"]
        for it in (rectified, not rectified)
    )
    bag = simulated("--flight", "hover", "--duration", 0.1, "--height", height, *right)
    assert not results("replay", bag, *right).summary["advice"]
    assert (
        f"set camera.rectified to {str(rectified).lower()}"
        in results("replay", bag, *wrong).summary["advice"][0]
    )


OWN = "--set", "covariance.setup=false"


def sigmas(found):
    return np.sqrt(found["covariance"][::7])


def test_a_near_tag_and_two_far_ones_on_other_walls_give_a_pose():
    (found,) = lines(*case("three_walls/photo.jpg"), *OWN)
    assert found["tags"] == [9, 10, 15] and math.dist(found["position"], [3.75, 6.54, 0.75]) < 0.1


def test_a_real_pair_that_leans_is_covered_by_the_frames_own_covariance():
    (found,) = lines(*case("pair/photo.jpg", camera="../three_walls/camera.yaml"), *OWN)
    assert abs(found["position"][2] - 0.756) < 3 * sigmas(found)[2] < 0.06


def test_a_lone_tag_that_is_clearly_tilted_gives_a_pose():
    assert math.hypot(*lines(*case("lone_tag/image.png"))[0]["position"]) < 0.035


@pytest.mark.parametrize("position", [(0.32, -0.2, 4.0), (0.128, -0.08, 1.6)])
def test_mapping_the_inner_tags_of_a_pad_loses_nothing(position):
    image = f"nested/from_{position[2]}m.png"
    (outer,), (nested,) = (lines(*case(image, tags=f"{name}.yaml")) for name in ("outer", "nested"))
    assert len(nested["tags"]) > 1 and nested["position"] == pytest.approx(position, abs=0.01)
    assert (sigmas(nested) <= 1.01 * sigmas(outer)).all()


def test_nested_tags_carry_a_descent_from_five_metres_to_ten_centimetres(simulated, results, tmp_path):
    words = case("mat.png", tags="nested/nested.yaml")[2:]
    times = np.arange(1, 7.01, 0.01)
    heights = 5 * 0.02 ** ((times - 1) / 6)
    rows = [
        [t, 0.08 * z * np.cos(t), 0.05 * z * np.sin(2 * t), z, 3.1, 0.08 * np.sin(3 * t), t / 4]
        for t, z in zip(times, heights, strict=True)
    ]
    np.savetxt(tmp_path / "track.csv", rows, delimiter=",", header="t,x,y,z,roll,pitch,yaw")
    flown = results("replay", simulated("--track", tmp_path / "track.csv", "--rate", 25, *words), *words)
    print(flown.summary["verdict"], flown.summary["reasons"])
    assert flown.summary["solved"] >= 0.98 * flown.summary["frames"]
    assert flown.accuracy["consistency"]["inside_99"] == 1 and flown.accuracy["position_m"]["median"] < 0.005


def test_a_refused_frame_names_and_draws_the_tags_that_it_saw(tmp_path):
    tags = yaml.safe_load(shared("cases/map.yaml").read_text())["tags"][:2]
    (tmp_path / "map.yaml").write_text(yaml.dump({"tags": [tags[0], {**tags[1], "x": 3}]}))
    (line,) = lines(
        *case("mat.png", tags=tmp_path / "map.yaml"), "--overlay", tmp_path / "seen.png", status=1
    )
    assert line["seen"] == [0, 1] and line["rejected"] and "rejected" in line["reason"]
    red, green, _ = np.asarray(Image.open(tmp_path / "seen.png"), int)[50:].T
    assert (red > green + 80).sum() > 100


MAT = pytest.approx([0.22, 0.10, 1.10], abs=0.005)


@pytest.mark.parametrize("name", ["exif3", "exif6"])
def test_a_photograph_is_read_as_a_viewer_shows_it(name):
    (plain,), (turned,) = lines(*case("mat.png")), lines(*case(f"unreadable/{name}.jpg"))
    assert turned["position"] == MAT and turned["orientation"] == pytest.approx(
        plain["orientation"], abs=0.005
    )


def test_a_folder_of_photographs_is_turned_where_only_that_fits_the_calibration(results, tmp_path):
    (tmp_path / "photos").mkdir()
    shutil.copy(shared("cases/unreadable/exif6.jpg"), tmp_path / "photos")
    row = results("replay", tmp_path / "photos", *case("mat.png")[2:]).table[0]
    assert row[4:8] == pytest.approx(lines(*case("unreadable/exif6.jpg"))[0]["orientation"])


def test_scaled_images_work_behind_the_setting_that_the_error_names():
    assert "camera.scaled" in run(*case("unreadable/half_size.png"), status=2).stderr
    assert lines(*case("unreadable/half_size.png"), "--set", "camera.scaled=true")[0]["position"] == MAT


@pytest.mark.parametrize("name", ["echo_ros2.yaml", "euroc_sensor.yaml", "photon.json"])
def test_other_forms_of_a_calibration_are_read(tmp_path, name):
    matrix, size = [500, 0, 319.5, 0, 500, 239.5, 0, 0, 1], {"width": 640.0, "height": 480.0}
    photon = {"resolution": size, "cameraIntrinsics": {"data": matrix}, "distCoeffs": {"data": [0] * 8}}
    (tmp_path / "photon.json").write_text(json.dumps(photon))
    camera = tmp_path / name if name == "photon.json" else f"calibrations/{name}"
    assert lines(*case("mat.png", camera=camera))[0]["position"] == lines(*case("mat.png"))[0]["position"]


@pytest.mark.parametrize(
    ("file", "name"),
    [
        ({"camera": "calibrations/euroc_ds_calib.json"}, "Basalt"),
        ({"camera": "calibrations/mrcal.cameramodel"}, "mrcal"),
        ({"tags": "maps/limelight.fmap"}, "Limelight"),
        ({"tags": "maps/ros2_bundle.yaml"}, "apriltag_ros"),
        ({"tags": "maps/tagslam.yaml"}, "TagSLAM"),
        ({"tags": "maps/wpilib.csv"}, "WPILib"),
    ],
)
def test_other_tools_formats_are_named(file, name):
    said = run(*case("mat.png", **file), status=2).stderr
    assert name in said and "not supported" in said
