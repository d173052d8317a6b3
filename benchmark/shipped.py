"""Read the suites' shipped results, and check that they still hold."""

import math
import random
from dataclasses import replace
from typing import Any, Literal, NamedTuple

from harq_gym import _checks
from harq_gym.benchmark._sweeps.cases import Sweep
from harq_gym.benchmark._sweeps.jobs import Job
from harq_gym.benchmark._sweeps.pools import Outcome
from harq_gym.benchmark._sweeps.results import Results, gather
from harq_gym.benchmark._sweeps.shipped_runs import Record, shipped_jobs
from harq_gym.benchmark._sweeps.sweep import SUITES, load_sweep
from harq_gym.benchmark.runner import run_jobs

#: Shipped figures are rounded, so a rerun this near is the same.
_ROUNDING = 1e-6


class Rerun(NamedTuple):
    """A shipped run's feasible throughput, and today's.

    Attributes:
        verdict: ``"same"``; or ``"holds"`` if today's lies among the shipped seeds' intervals; or
            else ``"differs"``. On another processor a deep learner trains as if from a new seed,
            and so can differ by chance.
    """

    job: str
    shipped: float
    today: float | None
    verdict: Literal["same", "holds", "differs"]
    error: str = ""


def shipped_results(suite: str) -> Results:
    """A suite's shipped runs, in `Results.shipped`, and their ranking.

    >>> [row["algorithm"] for row in shipped_results("quick").ranking][-1]
    'constant'
    """
    plan, shipped = _shipped(suite)
    return gather(plan, [job for job, _ in shipped], {job.key: run for job, run in shipped}, {})


def check_shipped(
    suite: str,
    sample: int = 8,
    seed: int = 0,
    *,
    workers: int | None = None,
    progress: bool = True,
) -> list[Rerun]:
    """Run a random `sample` of the shipped runs again."""
    plan, shown = _shipped(suite)
    shipped = [(job, run) for job, run in shown if not job.algorithm.is_reference]
    sample = min(_checks.integer("sample", sample, 1), len(shipped))
    chosen = [
        (replace(job, algorithm=plan.built_in(job.algorithm.name, job.case)), run)
        for job, run in random.Random(seed).sample(shipped, sample)
    ]
    title = "Running shipped runs again" if progress else None
    records, outcomes = run_jobs([job for job, _ in chosen], None, title, workers=workers)
    outcomes |= {key: Outcome(key, record) for key, record in records.items()}
    return [_judged(job, run, outcomes[job.key], shipped) for job, run in chosen]


def _shipped(suite: str) -> tuple[Sweep, list[tuple[Job, Record]]]:
    suite = _checks.choice("suite", suite, SUITES)
    plan = load_sweep(suite, with_algorithms=False)
    if not (shipped := shipped_jobs(suite, plan)):
        raise ValueError(f"the suite {suite} has no shipped results")
    return plan, shipped


def _judged(job: Job, run: Record, outcome: Outcome, shipped: list[tuple[Job, Record]]) -> Rerun:
    then = run["evaluation"]["feasible_throughput"]
    if outcome.record is None:
        return Rerun(str(job), then, None, "differs", outcome.error)
    now = outcome.record["evaluation"]["feasible_throughput"]
    if math.isclose(now, then, rel_tol=_ROUNDING):
        return Rerun(str(job), then, now, "same")
    cell: list[Any] = [
        other["evaluation"]["intervals"]["feasible_throughput"]
        for _, other in shipped
        if (other["task"], other["algorithm"]) == (run["task"], run["algorithm"])
    ]
    holds = min(low for low, _ in cell) <= now <= max(high for _, high in cell)
    return Rerun(str(job), then, now, "holds" if holds else "differs")
