"""Finitely many deficits and gains to stand for each mode."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from harq_gym._types import Floats, Ints
from harq_gym.baselines.feedback._markov.gain_chain import GainChain, cell_count, innovation
from harq_gym.baselines.feedback._markov.modes import Mode, Modes, Move, modes_with_progress
from harq_gym.envs.feedback.observation import DECODED, LEAST_DEFICIT, Observer
from harq_gym.envs.feedback.task import Task
from harq_gym.phy.combining import required_snr
from harq_gym.phy.fading import GaussMarkov, Law

#: The widest cell of the gain at full resolution, in Rayleigh amplitude.
_WIDEST_STEP = 0.03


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
