"""Tables and JSON on standard output."""

import json
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table

from harq_gym.benchmark.cli._link_options import describe
from harq_gym.benchmark.evaluation import METRICS, Evaluation

if TYPE_CHECKING:
    from harq_gym.benchmark.comparison import Row

_VERDICTS = {
    "met": "is met",
    "missed": "is missed, so the feasible throughput is 0",
    "undecided": "is undecided: it lies inside the interval, which more slots would narrow",
}


def print_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[Any]], text: int = 1
) -> None:
    """The first `text` columns are aligned left. No cell is cut short or read as markup."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 1, 0, 0), show_edge=False)
    for place, name in enumerate(header):
        table.add_column(name, justify="left" if place < text else "right")
    for row in rows:
        table.add_row(*map(cell, row))
    console = Console(markup=False, emoji=False, highlight=False, width=10_000)
    console.print(title, table, "", sep="\n")


def print_json(value: Any) -> None:
    """Strict JSON, which any parser reads."""
    print(json.dumps(value, indent=1, allow_nan=False))


def cell(value: Any) -> str:
    """Floats get four significant digits."""
    if value is None:
        return "-"
    return f"{value:#.4g}".removesuffix(".") if isinstance(value, float) else str(value)


def with_interval(scores: Evaluation, metric: str) -> str:
    """A mean, and the longer side of its interval."""
    mean, (low, high) = getattr(scores, metric), scores.intervals[metric]
    return f"{cell(mean)} ± {max(mean - low, high - mean):.1g}"


def print_scores(title: str, scores: Evaluation) -> None:
    """An evaluation's means and intervals, and its verdict on the cap."""
    print_table(
        f"{title}: {scores.slots:,} slots, power budget {scores.budget:.4g}",
        ("figure", "mean", f"{scores.confidence:.0%} interval"),
        [
            (
                metric.replace("_", " "),
                getattr(scores, metric),
                " to ".join(map(cell, scores.intervals[metric])),
            )
            for metric in METRICS
        ],
    )
    if scores.cap_verdict:
        verdict = _VERDICTS[scores.cap_verdict]
        print(f"On {scores.packets:,} packets, the outage cap of {scores.max_outage:g} {verdict}.")


def print_comparison(rows: "Sequence[Row]", settings: dict[str, Any]) -> None:
    """One SNR's rows, in a table for fixed rates and one for adaptive rates."""
    capped = settings.get("max_outage") is not None
    header = ["policy", "transmitter", "receiver", "feedback\nbits/slot", "analytic"]
    header += ["feasible\nthroughput", "power", "outage", "delay", *["cap"] * capped]

    def cells(row: "Row") -> list[Any]:
        bits = "unlimited" if math.isinf(row.feedback_bits) else f"{row.feedback_bits:.3g}"
        played: list[Any] = [None] * 5
        if scores := row.simulated:
            score = with_interval(scores, "feasible_throughput")
            if scores.cap_verdict == "missed":
                score = f"0, of {cell(scores.throughput)}"
            played = [score, scores.power, scores.outage, scores.delay, scores.cap_verdict]
        return [row.name, row.codebook, row.receiver, bits, row.analytic, *played][: len(header)]

    print(f"{describe(settings, rows[0].snr_db)}.")
    print("Throughputs are in bits per channel use, with 95% intervals.\n")
    for adaptive, heading in ((False, "Fixed rate"), (True, "Adaptive rate")):
        if group := [row for row in rows if row.adaptive_rate == adaptive and not row.note]:
            print_table(heading, header, map(cells, group), text=3)
    notes = [f"{row.name} is left out: {row.note}." for row in rows if row.note]
    if any(row.codebook == "searched" for row in rows):
        notes.append("A searched codebook was found with the channel model, not learned from play.")
    if str(settings.get("fading")).startswith("trace:"):
        notes.append("Scores are for the last 30% of the trace, which no policy had met.")
    print(*notes, "", sep="\n")
