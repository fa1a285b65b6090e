"""Plays a bag to a running pnp_node, and scores its answers as `pnp_obs evaluate` does.

Options that are not listed here, such as --map or --max-rms, go to `pnp_obs evaluate`.
"""

import argparse
import itertools
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from rosbags.highlevel import AnyReader, AnyReaderError

from . import bags
from .client import LATCHED, NODE, Client, message_class, running

# The options of pnp_obs that are settings, as pnp_node takes them.
SETTINGS = {"--camera": "camera.file", "--map": "map.file"}


def node_arguments(options: list[str]) -> list[str]:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    for name in ("--config", "--set", *SETTINGS):
        parser.add_argument(name, action="append", default=[])
    parser.add_argument("--rectified", action="store_true")
    known = vars(parser.parse_known_args(options)[0])
    quoted = [
        f"{key}='{path.replace(chr(39), 2 * chr(39))}'"
        for name, key in SETTINGS.items()
        for path in known[name[2:]]
    ]
    settings = known["set"] + quoted + ["camera.rectified=true"] * known["rectified"]
    pairs = [("--config", path) for path in known["config"]] + [("--set", setting) for setting in settings]
    return list(itertools.chain(*pairs))


def camera_topics(bag: Path, image_topic: str | None) -> dict[str, str]:
    """The types of the image topic and, if it has one, of its CameraInfo."""
    with AnyReader([bag], default_typestore=bags.TYPES) as reader:
        kinds = {each.topic: each.msgtype for each in reader.connections if each.msgcount}
    images = [name for name, kind in kinds.items() if kind in (bags.IMAGE, bags.COMPRESSED)]
    chosen = [name for name in images if image_topic in (None, name, name[1:])]
    if len(chosen) != 1:
        raise ValueError(f"{bag}: its image topics are {images}; choose one with --image-topic")
    infos = [name for name, kind in kinds.items() if kind == bags.INFO]
    sibling = chosen[0].removesuffix("/compressed").rsplit("/", 1)[0] + "/camera_info"
    own = (
        [sibling]
        if sibling in infos
        else [name for name in infos if frame(bag, name) == frame(bag, chosen[0])]
    )
    return {name: kinds[name] for name in chosen + (own if len(own) == 1 else [])}


def frame(bag: Path, topic: str) -> str:
    return str(next(bags.read(bag, [topic])).decode().header.frame_id)


def latch_static_transforms(client: Client, bag: Path) -> None:
    publisher = client.node.create_publisher(message_class(bags.TF), "/tf_static", LATCHED)
    for record in bags.read(bag, ["/tf_static"]):
        publisher.publish(record.data)


def recording(client: Client, bag: Path, topics: dict[str, str]) -> Iterator[bags.Record]:
    """The bag as it is played, and then the answers, each received its latency after its stamp."""
    camera = (bags.IMAGE, bags.COMPRESSED, bags.INFO)
    played = (each for each in bags.read(bag) if each.topic in topics or each.kind not in camera)
    yield from client.play(
        each for each in played if not each.topic.endswith("pnp/pose") and each.kind in bags.TYPES.types
    )
    # A node with camera.time_offset_s shifts every stamp alike.
    first_sent = min(client.sent, default=0)
    offset = 0
    if client.poses and client.poses[0].stamp not in client.sent:
        first = client.poses[0]
        offset = first.stamp - max(
            (stamp for stamp, at in client.sent.items() if at < first.received), default=first_sent
        )
    for answer in client.poses:
        yield answer._replace(
            topic="/pnp/pose", received=answer.stamp + (client.latency_ns(answer, offset) or 0)
        )


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/play", description=__doc__, allow_abbrev=False)
    parser.add_argument("bag", type=Path)
    parser.add_argument("--out", type=Path, required=True, help="the folder for the report")
    parser.add_argument("--image-topic", help="the bag's image topic, if it has several")
    parser.add_argument("--namespace", default="", help="the node's namespace")
    parser.add_argument("--start", type=Path, metavar="PNP_NODE", help="start it too, with the same settings")
    arguments, options = parser.parse_known_args()
    with ExitStack() as stack:
        try:
            topics = camera_topics(arguments.bag, arguments.image_topic)
            if arguments.start:
                namespace = ["--ros-args", "-r", f"__ns:=/{arguments.namespace.strip('/')}"]
                node = stack.enter_context(running([arguments.start, *node_arguments(options), *namespace]))
            client = Client(arguments.namespace)
            stack.callback(client.close)
            if arguments.start and client.wait(lambda: node.poll() is not None, 0.5):
                return node.returncode
            latch_static_transforms(client, arguments.bag)
            client.connect(topics.values())
            print(f"playing {arguments.bag} to the node", file=sys.stderr)
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            recorded = bags.write(folder / "live", recording(client, arguments.bag, topics))
        except (AnyReaderError, OSError, ValueError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 2
        if not client.poses:
            print("the node gave no pose; its /diagnostics and its log say why", file=sys.stderr)
            return 1
        evaluate = [NODE.with_name("pnp_obs"), "evaluate", recorded, "--pose-topic", "/pnp/pose"]
        return subprocess.run([*map(str, evaluate), "--out", str(arguments.out), *options]).returncode


if __name__ == "__main__":
    sys.exit(main())
