"""Wrappers that train any library under a task's budget and its cap on outage.

For Stable-Baselines3's vector environments, use `harq_gym.sb3.VecBudget`. Put these inside any
wrapper that scales or clips rewards.
"""

from typing import Any

import gymnasium as gym
import numpy as np

from harq_gym.core.budget import BudgetController
from harq_gym.core.lookup import task_of
from harq_gym.core.own_links import check_info, played_slots

__all__ = ["Budget", "BudgetController", "VectorBudget", "task_of"]


class Budget(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Pays rewards at the prices of a `BudgetController`, which it keeps informed.

    To resume, save ``wrapper.controller.state()`` and pass ``BudgetController.from_state(...)``.

    >>> env = Budget(gym.make("HarqGym/Power-v0"))
    >>> env.controller.budget
    10.0
    """

    def __init__(self, env: gym.Env[Any, Any], controller: BudgetController | None = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, controller=controller)
        gym.Wrapper.__init__(self, env)
        self._task = task_of(env)
        self.controller = BudgetController.checked(controller, self._task)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        check_info(info, self.controller.max_outage)
        change = self.controller.reprice(info["cost"], self._task.price)
        if self.controller.max_outage is not None:
            change += self.controller.reprice_outages(info["packet_done"], info["outage"])
        return (
            observation,
            self._task.priced_reward(float(reward), float(info["bits"])) + float(change),
            terminated,
            truncated,
            info,
        )


class VectorBudget(gym.vector.VectorWrapper):
    """`Budget` for a Gymnasium vector environment, in any autoreset mode, with common prices."""

    def __init__(
        self, env: gym.vector.VectorEnv[Any, Any, Any], controller: BudgetController | None = None
    ) -> None:
        super().__init__(env)
        self._task = task_of(env)
        self.controller = BudgetController.checked(controller, self._task)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        slot = played_slots(info, self.num_envs, self.controller.max_outage)
        played, ended, lost = slot["played"], slot["packet_done"], slot["outage"]
        rewards = np.array(self._task.priced_reward(rewards, slot["bits"]), dtype=float)
        rewards[played] += self.controller.reprice(slot["cost"][played], self._task.price)
        rewards += self.controller.reprice_outages(ended, lost)
        return observations, rewards, terminated, truncated, info
