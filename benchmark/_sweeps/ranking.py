"""Rank algorithms by the interquartile mean of their scores."""

import itertools
import statistics
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy  # It loads `stats` on first use, which a comparison never makes.

from harq_gym._types import Floats
from harq_gym.benchmark._sweeps.jobs import Job
from harq_gym.benchmark._sweeps.references import Group
from harq_gym.benchmark._sweeps.scores import Line

RANKING_COLUMNS = (
    *("group", "measure", "rank", "algorithm", "iqm", "low", "high", "tasks", "runs", "missing"),
    *("feasible_throughput", "outage", "missed_cap", "power_over_budget", "aids", "shipped"),
    *("effort", "changed", "mean", "task_scores", "slots", "total_slots", "held_to_limit"),
)
_RESAMPLES = 5000


def interquartile_mean(scores: Floats) -> tuple[float, float | None, float | None]:
    """The IQM of a (tasks, seeds) matrix, and its 95% interval from resampling each task's seeds.

    >>> interquartile_mean(np.array([[0.0], [1.0], [3.0], [100.0]]))
    (2.0, None, None)
    """

    def statistic(*tasks: Floats, axis: int = -1) -> Any:
        return scipy.stats.trim_mean(np.concatenate(tasks, axis), 0.25, axis)

    if scores.shape[1] < 2:
        return float(statistic(*scores)), None, None
    interval = scipy.stats.bootstrap(
        tuple(scores),
        statistic,
        n_resamples=_RESAMPLES,
        batch=250,
        method="percentile",
        random_state=0,
    ).confidence_interval
    return float(statistic(*scores)), float(interval.low), float(interval.high)


def ranking(
    jobs: Sequence[Job], runs: Mapping[str, Line], group_of: Mapping[str, Group]
) -> list[Line]:
    """Rank algorithms only against those that played the same tasks and seeds, on equal terms.

    An algorithm that lacks a run is not ranked, since failing on the hard tasks would flatter it.
    The IQM would trim away a few runs that miss a cap on outage, so those count before it.
    One that is not held to the limit on slots is listed by its score, and has no rank.
    """
    members_of: dict[tuple[str, str, frozenset[str]], list[Job]] = defaultdict(list)
    for job in sorted(jobs, key=lambda job: group_of[str(job)].is_apart):
        group = group_of[str(job)]
        members_of[*_heading(job, group), group.algorithms].append(job)
    rows = []
    sets, seen = Counter(title for title, _, _ in members_of), Counter[str]()
    for (title, measure, _), members in members_of.items():
        seen[title] += 1
        heading = {"group": title + f" (set {seen[title]})" * (sets[title] > 1), "measure": measure}
        standings = [
            _standing([job for job in members if job.algorithm.name == name], runs)
            for name in dict.fromkeys(job.algorithm.name for job in members)
        ]
        standings.sort(key=lambda r: (r["missing"] > 0, r["missed_cap"] or 0, -(r["iqm"] or 0)))
        ranks = itertools.count(1)
        for row in standings:
            is_ranked = not row["missing"] and row["held_to_limit"] is not False
            rows.append({**heading, "rank": next(ranks) if is_ranked else None, **row})
    return rows


def _heading(job: Job, group: Group) -> tuple[str, str]:
    """The title of the job's group, and its measure. Bits of different tasks are never pooled."""
    case, reference = job.case, group.reference
    if reference.value:
        parts, measure = [case.group], f"fraction of the {reference.kind}"
        parts += ["outage capped"] * bool(case.task.caps)
        parts += [f"{case.total_slots:,} slots"] if case.total_slots else []
    else:
        parts, measure = [case.label()], "bits per channel use"
    return ", ".join([*parts, *group.terms]), measure


def _trimmed(values: Sequence[Any]) -> float | None:
    return None if None in values else float(scipy.stats.trim_mean(values, 0.25))


def _words_of(runs: Sequence[Line], column: str) -> str:
    return " ".join(dict.fromkeys(word for run in runs for word in run[column].split()))


def _most_slots(job: Job, runs: Sequence[Line]) -> int | None:
    """The most that one run played. None if that is not known, as for a ready-made policy."""
    slots = max((run["slots"] for run in runs if run["slots"] is not None), default=None)
    return None if job.algorithm.kind == "policy" and not slots else slots


def _standing(jobs: Sequence[Job], runs: Mapping[str, Line]) -> Line:
    found = [runs[str(job)] for job in jobs if str(job) in runs]
    by_task: dict[str, list[float]] = {job.case.label(): [] for job in jobs}
    for run in found:
        by_task[run["task"]].append(run["feasible_throughput" if run["score"] is None else "score"])
    means = {
        job.case.label("total_slots"): statistics.fmean(scores)
        for job in jobs
        if (scores := by_task[job.case.label()])
    }
    complete = len(found) == len(jobs)
    figures = interquartile_mean(np.array([*by_task.values()])) if complete else (None,) * 3
    verdicts = [run["cap_verdict"] for run in found if run["cap_verdict"]]
    return {
        "algorithm": jobs[0].algorithm.name,
        **dict(zip(("iqm", "low", "high"), figures, strict=True)),
        "mean": statistics.fmean(means.values()) if complete else None,
        "task_scores": means,
        "slots": _most_slots(jobs[0], found),
        "total_slots": jobs[0].case.total_slots,
        "held_to_limit": jobs[0].held_to_limit,
        "tasks": len(by_task),
        "runs": len(found),
        "missing": len(jobs) - len(found),
        **{
            name: _trimmed([run[name] for run in found]) if complete else None
            for name in ("feasible_throughput", "outage")
        },
        "power_over_budget": _trimmed([run["power"] / run["budget"] for run in found] or [None]),
        "aids": _words_of(found, "aids"),
        "changed": _words_of(found, "changed"),
        "effort": found[0]["effort"] if found else None,
        "shipped": any(run["shipped"] for run in found),
        "missed_cap": verdicts.count("missed") if verdicts else None,
    }
