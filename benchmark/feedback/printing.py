"""A link and a comparison on it, in words and tables."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from harq_gym.benchmark._printing import cell, print_table, rough, with_interval
from harq_gym.benchmark.rows import Row
from harq_gym.envs.feedback.keywords import LinkSettings


def describe(link: Mapping[str, Any], snr_db: float | None = None, in_words: bool = False) -> str:
    """A link in one line, for a heading. `in_words` spells out M and F."""
    rest = {"snr_db": 10, "combining": "inr", "max_attempts": 2, "levels": 2, **link}
    snr, rule, attempts, levels = (rest.pop(key) for key in [*rest][:4])
    size = f"M={attempts}, F={levels}"
    if in_words:
        size = f"up to {attempts} slots a packet, {math.log2(levels):.3g}-bit feedback"
    words = [f"{snr if snr_db is None else snr_db:g} dB", rule.upper(), size]
    words += [
        f"{key}={value:.3g}" if isinstance(value, float) else f"{key}={value!s:.80}"
        for key, value in rest.items()
        if key in LinkSettings.__annotations__ and (key, value) != ("fading", "rayleigh")
    ]
    return ", ".join(words)


def print_comparison(rows: Sequence[Row], settings: Mapping[str, Any]) -> None:
    """One SNR's rows, in a table for fixed rates and one for adaptive rates."""
    capped = settings.get("max_outage") is not None
    header = ["policy", "transmitter", "receiver", "feedback\nbits/slot", "analytic"]
    header += [
        "feasible\nthroughput",
        "power",
        "outage",
        "bit\noutage",
        "silence",
        "delay",
        *["cap"] * capped,
    ]

    def cells(row: Row) -> list[Any]:
        bits = "unlimited" if math.isinf(row.feedback_bits) else f"{row.feedback_bits:.3g}"
        played: list[Any] = [None] * 7
        if scores := row.simulated:
            score = with_interval(scores, "feasible_throughput")
            if scores.cap_verdict == "missed":
                score = f"0, of {cell(scores.throughput)}"
            played = [
                score,
                scores.power,
                scores.outage,
                scores.bit_outage,
                scores.silence,
                scores.delay,
                scores.cap_verdict,
            ]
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
    if settings.get("effort", 1) < 1:
        notes.append(f"{rough(settings['effort'])}.")
    print(*notes, "", sep="\n")
