"""PPO-Lagrangian as the safe-RL literature runs it. Importing this imports torch."""

from typing import Any, NamedTuple

import numpy as np

from harq_gym import _checks, _extras
from harq_gym._types import Array, Floats
from harq_gym.agents._deep import borrowed_globals, load_weights, weights_of
from harq_gym.agents._plain import GreedyPlain, model_spaces, scaled, scaling_of
from harq_gym.agents.learner import Meter
from harq_gym.agents.settings import PPO_LAGRANGIAN, resolve
from harq_gym.core.budget import BudgetController, user_caps_of
from harq_gym.core.playing import playing
from harq_gym.core.policy import TaskPolicy
from harq_gym.core.rollout import stream_seed
from harq_gym.core.task import BaseTask

with _extras.needs("train", "Training or running a ppo-lagrangian model"):
    from stable_baselines3 import PPO
    from stable_baselines3.common.logger import Logger

    from harq_gym.agents._greedy import Greedy, NetworkLearner
    from harq_gym.agents._training_links import RewardFunction, TrainingLinks

#: The multiplier starts by charging this share of a random policy's bits for the whole budget.
_FIRST_CHARGE = 0.25
#: A run has about this many updates.
_UPDATES = 128
#: Each update is from a rollout of this many slots on each link.
_ROLLOUT_STEPS = 64
_FEWEST_LINKS = 4
_MOST_LINKS = 128
_EPOCHS = 4
_MINIBATCHES = 4
#: An action matters for a few slots, so long returns add only noise.
_GAE_LAMBDA = 0.5
#: Without this bonus the policy settles before the multiplier has.
_ENTROPY_BONUS = 0.05


class LagrangianLearner(NetworkLearner):
    """The stock network on the flat observation, with dual ascent after each rollout.

    The reward is ``bits - multiplier * (cost - budget)``, with a multiplier on lost packets
    for each cap. The task's own reward and price are never read. Observations and rewards are
    normalized by one rollout of random actions, and the learning rate falls linearly to 0.

    Args:
        seed: The run's own seed.
        stage: How many slots it has learned from already, so that a resumed run meets new gains.
    """

    takes_bias = False

    def __init__(
        self,
        task: BaseTask,
        settings: dict[str, Any],
        seed: int,
        weights: dict[str, Array] | None = None,
        stage: int = 0,
    ) -> None:
        self.task = task
        self._settings = settings
        self._model_seed = stream_seed(seed, "training", stage)
        slots = settings["slots"]
        self._links = min(max(slots // (_UPDATES * _ROLLOUT_STEPS), _FEWEST_LINKS), _MOST_LINKS)
        self._steps = min(_ROLLOUT_STEPS, slots // (2 * self._links * _MINIBATCHES) * _MINIBATCHES)
        self._rollout_slots = self._links * self._steps

        self._first_weights = dict(weights or {})
        self._random_play: _RandomPlay | None = None
        if weights:
            self.scaling = self._first_weights.pop("input_scaling")
            self._reward_unit = float(self._first_weights.pop("reward_unit"))
        else:
            self._random_play = _play_at_random(task, seed, self._links, self._steps)
            self.scaling = self._random_play.scaling
            self._reward_unit = self._random_play.bits or 1.0
        with borrowed_globals():
            self.model = self._new_model()

    def first_controller(self, span: float) -> BudgetController:
        span = _checks.number("price_span", span, 1)
        price = _FIRST_CHARGE * self._reward_unit / self.task.budget
        return BudgetController(
            self.task.budget,
            price,
            step_size=self._settings["price_step"],
            lowest=price / span,
            highest=price * span,
            max_outage=self.task.max_outage,
            user_caps=user_caps_of(self.task),
        )

    def learn(self, controller: BudgetController, meter: Meter, played: int) -> None:
        def reward_function(actions: Array, rewards: Floats, info: dict[str, Any]) -> Array:
            counted = np.broadcast_to(info.get("played", True), self._links)
            rewards = info["bits"] + controller.price_change(info["cost"], task_price=0.0)
            controller.count(info["cost"][counted])
            rewards += controller.reprice_losses(info)
            meter(self._links, info["bits"].sum(), info["cost"].sum())
            return np.asarray(rewards * counted / self._reward_unit, np.float32)

        controller.window = self._rollout_slots
        left = self._settings["slots"] - played
        if random := self._random_play:
            meter(random.slots, random.slots * random.bits, random.slots * random.power)
            left -= random.slots
        left -= left % self._rollout_slots  # The model would round up to a whole rollout.
        # The model is made anew, since that seeds the global generators that learning draws from.
        with borrowed_globals():
            self.model = self._new_model(reward_function)
            self.model.num_timesteps = played  # The learning rate's schedule goes on from here.
            self.model.learn(left, reset_num_timesteps=False)
        assert self.model.env is not None
        self.model.env.close()
        self.model.env = None  # The model outlives training, so it lets go of the meter.

    @property
    def greedy(self) -> Greedy:
        return GreedyPlain(self.task, self.model.policy, self.scaling)

    def weights(self) -> dict[str, Array]:
        scales = {"input_scaling": self.scaling, "reward_unit": np.array(self._reward_unit)}
        return weights_of(self.model) | scales

    def _new_model(self, reward_function: RewardFunction | None = None) -> PPO:
        def inputs(rows: Array) -> Array:
            return scaled(rows, self.scaling)

        spaces = model_spaces(self.task, self.scaling)
        learning_rate = self._settings["learning_rate"]
        model = PPO(
            "MlpPolicy",
            TrainingLinks(self.task, self._links, spaces, inputs, reward_function),
            learning_rate=lambda share_left: share_left * learning_rate,
            n_steps=self._steps,
            batch_size=self._rollout_slots // _MINIBATCHES,
            n_epochs=_EPOCHS,
            gamma=self._settings["gamma"],
            gae_lambda=_GAE_LAMBDA,
            ent_coef=_ENTROPY_BONUS,
            seed=self._model_seed,
            device="cpu",
        )
        model.set_logger(Logger(None, []))  # The default one leaves a folder behind.
        if self._first_weights:
            load_weights(model, self._first_weights)
        return model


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
    """Train a `LagrangianLearner` for at most `slots`, with no learning curve and no files."""
    given = {"slots": slots, "gamma": gamma, "learning_rate": learning_rate}
    settings = resolve(PPO_LAGRANGIAN, given, task)
    learner = LagrangianLearner(task, settings, seed)
    controller = learner.first_controller(settings["price_span"])
    learner.learn(controller, meter=lambda slots, bits, energy: 0.0, played=0)
    return LagrangianPolicy(task, learner.model, controller, learner.scaling)


class _RandomPlay(NamedTuple):
    """The mean bits and power of slots with random actions, and the scaling of what they showed."""

    slots: int
    bits: float
    power: float
    scaling: Floats


def _play_at_random(task: BaseTask, seed: int, links: int, steps: int) -> _RandomPlay:
    env = playing(task).vector(task, links)
    env.reset(seed=stream_seed(seed, "tuning"))
    env.action_space.seed(seed)
    rows = []
    bits = []
    powers = []
    for _ in range(steps):
        observations, *_, info = env.step(env.action_space.sample())
        rows.append(task.rows(observations))
        bits.append(np.mean(info["bits"]))
        powers.append(np.mean(info["cost"]))
    env.close()
    scaling = scaling_of(np.concatenate(rows))
    return _RandomPlay(links * steps, float(np.mean(bits)), float(np.mean(powers)), scaling)
