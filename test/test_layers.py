"""Imports run one way, as docs/architecture.md says."""

import re

import pytest

from helpers import ROOT

LAYERS = """error geometry nanoplus camera map cloud floor inertial estimate formats pad locator
    pipeline autopilot evaluate simulate print calibrate survey report cli node"""
STAGES = "model predict search align fit covariance observation"


@pytest.mark.parametrize(("folder", "order"), [("", LAYERS), ("estimate", STAGES)])
def test_no_module_imports_a_later_one(folder, order):
    names, root = order.split(), ROOT / "src" / folder
    prefix = f"crate::{folder}::" if folder else "crate::"
    for place, name in enumerate(names):
        files = [*root.glob(f"{name}.rs"), *root.glob(f"{name}/**/*.rs")]
        assert files, name
        for path in (path for path in files if "tests" not in str(path.relative_to(root))):
            code = path.read_text().split("#[cfg(test)]\nmod tests {")[0]
            # From a module's own top file, `super` is the same as the prefix.
            is_top = path in (root / f"{name}.rs", root / name / "mod.rs")
            used = re.findall(rf"(?:{prefix}|{'super::' * (1 if is_top else 2)})([\w{{]+)", code)
            assert not set(used) & {"{", *names[place + 1 :]}, path
