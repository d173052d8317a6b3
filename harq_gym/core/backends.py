"""The few operations that differ between one link and a batch.

The dynamics are written once against these, and are typed for a batch. One link runs the same
code on Python numbers, which are many times faster than NumPy scalars.
"""

import math
import operator
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Protocol, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from harq_gym._types import Array, Bools, Floats, Ints

T = TypeVar("T", bound=np.generic)
T_co = TypeVar("T_co", bound=np.generic, covariant=True)
#: Above this many links, a few more Python calls cost less than the slower NumPy operations.
_FEW_LINKS = 128
_NUMPY_TYPES = (np.generic, np.ndarray)


class Lookup(Protocol[T_co]):
    """A flat table, in which each link looks up its own index."""

    def __getitem__(self, index: Ints, /) -> NDArray[T_co]: ...


class _Where(Protocol):
    def __call__(self, condition: Bools, yes: NDArray[T], no: NDArray[T], /) -> NDArray[T]: ...


class _Pairwise(Protocol):
    def __call__(self, a: NDArray[T], b: NDArray[T], /) -> NDArray[T]: ...


class _Native(Protocol):
    def __call__(self, value: NDArray[T], /) -> NDArray[T]: ...


class Backend(ABC):
    """How the links' state is held.

    Attributes:
        links: The number of independent channels.
        groups: How many copies of them are played.
        block: How many slots of them are drawn at a time.
        native: Turns the result of a NumPy function into this backend's own type.
        rows: Turns a (slots, links) array into a list of slots.
        stack: Turns entries into a new observation of the given type.
    """

    links: int
    groups: int = 1
    block: int
    where: _Where
    maximum: _Pairwise
    minimum: _Pairwise
    log2: Callable[[Floats], Floats]
    negate: Callable[[Bools], Bools]
    native: _Native
    rows: Callable[[Floats], list[Floats]]
    stack: Callable[[Sequence[Array], np.dtype[Any]], Array]

    def real(self, value: float) -> Floats:
        """A number that all links share. NumPy takes a 0-d array faster than a Python number."""
        return self.native(np.asarray(value, dtype=np.float64))

    def integer(self, value: int) -> Ints:
        """An integer that all links share."""
        return self.native(np.asarray(value, dtype=np.int64))

    @abstractmethod
    def full(self, value: float, dtype: type[T]) -> NDArray[T]:
        """The same value for each link."""

    @abstractmethod
    def table(self, values: NDArray[T]) -> Lookup[T]:
        """`values`, flattened."""

    @abstractmethod
    def quantizer(
        self, edges: Floats, shown: NDArray[T]
    ) -> tuple[Callable[[Floats], Ints], Lookup[T]]:
        """A function and a table, which give ``shown[number of edges at or below the value]``."""


def _where(condition: Any, yes: Any, no: Any) -> Any:
    return yes if condition else no


def _maximum(a: Any, b: Any) -> Any:
    return a if a > b else b


def _minimum(a: Any, b: Any) -> Any:
    return a if a < b else b


def _as_python(value: Any) -> Any:
    return value.item() if isinstance(value, _NUMPY_TYPES) else value


def _as_list(values: Array) -> Any:
    return values.ravel().tolist()


class Single(Backend):
    """One link, held in Python numbers that stand in for arrays."""

    def __init__(self) -> None:
        self.links = 1
        self.block = 256
        self.where = _where
        self.maximum = _maximum
        self.native = _as_python
        self.rows = _as_list
        self.negate = cast("Callable[[Bools], Bools]", operator.not_)
        self.stack = np.fromiter
        self.minimum = _minimum
        self.log2 = cast("Any", math.log2)

    def full(self, value: float, dtype: type[T]) -> NDArray[T]:
        return self.native(np.asarray(value, dtype=dtype))

    def table(self, values: NDArray[T]) -> Lookup[T]:
        return cast("Lookup[T]", _as_list(values))

    def quantizer(
        self, edges: Floats, shown: NDArray[T]
    ) -> tuple[Callable[[Floats], Ints], Lookup[T]]:
        find = cast("Callable[[Floats], Ints]", partial(bisect_right, edges.tolist()))
        return find, self.table(shown)


class Batch(Backend):
    """Many links, held in arrays with one entry each.

    With `groups`, the arrays have shape (groups, links), and every group meets the same channels.
    """

    def __init__(self, links: int, groups: int | None = None) -> None:
        self.links = links
        self.block = max(1, min(256, 16_384 // links))
        self.groups = groups or 1
        self._many = links * (groups or 1) > _FEW_LINKS
        self._shape = (links,) if groups is None else (groups, links)
        self.where = np.where
        self.maximum = np.maximum
        self.negate = np.logical_not
        self.minimum = np.minimum
        self.log2 = np.log2
        self.native = np.asarray
        self.rows = list
        self.stack = self._stack
        keep_freed_memory(256 * links * (groups or 1))

    def full(self, value: float, dtype: type[T]) -> NDArray[T]:
        return np.full(self._shape, value, dtype)

    def table(self, values: NDArray[T]) -> Lookup[T]:
        return _Taken(values.ravel()) if self._many else values.ravel()

    def quantizer(
        self, edges: Floats, shown: NDArray[T]
    ) -> tuple[Callable[[Floats], Ints], Lookup[T]]:
        if self._many and (fast := BitQuantizer.fit(edges)):
            return fast, self.table(shown[fast.bins])
        find = cast("Callable[[Floats], Ints]", partial(edges.searchsorted, side="right"))
        return find, self.table(shown)

    def _stack(self, entries: Sequence[Array], dtype: np.dtype[Any]) -> Array:
        stacked = np.empty((self.links, len(entries)), dtype)
        for column, entry in enumerate(entries):
            stacked[:, column] = entry
        return stacked


@dataclass(frozen=True)
class _Taken(Generic[T]):
    """A table that is read with `take`. Indices past its end give its last entry."""

    values: NDArray[T]

    def __getitem__(self, index: Ints, /) -> NDArray[T]:
        return self.values.take(index, mode="clip")


def keep_freed_memory(size: int) -> None:
    """Stop glibc from returning each step's arrays to the system and faulting them in again.

    It keeps freed memory once it has seen a larger block freed, up to 32 MB.
    """
    np.empty(min(size, 30_000_000), dtype=np.uint8)


class BitQuantizer:
    """``searchsorted(edges, x, "right")`` for non-negative x, exactly and without a search.

    Non-negative floats sort like their bit patterns. The leading bits pick a cell that holds at
    most one edge. Adding that edge's distance from the cell's end carries x into the next cell
    just when it is at or above the edge.

    Attributes:
        bins: The answer for each cell that a call returns. Later cells have the last answer.
    """

    def __init__(self, edges: Floats, shift: int) -> None:
        bits = edges.view(np.int64)
        cells = bits >> shift
        self._shift = np.asarray(shift)
        self._carries = np.zeros(cells[-1] + 2, dtype=np.int64)
        self._carries[cells] = ((cells + 1) << shift) - bits
        self.bins: Ints = np.cumsum(self._carries > 0) - (self._carries > 0)

    @classmethod
    def fit(cls, edges: Floats) -> "BitQuantizer | None":
        """Return a quantizer, or None if the edges are too close for a table of a few MB."""
        for shift in range(52, 42, -1):
            if len(edges) and np.all(np.diff(edges.view(np.int64) >> shift) > 0):
                return cls(edges, shift)
        return None

    def __call__(self, values: Floats) -> Ints:
        bits = values.view(np.int64)
        cells: Ints = self._carries.take(bits >> self._shift, mode="clip")
        cells += bits
        cells >>= self._shift
        return cells
