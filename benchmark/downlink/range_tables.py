"""The tables of ``harq-gym ranges``, for the terminal and for its CSV file."""

from collections.abc import Sequence
from typing import Any

from harq_gym.benchmark._printing import cell, print_table
from harq_gym.benchmark.downlink.range_plan import Link, Plan, Role
from harq_gym.benchmark.downlink.range_results import Curve, Measured, Results
from harq_gym.benchmark.rows import percent

#: Of ``ranges.csv``.
TABLE_VERSION = 1
_LIGHT_M_PER_S = 299_792_458
_KM_PER_H = 3.6
_CARRIER_GHZ = 3.5
_SLOT_MS = 0.5
SPEED_TERMS = f"at {_CARRIER_GHZ:g} GHz with slots of {_SLOT_MS:g} ms"


def speed_kmh(doppler: float) -> float:
    """The speed that gives this Doppler shift times the slot's length.

    >>> round(speed_kmh(0.025))
    15
    """
    shift_hz = doppler / (_SLOT_MS * 1e-3)
    wavelength_m = _LIGHT_M_PER_S / (_CARRIER_GHZ * 1e9)
    return shift_hz * wavelength_m * _KM_PER_H


def by_snr(plan: Plan) -> dict[str, list[Link]]:
    """The points of each mean SNR, under its title. That is empty if the users have their own."""
    groups: dict[float | None, list[Link]] = {}
    for link in plan.points:
        groups.setdefault(link.snr_db, []).append(link)
    return {
        "" if snr is None else f"SNR {round(snr, 2):g} dB": links for snr, links in groups.items()
    }


def print_results(results: Results, title: str) -> None:
    """The ratios at each point, their summary, and the ratios outside the range."""
    plan = results.plan
    score = "Packets lost" if plan.is_about_loss else "Feasible throughput"
    print(title)
    print(f"{score} as a ratio to the rival, which is the best rule tuned on that very link.")
    print(f"Intervals are paired, at 95%. Speeds are {SPEED_TERMS}.\n")
    for snr, links in by_snr(plan).items():
        headers = [_doppler_header(link) for link in links]
        _print_ratios(results, f"{snr}, by Doppler" if snr else "By Doppler", links, headers)
    print_table(
        "Over the points of the range",
        ["policy", "worst point", "ratio there", "mean ratio", "CPU seconds\nto make it"],
        [_summary(results, curve) for curve in results.frozen],
        text=2,
    )
    headers = [link.name.replace("trace:", "trace:\n") for link in plan.outside]
    _print_ratios(results, "Outside the range", plan.outside, headers)


def table_rows(results: Results) -> list[dict[str, Any]]:
    """A row for each link and policy, and then each frozen policy's worst point and mean."""
    plan = results.plan
    rows = [
        _row(results, curve, "outside" if link in plan.outside else "point", link)
        for link in plan.links
        for curve in [*results.frozen, *results.tuned]
        if link in curve.warnings
    ]
    for curve in results.frozen:
        if worst := results.worst_point(curve):
            rows.append(_row(results, curve, "worst", worst))
            rows.append(_policy(plan, curve, "mean") | _interval(results.mean_ratio(curve)))
    return rows


def _print_ratios(
    results: Results, title: str, links: Sequence[Link], headers: Sequence[str]
) -> None:
    show = percent if results.plan.is_about_loss else cell
    rivals = {link: results.rivals.get(link) for link in links}
    rows = [
        ["the rival", *(rival and rival.name for rival in rivals.values())],
        [
            "its score",
            *(rival and show(rival.scores[link].value) for link, rival in rivals.items()),
        ],
    ]
    for curve in results.frozen:
        rows.append([_label(curve), *(_cell(results.ratio(curve, link)) for link in links)])
    print_table(title, ["policy", *headers], rows)


def _doppler_header(link: Link) -> str:
    assert link.doppler
    return f"{link.doppler:.3g}\n{speed_kmh(link.doppler):.3g} km/h"


def _summary(results: Results, curve: Curve) -> list[str | None]:
    where = ratio = None
    if worst := results.worst_point(curve):
        snr = "" if worst.snr_db is None else f"{worst.snr_db:.3g} dB, "
        where = f"{snr}Doppler {worst.doppler:.3g}"
        ratio = results.ratio(curve, worst)
    seconds = None if curve.cpu_seconds is None else f"{curve.cpu_seconds:.1f}"
    return [_label(curve), where, _cell(ratio), _cell(results.mean_ratio(curve)), seconds]


def _label(curve: Curve) -> str:
    if curve.role == Role.LEARNER:
        return f"{curve.name}, " + ("median" if curve.seed is None else f"seed {curve.seed}")
    return f"{curve.name} on the range" if curve.role == Role.RANGE_RULE else curve.name


def _cell(ratio: Measured | None) -> str | None:
    return ratio and f"{ratio.value:.3f} ± {ratio.half_width:.3f}"


def _row(results: Results, curve: Curve, part: str, link: Link) -> dict[str, Any]:
    score = curve.scores.get(link)
    rival = results.rivals.get(link)
    return _policy(results.plan, curve, part) | {
        "link": link.name,
        "snr_db": link.snr_db,
        "doppler": link.doppler,
        "speed_kmh": link.doppler and speed_kmh(link.doppler),
        "score": score and score.value,
        "rival": rival and rival.name,
        "rival_score": rival and rival.scores[link].value,
        **_interval(results.ratio(curve, link)),
        "warnings": "; ".join(curve.warnings[link]),
    }


def _policy(plan: Plan, curve: Curve, part: str) -> dict[str, Any]:
    return {
        "env_id": plan.env_id,
        "part": part,
        "policy": curve.name,
        "role": str(curve.role),
        "seed": "median" if curve.seed is None else curve.seed,
        "cpu_seconds": curve.cpu_seconds,
        "metric": "lost" if plan.is_about_loss else "feasible_throughput",
    }


def _interval(ratio: Measured | None) -> dict[str, float | None]:
    if ratio is None:
        return dict.fromkeys(("ratio", "low", "high"))
    return {
        "ratio": ratio.value,
        "low": max(ratio.value - ratio.half_width, 0),
        "high": ratio.value + ratio.half_width,
    }
