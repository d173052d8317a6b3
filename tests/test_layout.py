"""Who may import whom, and the examples in docstrings."""

import ast
import doctest
import graphlib
import importlib
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ("harq_gym", "baselines", "agents", "benchmark")
#: From the bottom up. A module is in the last of these that its name begins with.
LEVELS = (
    *("", "phy", "core", "envs", "wrappers", "sb3", "registration"),
    *("baselines", "agents", "benchmark", "families"),
)
FAMILIES = ("feedback", "downlink")
#: These put a family's names on the public surface, or are commands of that family.
FRONTS = {
    *("harq_gym", "registration", "baselines", "baselines.dispatch", "baselines._factories"),
    *("agents", "agents.storage", "benchmark.tuning", "benchmark.speed"),
}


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


def short(name):
    return name.removeprefix("harq_gym.")


def level(name):
    first = short(name).partition(".")[0]
    return LEVELS.index(first) if first in LEVELS else 0


def family(name):
    return next((each for each in FAMILIES if each in name.split(".")), None)


def is_a_promise(edge):
    """A task and an id name their family, and an id its entry point, by a string."""
    name, other = map(short, edge)
    is_an_entry = other.startswith("families.") or other == "baselines._factories"
    return is_an_entry and level(name) < level(other)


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


def test_a_level_imports_only_from_those_below_it():
    upward = {edge for edge in EDGES if level(edge[1]) > level(edge[0]) and edge[0] != "harq_gym"}
    assert {edge for edge in upward if not is_a_promise(edge)} == set()


def test_what_an_id_names_above_it_is_not_imported_with_the_package():
    code = "import harq_gym, sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert [name for name in loaded if name in FILES and level(name) > level("registration")] == []


def test_the_families_never_import_each_other():
    assert {e for e in EDGES if family(e[0]) and family(e[1]) not in (None, family(e[0]))} == set()


def test_the_tools_know_no_family():
    users = {short(name) for name, other in EDGES if family(other) and not family(name)}
    assert {name for name in users if not name.startswith("benchmark.cli.")} == FRONTS


def test_private_modules_stay_at_their_level():
    crossing = {edge for edge in EDGES if level(edge[1]) not in (0, level(edge[0]))}
    private = {edge for edge in crossing if "._" in edge[1] and not is_a_promise(edge)}
    # A family's offer gathers that family's parts from every level.
    assert {edge for edge in private if level(edge[0]) != level("families")} == set()


def test_there_are_no_import_cycles():
    graph = {name: [] for name in SOURCES}
    for name, other in EDGES:
        if not is_a_promise((name, other)) and other != "harq_gym":
            graph[name].append(other)
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == {name for name, path in FILES.items() if path.stem == "__init__"}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, source in SOURCES.items() if ">>>" in source])
def test_docstring_examples_run(name):
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert (failed, attempted > 0) == (0, True)
