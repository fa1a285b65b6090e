"""A mono8 image in each encoding that cameras send."""

import io
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from PIL import Image

from . import bags


def raw(
    image: bags.Record, encoding: str, *channels: np.ndarray, padding: int = 0, **fields: Any
) -> bags.Record:
    rows = np.stack(channels, -1, dtype=channels[0].dtype).reshape(len(channels[0]), -1).view(np.uint8)
    rows = np.pad(rows, ((0, 0), (0, padding)), constant_values=99)
    return image.changed(encoding=encoding, step=rows.shape[1], data=rows.tobytes(), **fields)


def compressed(image: bags.Record, grey: np.ndarray, kind: str, mode: str, **options: Any) -> bags.Record:
    file = io.BytesIO()
    Image.fromarray(grey).convert(mode).save(file, kind, **options)
    message = bags.TYPES.types[bags.COMPRESSED](
        image.decode().header, kind, np.frombuffer(file.getvalue(), np.uint8)
    )
    data = bytes(bags.TYPES.serialize_cdr(message, bags.COMPRESSED))
    return bags.Record(image.topic + "/compressed", bags.COMPRESSED, image.received, data)


def encodings(image: bags.Record) -> dict[str, Callable[[], bags.Record]]:
    message = image.decode()
    grey = message.data.reshape(message.height, message.width)
    wide, half, full = grey.astype(np.uint16), np.full_like(grey, 128), np.full_like(grey, 255)
    return {
        "padded mono8": partial(raw, image, "mono8", grey, padding=7),
        "rgb8": partial(raw, image, "rgb8", grey, grey, grey),
        "padded bgr8": partial(raw, image, "bgr8", grey, grey, grey, padding=5),
        "rgba8": partial(raw, image, "rgba8", grey, grey, grey, full),
        "bgra8": partial(raw, image, "bgra8", grey, grey, grey, full),
        "mono16": partial(raw, image, "mono16", wide * 257),
        "12 bits in mono16": partial(raw, image, "mono16", wide * 16),
        "big-endian mono16": partial(raw, image, "mono16", (wide * 256).astype(">u2"), is_bigendian=1),
        "yuyv": partial(raw, image, "yuv422_yuy2", grey, half),
        "uyvy": partial(raw, image, "uyvy", half, grey),
        "yuv422": partial(raw, image, "yuv422", half, grey),
        **{
            f"bayer_{order}8": partial(raw, image, f"bayer_{order}8", grey)
            for order in ("rggb", "bggr", "gbrg", "grbg")
        },
        "bayer_rggb16": partial(raw, image, "bayer_rggb16", wide * 257),
        "png": partial(compressed, image, grey, "png", "L"),
        "jpeg": partial(compressed, image, grey, "jpeg", "RGB", quality=92),
    }


def encoded(image: bags.Record, name: str) -> bags.Record:
    return encodings(image)[name]()
