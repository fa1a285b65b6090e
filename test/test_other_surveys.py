"""Surveys, boards, markers and files that other people have made."""

import numpy as np
import pytest
import yaml

from helpers import AT_THE_LENS, centres, lines, map_tags, run, shared

USUAL = ("--camera", "../camera.yaml", "--map", "../map.yaml")
INVERTED = "--set=map.inverted=true"


@pytest.fixture
def case(monkeypatch):
    return lambda name: monkeypatch.chdir(shared(f"cases/{name}"))


@pytest.fixture
def survey(tmp_path):
    return lambda *words, **options: lines("survey", *words, "--out", tmp_path / "found.yaml", **options)[0]


def locate(image, mapped="map.yaml", *words, **options):
    return lines(
        "locate", image, "--camera", "camera.yaml", "--map", mapped, *AT_THE_LENS, *words, **options
    )[0]


def test_a_loop_is_closed_and_an_unnamed_family_is_named(case, survey, tmp_path):
    case("survey_loop")
    words = ("walk", "--camera", "camera.yaml", "--tag-size", 0.096)
    survey(*words, "--family", "tagStandard41h12")
    assert np.linalg.norm(
        np.diff(centres(map_tags(tmp_path / "found.yaml"), [7, 14]), axis=0)
    ) == pytest.approx(0.356, abs=0.01)
    assert "tagStandard41h12" in run("survey", *words, "--out", tmp_path / "no.yaml", status=2).stderr


def test_no_frame_keeps_its_mirrored_pose(case, survey):
    case("survey_mirrored_frame")
    found = survey("photos", "--camera", "camera.yaml", "--map", "map.yaml")
    assert found["misdetections"] == 0 and found["error_px"] < 0.3


def test_a_free_readout_time_does_not_run_away(case, survey, tmp_path):
    case("survey_diverges")
    found = survey(
        "walk", "--camera", "cam0.yaml", "--map", "map.yaml", INVERTED, "--camera-out", tmp_path / "lens.yaml"
    )
    assert found["error_px"] < 0.25 and found["camera"]["readout_s"] == 0


def test_a_rough_lens_is_written_with_a_warning_and_a_better_one_is_kept(case, survey, tmp_path):
    case("survey_focal")
    lens = ("--camera-out", tmp_path / "lens.yaml")
    camera = survey(
        "photos", "--tag-size", 0.03, "--min-views", 2, "--planar", "--family", "DICT_ARUCO_ORIGINAL", *lens
    )["camera"]
    assert (
        abs(camera["intrinsics"][0] / 1366 - 1) < min(0.04, 2 * camera["doubt"]["focal"]) and camera["advice"]
    )
    case("focal_overwritten")
    camera = survey("photos", "--tag-size", 0.01, "--camera", "given.yaml", *lens)["camera"]
    assert round(camera["intrinsics"][0]) == 1462 and "improve the focal length" in camera["advice"][0]


def test_a_size_that_does_not_fit_is_named_and_can_be_given(case, survey, tmp_path):
    case("mixed_sizes")
    words = ("walk", "--camera", "camera.yaml", "--tag-size", 0.08)
    assert "--size" in survey(*words, status=1)["fault"]
    survey(*words, "--size", "1-2=0.07")
    assert np.allclose(
        centres(map_tags(tmp_path / "found.yaml"), [1, 2]), [[0.2, 0, 0], [0.1, -0.12, 0]], atol=0.002
    )


def test_boards_are_read_by_their_own_parameters(case, tmp_path):
    def written(content):
        (tmp_path / "board.yaml").write_text(yaml.dump(content))
        return tmp_path / "board.yaml"

    case("kalibr_code_offset")
    assert np.allclose(
        locate("two_boards.jpg", "aprilgrid.yaml")["position"], [-0.001, 0.293, 0.806], atol=0.01
    )
    with open("aprilgrid.yaml") as file:
        odd = written(yaml.safe_load(file) | {"codeOfset": 1})
    assert "codeOfset" in run("locate", "two_boards.jpg", "--camera", "camera.yaml", "--map", odd).stderr
    case("gridboard")
    board = written(
        {"family": "DICT_6X6_1000", "gridboard": {"columns": 4, "rows": 5, "size": 0.0375, "gap": 0.005}}
    )
    assert np.allclose(locate("board.jpg", board)["position"], locate("board.jpg", "list.yaml")["position"])
    for name, square in (("charuco", 0.036195), ("mirrored_charuco", 0.054)):
        expected = map_tags(shared(f"cases/{name}/map.yaml"))
        columns = round(max(tag["x"] for tag in expected.values()) / square + 0.5)
        rows = round(0.5 - min(tag["y"] for tag in expected.values()) / square)
        board = written(
            {
                "family": "DICT_6X6_250",
                "charuco": {"columns": columns, "rows": rows, "square": square, "size": square / 2},
            }
        )
        run("print", "--map", board, "--out", tmp_path / f"{name}.pdf")
        assert np.allclose(
            centres(map_tags(tmp_path / f"{name}.yaml"), expected), centres(expected, expected), atol=1e-4
        )


def test_a_custom_dictionary_is_read_from_its_file(tmp_path, results):
    codes = np.random.default_rng(0).integers(0, 2, (6, 25))
    markers = "".join(f'marker_{index}: "{"".join(map(str, code))}"\n' for index, code in enumerate(codes))
    (tmp_path / "mine.yml").write_text(
        f"%YAML:1.0\n---\nnmarkers: 6\nmarkersize: 5\nmaxCorrectionBits: 1\n{markers}"
    )
    (tmp_path / "map.yaml").write_text(
        "family: mine.yml\ncharuco: {columns: 3, rows: 4, square: 0.2, size: 0.14, legacy: true}"
    )
    run("simulate", "--map", tmp_path / "map.yaml", "--duration", 0.1, "--out", tmp_path / "bag")
    run("print", "--map", tmp_path / "map.yaml", "--out", tmp_path / "copy.svg")
    assert np.allclose(centres(map_tags(tmp_path / "copy.yaml"), [0]), [0.1, -0.1, 0])
    results(
        "replay", tmp_path / "bag", "--map", tmp_path / "copy.yaml", "--min-solved", 1, "--max-error", 0.005
    )


def test_a_marker_that_is_its_own_half_turn_gives_no_pose_alone(case):
    case("aruco_1023")
    for image in ("turned.png", "upright.png"):
        assert (
            lines("locate", image, "--camera", "../camera.yaml", "--map", "m.yaml", status=1)[0]["kind"]
            == "unproven"
        )


def test_floor_tiles_neither_veto_a_marker_nor_earn_advice(case):
    case("phantom_4x4")
    wide = "--set=limits.max_sigma_m=100"
    assert [locate(f"no_marker{end}.png", "map.yaml", wide, status=1)["kind"] for end in ("", "_2")] == [
        "no_tags"
    ] * 2
    assert np.linalg.norm(locate("one_marker.png", "map.yaml", wide)["position"]) == pytest.approx(
        5.3, abs=0.3
    )


def test_another_family_or_a_mirror_is_named_only_on_strong_evidence(case):
    case("mirrored_charuco")
    assert "mirrored" in locate("back.png", "map.yaml", INVERTED, status=1)["reason"]
    for name in ("custom_dictionary", "subset_dictionary"):
        case(name)
        assert locate("frame.jpg", status=(0, 1)).get("kind") != "other_tags"


def test_euroc_tables_as_truth_and_from_spreadsheets(case, results):
    case("euroc_csv_as_truth")
    results("replay", "eu", "--truth", "eu/mav0/mocap0/data.csv", "--max-angle-rms", 0.01)
    case("euroc_csv_rows")
    for name in ("quoted_truth", "semicolons"):
        results("replay", name, "--max-angle-rms", 0.01)


def test_photographs_are_read_as_the_sensor_took_them(case, results):
    case("photographs_exif")
    tables = [results("replay", f"first{turn}", *USUAL).table for turn in (1, 3, 6)]
    assert np.array_equal(tables[0], tables[1]) and np.array_equal(tables[0], tables[2])
    assert "b.tif, c.HEIC" in " ".join(results("replay", "mixed", *USUAL).summary["warnings"])


def test_a_video_that_is_cut_between_keyframes_keeps_its_stamps(case, results):
    case("video_mid_gop")
    whole, cut = (results("replay", name).table for name in ("a.mts", "cut.mts"))
    assert whole[-1, 0] == cut[-1, 0]


def test_foreign_files_are_named(case):
    case("foreign_files")
    assert "HEIC" in run("info", "heic", status=2).stderr
    for name, words in (
        ("fiducial_slam_map.txt", "fiducial_slam,"),
        ("aruco_marker_map.yml", "ArUco library"),
    ):
        assert words in run("locate", "../mat.png", "--map", name, status=2).stderr


@pytest.mark.parametrize(
    ("name", "page"), [("карта", "cp1251"), ("地图", "gbk"), ("地図データ", "shift_jis")]
)
def test_a_path_in_an_unknown_code_page_is_refused(tmp_path, name, page):
    (tmp_path / "mine.yaml").write_bytes(f"map: {{file: {name}.yaml}}".encode(page))
    assert "UTF-8" in run("settings", "--config", tmp_path / "mine.yaml", status=2).stderr
