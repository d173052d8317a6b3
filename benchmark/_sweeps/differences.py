"""The difference between the scores of two jobs, and its paired interval."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from harq_gym._types import Floats
from harq_gym.core.intervals import half_width_of_mean

DIFFERENCE_COLUMNS = (
    *("task", "algorithm", "rival", "difference", "low", "high", "gain"),
    *("seeds", "interval_over", "equal_terms"),
)
_CONFIDENCE = 0.95
#: A job's file keeps at most this many errors, to this many digits.
_MOST_ERRORS = 512
_DIGITS = 6


class Score(NamedTuple):
    """A feasible throughput.

    Attributes:
        half_width: The longer side of its own interval.
        errors: Its `Sums.link_errors`, which shipped runs and earlier releases' jobs lack.
    """

    value: float
    half_width: float
    errors: Floats | None = None

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> Score:
        """The score in a job's record."""
        value = record["evaluation"]["feasible_throughput"]
        low, high = record["evaluation"]["intervals"]["feasible_throughput"]
        errors = None
        if "link_errors" in record:
            errors = np.array(record["link_errors"])
            if value == 0:  # It missed a cap, and no link's throughput changes that.
                errors = np.zeros(len(errors))
        return cls(value, max(value - low, high - value), errors)


def folded_errors(errors: Floats) -> list[float]:
    """`Sums.link_errors` for a file. Neighbours are added up, which keeps the standard error."""
    groups = np.array_split(errors, min(len(errors), _MOST_ERRORS))
    scale = len(groups) / len(errors)
    return [float(f"{scale * group.sum():.{_DIGITS}g}") for group in groups]


def half_width(ours: Score, theirs: Score, weight: float = 1.0) -> float:
    """Half the interval of ours - `weight` × theirs. It is paired if both met the same links."""
    if _are_paired(ours, theirs):
        errors = np.asarray(ours.errors) - weight * np.asarray(theirs.errors)
        return half_width_of_mean(errors, _CONFIDENCE)
    return math.hypot(ours.half_width, weight * theirs.half_width)


def gain(ours: Score, theirs: Score) -> list[float]:
    """Ours / theirs - 1, and the ends of its interval by the delta method."""
    ratio = ours.value / theirs.value
    half = half_width(ours, theirs, weight=ratio) / theirs.value
    return [ratio - 1, ratio - 1 - half, ratio - 1 + half]


def difference(ours: Sequence[Score], theirs: Sequence[Score]) -> dict[str, Any]:
    """The figures of ``differences.csv``, from two algorithms' scores with the same seeds.

    Over several seeds the interval covers chance in training too. With one it cannot.
    """
    by_seed = np.array([one.value - other.value for one, other in zip(ours, theirs, strict=True)])
    if len(by_seed) > 1:
        half = half_width_of_mean(by_seed, _CONFIDENCE)
        over = "seeds"
    else:
        half = half_width(ours[0], theirs[0])
        over = "links" if _are_paired(ours[0], theirs[0]) else "unpaired links"
    mean = float(by_seed.mean())
    rivals = float(np.mean([score.value for score in theirs]))
    return {
        "difference": mean,
        "low": mean - half,
        "high": mean + half,
        "gain": mean / rivals if rivals else None,
        "seeds": len(by_seed),
        "interval_over": over,
    }


def _are_paired(ours: Score, theirs: Score) -> bool:
    if ours.errors is None or theirs.errors is None:
        return False
    return len(ours.errors) == len(theirs.errors)
