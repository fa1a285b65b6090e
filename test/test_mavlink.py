"""The link to an autopilot, with pymavlink as the other side."""

import os
import pty
import socket
import struct
import time
import tty

import numpy as np
import pytest
import yaml
from pymavlink.dialects.v20 import ardupilotmega as mavlink
from scipy.spatial.transform import Rotation

from helpers import AT_THE_LENS, ROOT, lines, nees, of_kind, run, shared
from live import bags
from test_imu import NANOPLUS, mounted
from watcher import ERROR, WARN

ARDUPILOT, PX4 = mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA, mavlink.MAV_AUTOPILOT_PX4
ODOMETRY = "nav_msgs/msg/Odometry"
QUARTER_TURNED = Rotation.from_euler("z", 90, degrees=True) * NANOPLUS
SWAP, FLIP = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]]), np.diag([1, -1, -1])


class Autopilot:
    """Answers for its parameters, and keeps what it hears. It is served whenever the client spins."""

    def __init__(self, client, kind, read, write, parameters=None, system=7):
        self.kind, self.read, self.write, self.parameters = kind, read, write, parameters or {}
        self.mav, self.heard, self.is_alive, self.booted = (
            mavlink.MAVLink(self, system, 1),
            [],
            True,
            time.monotonic() - 100,
        )
        self.mav.robust_parsing, self.last_beat, self.mode = True, 0, 0
        client.node.create_timer(0.01, self.serve)

    def serve(self):
        if not self.is_alive:
            return
        if time.monotonic() - self.last_beat > 0.3:
            self.mav.heartbeat_send(2, self.kind, self.mode, 0, 3)
            self.last_beat = time.monotonic()
        while data := self.read():
            for message in self.mav.parse_buffer(data) or []:
                self.heard.append(message)
                if message.get_type() == "PARAM_REQUEST_READ" and message.param_id in self.parameters:
                    value = self.parameters[message.param_id]
                    is_bytes = self.kind == PX4 and isinstance(value, int)
                    sent = struct.unpack("f", struct.pack("i", value))[0] if is_bytes else value
                    self.mav.param_value_send(
                        message.param_id.encode(), sent, 6 if isinstance(value, int) else 9, 1, 0
                    )

    def of(self, name):
        return [each for each in self.heard if each.get_type() == name]

    def imu(self, rate=(0, 0, 0), force=(0, 0, -9.8)):
        self.mav.highres_imu_send(int((time.monotonic() - self.booted) * 1e6), *force, *rate, *[0] * 8)


def patiently(function, *words):
    try:
        return function(*words)
    except OSError:
        return b""


def over_udp(live, kind, *settings, parameters=None):
    end = socket.socket(type=socket.SOCK_DGRAM)
    end.bind(("127.0.0.1", 0))
    address = end.getsockname()
    end.close()
    client = live("--", "--set", "mavlink.url=udpin:{}:{}".format(*address), *settings)
    client.address = address
    return client, another(client, kind, parameters)


def another(client, kind, parameters=None, system=7):
    end = socket.socket(type=socket.SOCK_DGRAM)
    end.connect(client.address)
    end.setblocking(False)
    return Autopilot(
        client,
        kind,
        lambda: patiently(end.recv, 9999),
        lambda data: patiently(end.send, data),
        parameters,
        system,
    )


def fly(client, images, late_s=0.0):
    """Plays images as a camera would, stamped with the present time. The first one waits for a CameraInfo."""
    if not client.poses:
        assert client.ask(images[0].at(time.time_ns() - bags.SECOND))
    shift = time.time_ns() - images[0].stamp
    list(client.play(each.at(each.stamp + shift - int(late_s * 1e9)) for each in images))


def fault(client, words, level=None):
    def has_it(status):
        return words in status.get("mavlink.faults", "") and (level is None or status["level"] >= level)

    return client.status(has_it)


def connected(client):
    return client.status(lambda status: "mavlink.autopilot" in status)


@pytest.mark.parametrize(
    ("kind", "frame"), [(ARDUPILOT, mavlink.MAV_FRAME_LOCAL_FRD), (PX4, mavlink.MAV_FRAME_LOCAL_NED)]
)
def test_odometry_is_sent_as_each_autopilot_needs_it(live, simulated, kind, frame):
    client, autopilot = over_udp(live, kind)
    ours, images = (
        client.listen("pnp/odometry", ODOMETRY),
        of_kind(simulated("--duration", 2, "--yaw", 50), bags.IMAGE),
    )
    connected(client)
    autopilot.mav.timesync_send(0, 1234)
    fly(client, images)
    sent, by_stamp = autopilot.of("ODOMETRY"), {each.stamp // 1000: each.decode() for each in ours}
    assert len(sent) > 30 and np.diff([each.time_usec for each in sent]).min() >= 20_000
    assert np.isnan(sent[0].vx) and {
        (each.frame_id, each.child_frame_id, each.estimator_type) for each in sent
    } == {(frame, 12, 2)}
    last, same = sent[-1], by_stamp[sent[-1].time_usec]
    p, q, v = same.pose.pose.position, same.pose.pose.orientation, same.twist.twist.linear
    assert np.allclose(
        [last.x, last.y, last.z, last.vx, last.vy, last.vz], [p.y, p.x, -p.z, v.x, -v.y, -v.z], atol=1e-5
    )
    turned = SWAP @ Rotation.from_quat([q.x, q.y, q.z, q.w]).as_matrix() @ FLIP
    assert np.allclose(Rotation.from_quat(np.roll(last.q, -1)).as_matrix(), turned, atol=1e-5)
    both = np.block([[SWAP, 0 * SWAP], [0 * SWAP, FLIP]])
    assert np.allclose(
        last.pose_covariance,
        (both @ same.pose.covariance.reshape(6, 6) @ both.T)[np.triu_indices(6)],
        rtol=1e-4,
    )
    assert last.quality > 80 and last.get_srcSystem() == 7 and autopilot.of("HEARTBEAT")
    assert (
        autopilot.of("TIMESYNC")[0].ts1 == 1234
        and abs(autopilot.of("TIMESYNC")[0].tc1 - time.time_ns()) < 20e9
    )
    fly(client, [each.changed(data=bytes(376 * 240)) for each in images[:30]])
    assert len(autopilot.of("ODOMETRY")) == len(sent)
    assert {each.get_type() for each in autopilot.heard} == {
        "HEARTBEAT",
        "ODOMETRY",
        "TIMESYNC",
        "PARAM_REQUEST_READ",
        "COMMAND_LONG",
        "STATUSTEXT",
    }
    assert {each.command for each in autopilot.of("COMMAND_LONG")} == {511, 512}
    assert client.wait(lambda: autopilot.of("STATUSTEXT")[-1].text == "pnp_obs: no position", 10)
    assert autopilot.of("STATUSTEXT")[0].text == "pnp_obs: position from tags"


def rows_of(name):
    lines = (ROOT / "config" / name).read_text().splitlines()
    return [line.split() for line in lines if not line.startswith("#")]


def shipped(kind, stem=None):
    rows = rows_of(f"{stem or ('px4' if kind == PX4 else 'arducopter')}.params")
    return {name: (float if form == "9" else int)(value) for _, _, name, value, form in rows}


@pytest.mark.parametrize("stem", ["arducopter", "arducopter_landing"])
def test_both_ground_stations_get_the_same_parameters(stem):
    assert shipped(ARDUPILOT, stem) == {name: float(value) for name, value in rows_of(f"{stem}.parm")}


@pytest.mark.parametrize(
    ("kind", "parameters", "words"),
    [
        (ARDUPILOT, {}, "answers no request"),
        (ARDUPILOT, {"AHRS_EKF_TYPE": 3}, "1 MB of flash"),
        (ARDUPILOT, {"VISO_TYPE": 1, "GPS_TYPE": 1}, "set GPS_TYPE to 0"),
        (PX4, {"EKF2_EV_DELAY": 15.0}, "PX4 1.14"),
    ],
)
def test_an_autopilot_that_cannot_use_us_never_reads_ok(live, kind, parameters, words):
    client, _ = over_udp(live, kind, parameters=parameters)
    assert "do not take off" in connected(client)["mavlink.faults"]
    fault(client, "sends its IMU at 0 Hz")
    fault(client, words)


def test_a_mount_that_is_90_degrees_off_never_reaches_an_armed_autopilot(live, simulated):
    client, autopilot = over_udp(live, ARDUPILOT, "--set", "mavlink.imu=false", *mounted(QUARTER_TURNED))
    client.connect([bags.IMU])
    connected(client)
    records = list(bags.read(simulated("--flight", "lively", "--duration", 4)))

    def rock():
        shift = time.time_ns() - records[0].stamp
        list(client.play(it.at(it.stamp + shift) for it in records if it.kind in (bags.IMAGE, bags.IMU)))

    rock()
    warning = "pnp_obs: camera mount 90 deg off, do not arm"
    assert client.wait(lambda: warning in [it.text for it in autopilot.of("STATUSTEXT")], 20)
    count, poses = len(autopilot.of("ODOMETRY")), len(client.poses)
    autopilot.mode = mavlink.MAV_MODE_FLAG_SAFETY_ARMED
    rock()
    assert len(autopilot.of("ODOMETRY")) == count and len(client.poses) > poses + 50


@pytest.mark.parametrize(
    ("kind", "wrong", "delay"),
    [(ARDUPILOT, {"EK3_SRC1_POSXY": 3}, "VISO_DELAY_MS"), (PX4, {"EKF2_HGT_REF": 1}, "EKF2_EV_DELAY")],
)
def test_wrong_parameters_are_named_with_the_value_to_set(live, flight, kind, wrong, delay):
    client, autopilot = over_udp(
        live, kind, "--set", "mavlink.origin=[47.4, 8.5, 490]", parameters=shipped(kind) | wrong
    )
    (name,) = wrong
    said = fault(client, f"set {name} to {shipped(kind)[name]:.0f} (it is {wrong[name]}), and reboot")
    assert client.wait(lambda: autopilot.of("SET_GPS_GLOBAL_ORIGIN"), 3)
    origin = autopilot.of("SET_GPS_GLOBAL_ORIGIN")[0]
    assert said["level"] == WARN and (origin.latitude, origin.altitude) == (
        474_000_000,
        490_000 * (kind == ARDUPILOT),
    )
    autopilot.parameters = shipped(kind)
    fly(client, of_kind(flight, bags.IMAGE), late_s=0.1)
    said = client.status(
        lambda status: delay in status.get("mavlink.faults", "") and name not in status["mavlink.faults"]
    )
    assert (
        100 <= int(said["mavlink.delay_ms"]) < 150
        and f"{delay} to {said['mavlink.delay_ms']} " in said["mavlink.faults"]
    )


def test_the_autopilots_imu_is_published_and_a_reboot_is_survived(live):
    client, autopilot = over_udp(live, ARDUPILOT)
    heard = client.listen("imu/data", bags.IMU)
    client.settle()
    fault(client, "needs one to arm in GUIDED")
    for reboots in range(2):
        for _ in range(30):
            count = len(heard)
            autopilot.imu((0.1, 0.2, 0.3), (1, 2, -9))
            client.until(lambda count=count: len(heard) > count)
        imu = heard[-1].decode()
        values = [
            getattr(part, axis) for part in (imu.angular_velocity, imu.linear_acceleration) for axis in "xyz"
        ]
        assert np.allclose(values, [0.1, -0.2, -0.3, 1, -2, 9]) and imu.orientation_covariance[0] == -1
        assert abs(heard[-1].stamp - time.time_ns()) < 0.2e9 and imu.header.frame_id == "base_link"
        client.status(lambda status, reboots=reboots: status.get("mavlink.reboots") == str(reboots))
        assert not autopilot.of("SET_GPS_GLOBAL_ORIGIN")
        autopilot.booted = time.monotonic()
    autopilot.is_alive = False
    fault(client, "has gone silent", ERROR)


def test_nothing_is_sent_while_the_imu_check_fails(live, flight):
    client, autopilot = over_udp(live, ARDUPILOT)
    connected(client)
    client.node.create_timer(0.01, lambda: autopilot.imu(force=(0, 0, 9.8)))
    still = [of_kind(flight, bags.IMAGE)[0].at(each.stamp) for each in of_kind(flight, bags.IMAGE)]
    fly(client, still)
    count, poses = len(autopilot.of("ODOMETRY")), len(client.poses)
    fly(client, still)
    assert len(autopilot.of("ODOMETRY")) == count > 0 and len(client.poses) > poses + 50
    assert "mount.orientation" in fault(client, "nothing is sent", ERROR)["advice"]


def test_odometry_stops_when_the_camera_freezes(live, flight):
    client, autopilot = over_udp(live, ARDUPILOT)
    connected(client)
    images = of_kind(flight, bags.IMAGE)
    fly(client, images[:40] + [images[39].at(each.stamp) for each in images[40:]])
    client.says("is frozen", ERROR)
    sent = autopilot.of("ODOMETRY")
    assert len(client.poses) <= 42 and sent and sent[-1].time_usec <= client.poses[-1].stamp / 1000


def test_the_reset_counter_steps_when_a_tag_corrects_a_drifted_pose(live, simulated, tmp_path):
    """The map has its second tag 6 cm from where it lies, as if the floor's odometry had drifted by that."""
    for name, x in (("real", 3), ("mapped", 3.06)):
        tags = [
            {"id": 4 * end + each, "size": 0.15, "x": end * x + 0.25 * (each % 2), "y": 0.25 * (each // 2)}
            for end in (0, 1)
            for each in range(4)
        ]
        (tmp_path / f"{name}.yaml").write_text(yaml.dump({"tags": tags}))
    (tmp_path / "track.csv").write_text("t,x,y,z,roll,pitch,yaw\n1,0,0.1,0.8,0,0,0\n4,3.2,0.1,0.8,0,0,0")
    bag = simulated("--map", tmp_path / "real.yaml", "--track", tmp_path / "track.csv", "--scribbles")
    client, autopilot = over_udp(live, PX4, "--set", f"map.file={tmp_path}/mapped.yaml")
    connected(client)
    fly(client, of_kind(bag, bags.IMAGE))
    sent = autopilot.of("ODOMETRY")
    assert {each.reset_counter for each in sent if each.y < 2} == {0} and sent[-1].reset_counter >= 1
    assert np.diff([each.time_usec for each in sent]).max() < 300_000


def test_other_systems_and_garbage_are_survived_and_reported(live, flight):
    client, autopilot = over_udp(live, ARDUPILOT, "--set", "mavlink.origin=[1, 2, 3]")
    connected(client)
    station, other_vehicle = (
        another(client, mavlink.MAV_AUTOPILOT_INVALID, system=255),
        another(client, PX4, system=9),
    )
    fault(client, "other autopilots too, the systems [9]")
    random = np.random.default_rng(0)
    client.node.create_timer(
        0.01, lambda: station.write(random.choice([0xFD, 0xFE, 0, 9, 1, 200], 400).astype(np.uint8).tobytes())
    )
    fly(client, of_kind(flight, bags.IMAGE))
    assert fault(client, "not MAVLink")["mavlink.autopilot"] == "ArduPilot, system 7"
    assert (
        len(autopilot.of("ODOMETRY")) > 30
        and not station.heard
        and not other_vehicle.heard
        and len(client.poses) > 90
    )


def test_a_serial_device_may_be_missing_unplugged_slow_or_stuck(live, flight, tmp_path):
    client, images = (
        live("--", "--set", f"mavlink.url=serial:{tmp_path}/tty:19200"),
        of_kind(flight, bags.IMAGE),
    )
    assert "No such file" in fault(client, "link to the autopilot is down", ERROR)["message"]
    for _ in range(2):
        ours, theirs = pty.openpty()
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        (tmp_path / "tty").symlink_to(os.ttyname(theirs))
        autopilot = Autopilot(
            client,
            PX4,
            lambda end=ours: patiently(os.read, end, 9999),
            lambda data, end=ours: patiently(os.write, end, data),
        )
        fault(client, "is too slow")
        fly(client, images)
        assert 5 <= len(autopilot.of("ODOMETRY")) <= 2 * 1920 / 245
        # It stops reading, and asks for answers until the line is full.
        autopilot.read = lambda: b""
        flood = client.node.create_timer(
            0.002, lambda it=autopilot: [it.mav.timesync_send(0, 1) for _ in range(20)]
        )
        fault(client, "does not take what is sent")
        flood.cancel()
        autopilot.is_alive = False
        for end in (ours, theirs):
            os.close(end)
        (tmp_path / "tty").unlink()
        count = len(client.poses)
        fly(client, images)
        assert len(client.poses) > count + 90
        fault(client, "link to the autopilot is down", ERROR)


@pytest.mark.parametrize("scheme", ["tcpout", "udpout"])
def test_the_node_calls_an_autopilot_that_starts_later(live, scheme):
    server = socket.socket(type=socket.SOCK_STREAM if scheme == "tcpout" else socket.SOCK_DGRAM)
    server.bind(("127.0.0.1", 0))
    server.settimeout(5)
    client = live("--", "--set", "mavlink.url={}:{}:{}".format(scheme, *server.getsockname()))
    fault(client, "refused" if scheme == "tcpout" else "no heartbeat", ERROR)
    if scheme == "tcpout":
        server.listen()
        end = server.accept()[0]
    else:
        server.connect(server.recvfrom(999)[1])
        end = server
    end.setblocking(False)
    Autopilot(client, PX4, lambda: patiently(end.recv, 9999), end.send)
    assert connected(client)["mavlink.autopilot"] == "PX4, system 7"


def test_a_bad_address_is_refused_at_the_start():
    for url in ("/dev/ttyUSB0", "serial:/dev/ttyUSB0", "udp:127.0.0.1:14550", "tcpout:127.0.0.1:99999"):
        assert "serial:DEVICE:BAUD" in run("settings", "--set", f"mavlink.url={url}", status=2).stderr


def test_a_real_pad_is_a_target_from_nine_metres_with_no_pose():
    case = shared("cases/far_pad")
    options = (
        "--camera",
        case / "camera.yaml",
        "--map",
        case / "pad.yaml",
        "--set",
        "target={enabled: true, position: [0, 0.124657, 0]}",
    )
    (line,) = lines("locate", case / "9m.jpg", *options, *AT_THE_LENS)
    error, covariance = (
        np.subtract(line["target"]["position"], [-0.176, 0.494, 9.002]),
        np.reshape(line["target"]["covariance"], (6, 6))[:3, :3],
    )
    print(error, np.sqrt(np.diag(covariance)))
    assert line["kind"] == "uncertain" and np.linalg.norm(error) < 0.02
    assert nees(error, covariance) < 11.3 and np.sqrt(np.trace(covariance)) < 0.15


@pytest.mark.parametrize("kind", [ARDUPILOT, PX4])
def test_a_target_can_be_sent_alone(live, simulated, kind):
    settings = (
        "--set",
        "target={enabled: true, position: [1.9, 1.2, 0]}",
        "--set",
        "mavlink={odometry: false, target: true}",
    )
    client, autopilot = over_udp(live, kind, *settings)
    ours = client.listen("pnp/target", bags.POSE)
    connected(client)
    unknown = [np.nan] * 21
    client.node.create_timer(
        0.03,
        lambda: autopilot.mav.odometry_send(1, 1, 12, 10, 20, -1, [0, 0, 0, 1], *[0] * 6, unknown, unknown),
    )
    bag = simulated("--flight", "hover", "--duration", 1)
    fly(client, of_kind(bag, bags.IMAGE))
    expected = [1.9, 1.2, 0] - of_kind(bag, "geometry_msgs/msg/PoseStamped")[0].position()
    last, ahead = autopilot.of("LANDING_TARGET")[-1], FLIP @ expected
    assert np.allclose(ours[-1].position(), expected, atol=0.002) and not autopilot.of("ODOMETRY")
    place, frame = (ahead, 12) if kind == ARDUPILOT else (ahead * [-1, -1, 1] + [10, 20, -1], 1)
    assert np.allclose([last.x, last.y, last.z, last.distance], [*place, np.linalg.norm(ahead)], atol=0.002)
    assert (last.frame, last.position_valid) == (frame, 1)
