"""Score a Stable-Baselines3 model while it learns. Importing this imports torch."""

import copy
from pathlib import Path
from typing import Any

from harq_gym import _checks, _extras
from harq_gym._storage import PathLike
from harq_gym.benchmark._output import prepare_folder
from harq_gym.benchmark.evaluation import VERDICTS_WORST_FIRST, Evaluation, evaluate
from harq_gym.benchmark.recipes import LEAST_SLOTS
from harq_gym.core.rollout import stream_seed

with _extras.needs("train", "ScoreCallback"):
    from stable_baselines3.common.callbacks import BaseCallback

__all__ = ["ScoreCallback"]


class ScoreCallback(BaseCallback):
    """Logs a model's score while it learns, and keeps the model that scored best.

    The reward holds a price for power, so the model with the best return may overspend or miss
    a cap. This callback scores with `evaluate` instead: at the start, every so often, and at the
    end. Under ``score/`` it logs `feasible_throughput`, `throughput`, `power`,
    `power_over_budget` and `outage`, which is the share of packets lost.

    A model that meets the task's cap on outage is better than any that is not shown to.
    The best score is flattered by the choice, so report a fresh one from `evaluate`. This play
    picks a model, so it counts toward a sweep's ``total_slots``.

    Args:
        every: The slots of training between scores, over all links.
        slots: How many slots each score counts.
        folder: Where to keep ``best_model.zip``, with ``vecnormalize.pkl`` if the model is under
            ``VecNormalize``. Each better model replaces them.
        seed: Picks the channels, which are the same each time. `evaluate` meets other ones, even
            with the same seed.
        env_id, env_kwargs, deterministic: As for `evaluate`. The default task is the model's own.

    Attributes:
        scores: Each `Evaluation`, by the slots that the model had learned from.
        best: The best of them, or None before training.
    """

    def __init__(
        self,
        every: int = 200_000,
        slots: int = 100_000,
        folder: PathLike | None = None,
        *,
        seed: int = 0,
        env_id: str | None = None,
        env_kwargs: dict[str, Any] | None = None,
        deterministic: bool = True,
    ) -> None:
        super().__init__()
        self.scores: dict[int, Evaluation] = {}
        self.best: Evaluation | None = None
        self._every = _checks.integer("every", every, 1)
        self._slots = _checks.integer("slots", slots, LEAST_SLOTS)
        self._seed = stream_seed(_checks.integer("seed", seed, 0), "tuning")
        self._env_id = env_id
        self._env_kwargs = env_kwargs
        self._deterministic = deterministic
        self._scored_at = 0
        self._best_weights: dict[str, Any] = {}
        self._best_statistics: Any = None
        self._folder = None if folder is None else Path(folder)
        if self._folder:
            prepare_folder(self._folder)

    def restore_best(self) -> None:
        """Give the model the best one's weights, and its ``VecNormalize`` those statistics."""
        if self.best is None:
            raise ValueError("no model has been scored yet; pass the callback to learn first")
        self.model.policy.load_state_dict(self._best_weights)
        normalizer = self.model.get_vec_normalize_env()
        if normalizer is not None and normalizer.norm_obs:
            normalizer.obs_rms = copy.deepcopy(self._best_statistics)

    def _on_training_start(self) -> None:
        self._score()

    def _on_step(self) -> bool:
        if self.model.num_timesteps - self._scored_at >= self._every:
            self._score()
        return True

    def _on_training_end(self) -> None:
        self._score()

    def _score(self) -> None:
        self._scored_at = self.model.num_timesteps
        score = evaluate(
            self.model,
            self._env_id,
            self._env_kwargs,
            self._seed,
            slots=self._slots,
            deterministic=self._deterministic,
        )
        self.scores[self._scored_at] = score
        self._log(score)
        if self.best is None or _merit(score) > _merit(self.best):
            self.best = score
            self._keep()

    def _log(self, score: Evaluation) -> None:
        self.logger.record("score/feasible_throughput", score.feasible_throughput)
        self.logger.record("score/throughput", score.throughput)
        self.logger.record("score/power", score.power)
        self.logger.record("score/power_over_budget", score.power / score.budget)
        if score.outage is not None:
            self.logger.record("score/outage", score.outage)
        self.logger.record("time/total_timesteps", self._scored_at, exclude="tensorboard")
        self.logger.dump(self._scored_at)

    def _keep(self) -> None:
        self._best_weights = copy.deepcopy(self.model.policy.state_dict())
        normalizer = self.model.get_vec_normalize_env()
        if normalizer is not None and normalizer.norm_obs:
            self._best_statistics = copy.deepcopy(normalizer.obs_rms)
        if self._folder:
            self.model.save(self._folder / "best_model.zip")
            if normalizer is not None:
                normalizer.save(str(self._folder / "vecnormalize.pkl"))


def _merit(score: Evaluation) -> tuple[int, float, float]:
    """All that miss a cap score 0, and the one that loses least is then the best."""
    verdict = VERDICTS_WORST_FIRST.index(score.cap_verdict or "met")
    return verdict, score.feasible_throughput, -(score.outage or 0)
