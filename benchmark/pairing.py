"""By how much one policy's scores differ from another's, on the same gains and arrivals."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from harq_gym import _checks
from harq_gym._types import Floats
from harq_gym.benchmark._policy_fit import fit
from harq_gym.benchmark.evaluation import (
    METRICS,
    SHARES,
    Evaluation,
    Scored,
    checked_run,
    scored,
    warn,
)
from harq_gym.benchmark.judging import judging
from harq_gym.core.intervals import mean_interval, paired_interval
from harq_gym.core.policy import Policy
from harq_gym.core.task import BaseTask


@dataclass(frozen=True)
class Difference:
    """Each score of an `Evaluation`, for one policy less another.

    A figure that either play does not define is None, or is left out of `details`. Histograms and
    verdicts are in `first` and `second`.

    Attributes:
        details: The figures that the task's family adds. Each is also an attribute, and a figure
            of each user is a list.
        intervals: For each figure, its paired (low, high) confidence interval.
        first, second: Each policy's own scores on these links, with its ``cap_verdict``.
    """

    feasible_throughput: float
    throughput: float
    power: float
    outage: float | None
    delay: float | None
    bit_outage: float | None
    sent_outage: float | None
    silence: float | None
    confidence: float
    details: dict[str, Any] = field(hash=False)
    intervals: dict[str, tuple[Any, Any]] = field(hash=False)
    first: Evaluation = field(repr=False)
    second: Evaluation = field(repr=False)

    def __getattr__(self, name: str) -> Any:
        if name not in (details := vars(self).get("details", {})):
            hint = _checks.suggestion(name, details)
            raise AttributeError(f"this difference has no {name!r}.{hint}")
        return details[name]

    def to_dict(self) -> dict[str, Any]:
        """The figures as JSON values."""
        return {
            **asdict(self),
            "intervals": {key: list(pair) for key, pair in self.intervals.items()},
            "first": self.first.to_dict(),
            "second": self.second.to_dict(),
        }


def difference(
    first: Policy,
    second: Policy,
    env_id: str | None = None,
    env_kwargs: dict[str, Any] | None = None,
    seed: int = 1,
    *,
    slots: int | None = None,
    links: int | None = None,
    confidence: float = 0.95,
    deterministic: bool = True,
    warmup: int | None = None,
) -> Difference:
    """The scores of `first` less those of `second`, when both meet the same gains and arrivals.

    The channel's noise is common to both, so the intervals are narrower than those of two
    evaluations. They do not cover the spread between seeds of tuning or training.

    The other arguments are those of `evaluate`, and hold for both policies. The default `warmup`
    is the longer of the two tasks'. A policy that misses a cap on outage has a feasible throughput
    of 0, and there is a warning. The warnings of `evaluate` are given too.

    Raises:
        ValueError: The policies' own links differ, and `env_id` or `env_kwargs` does not settle it.

    >>> from harq_gym.baselines import solve
    >>> gain = difference(solve("threshold"), solve("classical"), slots=100_000)
    >>> low, high = gain.intervals["feasible_throughput"]
    >>> 0 < low < gain.feasible_throughput < high
    True
    """
    is_itself = first is second
    first, first_task = fit(first, env_id, env_kwargs)
    second, second_task = fit(second, env_id, env_kwargs)
    _check_same_link(first_task, second_task)
    if warmup is None:
        warmup = max(first_task.warmup("evaluation"), second_task.warmup("evaluation"))
    run = checked_run(first_task, seed, slots, links, confidence, warmup)

    # A task that shows past gains begins that many slots into them, so the other plays up to there.
    family = judging(first_task)
    lead = family.past_gains(first_task) - family.past_gains(second_task)
    first_run = run._replace(warmup=run.warmup + max(-lead, 0))
    second_run = run._replace(warmup=run.warmup + max(lead, 0))
    ours = scored(first, first_task, first_run, deterministic)
    theirs = ours if is_itself else scored(second, second_task, second_run, deterministic)
    warn(_doubts("first", ours) + _doubts("second", theirs) + _short_log(ours, theirs))

    paired = _paired(ours, theirs, first_task)
    if is_itself:  # No loss is so rare that it could strike only one of the two.
        paired = {name: np.zeros_like(interval) for name, interval in paired.items()}
    values = {name: interval[0].tolist() for name, interval in paired.items()}
    return Difference(
        **{name: values.pop(name, None) for name in (*METRICS, *SHARES)},
        confidence=run.confidence,
        details=values,
        intervals={name: (low.tolist(), high.tolist()) for name, (_, low, high) in paired.items()},
        first=ours.evaluation,
        second=theirs.evaluation,
    )


def _paired(first: Scored, second: Scored, task: BaseTask) -> dict[str, Floats]:
    """For each figure that both have, the difference and the ends of its interval."""
    gain = first.evaluation.feasible_throughput - second.evaluation.feasible_throughput
    link_errors = _score_errors(first, task) - _score_errors(second, task)
    paired = {"feasible_throughput": mean_interval(gain, link_errors, first.evaluation.confidence)}
    for name, figure in first.figures.items():
        if name in second.figures:
            paired[name] = paired_interval(figure, second.figures[name])
    return paired


def _score_errors(result: Scored, task: BaseTask) -> Floats:
    if result.evaluation.cap_verdict == "missed":  # Then the score is 0, whatever a link carried.
        return np.zeros_like(result.sums.bits)
    return result.sums.link_errors(task.budget, task.idle_cost)


def _doubts(which: str, result: Scored) -> list[str]:
    doubts = [f"with the {which} policy, {doubt}" for doubt in result.doubts]
    scores = result.evaluation
    if scores.cap_verdict == "missed":
        doubts.append(
            f"the {which} policy misses max_outage={scores.max_outage}, so its feasible "
            "throughput counts as 0"
        )
    return doubts


def _short_log(first: Scored, second: Scored) -> list[str]:
    """One warning at most, and about the difference if the log is too short for that."""
    if first.log is None or second.log is None:
        return []
    return (
        first.log.less(second.log).doubts()
        or first.log.doubts("the first policy's")
        or second.log.doubts("the second policy's")
    )


def _check_same_link(first: BaseTask, second: BaseTask) -> None:
    if first.family is not second.family:
        raise ValueError(f"the policies share no link: one plays {first}, and the other {second}")
    ours = judging(first).link(first)
    theirs = judging(second).link(second)
    causes = [
        f"{key} ({ours.get(key, 'the default')!s:.40} and {theirs.get(key, 'the default')!s:.40})"
        for key in ours | theirs
        if ours.get(key) is not theirs.get(key) and ours.get(key) != theirs.get(key)
    ]
    if causes:
        raise ValueError(
            f"the policies' own links differ in {', '.join(causes)}. Name the link for both with "
            "env_kwargs or env_id, or fit both to one link"
        )
