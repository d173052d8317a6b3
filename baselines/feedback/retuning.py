"""The paper's protocol, tuned by simulation on links that the solvers do not cover."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from harq_gym import _checks, limits
from harq_gym._types import Floats
from harq_gym.baselines.feedback._solvers.budget_mix import OutageCapError
from harq_gym.baselines.feedback.defaults import make_task
from harq_gym.baselines.feedback.fitting.link import is_exact
from harq_gym.baselines.feedback.fitting.scheme import STEP, STEP_DB, margin, offsets_db
from harq_gym.baselines.feedback.rules import cheapest_decoding
from harq_gym.baselines.search import Limits, Parameter, Problem, Tally, Values, optimise
from harq_gym.core.policy import Policy
from harq_gym.core.rollout import Sums, rollout, stream_seed
from harq_gym.envs.feedback.codebook import Codebook
from harq_gym.envs.feedback.table_policy import TablePolicy
from harq_gym.envs.feedback.task import FEEDBACK, Task

TRIAL_SLOTS = 60_000
_MOST_ENTRIES = 16
#: A trial has about this many links, and plays each for a number of slots in this range.
_USUAL_LINKS, _STEPS = 600, (20, 100)
_MOST_LINKS = 4096
#: A search has the first number of generations, and the second more for each entry of a codebook.
_GENERATIONS = (24, 4)
#: The last trial is as long as this many others. Under a cap it has many losses to count.
_FINAL_TRIALS, _FINAL_CAPPED_TRIALS, _FEWEST_FINAL_LINKS = 16, 96, 4096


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

    Raises:
        OutageCapError: If nothing found meets the task's ``max_outage``.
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


def trial_shape(slots: int) -> tuple[int, int]:
    """The links, and the slots of each, that play about `slots` slots in little time."""
    links = min(math.ceil(slots / np.clip(slots // _USUAL_LINKS, *_STEPS)), _MOST_LINKS)
    return links, math.ceil(slots / links)


def trial(policy: Policy, task: Task, seed: int, slots: int, stage: int = 0) -> Sums:
    """Play about `slots` slots of a stream that is kept for tuning."""
    return rollout(policy, task, stream_seed(seed, "tuning", stage), "tuning", *trial_shape(slots))


def trial_score(policy: Policy, task: Task, seed: int, slots: int, stage: int = 0) -> float:
    """The score of a `trial`."""
    return trial(policy, task, seed, slots, stage).score(task)


def tune_codebook(task: Task, seed: int, slots: int, thrifty: bool = False) -> TablePolicy:
    """Tune the task's codebook and rate, with trials of `slots` slots.

    With `thrifty`, the last attempt may also ask for level 0 when that is enough to decode.
    """
    slots, seed = _checks.integer("trial_slots", slots, 100), _checks.integer("seed", seed, 0)
    task = replace(task, fading_bins=None, history=0)
    links, steps = trial_shape(slots)
    amplitudes = np.sqrt(task.kwargs()["powers"])
    attempts, levels = amplitudes.shape
    first_levels = np.append(np.ones(attempts - 1, dtype=int), int(not thrifty))
    trusted = np.arange(levels) >= first_levels[:, None]
    peak, usual = task.peak_power or limits.MAX_POWER, math.sqrt(task.budget)
    highest = min(10 * amplitudes.max(), math.sqrt(peak))
    parameters = [
        Parameter("amplitudes", "root of the power", amplitudes, 0, highest, STEP / 2 * usual),
        offsets_db("margins_db", trusted.sum(), step=STEP_DB),
    ]
    if not task.impairments.bler:  # A BLER table describes one code, so its rate stays.
        lowest = max(task.rate / 100, limits.MIN_RATE)
        top = min(2 * task.rate, 0.999 * task.rate_ceiling, limits.MAX_RATE)
        parameters.append(Parameter("rate", "bits", task.rate, lowest, top, STEP / 3, log=True))

    def build(amplitudes: Floats, margins_db: Floats, rate: float = task.rate) -> TablePolicy:
        margins = np.ones(trusted.shape)
        margins[trusted] = margin(is_exact(task.impairments), margins_db)
        tuned = replace(task, rate=rate, codebook=Codebook.build(np.minimum(amplitudes**2, peak)))
        return cheapest_decoding(tuned, first_levels, margins)

    def play(candidates: Sequence[Values], links: int, seed: int) -> Tally:
        shape = (links, steps) if links <= _MOST_LINKS else trial_shape(links * steps)
        policies = (build(**each) for each in candidates)
        played = [rollout(each, each.task, seed, "tuning", *shape) for each in policies]
        sums = Sums(*np.swapaxes(played, 0, 1))
        totals = (sums.bits, sums.energy, sums.packets, sums.outages, sums.lost_bits)
        return Tally._make(total / sums.slots.mean(axis=1, keepdims=True) for total in totals)

    problem = Problem(parameters, play, Limits(task.budget, task.idle_cost, task.max_outage))
    generations = _GENERATIONS[0] + _GENERATIONS[1] * trusted.size
    final_links = links * (_FINAL_CAPPED_TRIALS if task.max_outage else _FINAL_TRIALS)
    result = optimise(problem, seed, generations, links, max(final_links, _FEWEST_FINAL_LINKS))
    if task.max_outage and not result.meets_cap:
        raise OutageCapError(task.max_outage, result.tally.loss().item())
    best = build(**result.values)
    # The price that the task came with belongs to another codebook.
    settings = best.task.kwargs(spelled=False)
    del settings["price"]
    return TablePolicy(make_task(FEEDBACK, **settings), best.table, grid=best.grid)
