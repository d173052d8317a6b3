"""A comparison as text: its tables, what else a reader should know, and the result in words."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from harq_gym.benchmark._printing import WIDTH, cell, print_table, rough, with_interval
from harq_gym.benchmark.rows import Row, best_rule, gain_over, is_challenger

_COLUMN_GAP = 2
_HEADINGS = {False: "Fixed rate", True: "Adaptive rate"}
Cells = dict[str, str | None]


def print_rows(
    title: str,
    rows: Sequence[Row],
    own_cells: Callable[[Row], Cells],
    remarks: Sequence[str],
    settings: Mapping[str, Any],
) -> None:
    """Policies that adapt their rate have a table of their own, and a result of their own."""
    shown = [row for row in rows if not row.note]
    by_rate = {
        adaptive: [row for row in shown if row.adaptive_rate == adaptive]
        for adaptive in sorted({row.adaptive_rate for row in shown})
    }
    headings = _HEADINGS if len(by_rate) > 1 else dict.fromkeys(by_rate, "")
    lines = {
        adaptive: [_line(row, best_rule(rows, adaptive), own_cells) for row in group]
        for adaptive, group in by_rate.items()
    }
    header = _header([line for group in lines.values() for line in group])

    _say(f"{title}.", "Feasible throughput in bits per channel use, with 95% intervals.")
    if len(by_rate) > 1:
        print()
    for adaptive, table in lines.items():
        cells = [[line.get(name) for name in header] for line in table]
        print_table(headings[adaptive], header, cells)

    _say(*(f"{row.name} is left out: {row.note}." for row in rows if row.note), *remarks)
    if "trace:" in str(settings.get("fading")):
        _say("Scores are for the last 30% of the trace, which no policy had met.")
    if settings.get("effort", 1) < 1:
        _say(f"{rough(settings['effort'])}.")
    for adaptive, group in by_rate.items():
        lead = f"Result, {headings[adaptive].lower()}" if headings[adaptive] else "Result"
        _say(*(f"{lead}: {sentence}" for sentence in results(group, best_rule(rows, adaptive))))
    print()


def results(rows: Sequence[Row], best: Row | None) -> list[str]:
    """How the best learned policy, and each of a user's own, fares against the best rule."""
    challengers = [row for row in rows if is_challenger(row) and row.simulated]
    users = [row for row in challengers if row.details.get("users")]
    ours = [row for row in challengers if row not in users]
    chosen = [*sorted(ours, key=lambda row: row.value or 0)[-1:], *users]
    sentences = [_result(row, best) for row in chosen]
    if best in rows and best and not any(row.value for row in chosen):
        sentences.insert(0, f"the best rule is {best.name}, with {cell(best.value)} bits.")
    return sentences


def _result(row: Row, best: Row | None) -> str:
    if row.simulated and row.simulated.cap_verdict == "missed":
        return f"{row.name} misses the cap on outage, and so scores 0."
    carries = f"{row.name} carries {cell(row.value)} bits"
    if best is None:
        return f"{carries}, and no tuned rule here has a score to set against it."
    gain, low, high = gain_over(row, best)
    if low <= 0 <= high:
        return f"{carries}, level with the best rule ({best.name}) to within {high - gain:.2%}."
    side = "more" if gain > 0 else "less"
    return (
        f"{carries}, {abs(gain):.2%} ± {high - gain:.2%} {side} than the best rule ({best.name})."
    )


def _line(row: Row, best: Row | None, own_cells: Callable[[Row], Cells]) -> Cells:
    """A row's cells, the least important last."""
    scores = row.simulated
    if scores is None:
        return {"policy": row.name, "effort": None, "throughput": cell(row.analytic)}
    throughput = with_interval(scores, "feasible_throughput")
    if scores.cap_verdict == "missed":
        throughput = f"0, of {cell(scores.throughput)}"
    gain = None
    if best and row is not best and row.value:
        mean, _, high = gain_over(row, best)
        gain = f"{mean:+.2%} ± {high - mean:.2%}"
    return {
        "policy": row.name,
        "effort": f"{row.details['effort']:g}" if "effort" in row.details else None,
        "throughput": throughput,
        "over the\nbest rule": gain,
        "cap": scores.cap_verdict,
        **own_cells(row),
    }


def _header(lines: Sequence[Cells]) -> list[str]:
    """The columns that some line fills, for as long as they fit."""
    header = []
    width = 0
    for name in max(lines, key=len, default={}):
        if texts := [text for line in lines if (text := line.get(name))]:
            width += max(map(len, [*texts, *name.splitlines()])) + _COLUMN_GAP
            if width > WIDTH and "throughput" in header:
                break
            header.append(name)
    return header


def _say(*sentences: str) -> None:
    for sentence in sentences:
        print(textwrap.fill(sentence, WIDTH, subsequent_indent="  ", break_on_hyphens=False))
