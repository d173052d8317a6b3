"""The cells of a quantizer of the gain, and integrals over them, for any fading law.

An edge is given by its log-odds, log(Pr[γ < edge] / Pr[γ ≥ edge]). That axis resolves both tails,
has the same scale for every law, and needs no density.
"""

import numpy as np
from scipy.special import expit

from harq_gym._types import Floats, Reals
from harq_gym.phy.fading import Law

# The tanh-sinh rule on (0, 1). Quantile functions are singular at the ends, which it tolerates.
_STEPS = np.arange(-26, 27) / 8
_FROM_LEFT = expit(np.pi * np.sinh(_STEPS))
_FROM_RIGHT = _FROM_LEFT[::-1]
_WEIGHTS = np.cosh(_STEPS) * _FROM_LEFT * _FROM_RIGHT
_WEIGHTS /= _WEIGHTS.sum()


def odds_of(law: Law, gain: Reals) -> Floats:
    """The log-odds of a gain, infinite outside the law's support."""
    with np.errstate(divide="ignore"):
        return np.log(law.cdf(gain)) - np.log(law.sf(gain))


def gain_at(law: Law, odds: Reals) -> Floats:
    """The inverse of `odds_of`."""
    return _quantile(law, expit(odds), expit(-odds))


def mass_between(low: Reals, high: Reals) -> Floats:
    """The probability between two log-odds, accurate in both tails."""
    return np.where(low > 0, expit(-low) - expit(-high), expit(high) - expit(low))


def nodes_between(law: Law, low: Reals, high: Reals) -> Floats:
    """Quadrature nodes for `cell_mean`: gains between two log-odds, along a new last axis."""
    low, high = np.asarray(low)[..., None], np.asarray(high)[..., None]
    mass = mass_between(low, high)
    below, above = expit(low) + mass * _FROM_LEFT, expit(-high) + mass * _FROM_RIGHT
    return np.asarray(_quantile(law, below, above))


def cell_mean(values: Floats) -> Floats:
    """E[f(γ) | γ in the cell], from f at the cell's nodes."""
    return values @ _WEIGHTS


def cells(law: Law, odds: Floats) -> tuple[Floats, Floats]:
    """The probability and the nodes of each cell of the quantizer with these inner edges."""
    low, high = np.append(-np.inf, odds), np.append(odds, np.inf)
    return mass_between(low, high), nodes_between(law, low, high)


def pack(odds: Floats) -> Floats:
    """Rising edges as free variables for an optimiser: the first edge and the log of each gap."""
    return np.append(odds[0], np.log(np.maximum(np.diff(odds), 1e-6)))


def unpack(variables: Floats) -> Floats:
    """The inverse of `pack`, along the last axis."""
    steps = np.concatenate([variables[..., :1], np.exp(variables[..., 1:])], axis=-1)
    return np.cumsum(steps, axis=-1)


def packed_limits(count: int) -> list[tuple[float, float]]:
    """Limits on `count` packed variables that keep every probability representable."""
    return [(-40.0, 200.0)] + [(-16.0, 4.0)] * (count - 1)


def _quantile(law: Law, below: Reals, above: Reals) -> Floats:
    below, above = np.asarray(below), np.asarray(above)
    lower = below < 0.5
    gain = np.empty(below.shape)
    gain[lower], gain[~lower] = law.ppf(below[lower]), law.isf(above[~lower])
    return gain
