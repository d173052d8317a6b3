"""The few operations that differ between one link and a batch.

The dynamics are written once against these. One link runs on Python floats, which are many times
faster than NumPy scalars, and a batch runs on arrays.
"""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from harq_gym._types import Array, Floats, Ints, Values


class Single:
    """One link, held in Python numbers."""

    links = 1
    block = 256  # slots drawn at a time

    @staticmethod
    def constant(value: Values) -> Values:
        return value

    full = constant

    @staticmethod
    def table(values: Array) -> Values:
        return values.tolist()

    @staticmethod
    def where(condition: Values, yes: Values, no: Values) -> Values:
        return yes if condition else no

    @staticmethod
    def maximum(a: Values, b: Values) -> Values:
        return a if a > b else b

    @staticmethod
    def native(value: Values) -> Values:
        """Turn the result of a NumPy function back into this backend's type."""
        return value.item() if isinstance(value, np.generic) else value

    @staticmethod
    def rows(block: Array) -> Values:
        return block[:, 0].tolist()

    @staticmethod
    def quantizer(edges: Floats) -> Callable[[Values], Values]:
        return partial(bisect_right, edges.tolist())

    @staticmethod
    def stack(entries: Sequence[Values], dtype: Any) -> Array:
        return np.array(entries, dtype)


class Batch:
    """Many links, held in arrays with one entry each."""

    def __init__(self, links: int) -> None:
        self.links = links
        self.block = max(1, min(256, 16_384 // links))

    # NumPy takes a zero-dimensional array faster than a Python number.
    constant = staticmethod(np.asarray)
    table = staticmethod(np.ascontiguousarray)
    where = staticmethod(np.where)
    maximum = staticmethod(np.maximum)
    native = staticmethod(np.asarray)
    rows = staticmethod(list)

    def full(self, value: Values) -> Array:
        return np.full(self.links, value)

    def quantizer(self, edges: Floats) -> Callable[[Values], Values]:
        if self.links > 128 and (fast := BitQuantizer.fit(edges)):
            return fast
        return partial(edges.searchsorted, side="right")

    def stack(self, entries: Sequence[Values], dtype: Any) -> Array:
        stacked = np.empty((self.links, len(entries)), dtype)
        for column, entry in enumerate(entries):
            stacked[:, column] = entry
        return stacked


class BitQuantizer:
    """``searchsorted(edges, x, "right")`` for non-negative x, exactly and without a search.

    Non-negative floats sort like their bit patterns. The leading bits pick a cell that holds at
    most one edge, and one comparison settles which side of it x is on.
    """

    def __init__(self, edges: Floats, shift: int) -> None:
        cells = edges.view(np.int64) >> shift
        self._shift = np.asarray(shift)
        self._first = np.asarray(cells[0])
        self._below = cells.searchsorted(np.arange(cells[0], cells[-1] + 1))
        self._edges = edges

    @classmethod
    def fit(cls, edges: Floats) -> "BitQuantizer | None":
        """Return a quantizer, or None if the edges are too close for a small table."""
        for shift in range(52, 30, -1):
            cells = edges.view(np.int64) >> shift
            if not len(cells) or cells[-1] - cells[0] > 2**18:
                break
            if np.all(np.diff(cells) > 0):
                return cls(edges, shift)
        return None

    def __call__(self, values: Floats) -> Ints:
        cells = values.view(np.int64) >> self._shift
        cells -= self._first
        bins: Ints = self._below.take(cells, mode="clip")
        bins += values >= self._edges.take(bins, mode="clip")
        return bins


Backend = Single | Batch
