"""Judges what scripts/arm has left in a folder: the assembly, and each flight's poses on both processors."""

import math
import re
import sys
from collections import Counter
from pathlib import Path

# Patterns of their names, or of the callers that the compiler may fold them into.
HOT = (
    "Edges>::measure|TagAligner>::align",
    "cells::read",
    "shift::search",
    "QuickSearch>::quads",
    "Cells>::read",
)
VECTOR = re.compile(r"\t(fml[as]|fmul|cmh[is]|uaddl\w*|uadalp|umin|umax)\tv\d+\.(4s|8h|16b)")
LEAST_VECTOR_INSTRUCTIONS = 50
MOST_APART_M = 1e-5


def is_vectorised(assembly: Path) -> bool:
    counts: Counter[str] = Counter()
    for function in assembly.read_text().split("\n\n"):
        name = function.partition("\n")[0]
        counts.update({hot: len(VECTOR.findall(function)) for hot in HOT if re.search(hot, name)})
    print("NEON arithmetic:", ", ".join(f"{counts[hot]} in {hot}" for hot in HOT))
    return all(counts[hot] >= LEAST_VECTOR_INSTRUCTIONS for hot in HOT)


def positions(results: Path) -> dict[str, list[float]]:
    rows = (line.split(",") for line in (results / "poses.csv").read_text().splitlines()[1:])
    return {row[0]: [float(value) for value in row[1:4]] for row in rows}


def agrees(flight: Path) -> bool:
    x86, arm = positions(flight / "x86"), positions(flight / "arm")
    apart = max(math.dist(x86[stamp], arm[stamp]) for stamp in x86.keys() & arm.keys())
    print(f"{flight.name}: {len(x86)} poses on x86, {len(arm)} on ARM, at most {apart * 1e3:.5f} mm apart")
    return x86.keys() == arm.keys() and apart <= MOST_APART_M


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    flights = sorted(path for path in folder.iterdir() if path.is_dir())
    sys.exit(not all([is_vectorised(folder / "assembly"), *map(agrees, flights)]))
