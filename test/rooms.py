"""Flights over the floors of ordinary rooms, rendered with OpenCV. It shares no code with `simulate`."""

from dataclasses import dataclass

import cv2
import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from helpers import record
from live import bags

WIDTH, HEIGHT, FOCAL, DISTORTION = 376, 240, 230.0, [-0.2, 0.04, 0, 0]
LENS, MOUNT = np.array([0.04, 0.01, -0.03]), Rotation.from_euler("xyz", [np.pi, 0, -np.pi / 2])
TEXEL, TEXELS = 0.004, 1200
START = 100 * bags.SECOND
FLOORS = ("carpet", "boards", "parquet", "tiles", "large tiles", "stripes", "chequers", "faint")
THINGS = ("nothing", "shadow", "lamps", "flicker", "legs", "step", "ramp")
TAGS = [{"id": n, "size": 0.16, "x": 0.3 * (n % 3 - 1), "y": 0.3 * (n // 3 - 1)} for n in range(9)]


@dataclass
class Flight:
    """It leaves nine tags along `heading`, stops, and goes on in another direction."""

    seed: int
    floor: str
    thing: str = "nothing"
    heading: float = 0
    turn: float = 0
    speed: float = 1
    height: float = 1
    rate: float = 30
    lost_share: float = 0
    dark: tuple = (0, 0)
    seconds: float = 5.5

    @classmethod
    def drawn(cls, seed):
        random = np.random.default_rng(seed)
        return cls(
            seed,
            FLOORS[seed % len(FLOORS)],
            THINGS[seed % len(THINGS)],
            heading=random.choice([0, np.pi / 2, random.uniform(-np.pi, np.pi)]),
            turn=random.choice([0, np.pi / 2, random.uniform(-np.pi, np.pi)]),
            speed=random.uniform(0.5, 2),
            height=random.uniform(0.8, 1.4),
            rate=random.choice([15, 20, 30, 50]),
            lost_share=random.choice([0, 0, 0.3]),
        )


def ramp(times, start, end):
    share = np.clip((times - start) / (end - start), 0, 1)
    return share**3 * (10 - 15 * share + 6 * share**2)


def direction(angle):
    return np.array([np.cos(angle), np.sin(angle), 0])


def path(flight, random):
    """Positions, attitudes and specific forces at 1 kHz. It leans as a quadrotor must."""
    times = np.arange(int(flight.seconds * 1000) + 100) / 1000
    out, on = ramp(times, 0.3, 1.5) - ramp(times, 2.2, 3.4), ramp(times, 3.6, 4.8)
    velocity = np.outer(out, direction(flight.heading)) + np.outer(
        on, direction(flight.heading + flight.turn)
    )
    sway = 0.02 * np.sin(np.outer(times, random.uniform(1, 3, 3)) + random.uniform(0, 6, 3))
    places = np.cumsum(velocity, 0) * flight.speed / 1000 + sway + [0, 0, flight.height]
    forces = np.gradient(np.gradient(places, 1e-3, axis=0, edge_order=2), 1e-3, axis=0, edge_order=2)
    forces[:, 2] += 9.81
    lean = np.c_[-forces[:, 1], forces[:, 0], 0 * times] / forces[:, 2:]
    yaw = random.choice([0, random.uniform(-3, 3)]) + random.uniform(0, 0.3) * np.sin(times)
    return places, Rotation.from_rotvec(lean) * Rotation.from_euler("z", yaw[:, None]), forces


def noise(random, across, along=None):
    """Of unit variance, smooth over so many texels in y and in x, and the same on opposite edges."""
    x, y = np.fft.rfftfreq(TEXELS) * (along or across), np.fft.fftfreq(TEXELS)[:, None] * across
    field = np.fft.irfft2(np.fft.rfft2(random.normal(size=(TEXELS, TEXELS))) * np.exp(-20 * (x**2 + y**2)))
    return (field - field.mean()) / field.std()


def texture(floor, random):
    y, x = np.mgrid[:TEXELS, :TEXELS]
    if floor in ("carpet", "faint"):
        return 120 + (noise(random, 1.5) + noise(random, 6)) * (18 if floor == "carpet" else 2)
    if floor in ("boards", "parquet"):
        width, length = random.choice([20, 30, 40]), random.choice([100, 150, 200])
        along = x + random.integers(length, size=TEXELS)[y // width] if floor == "parquet" else 0 * x + 1
        shades = random.normal(0, 14, (TEXELS, TEXELS // length))[y // width, along % TEXELS // length]
        gaps = (y % width == 0) | (along % length == 0)
        return 130 + shades + 9 * noise(random, 0.8, random.choice([60, 1e4])) - 55 * gaps
    pitch = random.choice([100, 150] if floor == "large tiles" else [20, 25, 40])
    if floor == "stripes":
        return 130 + 40.0 * np.sin(2 * np.pi * y / pitch)
    if floor == "chequers":
        return 70 + 110.0 * ((x // pitch + y // pitch) % 2)
    return 160 - 95.0 * ((x % pitch < 2) | (y % pitch < 2))


def mat():
    """The tags at 2 mm a texel, with -1 where there is no paper."""
    image, family = np.full((500, 500), -1, np.float32), cv2.aruco.DICT_APRILTAG_36h11
    for tag in TAGS:
        bits = cv2.aruco.generateImageMarker(cv2.aruco.getPredefinedDictionary(family), tag["id"], 80)
        x, y = (round(200 + tag[axis] / 0.002) for axis in "xy")
        image[y : y + 100, x : x + 100] = 25 + 0.75 * np.pad(bits[:, ::-1], 10, constant_values=255)
    return image


class Room:
    def __init__(self, flight, random):
        self.flight, self.random = flight, random
        self.floor, self.mat = texture(flight.floor, random).astype(np.float32), mat()
        fine = (np.mgrid[: 2 * HEIGHT, : 2 * WIDTH][::-1].transpose(1, 2, 0) - 0.5) / 2
        matrix = np.array([[FOCAL, 0, WIDTH / 2], [0, FOCAL, HEIGHT / 2], [0, 0, 1]])
        stop = (cv2.TERM_CRITERIA_COUNT, 30, 0)
        flat = cv2.undistortPoints(fine.reshape(-1, 1, 2), matrix, np.array(DISTORTION), criteria=stop)
        self.rays = np.c_[flat[:, 0], np.ones(len(flat))].T.astype(np.float32)
        self.sun, self.crawl = random.uniform(-0.3, 0.3, 2), random.choice([0, random.uniform(-20, 20)])
        self.rise = random.choice([-1, 1]) * random.uniform(0.3, 1)

    def ranges(self, lens, rays):
        """To the floor, which may rise or fall from 1.3 m out."""
        ahead = direction(self.flight.heading).astype(np.float32)
        level, beyond, outward = -lens[2] / rays[2], lens @ ahead - 1.3, ahead @ rays
        if self.flight.thing == "step":
            other = (0.3 * self.rise - lens[2]) / rays[2]
        elif self.flight.thing == "ramp":
            other = (0.1 * self.rise * beyond - lens[2]) / (rays[2] - 0.1 * self.rise * outward)
        else:
            return level
        return np.where(beyond + outward * other > 0, other, level).astype(np.float32)

    def photograph(self, time, place, attitude):
        lens = (place + attitude.apply(LENS)).astype(np.float32)
        rays = (attitude * MOUNT).as_matrix().astype(np.float32) @ self.rays
        x, y = (lens[:2, None] + rays[:2] * self.ranges(lens, rays)).reshape(2, 2 * HEIGHT, -1)
        image = cv2.remap(self.floor, x / TEXEL, y / TEXEL, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
        paper = cv2.remap(self.mat, x / 0.002 + 249.5, y / 0.002 + 249.5, cv2.INTER_LINEAR, borderValue=-1)
        image = np.where(paper > 20, paper, image)
        if self.flight.thing == "shadow":
            u, v = np.abs(x - place[0] - self.sun[0]), np.abs(y - place[1] - self.sun[1])
            image[(np.abs(u - v) < 0.04) & (u + v < 0.4)] *= 0.5
        if self.flight.thing == "lamps":
            u, v = (lens[:2, None] - rays[:2] / rays[2] * (lens[2] + 2.6)).reshape(2, 2 * HEIGHT, -1)
            image[(u % 1.5 < 0.5) & (v % 1.2 < 0.2)] += 70
        image = cv2.GaussianBlur(
            cv2.resize(image, (WIDTH, HEIGHT), interpolation=cv2.INTER_AREA), (0, 0), 0.5
        )
        row, column = np.ogrid[:HEIGHT, :WIDTH]
        if self.flight.thing == "flicker":
            image *= 1 + 0.12 * np.sin(row / 10 + self.crawl * time)
        if self.flight.thing == "legs":
            image[np.abs(np.abs(column - 188) - 0.4 * row - 110) < 9] = 35
        image *= 1 - 0.25 * (np.hypot(row - 120, column - 188) / 220) ** 2
        image *= not self.flight.dark[0] < time < self.flight.dark[1]
        return np.clip(image + self.random.normal(0, 2, image.shape), 0, 255).round().astype(np.uint8)


def imu_records(attitudes, forces, random):
    """At 200 Hz, with biases, scale errors, vibration, a skewed board and stamps that are a little off."""
    rates = (attitudes[:-2].inv() * attitudes[2:]).as_rotvec() * 500
    skew, late = Rotation.from_rotvec(random.normal(0, 0.005, 3)), int(random.normal(0, 2e6))
    shaking, sensed = random.choice([1, 10]), []
    for values, bias, scatter in ((rates, 0.01, 0.003), (attitudes.inv().apply(forces)[1:-1], 0.15, 0.05)):
        values = skew.apply(values) * random.normal(1, 0.005, 3) + random.normal(0, bias, 3)
        sensed.append(values + random.normal(0, scatter * shaking, values.shape))
    types, unknown = bags.TYPES.types, np.zeros(9)
    level = types["geometry_msgs/msg/Quaternion"](0, 0, 0, 1)
    for index in range(0, len(rates), 5):
        rate, force = (types["geometry_msgs/msg/Vector3"](*each[index]) for each in sensed)
        stamp = START + (index + 1) * 1_000_000 + late
        yield record("/imu/data", bags.IMU, stamp, level, unknown - 1, rate, unknown, force, unknown)


def film(flight, folder):
    """Writes `bag`, the `truth.tum` of its frames, and the `settings.yaml` that they need."""
    random = np.random.default_rng(flight.seed)
    places, attitudes, forces = path(flight, random)
    room, records, truth = Room(flight, random), list(imu_records(attitudes, forces, random)), []
    for index in np.arange(20, flight.seconds * 1000, 1000 / flight.rate).astype(int):
        if random.uniform() < flight.lost_share:
            continue
        stamp, pixels = (
            START + int(index) * 1_000_000,
            room.photograph(index / 1000, places[index], attitudes[index]),
        )
        jpeg = cv2.imencode(".jpg", pixels, [cv2.IMWRITE_JPEG_QUALITY, 85])[1].ravel()
        image = record("/camera/image_raw/compressed", bags.COMPRESSED, stamp, "jpeg", jpeg)
        records.append(image._replace(received=stamp + 10_000_000))
        truth.append([stamp / 1e9, *places[index], *attitudes[index].as_quat()])
    folder.mkdir()
    bags.write(folder / "bag", sorted(records, key=lambda each: each.received))
    np.savetxt(folder / "truth.tum", truth, fmt="%.9f")
    lens = {"intrinsics": [FOCAL, FOCAL, WIDTH / 2, HEIGHT / 2], "resolution": [WIDTH, HEIGHT]}
    lens |= {"distortion_model": "radtan", "distortion_coeffs": DISTORTION}
    settings = {"camera.file": "camera.yaml", "map.file": "map.yaml", "mount.position": LENS.tolist()}
    settings["mount.orientation"] = MOUNT.as_quat().tolist()
    (folder / "camera.yaml").write_text(yaml.dump({"cam0": lens}))
    (folder / "map.yaml").write_text(yaml.dump({"tags": TAGS}))
    (folder / "settings.yaml").write_text(yaml.dump({"/**": {"ros__parameters": settings}}))
    return folder
