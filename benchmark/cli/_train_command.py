"""The ``train`` command."""

import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from harq_gym import agents
from harq_gym.agents.settings import TRAINABLE
from harq_gym.agents.storage import CHECKPOINT
from harq_gym.benchmark.cli import _options
from harq_gym.benchmark.cli._keyword_help import option, set_option
from harq_gym.benchmark.cli._link_options import named_id
from harq_gym.core.lookup import native_ids
from harq_gym.envs.feedback.task import FEEDBACK, PROTOCOL

_IDS = ", ".join(name.removeprefix("HarqGym/") for name in native_ids())


def train(
    env_id: Annotated[
        str | None, Argument(help=f"{_IDS}, or your own as module:id. [default: Feedback-v0]")
    ] = None,
    out: Annotated[
        Path | None,
        Option(help="The folder for the run. [default: that of --resume]"),
    ] = None,
    algo: Annotated[str | None, Option(help=f"{', '.join(TRAINABLE)}. [default: ppo]")] = None,
    seed: Annotated[int | None, Option(help="Decides the whole run. [default: 0]")] = None,
    slots: Annotated[
        int | None, Option(help="Slots to learn from. [default: the learner's]")
    ] = None,
    total_slots: Annotated[
        int | None,
        Option(help="In place of --slots: the most that learning and calibration play together."),
    ] = None,
    snr_db: Annotated[float | None, option("snr_db", native_ids())] = None,
    combining: Annotated[str | None, option("combining", native_ids())] = None,
    max_attempts: Annotated[int | None, option("max_attempts", native_ids())] = None,
    levels: Annotated[int | None, option("levels", native_ids())] = None,
    fading: Annotated[str | None, option("fading", native_ids())] = None,
    codebook: Annotated[str | None, option("codebook", native_ids())] = None,
    protocol: _options.ProtocolFile = None,
    max_outage: Annotated[float | None, option("max_outage", native_ids())] = None,
    task: Annotated[list[str] | None, set_option()] = None,
    learner: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=VALUE",
            help="A setting of the learner, such as learning_rate=0.001. Repeat it.",
        ),
    ] = None,
    resume: Annotated[
        Path | None,
        Option(help="An interrupted run to finish, or a finished one to train further."),
    ] = None,
    tensorboard: Annotated[Path | None, Option(help="A folder for TensorBoard logs.")] = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace a run that is in --out.")
    ] = False,
    quiet: _options.Quiet = False,
) -> None:
    """Train a policy under the task's constraints, and save the run and its JSON table."""
    kwargs = _options.keywords(
        task,
        snr_db=snr_db,
        combining=combining,
        max_attempts=max_attempts,
        levels=levels,
        fading=fading,
        codebook=codebook,
        protocol=_options.protocol_tables(protocol),
        max_outage=max_outage,
    )
    settings = _options.keywords(learner, total_slots=total_slots)
    chosen = _options.keywords(env_id=env_id, algo=algo, seed=seed)
    if resume and (given := [*chosen, *settings, *kwargs]):
        raise ValueError(f"--resume keeps the run's settings, so leave out {', '.join(given)}")
    earlier = _latest(resume) if resume else None
    if out is None:
        if not (earlier and earlier.folder):
            raise ValueError("Missing option '--out', the folder for the run")
        out = earlier.folder.parent if earlier.folder.name == CHECKPOINT else earlier.folder
    shared: dict[str, Any] = {
        "slots": slots,
        "progress": not quiet,
        "tensorboard": tensorboard,
        "out": out,
        "overwrite": overwrite,
    }
    retry = f"harq-gym train --resume {shlex.quote(str(out))}" + " --overwrite" * overwrite
    try:
        if earlier:
            agent = agents.resume(earlier, **shared)
        else:
            default = FEEDBACK if protocol is None else PROTOCOL
            chosen["env_id"] = default if env_id is None else named_id(env_id)
            agent = agents.train(**chosen, env_kwargs=kwargs, settings=settings, **shared)
    except (KeyboardInterrupt, SystemExit):
        saved = _has_checkpoint(out)
        print(
            f"Go on with: {retry}" if saved else f"There is no checkpoint in {out}", file=sys.stderr
        )
        raise
    if agent.folder is None:
        advice = f"run: {retry}" if _has_checkpoint(out) else "train again"
        raise OSError(f"the run is not saved; make room on the disk, then {advice}")
    print(f"Saved {agent!r} in {agent.folder}")
    if agent.table:
        print(f"Exported its table to {agent.folder / 'policy.json'}")


def _has_checkpoint(folder: Path) -> bool:
    return (folder / CHECKPOINT / "run.json").is_file()


def _latest(path: Path) -> agents.Agent:
    """The run in a folder. A checkpoint there is newer than a finished run beside it."""
    run = agents.load(path / CHECKPOINT if _has_checkpoint(path) else path)
    if not isinstance(run, agents.Agent):
        raise ValueError(f"{path} cannot be resumed: it holds a policy, and not a learner's run")
    return run
