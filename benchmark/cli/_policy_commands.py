"""The ``evaluate`` command."""

import warnings
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from harq_gym import agents, benchmark
from harq_gym.benchmark._printing import print_json, print_scores
from harq_gym.benchmark.cli import _options
from harq_gym.benchmark.cli._keyword_help import option, set_option
from harq_gym.benchmark.judging import judging
from harq_gym.core.lookup import native_ids
from harq_gym.phy.fading import Trace

_OWN = "the policy's own, or that of --env-id"


def evaluate(
    path: Annotated[Path, Argument(help="A run's folder, an exported table or a tuned scheme.")],
    env_id: Annotated[
        str | None, Option(help="Play this id with its defaults, not the policy's own task.")
    ] = None,
    snr_db: Annotated[
        float | None, Option(help="The SNR in dB, which must be the policy's own.")
    ] = None,
    fading: Annotated[str | None, option("fading", native_ids(), default=_OWN)] = None,
    max_outage: Annotated[float | None, option("max_outage", native_ids(), default=_OWN)] = None,
    bler: _options.Bler = None,
    log_term: Annotated[bool | None, option("log_term", native_ids())] = None,
    estimation_noise: Annotated[bool | None, option("estimation_noise", native_ids())] = None,
    task: Annotated[list[str] | None, set_option()] = None,
    seed: Annotated[
        int, Option(help="Picks the channel, which is never one used in training.")
    ] = 1,
    slots: Annotated[int | None, Option(help="Slots to count. [default: the task's]")] = None,
    warmup: Annotated[
        int | None,
        Option(help="Uncounted first slots of each link. [default: the task's]"),
    ] = None,
    as_json: _options.AsJson = False,
) -> None:
    """Score a saved policy, on its own task or with a changed link."""
    policy = agents.load(path)
    kwargs = _options.keywords(
        task,
        snr_db=snr_db,
        fading=fading,
        max_outage=max_outage,
        bler=_options.bler_tables(bler),
        log_term=log_term,
        estimation_noise=estimation_noise,
    )
    own = policy.task.kwargs(spelled=False)
    derived = judging(policy.task).derived_keywords  # They follow from the SNR.
    if env_id is None and derived and kwargs.get("snr_db", own["snr_db"]) != own["snr_db"]:
        raise ValueError(
            f"the policy does not fit this task: its rate and powers are for {own['snr_db']:g} dB"
        )
    if env_id is None and "fading" not in kwargs and isinstance(own.get("fading"), Trace):
        warnings.warn(
            "these scores are for the samples that the policy was fitted to; give others, as in "
            "--fading trace:PATH,part=0.7:1",
            stacklevel=1,
        )
    scores = benchmark.evaluate(policy, env_id, kwargs, seed, slots=slots, warmup=warmup)
    if as_json:
        return print_json({"format_version": 3, **scores.to_dict()})
    return print_scores(f"{path} on {env_id or policy.env_id}", scores)
