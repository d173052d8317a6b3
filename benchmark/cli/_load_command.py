"""The ``load`` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from harq_gym.benchmark._output import prepare_folder, publish_figure
from harq_gym.benchmark._printing import print_table, rough
from harq_gym.benchmark.cli import _options
from harq_gym.benchmark.cli._keyword_help import set_option
from harq_gym.envs.downlink.ids import DEADLINE, SCHEDULER, as_env_id


def load(
    env_ids: Annotated[
        list[str] | None,
        Argument(help="Downlink ids, with a panel for each. [default: Deadline-v0 Scheduler-v0]"),
    ] = None,
    load: Annotated[
        list[float] | None,
        Option(help="Packets a slot for each user. Repeat it. [default: five around the id's]"),
    ] = None,
    settings: Annotated[list[str] | None, set_option(feedback=())] = None,
    algo: Annotated[str, Option(help="The learner, which is trained at each load.")] = "ppo",
    slots: Annotated[
        int | None, Option(help="Slots for --algo to learn from. [default: as for compare]")
    ] = None,
    effort: _options.Effort = 1.0,
    seed: Annotated[int, Option(help="Decides tuning, training and evaluation.")] = 0,
    evaluation_slots: _options.EvaluationSlots = 1_000_000,
    out: Annotated[Path, Option(help="The folder for the PNG, PDF and CSV files.")] = Path(
        "results/load"
    ),
    workers: _options.Workers = None,
    quiet: _options.Quiet = False,
) -> None:
    """Draw packets lost against load on the downlink: the rules, a learner and the optimum.

    Finished points are stored, so the same command resumes.
    """
    from harq_gym.benchmark.comparison import any_failed, run_entries
    from harq_gym.benchmark.downlink import load as drawing
    from harq_gym.benchmark.downlink.comparison import DownlinkComparison

    keywords = _options.keywords(settings)
    ids = [as_env_id(name if "-v" in name else f"{name}-v0") for name in env_ids or ()]
    titles = {
        env_id: DownlinkComparison.describe({**keywords, "env_id": env_id})
        for env_id in ids or (DEADLINE, SCHEDULER)
    }
    options = _options.keywords(
        algo=algo, effort=effort, seed=seed, evaluation_slots=evaluation_slots
    )
    plan = [
        planned
        for env_id in titles
        for planned in drawing.planned(env_id, load or (), keywords, slots=slots, **options)
    ]
    prepare_folder(out)

    rows, _ = run_entries([entry for _, entry in plan], out / "jobs", workers, not quiet)
    points = [point._replace(row=row) for (point, _), row in zip(plan, rows, strict=True)]
    for env_id, title in titles.items():
        curves = drawing.curves(points, env_id)
        print_table(
            f"{title}. Packets lost, by load.",
            ["policy", *(f"{point.load:g}" for point in next(iter(curves.values())))],
            [[name, *(point.cell() for point in curve)] for name, curve in curves.items()],
        )
    for note in dict.fromkeys(f"{row.name}: {row.note}" for row in rows if row.note):
        print(note)
    if effort < 1:
        print(f"{rough(effort)}.")
        titles = {name: f"{title}\n{rough(effort)}" for name, title in titles.items()}
    table = [point.record() for point in points]
    publish_figure(out, "load", drawing.load_figure(points, titles), table, drawing.TABLE_VERSION)
    raise Exit(int(any_failed(rows)))
