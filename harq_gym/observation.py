"""The observation: how the receiver's state is shown, and how a policy reads it back."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from harq_gym import _edges
from harq_gym._types import Array, Floats, Ints, Values

if TYPE_CHECKING:
    from harq_gym.task import Task

#: The least deficit ξ of a packet that is not decoded yet.
LEAST_DEFICIT = 1e-100
#: The deficit of a decoded packet. It stands for 0, and can be divided by.
DECODED = 1e-200
_BELOW_ONE = 1 - 2.0**-24


class Observer:
    """The layout of a task's observation: (attempt, fading, information, past fading...).

    Attributes:
        fading_edges: Bin b holds scaled gains in [edges[b - 1], edges[b]). None if unquantized.
        info_edges: The same for progress. The last bin, at 1, means already decoded.
        sizes: The number of bins of each entry, or None for an unquantized one.
        scales: What each entry's bin is multiplied by in a ``"box"`` observation.
    """

    def __init__(self, task: Task) -> None:
        self.discrete = task.observation == "discrete"
        if self.discrete and None in (task.fading_bins, task.info_bins):
            raise ValueError("observation='discrete' needs fading_bins and info_bins, not None")
        self._combining, self._theta = task.combining, task.theta
        self.fading_edges: Floats | None = None
        self.info_edges: Floats | None = None
        if task.fading_bins and task.codebook:
            thresholds = task.codebook.thresholds(task.rate)
            self.fading_edges = _edges.codebook_edges(thresholds, task.fading_bins)
        elif task.fading_bins:
            self.fading_edges = _edges.continuous_edges(
                task.theta / task.max_power, task.fading_bins
            )
        if task.info_bins:
            self.info_edges = np.arange(1, task.info_bins) / (task.info_bins - 1)
        past = (task.fading_bins,) * task.history
        self.sizes = (task.max_attempts, task.fading_bins, task.info_bins, *past)
        self.scales = tuple(1 / max((size or 1) - 1, 1) for size in self.sizes)

    def space(self) -> gym.Space[Any]:
        """A new observation space."""
        if self.discrete:
            return gym.spaces.MultiDiscrete(np.array(self.sizes))
        return gym.spaces.Box(0.0, 1.0, (len(self.sizes),), np.float32)

    def bin_values(self, entry: int) -> Array:
        """How each bin of one entry is shown."""
        bins = np.arange(self.sizes[entry] or 0)
        return bins if self.discrete else (bins * self.scales[entry]).astype(np.float32)

    def deficit_edges(self) -> Floats:
        """`info_edges` as rising deficits, so that the simulator takes no logarithm."""
        assert self.info_edges is not None
        inner = self._combining.deficit(self.info_edges[-2::-1], self._theta)
        return np.concatenate([[LEAST_DEFICIT], inner])

    @staticmethod
    def show_gain(gain: Values) -> Values:
        """The unquantized fading entry, in [0, 1]."""
        return gain / (1 + gain)

    def show_deficit(self, deficit: Values) -> Values:
        """The unquantized information entry: the progress, which is 1 only once decoded."""
        progress = np.clip(self._combining.progress(deficit, self._theta), 0, _BELOW_ONE)
        return np.maximum(progress, deficit < LEAST_DEFICIT)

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

    def read(self, rows: Array, entry: int) -> Array:
        """Return one entry of a batch: its bins if it is quantized, else its values."""
        values, size = rows[:, entry], self.sizes[entry]
        if size is None:
            bins, valid = values, (values >= 0) & (values <= 1)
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
        for entry, size in enumerate(self.sizes):
            values = self.read(rows, entry)
            if size is None:
                edges = grid.info_edges if entry == 2 else grid.fading_edges
                assert edges is not None
                values = edges.searchsorted(
                    values if entry == 2 else self.read_gain(values), "right"
                )
            cells.append(values)
        return tuple(cells)

    def observations(self, cells: Array) -> Array:
        """Return the observations that show the given rows of bins."""
        return cells if self.discrete else (cells * np.array(self.scales)).astype(np.float32)
