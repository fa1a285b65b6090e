"""A serial line between a pseudo-terminal and a simulator's socket, which keeps to its baud rate.

Usage: python -m live.wire LINK BAUD URL, where URL is the one that the node would have been given.
"""

import os
import pty
import signal
import socket
import sys
import threading
import time
import tty
from collections.abc import Callable
from pathlib import Path

BITS_A_BYTE = 10
PIECE_S = 0.001


def carry(read: Callable[[], bytes], write: Callable[[bytes], object], baud: int) -> None:
    """Hands each piece on when its last byte would have crossed the line."""
    byte_s, free = BITS_A_BYTE / baud, 0.0
    size = round(PIECE_S / byte_s)
    while data := read():
        free = max(free, time.monotonic())
        for start in range(0, len(data), size):
            piece = data[start : start + size]
            free += len(piece) * byte_s
            time.sleep(max(0, free - time.monotonic()))
            write(piece)


def connected(url: str) -> socket.socket:
    scheme, host, port = url.split(":")
    if scheme == "tcpout":
        end = socket.create_connection((host, int(port)))
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    else:
        end = socket.socket(type=socket.SOCK_DGRAM)
        end.bind((host, int(port)))
        end.connect(end.recvfrom(9999)[1])
    return end


def main(link: str, baud: str, url: str) -> None:
    ours, theirs = pty.openpty()
    tty.setraw(theirs)
    Path(link).symlink_to(os.ttyname(theirs))
    end = connected(url)
    up = (lambda: os.read(ours, 9999), end.send, int(baud))
    threading.Thread(target=carry, args=up, daemon=True).start()
    carry(lambda: end.recv(9999), lambda piece: os.write(ours, piece), int(baud))


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    main(*sys.argv[1:])
