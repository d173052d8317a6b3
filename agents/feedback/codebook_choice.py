"""Choose a learner's rate and codebook by simulation before it trains."""

from collections.abc import Mapping
from typing import Any

from harq_gym.agents.agent import Agent
from harq_gym.agents.training import train
from harq_gym.baselines import make_task
from harq_gym.baselines.feedback.retuning import TRIAL_SLOTS, trial, tunable, tune_codebook
from harq_gym.core.rollout import stream_seed
from harq_gym.envs.feedback.task import FEEDBACK

_DERIVED = ("rate", "powers", "ends", "price")


def train_tuned(
    env_id: str,
    algo: str = "ppo",
    seed: int = 0,
    env_kwargs: Mapping[str, Any] | None = None,
    *,
    history: int = 0,
    trial_slots: int = TRIAL_SLOTS,
    settings: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Agent:
    """Choose a rate and codebook by simulation, then `train` on them with `history` past gains.

    The candidates are a tuned codebook of the paper's form, and the ideal link's best codebook at
    two rates. A short tabular run on each decides. Only the rate and codebook reach the learner.
    """
    task = tunable(make_task(env_id, **(env_kwargs or {})))
    link = {key: value for key, value in task.kwargs(spelled=False).items() if key not in _DERIVED}
    tuned = tune_codebook(task, seed, trial_slots, thrifty=True).env_kwargs
    candidates = [{**link, **{key: tuned[key] for key in _DERIVED[:3]}}]
    rates = [task.rate]
    if not task.impairments.bler:
        rates = [make_task(FEEDBACK, **link, codebook="best", price=0).rate * k for k in (1, 0.85)]
    candidates += [{**link, "codebook": "best", "rate": rate} for rate in rates]

    def trial_score(kwargs: dict[str, Any]) -> tuple[float, float]:
        """The score, and to rank those that miss the cap, how little was lost."""
        quick = {"slots": 80 * trial_slots, "curve_points": 1, "calibration_slots": 4 * trial_slots}
        binned = {**kwargs, "fading_bins": "auto", "info_bins": "auto", "history": 0}
        agent = train(
            FEEDBACK, "tabular", stream_seed(seed, "tuning"), binned, settings=quick, progress=False
        )
        played = trial(agent, agent.task, seed, 16 * trial_slots, stage=2)
        return played.score(agent.task), -played.capped_outage

    chosen = {**max(candidates, key=trial_score), "history": history}
    return train(FEEDBACK, algo, seed, chosen, settings=settings, progress=progress)
