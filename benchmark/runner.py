"""Run a sweep to its end or resume it, and write its results."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

from harq_gym._progress import progress_bar
from harq_gym._storage import PathLike
from harq_gym.benchmark._figures.report import report_files, report_paths
from harq_gym.benchmark._output import prepare_folder, publish
from harq_gym.benchmark._sweeps import job_store
from harq_gym.benchmark._sweeps.execution import execute
from harq_gym.benchmark._sweeps.jobs import Runnable, jobs_of
from harq_gym.benchmark._sweeps.pools import THIS_PROCESS, Outcome, open_pool
from harq_gym.benchmark._sweeps.results import Results, gather, read_results, table_files
from harq_gym.benchmark._sweeps.shipped_runs import shipped_jobs
from harq_gym.benchmark._sweeps.sweep import SUITES, load_sweep

__all__ = ["Results", "read_results", "run_benchmark"]


def run_benchmark(
    sweep: PathLike,
    out: PathLike,
    *,
    algorithms: Sequence[str] | None = None,
    seeds: int | Sequence[int] | None = None,
    total_slots: int | Sequence[int | None] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    shipped: bool | None = None,
    rival: str | None = None,
) -> Results:
    """Run the jobs that `out` does not hold yet, and write the tables and the report there.

    Args:
        sweep: A suite's name, such as ``"quick"`` or ``"hard"``, or the path of a TOML file.
        out: The folder for results.
        algorithms: Names that replace the sweep's own.
        seeds: A count, or the seeds themselves, to replace the sweep's own.
        total_slots: One or more limits on the slots that a learner plays, calibration included,
            to replace the sweep's own. None in a list stands for no limit.
        workers: The number of local processes. The default is one for each core.
        scheduler: The address of a Dask scheduler, to use instead.
        progress: Whether to show a progress bar.
        shipped: Whether to rank the runs among the suite's shipped results. By default they are
            if `algorithms` names one of your own.
        rival: An algorithm to run too, and to give each other one's paired difference from.
    """
    overrides = {
        "algorithms": algorithms,
        "seeds": seeds,
        "total_slots": total_slots,
        "rival": rival,
    }
    plan = load_sweep(sweep, {key: value for key, value in overrides.items() if value is not None})
    if shipped and sweep not in SUITES:
        raise ValueError(f"only the suites have shipped results, and {sweep} is a file")
    if shipped is None:
        shipped = sweep in SUITES and any(a.is_users for c in plan.cases for a in c.algorithms)
    earlier = shipped_jobs(str(sweep), plan) if shipped else []
    if shipped and all(job.algorithm.is_reference for job, _ in earlier):
        warnings.warn(_no_rivals(str(sweep)), stacklevel=2)
    out = Path(out)
    jobs = jobs_of(plan)
    title = plan.name if progress else None
    records, failed = run_jobs(jobs, out / "jobs", title, workers=workers, scheduler=scheduler)
    records |= {job.key: record for job, record in earlier}
    results = gather(plan, [*jobs, *(job for job, _ in earlier)], records, failed)
    by_file = {record.get("key", key): record for key, record in records.items()}
    publish(out, table_files(results, by_file), report_paths(out))
    for note in results.notes:
        warnings.warn(note, stacklevel=2)
    publish(out, report_files(plan, results, by_file))
    return results


def _no_rivals(suite: str) -> str:
    lengths = {case.total_slots for case in load_sweep(suite, with_algorithms=False).cases}
    limits = ", ".join(map(str, sorted(filter(None, lengths))))
    shipped = f"with a total_slots of {limits}, and with none" if limits else "with no total_slots"
    return f"{suite} has no shipped results at these lengths. It is shipped {shipped}"


def run_jobs(
    jobs: Sequence[Runnable],
    folder: Path | None,
    title: str | None,
    *,
    workers: int | None,
    scheduler: str | None = None,
    in_this_process: bool = False,
) -> tuple[dict[str, job_store.Record], dict[str, Outcome]]:
    """Run, in order, the jobs that `folder` does not hold, and store each there as it finishes.

    With a `title` there is a progress bar.

    Returns:
        By their keys, the records of the finished jobs and the outcomes of those that failed.
    """
    records = {}
    if folder:
        prepare_folder(folder)
        records = job_store.stored(folder, jobs)
    pending = {job.key: job for job in jobs if job.key not in records}
    failed: dict[str, Outcome] = {}
    title = title and f"{title}: {len(pending)} jobs to run, {len(records)} stored"
    with (
        nullcontext(THIS_PROCESS) if in_this_process else open_pool(workers, scheduler) as pool,
        progress_bar(title, len(pending)) as advance,
    ):

        def done(outcome: Outcome) -> None:
            if outcome.record is None:
                failed[outcome.key] = outcome
            else:
                if folder:
                    job_store.store(folder, outcome.key, outcome.record)
                records[outcome.key] = outcome.record
            advance(1)

        execute(list(pending.values()), pool, done)
    return records, failed
