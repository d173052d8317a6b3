"""The rate for a codebook whose powers are given."""

import math

import numpy as np

from harq_gym import limits
from harq_gym._progress import activity
from harq_gym.baselines.feedback._solvers.budget_mix import OutageCapError, best_mix_at_rate
from harq_gym.baselines.feedback._solvers.packet_program import Lattice, PacketGrid
from harq_gym.baselines.feedback._solvers.perfect_csi import best_rate
from harq_gym.baselines.feedback._solvers.problem import Problem
from harq_gym.envs.feedback.codebook import Codebook

_CELLS, _NODES = 80, 25
_MOST_BYTES = 1.4e9
_GRID_ERROR = 0.01  # more than this grid misjudges an outage by


def rate_for(problem: Problem, codebook: Codebook, free_ack: bool) -> float:
    """The rate at which a given codebook delivers most, within the budget and the cap.

    Raises:
        OutageCapError: If no rate meets the cap.
    """
    powers, ends, law = np.array(codebook.powers), np.array(codebook.ends), problem.law
    if not powers.any():
        raise ValueError("powers must have an entry above 0 for the rate to be derived")
    _refuse_if_large(codebook)
    grid = PacketGrid(law, problem.combining, free_ack, _CELLS, _NODES)
    cap = problem.max_outage and problem.max_outage * (1 - _GRID_ERROR)

    def throughput(rate: float) -> float:
        respond = Lattice(grid, rate, powers, ends).respond
        return best_mix_at_rate(
            respond, rate, problem.budget, max_outage=cap, tolerance=1e-6
        ).reward

    def least_outage(rate: float) -> float:
        return Lattice(grid, rate, powers, ends).best_plan(np.array([1.0, 0, 0]))[0].outage

    low = math.log2(1 + min(problem.budget, powers.max()) * law.ppf(0.02))
    high = math.log2(1 + powers.max() * law.isf(1e-5)) * problem.max_attempts
    high = min(max(high, 2 * limits.MIN_RATE), limits.MAX_RATE)
    with activity("Choosing the rate"):
        if cap is None:
            return best_rate(throughput, low, high, 24)
        # Outage rises with the rate, so the rates that can meet the cap end at some point.
        reachable = limits.MIN_RATE
        if (least := least_outage(reachable)) > cap:
            raise OutageCapError(problem.max_outage or cap, least / (1 - _GRID_ERROR))
        while high > reachable * 1.0005:
            middle = math.sqrt(reachable * high)
            reachable, high = (middle, high) if least_outage(middle) <= cap else (reachable, middle)
        return best_rate(throughput, min(low, reachable / 8), reachable * 0.999, 12)


def _refuse_if_large(codebook: Codebook) -> None:
    rows = list(zip(codebook.powers, codebook.ends, strict=True))
    # Each different attempt but the first and last holds two numbers by (node, cell, level).
    stages = len(set(rows[1:-1]))
    needed = 16 * stages * _NODES * (1.5 * _CELLS + codebook.levels) * codebook.levels
    if needed > _MOST_BYTES:
        raise ValueError(
            f"deriving the rate for these powers would take {needed / 1e9:.1f} GB: give rate "
            "and price, or use fewer levels or the same powers in every attempt"
        )
