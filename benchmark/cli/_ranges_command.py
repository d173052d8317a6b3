"""The ``ranges`` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from harq_gym.benchmark._output import prepare_folder, publish_figure
from harq_gym.benchmark._printing import rough
from harq_gym.benchmark.cli import _options
from harq_gym.benchmark.cli._keyword_help import set_option
from harq_gym.core.stored_task import NAMESPACE
from harq_gym.envs.downlink.ids import as_env_id

_SET_NOTE = "A range of gain_db or of Jakes's Doppler replaces the default, and the points follow."


def ranges(
    env_id: Annotated[
        str, Argument(help="LinkAdaptation-v0 or Scheduler-v0.")
    ] = "LinkAdaptation-v0",
    settings: Annotated[list[str] | None, set_option(feedback=(), note=_SET_NOTE)] = None,
    algo: Annotated[str, Option(help="The learner that is trained on the range.")] = "ppo-memory",
    slots: Annotated[
        int | None, Option(help="Slots for --algo to learn from. [default: its own]")
    ] = None,
    seeds: Annotated[int, Option(help="How often --algo is trained, from --seed up.")] = 3,
    point_slots: Annotated[
        int | None, Option(help="Slots for the ppo of one point to learn from. [default: its own]")
    ] = None,
    scheme: Annotated[
        list[str] | None,
        Option(help="A built-in rule to tune. Repeat it. [default: the id's strongest]"),
    ] = None,
    trace: Annotated[
        list[str] | None,
        Option(metavar="trace:PATH", help="A measured log to try the policies on. Repeat it."),
    ] = None,
    effort: _options.Effort = 1.0,
    seed: Annotated[int, Option(help="Decides tuning, training and evaluation.")] = 0,
    evaluation_slots: Annotated[
        int | None,
        Option(help="Slots for each score. [default: 1,000,000, or 400,000 on Scheduler-v0]"),
    ] = None,
    out: Annotated[
        Path | None,
        Option(help="The folder for the figure and the policies. [default: results/ranges/ID]"),
    ] = None,
    workers: _options.Workers = None,
    quiet: _options.Quiet = False,
) -> None:
    """Draw one policy over SNR and speed, against the best rule tuned at each point.

    Finished work is stored, so the same command resumes.
    """
    from harq_gym.benchmark.comparing import Comparison
    from harq_gym.benchmark.downlink import range_tables
    from harq_gym.benchmark.downlink.range_figure import range_figure
    from harq_gym.benchmark.downlink.range_plan import Choices, Plan
    from harq_gym.benchmark.downlink.range_results import run_plan

    env_id = as_env_id(env_id if "-v" in env_id else f"{env_id}-v0")
    choices = Choices(
        algo=algo,
        slots=slots,
        point_slots=point_slots,
        seeds=seeds,
        schemes=scheme,
        traces=trace or (),
        effort=effort,
        seed=seed,
        evaluation_slots=evaluation_slots,
        out=out or Path("results/ranges", env_id.removeprefix(NAMESPACE)),
    )
    plan = Plan(env_id, _options.keywords(settings), choices)
    prepare_folder(plan.out)

    results, has_failed = run_plan(plan, workers, progress=not quiet)
    title = Comparison.describe({**plan.keywords, "env_id": env_id})
    if effort < 1:
        title += f"\n{rough(effort)}"
    range_tables.print_results(results, title)
    figure = range_figure(results, title)
    rows = range_tables.table_rows(results)
    publish_figure(plan.out, "ranges", figure, rows, range_tables.TABLE_VERSION)
    raise Exit(int(has_failed))
