"""The paper's protocol, tuned by simulation on links that the solvers do not cover."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from harq_gym import _checks
from harq_gym._types import Floats
from harq_gym.baselines.feedback.defaults import make_task
from harq_gym.baselines.feedback.rules import cheapest_decoding
from harq_gym.core.policy import Policy
from harq_gym.core.rollout import rollout, stream_seed
from harq_gym.envs.feedback.codebook import Codebook
from harq_gym.envs.feedback.table_policy import TablePolicy
from harq_gym.envs.feedback.task import FEEDBACK, Task

TRIAL_SLOTS = 60_000
_MOST_ENTRIES = 16


def retune(
    env_id: str,
    env_kwargs: Mapping[str, Any] | None = None,
    seed: int = 0,
    *,
    trial_slots: int = TRIAL_SLOTS,
) -> TablePolicy:
    """The paper's protocol, with its parameters tuned by simulation on this link.

    The parameters are the rate, the powers, and a margin on each ending level's threshold. The
    policy sees the scaled gain unquantized, and its `env_kwargs` give the tuned task.
    """
    return tune_codebook(tunable(make_task(env_id, **(env_kwargs or {}))), seed, trial_slots)


def tunable(task: Task) -> Task:
    """Refuse a task whose codebook cannot be tuned."""
    if task.env_id != FEEDBACK or not 2 <= task.levels <= _MOST_ENTRIES / task.max_attempts:
        raise ValueError(
            f"tuning needs {FEEDBACK}, at least 2 levels, "
            f"and max_attempts × levels of at most {_MOST_ENTRIES}"
        )
    return task


def trial_score(policy: Policy, task: Task, seed: int, slots: int, stage: int = 0) -> float:
    """The feasible throughput over about `slots` slots of a stream that is kept for tuning."""
    links = min(max(slots // 100, 2), 4096)
    sums = rollout(
        policy, task, stream_seed(seed, "tuning", stage), "tuning", links, math.ceil(slots / links)
    )
    return sums.feasible_throughput(task.budget)


def tune_codebook(task: Task, seed: int, slots: int, thrifty: bool = False) -> TablePolicy:
    """Search widely on a short stretch of channel, and then locally on a longer one.

    With `thrifty`, the last attempt may also ask for level 0 when that is enough to decode.
    """
    from scipy.optimize import Bounds, differential_evolution, minimize

    slots, seed = _checks.integer("trial_slots", slots, 100), _checks.integer("seed", seed, 0)
    task = replace(task, fading_bins=None, history=0)
    start = np.array(task.kwargs()["powers"])
    unit, (attempts, levels) = start.max(), start.shape
    first_levels = np.append(np.ones(attempts - 1, dtype=int), int(not thrifty))
    trusted = np.arange(levels) >= first_levels[:, None]
    # A BLER table describes one code, so its rate stays.
    spread = 0.0 if task.impairments.bler else 1.0

    def policy(x: Floats) -> TablePolicy:
        powers = np.minimum(unit * x[1 : 1 + start.size] ** 2, task.peak_power or np.inf)
        margins = np.ones(start.shape)
        margins[trusted] = np.exp(x[1 + start.size :])
        rate = min(task.rate * math.exp(spread * x[0]), 0.999 * task.rate_ceiling)
        tuned = replace(task, rate=rate, codebook=Codebook.build(powers.reshape(start.shape)))
        return cheapest_decoding(tuned, first_levels, margins)

    def loss(x: Floats, slots: int, stage: int) -> float:
        trial = policy(x)
        return -trial_score(trial, trial.task, seed, slots, stage)

    origin = np.concatenate([[0], np.sqrt(start / unit).ravel(), np.zeros(trusted.sum())])
    ranges = [(-0.7, 0.5), *[(0.0, 1.5)] * start.size, *[(-1.0, 1.5)] * trusted.sum()]
    bounds = Bounds(*np.transpose(ranges))
    wide = differential_evolution(
        loss, bounds, (slots, 0), maxiter=24, popsize=4, tol=0, seed=seed, polish=False, x0=origin
    )
    begin = min((wide.x, origin), key=lambda x: loss(x, 4 * slots, 1))
    near = minimize(
        loss,
        begin,
        (4 * slots, 1),
        method="Nelder-Mead",
        options={
            "maxfev": 25 * len(begin),
            "initial_simplex": np.vstack([begin, begin + 0.08 * np.eye(len(begin))]),
        },
    )
    best = policy(near.x)
    # The price that the task came with belongs to another codebook.
    settings = best.task.kwargs(spelled=False)
    del settings["price"]
    final = make_task(FEEDBACK, **settings)
    return TablePolicy(final, best.table, grid=best.grid)
