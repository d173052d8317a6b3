"""Evaluation of a codebook whose receiver knows the true state and does what pays best."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from harq_gym._types import Bools, Floats
from harq_gym.baselines._budget_mix import Totals
from harq_gym.baselines.feedback._solvers.evaluator import log_density
from harq_gym.baselines.feedback._solvers.packet_program import Grid, Lattice, Plan
from harq_gym.envs.feedback.codebook import decoding_thresholds
from harq_gym.phy.combining import required_snr


@dataclass(frozen=True, eq=False)
class BestResponse:
    """The receiver that maximises ``weights @ totals``."""

    grid: Grid
    weights: Floats

    def __call__(self, rate: float, powers: Floats, ends: Bools) -> "PlanEvaluation":
        lattice = Lattice(self.grid, rate, powers, ends)
        to_go, plan = lattice.best_pass(self.weights)
        return PlanEvaluation(lattice, plan, to_go)


class PlanEvaluation:
    """A plan on a lattice. `to_go` is its backward pass, if that has been made.

    A power acts on its totals in three ways: it is paid for, it moves the edge between two cells
    of the gain, and it sets the progress that a failed attempt makes. The rate does the last two.
    """

    def __init__(self, lattice: Lattice, plan: Plan, to_go: Floats | None = None) -> None:
        if to_go is None:
            to_go = lattice.backward(lambda attempt, _: [(1.0, plan[attempt])])
        self.lattice, self.plan, self._to_go = lattice, plan, to_go
        self.totals = Totals(*self._to_go[0, :, 0].tolist())

    @cached_property
    def jacobian(self) -> Floats:
        lattice, grid = self.lattice, self.lattice.grid
        by_rate, by_power = np.zeros(3), []
        decoded = 0.0  # the probability of reaching an attempt already decoded
        for attempt, visits in enumerate(lattice.visits(self.plan)):
            stage, (levels, when_decoded) = lattice.stages[attempt], self.plan[attempt]
            flow = visits[:, None] * stage.mass
            rate_part, power_part = self._attempt(attempt, visits, self._to_go[attempt + 1])
            power_part[1, when_decoded] += decoded
            by_rate += rate_part
            by_power.append(power_part)
            stays = stage.follow(levels)[0] == grid.states
            decoded = decoded * (not stage.ends[when_decoded]) + float((flow * stays).sum())
        return np.column_stack([by_rate, *by_power])

    def _attempt(self, attempt: int, visits: Floats, later: Floats) -> tuple[Floats, Floats]:
        """One attempt's undecoded packets' share of the derivatives, by rate and by level."""
        grid, rate, stage = self.lattice.grid, self.lattice.rate, self.lattice.stages[attempt]
        levels = np.broadcast_to(self.plan[attempt][0], stage.mass.shape)
        flow, power = visits[:, None] * stage.mass, stage.powers[levels]
        decodes = stage.decodes[np.arange(levels.shape[1]), levels]
        successor, fraction = stage.follow(levels)
        slope = np.diff(later).take(successor, 1, mode="clip") * (successor < grid.states)
        outcome = later.take(successor, 1) + fraction * slope
        outcome[0] += decodes
        outcome[1] += power

        theta = required_snr(rate)
        log_theta_by_rate = math.log(2) * (1 + 1 / theta)
        lacking, by_edge = theta * stage.deficit, np.diff(outcome)
        lacking_by_rate: float | Floats = log_theta_by_rate  # of its logarithm
        by_rate, by_power = np.zeros(3), np.zeros_like(outcome)
        if grid.combining.accumulates != "nothing" and not stage.ends.all():
            gain = np.where(stage.mass > 1e-14, stage.gain, 0)
            by_progress = slope * (flow * grid.bins * (grid.nodes - 1))
            snr = gain * power
            if grid.combining.accumulates == "information":
                need = rate * math.log(2)
                step_by_snr, step_by_rate = 1 / (need * (1 + snr)), -np.log1p(snr) / (need * rate)
            else:
                step_by_snr, step_by_rate = np.array(1 / theta), -snr / theta * log_theta_by_rate
            by_rate += (by_progress * step_by_rate).sum(axis=(1, 2))
            by_power = by_progress * (step_by_snr * gain)
            # An edge also drags the median gain of the cells on both sides.
            drag = by_power * power / np.maximum(log_density(grid.law, gain), 1e-9) / 2
            by_edge = by_edge * visits[:, None] - drag[:, :, 1:] - drag[:, :, :-1]
        else:
            by_edge = by_edge * visits[:, None]
        if grid.combining.accumulates == "information":
            lacking_by_rate = np.log1p(lacking) * (1 + 1 / lacking) / rate

        edges = stage.edges[1:-1]
        by_log_edge = -by_edge * log_density(
            grid.law, stage.deficit[:, None] * edges.clip(0, 1e200)
        )
        # Of levels that share a threshold, the one that is chosen just above it moves the edge.
        thresholds = decoding_thresholds(stage.powers, rate)
        matches = edges[:, None] == thresholds
        chosen = levels[:, :, None] == np.arange(len(thresholds))
        owner = (matches * (1 + chosen[:, 1:])).argmax(axis=2)
        owned = matches & (owner[:, :, None] == np.arange(len(thresholds)))
        moved = np.reshape(lacking_by_rate, (-1, 1)) - log_theta_by_rate * ~matches.any(axis=1)
        by_rate += (by_log_edge * moved).sum(axis=(1, 2))

        by_power[1] += flow
        by_level = np.tensordot(by_power, chosen, 2)
        by_level -= np.tensordot(by_log_edge, owned, 2) / np.maximum(stage.powers, 1e-300)
        return by_rate, by_level
