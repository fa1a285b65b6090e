"""The simulators of ArduCopter and PX4, as a ground station sees them. Poses are east-north-up."""

import os
import subprocess
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pymavlink import mavutil
from pymavlink.dialects.v20 import common
from scipy.spatial.transform import Rotation

from .client import ROOT, running

# Latitude, longitude and altitude. On the equator, a step of either is as long.
HOME = (0.001, 0.001, 100.0)
STEP_M = 0.0111319
TRUTH_HZ = 100
# Each is its own inverse.
NED = Rotation.from_euler("xyz", [np.pi, 0, np.pi / 2])
FRD = Rotation.from_euler("x", np.pi)


class Truth(NamedTuple):
    stamp: int
    position: np.ndarray
    attitude: Rotation
    velocity: np.ndarray


class Simulator:
    """Both simulators report their true position in steps of 1 cm, so we refine it by their velocity."""

    node_url: str
    frame: int
    truth_message: int

    def __init__(self, address: str, stack: ExitStack) -> None:
        os.environ["MAVLINK20"] = "1"
        self.link = mavutil.mavlink_connection(address, dialect="common", retries=30)
        self.truth: Truth | None = None
        self.start: np.ndarray | None = None
        self.armed, self.stopped = False, False
        self.said: list[str] = []
        self.track: list[Truth] = []
        # When the autopilot passed each ODOMETRY of the node's on to us.
        self.fed: list[float] = []
        if not self.link.wait_heartbeat(timeout=60):
            raise TimeoutError("the simulator sends no heartbeat; see simulator.log")
        listener = threading.Thread(target=self.listen)
        listener.start()
        stack.callback(listener.join)
        stack.callback(setattr, self, "stopped", True)

    def listen(self) -> None:
        while not self.stopped:
            message = self.link.recv_match(blocking=True, timeout=0.2)
            if message is None:
                continue
            if message.get_type() == "STATUSTEXT":
                self.said.append(message.text)
            elif message.get_srcComponent() != 1:
                if message.get_type() == "ODOMETRY":
                    self.fed.append(time.monotonic())
            elif message.get_msgId() == self.truth_message:
                self.note(*self.read_truth(message))
            elif message.get_type() == "HEARTBEAT":
                self.armed = bool(message.base_mode & common.MAV_MODE_FLAG_SAFETY_ARMED)

    def note(
        self, rounded_down: np.ndarray, cell: np.ndarray, velocity_ned: Sequence[float], q: Sequence[float]
    ) -> None:
        self.start = rounded_down + cell / 2 if self.start is None else self.start
        velocity, low = NED.apply(velocity_ned), rounded_down - self.start
        moved = (
            self.truth.position + (self.truth.velocity + velocity) / 2 / TRUTH_HZ
            if self.truth
            else np.zeros(3)
        )
        # A gentle pull keeps the path smooth, as a camera's is.
        position = moved + 0.1 * (np.clip(moved, low, low + cell) - moved)
        self.truth = Truth(time.time_ns(), position, NED * Rotation.from_quat(np.roll(q, -1)) * FRD, velocity)
        self.track.append(self.truth)

    def command(self, command: int, *parameters: float) -> None:
        self.link.mav.command_long_send(1, 1, command, 0, *parameters, *[0] * (7 - len(parameters)))

    def keep_in_touch(self) -> None:
        self.link.mav.heartbeat_send(common.MAV_TYPE_GCS, common.MAV_AUTOPILOT_INVALID, 0, 0, 0)
        if not self.truth:
            self.command(common.MAV_CMD_SET_MESSAGE_INTERVAL, self.truth_message, 1e6 / TRUTH_HZ)

    def steer(self, place: np.ndarray) -> None:
        """Holds a place in the autopilot's own frame, heading north."""
        only_position_and_yaw = 0b100111111000
        self.link.mav.set_position_target_local_ned_send(
            0, 1, 1, common.MAV_FRAME_LOCAL_NED, only_position_and_yaw, *NED.apply(place), *[0] * 8
        )

    def feed(self, truth: Truth, position: np.ndarray) -> None:
        """Sends the truth as the node would send its estimate."""
        covariance = np.diag([1e-4] * 6)[np.triu_indices(6)]
        q, velocity = (
            np.roll((NED * truth.attitude * FRD).as_quat(), 1),
            (truth.attitude * FRD).inv().apply(truth.velocity),
        )
        self.link.mav.odometry_send(
            truth.stamp // 1000,
            self.frame,
            common.MAV_FRAME_BODY_FRD,
            *NED.apply(position),
            q,
            *velocity,
            0,
            0,
            0,
            covariance,
            covariance,
            0,
            common.MAV_ESTIMATOR_TYPE_VISION,
            100,
        )
        if not self.armed and isinstance(self, ArduCopter):
            self.link.mav.set_gps_global_origin_send(
                1, int(HOME[0] * 1e7), int(HOME[1] * 1e7), int(HOME[2] * 1e3)
            )

    def read_truth(self, message: Any) -> tuple[np.ndarray, np.ndarray, Sequence[float], Sequence[float]]:
        raise NotImplementedError

    def arm(self) -> None:
        raise NotImplementedError

    def take_off(self, height: float) -> bool:
        """Returns whether it climbs by itself, and must not be steered meanwhile."""
        return False

    def land(self) -> None:
        raise NotImplementedError


class ArduCopter(Simulator):
    node_url, frame, truth_message = (
        "tcpout:127.0.0.1:5762",
        common.MAV_FRAME_LOCAL_FRD,
        common.MAVLINK_MSG_ID_SIM_STATE,
    )

    def __init__(
        self, source: Path, folder: Path, stack: ExitStack, shipped: str, others: dict[str, int]
    ) -> None:
        (folder / "others.parm").write_text("".join(f"{name} {value}\n" for name, value in others.items()))
        defaults = f"{source}/Tools/autotest/default_params/copter.parm,{ROOT}/config/{shipped},others.parm"
        words = [
            source / "build/sitl/bin/arducopter",
            "--model",
            "+",
            "--home",
            "{},{},{},0".format(*HOME),
            "--defaults",
            defaults,
        ]
        log = stack.enter_context((folder / "simulator.log").open("w"))
        stack.enter_context(running(words, cwd=folder, stdout=log, stderr=log))
        super().__init__("tcp:127.0.0.1:5760", stack)

    def read_truth(self, message: Any) -> tuple[np.ndarray, np.ndarray, Sequence[float], Sequence[float]]:
        place = np.array([message.lon_int * STEP_M, message.lat_int * STEP_M, message.alt])
        return (
            place,
            np.array([STEP_M, STEP_M, 0.01]),
            [message.vn, message.ve, message.vd],
            [message.q1, message.q2, message.q3, message.q4],
        )

    def arm(self) -> None:
        guided = 4
        self.command(common.MAV_CMD_DO_SET_MODE, 1, guided)
        self.command(common.MAV_CMD_COMPONENT_ARM_DISARM, 1)

    def take_off(self, height: float) -> bool:
        self.command(common.MAV_CMD_NAV_TAKEOFF, *[0] * 6, height)
        return True

    def land(self) -> None:
        self.command(common.MAV_CMD_NAV_LAND)


class Px4(Simulator):
    node_url, frame, truth_message = (
        "udpin:127.0.0.1:14540",
        common.MAV_FRAME_LOCAL_NED,
        common.MAVLINK_MSG_ID_HIL_STATE_QUATERNION,
    )

    def __init__(self, source: Path, folder: Path, stack: ExitStack) -> None:
        rows = [
            line.split()
            for line in (ROOT / "config/px4.params").read_text().splitlines()
            if not line.startswith("#")
        ]
        environment = {f"PX4_PARAM_{row[2]}": row[3] for row in rows} | {"PX4_SIM_MODEL": "sihsim_quadx"}
        environment |= {
            f"PX4_HOME_{name}": str(value) for name, value in zip(("LAT", "LON", "ALT"), HOME, strict=True)
        }
        build, log = (
            source / "build/px4_sitl_default",
            stack.enter_context((folder / "simulator.log").open("w")),
        )
        words = [build / "bin/px4", "-d", "-w", folder, build / "etc"]
        stack.enter_context(
            running(words, env=os.environ | environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        )
        super().__init__("udpin:127.0.0.1:14550", stack)

    def read_truth(self, message: Any) -> tuple[np.ndarray, np.ndarray, Sequence[float], Sequence[float]]:
        # Its Earth is a sphere, and its velocities are cut toward zero.
        step, cut = 0.0111195, np.array([message.vx, message.vy, message.vz])
        place = np.array([message.lon * step, message.lat * step, message.alt / 1e3])
        return (
            place,
            np.array([step, step, 0.001]),
            (cut + np.sign(cut) / 2) / 100,
            message.attitude_quaternion,
        )

    def arm(self) -> None:
        offboard = 6
        self.command(common.MAV_CMD_DO_SET_MODE, 1, offboard)
        self.command(common.MAV_CMD_COMPONENT_ARM_DISARM, 1)

    def land(self) -> None:
        automatic, landing = 4, 6
        self.command(common.MAV_CMD_DO_SET_MODE, 1, automatic, landing)
