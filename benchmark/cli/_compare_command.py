"""The ``compare`` command."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from harq_gym._storage import document_bytes, versions
from harq_gym.benchmark._output import prepare_folder, publish
from harq_gym.benchmark.cli import _options
from harq_gym.benchmark.cli._printing import print_table, with_interval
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
