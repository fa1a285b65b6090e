"""Imports run one way, as docs/architecture.md says, and the code keeps to its form."""

import re
import subprocess
from collections import defaultdict
from graphlib import TopologicalSorter

import pytest

from helpers import ROOT

LAYERS = """error geometry nanoplus camera map inertial floor estimate findings cloud formats pad setup
    locator advice overlay rig scans pipeline autopilot evaluate simulate plan print calibrate survey report
    cli node"""
STAGES = "model predict search align fit covariance observation"
# The parts of these never import the module that is made of them.
ASSEMBLED = ("pipeline", "rig", "locator", "autopilot", "findings")
SOURCES = [path for path in ROOT.glob("src/**/*.rs") if "test" not in str(path.relative_to(ROOT))]


def code_of(path):
    code = path.read_text().split("#[cfg(test)]\nmod tests {")[0]
    return re.sub(r"//.*", "", code)


def module_of(path):
    parts = path.relative_to(ROOT / "src").with_suffix("").parts
    return parts[:-1] if parts[-1] in ("mod", "lib") else parts


MODULES = {module_of(path): path for path in SOURCES}


def imports(module):
    """The modules that a module names by a path from `crate` or `super`."""
    found = set()
    for start, path, group in re.findall(
        r"\b(crate|super)(?=::)((?:::\w+)*)(?:::\{([^}]*))?", code_of(MODULES[module])
    ):
        base = () if start == "crate" else module[:-1]
        for last in re.findall(r"\w+", group) or [""]:
            named = (*base, *path.split("::")[1:], last)
            found.add(next(named[:n] for n in range(len(named), -1, -1) if named[:n] in MODULES))
    return found - {module}


@pytest.mark.parametrize(("parent", "order"), [((), LAYERS), (("estimate",), STAGES)])
def test_no_module_imports_a_later_one(parent, order):
    layers = [(*parent, name) for name in order.split()]
    depth = len(parent) + 1
    assert set(layers) == {each for each in MODULES if each[:-1] == parent} - {(), ("internals",)}
    for module in (each for each in MODULES if each[:depth] in layers):
        later = layers[layers.index(module[:depth]) + 1 :]
        assert not {each[:depth] for each in imports(module)} & set(later), module


def test_no_two_modules_import_each_other():
    uses = defaultdict(set)
    for module in MODULES:
        for other in imports(module):
            pairs = enumerate(zip(module, other, strict=False), 1)
            depth = next((depth for depth, (ours, theirs) in pairs if ours != theirs), None)
            if depth:
                uses[module[:depth]].add(other[:depth])
            elif module[0] in ASSEMBLED:
                assert f"{module[-1]}::" not in code_of(MODULES[other]), (module, other)
    assert len(list(TopologicalSorter(uses).static_order())) > 100


def test_no_line_is_too_long_and_no_type_name_is_used_twice():
    files = [path for folder in ("src", "benches", "test") for path in ROOT.glob(f"{folder}/**/*.rs")]
    assert not [(path, line) for path in files for line in path.read_text().splitlines() if len(line) > 100]
    kinds = r"^(?:pub )?(?:struct|enum|type|trait) (\w+)"
    names = [name for path in SOURCES for name in re.findall(kinds, code_of(path), flags=re.M)]
    assert len(names) > 300 and not {name for name in names if names.count(name) > 1}


def test_the_library_alone_needs_few_packages():
    words = "cargo", "tree", "--locked", "--no-default-features", "--edges=normal,build", "--prefix=none"
    listed = subprocess.run(words, cwd=ROOT, check=True, capture_output=True, text=True).stdout
    assert 60 < len({tuple(line.split()[:2]) for line in listed.splitlines()}) <= 120
