"""Tables and JSON on standard output."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from harq_gym.benchmark.evaluation import Evaluation

#: The columns of a terminal within which output stays.
WIDTH = 100
_NAMES = {"delay": "delay (slots for each packet)"}
_VERDICTS = {
    "met": "is met",
    "missed": "is missed, so the feasible throughput is 0",
    "undecided": "is undecided: it lies inside the interval, which more slots would narrow",
}
_UNDECIDED_WITH_A_QUEUE = "is undecided: it lies inside the interval, or a queue grew"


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
    """An evaluation's means and intervals, those of each user, and its verdict on the cap."""
    interval = f"{scores.confidence:.0%} interval"
    of_users = [name for name in scores.intervals if isinstance(getattr(scores, name), list)]
    print_table(
        f"{title}: {scores.slots:,} slots, power budget {scores.budget:.4g}",
        ("figure", "mean", interval),
        [
            (_NAMES.get(name, name.replace("_", " ")), getattr(scores, name), _span(*ends))
            for name, ends in scores.intervals.items()
            if name not in of_users
        ],
    )
    users = len(getattr(scores, of_users[0])) if of_users else 0
    if users > 1:  # The figures of a single user are those above.
        header = ["user"]
        columns: list[Iterable[Any]] = [range(users)]
        for name in of_users:
            header += [name.removeprefix("user_").replace("_", " "), interval]
            columns += [getattr(scores, name), map(_span, *scores.intervals[name])]
        print_table("Each user", header, zip(*columns, strict=True))
    if isinstance(scores.max_outage, list):
        for user, cap in enumerate(scores.max_outage):
            if cap is not None:
                verdict = _in_words(scores.user_cap_verdict[user], scores)
                print(f"For user {user}, the outage cap of {cap:g} {verdict}.")
    elif scores.cap_verdict:
        verdict = _in_words(scores.cap_verdict, scores)
        packets = scores.packets or 0
        print(f"On {packets:,} packets, the outage cap of {scores.max_outage:g} {verdict}.")


def _in_words(verdict: str, scores: Evaluation) -> str:
    if verdict == "undecided" and "late" in scores.details:
        return _UNDECIDED_WITH_A_QUEUE
    return _VERDICTS[verdict]


def _span(low: float, high: float) -> str:
    return f"{cell(low)} to {cell(high)}"


def rough(effort: float) -> str:
    """The mark on a table or a figure whose schemes were fitted with less than the usual play."""
    return f"Rough: fitted with an effort of {effort:g}, so the schemes may be far below their best"
