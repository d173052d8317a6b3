"""The best policy that reads only a task's quantized observation."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.sparse import csr_array

from harq_gym._progress import activity
from harq_gym._types import Floats, Ints
from harq_gym.baselines.feedback._solvers.budget_mix import (
    SLACK,
    OperatingPoint,
    Optimum,
    P,
    Prices,
    Totals,
    best_mix_at_rate,
)
from harq_gym.baselines.feedback._solvers.packet_program import Lattice, PacketGrid, Plan
from harq_gym.baselines.feedback._solvers.problem import MANY_ATTEMPTS
from harq_gym.core.score import feasible_throughput
from harq_gym.envs.feedback.codebook import free_ack_ends
from harq_gym.envs.feedback.table_policy import TablePolicy
from harq_gym.envs.feedback.task import Task
from harq_gym.phy.fading import Law

#: The (cells, states) that a grid may have, from the finest down, by what it is for.
_RESOLUTIONS = {
    "policy": ((1200, 480), (600, 240), (400, 120), (240, 60), (120, 30)),
    "price": ((240, 60), (120, 30)),
    "start": ((40, 30),),
}
_WORK = 3e6  # (state, cell, level) triples in the middle attempts that keep a solve to seconds
#: On the continuous id each fading edge is also a level, so beyond this many, bins are merged.
_MOST_EDGES = 1024
#: A mix of two tables is played only if it beats the best single table by more than this.
_WORTH_MIXING = 5e-4
_MOST_CHANGES = 20_000  # of one block's entries, that are candidates for meeting the budget
#: The outage aims this far below the cap, so that rounding cannot put it above.
_CAP_MARGIN = 1e-6


class Played(NamedTuple):
    """A policy and its means while it runs. It may overspend, where pausing then scores best."""

    policy: TablePolicy
    totals: Totals
    converged: bool


def quantized(task: Task) -> Task:
    """`task` with fine bins in place of its unquantized entries, and no history."""
    thresholds = task.codebook.thresholds(task.rate) if task.codebook else np.empty(0)
    fading_bins = task.fading_bins or len(np.unique(thresholds)) + 512
    return replace(task, fading_bins=fading_bins, info_bins=task.info_bins or 33, history=0)


class TableSolver:
    """Tables here are indexed by (attempt, fading bin, information bin), and hold levels.

    On the continuous id, the levels are the powers that just decode at each fading edge.

    Args:
        purpose: With many attempts, a ``"price"`` is found on a coarser grid, to about 0.2%.
    """

    def __init__(
        self, task: Task, law: Law, purpose: Literal["policy", "price", "start"] = "policy"
    ) -> None:
        self.task, self._binned = task, quantized(task)
        edges = self._binned.observer.fading_edges
        assert edges is not None
        assert self._binned.info_bins is not None
        merged = 1 if task.codebook else math.ceil((len(edges) + 1) / _MOST_EDGES)
        self._merged_bin = (np.arange(len(edges) + 1) + merged - 1) // merged
        edges = edges[::merged]
        if task.codebook:
            self.powers, self.ends = np.array(task.codebook.powers), np.array(task.codebook.ends)
        else:
            ladder = np.minimum(task.theta / edges * (1 + 1e-12), task.max_power)
            self.powers = np.tile(np.union1d(ladder, (0, task.max_power)), (task.max_attempts, 1))
            self.ends = free_ack_ends(*self.powers.shape)
        self._shape = (task.max_attempts, len(edges) + 1, self._binned.info_bins)
        many = task.max_attempts > MANY_ATTEMPTS
        grid = self._grid(law, edges, _RESOLUTIONS[purpose if many else "policy"])

        self.lattice = Lattice(grid, task.rate, self.powers, self.ends)
        self._start: Prices | None = None
        self._known: list[OperatingPoint[Ints]] = []
        if many and purpose != "start" and grid.nodes > 2:
            self._start = TableSolver(task, law, "start").informed.prices

    def _grid(
        self, law: Law, edges: Floats, resolutions: tuple[tuple[int, int], ...]
    ) -> PacketGrid:
        task, bins, levels = self.task, self._shape[2] - 1, self.powers.shape[1]
        middle = len({row.tobytes() for row in self.powers[1:-1]})
        for cells, states in resolutions:
            nodes = max(states // bins, 2)
            if (cells + len(edges)) * levels * (middle * bins * nodes + bins / 8) <= _WORK:
                break
        return PacketGrid(law, task.combining, task.free_ack, cells, nodes, bins, tuple(edges))

    def _weights(self, *prices: float) -> Floats:
        return Prices(*prices).weights(self.task.rate + self.task.outage_penalty)

    def _best_mix(
        self,
        respond: Callable[[float, float, float], tuple[Totals, P]],
        budget: float,
        tolerance: float,
        known: list[OperatingPoint[P]],
    ) -> Optimum[P]:
        task = self.task
        with activity("Solving for the best receiver"):
            return best_mix_at_rate(
                respond,
                task.rate,
                budget,
                max_outage=task.max_outage,
                penalty=task.outage_penalty,
                tolerance=tolerance,
                start=None if known else self._start,
                known=known,
            )

    def maximise(self, lattice: Lattice) -> Optimum[Floats]:
        """The optimum for a receiver that knows the true gain and progress.

        Plans are large, so each point holds the weights that give its plan.
        """

        def respond(*prices: float) -> tuple[Totals, Floats]:
            weights = self._weights(*prices)
            return lattice.best_plan(weights)[0], weights

        return self._best_mix(respond, self.task.budget, 1e-7, [])

    @cached_property
    def informed(self) -> Optimum[Floats]:
        """`maximise` on the task's own lattice. It bounds every policy."""
        return self.maximise(self.lattice)

    @cached_property
    def _visits(self) -> list[Floats]:
        """A bin hides where in it the decoder is, so its states count as often as these say.

        They are those of a receiver that hides nothing.
        """
        weights = self._weights(*self._start) if self._start else self.informed.mix[-1][1].policy
        plan = self.lattice.best_plan(self._weights(0, 0) if weights is None else weights)[1]
        return self.lattice.visits(plan)

    def best_tables(self, budget: float) -> Optimum[Ints]:
        """The optimum for a receiver that sees the bins."""
        optimum = self._best_mix(self._respond, budget, 1e-9, self._known)
        if self._start:
            self._known = [point for point in optimum.points if point.policy is not None]
        return optimum

    def _respond(self, *prices: float) -> tuple[Totals, Ints]:
        table = np.zeros(self._shape, dtype=np.int64)

        def choose(attempt: int, block: slice, values: Floats) -> Ints:
            pooled = self._pool(attempt, block, values, self._visits[attempt] + 1e-9)
            table[attempt, :, self._info_bins(attempt, block)] = (
                pooled.swapaxes(0, 1).argmax(axis=2).T
            )
            return self._levels(table, attempt, block)

        totals, plan = self.lattice.best_plan(self._weights(*prices), choose)
        table[:, :, -1] = np.array([when_decoded for _, when_decoded in plan])[:, None]
        return totals, table

    def _info_bins(self, attempt: int, block: slice) -> slice:
        """The bins of a block of states. The first attempt's one state stands for all."""
        nodes, bins = self.lattice.grid.nodes, self.lattice.grid.bins
        return slice(block.start // nodes, min(block.stop // nodes, bins) if attempt else bins)

    def _pool(self, attempt: int, block: slice, values: Floats, visits: Floats) -> Floats:
        """Sum values over what each observation hides: (fading bin, information bin, level)."""
        stage, nodes = self.lattice.stages[attempt], self.lattice.grid.nodes if attempt else 1
        weight = visits[block, None] * (stage.mass[block] + 1e-30)
        weight = weight.reshape(-1, nodes, len(stage.fading_bin))
        (bins, _, cells), adder = weight.shape, stage.cells_by_bin
        if len(values) > 1:
            summed = np.einsum("bnc,bncl->cbl", weight, values.reshape(*weight.shape, -1))
            pooled: Floats = (adder @ summed.reshape(cells, -1)).reshape(self._shape[1], bins, -1)
            return pooled
        # All states share these values, so each information bin only weighs the cells anew.
        starts = np.append(adder.indptr[:-1] + cells * np.arange(bins)[:, None], bins * cells)
        weighed = csr_array((weight.sum(axis=1).ravel(), np.tile(adder.indices, bins), starts))
        by_bin: Floats = (weighed @ values[0]).reshape(bins, self._shape[1], -1)
        return by_bin.swapaxes(0, 1)

    def _levels(self, table: Ints, attempt: int, block: slice) -> Ints:
        stage = self.lattice.stages[attempt]
        info_bin = np.arange(len(stage.mass))[block] // self.lattice.grid.nodes
        levels: Ints = table[attempt].T[info_bin].take(stage.fading_bin, axis=1)
        return levels

    def _plan(self, table: Ints) -> Plan:
        every = slice(None)
        return [(self._levels(table, m, every), int(table[m, -1, -1])) for m in range(len(table))]

    def _score(self, played: Played) -> float:
        totals = played.totals
        throughput = totals.throughput(self.task.rate)
        return feasible_throughput(self.task, throughput, totals.power, totals.outage)

    def best_policy(self) -> Played:
        """The table, or mix of tables, with the highest score."""
        task, optimum = self.task, self.best_tables(self.task.budget)
        enough = optimum.reward * (1 - _WORTH_MIXING)
        mix = [(time, point.policy) for time, point in optimum.mix if point.policy is not None]
        mix = mix or [(1.0, self._respond(*optimum.prices)[1])]
        tables = [table for _, table in mix]
        if len(mix) > 1 and not optimum.loss_price:
            tables += [self._fill(table, optimum) for _, table in mix]
        singles = [self._played([(1.0, table)], optimum) for table in tables]
        within = [one for one in singles if one.totals.power <= task.budget * (1 + SLACK)]
        if within and self._score(best := max(within, key=self._score)) >= enough:
            return best

        if optimum.pauses and task.max_outage is None:  # Silence may do as well as a pause.
            totals, quietest = self._respond(1e9 * task.rate / task.budget, -1e9 * task.rate)
            if totals.power < task.budget:
                unpaused = self._played([(1 - mix[0][0], quietest), *mix], optimum)
                if self._score(unpaused) >= enough:
                    return unpaused
        return max([self._played(mix, optimum), *singles], key=self._score)

    def _played(self, mix: list[tuple[float, Ints]], optimum: Optimum[Ints]) -> Played:
        """Play tables that have these shares of the time."""
        task, plans = self.task, [self._plan(table) for _, table in mix]
        shares, totals = _slot_shares(
            lambda shares: self.lattice.totals(plans, shares),
            [time for time, _ in mix],
            task.budget,
            task.max_outage if optimum.loss_price else None,
        )
        levels = np.arange(self.powers.shape[1])
        actions = levels if task.codebook else task.action_for(self.powers[0])
        tables = [actions[table[:, self._merged_bin]] for _, table in mix]
        policy = TablePolicy.mixed(task, tables, shares, self._binned)
        return Played(policy, totals, optimum.converged)

    def _fill(self, table: Ints, optimum: Optimum[Ints]) -> Ints:
        """Move a table onto the budget by changing the entries that cost least for their effect."""
        budget, lattice, plan = self.task.budget, self.lattice, self._plan(table)
        weights = (self._weights(*optimum.prices), np.array([0, 1, -budget]))
        to_go = lattice.backward(lambda attempt, _: [(1.0, plan[attempt])])
        room = -float(weights[1] @ to_go[0, :, 0]) - 1e-5 * budget

        def effects(attempt: int, block: slice, weight: Floats, visits: Floats) -> Floats:
            values = lattice.action_values(attempt, weight, weight @ to_go[attempt + 1], block)
            pooled = self._pool(attempt, block, values, visits)
            played = table[attempt, :, self._info_bins(attempt, block), None][:, : pooled.shape[1]]
            return pooled - np.take_along_axis(pooled, played, axis=2)

        changes = []  # (loss for each unit moved, attempt, fading bin, info bin, level, move)
        for attempt, visits in enumerate(lattice.visits(plan)):
            for block in lattice.stages[attempt].blocks:
                gain, move = (effects(attempt, block, weight, visits) for weight in weights)
                move *= np.sign(room)
                useful = (move > 1e-6 * budget) & (-gain < optimum.price * move)
                entries = np.argwhere(useful) + np.array([0, block.start // lattice.grid.nodes, 0])
                loss = -gain[useful] / move[useful]
                rows = np.column_stack([loss, np.full(len(loss), attempt), entries, move[useful]])
                changes.append(rows[np.argsort(loss, kind="stable")[:_MOST_CHANGES]])

        ranked = np.concatenate(changes)
        filled, changed, left = table.copy(), set(), abs(room)
        for _, *entry, level, moved in ranked[np.argsort(ranked[:, 0], kind="stable")]:
            cell = tuple(map(int, entry))
            # Spending must stop short of the budget, and saving may go a little past it.
            if moved <= left + (room < 0) * 2e-4 * budget and cell not in changed:
                filled[cell] = level
                changed.add(cell)
                left -= moved
                if left <= 1e-6 * budget * (room > 0):
                    break
        return filled


def _slot_shares(
    evaluate: Callable[[list[float]], Totals], time: list[float], budget: float, cap: float | None
) -> tuple[list[float], Totals]:
    """Turn a mix of up to three policies over time into one that draws afresh in each slot.

    The policies are all best at the same prices, and so is any draw among them. It remains to meet
    the constraints that bind: the `cap` if one is given, and the budget if there is a share left
    to choose. The search starts from their shares of the `time`.

    Returns:
        The probability of each policy, and the means that result.
    """
    if len(time) == 1:
        return [1.0], evaluate([1.0])

    def shares(overrides: Floats) -> list[float]:
        """Each policy after the first overrides the earlier ones with its own probability."""
        result = [1.0]
        for override in overrides.tolist():
            result = [*(share * (1 - override) for share in result), override]
        return result

    def misses(overrides: Floats) -> list[float]:
        totals, missed = evaluate(shares(overrides)), []
        if cap is not None:
            missed.append(totals.outage / cap - 1 + _CAP_MARGIN)
        if len(missed) < len(overrides):
            missed.append(totals.power / budget - 1)
        return missed

    start = np.clip(time / np.maximum(np.cumsum(time), 1e-300), 1e-9, 1 - 1e-9)[1:]
    found = least_squares(misses, start, bounds=(0, 1), diff_step=[1e-5], gtol=None, max_nfev=20)
    return shares(found.x), evaluate(shares(found.x))
