"""One walk gives the lens, the readout time and the map, from whatever it was recorded as."""

import shutil

import numpy as np
import pypdfium2
import pytest
import yaml
from PIL import Image

from helpers import AT_THE_LENS, aligned_distances, centres, lines, map_tags, run, shared
from live import bags, ordinary


def survey(folder, *words, **options):
    outputs = "--out", folder / "found.yaml", "--camera-out", folder / "lens.yaml"
    (found,) = lines("survey", *words, *outputs, **options)
    print(found["error_px"], found["camera"])
    return found


def saved(path, content):
    path.write_text(yaml.dump(content))
    return path


def test_after_a_walk_another_flight_is_accurate_and_honest(simulated, results, tmp_path):
    np.savetxt(tmp_path / "walk.csv", ordinary.walk(), delimiter=",", header="t,x,y,z,roll,pitch,yaw")
    real = (
        "--camera",
        saved(tmp_path / "real.yaml", ordinary.lens()),
        "--map",
        saved(tmp_path / "laid.yaml", ordinary.mat(0.001)),
    )
    real += "--set", f"camera.readout_s={ordinary.READOUT_S}"
    walk = simulated(*real, *AT_THE_LENS, "--track", tmp_path / "walk.csv", "--rate", 20)
    nominal = saved(tmp_path / "nominal.yaml", ordinary.mat(0))
    camera = survey(
        tmp_path, bags.write(tmp_path / "walk", ordinary.as_sent(bags.read(walk))), "--map", nominal
    )["camera"]
    assert camera["model"] == "plumb_bob" and camera["advice"] == []
    assert camera["readout_s"] == pytest.approx(ordinary.READOUT_S, rel=0.03)

    flight = bags.write(
        tmp_path / "flight", ordinary.as_sent(bags.read(simulated(*real, "--rate", 20, "--seed", 1)))
    )
    perfect_mount = "--set", "doubt={mount_m: 0, mount_rad: 0, clock_s: 0, exposure_s: 0}"
    after = results(
        "replay", flight, "--camera", tmp_path / "lens.yaml", "--map", tmp_path / "found.yaml", *perfect_mount
    )
    before = results(
        "replay",
        flight,
        "--camera",
        saved(tmp_path / "usual.yaml", ordinary.lens(472.4, 327.5, 234)),
        "--map",
        nominal,
    )
    print(before.summary["verdict"], after.summary["verdict"], after.nees, after.summary["doubt"], sep="\n")
    assert after.accuracy["position_m"]["rms"] < before.accuracy["position_m"]["rms"] / 5
    assert 3 <= after.nees <= 12


@pytest.mark.parametrize("name", ["cam0", "cam1"])
def test_a_real_fisheye_is_found_from_its_grid(tmp_path, name):
    folder = shared("data/tumvi")
    camera = survey(tmp_path, folder, "--map", folder / "aprilgrid.yaml", f"--set=camera.name={name}")[
        "camera"
    ]
    published = yaml.safe_load((folder / "camchain.yaml").read_text())[name]["intrinsics"]
    off = np.abs(np.subtract(camera["intrinsics"], published)) / [*published[:2], 1, 1]
    print(off)
    assert camera["model"] == "equidistant" and abs(camera["readout_s"]) < 0.001
    assert (off[:2] < min(0.01, 3 * camera["doubt"]["focal"])).all()
    assert (off[2:] < min(1.5, 3 * camera["doubt"]["centre_px"])).all()


def test_a_real_phone_is_found_from_photographs_alone(results, tmp_path):
    photos = shared("data/room/photos")
    found = survey(tmp_path, photos, "--tag-size", 0.127)
    assert (
        found["camera"]["intrinsics"][:2] == pytest.approx([765, 764.18], rel=0.02)
        and len(found["tags"]) == 20
    )
    assert (
        "readout" in found["camera"]["advice"][-1] and "Corners seen" in (tmp_path / "found.html").read_text()
    )
    written = yaml.safe_load((tmp_path / "lens.yaml").read_text())
    assert [len(written[f"{key}_matrix"]["data"]) for key in ("camera", "rectification", "projection")] == [
        9,
        9,
        12,
    ]
    results(
        "replay",
        photos,
        "--camera",
        tmp_path / "lens.yaml",
        "--map",
        tmp_path / "found.yaml",
        "--min-solved",
        0.95,
    )


def test_a_hover_writes_no_lens_of_its_own_and_leaves_a_given_one_alone(simulated, tmp_path):
    hover = simulated("--flight", "hover", "--duration", 0.5)
    bare = bags.write(tmp_path / "bare", bags.read(hover, {"/camera/image_raw"}))
    assert "tilt" in survey(tmp_path, bare, "--tag-size", 0.152, status=1)["fault"]
    assert not list(tmp_path.glob("*.yaml"))
    camera = survey(tmp_path, hover, "--tag-size", 0.152)["camera"]
    assert camera["intrinsics"][0] == 314.1779 and camera["readout_s"] == 0 and "tilt" in camera["advice"][0]


def test_a_known_readout_time_keeps_a_survey_right(simulated, tmp_path):
    words = "--map", saved(tmp_path / "mat.yaml", ordinary.mat(0)), "--set", "camera.readout_s=0.02"
    bag = simulated(*words, "--flight", "lively", "--duration", 4, "--rate", 25)
    (found,) = lines("survey", bag, *words, "--no-truth", "--out", tmp_path / "map.yaml")
    assert found["error_px"] < 0.15 and found["moved_m"] == {}


def test_tags_that_were_moved_between_photographs_give_no_map(tmp_path):
    (tmp_path / "map.yaml").write_text("mine")
    case = shared("cases/rearranged")
    done = run(
        "survey",
        case / "bag",
        "--camera",
        case / "camera.yaml",
        "--tag-size",
        0.065,
        "--out",
        tmp_path / "map.yaml",
        status=1,
    )
    assert "moved" in done.stderr and (tmp_path / "map.yaml").read_text() == "mine"


def test_a_video_is_surveyed_through_ffmpeg(tmp_path):
    words = (
        shared("cases/video/walk.mp4"),
        "--camera",
        shared("cases/camera.yaml"),
        "--tag-size",
        0.15,
        "--out",
        tmp_path / "map.yaml",
    )
    assert "ffmpeg" in run("survey", *words, env={"PATH": str(tmp_path)}, status=2).stderr
    if not shutil.which("ffmpeg"):
        pytest.skip("ffmpeg is not installed")
    run("survey", *words)
    found, expected = (
        centres(map_tags(path), range(6)) for path in (tmp_path / "map.yaml", shared("cases/map.yaml"))
    )
    assert aligned_distances(found, expected).max() < 0.003
    (tmp_path / "cut.mp4").write_bytes(words[0].read_bytes()[:3000])
    assert "cut.mp4" in run("info", tmp_path / "cut.mp4", status=2).stderr


def test_single_tags_print_one_a_sheet_true_to_scale(tmp_path):
    run("print", "--tags", 3, "--first-id", 7, "--tag-size", 0.15, "--out", tmp_path / "tags.pdf")
    camera = {
        "intrinsics": [1000, 1000, 210, 297],
        "resolution": [420, 594],
        "distortion_model": "none",
        "distortion_coeffs": [],
    }
    pages = list(pypdfium2.PdfDocument(tmp_path / "tags.pdf"))
    for each, page in zip((7, 8, 9), pages, strict=True):
        assert f"id {each}, 150.0 mm" in page.get_textpage().get_text_range()
        page.render(scale=254 / 72).to_pil().resize((420, 594), Image.Resampling.BOX).save(
            tmp_path / "page.png"
        )
        words = (
            "--camera",
            saved(tmp_path / "camera.yaml", camera),
            "--map",
            saved(tmp_path / "map.yaml", {"tags": [{"id": each, "size": 0.15}]}),
        )
        (found,) = lines("locate", tmp_path / "page.png", *words, *AT_THE_LENS)
        assert found["position"][2] == pytest.approx(0.5, rel=0.005) and abs(found["orientation"][0]) > 0.99
    assert (
        "0.155" in run("print", "--tags", 1, "--tag-size", 0.2, "--out", tmp_path / "no.pdf", status=2).stderr
    )
