"""The learners' settings, which are data in ``settings.toml``."""

import math
import tomllib
from collections.abc import Mapping
from importlib import import_module, resources
from importlib.util import find_spec
from typing import Any

from harq_gym import _checks, _extras, limits
from harq_gym.agents.feedback._action_values import GRID_SIZE
from harq_gym.envs.feedback.task import Task

#: The learners that `train` takes as `algo`.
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
#: Of ``total_slots``, the share that is kept for calibration, and the trials that it pays for.
_CALIBRATION_SHARE, _CALIBRATION_TRIALS = 0.2, 10
#: The settings that shrink with ``total_slots``, and how far.
_LEAST = {"links": 4, "batch_size": 64, "learning_starts": 200, "target_update_interval": 100}
_STEPS_PER_UPDATE = ("steps_per_update", "n_steps", "train_freq")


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
    """Return the defaults with checked `overrides`, which may include ``total_slots``."""
    settings, overrides = default_settings(algo), overrides or {}
    _checks.known_keys(f"{algo} setting", overrides, [*settings, "total_slots"])
    given = _checked(overrides, settings)
    if "total_slots" not in given:
        return settings | given
    return _within_total(settings, given)


def _checked(overrides: Mapping[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    checked = {}
    for name, value in overrides.items():
        default = defaults.get(name)
        if name == "total_slots":
            value = _checks.integer(name, value, 1000, 1e12)
        elif isinstance(default, bool):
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
        checked[name] = value
    return checked


def _within_total(defaults: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Split ``total_slots`` between learning and calibration.

    Whatever is counted in slots or links shrinks with the run, which so keeps its updates.
    """
    total = given["total_slots"]
    trial = min(
        int(total * _CALIBRATION_SHARE) // _CALIBRATION_TRIALS, defaults["calibration_slots"]
    )
    learning = total - trial * _CALIBRATION_TRIALS
    shrink = min(learning / defaults["slots"], 1)
    scaled = {
        name: max(round(defaults[name] * shrink), least)
        for name, least in _LEAST.items()
        if name in defaults
    }
    scaled["price_updates"] = min(max(learning // 250, 1), defaults["price_updates"])
    if "steps_per_update" in defaults:
        scaled["links"] = min(max(learning // 1000, 2), defaults["links"])
    settings = defaults | scaled | {"calibration_slots": trial} | given
    steps = next(settings[name] for name in _STEPS_PER_UPDATE if name in settings)
    if "n_epochs" in settings and "batch_size" not in given:  # PPO's minibatches divide an update.
        update = steps * settings["links"]
        settings["batch_size"] = update // (8 if update >= 512 and not update % 8 else 2)
    most = learning - steps * settings["links"] + 1  # A run is rounded up to whole updates.
    if most < 1:
        raise ValueError(
            f"total_slots={total:,} is too few for one update, of {steps} steps on "
            f"{settings['links']:,} links"
        )
    if given.get("slots", 0) > most:
        raise ValueError(
            f"total_slots={total:,} leaves room for slots={most:,}, not {given['slots']:,}; "
            "give only one of them"
        )
    return settings | {"slots": given.get("slots", most)}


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
