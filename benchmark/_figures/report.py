"""One self-contained HTML page for a sweep's results."""

from __future__ import annotations

import base64
import re
import statistics
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
from matplotlib.figure import Figure

from harq_gym._version import __version__
from harq_gym.benchmark._figures import report_figures as figures
from harq_gym.benchmark._sweeps.cases import Case, Sweep
from harq_gym.benchmark._sweeps.results import Results
from harq_gym.benchmark._sweeps.scores import Line
from harq_gym.benchmark.plotstyle import figure_bytes
from harq_gym.benchmark.presenting import presenting
from harq_gym.core.lookup import task_id

_REPORT_VERSION = 1
#: Learning curves and maps are drawn for this many tasks. The tables have them all.
_MOST_DRAWN = 40
_MEDIANS = (
    *("score", "feasible_throughput", "power", "outage", "delay"),
    *("slots", "regret", "seconds"),
)


class _Plot(NamedTuple):
    """A picture, or else the `error` that kept it from being drawn."""

    label: str
    png: bytes = b""
    error: str = ""


def report_paths(folder: Path) -> list[Path]:
    """The files in `folder` that an earlier report left."""
    ours = re.compile(r"report\.html|throughput-\d+\.png")
    return [path for path in folder.iterdir() if ours.fullmatch(path.name)]


def report_files(sweep: Sweep, results: Results, records: Mapping[str, Line]) -> dict[str, bytes]:
    """The page, and its plots of throughput against SNR as files of their own."""
    runs, curves = (
        _grouped(rows, lambda row: row["task"])
        for rows in (results.runs + results.shipped, results.curves)
    )
    cases = [case for case in sweep.cases if case.label() in runs]
    styles = figures.styles_for(run["algorithm"] for run in results.runs + results.shipped)

    def over_snr(series: list[Case]) -> Figure | None:
        task, rows = series[0].task, [run for case in series for run in runs[case.label()]]
        return presenting(task).snr_figure(task, rows, styles) if len(series) > 1 else None

    def learning(case: Case) -> Figure | None:
        return figures.learning_figure(curves.get(case.label(), []), styles)

    def decisions(case: Case) -> Figure | None:
        rows = runs[case.label()]
        first_seeds = {run["algorithm"]: records[run["job"]]["decisions"] for run in rows[::-1]}
        maps = {run["algorithm"]: first_seeds[run["algorithm"]] for run in rows}
        solved = any(run["reference_kind"] == "optimum" for run in rows)
        drawn = {name: table for name, table in maps.items() if table}
        return presenting(case.task).decisions_figure(case.task, case.given, solved, drawn)

    by_label = {case.label(): case for case in cases}
    series_by_label = _grouped(cases, lambda case: case.label("snr_db"))
    throughputs = list(_plots(series_by_label, over_snr, figure_bytes))
    small = partial(figure_bytes, dpi=110)
    page = _template().render(
        format_version=_REPORT_VERSION,
        sweep=sweep,
        release=__version__,
        results=results,
        ranking=_grouped(results.ranking, lambda row: row["group"]),
        over_snr=throughputs,
        tasks=[(case, _best_first(_medians(runs[case.label()], records))) for case in cases],
        learning=list(_plots(by_label, learning, small)),
        maps=list(_plots(by_label, decisions, small)),
        left_out=max(len(cases) - _MOST_DRAWN, 0),
        versions=_versions(results.runs, records),
        shipped_versions=_versions(results.shipped, records),
        task_ids={case.label(): task_id(case.env_id, case.given) for case in cases},
    )
    pictures = enumerate((plot.png for plot in throughputs if plot.png), 1)
    return {**{f"throughput-{n}.png": png for n, png in pictures}, "report.html": page.encode()}


def _versions(runs: Iterable[Line], records: Mapping[str, Line]) -> list[str]:
    pairs = {pair for run in runs for pair in records[run["job"]]["versions"].items()}
    return [f"{name} {version}" for name, version in sorted(pairs)]


def _plots(
    subjects: Mapping[str, Any],
    draw: Callable[[Any], Figure | None],
    encode: Callable[[Figure], bytes],
) -> Iterator[_Plot]:
    """A picture that fails costs the report nothing else."""
    for label, subject in list(subjects.items())[:_MOST_DRAWN]:
        try:
            if figure := draw(subject):
                yield _Plot(label, encode(figure))
        except Exception as error:
            reason = f"{type(error).__name__}: {error}"
            warnings.warn(f"a picture of {label} was not drawn ({reason})", stacklevel=2)
            yield _Plot(label, error=reason)


def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["figure"] = lambda value, form: (
        "–" if value is None else format(value, form)
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    source = resources.files("harq_gym.benchmark._figures").joinpath("report.html.jinja")
    return environment.from_string(source.read_text("utf-8"))


def _grouped(items: Iterable[Any], key: Callable[[Any], str]) -> dict[str, list[Any]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def _best_first(rows: Iterable[Line]) -> list[Line]:
    """By score. Rows with another reference follow apart, since their scores do not compare."""
    by_reference = _grouped(rows, lambda row: str(row["reference"])).values()
    return [
        row
        for rivals in sorted(by_reference, key=lambda rivals: rivals[0]["reference"] or 0)
        for row in sorted(rivals, key=lambda row: -row["feasible_throughput"])
    ]


def _medians(runs: list[Line], records: Mapping[str, Line]) -> Iterator[Line]:
    timed = [run | {"seconds": records[run["job"]]["seconds"]} for run in runs]
    for rows in _grouped(timed, lambda run: run["algorithm"]).values():
        summary = dict(rows[0])
        for name in _MEDIANS:
            values = [run[name] for run in rows if run[name] is not None]
            summary[name] = statistics.median(values) if values else None
        bits = [run["feasible_throughput"] for run in rows]
        verdicts = Counter(run["cap_verdict"] for run in rows if run["cap_verdict"])
        yield {**summary, "least": min(bits), "most": max(bits), "verdicts": verdicts}
