"""Evaluation of a codebook whose receiver knows the true state and does what pays best.

With the plan held fixed, the `Totals` still to come from state s of attempt m are

    V_m(s) = Σ_c mass(s, c) · outcome(s, c),    outcome = (decodes, power, 1) + V_m+1(next state),

where c is a cell of the gain. A packet reaches s with probability visits_m(s). So by the chain rule
the derivative of V_0 is Σ_m Σ_s visits_m(s) · ∂V_m(s), with V_m+1 held fixed in each term.

Below, R is the rate, θ = 2^R - 1, ξ a state's deficit, P a power, and γ the gain, with density f.
A name `by_x` is a derivative by x, and the first axis of such an array is the field of `Totals`.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from harq_gym._types import Bools, Floats
from harq_gym.baselines.feedback._solvers.budget_mix import Totals
from harq_gym.baselines.feedback._solvers.evaluator import log_density
from harq_gym.baselines.feedback._solvers.packet_program import Lattice, PacketGrid, Plan, Stage
from harq_gym.envs.feedback.codebook import decoding_thresholds
from harq_gym.phy.combining import required_snr

#: A cell with less probability adds nothing that counts, and its median gain is lost in rounding.
_LEAST_MASS = 1e-14
#: The density is a difference of two values of the CDF, which is 0 at a gain of 0 and far out in
#: a tail. Such a cell has no flow, and this floor makes its 0 / 0 a 0.
_LEAST_DENSITY = 1e-9
#: A tiny power has a huge threshold. The density is 0 there, so it is cut short of overflow.
_HIGHEST_EDGE = 1e200


@dataclass(frozen=True, eq=False)
class BestResponse:
    """The receiver that maximises ``weights @ totals``."""

    grid: PacketGrid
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
        self.lattice = lattice
        self.plan = plan
        self._to_go = to_go
        self.totals = Totals(*self._to_go[0, :, 0].tolist())

    @cached_property
    def jacobian(self) -> Floats:
        """(3, 1 + attempts × levels) the derivatives of the totals by the rate and each power."""
        lattice = self.lattice
        by_rate = np.zeros(3)
        by_power = []
        decoded = 0.0  # the probability of reaching an attempt already decoded
        for attempt, visits in enumerate(lattice.visits(self.plan)):
            stage = lattice.stages[attempt]
            levels, when_decoded = self.plan[attempt]
            rate_part, power_part = self._attempt(attempt, visits)
            power_part[1, when_decoded] += decoded  # Such a packet only pays for its level.
            by_rate += rate_part
            by_power.append(power_part)
            flow = visits[:, None] * stage.mass
            stays = stage.follow(levels)[0] == lattice.grid.states  # decoded, and not ended
            decoded = decoded * (not stage.ends[when_decoded]) + float((flow * stays).sum())
        return np.column_stack([by_rate, *by_power])

    def _attempt(self, attempt: int, visits: Floats) -> tuple[Floats, Floats]:
        """The undecoded packets' term of one attempt: (3,) by rate, and (3, level) by power."""
        grid = self.lattice.grid
        stage = self.lattice.stages[attempt]
        later = self._to_go[attempt + 1]
        # These are by (state, cell).
        levels = np.broadcast_to(self.plan[attempt][0], stage.mass.shape)
        flow = visits[:, None] * stage.mass
        power = stage.powers[levels]
        decodes = stage.decodes[np.arange(levels.shape[1]), levels]
        successor, fraction = stage.follow(levels)
        # These are by (3, state, cell). `slope` is V_m+1's step from a node to the next, and 0 for
        # a packet that is decoded or has ended. The 1 for the slot cancels between cells.
        slope = np.diff(later).take(successor, 1, mode="clip") * (successor < grid.states)
        outcome = later.take(successor, 1) + fraction * slope
        outcome[0] += decodes
        outcome[1] += power

        # (3, state, inner edge): the effect of probability that crosses the edge upwards.
        by_crossing = np.diff(outcome) * visits[:, None]
        by_rate = np.zeros(3)
        by_power = np.zeros_like(outcome)
        if grid.combining.accumulates != "nothing" and not stage.ends.all():
            gain = np.where(stage.mass > _LEAST_MASS, stage.gain, 0)
            by_progress = slope * (flow * grid.bins * (grid.nodes - 1))
            step_by_snr, step_by_rate = self._progress_slopes(gain * power)
            by_rate += (by_progress * step_by_rate).sum(axis=(1, 2))
            by_power = by_progress * (step_by_snr * gain)
            # A cell's gain is its median, so an edge that passes probability p drags ln γ of both
            # its cells by p / (2 γ f(γ)). Progress depends on γ P, so ln γ acts as ln P does.
            density = np.maximum(log_density(grid.law, gain), _LEAST_DENSITY)
            drag = by_power * power / density / 2
            by_crossing = by_crossing - drag[:, :, 1:] - drag[:, :, :-1]
        by_power[1] += flow  # The power is paid for.

        chosen = levels[:, :, None] == np.arange(len(stage.powers))  # (state, cell, level)
        edges_by_rate, edges_by_level = self._through_edges(stage, by_crossing, chosen)
        return by_rate + edges_by_rate, np.tensordot(by_power, chosen, 2) + edges_by_level

    def _progress_slopes(self, snr: Floats) -> tuple[Floats, Floats]:
        """The derivatives of a failed slot's progress, by its SNR and by the rate.

        That progress is ln(1 + snr) / (R ln 2) under INR, and snr / θ under repetition.
        """
        rate = self.lattice.rate
        if self.lattice.grid.combining.accumulates == "information":
            nats = rate * math.log(2)
            return 1 / (nats * (1 + snr)), -np.log1p(snr) / (nats * rate)
        theta = required_snr(rate)
        return np.array(1 / theta), -snr / theta * _log_theta_by_rate(rate)

    def _through_edges(
        self, stage: Stage, by_crossing: Floats, chosen: Bools
    ) -> tuple[Floats, Floats]:
        """What the moving edges add: (3,) by rate, and (3, level) by power.

        An edge e lies at the gain γ = ξ e. When ln γ rises by d, the probability γ f(γ) d crosses
        it downwards. A decoding threshold is at γ = θ ξ / P, and so moves with P too.
        """
        grid = self.lattice.grid
        rate = self.lattice.rate
        edges = stage.edges[1:-1]
        gains = stage.deficit[:, None] * edges.clip(0, _HIGHEST_EDGE)
        by_log_edge = -by_crossing * log_density(grid.law, gains)  # (3, state, edge)
        is_threshold = edges[:, None] == decoding_thresholds(stage.powers, rate)  # (edge, level)

        # A node keeps its progress p. What it lacks, θ ξ, is then θ (1 - p), or 2^(R (1 - p)) - 1
        # under INR. A threshold's gain follows θ ξ, and any other edge's follows ξ alone.
        log_theta_by_rate = _log_theta_by_rate(rate)
        log_lacking_by_rate: float | Floats = log_theta_by_rate
        if grid.combining.accumulates == "information":
            lacking = required_snr(rate) * stage.deficit[:, None]
            log_lacking_by_rate = np.log1p(lacking) * (1 + 1 / lacking) / rate
        log_edge_by_rate = log_lacking_by_rate - log_theta_by_rate * ~is_threshold.any(axis=1)
        by_rate = (by_log_edge * log_edge_by_rate).sum(axis=(1, 2))

        # Of levels that share a threshold, the one that is chosen just above it moves the edge.
        owner = (is_threshold * (1 + chosen[:, 1:])).argmax(axis=2)
        owned = is_threshold & (owner[:, :, None] == np.arange(len(stage.powers)))
        # ∂ ln γ / ∂P = -1 / P. A silent level owns no edge, and the floor makes its 0 / 0 a 0.
        by_level = -np.tensordot(by_log_edge, owned, 2) / np.maximum(stage.powers, 1e-300)
        return by_rate, by_level


def _log_theta_by_rate(rate: float) -> float:
    """d ln θ / dR = ln 2 · 2^R / θ."""
    return math.log(2) * (1 + 1 / required_snr(rate))
