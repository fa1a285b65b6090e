"""ArUco markers, Kalibr grids and inverted tags, through every verb; and the two searches."""

import numpy as np
import pypdfium2
import pytest
import yaml

from helpers import aligned_distances, centres, lines, map_tags, run

CLOVER = "".join(
    f"{4 * row + column} 0.2 {0.4 * column} {0.4 * row} 0 0 0 0\n" for row in range(4) for column in range(4)
)
APRILGRID = "target_type: 'aprilgrid'\ntagCols: 4\ntagRows: 4\ntagSize: 0.2\ntagSpacing: 0.3\n"
KINDS = {
    "clover": (CLOVER, "map.family=DICT_4X4_1000"),
    "original": (CLOVER, "map.family=dict_aruco_original"),
    "aprilgrid": (APRILGRID, "map.inverted=false"),
    "inverted": (CLOVER, "map.inverted=true"),
}


@pytest.fixture(params=KINDS)
def kind(request, tmp_path):
    text, setting = KINDS[request.param]
    (tmp_path / "map.txt").write_text(text)
    return "--map", tmp_path / "map.txt", "--set", setting


def test_each_kind_is_flown_over_and_surveyed(kind, simulated, results, tmp_path):
    bag = simulated("--flight", "sweep", "--rate", 5, "--height", 1.5, *kind)
    for tracking in ("true", "false"):
        results(
            "replay",
            bag,
            *kind,
            "--set",
            f"tracking.enabled={tracking}",
            "--min-solved",
            1,
            "--max-rms",
            0.003,
        )
    run("survey", bag, *kind, "--out", tmp_path / "found.yaml")
    run("print", *kind, "--out", tmp_path / "mat.svg")
    found, printed = (centres(map_tags(tmp_path / name), range(16)) for name in ("found.yaml", "mat.yaml"))
    assert aligned_distances(found, printed).max() < 0.003 and np.abs(found - printed).max() > 0


def test_each_kind_is_read_from_its_own_print(kind, tmp_path):
    run("print", *kind, "--out", tmp_path / "mat.pdf")
    page = pypdfium2.PdfDocument(tmp_path / "mat.pdf")[0].render(scale=0.2).to_pil()
    page.save(tmp_path / "page.png")
    lens = {"intrinsics": [800, 800, page.width / 2, page.height / 2], "resolution": list(page.size)}
    (tmp_path / "lens.yaml").write_text(
        yaml.dump({"cam0": {**lens, "distortion_model": "none", "distortion_coeffs": []}})
    )
    (seen,) = lines(
        "locate", tmp_path / "page.png", *kind, "--camera", tmp_path / "lens.yaml", "--overlay", tmp_path
    )
    assert (
        seen["tags"] == list(range(16))
        and seen["residual_px"] < 0.5
        and (tmp_path / "page_overlay.png").exists()
    )


@pytest.mark.parametrize("family", ["tag36h11", "DICT_5X5_250", "tag36h11_border2"])
def test_the_pose_does_not_depend_on_which_search_gave_the_guess(simulated, results, family):
    bag = simulated("--duration", 2, "--rate", 10, "--set", f"map.family={family}")
    settings = "--set", f"map.family={family}", "--set", "tracking.enabled=false", "--min-solved", 1
    ours, theirs = (
        results("replay", bag, *settings, "--set", f"search.method={it}").table
        for it in ("quick", "libapriltag")
    )
    assert 0 < np.abs(ours[:, 1:4] - theirs[:, 1:4]).max() < 0.0002


def test_the_search_alone_solves_frames_under_moving_shadows(simulated, results):
    bag = simulated("--shadows", 0.7, "--scribbles", "--rate", 25, "--height", 1.0)
    found = results(
        "replay", bag, "--set", "tracking.enabled=false", "--min-solved", 0.98, "--max-rms", 0.005
    )
    print(found.summary["verdict"])
    assert found.text == results("replay", bag, "--set", "tracking.enabled=false").text


def test_a_stream_of_the_wrong_family_is_named_in_every_frame(flight, results):
    summary = results("replay", flight, "--set", "map.family=DICT_6X6_250", status=1).summary
    assert list(summary["reasons"]) == ["other_tags"] and "to tag36h11" in summary["verdict"]
