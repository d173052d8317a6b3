"""Carry a user's environment to the workers, which have not registered it."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import cloudpickle
import gymnasium as gym

from harq_gym._storage import digest
from harq_gym.benchmark._sweeps.user_code import UserCode
from harq_gym.core.lookup import native_ids, spelled_out
from harq_gym.core.own_meter import metered_spec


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
        """Let ``gym.make`` find the environment inside the block, and meter its steps."""
        with ExitStack() as stack:
            stack.callback(gym.registry.update, dict(gym.registry))
            for code in self.modules:
                stack.enter_context(code.opened())
            stack.enter_context(metered_spec(self.spec, [code.module for code in self.modules]))
            yield
