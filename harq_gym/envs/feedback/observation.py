"""The observation: how the receiver's state is shown, and how a policy reads it back.

The edges of the gain's bins depend on the task's thresholds alone and not on its fading, so a
policy keeps its meaning when it is moved to another channel.
"""

from __future__ import annotations

import heapq
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import gymnasium as gym
import numpy as np

from harq_gym._types import Array, Floats, Ints
from harq_gym.phy.combining import Combining

#: The least deficit ξ of a packet that is not decoded yet.
LEAST_DEFICIT = 1e-100
#: The deficit of a decoded packet. It stands for 0, and can be divided by.
DECODED = 1e-200
_BELOW_ONE = 1 - 2.0**-24


class Layout(NamedTuple):
    """What a task tells its observer. `entries` has each entry's number of bins, by name."""

    entries: Mapping[str, int | None]
    fading_edges: Floats | None
    combining: Combining
    theta: float
    discrete: bool


class _Observed(Protocol):
    def observation_layout(self) -> Layout: ...


class Observer:
    """The layout of a task's observation. Read it from ``task.observer``.

    Attributes:
        names: The entries, in order: ``attempt``, ``fading`` and ``information``; on
            ``Protocol-v0`` also ``state``, ``reach`` and ``rate``; then ``past1``, ``past2``...
        sizes: The number of bins of each entry, or None for an unquantized one.
        scales: What each entry's bin is multiplied by in a ``"box"`` observation.
        fading_edges: Bin b holds gains in [edges[b - 1], edges[b]). None if unquantized.
        info_edges: The same for progress. The last bin, at 1, means already decoded.
    """

    def __init__(self, task: _Observed) -> None:
        entries, fading_edges, combining, theta, discrete = task.observation_layout()
        self.names = tuple(entries)
        self.sizes = tuple(entries.values())
        if discrete and None in self.sizes:
            raise ValueError("observation='discrete' needs fading_bins and info_bins, not None")
        self.discrete = discrete
        self._combining = combining
        self._theta = theta
        self.fading_edges = fading_edges
        bins = entries["information"]
        self.info_edges: Floats | None = np.arange(1, bins) / (bins - 1) if bins else None
        self.scales = tuple(1 / max((size or 1) - 1, 1) for size in self.sizes)

    def index(self, entry: str | int) -> int:
        """The position of an entry that is given by name or position."""
        return self.names.index(entry) if isinstance(entry, str) else entry

    def space(self) -> gym.Space[Any]:
        """A new observation space."""
        if self.discrete:
            return gym.spaces.MultiDiscrete(np.array(self.sizes))
        return gym.spaces.Box(0.0, 1.0, (len(self.sizes),), np.float32)

    def bin_values(self, entry: str | int) -> Array:
        """How each bin of one entry is shown."""
        entry = self.index(entry)
        bins = np.arange(self.sizes[entry] or 0)
        return bins if self.discrete else (bins * self.scales[entry]).astype(np.float32)

    def deficit_edges(self) -> Floats:
        """`info_edges` as rising deficits, so that the simulator takes no logarithm."""
        assert self.info_edges is not None
        inner = self._combining.deficit(self.info_edges[-2::-1], self._theta)
        return np.concatenate([[LEAST_DEFICIT], inner])

    @staticmethod
    def show_gain(gain: Floats) -> Floats:
        """The unquantized fading entry, in [0, 1]."""
        return gain / (1 + gain)

    def show_deficit(self, deficit: Floats) -> Floats:
        """The unquantized information entry: the progress, which is 1 only once decoded."""
        progress = np.clip(self._combining.progress(deficit, self._theta), 0, _BELOW_ONE)
        shown: Floats = np.maximum(progress, deficit < LEAST_DEFICIT)
        return shown

    @staticmethod
    def read_gain(entry: Array) -> Floats:
        """A lower bound on the gain behind an unquantized entry, tight to float32 rounding."""
        low: Floats = entry.astype(float) * (1 - 2.0**-23)
        return low / (1 - low)

    def rows(self, observation: object) -> Array:
        """Return one observation or a batch as a two-dimensional array."""
        rows = np.asarray(observation)
        if (
            rows.ndim not in (1, 2)
            or rows.shape[-1] != len(self.sizes)
            or rows.dtype.kind not in "iuf"
        ):
            raise ValueError(
                f"observation must be numbers of shape ({len(self.sizes)},) or "
                f"(batch, {len(self.sizes)}); got {rows.dtype} of shape {rows.shape}"
            )
        return rows.reshape(-1, len(self.sizes))

    def read(self, rows: Array, entry: str | int) -> Array:
        """Return one entry of a batch: its bins if it is quantized, else its values."""
        entry = self.index(entry)
        values = rows[:, entry]
        size = self.sizes[entry]
        if size is None:
            bins = values
            valid = (values >= 0) & (values <= 1)
        else:
            if not self.discrete and rows.dtype.kind == "f":
                values = values * max(size - 1, 1)
            bins = np.rint(values)
            valid = (np.abs(values - bins) < 0.01) & (bins >= 0) & (bins < size)
        if not valid.all():
            raise ValueError(
                f"observation {rows[np.argmin(valid)].tolist()} does not come from this policy's "
                f"task, whose entries have {self.sizes} bins. Make the environment with the "
                "policy's env_id and env_kwargs, and do not normalise its observations"
            )
        return bins if size is None else bins.astype(np.int64)

    def cells(self, rows: Array, grid: Observer) -> tuple[Ints, ...]:
        """Return the bins of a batch on `grid`, which quantizes what this observer does not."""
        cells = []
        for name, size in zip(self.names, self.sizes, strict=True):
            values = self.read(rows, name)
            if size is None and name == "information":
                values = np.searchsorted(np.asarray(grid.info_edges), values, "right")
            elif size is None:
                values = np.searchsorted(
                    np.asarray(grid.fading_edges), self.read_gain(values), "right"
                )
            cells.append(values)
        return tuple(cells)

    def observations(self, cells: Array) -> Array:
        """Return the observations that show the given rows of bins."""
        return cells if self.discrete else (cells * np.array(self.scales)).astype(np.float32)


def distinct_thresholds(thresholds: Floats) -> Floats:
    """The thresholds that have to be edges, in order."""
    return np.unique(thresholds[np.isfinite(thresholds)])


def codebook_edges(thresholds: Floats, bins: int) -> Floats:
    """Return `bins` - 1 edges: every threshold, and the rest spread evenly between them."""
    fixed = distinct_thresholds(thresholds)
    if bins <= len(fixed):
        raise ValueError(
            f"fading_bins must be None or at least {len(fixed) + 1}, since each of the "
            f"{len(fixed)} thresholds is an edge; got {bins}. Fewer levels need fewer bins"
        )
    gains, measure = _measure(fixed.min(initial=1.0), fixed.max(initial=1.0))
    bounds = np.concatenate([[0], np.interp(fixed, gains, measure), [measure[-1]]])
    widths = np.diff(bounds)
    parts = np.ones(len(widths), dtype=int)
    widest = sorted((-float(width), i) for i, width in enumerate(widths))
    for _ in range(bins - len(widths)):
        i = widest[0][1]
        parts[i] += 1
        heapq.heapreplace(widest, (-float(widths[i] / parts[i]), i))
    fill = [bounds[i] + widths[i] * np.arange(1, n) / n for i, n in enumerate(parts)]
    return np.sort(np.concatenate([fixed, _round(np.interp(np.concatenate(fill), measure, gains))]))


def continuous_edges(lowest: float, bins: int) -> Floats:
    """Return `bins` - 1 edges, most of them just above `lowest`, the peak power's threshold.

    There a bin's width is wasted power, since the transmitter must cover its lower edge.
    """
    gains, measure = _measure(lowest, lowest)
    excess = np.maximum(gains - lowest, 0)
    measure = (
        0.3 * measure - 0.4 * np.expm1(-excess / 2) + 0.3 * (1 - (1 + excess / lowest) ** -0.5)
    )
    return _round(np.interp(measure[-1] * np.arange(1, bins) / bins, measure, gains))


def _measure(lowest: float, highest: float) -> tuple[Floats, Floats]:
    """A rising map from gain to [0, 1]: part Rayleigh probability, part logarithm."""
    gains = np.geomspace(min(0.01, lowest / 2), max(16.0, 4 * highest), 4096)
    return gains, 0.6 * (np.exp(-gains[0]) - np.exp(-gains)) + np.linspace(0, 0.4, len(gains))


def _round(edges: Floats) -> Floats:
    """Drop the last digits, which can differ from one machine to the next."""
    return edges.astype(np.float32).astype(float)
