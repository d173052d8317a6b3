"""Draw the paper's figures, and write the numbers behind each."""

from collections.abc import Sequence
from pathlib import Path

from harq_gym._progress import progress_bar
from harq_gym._storage import PathLike
from harq_gym.benchmark._output import csv_bytes, prepare_folder, publish
from harq_gym.benchmark.feedback._figures import paper_curves, paper_regions
from harq_gym.benchmark.plotstyle import figure_bytes
from harq_gym.envs.feedback.task import budget_of


def reproduce(
    out: PathLike, *, snrs_db: Sequence[float] = range(-25, 26), progress: bool = True
) -> list[Path]:
    """Write six figures into the folder `out`, each as PNG, PDF and CSV, and return the paths.

    They are the two plots of throughput over water-filling capacity at `snrs_db`, the feedback
    regions of ALO, RTD and INR, and the regions of Proposition 10. The fading is Rayleigh.
    """
    if not len(snrs_db):
        raise ValueError("snrs_db must hold at least one SNR")
    for snr_db in snrs_db:
        budget_of(snr_db)
    prepare_folder(out := Path(out))

    points = []
    with progress_bar("Solving" if progress else None, len(snrs_db)) as advance:
        for snr_db in sorted(snrs_db):
            points.append(paper_curves.solve_curves(snr_db))
            advance(1)
    figures = {
        name: paper_curves.ratio_figure(curves, points)
        for name, curves in paper_curves.FIGURES.items()
    }
    for combining in ("alo", "rtd", "inr"):
        figures[f"feedback-{combining}"] = paper_regions.feedback_figure(combining)
    figures["inr-bounds"] = paper_regions.bounds_figure()

    files: dict[str, bytes] = {}
    for name, (figure, rows) in figures.items():
        files |= {f"{name}.{suffix}": figure_bytes(figure, suffix) for suffix in ("png", "pdf")}
        files[f"{name}.csv"] = csv_bytes(rows, rows[0])
    publish(out, files)
    return [out / name for name in files]
