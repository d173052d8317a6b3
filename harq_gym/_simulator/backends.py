"""The few operations that differ between one link and a batch.

The dynamics are written once against these. One link runs on Python floats, which are many times
faster than NumPy scalars, and a batch runs on arrays.
"""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import partial
from operator import getitem
from typing import Any, Protocol

import numpy as np

from harq_gym._types import Array, Floats, Ints, Values

#: From a value to an index, and from that index to what is shown.
Quantizer = tuple[Callable[[Values], Values], Callable[[Values], Values]]


class Backend(Protocol):
    """How the state of `links` links is held. Gains are drawn `block` slots at a time."""

    links: int
    block: int
    where: Callable[[Values, Values, Values], Values]
    maximum: Callable[[Values, Values], Values]
    #: A number that all links share.
    constant: Callable[[Values], Values]
    #: The result of a NumPy function, in this backend's own type.
    native: Callable[[Values], Values]
    #: A (slots, links) array as a list of slots.
    rows: Callable[[Array], Values]

    def full(self, value: Values) -> Values:
        """The same value for each link."""

    def table(self, values: Array) -> Callable[[Values], Values]:
        """A function that looks up each link's index in the flattened `values`."""

    def quantizer(self, edges: Floats, shown: Array) -> Quantizer:
        """Two functions that together give ``shown[number of edges at or below the value]``."""

    def stack(self, entries: Sequence[Values], dtype: Any) -> Array:
        """A new observation."""


def _same(value: Values) -> Values:
    return value


def _where(condition: Values, yes: Values, no: Values) -> Values:
    return yes if condition else no


def _maximum(a: Values, b: Values) -> Values:
    return a if a > b else b


def _as_python(value: Values) -> Values:
    return value.item() if isinstance(value, np.generic | np.ndarray) else value


def _as_list(values: Array) -> Values:
    return values.ravel().tolist()


class Single(Backend):
    """One link, held in Python numbers."""

    def __init__(self) -> None:
        self.links, self.block = 1, 256
        self.where, self.maximum, self.constant, self.native = _where, _maximum, _same, _as_python
        self.rows = _as_list

    def full(self, value: Values) -> Values:
        return value

    def table(self, values: Array) -> Callable[[Values], Values]:
        return partial(getitem, _as_list(values))

    def quantizer(self, edges: Floats, shown: Array) -> Quantizer:
        return partial(bisect_right, edges.tolist()), self.table(shown)

    def stack(self, entries: Sequence[Values], dtype: Any) -> Array:
        return np.array(entries, dtype)


class Batch(Backend):
    """Many links, held in arrays with one entry each."""

    def __init__(self, links: int) -> None:
        self.links, self.block = links, max(1, min(256, 16_384 // links))
        self.where, self.maximum, self.rows = np.where, np.maximum, list
        # NumPy takes a zero-dimensional array faster than a Python number.
        self.constant = self.native = np.asarray
        # glibc hands freed memory back to the system after each step, and faults it in again on
        # the next, unless it has once seen a larger block freed. This block is never touched.
        np.empty(min(256 * links, 30_000_000), dtype=np.uint8)

    def full(self, value: Values) -> Array:
        return np.full(self.links, value)

    def table(self, values: Array) -> Callable[[Values], Values]:
        return values.ravel().take

    def quantizer(self, edges: Floats, shown: Array) -> Quantizer:
        if self.links > 128 and (fast := BitQuantizer.fit(edges)):
            return fast, partial(shown[fast.bins].take, mode="clip")
        return partial(edges.searchsorted, side="right"), self.table(shown)

    def stack(self, entries: Sequence[Values], dtype: Any) -> Array:
        stacked = np.empty((self.links, len(entries)), dtype)
        for column, entry in enumerate(entries):
            stacked[:, column] = entry
        return stacked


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
