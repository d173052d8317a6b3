"""From stored jobs to scores, regret and a ranking."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from harq_gym._types import Floats
from harq_gym.baselines import optimal
from harq_gym.baselines.ceiling import ceiling
from harq_gym.baselines.optimum import uncovered
from harq_gym.benchmark._sweeps.jobs import CURVE_KEYS, Job
from harq_gym.benchmark.evaluation import METRICS
from harq_gym.task import Task

Row = dict[str, Any]
_WHO = ("task", "env_id", "algorithm", "seed")
RUN_COLUMNS = (
    *_WHO,
    *("snr_db", "combining", "max_attempts", "levels", "feedback_bits", "free_ack"),
    *("score", "reference", "reference_kind"),
    *(f"{metric}{end}" for metric in METRICS for end in ("", "_low", "_high")),
    *("budget", "rate", "slots", "calibration_slots", "regret", "job"),
)
CURVE_COLUMNS = (*_WHO, *CURVE_KEYS, "score", "regret")
RANKING_COLUMNS = (
    "group",
    "measure",
    "rank",
    "algorithm",
    "iqm",
    "low",
    "high",
    "tasks",
    "runs",
    "missing",
)
_RESAMPLES = 5000


class Reference(NamedTuple):
    """What a task's scores are fractions of. Some links have nothing."""

    value: float | None
    kind: str


def reference_of(task: Task) -> Reference:
    """The task's optimum where it can be solved, and otherwise an upper bound."""
    if not uncovered(task):
        return Reference(optimal(task.env_id, **task.kwargs()).throughput, "optimum")
    return Reference(*(ceiling(task) or (None, "none")))


def regret(point: Mapping[str, float], reference: float, budget: float) -> float:
    """The bits that training gave up against the reference, with overspending duty-cycled away."""
    allowed = budget * point["slots"]
    feasible = point["bits"] * (allowed / point["energy"] if point["energy"] > allowed else 1)
    return reference * point["slots"] - feasible


def tidy(job: Job, record: Mapping[str, Any], reference: Reference) -> tuple[Row, list[Row]]:
    """A job's row of results, and the rows of its learning curve."""
    task, scores, best = job.case.task, record["evaluation"], reference.value or None
    who = dict(
        zip(_WHO, (job.case.label(), job.case.env_id, job.algorithm.name, job.seed), strict=True)
    )
    curve = [
        {
            **who,
            **point,
            "slots": int(point["slots"]),
            "score": best and point["feasible_throughput"] / best,
            "regret": best and regret(point, best, task.budget),
        }
        for point in record["curve"]
    ]
    run = {
        **who,
        "snr_db": task.snr_db,
        "combining": task.combining.name,
        "max_attempts": task.max_attempts,
        "levels": task.levels if task.codebook else "inf",
        "feedback_bits": float(np.log2(task.levels)) if task.codebook else "inf",
        "free_ack": task.free_ack,
        "score": best and scores["feasible_throughput"] / best,
        "reference": reference.value,
        "reference_kind": reference.kind,
        "budget": task.budget,
        "rate": record["env_kwargs"]["rate"],
        "slots": curve[-1]["slots"] if curve else None,
        "calibration_slots": record["calibration_slots"],
        "regret": curve[-1]["regret"] if curve else None,
        "job": job.key,
    }
    for metric in METRICS:
        run[metric] = scores[metric]
        run[f"{metric}_low"], run[f"{metric}_high"] = scores["intervals"][metric]
    return run, curve


def interquartile_mean(scores: Floats) -> tuple[float, float | None, float | None]:
    """The IQM of a (tasks, seeds) matrix, and its 95% interval from resampling each task's seeds.

    >>> interquartile_mean(np.array([[0.0], [1.0], [3.0], [100.0]]))
    (2.0, None, None)
    """

    def statistic(*tasks: Floats, axis: int = -1) -> Any:
        return stats.trim_mean(np.concatenate(tasks, axis), 0.25, axis)

    if scores.shape[1] < 2:
        return float(statistic(*scores)), None, None
    interval = stats.bootstrap(
        tuple(scores),
        statistic,
        n_resamples=_RESAMPLES,
        batch=250,
        method="percentile",
        random_state=0,
    ).confidence_interval
    return float(statistic(*scores)), float(interval.low), float(interval.high)


def ranking(
    jobs: Sequence[Job], runs: Mapping[str, Row], references: Mapping[str, Reference]
) -> list[Row]:
    """Rank algorithms only against those that played the same tasks and seeds.

    Tasks of one id are pooled if they have the same kind of reference and the same algorithms.
    An algorithm that lacks a run is not ranked, since failing on the hard tasks would flatter it.
    """
    groups: dict[tuple[Any, ...], list[Job]] = defaultdict(list)
    for job in jobs:
        label, rivals = job.case.label(), frozenset(a.name for a in job.case.algorithms)
        reference = references[label]
        if reference.value:
            groups[
                job.case.env_id.removeprefix("HarqGym/"),
                f"fraction of the {reference.kind}",
                rivals,
            ].append(job)
        else:
            groups[label, "bits per channel use", rivals].append(job)
    rows, titles = [], [key[0] for key in groups]
    for place, ((title, measure, _), members) in enumerate(groups.items()):
        if titles.count(title) > 1:
            title += f" (set {titles[: place + 1].count(title)})"
        names = dict.fromkeys(job.algorithm.name for job in members)
        group = [
            _standing([job for job in members if job.algorithm.name == name], runs)
            for name in names
        ]
        group.sort(key=lambda row: (row["iqm"] is None, -(row["iqm"] or 0)))
        for rank, row in enumerate(group, 1):
            rows.append(
                {
                    "group": title,
                    "measure": measure,
                    "rank": None if row["missing"] else rank,
                    **row,
                }
            )
    return rows


def _standing(jobs: Sequence[Job], runs: Mapping[str, Row]) -> Row:
    by_task: dict[str, list[float]] = {job.case.label(): [] for job in jobs}
    for job in jobs:
        if run := runs.get(str(job)):
            by_task[run["task"]].append(
                run["feasible_throughput" if run["score"] is None else "score"]
            )
    found = sum(map(len, by_task.values()))
    figures = (
        interquartile_mean(np.array([*by_task.values()])) if found == len(jobs) else (None,) * 3
    )
    return {
        "algorithm": jobs[0].algorithm.name,
        **dict(zip(("iqm", "low", "high"), figures, strict=True)),
        "tasks": len(by_task),
        "runs": found,
        "missing": len(jobs) - found,
    }
