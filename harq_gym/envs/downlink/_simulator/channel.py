"""Everything random about a downlink. It is drawn ahead, so it cannot depend on the actions."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from harq_gym._types import Array, Bools, Floats, Ints
from harq_gym.core.backends import Backend
from harq_gym.envs.downlink._simulator.compiling import Loop
from harq_gym.envs.downlink._simulator.jakes import interpolate_gains
from harq_gym.envs.downlink.task import DownlinkTask
from harq_gym.phy.fading.correlated import JakesStream
from harq_gym.phy.fading.sampling import draw_gains, estimate_gains

_GUIDE_CELLS = 4096
#: Standard deviations past which a Poisson count is too rare for a float to draw.
_TAIL = 10


class Draws(NamedTuple):
    """The randomness of a few slots, from `first_slot` on.

    Attributes:
        gains, estimates, arrivals: (slot, user, link). An estimate is what a report is made from.
        noise: (slot, link). The decoder noise of a block that begins then: standard normal for
            the NR code, and uniform for measured curves.
        misheard: (slot, link). Whether that slot's ACK is heard as a NACK, or its NACK as an ACK.
    """

    first_slot: int
    gains: Floats
    estimates: Floats
    arrivals: Ints
    noise: Floats
    misheard: Bools


class Channel:
    """Each source has its own generator, so that a keyword leaves the others' draws alone."""

    def __init__(self, task: DownlinkTask, backend: Backend, rng: np.random.Generator) -> None:
        self._task = task
        self._groups = backend.groups
        self._shape = (max(backend.block // task.users, 1), task.users, backend.links)
        entropy = rng.integers(2**63, size=2).tolist()
        fading, self._estimation, self._traffic, self._decoding, self._feedback = (
            np.random.default_rng([*entropy, source]) for source in range(5)
        )
        self._stream = task.fading.start(fading, task.users * backend.links)
        self._interpolate_gains = Loop(interpolate_gains)

    def draw(self, first_slot: int) -> Draws:
        """The next few slots, repeated for each group along the axis of links."""
        task = self._task
        slots, _, links = self._shape
        fading = self._fading().reshape(self._shape)
        gains = fading * task.mean_gains[:, None]
        estimates = gains
        if task.csi_error:
            estimated = estimate_gains(fading, task.csi_error, self._estimation)
            estimates = estimated * task.mean_gains[:, None]

        if task.bler:
            noise = self._decoding.random((slots, links))
        elif task.code == "nr":
            noise = self._decoding.standard_normal((slots, links))
        else:
            noise = np.zeros((slots, links))

        misheard = np.zeros((slots, links), bool)
        if task.feedback_error:
            misheard = self._feedback.random((slots, links)) < task.feedback_error

        drawn: list[Array] = [gains, estimates, self._arrivals(), noise, misheard]
        if self._groups > 1:
            drawn = [np.tile(values, self._groups) for values in drawn]
        return Draws(first_slot, *map(np.ascontiguousarray, drawn))

    def _fading(self) -> Floats:
        slots, users, links = self._shape
        if not isinstance(self._stream, JakesStream):
            return draw_gains(self._stream, slots, users * links)
        samples, times = self._stream.advance(slots)
        gains = np.zeros((slots, users * links))
        self._interpolate_gains.run(samples, times, gains)
        return gains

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
