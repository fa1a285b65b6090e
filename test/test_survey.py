"""Making maps: by survey, and by printing."""

import xml.etree.ElementTree as ElementTree

import numpy as np
import pypdfium2
import pytest
import yaml

from helpers import TRUTH, aligned_distances, centres, lines, map_tags, of_kind, rewrite, run, shared
from live import bags


@pytest.fixture(scope="module")
def mat(tmp_path_factory):
    """The map of a printed mat of 5 by 4 tags."""
    folder = tmp_path_factory.mktemp("mat")
    run("print", "--rows", 5, "--columns", 4, "--tag-size", 0.12, "--gap", 0.15, "--out", folder / "mat.pdf")
    return folder / "mat.yaml"


@pytest.fixture(scope="module")
def sweep(simulated, mat):
    return simulated("--flight", "sweep", "--map", mat, "--rate", 15, "--height", 0.9, "--scribbles")


def errors_from(path, reference):
    found, expected = map_tags(path), map_tags(reference)
    return centres(found, sorted(found)), centres(expected, sorted(found))


def test_the_real_mat_is_surveyed_with_no_poses(results, tmp_path):
    bag = shared("data/maryland/straight_line")
    (survey,) = lines("survey", bag, "--tag-size", 0.193, "--out", tmp_path / "map.yaml")
    pair = errors_from(tmp_path / "map.yaml", shared("data/maryland/tags.yaml"))
    rigid, similar = np.median(aligned_distances(*pair)), np.median(aligned_distances(*pair, scaled=True))
    print(f"{len(pair[0])} tags, {survey['error_px']:.3f} px, {rigid:.4f} m, {similar:.4f} m with scale")
    assert survey["error_px"] < 0.7 and len(pair[0]) >= 50
    # The reference takes its scale from libapriltag's outlines, which overexposure makes 1.4% too small.
    assert similar < 0.01 and rigid < 0.02
    assert results("replay", bag, "--map", tmp_path / "map.yaml").summary["solved"] >= 345


def test_with_poses_tags_are_found_to_a_millimetre_and_drift_raises_e_star(sweep, mat, tmp_path):
    def drifted(rate):
        def drift(record):
            if record.topic != TRUTH:
                return record
            pose = record.decode().pose
            pose.position.x += rate * (record.stamp % (100 * bags.SECOND)) * 1e-9
            return record.changed(pose=pose)

        return rewrite(sweep, tmp_path / f"drift{rate}", drift)

    (exact,) = lines("survey", sweep, "--tag-size", 0.12, "--out", tmp_path / "map.yaml")
    found, expected = errors_from(tmp_path / "map.yaml", mat)
    assert len(found) == 20 and np.linalg.norm(found - expected, axis=1).max() < 0.001
    assert all(0 < tag["sigma_m"] < 0.001 for tag in exact["tags"].values())
    assert len(ElementTree.parse(tmp_path / "map.svg").findall("{*}polygon")) == 20
    errors = [
        lines("survey", drifted(rate), "--tag-size", 0.12, "--out", tmp_path / "d.yaml")[0]["error_px"]
        for rate in (0.001, 0.004)
    ]
    print(np.linalg.norm(found - expected, axis=1).max(), exact["error_px"], errors)
    assert 2 * exact["error_px"] < errors[0] < errors[1] / 2


@pytest.mark.parametrize("planar", [False, True])
def test_with_no_poses_the_origin_tag_is_the_frame(sweep, mat, tmp_path, planar):
    run(
        "survey",
        sweep,
        "--no-truth",
        "--tag-size",
        0.12,
        "--origin",
        7,
        *["--planar"] * planar,
        "--out",
        tmp_path / "map.yaml",
    )
    tags = map_tags(tmp_path / "map.yaml")
    # The plane is that of all the tags, so the origin tag may lie a little off it.
    assert [tags[7][key] for key in ("x", "y", "z", "qw")] == pytest.approx(
        [0, 0, 0, 1], abs=0 if planar else 5e-4
    )
    assert all(tag["z"] == 0 for tag in tags.values()) == planar
    # The scale comes from the tags alone, whose outlines the scribbles thicken a little.
    assert len(tags) == 20 and aligned_distances(*errors_from(tmp_path / "map.yaml", mat)).max() < 0.002


@pytest.mark.parametrize("options", [[], ["--no-truth"]])
def test_a_tag_moved_by_a_centimetre_is_named_and_unseen_tags_are_kept(sweep, mat, tmp_path, options):
    tags = map_tags(mat)
    tags[11]["x"] += 0.01
    tags[99] = {"id": 99, "size": 0.3, "x": 9, "y": 9, "z": 0}
    (tmp_path / "old.yaml").write_text(yaml.dump({"tags": list(tags.values())}))
    (survey,) = lines(
        "survey", sweep, "--map", tmp_path / "old.yaml", "--out", tmp_path / "new.yaml", *options
    )
    assert survey["moved_m"] == {"11": pytest.approx(0.01, abs=0.001)}
    refined = map_tags(tmp_path / "new.yaml")
    assert refined[99]["x"] == 9 and refined[11]["x"] == pytest.approx(map_tags(mat)[11]["x"], abs=0.001)


@pytest.mark.parametrize("swaps", [2, 4])
def test_rare_misdetections_are_left_out_and_more_are_a_fault(simulated, sweep, mat, tmp_path, swaps):
    def glimpse(name, change, count):
        tags = [change(tag) for tag in map_tags(mat).values()]
        (tmp_path / name).write_text(yaml.dump({"tags": tags}))
        return of_kind(
            simulated("--map", tmp_path / name, "--duration", count / 50, "--height", 0.9), bags.IMAGE
        )

    swapped = glimpse("swapped", lambda tag: {**tag, "id": {7: 12, 12: 7}.get(tag["id"], tag["id"])}, swaps)
    island = glimpse("island", lambda tag: {**tag, "id": tag["id"] + 100}, 5)
    rare = glimpse("rare", lambda tag: {**tag, "id": 50 if tag["id"] == 7 else tag["id"]}, 2)
    images = of_kind(sweep, bags.IMAGE) + swapped + island + rare
    bag = bags.write(
        tmp_path / "bag", (image.at((index + 1) * bags.SECOND) for index, image in enumerate(images))
    )
    (survey,) = lines(
        "survey", bag, "--tag-size", 0.12, "--out", tmp_path / "map.yaml", status=int(swaps > 2)
    )
    if swaps > 2:
        assert "[7, 12]" in survey["fault"] and not (tmp_path / "map.yaml").exists()
        return
    assert (
        survey["misdetections"] == 4
        and "only 2" in survey["left_out"]["50"]
        and "together" in survey["left_out"]["107"]
    )
    assert (
        len(survey["tags"]) == 20
        and aligned_distances(*errors_from(tmp_path / "map.yaml", mat)).max() < 0.001
    )


@pytest.mark.parametrize("paper", ["whole", "a4", "letter"])
def test_a_printed_mat_gives_back_its_own_map(mat, flight, tmp_path, paper):
    """Rasterises the pages at 2 px/mm, cuts and joins them, and photographs that from 1 m."""
    run("print", "--map", mat, "--paper", paper, "--out", tmp_path / "mat.pdf")
    pages = list(pypdfium2.PdfDocument(tmp_path / "mat.pdf"))
    size_mm = np.array(pages[0].get_size()) * 25.4 / 72
    assert size_mm == pytest.approx(
        {"a4": [210, 297], "letter": [215.9, 279.4], "whole": [976, 1258]}[paper], abs=0.01
    )
    width, height = np.round((size_mm - [16, 28]) * 10).astype(int)
    columns = -(-9600 // width)

    def window(page):
        # Ten pixels a millimetre put the marks of every paper on whole pixels.
        image = (
            page.render(scale=254 / 72, grayscale=True).to_pil().resize(np.round(size_mm * 10).astype(int))
        )
        return np.asarray(image.convert("L"))[80 : 80 + height, 80 : 80 + width]

    joined = np.block(
        [[window(page) for page in pages[start : start + columns]] for start in range(0, len(pages), columns)]
    )
    grey = np.pad(
        joined[:12300, :9600].reshape(2460, 5, 1920, 5).mean((1, 3)), 40, constant_values=255
    ).astype(np.uint8)
    image = of_kind(flight, bags.IMAGE)[0].changed(width=2000, height=2540, step=2000, data=grey.tobytes())
    camera = {
        "intrinsics": [2000, 2000, 1000, 1270],
        "resolution": [2000, 2540],
        "distortion_model": "none",
        "distortion_coeffs": [],
    }
    (tmp_path / "camera.yaml").write_text(yaml.dump({"cam0": camera}))
    (tmp_path / "pose.txt").write_text(f"{image.stamp / 1e9} 0 0 1 1 0 0 0")
    options = [
        "--camera",
        tmp_path / "camera.yaml",
        "--truth",
        tmp_path / "pose.txt",
        "--planar",
        "--min-views",
        1,
    ]
    mount = ["--set", "mount.position=[0,0,0]", "--set", "mount.orientation=[0,0,0,1]"]
    run(
        "survey",
        bags.write(tmp_path / "scan", [image]),
        "--tag-size",
        0.12,
        *options,
        *mount,
        "--out",
        tmp_path / "back.yaml",
    )
    distances = aligned_distances(*errors_from(tmp_path / "back.yaml", mat))
    print(distances.max())
    assert len(distances) == 20 and distances.max() < 0.0005
    assert map_tags(tmp_path / "mat.yaml") == map_tags(mat)


def test_svg_is_true_to_scale_and_a_map_that_is_not_planar_is_refused(mat, tmp_path):
    run("print", "--map", mat, "--out", tmp_path / "mat.svg")
    root = ElementTree.parse(tmp_path / "mat.svg").getroot()
    assert (root.get("width"), root.get("viewBox")) == ("976.000mm", "0 0 976.000 1258.000")
    run("print", "--map", mat, "--paper", "A4", "--out", tmp_path / "tiles/mat.svg")
    assert len(list((tmp_path / "tiles").glob("mat.*.svg"))) == 25
    (tmp_path / "steps.yaml").write_text("tags: [{id: 1, size: 0.1}, {id: 2, size: 0.1, x: 1, z: 0.2}]")
    assert (
        "tag 2"
        in run("print", "--map", tmp_path / "steps.yaml", "--out", tmp_path / "no.pdf", status=2).stderr
    )
