"""The main job: set a learned policy beside the optimum and the standard schemes."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from harq_gym._storage import PathLike
from harq_gym.benchmark._figures.bars import comparison_figure
from harq_gym.benchmark._released_rows import adopt_rows
from harq_gym.benchmark._sweeps.differences import Score, gain
from harq_gym.benchmark._sweeps.job_store import Record
from harq_gym.benchmark.comparing import Comparison, Entry, Options
from harq_gym.benchmark.recipes import LEARNED
from harq_gym.benchmark.rows import Row, best_rule, comparison_bytes, read_comparison
from harq_gym.benchmark.runner import run_jobs
from harq_gym.core.lookup import DEFAULT_ID, family_of, spelled_out

__all__ = ["SCHEMES", "Row", "compare", "comparison_bytes", "comparison_figure", "read_comparison"]

#: The feedback family's protocols that a comparison can fit, under their first names.
SCHEMES = (
    *("threshold", "ack-nack", "power-ladder", "discovered"),
    *("rate-ladder", "cqi", "discovered-adaptive"),
)


def compare(
    snr_db: float | None = None,
    combining: str | None = None,
    max_attempts: int | None = None,
    levels: int | None = None,
    *,
    env_id: str = DEFAULT_ID,
    fading: object = None,
    algo: str = "ppo",
    seed: int = 0,
    slots: int | None = None,
    evaluation_slots: int | None = None,
    progress: bool = True,
    schemes: Sequence[str | type] = (),
    effort: float = 1.0,
    workers: int | None = None,
    keep: PathLike | None = None,
    **link: Any,
) -> list[Row]:
    """Make a learned policy, `schemes` and the family's references on one link, and score them.

    It is a sweep with one seed. On ``Feedback-v0`` and its scenarios the references are the
    paper's protocol and, on the ideal link with iid fading, classical HARQ and a searched codebook.
    No policy has met the gains that it is scored on. Of a trace, those are the last 30%.

    Args:
        snr_db, combining, max_attempts, levels, fading, link: The link, as for ``gym.make``.
            None leaves the id's default.
        env_id: Any id that a sweep takes, your own too.
        algo: The learner: any algorithm of a sweep, ``module:callable`` included.
        seed: Decides training, tuning and evaluation.
        slots: How many slots `algo` learns from. The default is its own.
        evaluation_slots: How many slots each policy is scored on. The default is the family's.
        progress: Whether to show a progress bar.
        schemes: More such algorithms, or subclasses of `Rule`. One of ours that does not apply to
            the link gets a `Row.note`.
        effort: Scales the simulation that `tune` and `discover` spend.
        workers: Processes. The default is one for each core.
        keep: A folder that keeps each finished job, so that the same call resumes.

    Returns:
        The rows with a fixed rate, and then those that adapt it. A bound ends its group.
    """
    named = {
        "snr_db": snr_db,
        "fading": fading,
        "combining": combining,
        "max_attempts": max_attempts,
        "levels": levels,
    }
    given = {name: value for name, value in named.items() if value is not None}
    shared = comparison_on(env_id, given | link)
    options = Options.checked(
        algo=algo,
        schemes=schemes,
        effort=effort,
        seed=seed,
        slots=slots,
        evaluation_slots=shared.evaluation_slots if evaluation_slots is None else evaluation_slots,
    )
    entries = _without_repeats(shared.entries(options))
    folder = None if keep is None else Path(keep)
    rows, scores = run_entries(entries, folder, workers, progress)
    rows = _with_gains(rows, scores)
    return sorted([*rows, *shared.bounds(rows)], key=lambda row: row.adaptive_rate)


def comparison_class(env_id: str, keywords: Mapping[str, Any] | None = None) -> type[Comparison]:
    """How ``gym.make(env_id, **keywords)`` is compared."""
    found: type[Comparison] = family_of(env_id).comparison(*spelled_out(env_id, keywords or {}))
    return found


def comparison_on(env_id: str, keywords: Mapping[str, Any]) -> Comparison:
    """The comparison on ``gym.make(env_id, **keywords)``."""
    return comparison_class(env_id, keywords)(*spelled_out(env_id, keywords))


def run_entries(
    entries: Sequence[Entry], folder: Path | None, workers: int | None, progress: bool
) -> tuple[list[Row], list[Score | None]]:
    """Run the jobs that `folder` does not hold, and `warn_of` each row, stored or new.

    Returns:
        Each entry's row, and its score for paired intervals.
    """
    if folder:
        adopt_rows(entries, folder)
    # The learners take longest. They begin first, so that no core waits for one at the end.
    in_order = sorted(entries, key=lambda entry: not entry.row.receiver.startswith(LEARNED))
    records, failed = run_jobs(
        [job for _, job in in_order if job],
        folder,
        "Comparing" if progress else None,
        workers=workers,
        in_this_process=workers == 1,
    )
    rows = []
    scores: list[Score | None] = []
    for row, job in entries:
        record = records.get(job.key, {}) if job else {}
        if job and job.key in failed:
            note = f"its job failed: {failed[job.key].error}"
            row = replace(row, note=note, details={"failed": True, "warnings": [note]})
        elif record:
            row = _finished(row, record)
        rows.append(row)
        scores.append(Score.of(record) if row.simulated else None)
    warn_of(rows)
    return rows, scores


def warn_of(rows: Sequence[Row]) -> None:
    """Give the warnings of each row's job."""
    for row in rows:
        for message in row.details.get("warnings", ()):
            warnings.warn(f"{row.name}: {message}", stacklevel=2)


def any_failed(rows: Sequence[Row]) -> bool:
    """Whether a row's job failed, so that the same call would run it again."""
    return any(row.details.get("failed") for row in rows)


def _without_repeats(entries: Sequence[Entry]) -> list[Entry]:
    """An algorithm that is asked for, and is a reference too, keeps its first row."""
    first: dict[str, Entry] = {}
    for entry in entries:
        first.setdefault(entry.job.key if entry.job else entry.row.name, entry)
    return list(first.values())


def _finished(row: Row, record: Record) -> Row:
    details = {**record.get("details", {}), **row.details}
    if record["notes"]:
        details["warnings"] = record["notes"]
    if "refusal" in record:
        return replace(row, note=record["refusal"], details=details)
    scored = {
        "analytic": record["analytic"],
        "simulated": record["evaluation"],
        "adaptive_rate": row.adaptive_rate or record["columns"]["adapts_rate"],
        "details": details,
    }
    return Row.from_dict(row.to_dict() | scored)


def _with_gains(rows: Sequence[Row], scores: Sequence[Score | None]) -> list[Row]:
    """Give each row its ``gain`` over the best rule that has no more choice of rate."""
    done = []
    for row, score in zip(rows, scores, strict=True):
        best = best_rule(rows, row.adaptive_rate)
        if best and score and score.value and (theirs := scores[rows.index(best)]):
            row = replace(row, details={**row.details, "gain": gain(score, theirs)})
        done.append(row)
    return done
