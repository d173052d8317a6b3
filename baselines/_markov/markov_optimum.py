"""The constrained optimum of a task whose channel, estimate or transmitter has memory."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from harq_gym import limits
from harq_gym._progress import activity
from harq_gym._types import Ints
from harq_gym.baselines._markov.decision_process import DecisionProcess, PerSlot
from harq_gym.baselines._markov.discretisation import Discretisation, discretise
from harq_gym.baselines._markov.gain_chain import cell_count
from harq_gym.baselines._markov.mixing import Mix, fit_shares, play
from harq_gym.baselines._markov.modes import reachable_modes
from harq_gym.baselines._markov.observations import Observations, table_size, with_bins
from harq_gym.baselines._markov.responses import BinnedReceiver, Receiver, running
from harq_gym.baselines._solvers.budget_mix import Optimum, Point
from harq_gym.baselines._solvers.problem import OutageCapError
from harq_gym.fading import GaussMarkov, Law
from harq_gym.policy import TablePolicy
from harq_gym.score import duty_cycle
from harq_gym.task import Task

_MODELLED = ("csi_delay", "feedback_error", "pilot_fraction", "pilot_power")
_MOST_MOVES = 20_000
#: (piece, symbol) pairs that keep a solve to seconds, and that keep it well under 2 GB.
_SIZE, _MOST_SIZE = 1e6, 8e6
_MOST_CELLS = 2000
#: The policy aims this share below the cap, to allow for the discretisation.
_CAP_MARGIN = 1e-3
#: A simpler policy is preferred unless it scores less by more than this share.
_WORTH_MIXING = 2e-4


class MarkovOptimum(NamedTuple):
    """The best policy, and what it achieves.

    Attributes:
        throughput, power: Bits per channel use and mean linear power, while the policy runs.
        duty_cycle: The share of the time for which the budget lets it run.
        outage, delay: The share of packets that are lost, and the mean slots of a packet.
        bound: The feasible throughput that no policy exceeds.
    """

    policy: TablePolicy
    throughput: float
    power: float
    duty_cycle: float
    outage: float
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

    Raises:
        ValueError: The task is `uncovered`.
        OutageCapError: No policy meets `max_outage`.
    """
    if reason := uncovered(task):
        raise ValueError(f"optimal cannot solve this task: {reason}")
    grid = _grid(task)
    assert grid is not None
    data, pilots = 1 - task.impairments.pilot_fraction, task.impairments.pilot_cost(task.budget)
    budget, cap = (task.budget - pilots) / data, task.max_outage

    with activity("Solving the Markov decision process", 4) as advance:
        process = DecisionProcess(grid)
        observations = Observations(grid, process)
        receiver = BinnedReceiver(process, observations, budget, task.rate)
        aim, safe = _reachable_cap(receiver, cap)
        advance(1)
        informed = Receiver(process, budget, task.rate)
        ideal, bound = _informed_optimum(grid, informed)
        advance(1)
        receiver.weigh(informed.distribution(ideal))
        optimum = _binned_optimum(receiver, aim, safe, ideal)
        advance(1)
        mix = _playable_mix(receiver, aim, safe, optimum)

    means = mix.means
    return MarkovOptimum(
        _table_policy(task, observations, mix),
        data * means.bits,
        data * means.energy + pilots,
        float(duty_cycle(means.energy, budget)),
        means.outage,
        1 / means.packets,
        data * bound,
        optimum.converged and receiver.converged,
    )


def _grid(task: Task) -> Discretisation | None:
    """The finest discretisation that is quick, or else one that fits in memory, or else None."""
    binned = with_bins(task)
    modes = reachable_modes(task, _MOST_MOVES)
    if modes is None or table_size(binned) > limits.MAX_TABLE_SIZE:
        return None
    assert isinstance(task.fading, Law | GaussMarkov)
    for coarseness in (1, 1.4, 2):
        grid = discretise(task, task.fading, modes, binned.observer, coarseness)
        if grid.size <= _SIZE and cell_count(grid.step) <= _MOST_CELLS:
            return grid
    return grid if grid.size <= _MOST_SIZE and cell_count(grid.step) <= _MOST_CELLS else None


def _reachable_cap(receiver: BinnedReceiver, cap: float | None) -> tuple[float | None, Point[Ints]]:
    """The outage to aim for, and a rule that meets it.

    Outage is a ratio of two means, which Dinkelbach's iteration minimises. Duty cycling pays for
    any power, so the budget plays no part.
    """
    if cap is None or cap == 1:
        return None, receiver.point(receiver.constant_rule())
    aim = ratio = cap * (1 - _CAP_MARGIN)
    least, safest = np.inf, None
    for _ in range(30):
        rule, _ = receiver.best_rule(PerSlot(0.0, 0.0, ratio, -1.0), 1e-5 * ratio)
        visits = receiver.visits([rule], [1.0])
        ratio, before = visits.means.outage, least
        if ratio < least:
            least, safest = ratio, rule
        if least <= aim or ratio > before * (1 - 1e-5):
            break
        receiver.weigh(visits.distribution)
    if safest is None or least > cap:
        raise OutageCapError(cap, least)
    return aim if least <= aim else (least + cap) / 2, receiver.point(safest)


def _informed_optimum(grid: Discretisation, receiver: Receiver) -> tuple[Optimum[Ints], float]:
    """The optimum of a receiver that sees everything, and a bound on it.

    The error of a discretisation falls with the square of its step. What the bound moves by when
    the step is doubled is therefore about three times its error, and is added to it.
    """
    task, cap = grid.task, grid.task.max_outage
    coarse = discretise(task, grid.fading, grid.modes, None, 2 * grid.coarseness)
    coarse = replace(coarse, observer=grid.observer)  # Its receiver too can tell the bins apart.
    rough = Receiver(DecisionProcess(coarse), receiver.budget, task.rate)
    try:
        guess = rough.optimise(cap)
    except OutageCapError as error:  # The cap lies between the least outages of the two grids.
        guess = rough.optimise(error.least * (1 + _CAP_MARGIN))
    optimum, bound = receiver.optimise(cap, guess.prices), receiver.bound
    return optimum, bound * (1 + 2e-4) + abs(bound - rough.bound)


def _binned_optimum(
    receiver: BinnedReceiver, cap: float | None, safe: Point[Ints], informed: Optimum[Ints]
) -> Optimum[Ints]:
    """The best mix that reads the observation, weighed by its own distribution while that helps."""
    optimum = receiver.optimise(cap, informed.prices, [safe])
    for _ in range(4):
        if optimum.reward >= informed.reward * (1 - 1e-3):
            break
        receiver.weigh(receiver.distribution(optimum))
        before, known = optimum.reward, [point for _, point in optimum.mix]
        optimum = receiver.optimise(cap, optimum.prices, known)
        if optimum.reward <= before * (1 + _WORTH_MIXING):
            break
    return optimum


def _playable_mix(
    receiver: Receiver, cap: float | None, safe: Point[Ints], optimum: Optimum[Ints]
) -> Mix:
    """The simplest policy that scores about as much as `optimum`, with no pause if that is free."""
    rules, shares = running(optimum)
    if not rules:  # Nothing is ever delivered.
        assert safe.policy is not None
        return play(receiver, [safe.policy], [1.0], cap)
    enough = optimum.reward * (1 - _WORTH_MIXING)
    mixes = []
    if optimum.low.policy is None and len(rules) < 3:
        thrifty = receiver.respond(optimum.prices._replace(price=1.05 * optimum.price), cap)
        if thrifty.policy is not None and thrifty.power < receiver.budget:
            time = [share for share, point in optimum.mix if share > 0 or point.policy is None]
            mixes.append(fit_shares(receiver, [thrifty.policy, *rules], time, cap))
    mixes += [play(receiver, [rule], [1.0], cap) for rule in rules]
    within = [mix for mix in mixes if mix.means.energy <= receiver.budget and mix.score >= enough]
    if within:
        return within[-1]
    if len(rules) > 1:
        mixes.append(fit_shares(receiver, rules, shares, cap))
    if safe.policy is not None and all(mix.score < 0 for mix in mixes):
        mixes.append(play(receiver, [safe.policy], [1.0], cap))
    return max(mixes, key=lambda mix: mix.score)


def _table_policy(task: Task, observations: Observations, mix: Mix) -> TablePolicy:
    played = [pair for pair in zip(mix.shares, mix.rules, strict=True) if pair[0] > 0]
    first, second, third = [*(observations.table(rule) for _, rule in played), None, None][:3]
    shares = [*(share for share, _ in played), 0.0, 0.0]
    assert first is not None
    share = shares[1] / (shares[0] + shares[1])
    return TablePolicy(task, first, second, share, with_bins(task), third, shares[2])
