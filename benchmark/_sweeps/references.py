"""What each run's score is a fraction of, and which runs are rivals."""

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from harq_gym.baselines.solving import solving
from harq_gym.benchmark._sweeps.jobs import Job
from harq_gym.benchmark.judging import Change
from harq_gym.core.task import BaseTask


class Reference(NamedTuple):
    """What a task's scores are fractions of. Some links have nothing."""

    value: float | None
    kind: str


class Group(NamedTuple):
    """The algorithms that are compared on one task.

    Attributes:
        rate: ``"fixed rate"`` or ``"adaptive rate"`` where algorithms choose, and otherwise empty.
    """

    algorithms: frozenset[str]
    reference: Reference
    rate: str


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
    """Each job's group, by the job's name. Algorithms that adapt their rate have their own."""
    by_task: dict[str, list[Job]] = defaultdict(list)
    for job in jobs:
        by_task[job.case.label()].append(job)
    found: dict[str, Group] = {}
    for members in by_task.values():
        task = members[0].case.task
        changes = {job.algorithm.name: Change.NOTHING for job in members}
        adaptive = {job.algorithm.name for job in members if job.algorithm.adapts_rate}
        for job in members:
            if record := records.get(job.key):
                name = job.algorithm.name
                changes[name] = max(changes[name], Change(record["change"]))
                adaptive |= {name} if record["columns"]["adapts_rate"] else set()
        if Change.TRANSMITTER not in changes.values():
            adaptive = set()
        fixed = set(changes) - adaptive
        for names, rate in ((fixed, "fixed rate" * bool(adaptive)), (adaptive, "adaptive rate")):
            if names:
                changed = max(changes[name] for name in names)
                reference = reference_of(task, changed, names is adaptive)
                group = Group(frozenset(names), reference, rate)
                found |= {str(job): group for job in members if job.algorithm.name in names}
    return found
