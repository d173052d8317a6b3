"""The constrained optimum of a task whose channel, estimate or transmitter has memory."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from harq_gym import limits
from harq_gym._progress import activity
from harq_gym._types import Ints
from harq_gym.baselines.feedback._markov.decision_process import DecisionProcess
from harq_gym.baselines.feedback._markov.discretisation import (
    Discretisation,
    cell_count,
    discretise,
)
from harq_gym.baselines.feedback._markov.least_outage import safest_rules
from harq_gym.baselines.feedback._markov.mixing import playable_mix
from harq_gym.baselines.feedback._markov.modes import reachable_modes
from harq_gym.baselines.feedback._markov.observations import Observations, table_size, with_bins
from harq_gym.baselines.feedback._markov.responses import BinnedReceiver, Receiver, running
from harq_gym.baselines.feedback._solvers.budget_mix import Optimum, OutageCapError, Prices
from harq_gym.envs.feedback.table_policy import TablePolicy
from harq_gym.envs.feedback.task import Task
from harq_gym.phy.fading import GaussMarkov, Law

_MODELLED = ("csi_delay", "feedback_error", "pilot_fraction", "pilot_power", "shared_state")
_MOST_MOVES = 20_000
#: (piece, symbol) pairs that keep a solve to seconds, and that keep it well under 2 GB.
_SIZE, _MOST_SIZE = 6e5, 6e6
_MOST_CELLS = 2000
#: The relative error at which a search stops, on a small process and on a large one.
_TOLERANCES = (5e-5, 1e-3)
#: The policy aims this share below the cap, to allow for the discretisation.
_CAP_MARGIN = 1e-3


class MarkovOptimum(NamedTuple):
    """The best policy, and what it achieves.

    Attributes:
        throughput, power: Bits per channel use and mean linear power, before duty cycling.
        outage, bit_outage: The shares of packets and of offered bits that are lost.
        delay: The mean slots of a packet.
        bound: The feasible throughput that no policy exceeds.
    """

    policy: TablePolicy
    throughput: float
    power: float
    outage: float
    bit_outage: float
    delay: float
    bound: float
    converged: bool


def applies(task: Task) -> bool:
    """Whether the task is beyond a program over one packet, and of the kind that `solve` takes."""
    link = task.impairments
    remembers = task.protocol is not None or isinstance(task.fading, GaussMarkov)
    return remembers or (task.actions.discrete and bool(link.csi_delay or link.feedback_error))


def uncovered(task: Task) -> str | None:
    """Why `solve` cannot take the task, or None if it can."""
    options = [name for name in task.impairments.kwargs() if name not in _MODELLED]
    if task.impairments.hidden_state and not task.free_ack:
        options.append("hidden transmitter state (shared_state=False with feedback_error)")
    options += [name for name in ("outage_penalty", "history") if getattr(task, name)]
    if task.impairments.csi_delay > 1:
        options.append("csi_delay above 1")
    if not isinstance(task.fading, Law | GaussMarkov):
        options.append("fading that is not iid or Gauss-Markov")
    if not task.actions.discrete:
        options.append("continuous power on fading with memory (Power-v0 has a ladder of powers)")
    if options:
        return f"its model has no {', '.join(options)}"
    if _grid(task) is None:
        return (
            "it is too large. Use fewer states, rates, levels, attempts, fading_bins or info_bins, "
            "or faster fading"
        )
    return None


def solve(task: Task) -> MarkovOptimum:
    """The best policy that reads the observation alone, within the budget and `max_outage`.

    The task must not be `uncovered`.

    Raises:
        OutageCapError: No policy meets `max_outage`.
    """
    grid = _grid(task)
    assert grid is not None
    data, pilots = 1 - task.impairments.pilot_fraction, task.impairments.pilot_cost(task.budget)
    budget, cap = (task.budget - pilots) / data, task.max_outage

    tolerance = float(np.interp(grid.size, (_SIZE / 3, 1.5 * _SIZE), _TOLERANCES))

    with activity("Solving the Markov decision process", 4) as advance:
        process = DecisionProcess(grid)
        observations = Observations(grid, process)
        receiver = BinnedReceiver(process, observations, budget, task.rate, tolerance)
        aim, safe = _reachable_cap(receiver, cap)
        prices, rough_bound = _coarse_optimum(grid, budget, tolerance)
        advance(1)

        informed = Receiver(process, budget, task.rate, tolerance)
        receiver.weigh(informed.distribution([informed.rule_at(prices, cap)], [1.0]))
        receiver.values = informed.values
        advance(1)
        optimum = _binned_optimum(receiver, informed, prices, aim, cap, safe)
        advance(1)
        limit = cap and aim and min(cap, aim * (1 + _CAP_MARGIN / 10))
        mix = playable_mix(receiver, optimum, limit, safe)
    if cap and mix.means.worst_outage > cap:
        raise OutageCapError(cap, mix.means.worst_outage)

    # The error of a discretisation falls with the square of its step. What the bound moves by
    # when the step is halved is therefore about three times the error that is left.
    bound = informed.bound * (1 + 2e-4) + abs(informed.bound - rough_bound)
    means, tables = mix.means, [observations.table(rule) for rule in mix.rules]
    return MarkovOptimum(
        TablePolicy.mixed(task, tables, mix.shares, with_bins(task)),
        data * means.bits,
        data * means.energy + pilots,
        means.outage,
        means.bit_outage,
        1 / means.packets,
        data * bound,
        optimum.converged and receiver.converged and mix.score >= 0.99 * optimum.reward,
    )


def _grid(task: Task) -> Discretisation | None:
    """The finest discretisation that is quick, or else one that fits in memory, or else None."""
    binned = with_bins(task)
    modes = reachable_modes(task, _MOST_MOVES)
    if modes is None or table_size(binned) > limits.MAX_TABLE_SIZE:
        return None
    assert isinstance(task.fading, Law | GaussMarkov)
    if task.impairments.csi_delay and task.codebook:
        # The observation then divides a gain by the deficit that it left, so both need detail.
        grid = discretise(task, task.fading, modes, binned.observer, 0.5)
        if grid.size <= _SIZE / 2 and cell_count(grid.step) <= _MOST_CELLS:
            return grid
    for coarseness in (1, 1.4, 2):
        grid = discretise(task, task.fading, modes, binned.observer, coarseness)
        if grid.size <= _SIZE and cell_count(grid.step) <= _MOST_CELLS:
            return grid
    return grid if grid.size <= _MOST_SIZE and cell_count(grid.step) <= _MOST_CELLS else None


def _reachable_cap(receiver: BinnedReceiver, cap: float | None) -> tuple[float | None, list[Ints]]:
    """The outage to aim for, and a rule that meets it, or two that meet it between them."""
    if cap is None or cap == 1:
        return None, [receiver.constant_rule()]
    aim = cap * (1 - _CAP_MARGIN)
    least, rules = safest_rules(receiver, aim)
    if least > cap:
        raise OutageCapError(cap, least)
    return aim if least <= aim else (least + cap) / 2, rules


def _coarse_optimum(grid: Discretisation, budget: float, tolerance: float) -> tuple[Prices, float]:
    """The prices and the bound of a receiver that sees everything, with steps twice as wide."""
    task = grid.task
    coarse = discretise(task, grid.fading, grid.modes, None, 2 * grid.coarseness)
    if task.max_outage:  # Rare losses turn on the gains just below a threshold, which bins resolve.
        coarse = replace(coarse, observer=grid.observer)
    process = DecisionProcess(coarse)
    receiver = Receiver(process, budget, task.rate, tolerance)
    try:
        optimum = receiver.optimise(task.max_outage)
    except OutageCapError as error:  # The cap lies between the least outages of the two grids.
        receiver = Receiver(process, budget, task.rate, tolerance)
        optimum = receiver.optimise(error.least * (1 + _CAP_MARGIN))
    return optimum.prices, receiver.bound


def _binned_optimum(
    receiver: BinnedReceiver,
    informed: Receiver,
    guess: Prices,
    aim: float | None,
    cap: float | None,
    safe: list[Ints],
) -> Optimum[Ints]:
    """The best mix that reads the observation. While it is short of the bound, improve both."""
    optimum = receiver.optimise(aim, guess, [receiver.point(rule, aim) for rule in safe if aim])

    def is_short() -> bool:
        return optimum.reward < informed.bound * (1 - 1e-3 - receiver.tolerance)

    if is_short():
        informed.optimise(cap, optimum.prices)
    for _ in range(4):
        if not is_short():
            break
        receiver.weigh(receiver.distribution(*running(optimum)))
        before, known = optimum.reward, [point for _, point in optimum.mix]
        optimum = receiver.optimise(aim, optimum.prices, known)
        if optimum.reward <= before * (1 + 4 * receiver.tolerance):
            break
    return optimum
