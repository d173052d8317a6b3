"""The feedback family's plots in a sweep's report."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from harq_gym.baselines import solve
from harq_gym.baselines.feedback.optimum import optimal
from harq_gym.baselines.feedback.rules import cheapest_decoding
from harq_gym.benchmark import plotstyle
from harq_gym.benchmark._figures.report_figures import Styles, legend_for, quantiles_by
from harq_gym.benchmark._sweeps.scores import Line
from harq_gym.benchmark.feedback._figures.decisions import EDGES, decision_map, has_map
from harq_gym.benchmark.plotstyle import FONT_SIZE, style_axes
from harq_gym.envs.feedback.task import FEEDBACK, Task
from harq_gym.phy.fading import Law

_MOST_REGIONS = 20
_MAPS_ACROSS = 6


def throughput_figure(task: Task, runs: Sequence[Line], styles: Styles) -> Figure:
    """Median feasible throughput against SNR, in bits and over the water-filling limit."""
    figure = Figure(figsize=(9.5, 3.6), layout="constrained")
    panels = figure.subplots(1, 2)
    law = None if task.impairments.gain_db else task.fading.marginal  # The curves are for 0 dB.
    figure.suptitle(f"{task.env_id}: {_feedback(task)}", fontsize=FONT_SIZE + 1)
    style_axes(panels[0], "SNR (dB)", "Feasible throughput (bits per channel use)")
    style_axes(panels[1], "SNR (dB)", "Fraction of the water-filling limit")

    def draw(label: str, snrs: Any, values: Any, **style: Any) -> Any:
        if law is not None:
            limit = [solve("ergodic", snr, fading=law).throughput for snr in snrs]
            panels[1].plot(snrs, np.divide(values, limit), **style)
        return panels[0].plot(snrs, values, label=label, **style)[0]

    snrs, handles = sorted({run["snr_db"] for run in runs}), []
    if law is None:
        panels[1].remove()
    else:
        handles = [
            draw(*curve[:3], linewidth=1.2, **curve[3]) for curve in _analytic(task, law, snrs)
        ]
    points = {(r["reference_kind"], r["snr_db"], r["reference"]) for r in runs if r["reference"]}
    for kind, marker in zip(sorted({point[0] for point in points}), "+x_|1", strict=False):
        _, at, values = zip(*(point for point in sorted(points) if point[0] == kind), strict=True)
        look = {"marker": marker, "markersize": 14, "color": plotstyle.BLACK, "linestyle": ""}
        handles.append(draw(f"task's {kind}", at, values, **look))
    for name in dict.fromkeys(run["algorithm"] for run in runs):
        at, (_, median, _) = quantiles_by(runs, name, "snr_db", "feasible_throughput")
        look = {"linestyle": "", "fillstyle": "none", "markersize": 7, **styles[name]}
        handles.append(draw(f" {name}", at, median, **look))
    legend_for(figure, handles)
    return figure


def _feedback(task: Task) -> str:
    """The plot also stands alone, and the analytic curves may have less feedback than the runs."""
    amount = f"{math.log2(task.levels):.3g}-bit" if task.actions.discrete else "unlimited"
    return f"the markers have {amount} feedback in each slot" + ", and a free ACK" * task.free_ack


def _analytic(
    task: Task, law: Law, snrs: Sequence[float]
) -> Iterator[tuple[str, Any, Any, dict[str, Any]]]:
    """The paper's curves, which are for the ideal link with iid fading of the same law."""
    levels = 2 if task.free_ack else int(task.levels)
    harq: dict[str, Any] = {"combining": task.combining.name, "max_attempts": task.max_attempts}
    curves: list[tuple[str, str, dict[str, Any], str, str]] = [
        ("water-filling limit", "ergodic", {}, "-", "#bbbbbb")
    ]
    if task.max_attempts * levels <= 16:  # Larger ones take too long to solve at every SNR.
        curves += [
            ("perfect CSI", "perfect-csi", harq, "-.", plotstyle.GREY),
            (
                f"paper's protocol, {math.log2(levels):.3g} bit",
                "threshold",
                {**harq, "levels": levels},
                "-",
                plotstyle.GREY,
            ),
            ("classical HARQ, 1 bit", "classical", harq, ":", plotstyle.GREY),
        ]
    grid = np.union1d(
        snrs, np.linspace(snrs[0], snrs[-1], 17 if task.max_attempts * levels <= 4 else 5)
    )
    ideal = isinstance(task.fading, Law) and not task.impairments.kwargs()
    for label, scheme, kwargs, line, colour in curves:
        values = [solve(scheme, snr, fading=law, **kwargs).throughput for snr in grid]
        yield (
            label + ("" if ideal else " (ideal link)"),
            grid,
            values,
            {"linestyle": line, "color": colour},
        )


def decisions_figure(
    task: Task, given: Mapping[str, Any], solved: bool, played: Mapping[str, Line]
) -> Figure | None:
    """The analytic policies' maps, and then those of the algorithms that were `played`."""
    if not has_map(task):
        return None
    maps = {}
    if task.env_id == FEEDBACK and not {"codebook", "powers", "ends"} & set(given):
        maps["paper's protocol"] = decision_map(cheapest_decoding(task, first_level=1), task)
    if solved:
        best = optimal(task.env_id, **task.kwargs(spelled=False))
        maps["task's optimum"] = decision_map(best, task)
    same = {
        "optimal": "task's optimum",
        **dict.fromkeys(("paper", "threshold"), "paper's protocol"),
    }
    maps |= {name: table for name, table in played.items() if same.get(name) not in maps}
    drawn = {name: table for name, table in maps.items() if table}
    return _maps_figure(drawn) if drawn else None


def _maps_figure(maps: Mapping[str, Line]) -> Figure:
    """Each policy's feedback symbols over (γ₁, γ₂), or its energy where the symbols are many."""
    across, down = min(len(maps), _MAPS_ACROSS), math.ceil(len(maps) / _MAPS_ACROSS)
    figure = Figure(figsize=(1.75 * across + 1.9, 2.15 * down), layout="constrained")
    panels = [figure.add_subplot(down, across, place + 1) for place in range(len(maps))]
    for place, (axes, name) in enumerate(zip(panels, maps, strict=True)):
        style_axes(axes, "γ₁", "γ₂" if place % across == 0 else "", grid=False)
        axes.set(xscale="log", yscale="log", box_aspect=1)
        axes.tick_params(labelleft=place % across == 0)
        axes.minorticks_off()
        axes.set_title(name, fontsize=FONT_SIZE, parse_math=False)
    tables = list(maps.values())
    if "first" not in tables[0] or not _draw_symbols(figure, panels, tables):
        energies = [np.ma.masked_equal(table["energy"], 0) for table in tables]
        top = max(float(np.max(table["energy"])) for table in tables) or 1.0
        for axes, energy in zip(panels, energies, strict=True):
            mesh = axes.pcolormesh(EDGES, EDGES, energy, norm=LogNorm(top / 100, top))
        bar = figure.colorbar(mesh, ax=panels, shrink=0.8)
        bar.set_label("Energy / budget", fontsize=FONT_SIZE)
    return figure


def _draw_symbols(figure: Figure, panels: Sequence[Axes], tables: Sequence[Line]) -> bool:
    pairs = np.array([np.dstack([table["first"], table["second"]]) for table in tables])
    regions, index = np.unique(pairs.reshape(-1, 2), axis=0, return_inverse=True)
    if len(regions) > _MOST_REGIONS:
        return False
    colours: Any = (
        plotstyle.COLOURS if len(regions) < 7 else colormaps["tab20"](range(_MOST_REGIONS))
    )
    palette = ListedColormap(colours[: len(regions)])
    for axes, cells in zip(panels, index.reshape(pairs.shape[:3]), strict=True):
        axes.pcolormesh(EDGES, EDGES, cells, cmap=palette, vmin=-0.5, vmax=len(regions) - 0.5)
    labels = [f"B₁ = {a}, " + (f"B₂ = {b}" if b >= 0 else "ends") for a, b in regions]
    legend_for(figure, [Patch(color=colours[n], label=label) for n, label in enumerate(labels)])
    return True
