"""The best policy that reads only a task's quantized observation."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from harq_gym._types import Floats, Ints
from harq_gym.baselines._solvers import budget_mix
from harq_gym.baselines._solvers.budget_mix import SLACK, Optimum, Prices
from harq_gym.baselines._solvers.packet_program import Grid, Lattice, Plan
from harq_gym.baselines._solvers.problem import Totals
from harq_gym.codebook import free_ack_ends
from harq_gym.fading import Law
from harq_gym.policy import TablePolicy
from harq_gym.task import Task

_WORK = 3e6  # (state, cell, level) triples in the middle attempts that keep a solve to seconds
_MOST_WORK = 6e7  # and that keep it to about 2 GB
#: A mix of two tables is played only if it beats the best single table by more than this.
_WORTH_MIXING = 5e-4


def quantized(task: Task) -> Task:
    """`task` with fine bins in place of its unquantized entries, and no history."""
    thresholds = task.codebook.thresholds(task.rate) if task.codebook else np.empty(0)
    fading_bins = task.fading_bins or len(np.unique(thresholds)) + 512
    return replace(task, fading_bins=fading_bins, info_bins=task.info_bins or 33, history=0)


class TableSolver:
    """Tables here are indexed by (attempt, fading bin, information bin), and hold levels.

    On the continuous id, the levels are the powers that just decode at each fading edge.
    """

    def __init__(self, task: Task, law: Law) -> None:
        self.task, self._binned = task, quantized(task)
        edges = self._binned.observer.fading_edges
        assert edges is not None
        assert self._binned.info_bins is not None
        if task.codebook:
            self.powers, self.ends = np.array(task.codebook.powers), np.array(task.codebook.ends)
        else:
            ladder = np.minimum(task.theta / edges * (1 + 1e-12), task.max_power)
            self.powers = np.tile(np.union1d(ladder, (0, task.max_power)), (task.max_attempts, 1))
            self.ends = free_ack_ends(*self.powers.shape)
        self._shape = (task.max_attempts, len(edges) + 1, self._binned.info_bins)
        self.lattice = Lattice(self._grid(law, edges), task.rate, self.powers, self.ends)
        # A bin hides where in it the decoder is. Its states count as often as they occur for a
        # receiver that hides nothing.
        self.informed = self.maximise(self.lattice)
        plan = (self.informed.high or self.informed.low).policy
        self._visits = self.lattice.visits(plan or self.lattice.respond(0, 0)[1])

    def _grid(self, law: Law, edges: Floats) -> Grid:
        task, bins, levels = self.task, self._shape[2] - 1, self.powers.shape[1]
        middle = len({row.tobytes() for row in self.powers[1:-1]})
        for cells, states in ((1200, 480), (600, 240), (400, 120), (240, 60), (120, 30)):
            nodes = max(states // bins, 2)
            work = (cells + len(edges)) * levels * (middle * bins * nodes + bins / 8)
            if work <= _WORK:
                break
        if work > _MOST_WORK or len(edges) * bins * nodes * task.max_attempts > _MOST_WORK:
            raise ValueError(
                "this task is too large to solve: use fewer levels, fading_bins, info_bins or "
                "max_attempts. An environment does not need the solution if price is given"
            )
        return Grid(law, task.combining, task.free_ack, cells, nodes, bins, tuple(edges))

    def _weights(self, *prices: float) -> Floats:
        return Prices(*prices).weights(self.task.rate + self.task.outage_penalty)

    def maximise(self, lattice: Lattice) -> Optimum[Plan]:
        """The optimum for a receiver that knows the true gain and progress."""
        return budget_mix.maximise(
            lambda *prices: lattice.best_plan(self._weights(*prices)),
            self.task.rate,
            self.task.budget,
            penalty=self.task.outage_penalty,
            tolerance=1e-7,
        )

    def best_tables(self, budget: float) -> Optimum[Ints]:
        """The optimum for a receiver that sees the bins."""
        task = self.task
        return budget_mix.maximise(self._respond, task.rate, budget, penalty=task.outage_penalty)

    def _respond(self, *prices: float) -> tuple[Totals, Ints]:
        table = np.zeros(self._shape, dtype=np.int64)

        def choose(attempt: int, values: Floats) -> Ints:
            pooled = self._pool(attempt, values, self._visits[attempt] + 1e-9)
            table[attempt, :, :-1] = pooled.argmax(axis=2)
            return self._levels(table, attempt)

        totals, plan = self.lattice.best_plan(self._weights(*prices), choose)
        table[:, :, -1] = np.array([when_decoded for _, when_decoded in plan])[:, None]
        return totals, table

    def _pool(self, attempt: int, values: Floats, visits: Floats) -> Floats:
        """Sum values over what each observation hides: (fading bin, information bin, level)."""
        stage, bins = self.lattice.stages[attempt], self.lattice.grid.bins if attempt else 1
        weight = (visits[:, None] * (stage.mass + 1e-30)).reshape(bins, -1, len(stage.fading_bin))
        if len(values) == 1:
            summed = weight.sum(axis=1).T[:, :, None] * values[0, :, None, :]
        else:
            summed = np.einsum("bnc,bncl->cbl", weight, values.reshape(*weight.shape, -1))
        return np.add.reduceat(summed, stage.fading_bin.searchsorted(np.arange(self._shape[1])))

    def _levels(self, table: Ints, attempt: int) -> Ints:
        stage = self.lattice.stages[attempt]
        info_bin = np.arange(len(stage.mass)) // self.lattice.grid.nodes
        levels: Ints = table[attempt].T[info_bin][:, stage.fading_bin]
        return levels

    def _plan(self, table: Ints) -> Plan:
        return [(self._levels(table, m), int(table[m, -1, -1])) for m in range(len(table))]

    def evaluate(self, table: Ints, alternative: Ints | None = None, share: float = 0) -> Totals:
        """The exact means of a table, or of a mix of two."""
        if alternative is None:
            return self.lattice.totals([self._plan(table)])
        return self.lattice.totals([self._plan(table), self._plan(alternative)], (1 - share, share))

    def best_policy(self) -> tuple[TablePolicy, Totals, bool]:
        """Return a policy within the budget, its means, and whether the search converged."""
        budget, rate = self.task.budget, self.task.rate
        optimum = self.best_tables(budget)
        low = optimum.low.policy
        if low is None:  # Idling is no action, so take the thriftiest table in its place.
            totals, low = self._respond(1e9 * rate / budget, -1e9 * rate)
            if totals.power > budget * (1 + SLACK):
                raise ValueError(
                    f"no policy meets the budget of {budget:g}: these powers spend at least "
                    f"{totals.power:g} on average"
                )
        if optimum.high is None or optimum.high.policy is None:
            return self._playable(low), self.evaluate(low), optimum.converged

        high = optimum.high.policy
        singles = [low, *(self._fill(table, optimum) for table in (low, high))]
        within = [(self.evaluate(table), table) for table in singles]
        totals, table = max(
            (pair for pair in within if pair[0].power <= budget * (1 + SLACK)),
            key=lambda pair: pair[0].throughput(rate),
        )
        if (
            totals.throughput(rate) >= optimum.reward * (1 - _WORTH_MIXING)
            or within[0][0].power >= budget
        ):
            return self._playable(table), totals, optimum.converged
        share = brentq(lambda share: self.evaluate(low, high, share).power - budget, 0, 1)
        return self._playable(low, high, share), self.evaluate(low, high, share), optimum.converged

    def _fill(self, table: Ints, optimum: Optimum[Ints]) -> Ints:
        """Move a table onto the budget by changing the entries that cost least for their effect."""
        budget, lattice, plan = self.task.budget, self.lattice, self._plan(table)
        weights = (self._weights(*optimum.prices), np.array([0, 1, -budget]))
        effects = np.zeros((2, *table[:, :, :-1].shape, self.powers.shape[1]))
        to_go = lattice.backward(lambda attempt, _: [(1.0, plan[attempt])])
        visits = lattice.visits(plan)
        for attempt, later in enumerate(to_go[1:]):
            for effect, weight in zip(effects, weights, strict=True):
                values, _ = lattice.action_values(attempt, weight, weight @ later)
                pooled = self._pool(attempt, values, visits[attempt])
                effect[attempt, :, : pooled.shape[1]] = pooled
        effects -= np.take_along_axis(effects, table[None, :, :, :-1, None], axis=4)

        room = -float(weights[1] @ to_go[0, :, 0]) - 1e-5 * budget
        loss, move = -effects[0].ravel(), np.sign(room) * effects[1].ravel()
        useful = np.flatnonzero((move > 1e-6 * budget) & (loss < optimum.price * move))
        filled, changed, left = table.copy(), set(), abs(room)
        for index in useful[np.argsort(loss[useful] / move[useful], kind="stable")]:
            *cell, level = np.unravel_index(index, effects.shape[1:])
            # Spending must stop short of the budget, and saving may go a little past it.
            if move[index] <= left + (room < 0) * 2e-4 * budget and tuple(cell) not in changed:
                filled[tuple(cell)] = level
                changed.add(tuple(cell))
                left -= move[index]
                if left <= 1e-6 * budget * (room > 0):
                    break
        return filled

    def _playable(
        self, table: Ints, alternative: Ints | None = None, share: float = 0
    ) -> TablePolicy:
        task = self.task
        if task.codebook:
            return TablePolicy(task, table, alternative, share, self._binned)
        actions = task.action_for(self.powers[0])
        other = None if alternative is None else actions[alternative]
        return TablePolicy(task, actions[table], other, share, self._binned)
