"""One packet's life under a fixed codebook, as a finite dynamic program.

The state is the attempt and the decoder's progress, on nodes with linear interpolation between
them. The scaled gain is cut into cells whose edges include every decoding threshold and every
edge of the observation, so that whether a level decodes, and what the agent sees, are exact.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.sparse import csr_array

from harq_gym._types import Array, Bools, Floats, Ints
from harq_gym.baselines.feedback._solvers.budget_mix import Totals
from harq_gym.envs.feedback.codebook import decoding_thresholds
from harq_gym.envs.feedback.observation import LEAST_DEFICIT
from harq_gym.phy.combining import Combining, required_snr
from harq_gym.phy.fading import Law

#: In one attempt, the level for each (state, cell), and the level once the packet is decoded.
AttemptRule = tuple[Ints, int]
#: A rule for each attempt.
Plan = list[AttemptRule]
#: Given an attempt, a block of its states and their values by (state, cell, level), the level for
#: each (state, cell).
Choose = Callable[[int, slice, Floats], Ints]
_BLOCK = 100_000  # (state, cell, level) triples that fit the processor's cache
_ALL = slice(None)
_MOST_BYTES = 1.6e9


@dataclass(frozen=True)
class PacketGrid:
    """The resolution. Each of `bins` stretches of progress has its own `nodes`, ends included."""

    law: Law
    combining: Combining
    free_ack: bool
    cells: int
    nodes: int
    bins: int = 1
    fading_edges: tuple[float, ...] = ()

    @property
    def states(self) -> int:
        """The number of nodes. The next index stands for decoded, and the one after for ended."""
        return self.bins * self.nodes


@lru_cache(maxsize=32)
def _base_edges(law: Law, cells: int) -> Floats:
    """Quantiles for the bulk of the gains, and a geometric run for the tails and for small ξ."""
    quantiles = law.ppf(np.linspace(0, 1, cells // 2)[1:-1])
    return np.union1d(quantiles, np.geomspace(law.ppf(1e-4), 1e5, cells))


class Stage:
    """One attempt.

    Attributes:
        edges: (cell + 1,) scaled gains, from 0 to infinity.
        deficit: (state,) ξ at each node. The first attempt has one state.
        mass: (state, cell) probabilities.
        decodes: (cell, level).
        successor, fraction: (state, cell, level): the next state, and the weight of the one after.
            They have one row if they do not depend on the state.
        fading_bin: (cell,) what the agent sees.
        blocks: The states, in runs of whole bins of progress that are worked on together.
    """

    def __init__(
        self, grid: PacketGrid, rate: float, powers: Floats, ends: Bools, first: bool
    ) -> None:
        self.powers, self.ends = powers, ends
        law, combining, theta = grid.law, grid.combining, required_snr(rate)
        thresholds = decoding_thresholds(powers, rate)
        seen = np.array([*grid.fading_edges, np.inf])
        # A threshold within rounding below an edge of the observation would only add an empty cell.
        apart = thresholds * (1 + 1e-11) < seen[seen.searchsorted(thresholds)]
        edges = np.concatenate([[0], thresholds[apart], seen])
        # Finer cells matter only where some level adds to the packet without decoding it.
        partial = thresholds[~ends & (powers > 0)]
        base = _base_edges(law, grid.cells)
        self.edges = edges = np.union1d(edges, base[base < partial.max(initial=0)])
        self.fading_bin = np.searchsorted(grid.fading_edges, edges[:-1], "right")
        self.decodes = edges[:-1, None] >= thresholds

        progress = (
            np.arange(grid.bins)[:, None] + np.linspace(0, 1, grid.nodes)
        ).ravel() / grid.bins
        self.deficit = deficit = np.maximum(
            combining.deficit(progress[: 1 if first else None], theta), LEAST_DEFICIT
        )
        above = law.sf(deficit[:, None] * np.where(edges > 1e200, np.inf, edges))
        self.mass: Floats = above[:, :-1] - above[:, 1:]
        self._law, self._above = law, above

        run = grid.nodes * max(_BLOCK // (self.decodes.size * (1 if ends.all() else grid.nodes)), 1)
        self.blocks = [slice(start, start + run) for start in range(0, len(deficit), run)]

        shape = (1 if ends.all() else len(deficit), *self.decodes.shape)
        self.successor: Ints = np.zeros(shape, dtype=np.int64)
        self.fraction: Floats = np.zeros(shape)
        for block in [] if ends.all() else self.blocks:
            snr = self.gain[block, :, None] * powers
            left = np.maximum(combining.absorb(deficit[block, None, None], snr, theta), 0)
            position = np.clip(combining.progress(left, theta), 0, 1 - 1e-12) * grid.bins
            stretch = position.astype(np.int64)
            position = (position - stretch) * (grid.nodes - 1)
            node = position.astype(np.int64)
            self.successor[block] = stretch * grid.nodes + node
            self.fraction[block] = position - node
        settled = ends | self.decodes
        np.copyto(self.successor, grid.states + (ends | grid.free_ack), where=settled)
        np.copyto(self.fraction, 0.0, where=settled)

    @cached_property
    def gain(self) -> Floats:
        """(state, cell) the median gain, unscaled."""
        gain: Floats = self._law.isf((self._above[:, :-1] + self._above[:, 1:]) / 2)
        return gain

    @cached_property
    def cells_by_bin(self) -> "csr_array[np.float64, tuple[int, int]]":
        """The (fading bin, cell) matrix that adds up each bin's cells."""
        cells = len(self.fading_bin)
        return csr_array((np.ones(cells), (self.fading_bin, np.arange(cells))))

    def follow(self, levels: Ints) -> tuple[Ints, Floats]:
        """`successor` and `fraction` under the given (state, cell) levels."""
        states, cells, width = self.successor.shape
        flat = np.arange(0, states * cells * width, width).reshape(states, cells) + levels
        return self.successor.take(flat), self.fraction.take(flat)


def _interpolate(values: Floats, successor: Ints, fraction: Floats) -> Floats:
    result: Floats = np.diff(values).take(successor, -1, mode="clip")
    result *= fraction
    result += values.take(successor, -1, mode="clip")
    return result


def _require_room(grid: PacketGrid, powers: Floats, ends: Bools) -> None:
    """Refuse a program that would not fit in 2 GB, before any of it is built."""
    attempts, levels = powers.shape
    distinct = len({row.tobytes() for row in np.hstack([powers, ends])[1:-1]})
    cells = 1.5 * grid.cells + (len(grid.fading_edges) or levels)
    # Bytes for each (state, cell): the middle stages' transitions and masses, the plans that are
    # held at one time, and one attempt's temporaries. Then the other stages, and the tables.
    needed = cells * grid.states * (distinct * (16 * levels + 24) + 24 * attempts + 100)
    needed += 100 * (cells * levels + attempts * len(grid.fading_edges) * grid.bins)
    if needed > _MOST_BYTES:
        raise ValueError(
            f"this task is too large to solve, at about {needed / 1e9:.1f} GB: use fewer levels, "
            "fading_bins, info_bins or max_attempts. An environment does not need the solution "
            "if rate and price are given"
        )


class Lattice:
    """The stages of a codebook.

    `weights` below are the worth of (a delivery, a unit of energy, a slot), in the order of
    `Totals`.
    """

    def __init__(self, grid: PacketGrid, rate: float, powers: Floats, ends: Bools) -> None:
        _require_room(grid, powers, ends)
        self.grid, self.rate, self._charges = grid, rate, powers
        built: dict[object, Stage] = {}
        self.stages: list[Stage] = []
        for attempt, (row, pattern) in enumerate(zip(powers, ends, strict=True)):
            key = (row.tobytes(), pattern.tobytes(), attempt == 0)
            if key not in built:
                built[key] = Stage(grid, rate, row, pattern, attempt == 0)
            self.stages.append(built[key])

    def charged(self, charges: Floats) -> "Lattice":
        """The same stages, with these (attempt, level) powers paid for in place of those sent."""
        other = copy(self)
        other._charges = charges
        return other

    def action_values(
        self, attempt: int, weights: Floats, later: Floats, block: slice = _ALL
    ) -> Floats:
        """Values by (state, cell, level), from the next attempt's. Equal rows come as one."""
        stage = self.stages[attempt]
        rows = block if len(stage.successor) > 1 else _ALL
        values = _interpolate(later, stage.successor[rows], stage.fraction[rows])
        values += weights[0] * stage.decodes + (weights[1] * self._charges[attempt] + weights[2])
        return values

    def backward(
        self, decide: Callable[[int, Floats], Sequence[tuple[float, AttemptRule]]]
    ) -> Floats:
        """The backward pass: the means still to come, by (attempt, `Totals` field, state).

        `decide(attempt, later)` is given the next attempt's means, and returns the rules to draw
        from, each after its probability. One more attempt, of zeros, follows the last.
        """
        to_go = np.zeros((len(self.stages) + 1, 3, self.grid.states + 2))
        for attempt in reversed(range(len(self.stages))):
            stage, charges, later = self.stages[attempt], self._charges[attempt], to_go[attempt + 1]
            for share, (levels, when_decoded) in decide(attempt, later):
                outcome = _interpolate(later, *stage.follow(levels))
                outcome[0] += stage.decodes[np.arange(levels.shape[1]), levels]
                outcome[1] += charges[levels]
                outcome[2] += 1
                undecoded = np.einsum("tsc,sc->ts", outcome, stage.mass)
                decoded = (0, charges[when_decoded], 1) + later[:, -2] * ~stage.ends[when_decoded]
                to_go[attempt, :, : len(stage.mass)] += share * undecoded
                to_go[attempt, :, -2] += share * decoded
        return to_go

    def best_pass(self, weights: Floats, choose: Choose | None = None) -> tuple[Floats, Plan]:
        """`backward` with the best levels, or those that `choose` picks, and the plan."""
        plan: Plan = []

        def decide(attempt: int, later: Floats) -> list[tuple[float, AttemptRule]]:
            stage, worth = self.stages[attempt], weights @ later
            levels = []
            for block in stage.blocks if choose or len(stage.successor) > 1 else [_ALL]:
                values = self.action_values(attempt, weights, worth, block)
                levels.append(choose(attempt, block, values) if choose else values.argmax(axis=2))
            decoded = weights[1] * self._charges[attempt] + weights[2] + ~stage.ends * worth[-2]
            plan.insert(0, (np.concatenate(levels), int(decoded.argmax())))
            return [(1.0, plan[0])]

        return self.backward(decide), plan

    def best_plan(self, weights: Floats, choose: Choose | None = None) -> tuple[Totals, Plan]:
        """`best_pass` with the means of a whole packet only."""
        to_go, plan = self.best_pass(weights, choose)
        return Totals(*to_go[0, :, 0].tolist()), plan

    def totals(self, plans: Sequence[Plan], shares: Sequence[float] = (1.0,)) -> Totals:
        """Evaluate a policy that draws one of `plans` afresh in each slot."""
        mix = list(zip(shares, plans, strict=True))
        to_go = self.backward(lambda attempt, _: [(share, plan[attempt]) for share, plan in mix])
        return Totals(*to_go[0, :, 0].tolist())

    def visits(self, plan: Plan) -> list[Floats]:
        """For each attempt, the probability that a packet reaches each undecoded state."""
        visits: list[Array] = [np.ones(1)]
        size = self.grid.states + 3
        for stage, (levels, _) in zip(self.stages[:-1], plan, strict=False):
            flow = visits[-1][:, None] * stage.mass
            successor, fraction, _ = np.broadcast_arrays(*stage.follow(levels), flow)
            reached = np.bincount(successor.ravel(), (flow * (1 - fraction)).ravel(), size)
            reached += np.bincount(successor.ravel() + 1, (flow * fraction).ravel(), size)
            visits.append(reached[:-3])
        return visits

    def respond(
        self, price: float, slot_price: float, loss_price: float = 0.0
    ) -> tuple[Totals, Plan]:
        """`best_plan` for throughput, in the form that `best_mix_at_rate` calls."""
        return self.best_plan(np.array([self.rate + loss_price, -price, -slot_price]))
