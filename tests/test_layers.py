"""Imports run one way, as docs/architecture.md says."""

import ast
from pathlib import Path

import pytest

import smp

PACKAGE = Path(smp.__file__).parent
BASE = {
    "errors",
    "arrays",
    "progress",
    "tables",
    "workers",
    "rounding",
    "compiling",
    "expressions",
    "laws",
    "statespace",
    "version",
}
MAY_IMPORT = {
    "linalg": set(),
    "laws": {"linalg"},
    "model": {"laws", "linalg"},
    "formats": {"model"},
    "engine": {"model", "laws", "linalg"},
    "simulation": {"model", "laws", "linalg.connectivity", "linalg.dense"},
    "results": {"model", "formats.files"},
    "solvers": {"model", "engine", "simulation", "results"},
    "studies": {"model", "laws", "engine", "simulation", "results", "solvers"},
    "symbolic": {"model", "laws", "linalg.connectivity", "engine", "results", "solvers"},
    "figures": {
        "model",
        "formats.files",
        "engine.regeneration.points",
        "simulation.effort",
        "results",
        "solvers",
        "studies",
        "symbolic",
    },
}
# A result's `plot` or `latex` method reaches up to the figures, and only when it is called.
ON_CALL = {"results": {"figures"}, "symbolic": {"figures"}}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_below_it(layer):
    for path in (PACKAGE / layer).glob("*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("smp."):
                name = node.module.removeprefix("smp.")
                allowed = (
                    BASE
                    | MAY_IMPORT[layer]
                    | {layer}
                    | (ON_CALL.get(layer, set()) if node not in tree.body else set())
                )
                assert name in allowed or name.split(".")[0] in allowed, (
                    f"{path.name} imports {name}"
                )


def test_every_public_name_loads():
    assert all(getattr(smp, name).__doc__ for name in smp.__all__)
