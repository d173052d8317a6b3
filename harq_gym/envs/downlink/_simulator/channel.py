"""Everything random about a downlink. It is drawn ahead, so it cannot depend on the actions."""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from harq_gym._types import Array, Bools, Floats, Ints
from harq_gym.envs.downlink._simulator.grid import Grid, Table
from harq_gym.envs.downlink.task import DownlinkTask
from harq_gym.phy.fading.sampling import draw_gains, estimate_gains

_GUIDE_CELLS = 4096
#: Standard deviations past which a Poisson count is too rare for a float to draw.
_TAIL = 10


class Draw(NamedTuple):
    """One slot's randomness.

    Attributes:
        gains, estimates, arrivals: For each lane. An estimate is what a report is made from.
        luck: For each link, how the noise treats a block that begins now.
        flipped: For each link, whether the answer to this slot is misheard.
    """

    gains: Table
    estimates: Table
    arrivals: Table
    luck: Floats
    flipped: Bools


#: `Draw._make` without a Python call for each slot.
_as_draw: Callable[[Iterable[Any]], Draw] = partial(tuple.__new__, Draw)


class Channel:
    """Each source has its own generator, so that a keyword leaves the others' draws alone."""

    def __init__(self, task: DownlinkTask, grid: Grid, rng: np.random.Generator) -> None:
        self._task, self._grid, backend = task, grid, grid.backend
        entropy = rng.integers(2**63, size=2).tolist()
        fading, self._estimation, self._traffic, self._decoding, self._feedback = (
            np.random.default_rng([*entropy, source]) for source in range(5)
        )
        self._stream = task.fading.start(fading, task.users * backend.links)
        self._shape = (max(backend.block // task.users, 1), task.users, backend.links)

    def draw(self) -> list[Draw]:
        """Return the next few slots, the latest first."""
        task, split, (slots, users, links) = self._task, self._grid.slots, self._shape
        fading = draw_gains(self._stream, slots, users * links).reshape(self._shape)
        gains = estimates = split(fading * task.mean_gains[:, None])
        if task.csi_error:
            estimated = estimate_gains(fading, task.csi_error, self._estimation)
            estimates = split(estimated * task.mean_gains[:, None])
        luck: Iterable[Any] = repeat(None)
        if task.code != "ideal":
            sample = self._decoding.random if task.bler else self._decoding.standard_normal
            luck = split(sample((slots, links)))
        flipped: Iterable[Any] = repeat(False)
        if task.feedback_error:
            flipped = split(self._feedback.random((slots, links)) < task.feedback_error)
        columns = zip(gains, estimates, split(self._arrivals()), luck, flipped, strict=False)
        return list(map(_as_draw, columns))[::-1]

    def _arrivals(self) -> Array:
        if self._task.load is None:
            return np.zeros(self._shape, np.int64)
        uniform = self._traffic.random(self._shape)
        if self._task.arrivals == "bernoulli":
            return (uniform < np.array(self._task.load)[:, None]).astype(np.int64)
        if len(set(self._task.load)) == 1:
            return _poisson(self._task.load[0], uniform)
        users = enumerate(self._task.load)
        return np.stack([_poisson(load, uniform[:, user]) for user, load in users], axis=1)


def _poisson(mean: float, uniform: Floats) -> Ints:
    """Invert the distribution. That is several times faster than NumPy's own sampler."""
    cdf, guide = _poisson_tables(mean)
    counts: Ints = guide.take((uniform * _GUIDE_CELLS).astype(np.intp))
    unsure = np.flatnonzero(counts < 0)
    counts.put(unsure, cdf.searchsorted(uniform.take(unsure), side="right"))
    return counts


@lru_cache(maxsize=128)
def _poisson_tables(mean: float) -> tuple[Floats, Ints]:
    """The cdf, and the count in each equal cell of [0, 1): -1 if the cdf steps within it."""
    from scipy.special import pdtr

    most = math.ceil(mean + _TAIL * (math.sqrt(mean) + 2))
    cdf = np.asarray(pdtr(np.arange(most), mean), dtype=np.float64)
    counts = cdf.searchsorted(np.linspace(0, 1, _GUIDE_CELLS + 1), side="right")
    return cdf, np.where(counts[:-1] == counts[1:], counts[:-1], -1)
