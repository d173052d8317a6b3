"""Compile the simulator's loops with Numba, and keep the machine code on disk."""

import hashlib
import logging
import pickle
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar

import numba
from llvmlite.binding import get_host_cpu_name
from numba.extending import register_jitable

from harq_gym._version import __version__

Arguments = ParamSpec("Arguments")
Function = TypeVar("Function", bound=Callable[..., Any])

#: The loops allocate nothing, so they go without Numba's runtime and its reference counts.
#: There is no ``fastmath``, which would change a seed's results.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}
#: What Numba raises if it has no folder to write in, or cannot read or write a file there.
_CACHE_ERRORS = (RuntimeError, OSError, EOFError, pickle.UnpicklingError)
_PACKAGE = Path(__file__).parents[3]
#: Compiled code takes functions and constants from these folders.
_SOURCES = ("envs/downlink", "phy")
_FINGERPRINT_LENGTH = 16


def compiled(function: Function) -> Function:
    """Let a `Loop` call this function. It is compiled as a part of that loop."""
    register_jitable(forceinline=True, **_OPTIONS)(function)
    return function


class Loop(Generic[Arguments]):
    """A function that is compiled for the types of its first call to `run`.

    Later calls must have the same types. Nothing checks that, since the check would take as long
    as all the rest of one link's step.
    """

    def __init__(self, function: Callable[Arguments, None]) -> None:
        self._function = function
        self.run: Callable[Arguments, None] = self._compile_and_run

    def __reduce__(self) -> tuple[Any, ...]:
        return Loop, (self._function,)

    def _compile_and_run(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        if numba.config.DISABLE_JIT:
            self.run = self._function
        else:
            types = tuple(numba.typeof(argument) for argument in args)
            self.run = _dispatcher(self._function, types).get_overload(types)
        self.run(*args, **kwargs)


@cache
def _dispatcher(function: Any, types: tuple[Any, ...]) -> Any:
    """Numba's wrapper of a function, with its machine code for these types."""
    try:
        return numba.njit([types], cache=True, **_OPTIONS)(_named_for_cache(function, types))
    except _CACHE_ERRORS:
        _say_uncached()
        return numba.njit([types], **_OPTIONS)(function)


def _named_for_cache(function: Any, types: tuple[Any, ...]) -> Any:
    """A copy of a function, whose name holds all that decides its machine code.

    Numba names the cache's files after the function. By itself it would miss a change to a called
    function in another file, or to bounds checks. And two processes that write different code
    under one name at once can each be given the other's.
    """
    terms = (
        _sources(),
        str(types),
        __version__,
        numba.__version__,
        numba.config.BOUNDSCHECK,
        get_host_cpu_name(),
    )
    fingerprint = hashlib.sha256(repr(terms).encode()).hexdigest()[:_FINGERPRINT_LENGTH]
    copy = type(function)(function.__code__, function.__globals__)
    copy.__qualname__ = f"{function.__name__}_{fingerprint}"
    return copy


@cache
def _sources() -> str:
    """A digest of the files that compiled code comes from."""
    paths = sorted(path for folder in _SOURCES for path in (_PACKAGE / folder).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


@cache
def _say_uncached() -> None:
    """Say it once. It is no warning, which a job would store beside its result."""
    logging.getLogger("harq_gym").warning(
        "the downlink's cache of compiled code cannot be used, so each process compiles for a few "
        "seconds; set NUMBA_CACHE_DIR to an empty folder that you can write to"
    )
