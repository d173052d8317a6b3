"""Run a sweep to its end or resume it, and write its results."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from harq_gym import _storage
from harq_gym._progress import progress_bar
from harq_gym._storage import PathLike
from harq_gym.benchmark._figures.report import report_files
from harq_gym.benchmark._output import csv_bytes, prepare_folder, publish
from harq_gym.benchmark._sweeps import scores as _scores
from harq_gym.benchmark._sweeps.execution import execute
from harq_gym.benchmark._sweeps.jobs import JOB_VERSION, Job, Outcome, jobs_of
from harq_gym.benchmark._sweeps.pools import open_pool
from harq_gym.benchmark._sweeps.sweep import Sweep, load_sweep

_RESULTS_VERSION = 1


@dataclass(frozen=True)
class Results:
    """A sweep's results. `runs`, `curves` and `ranking` hold the rows of its CSV files.

    Attributes:
        failures: For each job that failed, its `job`, `error` and `trace`.
    """

    name: str
    version: int
    runs: list[dict[str, Any]]
    curves: list[dict[str, Any]]
    ranking: list[dict[str, Any]]
    failures: list[dict[str, str]]


def run_benchmark(
    sweep: PathLike,
    out: PathLike,
    *,
    algorithms: Sequence[str] | None = None,
    seeds: int | Sequence[int] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Results:
    """Run the jobs that `out` does not hold yet, and write the tables and the report there.

    Args:
        sweep: ``"quick"``, ``"core"``, ``"scenarios"``, or the path of a TOML file.
        out: The folder for results.
        algorithms, seeds: Replace the sweep's own.
        workers: The number of local processes. The default is one for each core.
        scheduler: The address of a Dask scheduler, to use instead.
        progress: Whether to show a progress bar.
    """
    overrides = {"algorithms": algorithms, "seeds": seeds}
    plan = load_sweep(sweep, {key: value for key, value in overrides.items() if value is not None})
    out, jobs = Path(out), jobs_of(plan)
    references = {case.label(): _scores.reference_of(case.task) for case in plan.cases}
    prepare_folder(out / "jobs")
    records = {job.key: record for job in jobs if (record := _stored(out, job.key))}
    pending = {job.key: job for job in jobs if job.key not in records}
    failed: dict[str, Outcome] = {}

    title = f"{plan.name}: {len(pending)} jobs to run, {len(records)} stored"
    with (
        open_pool(workers, scheduler) as pool,
        progress_bar(title if progress else None, len(pending)) as advance,
    ):

        def done(outcome: Outcome) -> None:
            if outcome.record is None:
                failed[outcome.key] = outcome
            else:
                _storage.write_document(
                    _path(out, outcome.key), "job", JOB_VERSION, outcome.record, None
                )
                records[outcome.key] = outcome.record
            advance(1)

        execute(list(pending.values()), pool, done)
    results = _gather(plan, jobs, records, references, failed)
    _write(out, plan, results, records)
    return results


def read_results(folder: PathLike) -> Results:
    """Open the results that `run_benchmark` wrote in `folder`."""
    path = Path(folder) / "results.json" if Path(folder).is_dir() else Path(folder)
    body = _storage.read_document(path, "results", _RESULTS_VERSION)
    return Results(**{field.name: body[field.name] for field in fields(Results)})


def _path(out: Path, key: str) -> Path:
    return out / "jobs" / f"{key}.json"


def _stored(out: Path, key: str) -> dict[str, Any] | None:
    path = _path(out, key)
    try:
        return _storage.read_document(path, "job", JOB_VERSION)
    except FileNotFoundError:
        return None
    except _storage.NewerFormatError:
        raise
    except ValueError as error:
        kept = path.replace(path.with_suffix(f".{_storage.digest(path.read_bytes())[:8]}.damaged"))
        warnings.warn(f"{error}. It is kept as {kept.name}, and its job runs again", stacklevel=2)
        return None


def _gather(
    plan: Sweep,
    jobs: Sequence[Job],
    records: dict[str, dict[str, Any]],
    references: dict[str, _scores.Reference],
    failed: dict[str, Outcome],
) -> Results:
    order = list(references)
    runs, curves, failures = {}, [], []
    for job in sorted(jobs, key=lambda job: order.index(job.case.label())):
        if outcome := failed.get(job.key):
            failures.append({"job": str(job), "error": outcome.error, "trace": outcome.trace})
        else:
            runs[str(job)], curve = _scores.tidy(
                job, records[job.key], references[job.case.label()]
            )
            curves += curve
    ranking = _scores.ranking(jobs, runs, references)
    return Results(plan.name, plan.version, list(runs.values()), curves, ranking, failures)


def _write(out: Path, plan: Sweep, results: Results, records: dict[str, dict[str, Any]]) -> None:
    # Timings have their own file, so that the others are the same wherever the jobs ran.
    timings = [{**run, "seconds": records[run["job"]]["seconds"]} for run in results.runs]
    publish(
        out,
        {
            "results.json": _storage.document_bytes("results", _RESULTS_VERSION, vars(results)),
            "results.csv": csv_bytes(results.runs, _scores.RUN_COLUMNS),
            "curves.csv": csv_bytes(results.curves, _scores.CURVE_COLUMNS),
            "ranking.csv": csv_bytes(results.ranking, _scores.RANKING_COLUMNS),
            "timings.csv": csv_bytes(timings, ("task", "algorithm", "seed", "seconds")),
            **report_files(plan, results, records),
        },
    )
