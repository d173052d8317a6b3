"""The ``compare`` command."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from harq_gym.benchmark._output import prepare_folder, publish
from harq_gym.benchmark.cli import _options
from harq_gym.benchmark.cli._keyword_help import option
from harq_gym.benchmark.cli._link_options import COMPARED_IDS, named_id, with_keywords
from harq_gym.core.lookup import DEFAULT_ID
from harq_gym.core.task import budget_of

_Id = Annotated[
    str,
    Argument(
        help="Any id, such as Feedback-v0, Pedestrian-v0, Power-v0 or LinkAdaptation-v0, or your "
        "own as module:id. Options change its link."
    ),
]
_Algo = Annotated[
    str,
    Option(
        help="The learner: ppo, dqn, a2c, or tabular, which needs no torch. Any other algorithm "
        "of a sweep serves too, and so does your own module:callable."
    ),
]


@with_keywords("snr_db")
def compare(
    link: dict[str, Any],
    env_id: _Id = DEFAULT_ID,
    snr_db: Annotated[
        list[float] | None, option("snr_db", COMPARED_IDS, note="Repeat it for several.")
    ] = None,
    algo: _Algo = "ppo",
    scheme: _options.Schemes = None,
    effort: _options.Effort = 1.0,
    seed: Annotated[int, Option(help="Decides training and evaluation.")] = 0,
    slots: Annotated[
        int | None, Option(help="Slots for --algo to learn from. [default: the family's]")
    ] = None,
    evaluation_slots: Annotated[
        int | None, Option(help="Slots on which each policy is scored. [default: the family's]")
    ] = None,
    out: Annotated[Path, Option(help="The folder for compare.png and compare.json.")] = Path(
        "results/compare"
    ),
    workers: _options.Workers = None,
    quiet: _options.Quiet = False,
) -> None:
    """Show learned policies beside the standard schemes and the optimum, on any link.

    Finished jobs are stored, so the same command resumes. Of a trace, the first 70% is for
    learning and tuning, and the rest gives the scores.
    """
    from harq_gym.benchmark import comparison
    from harq_gym.benchmark.plotstyle import figure_bytes

    env_id = named_id(env_id)
    own_snr = link.pop("snr_db", None)
    for snr in snr_db or ():
        budget_of(snr)
    shared = comparison.comparison_on(env_id, link)
    prepare_folder(out)
    options = _options.keywords(
        env_id=env_id,
        algo=algo,
        schemes=_options.chosen_schemes(scheme, shared.schemes),
        effort=effort,
        seed=seed,
        slots=slots,
        evaluation_slots=shared.evaluation_slots if evaluation_slots is None else evaluation_slots,
    )
    settings, tables = shared.settings | options, []
    run: dict[str, Any] = {"workers": workers, "progress": not quiet, "keep": out / "jobs"}
    try:
        for snr in snr_db or [own_snr]:
            tables.append(comparison.compare(snr, **link, **options, **run))
            shared.print_rows(tables[-1], settings)
    finally:  # The SNRs that are done are drawn, even if a later one is interrupted.
        if rows := [row for table in tables for row in table]:
            files = {
                "compare.json": comparison.comparison_bytes(settings, rows),
                "compare.png": figure_bytes(shared.figure(tables, settings)),
            }
            publish(out, files)
            print(f"Wrote {out / 'compare.png'} and {out / 'compare.json'}")
    raise Exit(int(comparison.any_failed(rows)))
