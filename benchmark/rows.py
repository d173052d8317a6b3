"""The rows of a comparison, the rule that they are measured against, and their file."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from harq_gym import _storage
from harq_gym._storage import PathLike
from harq_gym.benchmark._sweeps.differences import Score, gain
from harq_gym.benchmark.evaluation import Evaluation
from harq_gym.benchmark.recipes import LEARNED, SOLVED, UNTUNED

KIND, VERSION = "comparison", 3
#: The `Row.codebook` of one that was found with the channel model, which no rule is given.
SEARCHED = "searched"


@dataclass(frozen=True)
class Row:
    """One policy of a comparison, or a bound.

    Attributes:
        codebook, receiver: Where the transmitter's tables and the receiver's rule came from.
        feedback_bits: In each slot. It is infinite for a bound.
        analytic: The throughput by analysis, where there is one.
        simulated: The scores on the common channel, where the policy can be played.
        adaptive_rate: Whether packets may differ in rate. Rank the two kinds apart.
        note: Why there is no policy, where the scheme does not apply to the link.
        details: JSON values. ``gain`` is that over the `best_rule`, and the ends of its interval.
            ``effort`` is its search's, and ``warnings`` are its job's. ``users`` marks an
            algorithm of your own, and ``failed`` a job that failed. A family adds its own.
    """

    name: str
    snr_db: float
    codebook: str
    receiver: str
    feedback_bits: float
    analytic: float | None = None
    simulated: Evaluation | None = None
    adaptive_rate: bool = False
    note: str | None = None
    details: dict[str, Any] = field(default_factory=dict, hash=False)

    @property
    def value(self) -> float | None:
        """Feasible throughput in bits per channel use: simulated, or else analytic."""
        return self.simulated.feasible_throughput if self.simulated else self.analytic

    def to_dict(self) -> dict[str, Any]:
        """The row as strict JSON values."""
        return {
            **asdict(self),
            "feedback_bits": "inf" if math.isinf(self.feedback_bits) else self.feedback_bits,
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Row:
        """The inverse of `to_dict`, for a row of any release."""
        bits, scores = float(stored["feedback_bits"]), stored["simulated"]
        if scores:
            intervals = {name: tuple(pair) for name, pair in scores["intervals"].items()}
            scores = Evaluation(**{**scores, "intervals": intervals})
        # Format version 1 lacks this key. Only its water-filling limit adapts the rate.
        read = {"adaptive_rate": math.isinf(bits), **stored}
        return cls(**{**read, "feedback_bits": bits, "simulated": scores})


def is_challenger(row: Row) -> bool:
    """Whether a row is a user's own, or was learned with no more knowledge than the rules have."""
    is_learned = row.receiver.startswith(LEARNED) and row.codebook != SEARCHED
    return is_learned or bool(row.details.get("users"))


def best_rule(rows: Sequence[Row], adaptive_rate: bool = True) -> Row | None:
    """The one of our rules with the highest score, if any has one above 0.

    It is the rival of a policy with or without `adaptive_rate`. One that may adapt its rate must
    also beat the rules that keep theirs fixed.
    """
    rules = [
        row
        for row in rows
        if row.simulated and row.value and not row.details.get("users")
        if not row.receiver.startswith((LEARNED, SOLVED))
        if adaptive_rate or not row.adaptive_rate
    ]
    if all(row.receiver == UNTUNED for row in rules):
        return None  # A gain over OLLA's usual settings alone would say little.
    return max(rules, key=lambda row: row.value or 0)


def gain_over(row: Row, best: Row) -> list[float]:
    """A scored row's ``gain``. One from an earlier release has none, and gets an unpaired one."""
    if stored := row.details.get("gain"):
        return list(stored)
    ours, theirs = (Score.of({"evaluation": each.to_dict()["simulated"]}) for each in (row, best))
    return gain(ours, theirs)


def percent(share: float | None) -> str | None:
    """A share, to three digits."""
    return None if share is None else f"{100 * share:#.3g}".removesuffix(".") + "%"


def comparison_bytes(settings: dict[str, Any], rows: Sequence[Row]) -> bytes:
    """The content of a ``compare.json``."""
    body = {"settings": settings, "rows": [row.to_dict() for row in rows]}
    return _storage.document_bytes(KIND, VERSION, {**body, "versions": _storage.versions()})


def read_comparison(path: PathLike) -> tuple[dict[str, Any], list[Row]]:
    """Return the settings and rows in a ``compare.json``, or in the one in the folder `path`."""
    path = Path(path)
    body = _storage.read_document(path / "compare.json" if path.is_dir() else path, KIND, VERSION)
    return body["settings"], [Row.from_dict(row) for row in body["rows"]]
