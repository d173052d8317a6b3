"""Have a user's environment tell the meter of its steps, in this process and in its children.

The `step` of its class is replaced. A wrapper would show among a model's own, and would miss an
environment that is built from its class, or that a child process registers anew.
"""

import importlib
import inspect
import pickle
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial, partialmethod
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, load_env_creator
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from harq_gym.core import meter

#: For each class whose `step` was replaced, its own, or None if it inherits one.
_plain_steps: dict[type[Any], Any] = {}


@contextmanager
def metered_spec(pickled_spec: bytes, modules: Sequence[str]) -> Iterator[None]:
    """Register an environment, and meter it inside the block. `modules` hold its code."""
    _register(pickle.loads(pickled_spec))
    try:
        with meter.in_children(partial(_register_in_child, pickled_spec, modules), "environment"):
            yield
    finally:
        while _plain_steps:
            kind, step = _plain_steps.popitem()
            del kind.step
            if step is not None:
                kind.step = step


def _register_in_child(pickled_spec: bytes, modules: Sequence[str]) -> None:
    with warnings.catch_warnings():  # The user's script may have registered it already.
        warnings.filterwarnings("ignore", ".*Overriding environment")
        for module in modules:
            importlib.import_module(module)
    carried = pickle.loads(pickled_spec)
    # A script's class is carried by value, and a worker could not pickle that copy in an answer.
    _register(gym.registry.get(carried.id, carried))


def _register(spec: EnvSpec) -> None:
    for name in ("entry_point", "vector_entry_point"):
        if entry := getattr(spec, name):
            setattr(spec, name, _MeteredEntry(entry))
    gym.registry[spec.id] = spec
    single = spec.entry_point
    if isinstance(single, _MeteredEntry) and not isinstance(single.__wrapped__, type):
        # Learn its class now, since the job's own modules may register the id anew.
        with suppress(Exception):  # It may need the task's keywords.
            single(**spec.kwargs).close()


class _MeteredEntry:
    """An entry point. If it is a function, only a call shows which class it makes."""

    def __init__(self, entry: Any) -> None:
        self.__wrapped__ = load_env_creator(entry) if isinstance(entry, str) else entry
        if hasattr(self.__wrapped__, "metadata"):
            self.metadata = self.__wrapped__.metadata
        if isinstance(self.__wrapped__, type):
            _meter_class(self.__wrapped__)

    def __call__(self, **keywords: Any) -> Any:
        env = self.__wrapped__(**keywords)
        _meter_class(type(env.unwrapped))
        return env


def _meter_class(kind: type[Any]) -> None:
    """A class that travelled by value has a twin in its module, which a job may import."""
    twin = getattr(sys.modules.get(kind.__module__), kind.__name__, None)
    for each in (kind, twin):
        if isinstance(each, type) and issubclass(each, gym.Env | VectorEnv):
            _replace_step(each)


def _replace_step(kind: Any) -> None:
    if issubclass(kind, SyncVectorEnv | AsyncVectorEnv):  # Their links are counted.
        return
    step = inspect.getattr_static(kind, "step")
    if getattr(step, "func", None) is not _metered_step:
        _plain_steps[kind] = vars(kind).get("step")
        kind.step = partialmethod(_metered_step, step)


def _metered_step(env: Any, step: Callable[[Any, Any], Any], action: Any) -> Any:
    if not meter.running:
        return step(env, action)
    before = meter.counted_here()
    outcome = step(env, action)
    if meter.counted_here() == before:  # Otherwise it is built on links that count themselves.
        meter.count(getattr(env, "num_envs", 1))
    return outcome
