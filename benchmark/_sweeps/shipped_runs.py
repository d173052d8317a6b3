"""The suites' results that come with the package."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from harq_gym import _storage
from harq_gym.benchmark._sweeps.algorithms import Algorithm
from harq_gym.benchmark._sweeps.cases import Sweep
from harq_gym.benchmark._sweeps.jobs import JOB_VERSION, Job
from harq_gym.benchmark._sweeps.sweep import SUITE_FOLDER
from harq_gym.benchmark.recipes import FULL_EFFORT, checked_effort

Record = dict[str, Any]
_KIND, _VERSION = "shipped results", 1
#: What the tables need of a job. Its time, its task's tables and its pictures are left out.
_KEPT = (
    *("slots", "metered", "calibration_slots", "aids"),
    *("deterministic", "evaluation", "change", "columns"),
)
_DIGITS = 7


def shipped_path(suite: str) -> Path:
    """The file of a suite's results. In an editable install it is the source's, and not a link."""
    return (SUITE_FOLDER / f"{suite}.toml").resolve().with_suffix(".json")


def shipped_jobs(suite: str, plan: Sweep) -> list[tuple[Job, Record]]:
    """The shipped runs on the tasks and lengths of `plan`, for algorithms that it does not run.

    All their seeds count, whichever `plan` has, so that a shipped score is the same in any ranking.
    A reference is shipped once, and stands beside every length.
    """
    running = {algorithm.name for case in plan.cases for algorithm in case.algorithms}
    runs = [run for run in _read(suite) if run["algorithm"] not in running]
    found = []
    for case in plan.cases:
        for run in runs:
            is_reference = bool(case.total_slots) and run["algorithm"] in case.references
            if run["task"] != (case.label("total_slots") if is_reference else case.label()):
                continue
            # A job's key knows its length only through the settings, which are not shipped.
            length = {"total_slots": case.total_slots}
            stand_in = Algorithm(run["algorithm"], length, is_reference=is_reference)
            unshipped = {"settings": _effort(plan, run), "decisions": None, "seconds": None}
            job = Job.of(plan, case, stand_in, run["seed"])
            found.append((job, run | unshipped | {"shipped": True}))
    return found


def write_shipped(suite: str, plan: Sweep, folder: Path) -> int:
    """Ship the finished jobs of built-in algorithms in a results `folder`. Return their number.

    They replace the shipped runs of the same algorithm and task, and the others stay.
    An algorithm is ranked over tasks and seeds, so it is left out where it lacks a seed that it
    has on another task of the same length.
    """
    paths = sorted((folder / "jobs").glob("*.json"))
    records = {path.stem: _storage.read_document(path, "job", JOB_VERSION) for path in paths}
    names = dict.fromkeys(sorted(record["algorithm"] for record in records.values()))
    jobs = [job for job in _possible_jobs(plan, names) if job.key in records]
    seeds = Counter((job.algorithm.name, job.case.total_slots, job.case.label()) for job in jobs)
    most: dict[tuple[str, int | None], int] = {}
    for (name, length, _), count in seeds.items():
        most[name, length] = max(most.get((name, length), 0), count)
    runs = {
        (job.case.label(), job.algorithm.name, job.seed): _slim(job, records[job.key])
        for job in jobs
        if seeds[job.algorithm.name, job.case.total_slots, job.case.label()]
        == most[job.algorithm.name, job.case.total_slots]
    }
    if not (added := len(runs)):
        raise ValueError(f"{folder} holds no finished job of the suite {suite} from this release")
    renewed = {key[:2] for key in runs}
    kept = [run for run in _read(suite) if (run["task"], run["algorithm"]) not in renewed]
    versions: list[dict[str, str]] = []
    for run in (listed := [*kept, *runs.values()]):
        versions += [run["versions"]] * (run["versions"] not in versions)
        run["versions"] = versions.index(run["versions"])
    body = {"suite": plan.name, "version": plan.version, "versions": versions, "runs": listed}
    _storage.write_document(shipped_path(suite), _KIND, _VERSION, body, indent=None)
    return added


def _effort(plan: Sweep, run: Record) -> Record:
    """The settings are not shipped. A search ran with the effort that its suite gives it."""
    given = plan.settings.get(run["algorithm"], {})
    if Algorithm.named(run["algorithm"], given, []).has_effort:
        return {"effort": checked_effort(given.get("effort", FULL_EFFORT))}
    return {}


def _read(suite: str) -> list[Record]:
    if not shipped_path(suite).exists():
        return []
    body = _storage.read_document(shipped_path(suite), _KIND, _VERSION)
    return [run | {"versions": body["versions"][run["versions"]]} for run in body["runs"]]


def _slim(job: Job, record: Record) -> Record:
    who = {"task": job.case.label(), "algorithm": job.algorithm.name, "seed": job.seed}
    kept = {key: record[key] for key in _KEPT} | {"curve": record["curve"][-1:]}
    return {**who, **_rounded(kept), "versions": record["versions"]}


def _possible_jobs(plan: Sweep, names: Mapping[str, object]) -> Iterator[Job]:
    for case in plan.cases:
        for name in (name for name in names if ":" not in name):
            try:
                algorithm = plan.built_in(name, case)
            except ValueError:
                continue
            if algorithm.is_reference:
                continue
            yield from (Job.of(plan, case, algorithm, seed) for seed in plan.seeds)


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_rounded(item) for item in value]
    return float(f"{value:.{_DIGITS}g}") if isinstance(value, float) else value
