"""Imports run one way, in the order that the manual gives."""

import ast
import re

from tests.conftest import ROOT


def test_each_layer_imports_only_from_those_below_it():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs" / "architecture.md").read_text(), re.M)
    height = {name: -i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)`", row)}
    upward = []
    for path in (ROOT / "imisjax").rglob("*.py"):
        own = path.relative_to(ROOT / "imisjax").parts[0].removesuffix(".py")
        if own.startswith("__"):
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("imisjax."):
                upward += [(own, node.module)] * (height[node.module.split(".")[1]] > height[own])
    assert not upward


def test_a_population_knows_nothing_of_the_ode_model_that_uses_it():
    sources = [path.read_text() for path in (ROOT / "imisjax/models/population").glob("*.py")]
    assert sources and not any("models.ode" in source for source in sources)
