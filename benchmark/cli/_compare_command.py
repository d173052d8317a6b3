"""The ``compare`` command."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from harq_gym.benchmark._output import prepare_folder, publish
from harq_gym.benchmark.cli import _options
from harq_gym.benchmark.cli._link_options import with_link
from harq_gym.benchmark.cli._printing import print_comparison
from harq_gym.envs.feedback.task import budget_of

_IDEAL = {"combining": "inr", "max_attempts": 2, "levels": 2, "fading": "rayleigh"}


@with_link("snr_db")
def compare(
    link: dict[str, Any],
    snr_db: Annotated[
        list[float] | None, Option(help="Mean SNR in dB. Repeat it for several. [default: 10]")
    ] = None,
    algo: Annotated[str, Option(help="ppo, dqn, a2c, or tabular, which needs no torch.")] = "ppo",
    scheme: _options.Schemes = None,
    effort: _options.Effort = 1.0,
    seed: Annotated[int, Option(help="Decides training and evaluation.")] = 0,
    slots: Annotated[
        int | None, Option(help="Slots for --algo to learn from. [default: the learner's]")
    ] = None,
    evaluation_slots: _options.EvaluationSlots = 16_000_000,
    out: Annotated[Path, Option(help="The folder for compare.png and compare.json.")] = Path(
        "results/compare"
    ),
    workers: _options.Workers = None,
    quiet: _options.Quiet = False,
) -> None:
    """Show learned policies beside the paper's protocol and the standard schemes, on any link.

    Of a trace, the first 70% is for learning and tuning, and the rest gives the scores.
    """
    from harq_gym.benchmark import comparison
    from harq_gym.benchmark.plotstyle import figure_bytes

    own_snr = link.pop("snr_db", 10.0)
    snrs = snr_db or [own_snr]
    for snr in snrs:
        budget_of(snr)
    prepare_folder(out)
    settings = _options.keywords(
        **{**_IDEAL, **link},
        algo=algo,
        schemes=_options.chosen_schemes(scheme, comparison.SCHEMES),
        effort=effort,
        seed=seed,
        slots=slots,
        evaluation_slots=evaluation_slots,
    )
    tables = []
    try:
        for snr in snrs:
            tables.append(comparison.compare(snr, **settings, workers=workers, progress=not quiet))
            print_comparison(tables[-1], settings)
    finally:  # The SNRs that are done are kept, even if a later one is interrupted.
        if tables:
            rows = [row for table in tables for row in table]
            files = {
                "compare.json": comparison.comparison_bytes(settings, rows),
                "compare.png": figure_bytes(comparison.comparison_figure(tables)),
            }
            publish(out, files)
            print(f"Wrote {out / 'compare.png'} and {out / 'compare.json'}")
