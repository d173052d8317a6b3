"""Carry a user's environment to the workers, which have not registered it."""

from __future__ import annotations

import inspect
import pickle
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle
import gymnasium as gym
from gymnasium.envs.registration import load_env_creator
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from harq_gym._storage import digest
from harq_gym.benchmark._sweeps.user_code import UserCode
from harq_gym.core import meter
from harq_gym.core.lookup import native_ids, spelled_out


@dataclass(frozen=True)
class OwnEnv:
    """An environment's registration, and the local modules that hold its code.

    Attributes:
        fingerprint: Changes with that code and with the registered keywords, so that stored jobs
            of another environment under the same id are not reused.
    """

    spec: bytes = field(repr=False)
    modules: tuple[UserCode, ...]
    fingerprint: str

    @classmethod
    def of(cls, env_id: str, folders: Sequence[Path]) -> OwnEnv | None:
        """Pack a registered id, or return None for one of the package's."""
        if spelled_out(env_id, {})[0] in native_ids():
            return None
        named, _, name = env_id.rpartition(":")
        spec = gym.spec(name)
        modules, sources = {named}, []
        for entry in (spec.entry_point, spec.vector_entry_point):
            if isinstance(entry, str):
                modules.add(entry.partition(":")[0])
            elif entry is not None:
                modules.add(getattr(entry, "__module__", ""))
                with suppress(OSError, TypeError):  # A class typed at a prompt has no source.
                    sources.append(inspect.getsource(entry))
        # What a script defines is pickled by value.
        packed = [
            UserCode.pack(f"{m}:__name__", folders) for m in sorted(modules - {"", "__main__"})
        ]
        code = [each.fingerprint() for each in packed]
        fingerprint = digest([code, sources, repr(spec.kwargs), spec.max_episode_steps])
        return cls(cloudpickle.dumps(spec), tuple(packed), fingerprint)

    @contextmanager
    def registered(self) -> Iterator[None]:
        """Let ``gym.make`` find the environment inside the block."""
        with ExitStack() as stack:
            stack.callback(gym.registry.update, dict(gym.registry))
            for code in self.modules:
                stack.enter_context(code.opened())
            spec = pickle.loads(self.spec)
            for name in ("entry_point", "vector_entry_point"):
                if entry := getattr(spec, name):
                    setattr(spec, name, _MeteredEntry(entry))
            gym.registry[spec.id] = spec
            yield


class _MeteredEntry:
    """An entry point whose environments tell the meter of each step."""

    def __init__(self, entry: Any) -> None:
        self.__wrapped__ = load_env_creator(entry) if isinstance(entry, str) else entry
        self.metadata = getattr(self.__wrapped__, "metadata", {})

    def __call__(self, **keywords: Any) -> Any:
        env = self.__wrapped__(**keywords)
        # A wrapper would show among a model's own, so the step is replaced on the instance.
        inner: Any = env.unwrapped
        if not isinstance(inner, SyncVectorEnv | AsyncVectorEnv):  # Their links are counted.
            vars(inner)["step"] = partial(_metered_step, inner)
        return env


def _metered_step(env: Any, action: Any) -> Any:
    if meter.running:
        meter.count(getattr(env, "num_envs", 1))
    return type(env).step(env, action)
