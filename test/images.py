"""One mono8 image in every encoding that cameras send, and in broken forms."""

import io

import numpy as np
from PIL import Image

from helpers import pixels
from live import bags


def encoded(image):
    grey = pixels(image)
    wide, half, full = grey.astype(np.uint16), np.full_like(grey, 128), np.full_like(grey, 255)

    def raw(encoding, *channels, padding=0, **fields):
        rows = np.stack(channels, -1, dtype=channels[0].dtype).reshape(len(grey), -1).view(np.uint8)
        rows = np.pad(rows, ((0, 0), (0, padding)), constant_values=99)
        return image.changed(encoding=encoding, step=rows.shape[1], data=rows.tobytes(), **fields)

    def compressed(kind, mode, **options):
        file = io.BytesIO()
        Image.fromarray(grey).convert(mode).save(file, kind, **options)
        message = bags.TYPES.types[bags.COMPRESSED](
            image.decode().header, kind, np.frombuffer(file.getvalue(), np.uint8)
        )
        data = bytes(bags.TYPES.serialize_cdr(message, bags.COMPRESSED))
        return bags.Record(image.topic + "/compressed", bags.COMPRESSED, image.received, data)

    return {
        "padded mono8": raw("mono8", grey, padding=7),
        "rgb8": raw("rgb8", grey, grey, grey),
        "padded bgr8": raw("bgr8", grey, grey, grey, padding=5),
        "rgba8": raw("rgba8", grey, grey, grey, full),
        "bgra8": raw("bgra8", grey, grey, grey, full),
        "mono16": raw("mono16", wide * 257),
        "12 bits in mono16": raw("mono16", wide * 16),
        "big-endian mono16": raw("mono16", (wide * 256).astype(">u2"), is_bigendian=1),
        "yuyv": raw("yuv422_yuy2", grey, half),
        "uyvy": raw("uyvy", half, grey),
        "yuv422": raw("yuv422", half, grey),
        **{f"bayer_{order}8": raw(f"bayer_{order}8", grey) for order in ("rggb", "bggr", "gbrg", "grbg")},
        "bayer_rggb16": raw("bayer_rggb16", wide * 257),
        "png": compressed("png", "L"),
        "jpeg": compressed("jpeg", "RGB", quality=92),
    }


def broken(image):
    """Each with words of the reason that it must be given."""
    size = 376 * 240

    def sized(width, height):
        return image.changed(
            width=width, height=height, step=width, data=pixels(image).tobytes()[: width * height]
        )

    return {
        "0x0": (sized(0, 0), "0x0"),
        "7x7": (sized(7, 7), "7x7"),
        "640x2": (sized(640, 2), "640x2"),
        "short data": (image.changed(data=bytes(1000)), "too few"),
        "short step": (image.changed(step=100), "step of 100"),
        "huge": (image.changed(width=2**31, height=2**31), "limit"),
        "unknown encoding": (image.changed(encoding="32FC1"), "32FC1"),
        "size change": (sized(320, 200), "320x200"),
        "covered": (image.changed(data=bytes(size)), "blank"),
        "white": (image.changed(data=b"\xff" * size), "blank"),
        "noise": (image.changed(data=np.random.default_rng(0).bytes(size)), "no tag"),
    }
