"""Both promises, against what each release in shared/released accepted and wrote."""

import json

import numpy as np
import pytest
import yaml

from helpers import map_tags, of_kind, run, shared
from live import bags


@pytest.fixture
def releases():
    return sorted(path for path in shared("released").iterdir() if path.is_dir())


def test_every_released_flag_is_still_taken(releases):
    for line in (line for release in releases for line in (release / "flags.txt").read_text().splitlines()):
        verb, *flags = line.split()
        for flag in [*flags, "--unheard-of"]:
            is_refused = "unexpected argument" in run(verb, flag, status=(0, 2)).stderr
            assert is_refused == (flag not in flags), (verb, flag)


def test_a_flag_that_a_verb_does_not_use_is_not_offered():
    assert "--camera" not in run("info", "--help").stdout and "--camera" in run("locate", "--help").stdout


def flattened(tree, prefix=""):
    if not isinstance(tree, dict):
        return {prefix[1:]: tree}
    return {
        key: leaf
        for name, branch in tree.items()
        for key, leaf in flattened(branch, f"{prefix}.{name}").items()
    }


@pytest.mark.parametrize("name", ["settings.yaml", "calibrated.yaml"])
def test_released_settings_keep_every_value_in_the_command_line_and_the_node(releases, live, name):
    for release in releases:
        stored = flattened(yaml.safe_load((release / name).read_text())["/**"]["ros__parameters"])
        read = json.loads(run("settings", "--json", "--config", release / name).stdout)
        assert {key: read[key] for key in stored} == stored
        assert live("--params-file", release / name).ask(of_kind(release / "flight", bags.IMAGE)[0])


@pytest.mark.parametrize("name", ["printed.yaml", "surveyed.yaml"])
def test_released_maps_open_whole(releases, simulated, results, name):
    for path in (release / name for release in releases):
        tags, bag = map_tags(path), simulated("--flight", "hover", "--duration", 0.1, "--map", path)
        summary = results("replay", bag, "--map", path, "--min-solved", 1).summary
        assert f"({len(tags)} of tag36h11)" in summary["setup"]["map"]


def test_a_released_surveyed_camera_opens_whole(releases, results, tmp_path):
    paths = [path for release in releases for path in release.glob("camera.yaml")]
    assert paths
    for path in paths:
        stored = yaml.safe_load(path.read_text())
        uncertainty = stored.pop("doubt")
        (tmp_path / "plain.yaml").write_text(yaml.dump(stored))
        same = [f"--set=doubt.{key}={uncertainty[key]}" for key in ("focal", "centre_px", "distortion")]
        whole, spelt_out, plain = (
            results("replay", path.with_name("flight"), "--camera", *words).table
            for words in ([path], [tmp_path / "plain.yaml", *same], [tmp_path / "plain.yaml"])
        )
        assert np.allclose(whole, spelt_out, rtol=1e-6, atol=0) and not np.allclose(whole, plain, atol=0)


def test_a_released_flight_gives_its_released_results_which_still_open(releases, results):
    for release in releases:
        now = results("replay", release / "flight", "--config", release / "calibrated.yaml")
        stored = release / "results/poses.csv"
        then = np.loadtxt(stored, delimiter=",", skiprows=1)
        assert now.text.splitlines()[0] == stored.read_text().splitlines()[0]
        assert np.abs(now.table[:, :8] - then[:, :8]).max() < 1e-5
        assert now.table[:, 9::7] == pytest.approx(then[:, 9::7], rel=0.1)
        assert (
            flattened(json.loads((release / "results/summary.json").read_text())).keys()
            <= flattened(now.summary).keys()
        )
        scored = results("evaluate", stored, "--truth", release / "results/poses.tum").summary
        assert scored["solved"] == len(then) and scored["accuracy"]["position_m"]["max"] < 1e-6


def test_the_command_line_needs_no_ros_though_it_was_built_beside_the_node():
    assert run("--version", env={}).stdout.startswith("pnp_obs")
