"""The direction of imports, and the examples in docstrings."""

import ast
import doctest
import importlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ("harq_gym", "baselines", "agents", "benchmark")
SOURCES = [
    path.relative_to(ROOT) for layer in LAYERS for path in sorted((ROOT / layer).rglob("*.py"))
]


def layers_imported(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                parts = f"{prefix}{alias.name}.".split(".")
                assert parts[0] not in LAYERS[1:], "layers are imported through harq_gym"
                if parts[0] == "harq_gym":
                    yield LAYERS.index(parts[1]) if parts[1] in LAYERS else 0


def test_imports_point_up_the_layers_only():
    assert list(layers_imported("def f():\n from harq_gym import agents")) == [2]
    for path in SOURCES:
        deepest = max(layers_imported((ROOT / path).read_text("utf-8")), default=0)
        assert deepest <= LAYERS.index(path.parts[0]), f"{path} imports {LAYERS[deepest]}"


@pytest.mark.parametrize(
    "path", [path for path in SOURCES if ">>>" in (ROOT / path).read_text("utf-8")], ids=str
)
def test_docstring_examples_run(path):
    name = ".".join(("harq_gym", *path.with_suffix("").parts)).replace(
        "harq_gym.harq_gym", "harq_gym"
    )
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert (failed, attempted > 0) == (0, True)
