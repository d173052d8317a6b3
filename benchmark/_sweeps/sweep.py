"""Read a sweep, and check all of it before any work starts."""

from __future__ import annotations

import itertools
import math
import tomllib
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from harq_gym import _checks
from harq_gym._ranges import written_ends
from harq_gym._storage import PathLike
from harq_gym.benchmark._sweeps.algorithms import Algorithm, recipes
from harq_gym.benchmark._sweeps.cases import Case, Sweep, label_of
from harq_gym.benchmark._sweeps.own_envs import OwnEnv
from harq_gym.benchmark._sweeps.user_lists import with_user_lists
from harq_gym.benchmark.judging import Change
from harq_gym.benchmark.recipes import NoLimitError
from harq_gym.core.lookup import DEFAULT_ID, family_of, find_task, full_id

SUITE_FOLDER = Path(__file__).parents[1] / "suites"
SUITES = tuple(sorted(path.stem for path in SUITE_FOLDER.glob("*.toml")))
_FORMAT_VERSION = 4
_MOST_BYTES, _MOST_JOBS = 1_000_000, 100_000
_TRIED_TASKS = 1000
_TEXT_KEYS = ("label", "purpose", "group", "rival", "may_choose")
_TASK_KEYS = ("env_id", "algorithms", "total_slots", "deterministic", "references", *_TEXT_KEYS)
_SWEEP_KEYS = (
    "format_version",
    "name",
    "version",
    "seeds",
    "evaluation_slots",
    "tasks",
    "settings",
)


def load_sweep(
    source: PathLike, overrides: dict[str, Any] | None = None, with_algorithms: bool = True
) -> Sweep:
    """Read a suite by name, or a TOML file.

    `overrides` replace its ``algorithms``, ``rival``, ``seeds`` and ``total_slots``. Its tasks
    alone, without `with_algorithms`, need none of the learners' libraries.
    """
    path = SUITE_FOLDER / f"{source}.toml"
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
        return _parse(_read(path), overrides or {}, path.stem, folders, with_algorithms)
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
    data: dict[str, Any],
    overrides: dict[str, Any],
    stem: str,
    folders: list[Path],
    with_algorithms: bool,
) -> Sweep:
    found = _checks.integer("format_version", data.get("format_version", 1), 1)
    if found > _FORMAT_VERSION:
        raise ValueError(
            f"format_version {found} is newer than this release reads; upgrade harq-gym"
        )
    name, seeds = data.get("name", stem), _seeds({**data, **overrides}.get("seeds", 5))
    if not isinstance(name, str) or not name.strip():
        raise ValueError(f"name must be text; got {name!r}")
    version = _checks.integer("version", data.get("version", 1), 1)
    slots = _checks.integer("evaluation_slots", data.get("evaluation_slots", 4_000_000), 100)

    is_valid = partial(_is_valid, folders=folders)
    own_blocks = [with_user_lists(block, found, is_valid) for block in _blocks(data, folders)]
    listed = dict.fromkeys(name for block in own_blocks for name in _names(block))
    replaced = {key: _listed(value) for key, value in overrides.items() if key in _TASK_KEYS}
    blocks = [{**block, **replaced} for block in own_blocks]
    settings = data.get("settings", {})
    if not isinstance(settings, dict) or not all(isinstance(s, dict) for s in settings.values()):
        raise ValueError("settings must hold one table for each algorithm, such as [settings.ppo]")
    wanted = dict.fromkeys(name for block in blocks for name in _with_rival(block))
    algorithms = {name: Algorithm.named(name, settings.get(name, {}), folders) for name in wanted}
    _checks.known_keys("algorithm under [settings]", settings, [*listed, *wanted])
    for block in blocks:
        _checks.known_keys("reference", _names(block, "references"), recipes() | listed | wanted)

    sizes = [math.prod(map(len, _axes(block).values())) * len(_names(block)) for block in blocks]
    if sum(sizes) * len(seeds) > _MOST_JOBS:
        raise ValueError(f"a sweep may have {_MOST_JOBS:,} jobs; got {sum(sizes) * len(seeds):,}")
    cases: dict[str, Case] = {}
    played: set[tuple[object, ...]] = set()  # Two spellings of a task would be ranked twice.
    for block, own in zip(blocks, own_blocks, strict=True):
        if not _names(block):
            raise ValueError("algorithms must name at least one, such as algorithms = ['tabular']")
        elsewhere = set(listed) - set(_names(own))
        elsewhere |= set(_with_rival(block)) - set(_names(block))
        playing = [algorithms[name] for name in _with_rival(block) if with_algorithms]
        for case in _cases(block, playing, elsewhere, folders):
            terms = (case.env_id, case.task, case.total_slots, case.deterministic)
            plays = {(*terms, algorithm.name) for algorithm in case.algorithms}
            if case.label() in cases or plays & played:
                raise ValueError(f"the task {case.label()} is listed twice")
            cases[case.label()] = case
            played |= plays
    if with_algorithms:
        _check_rivals(tuple(cases.values()), algorithms)
    return Sweep(name, version, seeds, slots, tuple(cases.values()), settings)


def _listed(value: object) -> object:
    """A range, a tuple or an array from Python stands for the list that a file would hold."""
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, range):
        return list(value[: _MOST_JOBS + 1])
    return list(value) if isinstance(value, Sequence) and not isinstance(value, str) else value


def _seeds(given: object) -> tuple[int, ...]:
    seeds = _listed(given)
    if not isinstance(seeds, list):
        return tuple(range(_checks.integer("seeds, a count or a list,", seeds, 1, _MOST_JOBS)))
    checked = tuple(_checks.integer("each of seeds", seed, 0, 2**32 - 1) for seed in seeds)
    if not checked or len(set(checked)) < len(checked):
        raise ValueError(f"seeds must be a count, or a list with no repeats; got {given!r:.80}")
    return checked


def _blocks(data: dict[str, Any], folders: Sequence[Path]) -> list[dict[str, Any]]:
    """The ``[[tasks]]``, each over the task keys of the top level."""
    shared = {key: value for key, value in data.items() if key not in _SWEEP_KEYS}
    tasks = data.get("tasks", [{}])
    if not (isinstance(tasks, list) and tasks and all(isinstance(task, dict) for task in tasks)):
        raise ValueError("tasks must be one or more [[tasks]] tables")
    for task in tasks:
        env_ids = {"env_id": DEFAULT_ID, **shared, **task}["env_id"]
        for env_id in env_ids if isinstance(env_ids, list) else [env_ids]:
            if keywords := family_of(full_id(env_id, folders)).keywords:
                _checks.known_keys("key", shared, (*_SWEEP_KEYS, *_TASK_KEYS, *keywords))
                _checks.known_keys("key of [[tasks]]", task, (*_TASK_KEYS, *keywords))
        for key, text in {**shared, **task}.items():
            if key in _TEXT_KEYS and not (isinstance(text, str) and text.strip()):
                raise ValueError(f"{key} must be text; got {text!r:.80}")
    return [{"env_id": DEFAULT_ID, **shared, **task} for task in tasks]


def _names(block: dict[str, Any], key: str = "algorithms") -> list[str]:
    names = block.get(key, [])
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"{key} must be a list of names; got {names!r:.80}")
    return list(dict.fromkeys(name if ":" in name else name.lower() for name in names))


def _rival(block: dict[str, Any]) -> str | None:
    if "rival" not in block:
        return None
    if not isinstance(block["rival"], str):
        raise ValueError(f"rival must be the name of one algorithm; got {block['rival']!r:.80}")
    return _names({"algorithms": block["rival"]})[0]


def _with_rival(block: dict[str, Any]) -> list[str]:
    """A block's algorithms. Its rival is run too, listed or not."""
    names = _names(block)
    rival = _rival(block)
    return [*names, rival] if rival and rival not in names else names


def _check_rivals(cases: Sequence[Case], algorithms: dict[str, Algorithm]) -> None:
    """A rival sits out a task that it cannot play, but not all of them."""
    playing = {each.name for case in cases for each in case.algorithms if each.name == case.rival}
    for case in cases:
        if case.rival and case.rival not in playing:
            try:
                case.fitted(algorithms[case.rival])
            except ValueError as cause:
                raise ValueError(f"the rival can play none of its tasks: {cause}") from None


def _axes(block: dict[str, Any]) -> dict[str, list[Any]]:
    """Each key's values. TOML has no null, so the text "none" stands for None."""
    axes, env_ids = {}, block["env_id"] if isinstance(block["env_id"], list) else [block["env_id"]]
    depths = {key: depth for id_ in env_ids for key, depth in family_of(id_).list_keywords.items()}
    for key, value in block.items():
        if key in ("algorithms", "references", *_TEXT_KEYS):
            continue
        if value == []:
            raise ValueError(f"{key} must have at least one value")
        depth, inner = 0, value
        while isinstance(inner, list) and inner:
            depth, inner = depth + 1, inner[0]
        is_name = isinstance(inner, str) and not written_ends(inner)
        is_axis = depth >= (1 if is_name else depths.get(key, 1))
        axes[key] = _with_nones(value if is_axis else [value])
    return axes


def _with_nones(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_with_nones, value))
    return None if isinstance(value, str) and value == "none" else value


def _is_valid(block: dict[str, Any], folders: Sequence[Path]) -> bool:
    """Whether a block's first tasks can be made. What they warn of is said when they are."""
    with warnings.catch_warnings(action="ignore"):
        try:
            list(itertools.islice(_cases(block, [], set(), folders), _TRIED_TASKS))
        except (ValueError, OSError):
            return False
    return True


def _cases(
    block: dict[str, Any],
    algorithms: Sequence[Algorithm],
    elsewhere: set[str],
    folders: Sequence[Path],
) -> Iterator[Case]:
    """Algorithms that the sweep lists only `elsewhere` sit out the tasks that they cannot play."""
    axes = _axes(block)
    for values in itertools.product(*axes.values()):
        given = dict(zip(axes, values, strict=True))
        env_id = full_id(given.pop("env_id"))
        short_id = env_id.removeprefix("HarqGym/")
        terms = {key: given.pop(key, None) for key in ("total_slots", "deterministic")}
        title, shown = short_id, given | {k: v for k, v in terms.items() if v is not None}
        if "label" in block:  # It stands for whatever the block's tasks have in common.
            title = block["label"] + f", {short_id}" * (len(axes["env_id"]) > 1)
            shown = {k: v for k, v in shown.items() if k in terms or len(axes[k]) > 1}
        try:
            total_slots, deterministic = _terms(**terms)
            case = Case(
                env_id,
                given,
                find_task(env_id, **given),
                title=title,
                shown=shown,
                purpose=block.get("purpose", ""),
                group=block.get("group", short_id),
                total_slots=total_slots,
                deterministic=deterministic,
                own_env=OwnEnv.of(env_id, folders),
                rival=_rival(block),
                may_choose=_may_choose(block),
                references=frozenset(_names(block, "references")),
            )
            has_own_length = None in axes.get("total_slots", [None])
            fitted = tuple(_fitted(algorithms, case, elsewhere, has_own_length))
        except ValueError as error:
            raise ValueError(f"in {label_of(title, shown)}: {error}") from error
        if fitted or not algorithms:
            yield replace(case, algorithms=fitted)


def _may_choose(block: dict[str, Any]) -> Change | None:
    if "may_choose" not in block:
        return None
    by_name = {change.name.lower(): change for change in Change}
    return by_name[_checks.choice("may_choose", block["may_choose"], by_name)]


def _terms(total_slots: object, deterministic: object) -> tuple[int | None, bool | None]:
    if not isinstance(deterministic, bool | None):
        raise ValueError(f"deterministic must be true or false; got {deterministic!r}")
    if total_slots is None:
        return None, deterministic
    return _checks.integer("total_slots", total_slots, 1), deterministic


def _fitted(
    algorithms: Sequence[Algorithm], case: Case, optional: set[str], has_own_length: bool
) -> Iterator[Algorithm]:
    """One that cannot keep to a limit sits out, if the task is also played with none."""
    for algorithm in algorithms:
        try:
            yield case.fitted(algorithm)
        except ValueError as error:
            sits_out = has_own_length and isinstance(error, NoLimitError)
            sits_out |= algorithm.name in optional
            if not sits_out or isinstance(error, _checks.UnknownSettingError):
                raise
