"""Make policies and score them on a common channel, in parallel, and keep each finished row."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import harq_gym
from harq_gym import _checks, _storage
from harq_gym._progress import progress_bar
from harq_gym.benchmark._jobs.job import Outcome
from harq_gym.benchmark._jobs.store import read_finished
from harq_gym.benchmark._policy_fit import fit
from harq_gym.benchmark._sweeps.execution import execute
from harq_gym.benchmark._sweeps.pools import THIS_PROCESS, open_pool
from harq_gym.benchmark.evaluation import score_links
from harq_gym.benchmark.rows import KIND, VERSION, Row, comparison_bytes
from harq_gym.core.policy import Policy
from harq_gym.core.tally import Sums

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Contender:
    """A row that has no scores yet. It is sent to a worker, so all of it must pickle.

    Attributes:
        make: Returns the policy. A ``ValueError`` becomes the row's note.
        terms: JSON values that decide the policy and its link, beside the row and the seed. A
            stored row is reused only if they are the same.
        changes: Keywords in which the scored link differs from the policy's own.
        warmup: As for `evaluate`. Rows meet the same gains only if theirs are equal.
        slow: Whether to begin it early, so that no core waits for it at the end.
        details: From the policy and each link's totals to the row's `details`.
    """

    row: Row
    make: Callable[[], Policy]
    terms: Mapping[str, Any]
    changes: Mapping[str, Any] = field(default_factory=dict)
    warmup: int | None = None
    slow: bool = False
    details: Callable[[Any, Sums], dict[str, Any]] | None = None


class Comparison(ABC):
    """What a family sets side by side on the link of ``gym.make(env_id, **keywords)``.

    Making one checks the link, and does no other work.

    Attributes:
        settings: The link as ``compare.json`` keeps it, and as `print_rows` and `figure` get it.
        schemes: The names in the registry that it can fit. The command fits all by default.
        evaluation_slots: How many slots each policy is scored on by default.
    """

    settings: dict[str, Any]
    schemes: tuple[str, ...]
    evaluation_slots: ClassVar[int] = 16_000_000

    @abstractmethod
    def __init__(self, env_id: str, keywords: Mapping[str, Any]) -> None: ...

    @abstractmethod
    def contenders(
        self, algo: str, seed: int, slots: int | None, schemes: Sequence[str], effort: float
    ) -> list[Contender]:
        """The rows to make, with a learner `algo` that plays `slots`. Refuse one that cannot."""

    def completed(self, rows: list[Row]) -> list[Row]:
        """The scored rows with any bounds, in the order in which they are shown."""
        return rows

    @staticmethod
    @abstractmethod
    def print_rows(rows: Sequence[Row], settings: Mapping[str, Any]) -> None:
        """Print the rows of one SNR. They may come from a stored file."""

    @staticmethod
    @abstractmethod
    def figure(tables: Sequence[Sequence[Row]], settings: Mapping[str, Any]) -> Figure:
        """Draw the rows of each SNR."""


def contest(
    contenders: Sequence[Contender],
    seed: int,
    slots: int,
    workers: int | None,
    progress: bool,
    folder: Path | None = None,
) -> list[Row]:
    """Each contender's row. One whose job failed has a note, and ``failed`` in its details.

    Each finished row is kept in `folder`, and those that it already holds are not made again.
    """
    slots = _checks.integer("evaluation_slots", slots, 100)
    entries = [_Entry(contender, seed, slots) for contender in contenders]
    by_key, rows = {entry.key: entry for entry in entries}, {}
    for key in by_key:
        if folder and (body := read_finished(folder / f"{key}.json", KIND, VERSION)):
            rows[key] = Row.from_dict(body["rows"][0])
    pending = [entry for key, entry in by_key.items() if key not in rows]
    title = "Tuning, learning and scoring" if progress else None
    with (
        nullcontext(THIS_PROCESS) if workers == 1 else open_pool(workers, None) as pool,
        progress_bar(title, len(pending)) as advance,
    ):

        def done(outcome: Outcome) -> None:
            entry = by_key[outcome.key]
            if outcome.record is None:
                messages = [f"its job failed: {outcome.error}"]
                row = replace(entry.contender.row, note=messages[0], details={"failed": True})
            else:
                row, messages = Row.from_dict(outcome.record["row"]), outcome.record["warnings"]
                if folder:
                    content = comparison_bytes(entry.terms, [row])
                    _storage.write_atomically(folder / f"{entry.key}.json", content)
            for message in messages:
                warnings.warn(f"{row.name}: {message}", stacklevel=2)
            rows[entry.key] = row
            advance(1)

        execute(sorted(pending, key=lambda entry: not entry.contender.slow), pool, done)
    return [rows[entry.key] for entry in entries]


def any_failed(rows: Sequence[Row]) -> bool:
    """Whether a job of `contest` failed, so that the same call would run it again."""
    return any(row.details.get("failed") for row in rows)


@dataclass(frozen=True)
class _Entry:
    """One contender as a job."""

    contender: Contender
    seed: int
    slots: int

    @property
    def terms(self) -> dict[str, Any]:
        run = {"seed": self.seed, "evaluation_slots": self.slots, "release": harq_gym.__version__}
        return {**self.contender.terms, "name": self.contender.row.name, **run}

    @cached_property
    def key(self) -> str:
        return _storage.digest([self.terms, self.contender.row.to_dict()])[:16]

    def record(self) -> dict[str, Any]:
        with warnings.catch_warnings(record=True) as caught:
            row = self._row()
        return {"row": row.to_dict(), "warnings": [str(each.message) for each in caught]}

    def _row(self) -> Row:
        contender = self.contender
        try:
            policy = contender.make()
        except ValueError as refusal:
            return replace(contender.row, note=" ".join(str(refusal).split()))
        if getattr(policy, "record", {}).get("interrupted"):
            raise KeyboardInterrupt  # A search that was cut short must not pass for a whole one.
        played = fit(policy, None, contender.changes)
        scores, sums = score_links(*played, self.seed + 1, self.slots, warmup=contender.warmup)
        return replace(
            contender.row,
            analytic=getattr(policy, "throughput", None),
            simulated=scores,
            details=contender.details(policy, sums) if contender.details else {},
        )
