"""The commands that set things side by side: compare, benchmark and speed."""

import itertools
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from harq_gym._storage import document_bytes, versions
from harq_gym.benchmark._output import prepare_folder, publish
from harq_gym.benchmark.cli import _options
from harq_gym.benchmark.cli._printing import print_json, print_table, with_interval
from harq_gym.task import budget_of

if TYPE_CHECKING:
    from harq_gym.benchmark.comparison import Row

_COMPARISON_VERSION = 1


def compare(
    snr_db: Annotated[
        list[float] | None, Option(help="Mean SNR in dB. Repeat it for several. [default: 10]")
    ] = None,
    combining: _options.Combining = None,
    max_attempts: _options.MaxAttempts = None,
    levels: Annotated[int, Option(help="Feedback symbols, F.")] = 2,
    fading: _options.Fading = None,
    algo: Annotated[str, Option(help="ppo, dqn, a2c, or tabular, which needs no torch.")] = "ppo",
    seed: Annotated[int, Option(help="Decides training and evaluation.")] = 0,
    slots: Annotated[
        int | None, Option(help="Slots to learn from. [default: the learner's]")
    ] = None,
    evaluation_slots: Annotated[
        int, Option(help="Slots on which each policy is scored.")
    ] = 16_000_000,
    out: Annotated[Path, Option(help="The folder for compare.png and compare.json.")] = Path(
        "results/compare"
    ),
    quiet: _options.Quiet = False,
) -> None:
    """Train a policy, and show it beside classical HARQ, the paper's protocol and the optimum."""
    from harq_gym.benchmark import comparison
    from harq_gym.benchmark.plotstyle import figure_bytes

    snrs = snr_db or [10.0]
    for snr in snrs:
        budget_of(snr)
    prepare_folder(out)
    settings = _options.keywords(
        combining=combining or "inr",
        max_attempts=2 if max_attempts is None else max_attempts,
        levels=levels,
        fading=fading or "rayleigh",
        algo=algo,
        seed=seed,
        slots=slots,
        evaluation_slots=evaluation_slots,
    )
    tables = []
    for snr in snrs:
        tables.append(comparison.compare(snr, **settings, progress=not quiet))
        _print_comparison(tables[-1], settings)
    rows = [row.to_dict() for table in tables for row in table]
    body = {"settings": settings, "rows": rows, "versions": versions()}
    picture = figure_bytes(comparison.comparison_figure(tables))
    publish(
        out,
        {
            "compare.json": document_bytes("comparison", _COMPARISON_VERSION, body),
            "compare.png": picture,
        },
    )
    print(f"Wrote {out / 'compare.png'} and {out / 'compare.json'}")


def _print_comparison(rows: "list[Row]", settings: dict[str, Any]) -> None:
    def cells(row: "Row") -> list[Any]:
        bits = "unlimited" if math.isinf(row.feedback_bits) else f"{row.feedback_bits:.3g}"
        played: list[Any] = [None] * 4
        if scores := row.simulated:
            played = [
                with_interval(scores, "feasible_throughput"),
                scores.power,
                scores.outage,
                scores.delay,
            ]
        return [row.name, row.codebook, row.receiver, bits, row.analytic, *played]

    print_table(
        f"{rows[0].snr_db:g} dB, {settings['combining'].upper()}, M={settings['max_attempts']}, "
        f"F={settings['levels']}. Throughputs are in bits per channel use, with 95% intervals.",
        (
            "policy",
            "codebook",
            "receiver",
            "feedback\nbits/slot",
            "analytic",
            "feasible\nthroughput",
            "power",
            "outage",
            "delay",
        ),
        map(cells, rows),
        text=3,
    )
    print("A searched codebook was found with the channel model. Only its receiver is learned.\n")


def benchmark(
    sweep: Annotated[
        str, Argument(help="A suite (quick, core or scenarios), or a TOML file.")
    ] = "quick",
    out: Annotated[
        Path | None, Option(help="The folder for results. [default: results/SWEEP]")
    ] = None,
    algo: Annotated[
        list[str] | None,
        Option(
            help="Run this in place of the sweep's algorithms. Repeat it. A learner, threshold, "
            "optimal, retuned, tuned-LEARNER, or your own module:callable, which takes "
            "(env_id, env_kwargs, seed) and returns a policy."
        ),
    ] = None,
    seeds: Annotated[
        int | None, Option(help="Run this many seeds in place of the sweep's.")
    ] = None,
    workers: Annotated[
        int | None,
        Option("--workers", "--jobs", "-j", help="Local processes. [default: one for each core]"),
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")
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
        workers=workers,
        scheduler=scheduler,
        progress=not quiet,
    )
    columns = ("rank", "algorithm", "iqm", "low", "high", "runs", "missing")
    for (group, measure), rows in itertools.groupby(
        results.ranking, lambda row: (row["group"], row["measure"])
    ):
        title = f"{group}: interquartile mean of the {measure}, with its 95% interval"
        print_table(title, columns, ([row[name] for name in columns] for row in rows), text=2)
    print(f"Wrote {out / 'report.html'}, with CSV tables beside it")
    for failure in results.failures:
        print(f"failed: {failure['job']}: {' '.join(failure['error'].split())}", file=sys.stderr)
    raise Exit(1 if results.failures else 0)


def speed(
    seconds: Annotated[float, Option(help="The length of each race.")] = 1.5,
    as_json: _options.AsJson = False,
) -> None:
    """Race the environments against CartPole, and time the solvers."""
    from harq_gym.benchmark.speed import races, timings

    raced, timed = list(races(seconds)), list(timings())
    if as_json:
        figures = {
            "races": [race._asdict() for race in raced],
            "timings": [timing._asdict() for timing in timed],
        }
        return print_json({"format_version": 1, **figures, "versions": versions()})
    print_table(
        "Millions of steps per second, with random actions and full info",
        ("id", "path", "against", "ours", "theirs", "ratio", "target", ""),
        [
            (
                race.env_id.removeprefix("HarqGym/"),
                race.path,
                race.rival,
                *(f"{value:.3g}" for value in (race.ours / 1e6, race.theirs / 1e6, race.ratio)),
                race.target and f"{race.target:g}",
                _verdict(race.target is None or race.ratio >= race.target),
            )
            for race in raced
        ],
        text=3,
    )
    rows = [(t.what, f"{t.seconds:.2f}", t.target, _verdict(t.seconds <= t.target)) for t in timed]
    return print_table("Seconds, with nothing cached", ("call", "seconds", "target", ""), rows)


def _verdict(met: bool) -> str:
    return "" if met else "missed"
