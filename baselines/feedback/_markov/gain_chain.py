"""The channel gain as a finite Markov chain."""

from dataclasses import dataclass

import numpy as np
from scipy.special import i0e

from harq_gym._types import Floats
from harq_gym.phy.fading import GaussMarkov, Law, Rayleigh

#: Cells reach this Rayleigh amplitude, which the channel exceeds with probability 2e-8.
_TOP_AMPLITUDE = 4.2
#: About this many extra cells resolve deep fades.
_FADE_CELLS = 16


@dataclass(frozen=True)
class GainChain:
    """Cells of the gain, and how it moves between them from one slot to the next.

    Attributes:
        marginal: The distribution of the gain, which also spreads it within a cell.
        edges: (cells + 1,) gains from 0 to infinity.
        mass: (cells,) stationary probabilities.
        transition: (cell, next cell) probabilities, or None if slots are independent.
    """

    marginal: Law
    edges: Floats
    mass: Floats
    transition: Floats | None

    def expect(self, values: Floats) -> Floats:
        """The mean of `values` in the next slot, given this slot's cell on the last axis."""
        if self.transition is None:
            return np.repeat(values @ self.mass[:, None], len(self.mass), axis=-1)
        return values @ self.transition.T

    def advance(self, distribution: Floats) -> Floats:
        """Move a distribution, with cells on its last axis, on by one slot."""
        if self.transition is None:
            return distribution @ np.ones((len(self.mass), 1)) * self.mass
        return distribution @ self.transition


def innovation(fading: Law | GaussMarkov) -> float:
    """The standard deviation of what one slot adds to the real part of h."""
    rho = fading.rho if isinstance(fading, GaussMarkov) else 0.0
    return float(np.sqrt((1 - rho**2) / 2))


def cell_count(step: float) -> int:
    """The number of cells of a chain whose cells are `step` wide in amplitude."""
    return int(_TOP_AMPLITUDE / step) + _FADE_CELLS


def gain_chain(fading: Law | GaussMarkov, step: float) -> GainChain:
    """Cut the gain into cells that are at most `step` wide in Rayleigh amplitude.

    Other distributions get cells of the same probabilities.
    """
    index = np.arange(cell_count(step))
    amplitudes = step * index**2 / (index + _FADE_CELLS)
    tails = np.exp(-(amplitudes**2))
    marginal = Rayleigh() if isinstance(fading, GaussMarkov) else fading
    edges = np.unique(np.concatenate([[0, np.inf], marginal.isf(tails[1:])]))
    # A bounded distribution can leave a cell empty. It joins its neighbour.
    edges = np.concatenate([[0], edges[1:][np.diff(marginal.sf(edges)) < 0][:-1], [np.inf]])
    mass = -np.diff(marginal.sf(edges))
    if not isinstance(fading, GaussMarkov) or not fading.rho:
        return GainChain(marginal, edges, mass, None)
    centres = np.append(amplitudes[:-1] + np.diff(amplitudes) / 2, amplitudes[-1] + step / 2)
    return GainChain(marginal, edges, mass, _transition(abs(fading.rho), centres, mass))


def _transition(rho: float, amplitudes: Floats, mass: Floats) -> Floats:
    """Sample the bivariate Rayleigh density, and scale it so that `mass` is exactly stationary."""
    now, later, spread = amplitudes[:, None], amplitudes, 1 - rho**2
    exponent = (2 * rho * now * later - rho**2 * (now**2 + later**2)) / spread
    # The joint density over the product of its marginals. Negligible entries are made zero,
    # since subnormal numbers are slow to multiply.
    ratio = i0e(2 * rho * now * later / spread) * np.exp(exponent) * (exponent > -40) / spread
    scale = np.ones(len(mass))
    for _ in range(60):  # Sinkhorn's iteration, in its symmetric form
        scale = np.sqrt(scale / (ratio @ (scale * mass)))
    transition: Floats = ratio * (scale * mass)
    transition /= transition.sum(axis=1, keepdims=True)
    return transition
