"""Count the slots that a benchmark's job plays, in its own process and in those that it starts.

Each process adds to a small file of its own, in a folder that an environment variable names.
"""

import mmap
import multiprocessing
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_VARIABLE = "HARQ_GYM_METER"
#: Whether environments should call `count`. Reading this is all that they pay outside a job.
running = os.path.isdir(os.environ.get(_VARIABLE, ""))
_is_monitoring = False


class Played(NamedTuple):
    """The slots that may have shaped a policy, and those that were played only to watch it."""

    slots: int
    monitored: int


def count(slots: int) -> None:
    """Take note of one step of `slots` links."""
    _counts(os.getpid())[_is_monitoring] += slots


def counted_here() -> int:
    """The slots of either kind that this process has counted."""
    return sum(_counts(os.getpid()))


@contextmanager
def monitoring() -> Iterator[None]:
    """Mark play that only draws a learning curve. Nothing may be learned or chosen from it.

    It does not count toward ``total_slots``, and a sweep reports it as ``monitored_slots``. That
    holds for all the play of a process that is started inside the block.
    """
    global _is_monitoring
    before = _is_monitoring
    _is_monitoring = True
    try:
        yield
    finally:
        _is_monitoring = before


@contextmanager
def metered() -> Iterator[Callable[[], Played]]:
    """Count inside the block, and yield a function that tells what it has played so far."""
    global running
    folder = Path(_folder(os.getpid()).name)
    before = running
    variable = os.environ.get(_VARIABLE)
    start = _total(folder)
    running = True
    os.environ[_VARIABLE] = str(folder)
    _counts.cache_clear()
    try:
        with in_children(partial(_join, str(folder)), "meter"):
            yield lambda: Played(*(_total(folder) - start).tolist())
    finally:
        running = before
        _counts.cache_clear()
        del os.environ[_VARIABLE]
        os.environ.update({_VARIABLE: variable} if variable else {})


@contextmanager
def in_children(setup: Callable[[], None], name: str) -> Iterator[None]:
    """Call `setup` first in each process that is spawned, or that a fork server starts.

    A forked process needs none, since it has its parent's memory. `multiprocessing` has no hook
    for the others, but it pickles its parent's settings for each child, and they pass them on.
    """
    settings = multiprocessing.current_process()._config  # type: ignore[attr-defined]
    key = f"harq_gym_{name}"
    before = settings.get(key)
    settings[key] = _CalledOnArrival(setup)
    try:
        yield
    finally:
        settings[key] = before


@dataclass
class _CalledOnArrival:
    setup: Callable[[], None]

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrive, (self.setup, _is_monitoring)


def _arrive(setup: Callable[[], None], is_monitoring: bool) -> _CalledOnArrival:
    global _is_monitoring
    _is_monitoring = is_monitoring
    setup()
    return _CalledOnArrival(setup)


def _join(folder: str) -> None:
    """A fork server that started before the job has not seen the variable."""
    global running
    running = True
    os.environ[_VARIABLE] = folder


@cache
def _folder(process: int) -> tempfile.TemporaryDirectory[str]:
    """One for all of a process's jobs, since a fork server keeps the first that it is told."""
    return tempfile.TemporaryDirectory(prefix="harq-gym-meter-", ignore_cleanup_errors=True)


@cache
def _counts(process: int) -> memoryview:
    zeros = np.zeros(len(Played._fields), np.int64).tobytes()
    path = Path(os.environ[_VARIABLE], str(process))
    if not path.exists():
        path.write_bytes(zeros)
    with path.open("r+b") as file:
        return memoryview(mmap.mmap(file.fileno(), len(zeros))).cast("q")


def _total(folder: Path) -> np.ndarray[tuple[int], np.dtype[np.int64]]:
    total = np.zeros(len(Played._fields), np.int64)
    for path in folder.iterdir():
        if len(counts := np.fromfile(path, np.int64)) == len(total):  # or it is being made
            total += counts
    return total
