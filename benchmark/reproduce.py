"""Draw the paper's figures, and write the numbers behind each."""

import csv
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from rich.console import Console
from rich.progress import track

from harq_gym.benchmark import _paper_curves, _paper_regions
from harq_gym.benchmark.plotstyle import save_figure
from harq_gym.task import budget_of

FORMAT_VERSION = 1


def reproduce(out: Path, *, snrs_db: Sequence[float] = range(-25, 26)) -> list[Path]:
    """Write six figures into the folder `out`, each as PNG, PDF and CSV, and return the paths.

    They are the two plots of throughput over water-filling capacity at `snrs_db`, the feedback
    regions of ALO, RTD and INR, and the regions of Proposition 10. The fading is Rayleigh.
    """
    if not len(snrs_db):
        raise ValueError("snrs_db must hold at least one SNR")
    for snr_db in snrs_db:
        budget_of(snr_db)
    out = Path(out)
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"out must be a folder that can be written; {error}") from error

    console = Console(stderr=True)
    progress = track(
        sorted(snrs_db), "Solving", console=console, transient=True, disable=not console.is_terminal
    )
    points = [_paper_curves.solve_curves(snr_db) for snr_db in progress]

    paths = []
    for name, curves in _paper_curves.FIGURES.items():
        paths += _write(out / name, *_paper_curves.ratio_figure(curves, points))
    for combining in ("alo", "rtd", "inr"):
        paths += _write(out / f"feedback-{combining}", *_paper_regions.feedback_figure(combining))
    return paths + _write(out / "inr-bounds", *_paper_regions.bounds_figure())


def _write(stem: Path, figure: Figure, rows: list[dict[str, object]]) -> list[Path]:
    table = stem.with_suffix(".csv")
    with table.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, ["format_version", *rows[0]])
        writer.writeheader()
        writer.writerows({"format_version": FORMAT_VERSION, **row} for row in rows)
    return [*save_figure(figure, stem), table]
