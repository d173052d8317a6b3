"""Count the slots that a benchmark's job plays, in its own process and in those that it starts.

Each process adds to a small file of its own, in a folder that an environment variable names.
"""

import mmap
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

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


@contextmanager
def monitoring() -> Iterator[None]:
    """Mark play that only draws a learning curve. Nothing may be learned or chosen from it.

    It does not count toward ``total_slots``, and a sweep reports it as ``monitored_slots``.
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
        yield lambda: Played(*(_total(folder) - start).tolist())
    finally:
        running = before
        _counts.cache_clear()
        del os.environ[_VARIABLE]
        os.environ.update({_VARIABLE: variable} if variable else {})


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
