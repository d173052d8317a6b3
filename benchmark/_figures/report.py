"""One self-contained HTML page for a sweep's results."""

from __future__ import annotations

import base64
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from importlib import resources
from typing import TYPE_CHECKING, Any

import jinja2
from matplotlib.figure import Figure

from harq_gym.baselines import optimal
from harq_gym.baselines.optimum import uncovered
from harq_gym.baselines.rules import cheapest_decoding
from harq_gym.benchmark._figures import report_figures as figures
from harq_gym.benchmark._figures.decisions import decision_map
from harq_gym.benchmark._sweeps.scores import Row
from harq_gym.benchmark._sweeps.sweep import Case, Sweep
from harq_gym.benchmark.plotstyle import figure_bytes

if TYPE_CHECKING:
    from harq_gym.benchmark.runner import Results

_REPORT_VERSION = 1
#: Learning curves and maps are drawn for this many tasks. The tables have them all.
_MOST_DRAWN = 40


def report_files(sweep: Sweep, results: Results, records: Mapping[str, Row]) -> dict[str, bytes]:
    """The page, and its plots of throughput against SNR as files of their own."""
    runs, curves = (
        _grouped(rows, lambda row: row["task"]) for rows in (results.runs, results.curves)
    )
    cases = [case for case in sweep.cases if case.label() in runs]
    styles = figures.styles_for(a.name for case in sweep.cases for a in case.algorithms)
    files: dict[str, bytes] = {}
    over_snr = []
    for label, family in list(_grouped(cases, lambda case: case.label("snr_db")).items())[
        :_MOST_DRAWN
    ]:
        if len(family) > 1:
            rows = [run for case in family for run in runs[case.label()]]
            png = figure_bytes(figures.throughput_figure(family[0], rows, styles))
            files[f"throughput-{len(files) + 1}.png"] = png
            over_snr.append((label, _embedded(png)))

    def drawn(draw: Callable[[Case], Figure | None]) -> list[tuple[str, str]]:
        pairs = ((case.label(), draw(case)) for case in cases[:_MOST_DRAWN])
        return [
            (label, _embedded(figure_bytes(figure, dpi=110))) for label, figure in pairs if figure
        ]

    template = (
        resources.files("harq_gym.benchmark._figures")
        .joinpath("report.html.jinja")
        .read_text("utf-8")
    )
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["figure"] = lambda value, form: (
        "–" if value is None else format(value, form)
    )
    page = environment.from_string(template).render(
        format_version=_REPORT_VERSION,
        sweep=sweep,
        results=results,
        ranking=_grouped(results.ranking, lambda row: row["group"]),
        over_snr=over_snr,
        tasks={label: list(_medians(rows, records)) for label, rows in runs.items()},
        learning=drawn(lambda case: figures.learning_figure(curves.get(case.label(), []), styles)),
        maps=drawn(lambda case: figures.decisions_figure(_maps(case, runs[case.label()], records))),
        left_out=max(len(cases) - _MOST_DRAWN, 0),
        versions=sorted(
            {f"{k} {v}" for record in records.values() for k, v in record["versions"].items()}
        ),
    )
    return {**files, "report.html": page.encode()}


def _grouped(items: Iterable[Any], key: Callable[[Any], str]) -> dict[str, list[Any]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def _embedded(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"


def _medians(runs: list[Row], records: Mapping[str, Row]) -> Iterator[Row]:
    for rows in _grouped(runs, lambda run: run["algorithm"]).values():
        summary = {
            **rows[0],
            "seconds": statistics.median(records[run["job"]]["seconds"] for run in rows),
        }
        for name in ("score", "feasible_throughput", "power", "outage", "delay", "slots", "regret"):
            values = [run[name] for run in rows if run[name] is not None]
            summary[name] = statistics.median(values) if values else None
        bits = [run["feasible_throughput"] for run in rows]
        yield {**summary, "least": min(bits), "most": max(bits), "seeds": len(rows)}


def _maps(case: Case, runs: list[Row], records: Mapping[str, Row]) -> dict[str, Row]:
    """The analytic maps, and each algorithm's from its first seed."""
    task, maps = case.task, {}
    if not task.free_ack and not {"codebook", "powers", "ends"} & set(case.given):
        maps["paper's protocol"] = decision_map(cheapest_decoding(task, first_level=1), task)
    if not uncovered(task):
        maps["task's optimum"] = decision_map(optimal(task.env_id, **task.kwargs()), task)
    for name, rows in _grouped(runs, lambda run: run["algorithm"]).items():
        if name != "optimal" and not (name == "threshold" and "paper's protocol" in maps):
            maps[name] = records[rows[0]["job"]]["decisions"]
    return maps
