"""Every form of bag is read, and ours open elsewhere."""

import os
import re
import shutil
import sqlite3
import struct
import subprocess

import numpy as np
import pytest
import scipy.io
from rosbags.highlevel import AnyReader
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer
from scipy.spatial.transform import Rotation

from helpers import PROGRAM, TRUTH, lines, of_kind, parts, pixels, rewrite, run, shared, truth_of
from images import broken, encoded
from live import bags


def test_every_public_bag_yields_its_listed_counts():
    rows = re.findall(
        r"^\| `(rosbag2_[^`]*)` .* (\d+) messages;(.*)$", shared("formats/SOURCES.md").read_text(), re.M
    )
    assert len(rows) == 20
    for name, total, topics in rows:
        found = {line["topic"]: line["messages"] for line in lines("info", shared(f"formats/{name}"))}
        listed = {topic: int(count) for topic, count in re.findall(r"`(\S+)` \S+ (\d+)", topics)}
        assert sum(found.values()) == int(total), name
        assert {topic: found.get(topic, 0) for topic in listed} == listed, name


def test_a_ros_1_bag_is_refused_with_the_command_that_converts_it(tmp_path):
    refusal = run("replay", shared("formats/rosbag1/evo_tf_example.bag"), "--out", tmp_path, status=2)
    assert "rosbags-convert --src" in refusal.stderr


def test_our_bags_open_in_rosbags_by_their_own_schemas(flight):
    with AnyReader([flight]) as reader:
        for connection in reader.connections:
            assert reader.typestore.hash_rihs01(connection.msgtype) == bags.TYPES.hash_rihs01(
                connection.msgtype
            )
        decoded = {each.topic: reader.deserialize(data, each.msgtype) for each, _, data in reader.messages()}
    assert decoded["/camera/image_raw"].data.size == 376 * 240
    assert decoded["/camera/camera_info"].k[2] == 199.4848
    assert decoded["/imu/data"].linear_acceleration.z == pytest.approx(9.8, abs=0.5)


def compressed_copy(source, target, storage, mode):
    writer = Writer(target, version=9, storage_plugin=storage)
    writer.set_compression(mode, CompressionFormat.ZSTD)
    with writer:
        records = list(bags.read(source))
        kinds = {record.topic: record.kind for record in records}
        connections = {
            topic: writer.add_connection(topic, kind, typestore=bags.TYPES) for topic, kind in kinds.items()
        }
        for record in records:
            writer.write(connections[record.topic], record.received, record.data)
    return target


def test_one_flight_gives_the_same_poses_in_every_form(flight, results, tmp_path):
    def in_bgr(record):
        return encoded(record)["padded bgr8"] if record.kind == bags.IMAGE else record

    records, split = list(bags.read(flight)), tmp_path / "split"
    split.mkdir()
    for number, start in enumerate(range(0, len(records), len(records) // 11)):
        part = bags.write(tmp_path / f"part{number}", records[start : start + len(records) // 11])
        next(part.glob("*.mcap")).rename(split / f"split_{number}.mcap")
    forms = [
        flight,
        next(flight.glob("*.mcap")),
        split,
        bags.write(tmp_path / "with space é", records, StoragePlugin.SQLITE3),
        rewrite(flight, tmp_path / "bgr", in_bgr),
        compressed_copy(flight, tmp_path / "chunks", StoragePlugin.MCAP, CompressionMode.STORAGE),
        compressed_copy(flight, tmp_path / "file", StoragePlugin.SQLITE3, CompressionMode.FILE),
        compressed_copy(flight, tmp_path / "message", StoragePlugin.SQLITE3, CompressionMode.MESSAGE),
    ]
    expected = results("replay", flight).text
    assert len(expected.splitlines()) == 101
    for form in forms:
        assert results("replay", form).text == expected, form


@pytest.mark.parametrize("storage", [StoragePlugin.MCAP, StoragePlugin.SQLITE3, "ours"])
def test_a_bag_that_is_cut_short_gives_its_poses_as_far_as_it_goes(flight, results, tmp_path, storage):
    cut = (
        shutil.copytree(flight, tmp_path / "cut")
        if storage == "ours"
        else bags.write(tmp_path / "cut", bags.read(flight), storage)
    )
    (cut / "metadata.yaml").unlink()
    (file,) = cut.iterdir()
    os.truncate(file, file.stat().st_size * 6 // 10)
    replayed = results("replay", cut)
    assert "cut short" in replayed.done.stderr and "metadata.yaml" in replayed.done.stderr
    assert 50 <= replayed.summary["solved"] <= 62
    assert results("replay", flight).text.startswith(replayed.text)


def test_messages_still_in_sqlites_journal_are_read_and_nothing_is_touched(flight, results, tmp_path):
    (file,) = bags.write(tmp_path / "whole", bags.read(flight), StoragePlugin.SQLITE3).glob("*.db3")
    database = sqlite3.connect(file, isolation_level=None)
    rows = database.execute("SELECT * FROM messages").fetchall()
    database.executescript("DELETE FROM messages; PRAGMA journal_mode=wal; PRAGMA wal_autocheckpoint=0;")
    database.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", rows)
    lost = shutil.copytree(file.parent, tmp_path / "power loss", ignore=shutil.ignore_patterns("*-shm"))
    database.close()
    before = {each.name: each.read_bytes() for each in lost.iterdir()}
    assert results("replay", lost).summary["solved"] == 100
    assert before == {each.name: each.read_bytes() for each in lost.iterdir()}


def test_an_ambiguous_topic_lists_the_candidates(flight, results, tmp_path):
    records = list(bags.read(flight))
    copies = [
        record._replace(topic="/other" + record.topic)
        for record in records
        if record.kind == bags.IMAGE or record.topic == TRUTH
    ]
    bag = bags.write(tmp_path / "copies", records + copies)
    refusal = run("replay", bag, "--out", tmp_path / "out", status=2).stderr
    assert all(words in refusal for words in ("/other/camera/image_raw", "--image-topic"))
    refusal = run(
        "replay", bag, "--out", tmp_path / "out", "--image-topic", "camera/image_raw", status=2
    ).stderr
    assert all(words in refusal for words in ("/other/vicon/pose", "--truth-topic"))
    assert (
        results("replay", bag, "--image-topic", "camera/image_raw", "--truth-topic", TRUTH).summary["solved"]
        == 100
    )


def test_bad_frames_get_their_reasons_and_a_late_camera_info_serves_all(simulated, results, tmp_path):
    source = simulated("--duration", 0.5, "--rectified")
    images, faults = of_kind(source, bags.IMAGE), broken(of_kind(source, bags.IMAGE)[0])
    spoilt = [fault.at(image.stamp + 1) for (fault, _), image in zip(faults.values(), images, strict=False)]
    late_info = of_kind(source, bags.INFO)[0].at(images[-1].stamp + 5)
    records = sorted(
        [*images, *spoilt, late_info, *truth_of(source).values()], key=lambda record: record.received
    )
    summary = results("replay", bags.write(tmp_path / "bag", records), "--max-error", 0.001).summary
    assert summary["solved"] == len(images)
    counts = {name: refusals["frames"] for name, refusals in summary["reasons"].items()}
    assert counts == {"bad_image": 7, "no_calibration": 1, "blank_image": 2, "no_tags": 1}


def test_memory_does_not_grow_with_the_images(flight, tmp_path):
    images = of_kind(flight, bags.IMAGE)

    def peak_mb(laps):
        frames = (image.at(bags.SECOND + index * 20_000_000) for index, image in enumerate(images * laps))
        command = [PROGRAM, "replay", bags.write(tmp_path / f"bag{laps}", frames), "--out", tmp_path / "out"]
        subprocess.run(["time", "-f", "%M", "-o", tmp_path / "peak", *command], check=True)
        return int((tmp_path / "peak").read_text()) / 1024

    # The longer bag has 160 MB more of images.
    assert peak_mb(20) < peak_mb(2) + 8


@pytest.mark.parametrize("compression", [False, True])
def test_a_course_flight_is_imported(simulated, results, tmp_path, compression):
    source = simulated("--duration", 0.5, "--rectified", "--flight", "lively", "--yaw", 40)
    images, truth = of_kind(source, bags.IMAGE), truth_of(source)
    start, fields = images[0].stamp, ["img", "id", "p1", "t", "rpy", "omg", "acc"]
    data = np.zeros((1, len(images)), [(name, object) for name in fields])
    for index, image in enumerate(images):
        tags = index % 3
        data[0, index] = (
            pixels(image),
            np.arange(tags),
            np.ones((2, tags)),
            (image.stamp - start) / 1e9,
            [0.1, 0.2, 0.3],
            [1.0, 2.0, 3.0],
            [0.0, 0.0, 9.8],
        )
    data[0, 3]["img"], data[0, 4]["acc"] = np.zeros((0, 0)), np.zeros((0, 0))
    poses = [parts(record.decode().pose) for record in truth.values()]
    vicon = [
        [*position, *Rotation.from_quat(turn).as_euler("ZXY")[[1, 2, 0]], *[0] * 6]
        for position, turn in poses
    ]
    times = [(stamp - start) / 1e9 for stamp in truth]
    scipy.io.savemat(
        tmp_path / "flight.mat",
        {"data": data, "time": times, "vicon": np.transpose(vicon)},
        do_compression=compression,
    )

    assert (
        "a time or an image: 1 record\n"
        in run("import", tmp_path / "flight.mat", "--out", tmp_path / "bag").stderr
    )
    replayed = results("replay", tmp_path / "bag", "--max-error", 0.001, "--max-angle-rms", 0.05)
    assert replayed.summary["solved"] == len(images) - 1
    assert len(of_kind(tmp_path / "bag", "sensor_msgs/msg/Imu")) == len(images) - 1

    scipy.io.savemat(tmp_path / "bare.mat", {"data": {"img": pixels(images[0]), "t": 1.0}})
    run("import", tmp_path / "bare.mat", "--out", tmp_path / "bare")
    assert results("replay", tmp_path / "bare").summary["truth"] is None

    os.truncate(tmp_path / "flight.mat", 50_000)
    assert "flight.mat" in run("import", tmp_path / "flight.mat", "--out", tmp_path / "cut", status=2).stderr
    assert not (tmp_path / "cut").exists()


@pytest.mark.parametrize("compressed", [False, True])
def test_a_mat_files_other_variables_are_skipped_even_if_they_cannot_be_parsed(flight, tmp_path, compressed):
    path, data = tmp_path / "flight.mat", {"img": pixels(of_kind(flight, bags.IMAGE)[0]), "t": 1.0}
    scipy.io.savemat(path, {"notes": "text", "data": data}, do_compression=compressed)
    # An object of class 17 has names where others have dimensions.
    body = struct.pack("<4I", 6, 8, 17, 0) + b"\1\0\3\0obj\0\1\0\4\0MCOS"
    path.write_bytes(path.read_bytes() + struct.pack("<2I", 14, len(body)) + body)
    assert "1 image" in run("import", path, "--out", tmp_path / "bag").stdout
