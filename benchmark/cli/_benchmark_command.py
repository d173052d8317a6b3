"""The ``benchmark`` and ``shipped`` commands."""

import itertools
import sys
from operator import itemgetter
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from harq_gym import _checks
from harq_gym.benchmark._printing import print_table
from harq_gym.benchmark._sweeps.algorithms import recipes
from harq_gym.benchmark._sweeps.sweep import SUITES, load_sweep
from harq_gym.benchmark.cli import _options


def benchmark(
    sweep: Annotated[
        str, Argument(help=f"A suite ({', '.join(SUITES)}), or a TOML file.")
    ] = "quick",
    out: Annotated[
        Path | None, Option(help="The folder for results. [default: results/SWEEP]")
    ] = None,
    algo: Annotated[
        list[str] | None,
        Option(
            help=f"Run this in place of the sweep's algorithms. Repeat it. {', '.join(recipes())}, "
            "or your own module:name. That is a subclass of Rule, or a function that takes "
            "(env_id, env_kwargs, seed) and returns a policy."
        ),
    ] = None,
    rival: Annotated[
        str | None,
        Option(help="Run this algorithm too, and give each other one's paired difference from it."),
    ] = None,
    seeds: Annotated[
        int | None, Option(help="Run this many seeds in place of the sweep's.")
    ] = None,
    total_slots: Annotated[
        list[int] | None,
        Option(
            min=0,
            help="Let each learner play this many slots, calibration included, in place of the "
            "sweep's limits. Repeat it. 0 is no limit.",
        ),
    ] = None,
    workers: Annotated[
        int | None,
        Option("--workers", "--jobs", "-j", help="Local processes. [default: one for each core]"),
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    shipped: Annotated[
        bool | None,
        Option(help="Rank among the suite's shipped results. [default: if --algo is your own]"),
    ] = None,
    quiet: _options.Quiet = False,
) -> None:
    """Run a suite or a sweep, and write CSV tables and an HTML report.

    Finished jobs are stored, so the same command resumes. The exit status is 1 if a job failed.
    """
    from harq_gym.benchmark.runner import run_benchmark

    out = out or Path("results", Path(sweep).stem)
    results = run_benchmark(
        sweep,
        out,
        algorithms=algo or None,
        seeds=seeds,
        total_slots=[slots or None for slots in total_slots] if total_slots else None,
        workers=workers,
        scheduler=scheduler,
        progress=not quiet,
        shipped=shipped,
        rival=rival,
    )
    _print_ranking(results.ranking)
    _print_differences(results.differences)
    print(f"Wrote {out / 'report.html'}, with CSV tables beside it")
    for failure in results.failures:
        print(f"failed: {failure['job']}: {' '.join(failure['error'].split())}", file=sys.stderr)
    raise Exit(1 if results.failures else 0)


def shipped(
    suite: Annotated[str, Argument(help=f"{', '.join(SUITES)}.")],
    check: Annotated[
        int | None, Option(help="Run this many of its runs again, and say whether they hold.")
    ] = None,
    seed: Annotated[int, Option(help="Picks the runs that are checked.")] = 0,
    replace_from: Annotated[
        Path | None, Option(help="For maintainers: ship the jobs in this folder of results.")
    ] = None,
    workers: _options.Workers = None,
    quiet: _options.Quiet = False,
) -> None:
    """Print the results that come with a suite, or check a sample of them.

    The exit status is 1 if a checked run differs.
    """
    from harq_gym.benchmark._sweeps.shipped_runs import write_shipped
    from harq_gym.benchmark.shipped import check_shipped, shipped_results

    suite = _checks.choice("suite", suite, SUITES)
    if replace_from:
        print(f"Shipped {write_shipped(suite, load_sweep(suite), replace_from)} runs")
    if check is None:
        return _print_ranking(shipped_results(suite).ranking)
    reruns = check_shipped(suite, check, seed, workers=workers, progress=not quiet)
    print_table("Feasible throughput", ("job", "shipped", "today", "verdict", ""), reruns)
    differing = sum(rerun.verdict == "differs" for rerun in reruns)
    print(f"{len(reruns) - differing} of {len(reruns)} runs still hold")
    raise Exit(1 if differing else 0)


def _print_ranking(ranking: list[dict[str, Any]]) -> None:
    groups = itertools.groupby(ranking, lambda row: (row["group"], row["measure"]))
    for (group, measure), members in groups:
        rows = [_shown(row) for row in members]
        if len(rows) == 1:  # There is no rival to be ahead of.
            rows[0]["rank"] = None
        columns = ["rank", "algorithm", "iqm", "low", "high", "mean", "slots", "throughput"]
        columns += ["power/budget", "outage", "runs", "missing"]
        if any(row["missed_cap"] is not None for row in rows):
            columns.append("missed_cap")
        columns.append("aids")
        columns += [name for name in ("effort", "changed") if any(row[name] for row in rows)]
        title = f"{group}: interquartile mean of the {measure}, with its 95% interval"
        if any(row["held_to_limit"] is False for row in rows):
            title += "\nA reference is not held to the limit on slots, and so has no rank."
        print_table(title, columns, ([row[name] for name in columns] for row in rows), text=2)
        _print_task_scores(group, rows)


def _print_task_scores(group: str, rows: list[dict[str, Any]]) -> None:
    tasks = list(dict.fromkeys(task for row in rows for task in row["task_scores"]))
    if len(tasks) > 1:
        print_table(
            f"{group}: each task's score, as the mean over seeds",
            ["algorithm", *(task.replace(", ", ",\n") for task in tasks)],
            ([row["algorithm"], *map(row["task_scores"].get, tasks)] for row in rows),
        )


def _print_differences(differences: list[dict[str, Any]]) -> None:
    for (task, rival), rows in itertools.groupby(differences, itemgetter("task", "rival")):
        print_table(
            f"{task}: feasible throughput less that of {rival}, with its paired 95% interval",
            ("algorithm", "difference", "low", "high", "gain", "seeds", ""),
            (
                [
                    *(row[name] for name in ("algorithm", "difference", "low", "high")),
                    None if row["gain"] is None else f"{row['gain']:+.2%}",
                    row["seeds"],
                    "" if row["equal_terms"] else "they do not play on equal terms",
                ]
                for row in rows
            ),
        )


def _shown(row: dict[str, Any]) -> dict[str, Any]:
    name = row["algorithm"]
    if row["shipped"]:
        name += " (shipped)"
    if row["held_to_limit"] is False:
        name += " (reference)"
    return {
        **row,
        "algorithm": name,
        "slots": "unknown" if row["slots"] is None else f"{row['slots']:,}",
        "throughput": row["feasible_throughput"],
        "power/budget": row["power_over_budget"],
        "effort": row["effort"] and str(row["effort"]),
        "aids": row["aids"].replace(" ", ", ") or "none",
        "changed": row["changed"].replace(" ", ", ") or None,
    }
