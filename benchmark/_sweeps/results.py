"""A sweep's results, and their tables."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from harq_gym import _storage
from harq_gym._storage import PathLike
from harq_gym.benchmark._output import csv_bytes
from harq_gym.benchmark._sweeps.cases import Sweep
from harq_gym.benchmark._sweeps.differences import DIFFERENCE_COLUMNS, Score, difference
from harq_gym.benchmark._sweeps.jobs import Job
from harq_gym.benchmark._sweeps.pools import Outcome
from harq_gym.benchmark._sweeps.ranking import RANKING_COLUMNS, ranking
from harq_gym.benchmark._sweeps.references import Group, groups_of
from harq_gym.benchmark._sweeps.scores import CURVE_COLUMNS, RUN_COLUMNS, Line, tidy

#: Of ``results.json``, ``results.csv`` and ``ranking.csv``. Each version adds keys and columns.
_RESULTS_VERSION = 4


@dataclass(frozen=True)
class Results:
    """A sweep's results. `runs`, `curves`, `ranking` and `differences` are its CSV files' rows.

    ``docs/formats.md`` gives their columns.

    Attributes:
        failures: For each job that failed, its `job`, `error` and `trace`.
        shipped: The `ranking`'s runs that came with the package, in the form of `runs`.
        notes: What else a reader should know, such as a policy's setting that was overruled.
        differences: On each task that names a ``rival``, each other algorithm's feasible
            throughput less the rival's, with a paired 95% interval.
    """

    name: str
    version: int
    runs: list[dict[str, Any]]
    curves: list[dict[str, Any]]
    ranking: list[dict[str, Any]]
    failures: list[dict[str, str]]
    notes: list[str] = field(default_factory=list)
    shipped: list[dict[str, Any]] = field(default_factory=list)
    differences: list[dict[str, Any]] = field(default_factory=list)


def read_results(folder: PathLike) -> Results:
    """Open the results that `run_benchmark` wrote in `folder`."""
    path = Path(folder) / "results.json" if Path(folder).is_dir() else Path(folder)
    body: dict[str, Any] = {"notes": [], "shipped": [], "differences": []}  # Later versions' keys
    body |= _storage.read_document(path, "results", _RESULTS_VERSION)
    return Results(**{entry.name: body[entry.name] for entry in fields(Results)})


def gather(
    plan: Sweep, jobs: Sequence[Job], records: Mapping[str, Line], failed: Mapping[str, Outcome]
) -> Results:
    """Score and rank the jobs. `records` and `failed` are by a job's key."""
    order = {case.label(): place for place, case in enumerate(plan.cases)}
    group_of = groups_of(jobs, records)
    runs = {}
    curves = []
    failures = []
    for job in sorted(jobs, key=lambda job: order[job.case.label()]):
        if outcome := failed.get(job.key):
            failures.append({"job": str(job), "error": outcome.error, "trace": outcome.trace})
            continue
        runs[str(job)], curve = tidy(job, records[job.key], group_of[str(job)].reference)
        curves += [] if runs[str(job)]["shipped"] else curve
    return Results(
        plan.name,
        plan.version,
        [run for run in runs.values() if not run["shipped"]],
        curves,
        ranking(jobs, runs, group_of),
        failures,
        _notes(jobs, records),
        [run for run in runs.values() if run["shipped"]],
        list(_differences(jobs, records, group_of)),
    )


def _notes(jobs: Sequence[Job], records: Mapping[str, Line]) -> list[str]:
    """Each warning once, with its algorithm and the tasks on which it came up."""
    warned: dict[tuple[str, str], dict[str, Job]] = defaultdict(dict)
    for job in jobs:
        for note in records.get(job.key, {}).get("notes", ()):
            warned[job.algorithm.name, note].setdefault(job.key, job)
    notes = []
    for (name, note), by_key in warned.items():
        tasks = " and ".join(dict.fromkeys(f'"{job.case.label()}"' for job in by_key.values()))
        notes.append(f"{name} on {tasks}, in {len(by_key)} of its runs: {note}")
    return notes


def _differences(
    jobs: Sequence[Job], records: Mapping[str, Line], group_of: Mapping[str, Group]
) -> Iterator[Line]:
    """Each algorithm's difference from its task's rival, unless a run of either has failed."""
    by_task: dict[str, dict[str, dict[int, Job]]] = defaultdict(lambda: defaultdict(dict))
    for job in jobs:
        by_task[job.case.label()][job.algorithm.name][job.seed] = job

    for task, by_algorithm in by_task.items():
        for name, by_seed in by_algorithm.items():
            first = next(iter(by_seed.values()))
            rival = first.case.rival
            rivals = by_algorithm.get(rival or "", {})
            pairs = [(job, rivals[seed]) for seed, job in by_seed.items() if seed in rivals]
            finished = all(job.key in records for pair in pairs for job in pair)
            if name == rival or not pairs or not finished:
                continue
            ours = [Score.of(records[job.key]) for job, _ in pairs]
            theirs = [Score.of(records[job.key]) for _, job in pairs]
            yield {
                "task": task,
                "algorithm": name,
                "rival": rival,
                **difference(ours, theirs),
                "equal_terms": _on_equal_terms(*pairs[0], group_of),
            }


def _on_equal_terms(job: Job, rival: Job, group_of: Mapping[str, Group]) -> bool:
    if rival.algorithm.name not in group_of[str(job)].algorithms:
        return False
    return job.held_to_limit == rival.held_to_limit


def table_files(results: Results, records: Mapping[str, Line]) -> dict[str, bytes]:
    """The content of each table, by its file's name."""
    # Timings have their own file, so that the others are the same wherever the jobs ran.
    timings = [{**run, "seconds": records[run["job"]]["seconds"]} for run in results.runs]
    runs = [run | run["details"] for run in results.runs]
    details = dict.fromkeys(name for run in results.runs for name in run["details"])
    ranked = [row | {"task_scores": json.dumps(row["task_scores"])} for row in results.ranking]
    return {
        "results.json": _storage.document_bytes("results", _RESULTS_VERSION, vars(results)),
        "results.csv": csv_bytes(runs, (*RUN_COLUMNS, *details), _RESULTS_VERSION),
        "curves.csv": csv_bytes(results.curves, CURVE_COLUMNS),
        "ranking.csv": csv_bytes(ranked, RANKING_COLUMNS, _RESULTS_VERSION),
        "differences.csv": csv_bytes(results.differences, DIFFERENCE_COLUMNS),
        "timings.csv": csv_bytes(timings, ("task", "algorithm", "seed", "seconds")),
    }
