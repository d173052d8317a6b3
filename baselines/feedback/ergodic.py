"""Ergodic capacity with no, quantized (Theorem 4) and full channel knowledge at the transmitter."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import expit

from harq_gym import _checks
from harq_gym._types import Floats
from harq_gym.baselines.feedback._theory import quantizer_cells
from harq_gym.phy.fading import Law


@dataclass(frozen=True)
class ErgodicCapacity:
    """The capacity in bits per channel use, and the power policy that reaches it.

    With F levels, `powers` holds P_0 ≤ … ≤ P_{F-1} and `thresholds` holds s_1 ≤ … ≤ s_{F-1}:
    level f serves the gains from s_f to s_{f+1}. For water-filling, `thresholds` holds the cutoff
    λ, the power is max(0, 1/λ - 1/γ), and `powers` is empty.
    """

    throughput: float
    thresholds: tuple[float, ...]
    powers: tuple[float, ...]
    converged: bool


def ergodic_capacity(law: Law, budget: float, levels: float) -> ErgodicCapacity:
    """The largest E[log2(1 + γ P)] over policies with `levels` powers and mean power `budget`.

    `levels` is the paper's F: 1 for constant power, ``math.inf`` for water-filling.

    >>> from harq_gym.phy.fading import Rayleigh
    >>> round(ergodic_capacity(Rayleigh(), 10.0, 2).throughput, 4)
    2.9678
    """
    budget = _checks.number("budget", budget, 0, above=True)
    limit = _water_filling(law, budget)
    if levels == math.inf:
        return limit
    levels = _checks.integer("levels", levels, 1)
    if levels == 1:
        return _quantized(law, budget, limit, np.empty(0), converged=True)
    starts = _starts(law, limit.thresholds[0], levels)
    found = [_refine(law, budget, limit, start) for start in starts]
    return max(found, key=lambda capacity: capacity.throughput)


def water_level(floors: Floats, widths: Floats, volume: float) -> float:
    """The level at which sum(widths * max(0, level - floors)) equals `volume`."""
    order = np.argsort(floors)
    order = order[widths[order] > 0]
    held = volume + np.cumsum(widths[order] * floors[order])
    return float(np.min(held / np.cumsum(widths[order])))


def _water_filling(law: Law, budget: float) -> ErgodicCapacity:
    def above(cutoff: float) -> tuple[float, Floats]:
        gains = quantizer_cells.nodes_between(law, quantizer_cells.odds_of(law, cutoff), np.inf)
        return float(law.sf(cutoff)), np.maximum(gains, cutoff)

    def overspend(log_cutoff: float) -> float:
        cutoff = math.exp(log_cutoff)
        mass, gains = above(cutoff)
        return float(mass * quantizer_cells.cell_mean(1 / cutoff - 1 / gains) / budget - 1)

    # The power never exceeds 1/λ, so the cutoff is below 1/budget.
    highest = 1 - math.log(budget)
    cutoff = math.exp(brentq(overspend, min(highest, 0) - 50, highest, xtol=1e-14))
    mass, gains = above(cutoff)
    throughput = mass * quantizer_cells.cell_mean(np.log2(gains / cutoff))
    return ErgodicCapacity(float(throughput), (cutoff,), (), converged=True)


def _allocate(masses: Floats, gains: Floats, budget: float) -> tuple[Floats, float]:
    """The best power for each cell, and the multiplier λ in nats.

    A cell that transmits has E[γ / (1 + γ P)] = λ. The reciprocal of that mean is nearly linear
    in P, so each Newton step is a water-filling over its tangents.
    """
    powers = np.zeros(len(masses))
    for _ in range(50):
        slopes = gains / (1 + gains * powers[:, None])
        height = 1 / quantizer_cells.cell_mean(slopes)
        rise = quantizer_cells.cell_mean((slopes * height[:, None]) ** 2)
        floors = height - rise * powers
        level = water_level(floors, masses / rise, budget)
        previous, powers = powers, np.maximum(level - floors, 0) / rise
        if np.max(np.abs(powers - previous)) <= 1e-11 * level:
            break
    return powers * (budget / (masses @ powers)), 1 / level


def _shortfall(law: Law, cutoff: float, odds: Floats, powers: Floats) -> float:
    """The bits lost to water-filling with this cutoff by a policy on the same budget.

    With power priced at λ, water-filling is best at every gain. So this sums non-negative terms,
    and keeps the levels in order even at high SNR, where their capacities agree to ten digits.
    """
    kink = quantizer_cells.odds_of(law, cutoff)
    cell = int(np.searchsorted(odds, kink))
    masses, gains = quantizer_cells.cells(law, np.insert(odds, cell, kink))
    sent = np.insert(powers, cell, powers[cell])[:, None]
    excess = sent - (1 / cutoff - 1 / np.maximum(gains, cutoff))
    lost = cutoff * excess - np.log1p(np.minimum(gains, cutoff) * excess)
    return float(masses @ quantizer_cells.cell_mean(lost)) / math.log(2)


def _quantized(
    law: Law, budget: float, limit: ErgodicCapacity, odds: Floats, *, converged: bool
) -> ErgodicCapacity:
    powers, _ = _allocate(*quantizer_cells.cells(law, odds), budget)
    throughput = limit.throughput - _shortfall(law, limit.thresholds[0], odds, powers)
    thresholds = tuple(quantizer_cells.gain_at(law, odds).tolist())
    return ErgodicCapacity(throughput, thresholds, tuple(powers.tolist()), converged)


def _starts(law: Law, cutoff: float, levels: int) -> list[Floats]:
    """Edges that are best for many levels.

    The loss to water-filling is then the squared error in its power, and the best quantizer for
    a squared error spaces its edges by the cube root of the density.
    """
    grid = np.linspace(np.clip(quantizer_cells.odds_of(law, cutoff), -24, 20), 24, 1000)
    spread = np.abs(np.diff(1 / quantizer_cells.gain_at(law, grid)))
    share = np.append(
        0, np.cumsum(np.cbrt(quantizer_cells.mass_between(grid[:-1], grid[1:]) * spread**2))
    )
    return [
        np.interp((np.arange(1, levels) - shift) / (levels - shift), share / share[-1], grid)
        for shift in (0.0, 0.6)
    ]


def _refine(law: Law, budget: float, limit: ErgodicCapacity, start: Floats) -> ErgodicCapacity:
    """Climb from the edges `start`, with the powers optimal at every step."""
    # At high SNR all that is at stake is a tiny gap to water-filling, so that is the unit.
    first = _quantized(law, budget, limit, start, converged=False)
    gap = max(limit.throughput - first.throughput, 1e-14 * limit.throughput)

    def loss(variables: Floats) -> tuple[float, Floats]:
        odds = quantizer_cells.unpack(variables)
        powers, price = _allocate(*quantizer_cells.cells(law, odds), budget)
        # Raising an edge hands its gain to the level below. Theorem 4 sets this slope to zero.
        edges, steps = quantizer_cells.gain_at(law, odds), np.diff(powers)
        forgone = np.log1p(edges * steps / (1 + edges * powers[:-1])) - price * steps
        by_edge = forgone * expit(odds) * expit(-odds) / math.log(2)
        slope = np.cumsum(by_edge[::-1])[::-1] * np.append(1, np.diff(odds))
        return _shortfall(law, limit.thresholds[0], odds, powers) / gap, slope / gap

    result = minimize(
        loss,
        quantizer_cells.pack(start),
        jac=True,
        method="L-BFGS-B",
        bounds=quantizer_cells.packed_limits(len(start)),
        options={"ftol": 1e-11, "gtol": 1e-7, "maxiter": 500, "maxcor": 30, "maxls": 10},
    )
    # The line search also stops where rounding hides any further gain.
    converged = bool(result.success or np.max(np.abs(result.jac)) * gap < 1e-5 * limit.throughput)
    return _quantized(law, budget, limit, quantizer_cells.unpack(result.x), converged=converged)
