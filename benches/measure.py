"""What the benchmarks share."""

import json
import subprocess
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

from live.client import NODE, ROOT

PROGRAM = NODE.with_name("pnp_obs")
DATA = ROOT.parent / "shared/data"
WORK = tempfile.TemporaryDirectory()
FOLDER = Path(WORK.name)


def executable(name: str) -> str:
    built = (json.loads(line) for line in (ROOT / "target/benches.json").read_text().splitlines())
    return next(
        each["executable"] for each in built if each.get("executable") and each["target"]["name"] == name
    )


def output(*words: object) -> str:
    return subprocess.run([*map(str, words)], check=True, stdout=subprocess.PIPE, text=True).stdout


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
