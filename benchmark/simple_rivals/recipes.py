"""The simple rivals, for sweeps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from harq_gym import _checks
from harq_gym.agents.settings import check_installed
from harq_gym.benchmark.recipes import Recipe, Settings
from harq_gym.benchmark.simple_rivals.constant import best_constant, listed_actions
from harq_gym.benchmark.simple_rivals.myopic import learn_myopic
from harq_gym.core.playing import playing
from harq_gym.core.policy import Policy
from harq_gym.core.task import BaseTask

LEAST_SLOTS = 100
#: With PPO's stock discount and learning rate, it often ends silent or far from the budget.
_PPO_DEFAULTS = {"gamma": 0.9, "learning_rate": 0.003}


def slots_to_play(given: Mapping[str, Any], total_slots: int | None, task: BaseTask) -> int:
    """The task's limit, or else the ``slots`` that are given, or else a quarter of a score's."""
    slots = total_slots or given.get("slots", playing(task).evaluation_slots(task) // 4)
    return _checks.integer("total_slots" if total_slots else "slots", slots, LEAST_SLOTS)


@dataclass(frozen=True)
class _OverListedActions(Recipe):
    learn: Callable[[BaseTask, int, int], Policy]

    def settings(
        self, given: Mapping[str, Any], total_slots: int | None, task: BaseTask
    ) -> Settings:
        _checks.known_keys(f"{self.name} setting", given, ["slots"])
        return {"slots": slots_to_play(given, total_slots, task)}

    def check_fit(self, task: BaseTask) -> None:
        try:
            listed_actions(task)
        except ValueError as error:
            raise ValueError(f"{self.name} cannot play this task: {error}") from None

    def policy(self, task: BaseTask, seed: int, settings: Settings) -> Policy:
        return self.learn(task, seed, settings["slots"])


class _Lagrangian(Recipe):
    def settings(
        self, given: Mapping[str, Any], total_slots: int | None, task: BaseTask
    ) -> Settings:
        _checks.known_keys(f"{self.name} setting", given, ["slots", *_PPO_DEFAULTS])
        check_installed("ppo")
        chosen = {**_PPO_DEFAULTS, **given}
        return {
            "slots": slots_to_play(given, total_slots, task),
            "gamma": _checks.number("gamma", chosen["gamma"], 0, 1),
            "learning_rate": _checks.number(
                "learning_rate", chosen["learning_rate"], 0, 1, above=True
            ),
        }

    def check_fit(self, task: BaseTask) -> None:
        space = task.action_space()
        bounded = isinstance(space, gym.spaces.Box) and space.is_bounded()
        if not (bounded or isinstance(space, gym.spaces.Discrete | gym.spaces.MultiDiscrete)):
            raise ValueError(f"{self.name} needs discrete or bounded actions; got {space}")

    def policy(self, task: BaseTask, seed: int, settings: Settings) -> Policy:
        from harq_gym.agents.lagrangian import learn_lagrangian

        return learn_lagrangian(task, seed, **settings)


SIMPLE_RIVALS: tuple[Recipe, ...] = (
    _OverListedActions("constant", best_constant),
    _OverListedActions("myopic", learn_myopic),
    _Lagrangian("ppo-lagrangian"),
)
