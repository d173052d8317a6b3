"""PPO-Lagrangian as the safe-RL literature runs it. Importing this imports torch."""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO

from harq_gym._types import Array, Floats
from harq_gym.agents._training_links import TrainingLinks
from harq_gym.core.budget import BudgetController
from harq_gym.core.policy import TaskPolicy
from harq_gym.core.rollout import stream_seed
from harq_gym.core.task import BaseTask

#: The multiplier starts by charging this share of a random policy's bits for the whole budget.
_FIRST_CHARGE = 0.25
#: It stays within this factor of its start, and its logarithm moves by at most a step each update.
#: A longer step outruns the policy, and the two then oscillate.
_PRICE_SPAN, _PRICE_STEP = 1000.0, 0.03
#: A run has about this many updates, each from a rollout of this many slots on each link.
_UPDATES, _ROLLOUT_STEPS = 128, 64
_FEWEST_LINKS, _MOST_LINKS = 4, 128
_EPOCHS, _MINIBATCHES = 4, 4


class LagrangianPolicy(TaskPolicy):
    """The trained `model` on the task's flat observation, and its multipliers in `controller`."""

    aids = ()

    def __init__(self, task: BaseTask, model: PPO, controller: BudgetController) -> None:
        self.task, self.model, self.controller = task, model, controller
        self._first_action = getattr(task.action_space(), "start", 0)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, None]:
        actions, _ = self.model.predict(self.task.rows(observation), deterministic=deterministic)
        shape = (*self.task.batch_shape(observation), *self.task.action_shape)
        return (actions + self._first_action).reshape(shape), None


def learn_lagrangian(
    task: BaseTask, seed: int, slots: int, gamma: float, learning_rate: float
) -> LagrangianPolicy:
    """Train the stock network for at most `slots`, with dual ascent after each rollout.

    The reward is ``bits - multiplier * (cost - budget)``, with a second multiplier on lost packets
    under a cap. The task's own reward and price are never read.
    """
    links = min(max(slots // (_UPDATES * _ROLLOUT_STEPS), _FEWEST_LINKS), _MOST_LINKS)
    steps = min(_ROLLOUT_STEPS, slots // (2 * links * _MINIBATCHES) * _MINIBATCHES)
    price = _FIRST_CHARGE * (_random_bits(task, seed, links, steps) or 1) / task.budget
    slots -= links * steps
    controller = BudgetController(
        task.budget,
        price,
        step_size=_PRICE_STEP,
        window=links * steps,
        lowest=price / _PRICE_SPAN,
        highest=price * _PRICE_SPAN,
        max_outage=task.max_outage,
    )

    def pay(actions: Array, rewards: Floats, info: dict[str, Any]) -> Array:
        played = np.broadcast_to(info.get("played", True), links)
        rewards = info["bits"] + controller.price_change(info["cost"], task_price=0.0)
        controller.count(info["cost"][played])
        if task.max_outage is not None:
            rewards += controller.reprice_outages(info["packet_done"], info["outage"])
        return np.asarray(rewards * played, np.float32)

    env = TrainingLinks(task, links, _spaces(task), task.rows, pay)
    model = PPO(
        "MlpPolicy",
        env,
        learning_rate=learning_rate,
        n_steps=steps,
        batch_size=links * steps // _MINIBATCHES,
        n_epochs=_EPOCHS,
        gamma=gamma,
        seed=stream_seed(seed, "training"),
        device="cpu",
    )
    model.learn(slots - slots % (links * steps))  # It would round up to a whole rollout.
    env.close()
    return LagrangianPolicy(task, model, controller)


def _random_bits(task: BaseTask, seed: int, links: int, steps: int) -> float:
    """The mean bits of a slot under random actions."""
    env = task.family.vector(task, links)
    env.reset(seed=stream_seed(seed, "tuning"))
    env.action_space.seed(seed)
    bits = [env.step(env.action_space.sample())[4]["bits"] for _ in range(steps)]
    env.close()
    return float(np.mean(bits))


def _spaces(task: BaseTask) -> tuple[gym.Space[Any], gym.Space[Any]]:
    """The model's spaces: a flat observation, and discrete actions that count from 0."""
    observations, actions = task.observation_space(), task.action_space()
    if isinstance(actions, gym.spaces.Discrete):
        actions = gym.spaces.Discrete(actions.n)
    elif isinstance(actions, gym.spaces.MultiDiscrete):
        actions = gym.spaces.MultiDiscrete(actions.nvec)
    entries = task.rows(observations.sample()).shape[1]
    return gym.spaces.Box(-np.inf, np.inf, (entries,), np.float32), actions
