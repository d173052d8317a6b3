"""The commands that draw one figure each: doppler and outage-cap."""

import math
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from harq_gym.benchmark._output import prepare_folder, publish_figure
from harq_gym.benchmark._printing import cell, print_table, rough
from harq_gym.benchmark.cli import _options
from harq_gym.benchmark.cli._keyword_help import option
from harq_gym.benchmark.cli._link_options import with_link
from harq_gym.benchmark.feedback.comparison import describe
from harq_gym.benchmark.feedback.recipes import SEARCH_TITLES
from harq_gym.benchmark.rows import Row
from harq_gym.envs.feedback.ids import FEEDBACK

_Out = Annotated[Path, Option(help="The folder for the PNG, PDF and CSV files.")]


@with_link("scenario", "fading")
def doppler(
    link: dict[str, Any],
    doppler: Annotated[
        list[float] | None,
        Option(
            help="A Doppler shift times the slot's length, or inf for iid fading. Repeat it. "
            "[default: 0.003, 0.01, 0.03, 0.1, 0.3, inf]"
        ),
    ] = None,
    scheme: _options.Schemes = None,
    effort: _options.Effort = 1.0,
    seed: Annotated[int, Option(help="Decides the searches and the evaluation.")] = 0,
    evaluation_slots: _options.EvaluationSlots = 8_000_000,
    out: _Out = Path("results/doppler"),
    workers: _options.Workers = None,
    quiet: _options.Quiet = False,
) -> None:
    """Draw throughput against Doppler for the paper's, the standard and discovered protocols.

    Finished points are stored, so the same command resumes.
    """
    from harq_gym.benchmark.comparing import Options
    from harq_gym.benchmark.comparison import any_failed
    from harq_gym.benchmark.feedback._figures import doppler as drawing

    options = Options.checked(
        algo=None,
        schemes=_options.chosen_schemes(scheme, tuple(SEARCH_TITLES)),
        effort=effort,
        seed=seed,
        slots=None,
        evaluation_slots=evaluation_slots,
    )
    prepare_folder(out)
    dopplers = sorted(set(doppler or drawing.DOPPLERS))
    jobs = out / "jobs"
    points = drawing.measure(jobs, dopplers, link, options, workers=workers, progress=not quiet)
    print(f"{describe(link)}. Feasible throughput in bits per channel use (outage), by Doppler.\n")
    header = ["scheme", *("iid" if math.isinf(at) else f"{at:g}" for at in dopplers)]
    for adaptive, heading in ((False, "Fixed rate"), (True, "Adaptive rate")):
        lines = [
            [name, *(_with_outage(rows.get(at)) for at in dopplers)]
            for name, rows in drawing.curves(points, adaptive).items()
        ]
        print_table(heading, header, lines)
    for note in dict.fromkeys(f"{row.name}: {row.note}" for _, row in points if row.note):
        print(note)
    title = describe(link, in_words=True)
    if effort < 1:
        title += f"\n{rough(effort)}"
        print(f"{rough(effort)}.")
    figure = drawing.doppler_figure(points, title)
    publish_figure(out, "doppler", figure, [_record(*point) for point in points])
    raise Exit(int(any_failed([row for _, row in points])))


def outage_cap(
    snr_db: Annotated[float | None, option("snr_db", [FEEDBACK])] = None,
    combining: Annotated[str | None, option("combining", [FEEDBACK])] = None,
    max_attempts: Annotated[int | None, option("max_attempts", [FEEDBACK])] = None,
    levels: Annotated[
        int | None, option("levels", [FEEDBACK], note="It is for the paper's protocol.")
    ] = None,
    fading: _options.IidFading = None,
    max_outage: Annotated[
        list[float] | None, Option(help="A cap. Repeat it. [default: seven from 0.0001 to 0.1]")
    ] = None,
    out: _Out = Path("results/outage-cap"),
    quiet: _options.Quiet = False,
) -> None:
    """Draw throughput against the cap on outage: classical HARQ, the paper's, and perfect CSI."""
    from harq_gym.benchmark.feedback._figures import outage_cap as drawing

    link = _options.keywords(
        snr_db=snr_db, combining=combining, max_attempts=max_attempts, levels=levels, fading=fading
    )
    prepare_folder(out)
    rows = drawing.solve_curves(max_outage or drawing.CAPS, link, not quiet)
    print_table(
        f"{describe(link)}. Throughput in bits per channel use, by max_outage.",
        ["scheme", *dict.fromkeys(f"{row['max_outage']:g}" for row in rows)],
        (
            [name, *(row["throughput"] for row in rows if row["scheme"] == scheme)]
            for scheme, name in drawing.CURVES.items()
        ),
    )
    publish_figure(out, "outage-cap", drawing.cap_figure(rows, describe(link, in_words=True)), rows)


def _with_outage(row: Row | None) -> str | None:
    if row is None:
        return None
    return cell(row.value) + (f" ({row.simulated.outage:#.2g})" if row.simulated else "")


def _record(doppler: float, row: Row) -> dict[str, Any]:
    scores = row.simulated
    low, high = scores.intervals["feasible_throughput"] if scores else (None, None)
    return {
        "doppler": doppler,
        "scheme": row.name,
        "adaptive_rate": row.adaptive_rate,
        "feasible_throughput": row.value,
        "low": low,
        "high": high,
        **{name: getattr(scores, name, None) for name in ("power", "outage", "cap_verdict")},
        "note": row.note,
    }
