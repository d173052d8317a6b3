"""What each run's score is a fraction of, and which runs are rivals."""

import warnings
from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from harq_gym.baselines.solving import solving
from harq_gym.benchmark._sweeps.jobs import Job
from harq_gym.benchmark.judging import Change, judging
from harq_gym.core.task import BaseTask


class Reference(NamedTuple):
    """What a task's scores are fractions of. Some links have nothing."""

    value: float | None
    kind: str


class Group(NamedTuple):
    """The algorithms that are compared on one task.

    Attributes:
        terms: What sets them apart from the task's other groups, such as ``"own transmitter"``.
        is_apart: Whether they changed more of the task than it allows.
    """

    algorithms: frozenset[str]
    reference: Reference
    terms: tuple[str, ...]
    is_apart: bool


class _Terms(NamedTuple):
    """How an algorithm plays a task."""

    change: Change
    adapts_rate: bool


@lru_cache(maxsize=1024)
def reference_of(
    task: BaseTask, changed: Change = Change.NOTHING, adaptive: bool = False
) -> Reference:
    """The task's optimum if it can be solved and is played as it is, and otherwise a bound."""
    if changed < Change.TRANSMITTER and not solving(task).why_no_optimum(task):
        try:
            best = solving(task).optimal(task)
        except ValueError as error:  # Such as a cap on outage that no receiver meets.
            warnings.warn(f"{task} is scored against a bound, since {error}", stacklevel=2)
        else:
            if changed:
                return Reference(best.upper_bound, "bound for any receiver")
            return Reference(best.throughput, "optimum")
    return Reference(*(solving(task).bound(task, adaptive) or (None, "none")))


def groups_of(jobs: Sequence[Job], records: Mapping[str, Mapping[str, Any]]) -> dict[str, Group]:
    """Each job's group, by the job's name.

    An algorithm that changes a task more than it may is in a group apart, and so is one that
    adapts its rate. That holds on all the tasks that are ranked with that one, so that it never
    alters the tasks or the reference of another algorithm's row.
    """
    by_task: dict[str, list[Job]] = defaultdict(list)
    for job in jobs:
        by_task[job.case.label()].append(job)
    allowed = {label: _allowed(members, records) for label, members in by_task.items()}

    excess: dict[tuple[object, ...], Change] = defaultdict(lambda: Change.NOTHING)
    brings_rates = set()
    for job in jobs:
        played = _played(job, records)
        if played.change > allowed[job.case.label()]:
            excess[_row_of(job)] = max(excess[_row_of(job)], played.change)
        if played.adapts_rate and played.change == Change.TRANSMITTER:
            brings_rates.add(_row_of(job))

    found: dict[str, Group] = {}
    for label, members in by_task.items():
        task = members[0].case.task
        has_rates = judging(task).adapts_rate(task.kwargs())
        by_terms: dict[_Terms, list[Job]] = defaultdict(list)
        for job in members:
            change = max(allowed[label], excess[_row_of(job)])
            keeps_rates = has_rates and allowed[label] == Change.TRANSMITTER
            adapts = keeps_rates and _played(job, records).adapts_rate
            by_terms[_Terms(change, adapts or _row_of(job) in brings_rates)].append(job)
        for terms, rivals in by_terms.items():
            group = Group(
                frozenset(job.algorithm.name for job in rivals),
                reference_of(task, terms.change, terms.adapts_rate),
                _in_words(terms, allowed[label], by_terms),
                is_apart=terms.change > allowed[label],
            )
            found |= dict.fromkeys(map(str, rivals), group)
    return found


def _row_of(job: Job) -> tuple[object, ...]:
    """Jobs that share this are summed up in one row of the ranking."""
    return job.algorithm.name, job.case.group, job.case.total_slots


def _played(job: Job, records: Mapping[str, Mapping[str, Any]]) -> _Terms:
    if job.algorithm.adapts_rate:
        return _Terms(Change.TRANSMITTER, adapts_rate=True)
    if record := records.get(job.key):
        return _Terms(Change(record["change"]), record["columns"]["adapts_rate"])
    return _Terms(Change.NOTHING, adapts_rate=False)  # It failed.


def _allowed(jobs: Sequence[Job], records: Mapping[str, Mapping[str, Any]]) -> Change:
    """What a policy may choose on the one task of these jobs."""
    if (stated := jobs[0].case.may_choose) is not None:
        return stated
    ours = [_played(job, records).change for job in jobs if not job.algorithm.is_users]
    return max(ours, default=Change.NOTHING)


def _in_words(terms: _Terms, allowed: Change, present: Container[_Terms]) -> tuple[str, ...]:
    words = []
    if terms.change > allowed:
        words.append(f"own {terms.change.name.lower()}")
    if terms.adapts_rate:
        words.append("adaptive rate")
    elif _Terms(terms.change, adapts_rate=True) in present:
        words.append("fixed rate")
    return tuple(words)
