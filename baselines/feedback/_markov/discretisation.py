"""The gain as a finite Markov chain, and finitely many deficits and gains for each mode."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import i0e

from harq_gym._types import Floats, Ints
from harq_gym.baselines.feedback._markov.modes import Mode, Modes, Move, modes_with_progress
from harq_gym.envs.feedback.observation import DECODED, LEAST_DEFICIT, Observer
from harq_gym.envs.feedback.task import Task
from harq_gym.phy.combining import required_snr
from harq_gym.phy.fading import GaussMarkov, Law, Rayleigh

#: The widest cell of the gain at full resolution, in Rayleigh amplitude.
_WIDEST_STEP = 0.03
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


class Pieces(NamedTuple):
    """A mode's cells, cut so that each piece has one observation and one outcome for each symbol.

    Attributes:
        node: The index of each piece's deficit among the mode's.
        cell: Its cell of the gain chain.
        gain: The gain at its middle.
        mass: Its probability under the gain's marginal distribution.
    """

    node: Ints
    cell: Ints
    gain: Floats
    mass: Floats


@dataclass(frozen=True)
class Discretisation:
    """A resolution for a task.

    Attributes:
        observer: The bins that the receiver sees, or None for a receiver that sees everything.
        coarseness: How many times wider than at full resolution the steps are.
        step: The width of a cell of the gain, in Rayleigh amplitude.
        deficits: The rising deficits of each mode's nodes. Values between them are interpolated.
    """

    task: Task
    fading: Law | GaussMarkov
    modes: Modes
    observer: Observer | None
    coarseness: float
    step: float
    deficits: dict[Mode, Floats]

    @property
    def size(self) -> int:
        """At most how many (piece, symbol) pairs there are, which sets both time and memory."""
        return sum(
            len(self.deficits[mode]) * (cell_count(self.step) + self._cut_count(moves)) * len(moves)
            for mode, moves in self.modes.items()
        )

    def _cut_count(self, moves: tuple[Move, ...]) -> int:
        among_edges = self.observer is not None and self.task.protocol is None
        return len(self._fading_edges) + len(moves) * (not among_edges)

    @property
    def _fading_edges(self) -> Floats:
        edges = self.observer.fading_edges if self.observer else None
        return np.empty(0) if edges is None else edges

    def deficit_before(self, mode: Mode, move: Move) -> Floats:
        """By node, the deficit of the packet that `move` sends."""
        deficits = self.deficits[mode]
        if not move.begins:
            return deficits
        return np.full(len(deficits), first_deficit(self.task, move.rate or 0.0))

    def gain_scale(self, mode: Mode) -> Floats:
        """By node, what the observation divides the gain by."""
        deficits = self.deficits[mode]
        return np.ones(len(deficits)) if self.task.protocol else deficits

    def pieces(self, mode: Mode, chain: GainChain) -> Pieces:
        """Cut the cells at every decoding threshold and every edge of the observation."""
        scale = self.gain_scale(mode)
        cuts = [np.tile(chain.edges, (len(scale), 1)), np.outer(scale, self._fading_edges)]
        cuts += [
            self.deficit_before(mode, move)[:, None] * (self.task.theta / move.power)
            for move in self.modes[mode]
            if move.power
        ]
        edges = np.sort(np.hstack(cuts), axis=1)
        mass = -np.diff(chain.marginal.sf(edges))
        # Beyond the last finite edge only enough pieces are kept to hold the cell's probability.
        node, piece = np.nonzero(mass > 1e-9 * chain.mass.min())
        low, high = edges[node, piece], edges[node, piece + 1]
        gain = np.where(np.isinf(high), low * 1.05, (low + high) / 2)
        return Pieces(node, chain.edges.searchsorted(low, "right") - 1, gain, mass[node, piece])


def first_deficit(task: Task, rate: float) -> float:
    """The deficit of a new packet."""
    return max(required_snr(rate) / task.theta, LEAST_DEFICIT)


def discretise(
    task: Task,
    fading: Law | GaussMarkov,
    modes: Modes,
    observer: Observer | None,
    coarseness: float,
) -> Discretisation:
    """Choose a resolution, `coarseness` times coarser than the full one.

    Slow fading makes values change quickly with the gain and the deficit, so both are resolved
    to half of what the amplitude moves in a slot.
    """
    step = coarseness * min(_WIDEST_STEP, innovation(fading) / 2)
    powers = [move.power for moves in modes.values() for move in moves if move.power]
    typical_threshold = task.theta / float(np.median(powers or [task.budget]))
    bin_edges = np.empty(0)
    if observer is not None:
        inner = observer.deficit_edges()[1:]
        bin_edges = np.concatenate([inner, inner * (1 - 1e-9)])  # a node on each side

    def nodes(first: float) -> Floats:
        # Even in the amplitude that would decode the packet, and in its logarithm once it is large.
        span = np.arcsinh(np.sqrt(first * typical_threshold))
        count = int(np.clip(span / step, 24 / coarseness, 400 / coarseness))
        spaced = np.sinh(np.linspace(0, span, count + 1)[1:-1]) ** 2 / typical_threshold
        every = np.concatenate([[LEAST_DEFICIT, first], spaced, bin_edges])
        return np.unique(every[(every >= LEAST_DEFICIT) & (every <= first)])

    remembers = task.combining.accumulates != "nothing"
    with_progress = modes_with_progress(modes) if remembers else set()
    deficits = {}
    for mode in modes:
        if mode.rate is None:
            deficits[mode] = np.array([DECODED if mode.attempt else 1.0])
        else:
            first = first_deficit(task, mode.rate)
            deficits[mode] = nodes(first) if mode in with_progress else np.array([first])
    return Discretisation(task, fading, modes, observer, coarseness, step, deficits)
