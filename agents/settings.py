"""The learners' settings, which are data in ``settings.toml``."""

import math
import tomllib
from collections.abc import Mapping
from importlib import import_module, resources
from importlib.util import find_spec
from typing import Any

import gymnasium as gym

from harq_gym import _checks, _extras, limits
from harq_gym.agents.learning import learning
from harq_gym.core.lookup import DEFAULT_ID, find_task
from harq_gym.core.playing import playing
from harq_gym.core.task import BaseTask

#: PPO whose policy remembers its past observations.
PPO_MEMORY = "ppo-memory"
#: Our own learners, which have the aids of `harq_gym.agents.aids`.
ALGORITHMS = ("tabular", "ppo", "dqn", "a2c", "sac", PPO_MEMORY)
#: The usual baseline of safe RL, which has none of them.
PPO_LAGRANGIAN = "ppo-lagrangian"
#: What `train` takes as `algo`.
TRAINABLE = (*ALGORITHMS, PPO_LAGRANGIAN)
#: Its default lengths, as shares of an evaluation's, which is shorter on a slow environment.
_LAGRANGIAN_SHARES = {"slots": 1 / 4, "curve_slots": 1 / 80}
#: The least that it takes, to have a rollout of random actions and one to learn from.
_LEAST_LAGRANGIAN_SLOTS = 100
_FRACTIONS = (
    "price_step",
    "price_warmup",
    "memory",
    "final_exploration",
    "gamma",
    "gae_lambda",
    "tau",
    "end_share",
)
#: Of ``total_slots``, the share that is kept for calibration.
_CALIBRATION_SHARE = 0.2
#: The trials that this share pays for.
_CALIBRATION_TRIALS = 10
#: The settings that shrink with ``total_slots``, and how far.
_LEAST = {"links": 4, "batch_size": 64, "learning_starts": 200, "target_update_interval": 100}
#: Each link keeps its draw from the ranges, so a short run still has this many, if it can.
_LEAST_DRAWS = 128
_LEAST_SLOTS_OF_A_DRAW = 1000
_STEPS_PER_UPDATE = ("steps_per_update", "n_steps", "train_freq")


def default_settings(algo: str, env_id: str | None = None) -> dict[str, Any]:
    """Return a new copy of a learner's defaults, on `env_id` or else on the feedback ids.

    >>> default_settings("ppo")["links"]
    512
    """
    return _defaults(algo, find_task(env_id) if env_id else None)


def _defaults(algo: str, task: BaseTask | None) -> dict[str, Any]:
    algo = _checks.choice("algo", algo, TRAINABLE)
    tables = tomllib.loads(
        resources.files("harq_gym.agents").joinpath("settings.toml").read_text("utf-8")
    )
    if algo == PPO_LAGRANGIAN:  # A family has no say in it.
        task = task or find_task(DEFAULT_ID)
        slots = playing(task).evaluation_slots(task)
        lengths = {name: round(share * slots) for name, share in _LAGRANGIAN_SHARES.items()}
        return {**lengths, **tables[algo]}
    own = learning(task).learner_settings(algo, task) if task else {}
    return {**tables["common"], **tables[algo], **own}


def resolve(
    algo: str, overrides: Mapping[str, Any] | None, task: BaseTask | None = None
) -> dict[str, Any]:
    """Return the defaults on `task` with checked `overrides`, which may include ``total_slots``."""
    settings = _defaults(algo, task)
    overrides = overrides or {}
    _checks.known_keys(f"{algo} setting", overrides, [*settings, "total_slots"])
    given = _checked(overrides, settings)
    if algo == PPO_LAGRANGIAN:
        return _lagrangian_settings(settings, given)
    if "total_slots" not in given:
        return settings | given
    return _within_total(settings, given, task is not None and task.has_ranges)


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


def _within_total(
    defaults: dict[str, Any], given: dict[str, Any], has_ranges: bool
) -> dict[str, Any]:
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
    if has_ranges:
        draws = min(_LEAST_DRAWS, learning // _LEAST_SLOTS_OF_A_DRAW, defaults["links"])
        scaled["links"] = max(scaled["links"], draws)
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


def _lagrangian_settings(defaults: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """It has no calibration and never passes its ``slots``, so those may be all of the total."""
    total = given.get("total_slots")
    settings = defaults | {"slots": total or defaults["slots"]} | given
    _checks.integer("slots", settings["slots"], _LEAST_LAGRANGIAN_SLOTS, total or math.inf)
    return settings


def check_installed(algo: str) -> None:
    """Refuse a learner whose libraries are missing, without the seconds that importing takes."""
    if algo != "tabular" and not all(map(find_spec, ("torch", "stable_baselines3"))):
        with _extras.needs("train", f"Training {algo}"):
            import_module("stable_baselines3")


def check_fit(algo: str, task: BaseTask) -> None:
    """Refuse a learner that cannot play `task`."""
    space = task.action_space()
    if algo == "sac" and not isinstance(space, gym.spaces.Box):
        raise ValueError(
            "algo 'sac' needs HarqGym/PowerContinuous-v0 or another task with continuous actions, "
            f"not {task.env_id}"
        )
    if algo == "dqn" and not isinstance(space, gym.spaces.Discrete):
        raise ValueError(f"algo {algo!r} needs discrete actions, which {task.env_id} does not have")
    if algo == "tabular" and (reason := learning(task).why_no_table(task)):
        raise ValueError(f"algo 'tabular' cannot play this task: {reason}")
    if algo == PPO_LAGRANGIAN and not _is_discrete_or_bounded(space):
        raise ValueError(f"algo {algo!r} needs discrete or bounded actions; got {space}")
    if space.shape is None:
        raise ValueError(f"the learners need actions that are an array or a number; got {space}")


def _is_discrete_or_bounded(space: gym.Space[Any]) -> bool:
    if isinstance(space, gym.spaces.Box):
        return space.is_bounded()
    return isinstance(space, gym.spaces.Discrete | gym.spaces.MultiDiscrete)
