"""Tell by their classes which of a model's wrappers can change what it sees or does."""

from typing import Any

import gymnasium as gym
from gymnasium import wrappers
from stable_baselines3.common import vec_env
from stable_baselines3.common.monitor import Monitor

from harq_gym.sb3 import VecBudget
from harq_gym.wrappers import Budget

#: These change neither observations nor actions, unless they change a space too.
_HARMLESS = (
    *(gym.Wrapper, gym.RewardWrapper, Budget, Monitor, wrappers.NormalizeReward),
    *(wrappers.TimeLimit, wrappers.OrderEnforcing, wrappers.PassiveEnvChecker, wrappers.Autoreset),
    *(wrappers.RecordEpisodeStatistics, wrappers.RecordVideo),
    *(wrappers.RenderCollection, wrappers.HumanRendering),
    *(wrappers.FlattenObservation, wrappers.ClipAction, wrappers.RescaleAction),
    *(VecBudget, vec_env.VecMonitor, vec_env.VecCheckNan, vec_env.VecVideoRecorder),
)
_CHANGING = (gym.ObservationWrapper, gym.ActionWrapper, wrappers.FrameStackObservation)
_PLAYING = ("step", "reset", "step_async", "step_wait", "observation", "action")


def is_harmless(wrapper: object) -> bool:
    """Whether it is of a harmless class, or of a subclass that plays as that does."""
    own = type(wrapper)
    return any(
        issubclass(own, kind)
        and all(getattr(own, name, None) is getattr(kind, name, None) for name in _PLAYING)
        for kind in _HARMLESS
    )


def is_stock(wrapper: object) -> bool:
    """Whether it is of a harmless class itself, and so holds nothing of the user's."""
    return type(wrapper) in _HARMLESS


def harmless_names() -> set[str]:
    """For messages alone."""
    return {kind.__name__ for kind in _HARMLESS}


class _ByBehaviour(type):
    """``VecEnv.env_is_wrapped`` calls ``isinstance``, in the worker that holds the wrappers."""

    def __instancecheck__(cls, wrapper: object) -> bool:
        kinds = _CHANGING if cls is Changing else gym.Wrapper
        return isinstance(wrapper, kinds) and not is_harmless(wrapper)


class Doubtful(gym.Wrapper[Any, Any, Any, Any], metaclass=_ByBehaviour):
    """Stands for any wrapper that is not known to be harmless."""


class Changing(gym.Wrapper[Any, Any, Any, Any], metaclass=_ByBehaviour):
    """Stands for any wrapper that changes observations or actions."""
