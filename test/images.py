"""One mono8 image in every encoding that cameras send, and in broken forms."""

import numpy as np

from helpers import pixels
from live.images import encodings


def encoded(image):
    return {name: make() for name, make in encodings(image).items()}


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
