"""Wrappers that train any library under a task's budget and its cap on outage.

For Stable-Baselines3's vector environments, use `harq_gym.sb3.VecBudget`. Put a budget inside any
wrapper that scales or clips rewards. A safe-RL library keeps a constraint itself: give it `SafeRL`.
"""

from typing import Any, Literal

import gymnasium as gym
import numpy as np

from harq_gym import _checks
from harq_gym.core.budget import BudgetController
from harq_gym.core.lookup import task_of
from harq_gym.core.masks import masks_of
from harq_gym.core.own_info import SlotReader, check_info, user_counts
from harq_gym.core.own_task import OwnTask
from harq_gym.core.task import as_max_outage

__all__ = ["Budget", "BudgetController", "SafeRL", "VectorBudget", "task_of"]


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
        change += self.controller.reprice_losses(info)
        return (
            observation,
            self._task.priced_reward(float(reward), float(info["bits"])) + float(change),
            terminated,
            truncated,
            info,
        )


class VectorBudget(gym.vector.VectorWrapper):
    """`Budget` for a Gymnasium vector environment, in any autoreset mode, with common prices.

    It has the ``action_masks()`` of an environment that has them.
    """

    def __init__(
        self, env: gym.vector.VectorEnv[Any, Any, Any], controller: BudgetController | None = None
    ) -> None:
        super().__init__(env)
        self._task = task_of(env)
        self.controller = BudgetController.checked(controller, self._task)
        is_ours = not isinstance(self._task, OwnTask)
        self._reader = SlotReader(env, self.controller.max_outage, is_trusted=is_ours)
        if action_masks := masks_of(env):
            self.action_masks = action_masks

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        self._reader.reset(arguments.get("options"))
        return self.env.reset(**arguments)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        slot = self._reader.read(info, terminated, truncated)
        played = slot["played"]
        if self.controller.user_caps:
            slot |= user_counts(info, played, len(self._task.user_caps))
        rewards = np.array(self._task.priced_reward(rewards, slot["bits"]), dtype=float)
        rewards[played] += self.controller.reprice(slot["cost"][played], self._task.price)
        rewards += self.controller.reprice_losses(slot)
        return observations, rewards, terminated, truncated, info


class SafeRL(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """A task in the convention of Safety-Gymnasium and OmniSafe. Put it outside all other wrappers.

    `step` returns (observation, reward, cost, terminated, truncated, info). The reward is the
    slot's bits, with no penalty. ``info["cost"]`` repeats the cost, and ``info["power"]`` holds
    the task's own. The convention has one cost, so the other constraint is not kept.

    A cap on outage limits a share of packets, and the number of packets that end in a slot
    depends on the policy. The outage cost is therefore ``lost + max_outage * (1 - ended)``, from
    the slot's counts of packets. Its mean is within `max_outage` exactly when the share is. It is
    negative only if several packets end in one slot. Where packets differ in size, `evaluate` also
    caps the share of lost bits, and this cost does not.

    Args:
        env: A single environment of any task.
        cost: ``"power"`` or ``"outage"``.
        max_outage: The cap, for a task that has none of its own.

    Attributes:
        slot_cost_limit: The limit on the mean cost of a slot.
        episode_cost_limit: The same for the undiscounted sum over an episode that runs to its
            time limit. None if there is no time limit.

    >>> env = SafeRL(gym.make("HarqGym/Power-v0"))
    >>> env.slot_cost_limit, env.episode_cost_limit
    (10.0, 10000.0)
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        cost: Literal["power", "outage"] = "power",
        max_outage: float | None = None,
    ) -> None:
        if not isinstance(env, gym.Env):
            raise ValueError(f"env must be a single Gymnasium environment; got {env!r:.80}")
        gym.utils.RecordConstructorArgs.__init__(self, cost=cost, max_outage=max_outage)
        gym.Wrapper.__init__(self, env)
        task, self._cap = task_of(env), None
        if _checks.choice("cost", cost, ("power", "outage")) == "outage":
            if task.user_caps:
                raise ValueError("the convention has one cost, so max_outage must not be a list")
            self._cap = task.max_outage if max_outage is None else as_max_outage(max_outage)
            if self._cap is None:
                raise ValueError("cost='outage' needs max_outage, here or in gym.make")
            if task.max_outage not in (None, self._cap):
                raise ValueError(
                    f"max_outage is {self._cap:g}, but the task's is {task.max_outage:g}"
                )
        elif max_outage is not None:
            raise ValueError("max_outage has no effect unless cost is 'outage'")
        self.slot_cost_limit: float = self._cap or task.budget
        slots = _time_limit(env)
        self.episode_cost_limit = None if slots is None else slots * self.slot_cost_limit

    def step(  # type: ignore[override]
        self, action: Any
    ) -> tuple[Any, float, float, bool, bool, dict[str, Any]]:
        observation, _, terminated, truncated, info = self.env.step(action)
        check_info(info, self._cap)
        cost = power = float(info["cost"])
        if self._cap is not None:
            cost = float(info["outage"]) + self._cap * (1 - float(info["packet_done"]))
        info = {**info, "cost": cost, "power": power}
        return observation, float(info["bits"]), cost, terminated, truncated, info


def _time_limit(env: gym.Env[Any, Any]) -> int | None:
    """The slots after which an episode is cut. An unregistered environment has no spec to ask."""
    lengths = []
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.wrappers.TimeLimit):
            lengths.append(env._max_episode_steps)
        env = env.env
    return min(lengths, default=None)
