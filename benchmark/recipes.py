"""How an algorithm is set up and run, and the algorithms that are not of one family."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import gymnasium as gym

from harq_gym import _checks
from harq_gym.agents import ALGORITHMS, train
from harq_gym.agents.settings import check_fit, check_installed, resolve
from harq_gym.baselines.solving import solving
from harq_gym.core.policy import Policy
from harq_gym.core.task import BaseTask

Settings = dict[str, Any]
_STOCK_SLOTS = 100_000


@dataclass(frozen=True)
class Recipe:
    """An algorithm of the registry. These defaults suit a rule that needs no play.

    Attributes:
        family: The only one whose tasks it plays, or None if it plays any.
        adapts_rate: Whether it has a choice of rate that its rivals may lack.
        aids: Which of `harq_gym.agents.aids.AIDS` it has, unless its policy tells.
    """

    name: str
    family: object = field(default=None, kw_only=True)
    adapts_rate: bool = field(default=False, kw_only=True)
    aids: ClassVar[tuple[str, ...]] = ()

    def settings(
        self, given: Mapping[str, Any], total_slots: int | None, task: BaseTask
    ) -> Settings:
        """Check the given settings and complete them, for play of at most `total_slots`."""
        _checks.known_keys(f"{self.name} setting", given, ())
        return {}

    def held(self, keywords: Mapping[str, Any]) -> Settings:
        """The settings that follow from the keywords that a sweep gives its task."""
        return {}

    def check_fit(self, task: BaseTask) -> None:
        """Refuse a task that the algorithm cannot play."""
        if self.family not in (None, task.family):
            raise ValueError(f"{self.name} is for another family of tasks than {task.env_id}")

    def policy(self, task: BaseTask, seed: int, settings: Settings) -> Policy:
        """Run the algorithm."""
        raise NotImplementedError

    def _refuse_a_limit(self, total_slots: int | None) -> None:
        if total_slots:
            raise ValueError(f"{self.name} searches by simulation, and cannot keep to total_slots")


class _Optimal(Recipe):
    def check_fit(self, task: BaseTask) -> None:
        if reason := solving(task).why_no_optimum(task):
            raise ValueError(f"optimal cannot solve this task: {reason}")

    def policy(self, task: BaseTask, seed: int, settings: Settings) -> Policy:
        return solving(task).optimal(task)


class LearnerRecipe(Recipe):
    def settings(
        self, given: Mapping[str, Any], total_slots: int | None, task: BaseTask
    ) -> Settings:
        check_installed(self.name)
        return {"settings": resolve(self.name, _limited(given, "total_slots", total_slots), task)}

    def check_fit(self, task: BaseTask) -> None:
        check_fit(self.name, task)

    def policy(self, task: BaseTask, seed: int, settings: Settings) -> Policy:
        kwargs = task.kwargs(spelled=False)
        return train(task.env_id, self.name, seed, kwargs, progress=False, **settings)


@dataclass(frozen=True)
class _Stock(Recipe):
    """Stable-Baselines3 as a newcomer runs it: one link, its defaults, and the task's price."""

    algo: str
    aids = ("price",)

    def settings(
        self, given: Mapping[str, Any], total_slots: int | None, task: BaseTask
    ) -> Settings:
        _checks.known_keys(f"{self.name} setting", given, ["slots"])
        check_installed(self.algo)
        slots = _limited(given, "slots", total_slots).get("slots", _STOCK_SLOTS)
        return {"slots": _checks.integer("slots", slots, 1)}

    def check_fit(self, task: BaseTask) -> None:
        if self.algo == "dqn" and not isinstance(task.action_space(), gym.spaces.Discrete):
            raise ValueError(f"{self.name} needs discrete actions, and {task.env_id} has none")

    def policy(self, task: BaseTask, seed: int, settings: Settings) -> Policy:
        import stable_baselines3

        env = gym.make(task.env_id, **task.kwargs(spelled=False))
        model = getattr(stable_baselines3, self.algo.upper())
        model = model("MlpPolicy", env, seed=seed, device="cpu")
        # `learn` rounds up to whole updates, which would overrun the limit.
        update = model.n_steps if self.algo == "ppo" else model.train_freq.frequency
        trained: Policy = model.learn(settings["slots"] // update * update)
        return trained


class TunedRule(Recipe):
    """One of a family's `schemes`. Its settings are `effort`, and the parameters to hold."""

    def settings(
        self, given: Mapping[str, Any], total_slots: int | None, task: BaseTask
    ) -> Settings:
        self._refuse_a_limit(total_slots)
        held = {key: value for key, value in given.items() if key != "effort"}
        solving(task).check_scheme(self.name, task, held)
        return {**held, "effort": checked_effort(given.get("effort", 1.0))}

    def check_fit(self, task: BaseTask) -> None:
        super().check_fit(task)
        solving(task).check_scheme(self.name, task, {})

    def policy(self, task: BaseTask, seed: int, settings: Settings) -> Policy:
        keywords = task.kwargs(spelled=False) | settings
        return solving(task).tune(self.name, task.env_id, seed=seed, progress=False, **keywords)


def checked_effort(effort: object) -> float:
    """Check the factor that scales the play of a search."""
    return _checks.number("effort", effort, 0.001, 1000)


def _limited(given: Mapping[str, Any], key: str, total_slots: int | None) -> Settings:
    """A task's limit takes the place of the length of training under ``[settings]``."""
    if total_slots is None:
        return dict(given)
    return {**{name: value for name, value in given.items() if name != "slots"}, key: total_slots}


ANY_TASK: tuple[Recipe, ...] = (
    *map(LearnerRecipe, ALGORITHMS),
    *(_Stock(f"sb3-{algo}", algo) for algo in ("ppo", "dqn")),
    _Optimal("optimal"),
)
