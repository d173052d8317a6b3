"""The ``train`` command."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from harq_gym import agents
from harq_gym._storage import refuse_existing
from harq_gym.benchmark._output import prepare_folder
from harq_gym.benchmark.cli import _options
from harq_gym.scenarios import SCENARIOS
from harq_gym.task import ENV_IDS, FEEDBACK

_IDS = ", ".join(name.removeprefix("HarqGym/") for name in (*ENV_IDS, *SCENARIOS))


def train(
    out: Annotated[Path, Option(help="The folder for the run.")],
    env_id: Annotated[str | None, Argument(help=f"{_IDS}. [default: Feedback-v0]")] = None,
    algo: Annotated[
        str | None, Option(help=f"{', '.join(agents.ALGORITHMS)}. [default: ppo]")
    ] = None,
    seed: Annotated[int | None, Option(help="Decides the whole run. [default: 0]")] = None,
    slots: Annotated[
        int | None, Option(help="Slots to learn from. [default: the learner's]")
    ] = None,
    snr_db: _options.SnrDb = None,
    combining: _options.Combining = None,
    max_attempts: _options.MaxAttempts = None,
    levels: _options.Levels = None,
    fading: _options.Fading = None,
    codebook: _options.Codebook = None,
    task: _options.TaskSettings = None,
    learner: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=VALUE",
            help="A setting of the learner, such as learning_rate=0.003. Repeat it.",
        ),
    ] = None,
    resume: Annotated[
        Path | None, Option(help="A saved run to train further, with its task, settings and price.")
    ] = None,
    tensorboard: Annotated[Path | None, Option(help="A folder for TensorBoard logs.")] = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace a run that is in --out.")
    ] = False,
    quiet: _options.Quiet = False,
) -> None:
    """Train a policy under the power budget, and save the run and its JSON table."""
    kwargs = _options.keywords(
        task,
        snr_db=snr_db,
        combining=combining,
        max_attempts=max_attempts,
        levels=levels,
        fading=fading,
        codebook=codebook,
    )
    chosen = _options.keywords(
        env_id=env_id, algo=algo, seed=seed, settings=_options.keywords(learner) or None
    )
    if resume and (chosen or kwargs):
        raise ValueError(
            f"--resume keeps the run's settings, so leave out {', '.join({**chosen, **kwargs})}"
        )
    table = out / "policy.json"
    for path in (out / "run.json", table):
        refuse_existing(path, overwrite)
    prepare_folder(out)
    shared: dict[str, Any] = {"slots": slots, "progress": not quiet, "tensorboard": tensorboard}
    if resume:
        agent = agents.resume(agents.load(resume), **shared)  # type: ignore[arg-type]
    else:
        agent = agents.train(**{"env_id": FEEDBACK, **chosen}, env_kwargs=kwargs, **shared)
    print(f"Saved {agent!r} in {agent.save(out, overwrite)}")
    if agent.table:
        print(f"Exported its table to {agent.export(table, overwrite)}")
    else:
        table.unlink(missing_ok=True)  # It would be the table of the run that was overwritten.
