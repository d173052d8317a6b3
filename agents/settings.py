"""The learners' settings, which are data in ``settings.toml``."""

import math
import tomllib
from collections.abc import Mapping
from importlib import import_module, resources
from importlib.util import find_spec
from typing import Any

from harq_gym import _checks, _extras, limits
from harq_gym.agents._action_values import GRID_SIZE
from harq_gym.task import Task

ALGORITHMS = ("tabular", "ppo", "dqn", "a2c", "sac")
_FRACTIONS = (
    "price_step",
    "price_warmup",
    "memory",
    "final_exploration",
    "gamma",
    "gae_lambda",
    "tau",
)


def default_settings(algo: str) -> dict[str, Any]:
    """Return a new copy of a learner's defaults.

    >>> default_settings("ppo")["links"]
    512
    """
    tables = tomllib.loads(
        resources.files("harq_gym.agents").joinpath("settings.toml").read_text("utf-8")
    )
    return {**tables["common"], **tables[_checks.choice("algo", algo, ALGORITHMS)]}


def resolve(algo: str, overrides: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return the defaults with checked `overrides`."""
    settings = default_settings(algo)
    _checks.known_keys(f"{algo} setting", overrides or {}, settings)
    for name, value in (overrides or {}).items():
        default = settings[name]
        if isinstance(default, bool):
            if not isinstance(value, bool):
                raise ValueError(f"{name} must be true or false; got {value!r}")
        elif isinstance(default, int):
            value = _checks.integer(name, value, 1, limits.MAX_LINKS if name == "links" else 1e12)
        elif isinstance(default, list):
            if not isinstance(value, list | tuple):
                raise ValueError(f"{name} must be a list of layer widths; got {value!r}")
            value = [_checks.integer(name, width, 1, 4096) for width in value]
        else:
            value = _checks.number(name, value, 0, 1 if name in _FRACTIONS else 1e6)
        settings[name] = value
    return settings


def check_installed(algo: str) -> None:
    """Refuse a learner whose libraries are missing, without the seconds that importing takes."""
    if algo != "tabular" and not all(map(find_spec, ("torch", "stable_baselines3"))):
        with _extras.needs("train", f"Training {algo}"):
            import_module("stable_baselines3")


def check_fit(algo: str, task: Task) -> None:
    """Refuse a learner that cannot play `task`."""
    if algo == "sac" and task.actions.discrete:
        raise ValueError(f"algo 'sac' needs HarqGym/PowerContinuous-v0, not {task.env_id}")
    if algo == "dqn" and not task.actions.discrete:
        raise ValueError(f"algo {algo!r} needs discrete actions, which {task.env_id} does not have")
    cells = math.prod(size or math.inf for size in task.observer.sizes)
    choices = task.levels if task.actions.discrete else GRID_SIZE
    if algo == "tabular" and cells * choices > limits.MAX_TABLE_SIZE:
        raise ValueError(
            f"algo 'tabular' needs quantized observations, and at most {limits.MAX_TABLE_SIZE:,} "
            f"pairs of observation and action; this task has bins {task.observer.sizes}"
        )
