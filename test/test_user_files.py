"""Files as people save them, files that are wrong or too large, and outputs that spare inputs."""

import os
import resource
import shutil
import struct
import subprocess
import zlib

import pytest
from PIL import Image

from helpers import PROGRAM, ROOT, lines, of_kind, pixels, run, truth_of
from live import bags

SETTINGS = """# Réglages
/**:
  ros__parameters:
    covariance:
      angles: world
      floor: [1.0, 0.5, 0.5, 0.1, 0.1, 0.1]
"""
MAP = """# Tapis à 2
family: tag36h11
grid:
  rows: 12
  columns: 9
  size: 0.152
  gap: 0.152
  column_gaps: {3: 0.178, 6: 0.178}
"""
CAMERA = (
    "# Caméra\nimage_width: 376\nimage_height: 240\ndistortion_model: plumb_bob\n"
    "camera_matrix: {data: [314.1779, 0.0, 199.4848, 0.0, 314.2218, 113.7838, 0.0, 0.0, 1.0]}\n"
    "distortion_coefficients: {data: [-0.438607, 0.248625, 0.00072, -0.000476, -0.0911]}\n"
)
TRACK = "t,x,y,z,qx,qy,qz,qw\n1.5,1.25,2.0,1.0,0.0,0.0,0.6,0.8\n1.75,1.5,2.0,1.0,0.0,0.0,0.0,1.0\n"

SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "blank rows": lambda text: text.replace("\n", "\n\n").encode(),
    "whole numbers": lambda text: text.replace(".0,", ",").encode(),
    "quoted numbers": lambda text: text.replace("1.0", '"1.0"').replace(" 0.152", ' "0.152"').encode(),
    "upper case": lambda text: text.upper().encode(),
}


@pytest.fixture(scope="module")
def picture(flight, tmp_path_factory):
    path = tmp_path_factory.mktemp("picture") / "frame.png"
    Image.fromarray(pixels(of_kind(flight, bags.IMAGE)[0])).save(path)
    return path


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize(
    ("flag", "text"),
    [("--config", SETTINGS), ("--map", MAP), ("--camera", CAMERA)],
    ids=["settings", "map", "camera"],
)
def test_yaml_as_people_save_it_gives_the_clean_result(picture, tmp_path, flag, text, saved):
    (tmp_path / "clean.yaml").write_text(text)
    (tmp_path / "mon fichier é.yaml").write_bytes(SAVED[saved](text))
    assert lines("locate", picture, flag, tmp_path / "mon fichier é.yaml") == lines(
        "locate", picture, flag, tmp_path / "clean.yaml"
    )


TRACKS = {
    **SAVED,
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "title": lambda text: f"Flight 3, Vicon export\n,,,\n{text},,,,,,,\n".encode(),
    "tabs and units": lambda text: text.replace("t,x", "Time (s),X [m]").replace(",", "\t").encode(),
    "other order": lambda text: "\n".join(
        ",".join(line.split(",")[::-1]) for line in text.splitlines()
    ).encode(),
    "TUM": lambda text: ("# " + text.replace(",", " ")).encode(),
}


@pytest.mark.parametrize("saved", TRACKS)
def test_tracks_as_people_save_them_give_the_clean_result(results, tmp_path, saved):
    (tmp_path / "track.csv").write_bytes(TRACKS[saved](TRACK))
    assert results("evaluate", tmp_path / "track.csv").table[:, :8].tolist() == [
        [float(cell) for cell in row.split(",")] for row in TRACK.split()[1:]
    ]


@pytest.mark.parametrize(
    ("flag", "text", "words"),
    [
        ("--config", SETTINGS.replace("angles", "angels"), ["line 5", "did you mean covariance.angles"]),
        ("--config", SETTINGS.replace("0.5", "0,5"), ["line 6", "8 numbers"]),
        ("--config", SETTINGS.replace("1.0", "-1"), ["line 6", "out of range"]),
        ("--config", SETTINGS + "      angles: rpy\n", ["twice"]),
        ("--config", SETTINGS.replace("    cov", "\tcov"), ["line 4", "tabs"]),
        ("--config", "mount.orientation: [0, 0, 0, 0]", ["length"]),
        ("--config", "covariance.fixed: " + str([1] * 36), ["positive definite"]),
        ("--map", MAP.replace("size: 0.152", "size: 0,152"), ["line 6", "decimal point"]),
        ("--map", "tags: [{id: 3, size: 0,152}]", ["tag 3", "not a comma"]),
        ("--map", "tags: [{id: 600, size: 0.1}]", ["tag 600", "tag36h11"]),
        ("--map", "tags: [{id: 4, size: 0.1}, {id: 4, size: 0.1, x: 1}]", ["tag 4", "twice"]),
        ("--map", "tags: [{id: 5, size: 0}]", ["tag 5", "size"]),
        ("--map", "tags:\n- {id: 6, size: .nan}", ["line 2", "tag 6", "size"]),
        ("--map", "1 0.3 0 0\n2 0.3 x 0\n", ["line 2", '"x"']),
        ("--map", "", ["no tag poses"]),
        ("--camera", CAMERA.replace("plumb_bob", "omni"), ["omni"]),
        ("--camera", CAMERA.replace("376", "640"), ["640x240", "376x240"]),
        ("--camera", MAP, ["camera_matrix"]),
    ],
)
def test_a_wrong_file_is_refused_with_its_name_and_the_cause(picture, tmp_path, flag, text, words):
    (tmp_path / "wrong.yaml").write_text(text)
    refusal = run("locate", picture, flag, tmp_path / "wrong.yaml", status=2).stderr
    assert all(each in refusal for each in ["wrong.yaml", *words]), refusal


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TRACK.replace("1.25", "1,25"), "line 2: it has 9 fields"),
        (TRACK.replace(",", ";").replace("1.25", "1,25"), "line 2"),
        (TRACK.replace("1.75", "noon"), "line 3"),
        (TRACK.replace("t,x", "t (ms),x"), "header"),
    ],
)
def test_an_ambiguous_track_is_refused_with_its_line(tmp_path, text, words):
    (tmp_path / "track.csv").write_text(text)
    assert (
        words
        in run("simulate", "--track", tmp_path / "track.csv", "--out", tmp_path / "bag", status=2).stderr
    )


def test_later_settings_win_and_paths_are_relative_to_their_file(picture, tmp_path):
    (tmp_path / "mat.yaml").write_text(MAP)
    (tmp_path / "mine.yaml").write_text("map: {file: mat.yaml}\ncovariance.floor: [2, 1, 1, 1, 1, 1]")
    shipped = ROOT / "config/pnp.yaml"
    assert lines("locate", picture, "--config", shipped) == lines("locate", picture)
    assert (
        lines("locate", picture, "--config", shipped, "--config", tmp_path / "mine.yaml", cwd="/")[0][
            "covariance"
        ][0]
        > 4
    )
    assert (
        lines("locate", picture, "--config", tmp_path / "mine.yaml", "--config", shipped)[0]["covariance"][0]
        < 1
    )


def test_tags_printed_from_opencv_are_turned_by_a_setting(simulated, results):
    bag = simulated("--duration", 0.1, "--set", "map.upright=opencv")
    assert results("replay", bag, status=1).summary["solved"] == 0
    assert results("replay", bag, "--set", "map.upright=opencv", "--max-error", 0.001).summary["solved"] == 5


def test_a_kalibr_file_brings_its_mount_and_time_shift(simulated, results, tmp_path):
    (tmp_path / "kalibr.yaml").write_text(
        "cam0:\n  intrinsics: [300, 300, 190, 120]\n  resolution: [376, 240]\n"
        "  distortion_model: radtan\n  distortion_coeffs: [0, 0, 0, 0]\n"
        "  timeshift_cam_imu: 0.02\n"
        "  T_cam_imu: [[0, -1, 0, 0.1], [-1, 0, 0, 0], [0, 0, -1, 0], [0, 0, 0, 1]]\n"
    )
    by_hand = [
        "mount.position=[0,0.1,0]",
        "mount.orientation=[0.70710678,-0.70710678,0,0]",
        "camera.time_offset_s=0.02",
    ]
    bag = simulated(
        "--duration", 0.2, "--camera", tmp_path / "kalibr.yaml", *(f"--set={each}" for each in by_hand)
    )
    assert (
        results("replay", bag, "--camera", tmp_path / "kalibr.yaml", "--max-error", 0.001).summary["solved"]
        == 10
    )


def png_chunk(kind, data):
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


def zstd_run(start, blocks):
    """`start` and then 128 kB of zeros for each of `blocks`, in four bytes a block."""
    zeros = (1 << 17 << 3 | 2).to_bytes(3, "little") + b"\0"
    return (
        b"\x28\xb5\x2f\xfd\x00\x58"
        + (len(start) << 3).to_bytes(3, "little")
        + start
        + zeros * blocks
        + b"\1\0\0"
    )


MCAP = b"\x89MCAP0\r\n"
MAT = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM"
LAUGHS = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 12)
)
HOSTILE = {
    "alias bomb": ("map", LAUGHS.encode(), "limit"),
    "wide alias bomb": ("map", f"a: &a [{'x,' * 50_000}]\nb: [{'*a,' * 50_000}]".encode(), "limit"),
    "long text bomb": ("map", f"a: &a {'x' * 2**20}\nb: [{'*a,' * 50_000}]".encode(), "limit"),
    "deep brackets": ("map", b"[" * 2**20, "limit"),
    "deep lists": ("map", b"- " * 2**18, "limit"),
    "huge grid": ("map", MAP.replace("12", "4000000000").encode(), "65536"),
    "huge file": ("map", b"#" * (17 << 20), "limit of 16 MB"),
    "deep XML": ("camera", b"<a>" * 2**18, "limit"),
    "huge camera": ("camera", CAMERA.replace("376", "4000000000").encode(), "16384"),
    "huge picture": (
        "image",
        b"\x89PNG\r\n\x1a\n"
        + png_chunk(b"IHDR", struct.pack(">IIBBBBB", 60_000, 60_000, 8, 0, 0, 0, 0))
        + png_chunk(b"IDAT", b""),
        "limit",
    ),
    "lying record": ("bag", MCAP + b"\5" + struct.pack("<Q", 2**60), "MCAP"),
    "lying schema": ("bag", MCAP + b"\3" + struct.pack("<QHI", 10, 1, 2**32 - 1) + b"name", "MCAP"),
    "zstd bomb": ("bag", zstd_run(MCAP, 100_000), "1000 times"),
    "lying MAT": ("mat", MAT + struct.pack("<II", 14, 2**31), "cut short"),
}


@pytest.mark.parametrize("name", HOSTILE)
def test_input_past_the_limits_is_refused_under_a_cap_on_memory_and_time(picture, tmp_path, name):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30))
        resource.setrlimit(resource.RLIMIT_CPU, (10, 10))

    (kind, content, words), file = HOSTILE[name], tmp_path / "input"
    file.write_bytes(content)
    command = {
        "image": ["locate", file],
        "bag": ["replay", file, "--out", tmp_path / "out"],
        "mat": ["import", file, "--out", tmp_path / "out"],
    }.get(kind, ["locate", picture, f"--{kind}", file])
    refusal = run(*command, status=2, preexec_fn=cap).stderr
    assert str(file) in refusal and words in refusal and len(refusal) < 1000, refusal


def test_no_output_replaces_an_input_or_loses_an_edited_file(flight, picture, tmp_path):
    bag, mat, poses = shutil.copytree(flight, tmp_path / "bag"), tmp_path / "mat.yaml", tmp_path / "poses.csv"
    mat.write_text(MAP)
    poses.write_text(TRACK)
    os.link(mat, tmp_path / "alias.yaml")
    before = {path: path.read_bytes() for path in [mat, poses, picture, *bag.iterdir()]}
    for command in (
        ["survey", bag, "--map", mat, "--out", tmp_path / "alias.yaml"],
        ["calibrate", bag, "--out", bag / "metadata.yaml"],
        ["calibrate", next(bag.glob("*.mcap")), "--out", next(bag.glob("*.mcap"))],
        ["replay", bag, "--truth", poses, "--out", tmp_path],
        ["locate", picture, "--overlay", picture],
        ["simulate", "--out", bag],
    ):
        run(*command, status=2)
    run("print", "--map", mat, "--out", tmp_path / "mat.pdf")
    assert before == {path: path.read_bytes() for path in before}
    run("calibrate", bag, "--out", poses)
    assert (tmp_path / "poses.csv.1.bak").read_text() == TRACK


def test_a_write_that_fails_leaves_the_earlier_result_and_no_part_of_a_new_one(flight, results, tmp_path):
    def full_disk(*words):
        command = ["bash", "-c", 'trap "" XFSZ; ulimit -f 20; exec "$@"', "-", PROGRAM, *words]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 2 and "cannot write" in done.stderr, done.stderr

    earlier = results("replay", flight)
    before = {path: path.read_bytes() for path in earlier.folder.iterdir()}
    full_disk("replay", flight, "--out", earlier.folder)
    assert before == {path: path.read_bytes() for path in earlier.folder.iterdir()}
    full_disk("simulate", "--duration", "0.5", "--out", tmp_path / "new/bag")
    assert not list((tmp_path / "new").iterdir())


def test_a_simulation_follows_a_track_at_its_frame_times(results, tmp_path):
    (tmp_path / "track.csv").write_text(TRACK)
    (tmp_path / "times.csv").write_text("t\n1.5\n1.61\n1.7\n9\n")
    run(
        "simulate",
        "--track",
        tmp_path / "track.csv",
        "--times",
        tmp_path / "times.csv",
        "--exposure",
        0,
        "--out",
        tmp_path / "bag",
    )
    assert results("replay", tmp_path / "bag", "--max-error", 0.001).table[:, 0].tolist() == [1.5, 1.61, 1.7]
    assert truth_of(tmp_path / "bag")[1_750_000_000].position().tolist() == [1.5, 2, 1]


def test_the_completions_load_in_bash():
    script = (
        run("completions", "bash").stdout
        + "\nCOMP_WORDS=(pnp_obs rep); COMP_CWORD=1; _pnp_obs pnp_obs rep pnp_obs; echo $COMPREPLY"
    )
    assert subprocess.run(["bash"], input=script, capture_output=True, text=True).stdout == "replay\n"


def test_a_row_of_units_under_a_tracks_header_is_applied(results, tmp_path):
    (tmp_path / "plain.csv").write_text("t,x,y,z,roll,pitch,yaw\n1,1,2,3,0,0,0.5\n1.01,1,2,3.1,0,0,0.5")
    rows = "1000,1000,200,3,0,0,28.64789\n1010,1000,200,3.1,0,0,28.64789"
    (tmp_path / "units.csv").write_text(f"t,x,y,z,roll,pitch,yaw\nms,mm,cm,m,deg,deg,deg\n{rows}")
    accuracy = results("evaluate", tmp_path / "units.csv", "--truth", tmp_path / "plain.csv").accuracy
    assert (
        accuracy["compared"] == 2 and max(accuracy["position_m"]["max"], accuracy["angle_deg"]["max"]) < 1e-5
    )
