"""Poisson counts from uniform draws. Inversion is several times faster than NumPy's own sampler."""

import math
from functools import lru_cache

import numpy as np

from harq_gym._types import Floats, Ints

_GUIDE_CELLS = 4096
#: Standard deviations past which a Poisson count is too rare for a float to draw.
_TAIL = 10


def poisson_counts(mean: float, uniform: Floats) -> Ints:
    """The count for each uniform draw, where all have one mean."""
    cdf, guide = _tables(mean)
    counts: Ints = guide.take((uniform * _GUIDE_CELLS).astype(np.intp))
    unsure = np.flatnonzero(counts < 0)
    counts.put(unsure, cdf.searchsorted(uniform.take(unsure), side="right"))
    return counts


@lru_cache(maxsize=128)
def _tables(mean: float) -> tuple[Floats, Ints]:
    """The cdf, and the count in each equal cell of [0, 1): -1 if the cdf steps within it."""
    from scipy.special import pdtr

    most = math.ceil(mean + _TAIL * (math.sqrt(mean) + 2))
    cdf = np.asarray(pdtr(np.arange(most), mean), dtype=np.float64)
    counts = cdf.searchsorted(np.linspace(0, 1, _GUIDE_CELLS + 1), side="right")
    return cdf, np.where(counts[:-1] == counts[1:], counts[:-1], -1)


def fill_poisson_counts(means: Floats, uniform: Floats, counts: Ints) -> None:
    """Fill in `counts`, of shape (slot, user, link), where each user of each link has a mean."""
    slots, users, links = uniform.shape
    for user in range(users):
        for link in range(links):
            mean = means[user, link]
            reach = _TAIL * (math.sqrt(mean) + 2)
            least = max(int(mean - reach), 0)  # The chance of 0 may be too small for a float.
            least_chance = math.exp(-mean)
            if least > 0:
                least_chance = math.exp(least * math.log(mean) - mean - math.lgamma(least + 1))
            for slot in range(slots):
                count = least
                chance = least_chance
                cdf = least_chance
                while cdf <= uniform[slot, user, link] and count < mean + reach:
                    count += 1
                    chance *= mean / count
                    cdf += chance
                counts[slot, user, link] = count
