"""Give a user's code the same conditions in every worker."""

import importlib.abc
import importlib.util
import multiprocessing
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from types import ModuleType

from harq_gym.benchmark._global_state import seed_globally


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generators now, and torch's as soon as the block imports it."""
    seed_globally(seed)
    finder = _TorchSeeder(seed)
    sys.meta_path.insert(0, finder)
    try:
        yield
    finally:
        sys.meta_path.remove(finder)


@contextmanager
def subprocesses_allowed() -> Iterator[None]:
    """Dask's workers are daemons, which Python does not let start a `SubprocVecEnv`."""
    process = multiprocessing.current_process()
    was, process.daemon = process.daemon, False
    try:
        yield
    finally:
        process.daemon = was


class _TorchSeeder(importlib.abc.MetaPathFinder):
    """Importing torch only to seed it would cost seconds in every worker."""

    def __init__(self, seed: int) -> None:
        self._seed, self._searching = seed, False

    def find_spec(
        self, fullname: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if fullname != "torch" or self._searching:
            return None
        self._searching = True  # The search below asks every finder, and so this one again.
        try:
            spec = importlib.util.find_spec(fullname)
        finally:
            self._searching = False
        if spec and spec.loader:
            execute = spec.loader.exec_module

            def execute_and_seed(module: ModuleType) -> None:
                execute(module)
                if module.__name__ == fullname:
                    module.manual_seed(self._seed)

            spec.loader.exec_module = execute_and_seed  # type: ignore[method-assign]
        return spec
