"""`optimal`: the constrained optimum of an environment."""

from copy import deepcopy
from dataclasses import replace
from functools import lru_cache
from typing import Unpack

import numpy as np

from harq_gym._types import Floats
from harq_gym.baselines.feedback._markov import markov_optimum
from harq_gym.baselines.feedback._solvers.best_receiver import TableSolver
from harq_gym.baselines.feedback._solvers.budget_mix import Totals
from harq_gym.baselines.feedback._solvers.perfect_csi import PerfectCsiPolicy, perfect_csi
from harq_gym.baselines.feedback._solvers.problem import Problem, warn_unless
from harq_gym.baselines.feedback.defaults import make_task
from harq_gym.baselines.feedback.solution import Solution
from harq_gym.core.policy import TaskPolicy
from harq_gym.core.score import duty_cycle
from harq_gym.envs.feedback.keywords import TaskSettings, named_keywords
from harq_gym.envs.feedback.task import Task
from harq_gym.phy.fading import Law, Process

#: A duty cycle this near 1 comes from rounding, and is not reported. Bounds allow as much.
_ROUNDING = 1e-5


@named_keywords
def optimal(env_id: str, **env_kwargs: Unpack[TaskSettings]) -> Solution:
    """The policy with the highest score on ``gym.make(env_id, **env_kwargs)``.

    The score is the feasible throughput. So the policy keeps both `outage` and `bit_outage` within
    ``max_outage``, and it overspends where pausing then pays: `duty_cycle` is then below 1.

    A small linear program mixes the policies found so far, and gives the Lagrange multipliers for
    the next pass. The result draws among up to three tables, even with ``deterministic=True``. It
    never pauses by itself: the score does that. Its figures are long-run means, and a short run
    also shows the start.

    On the ideal link with iid fading it solves every id, by a dynamic program over one packet whose
    quadrature is good to about 0.01%. On the continuous id a table tells at most 1,024 bins of the
    gain apart. The optimum of ``Power-v0`` is 98.4% to 99.2% of ``solve("perfect-csi")``.

    Where actions are symbols it also solves protocols, Gauss-Markov fading, a ``csi_delay`` of 1,
    ``feedback_error`` and pilots. The gain and the missing information are then cut into cells, and
    the bound includes what it moves by when they are twice as wide. The tests hold play to 0.5% of
    the analysis. Under a cap the policy aims 0.1% below it. The gap to the bound can pass 1% near
    the least outage, or where switching between tables costs slots. A ladder of 16 rungs takes
    under a second, 3 s with retransmissions at ρ = 0.99, and 15 s at ρ = 0.999 with a stale
    estimate. With four attempts as well it takes about a minute.

    Returns:
        A solution whose `throughput`, in bits per channel use, is what the policy delivers from
        the task's own observation. Its `upper_bound` is the Lagrangian bound for a receiver that
        knows the true state.

    Raises:
        ValueError: No solver's model covers the link, the task is too large, or no policy meets
            ``max_outage``. The message then gives the least outage found.

    >>> best = optimal("HarqGym/Feedback-v0", snr_db=10)
    >>> round(best.throughput, 2), round(best.upper_bound, 2)
    (2.08, 2.08)
    """
    task = make_task(env_id, **env_kwargs)
    if reason := uncovered(task):
        raise ValueError(f"optimal cannot solve this task: {reason}")
    solution = _solve(task)
    warn_unless(solution.converged, f"the optimum of {task.env_id}")
    return replace(solution, policy=deepcopy(solution.policy))


def uncovered(task: Task) -> str | None:
    """Why no solver's model describes `task`, or None if one does."""
    if task.has_ranges:
        return "its model has no range of gain_db or of the Doppler"
    if _beyond_one_packet(task):
        return markov_optimum.uncovered(task)
    # Here no feedback error can hide the transmitter's state.
    options = [name for name in task.impairments.kwargs() if name != "shared_state"]
    options += [name for name in ("outage_penalty", "history") if getattr(task, name)]
    if not isinstance(task.fading, Law):
        options.append("fading that is not iid or Gauss-Markov")
    return f"its model has no {', '.join(options)}" if options else None


def _beyond_one_packet(task: Task) -> bool:
    """Whether the task goes to the Markov solver, which is also the one that charges pilots."""
    pilots = task.actions.discrete and task.impairments.pilot_fraction > 0
    return pilots or markov_optimum.applies(task)


def solvable_law(fading: Process) -> Law:
    """Refuse fading with memory."""
    if not isinstance(fading, Law):
        raise ValueError(f"fading must be iid for the solvers, and {fading!r:.60} is not")
    return fading


def describe(scheme: str, policy: TaskPolicy, totals: Totals, converged: bool) -> Solution:
    """Gather a policy and one packet's means."""
    throughput = totals.throughput(policy.task.rate)
    solution = _with_pauses(scheme, policy, throughput, totals.power)
    return replace(
        solution,
        outage=totals.outage,
        bit_outage=totals.outage,
        delay=totals.slots,
        converged=converged,
    )


def _with_pauses(scheme: str, policy: TaskPolicy, throughput: float, power: float) -> Solution:
    """The solution of a policy that has this throughput and power while it runs."""
    task = policy.task
    pilots = policy.task.impairments.pilot_cost(policy.task.budget)
    running = float(duty_cycle(power, task.budget, pilots))
    running = running if running < 1 - _ROUNDING else 1.0
    return Solution(
        scheme,
        task.snr_db,
        task.combining.name,
        task.max_attempts,
        task.levels,
        running * throughput,
        running * power + (1 - running) * pilots,
        task.rate,
        powers=_rows(task.actions.powers),
        thresholds=_rows(task.thresholds) if task.actions.discrete else (),
        policy=policy,
        duty_cycle=running,
    )


def _rows(table: Floats) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, table.tolist()))


@lru_cache(maxsize=64)
def _solve(task: Task) -> Solution:
    solver = _markov_optimum if _beyond_one_packet(task) else _renewal_optimum
    solution, bound = solver(task)
    return replace(solution, upper_bound=bound * (1 + _ROUNDING))


def _markov_optimum(task: Task) -> tuple[Solution, float]:
    """The optimum and its bound where the channel, the estimate or the transmitter has memory."""
    best = markov_optimum.solve(task)
    solution = _with_pauses("optimal", best.policy, best.throughput, best.power)
    solution = replace(
        solution,
        outage=best.outage,
        bit_outage=best.bit_outage,
        delay=best.delay,
        converged=best.converged,
    )
    return solution, best.bound


def _renewal_optimum(task: Task) -> tuple[Solution, float]:
    """The optimum and its bound where each packet starts afresh: a codebook on iid fading."""
    law = solvable_law(task.fading)
    unlimited = None
    if not task.actions.discrete:
        problem = Problem(law, task.budget, task.combining, task.max_attempts, 0, task.rate)
        unlimited = perfect_csi(replace(problem, max_outage=task.max_outage))
        if task.fading_bins is task.info_bins is None and unlimited.peak_power <= task.max_power:
            policy = PerfectCsiPolicy(task, unlimited)
            solution = describe("optimal", policy, unlimited.totals, unlimited.converged)
            return solution, unlimited.bound
    solver = TableSolver(task, law)
    solution = describe("optimal", *solver.best_policy())
    if unlimited is None:
        return solution, solver.informed.bound
    # A continuous power lies between two levels. Send the upper one, and pay for the lower.
    charges = np.column_stack([solver.powers[:, 0], solver.powers[:, :-1]])
    return solution, min(unlimited.bound, solver.maximise(solver.lattice.charged(charges)).bound)
