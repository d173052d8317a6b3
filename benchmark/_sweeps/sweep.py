"""Read a sweep, and check all of it before any work starts."""

from __future__ import annotations

import itertools
import math
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from harq_gym import _checks
from harq_gym._storage import PathLike
from harq_gym.baselines import make_task
from harq_gym.baselines.defaults import SETTINGS
from harq_gym.benchmark._sweeps.algorithms import Algorithm
from harq_gym.task import FEEDBACK, Task, as_env_id

SUITES = ("quick", "core", "scenarios")
_FORMAT_VERSION = 1
_MOST_BYTES, _MOST_JOBS = 1_000_000, 100_000
_TASK_KEYS = ("env_id", "algorithms", *SETTINGS)
_SWEEP_KEYS = (
    "format_version",
    "name",
    "version",
    "seeds",
    "evaluation_slots",
    "tasks",
    "settings",
)
#: The value of these is itself a list, so a list of them is nested this deep.
_AXIS_DEPTH = {"powers": 3, "ends": 3, "bler": 3}


@dataclass(frozen=True)
class Case:
    """One task of a sweep, with the keywords as the sweep gives them."""

    env_id: str
    given: dict[str, Any]
    task: Task
    algorithms: tuple[Algorithm, ...]

    def label(self, *leave_out: str) -> str:
        """The id and the keywords."""
        return _label(self.env_id, {k: v for k, v in self.given.items() if k not in leave_out})


@dataclass(frozen=True)
class Sweep:
    """Every algorithm of every case is run with every seed."""

    name: str
    version: int
    seeds: tuple[int, ...]
    evaluation_slots: int
    cases: tuple[Case, ...]


def load_sweep(source: PathLike, overrides: dict[str, Any] | None = None) -> Sweep:
    """Read a suite by name, or a TOML file. `overrides` replace ``algorithms`` and ``seeds``."""
    path = Path(__file__).parents[1] / "suites" / f"{source}.toml"
    folders = [Path.cwd()]
    if source not in SUITES:
        path = Path(source)
        folders.insert(0, path.parent)
    if not path.is_file():
        raise FileNotFoundError(
            f"{source} is neither a file nor a suite ({', '.join(SUITES)})."
            + _checks.suggestion(source, SUITES)
        )
    try:
        return _parse(_read(path), overrides or {}, path.stem, folders)
    except (ValueError, OSError) as error:
        raise ValueError(f"{source}: {error}") from error


def _read(path: Path) -> dict[str, Any]:
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"a sweep may have at most {_MOST_BYTES:,} bytes")
    data = path.read_bytes()
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        return tomllib.loads(text)
    except UnicodeDecodeError:
        raise ValueError("a sweep must be saved as UTF-8") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"not valid TOML: {error}") from None


def _parse(
    data: dict[str, Any], overrides: dict[str, Any], stem: str, folders: list[Path]
) -> Sweep:
    found = _checks.integer("format_version", data.get("format_version", 1), 1)
    if found > _FORMAT_VERSION:
        raise ValueError(
            f"format_version {found} is newer than this release reads; upgrade harq-gym"
        )
    _checks.known_keys("key", data, (*_SWEEP_KEYS, *_TASK_KEYS))
    name, seeds = data.get("name", stem), _seeds({**data, **overrides}.get("seeds", 5))
    if not isinstance(name, str) or not name.strip():
        raise ValueError(f"name must be text; got {name!r}")
    version = _checks.integer("version", data.get("version", 1), 1)
    slots = _checks.integer("evaluation_slots", data.get("evaluation_slots", 4_000_000), 100)

    blocks = _blocks(data)
    listed = {str(name).lower(): name for block in blocks for name in _names(block)}
    if "algorithms" in overrides:
        blocks = [{**block, "algorithms": overrides["algorithms"]} for block in blocks]
    settings = data.get("settings", {})
    if not isinstance(settings, dict) or not all(isinstance(s, dict) for s in settings.values()):
        raise ValueError("settings must hold one table for each algorithm, such as [settings.ppo]")
    wanted = dict.fromkeys(name for block in blocks for name in _names(block))
    algorithms = {name: Algorithm.named(name, settings.get(name, {}), folders) for name in wanted}
    _checks.known_keys("algorithm under [settings]", settings, [*listed.values(), *wanted])

    sizes = [math.prod(map(len, _axes(block).values())) * len(_names(block)) for block in blocks]
    if sum(sizes) * len(seeds) > _MOST_JOBS:
        raise ValueError(f"a sweep may have {_MOST_JOBS:,} jobs; got {sum(sizes) * len(seeds):,}")
    cases: dict[str, Case] = {}
    played: set[tuple[str, Task, str]] = set()  # Two spellings of a task would be ranked twice.
    for block in blocks:
        if not _names(block):
            raise ValueError("algorithms must name at least one, such as algorithms = ['tabular']")
        for case in _cases(block, tuple(algorithms[name] for name in _names(block))):
            plays = {(case.env_id, case.task, algorithm.name) for algorithm in case.algorithms}
            if case.label() in cases or plays & played:
                raise ValueError(f"the task {case.label()} is listed twice")
            cases[case.label()] = case
            played |= plays
    return Sweep(name, version, seeds, slots, tuple(cases.values()))


def _seeds(seeds: object) -> tuple[int, ...]:
    if not isinstance(seeds, list | tuple):
        return tuple(range(_checks.integer("seeds, a count or a list,", seeds, 1, _MOST_JOBS)))
    checked = tuple(_checks.integer("each of seeds", seed, 0, 2**32 - 1) for seed in seeds)
    if not checked or len(set(checked)) < len(checked):
        raise ValueError(f"seeds must be a count, or a list with no repeats; got {seeds!r:.80}")
    return checked


def _blocks(data: dict[str, Any]) -> list[dict[str, Any]]:
    """The ``[[tasks]]``, each over the task keys of the top level."""
    shared = {key: value for key, value in data.items() if key in _TASK_KEYS}
    tasks = data.get("tasks", [{}])
    if not (isinstance(tasks, list) and tasks and all(isinstance(task, dict) for task in tasks)):
        raise ValueError("tasks must be one or more [[tasks]] tables")
    for task in tasks:
        _checks.known_keys("key of [[tasks]]", task, _TASK_KEYS)
    return [{"env_id": FEEDBACK, **shared, **task} for task in tasks]


def _names(block: dict[str, Any]) -> list[str]:
    names = block.get("algorithms", [])
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"algorithms must be a list of names; got {names!r:.80}")
    return list(dict.fromkeys(name if ":" in name else name.lower() for name in names))


def _axes(block: dict[str, Any]) -> dict[str, list[Any]]:
    """Each key's values. TOML has no null, so the text "none" stands for None."""
    axes = {}
    for key, value in block.items():
        if key == "algorithms":
            continue
        if value == []:
            raise ValueError(f"{key} must have at least one value")
        depth, inner = 0, value
        while isinstance(inner, list) and inner:
            depth, inner = depth + 1, inner[0]
        is_axis = depth >= (1 if isinstance(inner, str) else _AXIS_DEPTH.get(key, 1))
        axes[key] = [None if item == "none" else item for item in (value if is_axis else [value])]
    return axes


def _cases(block: dict[str, Any], algorithms: tuple[Algorithm, ...]) -> Iterator[Case]:
    axes = _axes(block)
    for values in itertools.product(*axes.values()):
        given = dict(zip(axes, values, strict=True))
        env_id = as_env_id(given.pop("env_id"))
        try:
            task = make_task(env_id, **given)
            for algorithm in algorithms:
                algorithm.check_fit(task)
        except ValueError as error:
            raise ValueError(f"in {_label(env_id, given)}: {error}") from error
        yield Case(env_id, given, task, algorithms)


def _label(env_id: str, given: dict[str, Any]) -> str:
    return ", ".join([env_id.removeprefix("HarqGym/"), *(f"{k}={v}" for k, v in given.items())])
