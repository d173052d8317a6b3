"""A sweep's results, and their tables."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from harq_gym import _storage
from harq_gym._storage import PathLike
from harq_gym.benchmark._jobs.job import Outcome
from harq_gym.benchmark._output import csv_bytes
from harq_gym.benchmark._sweeps.jobs import Job
from harq_gym.benchmark._sweeps.ranking import RANKING_COLUMNS, ranking
from harq_gym.benchmark._sweeps.references import leagues
from harq_gym.benchmark._sweeps.scores import CURVE_COLUMNS, RUN_COLUMNS, Row, tidy
from harq_gym.benchmark._sweeps.sweep import Sweep

#: Of ``results.json``, ``results.csv`` and ``ranking.csv``. Each version adds keys and columns.
_RESULTS_VERSION = 3


@dataclass(frozen=True)
class Results:
    """A sweep's results. `runs`, `curves` and `ranking` hold the rows of its CSV files.

    ``docs/formats.md`` gives their columns.

    Attributes:
        failures: For each job that failed, its `job`, `error` and `trace`.
        shipped: The `ranking`'s runs that came with the package, in the form of `runs`.
        notes: What else a reader should know, such as a policy's setting that was overruled.
    """

    name: str
    version: int
    runs: list[dict[str, Any]]
    curves: list[dict[str, Any]]
    ranking: list[dict[str, Any]]
    failures: list[dict[str, str]]
    notes: list[str] = field(default_factory=list)
    shipped: list[dict[str, Any]] = field(default_factory=list)


def read_results(folder: PathLike) -> Results:
    """Open the results that `run_benchmark` wrote in `folder`."""
    path = Path(folder) / "results.json" if Path(folder).is_dir() else Path(folder)
    body = {"notes": [], "shipped": [], **_storage.read_document(path, "results", _RESULTS_VERSION)}
    return Results(**{entry.name: body[entry.name] for entry in fields(Results)})


def gather(
    plan: Sweep, jobs: Sequence[Job], records: Mapping[str, Row], failed: Mapping[str, Outcome]
) -> Results:
    """Score and rank the jobs. `records` and `failed` are by a job's key."""
    order = {case.label(): place for place, case in enumerate(plan.cases)}
    league_of = leagues(jobs, records)
    runs, curves, failures, notes = {}, [], [], Counter[tuple[str, str]]()
    for job in sorted(jobs, key=lambda job: order[job.case.label()]):
        if outcome := failed.get(job.key):
            failures.append({"job": str(job), "error": outcome.error, "trace": outcome.trace})
            continue
        runs[str(job)], curve = tidy(job, records[job.key], league_of[str(job)].reference)
        curves += [] if runs[str(job)]["shipped"] else curve
        notes.update((job.algorithm.name, note) for note in records[job.key].get("notes", ()))
    return Results(
        plan.name,
        plan.version,
        [run for run in runs.values() if not run["shipped"]],
        curves,
        ranking(jobs, runs, league_of),
        failures,
        [f"{name}, in {count} of its runs: {note}" for (name, note), count in notes.items()],
        [run for run in runs.values() if run["shipped"]],
    )


def table_files(results: Results, records: Mapping[str, Row]) -> dict[str, bytes]:
    """The content of each table, by its file's name."""
    # Timings have their own file, so that the others are the same wherever the jobs ran.
    timings = [{**run, "seconds": records[run["job"]]["seconds"]} for run in results.runs]
    runs = [run | run["details"] for run in results.runs]
    details = dict.fromkeys(name for run in results.runs for name in run["details"])
    return {
        "results.json": _storage.document_bytes("results", _RESULTS_VERSION, vars(results)),
        "results.csv": csv_bytes(runs, (*RUN_COLUMNS, *details), _RESULTS_VERSION),
        "curves.csv": csv_bytes(results.curves, CURVE_COLUMNS),
        "ranking.csv": csv_bytes(results.ranking, RANKING_COLUMNS, _RESULTS_VERSION),
        "timings.csv": csv_bytes(timings, ("task", "algorithm", "seed", "seconds")),
    }
