"""Who may import whom, and the examples in docstrings."""

import ast
import doctest
import graphlib
import importlib
import re
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ("harq_gym", "baselines", "agents", "benchmark")
#: The private modules that every layer may use.
COMMON = {
    f"harq_gym._{name}" for name in ("checks", "extras", "moved", "progress", "storage", "types")
}
#: The ids' entry points lie in a higher layer, because their defaults come from the solvers.
EXCEPTION = ("harq_gym.registration", "harq_gym.baselines._factories")


def module_name(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    parts = parts if parts[0] == "harq_gym" else ("harq_gym", *parts)
    return ".".join(parts).removesuffix(".__init__")


FILES = {module_name(path): path for layer in LAYERS for path in (ROOT / layer).rglob("*.py")}
SOURCES = {name: FILES[name].read_text("utf-8") for name in sorted(FILES)}


def names_in(node):
    """The dotted names that a statement imports, or that a string would."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        assert not getattr(node, "level", 0), "imports are absolute"
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        names = [prefix + alias.name for alias in node.names]
        assert not {name.split(".")[0] for name in names} & set(LAYERS[1:]), "use harq_gym.LAYER"
        return names
    text = node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else ""
    return re.findall(r"^(harq_gym(?:\.\w+)+)\.?(?::[\w.]*)?$", text)


def imports(source):
    """The package's modules that `source` imports: at the top, lazily, for types or by string."""
    found = set()
    # Asking for a package's data files imports nothing new.
    for node in ast.walk(ast.parse(re.sub(r"resources\.files\(.*?\)", "files", source))):
        for name in names_in(node):
            while name and name not in FILES:
                name = name.rpartition(".")[0]
            found.add(name)
    return found - {""}


def layer(name):
    part = f"{name}.".split(".")[1]
    return LAYERS.index(part) if part in LAYERS else 0


EDGES = {(name, other) for name in SOURCES for other in imports(SOURCES[name]) if other != name}


@pytest.mark.parametrize(
    "source",
    [
        "import harq_gym.agents.agent",
        "def f():\n from harq_gym.agents import agent",
        "if TYPE_CHECKING:\n from harq_gym.agents.agent import Agent",
        "import_module('harq_gym.agents.agent')",
        "register(entry_point=f'harq_gym.agents.agent:{name}')",
    ],
)
def test_every_form_of_import_is_seen(source):
    assert imports(source) == {"harq_gym.agents.agent"}


def test_a_layer_imports_only_from_those_below_it():
    assert {(name, other) for name, other in EDGES if layer(other) > layer(name)} == {EXCEPTION}


def test_private_modules_stay_in_their_layer():
    crossing = {edge for edge in EDGES if layer(edge[0]) != layer(edge[1]) and "._" in edge[1]}
    assert {edge for edge in crossing if edge[1] not in COMMON} == {EXCEPTION}


def test_there_are_no_import_cycles():
    graph = {name: [] for name in SOURCES}
    for name, other in EDGES - {EXCEPTION}:
        graph[name].append(other)
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == {name for name, path in FILES.items() if path.stem == "__init__"}


@pytest.mark.parametrize("name", [name for name, source in SOURCES.items() if ">>>" in source])
def test_docstring_examples_run(name):
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert (failed, attempted > 0) == (0, True)
