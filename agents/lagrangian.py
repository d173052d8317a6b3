"""PPO-Lagrangian as the safe-RL literature runs it. Importing this imports torch."""

from typing import Any

import numpy as np
from stable_baselines3 import PPO

from harq_gym._types import Array, Floats
from harq_gym.agents._plain import model_spaces, scaled, scaling_of
from harq_gym.agents._training_links import TrainingLinks
from harq_gym.core.budget import BudgetController
from harq_gym.core.playing import playing
from harq_gym.core.policy import TaskPolicy
from harq_gym.core.rollout import stream_seed
from harq_gym.core.task import BaseTask

#: The multiplier starts by charging this share of a random policy's bits for the whole budget.
_FIRST_CHARGE = 0.25
#: It stays within this factor of its start, and its logarithm moves by at most a step each update.
_PRICE_SPAN = 1000.0
_PRICE_STEP = 0.1
#: A run has about this many updates, each from a rollout of this many slots on each link.
_UPDATES = 128
_ROLLOUT_STEPS = 64
_FEWEST_LINKS = 4
_MOST_LINKS = 128
_EPOCHS = 4
_MINIBATCHES = 4
#: An action matters for a few slots, so long returns add only noise.
_GAE_LAMBDA = 0.5
#: Without this bonus the policy settles before the multiplier has.
_ENTROPY_BONUS = 0.05


class LagrangianPolicy(TaskPolicy):
    """The trained `model` on the task's flat observation, and its multipliers in `controller`."""

    aids = ()

    def __init__(
        self, task: BaseTask, model: PPO, controller: BudgetController, scaling: Floats
    ) -> None:
        self.task = task
        self.model = model
        self.controller = controller
        self._scaling = scaling
        self._first_action = getattr(task.action_space(), "start", 0)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, None]:
        inputs = scaled(self.task.rows(observation), self._scaling)
        actions, _ = self.model.predict(inputs, deterministic=deterministic)
        shape = (*self.task.batch_shape(observation), *self.task.action_shape)
        return (actions + self._first_action).reshape(shape), None


def learn_lagrangian(
    task: BaseTask, seed: int, slots: int, gamma: float, learning_rate: float
) -> LagrangianPolicy:
    """Train the stock network for at most `slots`, with dual ascent after each rollout.

    The reward is ``bits - multiplier * (cost - budget)``, with a second multiplier on lost packets
    under a cap. The task's own reward and price are never read. Observations and rewards are
    normalized by one rollout of random actions, and the learning rate falls linearly to 0.
    """
    links = min(max(slots // (_UPDATES * _ROLLOUT_STEPS), _FEWEST_LINKS), _MOST_LINKS)
    steps = min(_ROLLOUT_STEPS, slots // (2 * links * _MINIBATCHES) * _MINIBATCHES)
    random_bits, scaling = _random_play(task, seed, links, steps)
    unit = random_bits or 1
    price = _FIRST_CHARGE * unit / task.budget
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

    def reward_function(actions: Array, rewards: Floats, info: dict[str, Any]) -> Array:
        played = np.broadcast_to(info.get("played", True), links)
        rewards = info["bits"] + controller.price_change(info["cost"], task_price=0.0)
        controller.count(info["cost"][played])
        if task.max_outage is not None:
            rewards += controller.reprice_outages(info["packet_done"], info["outage"])
        return np.asarray(rewards * played / unit, np.float32)

    def inputs(observations: Any) -> Array:
        return scaled(task.rows(observations), scaling)

    env = TrainingLinks(task, links, model_spaces(task, scaling), inputs, reward_function)
    model = PPO(
        "MlpPolicy",
        env,
        learning_rate=lambda share_left: share_left * learning_rate,
        n_steps=steps,
        batch_size=links * steps // _MINIBATCHES,
        n_epochs=_EPOCHS,
        gamma=gamma,
        gae_lambda=_GAE_LAMBDA,
        ent_coef=_ENTROPY_BONUS,
        seed=stream_seed(seed, "training"),
        device="cpu",
    )
    model.learn(slots - slots % (links * steps))  # It would round up to a whole rollout.
    env.close()
    return LagrangianPolicy(task, model, controller, scaling)


def _random_play(task: BaseTask, seed: int, links: int, steps: int) -> tuple[float, Floats]:
    """The mean bits of a slot under random actions, and the scaling of what was observed."""
    env = playing(task).vector(task, links)
    env.reset(seed=stream_seed(seed, "tuning"))
    env.action_space.seed(seed)
    rows = []
    bits = []
    for _ in range(steps):
        observations, *_, info = env.step(env.action_space.sample())
        rows.append(task.rows(observations))
        bits.append(np.mean(info["bits"]))
    env.close()
    return float(np.mean(bits)), scaling_of(np.concatenate(rows))
