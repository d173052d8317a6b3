"""Proposition 5: bounds on the ergodic capacity that stand one gain in for each cell."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import expit

from harq_gym._types import Floats, Ints, Reals
from harq_gym.baselines.feedback._theory import quantizer_cells
from harq_gym.baselines.feedback.ergodic import ergodic_capacity, water_level
from harq_gym.phy.fading import Law

#: The gain that stands in for the cells between two arrays of log-odds.
Representative = Callable[[Reals, Reals], Floats]

_REACH = 24.0  # Edges stay within these log-odds.
_MAX_SWEEPS = 5000


@dataclass(frozen=True)
class _Quantizer:
    bits: float
    edges: Floats
    cutoff: float
    converged: bool


def lower_bound(law: Law, budget: float, levels: int) -> tuple[float, bool]:
    """The bound from each cell's lowest gain s_f, in bits, and whether it converged."""

    def lowest(low: Reals, high: Reals) -> Floats:
        return np.where(low > -np.inf, quantizer_cells.gain_at(law, low), 0.0)

    if levels == 1:
        return 0.0, True
    # Equally likely cells, above the gains that water-filling leaves silent.
    sent = law.sf(ergodic_capacity(law, budget, math.inf).thresholds[0])
    above = sent * np.arange(levels - 1, 0, -1) / levels
    best = _iterate(lowest, budget, np.log1p(-above) - np.log(above))
    return best.bits, best.converged


def upper_bound(law: Law, budget: float, levels: int) -> tuple[float, bool]:
    """The bound from each cell's centroid μ_f, in bits, and whether it converged."""
    if levels == 1:
        return math.log1p(budget) / math.log(2), True
    centroid = _centroids(law)

    def from_capacity(count: int) -> _Quantizer:
        """On the capacity's own cells the bound already holds, and Lloyd can only raise it."""
        edges = np.array(ergodic_capacity(law, budget, count).thresholds)
        return _iterate(centroid, budget, quantizer_cells.odds_of(law, edges))

    # Merging strong gains raises this bound, since the logarithm is concave. So its maximum
    # tends to have one wide top cell, with the other edges between that and the cutoff.
    best, count = from_capacity(2), 2
    while count < levels:
        count = min(2 * count, levels)
        cutoff = np.clip(quantizer_cells.odds_of(law, best.cutoff), -_REACH, best.edges[0])
        packed = np.linspace(cutoff, best.edges[-1], count)[1:]
        best = max(best, _iterate(centroid, budget, packed), key=attrgetter("bits"))
    best = max(best, from_capacity(levels), key=attrgetter("bits"))
    return best.bits, best.converged


def _centroids(law: Law) -> Representative:
    grid = np.linspace(-_REACH, _REACH, 2401)
    density = quantizer_cells.gain_at(law, grid) * expit(grid) * expit(-grid)
    from_top = CubicSpline(-grid[::-1], density[::-1]).antiderivative()
    beyond = expit(-_REACH) * quantizer_cells.cell_mean(
        quantizer_cells.nodes_between(law, _REACH, np.inf)
    )

    def moment(odds: Reals) -> Floats:
        """E[γ; γ above the edge]."""
        return np.where(odds < np.inf, beyond + from_top(-np.clip(odds, -_REACH, _REACH)), 0.0)

    def centroid(low: Reals, high: Reals) -> Floats:
        mass = np.maximum(quantizer_cells.mass_between(low, high), 1e-15)
        return np.maximum(moment(low) - moment(high), 0) / mass

    return centroid


def _iterate(gain_of: Representative, budget: float, start: Floats) -> _Quantizer:
    """Alternate between water-filling over the cells and moving the edges between them."""
    edges = np.concatenate([[-np.inf], np.clip(start, -_REACH, _REACH), [np.inf]])
    best = previous = 0.0
    converged = False
    for _ in range(_MAX_SWEEPS):
        masses, gains = (
            quantizer_cells.mass_between(edges[:-1], edges[1:]),
            gain_of(edges[:-1], edges[1:]),
        )
        floors = 1 / np.maximum(gains, 1e-100)
        level = water_level(floors, masses, budget)
        powers = np.maximum(level - floors, 0)
        bits = float(masses @ np.log1p(gains * powers)) / math.log(2)
        best = max(best, bits)
        if converged := abs(bits - previous) <= 1e-9 * bits:
            break
        previous = bits
        # Edges that share no cell can move at once.
        for first in (1, 2):
            moving = np.arange(first, len(edges) - 1, 2)
            edges[moving] = _best_edges(gain_of, edges, moving, powers, 1 / level)
    return _Quantizer(best, edges[1:-1], 1 / level, converged)


def _best_edges(
    gain_of: Representative, edges: Floats, moving: Ints, powers: Floats, price: float
) -> Floats:
    """Where each moving edge earns its two cells the most, with their power paid at `price`."""

    def earned(low: Reals, high: Reals, power: Reals) -> Floats:
        net = np.log1p(gain_of(low, high) * power) - price * power
        return quantizer_cells.mass_between(low, high) * net

    left, best, right = (edges[moving + shift, None] for shift in (-1, 0, 1))
    floor, ceiling = np.maximum(left, -_REACH), np.minimum(right, _REACH)
    # Four ever finer grids, each centred on the best point so far.
    for span in 16.0 ** -np.arange(4):
        trials = np.clip(best + span * (ceiling - floor) * np.arange(-16, 17) / 16, floor, ceiling)
        total = earned(left, trials, powers[moving - 1, None])
        total += earned(trials, right, powers[moving, None])
        best = np.take_along_axis(trials, np.argmax(total, axis=1)[:, None], axis=1)
    return best[:, 0]
