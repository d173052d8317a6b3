"""Make policies and score them on a common channel, in parallel."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from joblib import Parallel, cpu_count, delayed

from harq_gym import _checks
from harq_gym._progress import progress_bar
from harq_gym.baselines import Solution
from harq_gym.benchmark.evaluation import LEAST_WARMUP, Evaluation, evaluate
from harq_gym.core.policy import Policy
from harq_gym.phy.fading import Law, Process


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


@dataclass(frozen=True)
class Contender:
    """A row that has no scores yet.

    Attributes:
        make: Returns the policy. It must pickle.
        fading: What the policy is scored on.
        slow: Whether to begin it early, so that no core waits for it at the end.
    """

    row: Row
    make: Callable[[], Policy]
    fading: Process
    slow: bool = False


def contest(
    contenders: Sequence[Contender], seed: int, slots: int, workers: int | None, progress: bool
) -> Iterator[tuple[int, Row]]:
    """Yield each contender's index and its row, as they finish."""
    _checks.integer("evaluation_slots", slots, 100)
    workers = cpu_count() if workers is None else _checks.integer("workers", workers, 1)
    order = sorted(range(len(contenders)), key=lambda index: not contenders[index].slow)
    pool = Parallel(max(min(workers, len(order)), 1), batch_size=1, return_as="generator_unordered")
    with progress_bar("Tuning, learning and scoring" if progress else None, len(order)) as advance:
        for index, row, messages in pool(
            delayed(_score)(index, contenders[index], seed, slots) for index in order
        ):
            for message in messages:
                warnings.warn(f"{row.name}: {message}", stacklevel=2)
            advance(1)
            yield index, row


def _score(index: int, contender: Contender, seed: int, slots: int) -> tuple[int, Row, list[str]]:
    with warnings.catch_warnings(record=True) as caught:
        try:
            policy = contender.make()
        except ValueError as refusal:
            return index, replace(contender.row, note=" ".join(str(refusal).split())), []
        if getattr(policy, "record", {}).get("interrupted"):
            raise KeyboardInterrupt  # A search that was cut short must not pass for a whole one.
        scores = evaluate(
            policy,
            env_kwargs={"fading": contender.fading},
            seed=seed + 1,
            slots=slots,
            # Where fading has memory, chance matters more, so all policies meet the same gains.
            warmup=None if isinstance(contender.fading, Law) else LEAST_WARMUP,
        )
    analytic = policy.throughput if isinstance(policy, Solution) else None
    row = replace(contender.row, analytic=analytic, simulated=scores)
    return index, row, [str(warning.message) for warning in caught]


class Comparison:
    """What a family sets side by side on one link."""
