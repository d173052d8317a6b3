"""`optimal`: the constrained optimum of an environment."""

from copy import deepcopy
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from harq_gym.baselines._solvers.best_receiver import TableSolver
from harq_gym.baselines._solvers.packet_program import Lattice
from harq_gym.baselines._solvers.perfect_csi import PerfectCsiPolicy, perfect_csi
from harq_gym.baselines._solvers.problem import Problem, Totals, warn_unless
from harq_gym.baselines.defaults import make_task
from harq_gym.baselines.solution import Solution
from harq_gym.fading import Law, Process
from harq_gym.policy import TaskPolicy
from harq_gym.task import Task


def optimal(env_id: str, **env_kwargs: Any) -> Solution:
    """The best policy on ``gym.make(env_id, **env_kwargs)`` that keeps within the budget.

    `throughput` is what the policy delivers from the task's own observation. `upper_bound` is the
    Lagrangian bound for a receiver that knows the true gain and accumulated information. Both
    come from quadrature, good to about 1e-4. Links outside the paper's model are refused.

    >>> best = optimal("HarqGym/Feedback-v0", snr_db=10)
    >>> round(best.throughput, 2), round(best.upper_bound, 2)
    (2.08, 2.08)
    """
    task = make_task(env_id, **env_kwargs)
    if reason := uncovered(task):
        raise ValueError(f"optimal cannot solve this task: {reason}")
    policy, totals, bound, converged = _solve(task, solvable_law(task.fading))
    warn_unless(converged, f"the optimum of {task.env_id}")
    solution = describe("optimal", deepcopy(policy), totals, converged)
    return replace(solution, upper_bound=max(bound, solution.throughput))


def uncovered(task: Task) -> str | None:
    """Why the dynamic program does not describe `task`, or None if it does."""
    options = [*task.impairments.kwargs()]
    options += [name for name in ("outage_penalty", "history") if getattr(task, name)]
    if not isinstance(task.fading, Law):
        options.append("fading that is not iid")
    return f"its model has no {', '.join(options)}" if options else None


def solvable_law(fading: Process) -> Law:
    """Refuse fading with memory."""
    if not isinstance(fading, Law):
        raise ValueError(f"fading must be iid for the solvers, and {fading!r:.60} is not")
    return fading


def describe(scheme: str, policy: TaskPolicy, totals: Totals, converged: bool) -> Solution:
    """Gather a policy and its means."""
    task, codebook = policy.task, policy.task.codebook
    return Solution(
        scheme,
        task.snr_db,
        task.combining.name,
        task.max_attempts,
        task.levels,
        totals.throughput(task.rate),
        totals.power,
        task.rate,
        outage=max(1 - totals.delivered, 0.0),
        delay=totals.slots,
        powers=codebook.powers if codebook else (),
        thresholds=tuple(map(tuple, codebook.thresholds(task.rate).tolist())) if codebook else (),
        converged=converged,
        policy=policy,
    )


@lru_cache(maxsize=64)
def _solve(task: Task, law: Law) -> tuple[TaskPolicy, Totals, float, bool]:
    unlimited = None
    if not task.codebook:
        unlimited = perfect_csi(
            Problem(law, task.budget, task.combining, task.max_attempts, 0, task.rate)
        )
        if task.fading_bins is task.info_bins is None and unlimited.peak_power <= task.max_power:
            return (
                PerfectCsiPolicy(task, unlimited),
                unlimited.totals,
                unlimited.bound,
                unlimited.converged,
            )
    solver = TableSolver(task, law)
    policy, totals, converged = solver.best_policy()
    bound = solver.informed.bound
    if unlimited:
        # A continuous power lies between two levels. Send the upper one, and pay for the lower.
        charges = np.column_stack([solver.powers[:, 0], solver.powers[:, :-1]])
        generous = Lattice(
            solver.lattice.grid, task.rate, solver.powers, solver.ends, charges, solver.lattice
        )
        bound = min(unlimited.bound, solver.maximise(generous).bound)
    return policy, totals, bound, converged
