"""A downlink's comparison as a table."""

from collections.abc import Mapping, Sequence
from typing import Any

from harq_gym.benchmark._printing import cell, print_table, rough, with_interval
from harq_gym.benchmark.downlink.details import SOLVED, best_rule
from harq_gym.benchmark.rows import Row
from harq_gym.envs.downlink.settings import KEYWORDS

_LONGEST_VALUE = 40


def describe(settings: Mapping[str, Any]) -> str:
    """The id, and the keywords that were given."""
    given = {key: str(value) for key, value in settings.items() if key in KEYWORDS}
    pairs = [f"{key}={text}" if len(text) <= _LONGEST_VALUE else key for key, text in given.items()]
    return ", ".join([settings["env_id"].removeprefix("HarqGym/"), *pairs])


def percent(share: float | None) -> str | None:
    """A share, to three digits."""
    return None if share is None else f"{100 * share:#.3g}".removesuffix(".") + "%"


def print_comparison(rows: Sequence[Row], settings: Mapping[str, Any]) -> None:
    """One line for each policy, with the columns that some policy fills."""
    best = best_rule(rows)
    lines = [_line(row, best) for row in rows if row.simulated]
    header = [name for name in (lines[0] if lines else ()) if any(line[name] for line in lines)]
    title = f"{describe({**settings, 'snr_db': f'{rows[0].snr_db:g}'})}."
    title += " Feasible throughput in bits per channel use, with 95% intervals."
    print_table(title, header, [[line[name] for name in header] for line in lines])
    if best:
        print(f"Gains are over the best rule, {best.name}, on the same channels and arrivals.")
    for row in rows:
        if row.note:
            print(f"{row.name}: {row.note}")
        elif row.receiver == SOLVED:
            print(f"{row.name}: {cell(row.analytic)} by analysis")
        elif parameters := row.details.get("parameters"):
            print(f"{row.name}: {', '.join(map(_assignment, parameters.items()))}")
    if settings["effort"] < 1:
        print(f"{rough(settings['effort'])}.")


def _assignment(parameter: tuple[str, float]) -> str:
    name, value = parameter
    return f"{name}={value:.3g}" if isinstance(value, float) else f"{name}={value:,}"


def _line(row: Row, best: Row | None) -> dict[str, str | None]:
    scores, gain = row.simulated, None
    assert scores
    if "gain" in row.details and row is not best:
        mean, _, high = row.details["gain"]
        gain = f"{mean:+.2%} ± {high - mean:.2%}"
    figures, several = scores.details, len(scores.details["user_throughput"]) > 1
    return {
        "policy": row.name,
        "throughput": with_interval(scores, "feasible_throughput"),
        "gain": gain,
        "lost": percent(row.details["lost"]),
        "cap": scores.cap_verdict,
        "power/budget": f"{scores.power / scores.budget:.3f}",
        "first BLER": percent(figures.get("first_bler")),
        "latency": f"{figures['latency']:.2f}" if "latency" in figures else None,
        "fairness": f"{figures['fairness']:.3f}" if several and "fairness" in figures else None,
    }
