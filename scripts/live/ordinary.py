"""An ordinary cheap camera over an ordinary mat, for the tests and the benchmarks of `survey`."""

import io
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from PIL import Image

from live import bags

READOUT_S = 0.02
# Options of `simulate` for a rolling shutter, a mount and a clock that nobody has measured, and a raw IMU.
VEHICLE = (
    f"--set=camera={{readout_s: {READOUT_S}, time_offset_s: -0.035}}",
    "--set=mount={position: [0.06, 0.01, -0.04], orientation: [3.12, 0.03, -1.55]}",
    "--imu=raw",
)


def lens(focal: float = 471.0, right: float = 326.5, down: float = 233.0) -> dict[str, Any]:
    return {
        "image_width": 640,
        "image_height": 480,
        "camera_matrix": [focal, 0, right, 0, focal * 1.001, down, 0, 0, 1],
        "distortion_coefficients": [-0.28, 0.09, 0.0006, -0.0004, 0],
    }


def mat(error_m: float) -> dict[str, Any]:
    """100 tags that are laid so well, on a floor with waves as high."""
    random, tags = np.random.default_rng(5), []
    for each in range(100):
        x, y = 0.25 * (each % 10), 0.25 * (each // 10)
        slopes = error_m * np.array([3 * np.cos(3 * x + 2 * y), 2 * np.cos(3 * x + 2 * y)])
        right, up, turn = random.normal(0, error_m, 3)
        pose = [
            x + right,
            y + up,
            error_m * np.sin(3 * x + 2 * y),
            slopes[1] / 2,
            -slopes[0] / 2,
            turn / 0.25,
        ]
        tags.append(
            {
                "id": each,
                "size": 0.125,
                **dict(zip(["x", "y", "z", "qx", "qy", "qz"], map(float, pose), strict=True)),
            }
        )
    return {"tags": tags}


def walk() -> np.ndarray:
    """20 s of a camera in a hand, as rows of t, x, y, z, roll, pitch and yaw."""
    t = np.arange(0, 20.001, 0.002)
    place = [1.125 + 0.8 * np.sin(0.95 * t), 1.125 + 0.8 * np.sin(0.41 * t), 1.0 + 0.25 * np.sin(0.7 * t)]
    return np.column_stack(
        [t + 1, *place, np.pi + 0.4 * np.sin(2.3 * t), 0.4 * np.sin(1.7 * t), 1.6 * np.sin(0.5 * t)]
    )


def rocking() -> np.ndarray:
    """The same walk with a whole vehicle, which is rocked about each of its axes."""
    rows = walk()
    t = rows[:, 0]
    rows[:, 4:] = np.column_stack(
        [0.4 * np.sin(4.1 * t), 0.4 * np.sin(3.3 * t), rows[:, 6] + 0.4 * np.sin(3.7 * t)]
    )
    return rows


def as_sent(records: Iterable[bags.Record]) -> Iterator[bags.Record]:
    """With gamma and JPEG, and no CameraInfo."""
    gamma = (255 * np.linspace(0, 1, 256) ** (1 / 2.2)).round().astype(np.uint8)
    for record in records:
        if record.kind == bags.IMAGE:
            image, file = record.decode(), io.BytesIO()
            Image.fromarray(gamma[image.data.reshape(image.height, image.width)]).save(
                file, "jpeg", quality=85
            )
            message = bags.TYPES.types[bags.COMPRESSED](
                image.header, "jpeg", np.frombuffer(file.getvalue(), np.uint8)
            )
            yield record._replace(
                kind=bags.COMPRESSED, data=bytes(bags.TYPES.serialize_cdr(message, bags.COMPRESSED))
            )
        elif record.kind != bags.INFO:
            yield record
